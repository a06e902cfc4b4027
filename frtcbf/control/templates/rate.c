/* The filter in continuous time: for each barrier, the rate of W is at least -gamma W. */

struct disturbance {
    double push[MOST_PUSHES]; /* the linear part */
    const double *node;
};

/* For the gridded controls `held`: under the worst disturbance, W changes by at least the result
 * plus gain . (the linear controls). */
static double rate_terms(const struct barrier *barrier, const double *x, const double *gradient,
                         const double *held, double *gain, struct disturbance *worst)
{
    const int states = barrier->states;
    double field[FIELD_SIZE], lowest = INFINITY;
    for (int k = 0; k < barrier->nodes; ++k) {
        double effect[MOST_PUSHES] = {0}, length = 0;
        struct disturbance trial = {{0}, barrier->real_node + k * barrier->node_size};
        barrier->fields(x, held, barrier->node + k * barrier->node_size, field);
        for (int j = 0; j < LINEAR; ++j) gain[j] = dot(gradient, field + (1 + j) * states, states);
        for (int j = 0; j < barrier->pushes; ++j) {
            effect[j] = dot(gradient, field + (1 + LINEAR + j) * states, states);
            if (barrier->round_pushes) length = hypot(length, effect[j] * barrier->push_half[j]);
        }
        for (int j = 0; j < barrier->pushes; ++j) {
            const double scaled = effect[j] * barrier->push_half[j];
            const double size = barrier->round_pushes ? length : fabs(scaled);
            trial.push[j] = barrier->push_middle[j] - (size > 0 ? barrier->push_half[j] * (scaled / size) : 0);
        }
        const double rate = dot(gradient, field, states) + dot(effect, trial.push, barrier->pushes);
        if (k == 0 || isnan(rate) || rate < lowest) lowest = rate, *worst = trial;
    }
    for (int i = 0; i < states; ++i) lowest -= fabs(gradient[i]) * barrier->slack[i];
    return lowest;
}

/* Writes the best control whose gridded part is `held`, and returns its safety. */
static double solve(struct request *request, const double *held, double *u)
{
    struct halfspace given[MOST_READINGS];
    struct disturbance worst;
    double lowest = INFINITY;
    int first = 0;
    for (int j = 0; j < CONTROLS; ++j) u[j] = clamp(j < LINEAR ? request->nominal[j] : held[j], LOW[j], HIGH[j]);
    round_controls(request, LINEAR, CONTROLS, u);
    for (int r = 0; r < request->count; ++r) {
        struct reading *reading = request->readings + r;
        struct halfspace *row = given + r;
        const double least = reading->barrier->rate_margin - reading->barrier->gamma * reading->value;
        row->need = least - rate_terms(reading->barrier, reading->x, reading->gradient, u + LINEAR, row->gain, &worst);
        row->play = play(request, LINEAR, row->gain, fabs(least) + fabs(row->need));
        row->yields = reading->value < 0;
        reading->surplus = reading->ignored || isfinite(row->play) ? INFINITY : -INFINITY;
        if (reading->ignored || !isfinite(row->play)) *row = (struct halfspace){{0}, -INFINITY, 0, 0, 0};
        if (surplus_of(LINEAR, row, u) < lowest) lowest = surplus_of(LINEAR, row, u), first = r;
    }
    nearest(request, LINEAR, given, request->count, first, u);
    for (int r = 0; r < request->count; ++r)
        if (request->readings[r].surplus > 0) request->readings[r].surplus = surplus_of(LINEAR, given + r, u);
    return safety(request);
}

/* Replaces u if the control with `held` is safe and nearer or, failing any safe one, safer. */
static int consider(struct request *request, const double *held, double *u, double *best)
{
    double other[MOST] = {0}, change = 0;
    const double found = solve(request, held, other);
    for (int j = 0; j < CONTROLS; ++j)
        change += WEIGHT[j] * (other[j] - u[j]) * (other[j] + u[j] - 2 * request->nominal[j]);
    if (!(*best >= 0 ? found >= 0 && change < 0 : found > *best)) return 0;
    for (int j = 0; j < CONTROLS; ++j) u[j] = other[j];
    *best = found;
    return 1;
}

/* Tries the nominal gridded controls and the proof's candidates, then closes in on the nominal. */
static void keep_rates(struct request *request, double *u)
{
    double wanted[MOST] = {0}, trial[MOST] = {0}, length = 0;
    for (int j = LINEAR; j < CONTROLS; ++j) {
        wanted[j] = clamp(request->nominal[j], LOW[j], HIGH[j]);
        length = hypot(length, to_unit(wanted, j));
    }
    if (ROUND_CONTROLS && length > 1)
        for (int j = LINEAR; j < CONTROLS; ++j) wanted[j] = middle(j) + half(j) * (to_unit(wanted, j) / length);
    double best = solve(request, wanted, u);
    if (GRIDDED == 0) return;
    for (int k = 0; k < CANDIDATES + REFINEMENTS; ++k) {
        for (int j = LINEAR; j < CONTROLS; ++j)
            trial[j] = k < CANDIDATES ? CANDIDATE[k * GRIDDED + j - LINEAR] : (u[j] + wanted[j]) / 2;
        if (!consider(request, trial, u, &best) && k >= CANDIDATES)
            for (int j = LINEAR; j < CONTROLS; ++j) wanted[j] = trial[j];
    }
    for (int j = LINEAR; j < CONTROLS; ++j) trial[j] = u[j];
    solve(request, trial, u); /* which leaves its surpluses */
}

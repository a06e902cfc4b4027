/* Outside S, where doing nothing stays in X, the filter steers back only if it foresees the whole
 * way to S within X. Obstacles stand still meanwhile, and the disturbance is at its middle. */

static int is_allowed(const struct request *request, const double *x)
{
    double own[STATES];
    for (int i = 0; i < STATES; ++i)
        if (!isfinite(x[i])) return 0;
    for (int index = 0; index < FIXED + request->obstacles; ++index)
        if (relative(request, index, x, own) && !(barrier_at(index)->level(own) >= 0)) return 0;
    return 1;
}

/* Returns whether the state has moved. */
static int advance(double *x, const double *u)
{
    const struct barrier *system = BARRIERS + SYSTEM;
    struct disturbance d = {{0}, MIDDLE_NODE};
    double speed[STATES] = {0};
    int moved = 0;
    for (int j = 0; j < system->pushes; ++j) d.push[j] = system->push_middle[j];
    midpoint_speed(system, RECOVERY_DT, x, u, &d, speed);
    for (int i = 0; i < STATES; ++i) {
        const double next = wrapped(system, i, x[i] + RECOVERY_DT * speed[i]);
        moved |= next != x[i], x[i] = next;
    }
    return moved;
}

static int stays(const struct request *request, const double *start, const double *u)
{
    double x[STATES];
    for (int i = 0; i < STATES; ++i) x[i] = start[i];
    for (int step = 0; is_allowed(request, x); ++step)
        if (step == RECOVERY_STEPS || !advance(x, u)) return 1;
    return 0;
}

static int returns(struct request *request, const double *start)
{
    double x[STATES], u[MOST] = {0};
    for (int i = 0; i < STATES; ++i) x[i] = start[i];
    for (int step = 0; step < RECOVERY_STEPS && is_allowed(request, x); ++step) {
        if (read_all(request, x) >= NEARLY_BACK) return 1;
        keep_rates(request, u);
        advance(x, u);
    }
    return 0;
}

/* To hold back, it sets the broken barriers aside, and may put the control at rest for the nominal. */
static void consider_idling(struct request *request, const double *x)
{
    double u[MOST] = {0};
    nearest(request, CONTROLS, NULL, 0, 0, u);
    const int drifts = stays(request, x, u);
    if (!drifts && !stays(request, x, REST)) return;
    const int idles = !returns(request, x);
    read_all(request, x);
    for (int r = 0; idles && r < request->count; ++r) request->readings[r].ignored = request->readings[r].value < 0;
    for (int j = 0; idles && !drifts && j < CONTROLS; ++j) request->nominal[j] = REST[j];
}

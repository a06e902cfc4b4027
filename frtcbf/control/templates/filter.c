/* `least` receives the least W. */
static int decide(struct request *request, const double *state, const double *u_nominal, double *u,
                  unsigned char *at_fault, double *least)
{
    double x[STATES], nominal[MOST] = {0}, control[MOST] = {0};
    int bad_state = 0, bad_nominal = 0, bad_center = 0, outside_domain = 0, fails = 0, changed = 0;
    for (int j = 0; j < CONTROLS; ++j) bad_nominal |= !(fabs(u_nominal[j]) <= LARGEST_NOMINAL);
    for (int j = 0; j < CONTROLS; ++j) nominal[j] = bad_nominal ? middle(j) : u_nominal[ORDER[j]];
    if (bad_nominal) round_controls(request, 0, CONTROLS, nominal);
    for (int j = 0; j < MOST; ++j) request->nominal[j] = nominal[j];
    for (int i = 0; i < STATES; ++i) bad_state |= !isfinite(state[i]), x[i] = isfinite(state[i]) ? state[i] : 0;
    for (int k = 0; k < request->obstacles; ++k) bad_center |= is_misplaced(request->centers + k * ENTRIES);
    for (int k = 0; at_fault != NULL && k < FIXED + request->obstacles; ++k) at_fault[k] = 0;
    request->overflows = 0;
    const double value = read_all(request, x);
    if (RECOVERY_STEPS > 0 && value < NEARLY_BACK && !bad_state) consider_idling(request, x);
    if (DT > 0) keep_steps(request, control);
    else keep_rates(request, control);
    int undefined = bad_state;
    for (int r = 0; r < request->count; ++r) {
        const struct reading *reading = request->readings + r;
        undefined |= !(reading->surplus > -INFINITY), fails |= reading->surplus < 0;
        outside_domain |= reading->outside_domain;
        if (at_fault != NULL && !bad_state)
            at_fault[reading->index] = reading->outside_domain || reading->value < 0 || !(reading->surplus >= 0);
    }
    if (RECOVERY_STEPS == 0 && (outside_domain || value < 0)) nearest(request, CONTROLS, NULL, 0, 0, control);
    for (int j = 0; undefined && j < CONTROLS; ++j) control[j] = middle(j);
    if (undefined) round_controls(request, 0, CONTROLS, control);
    for (int j = 0; j < CONTROLS; ++j) u[ORDER[j]] = control[j], changed |= control[j] != nominal[j];
    *least = bad_state ? NAN : value;
    if (undefined || bad_nominal || bad_center || request->overflows) return ${PREFIX}_INVALID_INPUT;
    if (outside_domain) return ${PREFIX}_OUTSIDE_DOMAIN;
    if (value < 0${never_ok}) return ${PREFIX}_OUTSIDE_SAFE_SET;
    if (fails) return ${PREFIX}_INFEASIBLE;
    return changed ? ${PREFIX}_MODIFIED : ${PREFIX}_UNCHANGED;
}

int ${prefix}_filter_among(const double *x, const double *u_nominal, const double *centers, int count, double *u,
                     unsigned char *at_fault)
{
    struct request request;
    double least;
    const int is_wrong = count < 0 || (count > 0 && (SHIFTS == 0 || centers == NULL));
    request.centers = centers, request.obstacles = is_wrong ? 0 : count, request.narrow = 0;
    const int status = decide(&request, x, u_nominal, u, at_fault, &least);
    return is_wrong ? ${PREFIX}_INVALID_INPUT : status;
}

int ${prefix}_filter(const double *x, const double *u_nominal, double *u)
{
    return ${prefix}_filter_among(x, u_nominal, NULL, 0, u, NULL);
}


int ${prefix}_shield_among(${prefix}_shield_state *state, const double *x, const double *u_nominal,
                     const double *balls, int count, double *u)
{
    return ${decide}(state, x, u_nominal, balls, count, u);
}


/* The shield. */

${core}
void ${prefix}_shield_reset(${prefix}_shield_state *state, const double *held)
{
    ${reset}(state, held != NULL ? held : ${middle});
}

int ${prefix}_shield(${prefix}_shield_state *state, const double *x, const double *u_nominal, double *u)
{
    return ${decide}(state, x, u_nominal, ${no_balls}u);
}

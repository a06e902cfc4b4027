
/* The shield. */

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8 && defined(__AVX__)
#pragma GCC optimize("no-loop-unroll-and-jam") /* it takes a matrix's row out of the registers */
#endif

${core}
void ${prefix}_shield_reset(${prefix}_shield_state *state, const double *held)
{
    ${reset}(state, held != NULL ? held : ${middle});
}

int ${prefix}_shield(${prefix}_shield_state *state, const double *x, const double *u_nominal, double *u)
{
    return ${decide}(state, x, u_nominal, ${no_balls}u);
}


#define ${PREFIX}_BALL_SIZE ${ball_size} /* numbers in one ball: its centre, and then its radius */

/* The same among `count` balls that stand still. Each adds work in proportion to a plan's length. */
int ${prefix}_shield_among(${prefix}_shield_state *state, const double *x, const double *u_nominal,
                     const double *balls, int count, double *u);

/* A control barrier function and its safety filter, written by frtcbf.
 * ${about}
 */
#ifndef ${PREFIX}_FRTCBF_H
#define ${PREFIX}_FRTCBF_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${PREFIX}_STATE_COUNT ${states}
#define ${PREFIX}_CONTROL_COUNT ${controls}

/* Only the first two keep the guarantee. With any of them, u is finite and within its bounds. */
enum ${prefix}_status {
${statuses}
};

/* W(x). If gradient is not NULL, it receives grad W(x). */
double ${prefix}_value(const double *x, double *gradient);

/* Writes the safe control nearest to u_nominal, and returns its status. u may be u_nominal. */
int ${prefix}_filter(const double *x, const double *u_nominal, double *u);

#ifdef __cplusplus
}
#endif

#endif

/* A control barrier function and its safety filter, written by frtcbf.
 * ${about}
 *
 * C99, no heap, no state; link with libm.
 */
#include "${prefix}.h"

#include <math.h>
#include <stddef.h>

${ieee}
${constants}

static double clamp(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

static double larger(double first, double second) { return second > first ? second : first; }

static double dot(const double *left, const double *right, int count)
{
    double sum = 0;
    for (int i = 0; i < count; ++i) sum += left[i] * right[i];
    return sum;
}

static double middle(int j) { return (LOW[j] + HIGH[j]) / 2; }

static double half(int j) { return (HIGH[j] - LOW[j]) / 2; }

static double to_unit(const double *u, int j) { return half(j) > 0 ? (u[j] - middle(j)) / half(j) : 0; }

#if ${has_network} && !defined(FRTCBF_OWN_SOFTPLUS)
static void softplus(int count, const double *z, double *value, double *slope)
{
    for (int i = 0; i < count; ++i) {
        const double tail = exp(-fabs(z[i]));
        value[i] = (z[i] + fabs(z[i])) / 2 + log(1 + tail);
        slope[i] = (z[i] > 0 ? 1 : tail) / (1 + tail);
    }
}
#endif

struct barrier {
    int states, pieces, switches, pushes, nodes, node_size, round_pushes;
    double gamma, retention, hold_margin, value_margin, rate_margin;
    const int *axis;  /* of each state, among the filter's; -1 for an obstacle's parameter */
    const int *entry; /* of an obstacle, which shifts that state or is that parameter; or -1 */
    const int *periodic;
    const double *low, *high, *resting, *band, *slack, *push_low, *push_high, *node, *real_node;
    double (*const *piece)(const double *x, double *gradient);
    /* The drift, then the vector that multiplies each linear control and each linear disturbance. */
    void (*fields)(const double *x, const double *side, const double *held, const double *node, double *field);
    void (*switch_levels)(const double *x, const double *held, double *level);
    double (*level)(const double *x); /* the distance from X's edge, in halves of X */
};

${barriers}

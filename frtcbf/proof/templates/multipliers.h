/* Choosing the controls and multipliers that make a box's bound best. Soundness never rests on it.
 *
 * The bound is base[0] + worth . y - sum over t >= 1 of |base[t] + pull[.][t] . y|: concave and
 * piecewise linear in y, which holds the multipliers and then the controls, scaled to [-1, 1]. */
#include "forms.h"

enum { MOST_CHOICES = 24, REWEIGHTINGS = 5 };

struct choice {
    int multipliers, count;
    real base[TERMS], pull[MOST_CHOICES][TERMS]; /* pull[k][0] is the worth of y[k] */
};

static inline real lowest(const struct choice *choice, int k) { return all(k < choice->multipliers ? 0 : -1); }
static inline real highest(const struct choice *choice, int k) { return all(k < choice->multipliers ? 1e12 : 1); }

static real bound_at(const struct choice *choice, const real *y, real *residual)
{
    for (int t = 0; t < TERMS; ++t) residual[t] = choice->base[t];
    for (int k = 0; k < choice->count; ++k)
        for (int t = 0; t < TERMS; ++t) residual[t] += choice->pull[k][t] * y[k];
    real bound = residual[0];
    for (int t = 1; t < TERMS; ++t) bound -= magnitude(residual[t]);
    return bound;
}

/* For each of the first `count` choices in turn, try its lower end and where a slope vanishes. */
static real polish(const struct choice *choice, real *y, int count)
{
    real residual[TERMS], best = bound_at(choice, y, residual);
    for (int k = count - 1; k >= 0; --k) {
        const real *pull = choice->pull[k], low = lowest(choice, k) - y[k], high = highest(choice, k) - y[k];
        real move = {0};
        for (int i = 0; i < CURVED; ++i) {
            const real trial = i ? between(-residual[i] / pull[i], low, high) : low;
            real bound = residual[0] + trial * pull[0];
            for (int t = 1; t < TERMS; ++t) bound -= magnitude(residual[t] + trial * pull[t]);
            move = pick(bound > best, trial, move), best = larger(best, bound);
        }
        y[k] += move;
        for (int t = 0; t < TERMS; ++t) residual[t] += move * pull[t];
    }
    return best;
}

/* Reweighted least squares, with one projected Newton step for each weighting. */
static void reweight(const struct choice *choice, real *y)
{
    const int count = choice->count;
    real residual[TERMS], weight[TERMS], table[count][count + 1], typical = {0};
    for (int t = 1; t < CURVED; ++t) typical += magnitude(choice->base[t]) / SYMBOLS;
    for (int k = 0; k < count; ++k) y[k] = all(0);
    for (int round = 0; round < REWEIGHTINGS; ++round) {
        bound_at(choice, y, residual);
        for (int t = 1; t < TERMS; ++t)
            weight[t] = 1 / ((round ? magnitude(residual[t]) : typical) + 0.02 * typical + 1e-30);
        mask held[count];
        for (int k = 0; k < count; ++k) {
            real ascent = choice->pull[k][0];
            for (int t = 1; t < TERMS; ++t) ascent -= weight[t] * choice->pull[k][t] * residual[t];
            held[k] = ((y[k] <= lowest(choice, k)) & (ascent < 0)) | ((y[k] >= highest(choice, k)) & (ascent > 0));
            table[k][count] = pick(held[k], all(0), ascent);
            for (int l = 0; l <= k; ++l) {
                real sum = {0};
                for (int t = 1; t < TERMS; ++t) sum += weight[t] * choice->pull[k][t] * choice->pull[l][t];
                if (l == k) table[k][k] = sum * (1 + 1e-13) + 1e-20;
                else table[k][l] = table[l][k] = pick(held[k] | held[l], all(0), sum);
            }
        }
        for (int k = 0; k < count; ++k) { /* Gauss-Jordan; positive definite rows need no pivoting */
            const real inverse = 1 / table[k][k];
            for (int l = k; l <= count; ++l) table[k][l] *= inverse;
            for (int other = 0; other < count; ++other)
                for (int l = count; l >= k && other != k; --l) table[other][l] -= table[other][k] * table[k][l];
        }
        for (int k = 0; k < count; ++k) {
            const real step = table[k][count];
            y[k] = between(y[k] + pick(step == step, step, all(0)), lowest(choice, k), highest(choice, k));
        }
    }
}

/* Leaves the controls in the unit cube or ball, whatever they were. */
static void pull_in(const struct choice *choice, real *y, int is_round)
{
    real length = {0};
    for (int k = choice->multipliers; k < choice->count; ++k) {
        y[k] = between(pick(y[k] == y[k], y[k], all(0)), all(-1), all(1));
        length += y[k] * y[k];
    }
    length = root(larger(length, all(1)));
    for (int k = choice->multipliers; k < choice->count && is_round; ++k) y[k] /= length;
}

/* The best control at the centre is a poor choice where a gain changes sign in the box. */
static void choose(const struct choice *choice, real *y, int is_round)
{
    real extreme[MOST_CHOICES], length = all(1e-300);
    for (int k = choice->multipliers; k < choice->count; ++k) length += choice->pull[k][0] * choice->pull[k][0];
    for (int k = 0; k < choice->count; ++k) {
        const real worth = choice->pull[k][0];
        extreme[k] = k < choice->multipliers ? all(0) : is_round ? worth / root(length) : pick(worth > 0, all(1), all(-1));
        y[k] = extreme[k];
    }
    const real plain = polish(choice, extreme, choice->multipliers);
    mask tuned = {0};
    if (choice->count > 1) {
        reweight(choice, y);
        pull_in(choice, y, is_round);
        tuned = polish(choice, y, is_round ? choice->multipliers : choice->count) > plain;
    }
    for (int k = 0; k < choice->count; ++k) y[k] = pick(tuned, y[k], extreme[k]);
    for (int k = 0; k < choice->multipliers; ++k) y[k] = pick(y[k] > 0, y[k], all(0));
    pull_in(choice, y, is_round);
}

/* One Runge-Kutta stage of the level-set equation: the twin of `_stage` in level_set.py.
 * REAL, AXES and WENO are set when it is compiled. Needs GCC's or Clang's vectors.
 *
 * A row runs along the last axis, and starts on a cache line. The spare cells after it hold its own
 * ghosts, and those that go before the next row. */
#include <stdint.h>
#include <string.h>

#if defined __AVX512F__
#define BYTES 64
#elif defined __AVX__
#define BYTES 32
#else
#define BYTES 16
#endif

typedef REAL real __attribute__((vector_size(BYTES)));
typedef __typeof__((real){0} < (real){0}) mask;
enum { LANES = BYTES / sizeof(REAL), GHOSTS = 3, LAST = AXES - 1, BATCH = 4 };

/* In the order of fused.py's Role. */
enum role { SPEED, DRIFT, GAIN, END_CONTROL, END_PUSH, END_NODE, END_CANDIDATE };

/* An array over the grid, in rows; its stride is 0 along an axis on which it does not vary. */
struct term {
    int64_t role, axis, address, stride[3];
};

struct grid {
    int64_t shape[4], periodic[4], pitch, round_controls, round_pushes, count;
    const struct term *terms;
    const REAL *ceiling;
};

static inline real load(const REAL *from)
{
    real result;
    memcpy(&result, from, sizeof result);
    return result;
}

static inline real pick(mask which, real chosen, real other)
{
    return (real)((which & (mask)chosen) | (~which & (mask)other));
}

/* Each keeps a NaN in its first argument. */
static inline real larger(real x, real y) { return pick(y > x, y, x); }
static inline real smaller(real x, real y) { return pick(y < x, y, x); }

static inline real size(real gain, int64_t is_round) { return is_round ? gain * gain : larger(gain, -gain); }

static inline real reach(real sum, int64_t is_round)
{
    for (int lane = 0; lane < LANES && is_round; ++lane) sum[lane] = __builtin_sqrt(sum[lane]);
    return sum;
}

static inline real weight(real behind, real ahead, real slope)
{
    const real roughness = 13 * (ahead - behind) * (ahead - behind) + (REAL)1e-5 + 3 * slope * slope;
    return 1 / (roughness * roughness);
}

/* Second differences a to d run from the far upwind side; see `weno5` in schemes.py. */
static inline real correction(real a, real b, real c, real d)
{
    const real far = weight(a, b, a - 3 * b), between = weight(b, c, b + c), close = weight(c, d, 3 * c - d);
    const real change = a - 2 * b + c, central = b - 2 * c + d;
    return (far * change * (REAL)(1. / 3) + close * central / 2) / (far + 6 * between + 3 * close) - central * (REAL)(1. / 12);
}

static inline void differences(const REAL *const rows[7], int64_t at, real *left, real *right)
{
#if WENO
    real first[6], second[5];
#pragma GCC unroll 6
    for (int k = 0; k < 6; ++k) first[k] = load(rows[k + 1] + at) - load(rows[k] + at);
#pragma GCC unroll 5
    for (int k = 0; k < 5; ++k) second[k] = first[k + 1] - first[k];
    const real central = (7 * (first[2] + first[3]) - first[1] - first[4]) * (REAL)(1. / 12);
    *left = central - correction(second[0], second[1], second[2], second[3]);
    *right = central + correction(second[4], second[3], second[2], second[1]);
#else
    *left = load(rows[3] + at) - load(rows[2] + at), *right = load(rows[4] + at) - load(rows[3] + at);
#endif
}

static inline int64_t neighbour(const struct grid *grid, int axis, int64_t index)
{
    const int64_t size = grid->shape[axis];
    if (index < 0) return grid->periodic[axis] ? index + size : 0;
    return index < size ? index : grid->periodic[axis] ? index - size : size - 1;
}

static void fill_ghosts(const struct grid *grid, REAL *value, int64_t first_row, int64_t end_row)
{
    const int64_t size = grid->shape[LAST];
    for (int64_t row = first_row; row < end_row; ++row) {
        REAL *cells = value + row * grid->pitch;
        for (int k = 1; k <= GHOSTS; ++k) {
            cells[-k] = cells[neighbour(grid, LAST, -k)];
            cells[size - 1 + k] = cells[neighbour(grid, LAST, size - 1 + k)];
        }
    }
}

/* BATCH vectors of cells go through each term together, so that none waits for its own last result. */
struct batch {
    int64_t count, cell[BATCH], at[BATCH], index[BATCH][AXES];
    real gradient[AXES][BATCH], kink[AXES][BATCH];
};

#define EACH _Pragma("GCC unroll 8") for (int k = 0; k < BATCH; ++k)

static inline real speed(const struct term *term, const struct batch *batch, int k)
{
    const REAL *row = (const REAL *)(intptr_t)term->address;
    for (int axis = 0; axis < LAST; ++axis) row += batch->index[k][axis] * term->stride[axis];
    return load(row + batch->at[k]);
}

static void finish(const struct grid *grid, const struct batch *batch, const REAL *value, const REAL *old, REAL *out,
                   const REAL *numbers)
{
    const real zero = {0}, lowest = zero - (REAL)__builtin_inf();
    real damping[BATCH], rate[BATCH], gain[BATCH], controls[BATCH], pushes[BATCH], worst[BATCH], best[BATCH];
    EACH damping[k] = rate[k] = gain[k] = controls[k] = pushes[k] = zero, worst[k] = -lowest, best[k] = lowest;
    for (const struct term *term = grid->terms; term < grid->terms + grid->count; ++term) {
        const real *gradient = batch->gradient[term->axis], *kink = batch->kink[term->axis];
        switch (term->role) {
        case SPEED: EACH damping[k] += speed(term, batch, k) * kink[k]; break;
        case DRIFT: EACH rate[k] += speed(term, batch, k) * gradient[k]; break;
        case GAIN: EACH gain[k] += speed(term, batch, k) * gradient[k]; break;
        case END_CONTROL: EACH controls[k] += size(gain[k], grid->round_controls), gain[k] = zero; break;
        case END_PUSH: EACH pushes[k] += size(gain[k], grid->round_pushes), gain[k] = zero; break;
        case END_NODE:
            EACH {
                rate[k] += reach(controls[k], grid->round_controls) - reach(pushes[k], grid->round_pushes);
                worst[k] = smaller(rate[k], worst[k]), rate[k] = controls[k] = pushes[k] = zero;
            }
            break;
        case END_CANDIDATE: EACH best[k] = larger(worst[k], best[k]), worst[k] = -lowest;
        }
    }
    EACH {
        const int64_t cell = batch->cell[k];
        real next = load(value + cell) * (1 - numbers[0] * numbers[1]) + numbers[0] / 2 * (best[k] + damping[k]);
        next += numbers[3] * (load(old + cell) - next);
        next = larger(smaller(next, load(grid->ceiling + cell)), zero + numbers[2]);
        if (k < batch->count) memcpy(out + cell, &next, sizeof next);
    }
}

/* `numbers` are dt, the discount, the floor and the share of `old` that is kept. */
void stage(const struct grid *grid, REAL *value, const REAL *old, REAL *out, const REAL *numbers,
           int64_t first_row, int64_t end_row)
{
    struct batch batch = {0};
    const REAL *rows[AXES][7];
    fill_ghosts(grid, value, first_row, end_row);
    for (int64_t row = first_row; row < end_row; ++row) {
        const int64_t start = row * grid->pitch;
        int64_t index[AXES] = {0}, step = grid->pitch, rest = row;
        for (int k = 0; k < 7; ++k) rows[LAST][k] = value + start + k - 3;
        for (int axis = LAST - 1; axis >= 0; step *= grid->shape[axis--]) {
            index[axis] = rest % grid->shape[axis], rest /= grid->shape[axis];
            for (int k = 0; k < 7; ++k)
                rows[axis][k] = value + start + (neighbour(grid, axis, index[axis] + k - 3) - index[axis]) * step;
        }
        for (int64_t at = 0; at < grid->shape[LAST]; at += LANES) {
            const int64_t k = batch.count++;
            batch.cell[k] = start + at, batch.at[k] = at;
#pragma GCC unroll 4
            for (int axis = 0; axis < AXES; ++axis) {
                real left, right;
                differences(rows[axis], at, &left, &right);
                batch.gradient[axis][k] = left + right, batch.kink[axis][k] = right - left;
                batch.index[k][axis] = index[axis];
            }
            if (batch.count == BATCH) finish(grid, &batch, value, old, out, numbers), batch.count = 0;
        }
    }
    finish(grid, &batch, value, old, out, numbers);
}

/* One Runge-Kutta stage of the level-set equation: the twin of `_stage` in level_set.py.
 * REAL, AXES and WENO are set when it is compiled. Needs GCC's or Clang's vectors.
 *
 * A row runs along the last axis. In memory it has GHOSTS cells before it, and room after it for
 * ghosts and for a whole vector. */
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
enum { LANES = BYTES / sizeof(REAL), GHOSTS = 3, LAST = AXES - 1 };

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

void fill_ghosts(const struct grid *grid, REAL *value, int64_t first_row, int64_t end_row)
{
    const int64_t size = grid->shape[LAST];
    for (int64_t row = first_row; row < end_row; ++row) {
        REAL *cells = value + row * grid->pitch + GHOSTS;
        for (int k = 1; k <= GHOSTS; ++k) {
            cells[-k] = cells[neighbour(grid, LAST, -k)];
            cells[size - 1 + k] = cells[neighbour(grid, LAST, size - 1 + k)];
        }
    }
}

/* `numbers` are dt, the discount, the floor and the share of `old` that is kept. */
void stage(const struct grid *grid, const REAL *value, const REAL *old, REAL *out, const REAL *numbers,
           int64_t first_row, int64_t end_row)
{
    const real zero = {0}, lowest = zero - (REAL)__builtin_inf();
    const REAL *rows[AXES][7], *speeds[grid->count];
    for (int64_t row = first_row; row < end_row; ++row) {
        const int64_t start = row * grid->pitch + GHOSTS;
        int64_t index[AXES] = {0}, step = grid->pitch, rest = row;
        for (int k = 0; k < 7; ++k) rows[LAST][k] = value + start + k - 3;
        for (int axis = LAST - 1; axis >= 0; step *= grid->shape[axis--]) {
            index[axis] = rest % grid->shape[axis], rest /= grid->shape[axis];
            for (int k = 0; k < 7; ++k)
                rows[axis][k] = value + start + (neighbour(grid, axis, index[axis] + k - 3) - index[axis]) * step;
        }
        for (int64_t t = 0; t < grid->count; ++t) {
            speeds[t] = (const REAL *)(intptr_t)grid->terms[t].address;
            for (int axis = 0; axis < LAST; ++axis) speeds[t] += index[axis] * grid->terms[t].stride[axis];
        }
        for (int64_t at = 0; at < grid->shape[LAST]; at += LANES) {
            real gradient[AXES], kink[AXES], left, right;
#pragma GCC unroll 4
            for (int axis = 0; axis < AXES; ++axis) {
                differences(rows[axis], at, &left, &right);
                gradient[axis] = left + right, kink[axis] = right - left;
            }
            real damping = zero, rate = zero, gain = zero, controls = zero, pushes = zero, worst = -lowest, best = lowest;
            for (int64_t t = 0; t < grid->count; ++t) {
                const int64_t axis = grid->terms[t].axis;
                switch (grid->terms[t].role) {
                case SPEED: damping += load(speeds[t] + at) * kink[axis]; break;
                case DRIFT: rate += load(speeds[t] + at) * gradient[axis]; break;
                case GAIN: gain += load(speeds[t] + at) * gradient[axis]; break;
                case END_CONTROL: controls += grid->round_controls ? gain * gain : larger(gain, -gain), gain = zero; break;
                case END_PUSH: pushes += grid->round_pushes ? gain * gain : larger(gain, -gain), gain = zero; break;
                case END_NODE:
                    worst = smaller(rate + reach(controls, grid->round_controls) - reach(pushes, grid->round_pushes), worst);
                    rate = controls = pushes = zero;
                    break;
                case END_CANDIDATE: best = larger(worst, best), worst = -lowest;
                }
            }
            real next = load(value + start + at) * (1 - numbers[0] * numbers[1]) + numbers[0] / 2 * (best + damping);
            next += numbers[3] * (load(old + start + at) - next);
            next = larger(smaller(next, load(grid->ceiling + start + at)), zero + numbers[2]);
            memcpy(out + start + at, &next, sizeof next);
        }
        fill_ghosts(grid, out, row, row + 1);
    }
}

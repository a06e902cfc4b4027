/* Runs a tape of scalar operations on many rows, LANES of them at a time. fusion.py makes the tape.
   REAL is float or double, and NAME(f) is the function f of math.h for that type. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <math.h>

#define DOUBLE (sizeof(REAL) == 8)
#ifdef __AVX512F__
#define BYTES 64
#else
#define BYTES 32
#endif
#define WIDTH (BYTES / (int)sizeof(REAL)) /* numbers in one vector */
#define VECTORS 8                         /* as many sums as a dot product can keep in registers */
#define LANES (WIDTH * VECTORS)

typedef REAL vector __attribute__((vector_size(BYTES)));
typedef __typeof__((vector){0} < (vector){0}) mask;
typedef union { vector v[VECTORS]; REAL lane[LANES]; } block;

enum { OPERATIONS }; /* the names in scalar_graph.py */

#define CHOOSE(test, a, b) ((vector)(((test) & (mask)(a)) | (~(test) & (mask)(b))))
#define ALL(x) ((REAL)(x) - (vector){0})
#define TRUTH(test) ((vector)((test) & (mask)ALL(1)))
#define MAGNITUDE(x) ((vector)((mask)(x) & ~(mask)ALL(-0.0)))
#define INLINE static inline __attribute__((always_inline))

/* exp(-|x|), by 2^k exp(r) with a small r. It stays far above the subnormal numbers. */
INLINE vector decay(vector x)
{
    const REAL shift = DOUBLE ? 0x1.8p52 : 0x1.8p23, least = DOUBLE ? -300 : -50;
    x = -MAGNITUDE(x);
    x = CHOOSE(x < least, ALL(least), x);
    const vector shifted = x * (REAL)1.4426950408889634 + shift, k = shifted - shift;
    const vector r = x - k * (REAL)0.693359375 + k * (REAL)2.1219444005469058e-4;
    vector sum = ALL(1);
#pragma GCC unroll 16
    for (int term = DOUBLE ? 13 : 7; term; --term) sum = 1 + sum * (r * (REAL)(1.0 / term));
    return sum * (vector)(((mask)shifted << (DOUBLE ? 52 : 23)) + (mask)ALL(1));
}

/* log(1 + e) = 2 atanh(e / (2 + e)), for e in [0, 1]. */
INLINE vector small_log1p(vector e)
{
    const vector s = e / (2 + e), square = s * s;
    vector sum = ALL(0);
#pragma GCC unroll 32
    for (int odd = DOUBLE ? 33 : 13; odd > 0; odd -= 2) sum = (REAL)(2.0 / odd) + sum * square;
    return s * sum;
}

#define EACH(name, formula) case name: \
    _Pragma("GCC unroll 2") for (int i = 0; i < VECTORS; ++i) { \
        const vector a = first->v[i], b = second->v[i]; \
        (void)b; \
        out->v[i] = formula; \
    } break;
#define LIBM(name, formula) case name: \
    for (int i = 0; i < LANES; ++i) { \
        const REAL a = first->lane[i], b = second->lane[i]; \
        (void)b; \
        out->lane[i] = formula; \
    } break;

/* An instruction is its operation, its result and three operands. `arrays` holds the inputs and
   the outputs, `uniform` the numbers that all rows share, and `sums` gets the sums over rows. */
int run(const int32_t *tape, int64_t length, int64_t registers, int64_t rows, REAL *const *arrays,
        const REAL *uniform, REAL *sums, int64_t sum_count)
{
    char *memory = malloc(sizeof(block) * (registers + 1) + sizeof(vector) * sum_count);
    if (!memory) return 1;
    block *file = (block *)(memory + (64 - (uintptr_t)memory % 64));
    vector *totals = (vector *)(file + registers);
    memset(totals, 0, sizeof(vector) * sum_count);
    for (int64_t start = 0; start < rows; start += LANES) {
        const int count = rows - start < LANES ? rows - start : LANES;
        for (const int32_t *at = tape; at < tape + length; at += 5) {
            block *out = file + at[1];
            const block *first = file + at[2], *second = file + at[3];
            switch (at[0]) {
            case INPUT: case SEED: { /* spare lanes repeat a row, with a seed of 0 */
                const REAL *column = arrays[at[2]] + start * at[3] + at[4];
                for (int i = 0; i < count; ++i) out->lane[i] = column[i * at[3]];
                for (int i = count; i < LANES; ++i) out->lane[i] = at[0] == SEED ? 0 : *column;
            } break;
            case OUTPUT: {
                REAL *column = arrays[at[2]] + start * at[3] + at[4];
                for (int i = 0; i < count; ++i) column[i * at[3]] = out->lane[i];
            } break;
            case UNIFORM:
                for (int i = 0; i < VECTORS; ++i) out->v[i] = ALL(uniform[at[2]]);
                break;
            case DOT: { /* followed by its pairs of a uniform number and a register */
                vector sum[VECTORS] = {{0}};
                for (int pairs = at[2]; pairs; --pairs, at += 2) {
                    const vector weight = ALL(uniform[at[5]]), *x = file[at[6]].v;
#pragma GCC unroll 8
                    for (int i = 0; i < VECTORS; ++i) sum[i] += weight * x[i];
                }
#pragma GCC unroll 8
                for (int i = 0; i < VECTORS; ++i) out->v[i] = sum[i];
            } break;
            case TOTAL: {
                vector even = {0}, odd = {0};
#pragma GCC unroll 4
                for (int i = 0; i < VECTORS; i += 2) {
                    even += first->v[i] * second->v[i];
                    odd += first->v[i + 1] * second->v[i + 1];
                }
                totals[at[4]] += even + odd;
            } break;
            EACH(ADD, a + b)
            EACH(SUB, a - b)
            EACH(MUL, a * b)
            EACH(DIV, a / b)
            EACH(ABS, MAGNITUDE(a))
            EACH(MIN, CHOOSE((a < b) | (a != a), a, b))
            EACH(MAX, CHOOSE((a > b) | (a != a), a, b))
            EACH(LT, TRUTH(a < b))
            EACH(LE, TRUTH(a <= b))
            EACH(EQ, TRUTH(a == b))
            EACH(WHERE, CHOOSE(file[at[4]].v[i] != 0, a, b))
            EACH(SOFTPLUS, CHOOSE(a < 0, ALL(0), a) + small_log1p(decay(a)))
            EACH(SIGMOID, CHOOSE(a < 0, decay(a), ALL(1)) / (1 + decay(a)))
            EACH(TANH, CHOOSE(a < 0, ALL(-1), ALL(1)) * (1 - decay(2 * a)) / (1 + decay(2 * a)))
            LIBM(SQRT, NAME(sqrt)(a))
            LIBM(FLOOR, NAME(floor)(a))
            LIBM(EXP, NAME(exp)(a))
            LIBM(LOG, NAME(log)(a))
            LIBM(SIN, NAME(sin)(a))
            LIBM(COS, NAME(cos)(a))
            LIBM(TAN, NAME(tan)(a))
            LIBM(ASIN, NAME(asin)(a))
            LIBM(ACOS, NAME(acos)(a))
            LIBM(ATAN, NAME(atan)(a))
            LIBM(SINH, NAME(sinh)(a))
            LIBM(COSH, NAME(cosh)(a))
            LIBM(ATAN2, NAME(atan2)(a, b))
            LIBM(POW, NAME(pow)(a, b))
            }
        }
    }
    for (int64_t k = 0; k < sum_count; ++k) {
        sums[k] = 0;
        for (int i = 0; i < WIDTH; ++i) sums[k] += totals[k][i];
    }
    free(memory);
    return 0;
}

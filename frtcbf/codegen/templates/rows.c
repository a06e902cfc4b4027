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

enum { OPERATIONS }; /* the names in instructions.py */
enum { SPAN = BYTES / 16 }; /* TILE times as many sums fit in the registers */

#define CHOOSE(test, a, b) ((vector)(((test) & (mask)(a)) | (~(test) & (mask)(b))))
#define ALL(x) ((REAL)(x) - (vector){0})
#define TRUTH(test) ((vector)((test) & (mask)ALL(1)))
#define MAGNITUDE(x) ((vector)((mask)(x) & ~(mask)ALL(-0.0)))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < count; ++i)

/* A polynomial's terms wait for each other, so these two work on SPAN vectors side by side. */

/* exp(-|factor x|), by 2^k exp(r) with a small r. It stays far above the subnormal numbers. */
INLINE void decay(vector *result, const vector *given, const REAL factor)
{
    const REAL shift = DOUBLE ? 0x1.8p52 : 0x1.8p23, least = DOUBLE ? -300 : -50;
    vector shifted[SPAN], r[SPAN];
    double coefficient = 1 / (DOUBLE ? 6227020800. : 5040.); /* 1 / 13! or 1 / 7! */
    UNROLLED(i, SPAN) {
        vector x = -factor * MAGNITUDE(given[i]);
        x = CHOOSE(x < least, ALL(least), x);
        shifted[i] = x * (REAL)1.4426950408889634 + shift;
        const vector k = shifted[i] - shift;
        r[i] = x - k * (REAL)0.693359375 + k * (REAL)2.1219444005469058e-4, result[i] = ALL(coefficient);
    }
#pragma GCC unroll 16
    for (int term = DOUBLE ? 13 : 7; term; --term) {
        coefficient = term > 2 ? coefficient * term : 1;
        UNROLLED(i, SPAN) result[i] = result[i] * r[i] + (REAL)coefficient;
    }
    UNROLLED(i, SPAN) result[i] *= (vector)(((mask)shifted[i] << (DOUBLE ? 52 : 23)) + (mask)ALL(1));
}

/* In place, log(1 + e) = 2 atanh(e / (2 + e)), for e in [0, 1]. */
INLINE void small_log1p(vector *e)
{
    vector square[SPAN], sum[SPAN];
    UNROLLED(i, SPAN) e[i] /= 2 + e[i], square[i] = e[i] * e[i], sum[i] = ALL(2.0 / (DOUBLE ? 33 : 13));
#pragma GCC unroll 32
    for (int odd = DOUBLE ? 31 : 11; odd > 0; odd -= 2) UNROLLED(i, SPAN) sum[i] = (REAL)(2.0 / odd) + sum[i] * square[i];
    UNROLLED(i, SPAN) e[i] *= sum[i];
}

/* `words` are the registers of the results, those of the sources, and then each source's weights.
   It gives their number. */
INLINE int dots(block *file, const REAL *uniform, const int32_t *words, int sources, const int results, const int span)
{
    const int32_t *from = words + results, *weights = from + sources;
    for (int start = 0; start < VECTORS; start += span) {
        vector sum[TILE][VECTORS];
        UNROLLED(k, results) UNROLLED(i, span) sum[k][i] = ALL(0);
        for (int j = 0; j < sources; ++j) {
            const vector *x = file[from[j]].v + start;
            UNROLLED(k, results) UNROLLED(i, span) sum[k][i] += uniform[weights[j * results + k]] * x[i];
        }
        UNROLLED(k, results) UNROLLED(i, span) file[words[k]].v[start + i] = sum[k][i];
    }
    return results + sources * (1 + results);
}

/* `words` are TILE left and TILE right registers, and then the place of each pair's total. */
INLINE int outer_product(const block *file, vector *totals, const int32_t *words)
{
    for (int start = 0; start < TILE; start += SPAN) {
        vector sum[SPAN][TILE];
        UNROLLED(a, SPAN) UNROLLED(b, TILE) sum[a][b] = ALL(0);
        for (int i = 0; i < VECTORS; ++i)
            UNROLLED(a, SPAN) UNROLLED(b, TILE) sum[a][b] += file[words[start + a]].v[i] * file[words[TILE + b]].v[i];
        UNROLLED(a, SPAN) UNROLLED(b, TILE) totals[words[TILE * (2 + start + a) + b]] += sum[a][b];
    }
    return TILE * (2 + TILE);
}

#define EACH(name, formula) case name: \
    _Pragma("GCC unroll 2") for (int i = 0; i < VECTORS; ++i) { \
        const vector a = first->v[i], b = second->v[i]; \
        (void)b; \
        out->v[i] = formula; \
    } break;
#define BY_DECAY(name, factor, formula) case name: \
    for (int start = 0; start < VECTORS; start += SPAN) { \
        const vector *a = first->v + start; \
        vector e[SPAN]; \
        decay(e, a, factor); \
        if (name == SOFTPLUS) small_log1p(e); \
        UNROLLED(i, SPAN) out->v[start + i] = formula; \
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
                { const vector all = ALL(uniform[at[2]]); UNROLLED(i, VECTORS) out->v[i] = all; }
                break;
            case DOT: at += dots(file, uniform, at + 5, at[2], 1, VECTORS); break;
            case DOTS: at += dots(file, uniform, at + 5, at[2], TILE, SPAN); break;
            case TOTALS: at += outer_product(file, totals, at + 5); break;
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
            BY_DECAY(SOFTPLUS, 1, CHOOSE(a[i] < 0, ALL(0), a[i]) + e[i])
            BY_DECAY(SIGMOID, 1, CHOOSE(a[i] < 0, e[i], ALL(1)) / (1 + e[i]))
            BY_DECAY(TANH, 2, CHOOSE(a[i] < 0, ALL(-1), ALL(1)) * (1 - e[i]) / (1 + e[i]))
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
        REAL parts[4] = {0};
        _Pragma("GCC unroll 16") for (int i = 0; i < WIDTH; ++i) parts[i % 4] += totals[k][i];
        sums[k] = (parts[0] + parts[1]) + (parts[2] + parts[3]);
    }
    free(memory);
    return 0;
}

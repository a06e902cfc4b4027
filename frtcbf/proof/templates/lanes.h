/* Doubles in the lanes of a vector register, one box a lane. Needs GCC's or Clang's vectors. */
#include <float.h>
#include <math.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__ || FLT_EVAL_METHOD % 16
#error "the rounding argument needs IEEE 754 doubles"
#endif

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double real __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

static inline real all(double value) { return (real){0} + value; }

static inline real pick(mask which, real chosen, real other)
{
    return (real)((which & (mask)chosen) | (~which & (mask)other));
}

static inline real magnitude(real x) { return (real)((mask)x & INT64_MAX); }

/* Each gives its first argument if either is NaN. */
static inline real larger(real x, real y) { return pick(y > x, y, x); }
static inline real smaller(real x, real y) { return pick(y < x, y, x); }
static inline real between(real x, real low, real high) { return smaller(larger(x, low), high); }

static inline int any(mask which)
{
    int64_t found = 0;
    for (int lane = 0; lane < LANES; ++lane) found |= which[lane];
    return found != 0;
}

static inline real root(real x)
{
    for (int lane = 0; lane < LANES; ++lane) x[lane] = sqrt(x[lane]);
    return x;
}

/* exp(-t) for t >= 0, to 2e-14 of itself; past t = 300 it stays at exp(-300).
 * With -t = k log 2 + r and |r| <= 0.35, Taylor's series to r^11 leaves under 1e-14. */
static inline real decay(real t)
{
    const double shift = 0x1.8p52; /* adding it rounds to a whole number, in the lowest bits */
    const real x = -smaller(t, all(300)), shifted = x * 0x1.71547652b82fep0 + shift, k = shifted - shift;
    const real r = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33, s = r * r;
    const real even = 1 + s * (1 / 2. + s * (1 / 24. + s * (1 / 720. + s * (1 / 40320. + s * (1 / 3628800.)))));
    const real odd = 1 + s * (1 / 6. + s * (1 / 120. + s * (1 / 5040. + s * (1 / 362880. + s * (1 / 39916800.)))));
    return (even + r * odd) * (real)((((mask)shifted + 1023) & 0x7ff) << 52);
}

/* log(1 + t) for t in [0, 1], to 1e-15. It is log(sqrt 2) + 2 atanh(s) with |s| <= 0.172, whose
 * series to s^17 leaves under 4e-16. */
static inline real log_one_plus(real t)
{
    const real s = (t - 0.41421356237309505) / (t + 2.41421356237309505), q = s * s, p = q * q;
    const real first = 2 + p * (2 / 5. + p * (2 / 9. + p * (2 / 13. + p * (2 / 17.))));
    const real second = 2 / 3. + p * (2 / 7. + p * (2 / 11. + p * (2 / 15.)));
    return 0.34657359027997265 + s * (first + q * second);
}

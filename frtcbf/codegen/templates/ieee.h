/* The checks for NaN, and the bounds on rounding, need IEEE arithmetic done as it is written. */
#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN and infinity are needed; build without -ffast-math, -Ofast, -ffinite-math-only and /fp:fast"
#endif
#if defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__)
#error "build without -funsafe-math-optimizations, -fassociative-math and -freciprocal-math"
#endif
#ifdef __clang__ /* It has no macro for some of those flags, so they are undone instead. */
#pragma float_control(precise, on)
#endif
typedef char ieee_needs_full_constants[sizeof 1.0 == sizeof(double) ? 1 : -1]; /* no -fsingle-precision-constant */

/* Vector instructions that are chosen at run time, and the exp and log that can use them. */

#include <stdint.h>
#include <string.h>

/* GCC compiles a marked function twice, and the loader takes the copy that the processor can run.
   Other compilers use their platform's baseline, which on ARM already has vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#define HAS_CLONES
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
#define VECTORISED __attribute__((target_clones("avx2", "default"), flatten))
#define HAS_CLONES
#else
#define VECTORISED
#endif

#define LOG_OF_TWO 0.69314718055994530942

/* The C library takes one number at a time. These have no branch and no call, so that a loop over
   them is vectorised. Their relative error is below 2e-16 (2 + |x|) for exp, and 1e-15 for logs. */

/* exp(x) = 2^k exp(r) with |r| <= log(2) / 2. It is 0 below -700 and exp(700) above 700. */
static inline double vector_exp(double x) {
    double bounded = x > 700.0 ? 700.0 : x > -700.0 ? x : -700.0;
    int32_t biased = (int32_t)(bounded * (1 / LOG_OF_TWO) + 1023.5);
    double r = bounded - (biased - 1023) * LOG_OF_TWO, r2 = r * r, r4 = r2 * r2, scale;
    double low = 1 + r + r2 * (1 / 2.0 + r * (1 / 6.0));
    double middle = 1 / 24.0 + r * (1 / 120.0) + r2 * (1 / 720.0 + r * (1 / 5040.0));
    double high = 1 / 40320.0 + r * (1 / 362880.0) + r2 * (1 / 3628800.0 + r * (1 / 39916800.0));
    uint64_t bits = (uint64_t)(uint32_t)biased << 52;
    memcpy(&scale, &bits, sizeof scale);
    high += r4 * (1 / 479001600.0);
    return (x > -700.0 ? scale : 0.0) * (low + r4 * (middle + r4 * high));
}

/* log(x) = k log(2) + 2 atanh(f / (2 + f)), where x = 2^k (1 + f) and 1 + f is within sqrt(2) of 1.
   If k is 0, `excess` is taken for f: it is x - 1 with all its digits. */
static inline double log_with_excess(double x, double excess) {
    uint64_t bits;
    double mantissa, s, s2, s4, s8, series;
    int32_t k;
    memcpy(&bits, &x, sizeof bits);
    bits += 0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL;
    k = (int32_t)(bits >> 52) - 1023;
    bits = (bits & 0x000fffffffffffffULL) + 0x3fe6a09e667f3bcdULL;
    memcpy(&mantissa, &bits, sizeof mantissa);
    s = mantissa == x ? excess : mantissa - 1;
    s = s / (2 + s), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
    series = 1 / 9.0 + s2 * (1 / 11.0) + s4 * (1 / 13.0 + s2 * (1 / 15.0));
    series += s8 * (1 / 17.0 + s2 * (1 / 19.0));
    series = 1 + s2 * (1 / 3.0) + s4 * (1 / 5.0 + s2 * (1 / 7.0)) + s8 * series;
    return k * LOG_OF_TWO + 2 * s * series;
}

/* Both need a positive, finite argument of the logarithm. */
static inline double vector_log(double x) { return log_with_excess(x, x - 1); }
static inline double vector_log1p(double x) { return log_with_excess(1 + x, x); }

# The gamma function's logarithm and its derivative, without a branch, for loops to be vectorised.
#
# Each takes x up by 8, where Stirling's series is good to 1e-11, and comes back by the product
# x (x + 1) ... (x + 7). The argument is positive, and below 1e38.


cdef inline double stirling_error(double x) noexcept nogil:
    """Return lgamma(x) less Stirling's formula, to 1e-11 from 8 on and 1e-14 from 16 on."""
    inverse = 1 / x
    r = inverse * inverse
    return (1 / 12.0 - r * (1 / 360.0 - r * (1 / 1260.0 - r * (1 / 1680.0)))) * inverse


cdef inline double eight_factors(double x) noexcept nogil:
    u = x * (x + 7)
    return u * (u + 6) * (u + 10) * (u + 12)


cdef inline double digamma_rest(double x) noexcept nogil:
    """Return digamma(x) - log(x + 8)."""
    u, inverse = x * (x + 7), 1 / (x + 8)
    r = inverse * inverse
    series = inverse / 2 + r * (1 / 12.0 - r * (1 / 120.0 - r * (1 / 252.0 - r * (1 / 240.0))))
    return -series - (2 * x + 7) * (720 + u * (504 + u * (84 + 4 * u))) / eight_factors(x)


cdef inline double vector_digamma(double x) noexcept nogil:
    return vector_log(x + 8) + digamma_rest(x)


cdef inline double vector_lgamma(double x) noexcept nogil:
    leading = (x + 7.5) * vector_log(x + 8) - (x + 8) + log(2 * M_PI) / 2
    return leading + stirling_error(x + 8) - vector_log(eight_factors(x))


cdef inline double any_stirling_error(double x) noexcept nogil:
    """Return `stirling_error` for any x, with no two huge terms that cancel."""
    square = (x + 8) * (x + 8)
    shifted = vector_log(square * square * square * square / eight_factors(x))
    return (x - 0.5) * vector_log1p(8 / x) - 8 + shifted + stirling_error(x + 8)


cdef inline double log_rising(double x, double k) noexcept nogil:
    """Return lgamma(x + k) - lgamma(x), which keeps its digits however large x is."""
    leading = (x + k + 7.5) * vector_log1p(k / (x + 8)) + k * (vector_log(x + 8) - 1)
    errors = stirling_error(x + k + 8) - stirling_error(x + 8)
    return leading + errors - vector_log(eight_factors(x + k) / eight_factors(x))


cdef inline double log_rising_slope(double x, double k) noexcept nogil:
    """Return digamma(x + k) - digamma(x), likewise."""
    return vector_log1p(k / (x + 8)) + (digamma_rest(x + k) - digamma_rest(x))

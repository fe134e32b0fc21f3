# The log likelihoods of the families whose coefficients cannot be integrated out.
#
# Each has a pass over some rows, which sums the part that depends on the linear predictor `eta` and
# writes each row's slope. One with parameters also has a function for the part that is free of
# `eta`, which may fill a table for the pass. Parameters are on the whole real line.
# A family with two predictors finds its second `count` rows further on.


cdef struct Observations:
    Index count
    const double* y
    const double* weights
    # Whatever takes few values in the part that is free of eta, and how often each occurs.
    Index distinct
    const double* values
    const double* frequencies
    const int64_t* which  # of those values each row has, if the pass needs that
    double setting
    const double* parameters
    double* table  # two numbers for each distinct value


ctypedef void (*RowPass)(
    Observations*, const double*, Index, Index, double*, double*
) noexcept nogil
ctypedef void (*FreePart)(Observations*, double*) noexcept nogil

include "special.pxi"
include "tweedie.pxi"


cdef vectorised binomial(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """w (y eta - log(1 + e^eta)), for the share y of w trials."""
    y, weights, total = rows.y, rows.weights, 0.0
    for i in range(start, stop):
        small = vector_exp(-fabs(eta[i]))
        total += weights[i] * (y[i] * eta[i] - max(eta[i], 0.0) - vector_log1p(small))
        slope[i] = weights[i] * (y[i] - (1.0 if eta[i] > 0 else small) / (1 + small))
    out[0] = total


cdef vectorised poisson(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """w (y eta - e^eta)."""
    y, weights, total = rows.y, rows.weights, 0.0
    for i in range(start, stop):
        mean = vector_exp(eta[i])
        total += weights[i] * (y[i] * eta[i] - mean)
        slope[i] = weights[i] * (y[i] - mean)
    out[0] = total


cdef vectorised negative_binomial(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """w (y log(mu / y) - (y + k) log((mu + k) / (y + k))), for k = 1 / phi.

    The parameter is log sqrt(phi). Each row is measured from its peak at mu = y, or the sum of many
    huge counts would have no digit left for what changes.
    """
    y, weights, total, size = rows.y, rows.weights, 0.0, exp(-2 * rows.parameters[0])
    for i in range(start, stop):  # log(y) is looked up apart, so that the rest is vectorised
        slope[i] = rows.table[rows.which[i]]
    for i in range(start, stop):
        mean, share = vector_exp(eta[i]), 1 / (y[i] + size)
        log_ratio = log_with_excess((mean + size) * share, (mean - y[i]) * share)
        total += weights[i] * (y[i] * (eta[i] - slope[i]) - (y[i] + size) * log_ratio)
        slope[i] = weights[i] * size * ((y[i] - mean) / (mean + size))
    out[0] = total


cdef vectorised negative_binomial_counts(Observations* rows, double* out) noexcept nogil:
    """The height of that peak: S(y + k) - S(k) - log(1 + y / k) / 2, for Stirling's error S."""
    cdef Index first = 0
    y, frequencies, size, total = rows.values, rows.frequencies, exp(-2 * rows.parameters[0]), 0.0
    of_size = stirling_error(size) if size >= 16 else any_stirling_error(size)
    while first < rows.distinct and y[first] + size < 16:
        total += frequencies[first] * any_stirling_error(y[first] + size)
        first += 1
    for i in range(first, rows.distinct):
        total += frequencies[i] * stirling_error(y[i] + size)
    for i in range(rows.distinct):
        total -= frequencies[i] * (of_size + vector_log1p(y[i] / size) / 2)
        rows.table[i] = vector_log(max(y[i], 1.0))
    out[0] = total


cdef vectorised gamma(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """(w / phi)(1 + e - exp(e)) for e = log(y) - eta. `y` is that logarithm, and phi as above."""
    y, weights, total, shape = rows.y, rows.weights, 0.0, exp(-2 * rows.parameters[0])
    for i in range(start, stop):
        rise = vector_exp(y[i] - eta[i]) - 1
        total += weights[i] * (y[i] - eta[i] - rise)
        slope[i] = weights[i] * shape * rise
    out[0] = shape * total


cdef vectorised gamma_shapes(Observations* rows, double* out) noexcept nogil:
    """k log(k) - k - lgamma(k), for each shape k = w / phi."""
    total = 0.0
    for i in range(rows.distinct):
        k = rows.values[i] * exp(-2 * rows.parameters[0])
        if k < 16:
            total += rows.frequencies[i] * (k * log(k) - k - lgamma(k))
        else:
            total += rows.frequencies[i] * (log(k / (2 * M_PI)) / 2 - stirling_error(k))
    out[0] = total


cdef inline double beta_precision(Observations* rows) noexcept nogil:
    """Return 1 / phi, within the range of the special functions."""
    return exp(min(max(-2 * rows.parameters[0], -60.0), 60.0))


cdef vectorised beta_shares(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """a y - lgamma(a) - lgamma(b), for the shapes w mu / phi and w (1 - mu) / phi. y is a logit."""
    y, weights, total, precision = rows.y, rows.weights, 0.0, beta_precision(rows)
    for i in range(start, stop):
        odds = vector_exp(min(max(eta[i], -300.0), 300.0))
        rest = 1 / (1 + odds)
        b = weights[i] * precision * rest
        a = b * odds
        total += a * y[i] - vector_lgamma(a) - vector_lgamma(b)
        slope[i] = a * rest * (y[i] - vector_digamma(a) + vector_digamma(b))
    out[0] = total


cdef vectorised beta_weights(Observations* rows, double* out) noexcept nogil:
    """lgamma(w / phi) + (w / phi) log(1 - share). `setting` is the sum of w log(1 - share)."""
    precision, total = beta_precision(rows), 0.0
    for i in range(rows.distinct):
        total += rows.frequencies[i] * vector_lgamma(rows.values[i] * precision)
    out[0] = total + precision * rows.setting


cdef vectorised beta_binomial(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """The log rising factorials of mu / phi by y successes, and of (1 - mu) / phi by w - y."""
    y, trials, total, precision = rows.y, rows.weights, 0.0, beta_precision(rows)
    for i in range(start, stop):
        odds = vector_exp(min(max(eta[i], -300.0), 300.0))
        rest, failures = 1 / (1 + odds), trials[i] - y[i]
        a, b = precision * rest * odds, precision * rest
        total += log_rising(a, y[i]) + log_rising(b, failures)
        slope[i] = a * rest * (log_rising_slope(a, y[i]) - log_rising_slope(b, failures))
    out[0] = total


cdef vectorised beta_binomial_trials(Observations* rows, double* out) noexcept nogil:
    precision, total = beta_precision(rows), 0.0
    for i in range(rows.distinct):
        total -= rows.frequencies[i] * log_rising(precision, rows.values[i])
    out[0] = total


cdef enum:
    ORDINAL_TILE = 256


cdef vectorised ordinal(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """w log(expit(upper - eta) expit(eta - lower)), for the thresholds around the row's level.

    The table has each level's lower threshold, and then its upper one.
    """
    cdef double[ORDINAL_TILE] below, above  # looked up apart, so that the rest is vectorised
    weights, lower, upper, total = rows.weights, rows.table, rows.table + rows.distinct, 0.0
    while start < stop:
        count = min(<Index>ORDINAL_TILE, stop - start)
        for i in range(count):
            below[i] = lower[rows.which[start + i]] - eta[start + i]
            above[i] = eta[start + i] - upper[rows.which[start + i]]
        for i in range(count):
            u, v = vector_exp(-fabs(below[i])), vector_exp(-fabs(above[i]))
            misses = max(below[i], 0.0) + max(above[i], 0.0)
            total -= weights[start + i] * (misses + vector_log1p(u + v + u * v))
            up, down = (1.0 if below[i] > 0 else u), (1.0 if above[i] > 0 else v)
            slope[start + i] = weights[start + i] * (up / (1 + u) - down / (1 + v))
        start += count
    out[0] = total


cdef vectorised ordinal_gaps(Observations* rows, double* out) noexcept nogil:
    """w log(1 - exp(-gap)) for each inner level. The parameters are the logarithms of those gaps.

    `values` has the share of each level's gap that lies below zero.
    """
    lower, upper, last = rows.table, rows.table + rows.distinct, rows.distinct - 1
    lower[0], upper[0], upper[last], out[0] = -INFINITY, 0.0, INFINITY, 0.0
    for i in range(1, last):
        upper[0] -= rows.values[i] * exp(rows.parameters[i - 1])
    for i in range(1, last):
        gap = exp(rows.parameters[i - 1])
        lower[i], upper[i] = upper[i - 1], upper[i - 1] + gap
        out[0] += rows.frequencies[i] * log(-expm1(-gap))
    lower[last] = upper[last - 1]


cdef inline double log_prior_of_scales(
    const double* log_scale, Index start, Index stop, double* slope
) noexcept nogil:
    """-log(sum of sigma^-2) / 2; see `families.location_scale`. It fills in its slope."""
    total = 0.0
    for i in range(start, stop):
        slope[i] = vector_exp(min(-2 * log_scale[i], 600.0))
        total += slope[i]
    for i in range(start, stop):
        slope[i] *= 1 / total
    return -log(total / (stop - start)) / 2


cdef vectorised normal_location_scale(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """-r^2 / 2 - log(sigma), for r = w (y - mu) / sigma. `weights` are their roots."""
    y, weights, log_scale, of_scale = rows.y, rows.weights, eta + rows.count, slope + rows.count
    total = log_prior_of_scales(log_scale, start, stop, of_scale)
    for i in range(start, stop):
        precision = weights[i] * vector_exp(-log_scale[i])
        residual = (y[i] - eta[i]) * precision
        total -= residual * residual / 2 + log_scale[i]
        slope[i], of_scale[i] = residual * precision, of_scale[i] + residual * residual - 1
    out[0] = total


cdef vectorised student_location_scale(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """The same with -(df + 1) log(1 + r^2 / df) / 2 for -r^2 / 2. The parameter is log(df - 1).

    The scale in eta is sigma (df + 1) / df, whose estimate does not move with that of df.
    """
    y, weights, log_scale, of_scale = rows.y, rows.weights, eta + rows.count, slope + rows.count
    total, df = log_prior_of_scales(log_scale, start, stop, of_scale), 1 + exp(rows.parameters[0])
    for i in range(start, stop):
        precision = weights[i] * (1 + 1 / df) * vector_exp(min(-log_scale[i], 300.0))
        residual = (y[i] - eta[i]) * precision
        pull = (df + 1) * residual / (df + residual * residual)
        total -= (df + 1) / 2 * vector_log1p(residual * residual / df) + log_scale[i]
        slope[i], of_scale[i] = pull * precision, of_scale[i] + pull * residual - 1
    out[0] = total


cdef vectorised student_constant(Observations* rows, double* out) noexcept nogil:
    df = 1 + exp(rows.parameters[0])
    of_row = lgamma((df + 1) / 2) - lgamma(df / 2) - log(df) / 2
    out[0] = rows.count * of_row + (rows.count - 1) * log1p(1 / df)


cdef vectorised autoregression(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """-p (r_i - c r_(i-1))^2 / 2, for r = w (y - eta). It takes all rows, and the weights' roots.

    The table has each lag's correlation c and then the precision p of its innovation.
    """
    y, weights, which, correlations = rows.y, rows.weights, rows.which, rows.table
    precisions, first = rows.table + rows.distinct, weights[0] * (y[0] - eta[0])
    slope[0] = precisions[which[0]] * first
    total = slope[0] * first
    for i in range(1, rows.count):
        before = weights[i - 1] * (y[i - 1] - eta[i - 1])
        innovation = weights[i] * (y[i] - eta[i]) - correlations[which[i]] * before
        slope[i] = precisions[which[i]] * innovation
        total += slope[i] * innovation
    for i in range(rows.count - 1):
        slope[i] = weights[i] * (slope[i] - correlations[which[i + 1]] * slope[i + 1])
    slope[rows.count - 1] *= weights[rows.count - 1]
    out[0] = -total / 2


cdef vectorised autoregression_lags(Observations* rows, double* out) noexcept nogil:
    """log(p) / 2 for each row, where c = phi^lag and 1 / p = sigma^2 (1 - c^2).

    The parameters are the log sd of an innovation at a lag of one, and the logit of phi's place
    between `setting` and 1. A negative phi comes with whole lags, and a first row has a huge one.
    """
    lags, frequencies = rows.values, rows.frequencies
    correlations, precisions = rows.table, rows.table + rows.distinct
    phi = rows.setting + (1 - rows.setting) / (1 + exp(-rows.parameters[1]))
    log_size, marginal, total = log(fabs(phi)), (1 - phi * phi) * exp(-2 * rows.parameters[0]), 0.0
    for i in range(rows.distinct):
        correlations[i] = vector_exp(lags[i] * log_size)
        precisions[i] = marginal / (1 - correlations[i] * correlations[i])
        total += frequencies[i] * vector_log(precisions[i])
    for i in range(rows.distinct if phi < 0 else 0):
        correlations[i] *= -1.0 if lags[i] % 2 == 1 else 1.0
    out[0] = total / 2 if 0 < marginal < INFINITY else NAN


cdef class Kernels:
    cdef RowPass of_rows
    cdef FreePart of_parameters


cdef Kernels kernels_of(RowPass of_rows, FreePart of_parameters):
    cdef Kernels kernels = Kernels()
    kernels.of_rows, kernels.of_parameters = of_rows, of_parameters
    return kernels


# By the `name` of each `families.Likelihood`.
cdef dict KERNELS = {
    "binomial": kernels_of(binomial, NULL),
    "poisson": kernels_of(poisson, NULL),
    "negative-binomial": kernels_of(negative_binomial, negative_binomial_counts),
    "gamma": kernels_of(gamma, gamma_shapes),
    "tweedie": kernels_of(tweedie, tweedie_positives),
    "beta": kernels_of(beta_shares, beta_weights),
    "beta-binomial": kernels_of(beta_binomial, beta_binomial_trials),
    "ordinal": kernels_of(ordinal, ordinal_gaps),
    "normal-location-scale": kernels_of(normal_location_scale, NULL),
    "student-location-scale": kernels_of(student_location_scale, student_constant),
    "autoregression": kernels_of(autoregression, autoregression_lags),
}


@cython.final
cdef class LogLikelihood:
    """Evaluates a `families.Likelihood`. It has one chain's state, so threads do not share it."""

    cdef Observations rows
    cdef RowPass of_rows
    cdef FreePart of_parameters
    cdef Matrix priors
    cdef double[::1] parameters
    cdef double constant  # the part that is free of eta, and the log prior of the parameters
    cdef object held

    def __init__(self, likelihood, parameters):
        cdef Kernels kernels = KERNELS[likelihood.name]
        self.of_rows, self.of_parameters = kernels.of_rows, kernels.of_parameters
        cdef const int64_t[::1] which = likelihood.which
        priors, table = likelihood.prior_table(), np.empty(2 * len(likelihood.values))
        self.held, self.priors = (likelihood, priors, table), as_matrix(priors)
        self.parameters = np.array(parameters, float)
        self.rows = Observations(
            len(likelihood.y), data_of(likelihood.y), data_of(likelihood.weights),
            len(likelihood.values), data_of(likelihood.values), data_of(likelihood.frequencies),
            &which[0], likelihood.setting, &self.parameters[0], data_of(table),
        )
        self.take_parameters()

    cdef void take_parameters(self) noexcept nogil:
        """Bring `constant` and the table up to date."""
        self.constant = 0.0
        if self.of_parameters != NULL:
            self.of_parameters(&self.rows, &self.constant)
        for i in range(self.priors.rows):
            factor = <Factor*>self.priors.data + i
            self.constant += log_factor(factor, self.parameters[<Index>factor.variable])

    cdef inline double over(
        self, const double* eta, Index start, Index stop, double* slope
    ) noexcept nogil:
        cdef double value
        self.of_rows(&self.rows, eta, start, stop, slope, &value)
        return value

    def evaluate(self, const double[::1] eta):
        """Return the log likelihood plus the log prior of the parameters, and each row's slope."""
        slope = np.empty(eta.shape[0])
        return self.constant + self.over(&eta[0], 0, self.rows.count, data_of(slope)), slope

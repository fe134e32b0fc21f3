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


ctypedef void (*RowPass)(Observations*, const double*, Index, Index, double*, double*) noexcept nogil
ctypedef void (*FreePart)(Observations*, double*) noexcept nogil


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
    """w (y eta - (y + 1 / phi) log(1 + phi e^eta)). The parameter is log sqrt(phi)."""
    y, weights, total, log_phi = rows.y, rows.weights, 0.0, 2 * rows.parameters[0]
    size = exp(-log_phi)
    for i in range(start, stop):
        excess = vector_exp(eta[i] + log_phi)
        total += weights[i] * (y[i] * eta[i] - (y[i] + size) * vector_log1p(excess))
        slope[i] = weights[i] * (y[i] - size * excess) / (1 + excess)
    out[0] = total


cdef inline double stirling_error(double x) noexcept nogil:
    """Return lgamma(x) less Stirling's formula, to 1e-14 from 16 on."""
    r = 1 / (x * x)
    return (1 / 12.0 - r * (1 / 360.0 - r * (1 / 1260.0 - r * (1 / 1680.0)))) / x


cdef vectorised negative_binomial_counts(Observations* rows, double* out) noexcept nogil:
    """lgamma(y + 1 / phi) - lgamma(1 / phi) + y log(phi), in a form that holds as phi nears zero."""
    cdef Index first = 0
    y, frequencies, size, total = rows.values, rows.frequencies, exp(-2 * rows.parameters[0]), 0.0
    of_size = stirling_error(size) if size >= 16 else lgamma(size) - (size - 0.5) * log(size) + size - log(2 * M_PI) / 2
    while first < rows.distinct and y[first] + size < 16:
        total += frequencies[first] * (lgamma(y[first] + size) - lgamma(size) - y[first] * log(size))
        first += 1
    for i in range(first, rows.distinct):
        leading = (y[i] + size - 0.5) * vector_log1p(y[i] / size) - y[i]
        total += frequencies[i] * (leading + stirling_error(y[i] + size) - of_size)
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
        total += rows.frequencies[i] * (k * log(k) - k - lgamma(k) if k < 16 else log(k / (2 * M_PI)) / 2 - stirling_error(k))
    out[0] = total


cdef vectorised normal_location_scale(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """-r^2 / 2 - (1 - 1 / n) log(sigma), for r = w (y - mu) / sigma. `weights` are their roots.

    The 1 / n is the prior, which is flat in the geometric mean of sigma.
    """
    y, weights, total, share = rows.y, rows.weights, 0.0, 1 - 1.0 / rows.count
    log_scale, of_scale = eta + rows.count, slope + rows.count
    for i in range(start, stop):
        precision = weights[i] * vector_exp(-log_scale[i])
        residual = (y[i] - eta[i]) * precision
        total -= residual * residual / 2 + share * log_scale[i]
        slope[i], of_scale[i] = residual * precision, residual * residual - share
    out[0] = total


cdef vectorised student_location_scale(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """The same with -(df + 1) log(1 + r^2 / df) / 2 for -r^2 / 2. The parameter is log(df - 1).

    The scale in eta is sigma (df + 1) / df, whose estimate does not move with that of df.
    """
    y, weights, total, share = rows.y, rows.weights, 0.0, 1 - 1.0 / rows.count
    log_scale, of_scale, df = eta + rows.count, slope + rows.count, 1 + exp(rows.parameters[0])
    for i in range(start, stop):
        precision = weights[i] * (1 + 1 / df) * vector_exp(min(-log_scale[i], 300.0))
        residual = (y[i] - eta[i]) * precision
        pull = (df + 1) * residual / (df + residual * residual)
        total -= (df + 1) / 2 * vector_log1p(residual * residual / df) + share * log_scale[i]
        slope[i], of_scale[i] = pull * precision, pull * residual - share
    out[0] = total


cdef vectorised student_constant(Observations* rows, double* out) noexcept nogil:
    df = 1 + exp(rows.parameters[0])
    out[0] = rows.count * (lgamma((df + 1) / 2) - lgamma(df / 2) - log(df) / 2) + (rows.count - 1) * log1p(1 / df)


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
        innovation = weights[i] * (y[i] - eta[i]) - correlations[which[i]] * weights[i - 1] * (y[i - 1] - eta[i - 1])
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
    lags, frequencies, correlations, precisions = rows.values, rows.frequencies, rows.table, rows.table + rows.distinct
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
    "normal-location-scale": kernels_of(normal_location_scale, NULL),
    "student-location-scale": kernels_of(student_location_scale, student_constant),
    "autoregression": kernels_of(autoregression, autoregression_lags),
}


@cython.final
cdef class LogLikelihood:
    """Evaluates a `families.Likelihood`. It has the state of one chain, so threads do not share it."""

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
            len(likelihood.y), data_of(likelihood.y), data_of(likelihood.weights), len(likelihood.values),
            data_of(likelihood.values), data_of(likelihood.frequencies), &which[0], likelihood.setting,
            &self.parameters[0], data_of(table),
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

    cdef inline double over(self, const double* eta, Index start, Index stop, double* slope) noexcept nogil:
        cdef double value
        self.of_rows(&self.rows, eta, start, stop, slope, &value)
        return value

    def evaluate(self, const double[::1] eta):
        """Return the log likelihood plus the log prior of the parameters, and each row's slope."""
        slope = np.empty(eta.shape[0])
        return self.constant + self.over(&eta[0], 0, self.rows.count, data_of(slope)), slope

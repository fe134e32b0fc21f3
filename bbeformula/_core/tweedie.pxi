# The Tweedie likelihood: a Poisson number of gamma amounts, each of shape a = (2 - p) / (p - 1).
#
# The density of y > 0 has the factor W = sum over j >= 1 of z^j / (j! Gamma(a j)), whose terms peak
# near j = m = w y^(2 - p) / (phi (2 - p)); log(z) = (1 + a) log(m) + a log(a). See Dunn and Smyth
# (2005). Here the *series* is g = log(W) - (1 + a) m, a smooth function of log(m) for a given a.
#
# The parameters are log sqrt(phi), and the logit of the power's place between its limits.

cdef double LEAST_POWER = 1.01, MOST_POWER = 1.99
TWEEDIE_POWERS = LEAST_POWER, MOST_POWER

cdef double NODE_SPACING = 0.5  # in log(z), at which the interpolated series is within 1e-6
cdef double SERIES_DEPTH = 25  # terms further below the largest, on the log scale, are left out

cdef enum:
    LONGEST_SERIES = 96  # that depth and the stride below leave at most 78


cdef inline double tweedie_power(Observations* rows) noexcept nogil:
    return LEAST_POWER + (MOST_POWER - LEAST_POWER) / (1 + exp(-rows.parameters[1]))


cdef vectorised sum_series(double log_mode, double shape, double* out) noexcept nogil:
    """Write g, and its first two derivatives in log(z), which come from the moments of j.

    The terms form a bell. Where that is wide, two to a standard deviation give the same sum.
    """
    cdef double[LONGEST_SERIES] logs
    cdef int i, count
    mode, depth = exp(min(max(log_mode, -600.0), 50.0)), SERIES_DEPTH / (1 + shape)
    stride, reach = max(1.0, floor(sqrt(mode / (1 + shape)) / 2)), sqrt(2 * mode * depth)
    first = max(1.0, floor(mode - reach))
    count = <int>min((mode - first + reach + 2 * depth / 3) / stride + 3, <double>LONGEST_SERIES)
    for i in range(count):
        j = first + stride * i
        logs[i] = (1 + shape) * (j - mode - j * vector_log1p((j - mode) / mode))
        logs[i] -= any_stirling_error(j) + any_stirling_error(shape * j)
    top, total, mean, square = -INFINITY, 0.0, 0.0, 0.0
    for i in range(count):
        top = max(top, logs[i])
    for i in range(count):
        term, excess = vector_exp(logs[i] - top), first - mode + stride * i
        total, mean, square = total + term, mean + term * excess, square + term * excess * excess
    out[0] = top + log(total * stride * sqrt(shape) / (2 * M_PI))
    out[1] = mean / total
    out[2] = square / total - out[1] * out[1] - mode / (1 + shape)


cdef vectorised fill_series(
    double* values, Index count, double shape, double* nodes
) noexcept nogil:
    """Replace each log(m) by its g. ``nodes`` has room for three numbers to each.

    If that takes fewer sums, g is the quintic through the value and two derivatives at each end of
    a cell of a fixed grid.
    """
    lowest, highest, scale = INFINITY, -INFINITY, (1 + shape) / NODE_SPACING
    for i in range(count):
        lowest, highest = min(lowest, values[i]), max(highest, values[i])
    first = floor(lowest * scale)
    needed = floor(highest * scale) - first + 2
    # Beyond a mode of e^12, rounding would spoil the derivatives.
    if not (0 < needed < count and highest < 12):
        for i in range(count):
            sum_series(values[i], shape, nodes)
            values[i] = nodes[0]
        return
    for i in range(<Index>needed):
        sum_series((first + i) / scale, shape, nodes + 3 * i)
        nodes[3 * i + 1] *= NODE_SPACING
        nodes[3 * i + 2] *= NODE_SPACING * NODE_SPACING / 2
    for i in range(count):
        place = values[i] * scale - first
        cell = min(<Index>place, <Index>needed - 2)
        ends, t = nodes + 3 * cell, place - cell
        values[i] = from_one_end(ends, 1.0, t) + from_one_end(ends + 3, -1.0, 1 - t)


cdef inline double from_one_end(const double* taylor, double sign, double t) noexcept nogil:
    """Return one end's part of Hermite's quintic, at a share t of the way to the other."""
    near = taylor[0] * (1 + t * (3 + 6 * t)) + t * (sign * taylor[1] * (1 + 3 * t) + t * taylor[2])
    return (1 - t) * (1 - t) * (1 - t) * near


def tweedie_series(log_modes, const double[::1] shapes):
    """Return g for finite log(m) in a matrix, which has a row for each shape a."""
    result = np.array(log_modes, float, order="C")
    cdef double[:, ::1] values = result
    cdef double[::1] nodes = np.empty(3 * values.shape[1])
    with nogil:
        for i in range(values.shape[0]):
            fill_series(&values[i, 0], values.shape[1], shapes[i], &nodes[0])
    return result


cdef vectorised tweedie(
    Observations* rows, const double* eta, Index start, Index stop, double* slope, double* out
) noexcept nogil:
    """-(w / phi)(y mu^(1 - p) / (p - 1) + mu^(2 - p) / (2 - p)). `setting` is y's log unit."""
    y, weights, total, log_unit = rows.y, rows.weights, 0.0, rows.setting
    power, precision = tweedie_power(rows), exp(-2 * rows.parameters[0])
    of_amount, of_count = 1 / (power - 1), 1 / (2 - power)
    for i in range(start, stop):
        amount = y[i] * vector_exp((1 - power) * (eta[i] - log_unit))
        count = vector_exp((2 - power) * (eta[i] - log_unit))
        total -= weights[i] * (amount * of_amount + count * of_count)
        slope[i] = weights[i] * precision * (amount - count)
    out[0] = precision * total


cdef vectorised tweedie_positives(Observations* rows, double* out) noexcept nogil:
    """log(W). `values` has log(y) of each distinct pair of y > 0 and w, and then log(w) of each."""
    cdef Index count = rows.distinct // 2
    log_y, log_weights, frequencies = rows.values, rows.values + count, rows.frequencies
    power, series, total = tweedie_power(rows), rows.table, 0.0
    shift = 2 * rows.parameters[0] + log(2 - power)
    for i in range(count):
        series[i] = log_weights[i] + (2 - power) * log_y[i] - shift
        total += frequencies[i] * vector_exp(series[i])
    total /= power - 1
    fill_series(series, count, (2 - power) / (power - 1), series + count)
    out[0] = total + dot(frequencies, series, count)

# Passes over the draws of each row, for the results. Tables have the shape (rows, draws); those of
# variances or sds may have a single row for all.

cdef enum:
    ROWS_IN_CACHE = 16  # whose results stay in the processor's cache with one basis's coefficients
    TAIL_TERMS = 20


cdef vectorised add_combination(
    const double* coefficients, const Index* starts, const double* weights, Index entries,
    const int64_t* targets, Index count, double* sums, double* line,
) noexcept nogil:
    """Combine some rows of coefficients, four at a time, and add the result to a line's targets."""
    clear(sums, count)
    for e in range(0, entries, 4):
        p, q = coefficients + starts[e], coefficients + starts[e + 1]
        r, s = coefficients + starts[e + 2], coefficients + starts[e + 3]
        t, u, v, w = weights[e], weights[e + 1], weights[e + 2], weights[e + 3]
        for f in range(count):
            sums[f] += t * p[f] + u * q[f] + v * r[f] + w * s[f]
    for f in range(count):
        line[targets[f]] += sums[f]


def add_functions(
    double[:, ::1] table, const int64_t[::1] rows, const double[::1] scales,
    const int64_t[:, :, ::1] columns, const double[:, :, ::1] values, const int64_t[::1] sizes,
    const int64_t[::1] terms, const int64_t[:, ::1] factors, const double[::1] coefficients,
    const int64_t[::1] counts, const int64_t[::1] targets,
):
    """Multiply each row of each tensor-product basis by that basis's coefficients.

    ``columns`` and ``values`` are (marginal bases, rows, terms), and each basis is the product of
    the marginal ones that its row of ``factors`` names.
    """
    cdef Index most = values.shape[2] ** factors.shape[1] + 3, entries, stride = 0, first, target
    cdef Index[::1] starts = np.empty(most, np.intp)
    cdef double[::1] weights = np.empty(most), sums = np.empty(np.max(counts))
    with nogil:
        for batch in range((rows.shape[0] + ROWS_IN_CACHE - 1) // ROWS_IN_CACHE):
            first = target = 0
            for basis in range(factors.shape[0]):
                for row in range(
                    batch * ROWS_IN_CACHE, min((batch + 1) * ROWS_IN_CACHE, rows.shape[0])
                ):
                    # The row's entries grow input by input, from the last, which runs fastest.
                    starts[0], weights[0], entries, stride = first, scales[row], 1, counts[basis]
                    for axis in range(factors.shape[1] - 1, -1, -1):
                        m = factors[basis, axis]
                        for a in range(terms[m] - 1, -1, -1):
                            for old in range(entries):
                                step = columns[m, row, a] * stride
                                starts[a * entries + old] = starts[old] + step
                                weights[a * entries + old] = weights[old] * values[m, row, a]
                        entries, stride = entries * terms[m], stride * sizes[m]
                    while entries % 4:
                        starts[entries], weights[entries] = starts[0], 0.0
                        entries += 1
                    add_combination(
                        &coefficients[0], &starts[0], &weights[0], entries, &targets[target],
                        counts[basis], &sums[0], &table[rows[row], 0],
                    )
                first += stride
                target += counts[basis]


cdef inline double mean_of(const double* values, Index count) noexcept nogil:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total / count


cdef vectorised two_moments(
    const double* values, Index draws, double* mean, double* variance
) noexcept nogil:
    centre, squares = mean_of(values, draws), 0.0
    for draw in range(draws):
        squares += (values[draw] - centre) * (values[draw] - centre)
    mean[0], variance[0] = centre, squares / draws


def mean_and_variance(means):
    """Return each row's mean and variance, shape (2, rows)."""
    cdef const double[:, ::1] draws = np.ascontiguousarray(means)
    cdef double[:, ::1] table = np.empty((2, draws.shape[0]))
    with nogil:
        for row in range(draws.shape[0]):
            two_moments(&draws[row, 0], draws.shape[1], &table[0, row], &table[1, row])
    return np.asarray(table)


def lowest(means, double side, const double[::1] limits, Index needed, Index room):
    """Gather each row's values of ``side * means`` below its limit, padded with infinity.

    A row with fewer of them than ``needed``, or more than there is ``room`` for, is all padding.
    """
    cdef const double[:, ::1] draws = np.ascontiguousarray(means)
    cdef double[:, ::1] table = np.full((draws.shape[0], room), np.inf)
    cdef double[::1] found = np.empty(draws.shape[1])
    cdef Index count
    with nogil:
        for row in range(draws.shape[0]):
            count, limit = 0, limits[row]
            for draw in range(draws.shape[1]):
                found[count] = value = side * draws[row, draw]
                count += value < limit
            if needed <= count <= room:
                copy(&found[0], &table[row, 0], count)
    return np.asarray(table)


cdef vectorised mixture_moments(
    const double* means, const double* variances, Index draws, double* out, Index step
) noexcept nogil:
    centre, between, within, third, fourth = mean_of(means, draws), 0.0, 0.0, 0.0, 0.0
    for draw in range(draws):
        deviation, own = means[draw] - centre, variances[draw]
        square = deviation * deviation
        between += square
        within += own
        third += deviation * (square + 3 * own)
        fourth += square * (square + 6 * own) + 3 * own * own
    total = (between + within) / draws
    out[0], out[step], out[2 * step] = centre, between / draws, within / draws
    out[3 * step], out[4 * step] = third / draws / total**1.5, fourth / draws / total**2 - 3


def moments(means, variances):
    """Return each mixture's mean, variance between and within components, skewness and kurtosis."""
    cdef Matrix mean, variance
    means, variances = np.ascontiguousarray(means), np.ascontiguousarray(variances)
    mean, variance = as_matrix(means), as_matrix(variances)
    cdef double[:, ::1] table = np.empty((5, mean.rows))
    with nogil:
        for row in range(mean.rows):
            own = variance.data + row % variance.rows * variance.down
            mixture_moments(
                mean.data + row * mean.down, own, mean.columns, &table[0, row], mean.rows
            )
    return np.asarray(table)


def bracket(
    double z, double side, const double[:] centres, const double[:, :] means, const double[:, :] sds
):
    """Return the least and the greatest of the components' quantiles, as in `lower_tails`."""
    cdef double[:, ::1] table = np.empty((2, means.shape[0]))
    cdef double low, high
    with nogil:
        for row in range(means.shape[0]):
            low, high, own = INFINITY, -INFINITY, row % sds.shape[0]
            for draw in range(means.shape[1]):
                quantile = side * (means[row, draw] - centres[row]) + z * sds[own, draw]
                low, high = min(low, quantile), max(high, quantile)
            table[0, row], table[1, row] = low, high
    return np.asarray(table)


# The C library's erfc would be most of an interval's cost. Phi(-z) exp(z^2 / 2) is smooth in
# t = (z - 5) / (z + 5), and a polynomial in t gives it to a relative error of 1e-11 up to z = 37,
# where the density is about to underflow.
cdef double[TAIL_TERMS] TAIL


cdef fit_tail():
    from scipy.special import erfcx

    t = np.polynomial.chebyshev.chebpts1(TAIL_TERMS) * (1 + 32 / 42.0) / 2 - (1 - 32 / 42.0) / 2
    ratios = erfcx(5 * (1 + t) / (1 - t) / sqrt(2)) / 2
    series = np.polynomial.Chebyshev.fit(t, ratios, TAIL_TERMS - 1).convert(
        kind=np.polynomial.Polynomial
    )
    copy(data_of(series.coef), TAIL, TAIL_TERMS)


fit_tail()


cdef vectorised normal_tails(
    double point, double side, const double* means, const double* sds, Index draws, double* cdf,
    double* density,
) noexcept nogil:
    below, height = 0.0, 0.0
    for draw in range(draws):
        precision = 1 / sds[draw]
        score = (point - side * means[draw]) * precision
        z = min(fabs(score), 37.0)
        bell, t, ratio = vector_exp(-z * z / 2), (z - 5) / (z + 5), 0.0
        for i in range(TAIL_TERMS // 4):  # four at a time, so that fewer steps wait for the last
            c = &TAIL[TAIL_TERMS - 4 - 4 * i]
            ratio = ratio * (t * t * t * t) + c[0] + c[1] * t + (c[2] + c[3] * t) * (t * t)
        below += bell * ratio if score < 0 else 1 - bell * ratio
        height += bell * precision
    cdf[0], density[0] = below / draws, height / draws


def lower_tails(
    const double[:] at, const int64_t[:] rows, double side, const double[:] centres, means, sds
):
    """Return the distribution function and ``sqrt(2 pi)`` times the density of some rows.

    Their mixtures are first centred, and mirrored if ``side`` is -1.
    """
    cdef const double[:, ::1] mean = np.ascontiguousarray(means), sd = np.ascontiguousarray(sds)
    cdef double[:, ::1] table = np.empty((2, rows.shape[0]))
    with nogil:
        for i in range(rows.shape[0]):
            normal_tails(
                at[i] + side * centres[rows[i]], side, &mean[rows[i], 0],
                &sd[rows[i] % sd.shape[0], 0], mean.shape[1], &table[0, i], &table[1, i],
            )
    return np.asarray(table)

# Many candidates of one structure, for a term that is alone beside the linear columns.


def draw_alone(Pencil pencil, noise, const double[::1] s, const double[::1] b, rng):
    """Return for each candidate its coefficients, the linear ones, sigma and the log likelihood.

    The precision is (1 + b)(G + P / s), so neighbours with the same s share one band, and its
    solved border X. This is the algebra of a `Block`, with that band scaled.
    """
    cdef Structure* structure = &pencil.structure
    cdef Scratch scratch = Scratch()
    cdef Precision* band = &scratch.precision
    cdef Noise own = as_noise(noise)
    cdef Index size = structure.size, last = structure.products.columns - 1
    cdef double[:, ::1] drawn = np.empty((s.shape[0], size + last + 2))
    border = dense(reserve(&scratch.buffers[0], size * (last + 1)), size, last + 1)
    inner = dense(reserve(&scratch.buffers[1], (last + 1) ** 2), last + 1, last + 1)
    schur = dense(reserve(&scratch.buffers[2], (last + 1) ** 2), last + 1, last + 1)
    factor, generator = dense(reserve(&scratch.buffers[3], last**2), last, last), as_generator(rng)
    with nogil:
        for i in range(s.shape[0]):
            if i == 0 or s[i] != s[i - 1]:
                factor_sum(structure, 1.0, 1 / s[i], 0.0, band)
                place(structure.products, border)
                solve_forward(band, border)
                clear(inner.data, (last + 1) ** 2)
                add_gram(1.0, border, inner)
            scale, coefficients, linear = 1 + b[i], &drawn[i, 0], &drawn[i, size]
            for j in range((last + 1) ** 2):  # the linear columns are orthonormal
                identity = 1.0 if j % (last + 2) == 0 and j < last * (last + 2) else 0.0
                schur.data[j] = identity - inner.data[j] / scale
            log_det = band.log_det + size * log(scale)
            log_det += cholesky(part(schur, 0, last, 0, last), factor)
            solved = schur.data + last * schur.down
            solve_lower(factor, dense(solved, last, 1))
            explained = dot(solved, solved, last) - solved[last]
            drawn[i, size + last + 1] = log_marginal(own, log_det, explained)
            drawn[i, size + last] = sigma = draw_sigma(own, explained, generator)

            for j in range(last):
                linear[j] = solved[j] + sigma * random_standard_normal(generator)
            solve_upper(factor, linear)
            for j in range(size):
                row = border.data + j * border.down
                mean = (row[last] - dot(row, linear, last)) / scale
                coefficients[j] = mean + sigma / sqrt(scale) * random_standard_normal(generator)
            solve_backward(band, coefficients)
    return np.asarray(drawn)

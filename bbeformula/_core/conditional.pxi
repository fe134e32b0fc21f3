# One term's posterior of tau and lambda, while the rest of its block keeps its points.
#
# Once the others are integrated out, the term has the precision A - V'V and the target t. Its log
# determinant is that of A plus that of I - V A^-1 V', which is as small as V has rows.

# Depths far below a peak are shrunk on this scale before they are interpolated, or their errors
# would swamp it. It is far more than a determinant changes by, whose even slope stays even.
cdef double DEEP = 1e6


cdef void interpolate_columns(
    const double* nodes, Matrix values, const double* x, double* work, Matrix out
) noexcept nogil:
    """Interpolate each column, and rule out what lies beyond the nodes that are not singular."""
    cdef double[MOST_NODES] good, depths
    cdef Index count
    cdef double peak
    cdef bint trusted
    for column in range(values.columns):
        own, count, peak = values.data + column * values.across, 0, -INFINITY
        for i in range(values.rows):
            peak = max(peak, own[i * values.down])
        for i in range(values.rows):
            if own[i * values.down] > -INFINITY:
                good[count], depths[count] = nodes[i], log1p((peak - own[i * values.down]) / DEEP)
                count += 1
        interpolate(good, depths, count, x, work, out.rows)
        for i in range(out.rows):
            trusted = count == values.rows or (count > 0 and good[0] <= x[i] <= good[count - 1])
            value = peak - DEEP * expm1(work[i])
            value = value if trusted and isfinite(value) else -INFINITY
            out.data[i * out.down + column * out.across] = value


@cython.final
cdef class Conditional:
    """``columns`` is (J, rows of V + 1): V', and then the target."""

    cdef Structure* structure
    cdef Matrix columns
    cdef Noise noise
    cdef Scratch scratch
    cdef tuple held

    def __init__(self, Pencil pencil, columns, noise):
        self.structure, self.columns = &pencil.structure, as_matrix(columns)
        self.noise = as_noise(noise)
        self.scratch, self.held = Scratch(), (pencil, columns)

    cdef double* inner_products(self, double scale) except NULL nogil:
        """Return ``scale`` times the columns' products under the inverse of what was factored."""
        cdef Index order = self.columns.columns
        solved = dense(
            reserve(&self.scratch.buffers[0], self.structure.size * order), self.structure.size,
            order,
        )
        inner = dense(reserve(&self.scratch.buffers[1], order * (2 * order + 3)), order, order)
        place(self.columns, solved)
        solve_forward(&self.scratch.precision, solved)
        clear(inner.data, order * order)
        add_gram(scale, solved, inner)
        return inner.data

    cdef int at_point(self, Point* point, double* out) except -1 nogil:
        """Fill in the exact log marginal likelihood."""
        cdef Index last = self.columns.columns - 1
        factor_posterior(point, &self.scratch.precision)
        inner = dense(self.inner_products(-1.0), last + 1, last + 1)
        factor = dense(inner.data + (last + 1) ** 2, last, last)
        target = inner.data + last * inner.down
        for j in range(last):
            inner.data[j * (inner.down + 1)] += 1
        log_det = self.scratch.precision.log_det + cholesky(part(inner, 0, last, 0, last), factor)
        solve_lower(factor, dense(target, last, 1))
        out[0] = log_marginal(self.noise, log_det, dot(target, target, last) - target[last])
        return 0

    cdef int along_line(self, double x, const double* y, Index count, double* out) except -1 nogil:
        """Fill in the log marginal likelihood at one x and many y, as if r H were G.

        A is then (1 + e^y)(H + P e^-x), so one band serves all; and once the rest is tridiagonal,
        each y takes only one step for each row of V.
        """
        cdef int order = self.columns.columns, status
        factor_sum(self.structure, 1.0, exp(-x), 0.0, &self.scratch.precision)
        inner = self.inner_products(1.0)
        diagonal = inner + order * order
        beside = diagonal + order
        dsytd2("U", &order, inner, &order, diagonal, beside, beside + order, &status)
        for k in range(count):
            share, eliminated, product = 1 / (1 + exp(y[k])), 0.0, 1.0
            log_det = self.scratch.precision.log_det + self.structure.size * softplus(y[k])
            for j in range(order - 1):
                pivot = max(1 - share * diagonal[j] - eliminated, 0.0)
                eliminated, product = (share * beside[j]) ** 2 / pivot, product * pivot
                if product < 1e-150:
                    log_det, product = log_det + log(product), 1.0
            out[k] = log_marginal(
                self.noise, log_det + log(product), share * diagonal[order - 1] + eliminated
            )
        return 0

    cdef void set_point(self, Point* point, double x, double y) noexcept nogil:
        cdef double[2] parameters
        from_chart(&self.structure.chart, x, y, parameters)
        point.structure = self.structure
        set_parameters(point, parameters[0], parameters[1])

    cdef int on_grid(self, const double* x, const double* y, Matrix out) except -1 nogil:
        cdef Point point
        for i in range(out.rows):
            for k in range(out.columns):
                self.set_point(&point, x[i], y[k])
                self.at_point(&point, out.data + i * out.down + k)
        return 0

    def log_posterior(self, double logit_tau, double log_lambda):
        """Return the log prior density of tau and lambda plus the exact log marginal likelihood."""
        cdef Point point
        cdef double value
        point.structure = self.structure
        set_parameters(&point, logit_tau, log_lambda)
        weigh(&point, &self.scratch.precision)
        self.at_point(&point, &value)
        return value + point.log_prior - self.structure.log_prior

    def tabulate(
        self, const double[::1] x, const double[::1] y, double tolerance, double signal,
        bint by_points,
    ):
        """Return the same on a grid of the chart, from few factorisations.

        The likelihood is interpolated as if ``signal`` more functions bent it. With ``by_points``
        it is exact at a grid of nodes. Otherwise it comes `along_line`, and where H is not G the
        error of that is measured at a few places in the middle, and taken off.
        """
        cdef Index rows = x.shape[0], columns = y.shape[0], count, across
        cdef double[MOST_NODES] nodes, others
        cdef Matrix values, out
        cdef Scratch room = Scratch()
        result = np.full((rows, columns), -np.inf)
        out = as_matrix(result)
        with nogil:
            points = <Point*>reserve(
                &room.buffers[0], rows * columns * (sizeof(Point) // sizeof(double) + 1)
            )
            work, highest = reserve(&room.buffers[1], 2 * rows * columns), -INFINITY
            for i in range(rows * columns):
                self.set_point(points + i, x[i // columns], y[i % columns])
                points[i].log_prior = log_density(
                    self.structure, points[i].logit_tau, points[i].log_lambda
                )
                highest = max(highest, points[i].log_prior)
            if highest > -INFINITY:
                add_log_priors(points, rows * columns, tolerance, work, &self.scratch.precision)
                count = chebyshev_nodes(
                    x[0], x[rows - 1], self.structure.size + signal, tolerance, nodes
                )
                values = dense(reserve(&room.buffers[2], count * columns), count, columns)
                if columns == 1:
                    self.on_grid(nodes, &y[0], values)
                elif by_points:
                    across = chebyshev_nodes(
                        y[0], y[columns - 1], self.structure.size + signal, tolerance, others
                    )
                    known = dense(reserve(&room.buffers[3], count * across), count, across)
                    self.on_grid(nodes, others, known)
                    interpolate_columns(others, transposed(known), &y[0], work, transposed(values))
                else:
                    for i in range(count):
                        self.along_line(nodes[i], &y[0], columns, values.data + i * columns)
                    if self.structure.gram.data != self.structure.information.data:
                        self.correct(nodes[count // 2], y[0], y[columns - 1], values)
                interpolate_columns(nodes, values, &x[0], work, out)
                for i in range(rows * columns):
                    out.data[i] += points[i].log_prior
        return result

    cdef int correct(self, double x, double lower, double upper, Matrix values) except -1 nogil:
        """Take off the error of `along_line` at this x, as a broken line through five places."""
        cdef double[5] y, exact, errors
        for k in range(5):
            y[k] = lower + (upper - lower) * k / 4
        self.on_grid(&x, y, dense(exact, 1, 5))
        self.along_line(x, y, 5, errors)
        for k in range(5):
            errors[k] = errors[k] - exact[k] if isfinite(errors[k] - exact[k]) else 0.0
        for column in range(values.columns):
            where = 4.0 * column / (values.columns - 1)
            k = min(<Index>where, 3)
            for i in range(values.rows):
                values.data[i * values.down + column] -= errors[k] + (where - k) * (
                    errors[k + 1] - errors[k]
                )
        return 0

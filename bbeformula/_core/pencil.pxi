# One term's matrices for one structure, its prior, and what follows from them alone.
#
# With the penalty P, the prior's Gram matrix G and the likelihood's H, a term's coefficients have
# the prior precision a P + b G and the posterior precision A = H + a P + b G, over sigma^2, where
# a = (1 - tau) / lambda and b = tau / (n lambda). Under plain Gaussian noise H is G.
#
# Centring a smooth would make these dense. Instead its products with all other columns are centred,
# and its constant, which then has no effect on the fit, stays as one more Gaussian coefficient.
# The centred posterior precision is A - kappa d d', where d = H1 / 1'H1 - G1 / 1'G1 is the gap
# between the two ways to centre, and 1 / kappa = 1 / 1'H1 + 1 / (b 1'G1).


cdef struct Factor:
    # A factor of a prior density; see `densities.Factor`.
    double variable, constant, power, tail, shift, rate, scale, lower, upper


cdef struct Chart:
    # The coordinates in which tau and lambda are tabulated and proposed. If both are inferred they
    # are x = log((1 + r b) / a) and y = log(r b), where r H is about G. The data fix either a or b,
    # so the posterior's ridges follow these axes; one factorisation of H + P exp(-x) serves each x;
    # and the Jacobian is one. Otherwise x is whichever is inferred, and y is idle.
    double rows, ratio
    double[2] lower, upper  # of logit(tau) and log(lambda)
    bint[2] free


cdef struct Structure:
    void* owner  # the Pencil
    Index term, size
    Index start, stop  # the rows outside which the term is zero
    int64_t basis, root  # numbers that stand for the basis, and for the one that it is written in
    Matrix transform  # (size, the root's), unless the basis is its own root
    Band penalty, gram, information
    Matrix products  # with the linear columns and, last, the response
    double* means  # H1 / 1'H1, if the term is centred
    double* gap  # d, unless it is zero
    double information_of_constant, gram_of_constant
    Index rank  # of P if the prior is improper, or else -1
    double log_pseudo_det, log_prior
    Factor* density
    Index factors
    Chart chart
    Index inputs  # of the grid that its functions fill, if they fill one
    const int64_t* sizes
    const int64_t* positions


cdef struct Point:
    # A value of a term's structure, tau and lambda.
    Structure* structure
    int64_t code
    double logit_tau, log_lambda, a, b
    double log_prior  # of all three, with the prior's part of the log marginal likelihood


cdef struct Precision:
    # A posterior precision as M M', with M = L (I - w w')^(1/2) for a banded L.
    Band factor
    double* w  # unless it is zero
    double root  # of 1 - w'w
    double log_det
    Buffer room


cdef double log_factor(Factor* factor, double x) noexcept nogil:
    if not factor.lower < x < factor.upper:
        return -INFINITY
    value = factor.constant + factor.power * x
    if factor.tail != 0:
        value -= factor.tail * softplus(x + factor.shift)
    if factor.rate != 0:
        value -= factor.rate * exp(x)
    return value - factor.scale * exp(-x) if factor.scale != 0 else value


cdef double log_density(Structure* structure, double logit_tau, double log_lambda) noexcept nogil:
    """Return the log prior density of logit(tau) and log(lambda), given the structure."""
    cdef double[4] variables
    chart, total = &structure.chart, 0.0
    if not (
        chart.lower[0] <= logit_tau <= chart.upper[0]
        and chart.lower[1] <= log_lambda <= chart.upper[1]
    ):
        return -INFINITY
    variables[0], variables[1] = logit_tau, log_lambda
    variables[2] = log_lambda + softplus(logit_tau)
    variables[3] = variables[2] - logit_tau
    for i in range(structure.factors):
        total += log_factor(&structure.density[i], variables[<Index>structure.density[i].variable])
    return total


cdef inline void set_parameters(Point* point, double logit_tau, double log_lambda) noexcept nogil:
    odds = exp(logit_tau)
    point.logit_tau, point.log_lambda = logit_tau, log_lambda
    point.a = exp(-log_lambda) / (1 + odds)
    point.b = point.a * odds / point.structure.chart.rows


cdef void from_chart(Chart* chart, double x, double y, double* parameters) noexcept nogil:
    """Fill in logit(tau) and log(lambda)."""
    if chart.free[0] and chart.free[1]:
        log_a = softplus(y) - x
        parameters[0] = y + log(chart.rows / chart.ratio) - log_a
        parameters[1] = -log_a - softplus(parameters[0])
    else:
        parameters[0] = x if chart.free[0] else chart.lower[0]
        parameters[1] = x if chart.free[1] else chart.lower[1]


cdef void to_chart(Point* point, double* place) noexcept nogil:
    chart = &point.structure.chart
    if chart.free[0] and chart.free[1]:
        place[0], place[1] = log((1 + chart.ratio * point.b) / point.a), log(chart.ratio * point.b)
    else:
        place[0] = chart.free[0] * point.logit_tau + chart.free[1] * point.log_lambda
        place[1] = 0.0


cdef int factor_sum(
    Structure* structure, double h, double a, double b, Precision* out
) except -1 nogil:
    """Factor h H + a P + b G."""
    cdef Band[3] bands = [structure.gram, structure.penalty, structure.information]
    cdef bint is_shared = structure.gram.data == structure.information.data
    cdef double[3] weights = [b + h * is_shared, a, h]
    cdef Index count = 2 if is_shared or h == 0 else 3
    for k in range(1, count):
        if bands[k].width > bands[0].width:
            bands[0], bands[k], weights[0], weights[k] = bands[k], bands[0], weights[k], weights[0]
    reserve_band(&out.room, structure.size, bands[0].width, &out.factor)
    out.w = NULL
    sum_bands(weights, bands, count, out.factor)
    out.log_det = factor_band(out.factor, SMALLEST_PIVOT)
    return 0


cdef inline double weight_of_gap(Point* point) noexcept nogil:
    structure = point.structure
    return 1 / (1 / structure.information_of_constant + 1 / (point.b * structure.gram_of_constant))


cdef int factor_posterior(Point* point, Precision* out) except -1 nogil:
    structure = point.structure
    factor_sum(structure, 1.0, point.a, point.b, out)
    if structure.gap != NULL:
        out.w = spare_vector(out.factor)
        clear(out.w, structure.size)
        axpy(sqrt(weight_of_gap(point)), structure.gap, out.w, structure.size)
        solve_band_forward(out.factor, dense(out.w, structure.size, 1))
        out.root = sqrt(1 - dot(out.w, out.w, structure.size))
        out.log_det += 2 * log(out.root)
    return 0


cdef vectorised stretch(Precision* precision, double gamma, Matrix vectors) noexcept nogil:
    """Apply I + gamma w w' to each column, some columns at a time."""
    cdef double[BATCH] along
    for batch in range((vectors.columns + BATCH - 1) // BATCH):
        own = some_columns(vectors, batch * BATCH, min(BATCH, vectors.columns - batch * BATCH))
        if own.down == 1:
            axpy(gamma * dot(precision.w, own.data, own.rows), precision.w, own.data, own.rows)
            return
        clear(along, own.columns)
        add_rows(gamma, precision.w, 1, own, along)
        for j in range(own.rows):
            axpy(precision.w[j], along, own.data + j * own.down, own.columns)


cdef void solve_forward(Precision* precision, Matrix vectors) noexcept nogil:
    """Apply the inverse of M to each column."""
    solve_band_forward(precision.factor, vectors)
    if precision.w != NULL:
        stretch(precision, 1 / (precision.root * (1 + precision.root)), vectors)


cdef void solve_backward(Precision* precision, double* vector) noexcept nogil:
    """Apply the inverse of M'."""
    if precision.w != NULL:
        gamma = 1 / (precision.root * (1 + precision.root))
        stretch(precision, gamma, dense(vector, precision.factor.size, 1))
    solve_band_backward(precision.factor, vector)


cdef void times_factor(Precision* precision, double* vector) noexcept nogil:
    """Apply M'."""
    times_band_factor(precision.factor, vector)
    if precision.w != NULL:
        stretch(precision, -1 / (1 + precision.root), dense(vector, precision.factor.size, 1))


cdef double posterior_energy(Point* point, const double* coefficients) noexcept nogil:
    """Return the quadratic form of the posterior precision."""
    structure = point.structure
    total = quadratic(structure.information, coefficients)
    total += point.a * quadratic(structure.penalty, coefficients)
    total += point.b * quadratic(structure.gram, coefficients)
    if structure.gap != NULL:
        total -= weight_of_gap(point) * dot(structure.gap, coefficients, structure.size) ** 2
    return total


cdef double log_normaliser(Point* point, double log_det) noexcept nogil:
    """Return the prior's part of the log marginal likelihood, given logdet(P + G b / a).

    It is half the prior's log determinant. The constant of a centred term counts in that and in the
    posterior's, and their ratio is given back.
    """
    structure = point.structure
    if structure.rank >= 0:
        return (structure.rank * log(point.a) + structure.log_pseudo_det) / 2
    log_det += structure.size * log(point.a)
    if structure.means != NULL:
        log_det += log1p(structure.information_of_constant / (point.b * structure.gram_of_constant))
    return log_det / 2 if isfinite(log_det) else -INFINITY


cdef int weigh(Point* point, Precision* room) except -1 nogil:
    """Fill in a point's ``log_prior``."""
    structure = point.structure
    point.log_prior = structure.log_prior
    point.log_prior += log_density(structure, point.logit_tau, point.log_lambda)
    if point.log_prior > -INFINITY:
        if structure.rank < 0:
            factor_sum(structure, 0.0, 1.0, point.b / point.a, room)
        point.log_prior += log_normaliser(point, room.log_det)
    return 0


cdef int log_dets_near(
    Structure* structure, bint of_prior, const double* log_s, Index count, double tolerance,
    double* out, Precision* room,
) except -1 nogil:
    """Fill in logdet(P + sG), or logdet(P + sH). Interpolate where that can save work."""
    cdef double[MOST_NODES] nodes, values
    lower, upper = INFINITY, -INFINITY
    for i in range(count):
        lower, upper = min(lower, log_s[i]), max(upper, log_s[i])
    cdef Index used = chebyshev_nodes(lower, upper, structure.size, tolerance, nodes)
    if upper - lower < 1e-12:
        used, nodes[0] = 1, lower
    values[0] = NAN
    if used < count:
        for i in range(used):
            factor_sum(
                structure, (not of_prior) * exp(nodes[i]), 1.0, of_prior * exp(nodes[i]), room
            )
            values[i] = room.log_det
        interpolate(nodes, values, used, log_s, out, count)
    for i in range(count if used >= count or (used > 1 and not isfinite(out[0])) else 0):
        factor_sum(structure, (not of_prior) * exp(log_s[i]), 1.0, of_prior * exp(log_s[i]), room)
        out[i] = room.log_det
    return 0


cdef int add_log_priors(
    Point* points, Index count, double tolerance, double* work, Precision* room
) except -1 nogil:
    """Add to each point's ``log_prior`` its `log_normaliser`. ``work`` has room for two each."""
    cdef Index possible = 0
    for i in range(count):
        if points[i].log_prior > -INFINITY:
            work[possible] = log(points[i].b / points[i].a)
            possible += 1
    if possible and points.structure.rank < 0:
        log_dets_near(points.structure, True, work, possible, tolerance, work + count, room)
    possible = 0
    for i in range(count):
        if points[i].log_prior > -INFINITY:
            points[i].log_prior += log_normaliser(points + i, work[count + possible])
            possible += 1
    return 0


cdef Chart as_chart(chart):
    cdef Chart own
    own.rows, own.ratio = chart.rows, chart.ratio
    for i in range(2):
        own.lower[i], own.upper[i] = chart.limits[i]
        own.free[i] = own.lower[i] < own.upper[i]
    return own


def chart_parameters(chart, double x, double y):
    """Return logit(tau) and log(lambda) at a place in a term's chart."""
    cdef double[2] parameters
    cdef Chart own = as_chart(chart)
    from_chart(&own, x, y, parameters)
    return parameters[0], parameters[1]


def chart_places(chart, const double[:] logit_tau, const double[:] log_lambda):
    """Return the places of these values in a term's chart, as rows."""
    cdef double[:, ::1] places = np.empty((logit_tau.shape[0], 2))
    cdef Structure structure
    cdef Point point
    structure.chart, point.structure = as_chart(chart), &structure
    for i in range(logit_tau.shape[0]):
        set_parameters(&point, logit_tau[i], log_lambda[i])
        to_chart(&point, &places[i, 0])
    return np.asarray(places)


@cython.final
cdef class Scratch:
    """Room to factor in, which is freed with this object."""

    cdef Precision precision
    cdef Buffer[4] buffers

    def __dealloc__(self):
        release(&self.precision.room, 1)
        release(self.buffers, 4)


cdef Point* make_points(
    Structure* structure, const double[:] logit_tau, const double[:] log_lambda, Buffer* room
) except NULL:
    """Return points whose ``log_prior`` is the density of tau and lambda alone."""
    points = <Point*>reserve(room, logit_tau.shape[0] * (sizeof(Point) // sizeof(double) + 1))
    for i in range(logit_tau.shape[0]):
        points[i].structure = structure
        set_parameters(points + i, logit_tau[i], log_lambda[i])
        points[i].log_prior = log_density(structure, logit_tau[i], log_lambda[i])
    return points


@cython.final
cdef class Pencil:
    """A `Structure` for Python to hold. `sampling.model` describes the arguments."""

    cdef Structure structure
    cdef readonly object basis, penalty, gram, information, products, means
    cdef readonly Index size, nbytes
    cdef tuple arrays

    def __init__(
        self, Index term, basis, chart, prior, information, products, means, gap, double constant
    ):
        cdef Structure* own = &self.structure
        cdef const int64_t[::1] sizes = np.array(basis.grid.shape, np.int64)
        cdef const int64_t[::1] positions = basis.grid.ravel()
        self.basis, self.penalty, self.gram = basis, prior.penalty, prior.gram
        self.information, self.products, self.means = information, products, means
        self.size, self.arrays = len(products), (prior.density, gap, sizes, positions)
        self.nbytes = self.penalty.nbytes + information.nbytes + products.nbytes

        own.owner, own.term, own.size, own.chart = <void*>self, term, self.size, as_chart(chart)
        own.start, own.stop = basis.columns.start, basis.columns.stop
        own.basis, own.root = basis.number, basis.root.number
        if own.basis != own.root:
            own.transform = as_matrix(basis.transform)
        own.penalty, own.gram = as_band(self.penalty), as_band(self.gram)
        own.information, own.products = as_band(information), as_matrix(products)
        own.means = NULL if means is None else data_of(means)
        own.gap = NULL if gap is None else data_of(gap)
        own.information_of_constant, own.gram_of_constant = constant, chart.rows
        own.rank, own.log_pseudo_det = prior.improper or (-1, 0.0)
        own.log_prior, own.factors = prior.log_prior, len(prior.density)
        own.density = <Factor*>as_matrix(prior.density).data
        own.inputs, own.sizes, own.positions = sizes.shape[0], &sizes[0], &positions[0]

    def log_density(self, logit_tau, log_lambda):
        """Return the log prior density of logit(tau) and log(lambda), given the structure."""
        cdef Scratch scratch = Scratch()
        points = make_points(&self.structure, logit_tau, log_lambda, &scratch.buffers[0])
        return np.array([points[i].log_prior for i in range(len(logit_tau))])

    def log_prior(self, logit_tau, log_lambda, double tolerance):
        """Return that plus the prior's part of the log marginal likelihood, within a tolerance."""
        cdef Scratch scratch = Scratch()
        cdef Index count = len(logit_tau)
        cdef double[::1] values = np.empty(count)
        points = make_points(&self.structure, logit_tau, log_lambda, &scratch.buffers[0])
        with nogil:
            add_log_priors(
                points, count, tolerance, reserve(&scratch.buffers[1], 2 * count),
                &scratch.precision,
            )
            for i in range(count):
                values[i] = points[i].log_prior
        return np.asarray(values)

    def log_dets(self, double h, const double[:] a, const double[:] b):
        """Return logdet(h H + a P + b G) for each a and b; NaN where that is singular."""
        cdef Scratch scratch = Scratch()
        cdef double[::1] values = np.empty(a.shape[0])
        with nogil:
            for i in range(a.shape[0]):
                factor_sum(&self.structure, h, a[i], b[i], &scratch.precision)
                values[i] = scratch.precision.log_det
        return np.asarray(values)

    def log_dets_near(self, const double[::1] log_s, double tolerance):
        """Return logdet(P + sH), within a tolerance."""
        cdef Scratch scratch = Scratch()
        cdef double[::1] values = np.empty(log_s.shape[0])
        with nogil:
            log_dets_near(
                &self.structure, False, &log_s[0], log_s.shape[0], tolerance, &values[0],
                &scratch.precision,
            )
        return np.asarray(values)

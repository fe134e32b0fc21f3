# Buffers, and algebra on vectors, dense matrices and symmetric bands.

# A pivot this far below its diagonal entry is rounding error: the matrix is singular.
cdef double SMALLEST_PIVOT = 1e-13
# Up to this order, a call to BLAS or LAPACK takes longer than a plain loop.
cdef Index SMALL_ORDER = 12


cdef struct Buffer:
    double* data
    Index capacity


cdef struct Matrix:
    # A view, whose entry (i, j) is data[i * down + j * across].
    double* data
    Index rows, columns, down, across


cdef struct Band:
    # A symmetric matrix, whose entry (j + d, j) is data[j * down + d]. A Cholesky factor is stored
    # likewise, but with the padding and the reciprocal diagonal of bands.h.
    double* data
    Index size, width, down


cdef void* allocate(Index count, size_t size) except NULL nogil:
    """Return memory full of zeros."""
    cdef void* memory = calloc(count + 1, size)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef inline double* reserve(Buffer* buffer, Index size) except NULL nogil:
    """Return room for this many values. If the buffer has to grow, its values are lost."""
    if size >= buffer.capacity:
        free(buffer.data)
        buffer.data, buffer.capacity = NULL, 0
        buffer.data = <double*>allocate(size + size // 4, sizeof(double))
        buffer.capacity = size + size // 4 + 1
    return buffer.data


cdef inline void swap(Buffer* first, Buffer* second) noexcept nogil:
    first[0], second[0] = second[0], first[0]


cdef void release(Buffer* buffers, Index count) noexcept:
    for i in range(count if buffers != NULL else 0):
        free(buffers[i].data)


cdef inline void copy(const double* source, double* target, Index count) noexcept nogil:
    memcpy(target, source, count * sizeof(double))


cdef inline void clear(double* target, Index count) noexcept nogil:
    memset(target, 0, count * sizeof(double))


cdef double* data_of(const double[::1] vector) noexcept:
    return <double*>&vector[0]


cdef inline double dot(const double* x, const double* y, Index count) noexcept nogil:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total


cdef inline void axpy(double weight, const double* x, double* y, Index count) noexcept nogil:
    for i in range(count):
        y[i] += weight * x[i]


cdef inline double softplus(double x) noexcept nogil:
    """Return log(1 + exp(x))."""
    return max(x, 0.0) + vector_log1p(vector_exp(-fabs(x)))


cdef inline Matrix dense(double* data, Index rows, Index columns) noexcept nogil:
    return Matrix(data, rows, columns, columns, 1)


cdef Matrix as_matrix(const double[:, ::1] array) noexcept:
    return dense(<double*>&array[0, 0], array.shape[0], array.shape[1])


cdef inline Matrix transposed(Matrix matrix) noexcept nogil:
    return Matrix(matrix.data, matrix.columns, matrix.rows, matrix.across, matrix.down)


cdef inline Matrix part(
    Matrix of, Index row, Index rows, Index column, Index columns
) noexcept nogil:
    return Matrix(of.data + row * of.down + column * of.across, rows, columns, of.down, of.across)


cdef inline Matrix some_rows(Matrix of, Index first, Index count) noexcept nogil:
    return part(of, first, count, 0, of.columns)


cdef inline Matrix some_columns(Matrix of, Index first, Index count) noexcept nogil:
    return part(of, 0, of.rows, first, count)


cdef vectorised place(Matrix source, Matrix target) noexcept nogil:
    """Copy a matrix to the top left of another, whose rows are contiguous."""
    for i in range(source.rows):
        row, own = target.data + i * target.down, source.data + i * source.down
        if source.across == 1:
            copy(own, row, source.columns)
        else:
            for j in range(source.columns):
                row[j] = own[j * source.across]


cdef inline void add_rows(
    double scale, const double* weights, Index step, Matrix rows, double* total
) noexcept nogil:
    """Add ``scale * weights[i * step]`` times each contiguous row i, four at a time."""
    cdef Index i = 0, down = rows.down
    while i + 4 <= rows.rows:
        row, w = rows.data + i * down, weights + i * step
        p, q, r, s = scale * w[0], scale * w[step], scale * w[2 * step], scale * w[3 * step]
        for j in range(rows.columns):
            total[j] += (
                p * row[j] + q * row[down + j] + r * row[2 * down + j] + s * row[3 * down + j]
            )
        i += 4
    while i < rows.rows:
        axpy(scale * weights[i * step], rows.data + i * down, total, rows.columns)
        i += 1


cdef inline void add_dots(
    double scale, Matrix rows, const double* vector, double* total
) noexcept nogil:
    """Add ``scale`` times each contiguous row's product with a vector. Four sums run at once."""
    cdef double[4] sums
    cdef Index i, last = rows.rows - 1
    for i in range(0, rows.rows, 4):
        first, second = rows.data + i * rows.down, rows.data + min(i + 1, last) * rows.down
        third = rows.data + min(i + 2, last) * rows.down
        fourth = rows.data + min(i + 3, last) * rows.down
        p = q = r = s = 0.0
        for j in range(rows.columns):
            p, q = p + first[j] * vector[j], q + second[j] * vector[j]
            r, s = r + third[j] * vector[j], s + fourth[j] * vector[j]
        sums[0], sums[1], sums[2], sums[3] = p, q, r, s
        for k in range(min(4, rows.rows - i)):
            total[i + k] += scale * sums[k]


cdef vectorised add_product(
    double scale, Matrix matrix, const double* vector, double* total
) noexcept nogil:
    """Add ``scale`` times a matrix times a vector."""
    if matrix.down == 1:
        add_rows(scale, vector, 1, transposed(matrix), total)
    else:
        add_dots(scale, matrix, vector, total)


cdef void multiply(
    double scale, Matrix left, Matrix right, double kept, Matrix total
) noexcept nogil:
    """Set ``total`` to ``scale * left * right + kept * total``. Fortran sees each transposed."""
    cdef int m = total.columns, n = total.rows, k = left.columns, of_total = total.down
    cdef bint left_is_plain = left.across == 1 and left.down >= k
    cdef bint right_is_plain = right.across == 1 and right.down >= m
    cdef int of_left = max(1, left.down if left_is_plain else left.across)
    cdef int of_right = max(1, right.down if right_is_plain else right.across)
    if m > 0 and n > 0:
        dgemm(
            "N" if right_is_plain else "T", "N" if left_is_plain else "T", &m, &n, &k, &scale,
            right.data, &of_right, left.data, &of_left, &kept, total.data, &of_total,
        )


cdef void add_gram(double scale, Matrix matrix, Matrix total) noexcept nogil:
    """Add ``scale * matrix' matrix`` to the lower triangle of ``total``."""
    cdef int order = matrix.columns, rows = matrix.rows, down = matrix.down, of_total = total.down
    cdef double one = 1.0
    if order * order * matrix.rows > SMALL_ORDER**3:
        dsyrk("U", "N", &order, &rows, &scale, matrix.data, &down, &one, total.data, &of_total)
        return
    for i in range(order):
        for j in range(i + 1):
            inner = 0.0
            for row in range(matrix.rows):
                inner += matrix.data[row * down + i] * matrix.data[row * down + j]
            total.data[i * total.down + j] += scale * inner


cdef inline double log_product_of_pivots(
    const double* roots, Index step, bint are_reciprocals, const double* diagonal,
    Index diagonal_step, Index count, double smallest_pivot,
) noexcept nogil:
    """Return a log determinant from its Cholesky factor's diagonal; NaN if it is singular."""
    total, product = 0.0, 1.0
    for j in range(count):
        pivot = 1 / roots[j * step] ** 2 if are_reciprocals else roots[j * step] ** 2
        if not pivot > smallest_pivot * diagonal[j * diagonal_step]:
            return NAN
        product *= pivot
        if not 1e-150 < product < 1e150:  # logarithms are slow, so take as few as can be
            total, product = total + log(product), 1.0
    return total + log(product)


cdef double cholesky(Matrix matrix, Matrix factor, Index known=0) noexcept nogil:
    """Factor a lower triangle, and return the log determinant; NaN if it is singular.

    The first ``known`` columns of the factor may be there already.
    """
    cdef int order = matrix.rows - known, depth = known, down = factor.down, status = 0
    cdef double less = -1.0, one = 1.0
    cdef bint is_small = matrix.rows <= SMALL_ORDER
    for i in range(known, matrix.rows):
        row = factor.data + i * down
        copy(matrix.data + i * matrix.down + known, row + known, i + 1 - known)
        for j in range(known, i + 1 if is_small else 0):
            rest = row[j] - dot(row, factor.data + j * down, j)
            row[j] = sqrt(rest) if j == i else rest / factor.data[j * down + j]
    if not is_small:
        left = factor.data + known * down
        dsyrk("U", "T", &order, &depth, &less, left, &down, &one, left + known, &down)
        dpotrf("U", &order, left + known, &down, &status)
    if status != 0:
        return NAN
    return log_product_of_pivots(
        factor.data, down + 1, False, matrix.data, matrix.down + 1, matrix.rows, SMALLEST_PIVOT
    )


cdef void solve_rows(Matrix factor, Matrix vectors) noexcept nogil:
    """Apply the inverse of a dense L to each row, in place."""
    cdef int order = factor.rows, count = vectors.rows, of_factor = factor.down, down = vectors.down
    cdef double one = 1.0
    dtrsm("L", "U", "T", "N", &order, &count, &one, factor.data, &of_factor, vectors.data, &down)


cdef vectorised solve_lower(Matrix factor, Matrix vectors) noexcept nogil:
    """Apply the inverse of a dense L to each column, in place."""
    for i in range(factor.rows):
        row, own = factor.data + i * factor.down, vectors.data + i * vectors.down
        if vectors.down == 1:
            own[0] -= dot(row, vectors.data, i)
        else:
            add_rows(-1.0, row, 1, some_rows(vectors, 0, i), own)
        for j in range(vectors.columns):
            own[j] /= row[i]


cdef vectorised solve_upper(Matrix factor, double* vector) noexcept nogil:
    """Apply the inverse of a dense L' to a vector, in place."""
    for i in range(factor.rows - 1, -1, -1):
        row = factor.data + i * factor.down
        vector[i] /= row[i]
        axpy(-vector[i], row, vector, i)


cdef Band as_band(const double[:, ::1] array) noexcept:
    return Band(<double*>&array[0, 0], array.shape[0], array.shape[1], array.shape[1])


cdef inline void sum_row(
    const double* weights, const Band* bands, Index count, Index j, Index reach, double* row
) noexcept nogil:
    for d in range(reach):
        row[d] = weights[0] * bands[0].data[j * bands[0].down + d]
    for d in range(BAND_PADDING):
        row[reach + d] = 0.0
    for k in range(1, count):
        if bands[k].width >= reach:
            axpy(weights[k], bands[k].data + j * bands[k].down, row, reach)
        else:
            axpy(weights[k], bands[k].data + j * bands[k].down, row, bands[k].width)


cdef vectorised sum_bands(
    const double* weights, const Band* bands, Index count, Band total
) noexcept nogil:
    """Fill in a weighted sum and its padding. The first band must be the widest."""
    for j in range(total.size):
        row, reach = total.data + j * total.down, min(total.width, total.size - j)
        if reach == 4:  # that of a cubic curve, with its loops unrolled
            sum_row(weights, bands, count, j, 4, row)
        else:
            sum_row(weights, bands, count, j, reach, row)


cdef vectorised factor_padded_band(Band band) noexcept nogil:
    """Identity rows make up the last four."""
    cdef Index size = (band.size + 3) // 4 * 4
    clear(band.data + band.size * band.down, (size - band.size) * band.down)
    for j in range(band.size, size):
        band.data[j * band.down] = 1.0
    factor_fours(band.data, band.down - 1, size, band.width)


cdef int reserve_band(Buffer* room, Index size, Index width, Band* out) except -1 nogil:
    """Lay out a padded band, with each tile on a vector's boundary, and a spare vector after it."""
    cdef Index down = (width + BAND_PADDING + 2) // 8 * 8 + 5
    data = reserve(room, (size + 3) * down + size + 4)
    out[0] = Band(data + (4 - <size_t>data // sizeof(double) % 4), size, width, down)
    return 0


cdef inline double* spare_vector(Band factor) noexcept nogil:
    return factor.data + (factor.size + 3) * factor.down


cdef double factor_band(Band band, double smallest_pivot) noexcept nogil:
    """Factor a padded band in place, and return its log determinant; NaN if it is singular."""
    cdef int size = band.size, down = band.down, below = band.width - 1, status = 0
    diagonal = spare_vector(band)
    for j in range(band.size):
        diagonal[j] = band.data[j * down]
    if band.width <= WIDEST_BAND:
        factor_padded_band(band)
    else:
        dpbtrf("L", &size, &below, band.data, &down, &status)
        for j in range(band.size):
            band.data[j * down] = 1 / band.data[j * down]
    log_det = log_product_of_pivots(band.data, down, True, diagonal, 1, size, smallest_pivot)
    return log_det if status == 0 else NAN


cdef vectorised solve_band_forward(Band factor, Matrix vectors) noexcept nogil:
    """Apply the inverse of a banded L to each column, in place."""
    cdef Index step = factor.down - 1, whole = factor.size // 4 * 4, done
    for j in range(0, whole, 4):
        done = solve_four_rows(
            factor.data, step, factor.width, vectors.data, vectors.down, vectors.columns, j
        )
        for k in range(done, vectors.columns):
            solve_four_entries(factor.data, step, factor.width, vectors.data + k, vectors.down, j)
    for j in range(whole, factor.size):
        column, own = factor.data + j * factor.down, vectors.data + j * vectors.down
        above = min(factor.width - 1, j)
        add_rows(-1.0, column - above * step, step, some_rows(vectors, j - above, above), own)
        for k in range(vectors.columns):
            own[k] *= column[0]


cdef vectorised solve_band_backward(Band factor, double* vector) noexcept nogil:
    """Apply the inverse of a banded L' to a vector, in place. Four rows share a pass over it."""
    cdef Index step = factor.down - 1, whole = factor.size // 4 * 4, j
    cdef double p, q, r, s
    for j in range(factor.size - 1, whole - 1, -1):
        row, below = factor.data + j * factor.down, min(factor.width, factor.size - j) - 1
        vector[j] = (vector[j] - dot(row + 1, vector + j + 1, below)) * row[0]
    for j in range(whole - 4, -1, -4):
        u, x, p, q, r, s = factor.data + j * factor.down, vector + j, 0.0, 0.0, 0.0, 0.0
        for i in range(4, min((factor.width + 6) // 4 * 4, factor.size - j)):
            p, q = p + u[i] * x[i], q + u[step + i] * x[i]
            r, s = r + u[2 * step + i] * x[i], s + u[3 * step + i] * x[i]
        x[3] = s = (x[3] - s) * u[3 * step + 3]
        x[2] = r = (x[2] - r - u[2 * step + 3] * s) * u[2 * step + 2]
        x[1] = q = (x[1] - q - u[step + 3] * s - u[step + 2] * r) * u[step + 1]
        x[0] = (x[0] - p - u[3] * s - u[2] * r - u[1] * q) * u[0]


cdef vectorised times_band_factor(Band factor, double* vector) noexcept nogil:
    """Apply a banded L' to a vector, in place."""
    for j in range(factor.size):
        column, below = factor.data + j * factor.down, min(factor.width, factor.size - j) - 1
        vector[j] = vector[j] / column[0] + dot(column + 1, vector + j + 1, below)


cdef double quadratic(Band band, const double* vector) noexcept nogil:
    total = 0.0
    for j in range(band.size):
        column, below = band.data + j * band.width, min(band.width, band.size - j) - 1
        total += vector[j] * (column[0] * vector[j] + 2 * dot(column + 1, vector + j + 1, below))
    return total


def quadratic_form(const double[:, ::1] band, const double[::1] vector):
    """Return v'Av."""
    return quadratic(as_band(band), &vector[0])


def band_log_det(band, double smallest_pivot):
    """Return the log determinant; NaN if a pivot is under this share of its diagonal entry."""
    cdef Band given = as_band(band)
    cdef double one = 1.0
    cdef Scratch scratch = Scratch()
    reserve_band(&scratch.precision.room, given.size, given.width, &scratch.precision.factor)
    sum_bands(&one, &given, 1, scratch.precision.factor)
    return factor_band(scratch.precision.factor, smallest_pivot)


def congruence(const double[:, ::1] transform, const double[:, ::1] band, Index width):
    """Return T A T' as a band, given that it is this narrow."""
    cdef Index count = transform.shape[0], size = band.shape[0], reach = band.shape[1]
    result = np.zeros((count, width))
    cdef double[:, ::1] total = result
    for j in range(count):
        for i in range(size):
            if transform[j, i] == 0:  # as most are
                continue
            for other in range(max(0, i + 1 - reach), min(size, i + reach)):
                value = transform[j, i] * band[min(i, other), max(i - other, other - i)]
                for d in range(min(width, count - j)):
                    total[j, d] += value * transform[j + d, other]
    return result


# Chebyshev interpolation of functions of log s that come from a pencil P + sG.
#
# logdet(P + sG) is a sum of J terms log(rho + s) with rho >= 0, each analytic within pi of the real
# log s axis. On an interval of length L, N nodes therefore leave an error of at most about
# 8 J r**-N, where r = c + sqrt(1 + c**2) and c = 2 pi / L.

cdef enum:
    MOST_NODES = 256


cdef Index chebyshev_nodes(
    double lower, double upper, double size, double tolerance, double* nodes
) noexcept nogil:
    """Fill in enough nodes for this error, and count them. Fewer than three could have no peak."""
    half = max(upper - lower, 0.02) / 2
    cdef Index count = <Index>ceil(log(8 * size / tolerance) / asinh(M_PI / half))
    count = min(max(count, 3), MOST_NODES)
    for i in range(count):
        nodes[i] = (lower + upper) / 2 - half * cos(M_PI / count * (i + 0.5))
    return count


cdef vectorised interpolate(
    const double* nodes, const double* values, Index count, const double* x, double* result,
    Index points,
) noexcept nogil:
    """Evaluate the polynomial through these values, in the barycentric form, which is stable."""
    cdef double[MOST_NODES] weights
    scale = 4 / (nodes[count - 1] - nodes[0]) if count > 1 else 1.0
    for i in range(count):
        product = 1.0
        for other in range(count):
            product *= scale * (nodes[i] - nodes[other]) if other != i else 1.0
        weights[i] = 1 / product
    for j in range(points):
        above, below = 0.0, 0.0
        for i in range(count):
            weight = weights[i] / (x[j] - nodes[i] if x[j] != nodes[i] else 1e-100)
            above += weight * values[i]
            below += weight
        result[j] = above / below

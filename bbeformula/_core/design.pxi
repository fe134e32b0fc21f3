# A tile of a sparse design matrix, and its products.


cdef struct Tile:
    # Row r is the sum over its runs k of outer[r, k] times inner[r, :], laid into consecutive slots
    # from firsts[r, k] on. positions gives each slot's coefficient, or -1 if it has none.
    Index start, rows, runs, length, slots
    const int64_t* firsts
    const double* outer
    const double* inner
    const int64_t* positions


cdef inline void add_slots(
    Tile* tile, Index runs, Index length, const double* slots, double* total
) noexcept nogil:
    cdef double[MOST_TERMS] sums
    firsts, outer, inner = tile.firsts, tile.outer, tile.inner
    for row in range(tile.rows):
        for a in range(length):
            sums[a] = outer[row * runs] * slots[firsts[row * runs] + a]
        for k in range(row * runs + 1, (row + 1) * runs):
            axpy(outer[k], slots + firsts[k], sums, length)
        total[row] += dot(sums, inner + row * length, length) if length > 1 else sums[0]


cdef inline void add_to_slots(
    Tile* tile, Index runs, Index length, const double* column, double* slots
) noexcept nogil:
    """Each run has ``length`` sums of its own: writes that overlapped would stall the next read."""
    cdef double[MOST_TERMS] values
    firsts, outer, inner = tile.firsts, tile.outer, tile.inner
    for row in range(tile.rows):
        for a in range(length):
            values[a] = column[row] * (inner[row * length + a] if length > 1 else 1.0)
        for k in range(row * runs, (row + 1) * runs):
            axpy(outer[k], values, slots + firsts[k] * length, length)


cdef inline void pass_over(
    Tile* tile, Index runs, Index length, bint projects, double* slots, double* column
) noexcept nogil:
    if projects:
        add_to_slots(tile, runs, length, column + tile.start, slots)
    else:
        add_slots(tile, runs, length, slots, column + tile.start)


cdef vectorised pass_unrolled(
    Tile* tile, bint projects, double* slots, double* column
) noexcept nogil:
    """The usual shapes are spelled out, so that the compiler unrolls their loops."""
    if tile.length == 4 and tile.runs == 1:
        pass_over(tile, 1, 4, projects, slots, column)
    elif tile.length == 4 and tile.runs == 4:
        pass_over(tile, 4, 4, projects, slots, column)
    elif tile.length == 4:
        pass_over(tile, tile.runs, 4, projects, slots, column)
    elif tile.length == 2 and tile.runs == 1:
        pass_over(tile, 1, 2, projects, slots, column)
    elif tile.length == 2:
        pass_over(tile, tile.runs, 2, projects, slots, column)
    elif tile.length == 1 and tile.runs == 1:
        pass_over(tile, 1, 1, projects, slots, column)
    elif tile.length == 1:
        pass_over(tile, tile.runs, 1, projects, slots, column)
    else:
        pass_over(tile, tile.runs, tile.length, projects, slots, column)


cdef void add_tile_fit(
    Tile* tile, const double* coefficients, double* slots, double* total
) noexcept nogil:
    """Add the tile times coefficients to its rows of ``total``. ``slots`` is room to work in."""
    for slot in range(tile.slots):
        slots[slot] = coefficients[tile.positions[slot]] if tile.positions[slot] >= 0 else 0.0
    pass_unrolled(tile, False, slots, total)


cdef void add_tile_projection(
    Tile* tile, const double* column, double* sums, double* total
) noexcept nogil:
    """Add the tile's transpose times its rows of a column to ``total``.

    ``sums`` is room for ``length`` values to a slot.
    """
    clear(sums, tile.slots * tile.length)
    pass_unrolled(tile, True, sums, <double*>column)
    for a in range(tile.length):
        for slot in range(a, tile.slots):
            if tile.positions[slot] >= 0:
                total[tile.positions[slot]] += sums[(slot - a) * tile.length + a]


cdef inline void add_outer_products(
    Tile* first, Index row, Tile* second, Index other, Index length, double weight, Matrix total
) noexcept nogil:
    """Add ``weight`` times the outer product of two rows to a matrix over their slots."""
    cdef double[MOST_TERMS] values
    for m in range(other * second.runs, (other + 1) * second.runs):
        for b in range(length):
            values[b] = weight * second.outer[m] * second.inner[other * length + b]
        for k in range(row * first.runs, (row + 1) * first.runs):
            corner = total.data + first.firsts[k] * total.down + second.firsts[m]
            for a in range(first.length):
                value = first.outer[k] * first.inner[row * first.length + a]
                axpy(value, values, corner + a * total.down, length)


cdef vectorised add_tile_cross(
    Tile* first, Tile* second, const double* weights, Index start, Index stop, Index shift,
    Matrix total,
) noexcept nogil:
    for i in range(start, stop):
        row, other = i + max(-shift, 0) - first.start, i + max(shift, 0) - second.start
        if second.length == 4:
            add_outer_products(first, row, second, other, 4, weights[i], total)
        else:
            add_outer_products(first, row, second, other, second.length, weights[i], total)


cdef Index add_tile_gram(
    Tile* tile, const double* weights, Index rows, Index shift, Band band
) noexcept nogil:
    """Add each row's products with the one ``shift`` on, and return the width that they need."""
    cdef Index i, j, width = 1, runs = tile.runs, length = tile.length
    for row in range(rows):
        for one in range(row * runs * length, (row + 1) * runs * length):
            value = weights[row] * tile.outer[one // length]
            value *= tile.inner[row * length + one % length]
            i = tile.positions[tile.firsts[one // length] + one % length]
            for k in range((row + shift) * runs, (row + shift + 1) * runs if value != 0 else 0):
                for a in range(length):
                    product = value * tile.outer[k] * tile.inner[(row + shift) * length + a]
                    j = tile.positions[tile.firsts[k] + a]
                    if product == 0 or (shift == 0 and j < i):
                        continue
                    depth = max(i - j, j - i)
                    width = max(width, depth + 1)
                    if depth < band.width:
                        band.data[min(i, j) * band.width + depth] += product * (
                            1 + shift * (i == j)
                        )
    return width


@cython.final
cdef class Design:
    """Some consecutive rows of a design matrix, from row ``start`` on.

    The arrays are as in a `Tile`. Beyond its own ``rows`` they may hold the next one, which
    correlated noise needs. Columns that are passed in run over all rows of the data.
    """

    cdef Tile tile
    cdef Index held
    cdef tuple arrays
    cdef readonly Index nbytes

    def __init__(
        self, Index start, Index rows, const int64_t[:, ::1] firsts, const double[:, ::1] outer,
        const double[:, ::1] inner, const int64_t[::1] positions,
    ):
        self.arrays, self.held = (firsts, outer, inner, positions), firsts.shape[0]
        self.nbytes = 8 * self.held * (2 * outer.shape[1] + inner.shape[1])
        self.tile = Tile(
            start, rows, outer.shape[1], inner.shape[1], positions.shape[0], &firsts[0, 0],
            &outer[0, 0], &inner[0, 0], &positions[0],
        )

    def add_fit(self, const double[::1] coefficients, double[::1] total):
        """Add B times these coefficients to a column."""
        slots = np.empty(self.tile.slots)
        add_tile_fit(&self.tile, &coefficients[0], data_of(slots), &total[0])

    def add_projection(self, const double[::1] column, double[::1] total):
        """Add B' times a column to ``total``."""
        sums = np.empty(self.tile.slots * self.tile.length)
        add_tile_projection(&self.tile, &column[0], data_of(sums), &total[0])

    def add_cross(self, Design other, const double[::1] weights, Index shift, total):
        """Add B'WC to a matrix over the slots of both, where W has ``weights`` on one diagonal."""
        cdef Index start = max(self.tile.start - (shift < 0), other.tile.start - (shift > 0))
        cdef Index stop = min(
            self.tile.start + (self.held - 1 if shift < 0 else self.tile.rows),
            other.tile.start + (other.held - 1 if shift > 0 else other.tile.rows),
        )
        cdef Matrix sums = as_matrix(total)
        with nogil:
            add_tile_cross(&self.tile, &other.tile, &weights[0], max(start, 0), stop, shift, sums)

    def add_gram(self, const double[::1] weights, Index shift, band):
        """Add to a band what it can hold of B'WB, and return the width that all of it needs.

        W has ``weights`` on its diagonal, or on both beside it if ``shift`` is 1.
        """
        cdef Index rows = self.held - 1 if shift else self.tile.rows
        return add_tile_gram(&self.tile, &weights[self.tile.start], rows, shift, as_band(band))


def fold_slots(
    const double[:, ::1] sums, const int64_t[::1] rows, const int64_t[::1] columns,
    double[:, ::1] total,
):
    """Add a matrix over the slots of two designs to one over their coefficients."""
    for i in range(rows.shape[0]):
        for j in range(columns.shape[0] if rows[i] >= 0 else 0):
            if columns[j] >= 0:
                total[rows[i], columns[j]] += sums[i, j]

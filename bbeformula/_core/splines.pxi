# B-splines as polynomial pieces: their values, their moments over the rows, and their bands.

cdef enum:
    MOST_TERMS = 6  # of a polynomial piece
    BATCH = 256  # rows of one cell whose moments are summed together


def b_spline_pieces(const double[::1] knots, Index degree):
    """Return a `MarginalBasis`'s pieces, by de Boor's recursion on the polynomials themselves."""
    result = np.zeros((knots.shape[0] - 2 * degree - 1, degree + 1, degree + 1))
    cdef double[:, :, ::1] pieces = result
    for cell in range(pieces.shape[0]):
        left, right = knots[cell + degree], knots[cell + degree + 1]
        pieces[cell, 0, 0] = 1.0
        for order in range(1, degree + 1):
            for a in range(order - 1, -1, -1):  # each function feeds itself and the next
                start, end = knots[cell + degree + a + 1 - order], knots[cell + degree + a + 1]
                for i in range(order - 1, -1, -1):
                    share = pieces[cell, a, i] / (end - start)
                    pieces[cell, a + 1, i] += (left - start) * share
                    pieces[cell, a + 1, i + 1] += (right - start) * share
                    pieces[cell, a, i] = (end - left) * share
                    pieces[cell, a, i + 1] += (end - right) * share
    return result


cdef inline Index locate(double point, const double* breaks, Index cells, double* t) noexcept nogil:
    """Return the cell nearest to a point, and set its place ``t`` there (0 to 1 if inside)."""
    cdef Index cell = min(<Index>((point if point > 0 else 0.0) * cells), cells - 1), span = cells
    if point >= 1:
        cell = cells - 1
    elif not breaks[cell] <= point <= breaks[cell + 1]:  # the guess is right for equal spacing
        cell = 0
        while span > 1:
            half = span // 2
            cell += half * (breaks[cell + half] <= point)
            span -= half
    t[0] = (point - breaks[cell]) / (breaks[cell + 1] - breaks[cell])
    return cell


cdef inline void evaluate_rows(
    const double* unit, Index rows, const double* breaks, Index cells, const double* powers,
    Index terms, Index derivative, int64_t* found, double* values,
) noexcept nogil:
    cdef double t
    cdef double[MOST_TERMS] monomials
    clear(monomials, MOST_TERMS)
    for row in range(rows):
        cell = locate(unit[row], breaks, cells, &t)
        inside = min(max(t, 0.0), 1.0)
        if derivative == 0:
            power = monomials[0] = 1.0
            for i in range(1, terms):
                monomials[i] = power * (inside + i * (t - inside))
                power *= inside
        else:
            power = 0.0 if derivative > 1 and t != inside else 1.0
            for i in range(derivative, terms):
                monomials[i] = power
                for step in range(derivative):
                    monomials[i] *= (i - step) / (breaks[cell + 1] - breaks[cell])
                power *= inside
        found[row] = cell
        for a in range(terms):
            values[row * terms + a] = dot(powers + (cell * terms + a) * terms, monomials, terms)


def evaluate_pieces(
    const double[::1] unit, const double[::1] breaks, const double[:, :, ::1] powers,
    Index derivative,
):
    """Return each point's cell, and the pieces or a derivative there. They go on as lines."""
    cdef Index rows = unit.shape[0], cells = powers.shape[0], terms = powers.shape[1]
    result = np.empty(rows, np.int64), np.empty((rows, terms))
    cdef int64_t[::1] found = result[0]
    cdef double[:, ::1] values = result[1]
    x, ends, table = &unit[0], &breaks[0], &powers[0, 0, 0]
    with nogil:
        if terms == 4 and derivative == 0:  # the usual case, with its loops unrolled
            evaluate_rows(x, rows, ends, cells, table, 4, 0, &found[0], &values[0, 0])
        else:
            evaluate_rows(x, rows, ends, cells, table, terms, derivative, &found[0], &values[0, 0])
    return result


def sort_into_cells(
    const double[:, ::1] unit, const double[:, ::1] breaks, const int64_t[::1] cells
):
    """Sort rows by knot cell: where each cell starts, the order, and the sorted places (p, n)."""
    cdef Index rows = unit.shape[0], inputs = unit.shape[1]
    room = np.zeros(np.prod(cells) + 2, np.int64)
    result = room, np.empty(rows, np.int64), np.empty((inputs, rows))
    cdef int64_t[::1] starts = result[0], order = result[1], where = np.zeros(rows, np.int64)
    cdef double[:, ::1] sorted_places = result[2], places = np.empty((inputs, rows))
    with nogil:
        for axis in range(inputs):
            for row in range(rows):
                cell = locate(unit[row, axis], &breaks[axis, 0], cells[axis], &places[axis, row])
                where[row] = where[row] * cells[axis] + cell
        for row in range(rows):
            starts[where[row] + 2] += 1
        for cell in range(2, starts.shape[0]):
            starts[cell] += starts[cell - 1]
        for row in range(rows):
            order[starts[where[row] + 1]] = row
            starts[where[row] + 1] += 1
        for axis in range(inputs):
            for row in range(rows):
                sorted_places[axis, row] = places[axis, order[row]]
    return result[0][: starts.shape[0] - 1], result[1], result[2]


cdef inline void fill_monomials(
    const double* t, Index rows, Index count, double* out
) noexcept nogil:
    """Put ``t**i * (1 - t)**(count - 1 - i)`` into row i."""
    if count == 4:  # the two cases of cubic splines, in one sweep over the rows
        for r in range(rows):
            u, v = t[r], 1 - t[r]
            out[r], out[BATCH + r] = v * v * v, u * v * v
            out[2 * BATCH + r], out[3 * BATCH + r] = u * u * v, u * u * u
    elif count == 7:
        for r in range(rows):
            u, v = t[r], 1 - t[r]
            u2, v2, both = u * u, v * v, u * v
            out[r], out[BATCH + r], out[2 * BATCH + r] = v2 * v2 * v2, both * v2 * v2, u2 * v2 * v2
            out[3 * BATCH + r], out[4 * BATCH + r] = both * u2 * v2, u2 * u2 * v2
            out[5 * BATCH + r], out[6 * BATCH + r] = both * u2 * u2, u2 * u2 * u2
    else:
        for i in range(count):
            for r in range(rows):
                out[i * BATCH + r] = 1.0
            for power in range(count - 1):
                for r in range(rows):
                    out[i * BATCH + r] *= t[r] if power < i else 1 - t[r]


cdef vectorised add_batch_moments(
    const int64_t* members, Matrix places, Matrix values, const int64_t* terms, double* products,
    double* grown, double* moments,
) noexcept nogil:
    """Every inner loop runs along the rows of the batch, so that it is vectorised."""
    cdef double[(2 * MOST_TERMS - 1) * BATCH] monomials
    cdef Index rows = places.columns, length = values.columns, last = places.rows - 1
    for c in range(length):
        for r in range(rows):
            products[c * BATCH + r] = values.data[members[r] * length + c]
    for axis in range(last):
        size = terms[axis]
        fill_monomials(places.data + axis * places.down, rows, size, monomials)
        for a in range(length):
            for i in range(size):
                target, own = grown + (a * size + i) * BATCH, products + a * BATCH
                for r in range(rows):
                    target[r] = own[r] * monomials[i * BATCH + r]
        products, grown, length = grown, products, length * size
    size = terms[last]
    fill_monomials(places.data + last * places.down, rows, size, monomials)
    of_last = Matrix(&monomials[0], size, rows, BATCH, 1)
    for a in range(length):
        add_dots(1.0, of_last, products + a * BATCH, moments + a * size)


def add_cell_moments(
    const int64_t[::1] starts, const int64_t[::1] order, places, values, const int64_t[::1] terms,
    double[:, :, ::1] moments,
):
    """Add, per cell, each column of values times every product of Bernstein monomials.

    ``moments`` is (cells, columns times the terms of all inputs but the last, its terms).
    """
    cdef double[:, ::1] work = np.empty((2, moments.shape[1] * BATCH))
    cdef Matrix sorted_places = as_matrix(places), columns = as_matrix(values)
    cdef Index first
    with nogil:
        for cell in range(moments.shape[0]):
            first = starts[cell]
            while first < starts[cell + 1]:
                batch = some_columns(sorted_places, first, min(BATCH, starts[cell + 1] - first))
                add_batch_moments(
                    &order[first], batch, columns, &terms[0], &work[0, 0], &work[1, 0],
                    &moments[cell, 0, 0],
                )
                first += BATCH


def scatter_pairs(
    const double[:, ::1] sums, const int64_t[:, ::1] outer, const int64_t[:, ::1] inner,
    const int64_t[:, ::1] positions, double[:, ::1] band, double[::1] totals,
):
    """Fill a band, and its row totals, from the sums over pairs of functions.

    ``inner`` lists the last input's pairs i <= j, one for each column of ``sums``. ``outer`` lists
    the ordered pairs of the other inputs' products, as a row of ``sums`` and two of ``positions``.
    """
    for k in range(outer.shape[0]):
        entry, i, j = outer[k, 0], outer[k, 1], outer[k, 2]
        for pair in range(inner.shape[0]):
            row, column = positions[i, inner[pair, 0]], positions[j, inner[pair, 1]]
            is_mirrored = inner[pair, 0] == inner[pair, 1] and i > j
            if row >= 0 and column >= 0 and not is_mirrored:
                band[min(row, column), max(row - column, column - row)] = sums[entry, pair]
                totals[row] += sums[entry, pair]
                if row != column:
                    totals[column] += sums[entry, pair]


def add_squares(const int64_t[:, ::1] members, const double[::1] stencil, double[:, ::1] band):
    """Add to a band the square of the stencil on each row of members that has none left out."""
    cdef Index count = stencil.shape[0]
    for row in range(members.shape[0]):
        for a in range(count):
            if members[row, a] < 0:
                break
        else:
            for a in range(count):
                for b in range(count):
                    offset = members[row, b] - members[row, a]
                    if offset >= 0:
                        band[members[row, a], offset] += stencil[a] * stencil[b]


def add_blossoms(
    const double[::1] breaks, const int64_t[:, ::1] functions, const double[:, :, ::1] pieces,
    const double[::1] fine, double[:, ::1] transform,
):
    """Write piecewise polynomials in the B-splines on the finer breaks.

    A B-spline's coefficient is the blossom, at its inner knots, of any piece that it covers.
    """
    cdef Index degree = pieces.shape[1] - 1, last = fine.shape[0] - 1, cell = 0, widest
    cdef double[MOST_TERMS] weights
    for function in range(last + degree):
        widest = max(0, function - degree)  # from which the other knots are least far
        for other in range(widest, min(function + 1, last)):
            if fine[other + 1] - fine[other] > fine[widest + 1] - fine[widest]:
                widest = other
        while breaks[cell + 1] < (fine[widest] + fine[widest + 1]) / 2:
            cell += 1

        weights[0] = 1.0
        for count in range(1, degree + 1):
            knot = fine[min(max(function + count - degree, 0), last)]
            t = (knot - breaks[cell]) / (breaks[cell + 1] - breaks[cell])
            weights[count] = 0.0
            for i in range(count, 0, -1):
                weights[i] = ((count - i) * (1 - t) * weights[i] + i * t * weights[i - 1]) / count
            weights[0] *= 1 - t
        for a in range(degree + 1):
            total = dot(&pieces[cell, a, 0], weights, degree + 1)
            if fabs(total) > 1e-12:  # so that rounding leaves the transform sparse
                transform[functions[cell, a], function] += total

# The Cholesky factor of a block: terms whose coefficients are integrated out together.
#
# The first members are *banded*: they share no row, so each keeps its own band. The others form a
# dense border. With A_i = M_i M_i' for each band, its products C_i with the border, and the
# border's own precision D, the factor is
#
#     F = [ diag(M_i)  0 ]      X_i = M_i^-1 C_i,     L L' = D - sum X_i' X_i (Schur complement).
#         [ X_i'       L ]
#
# If the members have the products t with what is to be fitted, and z = F^-1 t, then they explain
# z'z of its sum of squares, and F'^-1 (z + sigma u) is a draw of their coefficients for standard
# normal u. Vectors hold the members' entries in turn.


cdef struct Noise:
    # Given the penalised sum of squares Q, sigma^2 is inverse gamma with `shape` and `rate + Q/2`,
    # unless it is known to be one. `squares` is Q while the block's coefficients are zero.
    double shape, rate, squares
    bint is_known


cdef Noise as_noise(noise):
    return Noise(noise.shape, noise.rate, noise.squares, noise.is_known)


cdef double log_marginal(Noise noise, double log_det, double explained) noexcept nogil:
    """Return a block's log marginal likelihood, but for each term's `log_normaliser`."""
    value = (explained - log_det) / 2
    if not noise.is_known:
        left = noise.squares - explained
        value = -log_det / 2 - noise.shape * log(noise.rate + left / 2) if left > 0 else NAN
    return value if isfinite(value) else -INFINITY


cdef double draw_sigma(Noise noise, double explained, bitgen_t* rng) noexcept nogil:
    if noise.is_known:
        return 1.0
    return sqrt(
        (noise.rate + (noise.squares - explained) / 2) / random_standard_gamma(rng, noise.shape)
    )


cdef void place_precision(Point* point, Matrix out) noexcept nogil:
    """Write the lower triangle of a term's posterior precision into a square."""
    cdef Structure* structure = point.structure
    cdef Band[3] bands = [structure.information, structure.penalty, structure.gram]
    cdef double[3] weights = [1.0, point.a, point.b]
    for i in range(structure.size):
        clear(out.data + i * out.down, i + 1)
        if structure.gap != NULL:
            axpy(
                -weight_of_gap(point) * structure.gap[i], structure.gap, out.data + i * out.down,
                i + 1,
            )
    for k in range(3):
        for j in range(structure.size):
            for d in range(min(bands[k].width, structure.size - j)):
                value = bands[k].data[j * bands[k].width + d]
                out.data[(j + d) * out.down + j] += weights[k] * value


cdef enum:
    # The buffers that a replacement rewrites whole. Each has a spare, for `undo`.
    SCHUR, FACTOR, TARGETS, SOLVED, BUFFERS


@cython.final
cdef class Block:
    """The factor for these terms, of which the first ``banded`` keep their bands."""

    cdef Workspace workspace
    cdef Index count, banded
    cdef Index[::1] terms, starts
    cdef Point* members
    cdef Precision* bands  # these two have a spare for each banded member, after all of those
    cdef Buffer* borders
    cdef Buffer[2 * BUFFERS] buffers
    cdef Buffer panel
    cdef Index first  # its first member's place among those of all a chain's blocks
    cdef Index visits  # so far, by which its members' moves are spread
    cdef bint is_factored
    cdef double work  # roughly, the multiplications so far
    cdef readonly double log_det, explained
    cdef Index replaced
    cdef Point former
    cdef double former_log_det, former_explained
    cdef object pencils

    def __init__(self, Workspace workspace, terms, Index banded, Index first=0):
        self.workspace, self.count, self.banded, self.first = workspace, len(terms), banded, first
        self.terms, self.starts = np.array(terms, np.intp), np.zeros(self.count + 1, np.intp)
        self.members = <Point*>allocate(self.count, sizeof(Point))
        self.bands = <Precision*>allocate(2 * banded, sizeof(Precision))
        self.borders = <Buffer*>allocate(2 * banded, sizeof(Buffer))

    def __dealloc__(self):
        for i in range(2 * self.banded if self.bands != NULL else 0):
            release(&self.bands[i].room, 1)
        release(self.borders, 2 * self.banded)
        release(self.buffers, 2 * BUFFERS)
        release(&self.panel, 1)
        free(self.members)
        free(self.bands)
        free(self.borders)

    cdef inline Index size(self) noexcept nogil:
        return self.starts[self.count]

    cdef inline Index size_of(self, Index i) noexcept nogil:
        return self.starts[i + 1] - self.starts[i]

    cdef inline Index column_of(self, Index i) noexcept nogil:
        """Return where a member begins in the border. That of `count` is the border's width."""
        return self.starts[i] - self.starts[self.banded]

    cdef inline Matrix border(self, Index i) noexcept nogil:
        return dense(self.borders[i].data, self.size_of(i), self.column_of(self.count))

    cdef inline Matrix square(self, Index buffer) noexcept nogil:
        return dense(
            self.buffers[buffer].data, self.column_of(self.count), self.column_of(self.count)
        )

    cdef void count_sizes(self) noexcept nogil:
        for i in range(self.count):
            self.starts[i + 1] = self.starts[i] + self.members[i].structure.size

    cdef int place_cross(self, Structure* first, Index i, Matrix out) except -1 nogil:
        cdef Matrix products
        self.workspace.cross(first, self.members[i].structure, &products)
        place(products, out)
        return 0

    cdef int factor_banded(self, Index i) except -1 nogil:
        """Compute M_i and X_i."""
        factor_posterior(self.members + i, self.bands + i)
        cdef double width = self.bands[i].factor.width, columns = self.column_of(self.count)
        self.work += self.size_of(i) * (
            2 * (width + 10) ** 2 + columns * (2 * width + columns / 2 + 20)
        )
        reserve(self.borders + i, self.size_of(i) * self.column_of(self.count))
        for j in range(self.banded, self.count):
            self.place_cross(
                self.members[i].structure, j, some_columns(self.border(i), self.column_of(j), 0)
            )
        if self.banded < self.count:
            solve_forward(self.bands + i, self.border(i))
        return 0

    cdef int fill_schur(self) except -1 nogil:
        reserve(&self.buffers[SCHUR], self.column_of(self.count) ** 2)
        for i in range(self.banded, self.count):
            rows = some_rows(self.square(SCHUR), self.column_of(i), self.size_of(i))
            for j in range(self.banded, i):
                self.place_cross(
                    self.members[i].structure, j, some_columns(rows, self.column_of(j), 0)
                )
            place_precision(self.members + i, some_columns(rows, self.column_of(i), 0))
        for i in range(self.banded):
            add_gram(-1.0, self.border(i), self.square(SCHUR))
        return 0

    cdef int factor_schur(self, Index known=0) except -1 nogil:
        """The first ``known`` columns of the factor are there already."""
        cdef double width = self.column_of(self.count)
        reserve(&self.buffers[FACTOR], self.column_of(self.count) ** 2)
        self.work += (width - known) ** 2 * (width + 2 * known) / 4 + 8 * width**2 + 50_000
        self.log_det = cholesky(self.square(SCHUR), self.square(FACTOR), known)
        for i in range(self.banded):
            self.log_det += self.bands[i].log_det
        return 0

    cdef int factor(self) except -1 nogil:
        """Factor the members afresh."""
        self.count_sizes()
        for i in range(self.banded):
            self.factor_banded(i)
        self.fill_schur()
        self.is_factored = True
        return self.factor_schur()

    cdef void forward(self, double* vector) noexcept nogil:
        """Apply the inverse of F."""
        rest = vector + self.starts[self.banded]
        for i in range(self.banded):
            solve_forward(self.bands + i, dense(vector + self.starts[i], self.size_of(i), 1))
            add_product(-1.0, transposed(self.border(i)), vector + self.starts[i], rest)
        solve_lower(self.square(FACTOR), dense(rest, self.column_of(self.count), 1))

    cdef int solve_targets(self) except -1 nogil:
        solved = reserve(&self.buffers[SOLVED], self.size())
        copy(self.buffers[TARGETS].data, solved, self.size())
        self.forward(solved)
        self.explained = dot(solved, solved, self.size())
        return 0

    cdef void colour(self, double* vector) noexcept nogil:
        """Turn sigma u into coefficients."""
        rest = vector + self.starts[self.banded]
        axpy(1.0, self.buffers[SOLVED].data, vector, self.size())
        solve_upper(self.square(FACTOR), rest)
        for i in range(self.banded):
            add_product(-1.0, self.border(i), rest, vector + self.starts[i])
            solve_backward(self.bands + i, vector + self.starts[i])

    cdef void whiten(self, double* vector) noexcept nogil:
        """Turn coefficients into sigma u."""
        rest, factor = vector + self.starts[self.banded], self.square(FACTOR)
        for i in range(self.banded):
            times_factor(self.bands + i, vector + self.starts[i])
            add_product(1.0, self.border(i), rest, vector + self.starts[i])
        for i in range(factor.rows):
            value, rest[i] = rest[i], 0.0
            axpy(value, factor.data + i * factor.down, rest, i + 1)
        axpy(-1.0, self.buffers[SOLVED].data, vector, self.size())

    cdef void swap_with_spares(self) noexcept nogil:
        """Exchange all that depends on the replaced member."""
        i, spare = self.replaced, self.banded
        self.members[i], self.former = self.former, self.members[i]
        self.log_det, self.former_log_det = self.former_log_det, self.log_det
        self.explained, self.former_explained = self.former_explained, self.explained
        for buffer in range(<Index>BUFFERS):
            swap(&self.buffers[buffer], &self.buffers[BUFFERS + buffer])
        if i < self.banded:
            self.bands[i], self.bands[spare + i] = self.bands[spare + i], self.bands[i]
        for j in range(i if i < self.banded else 0, min(i + 1, self.banded)):
            swap(self.borders + j, self.borders + spare + j)
        self.count_sizes()

    cdef inline void undo(self) noexcept nogil:
        self.swap_with_spares()

    cdef int replace(self, Index i, Point* point, const double* target) except -1 nogil:
        """Give a member another point, and redo only what depends on it."""
        cdef Index start = self.starts[i], old_size = self.size_of(i), size = point.structure.size
        old_schur, old_factor = self.square(SCHUR), self.square(FACTOR)
        self.replaced, self.former = i, point[0]
        self.swap_with_spares()
        targets = reserve(&self.buffers[TARGETS], self.size())
        old_targets = self.buffers[BUFFERS + TARGETS].data
        copy(old_targets, targets, start)
        copy(target, targets + start, size)
        copy(old_targets + start + old_size, targets + start + size, self.size() - start - size)

        reserve(&self.buffers[SCHUR], self.column_of(self.count) ** 2)
        cdef Index known = 0
        if i >= self.banded:
            self.replace_in_border(i, old_size, old_schur)
            known = self.keep_leading_columns(i, old_size, old_factor)
        elif self.banded == 1 or not isfinite(self.former_log_det):
            self.factor_banded(i)
            self.fill_schur()
        else:
            self.factor_banded(i)
            place(old_schur, self.square(SCHUR))
            add_gram(
                1.0, dense(self.borders[self.banded + i].data, old_size, old_schur.rows),
                self.square(SCHUR),
            )
            add_gram(-1.0, self.border(i), self.square(SCHUR))
        self.factor_schur(known)
        return self.solve_targets()

    cdef Index keep_leading_columns(self, Index i, Index old_size, Matrix old) except -1 nogil:
        """Fill in the factor's columns before a member, of which only its own rows change."""
        cdef Index start = self.column_of(i), size = self.size_of(i)
        cdef Index width = self.column_of(self.count)
        if 2 * start < width or width <= SMALL_ORDER or not isfinite(self.former_log_det):
            return 0
        reserve(&self.buffers[FACTOR], width**2)
        factor, after = self.square(FACTOR), width - start - size
        for row in range(start):
            copy(old.data + row * old.down, factor.data + row * width, row + 1)
        place(part(self.square(SCHUR), start, size, 0, start), some_rows(factor, start, 0))
        solve_rows(part(factor, 0, start, 0, start), part(factor, start, size, 0, start))
        place(part(old, start + old_size, after, 0, start), some_rows(factor, start + size, 0))
        self.work += size * start**2 / 2
        return start

    cdef int replace_in_border(self, Index i, Index old_size, Matrix old_schur) except -1 nogil:
        """Compute a member's columns of each X_i and rows of the Schur complement; copy others."""
        cdef Index start = self.column_of(i), size = self.size_of(i)
        cdef Index width = self.column_of(self.count)
        cdef Index end = start + size, old_end = start + old_size, after = width - end
        cdef Structure* structure = self.members[i].structure
        panel, schur = dense(reserve(&self.panel, size * width), size, width), self.square(SCHUR)
        clear(panel.data, size * width)
        for j in range(self.banded, self.count):
            if j != i:
                self.place_cross(structure, j, some_columns(panel, self.column_of(j), 0))
        place_precision(self.members + i, some_columns(panel, start, 0))
        for j in range(self.banded):
            reserve(self.borders + j, self.size_of(j) * width)
            old = dense(self.borders[self.banded + j].data, self.size_of(j), old_schur.rows)
            border = self.border(j)
            place(some_columns(old, 0, start), border)
            self.place_cross(self.members[j].structure, i, some_columns(border, start, 0))
            place(some_columns(old, old_end, after), some_columns(border, end, 0))
            solve_forward(self.bands + j, some_columns(border, start, size))
            multiply(-1.0, transposed(some_columns(border, start, size)), border, 1.0, panel)
            self.work += border.rows * (size * (2 * self.bands[j].factor.width + width) + 8 * width)

        for row in range(start):
            copy(old_schur.data + row * old_schur.down, schur.data + row * width, row + 1)
        place(some_columns(panel, 0, end), some_rows(schur, start, 0))
        place(part(old_schur, old_end, after, 0, start), some_rows(schur, end, 0))
        place(transposed(some_columns(panel, end, after)), part(schur, end, 0, start, 0))
        place(part(old_schur, old_end, after, old_end, after), part(schur, end, 0, end, 0))
        return 0

    def fit(self, pencils, parameters, const double[::1] targets):
        """Factor at these pencils and pairs of logit(tau) and log(lambda); return the mean."""
        self.pencils, mean = list(pencils), np.zeros(targets.shape[0])
        for i in range(self.count):
            self.members[i].structure = &(<Pencil?>self.pencils[i]).structure
            set_parameters(self.members + i, parameters[i][0], parameters[i][1])
        copy(&targets[0], reserve(&self.buffers[TARGETS], targets.shape[0]), targets.shape[0])
        self.factor()
        self.solve_targets()
        self.colour(data_of(mean))
        return mean

    def eliminate(self, Pencil pencil, double[::1] target):
        """Integrate the members out of a model that has one more term.

        That takes V'V off the term's precision and V'z off its target, with V = F^-1 C for their
        products C. Returns V, without the zero rows of banded members that the term does not meet.
        """
        cdef Structure* structure = &pencil.structure
        cdef Matrix products
        cdef Index j, row = 0, width = self.column_of(self.count)
        overlap = self.workspace.overlap
        met = [i for i in range(self.banded) if overlap[self.terms[i], structure.term]]
        for i in met:
            row += self.size_of(i)
        result = np.empty((row + width, pencil.size))
        cdef Matrix whole = as_matrix(result), rest = some_rows(whole, row, width), own
        cdef double* solved = self.buffers[SOLVED].data
        for j in range(self.banded, self.count):
            self.workspace.cross(self.members[j].structure, structure, &products)
            place(products, some_rows(rest, self.column_of(j), 0))
        row = 0
        for k in range(len(met)):
            j = met[k]
            own, row = some_rows(whole, row, self.size_of(j)), row + self.size_of(j)
            self.workspace.cross(self.members[j].structure, structure, &products)
            place(products, own)
            solve_forward(self.bands + j, own)
            multiply(-1.0, transposed(self.border(j)), own, 1.0, rest)
            add_product(-1.0, transposed(own), solved + self.starts[j], &target[0])
        solve_lower(self.square(FACTOR), rest)
        add_product(-1.0, transposed(rest), solved + self.starts[self.banded], &target[0])
        return result


def whiten_columns(Pencil pencil, parameters, columns):
    """Apply M^-1, for a term's posterior precision M M', to each column in place."""
    cdef Scratch scratch = Scratch()
    cdef Point point
    point.structure = &pencil.structure
    set_parameters(&point, parameters[0], parameters[1])
    factor_posterior(&point, &scratch.precision)
    solve_forward(&scratch.precision, as_matrix(columns))

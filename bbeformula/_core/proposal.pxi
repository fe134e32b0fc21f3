# The law from which a term's structure, tau and lambda are proposed, whatever the chain's state.


cdef bitgen_t* as_generator(rng) except NULL:
    return <bitgen_t*>PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")


cdef Index choose(const double* totals, Index count, bitgen_t* rng) noexcept nogil:
    """Draw an index, given running totals of the probabilities that start with zero."""
    cdef Index found = 0
    target = random_standard_uniform(rng)
    while count > 1:
        half = count // 2
        found += half * (totals[found + half] <= target)
        count -= half
    return found


@cython.final
cdef class Proposal:
    """Draws from a `proposals.Tables`, and gives its density."""

    cdef const int64_t[::1] codes, grids, lengths
    cdef const double[::1] totals
    cdef const double[:, :, ::1] windows
    cdef const double[:, ::1] cell_totals, axis_totals, wide_window
    cdef Index[2] cells
    cdef double wide_share

    def __init__(self, tables):
        self.codes, self.totals, self.windows = tables.codes, tables.totals, tables.windows
        self.grids, self.cell_totals, self.cells = tables.grids, tables.cell_totals, tables.cells
        self.lengths, self.axis_totals = tables.lengths, tables.axis_totals
        self.wide_window, self.wide_share = tables.wide_window, tables.wide_share

    cdef Index find(self, int64_t code) noexcept nogil:
        """Return a structure's last row in the tables, or -1."""
        cdef Index found = 0, count = self.codes.shape[0]
        while count > 1:
            half = count // 2
            found += half * (self.codes[found + half] <= code)
            count -= half
        return found if self.codes[found] == code else -1

    cdef const double* window(self, int64_t code) noexcept nogil:
        """Return the lower and upper end of each coordinate. Those of an idle one are equal."""
        row = self.find(code)
        return &self.wide_window[0, 0] if row < 0 else &self.windows[row, 0, 0]

    cdef int64_t draw(self, bitgen_t* rng, double* place) noexcept nogil:
        """Return the code of a structure, and fill in a place in the chart."""
        cdef int64_t code = 0
        if random_standard_uniform(rng) < self.wide_share:
            for axis in range(self.lengths.shape[0]):
                index = choose(&self.axis_totals[axis, 0], self.lengths[axis], rng)
                code = code * self.lengths[axis] + index
            for i in range(2):  # a logistic law, whose scale is a sixth of the window
                lower, upper = self.wide_window[i, 0], self.wide_window[i, 1]
                logistic = log(random_standard_exponential(rng) / random_standard_exponential(rng))
                place[i] = (lower + upper) / 2 + (upper - lower) / 6 * logistic
            return code
        row = choose(&self.totals[0], self.codes.shape[0], rng)
        cell = choose(&self.cell_totals[self.grids[row], 0], self.cells[0] * self.cells[1], rng)
        for i in range(2):
            corner = cell % self.cells[1] if i else cell // self.cells[1]
            lower, upper = self.windows[row, i, 0], self.windows[row, i, 1]
            within = corner + random_standard_uniform(rng)
            place[i] = lower + (upper - lower) * within / self.cells[i]
        return self.codes[row]

    cdef int64_t neighbour(self, int64_t code, bitgen_t* rng) noexcept nogil:
        """Step up or down along a random axis of the lattice. Beyond its ends, return -1."""
        cdef Index choice = <Index>(2 * self.lengths.shape[0] * random_standard_uniform(rng))
        cdef int64_t stride = 1, step = 2 * (choice % 2) - 1
        for axis in range(choice // 2 + 1, self.lengths.shape[0]):
            stride *= self.lengths[axis]
        length = self.lengths[choice // 2]
        return code + step * stride if 0 <= code // stride % length + step < length else -1

    cdef double grid_density(self, Index row, const double* place) noexcept nogil:
        cdef Index cell = 0
        cdef double density = self.totals[row + 1] - self.totals[row]
        for i in range(2):
            step = (self.windows[row, i, 1] - self.windows[row, i, 0]) / self.cells[i]
            corner = floor((place[i] - self.windows[row, i, 0]) / step) if step > 0 else 0.0
            if not 0 <= corner < self.cells[i]:
                return 0.0
            cell = cell * self.cells[i] + <Index>corner
            density /= step if step > 0 else 1.0
        totals = &self.cell_totals[self.grids[row], cell]
        return density * (totals[1] - totals[0])

    cdef double log_density(self, int64_t code, const double* place) noexcept nogil:
        cdef Index row = self.find(code)
        cdef double wide = self.wide_share, surveyed = 0.0
        while row >= 0 and self.codes[row] == code:
            surveyed += (1 - self.wide_share) * self.grid_density(row, place)
            row -= 1
        for axis in range(self.lengths.shape[0] - 1, -1, -1):
            index, code = code % self.lengths[axis], code // self.lengths[axis]
            wide *= self.axis_totals[axis, index + 1] - self.axis_totals[axis, index]
        for i in range(2):
            lower, upper = self.wide_window[i, 0], self.wide_window[i, 1]
            if lower < upper:
                tail = exp(-fabs(place[i] - (lower + upper) / 2) * 6 / (upper - lower))
                wide *= tail / (1 + tail) ** 2 * 6 / (upper - lower)
        return log(max(wide + surveyed, 1e-300))

    def sample(self, chart, Index count, rng):
        """Return codes of structures, and rows of logit(tau), log(lambda) and the log density."""
        cdef int64_t[::1] codes = np.empty(count, np.int64)
        cdef double[:, ::1] drawn = np.empty((count, 3))
        cdef double[2] place
        cdef Chart own = as_chart(chart)
        generator = as_generator(rng)
        for i in range(count):
            codes[i] = self.draw(generator, place)
            from_chart(&own, place[0], place[1], &drawn[i, 0])
            drawn[i, 2] = self.log_density(codes[i], place)
        return np.asarray(codes), np.asarray(drawn)

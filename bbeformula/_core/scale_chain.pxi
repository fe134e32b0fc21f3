# The Markov chain for Student's t noise, and for noise whose sigma has terms.
#
# A row's precision can then be far from the surrogate's weight, as where a curve can pass through
# it. But given the precisions, each term of the mean is exactly Gaussian, and can move as it does
# under plain noise. Such an *exact step* sums the rows anew, so only slow terms take it.


@cython.final
cdef class ScaleChain(CorrectedChain):
    cdef double[::1] exact_rate, precisions
    cdef Index most_passes
    cdef Scratch held  # the factor at a term's present point; `scratch` has that at a proposal

    def __init__(self, model, blocks, proposals, state, steps, tuning, rng):
        super().__init__(model, blocks, proposals, state, steps, tuning, rng)
        self.exact_rate, self.precisions = steps.exact_rate, np.empty(self.rows)
        self.most_passes = max(tuning.exact_passes[0], tuning.exact_passes[1] // self.rows)
        self.held = Scratch()

    cdef void draw_precisions(self) noexcept nogil:
        """A t is a normal whose precision has a gamma factor, which is drawn given the residual."""
        rows = &self.likelihood.rows
        for i in range(self.rows):
            self.precisions[i] = (rows.weights[i] * exp(-self.eta[self.rows + i])) ** 2
        if self.likelihood.parameters.shape[0]:
            df = 1 + exp(rows.parameters[0])
            for i in range(self.rows):
                self.precisions[i] *= (1 + 1 / df) ** 2
                rate = (df + self.precisions[i] * (rows.y[i] - self.eta[i]) ** 2) / 2
                self.precisions[i] *= random_standard_gamma(self.generator, (df + 1) / 2) / rate

    cdef double factor_exactly(self, Point* point, Scratch out) except? -1 nogil:
        """Factor a term under the precisions, solve for its target, and return its log marginal.

        Its information gains B'DB, where D is their excess over the surrogate's weights. Columns of
        a band that are far enough apart do not overlap, so one pair of passes finds them all.
        If that would take too many, the result is NaN, and no move leads to or from this point.
        """
        cdef Structure structure = point.structure[0]
        cdef Point reweighted = point[0]
        cdef Band old = structure.information
        cdef Index size = old.size, width = old.width if structure.means == NULL else size
        cdef Index stride = min(size, 2 * width - 1), j
        if stride > self.most_passes:
            return NAN
        sums, band = reserve(&out.buffers[0], size), reserve(&out.buffers[1], size * width)
        column = &self.tried_eta[0]
        for first in range(stride):
            for j in range(size):
                sums[j] = j % stride == first
            clear(column, self.rows)
            self.workspace.add_fit(point.structure, 1.0, sums, column)
            for i in range(self.rows):
                column[i] *= self.precisions[i] - self.workspace.weights[i]
            self.workspace.project(point.structure, column, sums)
            for j in range(size):
                if j % stride == first:
                    copy(sums + j, band + j * width, min(width, size - j))
                    axpy(1.0, old.data + j * old.width, band + j * width, min(old.width, size - j))
        self.row_work += 2 * WORK_OF_ROW * (stride + 1) * self.rows
        structure.information, reweighted.structure = Band(band, size, width, width), &structure
        factor_posterior(&reweighted, &out.precision)
        for i in range(self.rows):
            column[i] = self.precisions[i] * (self.likelihood.rows.y[i] - self.base[i])
        self.workspace.project(point.structure, column, sums)
        solve_forward(&out.precision, dense(sums, size, 1))
        return (dot(sums, sums, size) - out.precision.log_det) / 2

    cdef int exact_step(self, Index term, Index member) except -1 nogil:
        cdef Point point
        cdef double log_ratio
        held, own, chosen = self.points + term, self.coefficients + term, <void*>self.held
        self.draw_precisions()
        copy(&self.eta[0], &self.base[0], self.rows)
        self.workspace.add_fit(held.structure, -1.0, own.data, &self.base[0])
        marginal = self.factor_exactly(held, self.held)
        if not isfinite(marginal):
            return 0
        if self.propose(term, member, SURVEYED, &point, &log_ratio):
            log_ratio += self.factor_exactly(&point, self.scratch) - marginal
            if isfinite(log_ratio) and self.accepts(log_ratio):
                held[0], chosen = point, <void*>self.scratch
                self.accepted[member] += 1
        drawn = (<Scratch>chosen).buffers[0].data
        for j in range(held.structure.size):
            drawn[j] += random_standard_normal(self.generator)
        solve_backward(&(<Scratch>chosen).precision, drawn)
        self.store(term, drawn)
        copy(&self.base[0], &self.eta[0], self.rows)
        self.stop = -1  # the remainder is out of date
        return self.workspace.add_fit(held.structure, 1.0, own.data, &self.eta[0])

    cdef int sweep(self) except -1 nogil:
        for number in range(self.block_count):
            block = self.blocks[number]
            for i in range((<Block>block).count):
                member = (<Block>block).first + i
                if times_due(self.exact_rate[member], self.sweeps, i):
                    self.exact_step((<Block>block).terms[i], member)
        return CorrectedChain.sweep(self)

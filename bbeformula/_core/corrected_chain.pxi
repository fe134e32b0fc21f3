# The Markov chain for any other likelihood.
#
# A frozen quadratic in the linear predictor eta stands in for the log likelihood, which makes a
# Gaussian *surrogate* of the model. The true posterior is the surrogate's times exp(R(eta)), where
# the *remainder* R is the log likelihood less the quadratic. Two kinds of step keep it:
#
# 1. Visits of the surrogate's own chain, in a random direction, propose. They are reversible, so
#    they are accepted with the chance exp(R' - R). That suits a remainder which varies little.
# 2. A block's coefficients are written F'^-1 (z + u), so that u is standard normal under the
#    surrogate. Each term's point moves while u stays, which changes eta little. Then u moves by
#    split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014). Where the surrogate
#    misjudges tau and lambda, those also move while the coefficients stay.
#
# A sweep takes step 1 for all blocks at once, or else either step for each block on its own rows.
# The better step 1 was accepted during adaptation, the more often it is chosen. Terms that trade
# their signal take their many rounds of moves in step 1, where those need no rows.


cdef vectorised subtract_quadratic(
    const double* eta, const double* centre, const double* slope, const double* curvature,
    Index count, double* gradient, double* out,
) noexcept nogil:
    """Take s d - w d^2 / 2, for d = eta - centre, off a sum and its gradient."""
    total = 0.0
    for i in range(count):
        step = eta[i] - centre[i]
        total += (curvature[i] * step / 2 - slope[i]) * step
        gradient[i] += curvature[i] * step - slope[i]
    out[0] += total


cdef void regrid(Matrix old, Index size, bitgen_t* rng, double* new) noexcept nogil:
    """Carry each row of standard normal noise over to this many cells, and write the transpose.

    A cell's noise is taken for white noise on an interval, summed over that cell. The pieces that
    the new cells cut from it are drawn given their sum, so the new noise is standard normal too,
    and the move is reversible. Lengths are such that an old cell is ``size`` long.
    """
    cdef Index count = old.columns
    clear(new, size * old.rows)
    for row in range(old.rows):
        for cell in range(count):
            left, right = cell * size, (cell + 1) * size
            rest = old.data[row * old.down + cell] * sqrt(size)
            for other in range(left // count, (right - 1) // count + 1):
                length = min(right, (other + 1) * count) - left
                share = <double>length / (right - left)
                piece = share * rest
                if share < 1:
                    piece += sqrt(length * (1 - share)) * random_standard_normal(rng)
                new[other * old.rows + row] += piece / sqrt(count)
                left, rest = left + length, rest - piece


cdef int carry(
    Structure* old, Structure* new, const double* noise, double* out, bitgen_t* rng, Buffer* room
) except -1 nogil:
    """Carry a term's noise over to another basis, input by input, so that eta changes little."""
    cdef Index size = old.size
    if old.basis == new.basis:
        copy(noise, out, size)
    elif old.inputs != new.inputs:
        regrid(dense(<double*>noise, 1, size), new.size, rng, out)
    else:
        values = reserve(room, size)
        for j in range(size):
            values[j] = noise[old.positions[j]]
        for axis in range(old.inputs - 1, -1, -1):
            rows = size // old.sizes[axis]
            size = rows * new.sizes[axis]
            regrid(
                dense(room.data, rows, old.sizes[axis]), new.sizes[axis], rng,
                reserve(room + 1, size),
            )
            swap(room, room + 1)
        for j in range(size):
            out[new.positions[j]] = room.data[j]
    return 0


def carry_noise(noise, Index size, rng):
    """Return `regrid` of each row, as the columns of an array."""
    result = np.empty((size, len(noise)))
    regrid(as_matrix(noise), size, as_generator(rng), as_matrix(result).data)
    return result


cdef enum:
    NOISE, TRIED_NOISE, TRIED, VELOCITY, FORCE, CARRYING, CARRIED, SAVED, SAVED_POINTS, ROOMS


cdef class CorrectedChain(GaussianChain):
    """The model's rows have a `rows.Surrogate`."""

    cdef LogLikelihood likelihood
    cdef const double[::1] offset, centre, slope
    cdef Index rows, predictors
    # eta and the remainder's gradient, as they are and as they are tried; and eta without a block.
    cdef double[::1] eta, gradient, tried_eta, tried_gradient, base
    cdef Index start, stop  # the observations that the remainder and its gradient are of
    cdef double remainder, tried_remainder
    cdef Buffer[ROOMS] rooms

    cdef double[::1] surrogate_acceptance, angle, trades, slice_width
    cdef double most_share, least_share, trajectory, fine_share, leap_acceptance
    cdef Index most_leaps

    def __init__(self, model, blocks, proposals, state, steps, tuning, rng):
        super().__init__(model, blocks, proposals, state, steps, tuning, rng)
        surrogate = model.rows.surrogate
        self.likelihood = LogLikelihood(surrogate.likelihood, state.parameters)
        self.offset, self.centre, self.slope = model.rows.offset, surrogate.centre, surrogate.slope
        self.rows = self.likelihood.rows.count
        self.predictors = self.offset.shape[0] // self.rows
        self.eta, self.gradient, self.tried_eta, self.tried_gradient, self.base = np.zeros(
            (5, self.offset.shape[0])
        )
        self.surrogate_acceptance, self.angle = steps.surrogate_acceptance, steps.angle
        self.slice_width, self.trades = steps.slice_width, steps.trades
        self.least_share, self.most_share = tuning.surrogate_shares
        self.trajectory, self.most_leaps = tuning.trajectory, tuning.most_leaps
        self.fine_share, self.leap_acceptance = tuning.fine_share, tuning.leap_acceptance

    def __dealloc__(self):
        release(self.rooms, ROOMS)

    # The linear predictor and the remainder, on the observations from `start` to `stop`.

    cdef void copy_rows(self, const double* source, double* target) noexcept nogil:
        for predictor in range(self.predictors):
            first = predictor * self.rows + self.start
            copy(source + first, target + first, self.stop - self.start)

    cdef double evaluate(self, const double* eta, double* gradient) noexcept nogil:
        """Return R, but for what is free of eta, and fill in its gradient."""
        cdef double total = self.likelihood.over(eta, self.start, self.stop, gradient)
        self.row_work += 3 * WORK_OF_ROW * self.predictors * (self.stop - self.start)
        for predictor in range(self.predictors):
            i = predictor * self.rows + self.start
            subtract_quadratic(
                eta + i, &self.centre[i], &self.slope[i], &self.workspace.weights[i],
                self.stop - self.start, gradient + i, &total,
            )
        for i in range(self.workspace.links.shape[0]):
            link, step = self.workspace.links[i], eta[i] - self.centre[i]
            following = eta[i + 1] - self.centre[i + 1]
            total += link * step * following
            gradient[i] += link * following
            gradient[i + 1] += link * step
        return total

    cdef void focus(self, Index start, Index stop) noexcept nogil:
        if start != self.start or stop != self.stop:
            self.start, self.stop = start, stop
            self.remainder = self.evaluate(&self.eta[0], &self.gradient[0])

    cdef int set_aside(self, Index first, Index last) except -1 nogil:
        """Mark the terms of these blocks, focus on their rows, and take their fit off eta."""
        cdef Index start = self.rows, stop = 0, marked = 0
        self.mark(first, last)
        for term in range(self.terms):
            if self.inside[term]:
                structure = self.points[term].structure
                own = structure.start % self.rows
                start = min(start, own)
                stop = max(stop, min(self.rows, own + structure.stop - structure.start))
                marked += 1
                if structure.start >= self.rows:  # the prior of sigma ties all its rows together
                    start, stop = 0, self.rows
        self.focus(start, stop)
        self.copy_rows(&self.offset[0] if marked == self.terms else &self.eta[0], &self.base[0])
        return 0 if marked == self.terms else self.add_marked(-1.0, &self.base[0])

    cdef void mark(self, Index first, Index last) noexcept nogil:
        self.inside[:] = False
        for i in range(first, last):
            block = self.blocks[i]
            for j in range((<Block>block).count):
                self.inside[(<Block>block).terms[j]] = True

    cdef int add_marked(self, double sign, double* eta) except -1 nogil:
        for term in range(self.terms):
            if self.inside[term]:
                self.workspace.add_fit(
                    self.points[term].structure, sign, self.coefficients[term].data, eta
                )
                self.row_work += WORK_OF_ROW * (self.stop - self.start)
        return 0

    cdef int try_noise(self, Block block) except -1 nogil:
        """Evaluate the coefficients, eta and the remainder that the tried noise gives."""
        coefficients = reserve(&self.rooms[TRIED], block.size())
        copy(self.rooms[TRIED_NOISE].data, coefficients, block.size())
        block.colour(coefficients)
        self.copy_rows(&self.base[0], &self.tried_eta[0])
        for i in range(block.count):
            self.workspace.add_fit(
                block.members[i].structure, 1.0, coefficients + block.starts[i], &self.tried_eta[0]
            )
        self.row_work += 2 * WORK_OF_ROW * block.count * (self.stop - self.start)
        self.tried_remainder = self.evaluate(&self.tried_eta[0], &self.tried_gradient[0])
        return 0

    cdef void take_tried(self) noexcept nogil:
        self.copy_rows(&self.tried_eta[0], &self.eta[0])
        self.copy_rows(&self.tried_gradient[0], &self.gradient[0])
        self.remainder = self.tried_remainder

    # Step 1.

    cdef bint prefers_surrogate(self, Index step) noexcept nogil:
        cdef double share = min(2 * self.surrogate_acceptance[step] - 1, self.most_share)
        share = max(share, self.least_share * (self.rate > 0))
        return random_standard_uniform(self.generator) < share

    cdef int surrogate_step(self, Index first, Index last, Index step) except -1 nogil:
        cdef Index size = 0
        self.set_aside(first, last)
        for term in range(self.terms):
            size += self.inside[term] * self.points[term].structure.size
        saved = reserve(&self.rooms[SAVED], size)
        points = <Point*>reserve(
            &self.rooms[SAVED_POINTS], self.terms * (sizeof(Point) // sizeof(double) + 1)
        )
        for term in range(self.terms):
            if self.inside[term]:
                points[term] = self.points[term]
                copy(self.coefficients[term].data, saved, points[term].structure.size)
                saved += points[term].structure.size

        self.visit_blocks(first, last, random_standard_uniform(self.generator) < 0.5)
        self.mark(first, last)
        self.copy_rows(&self.base[0], &self.tried_eta[0])
        self.add_marked(1.0, &self.tried_eta[0])
        self.tried_remainder = self.evaluate(&self.tried_eta[0], &self.tried_gradient[0])
        log_ratio = self.tried_remainder - self.remainder
        surprise = chance_of(log_ratio) - self.surrogate_acceptance[step]
        self.surrogate_acceptance[step] += self.rate * surprise
        if self.accepts(log_ratio):
            self.take_tried()
            return 0
        saved = self.rooms[SAVED].data
        for term in range(self.terms):
            if self.inside[term]:
                self.points[term] = points[term]
                self.store(term, saved)
                saved += points[term].structure.size
        return 0

    # Step 2.

    cdef int whitened_step(self, Block block, Index step) except -1 nogil:
        cdef double log_ratio
        for i in range(block.count):
            chance = min(1.0, self.move_rate[block.first + i]) * self.walk_chance[block.first + i]
            if block.terms[i] < self.terms - 1 and self.happens(chance):
                self.walk_at_same_coefficients(block.terms[i])
        self.set_aside(step, step + 1)
        self.enter(block)
        if not isfinite(block.log_det):
            return self.surrogate_step(step, step + 1, step)
        block.whiten(self.gather(block, &self.rooms[NOISE]))
        turns = self.schedule(block)
        for turn in range(min(turns, 2 * block.count) if self.trades[step] else turns):
            if self.try_move(block, turn, self.noise, &log_ratio):
                is_accepted = self.accepts_at_same_noise(block, block.replaced, log_ratio)
                self.conclude(block, turn, is_accepted)
                if is_accepted:
                    self.take_noise(block)
        return self.hamiltonian_step(block, step)

    cdef int walk_at_same_coefficients(self, Index term) except -1 nogil:
        """The centred move needs no rows. J coefficients fix a log variance to sqrt(2 / J)."""
        cdef Point point
        cdef double[2] sizes
        held, own = self.points + term, self.coefficients[term].data
        sizes[0] = sizes[1] = 2 * sqrt(2.0 / held.structure.size)
        energy = posterior_energy(held, own)
        for _ in range(4 if held.structure.gram.width < 32 else 1):  # a wide band is dear
            point = held[0]
            self.walk(&point, sizes)
            if point.log_prior > -INFINITY:
                tried = posterior_energy(&point, own)
                if self.accepts(point.log_prior - held.log_prior + (energy - tried) / 2):
                    held[0], energy = point, tried
        return 0

    cdef int take_noise(self, Block block) except -1 nogil:
        swap(&self.rooms[NOISE], &self.rooms[TRIED_NOISE])
        self.take_tried()
        return self.store_block(block, self.rooms[TRIED].data)

    cdef bint accepts_at_same_noise(self, Block block, Index i, double log_ratio) except -1 nogil:
        """Decide on a member's new point, given the log ratio under the surrogate."""
        cdef Index start = block.starts[i], size = block.size_of(i)
        cdef Index old_size = block.former.structure.size
        if not isfinite(log_ratio):
            return False
        noise, tried = self.rooms[NOISE].data, reserve(&self.rooms[TRIED_NOISE], block.size())
        copy(noise, tried, start)
        carry(
            block.former.structure, block.members[i].structure, noise + start, tried + start,
            self.generator, &self.rooms[CARRYING],
        )
        copy(noise + start + old_size, tried + start + size, block.size() - start - size)
        self.try_noise(block)
        return self.accepts(log_ratio + self.tried_remainder - self.remainder)

    cdef int push(self, Block block, const double* gradient, double time) except -1 nogil:
        """Add ``time`` times the remainder's gradient in u, F^-1 B' gradient, to the velocity."""
        force = reserve(&self.rooms[FORCE], block.size())
        for i in range(block.count):
            self.workspace.project(block.members[i].structure, gradient, force + block.starts[i])
        block.forward(force)
        axpy(time, force, self.rooms[VELOCITY].data, block.size())
        return 0

    cdef int hamiltonian_step(self, Block block, Index step) except -1 nogil:
        """The surrogate's part of the motion is a rotation, and the remainder gives the pushes."""
        cdef Index size = block.size(), leaps
        cdef double angle, cosine, sine
        cdef bint is_fine
        is_fine = random_standard_uniform(self.generator) < self.fine_share  # which suits the tails
        angle = self.angle[step] / (4 if is_fine else 1)
        # A poor surrogate is too narrow somewhere, and the motion there is slower.
        leaps = <Index>rint(self.trajectory * (2 - self.surrogate_acceptance[step]) / angle)
        leaps = min(self.most_leaps, leaps)
        angle *= 0.7 + 0.5 * random_standard_uniform(self.generator)
        cosine, sine = cos(angle), sin(angle)
        noise = reserve(&self.rooms[TRIED_NOISE], size)
        velocity = reserve(&self.rooms[VELOCITY], size)
        copy(self.rooms[NOISE].data, noise, size)
        for j in range(size):
            velocity[j] = random_standard_normal(self.generator)
        energy = dot(noise, noise, size) + dot(velocity, velocity, size)

        self.push(block, &self.gradient[0], angle / 2)
        for leap in range(leaps):
            for j in range(size):
                noise[j], velocity[j] = (
                    cosine * noise[j] + sine * velocity[j], cosine * velocity[j] - sine * noise[j]
                )
            self.try_noise(block)
            self.push(block, &self.tried_gradient[0], angle if leap < leaps - 1 else angle / 2)
        energy -= dot(noise, noise, size) + dot(velocity, velocity, size)
        log_ratio = energy / 2 + self.tried_remainder - self.remainder
        if self.rate > 0 and not is_fine:
            growth = exp(2 * self.rate * (chance_of(log_ratio) - self.leap_acceptance))
            self.angle[step] = min(self.trajectory, self.angle[step] * growth)
        return self.take_noise(block) if self.accepts(log_ratio) else 0

    # The family's own parameters.

    cdef double log_posterior_at(self, Index i, double value) noexcept nogil:
        self.likelihood.parameters[i] = value
        self.likelihood.take_parameters()
        self.row_work += 2 * WORK_OF_ROW * self.rows
        total = self.likelihood.over(&self.eta[0], 0, self.rows, &self.tried_gradient[0])
        return self.likelihood.constant + total

    cdef void move_parameters(self, Index rounds) noexcept nogil:
        """Slice sampling, by shrinkage from a window that is placed at random (Neal, 2003)."""
        density = self.log_posterior_at(0, self.likelihood.parameters[0])
        for turn in range(rounds * self.likelihood.parameters.shape[0]):
            i = turn % self.likelihood.parameters.shape[0]
            start = self.likelihood.parameters[i]
            level = density - random_standard_exponential(self.generator)
            lower = start - self.slice_width[i] * random_standard_uniform(self.generator)
            upper = lower + self.slice_width[i]
            while True:
                tried = lower + (upper - lower) * random_standard_uniform(self.generator)
                density = self.log_posterior_at(i, tried)
                if density > level or upper - lower < 1e-12:
                    break
                if tried < start:
                    lower = tried
                else:
                    upper = tried
            self.slice_width[i] += self.rate * (6 * fabs(tried - start) - self.slice_width[i])
        self.stop = -1  # the remainder is out of date

    cdef int sweep(self) except -1 nogil:
        if self.block_count > 1 and self.prefers_surrogate(self.block_count):
            self.surrogate_step(0, self.block_count, self.block_count)
        else:
            for i in range(self.block_count):
                block = self.blocks[i]
                if not times_due(self.visit_rate[i], self.sweeps, i):
                    continue
                is_preferred = self.prefers_surrogate(i)
                if is_preferred or self.trades[i]:
                    self.surrogate_step(i, i + 1, i)
                if not is_preferred:
                    self.whitened_step(<Block>block, i)
        cdef Index last = self.move_rate.shape[0] - 1
        if self.likelihood.parameters.shape[0]:
            self.move_work[last, 1] -= self.row_work
            self.move_parameters(times_due(self.move_rate[last], self.sweeps, 0))
            self.move_work[last, 1] += self.row_work
        return 0

    cdef int refresh(self) except -1 nogil:
        GaussianChain.refresh(self)
        self.mark(0, self.block_count)
        copy(&self.offset[0], &self.eta[0], self.eta.shape[0])
        self.stop = -1
        return self.add_marked(1.0, &self.eta[0])

    cdef Index report(self, double* parameters) noexcept nogil:
        if parameters != NULL:
            copy(&self.likelihood.parameters[0], parameters, self.likelihood.parameters.shape[0])
        return self.likelihood.parameters.shape[0]


cdef inline double chance_of(double log_ratio) noexcept nogil:
    return exp(min(log_ratio, 0.0)) if isfinite(log_ratio) else 0.0

# The Markov chain for a Gaussian likelihood.
#
# A sweep visits each block, given the coefficients of the terms outside it:
#
# 1. Each term in turn is proposed a structure, tau and lambda from its survey, and sometimes a step
#    of a random walk, in the structure or in tau and lambda, which reaches and leaves whatever the
#    survey missed. Metropolis-Hastings decides on the block's marginal likelihood.
# 2. Sigma and the block's coefficients are drawn from their posterior.
#
# Visits and moves have *rates*, which may be fractions or above one. They are spread evenly: at
# random times, rare updates would leave up to twice the autocorrelation.

# Sums that are updated in place are computed afresh this often, before rounding adds up.
cdef Index SWEEPS_PER_REFRESH = 16

# A term's pass over one row takes as long as this many multiplications in a large product.
cdef double WORK_OF_ROW = 20.0

cdef enum Move:
    SURVEYED, WALK


cdef inline Index times_due(double rate, Index turn, Index number) noexcept nogil:
    """Count the updates that fall in this turn. Those of different numbers are staggered."""
    phase = 0.618 * number
    return <Index>(rate * (turn + 1) + phase) - <Index>(rate * turn + phase)


cdef class GaussianChain:
    """A chain from a `chains.State`, with the adaptable step sizes of a `chains.Steps`."""

    cdef object model, rng
    cdef bitgen_t* generator
    cdef Workspace workspace
    cdef Noise noise
    cdef Index terms, block_count, sweeps, drawn
    cdef list block_list, proposal_list, pencils
    cdef void** blocks
    cdef void** proposals
    cdef Table structures
    cdef Index pencil_bytes

    cdef Point* points
    cdef Buffer* coefficients
    cdef double sigma
    cdef double squares  # the penalised sum of squares Q at the present coefficients
    cdef uint8_t[::1] inside  # marks the terms of the block that is being visited
    cdef int64_t[::1] offered  # the paper's sampler names each term's next structure; else -1

    cdef double[::1] visit_rate, move_rate, walk_chance, walk_size, tried, accepted
    cdef double[:, ::1] move_work
    cdef double rate  # of adaptation; zero once the steps are fixed
    cdef public Index adaptations
    cdef double walk_acceptance, entries_per_row, row_work
    cdef (double, double) work_before

    cdef Scratch scratch
    cdef Buffer target, vector, column, weighted

    def __init__(self, model, blocks, proposals, state, steps, tuning, rng):
        self.model, self.rng, self.generator = model, rng, as_generator(rng)
        self.workspace, self.noise, self.scratch = model.workspace, as_noise(model.noise), Scratch()
        self.terms, self.block_count = len(state.coefficients), len(blocks)
        self.block_list, first = [], 0
        for each in blocks:
            self.block_list.append(Block(self.workspace, each.terms, each.banded, first))
            first += len(each.terms)
        self.proposal_list = [Proposal(each) for each in proposals]
        self.blocks = <void**>allocate(self.block_count, sizeof(void*))
        self.proposals = <void**>allocate(self.terms, sizeof(void*))
        for i, each in enumerate(self.block_list):
            self.blocks[i] = <void*>each
        for i, each in enumerate(self.proposal_list):
            self.proposals[i] = <void*>each
        self.visit_rate, self.move_rate = steps.visit_rate, steps.move_rate
        self.walk_chance, self.walk_size = steps.walk_chance, steps.walk_size
        self.tried, self.accepted, self.move_work = steps.tried, steps.accepted, steps.move_work
        self.walk_acceptance = tuning.walk_acceptance
        self.entries_per_row = tuning.cross_entries_per_row

        self.structures, self.pencils = Table(), []
        self.inside = np.zeros(self.terms, np.uint8)
        self.offered = np.full(self.terms, -1, np.int64)
        self.points = <Point*>allocate(self.terms, sizeof(Point))
        self.coefficients = <Buffer*>allocate(self.terms, sizeof(Buffer))
        for term in range(self.terms):
            self.hold(term, state.codes[term], state.logit_tau[term], state.log_lambda[term])
            values = np.ascontiguousarray(state.coefficients[term])
            self.store(term, data_of(values))

    def __dealloc__(self):
        release(self.coefficients, self.terms)
        release(&self.target, 1)
        release(&self.vector, 1)
        release(&self.column, 1)
        release(&self.weighted, 1)
        free(self.coefficients)
        free(self.points)
        free(self.blocks)
        free(self.proposals)

    # Points and coefficients.

    cdef int set_structure(self, Index term, int64_t code, Point* point) except -1 nogil:
        """Give a point the structure with this code, and return 0 if the prior rules it out."""
        point.code, point.structure = code, <Structure*>self.structures.find(term, code).value
        if point.structure == NULL:
            with gil:
                pencil = self.model.pencil_with_code(term, code)
                if pencil is None:
                    return 0
                self.pencils.append(pencil)
                self.pencil_bytes += pencil.nbytes
                point.structure = &(<Pencil?>pencil).structure
            self.structures.put(term, code, point.structure)
        return 1

    def hold(self, Index term, int64_t code, double logit_tau, double log_lambda):
        """Put a term at this point. Its coefficients stay."""
        if not self.set_structure(term, code, self.points + term):
            raise KeyError(code)
        set_parameters(self.points + term, logit_tau, log_lambda)
        weigh(self.points + term, &self.scratch.precision)
        self.sweeps = 0

    def offer(self, Index term, int64_t code):
        """Have the next sweep propose this structure, symmetrically, with tau and lambda kept."""
        self.offered[term] = code

    cdef int store(self, Index term, const double* values) except -1 nogil:
        size = self.points[term].structure.size
        copy(values, reserve(self.coefficients + term, size), size)
        return 0

    cdef int store_block(self, Block block, const double* values) except -1 nogil:
        for i in range(block.count):
            self.store(block.terms[i], values + block.starts[i])
        return 0

    cdef double* gather(self, Block block, Buffer* room) except NULL nogil:
        values = reserve(room, block.size())
        for i in range(block.count):
            copy(self.coefficients[block.terms[i]].data, values + block.starts[i], block.size_of(i))
        return values

    # What a block has to explain.

    cdef int fill_target(self, Structure* structure, double* target) except -1 nogil:
        """Fill in a basis's product with the response, less the fit of terms outside the block."""
        cdef Matrix products = structure.products
        cdef Index rows = self.workspace.weights.shape[0], linear = self.terms - 1
        cdef double* fit = NULL
        for j in range(structure.size):
            target[j] = products.data[(j + 1) * products.down - 1]
        for term in range(self.terms):
            if self.inside[term] or not self.workspace.overlap[structure.term, term]:
                continue
            other = self.points[term].structure
            if (
                structure.size * other.size <= self.entries_per_row * rows
                or linear in (term, structure.term)
            ):
                self.workspace.cross(structure, other, &products)
                add_product(-1.0, products, self.coefficients[term].data, target)
                continue
            if fit == NULL:
                fit = reserve(&self.column, max(rows, structure.size))
                clear(fit, rows)
            self.workspace.add_fit(other, 1.0, self.coefficients[term].data, fit)
            self.row_work += 4 * WORK_OF_ROW * rows
        if fit != NULL:
            self.workspace.weigh(fit, reserve(&self.weighted, rows))
            self.workspace.project(structure, self.weighted.data, fit)
            axpy(-1.0, fit, target, structure.size)
        return 0

    cdef double squares_outside(self) except? -1 nogil:
        """Return Q with the block's coefficients at zero: Q_0 + sum theta'(A theta - t_0 - t)."""
        total = self.noise.squares
        for term in range(self.terms):
            if not self.inside[term]:
                structure, own = self.points[term].structure, self.coefficients[term].data
                self.fill_target(structure, reserve(&self.target, structure.size))
                total += posterior_energy(self.points + term, own)
                total -= dot(own, self.target.data, structure.size)
                for j in range(structure.size):
                    total -= own[j] * structure.products.data[(j + 1) * structure.products.down - 1]
        return total

    cdef int enter(self, Block block) except -1 nogil:
        """Bring a block's factor and targets up to date. The factor lasts while its points do."""
        self.inside[:] = False
        for i in range(block.count):
            held, member = self.points + block.terms[i], block.members + i
            block.is_factored &= held.structure == member.structure
            block.is_factored &= held.a == member.a and held.b == member.b
            self.inside[block.terms[i]], member[0] = True, held[0]
        if not block.is_factored:
            block.factor()
        elif block.count == self.terms:
            return 0
        targets = reserve(&block.buffers[TARGETS], block.size())
        for i in range(block.count):
            self.fill_target(block.members[i].structure, targets + block.starts[i])
        return block.solve_targets()

    cdef int noise_given_outside(self, Block block, Noise* noise) except -1 nogil:
        """The coefficients outside the block are so many more observations of sigma."""
        noise[0] = self.noise
        if noise.is_known or block.count == self.terms:
            return 0
        for term in range(self.terms):
            noise.shape += 0.0 if self.inside[term] else self.points[term].structure.size / 2.0
        deviation = self.gather(block, &self.vector)
        # Q is what the block leaves at its mean, plus this deviation's square.
        block.whiten(deviation)
        noise.squares = self.squares - dot(deviation, deviation, block.size()) + block.explained
        if not isfinite(noise.squares + block.log_det):
            noise.squares = self.squares_outside()
        return 0

    # Moves of one term's point.

    cdef Index schedule(self, Block block) noexcept nogil:
        """Begin a visit, and count its turns: rounds of each member's two kinds of move."""
        cdef Index rounds = 0
        block.visits += 1
        for i in range(block.count):
            rounds = max(rounds, self.moves_due(block, i))
        return 2 * block.count * rounds

    cdef inline Index moves_due(self, Block block, Index i) noexcept nogil:
        return times_due(self.move_rate[block.first + i], block.visits, i)

    cdef int place_in_chart(self, Point* point, const double* place) except -1 nogil:
        cdef double[2] parameters
        from_chart(&point.structure.chart, place[0], place[1], parameters)
        set_parameters(point, parameters[0], parameters[1])
        return weigh(point, &self.scratch.precision)

    cdef int walk(self, Point* point, const double* sizes) except -1 nogil:
        cdef double[2] place
        to_chart(point, place)
        for i in range(2):
            place[i] += sizes[i] * random_standard_normal(self.generator)
        return self.place_in_chart(point, place)

    cdef bint propose(
        self, Index term, Index member, Move move, Point* point, double* log_ratio
    ) except -1 nogil:
        """Fill in a new point and the ratio of its prior and proposal, unless there is no move."""
        cdef double[2] here, there, sizes
        cdef void* proposal = self.proposals[term]
        held, log_ratio[0] = self.points + term, 0.0
        point[0] = held[0]
        if proposal == NULL:
            code = self.offered[term] if move == SURVEYED else -1
            if code < 0 or not self.set_structure(term, code, point):
                return False
            self.offered[term] = -1
            weigh(point, &self.scratch.precision)
        elif move == WALK and not self.happens(self.walk_chance[member]):
            return False
        elif move == WALK and (<Proposal>proposal).lengths.shape[0] and self.happens(0.5):
            code = (<Proposal>proposal).neighbour(held.code, self.generator)
            if code < 0 or not self.set_structure(term, code, point):
                return False
            weigh(point, &self.scratch.precision)
        elif move == WALK:
            window = (<Proposal>proposal).window(held.code)
            for i in range(2):
                sizes[i] = self.walk_size[member] * (window[2 * i + 1] - window[2 * i])
            self.walk(point, sizes)
        else:
            self.tried[member] += 1
            code = (<Proposal>proposal).draw(self.generator, there)
            if not self.set_structure(term, code, point):
                return False
            to_chart(held, here)
            log_ratio[0] = (<Proposal>proposal).log_density(held.code, here)
            log_ratio[0] -= (<Proposal>proposal).log_density(point.code, there)
            self.place_in_chart(point, there)
        log_ratio[0] += point.log_prior - held.log_prior
        return point.log_prior > -INFINITY

    cdef bint try_move(
        self, Block block, Index turn, Noise noise, double* log_ratio
    ) except -1 nogil:
        """Put any proposal of this turn in its member's place; fill in the Gaussian log ratio."""
        cdef Point point
        cdef Index i = turn // 2 % block.count, term = block.terms[i]
        self.work_before = block.work, self.row_work
        if (
            term == self.terms - 1
            or turn // 2 // block.count >= self.moves_due(block, i)
            or not self.propose(term, block.first + i, <Move>(turn % 2), &point, log_ratio)
        ):
            return False
        before = log_marginal(noise, block.log_det, block.explained)
        target = reserve(&self.target, point.structure.size)
        if point.structure.basis == block.members[i].structure.basis:
            copy(block.buffers[TARGETS].data + block.starts[i], target, point.structure.size)
        else:
            self.fill_target(point.structure, target)
        block.replace(i, &point, target)
        log_ratio[0] += log_marginal(noise, block.log_det, block.explained) - before
        return True

    cdef inline bint happens(self, double chance) noexcept nogil:
        return chance >= 1 or (chance > 0 and random_standard_uniform(self.generator) < chance)

    cdef inline bint accepts(self, double log_ratio) noexcept nogil:
        return log_ratio + random_standard_exponential(self.generator) > 0

    cdef void conclude(self, Block block, Index turn, bint is_accepted) noexcept nogil:
        i = block.replaced
        self.move_work[block.first + i, 0] += block.work - self.work_before[0]
        self.move_work[block.first + i, 1] += self.row_work - self.work_before[1]
        if is_accepted:
            self.points[block.terms[i]] = block.members[i]
        else:
            block.undo()
        if turn % 2 == SURVEYED:
            self.accepted[block.first + i] += is_accepted
        elif self.rate > 0 and block.former.code == block.members[i].code:
            surprise = is_accepted - self.walk_acceptance
            self.walk_size[block.first + i] *= exp(3 * self.rate * surprise)

    # Sweeps.

    cdef int visit(self, Block block, bint backwards, bint moves, bint is_random) except -1 nogil:
        """Update a block. A visit in a random direction is reversible."""
        cdef Noise noise
        cdef double log_ratio
        cdef Index turns = self.schedule(block) if moves else 0
        self.enter(block)
        self.noise_given_outside(block, &noise)
        for step in range(turns):
            turn = turns - 1 - step if backwards else step
            if self.try_move(block, turn, noise, &log_ratio):
                self.conclude(block, turn, self.accepts(log_ratio))
        if log_marginal(noise, block.log_det, block.explained) == -INFINITY:
            return 0  # singular by rounding, with the terms in this order
        self.sigma = draw_sigma(noise, block.explained, self.generator)
        drawn = reserve(&self.vector, block.size())
        for j in range(block.size()):
            drawn[j] = self.sigma * random_standard_normal(self.generator) if is_random else 0.0
        self.squares = noise.squares - block.explained + dot(drawn, drawn, block.size())
        block.colour(drawn)
        return self.store_block(block, drawn)

    cdef int visit_blocks(self, Index first, Index last, bint backwards) except -1 nogil:
        for step in range(last - first):
            i = last - 1 - step if backwards else first + step
            if last - first == 1 or times_due(self.visit_rate[i], self.sweeps, i):
                block = self.blocks[i]
                self.visit(<Block>block, backwards, True, True)
        return 0

    cdef int sweep(self) except -1 nogil:
        return self.visit_blocks(0, self.block_count, False)

    cdef int refresh(self) except -1 nogil:
        for i in range(self.block_count):
            (<Block>self.blocks[i]).is_factored = False
        if self.pencil_bytes > self.workspace.most_bytes:
            with gil:
                self.pencils = [<object>self.points[i].structure.owner for i in range(self.terms)]
                self.structures, self.pencil_bytes = Table(), 0
        if not self.noise.is_known:
            self.inside[:] = False
            self.squares = self.squares_outside()
        return 0

    cdef Index report(self, double* parameters) noexcept nogil:
        """Count the parameters of the noise, and fill them in if there is somewhere to."""
        if parameters != NULL:
            parameters[0] = self.sigma
        return 1

    @property
    def work(self):
        """Roughly, the multiplications so far. Unlike the time, they follow from the seed."""
        return sum([(<Block>each).work for each in self.block_list]) + self.row_work

    def run(self, Index draws, double thinning, bint adapts):
        """Return the fields of a `chains.Run`, with ``thinning`` sweeps for each draw."""
        cdef int64_t[:, ::1] codes = np.empty((draws, self.terms), np.int64)
        cdef int64_t[:, ::1] starts = np.empty_like(codes)
        cdef double[:, ::1] logit_tau = np.empty((draws, self.terms))
        cdef double[:, ::1] log_lambda = np.empty_like(logit_tau)
        cdef double[:, ::1] parameters = np.empty((draws, self.report(NULL)))
        cdef double[::1] kept = np.empty(0)
        cdef Index used = 0, size
        with nogil:
            for draw in range(draws):
                for _ in range(times_due(thinning, self.drawn + draw, 0)):
                    if self.sweeps % SWEEPS_PER_REFRESH == 0:
                        self.refresh()
                    self.sweeps, self.adaptations = self.sweeps + 1, self.adaptations + adapts
                    self.rate = adapts * 3.0 / (self.adaptations + 10)
                    self.sweep()
                self.report(&parameters[draw, 0])
                size = 0
                for term in range(self.terms):
                    size += self.points[term].structure.size
                if used + size > kept.shape[0]:
                    with gil:
                        kept = np.concatenate(
                            [kept[:used], np.empty(size * (draws - draw) * 9 // 8)]
                        )
                for term in range(self.terms):
                    point = self.points + term
                    codes[draw, term], starts[draw, term] = point.code, used
                    logit_tau[draw, term] = point.logit_tau
                    log_lambda[draw, term] = point.log_lambda
                    copy(self.coefficients[term].data, &kept[used], point.structure.size)
                    used += point.structure.size
        self.drawn += draws
        return tuple(
            map(np.asarray, (codes, logit_tau, log_lambda, parameters, starts, kept[:used]))
        )

    def draw_fit(self, Index sweeps, bint is_random, double[::1] total):
        """Draw only the coefficients, or take their conditional means; add the fit to a column."""
        with nogil:
            for _ in range(sweeps):
                for i in range(self.block_count):
                    block = self.blocks[i]
                    self.visit(<Block>block, False, False, is_random)
                    if not isfinite((<Block>block).log_det):
                        total[0] = NAN
            for term in range(self.terms):
                self.workspace.add_fit(
                    self.points[term].structure, 1.0, self.coefficients[term].data, &total[0]
                )

"""The chain on the true posterior.

Its state is every term's point, the dispersion, and the standard normal noise that the surrogate
turns into coefficients. Where the surrogate is close, one move renews all but the dispersion.
Where it is not, the points move while the noise stays, and the noise moves by Hamiltonian dynamics.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.sampling.blocks import Block
from bbeformula.sampling.chains import NO_RECORD, Leg
from bbeformula.sampling.correction.surrogate import Draw, Surrogate
from bbeformula.sampling.kernels.sweep import sweep
from bbeformula.sampling.kernels.transport import carry
from bbeformula.sampling.kernels.whitened import Joint, colour, log_marginal, scatter

_ANGLE = 1.4  # of a trajectory; a right angle would forget its start
_MOST_LEAPS = 10
_HAMILTONIAN_ACCEPTANCE = 0.75
_DIRECT = 0.3  # of the careful steps, if there are several terms
_FINE = 0.25  # the share of trajectories with short leaps, which suit the tails
_LEAST_CARE = 0.03
_COST_OF_CALLS, _COST_OF_ROW = 2e5, 20.0  # in the units of `Block.cost`


class Tuning(NamedTuple):
    """The share of steps that keep the noise, a leap's angle, and the dispersion's slice."""

    care: float = 0.5
    leap: float = 0.5
    width: float = 2.0


@dataclass
class Corrector:
    """One chain's state beside the points. While ``tuning_steps`` counts, the tuning adapts."""

    surrogate: Surrogate
    block: Block
    dispersion: float
    tuning: Tuning = field(default_factory=Tuning)
    tuning_steps: int | None = 0
    noise: Floats | None = None

    @property
    def cost(self) -> float:
        predictor = self.surrogate.predictor
        evaluation = _COST_OF_CALLS + _COST_OF_ROW * predictor.data.rows * (predictor.linear + 4)
        leaps = min(_MOST_LEAPS, _ANGLE / self.tuning.leap)
        return self.block.cost + evaluation * (2 + self.tuning.care * (2 * leaps + 1))

    @property
    def noise_parameters(self) -> int:
        return len(self.surrogate.likelihood.parameters)

    def fork(self, tune: bool = False) -> Self:
        return replace(self, tuning_steps=self.tuning_steps if tune else None)

    def advance(self, leg: Leg, rng: np.random.Generator) -> None:
        """Take a step for each of the leg's turns."""
        with np.errstate(over="ignore", invalid="ignore"):  # such proposals are rejected
            _Walk(self, leg, rng).run()


class _Walk:
    def __init__(self, corrector: Corrector, leg: Leg, rng: np.random.Generator) -> None:
        self._own, self._leg, self._rng = corrector, leg, rng
        self._surrogate, self._likelihood = corrector.surrogate, corrector.surrogate.likelihood
        self._order, self._state = np.array(corrector.block.terms), leg.state
        self._joint = self._factor()
        noise = np.zeros(self._state.sizes.sum()) if corrector.noise is None else corrector.noise
        self._draw = self._surrogate.draw(self._joint, noise)
        self._value = self._likelihood.value(self._draw.eta, corrector.dispersion)

    def run(self) -> None:
        own, (held, sizes, *_), record = self._own, self._state, self._leg.record
        turns = self._leg.turns.copy()
        turns[:, 1], turns[:, 2] = -1, self._rng.choice([-1, 1], len(turns))
        for turn, kept in enumerate(self._leg.turns[:, 1].tolist()):
            careful = self._rng.random() < (own.tuning.care if own.tuning_steps is None else 0.5)
            accepted = self._move_points(turns[turn : turn + 1], careful)
            if careful:
                accepted = self._move_noise()
            shift = self._move_dispersion() if self._likelihood.has_dispersion else 0.0
            if own.tuning_steps is not None:
                self._tune(careful, accepted, shift)
            if kept >= 0:
                record.held[kept] = held
                record.noise[kept] = self._likelihood.report(
                    self._draw.eta, own.dispersion, self._rng
                )
                scatter(
                    self._draw.coefficients,
                    self._order,
                    sizes,
                    record.starts,
                    record.coefficients[kept],
                )
        own.noise = self._draw.noise

    def _factor(self) -> Joint:
        return self._surrogate.factor(self._leg.chain, self._own.block)

    def _move_points(self, turn: Ints, keep_noise: bool) -> float:
        """Propose new points, and return the chance that they are accepted."""
        state, rng, terms = self._state, self._rng, len(self._state.held) - 1
        held, sizes, log_ratio = state.held.copy(), state.sizes.copy(), 0.0
        if direct := terms == 1 or (terms > 1 and keep_noise and rng.random() < _DIRECT):
            log_ratio = self._take_offer(int(rng.random() * terms), turn[0, 0]) - log_marginal(
                self._joint
            )
            if log_ratio == -np.inf:
                return 0.0
        else:
            self._sweep(turn)
        joint, noise = self._factor(), rng.standard_normal(state.sizes.sum())
        if keep_noise:
            carry(self._joint, joint, self._draw.noise, noise, rng)
        draw = self._surrogate.draw(joint, noise)
        chance = self._decide(draw, log_ratio + log_marginal(joint) if direct else 0.0)
        if self._draw is draw:
            self._joint = joint
        else:
            state.held[:], state.sizes[:] = held, sizes
        return chance

    def _sweep(self, turn: Ints) -> None:
        """Propose by a sweep of the surrogate, which is reversible and so cancels in the ratio."""
        leg, sizes, padded = self._leg, self._state.sizes, self._state.coefficients
        if len(leg.schedule.counts) > 1:  # each block needs a surrogate draw of those outside it
            fresh = self._rng.standard_normal(len(self._draw.noise))
            colour(self._joint, fresh, fresh)
            scatter(
                fresh, self._order, sizes, np.arange(len(sizes)) * padded.shape[1], padded.ravel()
            )
        sweep(leg.chain, leg.schedule, turn, NO_RECORD, self._rng)

    def _take_offer(self, term: int, offered: int) -> float:
        """Propose one term's candidate as it is, and return its own part of the log ratio.

        This reaches the tails that the true posterior has and that a sweep would keep out of.
        """
        state, log_weights = self._state, self._leg.offers.values[:, term, 2]
        log_ratio = float(log_weights[offered] - log_weights[state.held[term]])
        if log_ratio > -np.inf:
            state.held[term], state.sizes[term] = offered, self._leg.sizes[offered, term]
        return log_ratio

    def _move_noise(self) -> float:
        """Split Hamiltonian Monte Carlo: the surrogate's part of the motion is a rotation."""
        surrogate, dispersion, draw = self._surrogate, self._own.dispersion, self._draw
        leap = self._own.tuning.leap / (4 if self._rng.random() < _FINE else 1)
        leaps = min(_MOST_LEAPS, round(_ANGLE / leap))
        angle = leap * (0.3 + 0.9 * self._rng.random())
        cosine, sine = math.cos(angle), math.sin(angle)
        velocity = self._rng.standard_normal(len(draw.noise))
        energy = velocity @ velocity + draw.noise @ draw.noise
        for step in range(leaps):
            velocity += (
                angle / (1 if step else 2) * surrogate.gradient(self._joint, draw, dispersion)
            )
            noise = cosine * draw.noise + sine * velocity
            velocity = cosine * velocity - sine * draw.noise
            draw = surrogate.draw(self._joint, noise)
        velocity += angle / 2 * surrogate.gradient(self._joint, draw, dispersion)
        energy -= velocity @ velocity + draw.noise @ draw.noise
        return self._decide(draw, float(energy) / 2)

    def _decide(self, draw: Draw, log_ratio: float) -> float:
        """Accept a draw or not, given the rest of its log ratio, and return the chance."""
        value = self._likelihood.value(draw.eta, self._own.dispersion)
        log_ratio += value + draw.gain - self._value - self._draw.gain
        chance = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
        if self._rng.random() < chance:
            self._draw, self._value = draw, value
        return chance

    def _move_dispersion(self) -> float:
        """Slice sampling of its logarithm, by shrinkage alone. Returns the size of the move."""
        likelihood, own, rng = self._likelihood, self._own, self._rng
        start = math.log(own.dispersion)
        level = self._value + likelihood.log_prior(start) - rng.standard_exponential()
        lower = start - own.tuning.width * rng.random()
        upper = lower + own.tuning.width
        while True:
            tried = lower + (upper - lower) * rng.random()
            value = likelihood.value(self._draw.eta, math.exp(tried))
            if value + likelihood.log_prior(tried) > level or upper - lower < 1e-12:
                own.dispersion, self._value = math.exp(tried), value
                return abs(tried - start)
            lower, upper = (tried, upper) if tried < start else (lower, tried)

    def _tune(self, careful: bool, chance: float, shift: float) -> None:
        own = self._own
        assert own.tuning_steps is not None
        own.tuning_steps += 1
        (care, leap, width), rate = own.tuning, 3 / (own.tuning_steps + 10)
        if careful:
            leap = min(_ANGLE, leap * math.exp(2 * rate * (chance - _HAMILTONIAN_ACCEPTANCE)))
        else:
            care = min(1.0, max(_LEAST_CARE, care + rate * (2 * (1 - chance) - care)))
        own.tuning = Tuning(care, leap, width + rate * (8 * shift - width))

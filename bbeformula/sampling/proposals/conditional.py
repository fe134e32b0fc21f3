"""One term's posterior given the others', approximated from a few factorisations.

It only shapes proposals, which Metropolis-Hastings then corrects, so its errors cost efficiency
and never correctness.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from bbeformula.arrays import Floats, Mask, chunks
from bbeformula.sampling.likelihood.interpolation import Interpolant, chebyshev_nodes
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.likelihood.pencil import ENTRIES_PER_STACK, Pencil
from bbeformula.sampling.likelihood.response import Response
from bbeformula.sampling.likelihood.system import Factor, System
from bbeformula.sampling.likelihood.terms import Point

DEPTH = 8.0  # the log density matters down to this far below its peak
_SIGNAL = 300  # the sum of squares bends the log likelihood about as much as this many functions
_LOG_B_THAT_FLATTENS = 5.0  # beyond it nothing is left of the term
_LOG_B_STEP = 1.2
_NEGLIGIBLE = 0.2


class Conditional:
    """A term within its block, whose other terms keep their structure, tau and lambda."""

    def __init__(
        self,
        model: Model,
        block: Sequence[int],
        points: Sequence[Point],
        index: int,
        response: Response,
    ) -> None:
        self.term = model.terms[index]
        self._model, self._block, self._response = model, block, response
        self.place = block.index(index)
        self._structures = [point.structure for point in points]
        multipliers = [
            model.terms[member].precision(np.array(point.logit_tau), np.array(point.log_lambda))
            for member, point in zip(block, points, strict=True)
        ]
        self._multipliers = np.array(multipliers).T[:, :, None]  # (2, terms, 1)

    def exact(self, structure: Structure, logit_tau: Floats, log_lambda: Floats) -> Floats:
        """Return log prior times likelihood, by a factorisation for each point."""
        system = self._system(structure)
        factors = self.factors(system, *self.term.precision(logit_tau, log_lambda))
        log_likelihood = np.concatenate([factor.log_likelihood() for _, factor in factors])
        return log_likelihood + self.term.log_prior_part(structure, logit_tau, log_lambda)

    def approximate(self, structure: Structure, logit_tau: Floats, log_lambda: Floats) -> Floats:
        """Return log prior times likelihood at many points."""
        term, system = self.term, self._system(structure)
        log_prior = term.log_density(structure, logit_tau, log_lambda)
        log_prior = np.where(term.within_limits(logit_tau, log_lambda), log_prior, -np.inf)
        if log_prior.max() == -np.inf:
            return log_prior
        a, b = term.precision(logit_tau, log_lambda)
        pencil = system.pencils[self.place]
        log_prior += pencil.log_normaliser(a, b, _tolerance(pencil))

        log_s = np.log((1 + b) / a)
        line = _Line(self, system, log_s, float(b.min()))
        densities = np.fmax(log_prior + line.log_likelihood(log_s, b), -np.inf)
        if system.corner.shape == (2, 2) or densities.max() == -np.inf:
            return densities  # beside the intercept alone, the line tells all
        live = densities > densities.max() - DEPTH
        return densities + self._overlap(system, line, log_s, np.log(b), live)

    def _overlap(
        self, system: System, line: "_Line", log_s: Floats, log_b: Floats, live: Mask
    ) -> Floats:
        """Interpolate the error that the term's overlap with other columns causes off the line."""

        def error(log_s: Floats, log_b: Floats, one_s: bool = False) -> Floats:
            b = np.exp(log_b)
            factors = self.factors(system, (1 + b) * np.exp(-log_s), b, one_s)
            exact = np.concatenate([factor.log_likelihood() for _, factor in factors])
            return np.nan_to_num(exact - line.log_likelihood(log_s, b), posinf=0, neginf=0)

        ends = [log_b[live].argmin(), log_b[live].argmax()]
        if np.abs(error(log_s[live][ends], log_b[live][ends])).max() < _NEGLIGIBLE:
            return np.zeros_like(log_s)
        log_b = log_b.clip(None, max(_LOG_B_THAT_FLATTENS, log_b.min()))
        across = np.arange(log_b.min(), log_b.max() + 1.5 * _LOG_B_STEP, _LOG_B_STEP)
        errors = [error(np.full_like(across, node), across, one_s=True) for node in line.nodes]
        # A spline in b, since a polynomial would carry the huge errors at large b everywhere.
        along = Interpolant(line.nodes, np.transpose(errors))(log_s)
        return (along.T * CubicSpline(across, np.eye(len(across)))(log_b)).sum(axis=1)

    def _system(self, structure: Structure) -> System:
        self._structures[self.place] = structure
        return System(self._model, self._block, self._structures, self._response)

    def factors(
        self, system: System, a: Floats, b: Floats, one_s: bool = False
    ) -> Iterator[tuple[slice, Factor]]:
        """Factor the system at each pair of the term's multipliers, a stack at a time."""
        multipliers = self._multipliers.repeat(len(a), axis=2)
        multipliers[:, self.place] = a, b
        shared = one_s or self.place > 0  # either way, the first term's band is only scaled
        stack = 10 * ENTRIES_PER_STACK // system.corner.size if shared else system.stack_size
        for part in chunks(len(a), stack):
            yield part, Factor(system, multipliers[0, :, part], multipliers[1, :, part], shared)


class _Line:
    """The likelihood from factorisations at one ``b`` and several ``s = (1 + b) / a``.

    At a larger ``b`` the term's posterior precision ``a (P + sG)`` is a multiple of one on the
    line, and the effect of that is known exactly unless the term overlaps with other columns.
    """

    def __init__(self, conditional: Conditional, system: System, log_s: Floats, b: float) -> None:
        place = conditional.place
        self._system, self._pencil, self._b = system, system.pencils[place], b
        nodes = chebyshev_nodes(
            log_s.min(), log_s.max(), self._pencil.size + _SIGNAL, _tolerance(self._pencil)
        )
        a, bs = (1 + b) * np.exp(-nodes), np.full_like(nodes, b)
        values = np.empty((3, len(nodes)))
        for part, factor in conditional.factors(system, a, bs):
            energy = self._pencil.energy(a[part], 1 + bs[part], factor.mean()[place])
            values[:, part] = factor.log_det, np.log(factor.squares), energy / factor.squares
        good = np.isfinite(values).all(axis=0)
        self.nodes, self._curves = nodes[good], Interpolant(nodes[good], values[:, good])
        self._trusted = (-np.inf, np.inf)
        if not good.all():  # singular towards an end, or throughout
            self._trusted = (nodes[good].min(initial=np.inf), nodes[good].max(initial=-np.inf))

    def log_likelihood(self, log_s: Floats, b: Floats) -> Floats:
        log_det, log_squares, energy = self._curves(log_s)
        scaling = (1 + b) / (1 + self._b)
        squares = np.exp(log_squares) * (1 + (1 - 1 / scaling) * np.maximum(energy, 0))
        of_noise = self._system.response.log_likelihood(squares, self._system.flat)
        values = of_noise - (log_det + self._pencil.size * np.log(scaling)) / 2
        return np.where((self._trusted[0] <= log_s) & (log_s <= self._trusted[1]), values, -np.inf)


def _tolerance(pencil: Pencil) -> float:
    """The interpolation bound is far from tight, so lean on that where nodes are dear."""
    return 2.0 if pencil.gram.size < ENTRIES_PER_STACK else 30.0

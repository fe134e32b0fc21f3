"""One term's posterior given the others', from a few factorisations.

It only shapes proposals, which Metropolis-Hastings then corrects, so its errors cost efficiency
and never correctness.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgeqrf

from bbeformula.arrays import Floats
from bbeformula.compiler import compiled
from bbeformula.linalg.chebyshev import chebyshev_nodes, interpolate
from bbeformula.sampling.backfit import Backfit, Residual
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.pencil import Pencil
from bbeformula.sampling.kernels.conditional import eliminate, profile, profile_reweighted
from bbeformula.sampling.kernels.noise import Noise
from bbeformula.sampling.proposals.chart import to_parameters

_SIGNAL = 300  # the sum of squares bends the log likelihood about as much as this many functions
_DEEP = 1e6  # far more than a determinant changes by, so that its even slope stays even
_MANY_ENTRIES, _DEAR_ENTRIES = 1_500, 20_000


class Conditional:
    """A term within its block, whose other terms keep their structure, tau and lambda."""

    def __init__(self, fit: Backfit, term: int, others: Sequence[int], residual: Residual) -> None:
        self._predictor = predictor = fit.predictor
        self.component = predictor.components[term]
        self._term, self._residual, self._points = term, residual, list(fit.points)
        self._block = block = fit.arrange(others)
        self._others = residual.members(block, self._points)
        self._overlap = predictor.overlap[term, list(block.terms)]
        disjoint = [t for t in block.terms[: block.leads] if not predictor.overlap[term, t]]
        self._rows = len(self._others.targets) - sum(len(self._pencil_of(t).gram) for t in disjoint)
        self._latest: tuple[Structure, Floats, Noise] | None = None

    def exact(self, structure: Structure, logit_tau: Floats, log_lambda: Floats) -> Floats:
        """Return log prior times likelihood, by a factorisation for each point."""
        component = self.component
        a, b = component.precision(logit_tau, log_lambda)
        has_one_gram = component.pencil(structure).weighted_gram is None
        evaluate = self._by_rows if has_one_gram else self._by_points
        likelihood = evaluate(structure, a[:, None], b[:, None])[:, 0]
        return likelihood + component.log_prior_part(structure, logit_tau, log_lambda)

    def approximate(self, structure: Structure, along: Floats, across: Floats) -> Floats:
        """Return log prior times likelihood on a grid of the chart, (along, across)."""
        component, pencil = self.component, self.component.pencil(structure)
        logit_tau, log_lambda = to_parameters(component, along[:, None], across)
        allowed = component.within_limits(logit_tau, log_lambda)
        logit_tau, log_lambda = logit_tau[allowed], log_lambda[allowed]
        densities = np.full(allowed.shape, -np.inf)
        if not len(logit_tau):
            return densities
        # The bound on the interpolation is far from tight, so lean on that where nodes are dear.
        tolerance = 2.0 if pencil.gram.size < _DEAR_ENTRIES else 30.0
        densities[allowed] = component.log_density(structure, logit_tau, log_lambda)
        if densities.max() == -np.inf:
            return densities
        a, b = component.precision(logit_tau, log_lambda)
        densities[allowed] += pencil.log_normaliser(a, b, tolerance)

        nodes = chebyshev_nodes(along[0], along[-1], pencil.size + _SIGNAL, tolerance)
        if pencil.weighted_gram is None:
            values = self._by_rows(structure, *self._multipliers(nodes, across))
        else:
            values = self._reweighted(structure, nodes, across, tolerance)
        _add_interpolated(nodes, values, along, densities)
        return densities

    def _multipliers(self, along: Floats, across: Floats) -> tuple[Floats, Floats]:
        return self.component.precision(*to_parameters(self.component, along[:, None], across))

    def _by_rows(self, structure: Structure, a: Floats, b: Floats) -> Floats:
        """Factor once for each row, which has one ``(1 + b) / a``. H stands in for G."""
        pencil, given = self.component.pencil(structure), self._eliminate(structure)
        return profile(pencil.penalty, pencil.information, *given, (1 + b[:, 0]) / a[:, 0], b)

    def _by_points(self, structure: Structure, a: Floats, b: Floats) -> Floats:
        pencil, given = self.component.pencil(structure), self._eliminate(structure)
        return profile_reweighted(pencil.penalty, pencil.gram, pencil.information, *given, a, b)

    def _reweighted(
        self, structure: Structure, nodes: Floats, across: Floats, tolerance: float
    ) -> Floats:
        """Where H is not G, each b needs a factorisation too, and so is interpolated.

        In a large basis, only the error of `_by_rows` is, from the middle node.
        """
        pencil = self.component.pencil(structure)
        if len(across) == 1:
            return self._by_points(structure, *self._multipliers(nodes, across))
        if pencil.gram.size < _MANY_ENTRIES or not pencil.has_like_grams:
            columns = chebyshev_nodes(across[0], across[-1], pencil.size + _SIGNAL, tolerance)
            known = self._by_points(structure, *self._multipliers(nodes, columns))
            return _interpolate_rows(columns, known, across)
        columns = np.linspace(across[0], across[-1], 5)
        middle = self._multipliers(nodes[[len(nodes) // 2]], columns)
        with np.errstate(invalid="ignore"):
            error = self._by_points(structure, *middle) - self._by_rows(structure, *middle)
        error = np.interp(across, columns, np.nan_to_num(error[0], posinf=0.0, neginf=0.0))
        return self._by_rows(structure, *self._multipliers(nodes, across)) + error

    def _eliminate(self, structure: Structure) -> tuple[Floats, Noise]:
        if self._latest is None or self._latest[0] != structure:
            workspace, noise = self._predictor.workspace, self._residual.noise
            if workspace.make_room():
                self._others = self._residual.members(
                    self._block, self._points, self._others.targets
                )
            basis = workspace.numbers(self._term, structure)[0]
            target = self._residual.target(self._term, structure)
            columns, size = np.empty((self._rows + 1, len(target))), len(target)
            squares = eliminate(
                workspace.store, self._others, self._overlap, noise, basis, target, columns
            )
            if self._rows > 1.5 * size:  # only V'V matters
                columns = np.vstack([np.triu(dgeqrf(columns[:-1])[0][:size]), columns[-1]])
            self._latest = structure, np.ascontiguousarray(columns), noise._replace(squares=squares)
        return self._latest[1:]

    def _pencil_of(self, term: int) -> Pencil:
        return self._predictor.components[term].pencil(self._points[term].structure)


def _interpolate_rows(nodes: Floats, values: Floats, points: Floats) -> Floats:
    total = np.zeros((len(points), len(values)))
    _add_interpolated(nodes, values.T.copy(), points, total)
    return total.T.copy()


@compiled
def _add_interpolated(nodes: Floats, values: Floats, along: Floats, total: Floats) -> None:
    """Interpolate each column, and rule out what lies beyond the nodes that are not singular.

    Depths far below the peak are first shrunk, or their errors would swamp it.
    """
    good_nodes, good_values = np.empty(len(nodes)), np.empty(len(nodes))
    for column in range(values.shape[1]):
        count, peak = 0, values[:, column].max()
        for i in range(len(nodes)):
            if values[i, column] > -np.inf:
                good_nodes[count], good_values[count] = (
                    nodes[i],
                    math.log1p((peak - values[i, column]) / _DEEP),
                )
                count += 1
        between = interpolate(good_nodes[:count], good_values[:count], along)
        for i in range(len(along)):
            trusted = count == len(nodes) or (
                count > 0 and good_nodes[0] <= along[i] <= good_nodes[count - 1]
            )
            value = total[i, column] + peak - _DEEP * math.expm1(between[i])
            total[i, column] = value if trusted and value > -np.inf else -np.inf

"""Each term's part of the linear predictor, at some of the rows and under some of the draws."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.formula import Rows
from bbeformula.posterior import SmoothDraws
from bbeformula.records import Fit
from bbeformula.results import regression, series
from bbeformula.results.observations import typical_observations
from bbeformula.results.sharing.row_sample import sample_rows

# The edf of more terms is as precise from fewer draws, so the terms share a budget of them.
_DRAWS_OF_ALL_TERMS = 4_000
_FEWEST_DRAWS = 100


class Term(NamedTuple):
    """A term, with the columns of the data that it reads."""

    label: str
    kind: Literal["linear", "smooth", "group"]
    columns: frozenset[str]


class TermDraws:
    """The draws of a fit's terms at a sample of its rows.

    Attributes
    ----------
    information
        The Fisher information on the linear predictor in all the rows that each row stands for.
    scarcity
        How much more of any column a direction explains by chance here than in all the rows.
    """

    def __init__(self, fit: Fit) -> None:
        positions, counts = sample_rows(fit)
        self.fit, self.rows = fit, fit.rows.take(positions)
        self.information = counts * _information(fit, self.rows)
        self._carried: Floats | None = None
        if fit.design.series:  # a row tells only what its predecessor, which is added, does not
            earlier = series.neighbours(fit, fit.rows)[0]
            before, lags = earlier.rows[positions], earlier.lags[positions]
            correlation, weights = series.correlations(fit, lags), fit.rows.weights_or_ones
            self.information /= 1 - correlation**2
            self._carried = correlation * np.sqrt(weights[before] / weights[positions])
            self.rows = fit.rows.take(np.append(positions, before))
        self.scarcity = (counts @ counts / counts.sum() - 1) / counts.sum()
        design, total = fit.design, fit.posterior.total_draws
        terms = len(design.terms.smooths) + len(design.groups) + len(design.linear_terms)
        count = min(total, max(_FEWEST_DRAWS, _DRAWS_OF_ALL_TERMS // max(terms - 1, 1)))
        self.kept = np.arange(count) * total // count
        self.shape = len(positions), count

    def freedom(self, draws: Floats) -> float:
        """Return the variance of draws over all the rows, in units of the noise."""
        return float(self.information @ draws.var(axis=1, ddof=min(1, len(self.kept) - 1)))

    def by_term(self) -> Iterator[tuple[Term, Floats]]:
        """Yield each term with its draws, shape (rows, draws). A ``by``'s curves are one term."""
        for term, draws in self._at_rows():
            if self._carried is not None:
                own, before = np.split(draws, 2)
                draws = own - self._carried[:, None] * before
            yield term, draws

    def _at_rows(self) -> Iterator[tuple[Term, Floats]]:
        design, posterior, rows = self.fit.design, self.fit.posterior, self.rows
        shape = len(rows), len(self.kept)
        beta = posterior.beta[self.kept]
        for label, linear in design.linear_terms.items():
            draws = np.dot(rows.linear[:, linear.positions], beta[:, linear.positions].T)
            yield Term(label, "linear", frozenset(linear.columns)), draws
        for spec in design.terms.smooths:
            draws = np.zeros(shape)
            for i, curve in enumerate(design.smooths):
                if curve.term == spec.label:
                    thinned = _thinned(posterior.smooths[i], self.kept)
                    thinned.add_draws(draws, rows.inputs[i], rows.by[i])
            columns = frozenset(name for x in (*spec.inputs, spec.by) if x for name in x.columns)
            yield Term(spec.label, "smooth", columns), draws
        for i, group in enumerate(design.groups):
            draws = np.zeros(shape)
            posterior.groups[i].take(self.kept).add_draws(draws, rows.codes[i], rows.along[i])
            yield Term(group.label, "group", frozenset(group.columns)), draws


def _information(fit: Fit, rows: Rows) -> Floats:
    """Return the Fisher information of each row, at the posterior means."""
    model, eta = typical_observations(fit, rows), regression.mean(fit.posterior, rows)
    family, weights = model.family, model.weights
    slope = family.trials(weights) * family.link.slope(eta)
    variance = family.variance(eta, model.parameters, weights)
    ratio = np.divide(slope, variance, out=np.zeros(len(rows)), where=variance > 0)
    return family.copies(weights) * slope * ratio


def _thinned(curve: SmoothDraws, kept: Ints) -> SmoothDraws:
    """Return the curve under the ``kept`` draws alone."""
    is_kept = np.zeros(len(curve.basis_of_draw), dtype=bool)
    is_kept[kept] = True
    used, basis_of_draw = np.unique(curve.basis_of_draw[kept], return_inverse=True)
    sizes = np.array([math.prod(basis.sizes) for basis in curve.bases])
    blocks = np.split(curve.coefficients, np.cumsum(sizes * np.bincount(curve.basis_of_draw)))
    coefficients = [
        blocks[i].reshape(sizes[i], -1)[:, is_kept[curve.basis_of_draw == i]].ravel() for i in used
    ]
    return replace(
        curve,
        bases=tuple(curve.bases[i] for i in used),
        basis_of_draw=basis_of_draw,
        coefficients=np.concatenate(coefficients),
        parameters={name: values[kept] for name, values in curve.parameters.items()},
        doubts=None if curve.doubts is None else curve.doubts[..., kept],
    )

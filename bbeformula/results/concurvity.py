"""What the terms of a fit share: their concurvity, and the edf of all of them together.

Both come from the terms' draws at a sample of rows, so they need no design matrix. Effects are
centred, and scaled so that the noise has unit variance in every direction.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.formula.expression import columns_of
from bbeformula.records import Concurvity, Fit, Outline
from bbeformula.results import regression, series
from bbeformula.results.observations import typical_observations

_ROWS = 2_048
_ROWS_PER_TERM = 40
_BINS = 16

# The edf of more terms is as precise from fewer draws, so the terms share a budget of them.
_DRAWS_OF_ALL_TERMS = 4_000
_FEWEST_DRAWS = 100

_DRAWS = 100
_MOST_DIRECTIONS = 30  # the leading ones, which include those confounded with other terms
# An unpenalised direction has posterior variance 1. One below this counts as penalised away.
_LEAST_VARIANCE = 0.05
# The posterior mean is shrunk to this norm: it stays a direction, and the rest keep their digits.
_MEAN_LENGTH = 30.0
_RIDGE = 1e-8

_HIGH_CONCURVITY = 0.9
_LEAST_INFLATION = 3.0  # of a term's posterior variance, over that of its sum with its rivals
_LEAST_RELATIVE_SD = 0.05  # a term's posterior sd, as a share of the size of that sum
_MOST_NAMED = 6


def measure_concurvity(fit: Fit) -> Concurvity:
    """Measure the terms of the mean.

    The edf is the trace of the hat matrix. Given the bases and the smoothing, that is the sum over
    rows of the Fisher information times the posterior variance of the linear predictor. Doubt about
    the smoothing can only add to this sum, and shared freedom to the sum of the terms' own edf, so
    the smaller of the two is taken.
    """
    if isinstance(fit.data, Outline) and fit.data.concurvity:
        return fit.data.concurvity
    sample, spans = TermDraws(fit), []
    eta, linear = np.zeros(sample.shape), len(fit.design.linear_names)
    separately: float = linear + sum(x.parameters["edf"].mean() for x in fit.posterior.smooths)
    for term, draws in sample.by_term():
        eta += draws
        if term.kind == "group":
            separately += sample.edf(draws)
        if term.columns:  # the intercept reads none
            spans.append(Span.of(term, draws, sample.information))
    shares = concurvities(spans, sample.chance_share)
    notes = tuple(confusion_notes(spans, shares, sample.chance_share))
    unpenalised = 0 if fit.noise.kappa else linear
    return Concurvity(float(np.clip(sample.edf(eta), unpenalised, separately)), shares, notes)


def sample_rows(fit: Fit) -> tuple[Ints, Floats]:
    """Return the positions of some rows, and how many rows each of them stands for.

    A few rows of rare levels, or at the edge of an input, can hold much of a model's freedom. So
    rows are drawn in proportion to a rough leverage, one from each equal part of its total.
    """
    count, design, stands_for = len(fit.rows), fit.design, fit.observed.stands_for
    size = max(_ROWS, min(_ROWS_PER_TERM * len(design.linear_terms), 4 * _ROWS))
    if count <= 2 * size:
        return np.arange(count), stands_for
    leverage = sum(_leverages(fit), start=np.zeros(count))
    chances = (leverage / leverage.sum() + stands_for / stands_for.sum()) / 2
    order = np.argsort(chances, kind="stable")
    marks = (np.arange(size) + np.random.default_rng(0).random(size)) / size
    drawn = order[np.searchsorted(np.cumsum(chances[order])[:-1], marks)]
    positions, times = np.unique(drawn, return_counts=True)
    return positions, stands_for[positions] * times / (size * chances[positions])


def _leverages(fit: Fit) -> Iterator[Floats]:
    """Yield each row's leverage on single columns, and on the means of levels and of bins."""
    rows, weights = fit.rows, fit.rows.weights_or_ones * fit.observed.stands_for

    def on_means(cells: np.ndarray, weights: Floats) -> Floats:
        totals = np.bincount(cells, weights)
        return weights / np.where(totals > 0, totals, 1)[cells]

    squares = np.einsum("rc,rc,r->c", rows.linear, rows.linear, weights)
    yield weights * np.einsum("rc,rc,c->r", rows.linear, rows.linear, 1 / squares)
    for codes in rows.codes:
        yield on_means(codes - codes.min(), weights)
    for curve, x, by in zip(fit.design.smooths, rows.inputs, rows.by, strict=True):
        for unit in curve.smooth.to_unit(x).T:
            bins = (_BINS * unit).astype(np.int64).clip(0, _BINS - 1)
            yield on_means(bins, weights if by is None else weights * by**2)


class TermInfo(NamedTuple):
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
    chance_share
        The R-squared that one more regressor gains by chance in the sample, less that in all rows.
    """

    def __init__(self, fit: Fit) -> None:
        positions, counts = sample_rows(fit)
        self.fit, self.rows = fit, fit.rows.take(positions)
        eta = regression.mean(fit.posterior, self.rows)
        self.information = counts * typical_observations(fit, self.rows).information(eta)
        self._carried: Floats | None = None
        if fit.design.series:  # whiten: subtract rho^lag times the row before, added to the sample
            earlier = series.neighbours(fit, fit.rows)[0]
            before, lags = earlier.rows[positions], earlier.lags[positions]
            correlation, weights = series.correlations(fit, lags), fit.rows.weights_or_ones
            self.information /= 1 - correlation**2
            self._carried = correlation * np.sqrt(weights[before] / weights[positions])
            self.rows = fit.rows.take(np.append(positions, before))
        self.chance_share = (counts @ counts / counts.sum() - 1) / counts.sum()
        design, total = fit.design, fit.posterior.total_draws
        terms = len(design.terms.smooths) + len(design.groups) + len(design.linear_terms)
        count = min(total, max(_FEWEST_DRAWS, _DRAWS_OF_ALL_TERMS // max(terms - 1, 1)))
        self.kept = np.arange(count) * total // count
        self.shape = len(positions), count

    def edf(self, draws: Floats) -> float:
        """Return the variance of draws over all the rows, in units of the noise."""
        return float(self.information @ draws.var(axis=1, ddof=min(1, len(self.kept) - 1)))

    def by_term(self) -> Iterator[tuple[TermInfo, Floats]]:
        """Yield each term with its draws, shape (rows, draws). A ``by``'s curves are one term."""
        for term, draws in self._at_rows():
            if self._carried is not None:
                own, before = np.split(draws, 2)
                draws = own - self._carried[:, None] * before
            yield term, draws

    def _at_rows(self) -> Iterator[tuple[TermInfo, Floats]]:
        design, posterior, rows = self.fit.design, self.fit.posterior, self.rows
        shape = len(rows), len(self.kept)
        beta = posterior.beta[self.kept]
        for label, linear in design.linear_terms.items():
            draws = np.dot(rows.linear[:, linear.positions], beta[:, linear.positions].T)
            yield TermInfo(label, "linear", frozenset(linear.columns)), draws
        for spec in design.terms.smooths:
            draws = np.zeros(shape)
            for i, curve in enumerate(design.smooths):
                if curve.term == spec.label:
                    thinned = posterior.smooths[i].take(self.kept)
                    thinned.add_draws(draws, rows.inputs[i], rows.by[i])
            columns = frozenset(columns_of((*spec.inputs, spec.by)))
            yield TermInfo(spec.label, "smooth", columns), draws
        for i, group in enumerate(design.groups):
            draws = np.zeros(shape)
            posterior.groups[i].take(self.kept).add_draws(draws, rows.codes[i], rows.along[i])
            yield TermInfo(group.label, "group", frozenset(group.columns)), draws


@dataclass(frozen=True, eq=False)
class Span:
    """The directions in which a term's draws lie.

    Attributes
    ----------
    directions : (rows, directions)
        Orthonormal columns. A term that is zero has none.
    coordinates : (directions, draws)
        Some of the draws in them.
    """

    term: TermInfo
    directions: Floats
    coordinates: Floats

    @classmethod
    def of(cls, term: TermInfo, draws: Floats, information: Floats) -> "Span":
        """Find the principal directions of draws of shape (rows, draws)."""
        count = min(_DRAWS, draws.shape[1])
        draws = draws[:, np.arange(count) * draws.shape[1] // count]
        draws -= information @ draws / information.sum()
        draws *= np.sqrt(information)[:, None]
        mean = draws.mean(axis=1, keepdims=True)
        length = max(float(np.linalg.norm(mean)), _MEAN_LENGTH)
        shortened = draws - (1 - _MEAN_LENGTH / length) * mean
        squares, mixtures = np.linalg.eigh(shortened.T @ shortened)
        least = max(_LEAST_VARIANCE * count, _RIDGE * squares[-1])
        leading = np.flatnonzero(squares > least)[-_MOST_DIRECTIONS:]
        directions = shortened @ (mixtures[:, leading] / np.sqrt(squares[leading]))
        return cls(term, directions, directions.T @ draws)


def concurvities(spans: Sequence[Span], chance_share: float) -> dict[str, float]:
    """Return the share of each term that the other linear and smooth terms could mimic.

    Groups mimic nothing: they could stand in for any column that is constant within them, and it
    is their prior that tells the two apart.
    """
    fixed = [span for span in spans if span.term.kind != "group"]
    shares = dict(zip(fixed, mimicked_shares(fixed, chance_share), strict=True))
    return {
        span.term.label: shares[span] if span in shares else mimicked(span, fixed, chance_share)
        for span in spans
    }


def mimicked(span: Span, others: Sequence[Span], chance_share: float) -> float:
    """Return the share of one term's sum of squares that lies in the others' directions."""
    return mimicked_shares([span, *others], chance_share)[0]


def mimicked_shares(spans: Sequence[Span], chance_share: float) -> list[float]:
    """Regress each term on all the others, from one inverse of their Gram matrix."""
    if not spans:
        return []
    directions = np.hstack([span.directions for span in spans])
    total = directions.shape[1]
    inverse = np.linalg.inv(directions.T @ directions + _RIDGE * np.eye(total))
    shares, start = [], 0
    for span in spans:
        draws = span.coordinates
        own, start = slice(start, start + len(draws)), start + len(draws)
        left = np.vdot(draws, np.linalg.solve(inverse[own, own], draws))
        # As in an adjusted R-squared, discount what the sample explains by chance.
        whole = np.vdot(draws, draws) * (1 - chance_share * (total - len(draws)))
        shares.append(float(np.clip(1 - left / whole, 0, 1)) if whole > 0 else 0.0)
    return shares


def confusion_notes(
    spans: Sequence[Span], shares: Mapping[str, float], chance_share: float
) -> Iterator[str]:
    """Warn once of the terms with high concurvity whose draws are also anticorrelated."""
    named: set[Span] = set()
    highest = 0.0
    for span in sorted(spans, key=lambda span: -shares[span.term.label]):
        if shares[span.term.label] < _HIGH_CONCURVITY or len(named) >= _MOST_NAMED:
            break
        rivals = [other for other in spans if _is_rival(span.term, other.term)]
        if _trades(span, rivals) and mimicked(span, rivals, chance_share) >= _HIGH_CONCURVITY:
            named |= {span, min(rivals, key=lambda rival: _covariance(span, rival))}
            highest = max(highest, shares[span.term.label])
    if named:
        *first, last = (span.term.label for span in spans if span in named)
        yield (
            f"The data can hardly tell the effects of {', '.join(first)} and {last} apart "
            f"(concurvity {highest:.2f}). Predictions at rows like these are sound, but do not "
            "read the effects one by one. Drop one of the terms, or see results.concurvity."
        )


def _is_rival(term: TermInfo, other: TermInfo) -> bool:
    """Whether an overlap would be a surprise, as it is not in ``x + s(x)`` or ``g * x``."""
    if other is term or other.kind == "group":
        return False
    if term.kind == "group":  # a smooth of a column measured once per group is meant to share
        return other.kind == "linear"
    return term.kind == other.kind == "smooth" or term.columns.isdisjoint(other.columns)


def _trades(span: Span, rivals: Sequence[Span]) -> bool:
    """Whether the rivals fall as the term rises, by enough to matter."""
    joint = span.coordinates + sum(_seen_from(span, rival) for rival in rivals)
    variance = span.coordinates.var(axis=1).sum()
    is_inflated = variance > _LEAST_INFLATION * joint.var(axis=1).sum()
    return is_inflated and variance > _LEAST_RELATIVE_SD**2 * np.sum(joint.mean(axis=1) ** 2)


def _covariance(span: Span, rival: Span) -> float:
    deviations = span.coordinates - span.coordinates.mean(axis=1, keepdims=True)
    return float(np.vdot(deviations, _seen_from(span, rival)))


def _seen_from(span: Span, other: Span) -> np.ndarray:
    """Return the draws of another term in the directions of this one."""
    return span.directions.T @ other.directions @ other.coordinates

"""The warning about effects that cannot be told apart."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bbeformula.results.sharing.concurvity import Span, mimicked
from bbeformula.results.sharing.term_draws import Term

_HIGH_CONCURVITY = 0.9
_LEAST_INFLATION = 3.0  # of a term's posterior variance, over that of its sum with its rivals
_LEAST_DOUBT = 0.05  # a term's posterior sd, as a share of the size of that sum
_MOST_NAMED = 6


def confusion_notes(
    spans: Sequence[Span], shares: Mapping[str, float], scarcity: float
) -> Iterator[str]:
    """Word one warning for the terms that others could mimic, and in the posterior do."""
    named: set[Span] = set()
    highest = 0.0
    for span in sorted(spans, key=lambda span: -shares[span.term.label]):
        if shares[span.term.label] < _HIGH_CONCURVITY or len(named) >= _MOST_NAMED:
            break
        rivals = [other for other in spans if _is_rival(span.term, other.term)]
        if _trades(span, rivals) and mimicked(span, rivals, scarcity) >= _HIGH_CONCURVITY:
            named |= {span, min(rivals, key=lambda rival: _covariance(span, rival))}
            highest = max(highest, shares[span.term.label])
    if named:
        *first, last = (span.term.label for span in spans if span in named)
        yield (
            f"The data can hardly tell the effects of {', '.join(first)} and {last} apart "
            f"(concurvity {highest:.2f}). Predictions at rows like these are sound, but do not "
            "read the effects one by one. Drop one of the terms, or see results.concurvity."
        )


def _is_rival(term: Term, other: Term) -> bool:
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
    return is_inflated and variance > _LEAST_DOUBT**2 * np.sum(joint.mean(axis=1) ** 2)


def _covariance(span: Span, rival: Span) -> float:
    deviations = span.coordinates - span.coordinates.mean(axis=1, keepdims=True)
    return float(np.vdot(deviations, _seen_from(span, rival)))


def _seen_from(span: Span, other: Span) -> np.ndarray:
    """Return the draws of another term in the directions of this one."""
    return span.directions.T @ other.directions @ other.coordinates

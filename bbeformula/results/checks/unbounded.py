"""Effects that the rows do not hold: curves that stray in gaps, and classes that are separated."""

from collections.abc import Iterator

import numpy as np

from bbeformula.arrays import Floats, thin
from bbeformula.posterior import SmoothDraws
from bbeformula.priors import Adaptive
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.checks.reader import MOST_ROWS, Finding

_POINTS = 24
# How far a band may go beyond its own reach at the rows, in ranges of the response. The adaptive
# prior's bands are meant to widen in a gap.
_FAR, _FAR_IF_ADAPTIVE = 1.5, 5.0


def stray_curves(fit: Fit) -> Iterator[str]:
    """Word a note for the first curve of each term that strays."""
    rows = fit.rows
    spread, noted = np.ptp(rows.y - rows.offset), set()
    for curve, draws, x, by in zip(
        fit.design.smooths, fit.posterior.smooths, rows.inputs, rows.by, strict=True
    ):
        if curve.term in noted or not spread:
            continue
        # A lone outlier makes the widest gap of all.
        own = np.r_[thin(len(x), MOST_ROWS), x[:, 0].argmin(), x[:, 0].argmax()]
        own = own if by is None else own[by[own] != 0]
        if len(own) < 2:
            continue
        unit = spread / (1 if by is None else abs(by[own]).mean())
        left, right = _gaps(x[own])
        between = _reach(draws, np.r_[(2 * left + right) / 3, (left + 2 * right) / 3]) / unit
        is_adaptive = isinstance(curve.prior, Adaptive)
        far = _FAR_IF_ADAPTIVE if is_adaptive else _FAR
        if between > far and between - _reach(draws, np.r_[left, right]) / unit > far:
            noted.add(curve.term)
            advice = (
                "Transform its inputs so as to close the gaps, as np.log may"
                if is_adaptive
                else 'Use prior="adaptive"'
            )
            yield (
                f"Between the observations, {curve.label} or its band strays far outside the data, "
                f"to {between:,.0f} times the range of {fit.design.response}: nothing holds it "
                f"where there are no rows. {advice}."
            )


def _gaps(x: Floats) -> tuple[Floats, Floats]:
    """Return the points on either side of the widest gaps between neighbours."""
    if x.shape[1] == 1:
        points = np.sort(x, axis=0)
        left, right = points[:-1], points[1:]
        widths = (right - left)[:, 0]
    else:
        from scipy.spatial import KDTree

        left = np.unique(x, axis=0)
        unit = left / np.where(np.ptp(left, axis=0) > 0, np.ptp(left, axis=0), 1)
        distances, nearest = KDTree(unit).query(unit, [min(2, len(left))])
        right, widths = left[nearest[:, 0]], distances[:, 0]
    widest = np.argsort(-widths)[: _POINTS // 2]
    return left[widest], right[widest]


def _reach(curve: SmoothDraws, x: Floats) -> float:
    """Return how far from zero the centred curve's band gets at these points."""
    values = np.zeros((len(x), len(curve.basis_of_draw)))
    curve.add_draws(values, x, None)
    return float((abs(values.mean(axis=1)) + 2 * values.std(axis=1)).max())


def perfect_fit(fit: Fit) -> Finding | None:
    """Find a fit that puts every event, or every level, above all the lower rows."""
    y, family = fit.rows.y, fit.design.family
    # Linear terms that separate two classes were refused before the fit.
    is_open = family.escapes(y).all() and (fit.design.smooths or fit.design.groups)
    if not (is_open or family.has_levels):
        return None
    for stride in (1 + len(y) // 1_000, 1):  # a few rows usually show an overlap
        rows, own = fit.rows.take(slice(None, None, stride)), y[::stride]
        eta = regression.mean(fit.posterior, rows)
        if any(eta[own <= x].max() >= eta[own > x].min() for x in np.unique(own)[:-1]):
            return None
    instead = "" if family.has_levels else ", or for prediction alone use BBEClassifier"
    return Finding(
        f"The fit predicts {fit.design.response!r} perfectly. This is separation: nothing in the "
        "data bounds the size of the effects, and their draws and intervals mean nothing. Drop the "
        f"term that gives the response away{instead}.",
        [curve.label for curve in fit.design.smooths],
    )

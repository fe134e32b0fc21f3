"""Classes that the smooths or groups tell apart without error, which only the fit can show."""

from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.checks.finding import Finding


def perfect_fit(fit: Fit) -> Finding | None:
    """Find a fit that puts every event above every other row."""
    assert fit.rows.y is not None
    escapes = fit.design.family.escapes(fit.rows.y)
    if not escapes.all() or not (fit.design.smooths or fit.design.groups):
        return None
    eta = regression.mean(fit.posterior, fit.rows)
    if eta[escapes < 0].max() >= eta[escapes > 0].min():
        return None
    return Finding(
        f"The fit predicts {fit.design.response!r} perfectly. This is separation: nothing in the "
        "data bounds the size of the effects, and their draws and intervals mean nothing. Drop the "
        "term that gives the response away, or for prediction alone use BBEClassifier.",
        [curve.label for curve in fit.design.smooths],
    )

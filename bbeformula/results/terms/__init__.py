"""One term of a model on its own.

A partial effect is a prediction at rows in which every other term is switched off. Each kind of
term has the ``names`` of its inputs, and makes such rows in three ways: ``grid`` over its range,
``at`` new data, and ``isolate`` from rows that are already encoded.
"""

from bbeformula.records import Fit
from bbeformula.results.options import match_label
from bbeformula.results.terms.grids import MAX_GRID_ROWS, Orders
from bbeformula.results.terms.group import GroupEffect
from bbeformula.results.terms.linear import LinearEffect
from bbeformula.results.terms.smooth import SmoothEffect

__all__ = [
    "MAX_GRID_ROWS",
    "Effect",
    "GroupEffect",
    "LinearEffect",
    "Orders",
    "SmoothEffect",
    "find_effect",
]

Effect = SmoothEffect | LinearEffect | GroupEffect


def all_effects(fit: Fit) -> dict[str, Effect]:
    """Return every term by its label, and every single curve by its own."""
    design = fit.design
    effects: dict[str, Effect] = {}
    for position, curve in enumerate(design.smooths):
        siblings = tuple(i for i, other in enumerate(design.smooths) if other.term == curve.term)
        effects[curve.term] = SmoothEffect(fit, curve.term, siblings)
        effects[curve.label] = SmoothEffect(fit, curve.label, (position,))
    for position, group in enumerate(design.groups):
        effects[group.label] = GroupEffect(fit, group.label, position)
    return effects | {label: LinearEffect(fit, label) for label in design.linear_terms}


def find_effect(fit: Fit, label: str) -> Effect:
    """Return the term of the mean or of sigma that has this label."""
    effects = {
        name: effect
        for part in fit.predictors.values()
        for name, effect in all_effects(part).items()
    }
    return effects[match_label(str(label), effects)]

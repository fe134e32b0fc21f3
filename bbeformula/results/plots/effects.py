"""Choose the terms to plot, and the kind of panel for each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from bbeformula.errors import OptionError
from bbeformula.results.options import as_list
from bbeformula.results.plots.curves import draw_curves, draw_levels
from bbeformula.results.plots.layout import Panel, draw
from bbeformula.results.plots.style import Style
from bbeformula.results.plots.surfaces import surface_panels
from bbeformula.results.terms import Effect, GroupEffect, LinearEffect, SmoothEffect, find_effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bbeformula.model import BBEModel
    from bbeformula.results.results import BBEResults


def plot_effects(
    results: BBEResults, terms: str | Sequence[str] | None, ax: Any, style: Style
) -> Figure:
    """Do the work of `BBEResults.plot`."""
    if terms is None:
        effects = [find_effect(results.model, label) for label in _default_terms(results.model)]
        if style.derivative:  # levels have none
            effects = [
                x for x in effects if not isinstance(x, GroupEffect) and x.continuous
            ] or effects
    else:
        effects = [find_effect(results.model, label) for label in as_list(terms)]
    return draw([panel for effect in effects for panel in _panels(results, effect, style)], ax)


def _default_terms(model: BBEModel) -> list[str]:
    design = model._design
    labels = [curve.term for curve in design.smooths] + [group.label for group in design.groups]
    if labels:
        return list(dict.fromkeys(labels))
    linear = [LinearEffect(model, label) for label in design.linear_terms]
    plain = [effect.label for effect in linear if effect.names and len(effect.continuous) < 2]
    return plain or list(design.linear_terms)


def _panels(results: BBEResults, effect: Effect, style: Style) -> list[Panel]:
    if isinstance(effect, GroupEffect):
        return [partial(draw_levels, results, effect, style)]
    if isinstance(effect, SmoothEffect):
        if len(effect.names) == 1:
            return [partial(draw_curves, results, effect, style)]
        return [
            panel for curve in effect.split() for panel in surface_panels(results, curve, style)
        ]
    if len(effect.continuous) > 1:
        raise OptionError(
            f"{effect.label} is a linear term in several numbers, which has no plot. "
            f"partial_effect({effect.label!r}) gives its values on a grid."
        )
    return [partial(draw_curves if effect.continuous else draw_levels, results, effect, style)]

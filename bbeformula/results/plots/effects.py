"""Choose the terms to plot, and the kind of panel for each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bbeformula.errors import OptionError
from bbeformula.families import Submodel
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.observations import typical_observations
from bbeformula.results.options import as_list
from bbeformula.results.plots.curves import draw_curves, draw_levels, draw_pooled
from bbeformula.results.plots.layout import Panel, draw
from bbeformula.results.plots.style import Style
from bbeformula.results.plots.surfaces import surface_panels
from bbeformula.results.terms import Effect, GroupEffect, LinearEffect, SmoothEffect, find_effect


def plot_effects(fit: Fit, terms: str | Sequence[str] | None, ax: Any, style: Style) -> Figure:
    """Do the work of `BBEResults.plot`."""
    if terms is None:
        effects = [
            find_effect(fit, label)
            for part in fit.predictors.values()
            for label in _default_terms(part)
        ]
        if style.derivative:  # levels have none
            effects = [x for x in effects if x.continuous] or effects
        if style.which == "mean":  # which slopes are no part of
            effects = [x for x in effects if not x.is_coefficient] or effects
    else:
        effects = [find_effect(fit, label) for label in as_list(terms)]
    of_sigma = _with_scatter(fit) if any(x.fit is not fit for x in effects) else fit
    panels = (_panels(fit if x.fit is fit else of_sigma, x, style) for x in effects)
    return draw([panel for own in panels for panel in own], ax)


def _with_scatter(fit: Fit) -> Fit:
    """Return the fit of sigma, with the sigma that each residual suggests as its response."""
    own = fit.submodels["sigma"]
    if not fit.has_rows:
        return own
    assert fit.rows.y is not None
    model, eta = typical_observations(fit, fit.rows), regression.mean(fit.posterior, fit.rows)
    sizes = np.abs(model.standardised_residuals(fit.rows.y, eta))
    rows = replace(own.rows, y=sizes * np.sqrt(model.dispersion * np.pi / 2))
    return replace(own, data=replace(own.observed, rows=rows))


def _default_terms(fit: Fit) -> list[str]:
    design = fit.design
    labels = [curve.term for curve in design.smooths] + [group.label for group in design.groups]
    if labels:
        return list(dict.fromkeys(labels))
    linear = [LinearEffect(fit, label) for label in design.linear_terms]
    plain = [effect.label for effect in linear if effect.names and len(effect.continuous) < 2]
    return plain or ([] if isinstance(design.family, Submodel) else list(design.linear_terms))


def _panels(fit: Fit, effect: Effect, style: Style) -> list[Panel]:
    if isinstance(effect, GroupEffect):
        return [partial(draw_pooled if effect.continuous else draw_levels, fit, effect, style)]
    if isinstance(effect, SmoothEffect):
        if len(effect.names) == 1:
            return [partial(draw_curves, fit, effect, style)]
        return [panel for curve in effect.split() for panel in surface_panels(fit, curve, style)]
    if len(effect.continuous) > 1:
        raise OptionError(
            f"{effect.label} is a linear term in several numbers, which has no plot. "
            f"partial_effect({effect.label!r}) gives its values on a grid."
        )
    return [partial(draw_curves if effect.continuous else draw_levels, fit, effect, style)]

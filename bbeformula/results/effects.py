"""Partial effects with their credible bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError, check_choice, check_whole, suggest
from bbeformula.formula import Rows
from bbeformula.formula.baselines import ALL_ROWS
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.draw_summaries import mean_and_sd, summarise_draws
from bbeformula.results.extrapolation import apply_extrapolation
from bbeformula.results.options import check_alpha
from bbeformula.results.prediction import MEAN_COLUMNS, link_to
from bbeformula.results.terms import (
    MAX_GRID_ROWS,
    Effect,
    GroupEffect,
    LinearEffect,
    Orders,
    SmoothEffect,
    find_effect,
)

Derivative = int | Sequence[int] | Mapping[str, int]


def partial_effect(
    fit: Fit,
    term: str,
    new: Any,
    derivative: Derivative,
    band: str,
    alpha: float,
    points: int | None,
    extrapolate: str,
    which: str,
) -> pd.DataFrame:
    """Do the work of `BBEResults.partial_effect`."""
    effect = find_effect(fit, term)
    orders = derivative_orders(effect, derivative)
    if new is not None:
        rows = effect.at(new, orders)
        rows = apply_extrapolation(fit, rows, extrapolate, orders)
        return summarise_effect(effect, rows, orders, band, alpha, which)
    if points is not None:
        check_whole("points", points, 2, MAX_GRID_ROWS)
    grid, rows = effect.grid(points, orders)
    table = summarise_effect(effect, rows, orders, band, alpha, which)
    grid = grid.rename(columns={name: f"`{name}`" for name in MEAN_COLUMNS})
    return pd.concat([grid, table], axis=1)


def derivative_orders(effect: Effect, derivative: Derivative) -> Orders:
    """Return the order of the derivative in each of the term's inputs."""
    names = effect.names
    if isinstance(derivative, Mapping):
        derivative = {str(name).strip("`"): order for name, order in derivative.items()}
        names = [name.strip("`") for name in names]
        for name in derivative:
            if name not in names:
                raise OptionError(f"{effect.label} has no input {name!r}.{suggest(name, names)}")
        orders = tuple(derivative.get(name, 0) for name in names)
    elif isinstance(derivative, Sequence):
        orders = tuple(derivative)
    else:
        orders = (0,) * len(names) if derivative == 0 else (derivative,)
    if len(orders) != len(names):
        example = f", such as derivative={{{names[0]!r}: 1}}" if names else ""
        raise OptionError(
            f"{effect.label} has {len(names)} inputs, so derivative must say which{example}."
        )
    for order in orders:
        check_whole("derivative", order, 0, 2)
    return orders


def summarise_effect(
    effect: Effect, rows: Rows, orders: Orders, band: str, alpha: float, which: str
) -> pd.DataFrame:
    """Return the mean, standard error and band of a term at rows where only it is switched on.

    The simultaneous band is ``mean +- c * se``, where ``c`` is the ``1 - alpha`` quantile over
    draws of the largest standardised deviation over rows (Ruppert, Wand and Carroll, 2003).
    On the scale of the mean, it is the image of that band.
    """
    check_choice("band", band, ("pointwise", "simultaneous"))
    check_alpha(alpha)
    posterior, link = effect.fit.posterior, link_to(effect.fit, which)
    rows = on_scale(effect, rows, orders, which)
    table, moments = np.full((4, len(rows.index)), np.nan), np.full((2, len(rows.index)), np.nan)
    largest = np.zeros(posterior.total_draws)
    for positions, block in regression.blocks(posterior, rows):
        values = regression.draws(posterior, block, derivative=orders if any(orders) else None)
        if isinstance(effect, GroupEffect):
            codes = block.codes[effect.position]
            values += regression.new_group_intercepts(posterior, effect.position, codes)
        table[:, positions] = mean, se, *_ = summarise_draws(values, alpha)
        moments[:, positions] = mean_and_sd(link.inverse(values))
        if band == "simultaneous":
            deviations = abs(values - mean[:, None]) / np.where(se > 0, se, np.inf)[:, None]
            largest = np.maximum(largest, deviations.max(axis=0))
    if band == "simultaneous":
        margin = np.quantile(largest, 1 - alpha) * table[1]
        # A skewed posterior's pointwise band could otherwise reach outside this symmetric one.
        table[2] = np.minimum(table[2], table[0] - margin)
        table[3] = np.maximum(table[3], table[0] + margin)
    table = np.vstack([moments, link.inverse(table[2:])])
    return pd.DataFrame(table.T, index=rows.index, columns=MEAN_COLUMNS)


def on_scale(effect: Effect, rows: Rows, orders: Orders, which: str) -> Rows:
    """For the scale of the mean, add the other linear terms at their baseline to a term's rows."""
    if which != "mean":
        return rows
    if any(orders) or (isinstance(effect, SmoothEffect) and effect.is_coefficient):
        what = "A derivative" if any(orders) else f"The varying coefficient {effect.label}"
        raise OptionError(f'{what} is a slope of the linear predictor. Use which="linear".')
    held = effect.fit.baselines
    linear = np.tile(held[ALL_ROWS], (len(rows), 1))
    for curve, by in zip(effect.fit.design.smooths, rows.by, strict=True):
        if curve.label in held:
            linear[by != 0] = held[curve.label]
    if isinstance(effect, LinearEffect):
        linear[:, effect.term.positions] = rows.linear[:, effect.term.positions]
    return replace(rows, linear=linear)

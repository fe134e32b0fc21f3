"""Partial effects with their credible bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError, check_whole, suggest
from bbeformula.formula import Rows
from bbeformula.formula.design import ALL_ROWS
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.bands import MEAN_COLUMNS, Blocks, band_frame
from bbeformula.results.extrapolation import apply_extrapolation
from bbeformula.results.prediction import link_to
from bbeformula.results.terms import (
    MAX_GRID_ROWS,
    Effect,
    GroupEffect,
    LinearEffect,
    Orders,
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
        given = effect.at(new, orders)
        rows = apply_extrapolation(effect.fit, given, extrapolate, orders)
        table = summarise_effect(effect, rows, orders, band, alpha, which)
        if isinstance(effect, GroupEffect) and any(orders) and extrapolate == "constant":
            is_held = rows.along[effect.position] != given.along[effect.position]
            table.iloc[np.flatnonzero(rows.complete)[is_held]] = 0.0
        return table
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
    effect: Effect,
    rows: Rows,
    orders: Orders,
    band: str,
    alpha: float,
    which: str,
    curves: Sequence[np.ndarray] = (),
) -> pd.DataFrame:
    """Return the mean, standard error and band of a term at rows where only it is switched on."""
    link, rows = link_to(effect.fit, which), on_scale(effect, rows, orders, which)
    return band_frame(_effect_draws(effect, rows, orders), rows.index, band, alpha, link, curves)


def _effect_draws(effect: Effect, rows: Rows, orders: Orders) -> Blocks:
    posterior = effect.fit.posterior
    for positions, block in regression.blocks(posterior, rows):
        values = regression.draws(posterior, block, derivative=orders if any(orders) else None)
        if isinstance(effect, GroupEffect):
            values += regression.new_group_effects(posterior, block, effect.position, *orders[:1])
        yield positions, values


def on_scale(effect: Effect, rows: Rows, orders: Orders, which: str) -> Rows:
    """For the scale of the mean, add the other linear terms at their baseline to a term's rows."""
    if which != "mean":
        return rows
    if any(orders) or effect.is_coefficient:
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

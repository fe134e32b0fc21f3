"""Straight lines that a P-spline prior leaves free, and that other terms contain as well."""

import itertools
from dataclasses import replace

import numpy as np

from bbeformula.formula.design import Design
from bbeformula.formula.rank import dependent_columns
from bbeformula.formula.rows import Rows
from bbeformula.formula.smooths import SmoothTerm


def separate_free_lines(design: Design, rows: Rows) -> Design:
    """Repeat the boundary knots of each term whose free part is in the model already, and say so.

    Otherwise ``x + s(x)`` would have one direction twice with a flat prior, and no posterior.
    """
    taken, shared = [rows.linear], []
    for term, columns in free_lines(design, rows).items():
        if columns and len(dependent_columns(*taken, *columns)):
            shared.append(term)
        else:
            taken += columns
    notes = (
        f"A P-spline prior does not penalise the straight lines in {term}, and other terms contain "
        "one of them too, so the data tell the sum of their effects but hardly the shares. Drop "
        'one of the terms, or use prior="penalty-induced".'
        for term in shared
    )
    curves = (_with_repeated_knots(c) if c.term in shared else c for c in design.smooths)
    return replace(design, smooths=tuple(curves), notes=(*design.notes, *notes))


def free_lines(design: Design, rows: Rows) -> dict[str, list[np.ndarray]]:
    """Return, by term, the columns whose coefficients a P-spline prior leaves flat."""
    free: dict[str, list[np.ndarray]] = {}
    for curve, x, by in zip(design.smooths, rows.inputs, rows.by, strict=True):
        if curve.smooth.margins[0].extended_knots:
            free.setdefault(curve.term, []).extend(_free_columns(curve, x, by))
    return free


def _free_columns(curve: SmoothTerm, x: np.ndarray, by: np.ndarray | None) -> list[np.ndarray]:
    """The products of powers of the inputs that the differences do not see, less the constant."""
    unit = curve.smooth.to_unit(x) - 0.5
    orders = [
        1 if margin.kind == "cc" else min(margin.penalty_order, margin.degree + 1)
        for margin in curve.smooth.margins
    ]
    _, *powers = itertools.product(*map(range, orders))
    return [(unit**power).prod(axis=1) * (1.0 if by is None else by) for power in powers]


def _with_repeated_knots(curve: SmoothTerm) -> SmoothTerm:
    margins = tuple(replace(margin, extended_knots=False) for margin in curve.smooth.margins)
    return replace(curve, smooth=replace(curve.smooth, margins=margins))

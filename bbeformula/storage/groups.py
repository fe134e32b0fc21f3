"""The terms of groups and ``ar()`` as parts of a document, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.formula import GroupTerm
from bbeformula.formula.groups import GroupSpec
from bbeformula.formula.series import SeriesSpec, SeriesTerm
from bbeformula.formula.smooths import SmoothSpec
from bbeformula.posterior import GroupDraws, PooledBatch, PooledDraws
from bbeformula.splines import Margin, Smooth
from bbeformula.storage.notation import Document, require
from bbeformula.storage.reading_smooths import read_options, write_options
from bbeformula.storage.variables import (
    read_grouping,
    read_variable,
    unlearned,
    write_grouping,
    write_variable,
)


class Group(NamedTuple):
    """A term as the formula had it, as it was learned, and its draws."""

    spec: GroupSpec
    term: GroupTerm
    draws: GroupDraws | PooledDraws


def write_group(spec: GroupSpec, term: GroupTerm, draws: GroupDraws | PooledDraws) -> Document:
    entry = {"label": term.label, **write_grouping(term)}
    along = None if term.along is None else write_variable(term.along)
    if isinstance(draws, GroupDraws):
        return {"kind": "groups", **entry, "slope": along, "effects": draws.effects, "sd": draws.sd}
    assert spec.curve is not None
    (margin,), options = draws.smooth.margins, write_options(spec.curve.options[0])
    return {
        "kind": "pooled-curves",
        **entry,
        "input": {"variable": along, "options": options},
        "lower": margin.lower,
        "upper": margin.upper,
        "batches": [batch._asdict() for batch in draws.batches],
        "edf": draws.edf,
    }


def read_group(entry: Document, context: Mapping[str, Any], draws: int) -> Group:
    label, grouping = entry["label"], read_grouping(entry, context)
    factors, levels = tuple(map(unlearned, grouping.factors)), len(grouping.cells)
    if entry["kind"] == "groups":
        slope, sd = entry["slope"] and read_variable(entry["slope"], context), entry["sd"]
        require(
            entry["effects"].shape == (draws, levels) and len(sd) == draws and sd.min() > 0,
            f"{label} must have {draws} draws of {levels} levels and of a positive sd",
        )
        return Group(
            GroupSpec(label, factors, slope and unlearned(slope)),
            GroupTerm(grouping.factors, grouping.cells, label, slope),
            GroupDraws(label, entry["effects"], sd),
        )
    x = read_variable(entry["input"]["variable"], context)
    options = read_options(entry["input"]["options"])
    curve = SmoothSpec(label, (unlearned(x),), (options,), None, "box", None)
    margin = Margin(x.expression.text, entry["lower"], entry["upper"])
    smooth = Smooth(label, (replace(margin, k=options.get("k"), k_max=options.get("k_max")),))
    return Group(
        GroupSpec(label, factors, curve=curve),
        GroupTerm(grouping.factors, grouping.cells, label, x, smooth),
        PooledDraws(smooth, _batches(entry, levels, draws), entry["edf"]),
    )


def _batches(entry: Document, levels: int, draws: int) -> tuple[PooledBatch, ...]:
    batches = tuple(PooledBatch(**each) for each in entry["batches"])
    for own, coefficients, modes, sds in batches:
        size = len(modes)
        shapes = coefficients.shape, modes.shape, sds.shape
        require(
            size >= 4 and shapes == ((levels, size, len(own)), (size, size), (size, len(own))),
            f"each batch of {entry['label']} must have one basis, for {levels} levels",
        )
    listed = sorted(draw for batch in batches for draw in batch.draws.tolist())
    require(
        len(entry["edf"]) == draws and listed == list(range(draws)),
        f"{entry['label']} must have each of {draws} draws once",
    )
    return batches


def write_series(term: SeriesTerm, rho: Floats | None) -> Document:
    return {
        "label": term.label,
        "time": write_variable(term.time),
        "by": term.by and write_grouping(term.by),
        "step": term.step,
        "on_grid": term.on_grid,
        "rho": rho,
    }


def read_series(
    entry: Document, context: Mapping[str, Any], draws: int
) -> tuple[SeriesSpec, SeriesTerm, Floats]:
    label, rho, time = entry["label"], entry["rho"], read_variable(entry["time"], context)
    by = read_grouping(entry["by"], context) if entry["by"] else None
    is_sound = len(rho) == draws and np.abs(rho).max() < 1 and (entry["on_grid"] or rho.min() >= 0)
    require(is_sound and entry["step"] > 0, f"{label} must have a step and {draws} correlations")
    spec = SeriesSpec(label, unlearned(time), tuple(map(unlearned, by.factors if by else ())))
    return spec, SeriesTerm(label, time, by, entry["step"], entry["on_grid"]), rho

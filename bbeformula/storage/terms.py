"""Each kind of term, with its draws, as a part of a document, and back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats
from bbeformula.formula import Design, GroupTerm, Numeric, SmoothTerm
from bbeformula.formula.expression import Expression
from bbeformula.formula.groups import Grouping, GroupSpec
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.series import SeriesSpec, SeriesTerm
from bbeformula.formula.smooths import SmoothSpec, checked_shape
from bbeformula.formula.variables import Factor
from bbeformula.posterior import (
    Basis,
    GroupDraws,
    PooledBatch,
    PooledDraws,
    PredictorDraws,
    SmoothDraws,
)
from bbeformula.priors import PRIORS, Prior
from bbeformula.records import Fit
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.margin import MAX_SIZE
from bbeformula.storage.expressions import read_variable, unlearned, write_variable
from bbeformula.storage.schema import (
    CURVE_DRAWS,
    GROUP_DRAWS,
    MARGIN,
    OPTIONS,
    SERIES,
    SMOOTH,
    SPLINES,
    Document,
    added,
    from_record,
    require,
    to_keywords,
)
from bbeformula.storage.values import Unstorable

Placement = tuple[tuple[float, ...] | None, bool]  # quantiles, and whether the ends are extended


def write_predictor(of: str, part: Fit) -> Document:
    link, terms = part.design.family.link.name, list(_write_terms(part))
    entry = {"of": of, "link": link, "terms": terms, "coefficients": part.posterior.beta}
    return entry | added(remarks=list(part.design.terms.remarks))


def _write_terms(fit: Fit) -> Iterator[Document]:
    design, posterior = fit.design, fit.posterior
    yield from _write_linear(design)
    curves = list(zip(design.smooths, posterior.smooths, strict=True))
    for spec in design.terms.smooths:
        yield _write_smooth(spec, [pair for pair in curves if pair[0].term == spec.label])
    specs = {spec.label: spec for spec in design.terms.groups}
    for group, draws in zip(design.groups, posterior.groups, strict=True):
        yield write_group(specs[group.term], group, draws)
    for offset in design.offsets:
        yield {"kind": "offset", "variable": write_variable(offset)}


def read_predictor(
    entry: Document, design: Design, context: Mapping[str, Any], draws: int
) -> tuple[Design, PredictorDraws]:
    """Put the terms into a design that has none yet, and return it with their draws."""
    link = design.family.link.name
    require(entry["link"] == link, f"the link must be {link}")

    def of_kind(*kinds: str) -> list[Document]:
        return [term for term in entry["terms"] if term["kind"] in kinds]

    linear, written = _read_linear(of_kind("linear"), context)
    shape = draws, len(linear.names)
    require(entry["coefficients"].shape == shape, f"the coefficients must have shape {shape}")
    smooths = [_read_smooth(term, context, draws) for term in of_kind("smooth")]
    curves = [pair for _, own in smooths for pair in own]
    groups = [read_group(term, context, draws) for term in of_kind("groups", "pooled-curves")]
    offsets = tuple(read_variable(term["variable"], context) for term in of_kind("offset"))

    terms = replace(
        design.terms,
        linear=written,
        smooths=tuple(spec for spec, _ in smooths),
        groups=tuple(group.spec for group in groups if not group.term.code),
        remarks=tuple(entry.get("remarks", ())),
        offsets=tuple(map(unlearned, offsets)),
    )
    design = replace(
        design,
        terms=terms,
        linear=linear,
        smooths=tuple(curve for curve, _ in curves),
        groups=tuple(group.term for group in groups),
        offsets=offsets,
    )
    return design, PredictorDraws(
        beta=entry["coefficients"],
        smooths=tuple(each for _, each in curves),
        groups=tuple(group.draws for group in groups),
    )


def check_predictor(design: Design) -> None:
    """Refuse terms that disagree with each other, or with the example row."""
    others = [x.label for x in design.linear.terms] + [x.label for x in design.groups]
    for names in (
        design.linear_names,
        [*others, *(spec.label for spec in design.terms.smooths)],
        [*others, *(curve.label for curve in design.smooths)],
    ):
        require(len(set(names)) == len(names), "two terms or coefficients have the same name")
    for group in design.groups:
        codes = [other.code for other in design.groups if other.term == group.term]
        expected = list(range(len(group.by.levels))) if group.by else [None]
        require(codes == expected, f"{group.term} must have a term for each level of its by")
    read = {name for x in design.linear.variables for name in x.columns}
    require(read <= {*design.predictor_columns}, "a linear term is not in the formula")
    example = design.template
    levels: dict[str, pd.Index] = {}
    for x in (design.outcome, *design.variables):
        if isinstance(x, Factor):
            first = levels.setdefault(x.expression.code, x.levels)
            require(first.equals(x.levels), f"{x.name} must have the same levels in every term")
        if isinstance(x, Numeric):
            value = np.ravel(x.expression.evaluate(example))[0]
            require(not isinstance(value, str), f"{x.name} must not be text")
    width = design.linear.encode(example).shape[1]
    require(width == len(design.linear_names), f"the linear terms must name {width} coefficients")


def _write_linear(design: Design) -> Iterator[Document]:
    written = {tuple(x.code for x in product) for product in design.terms.linear}
    for product, term in zip(design.linear.products, design.linear.terms, strict=True):
        yield {
            "kind": "linear",
            "label": term.label,
            "variables": list(map(write_variable, product)),
            "names": [design.linear_names[at] for at in term.positions],
            "implied": tuple(x.expression.code for x in product) not in written,
        }


def _read_linear(
    entries: list[Document], context: Mapping[str, Any]
) -> tuple[LinearPart, tuple[tuple[Expression, ...], ...]]:
    """Return the linear part, and those of its products that the formula spells out."""
    products = [tuple(read_variable(x, context) for x in each["variables"]) for each in entries]
    labels, names = [each["label"] for each in entries], [each["names"] for each in entries]
    written = (x for x, each in zip(products, entries, strict=True) if not each["implied"])
    return LinearPart.named(products, labels, names), tuple(
        tuple(map(unlearned, x)) for x in written
    )


def _write_smooth(spec: SmoothSpec, curves: list[tuple[SmoothTerm, SmoothDraws]]) -> Document:
    first = curves[0][0]
    placements: dict[tuple[tuple[float, ...] | None, bool], int] = {}

    def splines(margin: Margin) -> Document:
        knots = placements.setdefault((margin.quantiles, margin.extended_knots), len(placements))
        return {**from_record(SPLINES, margin), "knots": knots}

    described = [
        {
            "label": curve.label,
            "prior": _write_prior(curve.prior),
            "inputs": [from_record(MARGIN, x) | splines(x) for x in curve.smooth.margins],
            "bases": [
                [splines(margin) | {"size": int(size)} for margin, size in zip(*basis, strict=True)]
                for basis in draws.bases
            ],
            **from_record(CURVE_DRAWS, draws),
            "secants": _write_secants(draws),
            **added(free_sizes=draws.free_sizes),
        }
        for curve, draws in curves
    ]
    return {
        "kind": "smooth",
        **from_record(SMOOTH, spec),
        "inputs": [
            {"variable": write_variable(x), "options": write_options(options)}
            for x, options in zip(first.inputs, spec.options, strict=True)
        ],
        "by": None if first.multiplier is None else write_variable(first.multiplier),
        "prior": spec.prior and _write_prior(spec.prior),
        "knots": [
            {
                "quantiles": None if quantiles is None else np.array(quantiles),
                "ends": "extended" if extended else "repeated",
            }
            for quantiles, extended in placements
        ],
        "curves": described,
        **added(shape=list(spec.shape)),
    }


def _write_secants(draws: SmoothDraws) -> Document | None:
    ranges = np.array([(margin.lower, margin.upper) for margin in draws.bases[0].margins])
    return None if draws.slope_noise is None else {"ranges": ranges, "doubts": draws.slope_noise}


def _write_prior(prior: Prior) -> Document:
    if PRIORS.get(prior.name) is not type(prior):
        raise Unstorable(type(prior).__name__)
    return {"kind": prior.name, **asdict(prior)}


def _read_smooth(
    term: Document, context: Mapping[str, Any], draws: int
) -> tuple[SmoothSpec, list[tuple[SmoothTerm, SmoothDraws]]]:
    """Return a term as the formula had it, and each of its curves with its draws."""
    inputs = tuple(read_variable(each["variable"], context) for each in term["inputs"])
    by = term["by"] and read_variable(term["by"], context)
    options = tuple(read_options(each["options"]) for each in term["inputs"])
    spec = SmoothSpec(
        inputs=tuple(map(unlearned, inputs)),
        options=options,
        shape=checked_shape(term.get("shape", ()), options, term["domain"]),
        by=by and unlearned(by),
        prior=term["prior"] and read_prior(term["prior"]),
        **to_keywords(SMOOTH, term),
    )
    codes: Sequence[int | None] = range(len(by.levels)) if isinstance(by, Factor) else [None]
    require(len(term["curves"]) == len(codes), f"{term['label']} must have {len(codes)} curve(s)")
    placements = [_read_placement(entry, term["label"]) for entry in term["knots"]]
    curves = []
    for entry, code in zip(term["curves"], codes, strict=True):
        label = entry["label"]
        lengths = {len(each) for each in (entry["inputs"], *entry["bases"])}
        require(lengths == {len(inputs)}, f"{label} and its bases must have {len(inputs)} input(s)")
        margins = [
            Margin(
                x.expression.text, **to_keywords(MARGIN, each), **_read_splines(each, placements)
            )
            for x, each in zip(inputs, entry["inputs"], strict=True)
        ]
        smooth = Smooth(label, tuple(margins), term["domain"])
        curve = SmoothTerm(
            term["label"], smooth, read_prior(entry["prior"]), inputs, by, code, term["interaction"]
        )
        curves.append((curve, _read_draws(entry, smooth, placements, draws)))
    return spec, curves


def read_prior(entry: Document) -> Prior:
    """Return the prior with this name and these keywords."""
    return PRIORS[entry["kind"]](**{name: value for name, value in entry.items() if name != "kind"})


def write_options(options: Document) -> Document:
    """Describe the options that the formula gave for one input."""
    entry = dict.fromkeys(OPTIONS) | options
    if "bounds" in options:
        entry["bounds"] = dict(zip(("lower", "upper"), options["bounds"], strict=True))
    return entry


def read_options(entry: Document) -> Document:
    """Return the options that the formula gave for one input."""
    options = {name: value for name, value in entry.items() if value is not None}
    if "bounds" in options:
        options["bounds"] = options["bounds"]["lower"], options["bounds"]["upper"]
    return options


def _read_placement(entry: Document, label: str) -> Placement:
    quantiles = entry["quantiles"]
    if quantiles is not None:
        in_order = (np.diff(quantiles) >= 0).all() and (np.clip(quantiles, 0, 1) == quantiles).all()
        require(len(set(quantiles)) > 1 and in_order, f"the knots of {label} must rise from 0 to 1")
        quantiles = tuple(quantiles.tolist())
    return quantiles, entry["ends"] == "extended"


def _read_splines(entry: Document, placements: list[Placement]) -> Document:
    require(entry["knots"] < len(placements), "a basis names knots that its term lacks")
    quantiles, extended = placements[entry["knots"]]
    return {**to_keywords(SPLINES, entry), "quantiles": quantiles, "extended_knots": extended}


def _read_basis(entries: list[Document], smooth: Smooth, placements: list[Placement]) -> Basis:
    margins = []
    for own, entry in zip(smooth.margins, entries, strict=True):
        margin = replace(own, k=None, k_max=None, **_read_splines(entry, placements))
        flat = (1,) if margin.kind == "cc" else (1, 2)  # the constant and the lines
        require(
            (margin.smallest <= entry["size"] <= MAX_SIZE or entry["size"] in flat)
            and (margin.kind == "cc") == (own.kind == "cc"),
            f"{smooth.label} cannot have a basis of {entry['size']} {margin.kind!r} splines",
        )
        margins.append(margin)
    return Basis(tuple(margins), tuple(entry["size"] for entry in entries))


def _read_draws(
    entry: Document, smooth: Smooth, placements: list[Placement], draws: int
) -> SmoothDraws:
    """Check all that the compiled loops take on trust."""
    label, index, parameters = smooth.label, entry["basis_of_draw"], entry["parameters"]
    spanned, doubts = smooth, None
    if secants := entry["secants"]:
        ranges, doubts, inputs = secants["ranges"], secants["doubts"], len(smooth.margins)
        shapes_agree = ranges.shape == (inputs, 2) and doubts.shape == (inputs, 2, draws)
        require(
            shapes_agree, f"{label} must have two ends for each input, with {draws} doubts each"
        )
        pairs = zip(smooth.margins, ranges.tolist(), strict=True)
        margins = tuple(replace(margin, lower=low, upper=high) for margin, (low, high) in pairs)
        spanned = replace(smooth, margins=margins)
    bases = tuple(_read_basis(each, spanned, placements) for each in entry["bases"])
    lengths = {len(values) for values in (index, *parameters.values())}
    require(lengths == {draws}, f"{label} must have {draws} draws of its basis and its parameters")
    require("edf" in parameters, f"{label} must have draws of its edf")
    present, counts = np.unique(index, return_counts=True)
    require(present.tolist() == list(range(len(bases))), f"the draws of {label} must use its bases")
    needed = sum(math.prod(x.sizes) * n for x, n in zip(bases, counts.tolist(), strict=True))
    require(len(entry["coefficients"]) == needed, f"{label} must have {needed} coefficients")
    sizes, shape = entry.get("free_sizes"), (draws, len(smooth.margins))
    require(sizes is None or sizes.shape == shape, f"{label} must have {draws} free sizes")
    copied = to_keywords(CURVE_DRAWS, entry)
    return SmoothDraws(smooth, bases, slope_noise=doubts, free_sizes=sizes, **copied)


def write_grouping(grouping: Grouping) -> Document:
    cells = grouping.cells if len(grouping.factors) > 1 else None
    return {"factors": list(map(write_variable, grouping.factors)), "cells": cells}


def read_grouping(entry: Document, context: Mapping[str, Any]) -> Grouping:
    factors, cells = tuple(read_variable(x, context) for x in entry["factors"]), entry["cells"]
    counts = [len(x.levels) for x in factors]
    if cells is None:
        require(len(factors) == 1, "groups without cells must have one factor")
        return Grouping(factors, np.arange(counts[0])[:, None])
    are_distinct = 0 < len(cells) == len(np.unique(cells, axis=0))
    is_sound = are_distinct and cells.shape[1] == len(factors) > 1
    require(
        is_sound and ((cells >= 0) & (cells < counts)).all(),
        "the cells of groups must be distinct combinations of their factors' levels",
    )
    return Grouping(factors, cells)


class Group(NamedTuple):
    """A term as the formula had it, as it was learned, and its draws."""

    spec: GroupSpec
    term: GroupTerm
    draws: GroupDraws | PooledDraws


def write_group(spec: GroupSpec, term: GroupTerm, draws: GroupDraws | PooledDraws) -> Document:
    entry = {"label": term.label, **write_grouping(term)}
    along = None if term.along is None else write_variable(term.along)
    if isinstance(draws, GroupDraws):
        return {"kind": "groups", **entry, "slope": along, **from_record(GROUP_DRAWS, draws)}
    assert spec.curve is not None
    (margin,), options = draws.smooth.margins, write_options(spec.curve.options[0])
    return {
        "kind": "pooled-curves",
        **entry,
        "input": {"variable": along, "options": options},
        "lower": margin.lower,
        "upper": margin.upper,
        **added(
            splines=margin.kind == "cc" and margin.kind,
            by=term.by and {"factor": write_variable(term.by), "level": term.code},
        ),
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
            GroupDraws(**to_keywords(GROUP_DRAWS, entry)),
        )
    x = read_variable(entry["input"]["variable"], context)
    options = read_options(entry["input"]["options"])
    by, code = None, None
    if "by" in entry:
        by, code = read_variable(entry["by"]["factor"], context), entry["by"]["level"]
        require(code < len(by.levels), f"{label} must be of one level of its by")
    margin = Margin(x.expression.text, entry["lower"], entry["upper"], entry.get("splines", "bs"))
    smooth = Smooth(label, (replace(margin, k=options.get("k"), k_max=options.get("k_max")),))
    term = GroupTerm(grouping.factors, grouping.cells, label, x, smooth, by, code)
    curve = SmoothSpec(term.term, (unlearned(x),), (options,), by and unlearned(by), "box", None)
    return Group(
        GroupSpec(term.term, factors, curve=curve),
        term,
        PooledDraws(smooth, _read_batches(entry, levels, draws), entry["edf"]),
    )


def _read_batches(entry: Document, levels: int, draws: int) -> tuple[PooledBatch, ...]:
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
    time, by = write_variable(term.time), term.by and write_grouping(term.by)
    return {**from_record(SERIES, term), "time": time, "by": by, "rho": rho}


def read_series(
    entry: Document, context: Mapping[str, Any], draws: int
) -> tuple[SeriesSpec, SeriesTerm, Floats]:
    label, rho, time = entry["label"], entry["rho"], read_variable(entry["time"], context)
    by = read_grouping(entry["by"], context) if entry["by"] else None
    is_sound = len(rho) == draws and np.abs(rho).max() < 1 and (entry["on_grid"] or rho.min() >= 0)
    require(is_sound and entry["step"] > 0, f"{label} must have a step and {draws} correlations")
    spec = SeriesSpec(label, unlearned(time), tuple(map(unlearned, by.factors if by else ())))
    return spec, SeriesTerm(time=time, by=by, **to_keywords(SERIES, entry)), rho

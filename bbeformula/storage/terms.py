"""Each kind of term, with its draws, as a part of a document, and back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from bbeformula.families import FAMILIES, Family
from bbeformula.formula import Design, GroupTerm, Numeric, SmoothTerm, Terms
from bbeformula.formula.groups import Grouping, GroupSpec
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.smooths import SmoothSpec, checked_shape
from bbeformula.formula.variables import Factor, expressions_of
from bbeformula.posterior import (
    Basis,
    GroupDraws,
    PooledBatch,
    PooledDraws,
    Posterior,
    PredictorDraws,
    SmoothDraws,
)
from bbeformula.posterior.projection import SHAPES
from bbeformula.priors import PRIORS, Prior
from bbeformula.records import Fit
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.margin import MAX_SIZE
from bbeformula.storage.expressions import NUMERIC, variable
from bbeformula.storage.schema import (
    DRAWS,
    MATRIX,
    TABLE_OF_DRAWS,
    VECTOR,
    Added,
    Array,
    Codec,
    Document,
    Kinds,
    Maybe,
    Named,
    Value,
    added,
    from_record,
    require,
    to_keywords,
)
from bbeformula.storage.values import Unstorable

Placement = tuple[tuple[float, ...] | None, bool]  # quantiles, and whether the ends are extended

# By the names and keywords that users write.
PRIOR_KEYWORDS: dict[str, Document] = {
    "penalty-induced": {
        "nu": Maybe(float),
        "c_tau": float,
        "c_lambda": float,
        "tau_min": float,
        "tau": Maybe(float),
        "lambda_": Maybe(float),
        "full_rank": bool,
    },
    "adaptive": {"max_functions": Maybe(int)},
    "zellner-siow": {"nu": Maybe(float)},
    "beta-prime": {"nu": Maybe(float)},
    "robust": {"nu": Maybe(float)},
    "ridge": {"nu": Maybe(float)},
    "pspline": {"a": float, "b": float},
    "pspline-anisotropic": {"a": float, "b": float},
}

# One input's options as the formula gave them, for refits.
_OPTIONS = {
    "bs": Maybe({"bs", "cr", "cc"}),
    "degree": Maybe(int),
    "m": Maybe(int),
    "k": Maybe(int),
    "k_max": Maybe(int),
    "knots": Maybe({"equal", "quantile"}),
    "bounds": Maybe({"lower": Value(), "upper": Value()}),
}


def _write_prior(prior: Prior) -> Document:
    if PRIORS.get(prior.name) is not type(prior):
        raise Unstorable(type(prior).__name__)
    return {"kind": prior.name, **asdict(prior)}


def _read_prior(entry: Document) -> Prior:
    return PRIORS[entry["kind"]](**{name: value for name, value in entry.items() if name != "kind"})


def write_options(options: Document) -> Document:
    """Describe the options that the formula gave for one input."""
    entry = dict.fromkeys(_OPTIONS) | options
    if "bounds" in options:
        entry["bounds"] = dict(zip(("lower", "upper"), options["bounds"], strict=True))
    return entry


def _read_options(entry: Document) -> Document:
    options = {name: value for name, value in entry.items() if value is not None}
    if "bounds" in options:
        options["bounds"] = options["bounds"]["lower"], options["bounds"]["upper"]
    return options


def _write_grouping(grouping: Grouping) -> Document:
    cells = grouping.cells if len(grouping.factors) > 1 else None
    return {"factors": list(grouping.factors), "cells": cells}


def _read_grouping(entry: Document) -> Grouping:
    factors, cells = tuple(entry["factors"]), entry["cells"]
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


_PRIOR = Codec(Kinds(PRIOR_KEYWORDS), _write_prior, _read_prior)
_INPUT = {"variable": variable(*NUMERIC), "options": Codec(_OPTIONS, write_options, _read_options)}
_GROUPING = {"factors": [variable("factor")], "cells": Maybe(Array(np.int64, 2))}

# Fields that are copied to and from an object as they are.
_SMOOTH = {"label": str, "interaction": bool, "domain": {"box", "data"}}
_SPLINES = {"splines": {"bs", "cr", "cc"}, "degree": int}
_MARGIN = {"lower": float, "upper": float, "m": int, "k": Maybe(int), "k_max": Maybe(int)}
_CURVE_DRAWS = {
    "basis_of_draw": Array(np.int64, 1, draws_axis=0),
    "coefficients": VECTOR,
    "parameters": Named(DRAWS),
}
_GROUP_DRAWS = {"label": str, "effects": TABLE_OF_DRAWS, "sd": DRAWS}
_BATCH = {
    "draws": Array(np.int64, 1),
    "coefficients": Array(np.float64, 3),
    "modes": MATRIX,
    "sds": MATRIX,
}
SERIES = {
    "label": str,
    "step": float,
    "on_grid": bool,
    "time": variable(*NUMERIC),
    "by": Maybe(Codec(_GROUPING, _write_grouping, _read_grouping)),
}

_CURVE = {
    "label": str,
    "prior": _PRIOR,
    "inputs": [{**_MARGIN, **_SPLINES, "knots": int}],
    "bases": [[{**_SPLINES, "knots": int, "size": int}]],
    **_CURVE_DRAWS,
    "secants": Maybe({"ranges": MATRIX, "doubts": Array(np.float64, 3, draws_axis=2)}),
    "free_sizes": Added(Array(np.int64, 2, draws_axis=0)),
}
_TERMS = {
    "linear": {
        "label": str,
        "variables": [variable(*NUMERIC, "factor", "matrix")],
        "names": [str],
        "implied": bool,
    },
    "smooth": {
        **_SMOOTH,
        "inputs": [_INPUT],
        "by": Maybe(variable(*NUMERIC, "factor")),
        "prior": Maybe(_PRIOR),
        "knots": [{"quantiles": Maybe(VECTOR), "ends": {"repeated", "extended"}}],
        "curves": [_CURVE],
        "shape": Added([set(SHAPES)]),
    },
    "groups": {**_GROUP_DRAWS, **_GROUPING, "slope": Maybe(variable("number"))},
    "pooled-curves": {
        "label": str,
        **_GROUPING,
        "input": _INPUT,
        "lower": float,
        "upper": float,
        "splines": Added({"cc"}),
        "by": Added({"factor": variable("factor"), "level": int}),
        "batches": [Codec(_BATCH, PooledBatch._asdict, lambda entry: PooledBatch(**entry))],
        "edf": DRAWS,
    },
    "offset": {"variable": variable("number")},
}
PREDICTOR = {
    "of": {"mean", "sigma"},
    "link": {family.link.name for family in FAMILIES.values()},
    "terms": [Kinds(_TERMS)],
    "coefficients": TABLE_OF_DRAWS,
    "remarks": Added([str]),
}


def write_predictor(of: str, part: Fit) -> Document:
    link, terms = part.design.family.link.name, list(_write_terms(part.design, part.posterior))
    entry = {"of": of, "link": link, "terms": terms, "coefficients": part.posterior.beta}
    return entry | added(remarks=list(part.design.terms.remarks))


def _write_terms(design: Design, posterior: Posterior) -> Iterator[Document]:
    written = {tuple(x.code for x in product) for product in design.terms.linear}
    for product, term in zip(design.linear.products, design.linear.terms, strict=True):
        yield {
            "kind": "linear",
            "label": term.label,
            "variables": list(product),
            "names": [design.linear_names[at] for at in term.positions],
            "implied": tuple(x.expression.code for x in product) not in written,
        }
    curves = list(zip(design.smooths, posterior.smooths, strict=True))
    for spec in design.terms.smooths:
        yield _write_smooth(spec, [pair for pair in curves if pair[0].term == spec.label])
    specs = {spec.label: spec for spec in design.terms.groups}
    for group, draws in zip(design.groups, posterior.groups, strict=True):
        yield _write_group(specs[group.term], group, draws)
    for offset in design.offsets:
        yield {"kind": "offset", "variable": offset}


def read_predictor(
    entry: Document, formula: str, family: Family, document: Document
) -> tuple[Design, PredictorDraws]:
    """Return the design of one of a document's predictors, and its draws."""
    require(entry["link"] == family.link.name, f"the link must be {family.link.name}")

    def of_kind(*kinds: str) -> list[Document]:
        return [term for term in entry["terms"] if term["kind"] in kinds]

    lines, beta = of_kind("linear"), entry["coefficients"]
    linear = LinearPart.named((tuple(x["variables"]), x["label"], x["names"]) for x in lines)
    require(beta.shape[1] == len(linear.names), f"there must be {len(linear.names)} coefficients")
    smooths = [_read_smooth(term) for term in of_kind("smooth")]
    curves = [pair for _, own in smooths for pair in own]
    groups = [_read_group(term) for term in of_kind("groups", "pooled-curves")]
    offsets = tuple(term["variable"] for term in of_kind("offset"))
    terms = Terms(
        formula,
        document["response"].expression,
        linear=tuple(expressions_of(x["variables"]) for x in lines if not x["implied"]),
        smooths=tuple(spec for spec, _ in smooths),
        groups=tuple(spec for spec, term, _ in groups if not term.code),
        offsets=expressions_of(offsets),
        family=family,
        remarks=tuple(entry.get("remarks", ())),
    )
    design = Design(
        terms,
        document["response"],
        linear,
        smooths=tuple(curve for curve, _ in curves),
        groups=tuple(term for _, term, _ in groups),
        offsets=offsets,
        weights=document["weights_column"],
        template=document["example_row"],
    )
    return design, PredictorDraws(beta, tuple(x for _, x in curves), tuple(x for *_, x in groups))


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


def _write_smooth(spec: SmoothSpec, curves: list[tuple[SmoothTerm, SmoothDraws]]) -> Document:
    first = curves[0][0]
    placements: dict[tuple[tuple[float, ...] | None, bool], int] = {}

    def splines(margin: Margin) -> Document:
        knots = placements.setdefault((margin.quantiles, margin.extended_knots), len(placements))
        return {**from_record(_SPLINES, margin), "knots": knots}

    described = [
        {
            "label": curve.label,
            "prior": curve.prior,
            "inputs": [from_record(_MARGIN, x) | splines(x) for x in curve.smooth.margins],
            "bases": [
                [splines(margin) | {"size": int(size)} for margin, size in zip(*basis, strict=True)]
                for basis in draws.bases
            ],
            **from_record(_CURVE_DRAWS, draws),
            "secants": _write_secants(draws),
            **added(free_sizes=draws.free_sizes),
        }
        for curve, draws in curves
    ]
    return {
        "kind": "smooth",
        **from_record(_SMOOTH, spec),
        "inputs": [
            {"variable": x, "options": options}
            for x, options in zip(first.inputs, spec.options, strict=True)
        ],
        "by": first.multiplier,
        "prior": spec.prior,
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


def _read_smooth(term: Document) -> tuple[SmoothSpec, list[tuple[SmoothTerm, SmoothDraws]]]:
    """Return a term as the formula had it, and each of its curves with its draws."""
    inputs, by = tuple(each["variable"] for each in term["inputs"]), term["by"]
    options = tuple(each["options"] for each in term["inputs"])
    spec = SmoothSpec(
        inputs=expressions_of(inputs),
        options=options,
        shape=checked_shape(term.get("shape", ()), options, term["domain"]),
        by=by and by.expression,
        prior=term["prior"],
        **to_keywords(_SMOOTH, term),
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
                x.expression.text, **to_keywords(_MARGIN, each), **_read_splines(each, placements)
            )
            for x, each in zip(inputs, entry["inputs"], strict=True)
        ]
        smooth = Smooth(label, tuple(margins), term["domain"])
        curve = SmoothTerm(
            spec.label, smooth, entry["prior"], inputs, by, code, spec.is_interaction
        )
        curves.append((curve, _read_draws(entry, smooth, placements)))
    return spec, curves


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
    return {**to_keywords(_SPLINES, entry), "quantiles": quantiles, "extended_knots": extended}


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


def _read_draws(entry: Document, smooth: Smooth, placements: list[Placement]) -> SmoothDraws:
    """Check all that the compiled loops take on trust."""
    label, inputs, spanned, doubts = smooth.label, len(smooth.margins), smooth, None
    if secants := entry["secants"]:
        ranges, doubts = secants["ranges"], secants["doubts"]
        shapes_agree = ranges.shape == doubts.shape[:2] == (inputs, 2)
        require(shapes_agree, f"{label} must have two ends for each input, each with its doubts")
        pairs = zip(smooth.margins, ranges.tolist(), strict=True)
        margins = tuple(replace(margin, lower=low, upper=high) for margin, (low, high) in pairs)
        spanned = replace(smooth, margins=margins)
    bases = tuple(_read_basis(each, spanned, placements) for each in entry["bases"])
    require("edf" in entry["parameters"], f"{label} must have draws of its edf")
    present, counts = np.unique(entry["basis_of_draw"], return_counts=True)
    require(present.tolist() == list(range(len(bases))), f"the draws of {label} must use its bases")
    needed = sum(math.prod(x.sizes) * n for x, n in zip(bases, counts.tolist(), strict=True))
    require(len(entry["coefficients"]) == needed, f"{label} must have {needed} coefficients")
    sizes = entry.get("free_sizes")
    require(sizes is None or sizes.shape[1] == inputs, f"{label} must have {inputs} free size(s)")
    copied = to_keywords(_CURVE_DRAWS, entry)
    return SmoothDraws(smooth, bases, slope_noise=doubts, free_sizes=sizes, **copied)


def _write_group(spec: GroupSpec, term: GroupTerm, draws: GroupDraws | PooledDraws) -> Document:
    entry = {"label": term.label, **_write_grouping(term)}
    if isinstance(draws, GroupDraws):
        return {"kind": "groups", **entry, "slope": term.along, **from_record(_GROUP_DRAWS, draws)}
    assert spec.curve is not None
    (margin,) = draws.smooth.margins
    return {
        "kind": "pooled-curves",
        **entry,
        "input": {"variable": term.along, "options": spec.curve.options[0]},
        "lower": margin.lower,
        "upper": margin.upper,
        **added(splines=margin.kind == "cc" and margin.kind),
        **added(by=term.by and {"factor": term.by, "level": term.code}),
        "batches": list(draws.batches),
        "edf": draws.edf,
    }


def _read_group(entry: Document) -> tuple[GroupSpec, GroupTerm, GroupDraws | PooledDraws]:
    """Return a term as the formula had it, as it was learned, and its draws."""
    label, grouping = entry["label"], _read_grouping(entry)
    factors, levels = expressions_of(grouping.factors), len(grouping.cells)
    if entry["kind"] == "groups":
        slope, draws = entry["slope"], GroupDraws(**to_keywords(_GROUP_DRAWS, entry))
        is_sound = draws.effects.shape[1] == levels and draws.sd.min() > 0
        require(is_sound, f"{label} must have draws of {levels} levels and of a positive sd")
        term = GroupTerm(grouping.factors, grouping.cells, label, slope)
        return GroupSpec(label, factors, slope and slope.expression), term, draws
    x, options = entry["input"]["variable"], entry["input"]["options"]
    by, code = None, None
    if "by" in entry:
        by, code = entry["by"]["factor"], entry["by"]["level"]
        require(code < len(by.levels), f"{label} must be of one level of its by")
    margin = Margin(x.expression.text, entry["lower"], entry["upper"], entry.get("splines", "bs"))
    smooth = Smooth(label, (replace(margin, k=options.get("k"), k_max=options.get("k_max")),))
    term = GroupTerm(grouping.factors, grouping.cells, label, x, smooth, by, code)
    curve = SmoothSpec(term.term, (x.expression,), (options,), by and by.expression, "box", None)
    pooled = PooledDraws(smooth, tuple(entry["batches"]), entry["edf"])
    _check_batches(pooled, levels)
    return GroupSpec(term.term, factors, curve=curve), term, pooled


def _check_batches(pooled: PooledDraws, levels: int) -> None:
    for own, coefficients, modes, sds in pooled.batches:
        size = len(modes)
        shapes = coefficients.shape, modes.shape, sds.shape
        require(
            size >= 4 and shapes == ((levels, size, len(own)), (size, size), (size, len(own))),
            f"each batch of {pooled.label} must have one basis, for {levels} levels",
        )
    listed = sorted(draw for batch in pooled.batches for draw in batch.draws.tolist())
    require(listed == list(range(len(pooled.edf))), f"{pooled.label} must have each draw once")

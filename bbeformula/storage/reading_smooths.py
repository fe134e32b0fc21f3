"""From a document's smooth term to its curves and their draws."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bbeformula.formula import Numeric, SmoothTerm
from bbeformula.formula.variables import Factor
from bbeformula.posterior import Basis, SmoothDraws
from bbeformula.priors import PRIORS, Prior
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.margin import MAX_SIZE
from bbeformula.storage import schema
from bbeformula.storage.notation import Document, require

Placement = tuple[tuple[float, ...] | None, bool]  # quantiles, and whether the ends are extended


def read_curves(
    term: Document, inputs: tuple[Numeric, ...], by: Numeric | Factor | None, draws: int
) -> list[tuple[SmoothTerm, SmoothDraws]]:
    """Return each curve of a term with its draws."""
    codes: Sequence[int | None] = range(len(by.levels)) if isinstance(by, Factor) else [None]
    require(len(term["curves"]) == len(codes), f"{term['label']} must have {len(codes)} curve(s)")
    placements = [_placement(entry, term["label"]) for entry in term["knots"]]
    curves = []
    for entry, code in zip(term["curves"], codes, strict=True):
        label = entry["label"]
        lengths = {len(each) for each in (entry["inputs"], *entry["bases"])}
        require(lengths == {len(inputs)}, f"{label} and its bases must have {len(inputs)} input(s)")
        margins = [
            _margin(x, each, placements) for x, each in zip(inputs, entry["inputs"], strict=True)
        ]
        smooth = Smooth(label, tuple(margins), term["domain"])
        curve = SmoothTerm(
            term["label"], smooth, read_prior(entry["prior"]), inputs, by, code, term["interaction"]
        )
        curves.append((curve, _draws(entry, smooth, placements, draws)))
    return curves


def read_prior(entry: Document) -> Prior:
    """Return the prior with this name and these keywords."""
    return PRIORS[entry["kind"]](**{name: value for name, value in entry.items() if name != "kind"})


def write_options(options: Document) -> Document:
    """Describe the options that the formula gave for one input."""
    entry = dict.fromkeys(schema.OPTIONS) | options
    if "bounds" in options:
        entry["bounds"] = dict(zip(("lower", "upper"), options["bounds"], strict=True))
    return entry


def read_options(entry: Document) -> Document:
    """Return the options that the formula gave for one input."""
    options = {name: value for name, value in entry.items() if value is not None}
    if "bounds" in options:
        options["bounds"] = options["bounds"]["lower"], options["bounds"]["upper"]
    return options


def _placement(entry: Document, label: str) -> Placement:
    quantiles = entry["quantiles"]
    if quantiles is not None:
        in_order = (np.diff(quantiles) >= 0).all() and (np.clip(quantiles, 0, 1) == quantiles).all()
        require(len(set(quantiles)) > 1 and in_order, f"the knots of {label} must rise from 0 to 1")
        quantiles = tuple(quantiles.tolist())
    return quantiles, entry["ends"] == "extended"


def _splines(entry: Document, placements: list[Placement]) -> Document:
    require(entry["knots"] < len(placements), "a basis names knots that its term lacks")
    quantiles, extended = placements[entry["knots"]]
    return {
        "kind": entry["splines"],
        "degree": entry["degree"],
        "quantiles": quantiles,
        "extended_knots": extended,
    }


def _margin(x: Numeric, entry: Document, placements: list[Placement]) -> Margin:
    return Margin(
        x.expression.text,
        entry["lower"],
        entry["upper"],
        penalty_order=entry["m"],
        k=entry["k"],
        k_max=entry["k_max"],
        **_splines(entry, placements),
    )


def _basis(entries: list[Document], smooth: Smooth, placements: list[Placement]) -> Basis:
    margins = []
    for own, entry in zip(smooth.margins, entries, strict=True):
        margin = replace(own, k=None, k_max=None, **_splines(entry, placements))
        flat = (1,) if margin.kind == "cc" else (1, 2)  # the constant and the lines
        require(
            (margin.smallest <= entry["size"] <= MAX_SIZE or entry["size"] in flat)
            and (margin.kind == "cc") == (own.kind == "cc"),
            f"{smooth.label} cannot have a basis of {entry['size']} {margin.kind!r} splines",
        )
        margins.append(margin)
    return Basis(tuple(margins), tuple(entry["size"] for entry in entries))


def _draws(entry: Document, smooth: Smooth, placements: list[Placement], draws: int) -> SmoothDraws:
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
    bases = tuple(_basis(each, spanned, placements) for each in entry["bases"])
    lengths = {len(values) for values in (index, *parameters.values())}
    require(lengths == {draws}, f"{label} must have {draws} draws of its basis and its parameters")
    require("edf" in parameters, f"{label} must have draws of its edf")
    present, counts = np.unique(index, return_counts=True)
    require(present.tolist() == list(range(len(bases))), f"the draws of {label} must use its bases")
    needed = sum(math.prod(x.sizes) * n for x, n in zip(bases, counts.tolist(), strict=True))
    require(len(entry["coefficients"]) == needed, f"{label} must have {needed} coefficients")
    return SmoothDraws(smooth, bases, index, entry["coefficients"], parameters, doubts)

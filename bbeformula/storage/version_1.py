"""The reader of format version 1, which translates it to a document of version 2.

Version 1 wrote the package's classes field by field. The names here are those that they had then:
they are part of that format, and must not follow the classes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbeformula.storage.schema import Document, check_fields, require
from bbeformula.storage.terms import write_options
from bbeformula.storage.values import Decoder

_PRIORS = {
    "PenaltyInduced": ("penalty-induced", "nu c_tau c_lambda tau_min tau lambda_ full_rank"),
    "Adaptive": ("adaptive", "max_functions"),
    "ZellnerSiow": ("zellner-siow", "nu"),
    "BetaPrime": ("beta-prime", "nu"),
    "Robust": ("robust", "nu"),
    "Ridge": ("ridge", "nu"),
    "PSpline": ("pspline", "a b"),
    "AnisotropicPSpline": ("pspline-anisotropic", "a b"),
}
_FIELDS = {
    "Design": "terms outcome linear smooths groups offsets weights template notes",
    "Terms": "formula response linear smooths groups offsets",
    "SmoothSpec": "label inputs options by domain prior",
    "LinearPart": "products names terms",
    "LinearTerm": "label positions columns",
    "SmoothTerm": "term smooth prior inputs multiplier code",
    "GroupTerm": "expression levels",
    "Numeric": "expression axis",
    "Factor": "expression levels",
    "Matrix": "expression width",
    "Axis": "kind zone",
    "Expression": "text code columns stored supplied state",
    "Smooth": "label margins domain",
    "Margin": "name lower upper kind degree penalty_order k k_max quantiles",
    "Training": "data used given_weights weights_column missing n_missing n_zero_weight",
    "NoisePrior": "kappa a_sigma b_sigma",
    **{name: fields for name, (_, fields) in _PRIORS.items()},
}
_PARTS = ("design", "training", "noise", "witness", "posterior", "fit_options")


@dataclass(frozen=True)
class _Record:
    name: str
    fields: Document


@dataclass(frozen=True)
class _Known:
    name: str


class Version1Decoder(Decoder):
    """Also reads the records, as inert fields."""

    def build(self, kind: str, content: Any) -> Any:
        if kind == "known":
            return _Known(content)
        if kind not in _FIELDS:
            return super().build(kind, content)
        check_fields(content, _FIELDS[kind].split(), kind)
        stored = content.get("stored", {})
        fields = {name: self.decode(x) for name, x in content.items() if name != "stored"}
        if kind == "Expression":
            fields["stored"] = {name: self.decode(x) for name, x in stored.items()}
        return _Record(kind, fields)


def translate(contents: Any, decoder: Decoder) -> Document:
    """Return the contents of version 2 that say the same, with their values already decoded."""
    check_fields(contents, _PARTS, "contents")
    parts = {name: decoder.decode(part) for name, part in contents.items()}
    design, options = _open(parts["design"], "Design"), parts["fit_options"]
    meta, arrays = parts["posterior"]
    check_fields(meta, ("chains", "draws", "smooths", "groups", "notes"), "posterior")
    check_fields(options, ("chains", "draws", "seed", "sampler"), "fit_options")
    check_fields(arrays, _array_names(design), "the posterior's arrays")
    require(all(meta[x] == options[x] for x in ("chains", "draws")), "the draws are counted twice")
    terms = [*_linear(design), *_smooths(design, meta, arrays), *_others(design, meta, arrays)]
    mean = {"of": "mean", "link": "identity", "terms": terms, "coefficients": arrays["beta"]}
    return {
        "formula": _open(design["terms"], "Terms")["formula"],
        "response": _variable(design["outcome"]),
        "sigma_formula": None,
        "trials": None,
        "series": None,
        "family": {
            "kind": "gaussian",
            **_open(parts["noise"], "NoisePrior"),
            "sigma": arrays["sigma"],
        },
        "predictors": [mean],
        "weights_column": design["weights"],
        "example_row": design["template"],
        "rows": _rows(_open(parts["training"], "Training"), design),
        "witness": parts["witness"],
        "sampling": options,
        "notes": {"data": _items(design["notes"]), "priors": meta["notes"], "fit": []},
    }


def _open(record: Any, *names: str) -> Document:
    require(isinstance(record, _Record) and record.name in names, f"a {names[0]} is absent")
    return record.fields


def _items(sequence: Any) -> list[Any]:
    require(isinstance(sequence, tuple | list), f"{sequence!r:.40} must be a sequence")
    return list(sequence)


def _array_names(design: Document) -> list[str]:
    curves, groups = range(len(design["smooths"])), range(len(design["groups"]))
    names = [f"smooth{i}.{x}" for i in curves for x in ("sizes", "parameters", "coefficients")]
    return ["sigma", "beta", *names, *(f"group{i}.{x}" for i in groups for x in ("effects", "sd"))]


def _rows(training: Document, design: Document) -> Document:
    require(training["weights_column"] == design["weights"], "the weights have two names")
    given = training["given_weights"]
    copied = {x: training[x] for x in ("data", "used", "missing", "n_missing", "n_zero_weight")}
    return {"kind": "kept", **copied, "weights": None if given is None else given[copied["used"]]}


def _expression(record: Any) -> Document:
    old = _open(record, "Expression")
    known = {name: x.name for name, x in old["stored"].items() if isinstance(x, _Known)}
    return {
        **{name: old[name] for name in ("text", "code", "columns", "supplied")},
        "values": {name: value for name, value in old["stored"].items() if name not in known},
        "library": known,
        "learned": [{"call": call, "value": value} for call, value in old["state"].items()],
    }


def _variable(record: Any) -> Document:
    old = _open(record, "Numeric", "Factor", "GroupTerm", "Matrix")
    entry = {**old, "expression": _expression(old["expression"])}
    if record.name != "Numeric":
        return {"kind": "matrix" if record.name == "Matrix" else "factor", **entry}
    axis = _open(entry.pop("axis"), "Axis")
    return entry | (axis if axis["kind"] == "date" or axis["zone"] else {"kind": axis["kind"]})


def _prior(record: Any) -> Document:
    keywords = _open(record, *_PRIORS)
    return {"kind": _PRIORS[record.name][0], **keywords}


def _linear(design: Document) -> Iterator[Document]:
    part = _open(design["linear"], "LinearPart")
    spelt_out = _open(design["terms"], "Terms")["linear"]
    written = [[_expression(x)["code"] for x in product] for product in spelt_out]
    terms = [_open(term, "LinearTerm") for term in part["terms"]]
    positions = [at for term in terms for at in term["positions"]]
    require(positions == list(range(len(part["names"]))), "the linear terms must be in order")
    for product, term in zip(part["products"], terms, strict=True):
        variables = list(map(_variable, product))
        yield {
            "kind": "linear",
            "label": term["label"],
            "variables": variables,
            "names": [part["names"][at] for at in term["positions"]],
            "implied": [x["expression"]["code"] for x in variables] not in written,
        }


def _smooths(design: Document, meta: Document, arrays: Document) -> Iterator[Document]:
    curves = [_open(curve, "SmoothTerm") for curve in design["smooths"]]
    specs = [_open(spec, "SmoothSpec") for spec in _open(design["terms"], "Terms")["smooths"]]
    members = [[i for i, x in enumerate(curves) if x["term"] == spec["label"]] for spec in specs]
    require(
        [i for own in members for i in own] == list(range(len(meta["smooths"]))) and all(members),
        "the curves, their terms and their draws must match",
    )
    for spec, own in zip(specs, members, strict=True):
        first = curves[own[0]]
        knots: list[Document] = []
        yield {
            "kind": "smooth",
            "label": spec["label"],
            "inputs": [
                {"variable": _variable(x), "options": write_options(options)}
                for x, options in zip(first["inputs"], spec["options"], strict=True)
            ],
            "by": None if first["multiplier"] is None else _variable(first["multiplier"]),
            "interaction": False,
            "domain": spec["domain"],
            "prior": _prior(spec["prior"]),
            "curves": [_curve(curves[i], meta["smooths"][i], arrays, i, knots) for i in own],
            "knots": knots,
        }


def _curve(
    curve: Document, meta: Document, arrays: Document, number: int, knots: list[Document]
) -> Document:
    """Translate one curve, and add its inputs' knots to those of its term."""
    smooth = _open(curve["smooth"], "Smooth")
    margins = [_open(margin, "Margin") for margin in smooth["margins"]]
    check_fields(meta, (*smooth, "parameters"), "a smooth's draws")
    repeated = (meta["label"], list(meta["margins"]), meta["domain"])
    require(repeated == (smooth["label"], margins, smooth["domain"]), "a curve is described twice")
    splines, inputs = [], []
    for margin in margins:
        splines.append({"splines": margin["kind"], "degree": margin["degree"], "knots": len(knots)})
        quantiles = None if margin["quantiles"] is None else np.array(margin["quantiles"])
        knots.append({"quantiles": quantiles, "ends": "repeated"})
        copied = {name: margin[name] for name in ("lower", "upper", "k", "k_max")}
        inputs.append({**copied, **splines[-1], "m": margin["penalty_order"]})
    # The coefficients were in the sorted order of the distinct sizes.
    sizes, index = np.unique(arrays[f"smooth{number}.sizes"], axis=0, return_inverse=True)
    return {
        "label": smooth["label"],
        "prior": _prior(curve["prior"]),
        "inputs": inputs,
        "bases": [
            [each | {"size": size} for each, size in zip(splines, row, strict=True)]
            for row in sizes.tolist()
        ],
        "basis_of_draw": index.ravel().astype(np.int64),
        "coefficients": arrays[f"smooth{number}.coefficients"],
        "secants": None,
        "parameters": dict(
            zip(meta["parameters"], arrays[f"smooth{number}.parameters"], strict=True)
        ),
    }


def _others(design: Document, meta: Document, arrays: Document) -> Iterator[Document]:
    require(len(meta["groups"]) == len(design["groups"]), "the groups and their draws must match")
    for i, group in enumerate(design["groups"]):
        draws = {name: arrays[f"group{i}.{name}"] for name in ("effects", "sd")}
        factor = _variable(group)
        label = f"re({factor['expression']['text']})"
        yield {
            "kind": "groups",
            "label": label,
            "factors": [factor],
            "cells": None,
            "slope": None,
            **draws,
        }
    for offset in design["offsets"]:
        yield {"kind": "offset", "variable": _variable(offset)}

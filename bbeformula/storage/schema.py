"""What a file of format version 2 holds. docs/saving.md says what each field means.

These names belong to the format, and no class is mentioned. Once released, a field is never
renamed, removed or given another meaning. A later release may add kinds, choices and fields, if
a file that lacks them still reads as before.
"""

import datetime
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.families import FAMILIES, Family
from bbeformula.storage.notation import (
    Array,
    Computed,
    Document,
    Kinds,
    Maybe,
    Named,
    Value,
    check_leaf,
    walk,
)

VECTOR, MATRIX = Array(np.float64, 1), Array(np.float64, 2)

EXPRESSION = {
    "text": str,
    "code": str,
    "columns": [str],
    "values": Named(Value()),
    "library": Named(str),
    "supplied": [str],
    "learned": [{"call": int, "value": Value()}],
}

_ONE_NUMBER = {
    "number": {"expression": EXPRESSION},
    "date": {"expression": EXPRESSION, "zone": Maybe(Value(datetime.tzinfo))},
    "duration": {"expression": EXPRESSION},
}
_FACTOR = {"factor": {"expression": EXPRESSION, "levels": Value(pd.Index)}}
_COLUMNS = {"matrix": {"expression": EXPRESSION, "width": int}}
NUMBER = Kinds({"number": _ONE_NUMBER["number"]})

# By the names and keywords that users write.
PRIOR = Kinds(
    {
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
)

# One input's options as the formula gave them, for refits.
OPTIONS = {
    "bs": Maybe({"bs", "cr", "cc"}),
    "degree": Maybe(int),
    "m": Maybe(int),
    "k": Maybe(int),
    "k_max": Maybe(int),
    "knots": Maybe({"equal", "quantile"}),
    "bounds": Maybe({"lower": Value(), "upper": Value()}),
}

KNOTS = {"quantiles": Maybe(VECTOR), "ends": {"repeated", "extended"}}
_SPLINES = {"splines": {"bs", "cr", "cc"}, "degree": int, "knots": int}

CURVE = {
    "label": str,
    "prior": PRIOR,
    "inputs": [
        {
            "lower": float,
            "upper": float,
            **_SPLINES,
            "m": int,
            "k": Maybe(int),
            "k_max": Maybe(int),
        }
    ],
    "bases": [[{**_SPLINES, "size": int}]],
    "basis_of_draw": Array(np.int64, 1),
    "coefficients": VECTOR,
    "parameters": Named(VECTOR),
    "secants": Maybe({"ranges": MATRIX, "doubts": Array(np.float64, 3)}),
}

_INPUT = {"variable": Kinds(_ONE_NUMBER), "options": OPTIONS}
GROUPING = {"factors": [Kinds(_FACTOR)], "cells": Maybe(Array(np.int64, 2))}
BATCH = {
    "draws": Array(np.int64, 1),
    "coefficients": Array(np.float64, 3),
    "modes": MATRIX,
    "sds": MATRIX,
}

TERM = Kinds(
    {
        "linear": {
            "label": str,
            "variables": [Kinds(_ONE_NUMBER | _FACTOR | _COLUMNS)],
            "names": [str],
            "implied": bool,
        },
        "smooth": {
            "label": str,
            "inputs": [_INPUT],
            "interaction": bool,
            "by": Maybe(Kinds(_ONE_NUMBER | _FACTOR)),
            "domain": {"box", "data"},
            "prior": Maybe(PRIOR),
            "knots": [KNOTS],
            "curves": [CURVE],
        },
        "groups": {
            "label": str,
            **GROUPING,
            "slope": Maybe(NUMBER),
            "effects": MATRIX,
            "sd": VECTOR,
        },
        "pooled-curves": {
            "label": str,
            **GROUPING,
            "input": _INPUT,
            "lower": float,
            "upper": float,
            "batches": [BATCH],
            "edf": VECTOR,
        },
        "offset": {"variable": NUMBER},
    }
)

_NOISE_PRIOR = {"kappa": Maybe(float), "a_sigma": float, "b_sigma": float}
_OPTION_TYPES: dict[Any, Any] = {float: float, tuple[str, ...]: [str]}


def family_of(entry: Document) -> Family:
    """Return the family of this kind, with the options that the entry gives it."""
    where = "contents.family"
    family = FAMILIES[walk(set(FAMILIES), entry.get("kind"), check_leaf, f"{where}.kind")]
    types = _family_options(family)
    options = walk(types, {name: entry.get(name) for name in types}, check_leaf, where)
    return replace(
        family, **{k: tuple(x) if isinstance(x, list) else x for k, x in options.items()}
    )


def _family_options(family: Family) -> Document:
    return {x.name: _OPTION_TYPES[x.type] for x in fields(family)}


def _family(entry: Document) -> Document:
    """A family declares its own fields: its options, and the draws of its parameters."""
    family = family_of(entry)
    options = _NOISE_PRIOR if family.name == "gaussian" else _family_options(family)
    return {"kind": str, **options, **{x.name: VECTOR for x in family.parameters}}


PREDICTOR = {
    "of": {"mean", "sigma"},
    "link": {family.link.name for family in FAMILIES.values()},
    "terms": [TERM],
    "coefficients": MATRIX,
}
SERIES = {
    "label": str,
    "time": Kinds(_ONE_NUMBER),
    "by": Maybe(GROUPING),
    "step": float,
    "on_grid": bool,
    "rho": VECTOR,
}

# For one predictor.
OUTLINE = {
    "columns": Named(Value(pd.Series)),
    "slopes": Named(VECTOR),
    "level_limits": Named(MATRIX),
    "baselines": Named(VECTOR),
}

ROWS = Kinds(
    {
        "kept": {
            "data": Value(pd.DataFrame),
            "used": Array(np.bool_, 1),
            "weights": Maybe(VECTOR),
            "missing": {"drop", "raise"},
            "n_missing": int,
            "n_zero_weight": int,
        },
        "outline": {
            "n_used": int,
            "n_missing": int,
            "n_zero_weight": Maybe(int),
            "rsquared": Maybe(float),
            "edf": float,
            "concurvity": Named(float),
            "notes": [str],
            "predictors": [OUTLINE],
        },
    }
)

CONTENTS = {
    "formula": str,
    "sigma_formula": Maybe(str),
    "response": Kinds({"number": _ONE_NUMBER["number"], **_FACTOR}),
    "trials": Maybe(NUMBER),
    "family": Computed(_family),
    "predictors": [PREDICTOR],
    "series": Maybe(SERIES),
    "weights_column": Maybe(str),
    "example_row": Value(pd.DataFrame),
    "rows": ROWS,
    "witness": MATRIX,
    "sampling": {"chains": int, "draws": int, "sampler": str, "seed": Maybe(int)},
    "notes": {"data": [str], "priors": [str], "fit": [str]},
}

"""From the record of a fit to the contents of a file, and back if their parts agree.

The witness is what some rows were encoded as, which shows on loading that nothing has changed.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats
from bbeformula.errors import StorageError
from bbeformula.families import FAMILIES, Family, Gaussian, Submodel
from bbeformula.formula import Design, Numeric, Rows
from bbeformula.formula.series import SeriesSpec, SeriesTerm
from bbeformula.formula.variables import Factor, expressions_of
from bbeformula.posterior import MEAN, Posterior, PredictorDraws
from bbeformula.priors import NoisePrior
from bbeformula.records import Fit, Specification
from bbeformula.storage import schema
from bbeformula.storage.expressions import variable
from bbeformula.storage.rows import (
    ROWS,
    example_row,
    has_plain_type,
    read_observed,
    read_outline,
    write_rows,
)
from bbeformula.storage.schema import DRAWS, MATRIX, Added, Document, Kinds, Maybe, Value, require
from bbeformula.storage.terms import (
    PREDICTOR,
    SERIES,
    check_predictor,
    read_predictor,
    write_predictor,
)

_WITNESS_ROWS = 50

_NOISE_PRIOR = {"kappa": Maybe(float), "a_sigma": float, "b_sigma": float}
_OPTION_TYPES: dict[Any, Any] = {float: float, tuple[str, ...]: [str]}


def _family_of(entry: Document) -> Family:
    """Return the family of this kind, with the options that the entry gives it."""
    where = "contents.family"
    family = FAMILIES[schema.walk(set(FAMILIES), entry.get("kind"), f"{where}.kind")]
    types = _family_options(family)
    options = schema.walk(types, {name: entry.get(name) for name in types}, where)
    frozen = {name: tuple(x) if isinstance(x, list) else x for name, x in options.items()}
    return replace(family, **frozen)


def _family_options(family: Family) -> Document:
    return {x.name: _OPTION_TYPES[x.type] for x in fields(family)}


def _family_fields(entry: Document) -> Document:
    """A family declares its own fields: its options, and the draws of its parameters."""
    family = _family_of(entry)
    options = _NOISE_PRIOR if family.name == "gaussian" else _family_options(family)
    return {"kind": str, **options, **{x.name: DRAWS for x in family.parameters}}


_CONTENTS = {
    "formula": str,
    "sigma_formula": Maybe(str),
    "response": variable("number", "factor"),
    "trials": Maybe(variable("number")),
    "family": _family_fields,
    "predictors": [PREDICTOR],
    "series": Maybe({**SERIES, "rho": DRAWS}),
    "weights_column": Maybe(str),
    "example_row": Value(pd.DataFrame),
    "rows": Kinds(ROWS),
    "witness": MATRIX,
    "sampling": {
        "chains": int,
        "draws": int,
        "sampler": str,
        "seed": Maybe(int),
        "route": Added(str),
    },
    "notes": {"data": [str], "priors": [str], "fit": [str]},
}


def write_fit(fit: Fit, encode: Callable[[Any], Any]) -> Document:
    """Describe a fit, with each array and value passed through ``encode``."""
    design, posterior = fit.design, fit.posterior
    series = design.series and schema.from_record(SERIES, design.series)
    document = {
        "formula": design.formula,
        "sigma_formula": design.submodels["sigma"].formula if design.submodels else None,
        "response": design.outcome,
        "trials": design.trials,
        "family": _write_family(fit),
        "predictors": [write_predictor(*pair) for pair in fit.predictors.items()],
        "series": series and {**series, "rho": posterior.parameters["rho"]},
        "weights_column": design.weights,
        "example_row": example_row(fit),
        "rows": write_rows(fit),
        "witness": witness(fit),
        "sampling": {
            "chains": posterior.chains,
            "draws": posterior.draws,
            "sampler": fit.sampler,
            "seed": fit.seed,
            **schema.added(route=posterior.route),
        },
        "notes": {
            "data": list(design.notes),
            "priors": list(posterior.notes),
            "fit": list(fit.notes),
        },
    }
    return schema.write(_CONTENTS, document, encode)


def read_fit(contents: Any, decode: Callable[[Any], Any], context: Mapping[str, Any]) -> Fit:
    """Undo `write_fit`, taking the functions that a file cannot hold from ``context``."""
    if lacking := sorted(set(_supplied_names(contents)) - context.keys()):
        pairs = ", ".join(f"{name!r}: {name}" for name in lacking)
        raise StorageError(
            f"The formula {contents['formula']!r} uses {', '.join(lacking)}, and a saved model "
            f"holds no code. If you trust the file, use load(path, context={{{pairs}}})."
        )
    document = schema.read(_CONTENTS, contents, decode, context)
    sampling, notes = document["sampling"], document["notes"]
    chains, draws = sampling["chains"], sampling["draws"]
    counts = {len(entry["coefficients"]) for entry in document["predictors"]}
    require(chains * draws > 0, "there must be some draws")
    require(counts <= {chains * draws}, f"the arrays must have {chains * draws} draws")
    family, noise, parameters = _read_family(document["family"])
    design, predictors = _read_model(document, family)
    if document["series"]:
        design, parameters["rho"] = _with_series(design, document["series"])
    _check_design(design)
    route = sampling.get("route", "")
    posterior = Posterior(chains, draws, predictors, parameters, tuple(notes["priors"]), route)
    read_rows = read_observed if document["rows"]["kind"] == "kept" else read_outline
    data, on_fit = read_rows(document["rows"], design), tuple(notes["fit"])
    fit = Fit(design, noise, data, posterior, sampling["sampler"], sampling["seed"], on_fit)
    _check_witness(fit, document["witness"])
    return fit


def _supplied_names(node: Any) -> Iterator[str]:
    match node:
        case {"expression": {"supplied": list(names)}}:
            yield from schema.walk([str], names, "the names to be supplied")
        case dict() | list():
            for child in node.values() if isinstance(node, dict) else node:
                yield from _supplied_names(child)


def _read_model(document: Document, family: Family) -> tuple[Design, dict[str, PredictorDraws]]:
    outcome, trials = document["response"], document["trials"]
    if family.has_levels:
        levels = tuple(map(str, outcome.levels)) if isinstance(outcome, Factor) else ()
        is_sound = levels and not trials and family.with_levels(levels) == family
        require(is_sound, "the response must have the levels of its family")
    elif isinstance(outcome, Factor) or trials:
        require(family.has_trials, f"a {family.name} response must be one number")
        is_sound = isinstance(outcome, Numeric) or (len(outcome.levels) == 2 and not trials)
        require(is_sound, "a factor response is one of two levels")
    models: dict[str, tuple[str, Family]] = {MEAN: (document["formula"], family)}
    if document["sigma_formula"] is not None:
        require(family.has_additive_noise, f"the {family.name} family has no sigma")
        models["sigma"] = document["sigma_formula"], Submodel("sigma")
    require(
        [entry["of"] for entry in document["predictors"]] == list(models),
        "a model has a predictor of the mean, and then one of sigma if that has a formula",
    )
    designs, predictors = {}, {}
    for name, entry in zip(models, document["predictors"], strict=True):
        designs[name], predictors[name] = read_predictor(entry, *models[name], document)
    design, notes = designs.pop(MEAN), tuple(document["notes"]["data"])
    their_terms = {name: each.terms for name, each in designs.items()}
    terms = replace(design.terms, trials=trials and trials.expression, submodels=their_terms)
    return replace(design, terms=terms, trials=trials, notes=notes, submodels=designs), predictors


def _with_series(design: Design, entry: Document) -> tuple[Design, Floats]:
    """Return the design with its ``ar()``, and the draws of rho."""
    require(design.terms.has_plain_noise, "ar() needs Gaussian noise with one sigma")
    series, rho = SeriesTerm(**schema.to_keywords(SERIES, entry)), entry["rho"]
    is_sound = np.abs(rho).max() < 1 and (series.on_grid or rho.min() >= 0)
    require(is_sound and series.step > 0, f"{series.label} must have a step and correlations")
    by = expressions_of(series.by.factors if series.by else ())
    spec = SeriesSpec(series.label, series.time.expression, by)
    return replace(design, terms=replace(design.terms, series=spec), series=series), rho


def _check_design(design: Design) -> None:
    columns, example = {*design.terms.columns, design.weights} - {None}, design.template
    require(
        example.shape == (1, len(columns)) and set(example) == columns,
        "the example must be one row of the columns that the model reads",
    )
    require(all(has_plain_type(*x) for x in example.items()), "a column has an unknown type")
    for part in design.predictors.values():
        check_predictor(part)
    design.encode_clean(example, response=True)


def _write_family(fit: Fit) -> Document:
    family = fit.design.family
    options = asdict(fit.noise if isinstance(family, Gaussian) else family)
    options = {name: list(x) if isinstance(x, tuple) else x for name, x in options.items()}
    return {"kind": family.name, **options, **fit.family_parameters}


def _read_family(entry: Document) -> tuple[Family, NoisePrior, dict[str, Floats]]:
    """Return the family, the prior on its noise, and the draws of its parameters."""
    family = _family_of(entry)
    require(entry.get("prior_trials", 0) >= 0, "prior_trials must not be negative")
    for x in family.parameters:
        is_in_range = x.lower < entry[x.name].min() and entry[x.name].max() < x.upper
        require(is_in_range, f"{x.name} must have draws between {x.lower:g} and {x.upper:g}")
    noise = NoisePrior(**{x.name: entry[x.name] for x in fields(NoisePrior) if x.name in entry})
    return family, noise, {x.name: entry[x.name] for x in family.parameters}


def witness(specification: Specification) -> np.ndarray:
    """Return evenly spread training rows as numbers; without any, the design's example row."""
    design = specification.design
    if specification.has_rows:
        last = len(specification.rows) - 1
        some = specification.rows.take(np.linspace(0, last, _WITNESS_ROWS).astype(int))
    else:
        some = design.encode_clean(design.template, response=True)
    return np.column_stack([part for part in _arrays(some) if part is not None])


def _arrays(rows: Rows) -> list[np.ndarray | None]:
    # A made-up row may be of an unseen group or series, which is witnessed as -1.
    codes = [np.maximum(each, -1) for each in rows.codes]
    times = None if rows.times is None else np.maximum(rows.times, [-1, -np.inf])
    own = [rows.response, rows.offset, rows.linear, *rows.inputs, *rows.by, *codes, *rows.along]
    return [*own, times, *(x for part in rows.submodels.values() for x in _arrays(part))]


def _check_witness(specification: Specification, expected: np.ndarray) -> None:
    """Refuse a model that does not encode those rows as it did."""
    found = witness(specification)
    if found.shape != expected.shape or not np.all(
        np.abs(found - expected) <= 1e-9 * np.abs(expected).max(axis=0)
    ):
        raise StorageError(
            f"The formula {specification.design.formula!r} no longer gives the values that it "
            "gave when the model was saved. Pass the same functions as then, or fit it again."
        )

"""From the record of a fit to the document that `schema` describes, and back if its parts agree.

The witness is what some rows were encoded as, which shows on loading that nothing has changed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.errors import StorageError
from bbeformula.families import Family, Gaussian, Submodel
from bbeformula.formula import Design, Numeric, Rows, Terms
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.variables import Factor
from bbeformula.posterior import MEAN, Posterior, PredictorDraws
from bbeformula.priors import NoisePrior
from bbeformula.records import Fit, Specification
from bbeformula.results.parameters import family_parameters
from bbeformula.storage.expressions import read_variable, unlearned, write_variable
from bbeformula.storage.rows import (
    example_row,
    has_plain_type,
    read_observed,
    read_outline,
    write_rows,
)
from bbeformula.storage.schema import Document, added, family_of, require
from bbeformula.storage.terms import (
    check_predictor,
    read_predictor,
    read_series,
    write_predictor,
    write_series,
)

_WITNESS_ROWS = 50


def write_fit(fit: Fit) -> Document:
    """Describe a fit. The arrays and values in the document are not yet encoded."""
    design, posterior = fit.design, fit.posterior
    return {
        "formula": design.formula,
        "sigma_formula": design.submodels["sigma"].formula if design.submodels else None,
        "response": write_variable(design.outcome),
        "trials": None if design.trials is None else write_variable(design.trials),
        "family": write_family(fit),
        "predictors": [write_predictor(name, part) for name, part in fit.predictors.items()],
        "series": design.series and write_series(design.series, posterior.parameters["rho"]),
        "weights_column": design.weights,
        "example_row": example_row(fit),
        "rows": write_rows(fit),
        "witness": witness(fit),
        "sampling": {
            "chains": posterior.chains,
            "draws": posterior.draws,
            "sampler": fit.sampler,
            "seed": fit.seed,
            **added(route=posterior.route),
        },
        "notes": {
            "data": list(design.notes),
            "priors": list(posterior.notes),
            "fit": list(fit.notes),
        },
    }


def read_fit(document: Document, context: Mapping[str, Any]) -> Fit:
    """Build a fit, taking the functions that a file cannot hold from ``context``."""
    if lacking := sorted(set(_supplied_names(document)) - context.keys()):
        pairs = ", ".join(f"{name!r}: {name}" for name in lacking)
        raise StorageError(
            f"The formula {document['formula']!r} uses {', '.join(lacking)}, and a saved model "
            f"holds no code. If you trust the file, use load(path, context={{{pairs}}})."
        )
    sampling = document["sampling"]
    draws = sampling["chains"] * sampling["draws"]
    require(draws > 0, "there must be some draws")
    family, noise, parameters = read_family(document["family"], draws)
    design, predictors = _read_model(document, family, context, draws)
    if document["series"]:
        require(design.terms.has_plain_noise, "ar() needs Gaussian noise with one sigma")
        spec, series, parameters["rho"] = read_series(document["series"], context, draws)
        design = replace(design, terms=replace(design.terms, series=spec), series=series)
    _check_design(design)
    on_priors = tuple(document["notes"]["priors"])
    posterior = Posterior(sampling["chains"], sampling["draws"], predictors, parameters, on_priors)
    posterior = replace(posterior, route=sampling.get("route", ""))
    read_rows = read_observed if document["rows"]["kind"] == "kept" else read_outline
    data = read_rows(document["rows"], design)
    notes = tuple(document["notes"]["fit"])
    fit = Fit(design, noise, data, posterior, sampling["sampler"], sampling["seed"], notes)
    check_witness(fit, document["witness"])
    return fit


def _supplied_names(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and isinstance(node.get("expression"), dict):
        yield from node["expression"]["supplied"]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _supplied_names(child)


def _read_model(
    document: Document, family: Family, context: Mapping[str, Any], draws: int
) -> tuple[Design, dict[str, PredictorDraws]]:
    outcome = read_variable(document["response"], context)
    trials = document["trials"] and read_variable(document["trials"], context)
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
    weights, example = document["weights_column"], document["example_row"]
    designs, predictors = {}, {}
    for entry, (name, (formula, own)) in zip(document["predictors"], models.items(), strict=True):
        terms = Terms(formula, unlearned(outcome), (), (), (), (), own)
        bare = Design(terms, outcome, LinearPart(()), (), (), (), weights, example)
        designs[name], predictors[name] = read_predictor(entry, bare, context, draws)
    design = designs.pop(MEAN)
    their_terms = {name: each.terms for name, each in designs.items()}
    terms = replace(design.terms, trials=trials and unlearned(trials), submodels=their_terms)
    notes = tuple(document["notes"]["data"])
    return replace(design, terms=terms, trials=trials, notes=notes, submodels=designs), predictors


def _check_design(design: Design) -> None:
    columns, example = {*design.terms.columns, design.weights} - {None}, design.template
    require(
        example.shape == (1, len(columns)) and set(example) == columns,
        "the example must be one row of the columns that the model reads",
    )
    require(all(has_plain_type(*pair) for pair in example.items()), "a column has an unknown type")
    for part in design.predictors.values():
        check_predictor(part)
    design.encode_clean(example, response=True)


def write_family(fit: Fit) -> Document:
    """Describe the family."""
    family = fit.design.family
    options = asdict(fit.noise if isinstance(family, Gaussian) else family)
    options = {name: list(x) if isinstance(x, tuple) else x for name, x in options.items()}
    return {"kind": family.name, **options, **family_parameters(fit.design, fit.posterior)}


def read_family(entry: Document, draws: int) -> tuple[Family, NoisePrior, dict[str, Floats]]:
    """Return the family, the prior on its noise, and the draws of its parameters."""
    family = family_of(entry)
    require(entry.get("prior_trials", 0) >= 0, "prior_trials must not be negative")
    for x in family.parameters:
        values = entry[x.name]
        require(
            len(values) == draws and x.lower < values.min() and values.max() < x.upper,
            f"{x.name} must have {draws} draws between {x.lower:g} and {x.upper:g}",
        )
    noise = NoisePrior(**{x.name: entry[x.name] for x in fields(NoisePrior) if x.name in entry})
    return family, noise, {x.name: entry[x.name] for x in family.parameters}


def witness(specification: Specification) -> np.ndarray:
    """Return evenly spread training rows as numbers; without any, the design's example row."""
    design = specification.design
    if specification.has_rows:
        rows = specification.rows
        some = rows.take(np.linspace(0, len(rows) - 1, _WITNESS_ROWS).astype(int))
    else:
        some = design.encode_clean(design.template, response=True)
    return np.column_stack([part for part in _arrays(some) if part is not None])


def _arrays(rows: Rows) -> list[np.ndarray | None]:
    # A made-up row may be of an unseen group or series, which is witnessed as -1.
    codes = [np.maximum(each, -1) for each in rows.codes]
    times = None if rows.times is None else np.maximum(rows.times, [-1, -np.inf])
    own = [rows.y, rows.offset, rows.linear, *rows.inputs, *rows.by, *codes, *rows.along, times]
    return [*own, *(x for part in rows.submodels.values() for x in _arrays(part))]


def check_witness(specification: Specification, expected: np.ndarray) -> None:
    """Refuse a model that does not encode those rows as it did."""
    found = witness(specification)
    if found.shape != expected.shape or not np.all(
        np.abs(found - expected) <= 1e-9 * np.abs(expected).max(axis=0)
    ):
        raise StorageError(
            f"The formula {specification.design.formula!r} no longer gives the values that it "
            "gave when the model was saved. Pass the same functions as then, or fit it again."
        )

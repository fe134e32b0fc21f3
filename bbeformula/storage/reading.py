"""From a document that follows the `schema` to the record of a fit, if its parts agree."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bbeformula.errors import StorageError
from bbeformula.families import Family, Submodel
from bbeformula.formula import Design, Numeric, Terms
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.variables import Factor
from bbeformula.posterior import MEAN, Posterior, PredictorDraws
from bbeformula.records import Fit
from bbeformula.storage.families import read_family
from bbeformula.storage.groups import read_series
from bbeformula.storage.notation import Document, require
from bbeformula.storage.reading_predictors import check_predictor, read_predictor
from bbeformula.storage.reading_rows import is_plain, read_observed, read_outline
from bbeformula.storage.variables import read_variable, unlearned
from bbeformula.storage.witness import check_witness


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
    require(all(is_plain(*pair) for pair in example.items()), "a column has an unknown type")
    for part in design.predictors.values():
        check_predictor(part)
    design.encode_clean(example, response=True)

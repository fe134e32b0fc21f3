"""From a document that follows the `schema` to the record of a fit, if its parts agree."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bbeformula.errors import StorageError
from bbeformula.families import Family, LogSigma
from bbeformula.formula import Design, Numeric, Terms
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.variables import Factor
from bbeformula.posterior import Posterior
from bbeformula.records import Fit
from bbeformula.storage.families import read_family, read_parameters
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
    (family, noise), sampling = read_family(document["family"]), document["sampling"]
    design, posterior = _design_and_posterior(document, family, context)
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


def _design_and_posterior(
    document: Document, family: Family, context: Mapping[str, Any]
) -> tuple[Design, Posterior]:
    chains, per_chain = document["sampling"]["chains"], document["sampling"]["draws"]
    require(chains * per_chain > 0, "there must be some draws")
    outcome = read_variable(document["response"], context)
    trials = document["trials"] and read_variable(document["trials"], context)
    if isinstance(outcome, Factor):
        require(len(outcome.levels) == 2 and not trials, "a factor response is one of two levels")
    is_one_number = not trials and isinstance(outcome, Numeric)
    require(is_one_number or family.has_trials, f"a {family.name} response must be one number")
    predictors, of_sigma = document["predictors"], document["sigma_formula"]
    require(
        [each["of"] for each in predictors] == ["mean", "sigma"][: 1 + (of_sigma is not None)],
        "a model has a predictor of the mean, and then one of sigma if that has a formula",
    )

    terms = Terms(document["formula"], unlearned(outcome), (), (), (), (), family)
    weights, example = document["weights_column"], document["example_row"]
    bare = Design(terms, outcome, LinearPart(()), (), (), (), weights, example)
    parameters = read_parameters(document["family"], chains * per_chain)
    no_terms = Posterior(chains, per_chain, parameters["sigma"], np.empty((0, 0)))
    design, posterior = read_predictor(predictors[0], bare, no_terms, context)
    terms = replace(design.terms, trials=trials and unlearned(trials))
    design = replace(design, trials=trials, notes=tuple(document["notes"]["data"]))
    posterior = replace(posterior, notes=tuple(document["notes"]["priors"]), **parameters)
    if document["series"]:
        require(terms.has_plain_noise and not of_sigma, "ar() needs Gaussian noise with one sigma")
        spec, series, rho = read_series(document["series"], context, chains * per_chain)
        terms, design = replace(terms, series=spec), replace(design, series=series)
        posterior = replace(posterior, rho=rho)
    if of_sigma is not None:
        require(family.has_additive_noise, f"the {family.name} family has no sigma")
        bare = replace(bare, terms=replace(bare.terms, formula=of_sigma, family=LogSigma()))
        own, draws = read_predictor(predictors[1], bare, no_terms, context)
        terms, design = replace(terms, log_sigma=own.terms), replace(design, log_sigma=own)
        posterior = replace(posterior, log_sigma=draws)
    design = replace(design, terms=terms)
    _check_design(design)
    return design, posterior


def _check_design(design: Design) -> None:
    columns, example = {*design.terms.columns, design.weights} - {None}, design.template
    require(
        example.shape == (1, len(columns)) and set(example) == columns,
        "the example must be one row of the columns that the model reads",
    )
    require(all(is_plain(*pair) for pair in example.items()), "a column has an unknown type")
    for part in (design, design.log_sigma) if design.log_sigma else (design,):
        check_predictor(part)
    design.encode_clean(example, response=True)

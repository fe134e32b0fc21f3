"""From the record of a fit to the document that `schema` describes."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd

from bbeformula.formula import Design, SmoothTerm
from bbeformula.formula.smooths import SmoothSpec
from bbeformula.posterior import SmoothDraws
from bbeformula.priors import PRIORS, Prior
from bbeformula.records import Fit, Outline
from bbeformula.results.concurvity import measure_concurvity
from bbeformula.splines import Margin
from bbeformula.storage import schema
from bbeformula.storage.families import write_family
from bbeformula.storage.groups import write_group, write_series
from bbeformula.storage.notation import Document
from bbeformula.storage.plain_values import Unstorable
from bbeformula.storage.reading_smooths import write_options
from bbeformula.storage.trimming import trim_frame
from bbeformula.storage.variables import write_variable
from bbeformula.storage.witness import witness


def write_fit(fit: Fit) -> Document:
    """Describe a fit. The arrays and values in the document are not yet encoded."""
    design, posterior = fit.design, fit.posterior
    return {
        "formula": design.formula,
        "sigma_formula": design.submodels["sigma"].formula if design.submodels else None,
        "response": write_variable(design.outcome),
        "trials": None if design.trials is None else write_variable(design.trials),
        "family": write_family(fit),
        "predictors": [_predictor(name, part) for name, part in fit.predictors.items()],
        "series": design.series and write_series(design.series, posterior.parameters["rho"]),
        "weights_column": design.weights,
        "example_row": _example_row(fit),
        "rows": _rows(fit),
        "witness": witness(fit),
        "sampling": {
            "chains": posterior.chains,
            "draws": posterior.draws,
            "sampler": fit.sampler,
            "seed": fit.seed,
        },
        "notes": {
            "data": list(design.notes),
            "priors": list(posterior.notes),
            "fit": list(fit.notes),
        },
    }


def _predictor(of: str, part: Fit) -> Document:
    link, terms = part.design.family.link.name, list(_terms(part))
    return {"of": of, "link": link, "terms": terms, "coefficients": part.posterior.beta}


def _example_row(fit: Fit) -> pd.DataFrame:
    if fit.has_rows:  # trimmed with the others, so that it has the same categories
        return trim_frame(fit.training.data, fit.design.terms).head(1).reset_index(drop=True)
    return trim_frame(fit.design.template, fit.design.terms)


def _rows(fit: Fit) -> Document:
    if isinstance(outline := fit.data, Outline):
        concurvity = measure_concurvity(fit)
        return {
            "kind": "outline",
            "n_used": outline.counts.used,
            "n_missing": outline.counts.missing,
            "n_zero_weight": outline.counts.zero_weight,
            "rsquared": outline.rsquared if np.isfinite(outline.rsquared) else None,
            "edf": concurvity.edf,
            "concurvity": dict(concurvity.shares),
            "notes": list(concurvity.notes),
            "predictors": [
                {name: dict(getattr(part.data, name)) for name in schema.OUTLINE}
                for part in fit.predictors.values()
            ],
        }
    training = fit.training
    return {
        "kind": "kept",
        "data": trim_frame(training.data, fit.design.terms),
        "used": training.used,
        "weights": training.weights,
        "missing": training.missing,
        "n_missing": training.n_missing,
        "n_zero_weight": training.n_zero_weight,
    }


def _terms(fit: Fit) -> Iterator[Document]:
    design, posterior = fit.design, fit.posterior
    yield from _linear_terms(design)
    curves = list(zip(design.smooths, posterior.smooths, strict=True))
    for spec in design.terms.smooths:
        yield _smooth(spec, [pair for pair in curves if pair[0].term == spec.label])
    yield from map(write_group, design.terms.groups, design.groups, posterior.groups)
    for offset in design.offsets:
        yield {"kind": "offset", "variable": write_variable(offset)}


def _linear_terms(design: Design) -> Iterator[Document]:
    written = {tuple(x.code for x in product) for product in design.terms.linear}
    for product, term in zip(design.linear.products, design.linear.terms, strict=True):
        yield {
            "kind": "linear",
            "label": term.label,
            "variables": list(map(write_variable, product)),
            "names": [design.linear_names[at] for at in term.positions],
            "implied": tuple(x.expression.code for x in product) not in written,
        }


def _smooth(spec: SmoothSpec, curves: list[tuple[SmoothTerm, SmoothDraws]]) -> Document:
    first = curves[0][0]
    placements: dict[tuple[tuple[float, ...] | None, bool], int] = {}

    def splines(margin: Margin) -> Document:
        knots = placements.setdefault((margin.quantiles, margin.extended_knots), len(placements))
        return {"splines": margin.kind, "degree": margin.degree, "knots": knots}

    def family(margin: Margin) -> Document:
        limits = {"m": margin.penalty_order, "k": margin.k, "k_max": margin.k_max}
        return {"lower": margin.lower, "upper": margin.upper, **splines(margin), **limits}

    described = [
        {
            "label": curve.label,
            "prior": _prior(curve.prior),
            "inputs": list(map(family, curve.smooth.margins)),
            "bases": [
                [splines(margin) | {"size": int(size)} for margin, size in zip(*basis, strict=True)]
                for basis in draws.bases
            ],
            "basis_of_draw": draws.basis_of_draw,
            "coefficients": draws.coefficients,
            "parameters": draws.parameters,
            "secants": _secants(draws),
        }
        for curve, draws in curves
    ]
    return {
        "kind": "smooth",
        "label": spec.label,
        "inputs": [
            {"variable": write_variable(x), "options": write_options(options)}
            for x, options in zip(first.inputs, spec.options, strict=True)
        ],
        "interaction": spec.is_interaction,
        "by": None if first.multiplier is None else write_variable(first.multiplier),
        "domain": spec.domain,
        "prior": spec.prior and _prior(spec.prior),
        "knots": [
            {
                "quantiles": None if quantiles is None else np.array(quantiles),
                "ends": "extended" if extended else "repeated",
            }
            for quantiles, extended in placements
        ],
        "curves": described,
    }


def _secants(draws: SmoothDraws) -> Document | None:
    ranges = np.array([(margin.lower, margin.upper) for margin in draws.bases[0].margins])
    return None if draws.slope_noise is None else {"ranges": ranges, "doubts": draws.slope_noise}


def _prior(prior: Prior) -> Document:
    if PRIORS.get(prior.name) is not type(prior):
        raise Unstorable(type(prior).__name__)
    return {"kind": prior.name, **asdict(prior)}

"""From terms and a frame to a `Specification`, and from that to a `Fit`."""

from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.families import Gaussian
from bbeformula.formula import Design, Rows, Terms, as_frame, learn_design, read_training
from bbeformula.formula.default_priors import with_papers_prior
from bbeformula.formula.linear import spans
from bbeformula.formula.shapes import with_shapes
from bbeformula.posterior import MEAN, Posterior
from bbeformula.priors import BetaPrime, NoisePrior, Robust
from bbeformula.records import Fit, Observed, Specification
from bbeformula.sampling import sample
from bbeformula.sampling.problem import (
    CentredData,
    GroupData,
    InteractionData,
    PooledData,
    Predictor,
    Problem,
    SmoothData,
)


def specify(
    terms: Terms, frame: pd.DataFrame, weights: Any, missing: str, noise: NoisePrior
) -> Specification:
    """Clean the rows, and learn the terms from them."""
    training = read_training(terms, frame, weights, missing)
    design, rows = learn_design(terms, training)
    _check_priors(design, noise)
    return Specification(design, noise, Observed(training, rows, frame.copy(deep=False)))


def _check_priors(design: Design, noise: NoisePrior) -> None:
    """Refuse the priors that only independent Gaussian noise with one sigma gives a meaning."""
    if design.terms.has_plain_noise:
        return
    model = _describe_noise(design)
    if given := [name for name, value in asdict(noise).items() if value]:
        lack = "has a prior of its own" if design.family.has_additive_noise else "has no sigma"
        raise OptionError(
            f"{given[0]} sets a prior in terms of sigma, and {model} {lack}. Leave it out."
        )
    for curve in (curve for part in design.predictors.values() for curve in part.smooths):
        if isinstance(curve.prior, BetaPrime | Robust):
            raise OptionError(
                f"The {curve.prior.name} prior of {curve.term} is derived from the Gaussian "
                f'likelihood, and cannot serve {model}. Use "zellner-siow", or the default.'
            )


def _describe_noise(design: Design) -> str:
    if not isinstance(design.family, Gaussian):
        return f"the {design.family.name} family"
    return f"a model with {design.series.label if design.series else 'sigma='}"


def with_data(specification: Specification, data: Any) -> Specification:
    """Return the same model of other data. An array of weights carries over by position."""
    old = specification.training
    weights = old.weights_column or old.given_weights
    terms = specification.design.terms
    return specify(terms, as_frame(data), weights, old.missing, specification.noise)


def subset(specification: Specification, positions: np.ndarray) -> Specification:
    """Return the model learned from some of the rows used, on the domain of them all."""
    whole = specification.training
    training = whole.take(positions)
    design, rows = learn_design(specification.design.terms, training, whole.data)
    return Specification(design, specification.noise, Observed(training, rows))


def as_problem(specification: Specification) -> Problem:
    """Return the arrays and priors that the samplers take."""
    design, rows = specification.design, specification.rows
    assert rows.y is not None
    predictors = {MEAN: _predictor(design, rows)}
    predictors |= {
        name: _predictor(own, rows.submodels[name]) for name, own in design.submodels.items()
    }
    problem = Problem(rows.y, predictors, rows.weights, design.family, specification.noise)
    if design.series and rows.times is not None:
        order, lags = design.series.arrange(rows.times)
        return replace(problem, order=order, lags=lags)
    return problem


def _predictor(design: Design, rows: Rows) -> Predictor:
    smooths, groups = [], []
    for curve, x, by in zip(design.smooths, rows.inputs, rows.by, strict=True):
        kind = InteractionData if curve.is_interaction else SmoothData
        has_random_level = design.groups and curve.code is not None and kind is SmoothData
        if has_random_level and by is not None and not spans(rows.linear, by):
            kind = CentredData
        smooths.append(kind(curve.smooth, x, by, curve.prior))
    for group, codes, along in zip(design.groups, rows.codes, rows.along, strict=True):
        given = group.label, np.maximum(codes, 0), len(group.cells)
        if group.smooth is None or along is None:
            groups.append(GroupData(*given, along))
        else:
            own = None if group.by is None else (codes >= 0).astype(float)
            groups.append(PooledData(*given, own, smooth=group.smooth, x=along))
    offset = rows.offset if design.offsets else None
    return Predictor(rows.linear, tuple(smooths), tuple(groups), offset)


def draw_fit(
    specification: Specification, *, seed: Any, sampler: str = "collapsed", **options: Any
) -> Fit:
    """Draw from the posterior, with the options of `sample`. No warning is given here."""
    if sampler == "paper" and not specification.design.terms.has_plain_noise:
        raise OptionError(
            'sampler="paper" draws from conditional distributions that only plain Gaussian noise '
            f"has, and cannot serve {_describe_noise(specification.design)}. Leave it out."
        )
    if sampler == "paper":
        specification = replace(specification, design=with_papers_prior(specification.design))
    posterior = sample(as_problem(specification), seed=seed, sampler=sampler, **options)
    whole_seed = int(seed) if isinstance(seed, Integral) else None
    design, noise, data = specification.design, specification.noise, specification.data
    posterior, notes = with_shapes(design, specification.rows, posterior)
    if design.family.has_levels:
        posterior = _intercept_into_thresholds(posterior)
    return Fit(design, noise, data, posterior, sampler, whole_seed, tuple(notes))


def _intercept_into_thresholds(posterior: Posterior) -> Posterior:
    """Take the intercept, which is the first linear column, off the thresholds and make it zero."""
    intercept, beta = posterior.beta[:, 0], posterior.beta.copy()
    beta[:, 0] = 0
    thresholds = {name: centred - intercept for name, centred in posterior.parameters.items()}
    return replace(posterior.with_terms(beta=beta), parameters=thresholds)

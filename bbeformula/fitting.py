"""From terms and a frame to a `Specification`, and from that to a `Fit`."""

from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError
from bbeformula.families import Gaussian
from bbeformula.formula import Design, Terms, as_frame, learn_design, read_training
from bbeformula.formula.default_priors import with_papers_prior
from bbeformula.priors import BetaPrime, NoisePrior, Robust
from bbeformula.records import Fit, Observed, Specification
from bbeformula.sampling import GroupData, Problem, SmoothData, sample


def specify(
    terms: Terms, frame: pd.DataFrame, weights: Any, missing: str, noise: NoisePrior
) -> Specification:
    """Clean the rows, and learn the terms from them."""
    training = read_training(terms, frame, weights, missing)
    design, rows = learn_design(terms, training)
    _check_priors(design, noise)
    return Specification(design, noise, Observed(training, rows, frame.copy(deep=False)))


def _check_priors(design: Design, noise: NoisePrior) -> None:
    """Refuse the priors that only a Gaussian response gives a meaning."""
    if isinstance(design.family, Gaussian):
        return
    family = f"the {design.family.name} family"
    if given := [name for name, value in asdict(noise).items() if value]:
        raise OptionError(
            f"{given[0]} sets a prior in terms of sigma, and {family} has no sigma. Leave it out."
        )
    for curve in design.smooths:
        if isinstance(curve.prior, BetaPrime | Robust):
            raise OptionError(
                f"The {curve.prior.name} prior of {curve.term} is derived from the Gaussian "
                f'likelihood, and cannot serve {family}. Use "zellner-siow", or the default.'
            )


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
    curves = zip(design.smooths, rows.inputs, rows.by, strict=True)
    groups = zip(design.groups, rows.codes, strict=True)
    likelihood = design.family.likelihood(rows.y, rows.weights_or_ones)
    return Problem(
        y=rows.y - rows.offset if design.offsets else rows.y,
        linear=rows.linear,
        weights=rows.weights,
        smooths=tuple(SmoothData(curve.smooth, x, by, curve.prior) for curve, x, by in curves),
        groups=tuple(GroupData(g.label, codes, len(g.levels)) for g, codes in groups),
        noise=specification.noise,
        likelihood=likelihood,
        offset=rows.offset if likelihood and design.offsets else None,
    )


def draw_fit(
    specification: Specification, *, seed: Any, sampler: str = "collapsed", **options: Any
) -> Fit:
    """Draw from the posterior, with the options of `sample`. No warning is given here."""
    family = specification.design.family
    if sampler == "paper" and not isinstance(family, Gaussian):
        raise OptionError(
            'sampler="paper" draws from conditional distributions that only a Gaussian response '
            f"has, and cannot serve the {family.name} family. Leave it out."
        )
    if sampler == "paper":
        specification = replace(specification, design=with_papers_prior(specification.design))
    posterior = sample(as_problem(specification), seed=seed, sampler=sampler, **options)
    whole_seed = int(seed) if isinstance(seed, Integral) else None
    design, noise, data = specification.design, specification.noise, specification.data
    return Fit(design, noise, data, posterior, sampler, whole_seed)

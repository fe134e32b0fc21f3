"""From terms and a frame to a `Specification`, and from that to a `Fit`."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.formula import Terms, as_frame, learn_design, read_training
from bbeformula.formula.default_priors import with_default_prior
from bbeformula.priors import NoisePrior, PenaltyInduced
from bbeformula.records import Fit, Observed, Specification
from bbeformula.sampling import GroupData, Problem, SmoothData, sample


def specify(
    terms: Terms, frame: pd.DataFrame, weights: Any, missing: str, noise: NoisePrior
) -> Specification:
    """Clean the rows, and learn the terms from them."""
    training = read_training(terms, frame, weights, missing)
    design, rows = learn_design(terms, training)
    return Specification(design, noise, Observed(training, rows, frame.copy(deep=False)))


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
    return Problem(
        y=rows.y - rows.offset if design.offsets else rows.y,
        linear=rows.linear,
        weights=rows.weights,
        smooths=tuple(SmoothData(curve.smooth, x, by, curve.prior) for curve, x, by in curves),
        groups=tuple(GroupData(g.label, codes, len(g.levels)) for g, codes in groups),
        noise=specification.noise,
    )


def draw_fit(
    specification: Specification, *, seed: Any, sampler: str = "collapsed", **options: Any
) -> Fit:
    """Draw from the posterior, with the options of `sample`. No warning is given here."""
    if sampler == "paper":
        design = with_default_prior(specification.design, PenaltyInduced())
        specification = replace(specification, design=design)
    posterior = sample(as_problem(specification), seed=seed, sampler=sampler, **options)
    whole_seed = int(seed) if isinstance(seed, Integral) else None
    design, noise, data = specification.design, specification.noise, specification.data
    return Fit(design, noise, data, posterior, sampler, whole_seed)

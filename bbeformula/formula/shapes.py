"""``shape=``: projecting the draws of each curve that has one, and moving the other terms along."""

from dataclasses import replace

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.formula.design import Design, Rows
from bbeformula.posterior import MEAN, Posterior, PredictorDraws
from bbeformula.posterior.projection import Projection

_SAMPLE_ROWS = 500
_CONTRADICTED = 4.0  # posterior standard deviations
_FEWEST_DRAWS = 20  # that tell a standard deviation


def with_shapes(design: Design, rows: Rows, posterior: Posterior) -> tuple[Posterior, list[str]]:
    """Return the projected posterior, and a warning for each shape that the data contradict."""
    predictors, parameters, notes = dict(posterior.predictors), dict(posterior.parameters), []
    for name, own in {MEAN: rows, **rows.submodels}.items():
        part, free = design.predictors[name], predictors[name]
        shapes = {spec.label: spec.shape for spec in part.terms.smooths}
        done: set[int] = set()
        for at, curve in enumerate(part.smooths):
            if not (shape := shapes[curve.term]):
                continue
            # The curves of one term share no rows, and one that has its shape must keep it.
            done.add(at)
            kept = done | {i for i, other in enumerate(part.smooths) if other.term == curve.term}
            predictors[name], strain = _with_shape(predictors[name], own, at, shape, kept)
            if strain > _CONTRADICTED and posterior.total_draws >= _FEWEST_DRAWS:
                notes.append(
                    f"The data contradict that {curve.label} is {' and '.join(shape)}: the shape "
                    f"moves the curve by up to {strain:,.1f} standard errors, so its band is not "
                    "to be trusted. Fit it without shape= to see where."
                )
        if done and name in parameters:
            change = (predictors[name].beta - free.beta) @ own.linear.mean(axis=0)
            parameters[name] = parameters[name] * part.family.link.inverse(change)
    return replace(posterior, predictors=predictors, parameters=parameters), notes


def _with_shape(
    draws: PredictorDraws, rows: Rows, at: int, shape: tuple[str, ...], kept: set[int]
) -> tuple[PredictorDraws, float]:
    """Project one curve. Surfaces, and the curves to be ``kept``, do not follow it."""
    by = rows.by[at]
    by = np.ones(len(rows)) if by is None else by
    level = _level(draws, rows, by)
    projection = Projection(draws.smooths[at], shape, _own_inputs(rows, at), level)
    smooths = [
        curve
        if i in kept or len(curve.smooth.margins) > 1
        else projection.follow_curve(curve, _own_inputs(rows, i))
        for i, curve in enumerate(draws.smooths)
    ]
    smooths[at] = projection.curve
    groups = tuple(map(projection.follow_groups, draws.groups))
    moved = PredictorDraws(projection.follow(draws.beta), tuple(smooths), groups)
    lacking = level + projection.rise - _level(moved, rows, by)
    constant = np.linalg.lstsq(rows.linear, by)[0]
    return replace(moved, beta=moved.beta + np.outer(lacking, constant)), projection.strain


def _own_inputs(rows: Rows, at: int) -> Floats:
    by, x = rows.by[at], rows.inputs[at][:, 0]
    return x if by is None else x[by != 0]


def _level(draws: PredictorDraws, rows: Rows, by: Floats) -> Floats:
    """Return each draw's multiple of ``by`` that is nearest to its linear terms and groups."""
    own = np.flatnonzero(by)
    if len(own) > _SAMPLE_ROWS:
        own = np.random.default_rng(0).choice(own, _SAMPLE_ROWS, replace=False)
    some = rows.take(own)
    total = some.linear @ draws.beta.T
    for group, codes, along in zip(draws.groups, some.codes, some.along, strict=True):
        group.add_draws(total, codes, along)
    return by[own] @ total / (by[own] @ by[own])

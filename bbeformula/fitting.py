"""From terms and a frame to a `Specification`, and from that to a `Fit`."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import chunks
from bbeformula.errors import DataError, OptionError
from bbeformula.families import Gaussian
from bbeformula.formula import Design, Rows, Terms, as_frame, learn_design, read_training
from bbeformula.formula.frames import is_partitioned
from bbeformula.formula.learning import with_papers_prior
from bbeformula.formula.linear import spans
from bbeformula.formula.shapes import with_shapes
from bbeformula.partitioned.census import take_census
from bbeformula.partitioned.reading import Reader, encode
from bbeformula.partitioned.source import Source, add, showing
from bbeformula.partitioned.support import refuse_sampler, refuse_unsupported, with_constants
from bbeformula.posterior import MEAN, Posterior
from bbeformula.priors import BetaPrime, NoisePrior, Robust
from bbeformula.records import Fit, Observed, RowCounts, Specification
from bbeformula.sampling import sample
from bbeformula.sampling.problem import (
    CentredData,
    GroupData,
    InteractionData,
    PooledData,
    Predictor,
    Problem,
    SmoothData,
    Sum,
)

_VALUES_AT_ONCE = 2**24  # of a partition's encoded rows


def specify(
    terms: Terms, frame: Any, weights: Any, missing: str, noise: NoisePrior
) -> Specification:
    """Clean the rows of a pandas or a Dask frame, and learn the terms from them."""
    if is_partitioned(frame):
        refuse_unsupported(terms, weights)
        reader = Reader(terms, weights, missing)
        return specify_partitioned(reader, Source(frame).reading(reader.columns), noise)
    training = read_training(terms, frame, weights, missing)
    design, rows = learn_design(terms, training)
    _check_priors(design, noise)
    return Specification(design, noise, Observed.whole(training, rows, frame.copy(deep=False)))


def specify_partitioned(
    reader: Reader, source: Source, noise: NoisePrior, whole: pd.DataFrame | None = None
) -> Specification:
    """Learn the terms from a sample of the rows. ``whole`` is as in `learn_design`."""
    passes = 1
    if terms := with_constants(reader, source):
        reader, passes = replace(reader, terms=terms), 2
    census = take_census(reader, source)
    size = len(census.data)
    try:
        training = read_training(reader.terms, census.data, reader.weights, reader.missing)
        training = replace(training, notes=training.notes + census.notes)
        design, rows = learn_design(reader.terms, training, whole)
    except DataError as error:
        if size == census.n_used:
            raise
        raise DataError(
            f"{error} (This was found in a sample of {size:,} of the {census.n_used:,} rows, which "
            "has their extremes and all their levels.)"
        ) from error
    _check_priors(design, noise)
    zero_weight = None if rows.weights is None else census.n_zero_weight
    counts = RowCounts(census.n_used, census.n_missing, zero_weight, size, passes)
    data = Observed(training, rows, counts, 1 / census.chances, census.is_fair, partitions=source)
    return Specification(design, noise, data)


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
    frame = data if is_partitioned(data) else as_frame(data)
    return specify(terms, frame, weights, old.missing, specification.noise)


def subset(specification: Specification, positions: np.ndarray) -> Specification:
    """Return the model learned from some of the rows used, on the domain of them all."""
    whole = specification.training
    training = whole.take(positions)
    design, rows = learn_design(specification.design.terms, training, whole.data)
    return Specification(design, specification.noise, Observed.whole(training, rows))


def as_problem(specification: Specification) -> Problem:
    """Return the arrays and priors that the samplers take."""
    design, rows = specification.design, specification.rows
    predictors = {MEAN: _predictor(design, rows)}
    predictors |= {
        name: _predictor(own, rows.submodels[name]) for name, own in design.submodels.items()
    }
    problem = Problem(rows.y, predictors, rows.weights, design.family, specification.noise)
    if design.series and rows.times is not None:
        order, lags = design.series.arrange(rows.times)
        return replace(problem, order=order, lags=lags)
    return problem


def _kinds(design: Design, rows: Rows) -> list[type[SmoothData]]:
    kinds = []
    for curve, by in zip(design.smooths, rows.by, strict=True):
        kind = InteractionData if curve.is_interaction else SmoothData
        has_random_level = design.groups and curve.code is not None and kind is SmoothData
        if has_random_level and by is not None and not spans(rows.linear, by):
            kind = CentredData
        kinds.append(kind)
    return kinds


def _predictor(
    design: Design, rows: Rows, kinds: list[type[SmoothData]] | None = None
) -> Predictor:
    curves = zip(kinds or _kinds(design, rows), design.smooths, rows.inputs, rows.by, strict=True)
    smooths = [kind(curve.smooth, x, by, curve.prior) for kind, curve, x, by in curves]
    groups: list[GroupData] = []
    for group, codes, along in zip(design.groups, rows.codes, rows.along, strict=True):
        given = group.label, np.maximum(codes, 0), len(group.cells)
        if group.smooth is None or along is None:
            groups.append(GroupData(*given, along))
        else:
            own = None if group.by is None else (codes >= 0).astype(float)
            groups.append(PooledData(*given, own, smooth=group.smooth, x=along))
    offset = rows.offset if design.offsets else None
    return Predictor(rows.linear, tuple(smooths), tuple(groups), offset)


@dataclass(eq=False)
class _Partitions:
    """Gives the sampler the rows of a Dask frame, and counts its passes."""

    specification: Specification
    passes: int = 0

    @property
    def count(self) -> int:
        return self.specification.data.counts.n_used

    def total(self, function: Callable[[Problem], Sum], label: str) -> Sum:
        model = self.specification
        self.passes += 1
        shared = model.reader, model.design, model.noise, _kinds(model.design, model.rows)
        total = model.partitions.total(partial(_sum_of_partition, function, *shared), label)
        if total is None or total.count != self.count:
            raise DataError(
                f"The Dask DataFrame had {self.count:,} rows to use, and now has "
                f"{total.count if total else 0:,}. It is read several times, so it must stay the "
                "same: leave its files alone, and seed whatever is random in it."
            )
        return total.value


@dataclass(frozen=True)
class _Counted:
    count: int
    value: Any

    def __add__(self, other: "_Counted") -> "_Counted":
        return _Counted(self.count + other.count, self.value + other.value)


def _sum_of_partition(
    function: Callable[[Problem], Any],
    reader: Reader,
    design: Design,
    noise: NoisePrior,
    kinds: list[type[SmoothData]],
    frame: pd.DataFrame,
    _: int,
) -> _Counted | None:
    width = len(reader.columns) + len(design.linear_names) + len(design.smooths)
    total = None
    for block in chunks(len(frame), _VALUES_AT_ONCE // width):
        if (training := reader.read(frame.iloc[block])) is not None:
            rows = encode(design, training)
            predictors = {MEAN: _predictor(design, rows, kinds)}
            part = Problem(rows.y, predictors, rows.weights, design.family, noise)
            total = add(total, _Counted(len(rows), function(part)))
    return total


def _as_sampled(problem: Problem, stands_for: np.ndarray) -> Problem:
    """Give a sample that favours rare events the offset of a case-control study.

    Newton's method starts on these rows, and would otherwise spend passes on the intercept.
    """
    family, y, weights = problem.family, problem.y, problem.weights_or_ones
    if family.has_levels or not family.escapes(y).any():
        return problem
    means = np.array([np.average(y, weights=weights * counts) for counts in (1, stands_for)])
    (of_sample, of_all), mean = family.link(means), problem.predictors[MEAN]
    offset = mean.offset_or_zeros + (of_sample - of_all)
    return replace(problem, predictors={MEAN: replace(mean, offset=offset)})


def draw_fit(
    specification: Specification, *, seed: Any, sampler: str = "collapsed", **options: Any
) -> Fit:
    """Draw from the posterior, with the options of `sample`. No warning is given here."""
    if specification.is_partitioned:
        refuse_sampler(sampler)
    if sampler == "paper" and not specification.design.terms.has_plain_noise:
        raise OptionError(
            'sampler="paper" draws from conditional distributions that only plain Gaussian noise '
            f"has, and cannot serve {_describe_noise(specification.design)}. Leave it out."
        )
    if sampler == "paper":
        specification = replace(specification, design=with_papers_prior(specification.design))
    problem, parts = as_problem(specification), _Partitions(specification)
    if specification.data.counts.is_sample:
        problem = replace(_as_sampled(problem, specification.observed.stands_for), partitions=parts)
    with showing(options.get("progress")):
        posterior = sample(problem, seed=seed, sampler=sampler, **options)
    whole_seed = int(seed) if isinstance(seed, Integral) else None
    design, noise, data = specification.design, specification.noise, specification.observed
    if data.counts.passes:
        assert parts.passes or not data.counts.is_sample, "the draws must rest on all the rows"
        data = replace(data, counts=data.counts._replace(passes=data.counts.passes + parts.passes))
    posterior, notes = with_shapes(design, specification.rows, posterior)
    if design.family.has_levels:
        posterior = _intercept_into_thresholds(posterior)
    return Fit(design, noise, data, posterior, sampler, whole_seed, (*notes, *posterior.cautions))


def _intercept_into_thresholds(posterior: Posterior) -> Posterior:
    """Take the intercept, which is the first linear column, off the thresholds and make it zero."""
    intercept, beta = posterior.beta[:, 0], posterior.beta.copy()
    beta[:, 0] = 0
    thresholds = {name: centred - intercept for name, centred in posterior.parameters.items()}
    return replace(posterior.with_terms(beta=beta), parameters=thresholds)

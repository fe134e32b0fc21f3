"""The plain records of a model and of its fit, which every layer above works from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Mask
from bbeformula.errors import DataError
from bbeformula.formula import Design, Rows, Training
from bbeformula.formula.design import baselines, level_limits
from bbeformula.partitioned.reading import Reader
from bbeformula.partitioned.source import Source
from bbeformula.posterior import MEAN, Posterior
from bbeformula.priors import NoisePrior

_NOT_KEPT = (
    "This needs the rows of the Dask DataFrame, which a saved or pickled model does not hold. Pass "
    "rows of your own as new, where the method takes them, or build the model from the frame again."
)


class RowCounts(NamedTuple):
    """How many rows were used and left out. Without weights, ``n_zero_weight`` is None.

    If they were partitioned: how many were brought into memory, and the passes made over them all.
    """

    n_used: int
    n_missing: int
    n_zero_weight: int | None
    n_sampled: int | None = None
    passes: int | None = None

    @property
    def is_sample(self) -> bool:
        """Whether fewer rows were brought into memory than were used."""
        return self.n_sampled not in (None, self.n_used)


class Concurvity(NamedTuple):
    """The total edf, the concurvity by label, and warnings of effects that are confused."""

    edf: float
    shares: Mapping[str, float]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Observed:
    """The training rows, as cleaned and as encoded; of a Dask frame, a sample (see `Census`).

    Attributes
    ----------
    counts, stands_for
        The counts of all the rows, and how many of those used each of these stands for.
    is_typical
        Marks the rows whose residuals are like those of all the rows used.
    source, partitions
        The caller's whole frame, whose other columns may name folds, or else where its partitions
        lie. Neither is saved nor pickled.
    """

    training: Training
    rows: Rows
    counts: RowCounts
    stands_for: Floats
    is_typical: Mask
    source: pd.DataFrame | None = None
    partitions: Source | None = None

    @classmethod
    def whole(cls, training: Training, rows: Rows, source: pd.DataFrame | None = None) -> Self:
        """Hold all the rows used."""
        zero_weight = None if rows.weights is None else training.n_zero_weight
        counts = RowCounts(len(rows), training.n_missing, zero_weight)
        return cls(training, rows, counts, np.ones(len(rows)), np.ones(len(rows), bool), source)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "source": None, "partitions": None}


@dataclass(frozen=True, eq=False)
class Outline:
    """What the summary and the effects need to know of training rows that are not kept.

    Attributes
    ----------
    columns
        For the columns of the linear terms, their levels, or even steps over their range.
    slopes
        By the label of a varying coefficient, the slope of each linear column in its ``by``.
    level_limits, baselines
        As in `Specification`.
    concurvity, submodels
        What the terms share, and by its name the outline of each parameter's formula.
    """

    counts: RowCounts
    rsquared: float
    columns: Mapping[str, pd.Series]
    slopes: Mapping[str, Floats]
    level_limits: Mapping[str, Floats]
    baselines: Mapping[str, Floats]
    concurvity: Concurvity | None = None
    submodels: Mapping[str, "Outline"] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Specification:
    """A model with its priors and its data, ready to be fitted."""

    design: Design
    noise: NoisePrior
    data: Observed | Outline

    @property
    def has_rows(self) -> bool:
        return isinstance(self.data, Observed)

    @property
    def observed(self) -> Observed:
        """The training rows; asking a model that has none is an error."""
        if isinstance(self.data, Outline) and self.data.counts.passes:
            raise DataError(_NOT_KEPT)
        if isinstance(self.data, Outline):
            raise DataError(
                "This needs the training rows, and the model was saved without them (data=False). "
                "Pass rows of your own as new, where the method takes them, or save the original "
                "fit with data=True."
            )
        return self.data

    @property
    def is_partitioned(self) -> bool:
        """Whether `training` and `rows` are only a sample of a Dask frame's."""
        return self.has_rows and self.data.counts.passes is not None

    @property
    def partitions(self) -> Source:
        if isinstance(self.data, Outline) or self.data.partitions is None:
            raise DataError(_NOT_KEPT)
        return self.data.partitions

    @property
    def reader(self) -> Reader:
        return Reader(self.design.terms, self.design.weights, self.training.missing)

    def refuse_partitioned(self, what: str, instead: str) -> None:
        """Refuse what would bring all the rows of a Dask frame into memory."""
        if self.is_partitioned:
            raise DataError(
                f"{what} would bring all {self.data.counts.n_used:,} rows of the Dask DataFrame "
                f"into memory. {instead}."
            )

    @property
    def training(self) -> Training:
        return self.observed.training

    @property
    def rows(self) -> Rows:
        return self.observed.rows

    @cached_property
    def level_limits(self) -> Mapping[str, Floats]:
        """By label, the limits of each curve whose level of a ``by`` covers less than the rest."""
        if isinstance(self.data, Outline):
            return self.data.level_limits
        return level_limits(self.design, self.rows)

    @cached_property
    def baselines(self) -> Mapping[str, Floats]:
        """Where the linear columns are held when one term is shown on the scale of the mean."""
        if isinstance(self.data, Outline):
            return self.data.baselines
        return baselines(self.design, self.rows, self.data.stands_for)

    def column(self, name: str) -> pd.Series:
        """Return a column of the training rows, or without them what stands in for it."""
        if isinstance(self.data, Outline) and name in self.data.columns:
            return self.data.columns[name]
        return self.training.data[name]


@dataclass(frozen=True, eq=False)
class Fit(Specification):
    """A specification with its draws.

    ``seed`` is None unless it was a whole number. ``notes`` say what the residuals showed.
    """

    posterior: Posterior
    sampler: str
    seed: int | None
    notes: tuple[str, ...] = ()

    @property
    def specification(self) -> Specification:
        """The model alone, without the weight of its draws."""
        return Specification(self.design, self.noise, self.data)

    @property
    def typical(self) -> "Fit":
        """The fit with only those of its rows whose residuals speak for all the rows used."""
        data = self.observed
        if data.is_typical.all():
            return self
        own = np.flatnonzero(data.is_typical)
        data = replace(data, training=data.training.take(own), rows=data.rows.take(own))
        data = replace(data, stands_for=data.stands_for[own], is_typical=data.is_typical[own])
        return replace(self, data=data)

    @cached_property
    def submodels(self) -> dict[str, "Fit"]:
        """By name, each parameter's formula as a fit of its own, which has no response."""
        fits = {}
        for name, design in self.design.submodels.items():
            if isinstance(self.data, Outline):
                data: Observed | Outline = self.data.submodels[name]
            else:
                data = Observed.whole(self.training, self.rows.submodels[name])
            fits[name] = replace(
                self, design=design, data=data, posterior=self.posterior.submodel(name)
            )
        return fits

    @property
    def predictors(self) -> dict[str, "Fit"]:
        """The fit of each linear predictor by name, the mean's first."""
        return {MEAN: self, **self.submodels}

    def map_predictors(self, change: Callable[["Fit"], "Fit"]) -> "Fit":
        """Change the design, the data and the draws of each predictor, and join them again."""
        fit = change(self)
        parts = {name: change(part) for name, part in self.submodels.items()}
        designs = {name: part.design for name, part in parts.items()}
        terms = replace(fit.design.terms, submodels={name: x.terms for name, x in designs.items()})
        draws = {name: x.posterior.predictors[MEAN] for name, x in {MEAN: fit, **parts}.items()}
        data = fit.data
        if isinstance(data, Outline):
            outlines = {name: x.data for name, x in parts.items() if isinstance(x.data, Outline)}
            data = replace(data, submodels=outlines)
        else:
            rows = {name: part.rows for name, part in parts.items()}
            data = replace(data, rows=replace(data.rows, submodels=rows))
        return replace(
            fit,
            design=replace(fit.design, terms=terms, submodels=designs),
            data=data,
            posterior=replace(fit.posterior, predictors=draws),
        )

    @property
    def family_parameters(self) -> dict[str, Floats]:
        """The draws of the family's own parameters, such as sigma."""
        return {x.name: self.posterior.parameters[x.name] for x in self.design.family.parameters}

    @property
    def sampler_options(self) -> dict[str, Any]:
        """The options under which a refit is like this one."""
        posterior = self.posterior
        return {"chains": posterior.chains, "draws": posterior.draws, "sampler": self.sampler}

"""What was learned from the training frame, and the arrays that it makes of any frame."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats
from bbeformula.errors import DataError, warn
from bbeformula.families import Family
from bbeformula.formula.expression import columns_of
from bbeformula.formula.frames import (
    as_frame,
    clean,
    column_names,
    conform,
    is_missing,
    lost_digits,
    read_weights,
    select,
)
from bbeformula.formula.groups import GroupTerm, is_unseen
from bbeformula.formula.linear import LinearPart, LinearTerm
from bbeformula.formula.series import SeriesTerm
from bbeformula.formula.smooths import SmoothTerm
from bbeformula.formula.terms import Terms
from bbeformula.formula.variables import Factor, Numeric, Variable
from bbeformula.posterior import MEAN

ALL_ROWS = ""

# Every level stops a little short by chance, and a grid over all the rows should still serve it.
_CHANCE_SHORTFALL = 0.05


@dataclass(frozen=True, eq=False)
class Rows:
    """The complete rows of a frame, as float arrays of m rows each.

    Attributes
    ----------
    index
        The labels of all the rows given, complete or not.
    complete
        Which of them the arrays hold.
    response
        The response, offset included, if it was asked for. A binomial one is a share.
    offset
        The sum of the offsets; zeros if there is none.
    weights
        The weights or the trials, or None for ones. In new data they may be zero or NaN.
    linear
        The linear columns, shape (m, q).
    inputs, by
        For each curve, its inputs, shape (m, p), and what multiplies it, if anything.
    codes, along
        For each term of groups, the position of the row's level, and the column that its slopes or
        curves go along, if any. An unseen level has a negative code of its own, and a row that
        the term does not apply to has `OUTSIDE`.
    submodels, times
        If they were asked for: by name, the rows of each parameter's formula, and for ``ar()``
        each row's series and time, shape (m, 2).
    """

    index: pd.Index
    complete: np.ndarray
    response: np.ndarray | None
    offset: np.ndarray
    weights: np.ndarray | None
    linear: np.ndarray
    inputs: tuple[np.ndarray, ...]
    by: tuple[np.ndarray | None, ...]
    codes: tuple[np.ndarray, ...]
    along: tuple[np.ndarray | None, ...]
    submodels: Mapping[str, "Rows"] = field(default_factory=dict)
    times: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def y(self) -> np.ndarray:
        """The response, of rows that were encoded with it."""
        assert self.response is not None
        return self.response

    @property
    def labels(self) -> pd.Index:
        """The labels of the complete rows."""
        return self.index if len(self) == len(self.index) else self.index[self.complete]

    @property
    def weights_or_ones(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def has_new_groups(self) -> bool:
        parts = self, *self.submodels.values()
        return any(is_unseen(codes).any() for part in parts for codes in part.codes)

    def with_other_new_groups(self, key: int) -> "Rows":
        """Exchange each unseen level for another, and for yet another under another ``key``."""
        return replace(
            self,
            codes=tuple(np.where(is_unseen(codes), codes ^ key, codes) for codes in self.codes),
            submodels={name: x.with_other_new_groups(key) for name, x in self.submodels.items()},
        )

    def take(self, positions: slice | np.ndarray) -> "Rows":
        """Select among the complete rows."""

        def pick(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[positions]

        labels = self.labels[positions]
        return Rows(
            index=labels,
            complete=np.ones(len(labels), dtype=bool),
            response=pick(self.response),
            offset=self.offset[positions],
            weights=pick(self.weights),
            linear=self.linear[positions],
            inputs=tuple(x[positions] for x in self.inputs),
            by=tuple(map(pick, self.by)),
            codes=tuple(codes[positions] for codes in self.codes),
            along=tuple(map(pick, self.along)),
            submodels={name: rows.take(positions) for name, rows in self.submodels.items()},
            times=pick(self.times),
        )


class Need(IntEnum):
    """What rows are encoded for. Each needs the columns of those before it."""

    MEAN = 0
    INTERVALS = 1  # of each observation on its own
    SIMULATION = 2  # of all together


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe that turns a frame into the arrays of one model.

    Attributes
    ----------
    terms
        The formula as it was read.
    outcome, linear, smooths, groups, offsets
        Its parts as they were learned. There is a smooth for each curve.
    weights
        The column that the training weights came from, if they came from one.
    template
        One training row, which carries the type of each column.
    notes
        Warnings about the training data.
    trials
        What the formula gives as the trials, of which ``outcome`` counts the successes.
    series, submodels
        The term ``ar()``, and by its name the design of each parameter that has a formula.
    """

    terms: Terms
    outcome: Numeric | Factor
    linear: LinearPart
    smooths: tuple[SmoothTerm, ...]
    groups: tuple[GroupTerm, ...]
    offsets: tuple[Numeric, ...]
    weights: str | None
    template: pd.DataFrame
    notes: tuple[str, ...] = ()
    trials: Numeric | None = None
    series: SeriesTerm | None = None
    submodels: Mapping[str, "Design"] = field(default_factory=dict)

    @property
    def predictors(self) -> dict[str, "Design"]:
        """The design of each linear predictor by name, the mean's first."""
        return {MEAN: self, **self.submodels}

    @property
    def formula(self) -> str:
        """The formula as typed."""
        return self.terms.formula

    @property
    def family(self) -> Family:
        """The distribution of the response."""
        return self.terms.family

    @property
    def response(self) -> str:
        """The name of the response."""
        return self.outcome.name

    @property
    def event(self) -> Any:
        """The level that counts as a success, if the response is a factor."""
        outcome = self.outcome
        return outcome.levels[1] if isinstance(outcome, Factor) and self.family.has_trials else None

    @property
    def predictor_columns(self) -> tuple[str, ...]:
        """The columns that the right-hand side reads."""
        return self.terms.predictor_columns

    @property
    def linear_names(self) -> tuple[str, ...]:
        """The names of the linear coefficients."""
        return self.linear.names

    @property
    def linear_terms(self) -> dict[str, LinearTerm]:
        """The linear terms by their labels."""
        return {term.label: term for term in self.linear.terms}

    @property
    def variables(self) -> list[Variable]:
        """Every variable of the linear predictor, except the factors of groups."""
        of_smooths = (x for curve in self.smooths for x in (*curve.inputs, curve.multiplier) if x)
        of_groups = (x for group in self.groups for x in (group.along, group.by) if x)
        return [*self.linear.variables, *of_smooths, *of_groups, *self.offsets]

    @property
    def fixed_factors(self) -> list[Factor]:
        """The factors that can have no new level, unlike those of groups."""
        return [x for x in self.variables if isinstance(x, Factor)]

    def total_offset(self, data: pd.DataFrame) -> np.ndarray:
        """Return the sum of the offsets at the rows of a clean frame."""
        return sum((x.encode(data) for x in self.offsets), start=np.zeros(len(data)))

    def encode(
        self, new: Any, *, response: bool = False, weights: Any = None, need: Need = Need.MEAN
    ) -> Rows:
        """Clean new data as the training data were cleaned, and encode the complete rows.

        ``weights`` is a column's name or an array; by default the training weights' column, or
        the formula's trials, if ``new`` has what they need. With the ``response``, all is encoded.
        """
        frame = as_frame(new, self.terms.columns)
        if weights is None and self.weights in column_names(frame):
            weights = self.weights
        elif weights is None and self.trials and {*self.trials.columns} <= {*column_names(frame)}:
            weights = self._read_trials(frame, self.trials)
        data, complete = self._read(frame, self.terms.columns if response else self._needed(need))
        given = None if weights is None else read_weights(weights, frame)[complete]
        rows = self.encode_clean(data, response=response, weights=given, need=need)
        self._warn_of_near_misses(rows, data)
        return replace(rows, index=frame.index, complete=complete)

    def encode_term(self, label: str, new: Any) -> Rows:
        """Encode data that have only one term's columns; a training row fills in the others."""
        frame = as_frame(new, self.terms.columns)
        data, complete = self._read(frame, self._columns_of(label, column_names(frame)))
        filled = self.template.iloc[np.zeros(len(data), dtype=int)].set_axis(data.index)
        for name in data:
            filled[name] = data[name].array
        rows = self.encode_clean(filled)
        self._warn_of_near_misses(rows, filled)
        return replace(rows, index=frame.index, complete=complete)

    def has_unseen_level(self, new: Any) -> np.ndarray:
        """Mark the rows that `encode` refuses for a level that the training rows lacked."""
        data, complete = self._read(as_frame(new, self.terms.columns), self.predictor_columns)
        unseen = np.zeros(len(complete), dtype=bool)
        for x in self.fixed_factors if len(data) else ():
            unseen[complete] |= x.encode(data) < 0
        for model in self.submodels.values():
            unseen |= model.has_unseen_level(new)
        return unseen

    def encode_clean(
        self,
        data: pd.DataFrame,
        *,
        response: bool = False,
        weights: np.ndarray | None = None,
        need: Need = Need.MEAN,
    ) -> Rows:
        """Encode a frame that is already clean and complete."""
        need = Need.SIMULATION if response else need
        if len(data) == 0:  # not every function copes with no rows
            empty = self.encode_clean(self.template, response=response, need=need).take(slice(0))
            return replace(empty, weights=weights)
        inputs, by = self._encode_smooths(data)
        y, weights = self._encode_response(data, weights) if response else (None, weights)
        return Rows(
            index=data.index,
            complete=np.ones(len(data), dtype=bool),
            response=y,
            offset=self.total_offset(data),
            weights=weights,
            linear=self.linear.encode(data),
            inputs=inputs,
            by=by,
            codes=tuple(group.encode(data) for group in self.groups),
            along=tuple(None if x.along is None else x.along.encode(data) for x in self.groups),
            submodels={name: x.encode_clean(data) for name, x in self.submodels.items() if need},
            times=self.series.encode(data) if self.series and need is Need.SIMULATION else None,
        )

    def _warn_of_near_misses(self, rows: Rows, data: pd.DataFrame) -> None:
        for name, own in {MEAN: rows, **rows.submodels}.items():
            for group, codes in zip(self.predictors[name].groups, own.codes, strict=True):
                if (unseen := is_unseen(codes)).any():
                    group.warn_of_near_misses(data[unseen])

    def _needed(self, need: Need) -> tuple[str, ...]:
        wanted = need is Need.SIMULATION or (need and self.submodels)
        return columns_of(self.terms.predictors + (self.terms.of_noise if wanted else ()))

    def _encode_response(
        self, data: pd.DataFrame, weights: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the response on the scale of its mean, and the weights."""
        y = self.family.from_codes(np.asarray(self.outcome.encode(data), dtype=float))
        if self.trials is None:
            return y, weights
        trials = np.rint(self.trials.encode(data))
        return np.rint(y) / np.maximum(trials, 1), trials

    def _read_trials(self, frame: pd.DataFrame, trials: Numeric) -> np.ndarray:
        data, complete = self._read(frame, trials.columns)
        numbers = np.full(len(frame), np.nan)
        if len(data):
            numbers[complete] = trials.encode(data)
        return np.where(numbers >= 0, numbers, np.nan)

    def _encode_smooths(
        self, data: pd.DataFrame
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray | None, ...]]:
        inputs: dict[str, np.ndarray] = {}
        codes: dict[str, np.ndarray] = {}
        by: list[np.ndarray | None] = []
        for curve in self.smooths:
            term, multiplier = curve.term, curve.multiplier
            if term not in inputs:
                inputs[term] = np.column_stack([x.encode(data) for x in curve.inputs])
                if isinstance(multiplier, Factor):
                    codes[term] = multiplier.encode_known(data)
            if term in codes:
                by.append((codes[term] == curve.code).astype(float))
            else:
                by.append(None if multiplier is None else multiplier.encode(data))
        return tuple(inputs[curve.term] for curve in self.smooths), tuple(by)

    def _read(self, frame: pd.DataFrame, names: Iterable[str]) -> tuple[pd.DataFrame, np.ndarray]:
        columns = select(frame, names)
        complete = np.ones(len(frame), dtype=bool)
        for values in columns.values():
            complete &= ~is_missing(values)
        data = clean(columns, complete, frame.index)
        self._check_ids(columns, data)
        for name in columns if len(data) else ():
            data[name] = conform(name, data[name], self.template[name], columns[name])
        return data, complete

    def _check_ids(self, given: Mapping[str, pd.Series], data: pd.DataFrame) -> None:
        """Refuse ids that have lost digits, or warn if those of the training rows had too."""
        for x, name in (pair for pair in self.terms.ids if pair[1] in given):
            known = self.template[name]
            of_known = lost_digits(x, name, known, known)
            if note := lost_digits(x, name, given[name], data[name]) or of_known:
                if not of_known and x.keeps_integers and np.asarray(known).dtype.kind != "f":
                    raise DataError(note)
                warn(note)

    def _columns_of(self, label: str, available: list[str]) -> tuple[str, ...]:
        columns = {term.label: term.columns for term in self.linear.terms}
        columns |= {x.label: x.columns if x.smooth else x.factor_columns for x in self.groups}
        for curve in self.smooths:
            own = tuple(name for x in curve.inputs for name in x.columns)
            if curve.multiplier and set(curve.multiplier.columns) <= set(available):
                own += curve.multiplier.columns
            columns[curve.term] = columns[curve.label] = own
        return columns[label]


def baselines(design: Design, rows: Rows, counts: Floats) -> dict[str, Floats]:
    """Return the columns' means under `ALL_ROWS`, and one variant by label for each level's curve.

    In that variant, the terms of nothing but the ``by`` factor are at the curve's own level. Each
    row stands for its number in ``counts``.
    """
    held = {ALL_ROWS: counts @ rows.linear / counts.sum()}
    for curve, by in zip(design.smooths, rows.by, strict=True):
        if curve.code is not None and curve.multiplier is not None and by is not None:
            terms = [x for x in design.linear.terms if {*x.columns} <= {*curve.multiplier.columns}]
            own = [at for term in terms for at in term.positions]
            held[curve.label] = held[ALL_ROWS].copy()
            at = by != 0
            held[curve.label][own] = np.average(rows.linear[at][:, own], 0, counts[at])
    return held


def level_limits(design: Design, rows: Rows) -> dict[str, Floats]:
    """Return the lower and upper limits, shape (2, inputs), of each curve that stops short.

    On a side where it does not, its limit is that of the domain.
    """
    limits = {}
    for curve, x, by in zip(design.smooths, rows.inputs, rows.by, strict=True):
        if curve.code is None:
            continue
        own, whole = (np.array([part.min(axis=0), part.max(axis=0)]) for part in (x[by != 0], x))
        is_short = abs(own - whole) > _CHANCE_SHORTFALL * (whole[1] - whole[0])
        if is_short.any():
            limits[curve.label] = np.where(is_short, own, curve.limits)
    return limits

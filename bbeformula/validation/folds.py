"""From the ways in which a user can name folds to training and test rows."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError, suggest, warn
from bbeformula.formula import Design

DEFAULT_FOLDS = 20


@dataclass(frozen=True)
class Fold:
    """One split; ``train`` and ``test`` are positions among the rows in use."""

    label: Hashable
    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class RowsInUse:
    """Which of the caller's rows are cross-validated.

    ``mask`` runs over the caller's rows and ``index`` labels those in use. ``source`` is the
    caller's frame, which a loaded model no longer has.
    """

    mask: np.ndarray
    index: pd.Index
    source: pd.DataFrame | None

    def align(self, name: str, labels: Any) -> pd.Series:
        """Give the value of the option ``name`` (a column, Series or array) for each row."""
        if isinstance(labels, str):
            labels = self._column(name, labels)
        if isinstance(labels, pd.Series):
            aligned = self._by_index(name, labels)
        else:
            aligned = self._by_position(name, labels)
        if missing := int(aligned.isna().sum()):
            raise OptionError(
                f"{name} has no value for {missing} of the rows in use. Give one for every row "
                "(a Series is matched by its index), or leave those rows out of the data."
            )
        return aligned

    def _column(self, name: str, column: str) -> pd.Series:
        if self.source is None:
            raise OptionError(
                f"{name}={column!r} names a column, but this model no longer has the frame that "
                f"it was built from. Pass the values instead: {name}=data[{column!r}]."
            )
        if column not in self.source.columns:
            near = suggest(column, map(str, self.source.columns))
            raise OptionError(f"{name}={column!r} is not a column of the data.{near}")
        return self.source[column]

    def _by_index(self, name: str, labels: pd.Series) -> pd.Series:
        if len(labels) == len(self.mask) and labels.index[self.mask].equals(self.index):
            return labels[self.mask]
        if labels.index.equals(self.index):
            return labels
        if labels.index.is_unique and self.index.is_unique:
            return labels.reindex(self.index)
        raise OptionError(
            f"{name} cannot be matched to the rows, because its index differs from the data's "
            "and labels repeat. Pass an array in the order of the data's rows."
        )

    def _by_position(self, name: str, labels: Any) -> pd.Series:
        values = labels if isinstance(labels, np.ndarray) else np.asarray(labels, dtype=object)
        if values.ndim != 1:
            raise OptionError(f"{name} must be a column name, or hold one label for each row.")
        series = pd.Series(values).infer_objects()
        if len(series) == len(self.mask):
            return series[self.mask]
        if len(series) == len(self.index):
            return series
        raise OptionError(
            f"{name} has {len(series)} labels, but the data have {len(self.mask)} rows."
        )


def make_folds(
    rows: RowsInUse, k: int | None, folds: Any, groups: Any, rng: np.random.Generator
) -> list[Fold]:
    """Split the rows at random, by given labels, or as a scikit-learn splitter says."""
    check_options(k, folds)
    codes = None if groups is None else pd.factorize(rows.align("groups", groups), sort=True)[0]
    if folds is None:
        units = np.arange(len(rows.index)) if codes is None else codes
        return _from_labels(deal(units, k, rng))
    if hasattr(folds, "split") and not isinstance(folds, str):
        return _from_pairs(_run_splitter(folds, rows, codes), rows.mask)
    if groups is not None:
        raise OptionError("groups goes with k or with a splitter; given folds need none.")
    folds = list(folds) if isinstance(folds, Iterator) else folds
    if isinstance(folds, list) and all(map(_is_pair, folds)):
        return _from_pairs(folds, rows.mask)
    return _from_labels(rows.align("folds", folds))


def check_options(k: int | None, folds: Any) -> None:
    if folds is not None and k is not None:
        raise OptionError("Give either k or folds, not both.")
    if isinstance(folds, int | np.integer):
        raise OptionError(f"folds takes labels or a splitter. For a number, write k={folds}.")


def warn_of_random_folds(designs: Iterable[Design]) -> None:
    """Warn if the rows that are dealt out one by one are a series with correlated noise."""
    series = next((design.series for design in designs if design.series), None)
    if series is None:
        return
    column = series.time.columns[0]
    advice = f"stretches of time, as with folds=pd.qcut(data[{column!r}].rank(), 10, labels=False)"
    if series.by is not None and len(series.by.factor_columns) == 1:
        advice = f"whole series with groups={series.by.factor_columns[0]!r}, or {advice}"
    warn(
        f"Random folds leave a row's neighbours in the training rows, so under {series.label} "
        f"they reward a curve for chasing the noise. Hold out {advice}."
    )


def deal(units: np.ndarray, k: int | None, rng: np.random.Generator) -> pd.Series:
    """Deal the units (rows or groups, numbered from 0) evenly into ``k`` folds."""
    count = units.max(initial=0) + 1
    return pd.Series(rng.permutation(count)[units] % count_folds(k, count))


def count_folds(k: int | None, count: int) -> int:
    """Return the number of random folds for so many rows or groups."""
    k = min(DEFAULT_FOLDS, count) if k is None else k
    if not isinstance(k, int | np.integer) or not 2 <= k <= count:
        raise OptionError(
            f"k must be a whole number from 2 to the number of rows or groups ({count}), not "
            f"{k!r:.40}. Pass labels or a splitter as folds=."
        )
    return int(k)


def _from_labels(labels: pd.Series) -> list[Fold]:
    codes, names = pd.factorize(labels, sort=True)
    if len(names) < 2:
        raise OptionError("folds must hold at least two different labels.")
    return [
        Fold(name, np.flatnonzero(codes != code), np.flatnonzero(codes == code))
        for code, name in enumerate(names)
    ]


def _run_splitter(splitter: Any, rows: RowsInUse, codes: np.ndarray | None) -> list:
    """Split all the caller's rows, so that gaps and predefined folds keep their meaning."""
    groups = None
    if codes is not None:
        groups = np.zeros(len(rows.mask), dtype=int)
        groups[rows.mask] = codes
    features = np.empty((len(rows.mask), 0)) if rows.source is None else rows.source
    try:
        return list(splitter.split(features, None, groups))
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"The splitter cannot split the data ({error}). If it needs groups, pass groups=; if "
            "it needs more, pass the result of its split method as folds=."
        ) from error


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and np.ndim(item[0]) == 1


def _from_pairs(pairs: Iterable, mask: np.ndarray) -> list[Fold]:
    position = np.where(mask, np.cumsum(mask) - 1, -1)
    folds = []
    for number, pair in enumerate(pairs):
        try:
            train, test = (position[part][mask[part]] for part in pair)
        except IndexError:
            raise OptionError(
                f"Fold {number} names row positions that the data's {len(mask)} rows do not have."
            ) from None
        if np.isin(test, train).any():
            raise OptionError(f"Fold {number} tests rows that it also trains on.")
        if len(test):
            folds.append(Fold(number, train, test))
    if not folds:
        raise OptionError("The folds leave no complete row to test on.")
    return folds

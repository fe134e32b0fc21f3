"""The first pass: it counts the rows, and draws the sample from which the terms are learned.

Each row gets a uniform random key. A *stratification* sorts the rows into cells, and keeps of each
cell the rows whose keys are below ``quota / rows of the cell``, the row with the least key, and
those with the extremes of some numbers. These limits only fall as partitions are merged, so the
sample stays small, and holds every level, every class of the response and every exact range.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints, Mask
from bbeformula.errors import DataError
from bbeformula.families.family import is_fractional
from bbeformula.formula import Axis, Terms
from bbeformula.formula.expression import Categorised, Expression
from bbeformula.formula.frames import is_categorical, kind_of
from bbeformula.formula.limits import MAX_LINEAR_COLUMNS, MAX_LISTED_LEVELS
from bbeformula.formula.text import first_not_iso, offending_value, refuse_misread
from bbeformula.formula.variables import one_per_row
from bbeformula.partitioned.reading import Reader
from bbeformula.partitioned.source import Source
from bbeformula.partitioned.support import input_of_basis, value_in

#: Enough for the largest bases that the priors allow, which ask for a few rows to a function.
SAMPLE_ROWS = 20_000
# What each level of a by, and each class of the response, gets of that at least. More would bend
# the spread of the inputs, from which the priors place their knots.
_LEAST_SHARE = 1 / 40
_PER_CELL = 10  # of a term, so that the sample identifies what all the rows do


@dataclass(frozen=True, eq=False)
class Census:
    """The counts and the sample of some partitions.

    Attributes
    ----------
    data, keys
        The clean rows that were kept, in their order, and their random keys.
    shares : (stratifications, rows)
        The rows of each cell, shared out evenly among those that were kept.
    chances
        The chance that each row had of being kept.
    is_fair
        Marks the rows that were kept by chance and without regard to the response.
    """

    reader: Reader
    sample_rows: int
    n_used: int
    n_missing: int
    n_zero_weight: int
    data: pd.DataFrame
    keys: Floats
    shares: Floats
    chances: Floats
    is_fair: Mask
    notes: tuple[str, ...] = ()

    def __add__(self, other: "Census") -> "Census":
        counted = replace(
            self if self.n_used else other,
            n_used=self.n_used + other.n_used,
            n_missing=self.n_missing + other.n_missing,
            n_zero_weight=self.n_zero_weight + other.n_zero_weight,
            notes=tuple(dict.fromkeys(self.notes + other.notes)),
        )
        if not (self.n_used and other.n_used):
            return counted
        keys, shares = np.r_[self.keys, other.keys], np.hstack([self.shares, other.shares])
        return _thinned(replace(counted, data=_joined(self.data, other.data), keys=keys), shares)


def take_census(reader: Reader, source: Source) -> Census:
    """Make the pass, and refuse data of which no row can be used."""
    census = source.total(partial(_of_partition, reader, SAMPLE_ROWS), "Counting rows")
    if census is None:
        raise DataError("The data have no rows.")
    if not census.n_used:
        raise DataError(
            f"No row is left to fit: {census.n_missing:,} lack a value of {list(reader.columns)}, "
            f"and {census.n_zero_weight:,} have no weight or no trials."
        )
    return census


def _of_partition(reader: Reader, sample_rows: int, frame: pd.DataFrame, number: int) -> Census:
    training, none = reader.read(frame), np.empty(0)
    empty = Census(reader, sample_rows, 0, 0, 0, pd.DataFrame(), none, none, none, none > 0)
    if training is None:
        n_missing = reader.count_missing(frame)
        return replace(empty, n_missing=n_missing, n_zero_weight=len(frame) - n_missing)
    whole = replace(
        empty,
        n_used=len(training.data),
        n_missing=training.n_missing,
        n_zero_weight=len(frame) - len(training.data) - training.n_missing,
        data=training.data,
        notes=training.notes,
        # A stream of its own, which no data were simulated from.
        keys=np.random.default_rng([number, 2311, 13481]).random(len(training.data)),
    )
    return _thinned(whole, None)


class _Stratification(NamedTuple):
    """Cells, numbered from 0. It is fair unless they depend on the response."""

    cells: Ints
    quota: float
    numbers: Sequence[Floats] = ()
    is_fair: bool = False


def _thinned(census: Census, shares: Floats | None) -> Census:
    """Keep the rows that some stratification asks for. Without ``shares`` each row is one."""
    keys, tallies, marked = census.keys, [], []
    limits, fair_limits = np.zeros((2, len(keys)))
    for at, (cells, quota, numbers, is_fair) in enumerate(_stratifications(census)):
        counts = np.bincount(cells, None if shares is None else shares[at])
        own = (quota / counts.clip(1))[cells]
        np.maximum(limits, own, out=limits)
        if is_fair:
            np.maximum(fair_limits, own, out=fair_limits)
        tallies.append((cells, counts, _least(keys, cells, len(counts))))
        marked += [_least(sign * x, cells, len(counts)) for x in numbers for sign in (1, -1)]
    is_kept = keys < limits
    for rows in (*marked, *(least for *_, least in tallies)):
        is_kept[rows] = True
    kept = np.flatnonzero(is_kept)

    sizes = np.array([counts[cells[kept]] for cells, counts, _ in tallies])
    chances = np.maximum(limits[kept], 1 / sizes.min(axis=0)).clip(max=1)
    chances[np.searchsorted(kept, np.concatenate(marked))] = 1
    fellows = [np.bincount(cells[kept])[cells[kept]] for cells, *_ in tallies]
    return replace(
        census,
        data=census.data.iloc[kept],
        keys=keys[kept],
        shares=sizes / fellows,
        chances=chances,
        is_fair=keys[kept] < fair_limits[kept],
    )


def _least(values: Floats, cells: Ints, count: int) -> Ints:
    """Return a row with the least value in each cell that has any."""
    if count == 1:
        return np.array([values.argmin()])
    least, rows = np.full(count, np.inf), np.full(count, -1)
    np.minimum.at(least, cells, values)
    found = np.flatnonzero(values == least[cells])
    rows[cells[found]] = found
    return rows[rows >= 0]


def _stratifications(census: Census) -> Iterator[_Stratification]:
    terms, data, size = census.reader.terms, census.data, census.sample_rows
    read, nowhere = _Values(terms, data), np.zeros(len(data), dtype=np.intp)

    def cross(*codes: np.ndarray) -> Ints:
        cells = nowhere
        for own in (own for own in codes if own.any() and (own.dtype != bool or not own.all())):
            cells = own.astype(np.intp) if cells is nowhere else cells * (own.max() + 1) + own
            if cells.max() > len(cells):
                cells = pd.factorize(cells)[0]
        return cells

    yield _Stratification(nowhere, size, is_fair=True)

    labels, numbers = read([terms.response, terms.trials], terms.family.has_levels)
    weights = [data[name].to_numpy(float) for name in [census.reader.weights] if name]
    if numbers and not labels:
        family, y = terms.family, numbers[0] / numbers[-1] if terms.trials else numbers[0]
        labels = [family.escapes(y).astype(np.intp) % 3]
        if family.is_discrete and not terms.trials:  # so the sample's checks see the worst row
            given = weights[0] if weights else np.ones(len(y))
            numbers.append(np.abs(y - family.observed(y, given) / family.trials(given)))
    classes = cross(*labels)
    # One fractional weight can change what the weights mean.
    cells = cross(classes, *map(is_fractional, weights))
    yield _Stratification(cells, _LEAST_SHARE * size, numbers + weights)

    for smooth in terms.smooths:
        levels, multiplier = read([smooth.by])
        labels, inputs = read(smooth.inputs)
        if smooth.by is not None:
            curves = cross(*levels)
            quota = size * max(1 / (curves.max() + 1), _LEAST_SHARE)
            yield _Stratification(curves, quota, is_fair=True)
        # Numbers that are nearly always zero have their other values in few rows.
        cells = cross(*levels, *labels, *(x != 0 for x in inputs + multiplier))
        yield _Stratification(cells, _PER_CELL, inputs + multiplier)
    for product in (*filter(None, terms.linear), *([x] for x in terms.offsets)):
        labels, numbers = read(product)
        cells = cross(*labels, *(x != 0 for x in numbers), classes)
        numbers += [np.prod(numbers, axis=0)] if len(numbers) > 1 else []
        yield _Stratification(cells, _PER_CELL, numbers)
    for group in terms.groups:
        yield _Stratification(cross(*read(group.factors, True)[0], classes), 0)
        if group.slope is not None:
            labels, numbers = read([group.slope])
            yield _Stratification(cross(*labels), 0, numbers)


class _Values:
    """Evaluates expressions, each once, and sorts them into codes of labels and numbers."""

    def __init__(self, terms: Terms, data: pd.DataFrame) -> None:
        self._data, self._groups = data, {x.code for x in terms.labelling}
        self._known: dict[tuple[str, bool], tuple[list[Ints], list[Floats]]] = {}

    def __call__(
        self, expressions: Sequence[Expression | None], as_labels: bool = False
    ) -> tuple[list[Ints], list[Floats]]:
        labels, numbers = [], []
        for x in filter(None, expressions):
            if (key := (x.code, as_labels)) not in self._known:
                self._known[key] = self._evaluate(x, as_labels)
            labels += self._known[key][0]
            numbers += self._known[key][1]
        return labels, numbers

    def _evaluate(self, x: Expression, as_labels: bool) -> tuple[list[Ints], list[Floats]]:
        value, rows = value_in(input_of_basis(x), self._data), len(self._data)
        if isinstance(value, dict) or np.ndim(value) == 2:  # learning it will check its numbers
            return [], []
        values = one_per_row(x.name, value, rows)
        if not (as_labels or isinstance(value, Categorised) or values.dtype.kind == "O"):
            return [], [Axis.of(values).to_numbers(values)]
        codes, levels = pd.factorize(values)
        most = MAX_LISTED_LEVELS if as_labels and x.code in self._groups else MAX_LINEAR_COLUMNS
        if len(levels) > most:
            refuse_misread(x.name, values)
            raise DataError(
                f"{x.name} has more than {most:,} levels, such as {levels.tolist()[0]!r}. Merge "
                f"some{'' if as_labels else f', or use re({x.text})'}."
            )
        return [codes], []


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Stack two clean frames, whose columns may differ in type but not in kind."""
    first, second = first.copy(deep=False), second.copy(deep=False)
    for name in first:
        first[name], second[name] = _alike(name, first[name], second[name])
    return pd.concat([first, second])


def _alike(name: str, a: pd.Series, b: pd.Series) -> tuple[pd.Series, pd.Series]:
    kinds = {kind_of(a), kind_of(b)}
    if kinds == {"booleans", "numbers"}:
        return a.astype(float), b.astype(float)
    if len(kinds) > 1:
        other, odd = sorted((a, b), key=lambda values: kind_of(values) == "text")
        find = offending_value if "numbers" in kinds else first_not_iso
        raise DataError(
            f"{name!r} holds {kind_of(other)} in some partitions and {kind_of(odd)} in others, "
            f"such as {find(odd) if 'text' in kinds else odd.iloc[0]!r}. Give it one type."
        )
    if a.dtype.kind == "M" and a.dt.tz != b.dt.tz:
        if a.dt.tz is None or b.dt.tz is None:
            raise DataError(f"{name!r} has a time zone in some partitions only. Give it one type.")
        return a.dt.tz_convert("UTC"), b.dt.tz_convert("UTC")
    if not (is_categorical(a) and is_categorical(b)) or a.cat.categories.equals(b.cat.categories):
        return a, b
    if a.cat.ordered or b.cat.ordered:
        raise DataError(
            f"{name!r} has other ordered categories in some partitions than in others. List them "
            "all, with .astype(pd.CategoricalDtype([...], ordered=True))."
        )
    # Each partition has found its own, so their order says nothing.
    categories = a.cat.categories.union(b.cat.categories).sort_values()
    return a.cat.set_categories(categories), b.cat.set_categories(categories)

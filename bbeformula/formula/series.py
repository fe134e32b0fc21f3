"""``ar()``: its syntax, the order of the rows in time, and the lags between them."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats, Ints
from bbeformula.errors import DataError
from bbeformula.formula.expression import Expression
from bbeformula.formula.groups import (
    Grouping,
    input_and_by,
    learn_grouping,
    nesting_depths,
)
from bbeformula.formula.variables import Numeric, learn_numeric

_NEARLY_WHOLE = 0.12  # of a step, which lets months of 28 to 31 days count as one step each
_DRIFT = 0.04  # more for each step of a gap: winter's months are shorter than summer's
_FEWEST_LINKS = 3
_DAYS_A_MONTH = 365.25 / 12
# Steps, as shares of the usual one, that are too short to be the unit, and that are almost ties.
_SHORT, _NEARLY_TIED = 0.1, 0.01


@dataclass(frozen=True, eq=False)
class SeriesSpec:
    """An ``ar()`` term, with the factors that part the series."""

    label: str
    time: Expression
    by: tuple[Expression, ...]


def parse_series(call: ast.Call, columns: Collection[str], scope: Mapping[str, Any]) -> SeriesSpec:
    """Read one call of ``ar``."""
    tree, by = input_and_by(call, "ar(t) for the time t, or ar(t, by=g) for a series in each g")
    time = Expression.parse(tree, columns, scope)
    trees = [] if by is None else [x for depth in nesting_depths(by) for x in depth]
    factors = tuple(Expression.parse(x, columns, scope) for x in trees)
    parted = f", by={':'.join(x.text for x in factors)}" if factors else ""
    return SeriesSpec(f"ar({time.text}{parted})", time, factors)


@dataclass(frozen=True, eq=False)
class SeriesTerm:
    """Noise with the correlation ``rho^lag``, in a series for each level of ``by``.

    A lag of one is a ``step`` of ``time``. ``on_grid`` says that the times came in whole steps.
    """

    label: str
    time: Numeric
    by: Grouping | None
    step: float = 1.0
    on_grid: bool = False

    @property
    def unit(self) -> str:
        """Say what a lag of one is."""
        if self.time.axis.kind == "number":
            return f"{self.step:.4g} in {self.time.name}"
        if abs((months := self.step / _DAYS_A_MONTH) - round(months)) < 1e-9 * months:
            return f"{months:.0f} month{'' if round(months) == 1 else 's'}"
        sizes = {"day": 1, "hour": 24, "minute": 24 * 60, "second": 24 * 3600}
        name = next((name for name, size in sizes.items() if self.step * size > 0.99), "second")
        count = self.step * sizes[name]
        if abs(count - round(count)) < 0.01 * count:  # allows for daylight saving
            return f"{count:.0f} {name}{'' if round(count) == 1 else 's'}"
        return f"{count:.3g} {name}s"

    def encode(self, frame: pd.DataFrame) -> Floats:
        """Return each row's series and time, shape (rows, 2)."""
        series = np.zeros(len(frame)) if self.by is None else self.by.encode(frame)
        return np.column_stack([series, self.time.encode(frame)])

    def arrange(self, times: Floats) -> tuple[Ints, Floats]:
        """Put encoded rows in order, with the lag from each to the next: infinite if none."""
        order = np.lexsort(times.T[::-1])
        changes, steps = np.diff(times[order], axis=0).T
        lags = np.where(changes == 0, steps / self.step, np.inf)
        if len(tied := np.flatnonzero(lags == 0)):
            raise self._tied(len(tied), times[order[tied[0]]])
        if self.on_grid:  # new times may lie off it
            whole = np.rint(lags)
            lags = np.where(np.isclose(lags, whole, rtol=_NEARLY_WHOLE, atol=0), whole, lags)
        return order, lags

    def _tied(self, count: int, example: Floats) -> DataError:
        time = self.time.axis.from_numbers(example[1:]).astype(str)[0]
        where = ""
        if self.by is not None and example[0] >= 0:
            where = f" where {self.by.name} is {self.by.levels.tolist()[int(example[0])]!r}"
        advice = f"write ar({self.time.expression.text}, by=g)"
        if self.by is not None:
            advice = f"add the column that parts them, as in by={self.by.name}:other"
        return DataError(
            f"{self.label} has tied times within a series: {count:,} rows repeat another's, such "
            f"as {self.time.name} = {time}{where}. If they are of different series, {advice}; "
            "otherwise average them."
        )


def learn_series(spec: SeriesSpec, data: pd.DataFrame) -> SeriesTerm:
    """Learn the series, and the unit of the lag."""
    advice = "Convert it to numbers or dates; a factor that parts the series goes in by=."
    time = learn_numeric(spec.time, data, f"the time of {spec.label}", advice)
    by = learn_grouping(spec.label, spec.by, data) if spec.by else None
    term = SeriesTerm(spec.label, time, by)
    steps = term.arrange(term.encode(data))[1]
    steps = steps[np.isfinite(steps)]
    if len(steps) < _FEWEST_LINKS:
        raise DataError(
            f"In {spec.label}, only {len(steps)} rows follow another of their series, which is too "
            "few to tell a correlation. Check by=, or drop the term."
        )
    usual = _usual_step(steps)
    longer = steps[steps >= _SHORT * usual]
    step = (time.axis.kind == "date" and _calendar_step(longer)) or _common_step(longer)
    if step is None:
        return replace(term, step=float(10 ** np.rint(np.log10(usual))))
    return replace(term, step=step, on_grid=len(longer) == len(steps))


def _usual_step(steps: Floats) -> float:
    """Return the median, unless so many readings are repeated that it is itself a near tie."""
    median, upper = np.median(steps), np.quantile(steps, 0.75, method="higher")
    return float(upper if median < _NEARLY_TIED * upper else median)


def _calendar_step(days: Floats) -> float | None:
    """Return the mean length of some months, if every step is whole in them."""
    months = round(days.min() / _DAYS_A_MONTH)
    if not months or _is_whole(days / days.min(), 1e-3):  # four weeks are no month
        return None
    step = months * _DAYS_A_MONTH
    return step if _is_whole(days / step, _NEARLY_WHOLE / months) else None


def _common_step(steps: Floats) -> float | None:
    """Return the shortest step, if the others are whole multiples of it."""
    shortest = float(steps[steps < 1.5 * steps.min()].mean())
    multiples = steps / shortest
    return shortest if _is_whole(multiples, _NEARLY_WHOLE + _DRIFT * (multiples - 1)) else None


def _is_whole(values: Floats, tolerance: Floats | float) -> bool:
    return bool((np.abs(values - np.rint(values)) < tolerance).all())


def near_tie_notes(term: SeriesTerm, times: Floats, y: Floats) -> Iterator[str]:
    """Find rows so close in time that ``rho^lag`` lets them differ by less than readings do."""
    order, lags = term.arrange(times)
    squares, lags = np.diff(y[order])[np.isfinite(lags)] ** 2, lags[np.isfinite(lags)]
    lags = lags / _usual_step(lags)
    if not (is_short := lags < _SHORT).any():
        return
    # Uneven times come close by chance. That is harmless if the squared differences shrink with
    # the lag, as the model has it; each of these ratios then averages 1 to 3.
    is_noisy = (squares / lags)[is_short].sum() > (50 + 5 * is_short.sum()) * squares[
        ~is_short
    ].mean()
    is_repeat = lags.min() < _NEARLY_TIED and _common_step(lags[~is_short]) is not None
    if is_noisy or is_repeat:
        yield (
            f"{term.label} has nearly tied times: {is_short.sum():,} rows follow another within a "
            "tenth of the usual step. The model expects almost the same noise in both, so any "
            "error of measurement between them pulls rho towards zero. Average such rows, or keep "
            "one of each."
        )

"""Warnings about a term that need only the design, and not a fit."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.links import Link
from bbeformula.formula.design import Design, Rows
from bbeformula.formula.expression import Categorised
from bbeformula.formula.frames import is_categorical
from bbeformula.formula.groups import GroupTerm
from bbeformula.formula.quoting import quote
from bbeformula.formula.series import near_tie_notes
from bbeformula.formula.smooths import SmoothSpec, SmoothTerm
from bbeformula.formula.text import dates_as_numbers
from bbeformula.formula.variables import Axis, Factor, Numeric
from bbeformula.splines import Smooth

_SAMPLE_ROWS = 2_000
# Equal knots serve badly once the middle 80% of the rows fill less than this share of the domain.
_CROWDED = 0.01
# With more steps than this, a period that is one step short does no harm.
_MOST_STEPS = 10_000
_FAR_FROM_ZERO = 10.0  # standard deviations

# For an exposure in offset() that lacks its logarithm.
_MEANT = re.compile(r"^I\(|log|(?<![a-z])ln", re.IGNORECASE)
_MOST_ROWS = 5_000
_MOST_COLUMNS = 100
_ITERATIONS = 15
_SURE = 4.0  # standard errors
# No logarithm of an exposure is as large as the first, nor varies by as much as the second.
_LARGEST, _WIDEST = 40.0, 20.0


def design_notes(design: Design, rows: Rows, data: pd.DataFrame) -> Iterator[str]:
    """Word a warning for each way in which a term is unlikely to be what was meant."""
    specs = {spec.label: spec for spec in design.terms.smooths}
    for curve, x, by in zip(design.smooths, rows.inputs, rows.by, strict=True):
        if not curve.code:
            yield from _crowded_inputs(curve, x)
            yield from _short_periods(specs[curve.term], curve.smooth, curve.inputs, x)
            if by is not None:
                yield from _factor_as_number(curve, by, design)
                yield from _ordered_differences(curve, design)
    specs |= {spec.label: spec.curve for spec in design.terms.groups if spec.curve}
    for group, along in zip(design.groups, rows.along, strict=True):
        yield from _arithmetic_on_codes(group)
        if group.smooth and group.along and along is not None:
            yield from _short_periods(
                specs[group.term], group.smooth, [group.along], along[:, None]
            )
    yield from _dates_as_numbers(design, data)
    if design.series and rows.times is not None:
        yield from near_tie_notes(design.series, rows.times, rows.y - rows.offset)
    yield from misfit_notes(design, rows, data)


def misfit_notes(design: Design, rows: Rows, data: pd.DataFrame) -> Iterator[str]:
    """Word those warnings whose cause also spoils the residuals, which then mislead."""
    yield from _exposure_notes(design, rows, data)
    for group, x in zip(design.groups, rows.along, strict=True):
        if x is not None and not group.smooth and abs(x.mean()) > _FAR_FROM_ZERO * x.std():
            yield _uncentred_slopes(group, design)


def _uncentred_slopes(group: GroupTerm, design: Design) -> str:
    assert group.along is not None
    x, factors = group.along.expression.text, ":".join(x.expression.text for x in group.factors)
    has_levels = any(other.has_intercepts and other.name == group.name for other in design.groups)
    return (
        f"In {group.label}, {x} lies far from 0, where the groups' lines are anchored, so a slope "
        "mostly shifts its group's level and the slopes are shrunk away. To centre it, write "
        f"{'' if has_levels else f're({factors}) + '}re({factors}, by=center({x})) in its place."
    )


def _dates_as_numbers(design: Design, data: pd.DataFrame) -> Iterator[str]:
    inputs = [x for curve in design.smooths for x in curve.inputs]
    inputs += [group.along for group in design.groups if group.along]
    inputs += [design.series.time] if design.series else []
    for x in {x.name: x for x in inputs if x.expression.is_column}.values():
        if x.axis.kind == "number" and (note := dates_as_numbers(x.name, x.encode(data))):
            yield note


def _arithmetic_on_codes(group: GroupTerm) -> Iterator[str]:
    for x in group.factors:
        names = [quote(name) for name in x.columns]
        if len(names) == 2 and x.expression.text in (" * ".join(names), " + ".join(names)):
            first, second = names
            yield (
                f"In {group.label}, {x.expression.text} is computed, which can merge different "
                f"groups. Write re({first}:{second}) for their combinations, re({first}) + "
                f"re({second}) for crossed groups, or I({x.expression.text}) if you do mean that."
            )


def _crowded_inputs(curve: SmoothTerm, x: np.ndarray) -> list[str]:
    if len(x) > _SAMPLE_ROWS:  # at random, since every 24th row of hourly data has the same hour
        x = x[np.random.default_rng(0).integers(len(x), size=_SAMPLE_ROWS)]
    sample = np.sort(x, axis=0)
    trimmed = (len(sample) + 4) // 10
    widths = sample[-1 - trimmed] - sample[trimmed]
    return [
        f"In {curve.term}, most values of {margin.name} lie within less than {_CROWDED:.0%} of its "
        "range, where equally spaced knots see no detail. Check for outliers, and use knots="
        '"quantile" or a transform such as np.log.'
        for margin, width in zip(curve.smooth.margins, widths, strict=True)
        if margin.quantiles is None and width < _CROWDED * (margin.upper - margin.lower)
    ]


def _short_periods(
    spec: SmoothSpec, smooth: Smooth, inputs: Sequence[Numeric], x: np.ndarray
) -> Iterator[str]:
    """Find cyclic inputs that come in steps, and whose first and last value close the circle."""
    for at, (margin, options) in enumerate(zip(smooth.margins, spec.options, strict=True)):
        if margin.kind != "cc" or None not in options.get("bounds", (None, None)):
            continue
        distinct = np.unique(x[:, at])
        if (distinct[0], distinct[-1]) != (margin.lower, margin.upper):
            continue
        if ends := _ends_and_next(distinct, inputs[at].axis):
            first, last, following = ends
            bounds = [option.get("bounds") for option in spec.options]
            written = [
                f"({first}, {following})" if i == at else repr(b) for i, b in enumerate(bounds)
            ]
            advised = written[0] if len(written) == 1 else f"({', '.join(written)})"
            yield (
                f"In {spec.label}, the period of {margin.name} is taken from the data, so that "
                f"{first} and {last} are the same point. If the data fill one period, write "
                f"bounds={advised}; if not, give the true period as bounds."
            )


def _ends_and_next(distinct: np.ndarray, axis: Axis) -> list[str]:
    """Write, as in a formula, the first and last value and one step more, if there are steps."""
    if axis.kind == "number":
        step = _whole_step(distinct)
        if step is None and not float(np.ptp(distinct)).is_integer():
            twelfths = _whole_step(12 * distinct)  # half hours, quarters, months as parts of a year
            step = twelfths and twelfths / 12
        ends = [distinct[0], distinct[-1], distinct[-1] + step] if step else []
        return [f"{end:.15g}" for end in ends]
    times = axis.from_numbers(distinct)
    # Days and months are whole on the local clock, also across daylight saving.
    times = (times if axis.zone is None else times.tz_localize(None)).round("ms")
    if axis.kind == "date" and (months := _monthly_step(times)):
        following = times[-1] + months
    elif seconds := _whole_step((times - times[0]).total_seconds().to_numpy()):
        following = times[-1] + pd.Timedelta(seconds=seconds)
    else:
        return []
    return [f'"{end}"' for end in pd.Index([times[0], times[-1], following]).astype(str)]


def _whole_step(values: np.ndarray) -> float | None:
    """The greatest common divisor of the gaps between whole numbers, unless it is negligible."""
    whole = values.round()
    if np.abs(values - whole).max() > 1e-6 or np.ptp(whole) > 2**53:
        return None
    step = float(np.gcd.reduce(np.diff(whole).astype(np.int64)))
    return step if 0 < np.ptp(whole) <= _MOST_STEPS * step else None


def _monthly_step(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    months = _whole_step((12 * dates.year + dates.month).to_numpy())
    if months and dates.is_month_end.all():
        return pd.offsets.MonthEnd(int(months))
    return pd.DateOffset(months=int(months)) if months and dates.day.nunique() == 1 else None


def _factor_as_number(curve: SmoothTerm, values: np.ndarray, design: Design) -> Iterator[str]:
    """Find a ``by`` that multiplies the curve by what other terms take for labels."""
    by = curve.multiplier
    if not (isinstance(by, Numeric) and by.expression.is_column):
        return
    # Beside the plain smooth, zeros and ones give one group's difference from the other.
    if np.isin(values, (0, 1)).all() and _plain_twin(curve, design):
        return
    code, text = by.expression.code, by.expression.text
    others = (*design.fixed_factors, *(x for group in design.groups for x in group.factors))
    if any(
        x.expression.code == code or x.expression.code.startswith((f"C({code})", f"C({code},"))
        for x in others
    ):
        yield (
            f"{curve.term} is one curve multiplied by the number {text}, though the formula treats "
            f"{text} as a factor elsewhere. For a curve per level write by=C({text}); to keep the "
            f"number write by=I({text})."
        )


def _ordered_differences(curve: SmoothTerm, design: Design) -> Iterator[str]:
    """Find mgcv's way to write a reference curve and the other levels' differences from it."""
    by, plain = curve.multiplier, _plain_twin(curve, design)
    if not (isinstance(by, Factor) and plain):
        return
    value = by.expression.evaluate(design.template)
    labels = pd.Series(value.values if isinstance(value, Categorised) else value)
    if is_categorical(labels) and labels.cat.ordered:
        yield (
            f"{by.name} is ordered, so mgcv would read {plain.term} as the curve of the level "
            f"{curve.level!r}, and {curve.term} as the other levels' differences from it. Here "
            f"every level has a curve of its own, and {plain.term} is only a part that they share. "
            f"Drop {plain.term}, and compare levels with results.difference or plot_difference."
        )


def _plain_twin(curve: SmoothTerm, design: Design) -> SmoothTerm | None:
    """Return the smooth of the same inputs that has no ``by``, if there is one."""
    plain = (other for other in design.smooths if other.by is None)
    return next((other for other in plain if _input_codes(other) == _input_codes(curve)), None)


def _input_codes(curve: SmoothTerm) -> set[str]:
    return {x.expression.code for x in curve.inputs}


def _exposure_notes(design: Design, rows: Rows, data: pd.DataFrame) -> Iterator[str]:
    """Warn of each offset that seems to need a logarithm, and refuse one that surely does."""
    link = design.family.link
    for offset in () if link.is_identity else design.offsets:
        text, values = offset.expression.text, offset.encode(data)
        if _MEANT.search(text) or values.min() < 0 or not values.any():
            continue
        note = (
            f"offset({text}) is added on the {link.name} scale, but {text} looks like a plain "
            f"amount, such as an exposure. Write offset(np.log({text}))"
            f"{'' if values.all() else ' and drop the rows where it is 0'}; if it is on that "
            f"scale already, write offset(I({text}))."
        )
        if np.ptp(values) > _WIDEST:
            raise DataError(note)
        # A formula for sigma has no response to ask, and levels have no mean through the link.
        is_blind = rows.response is None or design.family.has_levels
        if is_blind or values.max() > _LARGEST or _logarithm_fits(link, rows, values):
            yield note


def _logarithm_fits(link: Link, rows: Rows, values: Floats) -> bool:
    """Whether the coefficient of the offset is clearly not 1, and that of its logarithm nearer."""
    used = np.flatnonzero(values)
    if len(used) > _MOST_ROWS:
        used = np.random.default_rng(0).choice(used, _MOST_ROWS, replace=False)
    some, own = rows.take(used), values[used]
    others = np.column_stack([some.offset - own, *some.inputs, some.linear])[:, :_MOST_COLUMNS]
    plain, logged = (
        _distance_from_one(link, some.y, some.weights_or_ones, x, others)
        for x in (own, np.log(own))
    )
    return plain > max(_SURE, 2 * logged)


def _distance_from_one(link: Link, y: Floats, weights: Floats, x: Floats, others: Floats) -> float:
    """Fit by quasi-likelihood, and return how many robust standard errors x's slope is from 1."""
    others = others[:, np.ptp(others, axis=0) > 1e-9 * np.abs(x).max()]
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return 0.0
    matrix = np.column_stack([x, others])
    matrix = np.column_stack([(matrix - matrix.mean(axis=0)) / matrix.std(axis=0), np.ones(len(x))])
    if len(x) < 3 * matrix.shape[1]:
        return 0.0
    eta = link((y + y.mean()) / 2)
    for _ in range(_ITERATIONS):
        information, scores = weights * link.slope(eta), weights * (y - link.inverse(eta))
        inverse = np.linalg.pinv(matrix.T * information @ matrix, hermitian=True)
        slopes = inverse @ (matrix.T @ (information * eta + scores))
        eta = matrix @ slopes
    if abs(inverse[0] @ (matrix.T @ (information * matrix[:, 0])) - 1) > 1e-6:
        return 0.0  # other terms contain x, and make up for any slope
    error = np.linalg.norm(matrix @ inverse[0] * scores)
    return float(abs(slopes[0] - x.std()) / max(error, 1e-9))

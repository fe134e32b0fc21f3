"""Smooth terms meet the training rows: their domains, their knots and their curves."""

import datetime
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, FormulaError, OptionError
from bbeformula.formula.limits import COPIES_TO_FIT, MAX_BY_LEVELS, check_memory
from bbeformula.formula.rank import dependent_columns
from bbeformula.formula.terms import SmoothSpec
from bbeformula.formula.variables import Factor, Matrix, Numeric, learn_numeric, learn_variable
from bbeformula.priors import PenaltyInduced, Prior
from bbeformula.splines import Margin, Smooth

_MARGIN_FIELDS = {
    "k": "k",
    "k_max": "k_max",
    "bs": "kind",
    "degree": "degree",
    "m": "penalty_order",
}
_SAMPLE_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """One curve or surface.

    Attributes
    ----------
    term
        The label of its term, which the curves of one factor ``by`` share.
    smooth, prior
        What the sampler needs.
    inputs
        The inputs, each with the axis that turns floats back into dates or durations.
    multiplier
        The ``by`` variable, if any.
    code
        For a factor ``by``, the position of this curve's level.
    is_interaction
        Whether it lacks the main effects of its inputs.
    """

    term: str
    smooth: Smooth
    prior: Prior
    inputs: tuple[Numeric, ...]
    multiplier: Numeric | Factor | None = None
    code: int | None = None
    is_interaction: bool = False

    @property
    def label(self) -> str:
        """``s(x)``, ``s(x, by=z)`` or, for one level of a factor, ``s(x, by=g)[LEVEL]``."""
        return self.smooth.label

    @property
    def limits(self) -> np.ndarray:
        """The lower and the upper end of the domain, shape (2, inputs)."""
        return np.array([(margin.lower, margin.upper) for margin in self.smooth.margins]).T

    @property
    def by(self) -> str | None:
        """The name of the ``by`` variable, if any."""
        return None if self.multiplier is None else self.multiplier.name

    @property
    def level(self) -> Any:
        """This curve's level of a factor ``by``, else None."""
        if isinstance(self.multiplier, Factor):
            return self.multiplier.levels.tolist()[self.code]
        return None


def learn_curves(spec: SmoothSpec, frame: pd.DataFrame, domain: pd.DataFrame) -> list[SmoothTerm]:
    """Learn a term's curves from ``frame``, over the range that its inputs have in ``domain``."""
    advice = (
        "Convert it, or if it is a factor use it as a linear term, in by= or in re(), or for "
        'pooled curves in s(x, g, bs="fs").'
    )
    inputs = tuple(
        learn_numeric(x, frame, f"an input of {spec.label}", advice) for x in spec.inputs
    )
    values = [x.encode(frame) for x in inputs]
    _check_spread(spec, spec.label, values)
    margins, prior = [], spec.prior or PenaltyInduced()
    for x, own, options in zip(inputs, values, spec.options, strict=True):
        try:
            margin = _margin(x, own, own if domain is frame else x.encode(domain), options)
        except OptionError as error:
            raise OptionError(f"In {spec.label}: {error}") from error
        margins.append(replace(margin, extended_knots=prior.extended_knots))

    def curve(label: str, by: Numeric | Factor | None, code: int | None = None) -> SmoothTerm:
        smooth = Smooth(label, tuple(margins), spec.domain)
        return SmoothTerm(spec.label, smooth, prior, inputs, by, code, spec.is_interaction)

    by = None if spec.by is None else learn_variable(spec.by, frame)
    if isinstance(by, Matrix):
        raise FormulaError(f"In {spec.label}: by= must give one column, not {by.width}.")
    if not isinstance(by, Factor):
        if by is not None:
            counted = by.encode(frame) != 0
            _check_spread(
                spec, f"{spec.label} where {by.name} is not 0", [x[counted] for x in values]
            )
        return [curve(spec.label, by)]
    advice = f'Merge levels, or pool the curves with s(x, {by.expression.text}, bs="fs").'
    if len(by.levels) > MAX_BY_LEVELS:
        raise DataError(
            f"{spec.label} would have {len(by.levels):,} curves; the limit is {MAX_BY_LEVELS}. "
            + advice
        )
    # Each level has a column that switches its curve on, and a linear one for its main effect.
    check_memory(spec.label, len(frame), len(by.levels), 1 + COPIES_TO_FIT, advice)
    codes = by.encode(frame)
    curves = [curve(f"{spec.label}[{level}]", by, code) for code, level in enumerate(by.levels)]
    for each in curves:
        _check_level(spec, each, [x[codes == each.code] for x in values])
    return curves


def _check_level(spec: SmoothSpec, curve: SmoothTerm, values: list[np.ndarray]) -> None:
    """Refuse a level of a factor ``by`` whose own rows cannot carry a curve."""
    rows, least = len(values[0]), math.prod(margin.smallest for margin in curve.smooth.margins)
    advice = f"Merge the level {curve.level!r} of {curve.by} with another, or drop its rows."
    if rows < least:
        raise DataError(
            f"{curve.label} has only {rows} row{'' if rows == 1 else 's'}, and a curve needs at "
            f"least {least}. {advice}"
        )
    _check_spread(spec, curve.label, values, advice)


def _margin(x: Numeric, values: np.ndarray, domain: np.ndarray, options: dict[str, Any]) -> Margin:
    low, high = options.get("bounds", (None, None))
    lower = float(domain.min()) if low is None else _read_bound(x, low)
    upper = float(domain.max()) if high is None else _read_bound(x, high)
    fields = {field: options[name] for name, field in _MARGIN_FIELDS.items() if name in options}
    margin = Margin(x.expression.text, lower, upper, **fields)
    outside = np.count_nonzero((values < lower) | (values > upper)) if "bounds" in options else 0
    if outside and margin.kind != "cc":
        least, most = x.axis.from_numbers([values.min(), values.max()])
        raise DataError(
            f"{x.name} lies outside bounds={options['bounds']} in {outside:,} rows: it runs from "
            f"{least} to {most}. Widen the bounds, or drop those rows."
        )
    return margin.with_quantile_knots(values) if options.get("knots") == "quantile" else margin


def _read_bound(x: Numeric, bound: Any) -> float:
    problem = OptionError(f"A bound of {x.name} must be a {x.axis.kind}, not {bound!r}.")
    is_number = pd.api.types.is_number(bound) and not isinstance(bound, np.timedelta64)
    if is_number != (x.axis.kind == "number"):
        raise problem
    try:
        bound = bound.isoformat() if isinstance(bound, datetime.time) else bound
        return float(x.axis.to_numbers([bound])[0])
    except (TypeError, ValueError) as error:
        raise problem from error


def _check_spread(spec: SmoothSpec, where: str, values: list[np.ndarray], advice: str = "") -> None:
    """Refuse inputs that leave undetermined even the part of a smooth that has no penalty."""
    for x, own, options in zip(spec.inputs, values, spec.options, strict=True):
        order = options.get("m")
        needed = max(3, order) if isinstance(order, int) else 3
        if len(np.unique(own[:_SAMPLE_ROWS])) >= needed or (count := len(np.unique(own))) >= needed:
            continue
        usual = "Drop it, or find more rows." if count < 2 else f"Use {x.text} as a linear term."
        raise DataError(
            f"{x.text} has only {count} distinct value{'' if count == 1 else 's'} in {where}, and "
            f"a smooth needs at least {needed}. {advice or usual}"
        )
    if not 1 < len(values) < len(values[0]):
        return
    if len(collinear := dependent_columns(*values, np.broadcast_to(1.0, len(values[0])))):
        names = " and ".join(x.text for at, x in enumerate(spec.inputs) if at in collinear)
        raise DataError(f"The inputs {names} of {where} are collinear. {advice or 'Drop one.'}")

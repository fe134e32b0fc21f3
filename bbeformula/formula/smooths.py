"""``s()``, ``te()`` and ``ti()``: their syntax, and their domains, knots and curves in the rows."""

import ast
import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import BBEError, DataError, FormulaError, OptionError, check_choice, suggest
from bbeformula.formula.expression import FUNCTIONS, Expression, r_vector_as_tuple
from bbeformula.formula.limits import COPIES_TO_FIT, MAX_BY_LEVELS, check_memory
from bbeformula.formula.linear import dependent_columns
from bbeformula.formula.quoting import reveal
from bbeformula.formula.variables import Factor, Matrix, Numeric, learn_numeric, learn_variable
from bbeformula.posterior.projection import SHAPES
from bbeformula.priors import PRIORS, PenaltyInduced, Prior, resolve_prior
from bbeformula.splines import Margin, Smooth

_PER_INPUT = ("k", "k_max", "bs", "degree", "m", "knots", "bounds")
_OPTIONS = (*_PER_INPUT, "by", "domain", "prior", "shape")
_SEQUENCES = (tuple, list, np.ndarray)
_PRIOR_CLASSES = {cls.__name__: cls for cls in PRIORS.values()}
_MGCV_BASES = {
    "re": "For random intercepts write re(g).",
    "fs": 'Pooled curves are written s(x, g, bs="fs"), with those very letters.',
    "sz": 'For the levels\' departures from a curve write s(x) + s(x, g, bs="fs").',
    **dict.fromkeys(("tp", "ts", "ds", "cs", "cp"), "Write mgcv's name in the formula itself."),
}

_MARGIN_FIELDS = {
    "k": "k",
    "k_max": "k_max",
    "bs": "kind",
    "degree": "degree",
    "m": "penalty_order",
}
_SAMPLE_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class SmoothSpec:
    """An ``s()``, ``te()`` or ``ti()``. ``options`` has, for each input, those that were given."""

    label: str
    inputs: tuple[Expression, ...]
    options: tuple[dict[str, Any], ...]
    by: Expression | None
    domain: str
    prior: Prior | None  # None unless one was named
    is_interaction: bool = False
    shape: tuple[str, ...] = ()


def parse_smooth(
    call: ast.Call, columns: Collection[str], scope: Mapping[str, Any], prior: Prior | None
) -> SmoothSpec:
    """Read one call of ``s``, ``te`` or ``ti``."""
    text = reveal(ast.unparse(call))
    given = {keyword.arg or "**": keyword.value for keyword in call.keywords}
    if unknown := given.keys() - _OPTIONS:
        name = min(unknown)
        advice = suggest(name, _OPTIONS) or f" The options are {', '.join(_OPTIONS)}."
        raise FormulaError(f"{text} has an unknown option {name!r}.{advice}")
    if len(given) < len(call.keywords):
        raise FormulaError(f"{text} gives an option twice.")
    if not call.args or any(isinstance(x, ast.Constant | ast.Starred) for x in call.args):
        raise FormulaError(f"{text} needs columns as inputs, unquoted, then options: s(x, k=10).")

    inputs = tuple(Expression.parse(x, columns, scope) for x in call.args)
    if len({x.code for x in inputs}) < len(inputs):
        raise FormulaError(f"{text} has the same input twice. Keep one.")
    by = _parse_by(given.pop("by", ast.Constant(None)), columns, scope)
    arguments = [x.text for x in inputs] + ([] if by is None else [f"by={by.text}"])
    label = f"{ast.unparse(call.func)}({', '.join(arguments)})"

    try:
        values = {name: _evaluate(name, tree, scope) for name, tree in given.items()}
        values = {name: value for name, value in values.items() if value is not None}
        domain, prior = values.pop("domain", "box"), resolve_prior(values.pop("prior", None), prior)
        check_choice("domain", domain, ("box", "data"))
        shape = values.pop("shape", ())
        options = _options_by_input(values, len(inputs))
        shape = checked_shape(shape, options, domain)
    except OptionError as error:
        raise OptionError(f"In {text}: {error}") from error
    spec = SmoothSpec(
        label, inputs, options, by, domain, prior, ast.unparse(call.func) == "ti", shape
    )
    if spec.is_interaction:
        _check_interaction(spec, text)
    return spec


def checked_shape(value: Any, options: Sequence[Mapping[str, Any]], domain: str) -> tuple[str, ...]:
    """Return the shape of a smooth with these options: none, one, or a direction and a bend."""
    shape = tuple(value) if isinstance(value, _SEQUENCES) else (value,)
    for each in shape:
        check_choice("shape", each, SHAPES)
    if len({SHAPES[each][0] for each in shape}) < len(shape):
        raise OptionError('A pair of shapes is a direction and a bend: ("increasing", "concave").')
    if shape and len(options) > 1:
        raise OptionError("shape= serves a curve of one input. Give each input its own s().")
    if shape and options[0].get("bs") == "cc":
        raise OptionError("A cyclic curve with a shape would be constant. Drop bs= or shape=.")
    if shape and domain != "box":
        raise OptionError('domain="data" would leave holes in the shape. Leave it out.')
    return tuple(map(str, shape))


def _check_interaction(spec: SmoothSpec, text: str) -> None:
    if len(spec.inputs) == 1:
        raise FormulaError(f"{text} has one input, and so no interaction. Write s{text[2:]}.")
    if spec.domain != "box":
        raise OptionError(f'{text} cannot have domain="data". Leave it out, or use te().')
    if spec.prior is not None and spec.prior.extended_knots:
        raise OptionError(
            f'The {spec.prior.name} prior cannot serve {text}. Give the term prior="adaptive", '
            "or use te()."
        )


def _parse_by(
    tree: ast.expr, columns: Collection[str], scope: Mapping[str, Any]
) -> Expression | None:
    if not isinstance(tree, ast.Constant):
        return Expression.parse(tree, columns, scope)
    if tree.value is None:
        return None
    raise FormulaError(f"by= takes a column without quotes, as in by=g, not {tree.value!r}.")


def _evaluate(name: str, tree: ast.expr, scope: Mapping[str, Any]) -> Any:
    names = {**_PRIOR_CLASSES, **FUNCTIONS, **scope}
    try:
        return eval(compile(ast.Expression(r_vector_as_tuple(tree)), "<formula>", "eval"), names)
    except BBEError:
        raise
    except Exception as error:
        raise OptionError(
            f"{name}= cannot be evaluated: {reveal(str(error))}. An option takes constants and "
            "your own variables, not columns, and text needs quotes."
        ) from error


def _options_by_input(values: Mapping[str, Any], count: int) -> tuple[dict[str, Any], ...]:
    options: tuple[dict[str, Any], ...] = tuple({} for _ in range(count))
    for name, value in values.items():
        if name == "knots" and isinstance(value, _SEQUENCES) and len(value) != count:
            raise OptionError('knots must be "equal" or "quantile"; k= sets how many there are.')
        for own, each in zip(options, _one_per_input(name, value, count), strict=True):
            if each is not None:
                own[name] = _checked(name, each)
    return options


def _one_per_input(name: str, value: Any, count: int) -> list[Any]:
    several = isinstance(value, _SEQUENCES)
    if several and name == "bounds":  # one value is itself a pair
        several = any(isinstance(each, _SEQUENCES) for each in value)
    if not several:
        return [value] * count
    if len(value) != count:
        raise OptionError(f"{name} takes one value, or one per input ({count}), not {len(value)}.")
    return list(value)


def _checked(name: str, value: Any) -> Any:
    """Check the options that are ours alone; a margin checks the numbers."""
    if name == "bounds":
        if not isinstance(value, _SEQUENCES) or len(value) != 2:
            raise OptionError(f"bounds must be a pair (lower, upper) per input, not {value!r}.")
        return tuple(value)
    if name == "bs":
        if isinstance(value, str) and value in _MGCV_BASES:
            raise OptionError(f'bs must be "bs", "ps", "cr" or "cc". {_MGCV_BASES[value]}')
        check_choice(name, value, ("bs", "ps", "cr", "cc"))
        return "bs" if value == "ps" else str(value)
    if name == "knots":
        check_choice(name, value, ("equal", "quantile"))
    return value.item() if isinstance(value, np.generic) else value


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

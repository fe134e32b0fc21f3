"""The inputs and options of ``s()``, ``te()`` and ``ti()``."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bbeformula.errors import BBEError, FormulaError, OptionError, check_choice, suggest
from bbeformula.formula.expression import Expression
from bbeformula.formula.quoting import reveal
from bbeformula.formula.scope import FUNCTIONS
from bbeformula.formula.terms import SmoothSpec
from bbeformula.priors import PRIORS, Prior, resolve_prior

_PER_INPUT = ("k", "k_max", "bs", "degree", "m", "knots", "bounds")
_OPTIONS = (*_PER_INPUT, "by", "domain", "prior")
_SEQUENCES = (tuple, list, np.ndarray)
_PRIOR_CLASSES = {cls.__name__: cls for cls in PRIORS.values()}
_MGCV_BASES = {
    "re": "For random intercepts write re(g).",
    "fs": 'Pooled curves are written s(x, g, bs="fs"), with those very letters.',
    "sz": 'For the levels\' departures from a curve write s(x) + s(x, g, bs="fs").',
    "tp": "There are no thin-plate splines: leave bs= out.",
    "cp": 'For a cyclic spline write bs="cc".',
}


def parse_smooth(
    call: ast.Call, columns: Collection[str], scope: Mapping[str, Any], prior: Prior | None
) -> SmoothSpec:
    """Read one call of ``s``, ``te`` or ``ti``."""
    text = reveal(ast.unparse(call))
    _refuse_mgcvs_random_effect(call, text)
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
        options = _options_by_input(values, len(inputs))
    except OptionError as error:
        raise OptionError(f"In {text}: {error}") from error
    spec = SmoothSpec(label, inputs, options, by, domain, prior, ast.unparse(call.func) == "ti")
    if spec.is_interaction:
        _check_interaction(spec, text)
    return spec


def basis_named(call: ast.Call) -> Any:
    """Return ``bs=``, if it is written out."""
    trees = (each.value for each in call.keywords if each.arg == "bs")
    return next((tree.value for tree in trees if isinstance(tree, ast.Constant)), None)


def _refuse_mgcvs_random_effect(call: ast.Call, text: str) -> None:
    if basis_named(call) != "re" or not call.args:
        return
    trees = [*call.args, *(each.value for each in call.keywords if each.arg == "by")]
    first, *others = (reveal(ast.unparse(tree)) for tree in trees)
    ours = f"For random intercepts write re({first})."
    if others:
        ours = (
            f"For slopes, put the number in by=: re({first}, by={others[0]}) or re({others[0]}, "
            f"by={first}). For combinations of factors write re({':'.join([first, *others])})."
        )
    raise OptionError(f"{text} is mgcv's spelling. {ours}")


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
        return eval(compile(ast.Expression(_r_vectors_as_tuples(tree)), "<formula>", "eval"), names)
    except BBEError:
        raise
    except Exception as error:
        raise OptionError(
            f"{name}= cannot be evaluated: {reveal(str(error))}. An option takes constants and "
            "your own variables, not columns, and text needs quotes."
        ) from error


def _r_vectors_as_tuples(tree: ast.expr) -> ast.expr:
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "c":
        return ast.copy_location(ast.Tuple(tree.args, ast.Load()), tree)
    return tree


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

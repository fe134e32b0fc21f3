"""A binomial response written as ``cbind(successes, failures)`` or ``successes + failures``."""

import ast
from dataclasses import replace
from keyword import iskeyword

import numpy as np
from formulaic.parser.types import Token

from bbeformula.errors import DataError, FormulaError, OptionError
from bbeformula.families import Family
from bbeformula.families.family import is_fractional, refuse_rows
from bbeformula.formula.expression import Expression
from bbeformula.formula.training import Training
from bbeformula.formula.variables import learn_plain_numbers


def successes_and_trials(
    tokens: list[Token], text: str, family: Family
) -> tuple[ast.expr, ast.expr] | None:
    """Read the left-hand side ``text``, if it is written in one of these ways."""
    operands = [
        ast.Name(token.token, ast.Load())
        if iskeyword(token.token)
        else ast.parse(token.token, mode="eval").body
        for token in tokens
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON)
    ]
    match operands, [token.token for token in tokens]:
        case [ast.Call(ast.Name("cbind"), arguments, keywords)], [_]:
            if not family.has_trials:
                raise FormulaError(f'{text} counts successes and failures. Add family="binomial".')
            if len(arguments) != 2 or keywords:
                raise FormulaError(f"{text} must have two inputs: cbind(successes, failures).")
            return arguments[0], _total(*arguments)
        case [successes, failures], [_, "+", _] if family.has_trials:
            return successes, _total(successes, failures)
    return None


def _total(successes: ast.expr, failures: ast.expr) -> ast.expr:
    # With cbind(dead, n - dead), new rows need only n.
    match failures:
        case ast.BinOp(total, ast.Sub(), less) if ast.dump(less) == ast.dump(successes):
            return total
    # Two booleans would add up to at most one.
    return ast.BinOp(ast.BinOp(successes, ast.Add(), ast.Constant(0)), ast.Add(), failures)


def with_some_trials(training: Training, response: Expression, total: Expression) -> Training:
    """Check the counts, and leave out the rows without trials as if they weighed nothing."""
    if training.given_weights is not None:
        raise OptionError(
            "In the binomial family the weights are the trials, which the formula gives already. "
            "Leave weights= out; to repeat a row, multiply its successes and failures."
        )
    data, name = training.data, response.name
    successes = learn_plain_numbers(response, data, "the successes").encode(data)
    trials = learn_plain_numbers(total, data, "the trials").encode(data)
    advice = "Successes and failures are counts."
    refuse_rows(name, successes, successes < 0, "negative", advice)
    refuse_rows(name, successes, is_fractional(successes), "not a whole number", advice)
    fault = "out of trials that are not a whole number"
    refuse_rows(name, trials, is_fractional(trials), fault, advice)
    advice = "There cannot be more successes than trials, nor a negative number of failures."
    refuse_rows(name, successes, successes > trials + 0.5, "more than its trials", advice)
    keep = trials > 0.5
    if not keep.any():
        raise DataError(f"Every complete row has no trials of {name!r}, so no row is left to fit.")
    if keep.all():
        return training
    used = training.used.copy()
    used[training.used] = keep
    dropped = int(np.count_nonzero(~keep))
    return replace(training, data=data[keep].copy(), used=used, n_zero_weight=dropped)

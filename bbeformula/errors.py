"""The exception and warning tree."""

import difflib
import inspect
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

_FIGURE = re.compile(r"(?<![\w\[])\d[\d.,]*(e[+-]?\d+)?")  # not the 1 of x1, nor a level's


class BBEError(Exception):
    """Base of every error that this package raises on purpose."""


class FormulaError(BBEError, ValueError):
    """The formula cannot be read, or describes a model that cannot be fitted."""


class DataError(BBEError, ValueError):
    """The data do not suit the formula."""


class OptionError(BBEError, ValueError):
    """An argument has a value that is not allowed."""


class StorageError(BBEError, ValueError):
    """A model cannot be saved, or a file cannot be loaded as one."""


class BBEWarning(UserWarning):
    """Base of every warning that this package gives."""


class ConvergenceWarning(BBEWarning):
    """The chains have not mixed."""


class PriorWarning(BBEWarning):
    """A prior or a cap, rather than the data, decides part of the fit."""


class ExtrapolationWarning(BBEWarning):
    """A prediction lies where the training data say nothing."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the choice nearest to ``word``, or nothing."""
    by_key = {choice.strip().casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).strip().casefold(), by_key, n=1)
    return f" Did you mean {by_key[near[0]]!r}?" if near else ""


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of the option ``name`` that is not one of ``choices``."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise OptionError(
            f"{name} must be one of {listed}, not {value!r}.{suggest(value, allowed)}"
        )


def check_number(
    name: str, value: object, *, least: float = math.ulp(0.0), most: float = math.inf
) -> float:
    """Return the option as a float, if it is a finite number in range (by default, positive)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and least <= number <= most:
            return number
    wanted = "above 0" if least == math.ulp(0.0) else f"of at least {least:g}"
    wanted += f" and at most {most:g}" if most < math.inf else ""
    raise OptionError(f"{name} must be a finite number {wanted}, not {value!r}.")


def check_whole(name: str, value: object, least: int, most: int) -> int:
    """Return the option as an int, if it is a whole number in range."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise OptionError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def check_alpha(alpha: object) -> None:
    """Refuse an ``alpha`` that is not a probability."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}."
        )


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is neither True nor False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not a {type(value).__name__}.")


def make_generator(seed: Any) -> np.random.Generator:
    """Return NumPy's generator for ``seed``, or refuse it."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"seed must be a whole number of at least 0, a Generator or None, not {seed!r}."
        ) from error


_collected: ContextVar[list[BBEWarning] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[BBEWarning]]:
    """Gather this package's warnings in a list instead of giving them; safe among threads."""
    collected: list[BBEWarning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, category: type[BBEWarning] = BBEWarning) -> None:
    """Warn, pointing at the caller's own line rather than at ours."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    package = Path(__file__).parent
    frame, level = inspect.currentframe(), 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def give_warnings(found: Iterable[BBEWarning]) -> None:
    """Give warnings that were worded earlier, or in another process."""
    for warning in found:
        warn(str(warning), type(warning))


def without_repeats(found: Iterable[BBEWarning], given: Iterable[str]) -> list[BBEWarning]:
    """Drop the warnings of refits that say, but for their figures, what the fit has said.

    Those on mixing stay, since each is about its own chains.
    """
    said = [_FIGURE.sub("", text) for text in given]
    return [
        warning
        for warning in found
        if isinstance(warning, ConvergenceWarning)
        or not any(text in _FIGURE.sub("", str(warning)) for text in said)
    ]

"""What happens to new rows that lie where the training data say nothing."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bbeformula.errors import DataError, ExtrapolationWarning, check_choice, warn
from bbeformula.formula import Rows, SmoothTerm
from bbeformula.records import Fit

_ROUNDING = 1e-9  # as a share of an input's range


def apply_extrapolation(fit: Fit, rows: Rows, policy: str, orders: tuple[int, ...] = ()) -> Rows:
    """Apply the ``extrapolate`` option to ``rows``, with at most one warning.

    ``orders`` are those of the derivative that will be taken, which is zero where a smooth is
    held constant.
    """
    check_choice("extrapolate", policy, ("linear", "constant", "nan", "raise"))
    beyond: dict[str, np.ndarray] = {}
    unsupported: dict[str, np.ndarray] = {}
    has_short_level = False
    inputs, multipliers = list(rows.inputs), list(rows.by)
    for i, term in enumerate(fit.design.smooths):
        x, by = rows.inputs[i], rows.by[i]
        active = np.ones(len(rows), dtype=bool) if by is None else by != 0
        limits = fit.level_limits.get(term.label, term.limits)
        is_cyclic = [margin.kind == "cc" for margin in term.smooth.margins]
        lower, upper = np.where(is_cyclic, [[-np.inf], [np.inf]], limits)
        slack = _ROUNDING * (upper - lower)
        outside = ((x < lower - slack) | (x > upper + slack)) & active[:, None]
        for position in np.flatnonzero(outside.any(axis=0)):
            place = _describe_range(term, int(position), limits[:, position])
            if (limits != term.limits)[:, position].any():
                place += f" where {term.by} is {term.level!r}"
                has_short_level = True
            beyond[place] = beyond.get(place, False) | outside[:, position]
        if policy == "constant" and outside.any():
            inputs[i] = np.clip(x, lower, upper)
            if any(orders):
                multipliers[i] = active * ~outside[:, np.flatnonzero(orders)].any(axis=1) * 1.0
        if term.smooth.domain == "data":
            empty = fit.posterior.smooths[i].unsupported(x) & active & ~outside.any(axis=1)
            if empty.any():
                unsupported[term.label] = empty

    messages = []
    if beyond:
        fact = f"{_count(beyond)} beyond the range of the fit: {'; '.join(beyond)}."
        if policy == "raise":
            raise DataError(f'{fact} Drop them, or use extrapolate="linear", "constant" or "nan".')
        if policy == "linear":
            outcome = (
                "A level's curve rests on its prior beyond its own rows"
                if has_short_level
                else "The smooths are continued linearly there"
            )
            messages.append(
                f'{fact} {outcome}; extrapolate="constant", "nan" or "raise" chooses otherwise.'
            )
    if unsupported:
        messages.append(
            f'{_count(unsupported)} where domain="data" leaves no basis function of '
            f"{', '.join(unsupported)}, so the data say nothing about the prediction there."
        )
    if messages:
        warn(" ".join(messages), ExtrapolationWarning)

    if policy == "nan" and beyond:
        inside = ~np.any(list(beyond.values()), axis=0)
        complete = rows.complete.copy()
        complete[complete] = inside
        return replace(rows.take(np.flatnonzero(inside)), index=rows.index, complete=complete)
    return replace(rows, inputs=tuple(inputs), by=tuple(multipliers))


def _describe_range(term: SmoothTerm, position: int, limits: np.ndarray) -> str:
    margin, axis = term.smooth.margins[position], term.inputs[position].axis
    ends = axis.from_numbers(limits)
    lower, upper = (f"{end:.10g}" for end in ends) if axis.kind == "number" else ends.astype(str)
    return f"{margin.name} from {lower} to {upper}"


def _count(masks: Mapping[str, np.ndarray]) -> str:
    affected = np.any(list(masks.values()), axis=0)
    return f"{affected.sum()} of {len(affected)} rows {'lies' if affected.sum() == 1 else 'lie'}"

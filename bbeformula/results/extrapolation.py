"""What happens to new rows that lie where the training data say nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bbeformula.errors import DataError, ExtrapolationWarning, check_choice, warn
from bbeformula.formula import Numeric, Rows
from bbeformula.formula.groups import OUTSIDE
from bbeformula.records import Fit
from bbeformula.splines import Margin

_ROUNDING = 1e-9  # as a share of an input's range


def apply_extrapolation(fit: Fit, rows: Rows, policy: str, orders: tuple[int, ...] = ()) -> Rows:
    """Apply the ``extrapolate`` option to ``rows``, with at most one warning.

    ``orders`` are those of the derivative that will be taken, which is zero where a smooth is
    held constant.
    """
    check_choice("extrapolate", policy, ("linear", "constant", "nan", "raise"))
    found = _Findings()
    held = found.examine(fit, rows, orders)
    beyond, unsupported, messages = found.beyond, found.unsupported, []
    if beyond:
        fact = f"{_count(beyond)} beyond the range of the fit: {'; '.join(beyond)}."
        if policy == "raise":
            raise DataError(f'{fact} Drop them, or use extrapolate="linear", "constant" or "nan".')
        if policy == "linear":
            outcome = (
                "A level's curve rests on its prior beyond its own rows"
                if found.has_short_level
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
    return held if policy == "constant" else rows


class _Findings:
    """The rows beyond each range, by its description, and those without support, by the term."""

    def __init__(self) -> None:
        self.beyond: dict[str, np.ndarray] = {}
        self.unsupported: dict[str, np.ndarray] = {}
        self.has_short_level = False

    def examine(self, fit: Fit, rows: Rows, orders: tuple[int, ...]) -> Rows:
        """Look at every smooth, and return the rows with their inputs held within range."""
        inputs, multipliers, along = list(rows.inputs), list(rows.by), list(rows.along)
        for i, term in enumerate(fit.design.smooths):
            x, by = rows.inputs[i], rows.by[i]
            active = np.ones(len(rows), dtype=bool) if by is None else by != 0
            limits = fit.level_limits.get(term.label, term.limits)
            level = f" where {term.by} is {term.level!r}"
            outside, inputs[i] = self._of(
                term.smooth.margins, term.inputs, x, active, limits, level
            )
            if any(orders) and outside.any():
                multipliers[i] = active * ~outside[:, np.flatnonzero(orders)].any(axis=1) * 1.0
            if term.smooth.domain == "data":
                empty = fit.posterior.smooths[i].unsupported(x) & active & ~outside.any(axis=1)
                if empty.any():
                    self.unsupported[term.label] = empty
        for i, (group, values) in enumerate(zip(fit.design.groups, rows.along, strict=True)):
            if group.smooth and group.along and values is not None:
                margins, own = group.smooth.margins, rows.codes[i] != OUTSIDE
                limits = np.array([[margins[0].lower], [margins[0].upper]])
                along[i] = self._of(margins, [group.along], values[:, None], own, limits)[1][:, 0]
        held = replace(rows, inputs=tuple(inputs), by=tuple(multipliers), along=tuple(along))
        submodels = {
            name: self.examine(fit.submodels[name], x, ()) for name, x in rows.submodels.items()
        }
        return replace(held, submodels=submodels)

    def _of(
        self,
        margins: Sequence[Margin],
        inputs: Sequence[Numeric],
        x: np.ndarray,
        active: np.ndarray,
        limits: np.ndarray,
        level: str = "",
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which of one term's inputs are outside its limits, and the inputs held to them."""
        is_cyclic = [margin.kind == "cc" for margin in margins]
        lower, upper = np.where(is_cyclic, [[-np.inf], [np.inf]], limits)
        slack = _ROUNDING * (upper - lower)
        outside = ((x < lower - slack) | (x > upper + slack)) & active[:, None]
        for at in np.flatnonzero(outside.any(axis=0)).tolist():
            place = _describe_range(margins[at].name, inputs[at], limits[:, at])
            if (margins[at].lower, margins[at].upper) != tuple(limits[:, at]):
                place, self.has_short_level = place + level, True
            self.beyond[place] = self.beyond.get(place, False) | outside[:, at]
        return outside, np.clip(x, lower, upper) if outside.any() else x


def _describe_range(name: str, x: Numeric, limits: np.ndarray) -> str:
    ends = x.axis.from_numbers(limits)
    lower, upper = (f"{end:.10g}" for end in ends) if x.axis.kind == "number" else ends.astype(str)
    return f"{name} from {lower} to {upper}"


def _count(masks: Mapping[str, np.ndarray]) -> str:
    affected = np.any(list(masks.values()), axis=0)
    return f"{affected.sum()} of {len(affected)} rows {'lies' if affected.sum() == 1 else 'lie'}"

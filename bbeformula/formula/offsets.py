"""An exposure in ``offset()`` that lacks its logarithm."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.links import Link
from bbeformula.formula.design import Design, Rows

_MEANT = re.compile(r"^I\(|log|(?<![a-z])ln", re.IGNORECASE)
_SAMPLE_ROWS = 5_000
_MOST_COLUMNS = 100
_ITERATIONS = 15
_SURE = 4.0  # standard errors
# No logarithm of an exposure is as large as the first, nor varies by as much as the second.
_LARGEST, _WIDEST = 40.0, 20.0


def exposure_notes(design: Design, rows: Rows, data: pd.DataFrame) -> Iterator[str]:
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
    if len(used) > _SAMPLE_ROWS:
        used = np.random.default_rng(0).choice(used, _SAMPLE_ROWS, replace=False)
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

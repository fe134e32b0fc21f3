"""The posterior of the difference between the predictions at two sets of rows."""

from typing import Any

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, warn
from bbeformula.families.links import Identity, Link
from bbeformula.formula import Rows, as_frame
from bbeformula.formula.frames import select
from bbeformula.records import Fit
from bbeformula.results import regression
from bbeformula.results.bands import Blocks, band_frame
from bbeformula.results.options import check_flag
from bbeformula.results.prediction import link_to, rows_to_predict


def difference(
    fit: Fit, a: Any, b: Any, which: str, band: str, alpha: float, extrapolate: str, average: bool
) -> pd.DataFrame:
    """Do the work of `BBEResults.difference`."""
    check_flag("average", average)
    link, first, second = link_to(fit, which), _side(fit, a, "a"), _side(fit, b, "b")
    index = _paired_index(first, second)
    # Encoded together, a group that is new to the model is the same group on both sides.
    both = pd.concat([first, second], ignore_index=True)
    rows = rows_to_predict(fit, both, extrapolate)
    count = np.arange(len(index))
    pairs = np.array([count % len(first), len(first) + count % len(second)])
    is_complete = rows.complete[pairs].all(axis=0)
    among_complete = np.cumsum(rows.complete) - 1
    sides = [rows.take(among_complete[side[is_complete]]) for side in pairs]
    blocks = _differences(fit, sides, np.flatnonzero(is_complete), link)
    if average:
        blocks, index = _averaged(blocks, is_complete), pd.Index(["average"])
    return band_frame(blocks, index, band, alpha, Identity())


def _side(fit: Fit, data: Any, name: str) -> pd.DataFrame:
    """Return the columns that the model reads."""
    names = fit.design.predictor_columns
    try:
        frame = as_frame(data, names)
        columns = select(frame, names)
    except DataError as error:
        raise DataError(f"In {name}: {error}") from error
    return pd.DataFrame({key: values.array for key, values in columns.items()}, index=frame.index)


def _paired_index(first: pd.DataFrame, second: pd.DataFrame) -> pd.Index:
    if len(second) in (1, len(first)):
        return first.index
    if len(first) == 1:
        return second.index
    raise DataError(
        f"a has {len(first):,} rows and b has {len(second):,}. Rows pair by position, so give "
        "both the same number, or one of them a single row."
    )


def _differences(fit: Fit, sides: list[Rows], positions: np.ndarray, link: Link) -> Blocks:
    posterior = fit.posterior
    for (at, a), (_, b) in zip(*(regression.blocks(posterior, x) for x in sides), strict=True):
        first, second = (
            link.inverse(regression.draws_with_new_groups(posterior, rows)) for rows in (a, b)
        )
        yield positions[at], first - second


def _averaged(blocks: Blocks, is_complete: np.ndarray) -> Blocks:
    if not is_complete.any():
        raise DataError("No pair of rows has both predictions, so there is nothing to average.")
    if not is_complete.all():
        warn(
            f"The average leaves out {(~is_complete).sum():,} of {len(is_complete):,} pairs of "
            "rows, which lack a prediction."
        )
    total = sum((values.sum(axis=0) for _, values in blocks), start=np.zeros((1, 1)))
    yield np.array([0]), total / is_complete.sum()

"""Telling dates that were read as text from the labels of a factor."""

import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.formula.text import refuse_misread

TIMES = pd.Series(pd.date_range("2021-01-01", periods=40, freq="173h", tz="Europe/Paris"))


@pytest.mark.parametrize(
    "layout",
    [
        "%d%b%Y",
        "%d/%b/%y",
        "%Y-%b-%d",
        "%B %dth, %Y",
        "%a %d %b %Y",
        "%a %b %d %H:%M:%S %Y",
        "%d %B %Y %H:%M %Z",
        "%m/%d/%y, %I:%M %p",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_dates_as_text_are_refused_in_any_common_layout(layout):
    with pytest.raises(bbe.DataError, match="dates or times as text"):
        refuse_misread("when", TIMES.dt.strftime(layout).astype(object))


@pytest.mark.parametrize("layout", ["%B", "%a", "batch %Y-%j", "plot %m:%d"])
def test_labels_that_only_resemble_dates_are_a_factor(frame, layout):
    data = frame.assign(label=TIMES.head(6).dt.strftime(layout).tolist()[::5] * 30)
    model = bbe.BBEModel.from_formula("y ~ label", data)
    assert len(model.specification.design.linear_names) == 2

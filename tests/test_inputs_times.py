"""ISO 8601 text and ``datetime.time``, through the public interface."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

import bbeformula as bbe
from bbeformula.formula.text import read_iso_times

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

ROWS = 48
DAYS = pd.Series(pd.date_range("2024-03-01", periods=ROWS))
MOMENTS = pd.Series(pd.date_range("2024-03-01", periods=ROWS, freq="1234min"))
SINCE_MIDNIGHT = MOMENTS - MOMENTS.dt.normalize()
Y = np.sin(np.arange(ROWS) / 8) + np.random.default_rng(0).normal(0, 0.1, ROWS)


def fit(t, terms="s(t, k=6)"):
    return bbe.fit(f"y ~ {terms}", pd.DataFrame({"t": t, "y": Y}), chains=1, draws=20, seed=0)


@pytest.mark.parametrize(
    ("times", "layout"),
    [
        (DAYS, "%Y-%m-%d"),
        (DAYS, " %Y-%m-%d "),
        (pd.Series(pd.date_range("2020-01", periods=ROWS, freq="MS")), "%Y-%m"),
        (MOMENTS, "%Y-%m-%d %H:%M"),
        (MOMENTS, "%Y-%m-%dT%H:%M:%S.%f"),
        (MOMENTS.dt.tz_localize("UTC"), "%Y-%m-%dT%H:%M:%SZ"),
        (MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"), "%Y-%m-%d %H:%M:%S%z"),
    ],
)
def test_iso_text_gives_the_fit_of_dates_and_each_predicts_the_other(times, layout):
    text = times.dt.strftime(layout)
    of_dates, of_text = fit(times), fit(text)
    assert_frame_equal(of_text.draws, of_dates.draws)
    for results, new in ((of_dates, text), (of_text, text), (of_text, times)):
        np.testing.assert_allclose(results.predict({"t": new}), of_dates.fittedvalues)
    assert of_text.partial_effect("s(t)")["t"].dtype.kind == "M"


@pytest.mark.parametrize("dtype", [None, "category", "string", object])
def test_dates_from_a_file_are_read_with_their_gaps(dtype):
    holed = pd.DataFrame({"t": DAYS.mask(DAYS.index == 3), "y": Y})
    read = pd.read_csv(io.StringIO(holed.to_csv()), dtype={"t": dtype} if dtype else None)
    before = read.copy()
    model = bbe.BBEModel.from_formula("y ~ s(t) + C(t.dt.month)", read)
    assert list(model.data.t) == list(DAYS.drop(3))
    assert_frame_equal(read, before)


def test_a_fit_to_text_is_saved_and_cross_validated(tmp_path):
    text = DAYS.astype(str)
    results = fit(text, "s(t, k=6, bounds=('2024-02-01', '2024-05-01'))")
    results.save(tmp_path / "fit.bbe")
    loaded = bbe.load(tmp_path / "fit.bbe")
    assert_series_equal(loaded.predict({"t": text}), results.predict({"t": text}))
    assert results.model.cross_validate(3, chains=1, draws=20).rmse < 0.2


@pytest.mark.parametrize(
    "odd", ["03/04/2024", "2024-02-30", "2024-13-01", "today", "2024-03-04T10:00Z", "20240304", " "]
)
def test_one_cell_in_another_layout_is_quoted(odd):
    text = DAYS.astype(str).mask(DAYS.index == 5, odd)
    with pytest.raises(bbe.DataError, match=re.escape(f"such as {odd!r}")):
        fit(text)
    with pytest.raises(bbe.DataError, match=re.escape(f"such as {odd!r}")):
        fit(DAYS).predict({"t": text})


def test_outside_a_smooth_iso_text_stays_text():
    waves = np.resize(["2024-01-31", "2024-02-29"], ROWS)
    assert list(fit(waves, "C(t)").params.index) == ["Intercept", "C(t)[T.2024-02-29]"]
    with pytest.raises(bbe.DataError, match=r"pd.to_datetime.*write C\(t\)"):
        fit(waves, "t")


@pytest.mark.parametrize("terms", ["s(t, k=6)", "t", "s(t, k=6, bs='cc', bounds=('0h', '24h'))"])
def test_a_time_is_the_duration_since_midnight(terms):
    clock = MOMENTS.dt.time
    of_durations, of_times = fit(SINCE_MIDNIGHT, terms), fit(clock, terms)
    assert_frame_equal(of_times.draws, of_durations.draws)
    for new in ({"t": clock}, {"t": MOMENTS.dt.strftime("%H:%M")}, pl.DataFrame({"t": [*clock]})):
        np.testing.assert_allclose(of_times.predict(new), of_durations.fittedvalues)


def test_a_bound_may_be_a_time():
    late = datetime.time(23, 59, 59)  # noqa: F841
    data = {"t": MOMENTS.dt.time, "y": Y}
    results = bbe.fit("y ~ s(t, k=6, bounds=(None, late))", data, chains=1, draws=20)
    end = results.partial_effect("s(t)")["t"].max()
    assert end.round("s") == pd.Timedelta("23:59:59")


def test_times_as_labels_are_written_as_on_a_clock():
    shifts = np.resize([datetime.time(6), datetime.time(14)], ROWS)
    assert fit(shifts, "C(t)").params.index[1] == "C(t)[T.14:00:00]"


def test_minutes_and_seconds_are_not_taken_for_a_time_of_day():
    with pytest.raises(bbe.DataError, match="such as '19:30'"):
        fit(np.resize(["01:02:03", "01:10:00", "19:30"], ROWS))


@given(
    st.lists(
        st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)),
        min_size=1,
        max_size=5,
    )
)
def test_what_python_writes_is_read_back(moments):
    assert list(read_iso_times(pd.Series([x.isoformat() for x in moments]))) == moments
    since_midnight = [x - datetime.datetime(x.year, x.month, x.day) for x in moments]
    assert list(read_iso_times(pd.Series([str(x.time()) for x in moments]))) == since_midnight

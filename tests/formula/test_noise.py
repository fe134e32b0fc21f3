"""How ar() and sigma= are read: the unit of the lag, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe

KEPT = np.array([0, 1, 2, 3, 4, 7, 8, 9, 10, 11, 12, 20, 21, 22])


def lags_and_unit(times):
    data = pd.DataFrame({"t": times, "y": np.sin(np.arange(len(times)))}).iloc[::-1]
    model = bbe.BBEModel.from_formula("y ~ ar(t)", data).specification
    return model.design.series.arrange(model.rows.times)[1], model.design.series.unit


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (np.arange(30), "1 in t"),
        (1990 + np.arange(30) / 4, "0.25 in t"),
        (pd.date_range("2020-03-20", periods=30, tz="Europe/Oslo"), "1 day"),
        (pd.date_range("2020-03-20", periods=30, freq="7D").astype(str), "7 days"),
        (pd.date_range("2020", periods=30, freq="MS"), "1 month"),
        (pd.period_range("2020-01", periods=30, freq="M"), "1 month"),
        (pd.to_timedelta(np.arange(30) * 15, unit="min"), "15 minutes"),
        (pd.date_range("2020", periods=30, freq="28D"), "28 days"),
    ],
    ids=[
        "whole",
        "quarters",
        "summer time",
        "ISO text",
        "months",
        "periods",
        "durations",
        "4 weeks",
    ],
)
def test_regular_times_with_gaps_have_their_step_as_the_unit(times, unit):
    lags, found = lags_and_unit(times[KEPT])
    assert lags.tolist() == np.diff(KEPT).tolist()
    assert found == unit


def test_uneven_times_have_a_power_of_ten_as_the_unit():
    steps = np.random.default_rng(0).uniform(20, 200, 30)
    lags, unit = lags_and_unit(steps.cumsum())
    assert unit == "100 in t"
    assert lags == pytest.approx(steps[1:] / 100)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("ar(n)", {}, "tied times within a series: 57 rows"),
        ("ar(n, by=g)", {}, "where g is 'a'"),
        ("ar(x, by=day)", {}, "too few to tell a correlation"),
        ("ar(g)", {}, "goes in by="),
        ("ar(1)", {}, "ar(t) for the time t"),
        ("ar(day) + ar(x)", {}, "A model has one ar()"),
        ("ar(day):x", {}, "a term of its own"),
        ("ar(day)", {"family": "student-t"}, "cannot serve the student-t family"),
        ("ar(day)", {"family": "gamma"}, "cannot serve the gamma family"),
        ("ar(day)", {"sigma": "~ x"}, "ar(day) cannot be combined with sigma="),
        ("x", {"sigma": "~ ar(day)"}, "ar(day) cannot be combined with sigma="),
        ("ar(day)", {"kappa": 1}, "kappa sets a prior"),
        ("ar(day)", {"sampler": "paper"}, "cannot serve a model with ar(day)"),
        ("x", {"correlation": "AR1"}, "Put ar(t)"),
        ("x", {"sigma": "~ x", "family": "gamma"}, "the gamma family has no sigma"),
        ("x", {"sigma": "y ~ x"}, "a formula without a response"),
        ("x", {"sigma": 2.0}, "a formula without a response"),
        ("x", {"sigma": "~ 0 + x"}, "needs an intercept"),
        ("x", {"sigma": "~ y"}, "also among the predictors"),
        ("x", {"sigma": "~ I(day == day.min())"}, "do not scatter"),
        ("x", {"sigma": "~ s(x, prior='robust')"}, "robust prior of sigma:s(x)"),
        ("I(2 * y)", {"family": "student-t"}, "an exact function"),
    ],
)
def test_refusals_name_the_cause(frame, terms, options, message):
    with pytest.raises(bbe.BBEError, match=re.escape(message)):
        bbe.fit(f"y ~ {terms}", frame, **options)


def test_students_t_refuses_a_response_that_is_mostly_one_value(frame):
    with pytest.raises(bbe.DataError, match="is 0 in 40 of 60 rows"):
        bbe.fit("y ~ x", frame.assign(y=frame.y * (frame.g == "a")), family="student-t")


@pytest.mark.parametrize("months", [(11, 12, 1, 2, 3), (1, 2, 3), (2, 3), (6, 7, 8), (12, 1, 2)])
@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_months_of_one_season_are_whole_lags(months, freq):
    dates = pd.date_range("1990", periods=360, freq=freq)
    dates = dates[dates.month.isin(months) & ~dates.year.isin(range(2000, 2009))]
    lags, unit = lags_and_unit(dates)
    assert lags.tolist() == np.diff(12 * dates.year + dates.month).tolist()
    assert unit == "1 month"


def test_winter_months_counted_in_days_are_whole_lags_too():
    dates = pd.date_range("1990", periods=120, freq="MS")
    dates = dates[dates.month.isin([11, 12, 1, 2, 3])]
    lags = lags_and_unit((dates - dates[0]).days)[0]
    assert lags.tolist() == np.diff(12 * dates.year + dates.month).tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", ["ar(t)", "s(t)"])
@pytest.mark.parametrize(
    ("freq", "code"),
    [
        *[("D", "%Y%m%d"), ("MS", "%Y%m"), ("h", "%Y%m%d%H"), ("10min", "%Y%m%d%H%M")],
        *[("s", "%Y%m%d%H%M%S"), ("D", "%Y%j"), ("W-MON", "%G%V"), ("D", "%y%m%d")],
    ],
)
def test_dates_written_as_numbers_get_advice_that_works(term, freq, code):
    dates = pd.date_range("2023-11-20", periods=90, freq=freq)
    data = pd.DataFrame({"t": dates.strftime(code).astype(float), "y": np.sin(np.arange(90))})
    data.loc[0, "t"] = np.nan
    with pytest.warns(bbe.BBEWarning) as caught:
        bbe.BBEModel.from_formula(f"y ~ {term}", data)
    advised = re.search(r"pd\.to_datetime.*\)", " ".join(str(x.message) for x in caught))[0]
    assert eval(advised, {"pd": pd, "data": data})[1:].tolist() == dates[1:].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [1990, 200_001, 20_240_101, 1_700_000_000, 2_024_010_100])
def test_plain_counters_are_not_taken_for_dates(start):
    assert lags_and_unit(start + np.arange(150))[1] == "1 in t"


def noise_at(times, rng):
    correlations = 0.85 ** abs(times[:, None] - times)
    return np.linalg.cholesky(correlations) @ rng.normal(size=len(times))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delay", [1e-6, 1e-4, 0.005])
@pytest.mark.parametrize("repeated", [[40, 100, 160], range(200)], ids=["three", "all"])
def test_nearly_tied_times_get_a_readable_unit_and_advice_that_works(delay, repeated):
    rng, t = np.random.default_rng(0), np.r_[np.arange(200), np.add(repeated, delay)]
    data = pd.DataFrame({"t": t, "y": noise_at(t, rng) + rng.normal(0, 0.1, len(t))})
    with pytest.warns(bbe.BBEWarning, match="nearly tied.*Average"):
        series = bbe.BBEModel.from_formula("y ~ ar(t)", data).specification.design.series
    assert series.step == pytest.approx(1, abs=0.01)
    averaged = data.groupby(data.t.round()).y.mean().reset_index()
    assert bbe.BBEModel.from_formula("y ~ ar(t)", averaged).specification.design.series.on_grid


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
def test_times_that_are_close_by_chance_matter_only_with_errors_of_measurement(seed):
    rng = np.random.default_rng(seed)
    t = rng.exponential(size=400).cumsum()
    y = noise_at(t, rng)
    bbe.BBEModel.from_formula("y ~ ar(t)", {"t": t, "y": y})
    with pytest.warns(bbe.BBEWarning, match="nearly tied"):
        bbe.BBEModel.from_formula("y ~ ar(t)", {"t": t, "y": y + rng.normal(0, 0.7, 400)})

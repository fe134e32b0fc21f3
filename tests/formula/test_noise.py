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
        (pd.date_range("2020", periods=30, freq="MS"), "30.5 days"),
        (pd.period_range("2020-01", periods=30, freq="M"), "30.5 days"),
        (pd.to_timedelta(np.arange(30) * 15, unit="min"), "15 minutes"),
    ],
    ids=["whole", "quarters", "summer time", "ISO text", "months", "periods", "durations"],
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

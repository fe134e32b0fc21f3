"""Awkward values, degenerate models and the limits, through the public interface."""

import re
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bbeformula as bbe
from bbeformula.formula import limits

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

ROWS = 150


def fit(formula, data, **options):
    return bbe.fit(formula, data, **{"chains": 2, "draws": 200, "seed": 0} | options)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    x, z, v = rng.uniform(size=(3, ROWS))
    y = np.sin(6 * x) + rng.normal(0, 0.3, ROWS)
    return pd.DataFrame({"y": y, "x": x, "z": z, "v": v})


@contextmanager
def traced_peak(peaks):
    tracemalloc.start()
    try:
        yield
        peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def monte_carlo_error(results, data):
    """The standard error of each fitted value, if the draws are worth half as many."""
    draws = results.predict_draws(data)
    return np.std(draws, axis=0) / np.sqrt(len(draws) / 2)


def test_beyond_the_range_the_curve_goes_on_straight_with_one_warning(data):
    results = fit("y ~ s(x)", data)
    top = data.x.max()
    new = pd.DataFrame({"x": [top, top + 1, top + 2, top + 3]})
    with pytest.warns(bbe.ExtrapolationWarning, match=r"\b3\b") as caught:
        straight = results.predict(new)
    assert len(caught) == 1
    np.testing.assert_allclose(np.diff(straight, 2), 0, atol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bbe.ExtrapolationWarning)
        np.testing.assert_allclose(results.predict(new, extrapolate="constant"), straight[0])
        assert list(results.predict(new, extrapolate="nan").isna()) == [False, True, True, True]
    with pytest.raises(bbe.BBEError, match="x"):
        results.predict(new, extrapolate="raise")


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ s(x) + z"])
@pytest.mark.parametrize(
    ("names", "scale", "shift"),
    [(["x", "z"], 1e3, 0), (["x", "z"], 1, 1.7e9), (["y"], 1e-6, 0), (["y"], 1, 1e9)],
)
def test_units_and_origins_change_nothing(data, formula, names, scale, shift):
    plain = fit(formula, data)
    moved = fit(formula, data.assign(**{name: data[name] * scale + shift for name in names}))
    scale, shift = (scale, shift) if names == ["y"] else (1, 0)
    difference = (moved.fittedvalues - shift) / scale - plain.fittedvalues
    assert (abs(difference) < 5 * monte_carlo_error(plain, data)).all()
    for name, unit in (("sigma", scale), ("s(x).edf", 1)):
        draws = plain.draws[name]
        assert abs(moved.draws[name].mean() / unit - draws.mean()) < 5 * draws.std() / np.sqrt(200)


def test_few_distinct_values(data):
    five = data.assign(x=np.round(4 * data.x))
    means = five.groupby("x").y.transform("mean")
    error = five.groupby("x").y.transform("sem")
    assert (abs(fit("y ~ s(x)", five).fittedvalues - means) < 2 * error).all()
    with pytest.raises(bbe.DataError, match=r"2 distinct values.*linear term"):
        fit("y ~ s(x)", data.assign(x=np.round(data.x)))
    with pytest.raises(bbe.DataError, match=r"1 distinct value in te\(z, x\)"):
        fit("y ~ te(z, x)", data.assign(x=1.0))


@pytest.mark.parametrize("own", [[0.1], [0.1, 0.2], [0.1, 0.2, 0.3], [0.1, 0.2] * 5])
def test_a_level_with_too_few_rows_for_its_curve_is_named_as_the_cause(data, own):
    data["g"] = np.resize(["a", "b"], ROWS)
    data.loc[: len(own) - 1, "x"], data.loc[: len(own) - 1, "g"] = own, "rare"
    with pytest.raises(bbe.DataError, match=r"s\(x, by=g\)\[rare\].*Merge the level 'rare' of g"):
        fit("y ~ s(x, by=g)", data)
    assert fit("y ~ s(x, by=g, k=5)", data.replace({"g": {"rare": "a"}}), draws=10).nobs == ROWS


@pytest.mark.filterwarnings("ignore::bbeformula.PriorWarning")
def test_a_far_outlier_is_warned_of(data):
    data.loc[0, "x"] = 1e6
    with pytest.warns(bbe.BBEWarning, match='knots="quantile" or a transform'):
        assert "quantile" in str(fit("y ~ s(x)", data).summary())
    assert fit("y ~ s(x, knots='quantile')", data).draws["sigma"].mean() < 0.4


@pytest.mark.filterwarnings("error")
def test_a_long_periodic_input_is_not_mistaken_for_a_crowded_one():
    rows = np.arange(48_000)
    assert len(
        bbe.BBEModel.from_formula("y ~ s(hour)", {"y": rows, "hour": rows % 24}).data
    ) == len(rows)


@pytest.mark.filterwarnings("ignore::bbeformula.PriorWarning")
@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ x", "y ~ te(x, z)", "y ~ s(x) + s(z)"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.assign(y=3.0),
        lambda d: d.assign(y=2 * d.x),
        lambda d: d.assign(y=d.x**2),
        *(lambda d, rows=rows: d.head(rows) for rows in range(6)),
    ],
)
def test_degenerate_data_give_a_finite_fit_or_a_plain_error(data, formula, spoil):
    try:
        results = fit(formula, spoil(data), draws=20)
    except bbe.DataError as error:
        assert not re.search("LAPACK|minor|definite|NaN", str(error))
    else:
        assert np.isfinite(results.draws).all(axis=None)
        assert np.isfinite(results.get_prediction().summary_frame()).all(axis=None)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("te(x, x)", "te(x, x) has the same input twice"),
        ("te(x, 2 * x)", "x and 2 * x"),
        ("x + z + v + I(x - z)", "x, z, I(x - z) are collinear"),
        ("z + I(0 * x + 5)", "Intercept, I(0 * x + 5) are collinear"),
        ("I(0 * x)", "I(0 * x) is zero"),
        ("I(x + 1.7e9) + I(x + z + 1.7e9) + z", "collinear"),
        ("s(x) + s(x)", "s(x) is in the formula twice"),
        ("s(x) + s(x, k=5)", "s(x) and s(x) are the same smooth"),
        ("te(x, z) + s(z, x)", "te(x, z) and s(z, x)"),
    ],
)
def test_terms_that_cannot_be_told_apart_are_named(data, terms, named):
    with pytest.raises(bbe.BBEError, match=re.escape(named)):
        fit(f"y ~ {terms}", data)


def test_a_line_beside_a_smooth_of_the_same_input_fits(data):
    results = fit("y ~ x + s(x)", data)
    assert np.sqrt(np.mean((results.fittedvalues - np.sin(6 * data.x)) ** 2)) < 0.1


@pytest.mark.parametrize("terms", ["I(x - x.mean())", "s(x / x.max())", "s(scale(x))"])
def test_summaries_of_a_column_are_not_recomputed_on_new_data(data, terms):
    results = fit(f"y ~ {terms}", data)
    np.testing.assert_allclose(results.predict(data.head(3)), results.fittedvalues.head(3))


def test_midnight_is_the_same_at_both_ends_of_the_day(data):
    data["hour"] = np.arange(ROWS) % 24
    data["y"] += 5 * np.sin(2 * np.pi * data.hour / 24)
    results = fit('y ~ s(hour, bs="cc", bounds=(0, 24))', data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        start, late, end = results.predict({"hour": [0, 23, 24]})
    assert start == pytest.approx(end, abs=1e-12)
    assert start - late > 0.5


def test_rows_of_weight_zero_do_not_count(data):
    data["w"] = np.resize([1.0, 2.0, 0.0], ROWS)
    expected = fit("y ~ s(x)", data[data.w > 0], weights="w")
    data.loc[2, ["x", "y"]] = [50.0, np.inf]
    for weights in ("w", data.w.to_numpy(), data.w.tolist(), data.w[::-1]):
        results = fit("y ~ s(x)", data, weights=weights)
        assert_frame_equal(results.draws, expected.draws)
        assert results.nobs == 100


@pytest.mark.parametrize(
    ("weights", "advice"),
    [
        (np.r_[-1.0, np.ones(ROWS - 1)], "negative or infinite in 1 "),
        (np.full(ROWS, np.inf), "negative or infinite"),
        (np.zeros(ROWS), "weight zero"),
        (np.ones(3), "3 weights for 150 rows"),
        (pd.Series(1.0, range(1, ROWS + 1)), "index"),
        (["1,5"] * ROWS, "'1,5'"),
        (2.0, "one per row"),
        ("V", "Did you mean 'v'"),
    ],
)
def test_bad_weights_are_refused(data, weights, advice):
    with pytest.raises(bbe.BBEError, match=advice):
        fit("y ~ s(x)", data, weights=weights)


def test_three_inputs_on_thirty_rows_are_refused(data):
    with pytest.raises(bbe.DataError, match=r"te\(x, z, v\) has 30 rows"):
        fit("y ~ te(x, z, v)", data.head(30))


@pytest.mark.parametrize(
    ("terms", "options", "category", "advice"),
    [
        ("s(x)", {"sampler": "paper", "draws": 15}, bbe.ConvergenceWarning, "draws"),
        ("s(x, k_max=5)", {}, bbe.PriorWarning, "k_max"),
        ("s(x, prior=PenaltyInduced(nu=1e-9))", {}, bbe.PriorWarning, "nu"),
        ("s(x, k=20, prior=PenaltyInduced(c_lambda=20))", {}, bbe.PriorWarning, "c_lambda"),
    ],
)
def test_a_doubtful_fit_is_warned_of_once_and_in_the_summary(
    data, terms, options, category, advice
):
    data["y"] += 3 * np.sin(25 * data.x)
    with pytest.warns(bbe.BBEWarning) as caught:
        results = fit(f"y ~ {terms}", data, **options)
    (message,) = (
        str(w.message) for w in caught if w.category is category and advice in str(w.message)
    )
    assert "".join(message.split()) in "".join(str(results.summary()).split())
    assert {w.filename for w in caught} == {__file__}


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("te(a, b, c, d, e)", "one to 4"),
        ("s(a, k=10**9)", "10,000"),
        ("te(a, b, c, k=500)", "20,000,000"),
        ("C(g)", "1,000"),
        ("s(a, by=C(g))", "200"),
        ("C(g % 900):C(g % 800)", "2,000"),
        ("(a + b + c + d + e)**40", "20,000"),
        ("a**1000000000", "20,000"),
        ("*".join(f"I(a + {i})" for i in range(40)), "20,000"),
        (" + ".join(["a"] * 6000), "20,000"),
        ("(" * 60 + "a" + ")" * 60, "50"),
        ("I(" + "-" * 5000 + "a)", "deeply|cannot be read"),
        ("I(" + "a+" * 400 + "a)", "deeply|cannot be read"),
        ("bs(a, df=10**6)", "1,000,000 columns; the limit is 2,000"),
        ("cr(a, 10**6)", "1,000,000 columns"),
        ("cc(a, knots=range(10**7))", "10,000,000 columns"),
        ("s(I(poly(a, 10**9)[:, 0]))", "1,000,000,000 columns"),
        ("bs(a, df=1500, degree=1000)", "degree 1,000; the limit is 100"),
    ],
    ids=range(18),
)
def test_a_model_beyond_a_limit_is_refused_before_memory_is_taken(terms, limit):
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=4000) for name in "yabcde"} | {"g": np.arange(4000) // 2}
    peaks = []
    with traced_peak(peaks), pytest.raises(bbe.BBEError, match=limit):
        bbe.BBEModel.from_formula(f"y ~ {terms}", data)
    assert peaks[0] < 20e6


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("C(g)", r"50,000 rows of 200 columns.* 0\.4 GB.* 0\.3 GB.*widest is C\(g\)\. Use re"),
        ("bs(x, df=500)", r"50,000 rows of 500 columns.* 1\.0 GB.*use s\(\)"),
        ("s(x, by=C(g))", r"50,000 rows of 200 columns.*Merge levels"),
    ],
)
def test_columns_too_large_to_hold_are_refused_before_they_are_made(monkeypatch, terms, advice):
    monkeypatch.setattr(limits, "memory_limit", lambda: 3e8)
    x, y = np.random.default_rng(0).random((2, 50_000))
    data, peaks = {"x": x, "y": y, "g": np.arange(50_000) % 200}, []
    with traced_peak(peaks), pytest.raises(bbe.DataError, match=advice):
        bbe.BBEModel.from_formula(f"y ~ {terms}", data)
    assert peaks[0] < 20e6
    assert len(bbe.BBEModel.from_formula("y ~ s(x) + re(g)", data).data) == 50_000


def test_the_memory_limit_follows_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    assert 1e8 < limits.memory_limit() < 1e15
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**8, resource.RLIM_INFINITY))
    assert limits.memory_limit() == 10**8


def test_a_long_sum_of_terms_is_within_the_limits():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 4))).add_prefix("x")
    model = bbe.BBEModel.from_formula("x0 ~ " + " + ".join(["x1", "x2", "x3"] * 1000), data)
    assert model.data.shape == data.shape


def test_predicting_many_rows_from_4000_draws_stays_under_a_gigabyte(data):
    results = bbe.fit("y ~ s(x, k=8)", pd.concat([data] * 10))
    new = {"x": np.linspace(0.1, 0.9, 32_000)}  # every draw of every row would take 1.02 GB
    peaks = []
    with traced_peak(peaks):
        results.get_prediction(new).summary_frame()
    assert peaks[0] < 1e9


def test_markup_in_names_and_levels_stays_text(data):
    data = data.rename(columns={"x": "<script>", "z": "=1+1"})
    data["g"] = np.resize(["$x$", "a_b & 50%"], ROWS)
    summary = fit("y ~ s(`<script>`) + `=1+1` + g", data).summary()
    assert "<script>" not in summary.as_html() and "&lt;script&gt;" in summary.as_html()
    assert r"a\_b \& 50\%" in summary.as_latex()
    assert "=1+1" in summary.as_csv() and not re.search(r'(^|,)\s*"?=', summary.as_csv(), re.M)

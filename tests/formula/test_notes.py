"""Warnings that need only the design: their advice works, and healthy formulas get none."""

import re

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("error", "ignore::bbeformula.ConvergenceWarning")


def only_warning(formula, data):
    with pytest.warns(bbe.BBEWarning) as caught:
        bbe.BBEModel.from_formula(formula, data)
    (warning,) = caught
    return str(warning.message)


@pytest.mark.parametrize(
    ("steps", "bounds"),
    [
        (np.arange(1, 13), "(1, 13)"),
        (np.arange(24.0), "(0, 24)"),
        (np.arange(0, 360, 30), "(0, 360)"),
        (np.arange(0, 24, 0.5), "(0, 24)"),
        (pd.date_range("2024-01-01", periods=7), '("2024-01-01", "2024-01-08")'),
        (
            pd.date_range("2024-03-28", periods=7, tz="Europe/Oslo"),
            '("2024-03-28", "2024-04-04")',
        ),
        (pd.date_range("2024-01-01", periods=12, freq="MS"), '("2024-01-01", "2025-01-01")'),
        (pd.date_range("2023-07-31", periods=12, freq="ME"), '("2023-07-31", "2024-07-31")'),
        (
            pd.date_range("2024-01-01", periods=24, freq="h"),
            '("2024-01-01 00:00:00", "2024-01-02 00:00:00")',
        ),
        (pd.timedelta_range(0, periods=24, freq="h"), '("0 days 00:00:00", "1 days 00:00:00")'),
    ],
)
def test_a_cycle_in_steps_is_given_the_bounds_that_part_its_ends(steps, bounds):
    at = np.resize(np.arange(len(steps)), 480)
    truth = np.sin(2 * np.pi * at / len(steps))
    data = pd.DataFrame({"t": steps[at], "y": truth + np.random.default_rng(0).normal(0, 0.1, 480)})
    assert f"bounds={bounds};" in only_warning("y ~ s(t, bs='cc')", data)
    results = bbe.fit(f"y ~ s(t, bs='cc', k=6, bounds={bounds})", data, chains=1, draws=200)
    assert np.abs(results.fittedvalues - truth).max() < 0.06


def test_the_advice_for_a_surface_keeps_the_other_bounds(frame):
    message = only_warning("y ~ te(x, n, bs=('bs', 'cc'), bounds=((0, 3), None))", frame)
    (advice,) = re.findall(r"bounds=\(.*\)", message)
    assert advice == "bounds=((0, 3), (4, 10))"
    assert len(bbe.BBEModel.from_formula(f"y ~ te(x, n, bs=('bs', 'cc'), {advice})", frame).data)


@pytest.mark.parametrize("other", ["C(c)", "re(c)", "C(c, Sum):z", "s(z, by=C(c))"])
def test_a_by_number_that_is_a_factor_elsewhere_is_told_to_be_one(other):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(300), "z": rng.random(300), "c": rng.integers(1, 4, 300)})
    truth = np.where(data.c == 2, -1, 1) * np.sin(6 * data.x)
    data["y"] = truth + rng.normal(0, 0.2, 300)
    assert "write by=C(c)" in only_warning(f"y ~ {other} + s(x, by=c)", data)
    results = bbe.fit(f"y ~ {other} + s(x, by=C(c), k=7)", data, chains=1, draws=100)
    assert np.sqrt(np.mean((results.fittedvalues - truth) ** 2)) < 0.1


@pytest.mark.parametrize("by", ["o", "C(o)"])
def test_mgcvs_difference_smooths_are_pointed_to_difference(by):
    rng = np.random.default_rng(0)
    levels = pd.Categorical(rng.choice(["low", "high"], 400), ["low", "high"], ordered=True)
    data = pd.DataFrame({"x": rng.random(400), "o": levels})
    data["y"] = np.sin(6 * data.x) + (data.o == "high") * data.x**2 + rng.normal(0, 0.2, 400)
    message = only_warning(f"y ~ s(x) + s(x, by={by})", data)
    assert "the curve of the level 'low'" in message
    assert "Drop s(x), and compare levels with results.difference" in message
    results = bbe.fit(f"y ~ s(x, by={by})", data, chains=1, draws=400)
    x = np.linspace(0.05, 0.95, 20)
    band = results.difference({"x": x, "o": "high"}, {"x": x, "o": "low"}, band="simultaneous")
    assert ((band.mean_ci_lower < x**2) & (x**2 < band.mean_ci_upper)).all()
    assert band.mean_se.max() < 0.1


@pytest.mark.parametrize(
    "terms",
    [
        "s(n) + s(day)",
        "s(x, bs='cc')",
        "s(angle, bs='cc')",
        "s(instant, bs='cc')",
        "s(n, bs='cc', bounds=(4, 8))",
        "s(n, bs='cc', bounds=(2, None))",
        "s(x, by=n)",
        "n + s(x, by=n)",
        "C(n > 4) + s(x, by=n)",
        "C(n) + s(x, by=I(n))",
        "C(n) + s(x, by=z)",
        "re(g) + s(x, by=n)",
        "C(treated) + s(x) + s(x, by=treated)",
        "s(x) + s(x, by=g)",
        "s(z) + s(x, by=ordered)",
    ],
)
def test_healthy_formulas_are_quiet(frame, terms):
    data = frame.assign(
        angle=np.linspace(0, 2 * np.pi, len(frame)),
        instant=pd.to_datetime(frame.x, unit="D").dt.round("s"),
        treated=(frame.h == "u").astype(int),
        ordered=pd.Categorical(frame.g, ordered=True),
    )
    assert len(bbe.BBEModel.from_formula(f"y ~ {terms}", data).data) == len(frame)


@pytest.mark.parametrize("terms", ["re(site) + ", ""])
def test_slopes_in_calendar_years_are_told_to_centre(terms):
    rng, site = np.random.default_rng(11), np.repeat(np.arange(25), 12)
    year = np.tile(np.arange(2008, 2020), 25)
    level, slope = rng.normal(0, [[1], [0.3]], (2, 25))[:, site]
    y = level + slope * (year - 2013.5) + rng.normal(0, 0.5, 300)
    data, formula = {"site": site, "year": year, "y": y}, f"y ~ year + {terms}"
    with pytest.warns(bbe.BBEWarning, match="centre") as caught:
        results = bbe.fit(formula + "re(site, by=year)", data, chains=1, draws=50)
    assert not any("Add re(" in text for text in results.warnings)
    advised = re.search("write (.*) in its place", str(caught[0].message))[1]
    sd = bbe.fit(formula + advised, data, chains=1).draws["re(site, by=center(year)).sd"]
    assert abs(sd.mean() - 0.3) < 3 * sd.std() < 0.2


def counts(low, high, seed=0, rate=3.0):
    rng = np.random.default_rng(seed)
    x, t = rng.random(300), rng.uniform(low, high, 300)
    mean = rate * t / t.mean() * np.exp(np.sin(5 * x))
    return pd.DataFrame({"x": x, "t": t, "y": rng.poisson(mean * rng.gamma(5, 0.2, 300))})


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gamma"])
@pytest.mark.parametrize("ends", [(1, 30), (1e3, 1e6), (1, 7), (0.01, 0.3), (365, 366)])
def test_an_exposure_is_named_and_the_advice_works(family, ends):
    data = counts(*ends, rate=30).query("y > 0")
    with pytest.raises((bbe.DataError, bbe.BBEWarning), match=r"offset\(t\)") as caught:
        bbe.BBEModel.from_formula("y ~ s(x) + offset(t)", data, family=family)
    advised, kept = re.findall(r"rite (offset\(\S+\))", str(caught.value))
    for term, expected in ((advised, np.log(data.t)), (kept, data.t)):
        model = bbe.BBEModel.from_formula(f"y ~ s(x) + {term}", data, family=family)
        np.testing.assert_allclose(model.specification.rows.offset, expected)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("rate", [0.1, 30])
def test_a_logarithm_under_any_name_is_left_alone(seed, rate):
    data = counts(2, 5000, seed, rate).eval("size = log(t)")
    model = bbe.BBEModel.from_formula("y ~ s(x) + offset(size)", data, family="poisson")
    assert not model.specification.design.notes


def test_the_family_is_not_blamed():
    with pytest.warns(bbe.BBEWarning, match="offset"):
        results = bbe.fit("y ~ x + offset(t)", counts(1, 7), family="poisson", chains=1, draws=20)
    assert not any("overdispersed" in text for text in results.warnings)


def test_known_errors_in_sigma_need_their_logarithm_and_then_admit_an_effect_for_each_row():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.05, 0.6, 200)
    data = {"study": np.arange(200), "se": se, "y": rng.normal(0, np.hypot(0.25, se))}
    with pytest.warns(bbe.BBEWarning, match=re.escape("Write offset(np.log(se))")):
        bbe.BBEModel.from_formula("y ~ re(study)", data, sigma="~ offset(se)")
    results = bbe.fit("y ~ re(study)", data, sigma="~ offset(np.log(se))", chains=1, draws=200)
    sd = results.draws["re(study).sd"]
    assert abs(sd.mean() - 0.25) < 3 * sd.std() < 0.2

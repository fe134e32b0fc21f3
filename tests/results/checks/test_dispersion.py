"""Overdispersed counts, and weights that claim too much."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bbeformula as bbe
from bbeformula.results.checks.dispersion import scatter
from bbeformula.results.checks.reader import RowReader
from examples.calibration.overdispersion import DESIGNS, simulate, warns
from tests.responses import simulated


def test_overdispersed_counts_warn_until_the_advice_is_followed(quick_fit, tmp_path):
    frame, formula = simulated("negative-binomial")
    with pytest.warns(bbe.BBEWarning, match='overdispersed.*family="negative-binomial"'):
        results = quick_fit(formula, frame, family="poisson")
    results.save(tmp_path / "fit.bbe", data=False)
    assert "overdispersed" in bbe.load(tmp_path / "fit.bbe").summary().as_text()
    assert not bbe.fit(formula, frame, family="negative-binomial").warnings


@pytest.mark.parametrize("name", DESIGNS)
def test_counts_that_follow_their_family_raise_no_alarm(name):
    assert not warns(name, 0.0, seed=1)


@pytest.mark.parametrize("name", DESIGNS)
def test_overdispersion_is_found_under_the_default_prior(name):
    assert warns(name, 1.0, seed=1)


@pytest.mark.parametrize("name", ["100 rows of 50 trials", "100 rows of a million trials"])
def test_the_advised_family_takes_up_a_binomials_excess(fit, name):
    formula, data = simulate(DESIGNS[name], 0.5, seed=2)
    assert 'family="beta-binomial"' in fit(formula, data, None, family="binomial")[1]
    results, said = fit(formula, data, None, family="beta-binomial")
    assert not said
    assert results.draws["s(x).edf"].mean() < 10


def test_the_advised_family_brings_the_curve_of_large_counts_back(fit):
    formula, data = simulate(DESIGNS["100 counts near a million"], 0.5, seed=2)
    wrong, said = fit(formula, data, None, family="poisson")
    assert 'family="negative-binomial"' in said and "k_max" not in said
    right, said = fit(formula, data, None, family="negative-binomial")
    assert not said and right.draws["s(x).edf"].mean() < 10 < wrong.draws["s(x).edf"].mean() < 36


@pytest.mark.parametrize(("noise", "is_found"), [(0.0, False), (0.3, True)])
def test_a_curve_that_interpolates_hides_nothing(fit, noise, is_found):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 40)
    y = rng.poisson(1e6 * np.exp(np.sin(22 * x) + rng.normal(0, noise, 40)))
    results, said = fit("y ~ s(x, k_max=42)", {"x": x, "y": y}, None, family="poisson")
    assert results.draws["s(x).edf"].mean() > 30 and ("overdispersed" in said) == is_found


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_score_is_standard_normal_though_the_fit_uses_up_freedom(quick_fit, family):
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        frame = pd.DataFrame(rng.normal(size=(150, 30))).add_prefix("x")
        trials, weights = rng.integers(5, 40, 150), None
        frame["y"] = rng.poisson(np.exp(2 + frame.x0 / 2))
        if family == "binomial":
            frame["y"], weights = rng.binomial(trials, expit(frame.x0 / 2)) / trials, trials
        results = quick_fit("y ~ .", frame, family=family, weights=weights, chains=1, draws=50)
        scores.append(scatter(RowReader(results.record)).z)
    assert abs(np.mean(scores)) < 4 / np.sqrt(40)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(80)


def outcomes(family, rows=600, digits=12):
    rng = np.random.default_rng(0)
    x = rng.random(rows).round(digits)
    mean = expit(np.sin(6 * x) - 2)
    y = rng.binomial(1, mean) if family == "binomial" else rng.poisson(10 * mean)
    return pd.DataFrame({"x": x, "y": y})


@pytest.mark.parametrize("digits", [0, 1, 12])
def test_class_balancing_weights_are_named_and_dropping_them_mends_the_fit(fit, digits):
    data, formula = outcomes("binomial", digits=digits), "y ~ s(x)" if digits else "y ~ x"
    said = fit(formula, data, None, family="binomial", weights=1 + 6 * data.y)[1]
    assert "The weights claim" in said and "fit without them" in said
    assert not fit(formula, data, None, family="binomial")[1]


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_survey_weights_are_told_from_a_table_of_frequencies(fit, family):
    data, weights = outcomes(family), np.random.default_rng(1).integers(1, 10, 600)
    said = fit("y ~ s(x)", data, None, family=family, weights=weights)[1]
    claimed = float(re.search(r"claim about ([\d.]+) times", said)[1])
    assert claimed == pytest.approx(np.sum(weights**2) / weights.sum(), rel=0.15)

    table = outcomes(family, 20_000, digits=1).value_counts().reset_index()
    assert not fit("y ~ s(x)", table, None, family=family, weights="count")[1]
    assert "weights" not in fit("y ~ x", table, None, family=family, weights="count")[1]

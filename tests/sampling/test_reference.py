"""Both samplers against exact posteriors, and the default fit on real data."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bbeformula as bbe
from tests.dense import LIMIT, standard_errors

REFERENCE = Path(__file__).parents[1] / "reference"
RAINFALL = Path(__file__).parents[2] / "examples" / "data" / "rainfall_us.csv"
PROBLEMS = ["curve", "curve_large", "partial_linear", "surface"]


def load(name):
    exact = json.loads((REFERENCE / f"{name}.json").read_text())
    return pd.read_csv(REFERENCE / f"{name}.csv"), exact


def assert_mixed(results):
    assert results.diagnostics["ess_bulk"].min() >= 400
    assert results.diagnostics["r_hat"].max() <= 1.01


@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "sampler", "draws"),
    [
        *((name, "collapsed", 5_000) for name in [*PROBLEMS, "curve_zellner_siow"]),
        *((name, "paper", 6_000 if name == "surface" else 3_000) for name in PROBLEMS),
    ],
)
def test_draws_match_the_exact_posterior(name, sampler, draws):
    data, exact = load(name)
    results = bbe.fit(exact["formula"], data, prior=exact["prior"], sampler=sampler, draws=draws)
    table = results.draws
    # A little of sigma follows the paper's slow walk over sizes. An ESS sees that only in batches.
    sigma = table["sigma"].to_numpy().reshape(-1, 100 if sampler == "paper" else 1).mean(axis=1)

    errors = {
        "log lambda": standard_errors(
            np.log(table.filter(like=".lambda")), exact["mean_log_lambda"]
        ),
        "sigma": standard_errors(sigma, exact["mean_sigma"]),
        "tau": standard_errors(table.filter(like=".tau"), exact["mean_tau"], least_sd=1e-9),
    }
    sizes = table.filter(like=".k[")
    for column, probabilities in zip(sizes, exact["basis_size_probabilities"], strict=True):
        for k, p in probabilities.items():
            if p > 0.01:  # rarer sizes are too far from a normal error
                visits = sizes[column] == int(k)
                errors[column, k] = standard_errors(visits, p, least_sd=np.sqrt(p * (1 - p)))
    fits = np.asarray(results.predict_draws(pd.DataFrame(exact["new_data"]))).T
    for i, (fit, mean, sd) in enumerate(zip(fits, exact["mean"], exact["mean_se"], strict=True)):
        errors["mean", i] = standard_errors(fit, mean)
        errors["variance", i] = standard_errors((fit - mean) ** 2, sd**2)
    assert {key: error for key, error in errors.items() if error > LIMIT} == {}


@pytest.mark.filterwarnings("error::bbeformula.BBEWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_default_fits_mix(name):
    data, exact = load(name)
    assert_mixed(bbe.fit(exact["formula"], data))


def test_rainfall_mixes_and_says_that_the_prior_holds_it_down():
    with pytest.warns(bbe.BBEWarning) as given:
        results = bbe.fit("precip ~ te(lon, lat)", pd.read_csv(RAINFALL))
    assert_mixed(results)
    assert [type(each.message) for each in given] == [bbe.PriorWarning]
    assert 'prior="adaptive"' in str(given[0].message)


@pytest.mark.filterwarnings("error::bbeformula.BBEWarning")
def test_the_adaptive_prior_recovers_the_co2_field():
    data, truth = (pd.read_csv(RAINFALL.with_name(f"{name}.csv")) for name in ("co2", "co2_truth"))
    with warnings.catch_warnings(action="ignore", category=bbe.ExtrapolationWarning):
        results = bbe.fit("co2 ~ te(lon, lat)", data, prior="adaptive")
        errors = results.predict(truth) - truth["co2"]
    assert np.sqrt(np.mean(errors**2)) <= 0.133
    assert_mixed(results)


@pytest.mark.filterwarnings("ignore::bbeformula.PriorWarning")
@pytest.mark.parametrize("formula", ["co2 ~ s(t)", "co2 ~ s(noise) + s(t)", "co2 ~ te(noise, t)"])
def test_the_seasonal_mode_of_mauna_loa_is_found(formula):
    data = sm.datasets.co2.load_pandas().data.reset_index(names="t")
    data["noise"] = np.random.default_rng(0).random(len(data))
    results = bbe.fit(formula, data)
    assert results.draws.filter(like=".k[t]").to_numpy().min() > (100 if "te" in formula else 200)
    assert_mixed(results)


def test_a_linear_formula_gives_least_squares():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=25), "g": np.resize(list("abc"), 25)})
    data["y"] = 1 + 2 * data["x"] + (data["g"] == "b") + rng.normal(size=25)
    ols = sm.OLS.from_formula("y ~ x + C(g)", data).fit()
    results = bbe.fit("y ~ x + C(g)", data, draws=20_000)

    mcse = ols.bse / np.sqrt(80_000)
    shift = results.params[ols.params.index] - ols.params
    assert (abs(shift) < LIMIT * 1.06 * mcse).all()  # t(21) has sd 1.05
    ends = results.conf_int().loc[ols.params.index].to_numpy() - ols.conf_int().to_numpy()
    assert (LIMIT * 3.2 * mcse.to_numpy() > abs(ends).T).all()  # its 2.5% quantile has 3.1 of them

"""Serially correlated residuals: found, named, told apart from a small basis, and cured."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import bbeformula as bbe
from bbeformula.results.checks.reader import local_polynomials
from bbeformula.results.checks.serial import autocorrelation
from examples.paper.datasets import EXAMPLES


def noise(shape, rho, seed=0):
    """Stationary AR(1) series of unit variance, along the last axis."""
    *series, length = np.atleast_1d(shape)
    shocks = np.random.default_rng(seed).normal(size=(*series, length + 200))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[..., 200:]


def series(n=500, rho=0.7, curve=lambda x: np.sin(6 * x), sigma=0.5):
    x = np.linspace(0, 1, n)
    return pd.DataFrame({"x": x, "y": curve(x) + sigma * noise(n, rho)})


def panel(count, length, rho):
    g, t = np.indices((count, length)).reshape(2, -1)
    level = np.random.default_rng(1).normal(size=count)[g]
    y = np.sin(6 * t / length) + level + 0.5 * noise((count, length), rho).ravel()
    return pd.DataFrame({"g": g, "t": t, "y": y})


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def advised(said):
    return re.search(r"[Aa]dd (ar\(.*?\)) to the formula", said)[1]


def assert_cured(fit, formula, data, said, rho, **options):
    """Follow the advice, which must silence every warning and find the correlation."""
    results, still_said = fit(f"{formula} + {advised(said)}", data, **options)
    draws = results.draws[f"{advised(said)}.rho"]
    assert not still_said
    assert abs(draws.mean() - rho) < 4 * draws.std()
    return results


def test_the_statistic_is_standard_normal_under_independent_noise_of_any_variance():
    rng, repeats = np.random.default_rng(0), 1000
    x, weights = np.sort(rng.random((8, 16, 1)), axis=1), rng.lognormal(size=(8, 16))
    polynomials = local_polynomials(x, weights, 2)
    parabolas = 100 * x[..., 0] ** 2 * np.sqrt(weights)
    values = parabolas + rng.lognormal(size=(8, 1)) * rng.normal(size=(repeats, 8, 16))
    z = np.array([autocorrelation(each, polynomials).z for each in values])
    assert abs(z.mean()) < 4 / np.sqrt(repeats)
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * repeats)


@pytest.mark.parametrize("rho", [0.3, 0.7])
def test_the_estimate_finds_the_correlation(rho):
    polynomials = local_polynomials(
        np.tile(np.arange(16.0)[:, None], (500, 1, 1)), np.ones((500, 16)), 2
    )
    found = [autocorrelation(noise((500, 16), rho, seed), polynomials).rho for seed in range(20)]
    assert abs(np.mean(found) - rho) < 4 * np.std(found) / np.sqrt(len(found))
    assert np.allclose(found, rho, atol=0.1)


@pytest.mark.parametrize("prior", ["penalty-induced", "adaptive"])
def test_a_curve_that_chases_the_noise_calls_for_ar_which_cures_it(fit, prior):
    data = shuffled(series())
    results, said = fit("y ~ s(x)", data, prior)
    assert advised(said) == "ar(x)"
    assert not re.search("adaptive|k_max|max_functions|larger", said, re.I)

    cured = assert_cured(fit, "y ~ s(x)", data, said, 0.7, prior=prior)
    before, after = (np.std(r.fittedvalues - np.sin(6 * data.x)) for r in (results, cured))
    assert after < before


def test_ar_stops_a_curve_on_a_short_series_from_chasing(fit):
    data = series(200, 0.95)
    free, said = fit("y ~ s(x)", data, None)
    assert assert_cured(fit, "y ~ s(x)", data, said, 0.95, prior=None).edf < free.edf / 2


@pytest.mark.parametrize("shape", [(6, 100), (40, 10), (600, 10), (3, 3000)])
def test_series_are_found_in_any_order_of_the_rows(fit, shape):
    formula, data = "y ~ s(t, k=6) + re(g)", shuffled(panel(*shape, 0.7))
    said = fit(formula, data)[1]
    assert advised(said) == "ar(t, by=g)"
    assert_cured(fit, formula, data, said, 0.7)


def test_the_order_of_the_rows_or_a_date_outside_the_formula_is_the_time(fit):
    x = noise(400, 0.8, seed=1)
    data = pd.DataFrame({"x": x, "y": np.sin(x) + 0.5 * noise(400, 0.6)})
    said = fit("y ~ s(x)", data)[1]
    assert "in the order of the rows" in said and "Number the rows in a column t" in said
    assert_cured(fit, "y ~ s(x)", data.assign(t=range(400)), said, 0.6)
    dated = shuffled(data.assign(**{"the day": pd.date_range("2020", periods=400)}))
    said = fit("y ~ s(x)", dated)[1]
    assert advised(said) == "ar(`the day`)"
    assert_cured(fit, "y ~ s(x)", dated, said, 0.6)


def test_series_that_take_turns_in_the_order_of_the_rows(fit):
    data = panel(4, 100, 0.7).sort_values("t", kind="stable")
    data = data.assign(y=data.y - np.sin(0.06 * data.t)).drop(columns="t")
    said = fit("y ~ re(g)", data)[1]
    assert advised(said) == "ar(t, by=g)"
    assert_cured(fit, "y ~ re(g)", data.assign(t=range(400)), said, 0.7)


def test_a_few_tied_times_lead_on_to_advice_of_their_own(fit):
    data = series()
    data.loc[[100, 300], "x"] = data.x[[101, 301]].to_numpy()
    said = fit("y ~ s(x)", data)[1]
    with pytest.raises(bbe.DataError, match=r"tied times.* 2 rows.*average them"):
        fit(f"y ~ s(x) + {advised(said)}", data)
    assert_cured(fit, "y ~ s(x)", data.groupby("x", as_index=False).mean(), said, 0.7)


@pytest.mark.parametrize("options", [{"family": "student-t"}, {"sigma": "~ x"}])
def test_the_advice_says_what_ar_cannot_be_combined_with(fit, options):
    said = fit("y ~ s(x)", series(), **options)[1]
    assert "with Gaussian noise and without sigma=" in said
    assert_cured(fit, "y ~ s(x)", series(), said, 0.7)


def test_runs_of_rows_that_share_a_level_call_for_re(fit):
    data = panel(30, 12, 0).assign(x=np.random.default_rng(2).random(360))
    said = fit("y ~ s(t, k=5) + x", data)[1]
    assert "Add re(g)" in said and "ar(" not in said
    assert "Add re(" not in fit("y ~ s(t, k=5) + x + re(g)", data)[1]


@pytest.mark.parametrize("sigma", [0.1, 1e-5])
def test_a_capped_basis_is_not_blamed_on_the_noise(fit, sigma):
    said = fit("y ~ s(x, k_max=6)", series(300, 0, lambda x: np.sin(9 * x**3), sigma))[1]
    assert "Raise k_max" in said and "serially" not in said


def test_a_prior_that_holds_a_basis_down_is_not_blamed_on_the_noise(fit):
    def doppler(x):
        return np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05))

    said = fit("y ~ s(x)", series(600, 0, doppler, 0.002))[1]
    assert 'prior="adaptive"' in said and "serially" not in said


def test_advice_on_another_term_is_kept(fit):
    data = series().assign(z=np.random.default_rng(1).random(500))
    said = fit("y ~ s(x) + s(z, k_max=5)", data.assign(y=data.y + np.sin(8 * data.z) / 2))[1]
    assert "ar(x)" in said and "s(z) is at its cap" in said


def test_rows_sorted_by_the_response_are_no_series(fit):
    data = series(rho=0).assign(x=np.random.default_rng(1).random(500)).sort_values("y")
    assert not fit("y ~ s(x)", data)[1]


def test_it_is_said_once_and_kept_in_the_summary_the_file_and_the_folds(tmp_path):
    def count(texts):
        return sum("ar(x)" in str(text) for text in texts)

    with pytest.warns(bbe.BBEWarning) as caught:
        results = bbe.fit("y ~ s(x)", series(), prior="penalty-induced", chains=1, draws=100)
    assert count(x.message for x in caught) == count(results.warnings) == 1
    assert results.summary().as_text().count("ar(x)") == 1
    for data in (True, False):
        results.save(tmp_path / "model.bbe", data=data)
        assert bbe.load(tmp_path / "model.bbe").warnings == results.warnings
    with pytest.warns(bbe.BBEWarning) as caught:
        results.model.cross_validate(4, chains=1, draws=100)
    assert count(x.message for x in caught) == 1
    assert not any("adaptive" in str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("family", "size"), [("poisson", 30), ("poisson", 1e5), ("negative-binomial", 30), ("gamma", 1)]
)
def test_correlated_counts_are_found_and_the_advised_response_takes_ar(fit, family, size):
    data, rng = series(), np.random.default_rng(1)
    mean = size * np.exp(data.y)
    data["y"] = rng.gamma(100, mean / 100) if family == "gamma" else rng.poisson(mean)
    said = fit("y ~ s(x)", shuffled(data), None, family=family)[1]
    response = re.search(r"so fit (.*) as the response", said)[1]
    results, still_said = fit(f"{response} ~ s(x) + {advised(said)}", data, None)
    assert not still_said and results.draws["ar(x).rho"].quantile(0.01) > 0.2
    assert results.draws["s(x).edf"].mean() < 10


def test_correlated_successes_are_found_and_their_empirical_logit_takes_ar(fit):
    data = series()
    data["successes"] = np.random.default_rng(1).binomial(200, 1 / (1 + np.exp(-data.pop("y"))))
    data["failures"] = 200 - data.successes
    said = fit("cbind(successes, failures) ~ s(x)", data, None, family="binomial")[1]
    assert "overdispersed" in said
    response = re.search(r"so fit (.*) as the response", said)[1]
    results, still_said = fit(f"{response} ~ s(x) + {advised(said)}", data, None)
    assert not still_said and results.draws["ar(x).rho"].quantile(0.01) > 0.4


def test_binary_rows_that_are_sorted_within_strata_are_no_series(fit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": np.arange(600) // 20, "z": rng.random(600), "y": rng.random(600) < 0.4}
    )
    assert not fit("y ~ z", data.sort_values(["g", "y"]), None, family="binomial")[1]


@pytest.mark.parametrize("terms", ["lon + lat", "s(lon) + s(lat)", "elevation", "1"])
def test_stations_that_are_listed_by_region_are_no_series(fit, terms):
    rain = pd.read_csv(EXAMPLES / "data" / "rainfall_us.csv")
    assert "ar(" not in fit(f"precip ~ {terms}", rain)[1]


def test_nor_are_they_in_a_fold_which_lacks_their_coordinates(recwarn):
    rain = pd.read_csv(EXAMPLES / "data" / "rainfall_us.csv")
    bbe.BBEModel.from_formula("precip ~ lon", rain).cross_validate(k=5, chains=1, draws=200)
    assert not [each for each in recwarn if "ar(" in str(each.message)]


def test_a_raster_is_no_series_but_a_series_with_drifting_inputs_is(fit):
    rng = np.random.default_rng(0)
    a, b = np.indices((30, 30)).reshape(2, -1)
    field = gaussian_filter(rng.normal(size=(30, 30)), 1).ravel()
    assert "ar(" not in fit("z ~ a + b", {"z": field + rng.normal(0, 0.1, 900), "a": a, "b": b})[1]
    a, b = rng.normal(size=(2, 900)).cumsum(axis=1)
    assert "ar(" in fit("z ~ a + b", {"z": a - b + noise(900, 0.8, seed=1), "a": a, "b": b})[1]

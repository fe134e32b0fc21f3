"""Effects, predictions and plots of slopes, nested groups and pooled curves."""

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from tests.dense import LIMIT
from tests.responses import NAMES, distribution

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

POOLED = "s(x, `the site`)"


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), 400
    site = np.r_[0, rng.integers(1, 12, size=rows - 1)]
    frame = pd.DataFrame({"x": rng.random(rows), "z": rng.normal(size=rows), "site": site})
    frame["the site"] = pd.Categorical([f"s{i:02}" for i in site])
    frame["plot"] = rng.choice(["a", "b"], rows)
    level, slope, wave = rng.normal(0, 0.7, (3, 12))[:, site]
    frame["eta"] = 1 + level + slope * frame.z + wave * np.sin(6 * frame.x)
    return frame.assign(y=frame.eta + rng.normal(0, 0.3, rows))


@pytest.fixture(scope="module")
def results(data):
    return bbe.fit("y ~ s(x, `the site`, bs='fs') + re(site, by=z)", data, chains=2, draws=400)


def test_a_prediction_is_the_curve_plus_the_slope_times_its_column(results, data):
    curve, slope = (results.partial_effect(x, data)["mean"] for x in (POOLED, "re(site, by=z)"))
    without_slopes = results.params["Intercept"] + curve
    np.testing.assert_allclose(results.predict(data), without_slopes + slope * data.z)
    alone = results.predict(data[["x", "the site"]], exclude="re(site,by=z)")
    np.testing.assert_allclose(alone, without_slopes)


def test_a_new_groups_slope_widens_the_interval_with_its_column(results):
    new = pd.DataFrame({"z": [0.0, 1.0, -3.0], "site": 99})
    found = results.get_prediction(new, exclude=POOLED).se_mean ** 2
    expected = (
        results.bse["Intercept"] ** 2 + new.z**2 * (results.draws["re(site, by=z).sd"] ** 2).mean()
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_new_level_has_one_curve_whose_draws_have_the_stated_variance(results):
    new = pd.DataFrame({"x": [0.1, 0.1001, 0.1, 0.8], "the site": ["p", "p", "q", "q"]})
    draws = (
        results.predict_draws(new, exclude="re(site, by=z)")
        - results.draws[["Intercept"]].to_numpy()
    )
    assert np.corrcoef(draws.T)[0, 1] > 0.999
    assert abs(np.corrcoef(draws.T)[0, 2]) < LIMIT / np.sqrt(len(draws))
    stated = results.get_prediction(new, exclude=["re(site, by=z)", "Intercept"]).se_mean ** 2
    assert (
        abs(draws.var(axis=0) - stated) < LIMIT * (draws**2).std(axis=0) / np.sqrt(len(draws))
    ).all()


def test_a_new_plot_of_a_known_site_keeps_the_sites_effect(data):
    results = bbe.fit("y ~ re(site/plot)", data, draws=100)
    new = pd.DataFrame({"site": [3, 99], "plot": ["new", "a"]})
    effect = results.partial_effect("re(site)", {"site": [3]})["mean"][0]
    assert results.predict(new).tolist() == pytest.approx(
        results.params["Intercept"] + np.r_[effect, 0]
    )
    assert results.predict(new, exclude="re(site/plot)")[0] == pytest.approx(
        results.params["Intercept"]
    )
    assert list(results.partial_effect("re(site:plot)"))[:2] == ["site", "plot"]


@pytest.mark.parametrize("extrapolate", ["linear", "constant"])
@pytest.mark.parametrize("level", ["s03", "new"])
def test_the_derivative_of_a_pooled_curve_is_its_slope(results, level, extrapolate):
    def effect(step=0.0, **options):
        new = {"x": np.array([0.3, np.nan, 0.7, 1.5]) + step, "the site": level}
        return results.partial_effect(POOLED, new, extrapolate=extrapolate, **options)["mean"]

    expected = (effect(1e-5) - effect(-1e-5)) / 2e-5
    np.testing.assert_allclose(effect(derivative=1), expected, atol=1e-4)


def test_plots_show_each_levels_curve_and_slope_and_the_basis(results):
    curves, slopes = results.plot().axes
    table = results.partial_effect(POOLED, points=40)
    np.testing.assert_allclose(
        [x.get_ydata() for x in curves.lines[:12]], table["mean"].to_numpy().reshape(12, 40)
    )
    expected = results.partial_effect("re(site, by=z)")["mean"].sort_values()
    np.testing.assert_allclose(slopes.lines[-1].get_ydata(), expected)
    assert [ax.get_ylabel() for ax in results.plot(which="mean").axes] == ["mean of y"]
    shares = results.draws[f"{POOLED}.k[x]"].value_counts(normalize=True).sort_index()
    for figure in (results.plot_basis_size(), results.plot_basis_size(POOLED)):
        assert [bar.get_height() for bar in figure.axes[0].patches] == pytest.approx(list(shares))


@pytest.mark.parametrize("name", [*NAMES, "student-t"])
def test_every_family_finds_the_curves_and_slopes(data, name):
    law = distribution(name, data.eta.to_numpy(), 0.2, 1)
    data = data.assign(y=law.rvs(random_state=np.random.default_rng(1)))
    formula = "y ~ s(x, site, bs='fs') + re(site, by=z) + re(site:plot)"
    results = bbe.fit(formula, data, family=name, chains=2, draws=200)
    frame = results.get_prediction(which="linear").summary_frame()
    assert data.eta.between(frame["mean_ci_lower"], frame["mean_ci_upper"]).mean() > 0.85
    assert frame["mean_se"].median() < data.eta.std() * 0.7

"""The results of each family, against scipy.stats on the same draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import logsumexp, ndtri

import bbeformula as bbe
from bbeformula.families import FAMILIES
from bbeformula.results import regression
from bbeformula.results.observations import Observations, typical_observations
from bbeformula.results.prediction import score
from tests.responses import NAMES, distribution, inverse_link, log_density, named, simulated


class Case:
    def __init__(self, name, fit):
        self.name, (self.frame, formula) = name, simulated(name)
        self.results = fit(formula, self.frame, family=name, draws=500)
        self.dispersion = np.array(self.results.draws.get("dispersion", np.ones(1000)))[:, None]

    def laws(self, rows):
        """Return the distribution under each draw and at each row."""
        eta = self.results.predict_draws(rows, which="linear")
        weights = rows.n.to_numpy() if self.name == "binomial" else 1
        return distribution(self.name, eta, self.dispersion, weights)


@pytest.fixture(scope="module", params=NAMES)
def case(request, quick_fit):
    return Case(request.param, quick_fit)


def test_the_mean_is_averaged_after_the_link(case):
    results, new = case.results, case.frame.head(20)
    eta = results.predict_draws(new, which="linear")
    for which, draws in (("linear", eta), ("mean", inverse_link(case.name, eta))):
        np.testing.assert_allclose(results.predict_draws(new, which=which), draws)
        np.testing.assert_allclose(results.predict(new, which=which), draws.mean(axis=0))
        prediction = results.get_prediction(new, which=which)
        np.testing.assert_allclose(prediction.se_mean, draws.std(axis=0))
        np.testing.assert_allclose(prediction.predicted_mean, draws.mean(axis=0))
        expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
        np.testing.assert_allclose(prediction.summary_frame(0.2).iloc[:, :4].T, expected)
    with pytest.raises(bbe.OptionError, match="which must be"):
        results.predict(new, which="response")


def test_incomplete_and_absent_rows_are_predicted_as_in_any_family(case):
    new = case.frame.head(3).assign(x=[0.5, None, 0.5])
    assert case.results.predict(new).isna().tolist() == [False, True, False]
    assert case.results.get_prediction(new).summary_frame().isna().sum(axis=1).tolist() == [0, 6, 0]
    assert case.results.predict(new.head(0)).empty


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("level", [-3, 1, 6, 14])
@pytest.mark.parametrize("spread", [0.001, 0.2, 2.0])
@pytest.mark.parametrize("alpha", [0.05, 0.5])
def test_predictive_limits_are_quantiles_of_the_mixture(name, level, spread, alpha):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    dispersion = np.exp(rng.normal(-2, 0.4, 4000)) if family.parameters else np.ones(4000)
    eta = (level / 4 if name == "binomial" else level) + spread * rng.standard_t(8, (2, 4000))
    weights = np.array([1.0, 2e6 if name == "binomial" else 3.0])
    limits = Observations(family, named(name, dispersion), weights).interval(eta, None, alpha)
    law = distribution(name, eta, dispersion, weights[:, None])
    for limit, share in zip(limits[..., None], (alpha / 2, 1 - alpha / 2), strict=True):
        error = np.sqrt(share * (1 - share) / 4000)  # that of a share of 4,000 independent draws
        assert (law.cdf(limit).mean(axis=1) > share - error).all()
        assert (law.cdf(limit - family.is_discrete).mean(axis=1) < share + error).all()
    assert not family.is_discrete or (limits == limits.round()).all()


def test_a_fits_intervals_and_simulations_follow_its_draws(case):
    new = case.frame.head(10)
    law, drawn = case.laws(new), case.results.simulate(new, seed=1)
    upper = case.results.get_prediction(new).conf_int(obs=True, alpha=0.2)[:, 1]
    share = law.cdf(upper).mean(axis=0)
    assert (share > 0.897).all()
    assert (law.cdf(upper - (case.name != "gamma")).mean(axis=0) < 0.903).all()
    assert (abs((drawn <= upper).mean(axis=0) - share) < 4 * np.sqrt(0.09 / 1000)).all()
    assert case.name == "gamma" or (drawn == drawn.round()).all()


def test_a_new_group_is_integrated_over(case):
    results, new = case.results, case.frame.head(2).assign(site=99)
    rows = results.record.design.encode(new, response=True)
    z = ndtri((np.arange(400) + 0.5) / 400)[:, None, None]
    eta = regression.draws(results.record.posterior, rows).T
    sd, (nodes, masses) = results.draws[["re(site).sd"]].to_numpy(), hermegauss(30)
    at_nodes = inverse_link(case.name, eta + nodes[:, None, None] * sd)
    first, second = (np.average((at_nodes**k).mean(axis=1), 0, masses) for k in (1, 2))
    eta = eta + z * sd
    means = inverse_link(case.name, eta).reshape(-1, 2)
    frame = results.get_prediction(new).summary_frame()
    np.testing.assert_allclose(frame["mean"], first, rtol=0.003)
    np.testing.assert_allclose(results.predict(new), frame["mean"])
    np.testing.assert_allclose(frame["mean_se"], np.sqrt(second - first**2), rtol=0.01)
    np.testing.assert_allclose(
        frame["mean_ci_upper"], np.quantile(means, 0.975, axis=0), rtol=0.005
    )
    law = distribution(case.name, eta, case.dispersion, new.n if case.name == "binomial" else 1)
    expected = np.log(np.exp(log_density(law, new.y)).mean(axis=(0, 1)))
    np.testing.assert_allclose(score(results.record, rows)["log_density"], expected, atol=0.003)
    assert (law.cdf(frame["obs_ci_upper"]).mean(axis=(0, 1)) > 0.975 - 4 * 0.005).all()


def test_a_large_count_of_a_new_group_has_the_density_of_its_intercept():
    """At a million the Poisson's own noise is negligible, which leaves a lognormal."""
    model = Observations(FAMILIES["poisson"], {}, np.ones(3))
    y = np.array([1e6, 5e6, 1e9])
    found, _ = model.score(y, np.full((3, 50), 14.0), np.ones((3, 50)))
    np.testing.assert_allclose(found, stats.lognorm(1, scale=np.exp(14)).logpdf(y), atol=1e-3)


def test_a_new_groups_mean_warns_if_few_groups_leave_it_wild(quick_fit):
    frame = pd.DataFrame({"g": [0, 1, 2] * 10, "y": [1, 30, 900] * 10})
    results = quick_fit("y ~ re(g)", frame, family="poisson")
    with pytest.warns(bbe.BBEWarning, match="hardly bound the spread of re"):
        results.predict({"g": 9})
    assert 1 < np.exp(results.predict({"g": 9}, which="linear").item()) < 900


def test_densities_are_normalised_in_scores_loo_and_arviz(case):
    results = case.results
    expected = log_density(case.laws(case.frame), case.frame.y)
    exported = results.to_arviz(predictive=True, seed=0)
    np.testing.assert_allclose(exported.log_likelihood["y"].values.reshape(1000, -1), expected)
    np.testing.assert_array_equal(exported.observed_data["y"], case.frame.y)
    in_sample = logsumexp(expected, axis=0) - np.log(1000)
    np.testing.assert_allclose(score(results.record, results.record.rows)["log_density"], in_sample)
    plain = np.log(1000) - logsumexp(-expected, axis=0)  # importance sampling, not smoothed
    assert np.median(abs(results.loo().pointwise - plain)) < 0.002


def test_the_summary_and_the_draws_are_in_the_familys_terms(case):
    results, text = case.results, case.results.summary().as_text()
    link = "logit" if case.name == "binomial" else "log"
    assert ["Family:", case.name, "Link:", link] in [line.split() for line in text.splitlines()]
    assert f"{results.rsquared:.3f}" in text.split("Deviance explained:")[1][:25]
    assert "sigma" not in text.lower() and "sigma" not in results.draws
    has_dispersion = case.name in ("negative-binomial", "gamma")
    assert ("dispersion" in results.draws) == ("dispersion" in text) == has_dispersion
    assert results.scale == pytest.approx(case.dispersion.mean())
    share = case.frame.y / (case.frame.n if case.name == "binomial" else 1)
    np.testing.assert_allclose(results.resid, share - results.predict(case.frame))


def test_deviance_explained_is_that_of_statsmodels(case):
    frame, results = case.frame, case.results
    family = {
        "binomial": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "negative-binomial": sm.families.NegativeBinomial(alpha=results.scale),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }[case.name]
    n = frame.n if case.name == "binomial" else np.ones(len(frame))
    null = sm.GLM(frame.y / n, np.ones(len(frame)), family, offset=frame.known, var_weights=n).fit()
    fitted = inverse_link(case.name, results.predict(which="linear"))
    deviance = family.deviance((frame.y / n).to_numpy(), fitted.to_numpy(), var_weights=np.array(n))
    assert results.rsquared == pytest.approx(1 - deviance / null.deviance)


@pytest.mark.parametrize("name", NAMES)
def test_quantile_residuals_are_normal_under_the_truth_and_only_then(name):
    rng = np.random.default_rng(0)
    eta, weights = rng.normal(size=5000), rng.integers(1, 4, 5000) * 1.0
    family = FAMILIES[name]
    y = distribution(name, eta, 0.5, weights).rvs(random_state=rng) / family.trials(weights)
    model = Observations(family, named(name, np.array([0.5])), weights)
    assert stats.kstest(model.standardised_residuals(y, eta), "norm").pvalue > 0.001
    assert stats.kstest(model.standardised_residuals(y, eta + 0.3), "norm").pvalue < 1e-6


def test_the_diagnostic_plot_shows_quantile_residuals(case):
    record = case.results.record
    eta = case.results.predict(which="linear").to_numpy()
    expected = typical_observations(record, record.rows).standardised_residuals(record.rows.y, eta)
    ax = case.results.plot_diagnostics().axes[0]
    assert ax.get_ylabel() == "quantile residual"
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], np.sort(expected))


def test_an_effect_through_the_link_holds_the_rest_at_its_average(case):
    results, new = case.results, pd.DataFrame({"x": [0.2, 0.7], "site": 0, "known": 0})
    at = {g: results.predict_draws(new.assign(g=g), which="linear") for g in "ab"}
    share = (case.frame.g == "b").mean()
    eta = (
        (1 - share) * at["a"] + share * at["b"] - results.record.posterior.groups[0].effects[:, :1]
    )
    draws, effect = inverse_link(case.name, eta), results.partial_effect("s(x)", new, which="mean")
    expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(effect.T, expected, rtol=1e-4)
    levels = results.partial_effect("g", which="mean")["mean"]
    sums = results.draws["Intercept"].to_numpy() + np.outer([0, 1], results.draws["g[T.b]"])
    np.testing.assert_allclose(levels, inverse_link(case.name, sums).mean(axis=1))
    ax = results.plot("s(x)", which="mean", residuals=True, band="simultaneous").axes[0]
    assert ax.get_ylabel().endswith(" of y") and (ax.lines[0].get_ydata() > 0).all()
    with pytest.raises(bbe.OptionError, match="slope of the linear predictor"):
        results.partial_effect("s(x)", which="mean", derivative=1)


def test_each_levels_curve_goes_through_the_link_with_its_own_level(quick_fit):
    frame, _ = simulated("poisson")
    results = quick_fit("y ~ s(x, by=g, k=6)", frame, family="poisson")
    effect = results.partial_effect("s(x, by=g)", frame, which="mean")
    np.testing.assert_allclose(effect["mean"], results.fittedvalues)


def test_new_binomial_rows_have_their_own_trials(quick_fit):
    frame, _ = simulated("binomial")
    results = quick_fit("cbind(y, n - y) ~ x", frame, family="binomial")
    new = pd.DataFrame({"x": 0.3, "n": [0, 1000, None]})
    table = results.get_prediction(new).summary_frame()
    assert table["mean"].nunique() == 1
    lower, upper = table[["obs_ci_lower", "obs_ci_upper"]].to_numpy().T
    assert lower[0] == upper[0] == 0 and np.isnan(upper[2])
    assert lower[1] < 1000 * table["mean_ci_lower"][1] < 1000 * table["mean_ci_upper"][1] < upper[1]
    assert set(results.simulate(new[["x"]], seed=0).flat) == {0, 1}
    assert results.simulate(new, weights=[3, 3, 3], seed=0).max() == 3
    with pytest.raises(bbe.DataError, match="number of trials"):
        results.get_prediction(new, weights=[1, 2.5, 1])


def test_the_summary_names_the_event(quick_fit):
    frame, _ = simulated("binomial")
    text = quick_fit("g ~ x", frame, family="binomial").summary().as_text()
    assert text.split("Event:")[1].split()[0] == "b"


def test_a_counts_weight_repeats_its_row(quick_fit):
    table = pd.DataFrame({"y": [0, 1, 2, 3, 6], "times": [40, 30, 20, 5, 1]})
    results = quick_fit("y ~ 1", table, family="poisson", weights="times", draws=1000)
    exact = stats.gamma((table.y * table.times).sum(), scale=1 / table.times.sum())
    assert abs(results.fittedvalues[0] - exact.mean()) < 4 * exact.std() / np.sqrt(500)
    assert len(np.unique(results.get_prediction().conf_int(obs=True), axis=0)) == 1

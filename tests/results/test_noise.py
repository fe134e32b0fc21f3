"""What ar(), Student's t and sigma= mean for predictions and scores, against sums by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from sklearn.base import clone

import bbeformula as bbe
from bbeformula.results.loo import log_likelihoods
from bbeformula.results.prediction import score
from bbeformula.sklearn import BBERegressor
from examples.calibration import noise
from tests.dense import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

RHO = "ar(t, by=g).rho"


@pytest.fixture(scope="module", params=[1, -1], ids=["positive", "negative"])
def series(request):
    """Two weighted series with gaps, in no order."""
    rng, t = np.random.default_rng(0), np.arange(120)
    data = pd.DataFrame({"t": t % 60, "g": t // 60, "x": rng.random(120), "w": 1 + t % 3})
    data["y"] = data.x + request.param**t * noise.correlated(rng, t) / np.sqrt(data.w)
    return bbe.fit("y ~ x + ar(t, by=g)", data.sample(90, random_state=0), weights="w")


def correlation(data, rho):
    t, g = data.t.to_numpy(), data.g.to_numpy()
    return rho ** abs(t[:, None] - t) * (g[:, None] == g)


def test_loo_scores_each_row_of_a_series_given_all_the_others(series):
    data, found = series.model.data, np.concatenate(list(log_likelihoods(series.record)))
    residuals, scales = data.y.to_numpy() - series.predict_draws(), data.w.to_numpy() ** -0.5
    for draw in (0, 1234, 3999):
        sigma, rho = series.draws.iloc[draw][["sigma", RHO]]
        precision = np.linalg.inv(sigma**2 * np.outer(scales, scales) * correlation(data, rho))
        own = precision.diagonal()
        expected = stats.norm(0, own**-0.5).logpdf(precision @ residuals[draw] / own)
        np.testing.assert_allclose(found[:, draw], expected)
    assert series.loo().elpd > bbe.fit("y ~ x", data, weights="w").loo().elpd + 10


def assert_simulates_its_correlation(results, new):
    draws = results.draws
    errors = (results.simulate(new, seed=0) - results.predict_draws(new)) * np.sqrt(
        new.w.to_numpy()
    )
    errors /= draws[["sigma"]].to_numpy()
    products = errors[:, :, None] * errors[:, None]
    expected = correlation(new, draws[RHO].to_numpy()[:, None, None]).mean(axis=0)
    assert (abs(products.mean(axis=0) - expected) < LIMIT * stats.sem(products)).all()


def test_simulated_series_are_new_and_correlated(series):
    new = pd.DataFrame(
        {"t": [63, 60, 61, 60, 61], "g": [0, 0, 0, 7, 8], "x": 0.5, "w": [1, 4, 9, 1, 1]}
    )
    assert_simulates_its_correlation(series, new)


def test_times_between_the_steps_are_not_moved_onto_them(series):
    new = pd.DataFrame({"t": [0, 0.1, 0.5, 2], "g": 0, "x": 0.5, "w": 1})
    if series.draws[RHO].min() > 0:
        assert_simulates_its_correlation(series, new)
    else:
        with pytest.raises(bbe.DataError, match=r"may be negative.*multiples of 1 in t"):
            series.simulate(new)


def test_a_series_predicts_without_its_times_and_with_the_marginal_sigma(series):
    new = pd.DataFrame({"x": [0.3], "w": [4]})
    law = stats.norm(series.predict_draws(new)[:, 0], series.draws["sigma"] / 2)
    limits = series.get_prediction(new).conf_int(obs=True)[0]
    assert [law.cdf(x).mean() for x in limits] == pytest.approx([0.025, 0.975], abs=2e-4)
    with pytest.raises(bbe.DataError, match="'t'"):
        series.simulate(new)
    assert "ar(t, by=g), at a lag of 1 in t" in series.summary().as_text()


def test_the_diagnostics_of_a_series_show_its_innovations(series):
    data, rho = series.model.data.sort_values(["g", "t"]), series.draws[RHO].median()
    residuals = series.resid[data.index] * np.sqrt(data.w / series.scale)
    expected = np.linalg.solve(np.linalg.cholesky(correlation(data, rho)), residuals)
    shown = series.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(shown, np.sort(expected))


def test_random_folds_warn_and_the_advice_works(series, recwarn):
    data, quick = series.model.data, {"chains": 1, "draws": 100}
    with pytest.warns(bbe.BBEWarning, match=r"Random folds.*groups='g'.*pd.qcut\(data\['t'\].rank"):
        series.cross_validate(2, **quick)
    series.cross_validate(2, groups="g", **quick)
    series.cross_validate(folds=pd.qcut(data["t"].rank(), 3, labels=False), **quick)
    assert not any("Random folds" in str(x.message) for x in recwarn)


SIGMA = "~ z + re(site)"


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(1), 400
    frame = pd.DataFrame(rng.random((rows, 3)) + np.array([0, 0, 1]), columns=["x", "z", "w"])
    frame["site"] = rng.integers(20, size=rows)
    level, loudness = rng.normal(0, 0.5, (2, 20))[:, frame.site]
    sigma = np.exp(2 * frame.z - 1.5 + loudness) / np.sqrt(frame.w)
    return frame.assign(y=frame.x + level + sigma * rng.standard_t(3, rows))


@pytest.fixture(
    scope="module", params=[("student-t", None), ("gaussian", SIGMA), ("student-t", SIGMA)], ids=str
)
def uneven(request, data):
    family, sigma = request.param
    return bbe.fit("y ~ x + re(site)", data, family=family, sigma=sigma, weights="w")


def law_of(results, row, rng):
    """The response's distribution under each draw, with 25 simulated effects of a new site."""
    draws, posterior = results.draws, results.record.posterior

    def site(group):
        return (
            group.effects[:, int(row.site)]
            if row.site < 20
            else rng.normal(0, group.sd, (25, len(draws)))
        )

    mean = (draws["Intercept"] + row.x * draws["x"]).to_numpy() + site(posterior.groups[0])
    log_sigma = np.log(draws["sigma"].to_numpy())
    if "sigma" in posterior.predictors:
        log_sigma = (draws["sigma:Intercept"] + row.z * draws["sigma:z"]).to_numpy()
        log_sigma = log_sigma + site(posterior.predictors["sigma"].groups[0])
    scale = np.exp(log_sigma) / np.sqrt(row.w)
    return stats.t(draws["df"], mean, scale) if "df" in draws else stats.norm(mean, scale)


def test_intervals_scores_and_simulations_follow_the_mixture(uneven):
    """The package gives each draw one t weight and one new site, so it errs as 4,000 draws do."""
    new = pd.DataFrame({"x": 0.5, "z": [0.1, 0.9] * 2, "site": [3, 3, 50, 51], "w": [1, 2, 4, 1]})
    new["y"], rng, count = [0.7, -3.0, 0.1, 6.0], np.random.default_rng(0), len(uneven.draws)
    limits = uneven.get_prediction(new).conf_int(obs=True)
    scores = score(uneven.record, uneven.record.design.encode(new, response=True))
    simulated = uneven.simulate(new, seed=0)
    for i, row in new.iterrows():
        law = law_of(uneven, row, rng)
        pairs = [*zip(limits[i], (0.025, 0.975), strict=True), (row.y, scores.cdf[i])]
        for value, share in pairs:
            exact, error = law.cdf(value).mean(), np.sqrt(share * (1 - share) / count)
            assert abs(share - exact) < LIMIT * error
            assert abs(np.mean(simulated[:, i] <= value) - exact) < LIMIT * error
        densities = law.pdf(row.y)
        error = 1e-9 if row.site < 20 else densities.std() / np.sqrt(count)
        assert abs(np.exp(scores.log_density[i]) - densities.mean()) < LIMIT * error


def test_loo_rests_on_each_rows_own_density(uneven, data):
    found = np.concatenate(list(log_likelihoods(uneven.record)))
    for i, row in data.head(5).iterrows():
        np.testing.assert_allclose(found[i], law_of(uneven, row, None).logpdf(row.y))
    in_sample = logsumexp(found, axis=1, b=1 / found.shape[1]).sum()
    assert (loo := uneven.loo()).elpd + loo.p_loo == pytest.approx(in_sample)


@pytest.fixture(scope="module")
def curved(data):
    return bbe.fit("y ~ s(x)", data, sigma="~ s(z) + re(site/I(w > 1.5))", chains=2, draws=200)


def test_the_terms_of_sigma_are_labelled_and_shown(curved):
    labels = ["sigma:s(z)", "sigma:re(site)", "sigma:re(site:I(w > 1.5))"]
    assert list(curved.params.index) == ["Intercept"]
    assert all(label in curved.summary().as_text() for label in [*labels, "sigma:Intercept"])
    assert [ax.get_ylabel() for ax in curved.plot(residuals=True).axes] == ["s(x)", *labels]
    assert curved.to_arviz().posterior["sigma:re(site)"].shape == (2, 200, 20)
    quiet, noisy = curved.partial_effect("sigma:s(z)", {"z": [0.1, 0.9]}, which="mean")["mean"]
    assert noisy > 2 * quiet > 0


def test_only_intervals_need_the_columns_of_sigma(curved, data):
    new = data.head(3).assign(z=[0.5, np.nan, 1.5])
    assert curved.predict(new[["x"]]).notna().all()
    with pytest.raises(bbe.DataError, match="'z'"):
        curved.get_prediction(new[["x"]])
    with pytest.warns(bbe.ExtrapolationWarning, match="z from"):
        frame = curved.get_prediction(new).summary_frame()
    assert frame.notna().all(axis=1).tolist() == [True, False, True]
    assert curved.get_prediction(new[:0]).summary_frame().shape == (0, 6)


def test_nested_groups_of_sigma_can_be_left_out_together(data):
    results = bbe.fit("y ~ 1", data.assign(plot=data.w > 1.5), sigma="~ re(site/plot)", draws=100)
    law = stats.norm(results.draws["Intercept"], np.exp(results.draws["sigma:Intercept"]))
    upper = results.get_prediction(data[["x"]][:1], exclude="sigma:re(site/plot)").conf_int(
        obs=True
    )[0, 1]
    assert law.cdf(upper).mean() == pytest.approx(0.975, abs=2e-4)


def test_comparison_finds_the_right_noise(data):
    models = {
        (family, sigma): bbe.BBEModel.from_formula("y ~ x", data, family=family, sigma=sigma)
        for family, sigma in [("gaussian", None), ("student-t", None), ("student-t", "~ z")]
    }
    table = bbe.compare({str(key): x for key, x in models.items()}, data, k=3, chains=1, draws=200)
    assert list(table.frame.index) == list(map(str, models))[::-1]


def test_the_regressor_takes_a_family_and_a_formula_for_sigma(data):
    options = {"family": "student-t", "sigma": "~ z", "chains": 1, "draws": 100}
    fitted = clone(BBERegressor("x", random_state=0, **options)).fit(data[["x", "z"]], data.y)
    expected = bbe.fit("y ~ x", data, **options).predict(data)
    np.testing.assert_allclose(fitted.predict(data[["x", "z"]]), expected)

"""What results give in the families of `laws`, against sums over the draws of those laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bbeformula as bbe
from bbeformula.results import regression
from bbeformula.results.checks.reader import RowReader
from bbeformula.results.observations import typical_observations
from bbeformula.results.prediction import score
from tests.dense import LIMIT
from tests.families.laws import MODELS, law_of, observed
from tests.responses import log_density

pytestmark = pytest.mark.parametrize("name", MODELS)


def predictive(name, results, rows):
    return law_of(name, results.predict_draws(rows, which="linear").T, results.draws, rows)


@pytest.mark.parametrize("alpha", [0.05, 0.6])
def test_intervals_are_quantiles_of_the_mixture_over_the_draws(name, fits, frame, alpha):
    rows = frame.head(6)
    law = predictive(name, fits[name], rows)
    limits = fits[name].get_prediction(rows).conf_int(obs=True, alpha=alpha)
    step = 1e-12 if name in ("tweedie", "beta") else 1
    for limit, share in zip(limits.T[:, :, None], (alpha / 2, 1 - alpha / 2), strict=True):
        at, before = law.cdf(limit), np.where(limit > 0, law.cdf((limit - step).clip(0)), 0)
        error = LIMIT * np.maximum(stats.sem(at, axis=1), stats.sem(before, axis=1))
        assert (at.mean(axis=1) > share - error).all()
        assert (before.mean(axis=1) < share + error).all()


def test_scores_loo_and_simulations_follow_the_law(name, fits, frame):
    results, rows = fits[name], frame.head(12)
    law, values = predictive(name, results, rows), observed(name, rows)
    logs, cdf = log_density(law, values), law.cdf(values)
    scores = score(results.record, results.record.rows.take(slice(12)))
    np.testing.assert_allclose(scores["log_density"], logsumexp(logs, 1, 1 / 2000), atol=1e-6)
    assert (abs(scores["cdf"] - cdf.mean(axis=1)) < LIMIT * stats.sem(cdf, axis=1) + 1e-9).all()
    mass = np.exp(logs).mean(axis=1) * {"beta": 0, "tweedie": values[:, 0] == 0}.get(name, 1)
    np.testing.assert_allclose(scores["cdf"] - scores["cdf_below"], mass, atol=1e-9)

    copies = np.c_[rows.w] if name in ("ordinal", "bernoulli") else 1
    by_importance = -logsumexp(-copies * logs, 1, 1 / 2000)
    np.testing.assert_allclose(results.loo().pointwise[:12], by_importance, atol=0.02)

    below, share = values >= results.simulate(rows, seed=0).T, cdf.mean(axis=1)
    error = np.sqrt((share * (1 - share)).clip(1e-3) / 2000)
    assert (abs(below.mean(axis=1) - share) < LIMIT * error).all()


def test_quantile_residuals_are_standard_normal(name, fits):
    fit = fits[name].record
    eta = regression.mean(fit.posterior, fit.rows)
    residuals = typical_observations(fit, fit.rows).standardised_residuals(fit.rows.y, eta)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert 0.05 < fits[name].rsquared < 0.9


def test_the_checks_read_working_residuals_that_are_centred(name, fits, frame):
    reader, rows = RowReader(fits[name].record), np.arange(len(frame))
    scores = reader.weights(rows) * reader.residuals(rows, [], 0)
    assert abs(scores.mean()) < LIMIT * stats.sem(scores)
    assert not fits[name].record.notes


def test_plots_show_the_means(name, fits):
    results = fits[name]
    curve = results.plot("s(x)", which="mean", residuals=True).axes[0].lines[0]
    effect = results.partial_effect("s(x)", {"x": curve.get_xdata()}, which="mean")
    np.testing.assert_allclose(curve.get_ydata(), effect["mean"])
    observed = results.fittedvalues + results.resid
    for line in results.plot_predictions("x", by="g").axes[0].lines:
        assert observed.min() < line.get_ydata().min() < line.get_ydata().max() < observed.max()
    assert results.plot_diagnostics().axes[0].get_ylabel() == "quantile residual"


@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
def test_compare_prefers_the_true_terms(name, frame):
    response, options = MODELS[name]
    models = {"none": f"{response} ~ 1", "true": f"{response} ~ s(x, k=6) + g + offset(known)"}
    table = bbe.compare(models, frame, k=3, chains=1, draws=200, **options)
    assert table.frame.index[0] == "true"


@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
@pytest.mark.parametrize(
    "terms", ["te(x, known)", "s(x, by=g) + re(site, by=known)", "s(x) + s(x, site, bs='fs')"]
)
def test_every_kind_of_term_finds_the_curve(name, frame, terms):
    response, options = MODELS[name]
    results = bbe.fit(f"{response} ~ {terms}", frame, chains=1, draws=200, **options)
    assert np.corrcoef(results.predict(which="linear"), np.sin(5 * frame.x))[0, 1] > 0.5


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
def test_a_shape_leaves_the_level_of_the_fit(name, frame):
    response, options = MODELS[name]
    free, shaped = (
        bbe.fit(f"{response} ~ s(x{shape})", frame, chains=1, draws=200, **options)
        for shape in ("", ", shape='decreasing'")
    )
    assert (np.diff(shaped.predict_draws({"x": [0.1, 0.3, 0.6]}, which="linear")) < 1e-9).all()
    assert shaped.fittedvalues.mean() == pytest.approx(free.fittedvalues.mean(), rel=0.05)
    assert name != "ordinal" or not shaped.record.posterior.beta.any()


@pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")
def test_each_level_has_the_shape_beyond_the_data_too(name, frame):
    (response, options), wide = MODELS[name], np.linspace(-1, 2, 61)
    formula = f"{response} ~ s(x, by=g, k=6, shape='concave') + re(site)"
    results = bbe.fit(formula, frame, chains=1, draws=50, **options)
    for g in "ab":
        draws = results.predict_draws({"x": wide, "g": g, "site": 0}, which="linear")
        assert np.diff(draws, 2).max() < 1e-9


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_model_comes_back_whole(name, fits, frame, tmp_path, data):
    results = fits[name]
    results.save(tmp_path / "fit.bbe", data=data)
    loaded, new = bbe.load(tmp_path / "fit.bbe"), frame.head(5)
    assert loaded.summary().as_text() == results.summary().as_text()
    first, second = (x.get_prediction(new).summary_frame() for x in (loaded, results))
    pd.testing.assert_frame_equal(first, second)
    np.testing.assert_array_equal(loaded.simulate(new, seed=0), results.simulate(new, seed=0))

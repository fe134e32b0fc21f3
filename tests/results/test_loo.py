import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bbeformula as bbe
from bbeformula.results.loo import _smoothed_log_weights
from bbeformula.results.prediction import score


def test_loo_of_a_linear_model_matches_the_exact_formula(data):
    frame = data.iloc[:80]
    loo = bbe.fit("y ~ x + z", frame, weights="w").loo()
    root = np.sqrt(frame.w)
    whitened = frame[["y", "x", "z"]].mul(root, axis=0).assign(one=root)
    influence = smf.ols("y ~ 0 + one + x + z", whitened).fit().get_influence()
    scale = np.sqrt(influence.sigma2_not_obsi / (1 - influence.hat_matrix_diag) / frame.w)
    exact = stats.t.logpdf(influence.resid_studentized_external, 80 - 4) - np.log(scale)
    assert loo.pointwise.index.equals(frame.index)
    # Each of the four parameters' means is off by 1 / sqrt(4000) of its standard deviation.
    assert loo.elpd == pytest.approx(exact.sum(), abs=4 * np.sqrt(4 / 4000))
    assert loo.se == pytest.approx(np.sqrt(80) * exact.std(ddof=0), rel=0.02)
    assert 2 < loo.p_loo < 6


def test_loo_of_a_smooth_is_close_to_refitting(data):
    frame, formula = data.iloc[:40], "y ~ s(x, bounds=(10, 30))"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bbe.BBEWarning)
        loo = bbe.fit(formula, frame, draws=2000).loo()
        refits = [bbe.fit(formula, frame.drop(label), draws=500).record for label in frame.index]
    scores = [
        score(refit, refit.design.encode(frame.loc[[label]], response=True))
        for refit, label in zip(refits, frame.index, strict=True)
    ]
    differences = loo.pointwise - [each.log_density.item() for each in scores]
    assert abs(differences.sum()) < loo.se / 10
    assert np.median(abs(differences)) < 0.02


def test_an_outlier_is_warned_of(data):
    frame = data.iloc[:30].copy()
    frame.loc[110, "y"] = 50
    with pytest.warns(bbe.BBEWarning, match="Pareto k is above 0.70 for 1 of 30 rows"):
        loo = bbe.fit("y ~ x", frame).loo()
    assert loo.pareto_k.idxmax() == 110
    assert "cross_validate" in repr(loo)


def test_weights_that_cannot_be_smoothed_are_marked_unreliable():
    log_likelihood = -np.outer([0.1, 5000], np.random.default_rng(0).normal(size=4000) ** 2)
    log_weights, shapes = _smoothed_log_weights(log_likelihood)
    np.testing.assert_allclose(np.exp(log_weights).sum(axis=1), 1)
    assert shapes[0] < 0.7 < shapes[1]


@pytest.mark.parametrize("draws", [25, 226, 400])
def test_a_stuck_chain_is_marked_unreliable(draws):
    log_likelihood = np.tile(np.random.default_rng(0).normal(size=draws), (draws // 5 + 2, 1))
    log_likelihood[np.tril_indices_from(log_likelihood)] = -9  # ever more draws are tied
    log_weights, shapes = _smoothed_log_weights(log_likelihood)
    np.testing.assert_allclose(np.exp(log_weights).sum(axis=1), 1)
    assert shapes[-1] == np.inf


def test_a_row_that_no_parameter_touches_has_its_plain_density():
    x = np.arange(40) / 20
    y = np.random.default_rng(0).poisson(np.exp(x))
    loo = bbe.fit("y ~ 0 + x", {"x": x, "y": y}, family="poisson").loo()
    assert loo.pointwise[0] == pytest.approx(stats.poisson.logpmf(y[0], 1))
    assert loo.pareto_k[0] == 0


def test_too_few_draws_are_refused(data, quick_fit):
    with pytest.raises(bbe.OptionError, match="at least 25 draws"):
        quick_fit("y ~ x", data, draws=10).loo()

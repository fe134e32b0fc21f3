import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bbeformula as bbe

DRAWS = 4000


@pytest.fixture(scope="module")
def wls(data):
    return smf.wls("rich ~ z + np.log(x) + C(g)", data, weights=data.w).fit()


def test_the_linear_part_is_that_of_weighted_least_squares(linear, wls):
    error = wls.bse / np.sqrt(DRAWS)
    assert (abs(linear.params - wls.params) / error < 4).all()
    assert (abs(linear.bse - wls.bse) / error < 4).all()
    # A 2.5% quantile's Monte Carlo error is 2.7 times the mean's.
    assert (linear.conf_int() - wls.conf_int()).abs().lt(4 * 2.7 * error, axis=0).all(axis=None)
    assert linear.nobs == wls.nobs
    assert linear.rsquared == pytest.approx(wls.rsquared, abs=1e-4)
    posterior_mean = wls.scale * wls.df_resid / (wls.df_resid - 2)
    assert linear.scale == pytest.approx(posterior_mean, rel=4 * np.sqrt(2 / wls.df_resid / DRAWS))


def test_intervals_are_those_of_weighted_least_squares(linear, wls, data):
    new = data.iloc[:20]
    ours = linear.get_prediction(new).summary_frame(alpha=0.1)
    theirs = wls.get_prediction(new, weights=new.w).summary_frame(alpha=0.1).set_axis(new.index)
    assert list(ours) == list(theirs)
    error = 2.2 * theirs.mean_se / np.sqrt(DRAWS)
    assert (ours - theirs).abs().lt(4 * error, axis=0).all(axis=None)


def test_fitted_values_carry_the_labels_of_the_rows_used(data, quick_fit):
    stacked = pd.concat([data, data])
    stacked.iloc[3, stacked.columns.get_loc("x")] = np.nan
    results = quick_fit("y ~ x", stacked)
    kept = stacked.dropna()
    assert results.fittedvalues.index.equals(kept.index)
    np.testing.assert_allclose(results.fittedvalues + results.resid, kept.y)
    pd.testing.assert_series_equal(results.predict(), results.fittedvalues)


def test_the_columns_of_draws(curve, rich):
    assert curve.draws.index.names == ["chain", "draw"]
    assert curve.draws.index[1000] == (1, 0)
    expected = {"sigma", "Intercept", "s(x).tau", "s(x).lambda", "s(x).edf", "s(x).k[x]"}
    assert set(curve.draws) == expected
    assert {"s(x, by=g)[b].k[x]", "s(u, by=z).edf", "re(site).sd"} <= set(rich.draws)


def test_a_column_called_sigma_does_not_hide_the_noise(data, quick_fit):
    results = quick_fit("y ~ sigma", data.rename(columns={"z": "sigma"}))
    assert results.draws["`sigma`"].mean() == pytest.approx(results.params["sigma"])
    assert (results.draws["sigma"] ** 2).mean() == pytest.approx(results.scale)


def test_results_pickle_after_use(rich, data):
    text = rich.summary().as_text()
    copy = pickle.loads(pickle.dumps(rich))
    assert copy.summary().as_text() == text
    pd.testing.assert_series_equal(copy.predict(data), rich.predict(data))


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05", np.nan])
def test_alpha_must_be_a_probability(linear, alpha):
    for method in (linear.conf_int, linear.summary, linear.get_prediction().summary_frame):
        with pytest.raises(bbe.OptionError, match="alpha"):
            method(alpha=alpha)

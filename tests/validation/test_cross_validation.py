import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.model_selection import RepeatedKFold, TimeSeriesSplit

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

QUICK = {"chains": 1, "draws": 200}


def cross_validate(formula, data, weights=None, **options):
    model = bbe.BBEModel.from_formula(formula, data, weights=weights)
    return model.cross_validate(**{"folds": "fold", **QUICK, **options})


def exact_predictive(train, test):
    """Give the Student-t predictive of weighted least squares for y ~ x + offset(z)."""
    fit = sm.WLS(train["y"] - train["z"], sm.add_constant(train["x"]), train["w"]).fit()
    prediction = fit.get_prediction(sm.add_constant(test["x"]), weights=test["w"].to_numpy())
    return stats.t(
        fit.df_resid, prediction.predicted_mean + test["z"], prediction.se_obs
    ), prediction


@pytest.mark.parametrize("as_array", [False, True])
def test_a_linear_model_scores_as_weighted_least_squares_does(data, as_array):
    draws = 4000
    weights = data["w"].to_numpy() if as_array else "w"
    cv = cross_validate("y ~ x + offset(z)", data, weights, draws=draws, alpha=0.2)
    for label, test in data.groupby("fold"):
        exact, prediction = exact_predictive(data.drop(test.index), test)
        scores, error = cv.scores.loc[label], test["y"] - exact.mean()
        tolerance = 4 * prediction.se_mean / np.sqrt(draws)
        assert (abs(cv.predictions[test.index] - exact.mean()) < tolerance).all()
        assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)), abs=tolerance.max())
        assert scores["mae"] == pytest.approx(error.abs().mean(), abs=tolerance.max())
        # Over the draws, a row's density has a coefficient of variation of about a quarter.
        density = exact.logpdf(test["y"]).mean()
        assert scores["log_density"] == pytest.approx(density, abs=4 * 0.25 / np.sqrt(draws))
        distance = abs(exact.cdf(test["y"]) - 0.5)
        assert np.mean(distance < 0.397) <= scores["coverage"] <= np.mean(distance < 0.403)
    assert cv.rmse == pytest.approx(cv.scores["rmse"].mean())
    assert cv.scores["rows"].tolist() == [30] * 4


def test_a_fold_never_sees_its_own_responses(data):
    held_out = data["fold"] == 2
    before = cross_validate("y ~ s(x) + center(z)", data)
    after = cross_validate("y ~ s(x) + center(z)", data.assign(y=data["y"] + 3 * held_out))
    pd.testing.assert_series_equal(before.predictions[held_out], after.predictions[held_out])
    assert (after.predictions - before.predictions)[~held_out].mean() > 0.5


@pytest.mark.filterwarnings("error::bbeformula.ExtrapolationWarning")
def test_folds_keep_the_domain_of_all_the_data(data):
    cv = cross_validate("y ~ s(x) + z", data.sort_values("x"), folds=TimeSeriesSplit(3))
    assert cv.scores["rows"].tolist() == [30] * 3
    assert cv.predictions.isna().tolist() == [True] * 30 + [False] * 90


def test_dropped_rows_shift_no_label(data):
    holed = data.set_axis(np.arange(120) % 60)
    holed.iloc[5, holed.columns.get_loc("x")] = np.nan
    holed.iloc[70, holed.columns.get_loc("w")] = 0
    clean = holed.iloc[np.delete(np.arange(120), [5, 70])]
    expected = cross_validate("y ~ x", clean, "w")
    for folds in ("fold", holed["fold"], holed["fold"].to_numpy()):
        cv = cross_validate("y ~ x", holed, "w", folds=folds)
        pd.testing.assert_frame_equal(cv.scores, expected.scores)
        pd.testing.assert_series_equal(cv.predictions, expected.predictions)
    assert expected.predictions.index.equals(clean.index)


def test_rows_held_out_twice_get_their_average(data):
    splitter = RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)
    cv = cross_validate("y ~ 1", data, folds=splitter, draws=4000)
    expected = np.zeros(120)
    for train, test in splitter.split(data):
        expected[test] += data["y"].iloc[train].mean() / 2
    assert cv.predictions.to_numpy() == pytest.approx(expected, abs=4 * data["y"].sem() / 4000**0.5)


def test_results_refit_with_their_own_options(data):
    options = {"chains": 2, "draws": 30, "sampler": "paper"}
    results = bbe.fit("y ~ s(x)", data, seed=5, **options)
    expected = results.model.cross_validate(k=2, seed=1, **options)
    pd.testing.assert_frame_equal(results.cross_validate(k=2, seed=1).scores, expected.scores)
    assert results.cross_validate(k=2, seed=1, draws=31).rmse != expected.rmse


def test_a_loaded_model_asks_for_the_labels_themselves(data, tmp_path):
    results = bbe.fit("y ~ x", data, seed=0, **QUICK)
    results.save(tmp_path / "line.bbe")
    loaded = bbe.load(tmp_path / "line.bbe")
    with pytest.raises(bbe.OptionError, match=r"folds=data\['fold'\]"):
        loaded.cross_validate(folds="fold")
    assert (
        loaded.cross_validate(folds=data["fold"]).rmse == results.cross_validate(folds="fold").rmse
    )


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ s(x, by=g, k=5)"])
def test_rows_of_a_level_that_training_lacks_are_left_unscored(data, formula):
    rare = data.index[data["fold"] == 1][:15]
    data.loc[rare, "g"] = "rare"
    with pytest.warns(bbe.BBEWarning, match="15 held-out row"):
        cv = cross_validate(formula, data)
    assert cv.predictions.index[cv.predictions.isna()].equals(rare)
    assert cv.scores["rows"].tolist() == [30, 15, 30, 30]


def test_random_intercepts_predict_new_groups(data):
    cv = cross_validate("y ~ z + re(site)", data, folds=None, k=3, groups="site")
    assert cv.scores["rows"].tolist() == [40] * 3
    assert cv.scores.notna().all(axis=None)


def test_a_failed_fold_is_named_and_costs_no_other(data):
    data["z"] = data["z"].where(data["fold"] == 3, 0.0)
    with pytest.warns(bbe.BBEWarning, match="Failed in fold 3"):
        cv = cross_validate("y ~ x + z", data)
    assert cv.scores["rmse"].notna().tolist() == [True, True, True, False]
    assert "3 folds, 90 rows" in str(cv)


def test_a_warning_from_every_fold_is_given_once(data):
    with pytest.warns(bbe.ConvergenceWarning, match="In 4 of 4 folds") as caught:
        cross_validate("y ~ x", data, draws=10)
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draw": 10}, "Did you mean 'draws'"),
        ({"draws": 0}, "draws"),
        ({"alpha": 95}, "alpha"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(bbe.OptionError, match=message):
        cross_validate("y ~ x", data, **options)

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bbeformula as bbe
from bbeformula.sklearn import BBERegressor
from tests import importance
from tests.dense import LIMIT
from tests.families.laws import LEVELS, Ordinal, law_of

THRESHOLDS = ["threshold[poor|fair]", "threshold[fair|good]", "threshold[good|best]"]
QUICK = {"family": "ordinal", "chains": 1, "draws": 200}

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")


def test_a_large_sample_agrees_with_statsmodels():
    rng, rows = np.random.default_rng(0), 1_500
    x = pd.DataFrame({"year": rng.uniform(10, 14, rows), "z": rng.normal(size=rows)})
    y = 1 + np.digitize(x @ [0.5, -1] + rng.logistic(size=rows), [4, 5.5, 6, 9])
    theirs = OrderedModel(y, x, distr="logit").fit(method="newton", disp=False)
    results = bbe.fit("y ~ year + z", x.assign(y=y), family="ordinal")
    cuts = results.draws.filter(like="threshold").to_numpy()
    ours = np.c_[results.draws[["year", "z"]], cuts[:, 0], np.log(np.diff(cuts))]
    # The mean leaves the mode by about a standard error over the root of the rarest count.
    error = results.diagnostics["ess_bulk"].min() ** -0.5
    bias = np.bincount(y)[1:].min() ** -0.5
    assert (abs(ours.mean(axis=0) - theirs.params) < (LIMIT * error + bias) * theirs.bse).all()
    assert (abs(ours.std(axis=0) / theirs.bse - 1) < LIMIT * error).all()
    found = results.get_prediction(x.head(20))
    gaps = abs(found.predicted_mean - theirs.predict(x.head(20)).to_numpy())
    assert (gaps < (LIMIT * error + bias) * found.se_mean).all()


def test_a_small_weighted_sample_matches_importance_sampling(frame):
    rows = frame.head(40)
    codes, x, w = np.c_[rows.grade.cat.codes], np.c_[rows.x], rows.w.to_numpy()

    def thresholds(values):
        return np.c_[values[:, 0], np.exp(values[:, 1:3])].cumsum(axis=1)

    def log_posterior(values):
        prior = (values[:, 1:3] - np.exp(values[:, 1:3]) / 5).sum(axis=1)
        return w @ Ordinal(x * values[:, 3], thresholds(values)).logpdf(codes) + prior

    sample = importance.sample(log_posterior, [-1, 0, 0, 0])
    draws = bbe.fit("grade ~ x", rows, family="ordinal", weights="w").draws
    assert list(draws) == [*THRESHOLDS, "x"]
    sample.assert_agrees(draws, np.c_[thresholds(sample.values), sample.values[:, 3]])


def test_two_levels_are_a_logistic_regression(frame):
    logistic = bbe.fit("sick ~ x", frame, family="binomial").draws
    ours = bbe.fit("sick ~ x", frame, family="ordinal")
    difference = ours.draws.mean().to_numpy() * [-1, 1] - logistic.mean()
    error = logistic.std() * np.sqrt(2 / ours.diagnostics["ess_bulk"].min())
    assert (abs(difference) < LIMIT * error).all()


def test_thresholds_take_the_place_of_the_intercept(fits, frame):
    results = fits["ordinal"]
    assert list(results.params.index) == list(results.conf_int().index) == ["g[T.b]"]
    text = results.summary().as_text()
    assert "Intercept" not in text
    assert all(name in text for name in THRESHOLDS)
    with pytest.raises(bbe.FormulaError, match="Remove the 0"):
        bbe.fit("grade ~ 0 + g", frame, family="ordinal")


def test_predictions_are_a_probability_for_each_level(fits, frame):
    results, new = fits["ordinal"], frame.head(40).assign(x=lambda d: d.x.where(d.index != 3))
    law = law_of("ordinal", results.predict_draws(new, which="linear").T, results.draws, new)
    exact = np.exp([law.logpdf(np.array(code)) for code in range(4)]).T
    np.testing.assert_allclose(results.predict_draws(new), exact)
    np.testing.assert_allclose(results.predict_draws(new, draws=4), exact[::500])
    expected = pd.DataFrame(exact.mean(axis=0), columns=LEVELS)
    pd.testing.assert_frame_equal(results.predict(new), expected)
    found = results.get_prediction(new)
    pd.testing.assert_frame_equal(found.summary_frame()["mean"], expected)
    np.testing.assert_allclose(found.se_mean, exact.std(axis=0))
    limits = np.moveaxis(np.quantile(exact, [0.1, 0.9], axis=0), 0, -1)
    np.testing.assert_allclose(found.conf_int(alpha=0.2), limits)
    means = exact @ np.arange(4)
    np.testing.assert_allclose(results.fittedvalues[:3], means[:, :3].mean(axis=0))
    gap = results.difference(new[:1], new[1:2]).iloc[0]
    assert gap["mean_ci_upper"] == pytest.approx(np.quantile(means[:, 0] - means[:, 1], 0.975))


def test_a_new_group_is_integrated_over(fits, frame):
    results, new = fits["ordinal"], frame.head(1).assign(site=99)
    eta = results.predict_draws(new, which="linear", exclude="re(site)")
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    draws = results.draws
    lowest = expit(np.c_[draws[THRESHOLDS[0]]] - eta - np.outer(draws["re(site).sd"], nodes))
    found = results.get_prediction(new)
    error = found.se_mean[0, 0] / np.sqrt(len(draws))
    assert abs(found.predicted_mean[0, 0] - lowest.mean(axis=0) @ weights / weights.sum()) < error


def test_the_band_of_the_mean_level_allows_for_the_thresholds(frame):
    results = bbe.fit("grade ~ I(x + 2000)", frame, **QUICK)
    grid = pd.DataFrame({"x": [0.1, 0.9]})
    band = results.partial_effect("I(x + 2000)", grid, which="mean")
    limits = np.quantile(results.predict_draws(grid) @ np.arange(4), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(band[["mean_ci_lower", "mean_ci_upper"]].T, limits)


@pytest.mark.parametrize(
    ("response", "labels", "numbers"),
    [
        ("C(text, levels=['poor', 'fair', 'good', 'best'])", LEVELS, [0, 1, 2, 3]),
        ("I(code + 1.0)", ["1", "2", "3", "4"], [1, 2, 3, 4]),
        ("I(10 * code - 10)", ["-10", "0", "10", "20"], [-10, 0, 10, 20]),
        ("C(3 - code, levels=[3, 2, 1, 0])", ["3", "2", "1", "0"], [0, 1, 2, 3]),
    ],
)
def test_every_spelling_gives_the_same_fit(frame, response, labels, numbers):
    frame = frame.assign(text=frame.grade.astype(str), code=frame.grade.cat.codes)
    plain, spelt = (bbe.fit(f"{y} ~ x", frame, **QUICK) for y in ("grade", response))
    np.testing.assert_array_equal(spelt.draws, plain.draws)
    assert spelt.draws.columns[0] == f"threshold[{labels[0]}|{labels[1]}]"
    simulated = plain.simulate(draws=5, seed=0).astype(int)
    np.testing.assert_array_equal(spelt.simulate(draws=5, seed=0), np.take(numbers, simulated))
    np.testing.assert_allclose(spelt.fittedvalues + spelt.resid, np.take(numbers, frame.code))


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("text", r"no order: .* C\(text, levels=\[...\]\)"),
        ("unordered", "no order"),
        ("cover", "200 levels"),
        ("I(0 * code)", "is 0.0 in all the rows"),
        ("wider", "No row of 'wider' is at 'ideal'.*remove_unused_categories"),
    ],
)
def test_an_order_is_never_guessed(frame, response, message):
    frame = frame.assign(
        text=frame.grade.astype(str),
        code=frame.grade.cat.codes,
        unordered=frame.grade.cat.as_unordered(),
        wider=frame.grade.cat.add_categories("ideal"),
    )
    with pytest.raises(bbe.DataError, match=message):
        bbe.fit(f"{response} ~ x", frame, family="ordinal")


@pytest.mark.parametrize(
    ("values", "response", "message"),
    [
        ([1, 2, 4, 5], "y", "No row of 'y' is at 3"),
        ([1, 2, 3, 999], "y", "code for a missing value"),
        ([0, 0.5, 1, 2], "y", "0.5, which is not a whole number"),
        (list("abce"), "C(y, levels=['a', 'b', 'c', 'd', 'e'])", "is at 'd'"),
    ],
)
def test_the_advice_on_empty_levels_can_be_followed(frame, values, response, message):
    frame = frame.assign(y=np.take(values, frame.grade.cat.codes))
    with pytest.raises(bbe.DataError, match=message) as refusal:
        bbe.fit(f"{response} ~ x", frame, family="ordinal")
    advised = re.search(r"write (C\(.*\]\))", str(refusal.value))[1]
    assert list(bbe.fit(f"{advised} ~ x", frame, **QUICK).predict()) == values


@pytest.mark.parametrize("level", ["poor", "good", "best"])
def test_a_fold_may_lack_a_level(frame, level):
    folds = np.where(frame.grade == level, 0, 1 + np.arange(len(frame)) % 2)
    model = bbe.BBEModel.from_formula("grade ~ x", frame, family="ordinal")
    scores = model.cross_validate(folds=folds, chains=1, draws=300).scores["log_density"]
    assert -12 < scores[0] < -4
    assert (scores[1:] > -2).all()


def test_a_group_at_one_end_is_separation(frame):
    frame = frame.assign(grade=frame.grade.where(frame.g == "a", "best"))
    with pytest.raises(bbe.DataError, match=r"only its highest level at 'b'. This is separation"):
        bbe.fit("grade ~ g", frame, family="ordinal")
    assert bbe.fit("grade ~ re(g)", frame, family="ordinal").predict({"g": "b"})["best"][0] > 0.9


def test_levels_that_the_terms_tell_apart_without_error_get_a_warning(frame):
    frame = frame.head(30).assign(y=lambda rows: stats.rankdata(rows.x) // 11)
    with pytest.warns(bbe.BBEWarning) as caught:
        bbe.fit("y ~ x", frame, **QUICK)
    assert any("This is separation" in str(each.message) for each in caught)


def test_the_regressor_predicts_the_mean_level(frame):
    regressor = BBERegressor("x", family="ordinal").fit(frame[["x"]], frame.grade.cat.codes + 1)
    expected = regressor.results_.predict(frame) @ np.arange(1, 5)
    np.testing.assert_allclose(regressor.predict(frame[["x"]]), expected)


def test_weights_that_balance_the_levels_get_a_warning(frame):
    weights = 1000 / frame.groupby("grade", observed=True).x.transform("size")
    with pytest.warns(bbe.BBEWarning, match="The weights claim"):
        bbe.fit("grade ~ x", frame, family="ordinal", weights=weights)

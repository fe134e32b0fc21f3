import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bbeformula as bbe
from bbeformula.results import regression
from bbeformula.results.prediction import score

pytestmark = pytest.mark.filterwarnings("error")


def test_means_and_credible_intervals_summarise_the_draws(rich, data):
    draws = rich.predict_draws(data)
    frame = rich.get_prediction(data).summary_frame(alpha=0.2)
    assert draws.shape == (400, len(data))
    np.testing.assert_allclose(rich.predict(data), draws.mean(axis=0))
    np.testing.assert_allclose(rich.predict(data), rich.fittedvalues)
    expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(frame.iloc[:, :4].T, expected)


def test_predictive_intervals_are_quantiles_of_the_mixture(rich, data):
    lower, upper = rich.get_prediction(data).conf_int(obs=True, alpha=0.2).T
    sds = np.outer(rich.draws.sigma, data.w**-0.5)
    mixture = stats.norm(rich.predict_draws(data), sds)
    np.testing.assert_allclose(mixture.cdf(lower).mean(axis=0), 0.1, atol=4e-4)
    np.testing.assert_allclose(mixture.cdf(upper).mean(axis=0), 0.9, atol=4e-4)


def test_simulated_responses_fall_in_the_predictive_intervals(rich, data):
    simulated = rich.simulate(data, seed=1)
    lower, upper = rich.get_prediction(data).conf_int(obs=True, alpha=0.2).T
    inside = (lower < simulated) & (simulated < upper)
    assert inside.mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / inside.size))
    np.testing.assert_array_equal(simulated, rich.simulate(data, seed=1))
    assert rich.simulate(draws=7, seed=1).shape == (7, len(data))


def test_offsets_move_predictions_one_for_one(rich, data):
    moved = rich.predict(data.assign(known=data.known + 5))
    np.testing.assert_allclose(moved, rich.predict(data) + 5)


def test_weights_change_only_the_predictive_interval(rich, data):
    new = data.iloc[[0] * 4]
    frame = rich.get_prediction(new, weights=[1, 1e12, 0, np.nan]).summary_frame()
    assert np.ptp(frame.mean_ci_upper) < 1e-12
    unweighted = rich.get_prediction(new.drop(columns="w")).summary_frame()
    np.testing.assert_allclose(frame.iloc[0], unweighted.iloc[0])
    precise = frame.iloc[1]
    assert precise.obs_ci_upper == pytest.approx(precise.mean_ci_upper, abs=precise.mean_se / 5)
    np.testing.assert_array_equal(frame.obs_ci_upper.iloc[2:], [np.inf, np.nan])


def test_an_unseen_group_is_a_new_group(rich, data):
    new = data.iloc[[0] * 3].assign(site=["new", "new", "other"])
    draws, frame = rich.predict_draws(new), rich.get_prediction(new).summary_frame()
    np.testing.assert_allclose(draws[:, 0], draws[:, 1])
    np.testing.assert_allclose(draws.mean(axis=0), rich.predict(new))
    np.testing.assert_allclose(frame.iloc[0], frame.iloc[2])
    between = (rich.draws["re(site).sd"] ** 2).mean()
    assert frame.mean_se.iloc[0] ** 2 > between
    assert frame.mean_ci_upper.iloc[0] - frame["mean"].iloc[0] > 1.9 * np.sqrt(between)
    difference = (draws[:, 0] - draws[:, 2]) ** 2
    assert difference.mean() == pytest.approx(2 * between, abs=4 * stats.sem(difference))


@pytest.mark.parametrize("missing", [[2], [0, 1, 2, 3, 4]])
def test_incomplete_rows_are_nan(rich, data, missing):
    new = data.iloc[:5].set_axis(list("aabcd"))
    absent = np.isin(np.arange(5), missing)
    holed = new.assign(u=new.u.mask(absent))
    for predict in (
        rich.predict,
        lambda frame: rich.get_prediction(frame).summary_frame(),
        lambda frame: pd.DataFrame(rich.predict_draws(frame).T, index=frame.index),
    ):
        found, whole = predict(holed), predict(new)
        assert found.index.equals(new.index)
        assert found[absent].isna().all(axis=None)
        np.testing.assert_allclose(found[~absent], whole[~absent])


def test_no_rows_give_no_predictions(rich, data):
    assert rich.predict(data.iloc[:0]).empty
    assert rich.get_prediction(data.iloc[:0]).summary_frame().shape == (0, 6)


def test_blocks_do_not_change_the_answer(rich, data, monkeypatch):
    new = data.iloc[:40].assign(site=["s01", "new", "other", "s02"] * 10)
    frame, draws = rich.get_prediction(new).summary_frame(), rich.predict_draws(new)
    monkeypatch.setattr(regression, "_BLOCK_VALUES", 7 * 400)
    pd.testing.assert_frame_equal(rich.get_prediction(new).summary_frame(), frame)
    np.testing.assert_allclose(rich.predict_draws(new), draws)


def test_memory_does_not_grow_with_rows_times_draws(curve, monkeypatch):
    monkeypatch.setattr(regression, "_BLOCK_VALUES", 400_000)
    prediction = curve.get_prediction({"x": np.linspace(11, 29, 5000)})
    tracemalloc.start()
    prediction.summary_frame()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5000 * 4000 * 8 / 4


def test_scores_are_those_of_the_mixture(rich, data):
    scores = score(rich.record, rich.record.rows)
    mixture = stats.norm(rich.predict_draws(data), np.outer(rich.draws.sigma, data.w**-0.5))
    np.testing.assert_allclose(scores.log_density, np.log(mixture.pdf(data.rich).mean(axis=0)))
    np.testing.assert_allclose(scores.cdf, mixture.cdf(data.rich).mean(axis=0))


def test_extrapolation_is_linear_with_one_warning(curve, data):
    top = data.x.max()
    with pytest.warns(bbe.ExtrapolationWarning, match="2 of 4 rows") as caught:
        inside, edge, near, far = curve.predict({"x": [top - 1e-4, top, top + 1, top + 3]})
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert far - edge == pytest.approx(3 * (near - edge))
    assert near - edge == pytest.approx((edge - inside) / 1e-4, rel=1e-3)


def test_the_other_ways_to_extrapolate(curve, data):
    new = {"x": [np.nan, 0, data.x.min(), 20]}
    held = curve.predict(new, extrapolate="constant")
    assert held[1] == pytest.approx(held[2])
    blanked = curve.get_prediction(new, extrapolate="nan").summary_frame()["mean"]
    np.testing.assert_allclose(blanked, [np.nan, np.nan, held[2], held[3]])
    with pytest.raises(bbe.DataError, match="x from 10"):
        curve.predict_draws(new, extrapolate="raise")
    with pytest.raises(bbe.OptionError, match="Did you mean 'constant'"):
        curve.predict(new, extrapolate="const")


def test_the_warning_shows_dates(dated):
    with pytest.warns(bbe.ExtrapolationWarning, match="date from 2020-05"):
        dated.predict({"date": [pd.Timestamp("2030-01-01")]})


def test_a_cyclic_smooth_wraps_without_warning(data, quick_fit):
    results = quick_fit('y ~ s(x, bs="cc", bounds=(10, 30))', data)
    first, wrapped = results.predict({"x": [12, 52]}, extrapolate="raise")
    assert wrapped == pytest.approx(first)


def test_a_region_without_basis_functions_is_warned_of(data, quick_fit):
    results = quick_fit('height ~ te(u, v, k=20, domain="data")', data[data.u + data.v < 1])
    with pytest.warns(bbe.ExtrapolationWarning, match="1 of 2 rows.*no basis function"):
        predicted = results.predict({"u": [0.2, 0.88], "v": [0.2, 0.88]})
    assert np.isfinite(predicted).all()


def test_the_standard_error_alone_is_the_frames_and_takes_no_quantile(rich, data, monkeypatch):
    new = data.head(6).assign(site=["new", "s01"] * 3, u=[0.5] * 5 + [np.nan])
    expected = rich.get_prediction(new).summary_frame()["mean_se"]
    monkeypatch.delattr("bbeformula._core.compiled.lowest")
    monkeypatch.delattr("bbeformula.results.mixture.interval")
    np.testing.assert_array_equal(rich.get_prediction(new).se_mean, expected)

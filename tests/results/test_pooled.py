"""Pooled curves that are cyclic, or are pooled apart for each level of a factor."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("error", "ignore::bbeformula.ConvergenceWarning")

TERM = "s(x, g, by=kind)"


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(24), 25)
    x, kind = rng.uniform(0, 24, 600), np.where(g < 12, "calm", "wild")
    a, b = rng.normal(size=(2, 24))[:, g] * np.where(g < 12, 0.2, 2)
    truth = a * np.sin(np.pi * x / 12) + b * np.cos(np.pi * x / 12)
    y = truth + rng.normal(0, 0.2, 600)
    return pd.DataFrame({"x": x, "g": g, "kind": kind, "truth": truth, "y": y})


@pytest.fixture(scope="module")
def results(data):
    formula = 'y ~ s(x, g, bs="fs", xt="cc", bounds=(0, 24), by=kind)'
    return bbe.fit(formula, data, chains=1, draws=400)


def test_each_kind_has_its_own_groups_and_spread(results, data):
    for kind, own in data.groupby("kind"):
        assert set(results.partial_effect(f"{TERM}[{kind}]").g) == set(own.g)
        sd = results.draws[f"{TERM}[{kind}].sd"]
        assert abs(sd.mean() - np.sqrt(np.mean(own.truth**2))) < 3 * sd.std() < sd.mean()
    lower, upper = results.get_prediction().conf_int().T
    assert np.mean((lower < data.truth) & (data.truth < upper)) > 0.9


def test_a_new_group_is_drawn_from_its_own_kind_alone(results):
    new = {"x": 5.0, "g": [99, 99, 0, 0], "kind": ["calm", "wild", "wild", "calm"]}
    calm, wild, moved, known = results.get_prediction(new).se_mean
    assert known < calm < wild / 3 and moved == pytest.approx(wild)
    with pytest.raises(bbe.DataError, match="kind has levels"):
        results.predict({"x": [1], "g": [0], "kind": ["other"]})


def test_every_draw_closes_its_circle(results):
    for g in (20, 99):
        ends = {"x": [1e-9, 24 - 1e-9, 3, 27], "g": g, "kind": "wild"}
        for order in (0, 1):
            effect = results.partial_effect(f"{TERM}[wild]", ends, derivative=order).to_numpy()
            np.testing.assert_allclose(effect[::2], effect[1::2], atol=1e-6)


def test_the_term_is_left_out_whole_or_by_level(results, data):
    intercept = results.params["Intercept"]
    np.testing.assert_allclose(results.predict(data[["y"]], exclude=TERM), intercept)
    expected = results.predict(data).where(data.kind == "calm", intercept)
    np.testing.assert_allclose(results.predict(data, exclude=f"{TERM}[wild]"), expected)


@pytest.mark.parametrize("rows", [True, False])
def test_it_is_saved_summarised_and_plotted(results, data, rows, tmp_path):
    results.save(tmp_path / "fit.bbe", data=rows)
    loaded, new = bbe.load(tmp_path / "fit.bbe"), data.iloc[::50].assign(g=lambda d: d.g * 2)
    assert_frame_equal(*(x.get_prediction(new).summary_frame() for x in (results, loaded)))
    assert f"{TERM}[wild]" in str(loaded.summary())
    assert len(loaded.plot().axes) == 2
    assert loaded.plot_predictions("x", by="g").axes[0].lines
    if rows:
        assert loaded.cross_validate(k=2, chains=1, draws=50).rmse < 0.4


def test_what_cannot_be_pooled_is_named(data):
    with pytest.raises(bbe.DataError, match=r"by=C\(truth\)"):
        bbe.BBEModel.from_formula('y ~ s(x, g, bs="fs", by=truth)', data)
    with pytest.raises(bbe.DataError, match="nothing to pool"):
        bbe.BBEModel.from_formula('y ~ s(x, g, bs="fs", by=kind)', data.query("g > 10"))
    with pytest.warns(bbe.BBEWarning, match=r"bounds=\(0, 24\)"):
        bbe.BBEModel.from_formula('y ~ s(x, g, bs="fs", xt="cc")', data.assign(x=data.x // 1))

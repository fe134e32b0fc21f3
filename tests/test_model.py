"""BBEModel and fit: each part of a formula reaches the posterior as it should."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal

import bbeformula as bbe
from bbeformula.fitting import subset

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

QUICK = {"chains": 2, "draws": 100, "seed": 3}


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    rows = 300
    x, z, w = rng.uniform(0.5, 1.5, (3, rows))
    g = rng.choice(["a", "b"], rows)
    noise = rng.normal(0, 0.2, rows)
    return pd.DataFrame(
        {"y": np.sin(6 * x) + z + noise, "x": x, "z": z, "w": w, "g": g, "e": noise}
    )


def test_fit_is_both_steps_with_the_keywords_of_either(data):
    options = {"prior": "ridge", "weights": "w", "kappa": 5.0, "a_sigma": 2.0, "b_sigma": 1.0}
    model = bbe.BBEModel.from_formula("y ~ s(x)", data, **options)
    assert_frame_equal(
        bbe.fit("y ~ s(x)", data, **options, **QUICK).draws, model.fit(**QUICK).draws
    )
    assert list(model.data) == ["y", "x", "w"]
    assert repr(model) == "<BBEModel: y ~ s(x), 300 rows>"


def test_seeds(data):
    model = bbe.BBEModel.from_formula("y ~ z", data)
    assert model.fit().draws.equals(model.fit().draws)
    assert not model.fit(seed=None).draws.equals(model.fit(seed=None).draws)


def test_weights_and_offsets_give_weighted_least_squares(data):
    results = bbe.fit("y ~ C(g) + z + offset(x) + offset(2 * w)", data, weights="w")
    expected = smf.wls("I(y - x - 2 * w) ~ z + C(g)", data, weights=data.w).fit()
    error = expected.bse / np.sqrt(4000)
    assert (abs(results.params - expected.params) < 4 * error).all()
    assert (abs(results.bse - expected.bse) < 4 * error).all()
    moved = results.predict(data.assign(x=data.x + 1))
    np.testing.assert_allclose(moved, results.fittedvalues + 1)


@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ("s(x, by=z)", lambda d: d.z * (2 + np.sin(6 * d.x))),
        ("s(x, by=g)", lambda d: np.where(d.g == "a", np.sin(6 * d.x), 3 + d.x**2)),
        ("s(x) + re(g)", lambda d: np.sin(6 * d.x) + (d.g == "a")),
    ],
)
def test_a_known_function_is_recovered(data, terms, truth):
    results = bbe.fit(f"y ~ {terms}", data.assign(y=truth(data) + data.e), **QUICK)
    # Least squares with 20 coefficients would err by 0.2 * sqrt(20 / 300) = 0.05.
    assert np.sqrt(np.mean((results.fittedvalues - truth(data)) ** 2)) < 0.06


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"chain": 2}, "'chains'"),
        ({"weight": "w"}, "'weights'"),
        ({"prior": "penalty_induced"}, "'penalty-induced'"),
        ({"missing": "dorp"}, "'drop'"),
        ({"sampler": "colapsed"}, "'collapsed'"),
        ({"draws": 0}, "draws"),
        ({"kappa": -1}, "kappa"),
        ({"context": 1}, "context"),
    ],
)
def test_a_bad_option_gets_advice(data, options, advice):
    with pytest.raises(bbe.OptionError, match=advice):
        bbe.fit("y ~ s(x)", data, **options)


def test_a_subset_relearns_all_but_the_domain_and_the_scale_of_the_response(data):
    model = bbe.BBEModel.from_formula("scale(y) ~ center(z) + s(center(x))", data, weights=data.w)
    positions = np.flatnonzero(data.x < 1)
    part = subset(model.specification, positions)
    assert part.rows.linear[:, 1].mean() == pytest.approx(0, abs=1e-12)
    (margin,) = part.design.smooths[0].smooth.margins
    assert margin.upper == pytest.approx(data.x.max() - data.x[positions].mean())
    np.testing.assert_array_equal(part.rows.y, model.specification.rows.y[positions])
    np.testing.assert_array_equal(part.rows.weights, data.w[positions])


def test_models_and_results_pickle_with_what_the_formula_borrowed(data):
    import numpy as xp

    power = 2

    def bend(values):
        return values**power

    formula = "y ~ s(xp.log(x)) + bend(z) + I(center(w) * power) + C(g, contr.sum)"
    data["unused"] = [(i for i in ())] * len(data)  # a generator, which does not pickle
    model = bbe.BBEModel.from_formula(formula, data, context={"xp": xp, "power": 2, "bend": bend})
    results = model.fit(**QUICK)
    results.summary()
    assert_frame_equal(pickle.loads(pickle.dumps(model)).fit(**QUICK).draws, results.draws)
    copy = pickle.loads(pickle.dumps(results))
    np.testing.assert_array_equal(copy.predict(data.head()), results.predict(data.head()))


def test_changing_the_models_data_does_not_change_the_model(data):
    model = bbe.BBEModel.from_formula("y ~ x", data)
    frame = model.data
    frame["y"] *= 100
    frame.iloc[0, 1] = -1.0
    assert_frame_equal(model.data, data[["y", "x"]])


def test_changing_what_the_results_gave_does_not_change_the_results(data):
    results = bbe.fit("y ~ x", data, **QUICK)
    before = results.predict(data), results.resid, results.params, str(results.summary())
    for given in (results.fittedvalues, results.draws, results.diagnostics):
        given *= 100
    assert results.predict(data).equals(before[0]) and results.resid.equals(before[1])
    assert results.params.equals(before[2]) and str(results.summary()) == before[3]

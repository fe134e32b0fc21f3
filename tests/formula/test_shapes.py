"""Fits with ``shape=``: every draw obeys it, other terms make room, and contradictions are told."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::bbeformula.ConvergenceWarning", "ignore::bbeformula.ExtrapolationWarning"
)

QUICK = {"chains": 1, "draws": 200}
WIDE = np.linspace(-1, 2, 301)


def hinge(seed=0, rows=200):
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    data = pd.DataFrame({"x": x, "truth": 8 * np.maximum(x - 0.5, 0) ** 2})
    return data.assign(
        y=data.truth + rng.normal(0, 0.3, rows),
        g=np.resize(["a", "b"], rows),
        z=x + rng.normal(0, 0.1, rows),
        site=(10 * x + rng.random(rows)).astype(int),
    )


def least_step(draws, order=1):
    return np.diff(draws, order, axis=1).min()


@pytest.mark.parametrize(
    "family", ["student-t", "binomial", "poisson", "negative-binomial", "gamma"]
)
def test_every_draw_rises_in_every_family(family):
    data, rng = hinge(), np.random.default_rng(1)
    counts = rng.poisson(np.exp(data.truth))
    events, amounts = rng.random(200) < expit(2 * data.truth - 1), np.exp(data.y)
    y = {"student-t": data.y, "binomial": events, "gamma": amounts}.get(family, counts)
    results = bbe.fit('y ~ s(x, shape="increasing")', data.assign(y=y), family=family, **QUICK)
    assert least_step(results.predict_draws({"x": WIDE}, which="linear")) > -1e-9


@pytest.mark.parametrize("prior", ["adaptive", "penalty-induced", "pspline"])
def test_each_level_has_the_shape_and_stays_centred(prior):
    data = hinge()
    formula = 'y ~ s(x, by=g, shape=c("increasing", "convex"))'
    results = bbe.fit(formula, data, prior=prior, **QUICK)
    for g, own in data.groupby("g"):
        draws = results.predict_draws({"x": WIDE, "g": g})
        assert min(least_step(draws), least_step(draws, 2)) > -1e-9
        assert abs(results.partial_effect(f"s(x, by=g)[{g}]", own)["mean"].mean()) < 1e-9


def test_two_curves_a_varying_coefficient_and_sigma_keep_their_shapes():
    data, rng = hinge(), np.random.default_rng(1)
    data = data.assign(w=rng.normal(size=200), y=data.y + rng.normal(0, data.x / 2))
    terms = 's(x, shape="increasing") + s(z, shape="concave") + s(x, by=w, shape="decreasing")'
    results = bbe.fit(f"y ~ {terms}", data, sigma='~ s(x, shape="increasing")', **QUICK)
    base = results.predict_draws({"x": WIDE, "z": 0, "w": 0})
    assert least_step(base) > -1e-9
    assert least_step(base - results.predict_draws({"x": WIDE, "z": 0, "w": 1})) > -1e-9
    assert least_step(-results.predict_draws({"x": 0, "z": WIDE, "w": 0}), 2) > -1e-9
    assert results.partial_effect("sigma:s(x)", derivative=1)["mean_ci_lower"].min() > -1e-9


@pytest.mark.parametrize("other", ["z", "s(z)", "re(site)", 's(x, g, bs="fs")'])
def test_a_correlated_term_takes_up_what_the_shape_removes(other):
    """The fit moves less than if the curve alone had been exchanged."""
    data = hinge()
    data["y"] += np.where(data.g == "a", 1, -1) * np.sin(9 * data.x) * ("fs" in other)
    free, shaped = (
        bbe.fit(f"y ~ s(x, k=12{shape}) + {other}", data, **QUICK)
        for shape in ("", ', shape="increasing"')
    )
    total, rest = (
        shaped.predict_draws(exclude=gone) - free.predict_draws(exclude=gone)
        for gone in (None, "s(x)")
    )
    assert total.var(axis=1).mean() < (total - rest).var(axis=1).mean()


def test_the_shape_lowers_the_error_and_keeps_the_coverage():
    errors, covered = [], []
    for data in map(hinge, range(12)):
        free, shaped = (
            bbe.fit(f"y ~ s(x{shape})", data, **QUICK) for shape in ("", ', shape="increasing"')
        )
        errors.append([np.mean((x.fittedvalues - data.truth) ** 2) for x in (free, shaped)])
        lower, upper = shaped.get_prediction().conf_int().T
        covered.append(np.mean((lower < data.truth) & (data.truth < upper)))
    gains = -np.diff(errors)
    assert gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(12)
    assert np.mean(covered) > 0.95 - 3 * np.std(covered, ddof=1) / np.sqrt(12)


@pytest.mark.parametrize("shape", ["increasing", "decreasing", "convex"])
def test_a_contradicted_shape_is_the_one_fault_named(shape):
    data = hinge().sort_values("x").eval("y = y - truth + 1.5 * sin(3.14 * x)")
    with pytest.warns(bbe.BBEWarning, match=f"contradict that s.x. is {shape}") as caught:
        results = bbe.fit(f'y ~ s(x, shape="{shape}")', data, **QUICK)
    assert {x.category for x in caught} <= {bbe.BBEWarning, bbe.ConvergenceWarning}
    assert len(results.record.notes) == 1
    assert not bbe.fit('y ~ s(x, shape="concave")', data, **QUICK).record.notes


@pytest.mark.parametrize("rows", [True, False])
def test_a_loaded_model_keeps_its_shape(rows, tmp_path):
    results = bbe.fit('y ~ s(x, shape="increasing", bounds=(-1, 2))', hinge(rows=60), **QUICK)
    results.save(tmp_path / "fit.bbe", data=rows)
    loaded = bbe.load(tmp_path / "fit.bbe")
    np.testing.assert_array_equal(*(x.predict_draws({"x": WIDE}) for x in (results, loaded)))
    assert_frame_equal(loaded.draws, results.draws)
    assert "projected to be increasing" in str(loaded.summary())
    if rows:
        assert least_step(loaded.model.fit(chains=1, draws=3).predict_draws({"x": WIDE})) > -1e-9


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ('s(x, shape="incresing")', "Did you mean 'increasing'"),
        ("s(x, shape=1)", "shape must be one of"),
        ('s(x, shape=("convex", "concave"))', "a direction and a bend"),
        ('te(x, z, shape="convex")', "one input"),
        ('s(x, bs="cc", shape="convex")', "would be constant"),
        ('s(x, domain="data", shape="convex")', "holes"),
        ('s(x, g, bs="fs", shape="convex")', "cannot take shape="),
        ('x + s(x, shape="increasing")', "Drop the linear term"),
        ('x:g + s(x, by=g, shape="increasing")', "Drop the linear term"),
    ],
)
def test_refusals_name_the_cause(frame, terms, message):
    with pytest.raises(bbe.BBEError, match=re.escape(message)):
        bbe.BBEModel.from_formula(f"y ~ {terms}", frame)

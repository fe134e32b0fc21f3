"""Weights that are not whole numbers, on a binary response."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit

import bbeformula as bbe
from tests import importance


def test_the_posterior_is_that_of_the_weighted_likelihood(frame):
    rows = frame.head(50).assign(w=lambda d: d.w**2 / 2)
    signs, design = 2 * rows.sick.to_numpy() - 1, [np.ones(50), rows.x]
    sample = importance.sample(lambda b: log_expit(signs * (b @ design)) @ rows.w.values, [0, 0])
    results = bbe.fit("sick ~ x", rows, family="binomial", weights="w")
    sample.assert_agrees(results.draws, sample.values)
    assert re.search(r"bernoulli.*Weights: +w\n", results.summary().as_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore:.*The weights claim")
def test_a_whole_weight_is_then_no_number_of_trials(frame):
    frame = frame.assign(state=np.where(frame.sick, "yes", "no"), w=np.resize([0.5, 2, 1], 200))
    results = bbe.fit("state ~ x", frame, family="binomial", weights="w")
    assert set(np.unique(results.simulate(draws=20, seed=0))) == {0, 1}
    assert results.get_prediction().conf_int(obs=True).max() == 1
    folds = np.where(frame.w == 0.5, 0, 1 + frame.index % 2)  # one leaves only whole weights
    assert results.cross_validate(folds=folds, chains=1).scores["rmse"].max() < 0.6


def test_a_share_needs_whole_trials(frame):
    with pytest.raises(bbe.DataError, match=r"neither 0 nor 1 .* need a binary response"):
        bbe.fit("cover ~ x", frame, family="binomial", weights="w")


def test_weights_that_add_up_to_a_population_get_advice_that_works():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    data = pd.DataFrame({"x": x, "y": rng.binomial(1, expit(x)), "w": rng.gamma(2, 400, 500)})
    with pytest.warns(bbe.BBEWarning, match="The weights claim") as caught:
        bbe.fit("y ~ x", data, family="binomial", weights="w")
    scaled = eval(re.search(r"as in (w \*.*\.sum\(\))", str(caught[0].message))[1], {"w": data.w})
    results = bbe.fit("y ~ x", data, family="binomial", weights=scaled)
    assert not results.warnings
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"]

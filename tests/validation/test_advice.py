"""The manual's advice for cross-validation, followed."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.results.diagnostics import FOR_SCORES, mixing_warning
from examples.paper.datasets import load
from examples.paper.functions import formula, simulate

ADVICE = {"chains": 1, "draws": 1_000}


def grouped():
    data = simulate("f1", 300, 0.5).assign(site=np.arange(300) % 30, g=np.resize(list("abcd"), 300))
    return data.assign(y=data.y + np.random.default_rng(0).normal(size=30)[data.site])


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        ("precip ~ s(lon) + s(lat) + s(elevation)", lambda: load("rainfall_us").iloc[::3]),
        ("np.log(precip) ~ te(lon, lat)", lambda: load("rainfall_us").iloc[::4]),
        (formula("gu-wahba"), lambda: simulate("gu-wahba", 100, 2)),
        ("y ~ s(x1, by=g) + re(site)", grouped),
    ],
)
def test_one_chain_of_1000_draws_gives_no_convergence_warning(terms, data):
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        warnings.simplefilter("error", bbe.ConvergenceWarning)
        scores = bbe.BBEModel.from_formula(terms, data()).cross_validate(k=3, **ADVICE).scores
    assert scores.notna().all(axis=None)


def test_it_scores_as_the_default_draws_do():
    model = bbe.BBEModel.from_formula("y ~ s(x1)", simulate("f1", 200, 0.5))
    few, many = (model.cross_validate(k=3, **options).rmse for options in (ADVICE, {}))
    # Each prediction's Monte Carlo error is a hundredth of sigma; a score averages over them.
    assert few == pytest.approx(many, rel=0.01)


def test_predictions_that_drift_still_warn():
    drifting = pd.DataFrame({"row": np.random.default_rng(0).normal(size=500).cumsum()})
    assert "minimum 50" in mixing_warning(drifting, 1, "collapsed", FOR_SCORES)

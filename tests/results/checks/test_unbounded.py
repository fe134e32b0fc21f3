"""Curves that leave the data between the observations, and fits that should stay quiet."""

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from examples.calibration import false_alarms


@pytest.fixture(scope="module")
def doses():
    x = np.repeat([0.0, 1, 3, 10, 30, 100], 8)
    y = 10 * x / (x + 2) + np.random.default_rng(0).normal(0, 0.3, 48)
    return pd.DataFrame({"x": x, "y": y})


def reach(results):
    return abs(results.get_prediction({"x": np.arange(101)}).conf_int()).max()


def test_a_band_far_outside_the_data_is_reported(fit, doses):
    results, said = fit("y ~ s(x)", doses)
    assert reach(results) > 100
    assert "s(x) or its band strays" in said and 'Use prior="adaptive"' in said


def test_the_adaptive_prior_brings_it_back(fit, doses):
    results, said = fit("y ~ s(x)", doses, "adaptive")
    assert reach(results) < 25 and not said


def test_a_transform_closes_a_gap_that_is_too_wide_for_the_adaptive_prior(fit):
    data = false_alarms.simulate(23, **false_alarms.DESIGNS["skewed"][1])
    assert "np.log" in fit("y ~ s(x)", data, "adaptive")[1]
    results, said = fit("y ~ s(np.log(x))", data, "adaptive")
    band = results.get_prediction({"x": np.linspace(data.x.min(), data.x.max())}).conf_int()
    assert abs(band).max() < np.ptp(data.y) and not said


def test_a_smooth_that_separates_the_classes_is_named(quick_fit):
    x = np.linspace(-1, 1, 80)
    with pytest.warns(bbe.BBEWarning, match="predicts 'y' perfectly. This is separation"):
        quick_fit("y ~ s(x, k=5)", {"x": x, "y": abs(x) < 0.5}, family="binomial", draws=50)


@pytest.mark.parametrize("design", false_alarms.DESIGNS)
def test_a_healthy_fit_is_quiet(design):
    assert not false_alarms.replicate(design, seed=0, prior="adaptive")["any"]

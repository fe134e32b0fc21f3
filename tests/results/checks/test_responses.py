import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.results.checks.overdispersion import scatter
from examples.calibration.overdispersion import DESIGNS, warns
from tests.responses import simulated


def test_overdispersed_counts_warn_until_the_advice_is_followed(quick_fit, tmp_path):
    frame, formula = simulated("negative-binomial")
    with pytest.warns(bbe.BBEWarning, match='overdispersed.*family="negative-binomial"'):
        results = quick_fit(formula, frame, family="poisson")
    results.save(tmp_path / "fit.bbe", data=False)
    assert "overdispersed" in bbe.load(tmp_path / "fit.bbe").summary().as_text()
    assert not bbe.fit(formula, frame, family="negative-binomial").warnings


@pytest.mark.parametrize("name", DESIGNS)
def test_poisson_counts_raise_no_alarm(name):
    assert not warns(name, 0.0, seed=0)


def test_the_score_is_standard_normal_though_the_fit_uses_up_freedom(quick_fit):
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        frame = pd.DataFrame(rng.normal(size=(150, 30))).add_prefix("x")
        frame["y"] = rng.poisson(np.exp(2 + frame.x0 / 2))
        scores.append(
            scatter(quick_fit("y ~ .", frame, family="poisson", chains=1, draws=50).record).z
        )
    assert abs(np.mean(scores)) < 4 / np.sqrt(40)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(80)


def test_a_smooth_that_separates_the_classes_is_named(quick_fit):
    x = np.linspace(-1, 1, 80)
    with pytest.warns(bbe.BBEWarning, match="predicts 'y' perfectly. This is separation"):
        quick_fit("y ~ s(x, k=5)", {"x": x, "y": abs(x) < 0.5}, family="binomial", draws=50)

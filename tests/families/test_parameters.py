"""A family that declares its parameters needs nothing else of the results or the saved format."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp

import bbeformula as bbe
from bbeformula.families import FAMILIES, Family
from bbeformula.families.family import Parameter
from bbeformula.families.links import Identity
from bbeformula.posterior import MEAN, Posterior, PredictorDraws
from bbeformula.records import Fit

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

THRESHOLDS = {"cut[low|mid]": -1.0, "cut[mid|high]": 0.5, "cut[high|top]": 2.0}


@dataclass(frozen=True)
class Graded(Family):
    """Proportional odds, with a threshold between each two levels."""

    name = "graded"
    link = Identity()
    is_discrete = has_levels = True

    levels: tuple[str, ...] = ()

    @property
    def parameters(self):
        return tuple(Parameter(f"cut[{a}|{b}]", lower=-np.inf) for a, b in pairwise(self.levels))

    def with_levels(self, levels):
        return replace(self, levels=levels)

    def cdf(self, value, eta, parameters, weights):
        below = [expit(cut - eta) for cut in parameters.values()]
        return np.select([value == code for code in range(-1, len(below))], [0, *below], 1)

    def log_density(self, value, *given):
        return np.log(self.cdf(value, *given) - self.cdf(value - 1, *given))

    def variance(self, eta, parameters, weights):
        return np.full(eta.shape, 3.0)

    def simulate(self, eta, parameters, weights, rng):
        latent = eta + rng.logistic(size=eta.shape)
        return sum(latent > cut for cut in parameters.values()) * 1.0

    def likelihood(self, y, weights):
        return None

    def check(self, name, y, weights):
        """Every level is in range."""


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 80)
    codes = np.digitize(2 * x + rng.logistic(size=80), list(THRESHOLDS.values()))
    levels = ["low", "mid", "high", "top"]
    return pd.DataFrame({"x": x, "y": pd.Categorical.from_codes(codes, levels, ordered=True)})


@pytest.fixture
def results(frame, monkeypatch):
    """Results whose draws are made up, since no sampler serves this family."""
    monkeypatch.setitem(FAMILIES, "graded", Graded())
    model = bbe.BBEModel.from_formula("y ~ 0 + x", frame, family="graded")
    rng, given = np.random.default_rng(1), model.specification
    cuts = {name: rng.normal(mean, 0.1, 400) for name, mean in THRESHOLDS.items()}
    posterior = Posterior(2, 200, {MEAN: PredictorDraws(rng.normal(2, 0.1, (400, 1)))}, cuts)
    return bbe.BBEResults(model, Fit(given.design, given.noise, given.data, posterior, "none", 0))


def test_the_draws_and_the_summary_list_the_parameters(results):
    assert list(results.draws) == [*THRESHOLDS, "x"]
    assert all(name in results.summary().as_text() for name in THRESHOLDS)


def test_intervals_and_loo_use_every_parameter(results, frame):
    draws = results.draws.to_numpy()
    below = expit(draws[:, :3] - frame.x.to_numpy()[:, None, None] * draws[:, 3:])
    limits = [(below.mean(axis=1) < share).sum(axis=1) for share in (0.25, 0.75)]
    found = results.get_prediction().conf_int(obs=True, alpha=0.5)
    np.testing.assert_array_equal(found.T, limits)
    chances = np.diff(below, prepend=0, append=1)[np.arange(80), :, frame.y.cat.codes]
    by_importance = np.log(400) - logsumexp(-np.log(chances), axis=1)
    np.testing.assert_allclose(results.loo().pointwise, by_importance, atol=0.01)


@pytest.mark.parametrize("data", [True, False])
def test_the_parameters_are_saved(results, frame, tmp_path, data):
    results.save(tmp_path / "fit.bbe", data=data)
    loaded = bbe.load(tmp_path / "fit.bbe")
    pd.testing.assert_frame_equal(loaded.draws, results.draws)
    np.testing.assert_array_equal(loaded.simulate(frame, seed=0), results.simulate(frame, seed=0))

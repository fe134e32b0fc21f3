"""Models of several terms against dense quadrature, and their mixing."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bbeformula as bbe
from bbeformula.sampling import planning
from bbeformula.sampling.blocks import Block
from examples.calibration import ranks
from examples.paper import functions
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

N = 80
SIZES = [(4,), (5,)]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x = rng.random(N)
    frame = pd.DataFrame({"x": x, "w": 0.7 * x + 0.3 * rng.random(N), "z": rng.normal(1, 2, N)})
    frame["g"], frame["site"] = np.resize(["a", "b"], N), (10 * x).astype(int)
    frame["y"] = np.sin(5 * x) * (1 + 0.2 * frame["z"]) + frame["w"] ** 2 + rng.normal(0, 0.5, N)
    return frame


@pytest.fixture(params=["collapsed", "paper", "separate blocks"])
def options(request, monkeypatch):
    if request.param == "separate blocks":
        blocks = [Block((term,), 1, term < 2, 1e4) for term in range(3)]
        monkeypatch.setattr(planning, "choose_blocks", lambda *_: blocks)
    return {"sampler": "paper" if request.param == "paper" else "collapsed", "draws": 600}


def curve(x, by=None):
    return dense.penalty_induced(x.to_numpy(), SIZES, by)


def test_two_correlated_smooths(data, options):
    results = bbe.fit("y ~ s(x, k_max=5) + s(w, k_max=5)", data, prior="penalty-induced", **options)
    exact = dense.posterior(
        data["y"].to_numpy(), np.ones((N, 1)), curve(data["x"]), curve(data["w"])
    )
    columns = dense.smooth_columns(results, 0, "s(x)", "x") | dense.smooth_columns(
        results, 1, "s(w)", "w"
    )
    dense.assert_agrees(results, data, exact, columns)


def test_a_varying_coefficient(data, options):
    results = bbe.fit(
        "y ~ s(x, k_max=5) + s(x, by=z, k_max=5)", data, prior="penalty-induced", **options
    )
    z = data["z"].to_numpy()
    terms = curve(data["x"]), curve(data["x"], z / np.sqrt(np.mean(z**2)))
    exact = dense.posterior(data["y"].to_numpy(), np.c_[np.ones(N), z], *terms)
    dense.assert_agrees(results, data, exact, dense.smooth_columns(results, 1, "s(x, by=z)", "x"))


def test_a_curve_per_level(data):
    results = bbe.fit("y ~ s(x, by=g, k_max=5)", data, prior="penalty-induced")
    levels = pd.get_dummies(data["g"]).to_numpy(float)
    exact = dense.posterior(data["y"].to_numpy(), levels, *(curve(data["x"], z) for z in levels.T))
    dense.assert_agrees(
        results, data, exact, dense.smooth_columns(results, 1, "s(x, by=g)[b]", "x")
    )


def test_curves_per_level_beside_a_common_curve(data, monkeypatch):
    """The levels' curves keep their bands, and the common one borders them."""
    monkeypatch.setattr(planning, "choose_blocks", lambda *_: [Block((1, 2, 0, 3), 2, True, 1e4)])
    prior = bbe.PenaltyInduced(tau=0.5)
    results = bbe.fit("y ~ s(x, k_max=5) + s(x, by=g, k_max=5)", data, prior=prior)
    levels = pd.get_dummies(data["g"]).to_numpy(float)
    lambdas = np.exp(np.arange(-9, 4, 0.7))
    nodes = np.full_like(lambdas, 0.5), lambdas, np.log(lambdas) - 0.32 * lambdas

    def atoms(by):
        columns = [dense.centred(dense.design(data["x"].to_numpy(), k), by) for k in SIZES]
        return [
            dense.blended(
                each, dense.penalty(k), by.sum(), nodes, dense.log_size_prior(k), {"k": k[0]}
            )
            for each, k in zip(columns, SIZES, strict=True)
        ]

    exact = dense.posterior(data["y"].to_numpy(), levels, *map(atoms, [np.ones(N), *levels.T]))
    columns = dense.smooth_columns(results, 0, "s(x)", "x")
    columns |= dense.smooth_columns(results, 2, "s(x, by=g)[b]", "x")
    dense.assert_agrees(results, data, exact, {k: v for k, v in columns.items() if k[1] != "tau"})


def test_random_intercepts_that_are_confounded_with_a_smooth(data, options):
    results = bbe.fit("y ~ s(x, k_max=5) + re(site)", data, prior="penalty-induced", **options)
    sd = np.exp(np.arange(-11, 3, 0.3))
    intercepts = dense.Atoms(
        np.eye(10)[data["site"]],
        np.multiply.outer(sd**-2, np.eye(10)),
        stats.halfcauchy.logpdf(sd) + np.log(sd),
        {"ratio": sd},
    )
    exact = dense.posterior(data["y"].to_numpy(), np.ones((N, 1)), curve(data["x"]), [intercepts])
    columns = dense.smooth_columns(results, 0, "s(x)", "x")
    columns[1, "ratio"] = results.draws["re(site).sd"] / results.draws["sigma"]
    dense.assert_agrees(results, data, exact, columns)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_four_terms_mix(correlation):
    frame = functions.simulate("gu-wahba", 400, 2, correlation=correlation)
    table = bbe.fit(functions.formula("gu-wahba"), frame).diagnostics
    assert table["ess_bulk"].min() >= 400
    assert table["r_hat"].max() <= 1.01


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_twelve_terms_mix_and_find_their_curves(correlation):
    rng = np.random.default_rng(5)
    normal = correlation**0.5 * rng.normal(size=(1_000, 1))
    inputs = stats.norm.cdf(normal + (1 - correlation) ** 0.5 * rng.normal(size=(1_000, 12)))
    frame, mean = pd.DataFrame(inputs).add_prefix("x"), np.sin(6 * inputs[:, :6]).sum(axis=1)
    formula = "y ~ " + " + ".join(f"s({name})" for name in frame)
    results = bbe.fit(formula, frame.assign(y=mean + rng.normal(size=1_000)))
    assert results.diagnostics["ess_bulk"].min() >= 400
    assert results.diagnostics["r_hat"].max() <= 1.01
    freedom = results.draws.filter(like=".edf").sum(axis=1).mean()
    assert ((results.fittedvalues - mean) ** 2).sum() < freedom + dense.LIMIT * (2 * freedom) ** 0.5


def test_crossed_intercepts_with_thousands_of_levels():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({name: rng.integers(0, 2_000, 8_000) for name in "gh"})
    effects = rng.normal(0, [[1.0], [0.5]], (2, 2_000))
    frame["y"] = effects[0, frame["g"]] + effects[1, frame["h"]] + rng.normal(size=8_000)
    draws = bbe.fit("y ~ re(g) + re(h)", frame, chains=2, draws=100).draws
    draws = draws[["re(g).sd", "re(h).sd", "sigma"]]
    assert (abs(draws.mean() - [1.0, 0.5, 1.0]) < 4 * draws.std()).all()
    assert (draws.std() < 0.05).all()


def test_simulation_based_calibration():
    assert ranks.p_values(ranks.simulate(replications=40)).min() > 0.001

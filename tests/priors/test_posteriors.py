"""Each prior's posterior against dense quadrature of its definition."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bbeformula as bbe
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.PriorWarning")

N = 90
SIZES = [(k,) for k in range(4, 13)]
LAMBDAS = np.exp(np.arange(-9, 14, 0.02))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(rng.random((N, 2)), columns=["x", "z"])
    frame["y"] = np.sin(7 * frame["x"]) + frame["z"] + rng.normal(0, 0.5, N)
    return frame


def scaled(columns, matrix, log_density, log_prior=0.0, lambdas=LAMBDAS, **values):
    """Atoms with precision matrix / lambda."""
    flat = len(matrix) - np.linalg.matrix_rank(matrix)
    log_weights = log_density(lambdas) + np.log(lambdas) + log_prior
    values["log lambda"] = np.log(lambdas)
    return dense.Atoms(columns, np.multiply.outer(1 / lambdas, matrix), log_weights, values, flat)


def check(results, data, atoms, columns, linear=None):
    linear = np.ones((N, 1)) if linear is None else linear
    exact = dense.posterior(data["y"].to_numpy(), linear, atoms)
    dense.assert_agrees(results, data, exact, {k: v for k, v in columns.items() if np.ptp(v) > 0})


def maruyama_george(g, d):
    a = -0.75
    return stats.betaprime((N - d - 5) / 2 - a + 1, a + 1).logpdf(g)


G_LAWS = {
    "zellner-siow": lambda g, d: stats.invgamma(0.5, scale=N / 2).logpdf(g),
    "beta-prime": maruyama_george,
    "robust": lambda g, d: stats.pareto(0.5, loc=-1, scale=(N + 1) / (d + 1)).logpdf(g),
}


@pytest.mark.parametrize("name", G_LAWS)
def test_mixtures_of_g_priors(data, name):
    atoms = []
    for k in SIZES:
        columns = dense.centred(dense.design(data["x"].to_numpy(), k))
        log_density = lambda lam, d=k[0] - 1: G_LAWS[name](N * lam, d)  # noqa: E731
        matrix = columns.T @ columns / N
        atoms.append(scaled(columns, matrix, log_density, dense.log_size_prior(k), k=k[0]))
    results = bbe.fit("y ~ s(x, k_max=12)", data, prior=name, draws=3_000)
    check(results, data, atoms, dense.smooth_columns(results, 0, "s(x)", "x"))


def test_ridge(data):
    law = stats.invgamma(0.5, scale=0.5).logpdf
    x = data["x"].to_numpy()
    atoms = [
        scaled(dense.design(x, k), np.eye(*k), law, dense.log_size_prior(k), k=k[0]) for k in SIZES
    ]
    results = bbe.fit("y ~ z + s(x, k_max=12, prior='ridge')", data, draws=3_000)
    linear = np.c_[np.ones(N), data["z"]]
    check(results, data, atoms, dense.smooth_columns(results, 0, "s(x)", "x"), linear)
    intercept = data["y"].mean() - results.draws["z"] * data["z"].mean()  # if the smooth is centred
    assert dense.standard_errors(results.draws["Intercept"] - intercept, 0) < dense.LIMIT


def test_psplines(data):
    columns = dense.centred(dense.design(data["x"].to_numpy(), (12,), extended=True))
    atoms = [scaled(columns, dense.penalty((12,))[1:, 1:], stats.invgamma(1, scale=0.005).logpdf)]
    results = bbe.fit("y ~ s(x, k=12)", data, prior="pspline", draws=3_000)
    check(results, data, atoms, dense.smooth_columns(results, 0, "s(x)", "x"))


def test_anisotropic_psplines(data):
    columns = dense.centred(dense.design(data[["x", "z"]].to_numpy(), (6, 5), extended=True))
    first, second = (dense.differences((6, 5), orders)[1:, 1:] for orders in [(2, 0), (0, 2)])
    logs = np.array(list(itertools.product(np.arange(-10, 8, 0.3), repeat=2))).T
    precisions = np.multiply.outer(np.exp(-logs[0]), first) + np.multiply.outer(
        np.exp(-logs[1]), second
    )
    log_weights = (stats.invgamma(0.001, scale=0.001).logpdf(np.exp(logs)) + logs).sum(axis=0)
    atoms = [dense.Atoms(columns, precisions, log_weights, {"x": logs[0], "z": logs[1]}, flat=3)]
    results = bbe.fit("y ~ te(x, z, k=(6, 5))", data, prior="pspline-anisotropic", draws=2_000)
    draws = {(0, name): np.log(results.draws[f"te(x, z).lambda[{name}]"]) for name in "xz"}
    check(results, data, atoms, draws)


@pytest.mark.parametrize("sampler", ["collapsed", "paper"])
@pytest.mark.parametrize("fixed", [{"tau": 0.3}, {"lambda_": 2.0}, {"tau": 1.0, "lambda_": 0.5}])
@pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")
def test_set_and_fixed_hyperparameters(data, fixed, sampler):
    tau, lam, log_weights = dense.tau_lambda_nodes(200 / N, stats.expon(scale=0.5), 0.4)
    nodes = (
        np.full_like(tau, fixed.get("tau", tau)),
        np.full_like(lam, fixed.get("lambda_", lam)),
        log_weights,
    )
    x = data["x"].to_numpy()
    atoms = [
        dense.blended(
            dense.centred(dense.design(x, k)),
            dense.penalty(k),
            N,
            nodes,
            dense.log_size_prior(k, 10),
            {"k": k[0]},
        )
        for k in SIZES
    ]
    prior = bbe.PenaltyInduced(nu=10, c_tau=200, c_lambda=2, **fixed)
    results = bbe.fit("y ~ s(x, k_max=12)", data, prior=prior, sampler=sampler)
    check(results, data, atoms, dense.smooth_columns(results, 0, "s(x)", "x"))
    for name, value in fixed.items():
        assert (results.draws[f"s(x).{name.rstrip('_')}"] == value).all()


def test_rounding_that_shares_factorisations_keeps_the_posterior(data, monkeypatch):
    monkeypatch.setattr("bbeformula.sampling.tuning.TUNING.alone_cost", 0)
    results = bbe.fit("y ~ s(x, k_max=12)", data, prior="penalty-induced", draws=3_000)
    atoms = dense.penalty_induced(data["x"].to_numpy(), SIZES)
    check(results, data, atoms, dense.smooth_columns(results, 0, "s(x)", "x"))


def test_the_full_rank_condition_rules_out_a_basis_function_in_a_gap():
    x = np.r_[np.linspace(0, 0.25, 60), np.linspace(0.75, 1, 60)]
    frame = pd.DataFrame(
        {"x": x, "y": np.sin(50 * x) + np.random.default_rng(0).normal(0, 0.2, 120)}
    )

    def share_singular(prior):
        sizes = bbe.fit("y ~ s(x)", frame, prior=prior).draws["s(x).k[x]"].astype(int)
        return sizes.map(
            {k: np.linalg.matrix_rank(dense.design(x, (k,))) < k for k in set(sizes)}
        ).mean()

    assert share_singular(bbe.PenaltyInduced()) == 1
    assert share_singular(bbe.PenaltyInduced(full_rank=True)) == share_singular("robust") == 0
    with pytest.raises(bbe.DataError, match="do not identify s\\(x\\)"):
        bbe.fit("y ~ s(x, k=30)", frame, prior="zellner-siow")

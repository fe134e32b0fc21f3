"""ti(): its posterior, its constraints, and its answer to whether there is an interaction."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import null_space

import bbeformula as bbe
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

FORMULA = "y ~ s(x) + s(z) + ti(x, z)"


def surface(interaction, rows=300, sigma=0.3):
    """Inputs and noise that R can make too, for they need no random numbers."""
    x, z, u = np.outer(np.sqrt([2, 3, 5]), np.arange(1, rows + 1)) % 1
    u = (u * np.arange(1, rows + 1) + 0.1) % 1
    mean = np.sin(5 * x) + 2 * z**2 + interaction(x, z)
    return pd.DataFrame({"x": x, "z": z, "mean": mean, "y": mean + sigma * stats.norm.ppf(u)})


def twist(x, z):
    return 2 * np.cos(4 * x) * (z - 0.5)


def test_the_posterior_is_that_of_products_of_centred_splines():
    data = surface(twist, 90).assign(z=lambda d: 0.7 * d.z + 0.3 * d.x)
    results = bbe.fit("y ~ x + z + ti(x, z, k_max=5)", data, prior="penalty-induced")
    inputs = data[["x", "z"]].to_numpy()
    tau, lam, log_weights = dense.tau_lambda_nodes(1e4 / 90, stats.expon(scale=1 / 0.32))

    def atoms(sizes):
        totals = (dense.design(x, (k,)).sum(axis=0) for x, k in zip(inputs.T, sizes, strict=True))
        part = np.kron(*(null_space(each[None]) for each in totals))
        columns = dense.design(inputs, sizes) @ part
        precisions = np.multiply.outer((1 - tau) / lam, part.T @ dense.penalty(sizes) @ part)
        precisions += np.multiply.outer(tau / lam, columns.T @ columns / 90)
        values = {"k": sizes[0], "tau": tau, "log lambda": np.log(lam)}
        return dense.Atoms(columns, precisions, log_weights + dense.log_size_prior(sizes), values)

    term = list(map(atoms, itertools.product([4, 5], repeat=2)))
    exact = dense.posterior(data.y.to_numpy(), np.c_[np.ones(90), inputs], term)
    dense.assert_agrees(results, data, exact, dense.smooth_columns(results, 0, "ti(x, z)", "x"))


@pytest.fixture(scope="module")
def twisted():
    return bbe.fit(FORMULA, surface(twist), draws=500)


@pytest.mark.parametrize("held", [{"x": 0.3}, {"z": 0.85}])
def test_it_has_no_main_effects(twisted, held):
    effect = twisted.partial_effect("ti(x, z)", twisted.model.data.assign(**held))["mean"]
    assert abs(effect.mean()) < 1e-9 * effect.std()


def test_the_three_parts_are_mgcvs():
    """With the same bases and no shrinkage, they are one model. From mgcv 1.8-41:

    i <- 1:300; x <- (sqrt(2) * i) %% 1; z <- (sqrt(3) * i) %% 1
    u <- (((sqrt(5) * i) %% 1) * i + 0.1) %% 1
    y <- sin(5 * x) + 2 * z^2 + 2 * cos(4 * x) * (z - 0.5) + 0.3 * qnorm(u)
    m <- gam(y ~ ti(x, bs = "bs") + ti(z, bs = "bs") + ti(x, z, bs = "bs"), sp = rep(0, 4))
    predict(m, data.frame(x = c(0.1, 0.4, 0.8), z = c(0.2, 0.9, 0.3)), "terms", se.fit = TRUE)
    """
    theirs = {
        "s(x)": ([0.3626, 0.7334, -0.9096], [0.0346, 0.0265, 0.0346]),
        "s(z)": ([-0.473, 0.8356, -0.4356], [0.0348, 0.0328, 0.0299]),
        "ti(x, z)": ([-0.7789, 0.0292, 0.3284], [0.0669, 0.0479, 0.0579]),
    }
    prior = bbe.PenaltyInduced(tau=1, lambda_=1e6)
    results = bbe.fit("y ~ s(x, k=5) + s(z, k=5) + ti(x, z, k=5)", surface(twist), prior=prior)
    error = dense.LIMIT / np.sqrt(results.diagnostics["ess_bulk"].min())
    # A proper prior, however wide, leaves sigma all 299 degrees of freedom; mgcv takes 24 away.
    widening = np.sqrt((299 - 2) / (299 - 24))
    for label, (means, errors) in theirs.items():
        ours = results.partial_effect(label, {"x": [0.1, 0.4, 0.8], "z": [0.2, 0.9, 0.3]})
        assert (abs(ours["mean"] - means) < error * ours["mean_se"]).all()
        assert np.allclose(widening * ours["mean_se"], errors, rtol=error / np.sqrt(2))


def test_zero_says_whether_there_is_an_interaction(twisted):
    additive = bbe.fit(FORMULA, surface(lambda x, z: 0), draws=500)
    assert additive.draws["ti(x, z).zero"].mean() > 0.5
    assert twisted.draws["ti(x, z).zero"].mean() < 0.01


def test_a_large_basis_beside_another_term():
    data = surface(lambda x, z: np.sin(18 * x) * np.sin(18 * z), 1500, 0.2)
    results = bbe.fit("y ~ s(x, k=8) + s(z, k=5) + ti(x, z, k=14)", data, draws=300)
    squares = ((results.fittedvalues - data["mean"]) ** 2).sum() / 0.2**2
    assert squares < results.edf + dense.LIMIT * np.sqrt(2 * results.edf)
    assert results.diagnostics["ess_bulk"].min() > 120


def test_a_fine_interaction_warns_of_the_cap_and_its_advice_lifts_it():
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 2_000))
    data = {"x": x, "z": z, "y": np.sin(21 * x) * np.sin(21 * z) + rng.normal(0, 0.05, 2_000)}
    capped = bbe.fit("y ~ ti(x, z)", data, chains=1, draws=100)
    assert "Adaptive(max_functions=)" in str(capped.warnings)
    for term, prior in [
        ("ti(x, z)", bbe.Adaptive(max_functions=260)),
        ("ti(x, z, k_max=16)", None),
    ]:
        lifted = bbe.fit(f"y ~ {term}", data, prior=prior, chains=1, draws=100)
        assert lifted.scale < capped.scale / 1.5

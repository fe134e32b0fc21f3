"""The sampler under other likelihoods, against exact posteriors, and where it is hard to mix."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import bbeformula as bbe
from bbeformula._core.compiled import carry_noise
from bbeformula.sampling.tuning import TUNING
from examples.calibration import family_ranks
from tests import dense
from tests.dense import LIMIT, standard_errors
from tests.sampling.test_reference import assert_mixed, load


@pytest.fixture(params=["as tuned", "always whitened"])
def steps(request, monkeypatch):
    """Either kind of step must keep the posterior, however seldom the tuning would choose it."""
    if request.param == "always whitened":
        monkeypatch.setattr(TUNING, "surrogate_shares", (0.0, 0.0))


@pytest.mark.parametrize(
    "name", ["binary", "proportions", "poisson", "negative_binomial", "gamma", "beta"]
)
def test_draws_match_the_exact_posterior(name, steps):
    data, exact = load(name)
    # Rare large bases carry a fifth of a binary curve's variance, and a short run sees none.
    options = {"prior": "penalty-induced", "draws": 8_000 if name == "binary" else 1_000}
    results = bbe.fit(exact["formula"], data, family=exact["family"], **options)
    table = results.draws
    errors = {
        "log lambda": standard_errors(np.log(table["s(x).lambda"]), exact["mean_log_lambda"]),
        "tau": standard_errors(table["s(x).tau"], exact["mean_tau"]),
    }
    if "mean_dispersion" in exact:
        mean, sd = exact["mean_dispersion"], exact["sd_dispersion"]
        errors["dispersion"] = standard_errors(table["dispersion"], mean)
        errors["its variance"] = standard_errors((table["dispersion"] - mean) ** 2, sd**2)
    for k, p in exact["basis_size_probabilities"][0].items():
        if p > 0.02:  # rarer sizes are too far from a normal error
            visits = table["s(x).k[x]"] == int(k)
            errors["k", k] = standard_errors(visits, p, least_sd=np.sqrt(p * (1 - p)))
    fits = results.predict_draws(pd.DataFrame(exact["new_data"]), which="linear").T
    pairs = zip(fits, exact["linear_mean"], exact["linear_se"], strict=True)
    for i, (fit, mean, sd) in enumerate(pairs):
        errors["mean", i] = standard_errors(fit, mean)
        errors["variance", i] = standard_errors((fit - mean) ** 2, sd**2)
    assert {key: error for key, error in errors.items() if error > LIMIT} == {}


def test_binary_random_intercepts_match_quadrature(steps):
    """With four rows to a group, no Gaussian is near an intercept's posterior."""
    rng = np.random.default_rng(0)
    successes = rng.binomial(4, expit(rng.normal(-0.5, 1.5, 60)))
    data = {"y": (np.arange(4) < successes[:, None]).ravel(), "g": np.arange(240) // 4}
    draws = bbe.fit("y ~ re(g)", data, family="binomial").draws

    level, sd = np.meshgrid(np.linspace(-3, 2, 101), np.exp(np.linspace(-4, 2, 121)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    chance = expit(level[..., None] + sd[..., None] * nodes)
    of_count = np.log([stats.binom.pmf(count, 4, chance) @ weights for count in range(5)])
    log_mass = np.tensordot(np.bincount(successes, minlength=5), of_count, 1)
    log_mass += stats.halfcauchy.logpdf(sd) + np.log(sd)
    mass = np.exp(log_mass - logsumexp(log_mass))
    for name, values in {"Intercept": level, "re(g).sd": sd}.items():
        mean = (mass * values).sum()
        assert standard_errors(draws[name], mean) < LIMIT
        assert (
            standard_errors((draws[name] - mean) ** 2, (mass * (values - mean) ** 2).sum()) < LIMIT
        )


@pytest.mark.parametrize("prior", ["penalty-induced", "ridge"])
def test_curves_by_level_match_importance_sampling(prior):
    """The levels differ in their counts, and so in the surrogate's weights and its centring."""
    rng, count = np.random.default_rng(3), 100_000
    data = pd.DataFrame({"x": rng.random(80), "g": np.resize(["a", "b"], 80)})
    data["y"] = rng.poisson(np.exp(np.where(data["g"] == "a", 3 * data["x"], 1 - 2 * data["x"])))
    results = bbe.fit("y ~ s(x, by=g, k=4)", data, family="poisson", prior=prior)

    own = (data["g"] == "a").to_numpy()  # given its level, it is independent of the other
    basis, y = dense.design(data["x"].to_numpy(), (4,))[own], data["y"][own].to_numpy()
    glm = sm.GLM(y, basis, family=sm.families.Poisson()).fit()
    law = stats.multivariate_t(glm.params, 1.5 * glm.cov_params(), df=6, seed=rng)
    coefficients = law.rvs(count)
    eta = coefficients @ basis.T
    if prior == "ridge":  # beside a flat intercept, only the spread of the coefficients counts
        lambdas = np.exp(np.arange(-5, 12, 0.25))
        log_nodes = stats.invgamma(0.5, scale=0.5).logpdf(lambdas) + np.log(lambdas)
        precisions = np.multiply.outer(1 / lambdas, np.eye(3) - 1 / 4)
    else:
        nodes = dense.tau_lambda_nodes(1e4 / len(y), stats.expon(scale=1 / 0.32))
        atoms = dense.blended(dense.centred(basis), dense.penalty((4,)), len(y), nodes, 0, {})
        log_nodes, precisions = atoms.log_weights, atoms.precisions
    steps = coefficients[:, 1:] - coefficients[:, :1]
    squares = (steps[:, :, None] * steps[:, None]).reshape(count, 9) @ precisions.reshape(-1, 9).T
    log_prior = logsumexp(log_nodes + (np.linalg.slogdet(precisions)[1] - squares) / 2, axis=1)
    weights = softmax(eta @ y - np.exp(eta).sum(axis=1) + log_prior - law.logpdf(coefficients))

    ours = results.predict_draws(data[own], which="linear")
    for row in range(0, len(y), 8):
        assert standard_errors(ours[:, row], weights @ eta[:, row]) < LIMIT
    assert standard_errors(results.draws["Intercept"], weights @ eta.mean(axis=1)) < LIMIT


@pytest.mark.parametrize("name", ["binomial", "poisson", "negative-binomial", "gamma"])
def test_large_samples_without_smooths_agree_with_a_glm(name):
    rng, rows = np.random.default_rng(1), 5_000
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": rng.choice(list("abc"), rows)})
    mean = np.exp(0.3 + 0.5 * data["x"] - 0.4 * (data["g"] == "b"))
    data["y"], family = {
        "binomial": (rng.binomial(1, mean / (1 + mean)), sm.families.Binomial()),
        "poisson": (rng.poisson(mean), sm.families.Poisson()),
        "negative-binomial": (
            rng.poisson(rng.gamma(2, mean / 2)),
            sm.families.NegativeBinomial(alpha=0.5),
        ),
        "gamma": (rng.gamma(2, mean / 2), sm.families.Gamma(sm.families.links.Log())),
    }[name]
    glm = sm.GLM.from_formula("y ~ x + g", data, family=family).fit()
    results = bbe.fit("y ~ x + g", data, family=name)
    # The mean leaves the mode by about a standard error over the root of the number of rows.
    error = 1 / np.sqrt(results.diagnostics["ess_bulk"].min()) + 1 / np.sqrt(rows)
    assert (abs(results.params - glm.params) < LIMIT * error * glm.bse).all()
    assert (abs(results.bse / glm.bse - 1) < LIMIT * error).all()


def hard_case(name):
    rng = np.random.default_rng(2)
    x, z = rng.random((2, 2_000))
    group = np.arange(2_000) // 4
    formula, family, mean = {
        "rare events": ("s(x) + s(z)", "binomial", expit(np.sin(6 * x) + z - 4.7)),
        "millions": ("s(x) + s(z)", "poisson", 1e6 * np.exp(np.sin(6 * x) / 2 + z / 2)),
        "half zero": ("te(x, z)", "poisson", np.maximum(10 * x - 5, 0) * (1.5 + np.sin(6 * z))),
        "small groups": ("s(x) + re(g)", "binomial", expit(x + rng.normal(size=500)[group])),
    }[name]
    y = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)
    return f"y ~ {formula}", {"x": x, "z": z, "g": group, "y": y}, family, mean


@pytest.mark.parametrize("name", ["rare events", "millions", "half zero", "small groups"])
def test_hard_cases_mix_with_the_defaults(name):
    formula, data, family, mean = hard_case(name)
    results = bbe.fit(formula, data, family=family)
    assert_mixed(results)
    assert np.corrcoef(results.fittedvalues, mean)[0, 1] > 0.6


@pytest.mark.parametrize("model", family_ranks.MODELS)
def test_simulation_based_calibration(model):
    replications = 50 if model in ("binary", "counts") else 15
    assert family_ranks.p_values(family_ranks.simulate(model, replications)).min() > 0.001


@settings(max_examples=15)
@given(st.integers(1, 9), st.integers(1, 9))
def test_carried_noise_is_standard_and_covaries_as_the_cells_overlap(old, new):
    rng, count = np.random.default_rng(0), 20_000
    noise = rng.standard_normal((count, old))
    carried = carry_noise(noise, new, rng).T
    first, second = np.arange(old + 1)[:, None] / old, np.arange(new + 1) / new
    overlap = np.minimum(first[1:], second[1:]) - np.maximum(first[:-1], second[:-1])
    expected = np.vstack([overlap.clip(0) * np.sqrt(old * new), np.eye(new)])
    found = np.c_[noise, carried].T @ carried / count
    assert (abs(found - expected) < (LIMIT + 1) * np.sqrt((1 + expected**2) / count)).all()  # many

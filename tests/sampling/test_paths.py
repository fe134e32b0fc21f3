"""Every path of the default sampler keeps the posterior, however seldom it would be taken."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import softmax

import bbeformula as bbe
from bbeformula.sampling import adaptation
from bbeformula.sampling.blocks import Block
from tests import dense, importance

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

ROWS = 72
FORMULA = "y ~ s(x, k_max=5) + re(site) + re(g)"
PRIOR = bbe.PenaltyInduced(tau=0.5)


def very_slow(*terms):
    return {"adaptation.slow_terms": lambda *_: 1.0 + 2 * np.isin(range(5), terms)}


PARTS = {
    "planning.choose_blocks": lambda *_: [Block((1, 0, 2, 3), 1, True, 1e9)],
    "adaptation.choose_blocks": lambda *_: [Block((1, 0), 1, True, 1), Block((2,), 1, True, 1)],
}
WHITENED = PARTS | {"surrogate_shares": (0.0, 0.0)}
ALWAYS_SLOW = {"adaptation.slow_terms": lambda *_: np.full(5, 1.5), "most_thinning": 1.5}
PATHS = {
    "parts of a dear block": PARTS,
    "whitened steps in the parts": WHITENED,
    "rounds of trading within the parts": PARTS | ALWAYS_SLOW | very_slow(0, 1),
    "whitened rounds within the parts": WHITENED | ALWAYS_SLOW | very_slow(0),
    "thinning and new surveys": ALWAYS_SLOW | {"poor_acceptance": 1.0},
    "random walks": {"least_walk_chance": 1.0, "wide_share": 0.5},
    "small tiles and caches": {"tile_rows": 16, "cache_bytes": 20_000},
    "passes in place of cross-products": {"cross_entries_per_row": 0, "most_cross_entries": 0},
}


def terms(data):
    lambdas, sds = np.exp(np.arange(-9, 4, 0.8)), np.exp(np.arange(-9, 4, 0.6))
    nodes = np.full_like(lambdas, 0.5), lambdas, np.log(lambdas) - 0.32 * lambdas
    curve = []
    for k in (4, 5):
        columns = dense.centred(dense.design(data["x"].to_numpy(), (k,)))
        prior = dense.log_size_prior((k,))
        curve.append(dense.blended(columns, dense.penalty((k,)), ROWS, nodes, prior, {"k": k}))
    log_weights, groups = stats.halfcauchy.logpdf(sds) + np.log(sds), []
    for name in ("site", "g"):
        levels = np.eye(data[name].nunique())
        precisions = np.multiply.outer(sds**-2, levels)
        groups.append([dense.Atoms(levels[data[name]], precisions, log_weights, {"sd": sds})])
    return curve, *groups


def simulate(family):
    rng = np.random.default_rng(4)
    x = rng.random(ROWS)
    data = pd.DataFrame({"x": x, "site": (5 * x).astype(int), "g": rng.integers(3, size=ROWS)})
    eta = 0.5 + np.sin(4 * x) + 0.3 * data["g"]
    return data.assign(y=rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5))


@pytest.fixture(scope="module")
def gaussian():
    data = simulate("gaussian")
    return data, dense.posterior(data["y"].to_numpy(), np.ones((ROWS, 1)), *terms(data))


@pytest.fixture(scope="module")
def poisson():
    """Draw from the posterior of a GLM's working response, and weigh by the true likelihood."""
    data, rng, count = simulate("poisson"), np.random.default_rng(0), 20_000
    y, values, log_weights = data["y"].to_numpy(), [], []
    mean = sm.GLM.from_formula("y ~ bs(x, 4) + C(g)", data, family=sm.families.Poisson()).fit().mu
    working, weights = np.log(mean) + y / mean - 1, 0.8 * mean  # less, for heavier tails
    for atoms in itertools.product(*terms(data)):
        columns = np.hstack([np.ones((ROWS, 1)), *(each.columns for each in atoms)])
        picks = np.indices([len(each.log_weights) for each in atoms]).reshape(len(atoms), -1)
        matrices = np.tile((columns.T * weights) @ columns, (picks.shape[1], 1, 1))
        evidence, start, target = 0.0, 1, columns.T @ (weights * working)
        for each, pick in zip(atoms, picks, strict=True):
            block = slice(start, start := start + each.columns.shape[1])
            matrices[:, block, block] += each.precisions[pick]
            evidence += (each.log_weights + np.linalg.slogdet(each.precisions)[1] / 2)[pick]
        modes = np.linalg.solve(matrices, target)
        evidence += (modes @ target - np.linalg.slogdet(matrices)[1]) / 2
        chosen = rng.choice(len(evidence), count, p=softmax(evidence))
        roots = np.linalg.cholesky(matrices[chosen]).mT
        noise = np.linalg.solve(roots, rng.standard_normal((count, len(target), 1)))[..., 0]
        eta = (modes[chosen] + noise) @ columns.T
        remainder = eta @ y - np.exp(eta).sum(axis=1) + (eta - working) ** 2 @ weights / 2
        log_weights.append(np.logaddexp.reduce(evidence) + remainder)
        curve, site, _ = (each.values for each in atoms)
        own = curve["log lambda"][picks[0, chosen]], np.log(site["sd"][picks[1, chosen]])
        values.append(np.column_stack([np.full(count, curve["k"]), *own, eta[:, :3]]))
    return data, importance.Sample(np.vstack(values), softmax(np.concatenate(log_weights)))


@pytest.fixture(params=PATHS)
def path(request, monkeypatch):
    """Set the tuning values of a path, and check afterwards that it was taken."""
    for name, value in PATHS[request.param].items():
        where = name if "." in name else f"tuning.TUNING.{name}"
        monkeypatch.setattr(f"bbeformula.sampling.{where}", value)
    samplers, run = [], adaptation.Sampler.run
    monkeypatch.setattr(adaptation.Sampler, "run", lambda self: samplers.append(self) or run(self))
    yield
    (sampler,) = samplers
    assert sampler._dear.any() == ("parts" in request.param)
    assert sampler.thinning == 1.5 or "most_thinning" not in PATHS[request.param]
    assert (sampler.steps.move_rate > 1).any() == ("rounds" in request.param)
    assert sampler.steps.trades.any() == ("trading" in request.param)


def test_a_gaussian_response(gaussian, path):
    data, exact = gaussian
    results = bbe.fit(FORMULA, data, prior=PRIOR, draws=500)
    draws = results.draws
    columns = {(0, "k"): draws["s(x).k[x]"], (0, "log lambda"): np.log(draws["s(x).lambda"])}
    columns[1, "sd"] = draws["re(site).sd"] / draws["sigma"]
    dense.assert_agrees(results, data, exact, columns)


def test_counts(poisson, path):
    data, exact = poisson
    results = bbe.fit(FORMULA, data, family="poisson", prior=PRIOR, draws=500)
    logs = np.log(results.draws[["s(x).lambda", "re(site).sd"]])
    fits = results.predict_draws(data.head(3), which="linear")
    exact.assert_agrees(np.column_stack([results.draws["s(x).k[x]"], logs, fits]), exact.values)

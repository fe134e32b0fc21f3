"""Simulation-based calibration of the additive sampler.

Each replication draws two correlated smooths and the noise from the prior, simulates data, and
ranks the true values among the posterior draws. If the sampler is right, the ranks are uniform.
Run as ``python -m examples.calibration.ranks``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import BSpline

import bbeformula as bbe
from bbeformula.parallel import run_tasks

ROWS, A_SIGMA, B_SIGMA = 120, 3.0, 2.0
KEPT, THINNING = 49, 5


def draw_smooth(x: np.ndarray, sigma: float, rng: np.random.Generator) -> tuple[np.ndarray, dict]:
    """Draw a centred smooth from the default prior, written out densely."""
    sizes = np.arange(4, 100)
    shifted = sizes - 4 + 100 / np.e
    weights = (100 / shifted) ** shifted
    k = rng.choice(sizes, p=weights / weights.sum())
    tau, lambda_ = rng.beta(1e4 / ROWS, 1), rng.exponential(1 / 0.32)

    knots = np.pad(np.linspace(x.min(), x.max(), k - 2), 3, mode="edge")
    basis = BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]
    basis -= basis.mean(axis=0)
    steps = np.diff(np.eye(k), 2, axis=0)[:, 1:]
    precision = ((1 - tau) * steps.T @ steps + tau * basis.T @ basis / ROWS) / (lambda_ * sigma**2)
    coefficients = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(k - 1))
    return basis @ coefficients, {"tau": tau, "lambda": lambda_, "k": k}


def replicate(seed: int, sampler: str) -> dict[str, float]:
    """Return where each true value falls among its draws, as a number between 0 and 1."""
    rng = np.random.default_rng([2026, seed])
    x = rng.random(ROWS)
    data = pd.DataFrame({"x": x, "z": 0.6 * x + 0.4 * rng.random(ROWS)})
    sigma = np.sqrt(B_SIGMA / rng.standard_gamma(A_SIGMA))
    truth, mean = {"sigma": sigma}, np.zeros(ROWS)  # under a flat prior any intercept serves
    for name in ("x", "z"):
        values, drawn = draw_smooth(data[name].to_numpy(), sigma, rng)
        mean += values
        truth[f"s({name}).k[{name}]"] = drawn.pop("k")
        truth |= {f"s({name}).{key}": value for key, value in drawn.items()}
    data["y"] = mean + rng.normal(0, sigma, ROWS)

    model = bbe.BBEModel.from_formula(
        "y ~ s(x) + s(z)", data, prior="penalty-induced", a_sigma=A_SIGMA, b_sigma=B_SIGMA
    )
    thinning = THINNING * (10 if sampler == "paper" else 1)
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = model.fit(chains=1, draws=KEPT * thinning, seed=seed, sampler=sampler)
    draws = results.draws.assign(mean=np.asarray(results.predict_draws(data.head(1)))[:, 0])
    truth["mean"] = mean[0]
    draws = draws[list(truth)].iloc[::thinning]
    below, tied = (draws < pd.Series(truth)).sum(), (draws == pd.Series(truth)).sum()
    return ((below + (tied + 1) * rng.random(len(truth))) / (KEPT + 1)).to_dict()


def simulate(replications: int, sampler: str = "collapsed", n_jobs: int = 1) -> pd.DataFrame:
    tasks = [(seed, sampler) for seed in range(replications)]
    return pd.DataFrame(
        run_tasks(replicate, tasks, n_jobs=n_jobs, progress=None, description="Fits")
    )


def p_values(places: pd.DataFrame) -> pd.Series:
    """Test each column for uniformity, by Kolmogorov and Smirnov."""
    return places.apply(lambda column: stats.kstest(column, "uniform").pvalue)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1_000)
    parser.add_argument("--sampler", default="collapsed", choices=["collapsed", "paper"])
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    options = parser.parse_args()
    places = simulate(options.replications, options.sampler, options.jobs)
    inside = ((places > 0.05) & (places < 0.95)).mean()
    print(pd.DataFrame({"p-value": p_values(places), "in 90% interval": inside}).round(3))


if __name__ == "__main__":
    main()

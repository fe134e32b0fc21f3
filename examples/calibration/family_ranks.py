"""Simulation-based calibration of the sampler for binary and count responses.

A flat intercept cannot be drawn from. It is drawn from a normal law instead, and the posterior
draws are weighted by that law's density. Run as ``python -m examples.calibration.family_ranks``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import bbeformula as bbe
from bbeformula.parallel import run_tasks
from examples.calibration.ranks import ROWS, draw_smooth, p_values

MODELS = {
    "binary": ("y ~ s(x) + s(z)", "binomial"),
    "counts": ("y ~ s(x) + re(g)", "poisson"),
}
INTERCEPT = stats.norm(0.5, 1.0)
LEVELS, DRAWS = 15, 400
LARGEST_COUNT = 10_000


def draw_data(model: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    x = rng.random(ROWS)
    data = pd.DataFrame({"x": x, "z": 0.6 * x + 0.4 * rng.random(ROWS)})
    truth = {"Intercept": INTERCEPT.rvs(random_state=rng)}
    linear = np.full(ROWS, truth["Intercept"])
    for name in ("x", "z") if model == "binary" else ("x",):
        values, drawn = draw_smooth(data[name].to_numpy(), 1.0, rng)
        linear += values
        truth[f"s({name}).k[{name}]"] = drawn.pop("k")
        truth |= {f"s({name}).{key}": value for key, value in drawn.items()}
    if model == "binary":
        data["y"] = rng.binomial(1, expit(linear))
    else:
        data["g"], truth["re(g).sd"] = np.arange(ROWS) % LEVELS, abs(rng.standard_cauchy())
        linear += rng.normal(0, truth["re(g).sd"], LEVELS)[data["g"]]
        data["y"] = rng.poisson(np.exp(np.minimum(linear, np.log(10 * LARGEST_COUNT))))
    return data, truth | {"linear": linear[0]}


def replicate(model: str, seed: int) -> dict[str, float]:
    """Return where each true value falls among its draws, as a number between 0 and 1."""
    rng = np.random.default_rng([2026, seed])
    data, truth = draw_data(model, rng)
    while data["y"].nunique() < 2 or data["y"].max() > LARGEST_COUNT:  # a rule on y alone is fair
        data, truth = draw_data(model, rng)
    formula, family = MODELS[model]
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(
            formula, data, family=family, prior="penalty-induced", chains=1, draws=DRAWS, seed=seed
        )
    draws = results.draws.assign(linear=results.predict_draws(data.head(1), which="linear")[:, 0])
    weights = INTERCEPT.pdf(draws["Intercept"])
    draws, values = draws[list(truth)], pd.Series(truth)
    below, tied = (weights @ side / weights.sum() for side in (draws < values, draws == values))
    return (below + tied * rng.random(len(truth))).to_dict()


def simulate(model: str, replications: int, n_jobs: int = 1) -> pd.DataFrame:
    tasks = [(model, seed) for seed in range(replications)]
    return pd.DataFrame(
        run_tasks(replicate, tasks, n_jobs=n_jobs, progress=None, description="Fits")
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    options = parser.parse_args()
    for model in MODELS:
        places = simulate(model, options.replications, options.jobs)
        inside = ((places > 0.05) & (places < 0.95)).mean()
        table = pd.DataFrame({"p-value": p_values(places), "in 90% interval": inside})
        print(model, table.round(3), sep="\n")


if __name__ == "__main__":
    main()

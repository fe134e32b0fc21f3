"""Simulation-based calibration for binary responses in groups, and counts with curves by level.

Flat coefficients cannot be drawn from. They are drawn from a normal law instead, and the posterior
draws are weighted by that law's density. Run as ``python -m examples.calibration.grouped_ranks``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import bbeformula as bbe
from bbeformula.parallel import run_tasks
from examples.calibration.family_ranks import DRAWS, INTERCEPT, LARGEST_COUNT, LEVELS
from examples.calibration.ranks import ROWS, draw_smooth, p_values


def curve(label: str, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, dict]:
    """Draw a smooth from the prior, and name its parameters as the draws do."""
    values, drawn = draw_smooth(x, 1.0, rng)
    drawn["k[x]"] = drawn.pop("k")
    return values, {f"{label}.{name}": value for name, value in drawn.items()}


def binary_groups(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    data = pd.DataFrame({"x": rng.random(ROWS), "g": np.arange(ROWS) % LEVELS})
    linear, truth = curve("s(x)", data["x"].to_numpy(), rng)
    truth |= {"Intercept": INTERCEPT.rvs(random_state=rng), "re(g).sd": abs(rng.standard_cauchy())}
    linear += truth["Intercept"] + rng.normal(0, truth["re(g).sd"], LEVELS)[data["g"]]
    return data.assign(y=rng.binomial(1, expit(linear))), truth | {"linear": linear[0]}


def counts_by_level(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    """Each level has `ROWS` rows. All span 0 to 1, since their curves share one domain."""
    levels, truth = [], {}
    for level in "ab":
        x = np.append(rng.random(ROWS - 2), [0, 1])
        values, drawn = curve(f"s(x, by=g)[{level}]", x, rng)
        height = INTERCEPT.rvs(random_state=rng)
        truth |= drawn | {f"g[{level}]": height}
        levels.append(pd.DataFrame({"x": x, "g": level, "linear": height + values}))
    data = pd.concat(levels, ignore_index=True)
    linear = data.pop("linear").to_numpy()
    counts = rng.poisson(np.exp(np.minimum(linear, np.log(10 * LARGEST_COUNT))))
    return data.assign(y=counts), truth | {"linear": linear[0]}


MODELS = {
    "binary-groups": (binary_groups, "y ~ s(x) + re(g)", "binomial"),
    "counts-by-level": (counts_by_level, "y ~ 0 + g + s(x, by=g)", "poisson"),
}


def is_fittable(data: pd.DataFrame, model: str) -> bool:
    """A rule on the data alone leaves each posterior as it is, and so the ranks uniform."""
    varies = data["y"].groupby(data["g"]).nunique() > 1
    is_informative = varies.all() if model == "counts-by-level" else varies.any()
    return is_informative and data["y"].max() <= LARGEST_COUNT


def replicate(model: str, seed: int) -> dict[str, float]:
    """Return where each true value falls among its draws, as a number between 0 and 1."""
    draw_data, formula, family = MODELS[model]
    rng = np.random.default_rng([2027, seed])
    data, truth = draw_data(rng)
    while not is_fittable(data, model):
        data, truth = draw_data(rng)
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(
            formula, data, family=family, prior="penalty-induced", chains=1, draws=DRAWS, seed=seed
        )
    draws = results.draws.assign(linear=results.predict_draws(data.head(1), which="linear")[:, 0])
    weights = INTERCEPT.pdf(draws[results.params.index]).prod(axis=1)
    draws, values = draws[list(truth)], pd.Series(truth)
    below, tied = (weights @ side / weights.sum() for side in (draws < values, draws == values))
    return (below + tied * rng.random(len(truth))).to_dict()


def simulate(model: str, replications: int, n_jobs: int = 1, first: int = 0) -> pd.DataFrame:
    tasks = [(model, seed) for seed in range(first, first + replications)]
    return pd.DataFrame(
        run_tasks(replicate, tasks, n_jobs=n_jobs, progress=None, description="Fits")
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first replication")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    options = parser.parse_args()
    for model in MODELS:
        places = simulate(model, options.replications, options.jobs, options.first)
        inside = ((places > 0.05) & (places < 0.95)).mean()
        table = pd.DataFrame({"p-value": p_values(places), "in 90% interval": inside})
        print(model, table.round(3), sep="\n")


if __name__ == "__main__":
    main()

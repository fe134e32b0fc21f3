"""Simulation-based calibration of the sampler in the families other than the Gaussian.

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
    "tweedie": ("y ~ s(x) + re(g)", "tweedie"),
    "beta": ("y ~ s(x) + re(g)", "beta"),
    "beta-binomial": ("cbind(y, 10 - y) ~ s(x) + re(g)", "beta-binomial"),
    "ordinal": ("y ~ s(x) + re(g)", "ordinal"),
}
THRESHOLDS = ["threshold[0|1]", "threshold[1|2]", "threshold[2|3]"]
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
    if model != "binary":
        data["g"], truth["re(g).sd"] = np.arange(ROWS) % LEVELS, abs(rng.standard_cauchy())
        linear += rng.normal(0, truth["re(g).sd"], LEVELS)[data["g"]]
    data["y"], parameters = draw_response(model, linear, rng)
    if model == "ordinal":  # the thresholds absorb the intercept
        intercept = truth.pop("Intercept")
        parameters = {name: value - intercept for name, value in parameters.items()}
        linear -= intercept
    return data, truth | parameters | {"linear": linear[0]}


def draw_response(model: str, linear: np.ndarray, rng: np.random.Generator) -> tuple:
    """Draw the family's parameters from their prior, and return a response with them."""
    mean = np.exp(np.minimum(linear, np.log(10 * LARGEST_COUNT)))
    if model == "binary":
        return rng.binomial(1, expit(linear)), {}
    if model == "counts":
        return rng.poisson(mean), {}
    if model == "ordinal":
        thresholds = rng.exponential(5, 3) * [-1, 0, 1]
        y = np.digitize(linear + rng.logistic(size=ROWS), thresholds)
        return y, dict(zip(THRESHOLDS, thresholds, strict=True))
    dispersion = rng.exponential() ** 2
    if model == "tweedie":
        power = rng.uniform(1.01, 1.99)
        amounts = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        scale = dispersion * (power - 1) * mean ** (power - 1)
        y = rng.gamma(amounts * (2 - power) / (power - 1), scale)
        return y, {"dispersion": dispersion, "power": power}
    shares = rng.beta(*(expit([linear, -linear]) / dispersion).clip(1e-300))
    return shares if model == "beta" else rng.binomial(10, shares), {"dispersion": dispersion}


def is_usable(model: str, y: pd.Series) -> bool:
    """Say whether to fit a response. Any rule on the response alone leaves the ranks uniform."""
    if model == "beta":
        return y.between(1e-12, 1 - 1e-12).all()
    return y.nunique() >= (2 if model in ("binary", "counts") else 4) and y.max() <= LARGEST_COUNT


def prior_ratio(model: str, y: pd.Series, draws: pd.DataFrame) -> np.ndarray:
    """Return the density that the truth was drawn from, over the prior density of the fit."""
    ratio = INTERCEPT.pdf(-draws[THRESHOLDS[1]] if model == "ordinal" else draws["Intercept"])
    if model == "tweedie":  # whose prior on the dispersion is in the unit of the data
        root, unit = np.sqrt(draws["dispersion"]), stats.gmean(y[y > 0]) ** (1 - draws["power"] / 2)
        ratio *= stats.expon.pdf(root) / stats.expon.pdf(root, scale=unit)
    return ratio


def replicate(model: str, seed: int) -> dict[str, float]:
    """Return where each true value falls among its draws, as a number between 0 and 1."""
    rng = np.random.default_rng([2026, seed])
    data, truth = draw_data(model, rng)
    while not is_usable(model, data["y"]):
        data, truth = draw_data(model, rng)
    formula, family = MODELS[model]
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(
            formula, data, family=family, prior="penalty-induced", chains=1, draws=DRAWS, seed=seed
        )
    draws = results.draws.assign(linear=results.predict_draws(data.head(1), which="linear")[:, 0])
    weights = prior_ratio(model, data["y"], draws)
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
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    options = parser.parse_args()
    for model in options.models:
        places = simulate(model, options.replications, options.jobs)
        inside = ((places > 0.05) & (places < 0.95)).mean()
        table = pd.DataFrame({"p-value": p_values(places), "in 90% interval": inside})
        print(model, table.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()

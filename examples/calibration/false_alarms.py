"""Measure how often the checks of a fit warn when the model is right.

Run as ``python -m examples.calibration.false_alarms``. Each replication is a fit under the default
prior to new data, with one short chain: these checks do not depend on how well it has mixed.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import bbeformula as bbe
from examples.calibration.noise import correlated, heavy, uneven

ALARMS = {
    "strays": "strays far outside",
    "groups": "Add re(",
    "duplicates": "duplicate another",
    "serial": "serially correlated",
    "overdispersion": "overdispersed",
}
CURVE = "y ~ s(x)"


def normal(rng, x):
    return rng.normal(size=len(x))


def counts(rng, eta):
    return rng.poisson(5 * np.exp(eta))


def rare_counts(rng, eta):
    return rng.poisson(0.3 * np.exp(eta))


def large_counts(rng, eta):
    return rng.poisson(1e5 * np.exp(eta))


def wide_counts(rng, eta):
    return rng.poisson(rng.gamma(2, 10 * np.exp(eta)))


def events(rng, eta):
    return rng.binomial(1, expit(eta - 1))


def amounts(rng, eta):
    return rng.gamma(2, np.exp(eta))


def grid(rng, n):
    return np.linspace(0, 1, n)


def ties(rng, n):
    return rng.choice(rng.random(30), n)


# By name: the formula, and how the data differ from those of `simulate` by default.
DESIGNS = {
    "uniform": (CURVE, {}),
    "skewed": (CURVE, {"x": lambda rng, n: rng.lognormal(0, 1, n) / 10}),
    "six doses": (CURVE, {"n": 48, "x": lambda rng, n: np.resize([0, 0.01, 0.03, 0.1, 0.3, 1], n)}),
    "tied": (CURVE, {"x": ties}),
    "tied, rounded y": (CURVE, {"x": lambda rng, n: rng.integers(20, size=n) / 20, "digits": 1}),
    "gridded": (CURVE, {"x": grid}),
    "gridded, precise": (CURVE, {"x": grid, "sigma": 0.003}),
    "sorted by x": (CURVE, {"order": ["x"]}),
    "sorted by y": (CURVE, {"order": ["y"]}),
    "12 rows": (CURVE, {"n": 12}),
    "30 rows, sorted": (CURVE, {"n": 30, "order": ["x"]}),
    "5,000 rows, sorted": (CURVE, {"n": 5000, "order": ["x"]}),
    "additive": ("y ~ s(x) + s(z) + w", {"extra": lambda d: 4 * (d.z - 0.5) ** 2 + d.w}),
    "by": ("y ~ s(x, by=g)", {"extra": lambda d: d.x * (d.g == "b"), "order": ["g", "x"]}),
    "re()": ("y ~ s(x) + re(site)", {"extra": lambda d: d.effect, "order": ["site", "x"]}),
    "surface": ("y ~ te(x, z)", {"extra": lambda d: d.x * np.cos(3 * d.z), "order": ["x"]}),
    "weights": (CURVE, {"order": ["x"], "weighted": True}),
    "slopes": (
        f"{CURVE} + re(site) + re(site, by=z)",
        {"extra": lambda d: d.effect * d.z, "order": ["site", "z"]},
    ),
    "pooled curves": (
        f"{CURVE} + s(x, site, bs='fs')",
        {
            "x": lambda rng, n: rng.integers(20, size=n) / 20,
            "extra": lambda d: d.effect * np.cos(4 * d.x),
            "order": ["site", "x"],
        },
    ),
    "student-t": (CURVE, {"noise": heavy, "order": ["x"]}),
    "student-t, tied": (CURVE, {"noise": heavy, "x": ties}),
    "sigma=": (CURVE, {"noise": uneven, "order": ["x"]}),
    "sigma=, tied": (CURVE, {"noise": uneven, "x": ties}),
    "ar()": (f"{CURVE} + ar(x)", {"noise": correlated, "x": grid}),
    "counts, gridded": (CURVE, {"response": counts, "x": grid}),
    "counts, tied": (CURVE, {"response": counts, "x": ties}),
    "counts, re()": (
        f"{CURVE} + re(site)",
        {"response": counts, "extra": lambda d: d.effect, "order": ["site", "x"]},
    ),
    "rare counts, gridded": (CURVE, {"response": rare_counts, "x": grid}),
    "rare counts, tied": (CURVE, {"response": rare_counts, "x": ties}),
    "large counts, gridded": (CURVE, {"response": large_counts, "x": grid}),
    "large counts, tied": (CURVE, {"response": large_counts, "x": ties}),
    "negative binomial, gridded": (CURVE, {"response": wide_counts, "x": grid}),
    "negative binomial, tied": (CURVE, {"response": wide_counts, "x": ties}),
    "binary, gridded": (CURVE, {"response": events, "x": grid}),
    "binary, tied and sorted": (CURVE, {"response": events, "x": ties, "order": ["x", "y"]}),
    "gamma, gridded": (CURVE, {"response": amounts, "x": grid}),
}
# By the noise or the response, the options of the fit that describe it.
OPTIONS = {
    heavy: {"family": "student-t"},
    uneven: {"sigma": "~ s(x)"},
    counts: {"family": "poisson"},
    rare_counts: {"family": "poisson"},
    large_counts: {"family": "poisson"},
    wide_counts: {"family": "negative-binomial"},
    events: {"family": "binomial"},
    amounts: {"family": "gamma"},
}


def simulate(
    seed,
    n=300,
    x=None,
    extra=None,
    sigma=0.3,
    digits=12,
    order=(),
    weighted=False,
    noise=normal,
    response=None,
):
    """Return rows with noise about ``sin(6 x)`` plus ``extra``, or a ``response`` to that."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=["x", "z", "w"])
    if x is not None:
        data["x"] = x(rng, n)
    data["g"], data["site"] = rng.choice(["a", "b", "c"], n), rng.integers(20, size=n)
    data["effect"] = rng.normal(0, 0.5, 20)[data.site]
    data["weight"] = rng.lognormal(0, 1, n) if weighted else 1.0
    mean = np.sin(6 * data.x.clip(upper=1)) + (extra(data) if extra else 0)
    data["y"] = (mean + noise(rng, data.x) * sigma / np.sqrt(data.weight)).round(digits)
    if response:
        data["y"] = response(rng, mean)
    return data.sort_values(list(order))


def replicate(name: str, seed: int, **options) -> dict[str, bool]:
    """Fit one simulated data set, and return which alarms it raised."""
    formula, settings = DESIGNS[name]
    data, weights = simulate(seed, **settings), "weight" if "weighted" in settings else None
    options |= OPTIONS.get(settings.get("response") or settings.get("noise"), {})
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(formula, data, weights=weights, chains=1, draws=200, **options)
    said = " ".join(results.warnings)
    raised = {alarm: words in said for alarm, words in ALARMS.items()}
    return raised | {"any": any(raised.values())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=60)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()

    print(f"Fits that warn, of {options.replications} for each design.\n")
    print(f"| design | {' | '.join(ALARMS)} | any |\n{'|---' * (len(ALARMS) + 2)}|")
    alarms = 0
    for name in DESIGNS:
        seeds = range(options.replications)
        tasks = (delayed(replicate)(name, seed, progress=False) for seed in seeds)
        raised = pd.DataFrame(Parallel(options.n_jobs)(tasks)).sum()
        alarms += raised["any"]
        print(f"| {' | '.join([name, *map(str, raised)])} |", flush=True)
    print(f"\nIn all: {alarms} of {len(DESIGNS) * options.replications}.")


if __name__ == "__main__":
    main()

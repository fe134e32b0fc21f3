"""Measure how often a Poisson fit warns of overdispersion, when there is none and when there is.

Run as ``python -m examples.calibration.overdispersion``. Each replication is a fit to new data,
with one short chain.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bbeformula as bbe

CURVE = "y ~ s(x, k_max=16)"
# By name: the formula, the rows, the typical count, and the spread of the groups.
DESIGNS = {
    "30 rows, counts near 5": (CURVE, 30, 5, 0),
    "300 rows, counts near 0.3": (CURVE, 300, 0.3, 0),
    "300 rows, counts near 5": (CURVE, 300, 5, 0),
    "100 rows, counts near 10,000": (CURVE, 100, 1e4, 0),
    "5,000 rows, counts near 0.02": (CURVE, 5000, 0.02, 0),
    "50 groups of 4 rows": (f"{CURVE} + re(g)", 200, 5, 0.7),
}
DISPERSIONS = (0.0, 0.3)


def warns(name: str, dispersion: float, seed: int) -> bool:
    """Fit negative binomial counts of this dispersion, or for zero Poisson counts."""
    formula, rows, count, spread = DESIGNS[name]
    rng = np.random.default_rng(seed)
    x, g = rng.random(rows), np.arange(rows) // 4
    mean = count * np.exp(np.sin(6 * x) + rng.normal(0, spread, rows)[g])
    if dispersion:
        mean *= rng.gamma(1 / dispersion, dispersion, rows)
    data = {"x": x, "g": g, "y": rng.poisson(mean)}
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(formula, data, family="poisson", chains=1, draws=100)
    return any("overdispersed" in text for text in results.warnings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    seeds = range(parser.parse_args().replications)
    table = {
        f"dispersion {dispersion}": {
            name: sum(warns(name, dispersion, seed) for seed in seeds) for name in DESIGNS
        }
        for dispersion in DISPERSIONS
    }
    print(f"Warnings in {len(seeds)} fits\n{pd.DataFrame(table)}")


if __name__ == "__main__":
    main()

"""Measure how often a fit warns of overdispersion, when there is none and when there is.

Run as ``python -m examples.calibration.overdispersion``. Each replication is a fit to new data
under the default prior, with one short chain.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import bbeformula as bbe


class Design(NamedTuple):
    """``size`` is the typical count, or the trials. Groups of four rows differ by ``spread``."""

    family: str
    rows: int
    size: float
    terms: str = "s(x)"
    spread: float = 0.0


DESIGNS = {
    "300 counts near 0.3": Design("poisson", 300, 0.3),
    "300 counts near 1": Design("poisson", 300, 1),
    "30 counts near 5": Design("poisson", 30, 5),
    "100 counts near 5": Design("poisson", 100, 5),
    "12 counts near 1,000": Design("poisson", 12, 1e3),
    "100 counts near 1,000": Design("poisson", 100, 1e3),
    "100 counts near a million": Design("poisson", 100, 1e6),
    "40 counts near 10,000, four curves": Design("poisson", 40, 1e4, "s(x) + s(u) + s(v) + s(w)"),
    "60 counts near 10,000, a surface": Design("poisson", 60, 1e4, "te(x, u)"),
    "200 counts near 5, with re() of 50 groups": Design("poisson", 200, 5, "s(x) + re(g)", 0.7),
    "300 rows of 5 trials": Design("binomial", 300, 5),
    "100 rows of 50 trials": Design("binomial", 100, 50),
    "100 rows of a million trials": Design("binomial", 100, 1e6),
}
NOISE = (0.0, 0.5)  # the standard deviation of each row's own effect, on the scale of the link


def simulate(design: Design, noise: float, seed: int) -> tuple[str, pd.DataFrame]:
    """Return the formula and the rows. Only ``x`` and the groups have an effect."""
    rng, rows = np.random.default_rng(seed), design.rows
    data = pd.DataFrame(rng.random((rows, 4)), columns=list("xuvw")).assign(g=np.arange(rows) // 4)
    eta = np.sin(6 * data.x) + rng.normal(0, design.spread, rows)[data.g]
    eta += rng.normal(0, noise, rows)
    if design.family == "poisson":
        return f"y ~ {design.terms}", data.assign(y=rng.poisson(design.size * np.exp(eta)))
    data["n"] = int(design.size)
    return f"cbind(y, n - y) ~ {design.terms}", data.assign(y=rng.binomial(data.n, expit(eta)))


def warns(name: str, noise: float, seed: int) -> bool:
    """Fit one simulated data set, and tell whether it is called overdispersed."""
    formula, data = simulate(DESIGNS[name], noise, seed)
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(formula, data, family=DESIGNS[name].family, chains=1, draws=100)
    return any("overdispersed" in text for text in results.warnings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    seeds = range(parser.parse_args().replications)
    print(f"Warnings in {len(seeds)} fits, with row effects of standard deviation {NOISE}")
    for name in DESIGNS:
        warned = (sum(warns(name, noise, seed) for seed in seeds) for noise in NOISE)
        print(f"| {' | '.join([name, *map(str, warned)])} |", flush=True)


if __name__ == "__main__":
    main()

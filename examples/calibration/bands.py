"""Measure how often credible bands and predictive intervals cover the truth.

Run as ``python -m examples.calibration.bands``. Each replication is a default fit to new data.

- pointwise: the share of new rows whose true mean lies in its 95% credible interval.
- predictive: the share of new rows whose response lies in its 80% predictive interval.
- simultaneous: the share of curves that lie wholly in their 95% simultaneous band.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bbeformula as bbe
from examples.paper.functions import FUNCTIONS, formula, inputs, simulate

TARGETS = {"pointwise": (0.92, 0.98), "predictive": (0.78, 0.82), "simultaneous": (0.90, 1.0)}
SETTINGS = [
    *[(name, n, sigma) for name in ("f1", "f2") for n in (200, 2000) for sigma in (0.1, 0.5)],
    ("gu-wahba", 400, 2.0),
]
NEW_ROWS = 300


def replicate(name: str, n: int, sigma: float, seed: int, **options) -> dict[str, float]:
    """Fit one simulated data set, and return the three coverages."""
    rows = simulate(name, n + NEW_ROWS, sigma, seed)
    data, new = rows.iloc[:n], rows.iloc[n:]
    with warnings.catch_warnings():
        # Fits that warn count too, and so do the few new rows beyond the data's range.
        warnings.simplefilter("ignore", bbe.BBEWarning)
        results = bbe.fit(formula(name), data, seed=seed, progress=False, **options)
        prediction = results.get_prediction(new)
    return {
        "pointwise": new["f"].between(*prediction.conf_int(alpha=0.05).T).mean(),
        "predictive": new["y"].between(*prediction.conf_int(obs=True, alpha=0.2).T).mean(),
        "simultaneous": np.mean([covers_curve(results, name, x) for x in inputs(name)]),
    }


def covers_curve(results: bbe.BBEResults, name: str, column: str) -> bool:
    """Whether a term's simultaneous band holds all of the true curve, centred as the term is."""

    def curve(x: pd.Series) -> pd.Series:
        return FUNCTIONS[name](*(x if other == column else 0.5 for other in inputs(name)))

    band = results.partial_effect(f"s({column})", band="simultaneous")
    truth = curve(band[column]) - np.mean(curve(results.model.data[column]))
    return bool(((band["mean_ci_lower"] <= truth) & (truth <= band["mean_ci_upper"])).all())


def summarise(replications: list[dict[str, float]]) -> pd.DataFrame:
    """Return each coverage's mean and standard error over the replications."""
    return pd.DataFrame(replications).agg(["mean", "sem"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()

    print("Coverage in percent (standard error); * marks a miss of the target.\n")
    print(f"| function | n | sigma | {' | '.join(TARGETS)} |\n{'|---' * 6}|")
    for setting in SETTINGS:
        tasks = (delayed(replicate)(*setting, seed) for seed in range(options.replications))
        cells = []
        for measure, mean, error in summarise(Parallel(options.n_jobs)(tasks)).itertuples():
            lowest, highest = TARGETS[measure]
            miss = "" if lowest <= mean <= highest else " *"
            cells.append(f"{100 * mean:.1f} ({100 * error:.1f}){miss}")
        print(f"| {' | '.join([*map(str, setting), *cells])} |", flush=True)


if __name__ == "__main__":
    main()

"""The error and the coverage of curves with ``shape=``, beside the same fits without it.

python -m examples.calibration.shapes [DATA_SETS]
"""

import sys
import warnings

import numpy as np
from scipy.special import expit

import bbeformula as bbe

TRUTHS = {
    "line": lambda x: 2 * x,
    "saturating": lambda x: 0.8 * np.log1p(15 * x),
    "flat, then rising": lambda x: 8 * np.maximum(x - 0.5, 0) ** 2,
    "one step": lambda x: 2 * expit(20 * (x - 0.6)),
    "two steep steps": lambda x: expit(40 * (x - 0.25)) + expit(40 * (x - 0.75)),
    "constant": np.zeros_like,
}


def score(x: np.ndarray, y: np.ndarray, truth: np.ndarray, term: str) -> list[float]:
    """Return the squared error, the coverage, and whether the shape was said to be contradicted."""
    results = bbe.fit(f"y ~ {term}", {"x": x, "y": y}, chains=1, draws=400)
    draws = results.predict_draws()
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return [
        np.mean((draws.mean(axis=0) - truth) ** 2),
        np.mean((lower <= truth) & (truth <= upper)),
        any("contradict" in text for text in results.record.notes),
    ]


def main(count: int) -> None:
    warnings.simplefilter("ignore", bbe.BBEWarning)
    print("truth, rows: RMSE over the free curve's; coverage (s.e.); the free curve's; warnings")
    for name, function in TRUTHS.items():
        for rows in (80, 400):
            scores = []
            for rng in map(np.random.default_rng, range(count)):
                x = rng.random(rows)
                given = x, function(x) + rng.normal(0, 0.3, rows), function(x)
                scores.append([score(*given, t) for t in ("s(x)", 's(x, shape="increasing")')])
            free, shaped = np.mean(scores, axis=0)
            error = np.std(scores, axis=0)[1, 1] / np.sqrt(count)
            print(
                f"{name}, {rows}: {np.sqrt(shaped[0] / free[0]):.3f}; {shaped[1]:.1%} "
                f"({error:.1%}); {free[1]:.1%}; {shaped[2] * count:.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)

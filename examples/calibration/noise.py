"""Measure the bands and the error under correlated, heavy-tailed and uneven noise.

Run as ``python -m examples.calibration.noise``. It needs R, since mgcv fits the same data. Each fit
has one chain of 400 draws, and is judged at its own rows, or at new ones if sigma has a formula.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bbeformula as bbe

RHO, DF, SIGMA = 0.8, 2, 0.3
CURVES = {
    "wave": lambda x: np.sin(2 * np.pi * x),
    "peak": lambda x: x + 2 * np.exp(-((16 * (x - 0.5)) ** 2)),
    "line": lambda x: x,
}
SETTINGS = [("line", 100), ("wave", 200), ("peak", 400)]
END, NEW_ROWS = 0.2, 500  # the share of the range that counts as an end, and the rows at each


def correlated(rng, x):
    """Return stationary AR(1) noise of unit variance, in the order of the rows."""
    shocks = rng.normal(size=len(x))
    shocks[1:] *= np.sqrt(1 - RHO**2)
    return lfilter([1], [1, -RHO], shocks)


def heavy(rng, x):
    return rng.standard_t(DF, len(x))


def uneven(rng, x):
    """Return noise that is a tenth as large at 0 as at 1."""
    return rng.normal(size=len(x)) * (0.2 + 1.8 * x**2)


def simulate(noise, curve: str, x: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    mean = CURVES[curve](x)
    return pd.DataFrame({"x": x, "mean": mean, "y": mean + SIGMA * noise(rng, x)})


def data_sets(noise, curve: str, rows: int, count: int) -> list[pd.DataFrame]:
    x = np.linspace(0, 1, rows)
    return [simulate(noise, curve, x, np.random.default_rng([seed, rows])) for seed in range(count)]


def predict(formula: str, data: pd.DataFrame, new: pd.DataFrame, **options) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        results = bbe.fit(formula, data, chains=1, draws=400, progress=False, **options)
    return results.get_prediction(new).summary_frame()


def predict_in_mgcv(model: str, sets: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Fit each set with the model of this name in noise.R. A fit that fails gives NaN."""
    with tempfile.TemporaryDirectory() as scratch:
        pd.concat(sets, keys=range(len(sets)), names=["set"]).to_csv(Path(scratch, "in.csv"))
        subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), model], cwd=scratch, check=True
        )
        return [
            own.set_axis(sets[0].index)
            for _, own in pd.read_csv(Path(scratch, "out.csv")).groupby("set")
        ]


def judge(data: pd.DataFrame, predicted: pd.DataFrame) -> dict[str, float]:
    covered = data["mean"].between(predicted["mean_ci_lower"], predicted["mean_ci_upper"])
    squares = (predicted["mean"] - data["mean"]) ** 2
    return {"coverage": 100 * covered.mean(), "error": np.sqrt(squares.mean(skipna=False))}


def against_mgcv(model: str, sets: list[pd.DataFrame], formula: str, **options) -> list[str]:
    """Return both coverages, both mean RMSEs and their ratio, and how often mgcv failed."""
    ours = pd.DataFrame([judge(data, predict(formula, data, data, **options)) for data in sets])
    theirs = pd.DataFrame(map(judge, sets, predict_in_mgcv(model, sets))).dropna()
    paired = ours.error[theirs.index]
    ratio = paired.mean() / theirs.error.mean()
    of_ratio = (paired - ratio * theirs.error).sem() / theirs.error.mean()
    coverages = with_error(ours.coverage), with_error(theirs.coverage)
    errors = f"{paired.mean():.4f}", f"{theirs.error.mean():.4f}", f"{ratio:.2f} ({of_ratio:.2f})"
    return [*coverages, *errors, str(len(sets) - len(theirs))]


def coverage_at_the_ends(curve: str, data: pd.DataFrame, seed: int) -> dict[str, float]:
    """Return the percentage of new responses in their 95% predictive intervals."""
    rng = np.random.default_rng(seed)
    x = rng.uniform([[0], [1 - END]], [[END], [1]], (2, NEW_ROWS)).ravel()
    new = simulate(uneven, curve, x, rng)
    predicted = predict("y ~ s(x)", data, new, sigma="~ s(x)")
    covered = 100 * new.y.between(predicted["obs_ci_lower"], predicted["obs_ci_upper"])
    return {"quiet": covered[:NEW_ROWS].mean(), "noisy": covered[NEW_ROWS:].mean()}


def with_error(values: pd.Series) -> str:
    return f"{values.mean():.1f} ({values.sem():.1f})"


def print_row(*cells) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_heading(*cells) -> None:
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_comparison(model: str, noise, count: int, formula: str, **options) -> None:
    if shutil.which("Rscript") is None:
        raise SystemExit("This study needs R and mgcv. On Debian: apt install r-cran-mgcv")
    theirs = f"{model}'s"
    print_heading("curve", "rows", "coverage", theirs, "RMSE", theirs, "ratio", f"{model} failed")
    for curve, rows in SETTINGS:
        sets = data_sets(noise, curve, rows, count)
        print_row(curve, rows, *against_mgcv(model, sets, formula, **options))


def print_ends(count: int) -> None:
    print_heading("curve", "rows", "quiet end", "noisy end")
    for curve, rows in SETTINGS:
        sets = enumerate(data_sets(uneven, curve, rows, count))
        table = pd.DataFrame([coverage_at_the_ends(curve, data, seed) for seed, data in sets])
        print_row(curve, rows, with_error(table.quiet), with_error(table.noisy))


STUDIES = {
    "ar": partial(print_comparison, "gamm", correlated, formula="y ~ s(x) + ar(x)"),
    "student-t": partial(print_comparison, "scat", heavy, formula="y ~ s(x)", family="student-t"),
    "sigma": print_ends,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    for name in options.only:
        STUDIES[name](options.replications)


if __name__ == "__main__":
    main()

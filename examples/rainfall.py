"""Fit summer rainfall over the United States under two priors, compare them, and draw a map."""

import warnings
from pathlib import Path

import pandas as pd

import bbeformula as bbe

EXAMPLES = Path(__file__).parent


def main():
    stations = pd.read_csv(EXAMPLES / "data" / "rainfall_us.csv")

    fits = {}
    for prior in ("penalty-induced", "adaptive"):
        with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):  # see the output
            fits[prior] = bbe.fit("precip ~ te(lon, lat)", stations, prior=prior, seed=0)
            print(fits[prior].summary(), fits[prior].loo(), sep="\n\n", end="\n\n")

    cv = fits["penalty-induced"].cross_validate(folds="fold", chains=1, draws=1000)
    print(cv, end="\n\n")
    print(f"20-fold CV error: {cv.rmse:.1f} tenths of a millimetre, with the paper's prior")

    path = EXAMPLES / "output" / "rainfall.png"
    path.parent.mkdir(exist_ok=True)
    fits["penalty-induced"].plot(aspect="lonlat").savefig(path, dpi=150)
    print(f"Saved the map of the paper's surface to {path}")


if __name__ == "__main__":
    main()

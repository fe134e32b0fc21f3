"""Fit summer rainfall over the United States under two priors, score both, and draw a map."""

import warnings
from pathlib import Path

import pandas as pd

import bbeformula as bbe

EXAMPLES = Path(__file__).parent


def main():
    stations = pd.read_csv(EXAMPLES / "data" / "rainfall_us.csv")
    warnings.simplefilter("ignore", bbe.PriorWarning)  # the folds would repeat the fit's

    fits, errors = {}, {}
    for prior in ("penalty-induced", "adaptive"):
        with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):  # see the summary
            fits[prior] = bbe.fit("precip ~ te(lon, lat)", stations, prior=prior, seed=0)
        print(fits[prior].summary(), end="\n\n")
        cv = fits[prior].cross_validate(folds="fold", chains=1, draws=500, n_jobs=-1)
        print(cv, end="\n\n")
        errors[prior] = cv.rmse
    for prior, error in errors.items():
        print(f"20-fold CV error: {error:.1f} tenths of a millimetre, with the {prior} prior")

    path = EXAMPLES / "output" / "rainfall.png"
    path.parent.mkdir(exist_ok=True)
    fits["penalty-induced"].plot().savefig(path, dpi=150)
    print(f"Saved the map of the paper's surface to {path}")


if __name__ == "__main__":
    main()

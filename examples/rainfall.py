"""Fit summer rainfall over the United States, cross-validate the fit, and draw its map."""

from pathlib import Path

import pandas as pd

import bbeformula as bbe

EXAMPLES = Path(__file__).parent


def main():
    stations = pd.read_csv(EXAMPLES / "data" / "rainfall_us.csv")
    results = bbe.fit("precip ~ te(lon, lat)", stations, seed=0)
    print(results.summary(), end="\n\n")

    cv = results.cross_validate(folds="fold", n_jobs=-1)
    print(cv)
    print(f"\n20-fold CV error: {cv.rmse:.1f} tenths of a millimetre")

    path = EXAMPLES / "output" / "rainfall.png"
    path.parent.mkdir(exist_ok=True)
    results.plot().savefig(path, dpi=150)
    print(f"Saved the map of the fitted surface to {path}")


if __name__ == "__main__":
    main()

"""Set the paper's and the adaptive prior beside a thin-plate spline on eight real surfaces.

Run as ``python -m examples.benchmarks.surfaces``. It needs R with the fields package, which
supplies the data and the spline; the figures are mean RMSEs over five folds.
"""

import subprocess
import warnings
from pathlib import Path

import pandas as pd

import bbeformula as bbe
from examples.benchmarks import measure
from examples.paper.datasets import OUTPUT


def errors(data: pd.DataFrame) -> dict[str, float]:
    record = {"rows": len(data)}
    for prior in ("penalty-induced", "adaptive"):
        model = bbe.BBEModel.from_formula("y ~ te(x1, x2)", data, prior=prior)
        record[prior] = model.cross_validate(folds="fold", chains=2, n_jobs=-1).rmse
    by_fold = [measure.rmse(fold["thin_plate"], fold["y"]) for _, fold in data.groupby("fold")]
    return {**record, "thin plate": sum(by_fold) / len(by_fold)}


def main():
    warnings.simplefilter("ignore", bbe.BBEWarning)
    folder = OUTPUT / "surfaces"
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    table = {path.stem: errors(pd.read_csv(path)) for path in sorted(folder.glob("*.csv"))}
    measure.show(pd.DataFrame.from_dict(table, orient="index"))


if __name__ == "__main__":
    main()

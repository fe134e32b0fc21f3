"""Time intervals at 50,000 new rows beside mgcv's ``predict(se.fit=TRUE)``, on one thread each.

Run as ``python -m examples.benchmarks.intervals [row ...]``. Our frame has credible and predictive
intervals from 4,000 draws; mgcv gives a standard error.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from examples.benchmarks import measure
from examples.paper.functions import formula, simulate

NEW_ROWS = 50_000
REPEATS = 3


class Row(NamedTuple):
    function: str
    rows: int
    sigma: float
    ours: str
    theirs: str


ROWS = {
    "four-curves": Row("gu-wahba", 2_000, 2, formula("gu-wahba"), formula("gu-wahba", "k=20")),
    "few-rows": Row("gu-wahba", 100, 2, formula("gu-wahba"), formula("gu-wahba", "k=20")),
    "surface": Row("f5", 4_000, 0.5, formula("f5"), formula("f5", "k=15")),
    "by": Row("f1", 2_000, 0.5, "y ~ s(x1, by=g)", "y ~ g + s(x1, by=g, k=20)"),
    "re": Row("f1", 2_000, 0.5, "y ~ s(x1) + re(site)", "y ~ s(x1, k=20) + s(site, bs='re')"),
}


def make_data(row: Row, rows: int, seed: int) -> pd.DataFrame:
    return simulate(row.function, rows, row.sigma, seed).assign(
        g=[f"g{i}" for i in np.arange(rows) % 8], site=[f"s{i}" for i in np.arange(rows) % 200]
    )


def time_ours(name: str, new_rows: int = NEW_ROWS) -> dict[str, float]:
    row = ROWS[name]
    results = measure.quiet_fit(row.ours, make_data(row, row.rows, 0))
    new = make_data(row, new_rows, 1)

    def prediction(frame):
        return results.get_prediction(frame, extrapolate="constant")

    prediction(new.head(100)).summary_frame()  # loads the libraries
    return {
        "summary_frame": measure.timed(lambda: prediction(new).summary_frame(), REPEATS)[1],
        "se_mean": measure.timed(lambda: prediction(new).se_mean, REPEATS)[1],
        "peak MB": measure.peak_megabytes(),
    }


def time_mgcv(name: str) -> float:
    if shutil.which("Rscript") is None:
        raise SystemExit("This benchmark needs R and mgcv. On Debian: apt install r-cran-mgcv")
    row = ROWS[name]
    command = ["Rscript", Path(__file__).with_suffix(".R"), row.theirs, str(REPEATS)]
    with tempfile.TemporaryDirectory() as scratch:
        make_data(row, row.rows, 0).to_csv(Path(scratch, "train.csv"), index=False)
        make_data(row, NEW_ROWS, 1).to_csv(Path(scratch, "new.csv"), index=False)
        environment = os.environ | measure.ONE_THREAD
        return float(subprocess.check_output(command, cwd=scratch, env=environment))


def main() -> None:
    names = measure.parse_choices(argparse.ArgumentParser(description=__doc__), ROWS).names
    times = [{"mgcv": time_mgcv(name)} | measure.in_new_process(time_ours, name) for name in names]
    table = pd.DataFrame(times, index=names)
    measure.show(table.assign(ratio=table["summary_frame"] / table["mgcv"]))


if __name__ == "__main__":
    main()

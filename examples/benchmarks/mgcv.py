"""Fit the same data with R's mgcv, in a warm process of its own and on one thread."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from examples.benchmarks.measure import ONE_THREAD, PATIENCE


class Fit(NamedTuple):
    seconds: float
    megabytes: float
    predictions: np.ndarray


def fit(call: str, train: pd.DataFrame, test: pd.DataFrame, repeats: int = 1) -> Fit:
    """Run an R call such as ``gam(y ~ s(x))`` on ``train``, and predict ``test``."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This benchmark needs R and mgcv. On Debian: apt install r-cran-mgcv")
    script = Path(__file__).with_suffix(".R")
    with tempfile.TemporaryDirectory() as scratch:
        train.to_csv(Path(scratch, "train.csv"), index=False)
        test.to_csv(Path(scratch, "test.csv"), index=False)
        subprocess.run(
            ["Rscript", script, call, str(repeats), str(PATIENCE)],
            cwd=scratch,
            env=os.environ | ONE_THREAD,
            check=True,
        )
        output = np.genfromtxt(Path(scratch, "out.txt"))
    return Fit(output[0], output[1], output[2:])

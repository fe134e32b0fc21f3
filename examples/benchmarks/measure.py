"""Measure time, memory and mixing, and let the command line choose what to measure."""

import argparse
import multiprocessing
import os
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import bbeformula as bbe

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

# A fit is timed up to REPEATS times, but not again once PATIENCE seconds have gone.
REPEATS = 5
PATIENCE = 4.0


def parse_choices(parser: argparse.ArgumentParser, choices: Iterable[str]) -> argparse.Namespace:
    """Read the command line; its ``names`` are those of the choices given, by default all."""
    choices = list(choices)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(choices)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(choices):
        parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(choices)}")
    arguments.names = arguments.names or choices
    return arguments


def in_new_process(function: Callable, *arguments):
    """Call a function in a fresh interpreter on one thread, so that its peak memory is its own."""
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """Give the most memory that this process has held, where Linux tells it."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024


def timed(function: Callable, repeats: int = 1):
    """Give a function's result and the median of its times."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < PATIENCE:
        result = None  # Free the last result first, or it would count towards the peak.
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, statistics.median(seconds)


def quiet_fit(formula: str, data: pd.DataFrame, **options) -> bbe.BBEResults:
    """Fit without warnings or a bar; the tables report the mixing themselves."""
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        return bbe.fit(formula, data, seed=0, progress=False, **options)


def timed_fit(formula: str, data: pd.DataFrame, repeats: int = 1, **options):
    """Time a default fit, after a small one has loaded the libraries."""
    quiet_fit(
        formula, data.sample(min(len(data), 1_200), random_state=0), chains=2, draws=20, **options
    )
    return timed(lambda: quiet_fit(formula, data, **options), repeats)


def mixing(results: bbe.BBEResults) -> dict[str, float]:
    """Give the smallest bulk ESS and the largest R-hat among all the columns of the draws."""
    diagnostics = results.diagnostics
    return {"ESS": diagnostics["ess_bulk"].min(), "R-hat": diagnostics["r_hat"].max()}


def rmse(estimate, truth) -> float:
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format="{:.4g}".format, na_rep="-"), end="\n\n", flush=True)

"""Measure large fits, large predictions and parallel folds.

Run as ``python -m examples.benchmarks.scaling [item ...]``. Memory is the whole process's peak,
the data included. The item ``real`` needs R.
"""

import argparse
import warnings
from functools import partial

import pandas as pd

import bbeformula as bbe
from examples.benchmarks import many_terms, measure
from examples.benchmarks.real_models import RealModel
from examples.paper.datasets import load
from examples.paper.functions import formula, simulate


def fit_simulated(name: str, n: int, sigma: float) -> dict[str, float]:
    data = simulate(name, n, sigma)
    results, seconds = measure.timed_fit(formula(name), data)
    megabytes = measure.peak_megabytes()
    test = data.head(20_000)
    error = measure.rmse(results.predict(test), test["f"])
    return {"seconds": seconds, "MB": megabytes, **measure.mixing(results), "error": error}


def fits(name: str, sizes: list[int], sigmas: list[float]) -> dict:
    return {
        f"{name}, n = {n:,}, sigma = {sigma}": measure.in_new_process(fit_simulated, name, n, sigma)
        for n in sizes
        for sigma in sigmas
    }


def hard_models() -> dict:
    """Time the shapes of model that cost the most."""
    many, rain = many_terms.curves_formula, load("rainfall_us")
    cases = {
        "40 curves": (many(40), many_terms.curves(40, 5_000)),
        "20 correlated curves": (many(20), many_terms.curves(20, 5_000, correlation=0.8)),
        "a curve and 40 by level": ("y ~ s(x) + s(x, by=g)", many_terms.levels(40, 1_200)),
        "a surface and a curve": ("precip ~ te(lon, lat) + s(elevation)", rain),
        "2 curves, 3,000 intercepts": (
            "y ~ s(x) + s(z) + re(g)",
            many_terms.intercepts(3_000, 12_000),
        ),
        "a surface, 3,000 intercepts": (
            "y ~ te(x, z) + re(g)",
            many_terms.intercepts(3_000, 12_000),
        ),
        "500 pooled curves": ('y ~ s(x) + s(x, g, bs="fs")', many_terms.levels(500, 10_000)),
        "a series with ar()": ("y ~ s(t) + ar(t)", many_terms.series(100_000)),
    }
    table = {}
    for label, case in cases.items():
        results, seconds = measure.timed_fit(*case)
        table[label] = {"seconds": seconds, **measure.mixing(results)}
    return table


def hard_real_models() -> dict:
    """Time models of R's data whose posteriors are hard to explore."""
    cases = {
        "bacteria": RealModel(
            "MASS::bacteria", 'y ~ trt + s(week) + s(week, ID, bs="fs")', {"family": "binomial"}
        ),
        "lynx": RealModel("data.frame(t = 1:114, y = c(lynx))", "y ~ s(t) + ar(t)"),
    }
    table = {}
    for label, case in cases.items():
        results, seconds = measure.timed_fit(case.formula, case.read(), **case.options)
        table[label] = {"seconds": seconds, **measure.mixing(results)}
    return table


def predict_many() -> dict:
    results = measure.quiet_fit(formula("f5", "bounds=(0, 1)"), simulate("f5", 4_000, 0.5))
    new = simulate("f5", 200_000, 0.5)
    work = {
        "200,000 means": lambda: results.predict(new),
        "200,000 intervals": lambda: results.get_prediction(new).summary_frame(),
    }
    return {
        label: {"seconds": measure.timed(function)[1], "MB": measure.peak_megabytes()}
        for label, function in work.items()
    }


def parallel_folds() -> dict:
    """Time the rainfall folds. joblib starts its workers once, and keeps them for later calls."""
    warnings.simplefilter("ignore", bbe.BBEWarning)
    results = measure.quiet_fit("precip ~ te(lon, lat)", load("rainfall_us"))

    def seconds(n_jobs: int) -> float:
        options = {"folds": "fold", "n_jobs": n_jobs, "progress": False}
        return measure.timed(lambda: results.cross_validate(**options))[1]

    runs = {"n_jobs=1": 1, "n_jobs=2, starting the workers": 2, "n_jobs=2, workers running": 2}
    times = {label: seconds(n_jobs) for label, n_jobs in runs.items()}
    return {
        label: {"seconds": own, "speed-up": times["n_jobs=1"] / own} for label, own in times.items()
    }


def adaptive_cost() -> dict:
    """Time the adaptive prior beside the paper's."""
    cases = {
        "rainfall": ("precip ~ te(lon, lat)", load("rainfall_us")),
        "f2, n = 2,000": (formula("f2"), simulate("f2", 2_000, 0.5)),
        "f5, n = 4,000": (formula("f5"), simulate("f5", 4_000, 0.5)),
    }
    table = {}
    for label, case in cases.items():
        measure.quiet_fit(*case, draws=20)
        default, adaptive = (
            measure.timed(partial(measure.quiet_fit, *case, prior=prior), measure.REPEATS)[1]
            for prior in ("penalty-induced", "adaptive")
        )
        table[label] = {"default": default, "adaptive": adaptive, "ratio": adaptive / default}
    return table


ITEMS = {
    "rows": lambda: fits("f4", [10**5, 10**7], [0.5]),
    "terms": lambda: measure.in_new_process(hard_models),
    "real": lambda: measure.in_new_process(hard_real_models),
    "f7": lambda: fits("f7", [40_000], [0.1, 0.5]),
    "predict": lambda: measure.in_new_process(predict_many),
    "parallel": parallel_folds,
    "adaptive": adaptive_cost,
}


def main():
    for name in measure.parse_choices(argparse.ArgumentParser(description=__doc__), ITEMS).names:
        measure.show(pd.DataFrame.from_dict(ITEMS[name](), orient="index"))


if __name__ == "__main__":
    main()

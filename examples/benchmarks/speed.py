"""Time a default fit beside mgcv's point estimate, on the same data and one thread each.

Run as ``python -m examples.benchmarks.speed [row ...]``. A time counts only if the chains have
mixed: bulk ESS at least 400 and R-hat at most 1.01.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from examples.benchmarks import many_terms, measure, mgcv
from examples.paper.datasets import load
from examples.paper.functions import formula, simulate

ERROR_ROWS = 20_000
ONE_FIT_PER_LEVEL = "ours, level by level"


class Row(NamedTuple):
    data: Callable[[], pd.DataFrame]
    formula: str
    peer: str
    family: str = "gaussian"


def gam(formula: str) -> str:
    return f"gam({formula}, method='REML')"


def bam(formula: str) -> str:
    return f"bam({formula}, discrete=TRUE)"


def simulated(name: str, n: int, sigma: float, peer: Callable, k: int) -> Row:
    return Row(partial(simulate, name, n, sigma), formula(name), peer(formula(name, f"k={k}")))


def curves(count: int, n: int) -> Row:
    peer = bam(many_terms.curves_formula(count, "k=20"))
    return Row(partial(many_terms.curves, count, n), many_terms.curves_formula(count), peer)


def four_curves(family: str, n: int, intercept: float = 0.0) -> Row:
    data = partial(many_terms.binary if family == "binomial" else many_terms.counts, n, intercept)
    peer = bam(formula("gu-wahba", "k=20") + f", family={family}")
    return Row(data, formula("gu-wahba"), peer, family)


ROWS = {
    "f2": simulated("f2", 2_000, 0.5, gam, k=40),
    "f5": simulated("f5", 4_000, 0.5, gam, k=15),
    "rainfall": Row(
        partial(load, "rainfall_us"), "precip ~ te(lon, lat)", gam("precip ~ te(lon, lat, k=20)")
    ),
    "co2": Row(partial(load, "co2"), "co2 ~ te(lon, lat)", bam("co2 ~ te(lon, lat, k=c(30, 26))")),
    "f6": simulated("f6", 4_000, 0.5, gam, k=8),
    "gu-wahba": simulated("gu-wahba", 4_000, 2, gam, k=20),
    "f4-million": simulated("f4", 1_000_000, 0.5, bam, k=15),
    "gu-wahba-million": simulated("gu-wahba", 1_000_000, 2, bam, k=20),
    "10-curves": curves(10, 2_000),
    "20-curves": curves(20, 5_000),
    "10-curves-long": curves(10, 100_000),
    "40-levels": Row(partial(many_terms.levels, 40, 1_200), "y ~ s(x, by=g)", ONE_FIT_PER_LEVEL),
    "binary": four_curves("binomial", 100_000),
    "binary-million": four_curves("binomial", 1_000_000),
    "binary-rare": four_curves("binomial", 300_000, intercept=-6),
    "poisson": four_curves("poisson", 100_000),
    "poisson-million": four_curves("poisson", 1_000_000),
    "poisson-rare": four_curves("poisson", 100_000, intercept=-6),
}


def truth(name: str, data: pd.DataFrame) -> pd.DataFrame:
    """Give rows with the true mean in the column ``f``, which for rainfall is unknown."""
    if name == "co2":
        return load("co2_truth").rename(columns={"co2": "f"})
    return data.head(ERROR_ROWS) if "f" in data else data.assign(f=np.nan)


def time_ours(name: str) -> dict[str, float]:
    data = ROWS[name].data()
    results, seconds = measure.timed_fit(
        ROWS[name].formula, data, measure.REPEATS, family=ROWS[name].family
    )
    megabytes = measure.peak_megabytes()
    test = truth(name, data)
    error = measure.rmse(results.predict(test), test["f"])
    return {"seconds": seconds, **measure.mixing(results), "error": error, "MB": megabytes}


def time_each_level(data: pd.DataFrame) -> mgcv.Fit:
    """Fit a curve to each level of ``g`` on its own."""
    seconds, predictions = 0.0, []
    measure.quiet_fit("y ~ s(x)", data.head(30))
    for _, rows in data.groupby("g"):
        results, own = measure.timed(partial(measure.quiet_fit, "y ~ s(x)", rows))
        seconds += own
        predictions.append(results.fittedvalues)
    return mgcv.Fit(
        seconds, measure.peak_megabytes(), pd.concat(predictions).sort_index().to_numpy()
    )


def run(name: str) -> dict[str, object]:
    row = ROWS[name]
    ours = measure.in_new_process(time_ours, name)
    data = row.data()
    test = truth(name, data)
    if row.peer == ONE_FIT_PER_LEVEL:
        peer = measure.in_new_process(time_each_level, data)
    else:
        peer = mgcv.fit(row.peer, data, test, measure.REPEATS)
    ratio = ours["seconds"] / peer.seconds
    print(f"{name}: {ours['seconds']:.2f} s, mgcv {peer.seconds:.2f} s", file=sys.stderr)
    return {
        "seconds": ours["seconds"],
        "mgcv seconds": peer.seconds,
        "ratio": ratio,
        "ESS": ours["ESS"],
        "R-hat": ours["R-hat"],
        "error": ours["error"],
        "mgcv error": measure.rmse(peer.predictions, test["f"]),
        "MB": ours["MB"],
        "mgcv MB": peer.megabytes,
    }


def main():
    names = measure.parse_choices(argparse.ArgumentParser(description=__doc__), ROWS).names
    measure.show(pd.DataFrame([run(name) for name in names], index=names))


if __name__ == "__main__":
    main()

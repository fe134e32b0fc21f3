"""Time the kinds of model that applied papers fit, beside mgcv, on one thread each.

Run as ``python -m examples.benchmarks.applied [model ...]``. It needs R with its recommended
packages. A time counts only if the chains have mixed: bulk ESS at least 400 and R-hat at most 1.01.
Where there is ``ar()``, mgcv is told the true correlation, which we estimate.
"""

import argparse
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from examples.benchmarks import measure, mgcv
from examples.benchmarks.real_models import RealModel

RHO = 0.6


class Model(NamedTuple):
    """Data with the response ``y``, our formula and family, and mgcv's call."""

    data: Callable[[], pd.DataFrame]
    formula: str
    family: str
    peer: str


def layout(rows: int, levels: int = 1) -> tuple[pd.DataFrame, np.ndarray, np.random.Generator]:
    """Give three uniform inputs and a factor ``g`` in runs, its codes, and the generator."""
    rng, codes = np.random.default_rng(0), np.arange(rows) * levels // rows
    data = pd.DataFrame(rng.random((rows, 3)), columns=["x", "z", "w"])
    return data.assign(g=[f"g{code}" for code in codes]), codes, rng


def hill(data: pd.DataFrame, centre: float | np.ndarray = 0.4) -> pd.Series:
    return np.exp(-8 * ((data.x - centre) ** 2 + (data.z - 0.6) ** 2))


def correlated_noise(series: int, length: int, rng: np.random.Generator) -> np.ndarray:
    return lfilter([0.4], [1, -RHO], rng.normal(size=(series, length))).ravel()


def surfaces_by_factor() -> pd.DataFrame:
    data, codes, rng = layout(3_000, 4)
    return data.assign(y=rng.poisson(np.exp(2 * hill(data, 0.2 + 0.2 * codes))))


def pooled_counts() -> pd.DataFrame:
    data, codes, rng = layout(2_000, 25)
    level, phase = rng.normal(0, 0.4, (2, 25))[:, codes]
    return data.assign(y=rng.poisson(np.exp(1 + level + np.sin(6 * data.x + phase))))


def interactions() -> pd.DataFrame:
    data, _, rng = layout(3_000)
    linear = hill(data) + np.sin(5 * data.w) * data.x + data.z / 2
    return data.assign(y=rng.poisson(np.exp(linear)))


def surface_in_series() -> pd.DataFrame:
    data, _, rng = layout(3_000)
    return data.assign(t=data.index, y=2 * hill(data) + correlated_noise(1, 3_000, rng))


def pooled_series() -> pd.DataFrame:
    data, codes, rng = layout(2_000, 20)
    t, (level, phase) = data.index % 100, rng.normal(0, 0.4, (2, 20))[:, codes]
    mean = level + np.sin(t / 16 + phase)
    return data.assign(t=t, first=(t == 0) * 1, y=mean + correlated_noise(20, 100, rng))


def small_gamma() -> pd.DataFrame:
    data, _, rng = layout(200)
    return data.assign(y=rng.gamma(4, np.exp(2 * hill(data)) / 4))


def unlike_subjects() -> pd.DataFrame:
    data, codes, rng = layout(2_000, 200)
    return data.assign(y=rng.binomial(1, expit(np.sin(6 * data.x) + rng.normal(0, 3, 200)[codes])))


def crossed() -> pd.DataFrame:
    data, codes, rng = layout(20_000, 1_000)
    items, (of_g, of_h) = rng.permutation(codes), rng.normal(0, 0.8, (2, 1_000))
    y = rng.binomial(1, expit(np.sin(6 * data.x) + of_g[codes] + of_h[items]))
    return data.assign(h=[f"h{item}" for item in items], y=y)


def real(source: str, formula: str, family: str, peer: str) -> Model:
    return Model(RealModel(source, formula).read, formula, family, peer)


BOSTON = "y ~ chas + " + " + ".join(
    f"s({name})" for name in ["crim", "indus", "nox", "rm", "age", "dis", "tax", "ptratio", "lstat"]
)
TI = "y ~ s(x) + s(z) + s(w) + ti(x, z) + ti(x, w) + ti(z, w)"

MODELS = {
    "surfaces-by-factor": Model(
        surfaces_by_factor,
        "y ~ g + te(x, z, by=g)",
        "poisson",
        "gam(y ~ g + te(x, z, by=g, k=7), family=poisson, method='REML')",
    ),
    "pooled-counts": Model(
        pooled_counts,
        'y ~ s(x) + s(x, g, bs="fs")',
        "poisson",
        "gam(y ~ s(x) + s(x, g, bs='fs'), family=poisson, method='REML')",
    ),
    "interactions": Model(interactions, TI, "poisson", f"gam({TI}, family=poisson, method='REML')"),
    "ar-surface": Model(
        surface_in_series,
        "y ~ te(x, z) + ar(t)",
        "gaussian",
        f"bam(y ~ te(x, z, k=10), rho={RHO})",
    ),
    "ar-pooled": Model(
        pooled_series,
        'y ~ s(t) + s(t, g, bs="fs") + ar(t, by=g)',
        "gaussian",
        f"bam(y ~ s(t) + s(t, g, bs='fs'), rho={RHO}, AR.start=first == 1)",
    ),
    "gamma-surface": Model(
        small_gamma,
        "y ~ te(x, z)",
        "gamma",
        "gam(y ~ te(x, z, k=7), family=Gamma('log'), method='REML')",
    ),
    "unlike-subjects": Model(
        unlike_subjects,
        "y ~ s(x) + re(g)",
        "binomial",
        "gam(y ~ s(x) + s(g, bs='re'), family=binomial, method='REML')",
    ),
    "crossed": Model(
        crossed,
        "y ~ s(x) + re(g) + re(h)",
        "binomial",
        "bam(y ~ s(x) + s(g, bs='re') + s(h, bs='re'), family=binomial, discrete=TRUE)",
    ),
    "boston": real(
        "transform(MASS::Boston, y = log(medv))",
        BOSTON,
        "gaussian",
        f"gam({BOSTON}, method='REML')",
    ),
    "quakes": real(
        "transform(quakes, y = stations)",
        "y ~ te(long, lat) + s(mag) + s(depth)",
        "negative-binomial",
        "gam(y ~ te(long, lat, k=10) + s(mag) + s(depth), family=nb(), method='REML')",
    ),
}


def time_ours(name: str) -> dict[str, float]:
    model = MODELS[name]
    data = model.data()
    measure.quiet_fit("y ~ s(x)", small_gamma(), draws=20)  # loads the libraries
    results, seconds = measure.timed(
        lambda: measure.quiet_fit(model.formula, data, family=model.family), measure.REPEATS
    )
    return {"seconds": seconds, **measure.mixing(results)}


def run(name: str) -> dict[str, float]:
    ours, data = measure.in_new_process(time_ours, name), MODELS[name].data()
    peer = mgcv.fit(MODELS[name].peer, data, data.head(), measure.REPEATS).seconds
    seconds = ours.pop("seconds")
    print(f"{name}: {seconds:.2f} s, mgcv {peer:.2f} s", file=sys.stderr)
    times = {"seconds": seconds, "mgcv seconds": peer, "ratio": seconds / peer}
    return {"rows": len(data), **times, **ours}


def main():
    names = measure.parse_choices(argparse.ArgumentParser(description=__doc__), MODELS).names
    measure.show(pd.DataFrame([run(name) for name in names], index=names))


if __name__ == "__main__":
    main()

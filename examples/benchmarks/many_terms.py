"""Simulated data for models of many terms, with the true mean in the column ``f``."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit

from examples.paper.functions import simulate


def curves(count: int, rows: int, correlation: float = 0.0) -> pd.DataFrame:
    """Uniform inputs, noise of sd 1, and sin((2 + i) x) for curve i of the first half."""
    rng = np.random.default_rng(0)
    normal = correlation**0.5 * rng.normal(size=(rows, 1))
    x = stats.norm.cdf(normal + (1 - correlation) ** 0.5 * rng.normal(size=(rows, count)))
    mean = np.sin((2 + np.arange(count // 2)) * x[:, : count // 2]).sum(axis=1)
    return pd.DataFrame(x).add_prefix("x").assign(f=mean, y=mean + rng.normal(size=rows))


def curves_formula(count: int, options: str = "") -> str:
    return "y ~ " + " + ".join(f"s(x{i}{options and ', '}{options})" for i in range(count))


def levels(count: int, rows: int) -> pd.DataFrame:
    """A sine with a phase of its own for each level of ``g``."""
    rng = np.random.default_rng(0)
    x, codes = rng.random(rows), np.arange(rows) % count
    mean = np.sin(6 * x + rng.normal(0, 0.5, count)[codes])
    names = [f"g{code}" for code in codes]
    return pd.DataFrame({"x": x, "g": names, "f": mean, "y": mean + rng.normal(0, 0.3, rows)})


def intercepts(count: int, rows: int) -> pd.DataFrame:
    """A surface in ``x`` and ``z``, and an intercept for each level of ``g``."""
    rng = np.random.default_rng(0)
    (x, z), codes = rng.random((2, rows)), np.arange(rows) % count
    mean = np.sin(6 * x) * (1 + z) + rng.normal(size=count)[codes]
    return pd.DataFrame({"x": x, "z": z, "g": codes, "f": mean, "y": rng.normal(mean, 0.5)})


def series(rows: int) -> pd.DataFrame:
    """A slow sine, under AR(1) noise with a correlation of 0.8."""
    mean = np.sin(np.linspace(0, 12, rows))
    noise = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=rows))
    return pd.DataFrame({"t": np.arange(rows), "f": mean, "y": mean + noise})


def binary(rows: int, intercept: float = 0.0) -> pd.DataFrame:
    """Gu and Wahba's four curves, shrunk, on the scale of the log odds."""
    data = simulate("gu-wahba", rows, 1)
    chance = expit(intercept + (data["f"] - data["f"].mean()) / 3)
    return data.assign(f=chance, y=np.random.default_rng(0).binomial(1, chance))


def counts(rows: int, intercept: float = 0.0) -> pd.DataFrame:
    """The same curves, on the scale of a Poisson's log mean."""
    data = simulate("gu-wahba", rows, 1)
    mean = np.exp(intercept + (data["f"] - data["f"].mean()) / 3)
    return data.assign(f=mean, y=np.random.default_rng(0).poisson(mean))

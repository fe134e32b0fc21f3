"""Simulated rows, and ways to cut them into partitions."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.special import expit


def simulate(rows, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.random(rows) for name in ("x", "z", "u")})
    kind, site = rng.integers(3, size=rows), rng.integers(12, size=rows)
    data["g"], data["site"] = np.array(["a", "b", "c"])[kind], site
    data["w"], data["t"] = rng.integers(1, 4, rows), rng.uniform(1, 2, rows)
    eta = np.sin(5 * data.x) + 0.5 * data.u + 0.3 * kind + rng.normal(0, 0.3, 12)[site] - 0.5
    data["y"] = eta + data.z**2 + rng.normal(0, 0.5, rows)
    data["event"] = (rng.random(rows) < expit(eta)).astype(int)
    data["count"] = rng.poisson(data.t * np.exp(eta))
    data["amount"] = rng.gamma(4, np.exp(eta) / 4)
    data["catch"] = rng.gamma(2 * data["count"], 0.5)
    data["share"] = rng.beta(8 * expit(eta), 8 * expit(-eta))
    data["hits"] = rng.binomial(6, data.share)
    data["grade"] = np.digitize(eta + rng.logistic(size=rows), [-1, 0.2, 1.5])
    return data


def from_parts(parts):
    """Make a Dask frame of these very partitions, whatever their types."""
    delayed = [dask.delayed(part, traverse=False) for part in parts]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(delayed, meta=parts[0].iloc[:0], verify_meta=False)


def cut(data, *bounds):
    """Cut at these positions; a repeated one leaves an empty partition."""
    ends = [0, *bounds, len(data)]
    return from_parts([data.iloc[ends[i] : ends[i + 1]] for i in range(len(bounds) + 1)])


def awkward(data):
    """Sort the rows, so that partitions lack levels, and leave some empty or with one row."""
    size = len(data)
    return cut(data.sort_values(["g", "x"]), 0, 1, size // 4, size // 4, size // 2, size - 2)


def unreadable(data):
    """A frame on which any pass fails."""

    def fail():
        raise AssertionError("A partition was read.")

    return dd.from_delayed([dask.delayed(fail)()], meta=data.iloc[:0])

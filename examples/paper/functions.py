"""The test functions of Lim, Pyeon and Jeong, Gu and Wahba's additive model, and data from them.

Every function takes one array per input, each on the unit interval.
"""

import inspect
import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import make_lsq_spline
from scipy.stats import norm


def f1(u):
    return 1 + np.sin(2 * np.pi * u)


def f2(u):
    return f1(u) + np.sin(10 * np.pi * u) / 4


def f3(u1, u2):
    return 1 + np.exp(u1 / (u2 + 1))


def f4(u1, u2):
    return 1 + np.sin(2 * np.pi * (u1 + u2) - np.pi / 2)


def f5(u1, u2):
    bumps = norm.pdf(u1, 1 / 3, 0.1) + norm.pdf(u1, 2 / 3, 0.1) + norm.pdf(u1, 1 / 2, 0.05) / 2
    return 1 + bumps * np.sin(np.pi * u2) / 3


def f6(u1, u2, u3):
    return 1 + np.hypot(u1, u2 * u3 - 1 / (1 + u2 * u3))


def f7(u1, u2, u3):
    return 1 + np.sin(2 * np.pi * (u1 + u2)) * np.cos(2 * np.pi * (u2 + u3))


def gu_wahba(u1, u2, u3, u4):
    """The mean of mgcv's ``gamSim(1)``, in which the last input has no effect."""
    peaks = 0.2 * u3**11 * (10 * (1 - u3)) ** 6 + 10 * (10 * u3) ** 3 * (1 - u3) ** 10
    return 2 * np.sin(np.pi * u1) + np.exp(2 * u2) + peaks


def project(function: Callable, k: int) -> Callable:
    """Project a function in L2 onto ``k`` cubic B-splines with equally spaced knots."""
    knots = np.pad(np.linspace(0, 1, k - 2), 3, mode="edge")
    midpoints = (np.arange(10_000) + 0.5) / 10_000
    spline = make_lsq_spline(midpoints, function(midpoints), knots)
    return lambda u: spline(u)


# The paper's 2 and 15 interior knots.
TRUE_BASIS_SIZE = {"f1*": 6, "f2*": 19}

FUNCTIONS: dict[str, Callable] = {
    "f1": f1,
    "f1*": project(f1, TRUE_BASIS_SIZE["f1*"]),
    "f2": f2,
    "f2*": project(f2, TRUE_BASIS_SIZE["f2*"]),
    "f3": f3,
    "f4": f4,
    "f5": f5,
    "f6": f6,
    "f7": f7,
    "gu-wahba": gu_wahba,
}

NOISE_LEVELS = (0.1, 0.5)


def inputs(name: str) -> list[str]:
    """Name the input columns of a function's data: ``x1``, ``x2``, ..."""
    count = len(inspect.signature(FUNCTIONS[name]).parameters)
    return [f"x{i + 1}" for i in range(count)]


def formula(name: str, options: str = "") -> str:
    """Write a function's model, which mgcv reads too; ``options`` go into every smooth."""
    tail = f", {options}" if options else ""
    columns = inputs(name)
    if name == "gu-wahba" or len(columns) == 1:
        return "y ~ " + " + ".join(f"s({column}{tail})" for column in columns)
    return f"y ~ te({', '.join(columns)}{tail})"


def sample_sizes(name: str) -> tuple[int, int, int]:
    """Give the three sample sizes at which the paper studies a function."""
    return (200, 2_000, 20_000) if len(inputs(name)) == 1 else (400, 4_000, 40_000)


def simulate(
    name: str, n: int, sigma: float, seed: int = 0, *, correlation: float = 0.0
) -> pd.DataFrame:
    """Draw ``n`` rows with uniform inputs, the true mean ``f`` and the response ``y``.

    Each function and size has its own random stream. ``correlation`` is that of the first
    two inputs, which a Gaussian copula ties together.
    """
    rng = np.random.default_rng([zlib.crc32(name.encode()), n, seed])
    data = pd.DataFrame({column: rng.random(n) for column in inputs(name)})
    if correlation:
        latent = 2 * np.sin(np.pi * correlation / 6)
        first, second = norm.ppf(data[["x1", "x2"]]).T
        data["x2"] = norm.cdf(latent * first + np.sqrt(1 - latent**2) * second)
    data["f"] = FUNCTIONS[name](*(data[column].to_numpy() for column in data))
    data["y"] = data["f"] + rng.normal(0, sigma, n)
    return data

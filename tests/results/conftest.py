import warnings

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe


@pytest.fixture(scope="session")
def quick_fit():
    """Fit with few draws, which the mixing check rightly finds too few."""

    def fit(formula, data, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bbe.ConvergenceWarning)
            return bbe.fit(formula, data, **({"chains": 2, "draws": 200, "seed": 0} | options))

    return fit


@pytest.fixture(scope="session")
def data():
    rng, n = np.random.default_rng(1), 300
    frame = pd.DataFrame(
        {
            "x": rng.uniform(10, 30, n),
            "u": rng.random(n),
            "v": rng.random(n),
            "z": rng.normal(size=n),
            "known": rng.normal(size=n),
            "g": rng.choice(["a", "b", "c"], n),
            "site": rng.choice([f"s{i:02}" for i in range(15)], n),
            "w": rng.uniform(0.5, 4, n),
        },
        index=np.arange(n) * 2 + 100,
    )
    site_effects = dict(zip(np.unique(frame.site), rng.normal(0, 0.5, 15), strict=True))
    frame["y"] = np.sin(frame.x / 3) + rng.normal(0, 0.3, n)
    frame["rich"] = (
        np.sin(frame.x / 3) * frame.g.map({"a": 1, "b": -1, "c": 0.5})
        + (2 + np.cos(3 * frame.u)) * frame.z
        + frame.known
        + frame.site.map(site_effects)
        + rng.normal(0, 0.3 / np.sqrt(frame.w))
    )
    frame["height"] = np.sin(3 * frame.u) * frame.v + rng.normal(0, 0.1, n)
    frame["date"] = pd.Timestamp("2019-01-01") + pd.to_timedelta((frame.x * 50).round(), unit="D")
    return frame


@pytest.fixture(scope="session")
def curve(data):
    return bbe.fit("y ~ s(x)", data, seed=0)


@pytest.fixture(scope="session")
def linear(data):
    return bbe.fit("rich ~ z + np.log(x) + C(g)", data, weights="w", seed=0)


@pytest.fixture(scope="session")
def rich(data, quick_fit):
    formula = "rich ~ s(x, by=g) + s(u, by=z) + re(site) + offset(known)"
    return quick_fit(formula, data, weights="w")


@pytest.fixture(scope="session")
def surface(data, quick_fit):
    return quick_fit("height ~ te(u, v, k=6)", data)


@pytest.fixture(scope="session")
def dated(data, quick_fit):
    return quick_fit("y ~ s(date)", data)


@pytest.fixture(scope="session")
def awkward(data, quick_fit):
    """A fit whose names look like HTML, LaTeX and spreadsheet formulas."""
    frame = pd.DataFrame(
        {
            "=1+1": data.y,
            "$x^$": data.x,
            "a_b & 50%": data.z,
            "<script>": data.g.map({"a": "$a^$", "b": "_b", "c": '@SUM(1, "2")'}),
        }
    )
    return quick_fit("`=1+1` ~ s(`$x^$`, by=`<script>`, k=6) + `a_b & 50%`", frame, draws=50)

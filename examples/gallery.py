"""Draw the pictures of the manual's gallery: ``python -m examples.gallery [NAME ...]``.

The gallery's page shows each function beside its picture.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bbeformula as bbe

DATA = Path(__file__).parent / "data"
IMAGES = Path(__file__).parents[1] / "docs" / "images" / "gallery"


def additive() -> Figure:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((400, 3)), columns=["wave", "line", "noise"])
    data["y"] = np.sin(9 * data.wave) + 1.5 * data.line + rng.normal(0, 0.4, 400)
    results = bbe.fit("y ~ s(wave) + s(line) + s(noise)", data, prior="adaptive")
    return results.plot(residuals=True)


def levels() -> Figure:
    rng = np.random.default_rng(0)
    species = rng.integers(6, size=900)
    data = pd.DataFrame(
        {"day": rng.uniform(0, 365, 900), "species": np.array([*"ABCDEF"])[species]}
    )
    season = np.cos(2 * np.pi * (data.day - 100 - 30 * species) / 365)
    data["count"] = rng.poisson(np.exp(1 + species / 2 + species / 3 * season))
    formula = 'count ~ s(day, by=species, bs="cc", bounds=(0, 365))'
    return bbe.fit(formula, data, family="poisson").plot(which="mean", logy=True)


def surface() -> Figure:
    rain = pd.read_csv(DATA / "rainfall_us.csv")
    return bbe.fit("precip ~ te(lon, lat)", rain, prior="adaptive").plot(aspect="lonlat")


def slices() -> Figure:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1500, 2)), columns=["east", "north"])
    data["year"] = rng.integers(2010, 2021, 1500)
    distance = np.hypot(data.east - 0.5, data.north - (data.year - 2008) / 14)
    data["y"] = np.exp(-8 * distance**2) + rng.normal(0, 0.1, 1500)
    return bbe.fit("y ~ te(east, north, year, k=6)", data).plot(aspect="equal", se=False)


def slope() -> Figure:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": pd.date_range("2019-01-01", periods=260, freq="W")})
    data["level"] = np.tanh(np.linspace(-7, 4, 260)) + rng.normal(0, 0.25, 260)
    results = bbe.fit("level ~ s(date)", data)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.4), layout="constrained")
    results.plot_predictions("date", ax=left)
    results.plot(derivative=1, band="simultaneous", rug=False, ax=right)
    return figure


def differences() -> Figure:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"week": rng.uniform(0, 20, 450), "arm": ["control", "low", "high"] * 150})
    dose = data.arm.map({"control": 0, "low": 0.4, "high": 1.2})
    relief = dose * np.exp(-(((data.week - 11) / 4) ** 2))
    data["pain"] = 6 - data.week / 10 - relief + rng.normal(0, 0.4, 450)
    results = bbe.fit("pain ~ s(week, by=arm)", data)
    return results.plot_difference("week", by="arm", at={"arm": ["control", "low", "high"]})


def groups() -> Figure:
    rng = np.random.default_rng(0)
    tree, age = np.repeat(np.arange(30), 15), rng.uniform(0, 40, 450)
    height = rng.normal(20, 2, 30)[tree] * np.tanh(age / rng.normal(22, 3, 30)[tree])
    data = {"tree": tree, "age": age, "height": height + rng.normal(0, 0.8, 450)}
    return bbe.fit('height ~ s(age) + s(age, tree, bs="fs")', data).plot()


def spread() -> Figure:
    rng = np.random.default_rng(0)
    x = rng.random(600)
    y = np.sin(6 * x) + rng.normal(0, 0.1 + 0.6 * x**2)
    results = bbe.fit("y ~ s(x)", {"x": x, "y": y}, sigma="~ s(x)")
    return results.plot(which="mean", residuals=True)


def diagnostics() -> Figure:
    rng = np.random.default_rng(0)
    x = rng.random(500)
    count = rng.negative_binomial(3, 3 / (3 + np.exp(2 + np.sin(6 * x))))
    results = bbe.fit("count ~ s(x)", {"x": x, "count": count}, family="negative-binomial")
    return results.plot_diagnostics()


PICTURES = {
    draw.__name__: draw
    for draw in (additive, levels, surface, slices, slope, differences, groups, spread, diagnostics)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(PICTURES)}")
    parser.add_argument("--folder", type=Path, default=IMAGES)
    options = parser.parse_args()
    if unknown := set(options.names) - PICTURES.keys():
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.names or PICTURES:
        figure = PICTURES[name]()
        figure.savefig(options.folder / f"{name}.png", dpi=100, bbox_inches="tight")
        plt.close(figure)


if __name__ == "__main__":
    main()

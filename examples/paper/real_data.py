"""The paper's 20-fold comparisons on the rainfall and CO2 data.

Run as ``python -m examples.paper.real_data``. BART needs the ``bart`` extra.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import bbeformula as bbe
from examples.paper import report
from examples.paper.datasets import load
from examples.paper.methods import BART, FEW_DRAWS, METHODS, PLAIN, PROPOSED, PSPLINE, TITLES, bart
from examples.paper.runner import read_options, run_study

PLACE = ["lon", "lat"]
GRID_SHAPE = (80, 160)
LONG_CHAIN = {"num_gfr": 0, "num_burnin": 500, "num_mcmc": 500}


class Dataset(NamedTuple):
    title: str
    response: str
    pspline_size: tuple[int, int]
    folds: dict
    bart_options: dict


DATASETS = {
    "rainfall_us": Dataset("Rainfall", "precip", (40, 20), {"folds": "fold"}, LONG_CHAIN),
    "co2": Dataset("CO2", "co2", (45, 35), {"k": 20}, {}),
}


def grid_over(data: pd.DataFrame) -> pd.DataFrame:
    lat = np.linspace(data["lat"].min(), data["lat"].max(), GRID_SHAPE[0])
    lon = np.linspace(data["lon"].min(), data["lon"].max(), GRID_SHAPE[1])
    return pd.MultiIndex.from_product([lat, lon], names=["lat", "lon"]).to_frame(index=False)[PLACE]


def fit(dataset: str, method: str) -> dict:
    """Cross-validate one method, and fit it to all rows for its map."""
    data, (_, response, pspline_size, folds, bart_options) = load(dataset), DATASETS[dataset]
    if method == BART:
        entry = (bart(seed=0, **bart_options), f"{response} ~ lon + lat")
        fitted = bart(seed=0, **bart_options).fit(data[PLACE], data[response])
    else:
        # Without the paper's Remark 1, a g-prior could use no basis that reaches over the sea.
        options = {PLAIN: ", domain='data'", PSPLINE: f", k={pspline_size}"}.get(method, "")
        formula = f"{response} ~ te(lon, lat{options})"
        entry = fitted = bbe.fit(formula, data, prior=method, seed=0, progress=False, **FEW_DRAWS)
    cv = bbe.compare({method: entry}, data, seed=0, progress=False, **folds).results[method]
    surface = np.asarray(fitted.predict(grid_over(data)))
    return {"errors": cv.scores["rmse"].tolist(), "surface": surface.round(3).tolist()}


def table(fits: pd.DataFrame) -> pd.DataFrame:
    errors = pd.DataFrame(fits["errors"].to_dict())
    digits = 1 if errors.min(axis=None) > 10 else 4
    excess = errors.sub(errors[PROPOSED], axis=0)
    columns = {
        "CV error": errors.apply(report.with_error, digits=digits),
        "excess over the proposed": excess.apply(report.with_error, digits=digits),
    }
    return pd.DataFrame(columns).rename(TITLES).rename_axis("method")


def plot(dataset: str, fits: pd.DataFrame) -> Figure:
    """Draw the observations, each posterior mean, and the errors of the folds."""
    data, response = load(dataset), DATASETS[dataset].response
    figure = report.new_figure(11, 5)
    observed, *maps, boxes = figure.subplots(2, 3).flat
    low, high = data[response].quantile([0.005, 0.995])
    size = 300 / np.sqrt(len(data))
    points = observed.scatter("lon", "lat", size, response, data=data, vmin=low, vmax=high, lw=0)
    observed.margins(0)
    observed.set_title("Observations")

    grid = grid_over(data)
    lon, lat = (grid[name].to_numpy().reshape(GRID_SHAPE) for name in PLACE)
    far = KDTree(data[PLACE]).query(grid)[0] > 0.03 * np.ptp(lon)
    for position, (ax, (method, record)) in enumerate(zip(maps, fits.iterrows(), strict=False)):
        surface = np.ma.array(record["surface"], mask=far).reshape(GRID_SHAPE)
        ax.pcolormesh(lon, lat, surface, vmin=low, vmax=high)
        ax.set_title(TITLES[method])
        report.draw_box(boxes, np.log(record["errors"]), position, 0.6, method)
    for ax in [observed, *maps]:
        ax.set(xlabel="lon", ylabel="lat")
    boxes.set_xticks(range(len(fits)), [TITLES[method] for method in fits.index], size=8)
    boxes.set_title("Log CV error of each fold")
    figure.colorbar(points, ax=figure.axes, label=response, shrink=0.6, extend="both")
    return figure


def main():
    options = read_options(__doc__)
    jobs = [{"dataset": dataset, "method": method} for dataset in DATASETS for method in METHODS]
    for dataset, fits in run_study("real-data", fit, jobs, options).groupby("dataset", sort=False):
        fits = fits.set_index("method")
        report.print_table(f"{DATASETS[dataset].title}: 20-fold CV", table(fits))
        report.save(plot(dataset, fits), dataset)


if __name__ == "__main__":
    main()

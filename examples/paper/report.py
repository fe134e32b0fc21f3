"""Tables and figures that the studies share."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from examples.paper.functions import inputs
from examples.paper.methods import COLOURS, PROPOSED, TITLES
from examples.paper.runner import RESULTS

SETTING = ["function", "sigma", "n"]


def with_error(values: pd.Series, digits: int = 2) -> str:
    """Write a mean with its standard error in brackets."""
    error = f" ({values.sem():.{digits}f})" if len(values) > 1 else ""
    return f"{values.mean():z.{digits}f}{error}"


def print_table(title: str, table: pd.DataFrame) -> None:
    """Print a table in Markdown."""
    table = table.reset_index().astype(str)
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    lines = ("| " + " | ".join(row).replace("*", r"\*") + " |" for row in rows)
    print(f"\n{title}\n", *lines, sep="\n")


def log_mse_table(records: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the proposed method's log MSE, and each rival's paired excess over it."""
    wide = records.pivot(index=[*SETTING, "seed"], columns="method", values="log_mse")
    rivals = [method for method in TITLES if method in wide and method != PROPOSED]
    scores = wide[rivals].sub(wide[PROPOSED], axis=0).rename(columns=lambda m: f"{TITLES[m]} +")
    scores.insert(0, TITLES[PROPOSED], wide[PROPOSED])
    settings = scores.groupby(SETTING)
    return pd.concat([settings.size().rename("runs"), settings.agg(with_error)], axis=1)


def rate_table(records: pd.DataFrame) -> pd.DataFrame:
    """Regress the proposed method's log MSE on log(n / log n), beside the theorem's slope.

    Cubic splines use four derivatives, so the theorem's squared rate has the power -8 / (8 + p).
    """
    rows = {}
    for (name, sigma), fits in records[records["method"] == PROPOSED].groupby(SETTING[:2]):
        if fits["n"].nunique() > 1 and len(fits) > 2:
            size = np.log(fits["n"] / np.log(fits["n"]))
            (slope, _), covariance = np.polyfit(size, fits["log_mse"], 1, cov=True)
            theorem = -8 / (8 + len(inputs(name)))
            rows[name, sigma] = [f"{slope:.2f} ({np.sqrt(covariance[0, 0]):.2f})", f"{theorem:.2f}"]
    index = pd.MultiIndex.from_tuples(rows, names=SETTING[:2])
    return pd.DataFrame(rows.values(), index=index, columns=["slope", "theorem"])


def plot_by_size(ax: Axes, records: pd.DataFrame, column: str) -> None:
    """Draw each method's values side by side at each sample size: boxes, or dots if few."""
    sizes = sorted(records["n"].unique())
    methods = [method for method in TITLES if (records["method"] == method).any()]
    width = 0.8 / len(methods)
    for (n, method), values in records.groupby(["n", "method"])[column]:
        position = sizes.index(n) + (methods.index(method) - (len(methods) - 1) / 2) * width
        if len(values) < 10:
            ax.plot(np.full(len(values), position), values, "o", ms=3, color=COLOURS[method])
        else:
            draw_box(ax, values, position, 0.85 * width, method)
    ax.set_xticks(range(len(sizes)), [f"{n:,}" for n in sizes])
    ax.set_xlim(-0.5, len(sizes) - 0.5)


def draw_box(ax: Axes, values, position: float, width: float, method: str) -> None:
    line = {"color": COLOURS[method]}
    ax.boxplot(
        values,
        positions=[position],
        widths=width,
        manage_ticks=False,
        patch_artist=True,
        boxprops={"facecolor": (COLOURS[method], 0.35), "edgecolor": COLOURS[method]},
        medianprops=line,
        whiskerprops=line,
        capprops=line,
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": COLOURS[method]},
    )


def add_legend(figure: Figure, methods: list[str]) -> None:
    handles = [Patch(color=COLOURS[method], label=TITLES[method]) for method in methods]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(methods), frameon=False)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, name: str) -> None:
    path = RESULTS / f"{name}.png"
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")

"""Filled contours of one quantity over two inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from bbeformula.arrays import thin
from bbeformula.errors import OptionError, check_choice
from bbeformula.formula import Axis
from bbeformula.results.plots.layout import DIVERGING, SIZE, ColourScale, Panel
from bbeformula.results.plots.style import MAX_POINTS, coordinates, label_axis

MAX_NEIGHBOURS = 100_000

_MIN_TOO_FAR = 0.04
_MIN_GAP = 0.06  # the radius of the smallest blank, as a share of each range
_BLANK = "0.88"  # behind a diverging scale, in which white is zero
_MOST_DARK_DOTS = 800
_SIDE, _MARGINS = 2.9, (1.6, 0.9)  # in inches: a square map, and its labels and colour bar


@dataclass(frozen=True)
class Plane:
    """Two inputs, their ``limits`` of shape (2 ends, 2 inputs), and the option ``aspect``."""

    names: Sequence[str]
    axes: Sequence[Axis]
    limits: np.ndarray
    aspect: str | None

    def __post_init__(self) -> None:
        if self.aspect is None:
            return
        check_choice("aspect", self.aspect, ("equal", "lonlat", "latlon"))
        for name, axis in zip(self.names, self.axes, strict=True):
            if axis.kind != "number":
                raise OptionError(f"aspect needs two coordinates, but {name} holds {axis.kind}s.")
        upward = self._order[1]
        if self.aspect != "equal" and abs(self.limits[:, upward]).max() > 90:
            lower, upper = self.limits[:, upward]
            other = "latlon" if self.aspect == "lonlat" else "lonlat"
            raise OptionError(
                f'aspect="{self.aspect}" takes {self.names[upward]} for a latitude in degrees, but '
                f'it runs from {lower:.6g} to {upper:.6g}. Use "{other}" if the inputs come the '
                'other way round, or "equal" for projected coordinates.'
            )

    def coordinates(self, points: np.ndarray) -> list[np.ndarray]:
        """Return what runs across and what runs up, from points with the inputs last."""
        return [coordinates(self.axes[i], points[..., i]) for i in self._order]

    def frame(self, ax: Axes) -> None:
        """Give the axes their limits, labels and shape."""
        across, up = self.coordinates(self.limits)
        ax.set(xlim=across, ylim=up)
        for side, i in zip((ax.xaxis, ax.yaxis), self._order, strict=True):
            label_axis(side, self.names[i], self.axes[i])
        if self.aspect is not None:
            ax.set_aspect(self._stretch)

    @property
    def tallness(self) -> float:
        """A map's height over its width, in its true shape."""
        across, up = np.ptp(self.limits, axis=0)[list(self._order)]
        return float(self._stretch * up / across)

    @property
    def _stretch(self) -> float:
        # A degree of longitude shrinks with the cosine of the latitude.
        middle = self.limits[:, self._order[1]].mean()
        return 1 if self.aspect == "equal" else 1 / np.cos(np.radians(middle))

    @property
    def _order(self) -> tuple[int, int]:
        return (1, 0) if self.aspect == "latlon" else (0, 1)


@dataclass(frozen=True)
class Map:
    """One quantity on a grid. ``title`` is escaped, and ``sites`` are the data to mark."""

    plane: Plane
    grid: np.ndarray  # (points, points, inputs)
    values: np.ma.MaskedArray  # (points, points)
    title: str
    scale: ColourScale
    sites: np.ndarray | None = None

    def __call__(self, ax: Axes) -> None:
        """Draw the map."""
        x, y = self.plane.coordinates(self.grid)
        values, scale = self.values, self.scale
        colours: dict[str, Any] = {"cmap": scale.colours, "norm": scale.norm}
        filled = ax.contourf(x, y, values, scale.levels, extend="both", **colours)
        ax.contour(x, y, values, scale.levels, colors="0.15", linewidths=0.15, linestyles="solid")
        # Beside axes of a fixed shape, an ordinary colour bar would keep the whole panel's height.
        inset = None
        if self.plane.aspect is not None:
            width = 0.04 * max(self.plane.tallness, 1)
            inset = ax.inset_axes((1 + width, 0, width, 1))
        form = "{x:g}" if scale.is_log else None
        bar = ax.figure.colorbar(filled, ax=ax, cax=inset, ticks=scale.ticks, format=form)
        bar.outline.set_linewidth(0.4)
        bar.minorticks_off()
        if scale.colours == DIVERGING:
            ax.set_facecolor(_BLANK)
        if self.sites is not None and len(self.sites):
            self._mark(np.unique(self.sites[:, :2], axis=0), ax)
        self.plane.frame(ax)
        ax.set_title(self.title.strip(), fontsize="medium")

    def _mark(self, sites: np.ndarray, ax: Axes) -> None:
        """Dot each site once. More dots are smaller and fainter, so that their ink is the same."""
        x, y = self.plane.coordinates(sites[thin(len(sites), MAX_POINTS)])
        fade = min(1, np.sqrt(_MOST_DARK_DOTS / len(x)))
        ax.scatter(x, y, 1.5 * fade, "black", alpha=0.4 * fade, linewidths=0, rasterized=True)


def panel_size(panels: Sequence[Panel]) -> tuple[float, float]:
    """Return the inches of a panel. Maps of true shapes get no room that they cannot fill."""
    shapes = [x.plane.tallness for x in panels if isinstance(x, Map) and x.plane.aspect]
    if not 0 < len(shapes) == len(panels):
        return SIZE
    width = np.clip(_SIDE / np.sqrt(min(shapes)), _SIDE / 2, 1.3 * _SIDE)
    height = np.clip(width * max(shapes), _SIDE / 3, 1.5 * _SIDE)
    return width + _MARGINS[0], height + _MARGINS[1]


def at_sites(grid: np.ndarray, values: np.ma.MaskedArray, sites: np.ndarray) -> np.ma.MaskedArray:
    """Return a map's values in the cells that hold data, which are to decide its colours.

    Just outside the data a surface can plunge, and would leave the rest one colour.
    """
    lower, upper = grid[0, 0, :2], grid[-1, -1, :2]
    shares = ((sites[:, :2] - lower) / (upper - lower)).clip(0, 1)
    across, up = np.unique(np.rint(shares * (len(grid) - 1)).astype(int), axis=0).T
    held = values[up, across]
    return held if held.count() > 1 else values


def is_far(points: np.ndarray, sites: np.ndarray, too_far: float | None) -> np.ndarray:
    """Mark the points that are further than ``too_far`` from every site.

    By default that distance suits the sites, and only gaps that are much wider are marked, so that
    a map has no speckles or stripes.
    """
    if too_far is not None and not (isinstance(too_far, Real) and too_far > 0):
        raise OptionError(f"too_far must be a positive number or None, not {too_far!r}.")
    tree = KDTree(np.unique(sites, axis=0))
    if too_far is not None:
        return tree.query(points)[0] > too_far
    # Sites that are visited year after year lie close in time, however far apart on the map.
    too_far = max(_MIN_TOO_FAR, _reach(tree), _reach(KDTree(np.unique(sites[:, :2], axis=0))))
    distances = tree.query(np.array([*map(_to_nearest_step, points.T, sites.T)]).T)[0]
    far, is_deep = distances > too_far, distances > too_far + _MIN_GAP
    far[far] = KDTree(points[is_deep]).query(points[far])[0] < 1.25 * _MIN_GAP
    return far


def _reach(sites: KDTree) -> float:
    """Return twice the usual gap between sites, at which an even scatter leaves no holes."""
    return 2 * float(np.quantile(sites.query(sites.data, k=2)[0][:, 1], 0.9, method="lower"))


def _to_nearest_step(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Move ``x`` onto a known value within their usual step, such as the day between weekdays."""
    known = np.unique(known)
    if len(known) == 1:
        return x
    nearest = known[np.searchsorted((known[:-1] + known[1:]) / 2, x)]
    return np.where(abs(x - nearest) <= np.median(np.diff(known)), nearest, x)

"""Filled contours of one quantity over two inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from bbeformula.errors import OptionError, check_choice
from bbeformula.formula import Axis
from bbeformula.results.plots.style import coordinates, escape_label, label_axis

DIVERGING = "RdBu_r"
MAX_NEIGHBOURS = 100_000

_SCALE = (0.01, 0.99)
_MIN_TOO_FAR = 0.04
_BLANK = "0.88"  # behind a diverging scale, in which white is zero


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
            # A degree of longitude shrinks with the cosine of the latitude.
            ax.set_aspect(1 if self.aspect == "equal" else 1 / np.cos(np.radians(up.mean())))

    @property
    def _order(self) -> tuple[int, int]:
        return (1, 0) if self.aspect == "latlon" else (0, 1)


@dataclass(frozen=True)
class Maps:
    """Slices of one quantity, which share a colour scale. ``sites`` has each slice's data."""

    plane: Plane
    grid: np.ndarray  # (slices, points, points, inputs)
    values: np.ma.MaskedArray  # (slices, points, points)
    title: str
    captions: Sequence[str]
    colours: str
    sites: Sequence[np.ndarray] = ()

    def draw(self, number: int, ax: Axes) -> None:
        """Draw one slice."""
        x, y = self.plane.coordinates(self.grid[number])
        values, levels = self.values[number], self._levels()
        filled = ax.contourf(x, y, values, levels, cmap=self.colours, extend="both")
        ax.contour(x, y, values, levels, colors="0.15", linewidths=0.15, linestyles="solid")
        ticks = MaxNLocator(8, steps=[1, 2, 5]).tick_values(levels[0], levels[-1])
        ticks = [tick for tick in ticks if levels[0] <= tick <= levels[-1]]
        # Beside axes of a fixed shape, an ordinary colour bar would keep the whole panel's height.
        bar = None if self.plane.aspect is None else ax.inset_axes((1.04, 0, 0.04, 1))
        ax.figure.colorbar(filled, ax=ax, cax=bar, ticks=ticks).outline.set_linewidth(0.4)
        if self.colours == DIVERGING:
            ax.set_facecolor(_BLANK)
        if self.sites:
            x, y = self.plane.coordinates(self.sites[number])
            ax.scatter(x, y, s=1.5, color="black", alpha=0.4, linewidths=0, rasterized=True)
        self.plane.frame(ax)
        caption = escape_label(self.captions[number])
        ax.set_title(f"{self.title}\n{caption}".strip(), fontsize="medium")

    def _levels(self) -> np.ndarray:
        """Leave out the extremes, which lie at the edge of the data."""
        shown = self.values.compressed() if self.values.count() else self.values.data
        lower, upper = np.quantile(shown, _SCALE)
        locator = MaxNLocator(20, steps=[1, 2, 2.5, 5], symmetric=self.colours == DIVERGING)
        return np.asarray(locator.tick_values(lower, upper))


def is_far(points: np.ndarray, sites: np.ndarray, too_far: float | None) -> np.ndarray:
    """Mark the points that are further than ``too_far`` from every site."""
    if too_far is not None and not (isinstance(too_far, Real) and too_far > 0):
        raise OptionError(f"too_far must be a positive number or None, not {too_far!r}.")
    tree = KDTree(np.unique(sites, axis=0))
    if too_far is None:
        # At twice the usual gap, evenly scattered data leave no holes.
        gaps = tree.query(tree.data, k=2)[0][:, 1]
        too_far = max(_MIN_TOO_FAR, 2 * np.quantile(gaps, 0.9, method="lower"))
    return tree.query(points)[0] > too_far

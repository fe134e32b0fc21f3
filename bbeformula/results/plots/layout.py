"""Where panels and legends go, and the scales that they share, so that a null term looks null."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bbeformula.errors import OptionError, check_flag
from bbeformula.results.plots.style import escape_label

FEW_CURVES = 3  # whose bands can be told apart on one panel
MAX_LEGEND = 10  # the length of the default colour cycle
SIZE = 4.8, 3.4  # of a panel, in inches

Panel = Callable[[Axes], None]
Block = Sequence[Sequence[Panel]]  # rows of panels that stay together, as a map and its error do

_MAX_PANELS = 60
_PAGE_WIDTH = 14.4  # in inches; the panels of a wider figure shrink
_PADDING: dict[str, Any] = {"w_pad": 0.08, "h_pad": 0.08}  # keeps each label near its own panel

DIVERGING = "RdBu_r"

_BULK = (0.01, 0.99)  # a map's extremes lie at the edge of the data
_CONTOURS, _TICKS = 20, 8


def draw(parts: Sequence[Panel | Block], ax: Any, *, size: tuple[float, float] = SIZE) -> Figure:
    """Draw each panel on its own axes. ``size`` is a panel's, in inches, on a new figure."""
    panels = flatten(parts)
    if not 0 < len(panels) <= _MAX_PANELS:
        raise OptionError(
            f"This plot would have {len(panels)} panels, and can have 1 to {_MAX_PANELS}. "
            "Name what you want to see in the first argument."
        )
    cells = _arrange(_as_blocks(parts))
    rows, columns = map(int, np.max(cells, axis=0) + 1)
    is_new = ax is None
    if is_new:
        shrink = np.clip(_PAGE_WIDTH / (size[0] * columns), 0.75, 1)
        inches = shrink * size[0] * columns, shrink * size[1] * rows
        _, ax = plt.subplots(figsize=inches, layout=ConstrainedLayoutEngine(**_PADDING))
    axes = list(np.ravel(ax))
    if not all(isinstance(one, Axes) for one in axes):
        raise OptionError(f"ax must be a matplotlib Axes or an array of them, not {ax!r}.")
    if len(axes) == 1 < len(panels) and (whole := axes[0].get_subplotspec()):
        grid = whole.subgridspec(rows, columns)
        axes[0].set_subplotspec(grid[cells[0]])
        axes += [axes[0].figure.add_subplot(grid[cell]) for cell in cells[1:]]
    if len(axes) < len(panels):
        raise OptionError(f"This plot has {len(panels)} panels, but ax has {len(axes)} Axes.")
    for panel, one in zip(panels, axes, strict=False):
        if is_new:
            one.spines[["top", "right"]].set_visible(False)
        panel(one)
    return axes[0].figure.figure  # the Axes may lie in a subfigure


def has_room(parts: Sequence[Panel | Block], ax: Any) -> bool:
    """Whether each panel can have whole axes: on a new figure, or among those given."""
    return len(flatten(parts)) <= (_MAX_PANELS if ax is None else np.size(ax))


def _as_blocks(parts: Sequence[Panel | Block]) -> list[Block]:
    return [[[part]] if callable(part) else part for part in parts]


def flatten(parts: Sequence[Panel | Block]) -> list[Panel]:
    """List the panels in the order in which they are drawn."""
    return [panel for block in _as_blocks(parts) for row in block for panel in row]


def _arrange(blocks: Sequence[Block]) -> list[tuple[int, int]]:
    """Return each panel's row and column, in a grid that is nearly full and not tall."""

    def cost(cells: list[tuple[int, int]]) -> float:
        rows, columns = np.max(cells, axis=0) + 1
        return rows * columns - len(cells) + max(rows - columns, 0) + max(columns - 3, 0) / 2

    widest = max(len(block[0]) for block in blocks)
    most = 4 if len(flatten(blocks)) <= 24 else 6
    return min((_fill_rows(blocks, columns) for columns in range(widest, most + 1)), key=cost)


def _fill_rows(blocks: Sequence[Block], columns: int) -> list[tuple[int, int]]:
    """Place the blocks in reading order, starting a new row rather than splitting one."""
    cells: list[tuple[int, int]] = []
    top = left = bottom = 0
    for block in blocks:
        height, width = len(block), len(block[0])
        if left + width > columns:
            top, left = bottom, 0
        cells += [(top + row, left + column) for row, column in np.ndindex(height, width)]
        left, bottom = left + width, max(bottom, top + height)
    return cells


def draw_legend(ax: Axes, lines: Sequence[Any], names: Iterable[Any], title: str = "") -> None:
    """Name the lines above the panel, where they cover nothing, unless there are too many.

    A title that the panel already has moves up to make room.
    """
    if len(lines) > MAX_LEGEND:
        return
    labels = [escape_label(name) for name in names]
    for columns in range(len(lines), 0, -1):
        legend = ax.legend(
            lines,
            labels,
            title=escape_label(title),
            ncols=columns,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            borderaxespad=0,
            columnspacing=1.2,
            handlelength=1.2,
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )
        box = legend.get_window_extent()
        if box.width <= ax.bbox.width:
            break
    points = box.height * 72 / ax.figure.dpi + plt.rcParams["axes.titlepad"]
    ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), pad=points)


class _RoundLogs(LogLocator):
    """Ticks for a logarithmic scale that can be written as plain numbers, however short it is."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        if vmax <= 10 * vmin:
            return MaxNLocator(5, steps=[1, 2, 5]).tick_values(vmin, vmax)
        subs = (1,) if vmax > 1e3 * vmin else (1, 2, 5)
        return LogLocator(subs=subs, numticks=_TICKS).tick_values(vmin, vmax)


@dataclass
class ColourScale:
    """A colour map over the range of all the values that it has been told to cover."""

    colours: str
    is_log: bool
    lower: float = np.inf
    upper: float = -np.inf

    def cover(self, values: np.ma.MaskedArray) -> None:
        """Widen the range to the bulk of these values."""
        shown = values.compressed() if values.count() else values.data[np.isfinite(values.data)]
        if len(shown):
            lower, upper = np.quantile(shown, _BULK)
            if self.is_log:
                _check_positive(shown)
            self.lower, self.upper = min(self.lower, lower), max(self.upper, upper)

    @property
    def norm(self) -> LogNorm | None:
        return LogNorm() if self.is_log else None

    @property
    def levels(self) -> np.ndarray:
        """The heights of the contours."""
        locator = MaxNLocator(_CONTOURS, steps=[1, 2, 2.5, 5], symmetric=self.colours == DIVERGING)
        if self.is_log:
            return 10 ** np.asarray(locator.tick_values(*np.log10([self.lower, self.upper])))
        return np.asarray(locator.tick_values(self.lower, self.upper))

    @property
    def ticks(self) -> list[float]:
        """Round numbers for the colour bar."""
        lower, upper = self.levels[[0, -1]]
        locator = _RoundLogs() if self.is_log else MaxNLocator(_TICKS, steps=[1, 2, 5])
        return [tick for tick in locator.tick_values(lower, upper) if lower <= tick <= upper]


@dataclass
class Scales:
    """The options ``sharey`` and ``logy`` of one plot, and its scales by their quantities."""

    sharey: bool
    logy: bool
    _axes: dict[Hashable, list[Axes]] = field(default_factory=lambda: defaultdict(list))
    _colours: dict[Hashable, ColourScale] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_flag("sharey", self.sharey)
        check_flag("logy", self.logy)

    def on_axis(self, quantity: Hashable, panel: Panel) -> Panel:
        """Put a panel on the vertical axis of its quantity."""

        def draw(ax: Axes) -> None:
            panel(ax)
            ax.margins(y=0.07)
            if self.logy:
                for line in ax.lines:
                    if line.get_transform() == ax.transData:  # not a rug, nor the line at zero
                        _check_positive(np.asarray(line.get_ydata()))
                ax.set_yscale("log")
                ax.yaxis.set(major_locator=_RoundLogs(), minor_locator=NullLocator())
                ax.yaxis.set_major_formatter("{x:g}")
            if self.sharey:
                self._axes[quantity].append(ax)
                self._share(self._axes[quantity])

        return draw

    def colours(self, quantity: Hashable, colours: str, values: np.ma.MaskedArray) -> ColourScale:
        """Return the scale of a map of these values."""
        scale = ColourScale(colours, self.logy)
        if self.sharey:
            scale = self._colours.setdefault((quantity, colours), scale)
        scale.cover(values)
        return scale

    def _share(self, axes: list[Axes]) -> None:
        # `Axes.sharey` would refuse a caller's axes that already share with others.
        ends = np.array(
            [(0, y) for ax in axes for y in (*ax.dataLim.intervaly, ax.dataLim.minposy)]
        )
        for ax in axes:
            ax.update_datalim(ends, updatex=False)
            ax.autoscale_view(scalex=False)


def _check_positive(values: np.ndarray) -> None:
    if (values <= 0).any():
        raise OptionError(
            f"logy needs positive values, and this plot goes down to {values.min():.3g}. In "
            'plot(), which="mean" shows the mean of the response instead of a centred effect.'
        )

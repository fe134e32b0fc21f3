"""The axes and the colours that panels of one quantity share, so that a null term looks null."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bbeformula.errors import OptionError
from bbeformula.results.options import check_flag
from bbeformula.results.plots.layout import Panel

DIVERGING = "RdBu_r"

_BULK = (0.01, 0.99)  # a map's extremes lie at the edge of the data
_CONTOURS, _TICKS = 20, 8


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

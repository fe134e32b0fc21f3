"""Place panels on a new figure, or on the caller's axes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bbeformula.errors import OptionError

Panel = Callable[[Axes], None]

_MAX_PANELS = 60


def draw(panels: Sequence[Panel], ax: Any, *, size: tuple[float, float] = (4.8, 3.4)) -> Figure:
    """Draw each panel on its own axes. ``size`` is a panel's, in inches, on a new figure."""
    if not 0 < len(panels) <= _MAX_PANELS:
        raise OptionError(
            f"This plot would have {len(panels)} panels, and can have 1 to {_MAX_PANELS}. "
            "Name what you want to see in the first argument."
        )
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    is_new = ax is None
    if is_new:
        _, ax = plt.subplots(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(np.ravel(ax))
    if not all(isinstance(one, Axes) for one in axes):
        raise OptionError(f"ax must be a matplotlib Axes or an array of them, not {ax!r}.")
    if len(axes) == 1 < len(panels) and (cell := axes[0].get_subplotspec()):
        grid = cell.subgridspec(rows, columns)
        axes[0].set_subplotspec(grid[0])
        axes += [axes[0].figure.add_subplot(grid[i]) for i in range(1, len(panels))]
    if len(axes) < len(panels):
        raise OptionError(f"This plot has {len(panels)} panels, but ax has {len(axes)} Axes.")
    for panel, one in zip(panels, axes, strict=False):
        if is_new:
            one.spines[["top", "right"]].set_visible(False)
        panel(one)
    return axes[0].figure.figure  # the Axes may lie in a subfigure

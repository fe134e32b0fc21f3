"""The bases of the adaptive prior's flexible families."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.priors.evenness import count_points
from bbeformula.priors.structure_family import StructureFamily
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.margin import DEFAULT_MAX_SIZE, MAX_SIZE


class Shape(NamedTuple):
    """The order of a penalty, and how far the knots move from equal spacing to quantiles."""

    order: float
    placement: float = 0.0


# Shapes are numbered from 1. A curve of order 1 is piecewise linear, since a cubic overshoots where
# replicates force it through their means. A surface's order blends the two penalties.
_CURVE_SHAPES = (Shape(2, 0.75), Shape(2, 0.0), Shape(2, 1.0), Shape(1, 0.75))
_CURVE_SHAPES_ON_QUANTILES = (Shape(2, 1.0), Shape(1, 1.0))
_SURFACE_SHAPES = (Shape(2), Shape(1.9), Shape(1))

_CELLS = 2 ** np.arange(1, 15)
_MOST_CELLS = 1_024  # with more, second differences lose the straight line in rounding
# A broken line with few corners can pass for a bend, with narrow bands. On few values, one with
# many can pass for the noise.
_FEWEST_SEGMENTS, _VALUES_PER_SEGMENT = 16, 12
_LARGE_CURVE = 40  # functions
_SURFACE_SIZES = np.round(4 * np.sqrt(2) ** np.arange(23)).astype(np.int64)
MOST_FUNCTIONS = {1: MAX_SIZE, 2: 4_200, 3: 1_500, 4: 800}
MOST_FUNCTIONS_IF_DEAR = {1: MAX_SIZE, 2: 1_100, 3: 600, 4: 400}
_FUNCTIONS_PER_POINT = 4  # of a surface; with many more, it passes for the noise
_TIED = 1e-9  # values that differ by less than this share of their distance from the least


def flexible_shapes(smooth: Smooth) -> tuple[Shape, ...]:
    if len(smooth.margins) > 1:
        return _SURFACE_SHAPES
    return _CURVE_SHAPES if smooth.margins[0].quantiles is None else _CURVE_SHAPES_ON_QUANTILES


def log_size_weight(smooth: Smooth, functions: Ints) -> Floats:
    """Fall fast enough that little time goes to large bases which fit no better."""
    logs = np.log(functions)
    if len(smooth.margins) > 1:
        return -2 * logs
    return -logs - 2 * np.maximum(0, logs - np.log(_LARGE_CURVE))


def flexible_families(
    smooth: Smooth, unit: Floats, most_functions: int | None, default: int
) -> list[StructureFamily]:
    """Return a family for each shape of a curve, or one for all those of a surface."""
    most = most_functions or default
    if len(smooth.margins) > 1 and not most_functions:
        most = min(most, _FUNCTIONS_PER_POINT * count_points(unit))
    most, shapes = max(most, int(smooth.least_sizes.prod())), flexible_shapes(smooth)
    if len(smooth.margins) > 1:
        axes = [*map(_surface_sizes, smooth.margins), 1 + np.arange(len(shapes))]
        return [StructureFamily(smooth, axes, most_functions=most)]
    distinct = _distinct(unit[:, 0], smooth.margins[0])
    return [_curves(smooth, distinct, most, *each) for each in enumerate(shapes, start=1)]


def _surface_sizes(margin: Margin) -> Ints:
    least, most = margin.k or margin.smallest, margin.k or margin.k_max or DEFAULT_MAX_SIZE
    return np.unique(_SURFACE_SIZES.clip(least, most))


def _distinct(unit: Floats, margin: Margin) -> Floats:
    """Return the distinct values from 0 to 1; round a circle, 0 and 1 count among them."""
    values = np.unique(np.append(unit, [0.0, 1.0]) if margin.kind == "cc" else unit)
    values = values[np.diff(values, prepend=-1.0) > _TIED * (values + 1e-5)]
    return np.append(values[:-1], 1.0)


def _curves(
    smooth: Smooth, distinct: Floats, most: int, number: int, shape: Shape
) -> StructureFamily:
    margin = replace(smooth.margins[0], penalty_order=int(shape.order), quantiles=None)
    # A knot at every value fits all that the rows can show. Lines get one between values too, so
    # that their bands widen there.
    enough, fewest, most_cells = len(distinct) - 1, 1, _MOST_CELLS
    if shape.order == 1:
        margin = replace(margin, kind="cc" if margin.kind == "cc" else "bs", degree=1)
        fewest = min(_FEWEST_SEGMENTS, len(distinct) // _VALUES_PER_SEGMENT)
        enough, most_cells = 2 * enough, max(most_cells, margin.k_max or 0)
    cells = _CELLS.clip(fewest, min(enough, most_cells))
    sizes = (cells - margin.cells(0)).clip(margin.smallest, min(most, margin.k_max or most))
    sizes = np.array([margin.k]) if margin.k else np.unique(sizes)

    ranks = np.linspace(0, 1, len(distinct))
    levels = (1 - shape.placement) * distinct + shape.placement * ranks
    return StructureFamily(
        replace(smooth, margins=(margin,), domain="box"),
        [sizes, np.array([number])],
        most_functions=most,
        knot_quantiles=(levels, distinct) if shape.placement else None,
        converges=True,
        exhausts_data=margin.cells(sizes[-1]) >= enough,
    )

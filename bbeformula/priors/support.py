"""What a smooth's rows can support: the paper's prior, and bases of which size.

None of these rules looks at the response. A steep prior would not do in their place: with large
counts, a basis that interpolates gains thousands of nats, so the sizes must end.
"""

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.priors.base import Context
from bbeformula.splines import Margin

#: With fewer rows than this for each term, the paper's curves interpolate together.
ROWS_PER_TERM = 50
#: A flexible basis has this many rows for each cell of a curve or function of a surface.
ROWS_PER_CELL = 3
# Plain Gaussian noise has a variance of its own, so a curve gains nothing by passing for it.
_ROWS_PER_CELL_IF_PLAIN = 2
# The cells of a curve, and the functions of a surface, that even the fewest rows may have.
_FEW_CELLS, _FEW_CELLS_IF_FORCED, _FEW_FUNCTIONS = 8, 5, 64

_DECAY = 0.25

_POINTS_PER_INPUT = 100
# Replicates of fewer points than this let a basis interpolate their means.
_DISTINCT_SHARE, _PLENTY_OF_POINTS = 0.75, 5_000
_PARTS = 10
_SHARE_PER_PART = 0.02  # of a curve's rows; with p inputs, divided by p squared
_VALUES_PER_PART = 3

_TIED = 1e-9  # values that differ by less than this share of their distance from the least
_EVEN_GAPS = 0.8  # the shorter over the longer
# The most functions in a surface, by number of inputs. These bound the time of one step.
_IF_ALONE = {2: 4_200, 3: 1_500, 4: 800}
_IF_AMONG_OTHERS = {2: 1_100, 3: 600, 4: 400}
_IF_DENSE = {2: 130, 3: 220, 4: 400}
_FUNCTIONS_PER_POINT = 20  # of a lone surface, so that its grid resolves clustered stations


def suits_paper(unit: Floats) -> bool:
    """Whether rows of shape (n, p) in the unit cube are many, and spread over it."""
    rows, inputs = unit.shape
    # What a part of the rows has, they all have; so many rows are first judged by a part.
    least = _SHARE_PER_PART / inputs**2 * rows
    if any(_least_per_part(x[::4]) < least and _least_per_part(x) < least for x in unit.T):
        return False
    needed = max(_POINTS_PER_INPUT * inputs, min(_DISTINCT_SHARE * rows, _PLENTY_OF_POINTS))
    stride = rows // (2 * _PLENTY_OF_POINTS)
    return (stride > 1 and _varied(unit[::stride], needed)) or _varied(unit, needed)


def distinct_values(unit: Floats, margin: Margin) -> tuple[Floats, Ints]:
    """Return the distinct values from 0 to 1, and their rows. Round a circle, both ends count."""
    values, rows = np.unique(unit, return_counts=True)
    if margin.kind == "cc":
        values, rows = np.r_[0.0, values, 1.0], np.r_[0, rows, 0]
    (first,) = (np.diff(values, prepend=-1.0) > _TIED * (values + 1e-5)).nonzero()
    return np.append(values[first[:-1]], 1.0), np.add.reduceat(rows, first)


def supported_cells(values: Floats, rows: Ints, model: Context) -> int:
    """Return the most cells for a curve with these `distinct_values`.

    Replicates force a curve through their means, and a cubic then overshoots between close values.
    So they add to the count only where values are evenly spaced, as hours and ages are.
    """
    gaps = np.pad(np.diff(values), 1, "edge")
    is_even = np.minimum(gaps[1:], gaps[:-1]) >= _EVEN_GAPS * np.maximum(gaps[1:], gaps[:-1])
    is_forced = (rows > 1) & ~is_even
    needed = _ROWS_PER_CELL_IF_PLAIN if model.has_plain_noise else ROWS_PER_CELL
    cells = rows[~is_forced].clip(max=needed).sum() // needed + is_forced.sum() // ROWS_PER_CELL
    return max(int(cells), _FEW_CELLS_IF_FORCED if is_forced.mean() > 0.5 else _FEW_CELLS)


def decay(model: Context) -> float:
    """Return what each spline of each input takes off the log prior of a smooth.

    Without a sigma of its own for the noise, a likelihood rewards any smooth that wiggles towards a
    few extreme rows. Among several terms one nearly always can, so each must pay for its size.
    """
    return 0.0 if model.has_plain_noise or model.penalised_terms == 1 else _DECAY


def is_lone_surface(model: Context) -> bool:
    """Whether a surface is the whole of a Gaussian model.

    Then sigma takes up what it leaves, and a large basis is only a fine grid under its penalty.
    """
    return model.has_plain_noise and model.penalised_terms == 1 and not model.is_interaction


def supported_functions(unit: Floats, model: Context) -> int:
    """Return the most functions for a surface on these rows."""
    (rows, inputs), points = unit.shape, _count_points(unit)
    if is_lone_surface(model):
        return min(_IF_ALONE[inputs], _FUNCTIONS_PER_POINT * points)
    ceiling = (_IF_DENSE if model.is_interaction else _IF_AMONG_OTHERS)[inputs]
    return min(ceiling, max(_FEW_FUNCTIONS, min(points, rows // ROWS_PER_CELL)))


def doublings(most: int) -> Ints:
    """List 1, 2, 4, ... and lastly ``most``."""
    powers = 2 ** np.arange(most.bit_length())
    return np.append(powers[powers < most], most)


def _count_points(unit: Floats) -> int:
    """Count the distinct rows, as the distinct places along a direction that no grid has."""
    return len(np.unique(sum(column * np.exp(-axis) for axis, column in enumerate(unit.T))))


def _varied(unit: Floats, needed: float) -> bool:
    spread = all(_least_per_part(np.unique(column)) >= _VALUES_PER_PART for column in unit.T)
    return spread and _count_points(unit) >= needed


def _least_per_part(values: Floats) -> int:
    counts = np.bincount((values * _PARTS).astype(np.intp), minlength=_PARTS + 1)
    return min(*counts[: _PARTS - 1], counts[_PARTS - 1 :].sum())

"""A survey turned into the law from which a term's structure, tau and lambda are proposed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, chunks, normalise_logs
from bbeformula.priors.base import StructureFamily
from bbeformula.sampling.survey import Survey
from bbeformula.sampling.tuning import TUNING


class Tables(NamedTuple):
    """A mixture of surveyed structures, each with a piecewise constant grid, and a wide law.

    Probabilities are stored as running totals that start with zero.

    Attributes
    ----------
    codes, totals, windows, grids
        The structures in order, their probabilities, their windows and the numbers of their grids.
    cell_totals, cells
        The probabilities within each grid, and its shape.
    lengths, axis_totals, wide_window
        The wide law: independent coordinates of the lattice, and logistic ones of the chart.
    """

    codes: Ints
    totals: Floats
    windows: Floats
    grids: Ints
    cell_totals: Floats
    cells: tuple[int, ...]
    lengths: Ints
    axis_totals: Floats
    wide_window: Floats
    wide_share: float


class _Entries(NamedTuple):
    structures: Ints
    scores: Floats  # log posteriors, less the best
    windows: Floats
    grids: Ints

    def take(self, rows: Ints | list[int]) -> "_Entries":
        return _Entries._make(each[rows] for each in self)


def make_tables(survey: Survey, flattening: float) -> Tables:
    """Give a share ``flattening`` of the mass to the square root of the surveyed posterior.

    That gives the heavier tails which an independence sampler needs when its target is not quite
    the survey's. Bases far larger than the usual get less of it, since each try of one is dear.
    """
    lattice = survey.lattice
    kept = [each for each in survey.grids if survey.scores[each] > survey.top - TUNING.hopeless]
    grids = [survey.grids[structure] for structure in kept]
    entries = visited = _Entries(
        np.array(kept, dtype=np.int64).reshape(len(kept), -1),
        np.array([survey.scores[structure] for structure in kept]) - survey.top,
        np.array([grid.window for grid in grids]),
        np.arange(len(kept)),
    )
    # Beyond the last visit the posterior must not outweigh the proposal, or a chain sticks.
    for family in survey.best_in if survey.cut_short or lattice.inputs == 1 else ():
        members = [i for i, each in enumerate(kept) if lattice.family(each) is family]
        if members and family.curved and not family.converges:
            modes = np.array([grids[i].guess.mode[0] for i in members])
            more = _unvisited(survey, family, visited.take(members), modes)
            entries = _Entries._make(map(np.concatenate, zip(entries, more, strict=True)))
    order = (codes := lattice.encode(entries.structures)).argsort()
    structures, scores, windows, numbers = entries.take(order)

    sizes, posterior = structures[:, : lattice.inputs].prod(axis=1), normalise_logs(scores)[0]
    probabilities = _flatten(
        posterior, flattening, np.minimum(1.0, 2 * (posterior @ sizes) / sizes)
    )
    # Other terms can make zero or a line far more probable than it was in the survey.
    is_flat = np.array([not lattice.family(tuple(row)).curved for row in structures.tolist()])
    probabilities += is_flat * flattening * TUNING.flat_share
    cells = _flatten(np.array([grid.probabilities.ravel() for grid in grids]), flattening)
    lengths = np.array([len(values) for values in lattice.axes], dtype=np.int64)
    laws = np.zeros((len(lengths), lengths.max(initial=0)))
    for law, values, column in zip(laws, lattice.axes, structures.T, strict=True):
        centre = probabilities @ (index := values.searchsorted(column))
        spread = 1 + probabilities @ np.abs(index - centre)
        law[: len(values)] = np.exp(-np.abs(np.arange(len(values)) - centre) / spread)
    return Tables(
        codes[order],
        _running_totals(probabilities),
        windows,
        numbers,
        _running_totals(cells),
        grids[0].probabilities.shape,
        lengths,
        _running_totals(laws),
        np.tensordot(probabilities, windows, 1),
        TUNING.wide_share,
    )


def mix(parts: Sequence[Tables]) -> Tables:
    """Propose from each of these equally often, and from the first one's wide law."""
    order = np.concatenate([each.codes for each in parts]).argsort(kind="stable")
    firsts = np.cumsum([0, *(len(each.cell_totals) for each in parts)])
    return parts[0]._replace(
        codes=np.concatenate([each.codes for each in parts])[order],
        totals=_running_totals(np.concatenate([np.diff(each.totals) for each in parts])[order]),
        windows=np.concatenate([each.windows for each in parts])[order],
        grids=np.concatenate(
            [each.grids + first for each, first in zip(parts, firsts, strict=False)]
        )[order],
        cell_totals=np.concatenate([each.cell_totals for each in parts]),
    )


def moved_to(tables: Tables, codes: Ints, places: Floats) -> Tables:
    """Shift and widen the windows, so that they suit a chain's draws.

    A structure that few of them have is shifted as the others are. Half of the probability follows
    the structures of the draws.
    """
    rows = tables.codes.searchsorted(codes).clip(max=len(tables.codes) - 1)
    if not (known := tables.codes[rows] == codes).any():
        return tables
    rows, places, windows = rows[known], places[known], tables.windows.copy()
    visits = np.bincount(rows, minlength=len(windows))
    cells = np.diff(tables.cell_totals).reshape(-1, *tables.cells)
    for axis in np.flatnonzero(np.array(tables.cells) > 1):
        shares, fractions = (
            cells.sum(axis=2 - axis)[tables.grids],
            np.arange(0.5, tables.cells[axis]) / tables.cells[axis],
        )
        lower, width = windows[:, axis, 0], np.diff(windows[:, axis])[:, 0]
        middle = shares @ fractions
        mean, sd = lower + width * middle, width * np.sqrt(shares @ fractions**2 - middle**2 + 1e-4)
        scores = (places[:, axis] - mean[rows]) / sd[rows]
        excess = np.bincount(rows, scores - scores.mean(), len(windows))
        shifts = scores.mean() + excess / (visits + TUNING.draws_for_own_shift)
        ends = (windows[:, axis] - mean[:, None]) * np.clip(
            1.2 * np.std(scores - shifts[rows]), 1, 3
        )
        windows[:, axis] = ends + (mean + shifts * sd)[:, None]
    totals = _running_totals(np.diff(tables.totals) + visits / len(rows))
    return tables._replace(windows=windows, totals=totals)


def _unvisited(
    survey: Survey, family: StructureFamily, visited: _Entries, modes: Floats
) -> _Entries:
    """List a family's structures near the good ones, each as its nearest visit plus a trend."""
    lattice, (structures, scores, windows, grids) = survey.lattice, visited
    volumes = [lattice.log_coarse_volume(tuple(row)) for row in structures.tolist()]
    good = scores + volumes > -TUNING.reach
    near = (
        lattice.around(family, structures[good], 1.4 * TUNING.coarse_step)
        if good.any()
        else structures
    )
    if not len(new := near[[tuple(row) not in survey.scores for row in near.tolist()]]):
        return visited.take([])
    known, wanted = lattice.coordinates(structures), lattice.coordinates(new)
    distances = (
        (known**2).sum(axis=1) - 2 * wanted[part] @ known.T for part in chunks(len(new), 1_000)
    )
    nearest = np.concatenate([each.argmin(axis=1) for each in distances])

    centre, weights = known[good].mean(axis=0), np.exp(scores / 4)[:, None]
    design, values = _quadratic(known - centre), np.column_stack([scores, modes])
    trend = np.linalg.lstsq(design * weights, values * weights, rcond=1e-8)[0]
    gain, shift = ((_quadratic(wanted - centre) - design[nearest]) @ trend).T
    windows = windows[nearest]
    windows[:, 0] += np.clip(shift, -1, 1)[:, None] * survey.chart.free.any()
    return _Entries(
        new, np.minimum(scores[nearest] + np.minimum(gain, 2), 0), windows, grids[nearest]
    )


def _quadratic(points: Floats) -> Floats:
    padded = np.pad(points, ((0, 0), (1, 0)), constant_values=1.0)
    first, second = np.triu_indices(padded.shape[1])
    return padded[:, first] * padded[:, second]


def _flatten(probabilities: Floats, share: float, weights: Floats | float = 1.0) -> Floats:
    root = np.sqrt(probabilities) * weights
    return (1 - share) * probabilities + share * root / root.sum(axis=-1, keepdims=True)


def _running_totals(weights: Floats) -> Floats:
    totals = np.zeros((*weights.shape[:-1], weights.shape[-1] + 1))
    totals[..., 1:] = weights.cumsum(axis=-1)
    return totals / totals[..., -1:]

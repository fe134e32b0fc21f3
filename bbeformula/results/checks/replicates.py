"""Rows that share their inputs, and also an effect that the model lacks or else everything."""

import math

import numpy as np
from scipy.special import chdtri, fdtri

from bbeformula.arrays import Floats, Ints, number_rows, thin
from bbeformula.formula import SmoothTerm
from bbeformula.formula.quoting import quote
from bbeformula.records import Fit
from bbeformula.results.checks.reader import (
    MOST_ROWS,
    Finding,
    RowReader,
    local_polynomials,
    neighbouring,
    remainder,
)

_MOST_LEVELS = 4  # of one factor by
_MOST_POINTS = 200
_SPARE_POINTS = 3  # in a neighbourhood, beyond those that fix its polynomial
_FALSE_ALARMS = 0.001
_NOTABLE_RATIO = 2.0
# Of what a low degree leaves of the means' variance, a higher one leaves less if they are smooth.
_STILL_LEFT = 0.55

_ENOUGH_DISTINCT = 10
_NOTABLE_SHARE = 0.1


def unmodelled_groups(reader: RowReader) -> Finding | None:
    """Find tied inputs whose means scatter, about any smooth function, more than their rows do."""
    fit = reader.fit
    for i, curve in enumerate(fit.design.smooths):
        if (curve.code or 0) >= _MOST_LEVELS or (found := _replicates(fit, i)) is None:
            continue
        positions, groups, points = found
        modelled = (
            x for x, g in zip(fit.rows.codes, fit.design.groups, strict=True) if not g.along
        )
        if any(_lies_within(codes[positions], groups) for codes in modelled):
            continue
        values = reader.residuals(positions, [i], points)
        weights, by = reader.weights(positions), fit.rows.by[i]
        if by is not None:
            values, weights = values / by[positions], weights * by[positions] ** 2
        if ratio := _excess_scatter(fit.rows.inputs[i][positions], groups, values, weights):
            names = " and ".join(x.name for x in curve.inputs)
            factor = _grouping(reader, curve, positions, groups)
            return Finding(
                f"Rows with the same {names} share more than {curve.term}: their means scatter "
                f"{math.sqrt(ratio):.1f} times as much as the noise explains, so the curve chases "
                f"them and its band is wrong. Add re({factor}) to the formula.",
                [x.label for x in _constant_within(fit, positions, groups)],
            )
    return None


def _replicates(fit: Fit, i: int) -> tuple[Ints, Ints, int] | None:
    """Return tied rows of a curve, their groups, and roughly how many groups there are in all."""
    x, by = fit.rows.inputs[i], fit.rows.by[i]
    sample = x[thin(len(x), MOST_ROWS), 0]
    if len(np.unique(sample)) == len(sample):
        return None
    positions = np.arange(len(x)) if by is None else np.flatnonzero(by)
    share = 1.0
    while len(positions) > MOST_ROWS:
        first = x[positions, 0]
        distinct = np.unique(first[thin(len(first), MOST_ROWS)])
        if len(distinct) <= _MOST_POINTS:
            break
        lower, upper = distinct[(len(distinct) - _MOST_POINTS) // 2 :][[0, _MOST_POINTS // 2]]
        positions = positions[(lower <= first) & (first <= upper)]
        share *= len(positions) / len(first)
    positions = positions[thin(len(positions), MOST_ROWS)]
    groups = number_rows(x[positions])
    is_tied = np.bincount(groups)[groups] > 1
    if is_tied.mean() < 0.5:
        return None
    tied_groups = np.unique(groups[is_tied], return_inverse=True)[1]
    return positions[is_tied], tied_groups, round((groups.max() + 1) / share)


def _excess_scatter(x: Floats, groups: Ints, values: Floats, weights: Floats) -> float | None:
    """Return the variance of the groups' means over what their rows imply, if it is surely high."""
    from scipy.spatial import KDTree

    inputs, count = x.shape[1], groups.max() + 1
    low, high = {1: (2, 4), 2: (1, 3)}.get(inputs, (1, 2))
    size = math.comb(inputs + high, high) + _SPARE_POINTS
    if count < 1.5 * size or not np.ptp(x, axis=0).all():
        return None
    totals = np.bincount(groups, weights)
    means = np.bincount(groups, weights * values) / totals
    squares = np.bincount(groups, weights * (values - means[groups]) ** 2)
    freedom = np.bincount(groups) - 1
    if not squares.any():
        return None

    points = np.empty((count, inputs))
    points[groups] = x / np.ptp(x, axis=0)
    near = KDTree(points).query(points[:: 1 + count // _MOST_POINTS], size)[1]
    polynomials = local_polynomials(points[near], totals[near], high)
    scaled = (means * np.sqrt(totals))[near]
    rough, less_rough = (
        (remainder(polynomials[..., :k], scaled) ** 2).sum(axis=1) / (size - k)
        for k in (size - _SPARE_POINTS, math.comb(inputs + low, low))
    )
    # The noise may vary along the input, and a few rows may underrate it.
    local = squares[near].sum(axis=1) / freedom[near].sum(axis=1)
    noise = np.maximum(local, squares.sum() / freedom.sum())
    ratio = float(np.median(rough / noise) / (chdtri(_SPARE_POINTS, 0.5) / _SPARE_POINTS))
    limit = fdtri(count * _SPARE_POINTS / size, freedom.sum(), 1 - _FALSE_ALARMS)
    is_high = ratio > max(limit, _NOTABLE_RATIO)
    return ratio if is_high and np.median(rough - _STILL_LEFT * less_rough) > 0 else None


def _lies_within(inner: Ints, outer: np.ndarray) -> bool:
    """Whether rows with the same ``inner`` code always have the same ``outer`` value."""
    of_code = np.empty((inner.max() + 1, *outer.shape[1:]), dtype=outer.dtype)
    of_code[inner] = outer
    return bool((of_code[inner] == outer).all())


def _constant_within(fit: Fit, positions: Ints, groups: Ints) -> list[SmoothTerm]:
    curves = zip(fit.design.smooths, fit.rows.inputs, strict=True)
    return [curve for curve, x in curves if _lies_within(groups, x[positions])]


def _grouping(reader: RowReader, curve: SmoothTerm, positions: Ints, groups: Ints) -> str:
    """Name the groups: by a column of the caller's that does so, or else by the inputs."""
    own = list(dict.fromkeys(name for x in curve.inputs for name in x.columns))
    numbers = {name for x, _ in reader.inputs.values() for name in x.columns}
    fitting = {
        name: codes.max()
        for name, codes in reader.labels(positions)
        if name not in numbers and codes.max() < len(codes) / 2 and _lies_within(codes, groups)
    }
    if fitting:
        return quote(min(fitting, key=lambda name: fitting[name]))
    if len(own) == 1:
        return quote(own[0])
    return ' + " " + '.join(f"{quote(name)}.astype(str)" for name in own)


def duplicated_rows(reader: RowReader) -> Finding | None:
    """Find more equal rows than the coarseness of the data explains."""
    fit, y = reader.fit, reader.fit.rows.y
    positions = neighbouring(y)
    for _, x in reader.inputs.values():  # a discrete response ties in too many rows
        if len(positions) > 2 * MOST_ROWS:
            positions = positions[neighbouring(x[positions])]
    values, ranks = np.unique(y[positions], return_inverse=True)
    if len(values) == len(positions):
        return None

    # Rows that differ only by one step of the response have consecutive keys.
    stride = len(values) + 1
    cells = reader.cells(positions, fit.rows.weights_or_ones[positions])
    keys = cells * stride + ranks
    distinct, copies = np.unique(keys, return_counts=True)
    share = 1 - len(distinct) / len(keys)
    is_stacked = len(distinct) >= 2 * _ENOUGH_DISTINCT and np.gcd.reduce(copies) > 1
    # Where rows tie by chance, others miss by one step. A heap at one value counts once.
    repeated = len(np.unique(distinct[copies > 1] % stride))
    is_near = np.diff(distinct) == 1
    if fit.design.family.has_trials:  # each number of trials has steps of its own
        is_near = np.diff(distinct // stride) == 0
    is_beyond_chance = repeated >= _ENOUGH_DISTINCT + 3 * is_near.sum() and share >= _NOTABLE_SHARE
    if not (is_stacked or is_beyond_chance):
        return None
    return Finding(
        f"About {share:.0%} of the rows duplicate another in every column of the model, which is "
        "too many for chance. Copies count as new evidence, so intervals are too narrow and curves "
        "too wiggly. If a frame was stacked or merged twice, keep one copy; unless true rows tie "
        f"too, data.drop_duplicates({list(fit.design.terms.columns)}) does that.",
        [curve.label for curve in fit.design.smooths],
    )

"""Draws of a curve, projected onto a shape (Lin and Dunson, arXiv:1306.4041).

Each draw is written with more knots, and moves to the nearest spline there whose coefficients have
the shape. The distance is the integral of the squared change over the posterior variance, so the
curve gives way where it is least known. The full posterior covariance would spread each change
along the curve, which tilts flat stretches and costs their bands coverage.

A flat stretch of the truth lies on the edge of the shape. There the projection tilts the draws more
than it tilts their mean, and narrows them more than it lowers their error, so bands would miss the
ends of the stretch. That extra tilt is taken off, the spread at each point is restored but for that
of the overall level, and the draws are projected once more.

The other terms then move by their regression on the curve, as they would in a normal posterior.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve, solve_triangular
from scipy.optimize import lsq_linear, nnls

from bbeformula.arrays import Floats, Ints
from bbeformula.posterior.groups import GroupDraws, PooledDraws
from bbeformula.posterior.smooths import Basis, SmoothDraws
from bbeformula.splines import Margin
from bbeformula.splines.marginal_basis import MarginalBasis, marginal_basis

#: The order of the derivative that each shape constrains, and its sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}

# The share of the curve's variance that the regression takes for independent noise. Without it, a
# change unlike any draw, as at a corner, would throw the other terms far.
_NUGGET = 0.1
_FEWEST_CELLS = 32
_FEWEST_POINTS, _MOST_POINTS = 32, 300


class Block(NamedTuple):
    """Draws that share a basis, with coefficients of shape (curves, functions, draws)."""

    draws: Ints
    margin: Margin
    coefficients: Floats

    @property
    def basis(self) -> MarginalBasis:
        return marginal_basis(self.margin, self.coefficients.shape[1])

    def matrix(self, x: Floats) -> Floats:
        """Return the basis at ``x``, shape (points, functions)."""
        return _dense(self.basis, self.margin.to_unit(x))

    def refined(self) -> "Block":
        """Write the same curves with more knots. Few knots cannot join a flat part to a rise."""
        basis = self.basis
        if basis.size < self.margin.smallest:  # a line stays a line
            return self
        cells = len(basis.breaks) - 1
        parts = math.ceil(_FEWEST_CELLS / cells)
        breaks = np.interp(np.arange(cells * parts + 1) / parts, np.arange(cells + 1), basis.breaks)
        margin = replace(
            self.margin, kind="bs", quantiles=tuple(breaks.tolist()), extended_knots=False
        )
        fine = marginal_basis(margin, cells * parts + margin.degree)
        points = _quadrature(fine)[0]
        transform = np.linalg.lstsq(_dense(fine, points), _dense(basis, points))[0]
        return Block(self.draws, margin, transform @ self.coefficients)

    def moved(self, change: Floats) -> "Block":
        return self._replace(coefficients=self.coefficients + change)

    def centred(self, change: Floats, x: Floats) -> Floats:
        """Take from a change of the coefficients its mean at ``x``. The functions sum to one."""
        columns, values = self.basis.rows(self.margin.to_unit(x))
        means = np.bincount(columns.ravel(), values.ravel(), self.basis.size) / len(x)
        return change - means @ change


class Projection:
    """One curve's projection, and what it implies for the rest of its predictor.

    Parameters
    ----------
    curve, shape
        The free draws, and some keys of `SHAPES`.
    x
        The inputs over which the curve is centred.
    level
        The draws of the constant that the other terms add to it there.

    Attributes
    ----------
    curve
        The projected draws, centred again.
    rise
        By how much each draw's ``level`` must rise to make up for that centring.
    strain
        The most that the posterior mean moved at any point, in standard deviations.
    """

    def __init__(
        self, curve: SmoothDraws, shape: Collection[str], x: Floats, level: Floats
    ) -> None:
        refined = [block.refined() for block in _blocks(curve)]
        grid = _grid(refined)
        free = _values(refined, grid)
        total = free + level
        self._deviations = total - total.mean(axis=1, keepdims=True)
        variances = np.mean(self._deviations**2, axis=1)
        variances += (floor := 1e-12 * (variances.max() or np.mean(free**2) or 1))
        self.rise = np.zeros(len(level))

        def to_shape(block: Block, theta: Floats) -> Floats:
            """Return the least change that gives these coefficients the shape."""
            points, widths = _quadrature(block.basis)
            matrix = _dense(block.basis, points)
            weights = widths / np.interp(points, block.margin.to_unit(grid), variances)
            change = project(theta, matrix.T * weights @ matrix, _constraints(block.basis, shape))
            return _without_rounding(theta + change, block.basis, shape) - theta

        blocks = [b.moved(to_shape(b, b.coefficients[0])) for b in refined]
        changes = _values(blocks, grid) - free
        tilt = changes.mean(axis=1, keepdims=True)
        self.strain = float(np.max(np.abs(tilt[:, 0]) / np.sqrt(variances)))

        finest = max(blocks, key=lambda block: block.basis.size)
        matrix, narrowed = finest.matrix(grid), self._deviations + changes - tilt
        of_mean = matrix @ to_shape(finest, _fitter(matrix) @ free.mean(axis=1, keepdims=True))
        stretch = np.sqrt(variances / (np.mean(narrowed**2, axis=1) + floor))
        mending = (stretch[:, None] - 1) * narrowed - (tilt - of_mean)
        for at, (block, first) in enumerate(zip(blocks, refined, strict=True)):
            step = block.centred(_fitter(block.matrix(grid)) @ mending[:, block.draws], x)
            theta = block.coefficients[0] + step
            change = theta + to_shape(block, theta) - first.coefficients[0]
            centred = block.centred(change, x)
            self.rise[block.draws] = (change - centred)[0]
            blocks[at] = first.moved(centred)
        shaped = replace(_with_blocks(curve, blocks), free_sizes=curve.sizes)
        self.curve = _shaped_beyond(shaped, shape)
        changes = _values(blocks, grid) - free + self.rise
        covariance = self._deviations @ self._deviations.T / len(level)
        self._pulls = np.linalg.solve(covariance + _NUGGET * np.diag(variances), changes)

    def follow(self, values: Floats) -> Floats:
        """Move the draws, shape (draws, columns), of some other coefficients."""
        return values + self._pulls.T @ (self._deviations @ values) / len(values)

    def follow_curve(self, curve: SmoothDraws, x: Floats) -> SmoothDraws:
        """Move another curve, which stays centred at ``x``."""
        blocks = [
            block.moved(block.centred(change[0], x))
            for block, change in self._changes(_blocks(curve))
        ]
        return _with_blocks(curve, blocks)

    def follow_groups(self, groups: GroupDraws | PooledDraws) -> GroupDraws | PooledDraws:
        """Move the effects or the curves of the known groups."""
        if isinstance(groups, GroupDraws):
            return replace(groups, effects=self.follow(groups.effects))
        blocks = [Block(x.draws, groups.smooth.margins[0], x.coefficients) for x in groups.batches]
        batches = (
            batch._replace(coefficients=batch.coefficients + change)
            for batch, (_, change) in zip(groups.batches, self._changes(blocks), strict=True)
        )
        return replace(groups, batches=tuple(batches))

    def _changes(self, blocks: Sequence[Block]) -> Iterator[tuple[Block, Floats]]:
        """Find how curves move at a grid, and write that as well as each basis can."""
        grid = _grid(blocks)
        matrices = [block.matrix(grid) for block in blocks]
        covariance = sum(
            matrix @ (block.coefficients @ self._deviations[:, block.draws].T)
            for block, matrix in zip(blocks, matrices, strict=True)
        ) / len(self.rise)
        for block, matrix in zip(blocks, matrices, strict=True):
            yield block, _fitter(matrix) @ covariance @ self._pulls[:, block.draws]


def project(theta: Floats, metric: Floats, limits: Floats) -> Floats:
    """Return for each column the least change, in the metric, that makes ``limits @ theta >= 0``.

    Where the metric is Euclidean, it is the non-negative sum of the limits' normals that is nearest
    to ``-theta`` (Moreau's decomposition).
    """
    root = np.linalg.cholesky(metric)
    whitened, steps = root.T @ theta, np.zeros_like(theta)
    if len(wrong := np.flatnonzero((limits @ theta < 0).any(axis=0))):
        normals = solve_triangular(root, limits.T, lower=True)
        normals /= np.linalg.norm(normals, axis=0)
        for at in wrong:
            steps[:, at] = _nearest_sum(normals, -whitened[:, at])
    return solve_triangular(root.T, steps)


def _nearest_sum(normals: Floats, target: Floats) -> Floats:
    found = normals @ nnls(normals, target, maxiter=50 * normals.shape[1])[0]
    # SciPy 1.17's nnls now and then stops short of the optimum, without saying so.
    if ((target - found) @ normals).max() > 1e-9 * (size := np.linalg.norm(target)):
        return size * normals @ lsq_linear(normals, target / size, (0, np.inf), "bvls").x
    return found


def _gaps(basis: MarginalBasis) -> Floats:
    """B-splines have any shape that their coefficients have, when these are set so far apart."""
    knots = np.pad(basis.breaks, basis.degree, mode="edge")
    return (knots[basis.degree + 1 : -1] - knots[1 : basis.size])[:, None]


def _without_rounding(theta: Floats, basis: MarginalBasis, shape: Collection[str]) -> Floats:
    """Remove what the solver's tolerance left of the wrong shape."""
    slopes = np.diff(theta, axis=0) / _gaps(basis)
    for order, sign in map(SHAPES.__getitem__, shape):
        signed = sign * slopes
        slopes = sign * (signed.clip(0) if order == 1 else np.maximum.accumulate(signed))
    return np.cumsum(np.vstack([theta[:1], slopes * _gaps(basis)]), axis=0)


def _constraints(basis: MarginalBasis, shape: Collection[str]) -> Floats:
    slopes = np.diff(np.eye(basis.size), axis=0) / _gaps(basis)
    bends = np.diff(slopes, axis=0)
    if len(shape) > 1:  # the slope runs one way, so one of its ends bounds it
        slopes = slopes[-1:] if math.prod(SHAPES[x][1] for x in shape) < 0 else slopes[:1]
    return np.vstack(
        [sign * (slopes, bends)[order - 1] for order, sign in map(SHAPES.__getitem__, shape)]
    )


def _shaped_beyond(curve: SmoothDraws, shape: Collection[str]) -> SmoothDraws:
    """Limit the random slopes beyond the knots. A curve without them follows its tangents."""
    if curve.slope_noise is None:
        return curve
    (margin,), noise = curve.bases[0].margins, curve.slope_noise[0]
    ends, outwards = np.array([[margin.lower], [margin.upper]]), np.array([[-1.0], [1.0]])

    def slopes(x: Floats, noise: Floats) -> Floats:
        table = np.zeros(noise.shape)
        replace(curve, slope_noise=noise[None]).add_draws(table, x, None, (1,))
        return table

    beyond = ends + outwards * (margin.upper - margin.lower)
    secants, tangents = slopes(beyond, np.zeros_like(noise)), slopes(ends, noise)
    spreads = slopes(beyond, np.ones_like(noise)) - secants
    wanted = secants + spreads * noise
    for order, sign in map(SHAPES.__getitem__, shape):
        bound, side = (0.0, sign) if order == 1 else (tangents, sign * outwards)
        wanted = np.where(side * (wanted - bound) < 0, bound, wanted)
    is_bent = np.abs(spreads) > 1e-12 * np.abs(secants).max()
    limited = np.divide(wanted - secants, spreads, out=np.zeros_like(noise), where=is_bent)
    return replace(curve, slope_noise=limited[None])


def _blocks(curve: SmoothDraws) -> list[Block]:
    return [
        Block(np.flatnonzero(curve.basis_of_draw == at), curve.bases[at].margins[0], own[None])
        for at, own in enumerate(curve.by_basis)
    ]


def _with_blocks(curve: SmoothDraws, blocks: Sequence[Block]) -> SmoothDraws:
    bases = tuple(Basis((x.margin,), (x.basis.size,)) for x in blocks)
    flat = np.concatenate([x.coefficients.ravel() for x in blocks])
    return replace(curve, bases=bases, coefficients=flat)


def _grid(blocks: Sequence[Block]) -> Floats:
    """Return points that are evenly spread, and as many that are dense where the knots are."""
    margin, largest = blocks[0].margin, max(block.basis.size for block in blocks)
    even = np.linspace(0, 1, min(max(_FEWEST_POINTS, 2 * largest), _MOST_POINTS))
    knots = np.unique(np.concatenate([block.basis.breaks for block in blocks]))
    return margin.lower + (margin.upper - margin.lower) * np.union1d(even, np.quantile(knots, even))


def _values(blocks: Sequence[Block], x: Floats) -> Floats:
    table = np.empty((len(x), sum(len(block.draws) for block in blocks)))
    for block in blocks:
        table[:, block.draws] = block.matrix(x) @ block.coefficients[0]
    return table


def _quadrature(basis: MarginalBasis) -> tuple[Floats, Floats]:
    """Return Gauss's points and weights, which integrate the square of any of its splines."""
    nodes, weights = np.polynomial.legendre.leggauss(basis.degree + 1)
    halves = np.diff(basis.breaks)[:, None] / 2
    return (basis.breaks[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _dense(basis: MarginalBasis, unit: Floats) -> Floats:
    columns, values = basis.rows(unit)
    matrix = np.zeros((len(unit), basis.size))
    np.add.at(matrix, (np.arange(len(unit))[:, None], columns), values)
    return matrix


def _fitter(matrix: Floats) -> Floats:
    """Return the map from values to coefficients. A slight penalty bridges cells without points."""
    steps = np.diff(np.eye(matrix.shape[1]), axis=0)
    return solve(matrix.T @ matrix + 1e-3 * steps.T @ steps, matrix.T)

"""A quadratic that stands in for a log likelihood, and the remainder that it leaves.

Both are functions of a *place*: the parents' coefficients, then the linear ones, then the family's
parameters on the real line. Derivatives are differences of the family's log density.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bbeformula.arrays import Floats, Ints, chunks
from bbeformula.densities import log_factor
from bbeformula.families import Family
from bbeformula.families.family import SIGMA
from bbeformula.families.likelihood import Likelihood
from bbeformula.families.location_scale import DF
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.rows import Noise
from bbeformula.sampling.sums import Frame, Piece, Space, SummedRows, Sums
from bbeformula.sampling.tuning import TUNING

_STEP = 1e-3  # of a difference
_VALUES_PER_TILE = 32_768  # which stay in the processor's cache


class Density:
    """A family's log density of each row, and the log prior of its parameters.

    Additive noise, which has no `Likelihood`, is Student's t. Its first parameter, whose prior is
    flat, is the logarithm of the scale in `StudentLocationScale`.
    """

    def __init__(self, family: Family, likelihood: Likelihood | None, rows: int) -> None:
        self.family, self._likelihood = family, likelihood
        self.parameters = (SIGMA, DF) if likelihood is None else likelihood.parameters
        self._imagined = getattr(family, "prior_trials", 0.0) / rows

    def report(self, parameters: Floats) -> dict[str, Floats]:
        """Name rows of parameters."""
        if self._likelihood is not None:
            return self._likelihood.report(parameters)
        df = DF.from_real(parameters[:, 1])
        return {SIGMA.name: np.exp(parameters[:, 0]) * df / (df + 1), DF.name: df}

    def unit(self, parameters: Floats) -> float:
        """Return a change of the linear predictor over which the curvature changes much."""
        return math.exp(parameters[0]) if self._likelihood is None else 1.0

    def log_prior(self, parameters: Floats) -> Floats:
        pairs = zip(self.parameters, parameters.T, strict=True)
        logs = (log_factor(factor, x) for each, x in pairs for factor in each.prior)
        return sum(logs, np.zeros(len(parameters)))

    def __call__(self, y: Floats, weights: Floats, eta: Floats, parameters: Floats) -> Floats:
        """Return the table (draws, rows) for such a table ``eta``, and rows of parameters."""
        family, y, weights = self.family, y[:, None], weights[:, None]
        logs = family.log_density(
            family.observed(y, weights), eta.T, self.report(parameters), weights
        )
        logs = (logs * family.copies(weights)).T
        return logs - self._imagined * np.logaddexp(eta / 2, -eta / 2) if self._imagined else logs


def _stencil(count: int) -> Floats:
    """List the points, in steps, at which `_derivatives` needs a function of so many variables."""
    axes = np.eye(count)
    return np.vstack([np.zeros(count), axes, -axes, *map(sum, combinations(axes, 2))])


def _derivatives(values: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Return the slopes, and minus the second derivatives, along new first axes."""
    count, centre = len(steps), values[0]
    above, below, both = np.split(values[1:] - centre, [count, 2 * count])
    curvature = np.empty((count, count, len(centre)))
    curvature[range(count), range(count)] = -above - below
    for (a, b), value in zip(combinations(range(count), 2), both, strict=True):
        curvature[a, b] = curvature[b, a] = above[a] + above[b] - value
    return (above - below) / (2 * steps[:, None]), curvature / np.outer(steps, steps)[..., None]


class Expanded(NamedTuple):
    """Rows, along the last axes, with their quadratics in ``eta`` and the parameters."""

    y: Floats
    weights: Floats
    eta: Floats
    value: Floats
    slope: Floats
    curvature: Floats

    def take(self, rows: Ints | slice) -> "Expanded":
        return Expanded._make(each[..., rows] for each in self)

    def remainders(self, density: Density, centre: Floats, shift: Floats, moves: Floats) -> Floats:
        """Return the table (draws, rows), where eta is shifted and the parameters have moved."""
        left = density(self.y, self.weights, self.eta + shift, centre + moves) - self.value
        left -= shift * (self.slope[0] - self.curvature[0, 0] / 2 * shift)
        if moves.size:
            left += shift * (moves @ self.curvature[0, 1:]) - moves @ self.slope[1:]
            left += np.tensordot(moves[:, :, None] * moves[:, None] / 2, self.curvature[1:, 1:])
        return left


@dataclass(frozen=True, eq=False)
class Kept:
    """A priority sample (Duffield, Lund and Thorup, 2007): the rows of the highest priorities.

    A row's priority is its score over a uniform number. Weighted by ``max(1, t / score)``, where t
    is the highest priority left out, any first rows estimate a sum over all without bias.
    """

    rows: Expanded
    design: sparse.csr_array
    score: Floats
    priority: Floats

    def __add__(self, other: "Kept") -> "Kept":
        priority = np.append(self.priority, other.priority)
        top = _highest(priority)
        rows = Expanded._make(
            np.concatenate(pair, axis=-1) for pair in zip(self.rows, other.rows, strict=True)
        )
        design = sparse.csr_array(sparse.vstack([self.design, other.design]))[top]
        return Kept(rows.take(top), design, np.append(self.score, other.score)[top], priority[top])

    def weights(self, count: int) -> Floats:
        """Return those of the first rows. Only a sample that is not full has all the rows."""
        left_out = self.priority[count] if count < len(self.priority) else 0.0
        return np.maximum(1.0, left_out / self.score[:count])


def _highest(priority: Floats) -> Ints:
    count = min(len(priority), TUNING.kept_rows[1] + 1)
    top = np.argpartition(-priority, count - 1)[:count]
    return top[np.argsort(-priority[top])]


@dataclass(frozen=True, eq=False)
class Expansion:
    """The function of a piece that expands its log likelihood about the place ``centre``.

    Attributes
    ----------
    step
        What led to the centre. Where that was long, or if there is none, curvatures are raised so
        that the next step cannot be wild.
    pilots
        Deviations from the centre like the posterior's. With them, rows are `Kept`.
    is_start
        Whether each row is expanded about a rough fit of its own instead, with parameters fixed.
    counts
        Whether the pass takes the census too.
    """

    density: Density
    frame: Frame
    centre: Floats
    step: Floats | None = None
    pilots: Sequence[Floats] = ()
    is_start: bool = False
    counts: bool = False
    seed: int = 0

    def split(self, place: Floats) -> list[Floats]:
        """Part places into the parents' coefficients, the linear ones and the parameters."""
        last = place.shape[-1] - len(self.density.parameters)
        return np.split(place, [last - len(self.frame.beta), last], axis=-1)

    def _predict(self, piece: Piece, place: Floats) -> Floats:
        column, beta, _ = self.split(place)
        return piece.predictor.linear @ beta + self.frame.scale * piece.fit(column)

    def __call__(self, piece: Piece) -> Sums:
        scale, (_, beta, parameters) = self.frame.scale, self.split(self.centre)
        base = piece.predictor.offset_or_zeros + piece.predictor.linear @ beta
        eta = piece.predictor.offset_or_zeros + self._predict(piece, self.centre)
        if self.is_start:
            likelihood = self.density.family.likelihood(piece.y, piece.given_weights)
            eta = piece.y if likelihood is None else likelihood.start()
        rows, unit = self._expand(piece, eta), self.density.unit(parameters)
        slope, curvature = rows.slope, rows.curvature

        caution: Floats | float = 1.0
        if self.step is not None:
            caution = np.minimum(1.0, (self._predict(piece, self.step) / (2 * unit)) ** 2)
        safe = np.maximum(abs(curvature[0, 0]), abs(slope[0]) / (TUNING.longest_rise * unit))
        curvature[0, 0] += caution * (safe - curvature[0, 0])
        curvature[0, 1:] = curvature[1:, 0] = curvature[0, 1:] * (1 - caution)

        # In the frame's units: the linear columns, the parameters, and the working response.
        weights, mixed, fit = scale**2 * curvature[0, 0], scale * curvature[0, 1:], eta - base
        linear, pull = self.frame.columns(piece.predictor.linear), scale * slope[0]
        fit, own = fit / scale, slice(len(beta), -1)
        weighted = np.column_stack([weights[:, None] * linear, mixed.T, pull + weights * fit])
        border = np.zeros((weighted.shape[1],) * 2)
        border[: len(beta)], border[own, -1] = linear.T @ weighted, mixed @ fit
        # The first search estimates sigma from this, and must not take it for less than one.
        left = max(slope[0] @ (slope[0] / (safe + 1e-300)), piece.count)
        border[-1, -1] = fit @ (pull + weighted[:, -1]) + left
        named = {"border": np.triu(border) + np.triu(border, 1).T, "expanded": piece.count}
        named |= {"slope": slope[1:].sum(axis=-1), "curvature": curvature[1:, 1:].sum(axis=-1)}
        sums = Sums(named) + piece.sums(weights, weighted)
        if self.pilots:
            sums += Sums({"kept": self._keep(piece, rows)})
        return sums + piece.census(None) if self.counts else sums

    def slopes(self, piece: Piece, step: Floats) -> Floats:
        """Return each row's slope in ``eta``, after a step from the centre."""
        eta = piece.predictor.offset_or_zeros + self._predict(piece, self.centre + step)
        return self._expand(piece, eta).slope[0]

    def _expand(self, piece: Piece, eta: Floats) -> Expanded:
        parameters, y, weights = self.split(self.centre)[2], piece.y, piece.given_weights
        steps = _STEP * np.append(self.density.unit(parameters), np.ones(len(parameters)))
        points = _stencil(len(steps)) * steps
        values = np.empty((len(points), piece.count))
        for rows in chunks(piece.count, _VALUES_PER_TILE // len(points)):
            near = eta[rows] + points[:, :1], parameters + points[:, 1:]
            values[:, rows] = self.density(y[rows], weights[rows], *near)
        return Expanded(y, weights, eta, values[0], *_derivatives(values, steps))

    def _keep(self, piece: Piece, rows: Expanded) -> Kept:
        shifts = np.array([self._predict(piece, each) for each in self.pilots])
        centre, moves = self.split(self.centre)[2], self.split(np.array(self.pilots))[2]
        score = np.empty(piece.count)
        for own in chunks(piece.count, _VALUES_PER_TILE // len(shifts)):
            left = rows.take(own).remainders(self.density, centre, shifts[:, own], moves)
            score[own] = abs(left).mean(axis=0)
        score = np.nan_to_num(score, nan=1e100, posinf=1e100)
        score += np.minimum(score, 1.0).mean() / 2 + 1e-100  # a few pilots can all miss a row
        # A piece has no number, so its rows seed it, and it draws the same on any worker.
        rng = np.random.default_rng([self.seed, zlib.crc32(rows.value.tobytes())])
        priority = score / (1 - rng.random(piece.count))
        top = _highest(priority)
        own_rows = piece.predictor.take(top)
        parts = [p.design(p.read(own_rows, trims=False).columns) for p in piece.parents]
        parts = [*(self.frame.scale * each for each in parts), sparse.csr_array(own_rows.linear)]
        design = sparse.csr_array(sparse.hstack(parts))
        return Kept(rows.take(top), design, score[top], priority[top])


class Quadratic:
    """The sums of an `Expansion` over all the rows, as Gaussian ``rows`` whose sigma is one.

    The family's parameters are its last linear columns.
    """

    def __init__(self, expansion: Expansion, space: Space, sums: Sums) -> None:
        self.expansion = expansion
        if expansion.pilots:
            self._kept: Kept = sums["kept"]
        _, beta, parameters = expansion.split(expansion.centre)
        steps = np.full(len(parameters), _STEP)
        priors = expansion.density.log_prior(parameters + _stencil(len(steps)) * steps)
        of_prior = _derivatives(priors[:, None], steps)
        slope, curvature = (
            sums["slope"] + of_prior[0][:, 0],
            sums["curvature"] + of_prior[1][..., 0],
        )
        if expansion.is_start:
            slope, curvature = np.zeros_like(slope), np.eye(len(slope))
        sizes, axes = np.linalg.eigh(curvature)  # no step of a parameter is much longer than one
        curvature = axes * np.maximum(abs(sizes), abs(slope @ axes)) @ axes.T
        # What the quadratic has of the parameters beside the rows' own.
        self._slope, self._curvature = slope - sums["slope"], curvature - sums["curvature"]

        border, own, linear = sums["border"].copy(), slice(len(beta), -1), range(len(beta))
        border[own, own], border[-1, own] = curvature, border[-1, own] + slope
        border[-1, -1] += slope @ np.linalg.solve(curvature, slope)
        if not expansion.pilots:  # a sample need not identify every linear column
            border[linear, linear] += 1e-9 * border[linear, linear].max(initial=0.0)
        scale = expansion.frame.scale
        triangle = block_diag(expansion.frame.triangle, scale * np.eye(len(parameters)))
        self.rows = rows = SummedRows(space, sums)
        squares = rows.take_border(Frame(triangle, np.append(beta, parameters), scale), border)
        rows.noise = Noise(max(1, sums["expanded"] - rows.linear_columns) / 2, 0, squares + 1, True)

    def places(self, columns: Floats) -> Floats:
        """Turn rows of the space's vectors into places."""
        size = self.rows.space.size
        return np.hstack([columns[:, :size], self.rows.to_beta(columns[:, size:])])

    def distance(self, shift: Floats) -> float:
        """Return the square of a change of place, in standard deviations of the likelihood."""
        rows, size = self.rows, self.rows.space.size
        gamma = rows.triangle @ shift[size:] / rows.scale
        fit = np.append(shift[:size], gamma)
        return float(fit @ (rows.weigh(fit) + 2 * rows.weighted[:, :-1] @ gamma) + gamma @ gamma)

    @property
    def rows_kept(self) -> int:
        return min(TUNING.kept_rows[1], len(self._kept.score))

    def rows_needed(self, places: Floats) -> int:
        """Return how many kept rows estimate the remainder well at such places."""
        count, most, kept = TUNING.kept_rows[0], self.rows_kept, self._kept
        squares = np.mean(self._remainders(places, most) ** 2, axis=0)
        while count < most:
            weights = kept.weights(count)
            if squares[:count] @ (weights * (weights - 1)) < TUNING.remainder_errors[0] ** 2:
                return count
            count = count * 3 // 2
        return most

    def log_weights(self, places: Floats, count: int) -> tuple[Floats, Floats]:
        """Estimate the remainder at each place from so many kept rows; and the variance of that."""
        weights, expansion = self._kept.weights(count), self.expansion
        left, parameters = self._remainders(places, count), expansion.split(places)[2]
        moves = parameters - expansion.split(expansion.centre)[2]
        beside = ((self._slope - moves @ self._curvature / 2) * moves).sum(axis=1)
        logs = left @ weights + expansion.density.log_prior(parameters) - beside
        return logs, left**2 @ (weights * (weights - 1))

    def _remainders(self, places: Floats, count: int) -> Floats:
        expansion, rows = self.expansion, self._kept.rows.take(slice(count))
        moves, centre = places - expansion.centre, expansion.split(expansion.centre)[2]
        design = self._kept.design[:count]
        left = np.ascontiguousarray((design @ moves[:, : design.shape[1]].T).T)
        for own in chunks(len(places), _VALUES_PER_TILE // count):
            moved = moves[own, design.shape[1] :]
            left[own] = rows.remainders(expansion.density, centre, left[own], moved)
        return left


def density_of(problem: Problem, rows: int) -> Density:
    """Return the problem's, where its partitions have so many rows."""
    family = problem.family
    return Density(family, family.likelihood(problem.y, problem.weights_or_ones), rows)

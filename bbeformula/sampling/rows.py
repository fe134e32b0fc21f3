"""The one module that passes over the rows. The rest of the sampler asks it for sums.

With several predictors, each has its own copy of the rows, one below the other.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, qr, solve_triangular

from bbeformula._core import compiled
from bbeformula.arrays import Floats, Mask, as_band, as_dense, sum_by
from bbeformula.errors import DataError
from bbeformula.families.likelihood import NO_LINKS, Likelihood, Quadratic
from bbeformula.memory import ByteCache
from bbeformula.priors import NoisePrior
from bbeformula.sampling.bases import Basis, Columns
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines import Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import MarginalBasis

NOTHING_TO_ESTIMATE = (
    "The response is constant, or an exact function of the linear terms, so there is neither noise "
    "nor a curve to estimate. Check the response column."
)
_EXACT_FIT = 1e-11  # this share of the sum of squares is never explained, so none rounds to zero


class Noise(NamedTuple):
    """Given the penalised sum of squares Q, sigma^2 is inverse gamma with ``rate + Q / 2``.

    ``squares`` is Q while every coefficient is zero. A surrogate's sigma ``is_known``, to be one.
    """

    shape: float
    rate: float
    squares: float
    is_known: bool = False


class Surrogate(NamedTuple):
    """A likelihood, and the centre and slope of the quadratic that stands in for it."""

    likelihood: Likelihood
    centre: Floats
    slope: Floats


class Rows:
    """A weighted Gaussian response, with the linear columns orthonormal and taken out of it.

    Nothing that follows then depends on the units or origin of y or of a linear column.

    Attributes
    ----------
    weights, links
        The diagonal of the rows' precision W, and the entries beside it if noise is correlated.
    weighted : (n, q + 1)
        W times the orthonormal columns and the residual response, which is in units of ``scale``.
    cache, designs
        Hold what depends on the weights, and the tiles of designs, which do not.
    """

    is_summed = False  # see `sums.SummedRows`
    surrogate: Surrogate | None = None
    offset: Floats  # of a surrogate: the linear predictor while every coefficient is zero

    def __init__(
        self,
        linear: Floats,
        y: Floats,
        weights: Floats,
        links: Floats,
        prior_row: Floats | None = None,
    ) -> None:
        self.count, self.linear_columns = linear.shape
        if self.count <= self.linear_columns:
            raise DataError(
                f"{self.count} rows cannot fit {self.linear_columns} linear coefficients and the "
                "noise. Use more rows or fewer terms."
            )
        self.weights, self.links, self.scale, self.sigma_unit = weights, links, 1.0, 1.0
        self.cache, self.designs = ByteCache(TUNING.cache_bytes), ByteCache(TUNING.cache_bytes)
        self._linear, self._summands = linear, dict[Columns, tuple[Floats, Floats]]()

        root, below = np.sqrt(weights)[:, None], np.empty((0, 1))  # the factor of W
        if len(links):
            diagonals = cholesky_banded([weights, np.append(links, 0.0)], lower=True)
            root, below = diagonals[0, :, None], diagonals[1, :-1, None]
        table = np.column_stack([linear, y])
        white = root * table
        white[: len(below)] += below * table[1 : len(below) + 1]
        if prior_row is not None:  # a prior on the linear part is one more observation, of zero
            white = np.vstack([white, np.append(prior_row, 0.0)])

        basis, self.triangle = qr(white[:, :-1], mode="economic", check_finite=False)
        y, self._prior_row = white[:, -1].copy(), basis[self.count :].copy()
        self.magnitude, self._least_squares = np.abs(y).max(), np.zeros(self.linear_columns)
        for _ in range(2):  # the second pass removes the rounding error of a large mean
            step = y @ basis
            y -= basis @ step
            self._least_squares += step
        white[:, :-1], white[:, -1], white = basis, y, white[: self.count]
        self.weighted = root * white
        self.weighted[1 : len(below) + 1] += below * white[: len(below)]
        self.largest = float(np.abs(y).max())
        self._spread = self.largest * math.sqrt(np.mean((y / (self.largest or 1.0)) ** 2))
        self.noise = Noise((len(y) - self.linear_columns) / 2, 0.0, len(y))

    @classmethod
    def gaussian(cls, linear: Floats, y: Floats, weights: Floats, prior: NoisePrior) -> "Rows":
        """Give the weights a mean of one, and the residual response a mean square of one."""
        mean_weight, prior_row = float(weights.mean()), None
        if prior.kappa is not None:
            prior_row = weights @ linear / weights.sum() / (prior.kappa * mean_weight**0.5)
        rows = cls(linear, y, weights / mean_weight, NO_LINKS, prior_row)
        rows.standardise(rows._spread, rows.largest <= 1e-14 * rows.magnitude, mean_weight, prior)
        return rows

    def standardise(
        self, spread: float, is_exact: bool, mean_weight: float, prior: NoisePrior
    ) -> None:
        """Take the residual response's spread for its unit, and add the prior on sigma."""
        squares = self.noise.squares * (1 + _EXACT_FIT)
        if is_exact:
            if prior.b_sigma == 0:
                raise DataError(NOTHING_TO_ESTIMATE)
            spread, squares = (prior.b_sigma / mean_weight) ** 0.5, 1e-9  # the prior's alone
            self.weighted[:, -1] = 0.0
        self.weighted[:, -1] /= spread / self.scale
        self.scale, self.sigma_unit = spread, spread * mean_weight**0.5
        rate = prior.b_sigma / self.sigma_unit / self.sigma_unit
        self.noise = Noise(self.noise.shape + prior.a_sigma, rate, squares)

    @classmethod
    def unweighted(cls, count: int) -> "Rows":
        """Return rows without a response, for the Gram matrices of the priors."""
        return cls(np.empty((count, 0)), np.zeros(count), np.ones(count), NO_LINKS)

    def under(
        self, linear: Floats, offset: Floats, likelihood: Likelihood, quadratic: Quadratic
    ) -> "Rows":
        """Return the same rows with the working response and weights of a quadratic."""
        centre, slope, curvature, links = quadratic
        rows = Rows(linear, centre - offset + slope / curvature, curvature, links)
        rows.surrogate, rows.designs = Surrogate(likelihood, centre, slope), self.designs
        rows.offset = offset + linear @ rows.to_beta(np.zeros((1, rows.linear_columns)))[0]
        squares = rows.count * rows._spread**2 * (1 + _EXACT_FIT) + 1e-9
        rows.noise = rows.noise._replace(squares=squares, is_known=True)
        return rows

    # The linear columns.

    def linear_basis(self) -> Basis:
        """Return the orthonormal columns, as a transform of the given and often sparse ones."""

        def root() -> Basis:
            entries = max(1, np.count_nonzero(self._linear, axis=1).max())
            codes = np.argsort(self._linear == 0, axis=1, kind="stable")[:, :entries]
            values = np.take_along_axis(self._linear, codes, axis=1)
            return Basis(Columns(0, np.empty((self.count, 0)), values, codes), (), positions)

        positions = np.arange(self.linear_columns)
        if self.surrogate is None:  # which alone evaluates them
            return Basis(Columns(0, np.empty((self.count, 0))), (), positions)
        transform = solve_triangular(self.triangle, np.eye(self.linear_columns)).T
        return self.designs.get("linear", root).transformed(transform, (), positions)

    def constant(self, columns: Columns) -> Floats:
        """Write the column that multiplies a term in the orthonormal ones, which span it."""
        gram = np.eye(self.linear_columns) - self._prior_row.T @ self._prior_row
        return np.linalg.solve(gram, columns.by @ self.weighted[columns.rows, :-1])

    def to_beta(self, gamma: Floats) -> Floats:
        """Turn draws of the orthonormal columns' coefficients into the linear coefficients."""
        total = gamma * self.scale + self._least_squares
        return np.ascontiguousarray(solve_triangular(self.triangle, total.T).T)

    # Sums for one basis.

    def weigh(self, column: Floats) -> Floats:
        """Multiply a column by W."""
        product = self.weights * column
        if len(self.links):
            product[:-1] += self.links * column[1:]
            product[1:] += self.links * column[:-1]
        return product

    def total_weight(self, columns: Columns) -> float:
        return float(self.weights[columns.rows] @ columns.by**2)

    def spline_sums(
        self, columns: Columns, smooth: Smooth, margins: Sequence[MarginalBasis]
    ) -> BandedBasis:
        """Return B'WB, for the diagonal of W, and B' times `weighted`, from the cells' moments."""
        unit, order, codes = columns.arrangement
        if columns not in self._summands:
            parts = self.weights[columns.rows, None], self.weighted[columns.rows]
            if columns.multipliers is not None:
                by = columns.multipliers[columns.active]
                parts = parts[0][columns.active] * by**2, parts[1][columns.active] * by
            if order is not None:
                parts = parts[0].take(order, axis=0), parts[1].take(order, axis=0)
            if codes is not None:
                parts = sum_by(codes, parts[0], len(unit)), sum_by(codes, parts[1], len(unit))
            self._summands[columns] = parts
        return BandedBasis.from_rows(smooth, margins, unit, *self._summands[columns])

    def design_sums(self, root: Basis) -> tuple[Floats, Floats]:
        """Return the same for any root, from its design."""
        products = [self.project(root, column) for column in self.weighted.T.copy()]
        return self._band(root, self.weights, 0), np.column_stack(products)

    def totals(self, root: Basis) -> Floats:
        """Return B' times ones."""
        return self.project(root, np.ones(self.count))

    def function_totals(self, columns: Columns, axis: int, margin: MarginalBasis) -> Floats:
        """Sum each spline of one input over the active rows."""
        functions, values = margin.rows(columns.unit[columns.active, axis])
        return sum_by(functions.ravel(), values.reshape(-1, 1), margin.size)[:, 0]

    def add_links(self, basis: Basis, band: Floats) -> Floats:
        """Complete a band B'WB that has seen only the diagonal of W."""
        linked = self.cache.get(
            ("links", basis.root.number), lambda: self._band(basis.root, self.links, 1)
        )
        if basis.transform is not None:
            linked = as_band(basis.transform @ as_dense(linked) @ basis.transform.T)
        total = np.zeros((len(band), max(band.shape[1], linked.shape[1])))
        total[:, : band.shape[1]] = band
        total[:, : linked.shape[1]] += linked
        return total

    def _band(self, root: Basis, weights: Floats, shift: int) -> Floats:
        band = np.zeros((root.size, 0))
        for _ in range(2):  # the first pass only finds the width
            width = max(each.add_gram(weights, shift, band) for each in self._tiles(root))
            band = band if band.size else np.zeros((root.size, width))
        return band

    # Products with designs.

    def design(self, root: Basis, tile: int) -> compiled.Design:
        """Return a root's design on one tile of the rows, and on the row after it."""

        def compute() -> compiled.Design:
            columns = root.columns
            start = max(tile * TUNING.tile_rows, columns.start)
            count = min((tile + 1) * TUNING.tile_rows, columns.stop) - start
            own = slice(start - columns.start, start - columns.start + count + 1)
            unit = columns.unit[own]
            inner = np.ones((len(unit), 1))
            outer = inner if columns.multipliers is None else columns.multipliers[own]
            firsts = (
                np.zeros(inner.shape, np.int64) if columns.codes is None else columns.codes[own]
            )
            for axis, margin in enumerate(root.margins):
                if inner.shape[1] > 1:  # each run so far becomes a run for each of its functions
                    outer = np.einsum("ij,ik->ijk", outer, inner).reshape(len(unit), -1)
                    firsts = (firsts[:, :, None] + np.arange(inner.shape[1])).reshape(len(unit), -1)
                cells, inner = margin.locate(unit[:, axis])
                firsts = firsts * (len(margin.functions) + margin.degree) + cells[:, None]
            firsts, outer = np.ascontiguousarray(firsts), np.ascontiguousarray(outer)
            return compiled.Design(start, count, firsts, outer, inner, root.slots)

        return self.designs.get((root.number, tile), compute)

    def _tiles(self, root: Basis, within: Basis | None = None) -> Iterator[compiled.Design]:
        first, second = root.columns, (within or root).columns
        start, stop = max(first.start, second.start), min(first.stop, second.stop)
        for tile in range(start // TUNING.tile_rows, (stop - 1) // TUNING.tile_rows + 1):
            yield self.design(root, tile)

    def add_fit(self, basis: Basis, coefficients: Floats, total: Floats) -> None:
        """Add B times these coefficients to a column."""
        if basis.transform is not None:
            coefficients = coefficients @ basis.transform
        for design in self._tiles(basis.root):
            design.add_fit(coefficients, total)

    def project(self, root: Basis, column: Floats) -> Floats:
        """Return B' times a column."""
        total = np.zeros(root.size)
        for design in self._tiles(root):
            design.add_projection(column, total)
        return total

    def cross(self, first: Basis, second: Basis) -> Floats:
        """Return B1'WB2 for two roots."""
        sums, total = (
            np.zeros((len(first.slots), len(second.slots))),
            np.zeros((first.size, second.size)),
        )
        for one, other in zip(self._tiles(first, second), self._tiles(second, first), strict=True):
            one.add_cross(other, self.weights, 0, sums)
            for shift in (1, -1) if len(self.links) else ():
                one.add_cross(other, self.links, shift, sums)
        compiled.fold_slots(sums, first.slots, second.slots, total)
        return total

    # Residuals.

    def residuals(self, gamma: Floats, fit: Floats) -> Floats:
        """Return W times what the linear columns and a fit of other terms leave."""
        return self.weighted @ np.append(-gamma, 1.0) - self.weigh(fit)

    def squares(self, gamma: Floats, fit: Floats) -> float:
        """Return their sum of squares; roughly, if the noise is correlated."""
        return float(np.sum(self.residuals(gamma, fit) ** 2 / self.weights))

    def hides_detail(self, columns: Columns, residuals: Floats) -> bool:
        """Test at every scale whether bins of a curve's rows differ by more than their noise.

        A false alarm costs only the time of a wider search.
        """
        by, places = np.zeros(self.count), columns.unit[:, 0]
        by[columns.rows] = columns.by
        if columns.codes is not None:  # the curves of groups lie side by side
            places = columns.codes[:, 0] + places / 2
        order = np.flatnonzero(by)[np.argsort(places[columns.active])]
        sums, totals = (residuals * by)[order], (self.weights * by**2)[order]
        variance, count = np.mean(sums**2 / totals), len(self.links)
        # A link adds to the variance of a bin's sum once both its rows are in that bin.
        bin_of_row, links = (
            np.zeros(self.count, np.int64),
            self.links * by[:count] * by[1 : count + 1],
        )
        bin_of_row[order] = np.arange(len(order))
        first, second = bin_of_row[:count], bin_of_row[1 : count + 1]
        while (bins := len(sums) // 2) >= 8:
            sums, totals = (
                each[: 2 * bins : 2] + each[1 : 2 * bins : 2] for each in (sums, totals)
            )
            first, second = first // 2, second // 2
            within = np.bincount(first, 2 * links * (first == second), bins)[:bins]
            spread = np.sqrt(2 * bins * (1 - bins / len(order)))  # of a beta variable
            if (sums / (totals + within)) @ sums > variance * (bins + TUNING.detail * spread):
                return True
        return False

    def overlap(self, terms: Sequence[Columns]) -> Mask:
        """Tell for each two terms, and last the linear columns, if they share a row or a link."""
        starts, stops = np.array([(each.start, each.stop) for each in terms] + [(0, self.count)]).T
        overlap = (starts[:, None] < stops) & (starts < stops[:, None])
        if partial := [i for i, each in enumerate(terms) if not isinstance(each.active, slice)]:
            active, linked = np.zeros((len(partial), self.count), dtype=bool), self.links != 0
            for row, term in zip(active, partial, strict=True):
                row[terms[term].rows] = terms[term].active
            reached = active.copy()
            reached[:, : len(linked)] |= linked & active[:, 1 : len(linked) + 1]
            reached[:, 1 : len(linked) + 1] |= linked & active[:, : len(linked)]
            own, others = np.packbits(active, axis=1), np.packbits(reached, axis=1)
            overlap[np.ix_(partial, partial)] &= [(row & others).any(axis=1) for row in own]
        np.fill_diagonal(overlap, False)
        return overlap

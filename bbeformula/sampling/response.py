"""The response and the linear columns in standard units."""

import numpy as np
from scipy.linalg import cholesky_banded, qr, solve_triangular
from scipy.sparse import dia_array

from bbeformula.arrays import Floats
from bbeformula.errors import DataError
from bbeformula.families.likelihood import NO_LINKS
from bbeformula.linalg.bands import times_tridiagonal
from bbeformula.priors.base import Context
from bbeformula.sampling.problem import Problem

_EXACT_FIT = 1e-11  # this share of the sum of squares is never explained, so none rounds to zero


class Standardised:
    """The data with mean weight one, orthonormal linear columns and a unit residual response.

    Nothing that follows then depends on the units or origin of y or of a linear column. Under a
    likelihood of its own, y keeps its unit, and its noise is known from the weights.
    ``links`` lie beside those in the rows' precision matrix, if the noise is correlated.
    """

    def __init__(self, problem: Problem, links: Floats = NO_LINKS) -> None:
        self.rows, self.linear_columns = rows, count = problem.linear.shape
        if rows <= count:
            raise DataError(
                f"{rows} rows cannot fit {count} linear coefficients and the noise. "
                "Use more rows or fewer terms."
            )
        terms = len(problem.smooths) + len(problem.groups)
        self.context = Context(problem.likelihood is None, terms)
        given = np.ones(rows) if problem.weights is None else problem.weights
        self.mean_weight = float(given.mean())
        self.weights, self.links = given / self.mean_weight, links / self.mean_weight
        root = _cholesky(self.weights, self.links)
        linear, y = root.T @ problem.linear, root.T @ problem.y
        if problem.noise.kappa is not None:  # its prior is one more observation, of zero
            level = self.weights @ problem.linear / rows
            linear = np.vstack([linear, level / (problem.noise.kappa * self.mean_weight**0.5)])
            y = np.append(y, 0.0)

        basis, self._triangle = qr(linear, mode="economic", overwrite_a=True, check_finite=False)
        self._prior_row = basis[rows:].copy()
        magnitude = np.abs(y).max()
        self._least_squares = np.zeros(count)
        for _ in range(2):  # the second pass removes the rounding error of a large mean
            step = y @ basis
            y -= basis @ step
            self._least_squares += step
        largest = np.abs(y).max()
        self.sigma = 0.0 if problem.likelihood is None else self.mean_weight**-0.5
        if self.sigma:
            self.scale, squares = 1.0, float(y @ y) + 1e-9 * self.sigma**2
        elif largest > 1e-14 * magnitude:
            self.scale, squares = (
                float(largest * np.sqrt(np.mean((y / largest) ** 2))),
                1.0 * len(y),
            )
        elif problem.noise.b_sigma > 0:  # the prior alone gives the noise its scale
            self.scale, squares = (problem.noise.b_sigma / self.mean_weight) ** 0.5, 1e-9
            y[:] = 0.0
        else:
            raise DataError(
                "The response is constant, or an exact function of the linear terms, so there is "
                "neither noise nor a curve to estimate. Check the response column."
            )

        #: The linear columns and the response, times the weights: (n, q + 1).
        self.columns = np.empty((rows, count + 1))
        self.columns[:, :count] = basis[:rows]
        self.columns[:, count] = y[:rows] / self.scale
        self.columns = root @ self.columns
        #: As in a `Noise`, when there is no other term.
        self.shape = problem.noise.a_sigma + (len(y) - count) / 2
        self.rate = problem.noise.b_sigma / self.mean_weight / self.scale / self.scale
        self.squares = squares * (1 + _EXACT_FIT)

    def draw_linear_model(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw sigma and the orthonormal columns' coefficients when there is no other term."""
        sigma = np.sqrt((self.rate + self.squares / 2) / rng.standard_gamma(self.shape, (count, 1)))
        return sigma, sigma * rng.standard_normal((count, self.linear_columns))

    def weigh(self, column: Floats) -> Floats:
        """Multiply a column by the rows' precision."""
        return times_tridiagonal(self.weights, self.links, column)

    def orthonormalise(self, linear: Floats) -> Floats:
        """Return the orthonormal columns without their weights, as (q, n)."""
        return np.ascontiguousarray(solve_triangular(self._triangle, linear.T, trans="T"))

    def express(self, products: Floats) -> Floats:
        """Write a column in the orthonormal ones, which span it, from its products with them."""
        gram = np.eye(self.linear_columns) - self._prior_row.T @ self._prior_row
        return np.linalg.solve(gram, products)

    def to_beta(self, gamma: Floats) -> Floats:
        """Turn draws of the orthonormal columns' coefficients into the linear coefficients."""
        total = gamma * self.scale + self._least_squares
        return np.ascontiguousarray(solve_triangular(self._triangle, total.T).T)

    def to_sigma(self, sigma: Floats) -> Floats:
        """Turn standard draws of sigma into the noise of a row of weight one."""
        return sigma * (self.scale * self.mean_weight**0.5)


def _cholesky(weights: Floats, links: Floats) -> dia_array:
    """Return the lower factor of the rows' precision."""
    diagonals = np.sqrt(weights)[None]
    if len(links):
        diagonals = cholesky_banded([weights, np.append(links, 0.0)], lower=True)
    return dia_array((diagonals, -np.arange(len(diagonals))), shape=(len(weights),) * 2)

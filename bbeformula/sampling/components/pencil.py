"""One term's matrices for one structure, and what follows from them alone.

A term's prior precision is ``(a P + b G) / sigma^2``, with ``G = B'WB``, and its posterior
precision has ``1 + b`` for ``b``. Centring would make G dense, but is not needed: the constant is
an eigenvector of the pencil (P, G), so it decouples once all *other* columns are centred against
it. It then comes out as noise of its own, which is taken off at the end.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.linalg.bands import factor_sum, log_dets_near, quadratic_form, traces

LOG_DET_TOLERANCE = 1e-3
EDF_TOLERANCE = 0.1
_SLOPE_STEP = 0.01
_CHEAP_FACTORISATION = 1e4
_SMALLEST_PIVOT_AT_FULL_RANK = 1e-9


@dataclass(frozen=True, eq=False)
class Pencil:
    """The banded pair (P, G), with the term's products against the linear columns and response.

    Attributes
    ----------
    products : (J, q + 1)
        Centred, if the term is.
    means : (J,) or (0,)
        The mean of each basis function, if the prior leaves the constant to the linear part.
    improper
        The rank of P and the log of its pseudo-determinant, if the prior is improper.
    weighted_gram
        If the likelihood weighs the rows otherwise than the prior: its Gram matrix H, which makes
        the posterior precision ``H + a P + b G``.
    spare_means
        What ``means`` would be, if the basis keeps a constant that the linear columns have too.
    """

    #: Whether H is close enough to G to stand in for it in an approximation.
    has_like_grams: ClassVar[bool] = True

    penalty: Floats
    gram: Floats
    products: Floats
    means: Floats
    improper: tuple[int, float] | None = None
    weighted_gram: Floats | None = None
    spare_means: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def size(self) -> int:
        return len(self.gram)

    @property
    def information(self) -> Floats:
        return self.gram if self.weighted_gram is None else self.weighted_gram

    @property
    def nbytes(self) -> int:
        return self.penalty.nbytes + self.gram.nbytes + self.products.nbytes

    @property
    def dimension(self) -> int:
        return self.size - bool(len(self.means) or len(self.spare_means))

    @property
    def flat(self) -> int:
        """The number of directions in which the prior is flat."""
        return 0 if self.improper is None else self.dimension - self.improper[0]

    @cached_property
    def full_rank(self) -> bool:
        gram = self.gram
        log_det = factor_sum(gram, gram, 0.0, gram, 0.0, _SMALLEST_PIVOT_AT_FULL_RANK)[1]
        return bool(np.isfinite(log_det))

    def centre(self, coefficients: Floats) -> Floats:
        """Take the constant off each row of coefficients, if the prior has none."""
        return (
            coefficients - (coefficients @ self.means)[..., None]
            if len(self.means)
            else coefficients
        )

    def energy(self, a: Any, b: Any, coefficients: Floats) -> Any:
        """Return the quadratic form of ``a P + b G`` in centred coefficients."""
        roughness = quadratic_form(self.penalty, coefficients)
        return a * roughness + b * quadratic_form(self.gram, coefficients)

    def log_normaliser(self, a: Floats, b: Floats, tolerance: float = LOG_DET_TOLERANCE) -> Floats:
        """Return the prior's part of the log marginal likelihood: half its log determinant.

        It also returns the constant's eigenvalue, which the posterior determinant takes away.
        """
        if self.improper is not None:
            rank, log_det = self.improper
            return (rank * np.log(a) + log_det) / 2
        log_det = self.size * np.log(a) + log_dets_near(
            self.penalty, self.gram, np.log(b / a), tolerance
        )
        return (log_det + np.log1p(1 / b) if len(self.means) else log_det) / 2

    def edf(self, a: Floats, b: Floats) -> Floats:
        """Return the trace of the term's own smoother, as the slope of the log determinant.

        In a large basis H stands in for G, which matters only where the term is all but shrunk
        away.
        """
        is_cheap = self.gram.size * self.gram.shape[1] < _CHEAP_FACTORISATION
        if self.weighted_gram is not None and (is_cheap or not self.has_like_grams):
            trace = traces(self.weighted_gram, self.penalty, a, self.gram, b)
            if self.dimension < self.size:
                ones = np.ones(self.size)
                of_constant = quadratic_form(self.weighted_gram, ones)
                trace -= of_constant / (of_constant + b * quadratic_form(self.gram, ones))
            return np.clip(np.nan_to_num(trace), 0, self.dimension)
        log_s = np.log((1 + b) / a)
        tolerance = EDF_TOLERANCE * min(1.0, np.ptp(log_s) + _SLOPE_STEP)  # of a slope
        either_side = np.concatenate([log_s - _SLOPE_STEP, log_s + _SLOPE_STEP])
        below, above = log_dets_near(
            self.penalty, self.information, either_side, tolerance
        ).reshape(2, -1)
        trace = (above - below) / (2 * _SLOPE_STEP) - (self.size - self.dimension)
        return np.clip(trace, 0, self.dimension) / (1 + b)


@dataclass(frozen=True, eq=False)
class UnlikePencil(Pencil):
    """One whose G is a second penalty, and no Gram matrix of the rows."""

    has_like_grams: ClassVar[bool] = False

"""One term's matrices for one structure, and what follows from them alone.

A term's prior precision is ``(a P + b G) / sigma^2``, with ``G = B'WB``, and its posterior
precision has ``1 + b`` for ``b``. Centring would make G dense, but is not needed: the constant is
an eigenvector of the pencil (P, G), so it decouples once all *other* columns are centred against
it, and its eigenvalue is simply taken out of each determinant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbeformula.arrays import Floats, chunks
from bbeformula.sampling.likelihood.banded import BandedCholesky, quadratic_form, to_upper
from bbeformula.sampling.likelihood.interpolation import Interpolant, chebyshev_nodes

LOG_DET_TOLERANCE = 1e-3
EDF_TOLERANCE = 0.1
ENTRIES_PER_STACK = 100_000  # what stays in a core's cache
_SLOPE_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Pencil:
    """The banded pair (P, G), with the term's products against the linear columns and response.

    Attributes
    ----------
    products : (J, q + 1)
        Centred, if the term is.
    means : (J,) or None
        The mean of each basis function, if the prior leaves the constant to the linear part.
    improper
        The rank of P and the log of its pseudo-determinant, if the prior is improper.
    """

    penalty: Floats
    gram: Floats
    products: Floats
    means: Floats | None = None
    improper: tuple[int, float] | None = None

    @property
    def size(self) -> int:
        return len(self.gram)

    @property
    def nbytes(self) -> int:
        return self.penalty.nbytes + self.gram.nbytes + self.products.nbytes

    @property
    def dimension(self) -> int:
        return self.size - (self.means is not None)

    @cached_property
    def flat(self) -> int:
        """The number of directions in which the prior is flat."""
        return 0 if self.improper is None else self.dimension - self.improper[0]

    def dense(self) -> Floats:
        """Return the upper triangles of P and G, flattened: (2, J * J)."""
        return np.array([to_upper(self.penalty), to_upper(self.gram)])

    @cached_property
    def full_rank(self) -> bool:
        return bool(np.isfinite(BandedCholesky(self.gram[None].copy(), 1e-9).log_det[0]))

    def centre(self, products: Floats) -> Floats:
        """Turn B'WA into the centred basis's product with A."""
        if self.means is None:
            return products
        return products - np.multiply.outer(self.means, products.sum(axis=0))

    def factor(self, a: Floats, b: Floats) -> BandedCholesky:
        """Factor ``a P + b G`` for each pair."""
        bands = np.multiply.outer(b, self.gram)
        entries, values = self._penalty_entries
        bands.reshape(len(b), -1)[:, entries] += np.multiply.outer(a, values)
        return BandedCholesky(bands)

    def energy(self, a: Floats, b: Floats, coefficients: Floats) -> Floats:
        """Return the quadratic form of ``a P + b G`` in each row of coefficients."""
        roughness = quadratic_form(self.penalty, coefficients)
        return a * roughness + b * quadratic_form(self.gram, coefficients)

    def log_normaliser(self, a: Floats, b: Floats, tolerance: float = LOG_DET_TOLERANCE) -> Floats:
        """Return the prior's part of the log marginal likelihood: half its log determinant.

        It also returns the constant's eigenvalue, which the posterior determinant takes away.
        """
        if self.improper is not None:
            rank, log_det = self.improper
            return (rank * np.log(a) + log_det) / 2
        log_s = np.log(b / a)
        nodes = chebyshev_nodes(log_s.min(), log_s.max(), self.size, tolerance)
        log_det = self.size * np.log(a) + self._log_det_through(nodes, log_s)
        return (log_det if self.means is None else log_det + np.log1p(1 / b)) / 2

    def edf(self, a: Floats, b: Floats) -> Floats:
        """Return the trace of the term's own smoother, as the slope of the log determinant."""
        log_s = np.log((1 + b) / a)
        tolerance = EDF_TOLERANCE * min(1.0, np.ptp(log_s) + _SLOPE_STEP)  # of a slope
        nodes = chebyshev_nodes(log_s.min(), log_s.max(), self.size, tolerance)
        either_side = np.concatenate([log_s - _SLOPE_STEP, log_s + _SLOPE_STEP])
        below, above = self._log_det_through(nodes, either_side).reshape(2, -1)
        trace = (above - below) / (2 * _SLOPE_STEP) - (self.size - self.dimension)
        return np.clip(trace, 0, self.dimension) / (1 + b)

    def log_det(self, log_s: Floats) -> Floats:
        """Return ``logdet(P + sG)``, by one factorisation each."""
        s = np.exp(log_s)
        stacks = chunks(len(s), ENTRIES_PER_STACK // self.gram.size)
        return np.concatenate([self.factor(np.ones_like(s[i]), s[i]).log_det for i in stacks])

    def _log_det_through(self, nodes: Floats, log_s: Floats) -> Floats:
        """Interpolate `log_det` where that saves work and no node is singular."""
        if len(nodes) < len(log_s):
            values = self.log_det(nodes)
            if np.isfinite(values).all():
                return Interpolant(nodes, values[None])(log_s)[0]
        distinct, where = np.unique(log_s.round(12), return_inverse=True)
        return self.log_det(distinct)[where]

    @cached_property
    def _penalty_entries(self) -> tuple[np.ndarray, Floats]:
        entries = np.flatnonzero(self.penalty != 0)
        return entries, self.penalty.ravel()[entries]

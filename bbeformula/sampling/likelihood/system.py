"""The marginal likelihood of a block of terms, with all their coefficients integrated out.

The posterior precision is the first term's band, bordered by the other terms, the linear columns
and, last, the response. The last pivot of its Cholesky factor is the penalised sum of squares.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.likelihood.banded import BandedCholesky, to_bands
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.likelihood.pencil import ENTRIES_PER_STACK
from bbeformula.sampling.likelihood.response import Response


class System:
    """The cross-products of a block, whose largest term comes first, at given structures."""

    def __init__(
        self,
        model: Model,
        block: Sequence[int],
        structures: Sequence[Structure],
        response: Response,
    ) -> None:
        self.response = response
        members = list(zip(block, structures, strict=True))
        self.pencils = [model.terms[term].pencil(structure) for term, structure in members]
        self.flat = sum(pencil.flat for pencil in self.pencils)
        ends = list(accumulate((pencil.size for pencil in self.pencils[1:]), initial=0))
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.linear = slice(ends[-1], -1)

        self.dense = [
            model.cache.get(("dense", *member), pencil.dense)
            for member, pencil in zip(members[1:], self.pencils[1:], strict=True)
        ]

        width = ends[-1] + len(response.products)
        self.border = np.zeros((width, self.pencils[0].size))
        self.corner = np.zeros((width, width))  # its upper triangle
        self.corner[ends[-1] :, ends[-1] :] = response.products
        strips = [self.border.T, *(self.corner[place] for place in self.places)]
        for strip, pencil, (term, structure) in zip(strips, self.pencils, members, strict=True):
            strip[:, ends[-1] :] = pencil.products
            if response.explained is not None:
                strip[:, -1] -= model.terms[term].project(structure, response.explained)
        for i, j in combinations(range(len(block)), 2):
            if model.overlap(block[i], block[j]):
                strips[i][:, self.places[j - 1]] = model.cross(*members[i], *members[j])

    @property
    def stack_size(self) -> int:
        """How many factorisations to do at once."""
        return ENTRIES_PER_STACK // (
            self.pencils[0].gram.size + self.border.size + self.corner.size
        )


class Factor:
    """A system factored for each column of the multipliers ``a`` and ``b``, (terms, m).

    With ``shared``, the first term's ``(1 + b) / a`` is the same in every column, so that its
    bands are multiples of each other and one factorisation serves all.

    Attributes
    ----------
    log_det, squares : (m,)
        The log determinant of the posterior precision, NaN if it is singular, and the penalised
        sum of squares.
    """

    def __init__(self, system: System, a: Floats, b: Floats, shared: bool = False) -> None:
        self.system = system
        count, with_data, lead = a.shape[1], 1 + b, system.pencils[0]
        distinct = 1 if shared else count
        self._lead = lead.factor(a[0, :distinct], with_data[0, :distinct])
        self._scale = (a[0] / a[0, :distinct])[:, None]
        border = system.border[:, None]
        border = border.repeat(distinct, axis=1) if distinct > 1 else border
        self._border = self._lead.forward(border).transpose(1, 0, 2)  # (distinct, border, J)
        eliminated = self._border @ self._border.transpose(0, 2, 1)
        corner = system.corner - eliminated / self._scale[:, None]
        multipliers = np.array([a, with_data]).transpose(1, 2, 0)[1:]
        for place, dense, pair in zip(system.places, system.dense, multipliers, strict=True):
            own = corner[:, place, place]
            own += (pair @ dense).reshape(own.shape)
        corner[:, -1, -1] += 1e-11 * system.corner[-1, -1]  # an exact fit must not round to zero
        self._corner = BandedCholesky(to_bands(corner))
        self.squares = self._corner.last_pivot()
        of_lead = self._lead.log_det + lead.size * np.log(self._scale[:, 0])
        self.log_det = of_lead + self._corner.log_det - np.log(self.squares)

    def log_likelihood(self) -> Floats:
        """Return the log marginal likelihood, but for each term's `Pencil.log_normaliser`."""
        of_noise = self.system.response.log_likelihood(self.squares, self.system.flat)
        return np.fmax(of_noise - self.log_det / 2, -np.inf)  # NaN becomes minus infinity

    def mean(self) -> list[Floats]:
        """Return the posterior mean of each term's coefficients, and last of the linear ones."""
        return self._solve(np.zeros((len(self.squares), sum(self._border.shape[1:]))))

    def draw(self, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
        """Draw sigma, then the coefficients, arranged as in `mean`."""
        sigma = self.system.response.draw_sigma(self.squares, self.system.flat, rng)
        noise = rng.standard_normal((len(sigma), sum(self._border.shape[1:])))
        return sigma, self._solve(noise * sigma[:, None])

    def _solve(self, noise: Floats) -> list[Floats]:
        size = self._border.shape[2]
        noise[:, -1] = -np.sqrt(self.squares)  # gives the response the coefficient -1
        rest = self._corner.backward(noise[:, size:])
        pull = (rest[:, None] @ self._border)[:, 0]
        lead = self._lead.backward(noise[:, :size] / np.sqrt(self._scale) - pull / self._scale)
        terms = [lead, *(rest[:, place] for place in self.system.places)]
        for coefficients, pencil in zip(terms, self.system.pencils, strict=True):
            if pencil.means is not None:
                coefficients -= (coefficients @ pencil.means)[:, None]
        return [*terms, rest[:, self.system.linear]]

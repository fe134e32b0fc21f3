"""A rough fit of all the terms, against which each is surveyed."""

from collections.abc import Hashable, Sequence

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.sampling.blocks import Arranger, Block
from bbeformula.sampling.components.component import Point
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.kernels.conditional import Members, block_mean
from bbeformula.sampling.kernels.noise import Noise
from bbeformula.sampling.kernels.products import add_fit
from bbeformula.sampling.predictor import Predictor


class Residual:
    """What a block has to explain: the response less the fit of the terms outside it."""

    def __init__(
        self, predictor: Predictor, noise: Noise, fit: Floats | None, energy: float
    ) -> None:
        self._predictor, data = predictor, predictor.data
        self._weighted, self._of_linear = None, np.zeros(data.linear_columns)
        self._known: dict[Hashable, Floats] = {}
        self.noise = noise
        if fit is not None:
            self._weighted, products = data.weigh(fit), fit @ data.columns
            self._of_linear = -products[:-1]
            squares = self.noise.squares - 2 * products[-1] + fit @ self._weighted + energy
            self.noise = self.noise._replace(squares=squares)

    def target(self, term: int, structure: Structure) -> Floats:
        """Return the product of a term's centred basis with this residual."""
        if term == self._predictor.linear:
            return self._of_linear
        target = self._predictor.components[term].pencil(structure).products[:, -1].copy()
        if self._weighted is not None:
            target -= self._predictor.workspace.project(
                term, structure, self._weighted, self._known
            )
        return target

    def members(
        self, block: Block, points: Sequence[Point], targets: Floats | None = None
    ) -> Members:
        """Return a block at these points as compiled code takes it; its targets may be known."""
        predictor, numbers, multipliers = self._predictor, [], []
        structures = [*(point.structure for point in points), ()]
        for term in block.terms:
            numbers.append(predictor.workspace.numbers(term, structures[term]))
            is_linear = term == predictor.linear
            multipliers.append(
                (0.0, 0.0) if is_linear else predictor.components[term].multipliers(points[term])
            )
        if targets is None:
            targets = np.concatenate([self.target(term, structures[term]) for term in block.terms])
        return Members(np.array(numbers), np.array(multipliers), targets, block.leads)


class Backfit:
    """Each term's point, and the posterior mean of its coefficients once it has been placed."""

    def __init__(self, predictor: Predictor, points: Sequence[Point]) -> None:
        self.predictor, self.points = predictor, list(points)
        self.noise = predictor.noise
        self.linear = np.zeros(predictor.data.linear_columns)
        self._placed: dict[int, tuple[Point, Floats, float]] = {}
        self._fit = np.zeros(predictor.data.rows)

    def coefficients(self, term: int) -> Floats:
        return self.linear if term == self.predictor.linear else self._placed[term][1]

    def arrange(self, terms: Sequence[int]) -> Block:
        """Return these terms and the linear columns as a block that does not move."""
        return Arranger(self.predictor, self.points)([*terms, self.predictor.linear], moves=False)

    def remove(self, terms: Sequence[int]) -> Residual:
        """Take these terms out of the fit, and return what they have to explain."""
        for term in terms:
            if term in self._placed:
                point, mean, _ = self._placed.pop(term)
                self._add(term, point, -mean)
        energy = sum(each[2] for each in self._placed.values())
        return Residual(self.predictor, self.noise, self._fit if self._placed else None, energy)

    def place(self, terms: Sequence[int], residual: Residual) -> None:
        """Put removed terms back, fitted together at their present points."""
        predictor, block = self.predictor, self.arrange(terms)
        members = residual.members(block, self.points)
        means, start = np.zeros(len(members.targets)), 0
        if block_mean(predictor.workspace.store, members, residual.noise, means) == -np.inf:
            means[:] = 0.0
        for term, (a, b) in zip(block.terms, members.multipliers, strict=True):
            if term == predictor.linear:
                self.linear = means[start : start + len(self.linear)]
                start += len(self.linear)
                continue
            point = self.points[term]
            pencil = predictor.components[term].pencil(point.structure)
            mean, start = means[start : start + pencil.size], start + pencil.size
            self._placed[term] = point, mean, float(pencil.energy(a, b, mean))
            self._add(term, point, mean)

    def residuals(self) -> Floats:
        """Return what the placed terms leave of the response, times the weights."""
        data = self.predictor.data
        return data.columns @ np.append(-self.linear, 1.0) - data.weigh(self._fit)

    def squares(self) -> float:
        """Return the residual sum of squares; roughly, if the noise is correlated."""
        return float(np.sum(self.residuals() ** 2 / self.predictor.data.weights))

    def _add(self, term: int, point: Point, coefficients: Floats) -> None:
        workspace = self.predictor.workspace
        basis, _ = workspace.numbers(term, point.structure)
        add_fit(workspace.store, basis, coefficients, self._fit)

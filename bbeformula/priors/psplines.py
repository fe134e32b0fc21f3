"""Bayesian P-splines: a fixed basis, whose penalty alone controls smoothness."""

import math
from dataclasses import dataclass
from functools import cache, reduce
from typing import ClassVar

import numpy as np
from scipy.linalg import eigvals_banded

from bbeformula.arrays import Floats, Ints
from bbeformula.densities import LOG_LAMBDA, Factor, inverse_gamma
from bbeformula.errors import OptionError
from bbeformula.priors.base import Prior, Setting
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis

_DEFAULT_SIZES = {1: 22, 2: 15, 3: 8, 4: 5}  # by number of inputs
_RATIO_STEP = 0.25
_RATIO_STEPS = 80


@dataclass(frozen=True, kw_only=True)
class PSpline(Prior):
    """Bayesian P-splines (Lang and Brezger, 2004), with ``lambda ~ InverseGamma(a, b)``.

    The coefficients have the improper precision ``P / (lambda sigma^2)``. Set the basis size with
    ``k`` in the term; by default it is 22, 15, 8 or 5 per input for one to four inputs.
    The knots are Eilers and Marx's, which run on past the boundary, so a straight line is free.
    """

    name: ClassVar[str] = "pspline"
    extended_knots: ClassVar[bool] = True

    a: float = 1.0
    b: float = 0.005

    def __post_init__(self) -> None:
        self._check("a")
        self._check("b")

    def sizes(self, margin: Margin, inputs: int) -> Ints:
        return np.array([np.clip(_DEFAULT_SIZES[inputs], margin.smallest, margin.k_max)])

    def shapes(self, smooth: Smooth) -> list[Ints]:
        if smooth.domain != "box":
            raise OptionError(f'The {self.name} prior needs domain="box" in {smooth.label}.')
        return []

    def _weights(self, inputs: int, shape: tuple[int, ...]) -> Floats:
        return np.ones(inputs)

    def penalty(self, basis: BandedBasis, shape: tuple[int, ...]) -> Floats:
        return basis.penalty(weights=self._weights(len(basis.sizes), shape))

    def improper_part(self, basis: BandedBasis, shape: tuple[int, ...]) -> tuple[int, float]:
        weights = self._weights(len(basis.sizes), shape)
        margins = [
            _Differences(size, margin.penalty_order, margin.kind == "cc")
            for size, margin in zip(basis.sizes, basis.smooth.margins, strict=True)
        ]
        # P is a Kronecker sum, so its eigenvalues are the sums of its margins'. Those with only
        # one positive summand can be too small to compute, but their product is known.
        nullity = math.prod(margin.nullity for margin in margins)
        log_determinant = sum(
            nullity / margin.nullity * (margin.rank * math.log(weight) + margin.log_determinant)
            for weight, margin in zip(weights, margins, strict=True)
        )
        if len(margins) > 1:
            spectra = [w * _spectrum(margin) for w, margin in zip(weights, margins, strict=True)]
            summands = reduce(np.add.outer, map(np.sign, spectra))
            log_determinant += np.log(reduce(np.add.outer, spectra)[summands > 1]).sum()
        return math.prod(basis.sizes) - nullity, float(log_determinant)

    def density(self, setting: Setting) -> list[Factor]:
        return [inverse_gamma(LOG_LAMBDA, self.a, self.b)]


@dataclass(frozen=True, kw_only=True)
class AnisotropicPSpline(PSpline):
    """P-splines with one smoothing variance per input (Bach and Klein, 2025).

    The precision is ``sum_m P_m / (lambda_m sigma^2)``, and each ``lambda_m`` is independently
    ``InverseGamma(a, b)``, the vaguer of the two priors that its authors offer. The log ratios of
    the variances are sampled on a grid of step 0.25; ``lambda`` itself is the first input's.
    """

    name: ClassVar[str] = "pspline-anisotropic"

    a: float = 0.001
    b: float = 0.001

    def shapes(self, smooth: Smooth) -> list[Ints]:
        ratios = [np.arange(-_RATIO_STEPS, _RATIO_STEPS + 1) for _ in smooth.margins[1:]]
        return super().shapes(smooth) + ratios

    def _weights(self, inputs: int, shape: tuple[int, ...]) -> Floats:
        return np.exp(-_RATIO_STEP * np.array([0, *shape]))

    def density(self, setting: Setting) -> list[Factor]:
        shifts = [_RATIO_STEP * steps for steps in (0, *setting.shape)]
        return [inverse_gamma(LOG_LAMBDA, self.a, self.b, shift) for shift in shifts]

    def report(
        self, smooth: Smooth, shapes: Ints, tau: Floats, lambda_: Floats
    ) -> dict[str, Floats]:
        ratios = np.exp(_RATIO_STEP * np.pad(shapes, ((0, 0), (1, 0))))
        names = (f"lambda[{margin.name}]" for margin in smooth.margins)
        return dict(zip(names, lambda_ * ratios.T, strict=True))


@dataclass(frozen=True)
class _Differences:
    """One input's penalty D'D, where D takes the differences of this order."""

    size: int
    order: int
    cyclic: bool

    @property
    def nullity(self) -> int:
        return 1 if self.cyclic else min(self.order, self.size)

    @property
    def rank(self) -> int:
        return self.size - self.nullity

    @property
    def log_determinant(self) -> float:
        """The log of the product of the positive eigenvalues."""
        if self.cyclic:
            return 2 * self.order * math.log(self.size)
        return sum(
            math.log(math.comb(self.size + j, 2 * j + 1) / math.comb(2 * j, j))
            for j in range(self.nullity)
        )


@cache
def _spectrum(differences: _Differences) -> Floats:
    """The eigenvalues of D'D, with exact zeros for the null space."""
    size, order, rank = differences.size, differences.order, differences.rank
    if differences.cyclic:
        return (2 * np.sin(np.pi * np.arange(size) / size)) ** (2 * order)
    if rank == 0:
        return np.zeros(size)
    # DD' has the same positive eigenvalues, and is constant along each diagonal.
    diagonals = [(-1) ** d * math.comb(2 * order, order + d) for d in range(min(order + 1, rank))]
    positive = eigvals_banded(np.outer(diagonals, np.ones(rank)), lower=True)
    return np.pad(np.maximum(positive, np.finfo(float).eps), (0, differences.nullity))

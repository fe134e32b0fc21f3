"""What the samplers ask of a prior, the prior on the noise, and densities that priors share.

Every prior gives a term's coefficients the precision ``((1 - tau) P + tau B'B / n) / (lambda
sigma^2)``. It says which *structures* there are (the basis sizes, then any whole numbers that
shape the penalty), what ``P`` is for each, and how probable structure, tau and lambda are.

Users are promised the fields of a prior, and not these methods.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.densities import Factor
from bbeformula.errors import check_number
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.margin import DEFAULT_MAX_SIZE


class Context(NamedTuple):
    """What the sizes of a term may depend on, beside its own rows."""

    has_plain_noise: bool = True  # Gaussian and independent, with one sigma
    penalised_terms: int = 1
    is_interaction: bool = False  # a ti(), whose matrices are dense


class Setting(NamedTuple):
    """What the density of tau and lambda may depend on."""

    rows: int
    linear_columns: int
    dimension: int  # of the centred basis
    inputs: int
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class StructureFamily:
    """The product of some sizes for each input and some values for each shape coordinate.

    Attributes
    ----------
    smooth
        The smooth with the range, kind and degree of this family's splines.
    axes
        The sorted values of each coordinate.
    log_weight, decay
        What is added to the prior's ``log_structure`` within this family, and what is taken off it
        for each spline of each input.
    most_functions
        The largest product of the sizes.
    knot_quantiles
        For a curve, rising levels and the quantiles there. Knots lie at evenly spaced levels.
    curved
        Whether these are splines, and not the constant or the planes.
    converges
        Whether tau and lambda mean the same at every size, so that large bases fit alike.
    exhausts_data
        Whether a basis larger than the largest could fit the rows no better.
    """

    smooth: Smooth
    axes: Sequence[Ints]
    log_weight: float = 0.0
    decay: float = 0.0
    most_functions: float = math.inf
    knot_quantiles: tuple[Floats, Floats] | None = None
    curved: bool = True
    converges: bool = False
    exhausts_data: bool = False

    def margins(self, sizes: Sequence[int]) -> tuple[Margin, ...]:
        """Return the margins of the basis with these sizes."""
        if self.knot_quantiles is None:
            return self.smooth.margins
        (margin,), (size,) = self.smooth.margins, sizes
        knots = np.interp(np.linspace(0, 1, margin.cells(size) + 1), *self.knot_quantiles)
        return (replace(margin, quantiles=tuple(knots.tolist())),)


@dataclass(frozen=True)
class Prior(ABC):
    """Base of the priors on a smooth."""

    name: ClassVar[str]
    penalises_constant: ClassVar[bool] = False
    extended_knots: ClassVar[bool] = False  # see Margin
    follows_secants: ClassVar[bool] = False  # beyond the knots, where the others follow tangents

    @property
    def tau_range(self) -> tuple[float, float]:
        """The support of tau; equal ends fix it."""
        return 0.0, 0.0

    @property
    def fixed_lambda(self) -> float | None:
        return None

    @property
    def needs_full_rank(self) -> bool:
        """Whether bases with a singular B'B are ruled out."""
        return False

    def sizes(self, margin: Margin, inputs: int) -> Ints:
        """List the sizes that a margin without a fixed ``k`` may have."""
        return np.arange(margin.smallest, (margin.k_max or DEFAULT_MAX_SIZE) + 1)

    def shapes(self, smooth: Smooth) -> list[Ints]:
        """List the values of each further coordinate of a structure."""
        return []

    def families(self, smooth: Smooth, x: Floats, model: Context) -> list[StructureFamily]:
        """List the structures for a smooth whose own rows have the inputs ``x``, (n, p).

        All have the same range, no two the same shape, and the first is searched first.
        """
        inputs = len(smooth.margins)
        sizes = [np.array([m.k]) if m.k else self.sizes(m, inputs) for m in smooth.margins]
        return [StructureFamily(smooth, sizes + self.shapes(smooth))]

    def penalty(self, basis: BandedBasis, shape: tuple[int, ...]) -> Floats:
        """Return P as a band."""
        return basis.penalty()

    def improper_part(self, basis: BandedBasis, shape: tuple[int, ...]) -> tuple[int, float] | None:
        """For an improper prior, the rank of P and the log of its pseudo-determinant."""
        return None

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        """Return the log probability of each row of structures, less its family's weight."""
        return np.zeros(len(structures))

    @abstractmethod
    def density(self, setting: Setting) -> list[Factor]:
        """Return the density of those of logit(tau) and log(lambda) that are not fixed.

        A constant may be left out only if it is the same for every structure.
        """

    def report(
        self, smooth: Smooth, shapes: Ints, tau: Floats, lambda_: Floats
    ) -> dict[str, Floats]:
        """Name what the draws of the shapes stand for. A tau or lambda here replaces the drawn."""
        return {}

    def advise_on_lambda(self, lambda_: float) -> str | None:
        """Say what to change, if this typical posterior value is far in the prior's tail."""
        return None

    def advise_on_size(self) -> str:
        """Say what to change if the prior on the basis size holds a fit back."""
        return 'Use prior="adaptive", or a larger nu.'

    def _check(self, field: str, **limits: Any) -> None:
        """Make a numeric field a checked float, unless it is an option left at ``None``."""
        value = getattr(self, field)
        if value is not None or getattr(type(self), field) is not None:
            name = f"{field} of {type(self).__name__}"
            object.__setattr__(self, field, check_number(name, value, **limits))


@dataclass(frozen=True)
class NoisePrior:
    """``sigma^2 ~ InverseGamma(a_sigma, b_sigma)``; zeros give the Jeffreys prior.

    With ``kappa``, the mean of the linear part is ``N(0, kappa^2 sigma^2)`` instead of flat.
    """

    kappa: float | None = None
    a_sigma: float = 0.0
    b_sigma: float = 0.0

    def __post_init__(self) -> None:
        if self.kappa is not None:
            object.__setattr__(self, "kappa", check_number("kappa", self.kappa))
        for field in ("a_sigma", "b_sigma"):
            object.__setattr__(self, field, check_number(field, getattr(self, field), least=0.0))


def log_size_prior(smooth: Smooth, sizes: Ints, nu: float | None) -> Floats:
    """The paper's decreasing prior on the number of basis functions; ``nu=None`` is 100^p."""
    scale = (nu or 100.0 ** len(smooth.margins)) / math.e
    excess = sizes.prod(axis=1) - math.prod(margin.smallest for margin in smooth.margins)
    return excess - (excess + scale) * np.log1p(excess / scale)

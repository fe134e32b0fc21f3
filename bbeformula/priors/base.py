"""What the samplers ask of a prior.

Every prior gives a term's coefficients the precision ``((1 - tau) P + tau B'B / n) / (lambda
sigma^2)``. It says which *structures* there are (the basis sizes, then any whole numbers that
shape the penalty), what ``P`` is for each, and how probable structure, tau and lambda are.

Users are promised the fields of a prior, and not these methods.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.errors import check_number
from bbeformula.priors.structure_family import StructureFamily
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.margin import DEFAULT_MAX_SIZE

if TYPE_CHECKING:
    from bbeformula.splines.banded_basis import BandedBasis


class Context(NamedTuple):
    """What the sizes of a term may depend on, beside its own rows."""

    has_plain_noise: bool = True  # Gaussian and independent, with one sigma
    penalised_terms: int = 1


class Setting(NamedTuple):
    """What the density of tau and lambda may depend on."""

    rows: int
    linear_columns: int
    dimension: int  # of the centred basis
    inputs: int
    shape: tuple[int, ...]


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

    def penalty(self, basis: "BandedBasis", shape: tuple[int, ...]) -> Floats:
        """Return P as a band."""
        return basis.penalty()

    def improper_part(
        self, basis: "BandedBasis", shape: tuple[int, ...]
    ) -> tuple[int, float] | None:
        """For an improper prior, the rank of P and the log of its pseudo-determinant."""
        return None

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        """Return the log probability of each row of structures, less its family's weight."""
        return np.zeros(len(structures))

    @abstractmethod
    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        """Return the log density of those of logit(tau) and log(lambda) that are not fixed.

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

"""One input of a smooth: its domain and its family of bases."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.errors import OptionError, check_choice, check_whole

MAX_DEGREE = 5
MAX_PENALTY_ORDER = 4
MAX_SIZE = 10_000
DEFAULT_MAX_SIZE = 2_000
_QUANTILES_KEPT = 2_049


@dataclass(frozen=True)
class Margin:
    """The bases of every size that one input may use.

    Attributes
    ----------
    name
        The input as the user wrote it.
    lower, upper
        The domain; for a cyclic basis, one period.
    kind
        ``"bs"`` B-splines, ``"cr"`` natural cubic splines or ``"cc"`` cyclic splines.
    degree, penalty_order
        Degree of the pieces, and order of the differences that the penalty squares.
    k, k_max
        A fixed number of basis functions, or a cap on the inferred number.
    quantiles
        Evenly spaced quantiles of the input, which place the knots; ``None`` for equal spacing.
    extended_knots
        Whether the knots of ``"bs"`` run on past each boundary at the spacing that they have
        there, instead of repeating it. The splines are the same, but their coefficients differ.
    """

    name: str
    lower: float
    upper: float
    kind: str = "bs"
    degree: int = 3
    penalty_order: int = 2
    k: int | None = None
    k_max: int | None = None
    quantiles: tuple[float, ...] | None = None
    extended_knots: bool = False

    def __post_init__(self) -> None:
        check_choice(f"bs for {self.name}", self.kind, ("bs", "cr", "cc"))
        self._check_whole("degree", "degree", 1, MAX_DEGREE)
        self._check_whole("penalty_order", "m", 1, MAX_PENALTY_ORDER)
        if self.kind == "cr" and self.degree != 3:
            raise OptionError(f'bs="cr" is cubic: remove degree={self.degree} for {self.name}.')
        for option in ("k", "k_max"):
            if getattr(self, option) is not None:
                self._check_whole(option, option, self.smallest, MAX_SIZE)
        if self.k is not None and self.k_max is not None and self.k > self.k_max:
            raise OptionError(f"k={self.k} exceeds k_max={self.k_max} for {self.name}: drop one.")
        if not (self.lower < self.upper and math.isfinite(self.upper - self.lower)):
            raise OptionError(
                f"bounds for {self.name} must be finite with the lower first, "
                f"not ({self.lower}, {self.upper})."
            )
        if self.quantiles is not None:
            object.__setattr__(self, "quantiles", tuple(self.quantiles))

    def _check_whole(self, field: str, option: str, least: int, most: int) -> None:
        value = check_whole(f"{option} for {self.name}", getattr(self, field), least, most)
        object.__setattr__(self, field, value)

    @property
    def smallest(self) -> int:
        """The fewest basis functions that this family has."""
        return max(self.degree + 1, 3 if self.kind == "cc" else 2)

    @property
    def reach(self) -> int:
        """How far apart, in band order, two overlapping basis functions can be."""
        return self.degree * (2 if self.kind == "cc" else 1)

    def cells(self, size: int) -> int:
        """Count the intervals between the knots of the basis of this size."""
        return size - {"bs": self.degree, "cr": 1, "cc": 0}[self.kind]

    def to_unit(self, x: Floats) -> Floats:
        """Map the domain onto [0, 1]; a cyclic input is wrapped into its period."""
        unit = (x - self.lower) / (self.upper - self.lower)
        return unit % 1.0 if self.kind == "cc" else unit

    def with_quantile_knots(self, x: Floats) -> Self:
        """Place the knots at quantiles of the distinct values of ``x``, so that none coincide."""
        distinct = np.unique(np.clip(self.to_unit(x), 0.0, 1.0))
        if self.kind == "cc":
            distinct = np.union1d(distinct, [0.0, 1.0])
        if len(distinct) > _QUANTILES_KEPT:
            distinct = np.quantile(distinct, np.linspace(0, 1, _QUANTILES_KEPT))
        return replace(self, quantiles=tuple(distinct.tolist()))

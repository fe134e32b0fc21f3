"""A prior under which the data choose the order of the penalty and how large the basis may be."""

from dataclasses import dataclass
from typing import ClassVar

from bbeformula.priors.penalty_induced import PenaltyInduced


@dataclass(frozen=True, kw_only=True)
class Adaptive(PenaltyInduced):
    name: ClassVar[str] = "adaptive"

"""What the samplers are given."""

from dataclasses import dataclass, field

from bbeformula.arrays import Floats, Ints
from bbeformula.families.likelihood import Likelihood
from bbeformula.priors import NoisePrior, Prior
from bbeformula.splines import Smooth


@dataclass(frozen=True, eq=False)
class SmoothData:
    """A smooth with its inputs (n, p), the column that multiplies it if any, and its prior."""

    smooth: Smooth
    x: Floats
    by: Floats | None
    prior: Prior


@dataclass(frozen=True, eq=False)
class GroupData:
    """Random intercepts: each row's group, numbered from 0."""

    label: str
    codes: Ints
    levels: int


@dataclass(frozen=True, eq=False)
class Problem:
    """``y = linear beta + centred smooths + random intercepts + noise``.

    ``linear`` has full rank and spans each smooth's constant (ones, or its ``by`` column). The
    noise of a row has variance ``sigma^2 / weight``, and every weight is positive.

    With a ``likelihood``, that sum without the noise, plus ``offset``, is its linear predictor. It
    holds the response and the weights itself, and ``y``, ``weights`` and ``noise`` are not read.
    """

    y: Floats
    linear: Floats
    weights: Floats | None = None
    smooths: tuple[SmoothData, ...] = ()
    groups: tuple[GroupData, ...] = ()
    noise: NoisePrior = field(default_factory=NoisePrior)
    likelihood: Likelihood | None = None
    offset: Floats | None = None

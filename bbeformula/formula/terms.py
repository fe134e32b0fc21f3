"""A formula once it is read, before it has met any rows."""

from dataclasses import dataclass, field
from typing import Any

from bbeformula.families import Family, Gaussian
from bbeformula.formula.expression import Expression
from bbeformula.priors import Prior


@dataclass(frozen=True, eq=False)
class SmoothSpec:
    """An ``s()`` or ``te()`` term. ``options`` has, for each input, the options that were given."""

    label: str
    inputs: tuple[Expression, ...]
    options: tuple[dict[str, Any], ...]
    by: Expression | None
    domain: str
    prior: Prior | None  # None unless one was named


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of a formula. A linear term is a product of factors; the intercept has none.

    If the formula gives ``trials``, then ``response`` is the number of successes.
    """

    formula: str
    response: Expression
    linear: tuple[tuple[Expression, ...], ...]
    smooths: tuple[SmoothSpec, ...]
    groups: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    family: Family = field(default_factory=Gaussian)
    trials: Expression | None = None

    @property
    def predictors(self) -> tuple[Expression, ...]:
        """Every expression on the right-hand side."""
        return (
            *(factor for term in self.linear for factor in term),
            *(x for smooth in self.smooths for x in (*smooth.inputs, smooth.by) if x is not None),
            *self.groups,
            *self.offsets,
        )

    @property
    def continuous(self) -> tuple[Expression, ...]:
        """The expressions that cannot be factors, so that ISO 8601 text in them means times."""
        return tuple(x for smooth in self.smooths for x in smooth.inputs)

    @property
    def predictor_columns(self) -> tuple[str, ...]:
        """The columns that the right-hand side reads."""
        return tuple(dict.fromkeys(name for x in self.predictors for name in x.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the formula reads."""
        trials = self.trials.columns if self.trials else ()
        return tuple(dict.fromkeys(self.response.columns + trials + self.predictor_columns))

"""A formula once it is read, before it has met any rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bbeformula.families import Family, Gaussian, Submodel
from bbeformula.formula.expression import Expression, columns_of
from bbeformula.formula.groups import GroupSpec
from bbeformula.formula.series import SeriesSpec
from bbeformula.formula.smooths import SmoothSpec


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of a formula. A linear term is a product of factors; the intercept has none.

    If the formula gives ``trials``, then ``response`` is the number of successes. ``submodels``
    has, by its name, the formula of each parameter that has one; these repeat the response.
    ``remarks`` say where the model differs from that which another package's spelling means.
    """

    formula: str
    response: Expression
    linear: tuple[tuple[Expression, ...], ...]
    smooths: tuple[SmoothSpec, ...]
    groups: tuple[GroupSpec, ...]
    offsets: tuple[Expression, ...]
    family: Family = field(default_factory=Gaussian)
    trials: Expression | None = None
    series: SeriesSpec | None = None
    submodels: Mapping[str, "Terms"] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    @property
    def prefix(self) -> str:
        """What begins every label, such as ``sigma:`` in the formula for sigma."""
        return f"{self.family.parameter}:" if isinstance(self.family, Submodel) else ""

    @property
    def has_plain_noise(self) -> bool:
        """Whether the noise is Gaussian and independent, with one sigma."""
        return type(self.family) is Gaussian and not (self.series or self.submodels)

    @property
    def predictors(self) -> tuple[Expression, ...]:
        """Every expression that the linear predictor reads."""
        return (
            *(factor for term in self.linear for factor in term),
            *(x for smooth in self.smooths for x in (*smooth.inputs, smooth.by) if x is not None),
            *(x for group in self.groups for x in (*group.factors, group.along, group.by) if x),
            *self.offsets,
        )

    @property
    def of_noise(self) -> tuple[Expression, ...]:
        """Every expression that describes the noise."""
        of_series = (self.series.time, *self.series.by) if self.series else ()
        return of_series + tuple(x for model in self.submodels.values() for x in model.predictors)

    @property
    def labelling(self) -> tuple[Expression, ...]:
        """The expressions whose values are labels, whatever their type."""
        own = tuple(x for group in self.groups for x in group.factors)
        own += self.series.by if self.series else ()
        return own + tuple(x for model in self.submodels.values() for x in model.labelling)

    @property
    def ids(self) -> list[tuple[Expression, str]]:
        """Each expression that makes labels even of numbers, with each column that it reads."""
        declared = (x for x in (*self.predictors, *self.of_noise) if x.is_categorised)
        return [(x, name) for x in (*self.labelling, *declared) for name in x.columns]

    @property
    def continuous(self) -> tuple[Expression, ...]:
        """The expressions that cannot be factors, so that ISO 8601 text in them means times."""
        smooths = (*self.smooths, *(group.curve for group in self.groups if group.curve))
        own = tuple(x for smooth in smooths for x in smooth.inputs)
        own += (self.series.time,) if self.series else ()
        return own + tuple(x for model in self.submodels.values() for x in model.continuous)

    @property
    def predictor_columns(self) -> tuple[str, ...]:
        """The columns that the linear predictor reads."""
        return columns_of(self.predictors)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the model reads."""
        return columns_of((self.response, self.trials, *self.predictors, *self.of_noise))

    @property
    def all_remarks(self) -> list[str]:
        """What the summary says of the formulas. Unlike a design's notes, these warn of nothing."""
        parts = (self, *self.submodels.values())
        curves = [
            x for part in parts for x in (*part.smooths, *(g.curve for g in part.groups)) if x
        ]
        remarks = [x for part in parts for x in part.remarks]
        if fixed := [x.label for x in curves if any("k" in options for options in x.options)]:
            remarks.append(
                f"k= fixed the basis of {', '.join(fixed)}, at that many functions for each input. "
                "Leave it out to infer the size, or write k_max= for an upper limit."
            )
        return remarks + [
            f"Each draw of {x.label} was projected to be {' and '.join(x.shape)}. Its figures in "
            "the table are those of the free curve."
            for x in curves
            if x.shape
        ]

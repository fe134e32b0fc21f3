"""The distributions of a response given its linear predictor, each in a file of its own."""

from typing import Any

from bbeformula.errors import OptionError, check_choice, warn
from bbeformula.families.beta import Beta
from bbeformula.families.beta_binomial import BetaBinomial
from bbeformula.families.binomial import Bernoulli, Binomial
from bbeformula.families.family import Family, Parameters
from bbeformula.families.gamma import Gamma
from bbeformula.families.gaussian import Gaussian, Submodel
from bbeformula.families.links import Link
from bbeformula.families.negative_binomial import NegativeBinomial
from bbeformula.families.ordinal import Ordinal
from bbeformula.families.poisson import Poisson
from bbeformula.families.student_t import StudentT
from bbeformula.families.tweedie import Tweedie

__all__ = [
    "FAMILIES",
    "Binomial",
    "Family",
    "Gaussian",
    "Link",
    "Ordinal",
    "Parameters",
    "Submodel",
    "resolve_family",
]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Binomial(),
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        StudentT(),
        Tweedie(),
        Beta(),
        BetaBinomial(),
        Ordinal(),
        Bernoulli(),
    )
}

# What R calls a family, and what to write here.
_FROM_R = {
    "quasipoisson": (
        'For overdispersed counts use family="negative-binomial", or family="tweedie" if they are '
        "not whole numbers."
    ),
    "quasibinomial": (
        'For overdispersed successes out of trials use family="beta-binomial", for other shares '
        'family="beta", and for a binary response with weights family="binomial".'
    ),
    "nb": 'Write family="negative-binomial".',
    "scat": 'Write family="student-t".',
    "tw": 'Write family="tweedie".',
    "betar": 'Write family="beta".',
    "ocat": 'Write family="ordinal".',
}


def resolve_family(family: Any) -> Family:
    """Return the family that a name or one of statsmodels' objects stands for."""
    if isinstance(family, Family):
        return family
    if str(getattr(family, "__module__", "")).startswith("statsmodels.genmod.families"):
        return _from_statsmodels(family)
    if isinstance(family, str) and (advice := _FROM_R.get(family.partition("(")[0].lower())):
        raise OptionError(f"There is no family {family!r}. {advice}")
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]


def _from_statsmodels(theirs: Any) -> Family:
    if isinstance(theirs, type):
        raise OptionError(f"family must be a name or an object: write {theirs.__name__}().")
    kind = type(theirs).__name__
    ours = {type(family).__name__: family for family in FAMILIES.values()}.get(kind)
    if ours is None:
        raise OptionError(
            f"There is no {kind} family. Use one of {', '.join(map(repr, FAMILIES))}."
        )
    # By name, since statsmodels derives its probit and other links from its logit.
    link = type(theirs.link).__name__
    if link.lower() != ours.link.name:
        raise OptionError(
            f"The {ours.name} family has the {ours.link.name} link only, and this {kind} has the "
            f'link {link}. For the {ours.link.name} link, write family="{ours.name}".'
        )
    if isinstance(ours, NegativeBinomial):
        warn(
            f"The alpha={theirs.alpha} of this {kind} is not used: it is inferred, as the "
            f'dispersion. Write family="{ours.name}" to say so.'
        )
    if isinstance(ours, Tweedie):
        warn(
            f"The var_power={theirs.var_power} of this {kind} is not used: it is inferred, as the "
            f'power. Write family="{ours.name}" to say so.'
        )
    return ours

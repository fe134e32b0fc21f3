"""The distributions of a response given its linear predictor, each in a file of its own."""

from bbeformula.families.binomial import Binomial
from bbeformula.families.choice import FAMILIES, resolve_family
from bbeformula.families.family import Family, Parameters
from bbeformula.families.gaussian import Gaussian, Submodel
from bbeformula.families.links import Link

__all__ = [
    "FAMILIES",
    "Binomial",
    "Family",
    "Gaussian",
    "Link",
    "Parameters",
    "Submodel",
    "resolve_family",
]

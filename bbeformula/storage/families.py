"""A fit's family, with its prior and its parameters, as a part of a document, and back."""

from dataclasses import asdict, fields, replace

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.families import FAMILIES, Family, Gaussian
from bbeformula.priors import NoisePrior
from bbeformula.records import Fit
from bbeformula.results.parameters import family_parameters
from bbeformula.storage.notation import Document, require


def write_family(fit: Fit) -> Document:
    """Describe the family."""
    family = fit.design.family
    options = asdict(fit.noise if isinstance(family, Gaussian) else family)
    return {"kind": family.name, **options, **family_parameters(fit.design, fit.posterior)}


def read_family(entry: Document) -> tuple[Family, NoisePrior]:
    """Return the family and the prior on its noise."""

    def options(record: Family | NoisePrior) -> Document:
        return {x.name: entry[x.name] for x in fields(record) if x.name in entry}

    family = FAMILIES[entry["kind"]]
    require(entry.get("prior_trials", 0) >= 0, "prior_trials must not be negative")
    return replace(family, **options(family)), NoisePrior(**options(NoisePrior()))


def read_parameters(entry: Document, draws: int) -> tuple[Floats, Floats | None]:
    """Return the draws of sigma and of the dispersion, as a `Posterior` holds them."""
    for name in FAMILIES[entry["kind"]].parameters:
        is_sound = len(entry[name]) == draws and entry[name].min() > 0
        require(is_sound, f"{name} must have {draws} positive draws")
    return entry.get("sigma", np.ones(draws)), entry.get("dispersion")

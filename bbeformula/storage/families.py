"""A fit's family, with its prior and its parameters, as a part of a document, and back."""

from dataclasses import asdict, fields, replace

import numpy as np

from bbeformula.families import FAMILIES, Family, Gaussian
from bbeformula.priors import NoisePrior
from bbeformula.records import Fit
from bbeformula.results.parameters import family_parameters
from bbeformula.storage.notation import Document, require


def write_family(fit: Fit) -> Document:
    """Describe the family."""
    family = fit.design.family
    options = asdict(fit.noise if isinstance(family, Gaussian) else family)  # the draws replace df
    return {"kind": family.name, **options, **family_parameters(fit.design, fit.posterior)}


def read_family(entry: Document) -> tuple[Family, NoisePrior]:
    """Return the family and the prior on its noise."""
    family = FAMILIES[entry["kind"]]

    def options(record: Family | NoisePrior) -> Document:
        return {
            x.name: entry[x.name]
            for x in fields(record)
            if x.name in entry.keys() - family.parameters
        }

    require(entry.get("prior_trials", 0) >= 0, "prior_trials must not be negative")
    return replace(family, **options(family)), NoisePrior(**options(NoisePrior()))


def read_parameters(entry: Document, draws: int) -> Document:
    """Return the draws of the family's parameters, as fields of a `Posterior`."""
    names = FAMILIES[entry["kind"]].parameters
    for name in names:
        is_sound = len(entry[name]) == draws and entry[name].min() > 0
        require(is_sound, f"{name} must have {draws} positive draws")
    return {"sigma": np.ones(draws)} | {name: entry[name] for name in names}

"""A fit's family, with its prior and its parameters, as a part of a document, and back."""

from dataclasses import asdict, fields

from bbeformula.arrays import Floats
from bbeformula.families import Family, Gaussian
from bbeformula.priors import NoisePrior
from bbeformula.records import Fit
from bbeformula.results.parameters import family_parameters
from bbeformula.storage.notation import Document, require
from bbeformula.storage.schema import family_of


def write_family(fit: Fit) -> Document:
    """Describe the family."""
    family = fit.design.family
    options = asdict(fit.noise if isinstance(family, Gaussian) else family)
    options = {name: list(x) if isinstance(x, tuple) else x for name, x in options.items()}
    return {"kind": family.name, **options, **family_parameters(fit.design, fit.posterior)}


def read_family(entry: Document, draws: int) -> tuple[Family, NoisePrior, dict[str, Floats]]:
    """Return the family, the prior on its noise, and the draws of its parameters."""
    family = family_of(entry)
    require(entry.get("prior_trials", 0) >= 0, "prior_trials must not be negative")
    for x in family.parameters:
        values = entry[x.name]
        require(
            len(values) == draws and x.lower < values.min() and values.max() < x.upper,
            f"{x.name} must have {draws} draws between {x.lower:g} and {x.upper:g}",
        )
    noise = NoisePrior(**{x.name: entry[x.name] for x in fields(NoisePrior) if x.name in entry})
    return family, noise, {x.name: entry[x.name] for x in family.parameters}

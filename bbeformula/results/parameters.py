"""The posterior's scalar parameters, under the names that users see."""

import numpy as np
import pandas as pd

from bbeformula.formula import Design
from bbeformula.posterior import PooledDraws, Posterior, SmoothDraws


def coefficient_columns(design: Design) -> dict[str, str]:
    """Name each linear coefficient's column, which gives way to the family's parameters.

    Where thresholds take the place of the intercept, that is zero and has none.
    """
    taken = {parameter.name for parameter in design.family.parameters}
    shown = design.linear_names[design.family.has_levels :]
    return {name: f"`{name}`" if name in taken else name for name in shown}


def family_parameters(design: Design, posterior: Posterior) -> dict[str, np.ndarray]:
    """Return the draws of the family's own parameters, such as sigma."""
    return {x.name: posterior.parameters[x.name] for x in design.family.parameters}


def size_parameters(curve: SmoothDraws | PooledDraws) -> dict[str, np.ndarray]:
    """Return the draws of a smooth's basis sizes."""
    margins = curve.smooth.margins
    return {f"k[{margin.name}]": curve.sizes[:, i] for i, margin in enumerate(margins)}


def smooth_parameters(curve: SmoothDraws) -> dict[str, np.ndarray]:
    """Return the draws of everything that is reported for a smooth."""
    return dict(curve.parameters) | size_parameters(curve)


def draws_frame(design: Design, posterior: Posterior) -> pd.DataFrame:
    """Return a column per scalar parameter, indexed by chain and draw."""
    columns = family_parameters(design, posterior)
    columns |= _of_terms(design, posterior)
    if design.series:
        columns[f"{design.series.label}.rho"] = posterior.parameters["rho"]
    for name, own in design.submodels.items():
        columns |= _of_terms(own, posterior.submodel(name))
    index = pd.MultiIndex.from_product(
        [range(posterior.chains), range(posterior.draws)], names=["chain", "draw"]
    )
    return pd.DataFrame(columns, index=index)


def _of_terms(design: Design, posterior: Posterior) -> dict[str, np.ndarray]:
    by_name = dict(zip(design.linear_names, posterior.beta.T, strict=True))
    columns = {column: by_name[name] for name, column in coefficient_columns(design).items()}
    for term, curve in zip(design.smooths, posterior.smooths, strict=True):
        columns |= {f"{term.label}.{name}": x for name, x in smooth_parameters(curve).items()}
    for group in posterior.groups:
        columns |= {f"{group.label}.{name}": x for name, x in group.parameters.items()}
    return columns

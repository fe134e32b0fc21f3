"""The posterior's scalar parameters, under the names that users see."""

import numpy as np
import pandas as pd

from bbeformula.formula import Design
from bbeformula.posterior import Posterior, SmoothDraws


def coefficient_columns(design: Design) -> list[str]:
    """Name the linear coefficients' columns, which give way to the family's parameters."""
    return [
        f"`{name}`" if name in design.family.parameters else name for name in design.linear_names
    ]


def family_parameters(design: Design, posterior: Posterior) -> dict[str, np.ndarray]:
    """Return the draws of sigma or of the dispersion, if the family has one."""
    return {name: getattr(posterior, name) for name in design.family.parameters}


def size_parameters(curve: SmoothDraws) -> dict[str, np.ndarray]:
    """Return the draws of a smooth's basis sizes."""
    margins = curve.smooth.margins
    return {f"k[{margin.name}]": curve.sizes[:, i] for i, margin in enumerate(margins)}


def smooth_parameters(curve: SmoothDraws) -> dict[str, np.ndarray]:
    """Return the draws of everything that is reported for a smooth."""
    return dict(curve.parameters) | size_parameters(curve)


def draws_frame(design: Design, posterior: Posterior) -> pd.DataFrame:
    """Return a column per scalar parameter, indexed by chain and draw."""
    columns = family_parameters(design, posterior)
    columns.update(zip(coefficient_columns(design), posterior.beta.T, strict=True))
    for term, curve in zip(design.smooths, posterior.smooths, strict=True):
        for name, values in smooth_parameters(curve).items():
            columns[f"{term.label}.{name}"] = values
    for group in posterior.groups:
        columns[f"{group.label}.sd"] = group.sd
    index = pd.MultiIndex.from_product(
        [range(posterior.chains), range(posterior.draws)], names=["chain", "draw"]
    )
    return pd.DataFrame(columns, index=index)

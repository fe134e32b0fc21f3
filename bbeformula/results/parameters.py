"""The draws under the names that users see: as a frame, and as ArviZ holds them."""

from typing import Any

import numpy as np
import pandas as pd

from bbeformula.formula import Design
from bbeformula.posterior import GroupDraws, PooledDraws, SmoothDraws
from bbeformula.records import Fit
from bbeformula.results.loo import log_likelihoods
from bbeformula.results.prediction import rows_to_predict, simulate

_MAX_DEFAULT_VALUES = 50_000_000  # 400 MB of log likelihoods
_DIMENSIONS = ("chain", "draw")


def coefficient_columns(design: Design) -> dict[str, str]:
    """Name each linear coefficient's column, which gives way to the family's parameters.

    Where thresholds take the place of the intercept, that is zero and has none.
    """
    taken = {parameter.name for parameter in design.family.parameters}
    shown = design.linear_names[design.family.has_levels :]
    return {name: f"`{name}`" if name in taken else name for name in shown}


def size_parameters(curve: SmoothDraws | PooledDraws) -> dict[str, np.ndarray]:
    """Return the draws of a smooth's basis sizes."""
    margins = curve.smooth.margins
    return {f"k[{margin.name}]": curve.sizes[:, i] for i, margin in enumerate(margins)}


def smooth_parameters(curve: SmoothDraws) -> dict[str, np.ndarray]:
    """Return the draws of everything that is reported for a smooth."""
    return dict(curve.parameters) | size_parameters(curve)


def draws_frame(fit: Fit) -> pd.DataFrame:
    """Return a column per scalar parameter, indexed by chain and draw."""
    columns = fit.family_parameters
    for part in fit.predictors.values():
        design, posterior = part.design, part.posterior
        by_name = dict(zip(design.linear_names, posterior.beta.T, strict=True))
        columns |= {column: by_name[name] for name, column in coefficient_columns(design).items()}
        for term, curve in zip(design.smooths, posterior.smooths, strict=True):
            columns |= {f"{term.label}.{name}": x for name, x in smooth_parameters(curve).items()}
        for group in posterior.groups:
            columns |= {f"{group.label}.{name}": x for name, x in group.parameters.items()}
        if design.series:
            columns[f"{design.series.label}.rho"] = posterior.parameters["rho"]
    positions = [range(fit.posterior.chains), range(fit.posterior.draws)]
    return pd.DataFrame(columns, index=pd.MultiIndex.from_product(positions, names=_DIMENSIONS))


def to_arviz(fit: Fit, log_likelihood: bool | None, predictive: bool, seed: int | None) -> Any:
    """Return an ``InferenceData`` for ArviZ 0.x, or a ``DataTree`` for later versions."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ: pip install arviz") from error

    posterior, design = fit.posterior, fit.design
    shape = (posterior.chains, posterior.draws)
    coords = {name: np.arange(size) for name, size in zip(_DIMENSIONS, shape, strict=True)}

    def per_draw(values: np.ndarray, *dimensions: str) -> xarray.DataArray:
        values = values.reshape(*shape, *values.shape[1:])
        return xarray.DataArray(values, dims=[*_DIMENSIONS, *dimensions], coords=coords)

    draws = draws_frame(fit)
    parameters = {name: per_draw(column.to_numpy()) for name, column in draws.items()}
    for part in fit.predictors.values():
        for term, group in zip(part.design.groups, part.posterior.groups, strict=True):
            if isinstance(group, GroupDraws):
                level, labels = _variable(f"{term.label}.level"), list(map(str, term.levels))
                effects = per_draw(group.effects, level)
                parameters[term.label] = effects.assign_coords({level: labels})
    groups = {"posterior": parameters}
    has_all_rows = fit.has_rows and not fit.is_partitioned
    if has_all_rows:
        observed = design.family.observed(fit.rows.y, fit.rows.weights_or_ones)
        groups["observed_data"] = {design.response: xarray.DataArray(observed, dims="row")}
    if log_likelihood is None:
        size = fit.data.counts.n_used * posterior.total_draws
        log_likelihood = has_all_rows and size <= _MAX_DEFAULT_VALUES
    if log_likelihood:
        values = np.concatenate(list(log_likelihoods(fit)))
        groups["log_likelihood"] = {design.response: per_draw(values.T, "row")}
    if predictive:
        simulated = simulate(fit, rows_to_predict(fit), None, seed)
        groups["posterior_predictive"] = {design.response: per_draw(simulated, "row")}

    datasets = {
        group: xarray.Dataset({_variable(name): array for name, array in variables.items()})
        for group, variables in groups.items()
    }
    tree = xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _variable(name: str) -> str:
    """Avoid the names that xarray keeps for dimensions, and its path separator."""
    return f"`{name}`" if name in (*_DIMENSIONS, "row") else name.replace("/", "\N{DIVISION SIGN}")

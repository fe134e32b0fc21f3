"""A fit as ArviZ holds one."""

from typing import Any

import numpy as np

from bbeformula.errors import make_generator
from bbeformula.posterior import GroupDraws
from bbeformula.records import Fit
from bbeformula.results.loo import log_likelihoods
from bbeformula.results.parameters import draws_frame
from bbeformula.results.prediction import prediction_draws, rows_to_predict

_MAX_DEFAULT_VALUES = 50_000_000  # 400 MB of log likelihoods
_DIMENSIONS = ("chain", "draw")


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

    draws = draws_frame(design, posterior)
    parameters = {name: per_draw(column.to_numpy()) for name, column in draws.items()}
    for part in fit.predictors.values():
        for term, group in zip(part.design.groups, part.posterior.groups, strict=True):
            if isinstance(group, GroupDraws):
                level, labels = _variable(f"{term.label}.level"), list(map(str, term.levels))
                parameters[term.label] = per_draw(group.effects, level).assign_coords(
                    {level: labels}
                )
    groups = {"posterior": parameters}
    has_all_rows = fit.has_rows and not fit.is_partitioned
    if has_all_rows:
        assert fit.rows.y is not None
        observed = design.family.observed(fit.rows.y, fit.rows.weights_or_ones)
        groups["observed_data"] = {design.response: xarray.DataArray(observed, dims="row")}
    if log_likelihood is None:
        size = fit.data.counts.n_used * posterior.total_draws
        log_likelihood = has_all_rows and size <= _MAX_DEFAULT_VALUES
    if log_likelihood:
        values = np.concatenate(list(log_likelihoods(fit)))
        groups["log_likelihood"] = {design.response: per_draw(values.T, "row")}
    if predictive:
        simulated = prediction_draws(fit, rows_to_predict(fit), None, noise=make_generator(seed))
        groups["posterior_predictive"] = {design.response: per_draw(simulated, "row")}

    tree = xarray.DataTree.from_dict(
        {
            group: xarray.Dataset({_variable(name): array for name, array in variables.items()})
            for group, variables in groups.items()
        }
    )
    return arviz.InferenceData.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _variable(name: str) -> str:
    """Avoid the names that xarray keeps for dimensions, and its path separator."""
    return f"`{name}`" if name in (*_DIMENSIONS, "row") else name.replace("/", "\N{DIVISION SIGN}")

"""The pooled curves' part of a trace, as the posterior keeps it."""

import numpy as np

from bbeformula.arrays import Floats
from bbeformula.posterior import PooledBatch, PooledDraws
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.pooled import PooledComponent, one_curve
from bbeformula.sampling.trace import Batch, Path


def pooled_draws(
    component: PooledComponent,
    path: Path,
    batches: dict[Structure, Batch],
    scale: float,
    sigma: Floats,
) -> PooledDraws:
    """Multiply the coefficients by ``scale``, and add the population that they come from."""
    a, b = component.precision(path.logit_tau, path.log_lambda)
    edf, kept = np.empty(len(a)), []
    while batches:  # each is freed once it is copied
        structure, (draws, coefficients, edf_of_batch) = batches.popitem()
        curve, edf[draws] = one_curve(*structure), edf_of_batch
        precisions = np.outer(curve.roughness, a[draws]) + component.count * b[draws]
        sds = sigma[draws] / component.by_scale / np.sqrt(precisions)
        by_level = np.multiply(coefficients.T, scale, order="C")
        by_level = by_level.reshape(component.levels, -1, len(draws))
        kept.append(PooledBatch(draws, by_level, curve.modes, sds))
    return PooledDraws(component.smooth, tuple(kept), edf)

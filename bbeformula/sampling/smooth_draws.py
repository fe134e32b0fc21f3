"""One smooth's part of a trace, as the posterior keeps it."""

import numpy as np
from scipy.special import expit

from bbeformula.arrays import Floats
from bbeformula.posterior import Basis, SmoothDraws
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.trace import Batch, Path


def smooth_draws(
    component: SmoothComponent, path: Path, batches: dict[Structure, Batch], scale: float
) -> SmoothDraws:
    """Gather the batches by basis, and multiply their coefficients by ``scale``."""
    prior, smooth, inputs = component.prior, component.smooth, component.lattice.inputs
    lambda_, edf = np.exp(path.log_lambda), np.empty(len(path.structures))
    if prior.fixed_lambda is not None:  # as given, without the rounding of a logarithm
        lambda_[:] = prior.fixed_lambda
    by_basis: dict[Basis, list[Batch]] = {}
    for structure, batch in batches.items():
        edf[batch.draws] = batch.edf
        sizes = structure[:inputs]
        margins = component.lattice.family(structure).margins(sizes)
        by_basis.setdefault(Basis(margins, sizes), []).append(batch)
    tau = np.clip(expit(path.logit_tau), *prior.tau_range)
    parameters = {"tau": tau, "lambda": lambda_, "edf": edf}
    parameters |= prior.report(smooth, path.structures[:, inputs:], tau, lambda_)

    basis_of_draw, start = np.empty(len(edf), dtype=np.int64), 0
    flat: Floats = np.empty(sum(batch.coefficients.size for batch in batches.values()))
    for number, parts in enumerate(by_basis.values()):
        draws = np.concatenate([part.draws for part in parts])
        rows = np.concatenate([part.coefficients for part in parts])[draws.argsort()]
        flat[start : start + rows.size] = rows.T.ravel() * scale
        basis_of_draw[draws], start = number, start + rows.size
    doubts = None
    if prior.follows_secants:  # seeded by the draws, and so by the fit's seed
        rng = np.random.default_rng([*map(ord, smooth.label), *tau[-8:].view(np.uint64).tolist()])
        doubts = rng.standard_normal((inputs, 2, len(edf)))
    return SmoothDraws(smooth, tuple(by_basis), basis_of_draw, flat, parameters, doubts)

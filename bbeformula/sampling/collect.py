"""From a trace in standard units to the posterior in the data's."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from bbeformula.arrays import Floats
from bbeformula.posterior import GroupDraws, Posterior, SmoothDraws
from bbeformula.posterior.smooths import Basis
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.notes import notes_on
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.trace import Batch, Job, Path, Trace


def collect(
    predictor: Predictor, job: Job, trace: Trace, evidence: Mapping[int, dict[Structure, float]]
) -> Posterior:
    data = predictor.data
    sigma, smooths, groups, notes = trace.sigma * data.scale, [], [], []
    for term, component in enumerate(predictor.components):
        path, batches = trace.paths[term], trace.batches[term]
        lambda_, scale = np.exp(path.log_lambda), data.scale / component.by_scale
        if isinstance(component, SmoothComponent):
            smooths.append(_smooth_draws(component, path, batches, scale))
            notes += notes_on(component, path.structures, lambda_, evidence[term])
        else:
            effects = batches.pop(()).coefficients
            effects *= scale
            groups.append(GroupDraws(component.label, effects, np.sqrt(lambda_) * sigma))
    sigma, beta = data.to_sigma(trace.sigma), data.to_beta(trace.gamma)
    return Posterior(
        job.chains, job.draws, sigma, beta, tuple(smooths), tuple(groups), tuple(notes)
    )


def _smooth_draws(
    component: SmoothComponent, path: Path, batches: dict[Structure, Batch], scale: float
) -> SmoothDraws:
    prior, smooth, inputs = component.prior, component.smooth, component.lattice.inputs
    lambda_, edf = np.exp(path.log_lambda), np.empty(len(path.structures))
    if prior.fixed_lambda is not None:  # as given, without the rounding of a logarithm
        lambda_[:] = prior.fixed_lambda
    by_basis: dict[Basis, list[Batch]] = {}
    for structure, batch in batches.items():
        edf[batch.draws] = batch.edf
        by_basis.setdefault(Basis(smooth.margins, structure[:inputs]), []).append(batch)
    parameters = {
        "tau": np.clip(expit(path.logit_tau), *prior.tau_range),
        "lambda": lambda_,
        "edf": edf,
        **prior.report(smooth, path.structures[:, inputs:], lambda_),
    }

    basis_of_draw, start = np.empty(len(edf), dtype=np.int64), 0
    flat: Floats = np.empty(sum(batch.coefficients.size for batch in batches.values()))
    for number, parts in enumerate(by_basis.values()):
        draws = np.concatenate([part.draws for part in parts])
        rows = np.concatenate([part.coefficients for part in parts])[draws.argsort()]
        flat[start : start + rows.size] = rows.T.ravel() * scale
        basis_of_draw[draws], start = number, start + rows.size
    return SmoothDraws(smooth, tuple(by_basis), basis_of_draw, flat, parameters)

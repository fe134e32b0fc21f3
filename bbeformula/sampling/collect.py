"""From a trace in standard units to the posterior in the data's."""

from collections.abc import Mapping

import numpy as np

from bbeformula.posterior import GroupDraws, Posterior
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.notes import notes_on
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.smooth_draws import smooth_draws
from bbeformula.sampling.trace import Job, Trace


def collect(
    predictor: Predictor, job: Job, trace: Trace, evidence: Mapping[int, dict[Structure, float]]
) -> Posterior:
    data = predictor.data
    sigma, smooths, groups, notes = trace.sigma * data.scale, [], [], []
    for term, component in enumerate(predictor.components):
        path, batches = trace.paths[term], trace.batches[term]
        lambda_, scale = np.exp(path.log_lambda), data.scale / component.by_scale
        if isinstance(component, SmoothComponent):
            smooths.append(smooth_draws(component, path, batches, scale))
            notes += notes_on(component, path.structures, lambda_, evidence[term])
        else:
            effects = batches.pop(()).coefficients
            effects *= scale
            groups.append(GroupDraws(component.label, effects, np.sqrt(lambda_) * sigma))
    sigma, beta = data.to_sigma(trace.sigma), data.to_beta(trace.gamma)
    return Posterior(
        job.chains, job.draws, sigma, beta, tuple(smooths), tuple(groups), tuple(notes)
    )

"""From a trace in standard units to the posterior in the data's."""

import numpy as np

from bbeformula.posterior import GroupDraws, Posterior
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.notes import notes_on
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.smooth_draws import smooth_draws
from bbeformula.sampling.trace import Job, Trace


def collect(problem: Problem, plan: Plan, job: Job, trace: Trace) -> Posterior:
    data, likelihood = plan.predictor.data, problem.likelihood
    sigma = trace.scale * data.scale if likelihood is None else np.ones(len(trace.scale))
    smooths, groups, notes = [], [], []
    for term, component in enumerate(plan.predictor.components):
        path, batches = trace.paths[term], trace.batches[term]
        lambda_, scale = np.exp(path.log_lambda), data.scale / component.by_scale
        if isinstance(plain := component.plain, SmoothComponent):
            smooths.append(smooth_draws(plain, path, batches, scale))
            notes += notes_on(plain, path.structures, lambda_, plan.evidence[term])
        else:
            effects = batches.pop(()).coefficients
            effects *= scale
            groups.append(GroupDraws(component.label, effects, np.sqrt(lambda_) * sigma))
    return Posterior(
        job.chains,
        job.draws,
        data.to_sigma(trace.scale) if likelihood is None else sigma,
        data.to_beta(trace.gamma),
        tuple(smooths),
        tuple(groups),
        tuple(notes),
        trace.scale if likelihood is not None and likelihood.has_dispersion else None,
    )

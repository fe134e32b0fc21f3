"""From a trace in standard units to the posterior in the data's."""

import numpy as np

from bbeformula.posterior import MEAN, GroupDraws, PooledDraws, Posterior, PredictorDraws
from bbeformula.sampling.components.pairs import PairComponent
from bbeformula.sampling.components.pooled import PooledComponent
from bbeformula.sampling.components.smooth import SmoothComponent
from bbeformula.sampling.notes import notes_on, pooled_notes
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.pooled_draws import pooled_draws
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.smooth_draws import smooth_draws
from bbeformula.sampling.trace import Job, Trace


def collect(problem: Problem, plan: Plan, job: Job, trace: Trace) -> Posterior:
    data, likelihood = plan.predictor.data, problem.likelihood
    sigma = trace.noise[:, 0] * data.scale if likelihood is None else np.ones(len(trace.noise))
    smooths, notes = [], []
    groups: list[GroupDraws | PooledDraws] = []
    for term, component in enumerate(plan.predictor.components):
        path, batches = trace.paths[term], trace.batches[term]
        lambda_, scale = np.exp(path.log_lambda), data.scale / component.by_scale
        if isinstance(plain := component.plain, SmoothComponent):
            smooths.append(smooth_draws(plain, path, batches, scale))
            notes += notes_on(plain, path.structures, smooths[-1], plan.evidence[term])
        elif isinstance(plain, PooledComponent):
            groups.append(curves := pooled_draws(plain, path, batches, scale, sigma))
            notes += pooled_notes(plain, path.structures, curves.edf)
        elif isinstance(plain, PairComponent):
            effects = batches.pop(()).coefficients
            effects *= scale
            groups += plain.split(effects, path.logit_tau, path.log_lambda, sigma)
        else:
            effects, sd = batches.pop(()).coefficients, np.sqrt(lambda_) * sigma / plain.by_scale
            effects *= scale
            groups.append(GroupDraws(component.label, effects, sd))
    labels = [term.label for term in problem.groups]
    groups.sort(key=lambda term: labels.index(term.label))
    mean = PredictorDraws(data.to_beta(trace.gamma), tuple(smooths), tuple(groups))
    if likelihood is None:
        parameters = {"sigma": data.to_sigma(trace.noise[:, 0])}
    else:
        parameters = dict(zip(likelihood.parameters, trace.noise.T.copy(), strict=False))
    return Posterior(job.chains, job.draws, {MEAN: mean}, parameters, tuple(notes))

"""From a trace in standard units to the posterior in the data's."""

import numpy as np
from scipy.special import expit

from bbeformula.arrays import group_rows
from bbeformula.posterior import GroupDraws, Posterior, SmoothDraws
from bbeformula.sampling.chains import Job, Trace
from bbeformula.sampling.likelihood.terms import SmoothTerm
from bbeformula.sampling.notes import notes_on
from bbeformula.sampling.planning import Plan


def collect(plan: Plan, job: Job, trace: Trace) -> Posterior:
    data = plan.model.data
    smooths, groups, notes = [], [], []
    for i, term in enumerate(plan.model.terms):
        structures, logit_tau, log_lambda = map(np.array, zip(*trace.points[i], strict=True))
        lambda_, coefficients = np.exp(log_lambda), trace.coefficients[i]
        if not isinstance(term, SmoothTerm):
            sd = np.sqrt(lambda_) * trace.sigma * data.scale
            groups.append(GroupDraws(term.label, np.array(coefficients) * data.scale, sd))
            continue

        prior, inputs = term.prior, term.lattice.inputs
        if prior.fixed_lambda is not None:  # as given, without the rounding of a logarithm
            lambda_[:] = prior.fixed_lambda
        parameters = {
            "tau": np.clip(expit(logit_tau), *prior.tau_range),
            "lambda": lambda_,
            "edf": trace.edf[i],
            **prior.report(term.smooth, structures[:, inputs:], lambda_),
        }
        sizes, scale = structures[:, :inputs].copy(), data.scale / term.by_scale
        by_basis = {
            key: np.multiply(np.array([coefficients[row] for row in rows]).T, scale, order="C")
            for key, rows in group_rows(sizes).items()
        }
        smooths.append(SmoothDraws.from_sizes(term.smooth, sizes, parameters, by_basis))
        notes += notes_on(term, structures, lambda_, plan.evidence[i])

    sigma, beta = data.to_sigma(trace.sigma), data.to_beta(trace.gamma)
    return Posterior(
        job.chains, job.draws, sigma, beta, tuple(smooths), tuple(groups), tuple(notes)
    )

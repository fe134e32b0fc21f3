"""From the draws in standard units to the posterior in the data's."""

from typing import NamedTuple

import numpy as np

from bbeformula.arrays import Floats, group_rows
from bbeformula.posterior import Posterior, PredictorDraws, SmoothDraws
from bbeformula.sampling.chains import Job, Run
from bbeformula.sampling.groups import PooledTerm
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.model import Model
from bbeformula.sampling.notes import notes_on, pooled_notes
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.problem import Problem
from bbeformula.sampling.terms import Batch, Path, SmoothTerm, TermDraws


class Trace(NamedTuple):
    """Draws in standard units, the chains one after another. The lists have an item per term.

    ``parameters`` has a column for sigma, or for each of a likelihood's own; ``gamma`` has the
    coefficients of the orthonormal linear columns.
    """

    parameters: Floats
    gamma: Floats
    paths: list[Path]
    batches: list[dict[Structure, Batch]]


def export(
    model: Model, number: int, structure: Structure, coefficients: Floats
) -> tuple[Floats, Floats | float]:
    """Return a term's coefficients as results keep them, and what the linear ones gain by that."""
    term, means = model.terms[number], model.pencil(number, structure).means
    if means is not None:  # the constant had no effect on the fit
        coefficients = coefficients - (coefficients @ means)[:, None]
    exported, level = term.export(structure, coefficients)
    if level is None or (means is not None and model.rows is term.rows):
        return exported, 0.0
    constant = model.rows.cache.get(("constant", number), lambda: model.rows.constant(term.columns))
    return exported, level[:, None] * constant


def as_trace(model: Model, run: Run) -> Trace:
    """Sort each term's coefficients by structure."""
    gamma = run.coefficients(model.linear, slice(None), model.rows.linear_columns)
    trace = Trace(run.parameters, gamma, [run.path(model, i) for i in range(model.linear)], [])
    for number, (term, path) in enumerate(zip(model.terms, trace.paths, strict=True)):
        (a, b), batches = term.precision(path.logit_tau, path.log_lambda), {}
        for structure, draws in group_rows(path.structures).items():
            own = run.coefficients(number, draws, model.pencil(number, structure).size)
            exported, shift = export(model, number, structure, own)
            edf = model.edf(number, structure, a[draws], b[draws]) if structure else np.empty(0)
            batches[structure] = Batch(draws, exported, edf)
            gamma[draws] += shift
        trace.batches.append(batches)
    return trace


def collect(problem: Problem, plan: Plan, job: Job, trace: Trace) -> Posterior:
    model, rows = plan.model, plan.model.rows
    if rows.surrogate is None:
        parameters = {"sigma": trace.parameters[:, 0] * rows.sigma_unit}
        sigma = trace.parameters[:, 0] * rows.scale
    else:
        parameters, sigma = (
            rows.surrogate.likelihood.report(trace.parameters),
            np.ones(len(trace.gamma)),
        )

    notes: list[str] = []
    draws: dict[str, list[TermDraws]] = {name: [] for name in problem.predictors}
    for number, (term, path) in enumerate(zip(model.terms, trace.paths, strict=True)):
        own = term.draws(path, trace.batches[number], rows.scale, sigma)
        draws[model.predictor_of[number]] += own
        if isinstance(term, SmoothTerm) and isinstance(own[0], SmoothDraws):
            notes += notes_on(term, path.structures, own[0], plan.evidence[number])
        elif isinstance(term, PooledTerm):
            notes += pooled_notes(term, path.structures, own[0].parameters["edf"])

    predictors, beta = {}, rows.to_beta(trace.gamma)
    for name, given in problem.predictors.items():
        linear, beta = np.hsplit(beta, [given.linear.shape[1]])
        smooths = tuple(each for each in draws[name] if isinstance(each, SmoothDraws))
        groups = {each.label: each for each in draws[name] if not isinstance(each, SmoothDraws)}
        in_order = tuple(groups[each.label] for each in given.groups)
        predictors[name] = PredictorDraws(np.ascontiguousarray(linear), smooths, in_order)
    return Posterior(job.chains, job.draws, predictors, parameters, tuple(notes))

"""Signs that a cap or a prior, rather than the data, decided part of a fit."""

import math

import numpy as np

from bbeformula.arrays import Floats, Ints, group_rows
from bbeformula.posterior import SmoothDraws
from bbeformula.sampling.groups import PooledTerm
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.terms import SmoothTerm

_SHARE_AT_CAP = 0.2
_SHARE_AT_CAP_OF_FEW = 0.75
_USED_UP = 0.85  # degrees of freedom for each function, from which the penalty does little
_EVIDENCE_FORGONE = 8.0  # log Bayes factor


def notes_on(
    term: SmoothTerm, structures: Ints, draws: SmoothDraws, evidence: dict[Structure, float]
) -> list[str]:
    """Return at most one note on the basis and one on lambda, each saying what to change."""
    edf = draws.parameters["edf"] + 1  # with the constant that centring took
    notes = [_at_cap(term, structures, edf) or _held_down(term, structures, evidence)]
    typical = float(np.median(draws.parameters["lambda"]))
    if advice := term.prior.advise_on_lambda(typical):
        notes.append(
            f"In {term.label}, lambda (about {typical:.3g}) is far in the tail of its prior, "
            f"which inflates sigma: the data have very little noise. {advice}"
        )
    return [note for note in notes if note]


def pooled_notes(term: PooledTerm, structures: Ints, edf: Floats) -> list[str]:
    """Return a note if pooled curves are at the cap on their basis."""
    return [note] if (note := _at_cap(term, structures, edf / term.levels)) else []


def _at_cap(term: SmoothTerm | PooledTerm, structures: Ints, edf: Floats) -> str | None:
    lattice, draws = term.lattice, group_rows(structures)
    for axis, margin in enumerate(term.smooth.margins):
        share, cap = 0.0, 0
        for structure, own in draws.items():
            family = lattice.family(structure)
            sizes = family.axes[axis]
            if len(sizes) == 1 or structure[axis] < sizes[-1] or family.exhausts_data:
                continue
            # Of a few sizes, the largest may be the first that is enough. Then it is penalised.
            if family.converges and edf[own].mean() < _USED_UP * structure[axis]:
                continue
            limit = _SHARE_AT_CAP_OF_FEW if family.converges else _SHARE_AT_CAP
            share, cap = share + len(own) / len(structures) / limit, max(cap, structure[axis])
        if share > 1:
            option = "max_functions" if cap >= lattice.families[0].most_functions else "k_max"
            return (
                f"The basis of {term.label} is at its cap of {cap} functions for {margin.name}, so "
                f"the fit may be too smooth. Raise {option}."
            )
    dear = [len(own) for each, own in draws.items() if lattice.cost(each) > 0.7 * lattice.max_cost]
    if sum(dear) > _SHARE_AT_CAP * len(structures):
        return (
            f"The basis of {term.label} is at the default cap on its total size, so the fit may be "
            "too smooth. Set k_max for every input to lift it, at a cost in time."
        )
    return None


def _held_down(term: SmoothTerm, structures: Ints, evidence: dict[Structure, float]) -> str | None:
    inputs = term.lattice.inputs
    largest = np.quantile(structures[:, :inputs].prod(axis=1), 0.9)
    if largest > 0.8 * min(family.most_functions for family in term.lattice.families):
        # Nothing larger was tried, so the gain from the last step up stands in for the next.
        largest *= 0.8
    elif len(term.lattice.families) > 1:  # a mixture has weights that the data easily outweigh
        return None
    within = [value for each, value in evidence.items() if term.lattice.functions(each) <= largest]
    forgone = max(evidence.values()) - max(within, default=math.inf)
    if forgone < _EVIDENCE_FORGONE:
        return None
    return (
        f"The prior holds the basis of {term.label} down: more functions raise the log marginal "
        f"likelihood by {forgone:.0f} or more. {term.prior.advise_on_size()}"
    )

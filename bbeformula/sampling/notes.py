"""Signs that a cap or a prior, rather than the data, decided part of a fit."""

import math

import numpy as np

from bbeformula.arrays import Floats, Ints, group_rows
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.components.pooled import PooledComponent
from bbeformula.sampling.components.smooth import SmoothComponent

_SHARE_AT_CAP = 0.2
_SHARE_AT_CAP_OF_FEW = 0.75
_EVIDENCE_FORGONE = 8.0  # log Bayes factor


def notes_on(
    term: SmoothComponent, structures: Ints, lambda_: Floats, evidence: dict[Structure, float]
) -> list[str]:
    """Return at most one note on the basis and one on lambda, each saying what to change."""
    notes = [_at_cap(term, structures) or _held_down(term, structures, evidence)]
    typical = float(np.median(lambda_))
    if advice := term.prior.advise_on_lambda(typical):
        notes.append(
            f"In {term.label}, lambda (about {typical:.3g}) is far in the tail of its prior, "
            f"which inflates sigma: the data have very little noise. {advice}"
        )
    return [note for note in notes if note]


def pooled_notes(term: PooledComponent, structures: Ints) -> list[str]:
    """Return a note if pooled curves are at the cap on their basis."""
    return [note] if (note := _at_cap(term, structures)) else []


def _at_cap(term: SmoothComponent | PooledComponent, structures: Ints) -> str | None:
    lattice, draws = term.lattice, {key: len(rows) for key, rows in group_rows(structures).items()}
    for axis, margin in enumerate(term.smooth.margins):
        share, cap = 0.0, 0
        for structure, count in draws.items():
            family = lattice.family(structure)
            sizes = family.axes[axis]
            if len(sizes) > 1 and structure[axis] == sizes[-1] and not family.exhausts_data:
                # Of a few sizes that fit alike, the largest has a large share by chance.
                limit = _SHARE_AT_CAP_OF_FEW if family.converges else _SHARE_AT_CAP
                share, cap = share + count / len(structures) / limit, max(cap, structure[axis])
        if share > 1:
            option = "max_functions" if cap >= lattice.families[0].most_functions else "k_max"
            return (
                f"The basis of {term.label} is at its cap of {cap} functions for {margin.name}, so "
                f"the fit may be too smooth. Raise {option}."
            )
    dear = [count for each, count in draws.items() if lattice.cost(each) > 0.7 * lattice.max_cost]
    if sum(dear) > _SHARE_AT_CAP * len(structures):
        return (
            f"The basis of {term.label} is at the default cap on its total size, so the fit may be "
            "too smooth. Set k_max for every input to lift it, at a cost in time."
        )
    return None


def _held_down(
    term: SmoothComponent, structures: Ints, evidence: dict[Structure, float]
) -> str | None:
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

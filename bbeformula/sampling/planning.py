"""The work before any chain starts: blocks of terms, and a proposal for each term."""

from dataclasses import dataclass

import numpy as np

from bbeformula.sampling.blocks import choose_blocks
from bbeformula.sampling.chains import Job, State
from bbeformula.sampling.likelihood.lattice import Structure
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.proposals import search
from bbeformula.sampling.proposals.atlas import Atlas
from bbeformula.sampling.proposals.conditional import Conditional
from bbeformula.sampling.proposals.proposal import Proposal
from bbeformula.sampling.proposals.survey import Survey

_FLATTENING_ALONE = 0.02
_FLATTENING_AMONG_OTHERS = 0.12


@dataclass
class Plan:
    """Blocks of terms, each term's proposal and survey, and a state near the posterior mode."""

    model: Model
    blocks: list[list[int]]
    proposals: list[Proposal]
    state: State
    #: For each term, the structure from which a new survey sets out.
    homes: dict[int, Structure]
    #: For each term, the log evidence of every structure that was surveyed.
    evidence: dict[int, dict[Structure, float]]

    def broaden(self, index: int, state: State, job: Job) -> None:
        """Add to a term's proposal its posterior given another state of the others."""
        block = next(block for block in self.blocks if index in block)
        survey = _survey(state, block, index, job, self.homes[index])
        search.fill(survey)
        survey.include(state.points[index].structure)
        self.proposals[index].atlases.append(Atlas(survey, _FLATTENING_AMONG_OTHERS))


def make_plan(model: Model, job: Job, rng: np.random.Generator) -> Plan:
    """Survey each term, given where the others are."""
    state, terms = State(model), range(len(model.terms))
    job.bar.stage("searching bases")
    homes, blocks, flattening = {}, [list(terms)] if terms else [], _FLATTENING_ALONE
    if len(terms) > 1:
        homes = _backfit(state, job, rng)
        blocks, flattening = choose_blocks(state, rng), _FLATTENING_AMONG_OTHERS

    proposals, evidence = {}, {}
    for block in blocks:
        for index in block:
            survey = _survey(state, block, index, job, homes.get(index))
            search.fill(survey)
            state.points[index], homes[index] = survey.mode, survey.home
            proposals[index] = Proposal(survey.term, Atlas(survey, flattening), survey.mode)
            evidence[index] = survey.evidence
        state.move_to(state.points, [block], rng)
    return Plan(model, blocks, [proposals[i] for i in terms], state, homes, evidence)


def _backfit(state: State, job: Job, rng: np.random.Generator) -> dict[int, Structure]:
    """Place each term roughly, on what the others leave, and return where each was found."""
    terms, homes = state.model.terms, {}
    # Random intercepts first, or a smooth would chase them with a huge basis. Twice round, since a
    # term that has yet to be placed hides fine detail from those before it.
    order = sorted(range(len(terms)), key=lambda index: terms[index].lattice.inputs > 0)
    for index in order + order[:-1]:
        survey = _survey(state, [index], index, job, None)
        search.search_ladder(survey, reach=0.0)
        state.points[index], homes[index] = survey.mode, survey.home
        state.move_to(state.points, [[index]], rng)
    return homes


def _survey(state: State, block: list[int], index: int, job: Job, near: Structure | None) -> Survey:
    """Start a survey, with a budget in proportion to the draws, and locate the mode."""
    points = [state.points[member] for member in block]
    conditional = Conditional(state.model, block, points, index, state.response(block))
    survey = Survey(conditional, min(max(100, job.chains * job.draws // 12), 1000), job.bar)
    search.locate(survey, near)
    return survey

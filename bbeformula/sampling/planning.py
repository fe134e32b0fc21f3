"""The work before any chain starts: blocks of terms, and a proposal for each term."""

from dataclasses import dataclass

import numpy as np

from bbeformula.sampling.atlas import Atlas
from bbeformula.sampling.blocks import choose_blocks
from bbeformula.sampling.chains import Job, State
from bbeformula.sampling.conditional import Conditional
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.model import Model
from bbeformula.sampling.proposal import Proposal
from bbeformula.sampling.survey import Survey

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
    homes: list[Structure]
    #: For each term, the log evidence of every structure that was surveyed.
    evidence: list[dict[Structure, float]]

    def broaden(self, index: int, state: State, job: Job) -> None:
        """Add to a term's proposal its posterior given another state of the others."""
        block = next(block for block in self.blocks if index in block)
        survey = _survey(state, block, index, job)
        survey.search_from(self.homes[index])
        survey.fill()
        survey.include(state.points[index].structure)
        self.proposals[index].atlases.append(Atlas(survey, _FLATTENING_AMONG_OTHERS))


def make_plan(model: Model, job: Job, rng: np.random.Generator) -> Plan:
    """Survey each term, after rough backfitting has placed the others."""
    state, terms = State(model), range(len(model.terms))
    homes = [point.structure for point in state.points]
    alone = len(terms) == 1
    job.bar.stage("searching bases")
    # Random intercepts first, or a smooth would chase them with a huge basis. Twice round, since a
    # term that has yet to be placed hides fine detail from those before it.
    order = sorted(terms, key=lambda index: model.terms[index].lattice.inputs > 0)
    for index in [] if alone else order + order[:-1]:
        survey = _survey(state, [index], index, job)
        survey.search_widely()
        survey.search_ladder(reach=0.0)
        state.points[index], homes[index] = survey.mode, survey.home
        state.draw([index], state.factor([index], state.response([index])), rng)

    blocks = [[0]] if alone else choose_blocks(state, rng)
    flattening = _FLATTENING_ALONE if alone else _FLATTENING_AMONG_OTHERS
    proposals, evidence = {}, {}
    for block in blocks:
        for index in block:
            survey = _survey(state, block, index, job)
            if alone:
                survey.search_widely()
            else:
                survey.search_from(homes[index])
            survey.fill()
            state.points[index], evidence[index] = survey.mode, survey.evidence
            homes[index] = survey.home
            proposals[index] = Proposal(survey.term, Atlas(survey, flattening), survey.mode)
        state.draw(block, state.factor(block, state.response(block)), rng)
    return Plan(
        model, blocks, [proposals[i] for i in terms], state, homes, [evidence[i] for i in terms]
    )


def _survey(state: State, block: list[int], index: int, job: Job) -> Survey:
    points = [state.points[member] for member in block]
    conditional = Conditional(state.model, block, points, index, state.response(block))
    return Survey(conditional, min(max(100, job.chains * job.draws // 12), 1000), job.bar)

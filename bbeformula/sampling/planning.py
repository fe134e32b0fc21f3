"""The work before any chain starts: blocks of terms, and a proposal for each term."""

from collections.abc import Iterator, Sequence

from bbeformula.parallel import Progress
from bbeformula.sampling.backfit import Backfit
from bbeformula.sampling.blocks import Block, choose_blocks
from bbeformula.sampling.chains import Position
from bbeformula.sampling.components.component import Point
from bbeformula.sampling.components.lattice import Structure
from bbeformula.sampling.predictor import Predictor
from bbeformula.sampling.proposals import search
from bbeformula.sampling.proposals.conditional import Conditional
from bbeformula.sampling.proposals.detail import hides_detail
from bbeformula.sampling.proposals.grid import first_guess
from bbeformula.sampling.proposals.mixture import GridMixture
from bbeformula.sampling.proposals.proposal import Proposal
from bbeformula.sampling.proposals.survey import Survey

_MOST_ROUNDS = 4
_PROGRESS = 0.7  # the share of the sum of squares that a useful round leaves, at most
_FLATTENING_ALONE = 0.02
_FLATTENING_AMONG_OTHERS = 0.12
_FLATTENING_WITHIN_BLOCK = 0.35


class Plan:
    """Surveys each term, given where the others are, with a budget in proportion to the draws.

    Attributes
    ----------
    fit
        Every term at the mode of its latest survey.
    evidence
        For each term, the log evidence of every structure that was surveyed.
    """

    def __init__(self, predictor: Predictor, draws: int, bar: Progress) -> None:
        self.predictor, components = predictor, predictor.components
        self._budget, self._bar = min(max(100, draws // 12), 1000), bar
        self.near: dict[int, Point] = {}
        self.fit = Backfit(predictor, [first_guess(c).at(c, c.lattice.start) for c in components])
        self.evidence: dict[int, dict[Structure, float]] = {}
        self.proposals: dict[int, Proposal] = {}

        self.blocks: list[Block] = []

    def place_as(self, other: "Plan") -> None:
        """Take over the rough places that another plan found for the same terms."""
        self.near, self.fit.points[:] = dict(other.near), other.fit.points
        terms = range(self.predictor.linear)
        self.fit.place(terms, self.fit.remove(terms))

    def survey(self) -> None:
        """Choose the blocks, and make each term's proposal."""
        predictor, terms = self.predictor, range(self.predictor.linear)
        self._bar.stage("searching bases")
        if not self.near and (len(terms) != 1 or predictor.components[0].lattice.inputs == 1):
            self.place_roughly()
        self.blocks = choose_blocks(
            predictor, [self.near.get(t, self.fit.points[t]) for t in terms]
        )
        for group in self._groups():
            for term, survey in self._surveys(group, group, filled=True):
                self.fit.points[term], self.evidence[term] = survey.mode, survey.evidence
                mixture = GridMixture(survey, self._flattening(group))
                self.proposals[term] = Proposal(survey.component, mixture)
        if len(terms) == 1:
            self.blocks = choose_blocks(predictor, self.fit.points)

    def position(self) -> Position:
        """Return a place near the posterior mode, for chains to start from."""
        coefficients = map(self.fit.coefficients, range(self.predictor.linear + 1))
        return Position(list(self.fit.points), list(coefficients))

    def broaden(self, terms: Sequence[int], points: Sequence[Point]) -> None:
        """Add to these terms' proposals their posteriors given other points of the rest."""
        self.fit.points[:] = points
        for group in self._groups():
            self.fit.place(group, self.fit.remove(group))
        for group in self._groups():
            for term, survey in self._surveys(group, [t for t in group if t in terms], filled=True):
                survey.include(points[term].structure)
                self.proposals[term].add(GridMixture(survey, self._flattening(group)))

    def place_roughly(self) -> None:
        """Fit one term at a time to what the others leave.

        Random intercepts come first, or a smooth would chase them with a huge basis. A term that
        has yet to be placed hides fine detail from those before it, so the search for that is left
        to later rounds. Meanwhile it must count as noise, even where sigma is known.
        """
        components = self.predictor.components
        order = sorted(range(len(components)), key=lambda term: components[term].lattice.inputs > 0)
        self.fit.noise = self.predictor.unknown_noise
        for term in order:
            self._place(term, far=False)
        for _ in range(_MOST_ROUNDS):
            before = self.fit.squares()
            for term in order:
                inputs = components[term].lattice.inputs
                if inputs > 1 or (inputs == 1 and self._hides_detail(term)):
                    del self.near[term]
                    self._place(term, far=True)
            if len(order) == 1 or self.fit.squares() >= _PROGRESS * before:
                break
        self.fit.noise = self.predictor.noise

    def refine(self) -> None:
        """Place each term again, from where it is."""
        for term in range(self.predictor.linear):
            self._place(term, far=False)

    def _place(self, term: int, far: bool) -> None:
        for _, survey in self._surveys([term], [term], filled=False, far=far):
            self.fit.points[term] = survey.mode

    def _hides_detail(self, term: int) -> bool:
        return hides_detail(self.predictor.components[term], self.fit.residuals())

    def _flattening(self, group: Sequence[int]) -> float:
        """The more a term depends on the others, the wider its posterior is than a survey's."""
        if len(group) > 1 or self.predictor.noise.sigma:  # a surrogate's is too narrow also
            return _FLATTENING_WITHIN_BLOCK
        return _FLATTENING_AMONG_OTHERS if len(self.fit.points) > 1 else _FLATTENING_ALONE

    def _groups(self) -> list[Sequence[int]]:
        """List the terms that are surveyed with each other's coefficients integrated out."""
        groups: list[Sequence[int]] = []
        for block in (block for block in self.blocks if block.moves):
            terms = [term for term in block.terms if term != self.predictor.linear]
            overlapping = self.predictor.overlap[terms][:, terms].any()
            groups += [terms] if overlapping else [[term] for term in terms]
        return groups

    def _surveys(
        self, group: Sequence[int], terms: Sequence[int], filled: bool, far: bool = False
    ) -> Iterator[tuple[int, Survey]]:
        """Survey some terms of a group in turn, and then fit the group at its points."""
        if not terms:
            return
        residual = self.fit.remove(group)
        for term in terms:
            others = [other for other in group if other != term]
            survey = Survey(Conditional(self.fit, term, others, residual), self._budget, self._bar)
            near = self.near[term].structure if term in self.near else None
            search.locate(survey, near, far or (filled and near is None))
            if filled:
                search.fill(survey)
            self.near[term] = survey.mode_of(survey.best_curved)
            yield term, survey
        self.fit.place(group, residual)

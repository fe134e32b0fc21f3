"""The work before any chain starts: blocks of terms, and a proposal for each term."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from bbeformula._core import compiled
from bbeformula.parallel import Progress
from bbeformula.sampling import search
from bbeformula.sampling.blocks import Block, choose_blocks
from bbeformula.sampling.conditional import Backfit, Conditional, Guess
from bbeformula.sampling.lattice import Structure
from bbeformula.sampling.model import Model
from bbeformula.sampling.proposals import Tables, make_tables, mix, moved_to
from bbeformula.sampling.survey import Survey
from bbeformula.sampling.terms import Path, Point
from bbeformula.sampling.tuning import TUNING


class Plan:
    """Surveys each term, given where the others are, with a budget in proportion to the draws.

    Attributes
    ----------
    fit
        Every term at the mode of its latest survey.
    near
        Each term's best point that is neither zero nor straight, from which a search goes on.
    evidence
        For each term, the log evidence of every structure that was surveyed.
    parameters
        Typical values of a likelihood's own.
    """

    def __init__(self, model: Model, draws: int, bar: Progress) -> None:
        self.model, self._bar = model, bar
        self._budget = int(np.clip(draws * TUNING.visits_per_draw, *TUNING.visits))
        pairs = zip(model.charts, model.terms, strict=True)
        self.fit = Backfit(
            model, [Guess.first(chart).at(chart, t.lattice.start) for chart, t in pairs]
        )
        self.near: dict[int, Point] = {}
        self.evidence: dict[int, dict[Structure, float]] = {}
        self._tables: dict[int, list[Tables]] = {}
        self._followed: dict[int, Tables] = {}
        self.blocks: list[Block] = []
        self.parameters = np.empty(0)

    def place_as(self, other: "Plan") -> None:
        """Take over the rough places that another plan found for the same terms."""
        self.near, self.fit.points[:] = dict(other.near), other.fit.points
        for group in self._groups(choose_blocks(self.model, self.fit.points)) * 2:
            self.fit.place(group, self.fit.remove(group))

    def place_roughly(self) -> None:
        """Fit one term at a time to what the others leave.

        Random intercepts come first, or a smooth would chase them with a huge basis. A term that
        has yet to be placed hides fine detail from those before it, so the search for that is left
        to later rounds. Meanwhile it must count as noise, even where sigma is known, and that noise
        hides the groups' variance too.
        """
        terms, rows = self.model.terms, self.model.rows
        order = sorted(range(len(terms)), key=lambda term: terms[term].lattice.inputs > 0)
        self.fit.noise = self.model.noise._replace(is_known=False)
        for term in order:
            self._place(term, far=False)
        for _ in range(4):
            before = self.fit.squares()
            for term in order:
                inputs, columns = terms[term].lattice.inputs, terms[term].columns
                if inputs != 1 or rows.hides_detail(columns, self.fit.residuals()):
                    del self.near[term]
                    self._place(term, far=True)
            if len(order) == 1 or self.fit.squares() >= TUNING.useful_round * before:
                break
        self.fit.noise = self.model.noise

    def refine(self) -> None:
        """Place each term again, from where it is."""
        for term in range(self.model.linear):
            self._place(term, far=False)

    def survey(self) -> None:
        """Choose the blocks, and make each term's proposal."""
        model, terms = self.model, range(self.model.linear)
        self._bar.stage("searching bases")
        if not self.near and (len(terms) != 1 or model.terms[0].lattice.inputs == 1):
            self.place_roughly()
        self.blocks = choose_blocks(model, [self.near.get(t, self.fit.points[t]) for t in terms])
        for group in self._groups(self.blocks):
            for term, survey in self._surveys(group, group, filled=True):
                self.fit.points[term], self.evidence[term] = survey.mode, survey.evidence
                self._tables[term] = [make_tables(survey, self._flattening(group))]
        if len(terms) == 1:
            self.blocks = choose_blocks(model, [self.typical(0)])

    def typical(self, term: int) -> Point:
        """Return a point of the mean cost that is proposed. The mode may be a lone small basis."""
        lattice, tables = self.model.terms[term].lattice, self._tables[term][0]
        rows = tables.totals.searchsorted(np.linspace(0.01, 0.99, 50)) - 1
        structures = [lattice.decode(code) for code in tables.codes[rows].tolist()]
        costs = np.array([lattice.cost(each) for each in structures])
        return self.fit.points[term]._replace(
            structure=structures[np.abs(costs - costs.mean()).argmin()]
        )

    @property
    def proposals(self) -> list[Tables]:
        surveyed = [mix(self._tables[term]) for term in range(self.model.linear)]
        return [
            mix([self._followed[term], own]) if term in self._followed else own
            for term, own in enumerate(surveyed)
        ]

    def survey_again(self, terms: Collection[int], points: Sequence[Point]) -> None:
        """Add to these terms' proposals their posteriors given other points of the rest."""
        self.fit.points[:], groups = points, self._groups(self.blocks)
        for group in groups:
            self.fit.place(group, self.fit.remove(group))
        for group in groups:
            for term, survey in self._surveys(group, [t for t in group if t in terms], filled=True):
                survey.include(points[term].structure)
                self._tables[term].append(make_tables(survey, self._flattening(group)))

    def follow(self, term: int, path: Path) -> None:
        """Add to a term's proposal its latest survey, moved to where a chain has been."""
        places = compiled.chart_places(self.model.charts[term], path.logit_tau, path.log_lambda)
        codes = self.model.terms[term].lattice.encode(path.structures)
        self._followed[term] = moved_to(self._tables[term][-1], codes, places)

    def _flattening(self, group: Sequence[int]) -> float:
        """The more a term depends on the others, the wider its posterior is than a survey's."""
        is_entangled = len(group) > 1 or self.model.noise.is_known
        return TUNING.flattening[2 if is_entangled else int(self.model.linear > 1)]

    def _place(self, term: int, far: bool) -> None:
        for _, survey in self._surveys([term], [term], filled=False, far=far):
            self.fit.points[term] = survey.mode

    def _groups(self, blocks: Sequence[Block]) -> list[list[int]]:
        """List the terms that are surveyed with each other's coefficients integrated out."""
        groups = []
        for block in (block for block in blocks if block.moves):
            terms = [term for term in block.terms if term != self.model.linear]
            overlapping = self.model.overlap[terms][:, terms].any()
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

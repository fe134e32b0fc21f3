"""The route for many rows: a few passes give sums, and the Gaussian chain runs on those alone.

Under another likelihood the passes are Newton's steps, and importance weights correct the draws.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from bbeformula.arrays import Floats, Ints, chunks, group_rows
from bbeformula.errors import DataError
from bbeformula.families import Gaussian
from bbeformula.posterior import MEAN, Posterior
from bbeformula.sampling import parents as grids
from bbeformula.sampling.chains import Job, Run
from bbeformula.sampling.matching import draw_fits
from bbeformula.sampling.model import Model
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.problem import Partitions, PooledData, Problem
from bbeformula.sampling.recasting import Units
from bbeformula.sampling.remainder import Expansion, Quadratic, density_of
from bbeformula.sampling.sums import (
    Frame,
    InMemory,
    Piece,
    Space,
    SummedRows,
    Sums,
    gaussian_rows,
    gaussian_sums,
    in_pieces,
)
from bbeformula.sampling.terms import SmoothTerm
from bbeformula.sampling.tuning import TUNING

_VALUES_AT_A_TIME = 2_000_000  # of the draws, in the parents or at the kept rows
_ROWS_OF_EACH_COLUMN = 50  # in the rows that Newton's method starts on
_FINEST_LOOK = 2_048  # bins in which residuals may show what a grid cannot
_IN_MEMORY = "fit rows that the memory can hold, with the step-by-step sampler"


class UnsuitedError(Exception):
    """Sums cannot serve these rows, which are in memory and so can be sampled step by step."""


def route_for(problem: Problem, job: Job, rng: np.random.Generator) -> "Route | None":
    """Return the route that suits the problem, unless that is to pass over the rows as needed."""
    is_gaussian = isinstance(problem.family, Gaussian)
    if problem.partitions is not None and problem.partitions.count > len(problem.y):
        return (GaussianRoute if is_gaussian else NewtonRoute)(
            problem, problem.partitions, job, rng
        )
    rows, groups = len(problem.y), problem.predictors[MEAN].groups
    if is_gaussian or rows < TUNING.many_rows or len(problem.predictors) > 1:
        return None
    if problem.order is not None or any(isinstance(each, PooledData) for each in groups):
        return None
    # Each level adds about the reciprocal of its rows to the variance of a log weight.
    if sum(each.levels**2 for each in groups) > rows:
        return None
    return NewtonRoute(problem, InMemory(problem), job, rng)


class Route(ABC):
    """Rounds the knots to grids, and makes those finer while the fit asks for it."""

    def __init__(
        self, problem: Problem, partitions: Partitions, job: Job, rng: np.random.Generator
    ) -> None:
        self._problem, self._partitions, self._job, self._rng = problem, partitions, job, rng
        self.is_in_memory = isinstance(partitions, InMemory)
        # A sample cannot show that one factor lies within another in all the rows.
        self._given = Model(problem, isinstance(problem.family, Gaussian), self.is_in_memory)
        self._resolutions = grids.first_resolutions(self._given.terms, self._given.overlap)
        self._cautions: dict[str, str] = {}

    def plan(self) -> Plan:
        """Pass over the rows, and survey the terms."""
        while True:
            self._parents = grids.parents_of(self._given.terms, self._resolutions)
            self._terms = list(map(copy.copy, self._given.terms))
            for term, own in zip(self._terms, self._resolutions, strict=True):
                if isinstance(term, SmoothTerm):
                    term.take_families(
                        [
                            grids.RoundedFamily.of(f, own) if f.curved else f
                            for f in term.lattice.families
                        ]
                    )
            if (plan := self._plan()) is not None:
                return plan

    @abstractmethod
    def _plan(self) -> Plan | None:
        """Return None if the grids have been refined instead."""

    def correct(self, model: Model, run: Run) -> Run:
        """Return draws of the true posterior."""
        return run

    def refines(
        self, structures: Sequence[Ints], residuals: tuple[Piece, Floats] | None = None
    ) -> bool:
        """Make the grids finer that are too coarse for each term's structures, if there is room."""
        wanted, short = list(self._resolutions), []
        for i, (term, own) in enumerate(zip(self._terms, structures, strict=True)):
            coarse, factor = grids.coarse_inputs(term, own), 4 if term.lattice.inputs == 1 else 2
            if residuals and len(coarse) == 1 and 4 * wanted[i][0] <= _FINEST_LOOK:
                is_cut = term.lattice.axes[0][-1] < self._given.terms[i].lattice.axes[0][-1]
                coarse |= is_cut and _has_detail(i, *residuals)
            if coarse.any():
                wanted[i] = tuple((np.where(coarse, factor, 1) * wanted[i]).tolist())
                short.append(term.label)
        if not short:
            return False
        parents = grids.parents_of(self._given.terms, wanted)
        if grids.entries(parents, self._given.overlap) <= TUNING.summed_entries[1]:
            self._resolutions = wanted
            return True
        self._fail(
            "grids",
            f"The basis of {' and '.join(short)} is near the finest that sums over partitions "
            "allow, so the fit may be too smooth. Give it a larger k, whose knots are then exact.",
        )
        return False

    def finish(self, posterior: Posterior, gamma: Floats) -> Posterior:
        """Add what was done and any doubts, and the parameters among the linear columns."""
        return replace(posterior, route="yes", cautions=(*self._cautions.values(),))

    def _fail(self, check: str, message: str) -> None:
        if self.is_in_memory:
            raise UnsuitedError(message)
        self._cautions[check] = message

    def _pass(self, function: Callable[[Piece], Sums]) -> Sums:
        self._job.bar.stage("summing rows")
        return self._partitions.total(in_pieces(function, self._parents), "Summing rows")

    def _space(self, census: Sums, factor: float = 1.0) -> Space:
        scales = [
            math.sqrt(factor * census["squares", i] / max(1, census["count", i])) or 1.0
            for i in range(len(self._terms))
        ]
        return Space(self._parents, [term.columns for term in self._terms], scales)

    def _model(self, census: Sums, rows: SummedRows) -> Model:
        """Return the model whose priors see these rows. It has yet to take any to fit."""
        model = copy.copy(self._given)
        model.terms = list(map(copy.copy, self._terms))
        for i, term in enumerate(model.terms):
            term.rows, term.count, term.by_scale = rows, census["count", i], rows.space.by_scales[i]
        return model

    def _new_plan(self, model: Model) -> Plan:
        return Plan(model, self._job.chains * self._job.draws, self._job.bar)


def _structures(plan: Plan) -> list[Ints]:
    return [np.array([point.structure], dtype=np.int64) for point in plan.fit.points]


def _has_detail(term: int, piece: Piece, residuals: Floats) -> bool:
    """Test whether residuals that share a narrow bin of a curve's input are alike."""
    columns = piece.bases[term].columns
    bins = (columns.unit[columns.active, 0] * _FINEST_LOOK).astype(np.int64)
    own, wide = (residuals[columns.rows] * columns.by)[columns.active], bins // 32
    # A sample may hold more than its share of events, which shifts whole stretches.
    own = own - np.bincount(wide, own)[wide] / np.bincount(wide)[wide]
    own /= abs(own).max() or 1.0
    sums, squares, fourths = (np.bincount(bins, x) for x in (own, own**2, (own**2) ** 2))
    variance = max(0.0, 2 * (squares**2 - fourths).sum())
    return bool((sums**2 - squares).sum() > 5 * math.sqrt(variance) + 1e-9)


class GaussianRoute(Route):
    """One pass, which is exact."""

    def _plan(self) -> Plan | None:
        given = self._given.rows
        beta = given.to_beta(np.zeros((1, given.linear_columns)))[0]
        frame = Frame(given.triangle, beta, given.scale)
        sums = self._pass(partial(gaussian_sums, frame))
        space = self._space(sums, sums["rows"] / sums["weight"])
        rows = gaussian_rows(space, sums, frame, self._problem)
        (model := self._model(sums, rows)).take_rows(rows)
        plan = self._new_plan(model)
        if not model.terms:
            return plan
        plan.survey()
        column, piece = draw_fits(model, plan.fit.points, 0)[0], Piece(self._problem, self._parents)
        beta, mean = rows.to_beta(column[None, space.size :])[0], piece.predictor
        left = piece.y - mean.offset_or_zeros - mean.linear @ beta - rows.scale * piece.fit(column)
        return (
            None if self.refines(_structures(plan), (piece, piece.given_weights * left)) else plan
        )


class NewtonRoute(Route):
    """Newton's method on some rows and then on all, the Gaussian chain, and importance weights."""

    def __init__(
        self, problem: Problem, partitions: Partitions, job: Job, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, partitions, job, rng)
        density, linear = density_of(problem, partitions.count), problem.predictors[MEAN].linear
        frame = Frame(np.asarray(np.linalg.qr(linear, "r")), np.zeros(linear.shape[1]), 1.0)
        parameters = np.zeros(len(density.parameters))
        if problem.family.has_additive_noise:
            units = Units(problem, len(parameters))
            frame = frame._replace(beta=units.beta, scale=units.spread)
            # The scale starts wide, or a narrow peak in the curve would pass for outliers.
            wide = max(1.0, float(np.quantile(abs(units.y) * np.sqrt(units.weights), 0.99)))
            parameters[0] = math.log(units.sigma * wide)
        seed = int(rng.integers(2**63))
        self._start = Expansion(density, frame, np.append(frame.beta, parameters), seed=seed)
        self._some = problem.take(_starting_rows(problem, rng)) if self.is_in_memory else problem

    def _plan(self) -> Plan | None:
        try:
            with np.errstate(all="ignore"):  # at places that prove wild
                piece = Piece(self._some, self._parents)
                return self._on_all_rows(piece, *self._on_some_rows(piece))
        except (DataError, np.linalg.LinAlgError) as error:
            if self.is_in_memory:
                raise UnsuitedError from error
            if isinstance(error, DataError):
                raise
            raise DataError(
                "Newton's method found no peak of the likelihood. Look for a response that the "
                f"terms separate or fit exactly, or {_IN_MEMORY}."
            ) from error

    def _take(self, expansion: Expansion, sums: Sums) -> Plan:
        """Return a new plan for the quadratic that these sums make."""
        if not np.isfinite(sums["border"]).all():
            raise np.linalg.LinAlgError
        if expansion.counts:
            self._space_of_census = self._space(sums)
            plain = SummedRows(self._space_of_census, sums, gram="plain gram")
            self._prior = self._model(sums, plain)
        self._quadratic = Quadratic(expansion, self._space_of_census, sums)
        (model := copy.copy(self._prior)).take_rows(self._quadratic.rows)
        return self._new_plan(model)

    def _draw(self, plan: Plan, count: int = 0) -> tuple[Floats, Floats]:
        """Return the step to the quadratic's peak at the plan's points, and deviations from it."""
        mean, deviations = draw_fits(plan.model, plan.fit.points, count)
        places = self._quadratic.places(np.vstack([mean, mean + deviations]))
        if not np.isfinite(places).all():
            raise np.linalg.LinAlgError
        return places[0] - self._quadratic.expansion.centre, places[1:] - places[0]

    def _on_some_rows(self, piece: Piece) -> tuple[Floats, Plan]:
        """Take steps at fixed points, and place the terms anew whenever those have settled."""
        centre = np.append(np.zeros(sum(each.size for each in self._parents)), self._start.centre)
        expansion = replace(self._start, centre=centre, is_start=True, counts=True)
        earlier, near = None, TUNING.near * (1 + len(self._parents))
        for _ in range(TUNING.newton_steps[0]):
            self._job.bar.tick()
            plan = self._take(expansion, expansion(piece))
            if earlier is not None:
                plan.near, plan.fit.points[:] = dict(earlier.near), earlier.fit.points
            step, earlier, is_settled = self._draw(plan)[0], plan, False
            if not expansion.is_start and self._quadratic.distance(step) < near:
                was_placed = bool(plan.near)
                plan.place_as(plan)
                plan.refine()
                step = self._draw(plan)[0]
                is_settled = was_placed or self._quadratic.distance(step) < near
            expansion = replace(self._start, centre=expansion.centre + step)
            if is_settled:
                break
        return expansion.centre, plan

    def _on_all_rows(self, piece: Piece, centre: Floats, earlier: Plan) -> Plan | None:
        """Take steps until another would not make the importance weights more even."""
        expansion = replace(self._start, centre=centre, counts=True)
        for left in reversed(range(TUNING.newton_steps[1])):
            plan = self._take(expansion, self._pass(expansion))
            plan.place_as(earlier)
            if expansion.counts:
                plan.place_roughly()
            step, deviations = self._draw(plan, TUNING.matching_draws)
            residuals = (piece, expansion.slopes(piece, step)) if expansion.counts else None
            if self.refines(_structures(plan), residuals):
                return None
            if expansion.pilots:
                spread, is_settled = self._assess(step, deviations)
                if is_settled or not left:
                    if spread > TUNING.weight_spreads[1] and self.is_in_memory:
                        raise UnsuitedError
                    plan.survey()
                    step, deviations = self._draw(plan, TUNING.matching_draws)
                    surveyed, is_settled = self._assess(step, deviations)
                    if is_settled or surveyed < 1.5 * spread:
                        break
                else:
                    plan.refine()
                    step = self._draw(plan)[0]
            pilots, earlier = list(deviations[: TUNING.pilot_draws]), plan
            centre = expansion.centre + step
            expansion = replace(self._start, centre=centre, step=step, pilots=pilots)
        return plan

    def _assess(self, step: Floats, deviations: Floats) -> tuple[float, bool]:
        """Return the standard deviation of these draws' log weights, and if the steps can end."""
        quadratic = self._quadratic
        places = quadratic.expansion.centre + step + deviations
        spread = quadratic.log_weights(places, quadratic.rows_kept)[0].std()
        freedom = np.mean([quadratic.distance(each) for each in deviations[:4]])
        is_short = quadratic.distance(step) < TUNING.short_step * (TUNING.near + freedom)
        return np.nan_to_num(spread, nan=math.inf), is_short or spread < TUNING.weight_spreads[0]

    def correct(self, model: Model, run: Run) -> Run:
        """Resample each chain by its importance weights, and keep its draws in their order."""
        quadratic, total = self._quadratic, len(run.codes)
        self._job.bar.stage("weighting draws")

        def places(draws: slice) -> Floats:
            return quadratic.places(_columns(model, quadratic.rows.space, run.take(draws)))

        with np.errstate(all="ignore"):
            count = quadratic.rows_needed(places(slice(None, None, max(1, total // 64))))
            batches = chunks(total, _VALUES_AT_A_TIME // max(count, model.rows.count))
            parts = [quadratic.log_weights(places(each), count) for each in batches]
        logs, variances = np.nan_to_num(np.hstack(parts), nan=-1e300)
        weights = softmax(logs)
        self._share, error = 1 / (total * weights @ weights), math.sqrt(abs(weights @ variances))
        self._cautions.pop("weights", None)
        if fault := _fault(logs, self._share, error):
            self._fail(
                "weights",
                f"The draws follow a normal approximation to the likelihood, since {fault}. Rare "
                "events, small groups and separation do that. Merge or leave out rare levels, or "
                f"{_IN_MEMORY}.",
            )
            return run
        kept, draws = [], self._job.draws
        for first, own in zip(range(0, total, draws), logs.reshape(-1, draws), strict=True):
            marks = (np.arange(draws) + self._rng.random()) / draws
            kept.append(first + softmax(own).cumsum()[:-1].searchsorted(marks))
        return run.take(np.concatenate(kept))

    def finish(self, posterior: Posterior, gamma: Floats) -> Posterior:
        posterior = super().finish(posterior, gamma)
        how = "uncorrected" if "weights" in self._cautions else f"{self._share:.0%} efficient"
        own = self._quadratic.rows.to_beta(gamma)[:, len(self._start.frame.beta) :]
        return replace(posterior, route=how, parameters=self._start.density.report(own))


def _fault(logs: Floats, share: float, error: float) -> str | None:
    """Say why these log weights cannot be trusted, if they cannot."""
    if share < TUNING.least_effective_share:
        return f"the weights that would correct them leave {share:.0%} of their information"
    if error > TUNING.remainder_errors[1]:
        return f"the log weights that would correct them have a standard error of {error:.2g}"
    # A tail's shape says nothing while all weights are near their mean.
    if softmax(logs).max() * len(logs) > 10:
        from arviz_stats.base import array_stats

        if (shape := float(array_stats.psislw(-logs)[1])) > TUNING.largest_pareto_k:
            return f"the weights that would correct them have a Pareto k of {shape:.2f}"
    return None


def _columns(model: Model, space: Space, run: Run) -> Floats:
    """Write each draw as a vector of the space."""
    columns = np.zeros((len(run.codes), model.rows.count))
    for term in range(model.linear + 1):
        for (code,), draws in group_rows(run.codes[:, [term]]).items():
            pencil = model.pencil_with_code(term, code)
            assert pencil is not None
            own = run.coefficients(term, draws, pencil.size)
            if pencil.means is not None:
                own = own - (own @ pencil.means)[:, None]
            columns[draws, space.slices[term]] = space.express(pencil.basis, own)[1]
    return columns


def _starting_rows(problem: Problem, rng: np.random.Generator) -> Ints:
    """Choose rows at random, and some more wherever a sparse column is not zero."""
    (least, most, share), mean = TUNING.starting_rows, problem.predictors[MEAN]
    chance, luck = np.clip(share * len(problem.y), least, most), rng.random(len(problem.y))
    is_chosen = luck * len(luck) < chance
    multipliers = [each.by for each in mean.smooths if each.by is not None]
    multipliers += [each.by for each in mean.groups if each.by is not None]
    for column in (*mean.linear.T, *multipliers):
        is_chosen |= (column != 0) & (luck * np.count_nonzero(column) < _ROWS_OF_EACH_COLUMN)
    return np.flatnonzero(is_chosen)

"""Cross-validation of a Dask frame, whose rows find their folds and are scored on the workers."""

import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints, Mask
from bbeformula.errors import DataError, OptionError, give_warnings, make_generator
from bbeformula.fitting import draw_fit, specify_partitioned
from bbeformula.formula import Design
from bbeformula.formula.frames import is_missing, make_plain, select
from bbeformula.partitioned.reading import Reader, encode
from bbeformula.partitioned.source import Source, showing, without_rows
from bbeformula.partitioned.support import refuse_sampler
from bbeformula.posterior import MEAN, PredictorDraws
from bbeformula.records import Fit
from bbeformula.results.checks import checked
from bbeformula.results.diagnostics import refit_warnings
from bbeformula.results.lazy import for_workers
from bbeformula.results.prediction import evenly_spaced, point_predictions, score
from bbeformula.validation.candidates import Candidate, Refit, check_responses
from bbeformula.validation.folds import check_options, count_folds, deal
from bbeformula.validation.trials import Options, Run, Trial, add_up, attempt

# More groups than this fill the folds evenly enough by chance, so they need not be listed.
_MOST_LABELS = 10_000
# Scoring costs rows times draws. With many rows the draws differ so little that these suffice.
_SCORED_DRAWS = 200


@dataclass(frozen=True, eq=False)
class _Split:
    """Puts rows in folds: by the listed values of ``column``, or else by a hash of it or the row.

    A hash gives a row the same fold in every pass, whatever partition it then comes in.
    """

    readers: Sequence[Reader]
    column: str | None
    seed: int
    count: int = 0
    of_label: pd.Series | None = None

    def in_use(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that every model can use."""
        used = np.ones(len(frame), dtype=bool)
        for reader in self.readers:
            training = reader.read(frame)
            used &= False if training is None else training.used
        return frame[used]

    def labels(self, frame: pd.DataFrame) -> pd.Index:
        assert self.column is not None
        values = select(frame, [self.column])[self.column]
        if missing := int(is_missing(values).sum()):
            raise OptionError(
                f"{self.column!r} has no value for {missing:,} or more of the rows in use. Give "
                "one for every row, or leave those rows out of the data."
            )
        return pd.Index(np.asarray(make_plain(self.column, values)))

    def folds(self, frame: pd.DataFrame) -> Ints:
        if self.of_label is not None:
            return self.of_label.to_numpy()[self.of_label.index.get_indexer(self.labels(frame))]
        if self.column is None:
            hashes = pd.util.hash_pandas_object(frame).reset_index(drop=True)
            hashes += hashes.groupby(hashes).cumcount().astype("uint64")  # equal rows part ways
        else:  # one partition may hold as floats the numbers that another has as integers
            labels = self.labels(frame)
            labels = labels.astype(float) if labels.dtype.kind in "iu" else labels
            hashes = pd.util.hash_pandas_object(labels)
        mixed = pd.util.hash_array(hashes.to_numpy() ^ np.uint64(self.seed))
        return (mixed % np.uint64(self.count)).astype(np.int64)

    def side(self, fold: int, is_test: bool, frame: pd.DataFrame) -> pd.DataFrame:
        frame = self.in_use(frame)
        return frame[(self.folds(frame) == fold) == is_test] if len(frame) else frame


def run_partitioned(
    candidates: Mapping[Hashable, Candidate], options: Options
) -> tuple[list[Run], int]:
    """Do as `run_trials`, one fit after another, since each of them has all the workers."""
    k, folds, groups = options.k, options.folds, options.groups
    check_options(k, folds)
    if not (isinstance(folds, str | None) and isinstance(groups, str | None)):
        raise OptionError("With a Dask DataFrame, folds and groups must be names of its columns.")
    if folds is not None and groups is not None:
        raise OptionError("groups goes with k; given folds need none.")
    refits = [each for each in candidates.values() if isinstance(each, Refit)]
    for refit in refits:
        refuse_sampler(refit.fit_options.get("sampler"))
    models = {name: each.specification for name, each in candidates.items()}
    readers = [model.reader for model in models.values()]
    source = refits[0].specification.partitions
    source = source.reading([*(name for x in readers for name in x.columns), folds, groups])
    fold_rng, fit_rng, hash_rng = make_generator(options.seed).spawn(3)
    with showing(options.progress):
        split = _Split(readers, groups if folds is None else folds, int(hash_rng.integers(2**63)))
        designs = {name: model.design for name, model in models.items()}
        found = source.total(partial(_find_labels, split, designs), "Finding folds")
        if found is None:
            raise DataError("No row is complete for all of the models. Compare fewer at a time.")
        split, names = _with_folds(split, found, k, folds is not None, fold_rng)
        seeds = fit_rng.integers(2**63, size=split.count).tolist()
        done = [
            _try_fold(refits, source, split, number, name, own, options)
            for number, (name, own) in enumerate(zip(names, seeds, strict=True))
        ]
    runs = []
    for at in range(len(refits)):
        task = partial(_out_of_fold, [fits[at] for _, fits, _ in done], split)
        predictions = source.map(task, task(without_rows(source.frame)))
        runs.append(Run([trials[at] for trials, *_ in done], predictions, found.rows))
    return runs, sum(lost for *_, lost in done)


@dataclass(frozen=True)
class _Found:
    """How many rows are in use, and their distinct labels until there are too many."""

    rows: int
    labels: pd.Index

    def __add__(self, other: "_Found") -> "_Found":
        labels = self.labels.append(other.labels).unique()
        return _Found(self.rows + other.rows, labels[: _MOST_LABELS + 1])


def _find_labels(
    split: _Split, designs: Mapping[Hashable, Design], frame: pd.DataFrame, _: int
) -> _Found | None:
    if not len(frame := split.in_use(frame)):
        return None
    if len(designs) > 1:
        rows = {}
        for (name, design), reader in zip(designs.items(), split.readers, strict=True):
            training = reader.read(frame)
            assert training is not None
            rows[name] = design, encode(design, training)
        check_responses(rows)
    labels = pd.Index([]) if split.column is None else split.labels(frame).unique()
    return _Found(len(frame), labels[: _MOST_LABELS + 1])


def _with_folds(
    split: _Split, found: _Found, k: int | None, are_given: bool, rng: np.random.Generator
) -> tuple[_Split, Sequence[Hashable]]:
    """Return the split with its folds, and their names."""
    labels = pd.Index(pd.factorize(found.labels, sort=True)[1])
    if are_given:
        if not 2 <= len(labels) <= _MOST_LABELS:
            raise OptionError(f"folds must hold from 2 to {_MOST_LABELS:,} different labels.")
        numbers = pd.Series(np.arange(len(labels)), index=labels)
        return replace(split, count=len(labels), of_label=numbers), labels.tolist()
    if split.column is None or len(labels) > _MOST_LABELS:
        count = count_folds(k, found.rows)
        return replace(split, count=count), range(count)
    numbers = deal(np.arange(len(labels)), k, rng).set_axis(labels)
    return replace(split, count=numbers.max() + 1, of_label=numbers), range(numbers.max() + 1)


def _try_fold(
    refits: Sequence[Refit],
    source: Source,
    split: _Split,
    number: int,
    name: Hashable,
    seed: int,
    options: Options,
) -> tuple[list[Trial], list[Fit | None], int]:
    """Return each model's trial and its fit, and how many held-out rows were left unscored."""
    train, test = (replace(source, choose=partial(split.side, number, x)) for x in (False, True))
    done = [attempt(name, _refit, refit, train, seed, options.progress) for refit in refits]
    fits, trials = [fit for fit, _ in done], [trial for _, trial in done]
    scored = {at: (fit, split.readers[at]) for at, fit in enumerate(fits) if fit is not None}
    if not scored:
        return trials, fits, 0
    start, pairs = time.perf_counter(), list(scored.values())
    totals = test.total(partial(_score, pairs, options.alpha), f"Scoring fold {name}")
    seconds = (time.perf_counter() - start) / len(scored)
    for place, at in enumerate(scored):
        trial = replace(trials[at], seconds=trials[at].seconds + seconds)
        if totals is None or not totals["rows"].all():
            error = DataError(
                "The fold has no test row whose factor levels the training rows have. Choose other "
                "folds, or write the factor as re(g), which can predict a new group."
            )
            trials[at], fits[at] = replace(trial, error=error), None
        else:
            trials[at] = replace(trial, totals=totals.iloc[place])
    return trials, fits, 0 if totals is None else int(totals["lost"].iloc[0])


def _refit(refit: Refit, train: Source, seed: int, progress: bool | None) -> Fit:
    whole = refit.specification
    part = specify_partitioned(whole.reader, train, whole.noise, whole.training.data)
    fit = draw_fit(part, **refit.fit_options, seed=seed, progress=progress)
    give_warnings(refit_warnings(checked(fit), fit.rows))
    if fit.posterior.total_draws <= _SCORED_DRAWS or not fit.data.counts.is_sample:
        return for_workers(fit)
    old, kept = fit.posterior, evenly_spaced(fit, _SCORED_DRAWS)
    smooths, groups = [x.take(kept) for x in old.smooths], [x.take(kept) for x in old.groups]
    posterior = replace(
        old,
        chains=1,
        draws=len(kept),
        predictors={MEAN: PredictorDraws(old.beta[kept], tuple(smooths), tuple(groups))},
        parameters={name: values[kept] for name, values in old.parameters.items()},
    )
    return for_workers(replace(fit, posterior=posterior))


def _score(pairs: Sequence[tuple[Fit, Reader]], alpha: float, frame: pd.DataFrame, _: int) -> Any:
    """Return a row of totals for each fit, over the rows that all of them can predict."""
    seen: Mask = ~np.any([fit.design.has_unseen_level(frame) for fit, _ in pairs], axis=0)
    totals = []
    for fit, reader in pairs:
        training = reader.read(frame[seen])
        rows = encode(fit.design, training) if training else fit.design.encode(frame.iloc[:0])
        totals.append(add_up(score(fit, rows), alpha))
    return pd.DataFrame(totals).fillna(0).assign(lost=(~seen).sum())


def _out_of_fold(fits: Sequence[Fit | None], split: _Split, frame: pd.DataFrame) -> pd.Series:
    frame = split.in_use(frame)
    values = np.full(len(frame), np.nan)
    folds = split.folds(frame) if len(frame) else np.empty(0)
    for number, fit in enumerate(fits):
        if fit is not None and len(own := np.flatnonzero(folds == number)):
            own = own[~fit.design.has_unseen_level(frame.iloc[own])]
            values[own] = point_predictions(fit, fit.design.encode(frame.iloc[own]))
    return pd.Series(values, index=frame.index)

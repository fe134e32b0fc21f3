"""One partition's rows, cleaned and encoded as those of a frame in memory are."""

from dataclasses import dataclass

import pandas as pd

from bbeformula.formula import Design, Rows, Terms, Training, read_training
from bbeformula.formula.frames import conform, is_categorical, is_missing, select
from bbeformula.formula.training import NoRowsError


@dataclass(frozen=True, eq=False)
class Reader:
    """A formula with the options that decide which rows it uses."""

    terms: Terms
    weights: str | None
    missing: str

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(filter(None, (*self.terms.columns, self.weights))))

    def read(self, frame: pd.DataFrame) -> Training | None:
        """Clean a partition, which unlike a whole frame may have no row to use."""
        try:
            return read_training(self.terms, frame, self.weights, self.missing)
        except NoRowsError:
            if self.missing == "raise" and self.count_missing(frame):
                raise
            return None

    def count_missing(self, frame: pd.DataFrame) -> int:
        gaps = {name: is_missing(x) for name, x in select(frame, self.columns).items()}
        return int(pd.DataFrame(gaps).any(axis=1).sum())


def conformed(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """Give a clean partition the types and categories that all the rows have together."""
    data = data.copy(deep=False)
    for name, like in design.template.items():
        if not _has_type(data[name], like):
            data[name] = conform(name, data[name], like, data[name])
    return data


def _has_type(values: pd.Series, like: pd.Series) -> bool:
    if values.dtype != like.dtype:
        return False
    # Unordered categories are equal in any order, but their codes are not.
    return not is_categorical(like) or values.cat.categories.equals(like.cat.categories)


def encode(design: Design, training: Training) -> Rows:
    data = conformed(design, training.data)
    return design.encode_clean(data, response=True, weights=training.weights)

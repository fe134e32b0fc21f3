"""Dates and durations as numbers, and back."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Literal

import numpy as np
import pandas as pd

_EPOCH = np.datetime64(0, "s")
_DAY = np.timedelta64(1, "D")
_MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True)
class Axis:
    """The map between what the user has and floats. Time is counted in days, dates from 1970."""

    kind: Literal["number", "date", "duration"] = "number"
    zone: tzinfo | None = None

    @classmethod
    def of(cls, values: pd.Series) -> "Axis":
        """Return the axis that suits ``values``."""
        if values.dtype.kind == "M":
            return cls("date", values.dt.tz)
        return cls("duration" if values.dtype.kind == "m" else "number")

    @property
    def unit(self) -> str | None:
        """The unit of elapsed time, or None for plain numbers."""
        return None if self.kind == "number" else "days"

    def to_numbers(self, values: Any) -> np.ndarray:
        """Turn a sequence of the user's values into floats."""
        if self.kind == "number":
            return np.asarray(values, dtype=float)
        if self.kind == "duration":
            elapsed = pd.TimedeltaIndex(values).to_numpy()
        else:
            dates = pd.DatetimeIndex(values)
            if dates.tz is None:
                dates = dates.tz_localize(self.zone)
            elapsed = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy() - _EPOCH
        # Split, so that an instant gives the very same float in seconds and in nanoseconds.
        days, rest = np.divmod(elapsed, _DAY)
        return days + rest / _DAY

    def from_numbers(self, numbers: Any) -> pd.Index:
        """Turn a sequence of floats into what the user had."""
        numbers = np.asarray(numbers, dtype=float)
        if self.kind == "number":
            return pd.Index(numbers)
        if self.kind == "duration":
            return pd.to_timedelta(numbers, unit="D")
        dates = pd.DatetimeIndex(np.round(numbers * _MICROSECONDS_A_DAY).astype("datetime64[us]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from bbeformula.formula import Axis

SECONDS = st.lists(st.integers(-2_000_000_000, 4_000_000_000), min_size=1, max_size=5)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(SECONDS, st.sampled_from([None, "UTC", "Europe/Oslo"]))
def test_an_instant_is_the_same_number_in_every_unit_and_comes_back(seconds, zone):
    dates = pd.Series(np.array(seconds, dtype="datetime64[s]"))
    if zone:
        dates = dates.dt.tz_localize("UTC").dt.tz_convert(zone)
    axis = Axis.of(dates)
    days = axis.to_numbers(dates)
    np.testing.assert_allclose(days, np.array(seconds) / 86_400, rtol=1e-15, atol=1e-15)
    np.testing.assert_array_equal(axis.to_numbers(dates.dt.as_unit("ns")), days)
    assert list(axis.from_numbers(days)) == list(dates)


def test_durations_count_days_and_keep_nanoseconds():
    durations = pd.Series(pd.to_timedelta(["36h", "5ns"]))
    axis = Axis.of(durations)
    np.testing.assert_allclose(axis.to_numbers(durations), [1.5, 5 / 86_400e9])
    assert axis.from_numbers([1.5])[0] == durations[0]
    assert axis.unit == "days"

import dask
import pytest

from bbeformula.partitioned import census


@pytest.fixture(scope="package", autouse=True)
def small_sample():
    """Let a few thousand rows be too many to bring into memory."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(census, "SAMPLE_ROWS", 1_000)
        yield

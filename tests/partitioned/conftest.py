import dask
import pytest


@pytest.fixture
def local_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield

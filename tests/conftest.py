import gc

import joblib
import pytest
import threadpoolctl
from hypothesis import HealthCheck, Phase, settings

# Seeded and quick. An example is a seed for a data set, so shrinking it would tell nothing.
settings.register_profile(
    "emstats",
    max_examples=2,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("emstats")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests go to one worker unless they name a group, so that what they share is fitted once."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


def pytest_collection_finish():
    # The modules and the tests last the whole run, so the collector need not walk them again and again.
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def one_core():
    """The other cores run other tests. An `n_jobs` that a test gives still holds."""
    with joblib.parallel_config(n_jobs=1), threadpoolctl.threadpool_limits(1):
        yield

"""What importing the package does, and the tables that it ships."""

import subprocess
import sys

import pytest

import emstats as em


def test_a_fit_loads_nothing_that_it_does_not_need():
    code = (
        "import sys, emstats as em;"
        "em.MixtureRegression.from_formula('tuned ~ stretchratio', em.datasets.load('tone')).fit().bse;"
        "print([m for m in ('statsmodels', 'scipy.stats', 'matplotlib', 'dask', 'tqdm', 'joblib')"
        " if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", em.datasets.names())
def test_tables_load_afresh_with_their_credit(name):
    first = em.datasets.load(name)
    first["added"] = 1
    assert em.datasets.load(name).shape == (len(first), first.shape[1] - 1)
    assert "by way of the R package" in em.datasets.describe(name)

"""Latent classes of a Dask DataFrame equal those in memory."""

import pytest
from numpy.testing import assert_allclose

from tests.cases.latent_class import ITEMS
from tests.models.latent_class.common import GAPPY, MIXED, fit
from tests.partitioned.test_dask import assert_same_fit, partitioned

# No partition has all the levels of a, and the first has no y.
SORTED = GAPPY.sort_values(["a", "e"], ignore_index=True)
SORTED.loc[:99, "y"] = None


@pytest.mark.parametrize(
    ("formula", "options"), [(ITEMS, {"freq_weights": "repeats"}), (MIXED, {"membership": "~ z"})]
)
def test_levels_patterns_and_tables_span_partitions(formula, options, local_scheduler):
    found, expected = (fit(formula, data, **options) for data in (partitioned(SORTED, [0, 100, 300]), SORTED))
    assert_same_fit(found, expected)
    assert_allclose(found.posterior.compute(), expected.posterior, atol=1e-5)
    assert_allclose(found.bivariate_residuals(), expected.bivariate_residuals(), rtol=1e-3)
    if formula == ITEMS:
        assert_allclose(found.goodness_of_fit(0), expected.goodness_of_fit(0), rtol=1e-4)

"""A fit needs nothing more of rows that only its cluster held."""

import io

import dask.dataframe as dd
import pytest

import emstats as em
from tests.partitioned.test_outputs import START, TABLE, local_client


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_fits_and_selections_outlive_rows_that_were_persisted():
    with local_client():
        data = dd.from_pandas(TABLE, npartitions=1).persist()
        mixture = em.MixtureRegression.from_formula("y ~ x", data, membership="~ z")
        fits = [mixture.fit([*START[:6], 0, 0], maxiter=1, method="plain_em")]
        normal = em.GaussianMixture.from_formula("y + z ~ 1", data)
        fits += em.select_components(normal, [1], covariance=["VVV", "EII"], n_starts=1).results.values()
    for res in fits:
        res.save(file := io.BytesIO())
        assert str(em.load(file).summary()) == str(res.summary())
    assert len(em.compare(fits[1:])) == 2

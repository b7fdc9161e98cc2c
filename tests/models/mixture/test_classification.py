"""classification(), against sums over the posterior."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import emstats as em
from tests.models.mixture.common import MODELS, reloaded, two_classes

pytestmark = pytest.mark.filterwarnings("error")


def assert_is_of(found, posterior):
    """`posterior` has one row for each unit, repeated as its weight says."""
    modal = posterior.to_numpy().argmax(axis=1)
    average, shares = posterior.groupby(modal).mean(), posterior.mean().to_numpy()
    right = np.diag(average)
    expected = {
        "size": posterior.sum(),
        "share": shares,
        "modal_size": np.bincount(modal),
        "modal_share": np.bincount(modal) / len(modal),
        "average_posterior": right,
        "odds": right / (1 - right) / (shares / (1 - shares)),
    }
    pd.testing.assert_frame_equal(found.table, pd.DataFrame(expected), check_dtype=False, check_names=False)
    np.testing.assert_allclose(found.average_posterior, average)
    np.testing.assert_allclose(found.errors, (posterior.groupby(modal).sum() / posterior.sum()).T)
    assert found.error_rate == pytest.approx(1 - posterior.max(axis=1).mean())


@pytest.mark.parametrize("kind", MODELS)
def test_weighted_rows_count_as_repeated_ones(kind):
    frame = two_classes()
    res = MODELS[kind](frame, freq_weights="repeats", known_labels="label", membership="~ z").fit(n_starts=2)
    for fit in (res, reloaded(res)):
        assert_is_of(fit.classification(), res.posterior.loc[frame.index.repeat(frame["repeats"])])
    assert "0 is 'ill', 1 is 'well'" in " ".join(str(res.classification()).split())


def test_groups_count_once_and_not_at_all_without_weight():
    frame = two_classes(size=2).sample(frac=1, random_state=0)
    res = MODELS["regression"](frame, groups="group", freq_weights="repeats").fit(n_starts=2)
    used = frame["repeats"] > 0
    assert_is_of(res.classification(), res.posterior[used].groupby(frame["group"][used]).first())


@pytest.mark.parametrize("kind", ["normals", "classes"])
def test_rows_with_no_response_are_left_out(kind):
    frame = two_classes()
    res = MODELS[kind](frame.reindex(range(330))).fit(n_starts=2)
    assert_is_of(res.classification(), res.posterior[:300])


def test_dask_sums_over_partitions():
    frame = two_classes()
    with dask.config.set(scheduler="synchronous"):
        res = MODELS["normals"](dd.from_pandas(frame, npartitions=3)).fit(n_starts=2)
        assert_is_of(res.classification(), res.predict_proba(frame))


def test_a_component_that_is_never_the_likeliest_is_named():
    model = em.MixtureRegression(np.random.default_rng(0).normal(size=200))
    with pytest.warns():
        res = model.fit([0, 0.1, 1, 1, 0.9, 0.1], maxiter=1, method="plain_em")
    assert res.classification().table["modal_size"].tolist() == [200, 0]
    assert "Nothing is assigned to component 1" in " ".join(str(res.classification()).split())

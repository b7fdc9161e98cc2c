"""Cluster and survey errors on a Dask frame are those in memory, wherever a cluster's rows lie."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emstats as em
from emstats.partitioned import clusters
from tests.partitioned.test_dask import partitioned
from tests.samples import two_lines

pytestmark = pytest.mark.usefixtures("local_scheduler")

RNG = np.random.default_rng(0)
FRAME = two_lines(600)[["y", "x", "z"]].assign(unit=RNG.permutation(600) // 3)
FRAME["village"], FRAME["region"] = FRAME.unit // 4, "r" + (FRAME.unit // 40).astype(str)
# Numbered within each region, so that only the two together name a village.
FRAME["within"], FRAME["villages"] = FRAME.village % 10, 100.0 + FRAME.unit // 40
FRAME["w"], FRAME["repeats"] = 1 + FRAME.unit % 7, RNG.integers(0, 3, 600)
FRAME["inside"], FRAME["item"] = (FRAME.village % 5 > 0) & (FRAME.region != "r2"), FRAME.y > FRAME.y.median()
FRAME.loc[[3, 400], "x"] = np.nan
LAZY = partitioned(FRAME, [0, 100, 350])
CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "village"}}
SURVEY = {"cov_type": "survey", "cov_kwds": {"strata": "region", "psu": "within", "fpc": "villages"}}


def assert_same_errors(build, errors, fit="fit", *args):
    expected = getattr(build(FRAME), fit)(*args, n_starts=2, **errors)
    found = getattr(build(LAZY), fit)(*args, expected.params, **errors)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-4, atol=1e-6 * expected.bse.max() ** 2)
    assert found.estimate.notes == expected.estimate.notes
    for name in ("design_df", "cluster_df"):
        assert getattr(found.estimate.request, name) == getattr(expected.estimate.request, name)


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"freq_weights": "repeats", "subset": "inside"}, CLUSTER),
        ({"groups": "unit"}, CLUSTER),
        ({"sampling_weights": "w", "subset": "inside", "membership": "~ z"}, SURVEY),
        ({"sampling_weights": "w", "groups": "unit"}, {**SURVEY, "cov_kwds": {"strata": "region"}}),
        ({"freq_weights": "repeats", "subset": "inside"}, {**SURVEY, "cov_kwds": {"fpc": 2000}}),
    ],
)
def test_of_a_regression(monkeypatch, options, errors):
    monkeypatch.setattr(clusters, "_CELLS_IN_HAND", 200)
    assert_same_errors(lambda data: em.MixtureRegression.from_formula("y ~ x", data, **options), errors)


def test_of_the_other_models_and_under_constraints():
    assert_same_errors(lambda data: em.GaussianMixture.from_formula("y + x ~ 1", data), SURVEY)
    assert_same_errors(lambda data: em.LatentClass.from_formula("item ~ 1", data, n_components=1), CLUSTER)
    tied = "fit_constrained", "sigma[0] = sigma[1]"
    assert_same_errors(lambda data: em.MixtureRegression.from_formula("y ~ x", data), CLUSTER, *tied)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({**CLUSTER, "cov_kwds": {"groups": "nowhere"}}, "nowhere"),
        ({**CLUSTER, "cov_kwds": {"groups": "gappy"}}, "nan in row 7"),
        ({**CLUSTER, "cov_kwds": {"groups": "one"}}, "single cluster"),
        ({**CLUSTER, "cov_kwds": {"groups": "z"}}, "varies within its group"),
        ({**SURVEY, "cov_kwds": {"strata": "village", "psu": "village"}}, "single sampling unit"),
        ({**SURVEY, "cov_kwds": {"fpc": "villages"}}, "size of one population"),
        ({**SURVEY, "cov_kwds": {"strata": "region", "fpc": 0.1}}, "not a fraction"),
    ],
)
def test_a_bad_design_is_refused_as_in_memory(errors, message):
    frame = FRAME.assign(one=1, gappy=FRAME.village.mask(FRAME.index == 7))
    for data in (frame, partitioned(frame, [300])):
        with pytest.raises(em.DataError, match=message):
            em.MixtureRegression.from_formula("y ~ x", data, groups="unit").fit(**errors)


@pytest.mark.parametrize("dtype", ["Int64", "category"])
def test_long_labels_stay_apart_beside_a_gap(dtype):
    long = (FRAME[["village", "unit"]] // [1, 40] + 2**60).astype(dtype).mask(~FRAME.inside, axis=0)
    frame = FRAME.assign(village=long.village, region=long.unit)
    for errors in (CLUSTER, {**SURVEY, "cov_kwds": {"strata": "region"}}):
        found, expected = (
            em.MixtureRegression.from_formula("y ~ x", data, n_components=1, subset="inside").fit(**errors)
            for data in (partitioned(frame, [300]), frame)
        )
        assert_allclose(found.bse, expected.bse, rtol=1e-6)

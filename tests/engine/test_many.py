"""Many components and many columns: the search ends where a start at the truth does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emstats as em
from emstats.engine.problem import Curvature
from emstats.inference import covariance
from emstats.models.glm.terms import weighted_grams
from emstats.models.mixture.block import Block


def planes(n, width, count, seed):
    rng = np.random.default_rng(seed)
    exog, slopes = (
        np.column_stack([np.ones(n), rng.normal(size=(n, width))]),
        rng.normal(size=(count, width + 1)),
    )
    y = (exog * slopes[rng.integers(count, size=n)]).sum(axis=1) + rng.normal(size=n)
    return em.MixtureRegression(y, exog, n_components=count), [
        *slopes.ravel(),
        *[1] * count,
        *[1 / count] * count,
    ]


@pytest.mark.parametrize(("n", "width", "count", "seed"), [(25_000, 10, 10, 0), (8000, 30, 2, 0)])
def test_the_default_search_finds_the_planes(n, width, count, seed):
    model, truth = planes(n, width, count, seed)
    res = model.fit()
    assert res.llf == pytest.approx(model.fit(truth).llf, abs=1e-6)
    assert ("levelled" in set(res.starts.kind)) == (count > 2)


@pytest.mark.parametrize("far", [1, 1e8])
@pytest.mark.parametrize("is_sample", [False, True])
@pytest.mark.parametrize(("width", "count"), [(3, 1), (3, 4), (30, 2), (30, 20)])
@pytest.mark.parametrize("shift", [0, -0.5, -1])
def test_gram_matrices_are_the_same_by_every_way(shift, width, count, is_sample, far):
    rng = np.random.default_rng(0)
    design, weights = rng.normal(size=(width, 2000)), rng.random((count, 2000)) ** 9 + shift
    design[0, 0] *= far
    found = weighted_grams(Block({"design": design}, 2000, is_sample=is_sample), weights)
    expected = np.einsum("kn,in,jn->kij", weights, design, design, optimize=True)
    # A sample's may be in single precision, but not beside a far row.
    assert_allclose(found, expected, rtol=1e-9, atol=2e-3 if is_sample and far == 1 else 1e-5)


@pytest.mark.parametrize("rank", [12, 10])
def test_a_large_information_is_inverted_as_a_small_one(monkeypatch, rank):
    root = np.random.default_rng(0).normal(size=(12, 40)) * (np.arange(12) < rank)[:, None]
    curvature = Curvature(0.0, np.zeros(12), root @ root.T, root @ root.T + np.eye(12))
    monkeypatch.setattr(covariance, "_LARGE", 5)
    found = covariance.Information(curvature, np.eye(12))
    assert found.lost.tolist() == [False] * rank + [True] * (12 - rank)
    inverse = (found.inverse @ found.inverse.T)[:rank, :rank]
    assert_allclose(inverse, np.linalg.inv(curvature.observed[:rank, :rank]), atol=1e-12)

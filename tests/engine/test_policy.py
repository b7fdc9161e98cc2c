"""How the search spends its starts, and what it says of them."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import emstats as em
from tests.samples import two_lines


def rugged(seed=0):
    """Counts with three factors and four classes in few rows, which have dozens of close maxima."""
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(120), rng.integers(2, size=(120, 3))])
    return em.MixtureRegression(rng.poisson(rng.gamma(1.2, 12, 120)), exog, n_components=4, family="poisson")


@cache
def rugged_fit(n_starts):
    return rugged().fit(n_starts=n_starts)


def test_more_starts_are_never_worse():
    fits = [rugged_fit(count) for count in (3, 30, 100, None, 2000)]
    values = [fit.llf for fit in fits]
    assert (np.diff(values) > -1e-3).all()
    assert values[-1] > values[0] + 1
    assert len(fits[-1].starts) == 2000


def test_seeds_agree_on_a_rugged_likelihood():
    assert np.ptp([rugged(1).fit(rng=seed).llf for seed in range(3)]) < 0.1
    assert np.ptp([rugged(1).fit(rng=seed, n_starts=10).llf for seed in range(3)]) > 0.1


def test_starts_follow_the_evidence_and_the_summary_reports_doubt():
    plain, hurried = em.MixtureRegression.from_formula("y ~ x", two_lines()).fit(), rugged_fit(20)
    assert len(plain.starts) < 60
    assert len(rugged_fit(None).starts) > 500
    assert "higher maximum" not in str(plain.summary())
    assert "A higher maximum than this may exist" in str(hurried.summary())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("huge", [1e6, 1e9, 1e12])
def test_one_huge_count_takes_a_component_and_spares_the_rest(huge):
    rng = np.random.default_rng(0)
    counts = np.r_[rng.poisson(2, 200), rng.poisson(15, 100)]
    res = em.MixtureRegression(np.r_[counts, huge], n_components=3, family="poisson").fit()
    others = em.MixtureRegression(counts, family="poisson").fit()
    assert res.coef.iloc[0].tolist() == pytest.approx([*others.coef.iloc[0], np.log(huge)], abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_is_climbed_in_few_steps(seed):
    y = np.random.default_rng(seed).normal(size=20_000)
    res = em.MixtureRegression(y).fit([-0.05, 0.05, 1.0, 1.0, 0.5, 0.5])
    assert res.converged
    assert len(res.history) < 80


@pytest.mark.parametrize(
    ("rows", "columns", "count", "distance", "seed"), [(6000, 20, 5, 0.7, 3), (30_000, 25, 4, 0.5, 7)]
)
def test_a_maximum_that_only_suits_the_sample_does_not_win(rows, columns, count, distance, seed):
    rng = np.random.default_rng(seed)
    noise, centres = rng.normal(size=(rows, columns)), distance * rng.normal(size=(count, columns))
    res = em.GaussianMixture(noise + centres[rng.integers(count, size=rows)], n_components=count).fit()
    assert res.proportions.to_numpy() == pytest.approx(1 / count, abs=0.03)
    assert (res.starts.llf.dropna() < res.llf + 1e-6).all()


@pytest.mark.parametrize("covariance", ["diag", "spherical", "full"])
@pytest.mark.parametrize("distance", [2.0, 30.0])
def test_the_quick_paths_give_the_naive_maximum(covariance, distance):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3000, 12)) + distance * rng.normal(size=(4, 12))[rng.integers(4, size=3000)]
    res = em.GaussianMixture(values, n_components=4, covariance=covariance).fit()
    means = res.means.to_numpy()
    joint = np.column_stack(
        [stats.multivariate_normal(means[k], res.covariances[k]).pdf(values) for k in range(4)]
    ) * np.asarray(res.proportions)
    assert res.llf == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=1e-6)
    posterior = joint / joint.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(means, posterior.T @ values / posterior.sum(axis=0)[:, None], atol=1e-5)
    assert res.proportions.min() > 0.2

"""Terms of the information that the properties shared by all models do not reach."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy

import emstats as em
from tests.cases import random_effects
from tests.numerics import jacobian, relative_gap
from tests.samples import two_lines


def test_hessian_is_that_of_the_naive_density_where_groups_overlap():
    """No fit is involved, so no entry escapes for want of a standard error."""
    rng = np.random.default_rng(0)
    (x, y), z = rng.normal(size=(2, 20, 3)), rng.normal(size=20)
    frame = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": z.repeat(3), "g": np.arange(20).repeat(3)})
    model = em.MixtureRegression.from_formula("y ~ x", frame, n_components=3, membership="~ z", groups="g")
    names = model.fitting_problem().parametrization.names
    point = rng.uniform(-0.5, 0.5, len(names)) + [1.5 * name.startswith("sigma") for name in names]

    def naive(values):
        named = dict(zip(names, values, strict=True))
        a, b, sigma, c, d = (
            np.array([[named.get(f"{name}[{k}]", 0.0)] for k in range(3)])
            for name in ("Intercept", "x", "sigma", "membership.Intercept", "membership.z")
        )
        squares = ((y - a[..., None] - b[..., None] * x) ** 2).sum(axis=-1)
        densities = np.exp(-squares / (2 * sigma**2)) / (2 * np.pi * sigma**2) ** 1.5
        odds = np.exp(c + d * z)
        return np.log((odds * densities).sum(axis=0) / odds.sum(axis=0)).sum()

    numerical = jacobian(lambda values: jacobian(naive, values, 1e-3), point, 1e-3)
    np.testing.assert_allclose(model.hessian(point), numerical, atol=1e-6)


def test_a_few_doubtful_labels_among_many_certain_ones_count():
    rng = np.random.default_rng(0)
    # The odds of the three rows between the clusters are about 1, 3,000 and 10 million.
    y = np.concatenate([rng.normal(-20, 1, 700), rng.normal(20, 1, 700), [0.0, 0.2, -0.4]])
    model = em.MixtureRegression.from_formula("y ~ 1", pd.DataFrame({"y": y}))
    names = [f"{name}[{k}]" for name in ("Intercept", "sigma", "proportion") for k in (0, 1)]
    point = pd.Series([-20, 20, 1, 1, 0.5, 0.5], names)[model.fitting_problem().parametrization.names]

    def naive(values):
        means, sigmas, shares = pd.Series(values, point.index)[names].to_numpy().reshape(3, 2)
        return np.log(scipy.stats.norm.pdf(y[:, None], means, sigmas) @ shares / shares.sum()).sum()

    numerical = jacobian(lambda values: jacobian(naive, values, 5e-5), point, 5e-5)
    own = np.ix_(*[~point.index.str.startswith("proportion")] * 2)
    assert relative_gap(model.hessian(point)[own], numerical[own]) < 1e-5


def test_the_penalised_sandwich_with_membership_is_the_naive_one():
    frame = two_lines(80)
    x, y, z = frame[["x", "y", "z"]].to_numpy().T
    model = em.MixtureRegression.from_formula("y ~ x", frame, membership="~ z")
    res = model.fit_regularized("ridge", 0.1, standardize=False, n_starts=2)

    def by_row(values):
        """Each row's log-likelihood and its part of the penalty."""
        named = dict(zip(res.params.index, values, strict=True))
        a, b, sigma, c, d = (
            np.array([[named.get(f"{name}[{k}]", 0.0)] for k in range(2)])
            for name in ("Intercept", "x", "sigma", "membership.Intercept", "membership.z")
        )
        prior = np.exp(c + d * z) / np.exp(c + d * z).sum(axis=0)
        densities = np.exp(-(((y - a - b * x) / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
        return np.log((prior * densities).sum(axis=0)), (prior * 0.1 * b**2 / 2).sum(axis=0)

    def slopes(values):
        return jacobian(lambda near: np.subtract(*by_row(near)).sum(), values, 1e-3)

    bread = np.linalg.inv(jacobian(slopes, res.params, 1e-3))
    scores = jacobian(lambda values: by_row(values)[0], res.params, 1e-3)
    meat = len(frame) * np.cov(scores.T, bias=True)
    assert relative_gap(res.cov_params().to_numpy(), bread @ meat @ bread) < 1e-5


def test_missing_information_of_a_mean_is_the_share_of_its_gaps():
    values = np.random.default_rng(0).normal(size=(40, 2))
    values[:10, 0] = np.nan
    frame = pd.DataFrame(values, columns=["a", "b"])
    res = em.GaussianMixture.from_formula("a + b ~ 1", frame, n_components=1, covariance="diag").fit()
    assert res.missing_information.iloc[:2].to_numpy() == pytest.approx([0.25, 0], abs=1e-8)


@pytest.mark.parametrize("reml", [False, True])
def test_random_effects_curvature_is_exact_in_the_coordinates_of_the_fit(reml):
    """`hessian` works in the covariance itself, but Newton's steps in its root."""
    rng = np.random.default_rng(0)
    frame = random_effects.simulate(rng, groups=20)
    model = em.RandomEffects.from_formula("y ~ x", frame, groups="g", re_formula="~ x")
    problem = replace(model.fitting_problem().problem, reml=reml)
    theta = problem.starts(1, rng).thetas[0] + rng.uniform(-0.2, 0.2, problem.n_params)

    def slopes(point):
        return jacobian(lambda near: problem.objective(near[None])[0], point, 1e-3)

    assert relative_gap(problem.curvature(theta).observed, -jacobian(slopes, theta, 1e-3)) < 1e-6


@pytest.mark.parametrize("reml", [False, True])
def test_random_effects_expected_information_is_the_dense_one(reml):
    rng = np.random.default_rng(0)
    frame = random_effects.simulate(rng, groups=20)
    model = em.RandomEffects.from_formula("y ~ x", frame, groups="g", re_formula="~ x")
    problem, parametrization = model.fitting_problem()
    # Away from the maximum, scoring adds a term for the boundary.
    theta = parametrization.read_start(model.fit(reml=reml).params)
    design = np.column_stack([np.ones(len(frame)), frame.x])
    together = np.equal.outer(*[frame.g.to_numpy()] * 2)

    def covariance(point):
        first, both, second, sigma = parametrization.to_params(point)[2:]
        return together * (design @ [[first, both], [both, second]] @ design.T) + sigma**2 * np.eye(
            len(frame)
        )

    precision = np.linalg.inv(covariance(theta))
    if reml:
        weighted = precision @ design
        precision -= weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    changes = precision @ np.moveaxis(jacobian(covariance, theta, 1e-4), -1, 0)[2:]
    information = replace(problem, reml=reml).scoring_information(theta)[0]
    assert relative_gap(information[2:, 2:], np.einsum("aij,bji->ab", changes, changes) / 2) < 1e-5

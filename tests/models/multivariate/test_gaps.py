"""The quick ways over rows with gaps, against naive formulas and by counting their work."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import emstats as em
from emstats.engine.blocks import Blocks
from emstats.engine.record import FitOptions
from emstats.models.multivariate import creeping
from emstats.models.multivariate.conditional import Conditional
from emstats.models.multivariate.patterns import Gaps


def correlated(rows, size, gaps, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, size)) @ (np.eye(size) + 0.4 * rng.normal(size=(size, size)))
    return np.where(rng.random(values.shape) < gaps, np.nan, values)


def test_short_long_and_common_patterns_have_the_naive_conditionals():
    rng, size = np.random.default_rng(0), 20
    missing = rng.random((size, 400)) < np.linspace(0, 0.9, 400)
    missing[:, 100:220], missing[:, 300:320] = (np.arange(size) < 10)[:, None], missing[:, 380:]
    missing[:, -1], missing[0] = missing[:, -2], False
    roots = np.eye(size) + 0.15 * rng.normal(size=(1, 2, size, size))
    deviations, weights = rng.normal(size=(1, 2, size, 400)), rng.random((1, 2, 400))
    conditional, filled = Conditional(Gaps(missing), np.linalg.inv(roots)), deviations.copy()
    conditional.fill(filled)
    matrix, total, variances = roots[0, 1] @ roots[0, 1].T, np.zeros((size, size)), conditional.variances()
    for row, gap in enumerate(missing.T):
        slopes = np.linalg.solve(matrix[np.ix_(~gap, ~gap)], matrix[np.ix_(~gap, gap)]).T
        rest = matrix[np.ix_(gap, gap)] - slopes @ matrix[np.ix_(~gap, gap)]
        total[np.ix_(gap, gap)] += weights[0, 1, row] * rest
        assert np.allclose(filled[0, 1, gap, row], slopes @ deviations[0, 1, ~gap, row])
        assert np.allclose(variances[0, 1, gap, row], np.diag(rest))
        assert np.isclose(conditional.log_volume[0, 1, row], np.linalg.slogdet(2 * np.pi * rest)[1] / 2)
    assert np.allclose(roots[0, 1] @ conditional.total(weights)[0, 1] @ roots[0, 1].T, total)


@pytest.mark.parametrize("distance", [30.0, 1e5])
@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_the_short_cut_keeps_the_digits_of_far_clusters(covariance, distance):
    values = correlated(80, 3, 0.15) + distance * (np.arange(80) < 30)[:, None]
    res = em.GaussianMixture(values, covariance=covariance).fit(n_starts=2)
    expected = 0.0
    for row, k in zip(values, res.labels, strict=True):
        if (seen := ~np.isnan(row)).any():
            normal = stats.multivariate_normal(res.means.loc[k][seen], res.covariances[k][np.ix_(seen, seen)])
            expected += np.log(res.proportions[k]) + normal.logpdf(row[seen])
    assert res.history[-1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "EEI", "VEV"])
def test_longer_steps_keep_the_maximum_and_near_it_sooner(covariance):
    values = correlated(2600, 3, 0.35) + 25 * (np.arange(2600) < 1000)[:, None]
    model = em.GaussianMixture(values, covariance=covariance)
    theta, left = model.fit(n_starts=1).estimate.record.theta, {}
    for method in ("em", "plain_em"):
        problem, moved = model.fitting_problem(method=method).problem, theta[None].copy()
        np.testing.assert_allclose(problem.em_step(moved)[1][0], theta, atol=1e-6)
        moved[:, :6] += 0.002
        moved[:, 6] += 0.1 * (covariance != "VEV")
        for _ in range(3):
            moved = problem.em_step(moved)[1]
        left[method] = problem.objective(theta[None])[0] - problem.objective(moved)[0]
    assert left["em"] < left["plain_em"] / 3


@pytest.mark.parametrize(("terms", "passes"), [("1", 2), ("x", 4)])
def test_the_coordinates_take_few_passes(monkeypatch, terms, passes):
    frame = pd.DataFrame(correlated(200, 3, 0.2), columns=list("abc")).assign(x=np.arange(200.0))
    model = em.GaussianMixture.from_formula(f"a + b + c ~ {terms}", frame, membership="~ x")
    calls, reduce = [], Blocks.reduce
    monkeypatch.setattr(Blocks, "reduce", lambda *args: calls.append(args) or reduce(*args))
    model.fitting_problem()
    assert len(calls) == passes


def test_names_stay_unique_when_two_pairs_of_columns_read_alike():
    frame = pd.DataFrame(correlated(50, 4, 0.0), columns=["a", "a,b", "b,c", "c"])
    assert em.GaussianMixture(frame, covariance="diag").fit(n_starts=1).params.index.is_unique


def test_em_alone_reaches_newtons_maximum_in_few_steps(monkeypatch):
    model = em.GaussianMixture(correlated(1500, 3, 0.2) + 1.5 * (np.arange(1500) < 600)[:, None])
    best = model.fit(n_starts=3)
    monkeypatch.setattr("emstats.models.multivariate.coordinates.newton_pays", lambda *_: False)
    res = model.fit(best.params * (1 + 0.03 * np.cos(np.arange(len(best.params)))))
    assert res.llf == pytest.approx(best.llf, abs=1e-7)
    assert len(res.history) < 35


@pytest.mark.parametrize(("rows", "size"), [(120, 35), (60, 10)], ids=["EM alone", "Newton"])
def test_a_costly_climb_to_a_singular_covariance_is_left_and_the_remedy_works(monkeypatch, rows, size):
    monkeypatch.setattr(creeping, "_WORK", 0.0)
    model = em.MultivariateNormal(correlated(rows, size, 0.25 if size > 10 else 0.5))
    with pytest.warns(ConvergenceWarning, match="singular.*prior='weak'"):
        left = model.fit()
    assert not left.converged
    assert left.mle_retvals["iterations"] < 90
    assert model.fit(prior="weak").converged


def test_a_slow_climb_to_a_proper_maximum_is_not_left(monkeypatch):
    # The last response is seen in one row in forty, which is little, but enough.
    values = correlated(800, 4, 0.0)
    values[20:, -1] = np.nan
    monkeypatch.setattr(creeping, "_WORK", 0.0)
    model = em.MultivariateNormal(values)
    problem = model.fitting_problem().problem
    assert not problem.creeps(model.fit().estimate.record.theta)
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        model.fit(maxiter=1)


def test_only_the_default_maxiter_lets_a_climb_be_left():
    assert np.isfinite(creeping.limited(FitOptions()).policy.creeping_work)
    assert creeping.limited(FitOptions(maxiter=5000)).policy.creeping_work == np.inf

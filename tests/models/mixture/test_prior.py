"""The posterior mode of `fit(prior=...)`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import emstats as em
from tests.cases import growth, multivariate, regression
from tests.numerics import jacobian, relative_gap
from tests.samples import two_lines

FRAME = two_lines(80)
MODEL = em.MixtureRegression.from_formula("y ~ x", FRAME)


def naive_log_posterior(point, rows):
    """Of two lines, in their coefficients, their log scales and the log-odds of the second."""
    coef, sigma = point[:4].reshape(2, 2), np.exp(point[4:6])
    shares = np.array([1, np.exp(point[6])]) / (1 + np.exp(point[6]))
    exog, y = np.column_stack([np.ones(len(FRAME)), FRAME.x]), FRAME.y.to_numpy()
    pooled = np.std(y - exog @ np.linalg.lstsq(exog, y)[0])
    likelihood = np.log(stats.norm.pdf(y[:, None], exog @ coef.T, sigma) @ shares).sum()
    return likelihood + rows / 2 * (np.log(shares) + stats.norm.logpdf(pooled / 2, 0, sigma)).sum()


@pytest.mark.parametrize(("prior", "rows"), [("weak", 1), (12, 12)])
def test_mode_and_errors_are_those_of_a_naive_posterior(prior, rows):
    res = MODEL.fit(prior=prior)
    params = res.params.to_numpy()
    point = np.r_[params[:4], np.log(params[4:6]), np.log(params[7] / params[6])]

    def gradient(at):
        return jacobian(lambda x: naive_log_posterior(x, rows), at, 1e-3)

    assert_allclose(gradient(point), 0, atol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(-jacobian(gradient, point, 1e-3))))
    assert_allclose(res.bse[:7], errors * np.r_[np.ones(4), params[4:6], params[6] * params[7]], rtol=1e-4)
    assert res.llf == pytest.approx(naive_log_posterior(point, 0))
    assert res.bic == pytest.approx(-2 * res.llf + 7 * np.log(80))


def test_clusters_far_apart_have_the_conjugate_closed_form():
    values = np.random.default_rng(0).normal(size=(60, 3))
    values[40:] += 100
    res = em.GaussianMixture(values).fit(prior=0.1)
    imagined = 0.05 * np.cov(values.T, bias=True) / 2 ** (2 / 3)
    for k, part in enumerate([values[:40], values[40:]]):
        expected = (len(part) * np.cov(part.T, bias=True) + imagined) / (len(part) + 0.05)
        assert_allclose(res.covariances[k], expected, rtol=1e-6)
    assert_allclose(res.proportions, np.array([40.05, 20.05]) / 60.1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case", [*regression.CASES, *multivariate.CASES, growth.CASES[1]], ids=lambda case: case.name
)
def test_every_mixture_climbs_the_posterior_with_its_true_derivatives(case):
    model = case.build(case.simulate(np.random.default_rng(0)))
    res = model.fit(prior=8, n_starts=4)
    assert res.converged
    assert res.llf == pytest.approx(model.loglike(res.params))
    problem, mode = model.fitting_problem().problem.with_prior(8), res.estimate.record.theta
    assert_allclose(problem.em_step(mode[None])[1][0], mode, atol=1e-4)
    point, prior = mode + 0.01 * np.random.default_rng(0).normal(size=len(mode)), problem.prior
    gradient = jacobian(lambda theta: prior.statistics(theta[None])[0][0], point, 1e-4)
    assert_allclose(prior.score(point)[1], gradient, rtol=1e-5, atol=1e-6)
    hessian, floor = jacobian(lambda theta: prior.score(theta)[1], point, 1e-4), np.eye(len(point))
    assert relative_gap(prior.curvature(point).observed + floor, floor - hessian) < 1e-5


@pytest.mark.parametrize("method", ["plain_em", "variational", "newton", "scoring", "bfgs"])
def test_every_method_reaches_the_mode(method):
    best = MODEL.fit(prior=12)
    res = MODEL.fit(best.params + 0.3 * best.bse, prior=12, method=method)
    assert ((res.params - best.params) / best.bse).abs().max() < 1e-3


def test_a_prior_keeps_a_cluster_of_tied_rows_off_the_floor():
    values = np.random.default_rng(0).normal(size=(90, 2))
    values[:30] = 6
    model = em.GaussianMixture(values)
    assert em.select_components(model, 2).table.status[2] == "at the floor"
    selection = em.select_components(model, 2, prior="weak")
    assert selection.best.bse.notna().all()
    assert selection.best.params.to_numpy() == pytest.approx(model.fit(prior="weak").params, rel=1e-4)


def test_the_bootstrap_and_a_saved_fit_keep_the_prior(tmp_path):
    res = MODEL.fit(prior=80, cov_type="bootstrap", cov_kwds={"reps": 20})
    assert res.params["sigma[0]"] > 1.3 * MODEL.fit().params["sigma[0]"]
    assert res.bootstrap_params["sigma[0]"].mean() == pytest.approx(res.params["sigma[0]"], rel=0.05)
    res.save(tmp_path / "fit")
    summary = str(em.load(tmp_path / "fit").summary())
    assert summary == str(res.summary())
    assert "80 imaginary rows" in summary


@pytest.mark.parametrize("prior", [-1, "strong", True, np.nan, np.inf, [1]])
def test_a_bad_prior_is_refused(prior):
    with pytest.raises(em.DataError, match="prior must be"):
        MODEL.fit(prior=prior)


@pytest.mark.parametrize(
    "fit",
    [
        lambda mixture, frame: mixture.fit_regularized(prior="weak"),
        lambda mixture, frame: em.select_components(mixture, 2, penalty="lasso", prior="weak"),
        lambda mixture, frame: em.GAM.from_formula("y ~ s(x)", frame).fit(prior="weak"),
        lambda mixture, frame: em.RandomEffects.from_formula("y ~ x", frame, groups="g").fit(prior="weak"),
    ],
)
def test_a_fit_without_a_prior_says_which_fits_have_one(fit):
    frame = two_lines(60, 0).assign(g=np.arange(60) // 6)
    with pytest.raises(em.DataError, match="Only a mixture fitted without a penalty"):
        fit(em.MixtureRegression.from_formula("y ~ x", frame), frame)

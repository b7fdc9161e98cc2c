"""The models' own safeguards, each from a start or on data that need it."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy

import emstats as em
from emstats.families.discrete import Poisson
from emstats.models.gam.likelihood import ResponseLikelihood
from emstats.models.gam.scoring import local_scoring
from tests.samples import two_lines

# Many of these fits are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

# The means of the two groups are 10 and 12.
COUNTS = pd.DataFrame({"y": [8, 9, 11, 12, 10, 11, 13, 14], "x": [0, 0, 0, 0, 1, 1, 1, 1]})
ESTIMATE = np.log([10, 1.2])


def counts(formula="y ~ x", family="poisson", **options):
    return em.MixtureRegression.from_formula(formula, COUNTS, family=family, n_components=1, **options)


def never_falls(first, history):
    return (np.diff([first, *history]) >= -1e-9).all()


@pytest.mark.parametrize("method", ["plain_em", "variational"])
@pytest.mark.parametrize("intercept", [0.0, -25.0], ids=["overshoots", "is beyond halving"])
@pytest.mark.parametrize("model", [counts, lambda: counts("y ~ 1", shared="~ x")], ids=["own", "shared"])
def test_a_scoring_step_from_too_low_a_mean(model, intercept, method):
    # The whole step changes the intercept by 10 / exp(intercept) - 1.
    res = model().fit([intercept, 0], method=method)
    assert never_falls(model().loglike([intercept, 0]), res.history)
    assert res.params.to_numpy() == pytest.approx(ESTIMATE, abs=1e-4)


def test_a_penalised_scoring_step_from_too_low_a_mean():
    res = counts().fit_regularized("lasso", 1e-9, start_params=[-25, 0], tol=0, maxiter=30)
    assert res.params.to_numpy() == pytest.approx(ESTIMATE, abs=1e-4)


@pytest.mark.parametrize("penalized", [False, True])
def test_a_membership_step_from_odds_that_are_far_off(penalized):
    model = em.MixtureRegression.from_formula("y ~ x", two_lines(100), membership="~ z")
    best = model.fit(n_starts=1)
    start = best.params.copy()
    start[["membership.Intercept[1]", "membership.z[1]"]] = -25, 0
    options = {"start_params": start, "tol": 0, "maxiter": 40}
    res = (
        model.fit_regularized("lasso", 1e-9, **options)
        if penalized
        else model.fit(method="plain_em", **options)
    )
    assert res.llf == pytest.approx(best.llf, abs=1e-3)


def test_a_shape_step_from_where_the_likelihood_is_straight():
    res = counts("y ~ 1", "gamma").fit([np.log(11), 1e-9], method="plain_em")
    assert res.params.iloc[1] == pytest.approx(scipy.stats.gamma.fit(COUNTS.y, floc=0)[0], rel=1e-4)


def test_a_mean_that_the_link_cannot_give_is_only_approached():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.concatenate([rng.normal(9, 1, 40), rng.normal(-2, 1, 20)])})
    model = em.MixtureRegression.from_formula("y ~ 1", frame, link="log")
    start = {"Intercept[0]": 2, "Intercept[1]": 0, "sigma[0]": 1, "sigma[1]": 2}
    res = model.fit(start | {"proportion[0]": 0.6, "proportion[1]": 0.4}, method="plain_em", maxiter=2)
    assert res.params["Intercept[1]"] < -3


@pytest.mark.parametrize("kind", [em.MixtureRegression, em.GaussianMixture])
def test_an_m_step_onto_nearly_tied_rows_gives_no_update(kind):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.concatenate([rng.normal(20, 1, 40), rng.normal(0, 1e-11, 10)])})
    problem = kind.from_formula("y ~ 1", frame).fitting_problem().problem
    thetas = problem.starts(1, rng).thetas
    for _ in range(20):
        thetas = problem.em_step(thetas)[1]
        if np.isnan(thetas).any():
            break
    assert np.isnan(thetas).any()


class Brittle(Poisson):
    """Its log-density is right everywhere, but it has no score where the mean is above 14."""

    def terms(self, outcome, m, extras, order):
        terms = super().terms(outcome, m, extras, order)
        for first in terms.first:
            first[m > np.log(14)] = np.nan
        return terms


def test_a_penalised_step_ends_where_there_is_a_score():
    # The whole step takes the means from 5 to 13.6 and 20.3, which raises the likelihood.
    res = counts(family=Brittle()).fit_regularized("lasso", 1e-9, start_params=[np.log(5), 0])
    assert res.params.to_numpy() == pytest.approx(ESTIMATE, abs=1e-4)


def test_a_penalised_run_that_ends_collapsed_is_no_estimate():
    with pytest.raises(em.FitError, match="collapsed"):
        counts(family="gaussian").fit_regularized("lasso", 0.1, start_params=[10, 2, 1e-12], maxiter=0)


def test_local_scoring_shortens_a_step_that_overshoots():
    model = em.GAM.from_formula(
        "y ~ x + s(z, df=1)", COUNTS.assign(z=[1, 0, 2, 1, 1, 0, 2, 1]), family="poisson"
    )
    res = model.fit([0, 0, 0])
    assert never_falls(scipy.stats.poisson.logpmf(COUNTS.y, 1).sum(), res.history)
    assert model.exog.T @ res.resid == pytest.approx(0, abs=1e-4)


def rising_from_zero(formula):
    """Counts under the identity link, whose best mean at x = 0 is at the edge of the possible ones."""
    x = np.linspace(0, 1, 40)
    frame = pd.DataFrame({"x": x, "y": np.random.default_rng(0).poisson(5 * x**2)})
    # Local scoring alone, without the barrier that would come to its rescue.
    with mock.patch("emstats.models.gam.model.settle", local_scoring):
        return frame, em.GAM.from_formula(formula, frame, family="poisson", link="identity").fit()


def test_the_last_step_of_local_scoring_does_not_cross_the_edge():
    frame, res = rising_from_zero("y ~ s(x, df=1)")
    through_origin = frame.x * frame.y.sum() / frame.x.sum()
    assert res.llf == pytest.approx(scipy.stats.poisson.logpmf(frame.y, through_origin).sum(), abs=0.01)


def test_local_scoring_settles_where_weights_and_loess_chase_each_other():
    assert rising_from_zero("y ~ lo(x)")[1].converged


def test_running_medians_do_not_go_round_in_a_cycle():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(100, 3)) + rng.normal(size=(100, 1))
    frame = pd.DataFrame(x, columns=list("abc")).assign(y=np.sin(x).sum(axis=1) + rng.normal(0, 0.01, 100))
    assert em.GAM.from_formula("y ~ rmed(a) + rmed(b) + rmed(c)", frame).fit().converged


class Peaked(ResponseLikelihood):
    """-sqrt(1 + (10 t)^2) in one log extra t, across whose peak whole Newton steps go to and fro."""

    def value(self, eta, extras):
        return -np.hypot(1, 10 * extras[0])

    def extras_curvature(self, eta, extras):
        root = np.hypot(1, 10 * extras)
        return -100 * extras / root, np.diag(100 / root**3)


def test_a_step_in_the_extras_of_a_gam_is_halved_until_it_gains():
    start = np.array([0.7])
    assert Peaked(None, None, None, None).best_extras(None, start, start) == pytest.approx(0, abs=1e-6)


class Overshooting(em.EMModel):
    """Nothing is latent. A Newton step on Q from beyond 1 lands lower on the other side."""

    nobs = 1

    def __init__(self):
        self.start_params = {"x": 3.0}

    def e_step(self, params):
        return None

    def loglike(self, params):
        return -np.hypot(1, params[0])

    def q(self, params, expected):
        return self.loglike(params)


def test_a_newton_step_on_q_is_shortened_until_it_gains():
    res = Overshooting().fit(method="plain_em", n_starts=1)
    assert never_falls(-np.hypot(1, 3), res.history)
    assert res.params["x"] == pytest.approx(0, abs=1e-4)


class Misled(Overshooting):
    """Its M-step climbs from the start, but towards 0.05 and not to the maximum at 0."""

    def e_step(self, params):
        return params[0]

    def m_step(self, expected):
        return [0.05 + (expected - 0.05) / 2]


def test_newton_does_not_hide_an_m_step_that_leads_elsewhere():
    with pytest.raises(em.FitError, match="lowered the log-likelihood"):
        Misled().fit(n_starts=1)

"""Predictions, their intervals, marginal effects, residuals and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import emstats as em
from tests.cases.regression import simulate
from tests.numerics import jacobian
from tests.samples import two_lifetimes, two_lines

FRAME = two_lines()
RES = em.MixtureRegression.from_formula("y ~ x", FRAME, membership="~ z + x").fit()
NEW = pd.DataFrame({"x": [-0.5, 0.2, 0.9], "z": [1.0, 0.0, -1.0]}, index=list("pqr"))
ARTICLES = em.datasets.load("biochemists")


def parts(params, frame):
    """The share of component 1, and each component's mean."""
    p = np.asarray(params)
    return special.expit(p[6] + p[7] * frame.z + p[8] * frame.x), p[0] + p[1] * frame.x, p[2] + p[3] * frame.x


def mixture_mean(params, frame):
    share, first, second = parts(params, frame)
    return (1 - share) * first + share * second


def delta(function):
    gradient = np.atleast_2d(jacobian(function, RES.params, 1e-4))
    return np.sqrt(np.diag(gradient @ RES.cov_params().to_numpy() @ gradient.T))


def test_means_and_shares_of_new_rows():
    share, *means = parts(RES.params, NEW)
    pd.testing.assert_series_equal(RES.predict(NEW), mixture_mean(RES.params, NEW))
    assert_allclose(RES.predict(NEW, which="components"), np.transpose(means))
    assert_allclose(RES.predict_proba(NEW)[1], share)
    assert_allclose(RES.predict_proba(FRAME), RES.posterior)
    assert RES.coef.loc["x", 1] == RES.params["x[1]"]


def test_a_missing_covariate_predicts_nan_in_place():
    new = NEW.assign(x=[0.1, np.nan, 0.3])
    assert RES.predict(new).isna().tolist() == [False, True, False]
    assert RES.get_prediction(new).summary_frame().isna().all(axis=1).tolist() == [False, True, False]
    assert RES.predict(NEW.iloc[:0]).empty


def test_intervals_use_the_delta_method_and_the_mixtures_quantiles():
    table = RES.get_prediction(NEW).summary_frame(alpha=0.1)
    assert_allclose(table.mean_se, delta(lambda p: mixture_mean(p, NEW)), rtol=1e-6)
    assert_allclose(
        RES.get_prediction(NEW, component=1).se_mean, delta(lambda p: parts(p, NEW)[2]), rtol=1e-6
    )
    share, first, second = parts(RES.params, NEW)
    for column, level in (("obs_ci_lower", 0.05), ("obs_ci_upper", 0.95)):
        below = (1 - share) * stats.norm.cdf(table[column], first, RES.params["sigma[0]"])
        assert_allclose(below + share * stats.norm.cdf(table[column], second, RES.params["sigma[1]"]), level)


def test_one_component_predicts_as_the_glm():
    ours = em.CensoredRegression.from_formula("art ~ fem + ment", ARTICLES, family="poisson").fit()
    theirs = smf.glm("art ~ fem + ment", ARTICLES, family=sm.families.Poisson()).fit(tol=1e-12)
    expected, table = theirs.get_prediction().summary_frame(), ours.get_prediction().summary_frame()
    assert_allclose(table[expected.columns], expected, rtol=1e-6)
    assert_allclose(table.obs_ci_upper, stats.poisson.ppf(0.975, expected["mean"]))
    assert_allclose(table.obs_ci_lower, stats.poisson.ppf(0.025, expected["mean"]))


def test_survival_curves_and_quantiles():
    res = em.CensoredRegression.from_formula("Surv(time, event) ~ x", two_lifetimes(), n_components=2).fit()
    p, times = res.params, np.array([0.0, 0.5, 5.0, 40.0])
    scales = [np.exp(p[f"Intercept[{k}]"] + p[f"x[{k}]"] * NEW.x.to_numpy()[:, None]) for k in range(2)]
    twins = [stats.weibull_min(1 / p[f"sigma[{k}]"], scale=scales[k]) for k in range(2)]

    def survival(at):
        return sum(p[f"proportion[{k}]"] * twins[k].sf(at) for k in range(2))

    assert_allclose(res.predict(NEW, which="survival", at=times), survival(times))
    assert_allclose(survival(res.predict(NEW, which="quantile", at=[0.1, 0.5]).to_numpy()), [[0.9, 0.5]] * 3)
    assert_allclose(res.predict(NEW), sum(p[f"proportion[{k}]"] * twins[k].mean()[:, 0] for k in range(2)))


def test_quantiles_at_an_atom_and_of_a_binomial():
    y = np.random.default_rng(0).lognormal(size=200) * (np.arange(200) % 2)
    assert not em.MixtureRegression(y, family=["zero", "gamma"]).fit().predict(which="quantile", at=0.3).any()
    frame = simulate("binomial", np.random.default_rng(0))
    res = em.CensoredRegression.from_formula("y + failures ~ x", frame, family="binomial").fit()
    expected = stats.binom.ppf(0.8, 50, res.predict(NEW))
    assert_allclose(res.predict(NEW, which="quantile", at=0.8, trials=50), expected)
    with pytest.raises(em.DataError, match="trials"):
        res.simulate(NEW)


@pytest.mark.parametrize(
    "options", [{}, {"at": "mean"}, {"method": "eyex"}, {"at": "median"}, {"dummy": True}]
)
def test_marginal_effects_match_statsmodels(options):
    formula = "art ~ fem + kid5 + ment"
    ours = (
        em.CensoredRegression.from_formula(formula, ARTICLES, family="poisson").fit().get_margeff(**options)
    )
    theirs = smf.poisson(formula, ARTICLES).fit(disp=0).get_margeff(**options)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5)
    assert "kid5" in str(ours.summary())


def test_marginal_effects_act_through_the_membership_too():
    def effect(params, quantity):
        sides = [quantity(params, FRAME.assign(x=FRAME.x + step)) for step in (-1e-3, 1e-3)]
        return (sides[1] - sides[0]).mean() / 2e-3

    for which, name, quantity in [
        ("mean", "x", mixture_mean),
        ("membership", "x[1]", lambda *a: parts(*a)[0]),
    ]:
        found = RES.get_margeff(which=which)
        assert found.margeff[name] == pytest.approx(effect(RES.params, quantity), rel=1e-5)
        assert found.margeff_se[name] == pytest.approx(delta(lambda p, q=quantity: effect(p, q))[0], rel=1e-5)


@pytest.mark.parametrize(
    ("family", "response"),
    [("gaussian", "y"), ("poisson", "y"), ("binomial", "y + failures"), ("gamma", "Tobit(y, None, 60)")],
)
def test_quantile_residuals_are_normal_only_under_the_right_model(family, response):
    frame = simulate(family, np.random.default_rng(0), n=1200)
    fits = [
        em.MixtureRegression.from_formula(f"{response} ~ x + w", frame, family=family, n_components=k).fit(
            n_starts=3
        )
        for k in (1, 2)
    ]
    wrong, right = (stats.kstest(fit.quantile_residuals(), "norm").pvalue for fit in fits)
    assert wrong < 1e-3 < 0.05 < right


def test_simulation_follows_the_fitted_distribution():
    rows = NEW.iloc[[0] * 5000]
    values, labels = RES.simulate(rows, rng=1, return_labels=True)
    assert values.equals(RES.simulate(rows, rng=1))
    assert labels.mean() == pytest.approx(RES.predict_proba(NEW).iloc[0, 1], abs=0.03)
    cdf = lambda at: RES.predict(NEW.iloc[:1], which="cdf", at=at).to_numpy()[0]  # noqa: E731
    assert stats.kstest(values, cdf).pvalue > 0.01


def test_the_bound_and_the_divergence_make_up_the_likelihood():
    guess = np.random.default_rng(0).dirichlet([1, 1], len(FRAME))
    for r in (guess, np.round(guess)):
        assert RES.kl(r) > 1
        assert RES.elbo(r) + RES.kl(r) == pytest.approx(RES.llf)
    assert RES.kl(RES.posterior) == pytest.approx(0, abs=1e-9)
    with pytest.raises(em.DataError, match="sum to 1"):
        RES.elbo(2 * guess)


def test_arrays_in_give_arrays_out():
    exog, membership = sm.add_constant(FRAME.x.to_numpy()), sm.add_constant(FRAME[["z", "x"]].to_numpy())
    res = em.MixtureRegression(FRAME.y.to_numpy(), exog, membership=membership).fit()
    assert res.params.index[:2].tolist() == ["const[0]", "x1[0]"]
    assert isinstance(res.posterior, np.ndarray)
    assert_allclose(res.predict(exog[:5], membership=membership[:5]), RES.fittedvalues[:5])
    assert_allclose(res.predict_proba(exog, endog=FRAME.y, membership=membership), RES.posterior, atol=1e-8)
    with pytest.raises(em.DataError, match="membership="):
        res.predict(exog)

"""Regression fits against statsmodels, published figures, closed forms and naive likelihoods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import emstats as em
from tests.cases.regression import simulate
from tests.samples import two_lines

ARTICLES = em.datasets.load("biochemists")
COUNT_FORMULA = "art ~ fem + kid5 + ment"
links = sm.families.links


def one(formula, frame, **options):
    return em.MixtureRegression.from_formula(formula, frame, n_components=1, **options)


def test_one_gaussian_component_is_ols():
    frame = two_lines()
    ours, ols = one("y ~ x + g", frame).fit(), smf.ols("y ~ x + g", frame).fit()
    assert_allclose(ours.params[ols.params.index], ols.params, rtol=1e-10)
    assert_allclose(ours.bse[ols.params.index], ols.bse * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-9)
    assert_allclose(ours.resid, ols.resid, atol=1e-10)
    assert (ours.llf, ours.df_model, ours.df_resid) == pytest.approx((ols.llf, ols.df_model, ols.df_resid))


def test_longley_keeps_nine_digits():
    data = sm.datasets.longley.load_pandas()
    # NIST's certified values.
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683]
    certified += [-1.03322686717359, -0.0511041056535807, 1829.15146461355]
    res = one("TOTEMP ~ " + " + ".join(data.exog.columns), data.data).fit()
    assert_allclose(res.params.iloc[:7], certified, rtol=1e-9)
    assert res.bse["Intercept"] * np.sqrt(16 / 9) == pytest.approx(890420.383607373, rel=1e-9)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("name", "family"),
    [
        *(("poisson", sm.families.Poisson(link())) for link in (links.Log, links.Identity)),
        *(("binomial", sm.families.Binomial(link())) for link in (links.Logit, links.Probit, links.CLogLog)),
    ],
)
def test_one_component_is_the_glm(name, family):
    frame = simulate(name, np.random.default_rng(0))
    formula = "y + failures ~ x + z" if name == "binomial" else "y ~ x + z"
    ours = one(formula, frame, family=family, offset="shift", freq_weights="repeats").fit()
    glm = smf.glm(formula, frame, family=family, offset=frame["shift"], freq_weights=frame.repeats)
    theirs = glm.fit(tol=1e-13)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.cov_params(), np.linalg.inv(-glm.hessian(theirs.params, observed=True)), rtol=1e-5)
    assert ours.llf == pytest.approx(theirs.llf)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster", "opg"])
def test_robust_covariances_match_statsmodels(cov_type):
    keywords = {"groups": np.arange(len(ARTICLES)) % 40} if cov_type == "cluster" else None
    ours = one(COUNT_FORMULA, ARTICLES, family="poisson").fit(cov_type=cov_type, cov_kwds=keywords)
    model = smf.poisson(COUNT_FORMULA, ARTICLES)
    if cov_type == "opg":
        scores = model.score_obs(ours.params.to_numpy())
        expected = np.linalg.inv(scores.T @ scores)
    else:
        expected = model.fit(
            disp=0, cov_type=cov_type, **({"cov_kwds": keywords} if keywords else {})
        ).cov_params()
    assert_allclose(ours.cov_params(), expected, rtol=1e-6)


def test_negative_binomial_matches_statsmodels():
    ours = one(COUNT_FORMULA, ARTICLES, family="negative_binomial").fit()
    theirs = smf.negativebinomial(COUNT_FORMULA, ARTICLES).fit(
        ours.params.to_numpy() * 1.01, "newton", disp=0
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


def test_zero_inflation_matches_statsmodels():
    model = em.MixtureRegression.from_formula(
        COUNT_FORMULA, ARTICLES, family=["zero", "poisson"], membership="~ ment"
    )
    ours = model.fit()
    theirs = ZeroInflatedPoisson(
        model.endog.copy(), model.exog.copy(), sm.add_constant(ARTICLES.ment.to_numpy())
    )
    # Theirs are the log-odds of a structural zero, and come first.
    params = np.concatenate([-ours.params.iloc[4:], ours.params.iloc[:4]])
    assert ours.llf == pytest.approx(theirs.loglike(params))
    assert_allclose(theirs.score(params), 0, atol=1e-4)
    assert_allclose(ours.predict(), theirs.predict(params))


def test_two_part_model_separates_into_its_parts():
    rng = np.random.default_rng(0)
    y = rng.lognormal(1, 0.5, 300) * (rng.random(300) < 0.7)
    res = em.MixtureRegression(y, family=["zero", "lognormal"]).fit()
    logs = np.log(y[y > 0])
    assert_allclose(res.params, [logs.mean(), logs.std(), (y == 0).mean(), (y > 0).mean()], rtol=1e-8)


def test_weibull_matches_survreg():
    formula = "Surv(time, status == 2) ~ age + sex + ph_ecog"
    res = em.CensoredRegression.from_formula(formula, em.datasets.load("lung")).fit()
    assert res.llf == pytest.approx(-1132.43874588)
    assert_allclose(
        res.params, [6.27343525, -0.00747543941, 0.401090541, -0.339638098, 0.731108992], rtol=1e-6
    )
    assert_allclose(res.bse, [0.453577711, 0.00676350767, 0.123732567, 0.083478415, 0.0448509451], rtol=1e-5)
    assert all(word in str(res.summary()) for word in ("Right-censored", "63", "Uncensored", "164"))


def test_groups_and_shared_terms_match_flexmix():
    options = {"n_components": 3, "family": "binomial", "groups": "Center", "shared": "~ Treatment"}
    frame = em.datasets.load("betablocker")
    res = em.MixtureRegression.from_formula("Deaths + I(Total - Deaths) ~ 1", frame, **options).fit()
    assert res.llf == pytest.approx(-159.3605197)
    assert res.bic == pytest.approx(-2 * res.llf + 6 * np.log(22))
    assert res.bse["Treatment[T.Treated]"] == pytest.approx(0.04990106, rel=1e-4)
    assert (res.labels.groupby(frame.Center).nunique() == 1).all()


def test_likelihood_and_posterior_equal_naive_ones():
    frame = simulate("gaussian", np.random.default_rng(1))
    options = {"membership": "~ z", "shared": "~ w", "groups": "group", "offset": "shift"}
    res = em.MixtureRegression.from_formula("y ~ x", frame, **options).fit()
    p, joint = res.params, []
    odds = p["membership.Intercept[1]"] + p["membership.z[1]"] * frame.groupby("group").z.first()
    for k, sign in enumerate([-1, 1]):
        mean = p[f"Intercept[{k}]"] + p[f"x[{k}]"] * frame.x + p["w"] * frame.w + frame["shift"]
        density = pd.Series(stats.norm.logpdf(frame.y, mean, p[f"sigma[{k}]"])).groupby(frame.group).sum()
        joint.append(density + special.log_expit(sign * odds))
    assert res.llf == pytest.approx(special.logsumexp(joint, axis=0).sum())
    assert_allclose(res.posterior, special.softmax(joint, axis=0).T[frame.group], atol=1e-12)


@pytest.mark.parametrize("groups", [None, "group"])
@pytest.mark.parametrize("cov_type", ["louis", "HC0"])
def test_frequency_weights_are_repeated_rows(groups, cov_type):
    frame = simulate("gamma", np.random.default_rng(2))
    frame.loc[frame.group < 3, "repeats"] = 0
    options = {"family": "gamma", "groups": groups, "membership": "~ z"}
    weighted = em.MixtureRegression.from_formula("y ~ x", frame, freq_weights="repeats", **options)
    repeated = em.MixtureRegression.from_formula(
        "y ~ x", frame.loc[frame.index.repeat(frame.repeats)], **options
    )
    ours, theirs = weighted.fit(cov_type=cov_type), repeated.fit(cov_type=cov_type)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    for name in ("llf", "bic", "icl", "entropy", "nobs"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))


def test_exposure_is_a_log_offset():
    frame = ARTICLES.assign(years=1 + ARTICLES.phd)
    exposed = one("art ~ ment", frame, family="poisson", exposure="years").fit()
    offset = one("art ~ ment", frame, family="poisson", offset=np.log(frame.years)).fit()
    assert_allclose(exposed.params, offset.params)
    assert_allclose(exposed.predict(frame), offset.predict(frame, offset=np.log(frame.years)))


def plain_steps(model, start, count=3):
    with pytest.warns(sm.tools.sm_exceptions.ConvergenceWarning):
        res = model.fit(start, method="plain_em", tol=0, maxiter=count)
    assert len(res.history) == count
    return res.params


def test_plain_em_takes_the_textbook_steps():
    model = em.MixtureRegression.from_formula("y ~ x", two_lines())
    x, y = model.exog, model.endog
    beta, sigma, share = np.array([[0.0, 1], [5, 0]]), np.array([1.0, 2]), np.array([0.6, 0.4])
    found = plain_steps(model, np.concatenate([beta.ravel(), sigma, share]))
    for _ in range(3):
        tau = share * stats.norm.pdf(y[:, None], x @ beta.T, sigma)
        tau /= tau.sum(axis=1, keepdims=True)
        beta = np.array([np.linalg.solve(x.T * t @ x, x.T * t @ y) for t in tau.T])
        sigma, share = np.sqrt((tau * (y[:, None] - x @ beta.T) ** 2).sum(0) / tau.sum(0)), tau.mean(axis=0)
    assert_allclose(found, np.concatenate([beta.ravel(), sigma, share]), rtol=1e-9)


@pytest.mark.parametrize("family", ["exponential", "gaussian", "poisson"])
def test_censored_em_steps_use_the_conditional_moments(family):
    y = np.random.default_rng(0).poisson(5, 80) + 1.0
    seen, mean, sigma = y < 7, 3.0, 2.0
    model = em.CensoredRegression(em.Surv(np.minimum(y, 7), seen), family=family)
    found = plain_steps(model, [mean, sigma] if family == "gaussian" else [np.log(mean)])
    for _ in range(3):
        tail = stats.truncnorm((7 - mean) / sigma, np.inf, mean, sigma)
        counts = stats.poisson(mean).expect(lambda k: k, lb=7, conditional=True)
        filled = np.where(
            seen, y, {"exponential": 7 + mean, "gaussian": tail.mean(), "poisson": counts}[family]
        )
        mean, sigma = filled.mean(), np.sqrt(filled.var() + (~seen).mean() * tail.var())
    assert_allclose(found, [mean, sigma] if family == "gaussian" else [np.log(mean)], rtol=1e-7)


def test_binned_counts_of_a_normal_sample():
    edges = np.array([-np.inf, -1, 0, 1, 2, np.inf])
    counts = 1e4 * np.diff(stats.norm.cdf(edges, 0.4, 1.3))
    res = em.CensoredRegression(em.Interval(edges[:-1], edges[1:]), freq_weights=counts).fit()
    assert_allclose(res.params, [0.4, 1.3], rtol=1e-7)


def test_wholly_missing_responses_change_nothing():
    y = two_lines().y.to_numpy()
    padded = np.append(y, [np.nan] * 30)
    ours, theirs = em.MixtureRegression(em.Interval(padded, padded)).fit(), em.MixtureRegression(y).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert "Missing responses" in str(ours.summary())

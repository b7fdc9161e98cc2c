"""RandomEffects against closed forms, a dense likelihood, statsmodels' MixedLM and lme4's figures."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning, ValueWarning

import emstats as em
from tests.cases.random_effects import simulate
from tests.numerics import jacobian, relative_gap

both = pytest.mark.parametrize("reml", [False, True])
FRAME = simulate(np.random.default_rng(5), groups=25)


def build(frame=FRAME, formula="y ~ x", re_formula="~ x", **options):
    return em.RandomEffects.from_formula(formula, frame, groups="g", re_formula=re_formula, **options)


@functools.cache
def fitted(reml=True):
    return build().fit(reml=reml)


def on_boundary(model, **options):
    with pytest.warns(HessianInversionWarning, match="boundary"):
        return model.fit(**options)


def dense(frame, params):
    """X, y and Var y of 'y ~ x' with a random slope, written out in full."""
    x, (a, b, c) = np.stack([np.ones(len(frame)), frame.x], axis=1), params[2:5]
    together = frame.g.to_numpy()[:, None] == frame.g.to_numpy()
    return x, frame.y.to_numpy(), together * (x @ [[a, b], [b, c]] @ x.T) + params[5] ** 2 * np.eye(len(x))


def dense_loglike(frame, params, reml):
    x, y, variance = dense(frame, params)
    factor = linalg.cholesky(variance, lower=True)
    white = linalg.solve_triangular(factor, np.column_stack([x, y - x @ params[:2]]), lower=True)
    value = stats.norm.logpdf(white[:, 2]).sum() - np.log(np.diag(factor)).sum()
    return value - np.linalg.slogdet(white[:, :2].T @ white[:, :2] / (2 * np.pi))[1] / 2 if reml else value


def one_way(between, groups=8, size=5):
    """Balanced data whose mean squares are exactly `between` and 1."""
    rng = np.random.default_rng(1)
    noise, means = rng.normal(size=(groups, size)), rng.normal(size=(groups, 1))
    noise -= noise.mean(axis=1, keepdims=True)
    y = noise / np.sqrt(noise.var(axis=1, ddof=1).mean()) + stats.zscore(means, ddof=1) * np.sqrt(
        between / size
    )
    return pd.DataFrame({"y": 10 + y.ravel(), "g": np.repeat(np.arange(groups), size)})


@both
@pytest.mark.parametrize("between", [1.15, 6.0, 1e14])
def test_balanced_one_way_is_anova(between, reml):
    res = build(one_way(between), "y ~ 1", "~ 1").fit(reml=reml)
    df = 7 if reml else 8
    square = between * 7 / df
    variance = (square - 1) / 5
    np.testing.assert_allclose(res.params, [10, variance, 1], rtol=1e-6)
    errors = np.sqrt([square / 40, 2 * (square**2 / df + 1 / 32) / 25, 1 / 64])
    np.testing.assert_allclose(res.bse, errors, rtol=1e-6)
    assert res.icc == pytest.approx(variance / (variance + 1))
    np.testing.assert_allclose(res.random_effects_sd, np.sqrt(variance / square), rtol=1e-6)
    assert res.missing_information["sigma"] == pytest.approx(1 - 32 / 40)
    assert res.mle_retvals["boundary"] == []


@pytest.mark.parametrize(
    ("reml", "llf", "components"),
    [(False, -875.969672, [565.515, 11.0554, 32.6822]), (True, -871.814136, [612.090, 9.6043, 35.0717])],
)
def test_sleepstudy_agrees_with_lme4(reml, llf, components):
    sleep = em.datasets.load("sleepstudy")
    model = em.RandomEffects.from_formula("Reaction ~ Days", sleep, groups="Subject", re_formula="~ Days")
    res = model.fit(reml=reml)
    assert list(res.params.index[2:]) == ["var(Intercept)", "cov(Intercept,Days)", "var(Days)", "sigma"]
    np.testing.assert_allclose(res.params, [251.4051, 10.46729, *components, 25.59182], rtol=2e-5)
    assert res.llf == pytest.approx(llf, abs=1e-6)
    assert (res.k_params, res.df_model, res.df_resid) == (6, 1, 178)
    assert res.bic == pytest.approx(-2 * llf + 6 * np.log(180))
    assert ("REML" in res.summary().as_text()) == reml


@both
def test_agrees_with_mixedlm(reml):
    res = fitted(reml)
    peer = MixedLM.from_formula("y ~ x", FRAME, groups="g", re_formula="~ x").fit(reml=reml, gtol=1e-8)
    assert res.llf == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(res.fe_params, peer.fe_params, rtol=1e-4)
    np.testing.assert_allclose(res.bse[:2], peer.bse_fe, rtol=2e-3)
    np.testing.assert_allclose(res.cov_re, peer.cov_re, rtol=1e-3)
    np.testing.assert_allclose(res.fittedvalues, peer.fittedvalues, atol=1e-3)
    np.testing.assert_allclose(res.resid, peer.resid, atol=1e-3)
    for g in res.random_effects.index:
        np.testing.assert_allclose(res.random_effects.loc[g], peer.random_effects[g], atol=1e-3)
        variances = np.diag(peer.random_effects_cov[g])
        np.testing.assert_allclose(res.random_effects_sd.loc[g] ** 2, variances, rtol=1e-3)


@both
def test_loglike_is_the_dense_one(reml):
    model = build()
    own, params = model.fit(reml=reml).model, np.array([1.0, -1.0, 2.0, -0.7, 0.6, 1.3])
    assert own.loglike(params) == pytest.approx(dense_loglike(FRAME, params, reml), abs=1e-8)
    assert model.loglike(params) == pytest.approx(dense_loglike(FRAME, params, False), abs=1e-8)
    assert np.isnan(own.loglike([1.0, -1.0, 1.0, 2.0, 1.0, 1.0]))


@both
@pytest.mark.parametrize("between", [0.0, 0.3, 0.999])
@pytest.mark.parametrize("method", ["em", "newton", "scoring"])
def test_zero_variance_is_exact_and_prompt(between, reml, method):
    frame = one_way(between)
    res = on_boundary(build(frame, "y ~ 1", "~ 1"), reml=reml, method=method, n_starts=1)
    assert res.converged and res.mle_retvals["iterations"] < 60
    assert res.params["var(Intercept)"] == res.icc == 0
    assert res.mle_retvals["boundary"] == ["var(Intercept)"] and np.isnan(res.bse["var(Intercept)"])
    sigma = frame.y.std(ddof=int(reml))
    np.testing.assert_allclose(res.bse.dropna(), sigma / np.sqrt([40, 2 * (40 - reml)]), rtol=1e-5)
    assert not res.random_effects.to_numpy().any()
    assert "boundary" in res.summary().as_text()
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-9)
    assert res.model.score(res.params)[1] < 0


def lines(intercepts, slopes):
    """Twelve groups whose least-squares lines differ exactly by these multiples of one normal draw."""
    rng, x = np.random.default_rng(2), np.arange(-3.0, 4.0)
    noise, draw = rng.normal(size=(12, 7)), rng.normal(size=(12, 1))
    noise -= noise.mean(axis=1, keepdims=True) + np.outer(noise @ x, x) / (x @ x)
    y = 1 + x + draw * (intercepts + slopes * x) + noise
    return pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 12), "g": np.repeat(np.arange(12), 7)})


@pytest.mark.parametrize(
    ("spreads", "zero", "rest"), [((2, 0), "x", "~ 1"), ((0, 2), "Intercept", "~ 0 + x")]
)
def test_one_variance_of_two_is_zero(spreads, zero, rest):
    frame = lines(*spreads)
    res, smaller = on_boundary(build(frame)), build(frame, re_formula=rest).fit()
    assert (res.cov_re[zero] == 0).all()
    assert set(res.mle_retvals["boundary"]) == {f"var({zero})", "cov(Intercept,x)"}
    pd.testing.assert_series_equal(res.bse.dropna(), smaller.bse, rtol=1e-5)


@pytest.mark.parametrize(("sign", "reml"), [(1, True), (-1, False)])
def test_perfect_correlation(sign, reml):
    frame = lines(2, sign).iloc[3:]
    res = on_boundary(build(frame), reml=reml)
    a, b, c = res.params.iloc[2:5]
    assert res.converged and b / np.sqrt(a * c) == pytest.approx(sign, abs=1e-14)
    assert list(res.bse.index[res.bse.isna()]) == res.mle_retvals["boundary"] == ["cov(Intercept,x)"]

    def held(free):
        return dense_loglike(frame, np.insert(free, 3, sign * np.sqrt(free[2] * free[3])), reml)

    free, errors = res.params.drop("cov(Intercept,x)").to_numpy(), res.bse.dropna().to_numpy()
    assert np.abs(jacobian(held, free, errors / 100) * errors).max() < 1e-5
    hessian = jacobian(lambda at: jacobian(held, at, errors / 100), free, errors / 100)
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian))), errors, rtol=1e-4)


def test_sigma_on_the_boundary():
    """With two rows a group, a line of its own fits each, and the likelihood stays finite at sigma = 0."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 2)
    x, b = rng.normal(size=60), rng.normal(size=(30, 2))[g]
    frame = pd.DataFrame({"y": b[:, 0] + b[:, 1] * x + 0.1 * rng.normal(size=60), "x": x, "g": g})
    res = on_boundary(build(frame), n_starts=1)
    assert res.converged and res.mle_retvals["boundary"] == ["sigma"] and res.bse[:-1].notna().all()
    assert res.llf == pytest.approx(dense_loglike(frame, np.r_[res.params[:-1], 0], True), abs=1e-7)


@pytest.mark.parametrize("tilt", [0, 1])
def test_variances_of_very_different_sizes(tilt):
    """Once the groups' levels dwarf all else, their variance is as if from 25 exact observations."""
    large, huge = (
        build(FRAME.assign(y=FRAME.y + k * FRAME.level * (1 + tilt * FRAME.x))).fit() for k in (1e4, 1e7)
    )
    assert huge.converged
    assert (huge.bse / huge.params)["var(Intercept)"] == pytest.approx(np.sqrt(2 / 24), rel=1e-4)
    assert huge.bse["sigma"] == pytest.approx(large.bse["sigma"], rel=1e-3)


def test_a_start_on_the_boundary_leaves_it():
    assert build().fit([0, 0, 0, 0, 0, 1]).llf == pytest.approx(fitted().llf, abs=1e-8)
    with pytest.raises(em.DataError, match="semidefinite"):
        build().fit([0, 0, 1, 2, 1, 1])


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.1), (0, 0.2), (0, 0.3), (1, 0.15)])
def test_finds_the_higher_of_two_maxima(seed, noise):
    """x has one slope between groups and another within, and each can be a maximum."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(30), 2)
    centre = 4 * rng.normal(size=30)[g]
    x = centre + rng.normal(size=60)
    frame = pd.DataFrame({"y": centre + noise * rng.normal(size=60), "x": x, "g": g})

    def loss(log_ratio):
        factor = np.linalg.cholesky(np.eye(60) + np.exp(log_ratio) * (g[:, None] == g))
        white = np.linalg.solve(factor, np.column_stack([np.ones(60), x, frame.y]))
        squares = np.linalg.lstsq(white[:, :2], white[:, 2], rcond=None)[1][0]
        return 30 * (np.log(2 * np.pi * squares / 60) + 1) + np.log(np.diag(factor)).sum()

    grid = np.linspace(-20, 10, 91)
    losses = np.array([loss(at) for at in grid])
    assert (np.diff(np.sign(np.diff(losses))) != 0).sum() >= 2
    best = grid[losses.argmin()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HessianInversionWarning)
        res = build(frame, re_formula="~ 1").fit(reml=False)
    assert res.llf == pytest.approx(
        -optimize.minimize_scalar(loss, bounds=(best - 1, best + 1)).fun, abs=1e-6
    )


@pytest.mark.parametrize("method", ["plain_em", "newton", "scoring", "bfgs", "cg", "steepest", "coordinate"])
def test_every_method_reaches_the_maximum(method):
    res = build().fit(method=method, n_starts=1)
    assert res.converged
    assert res.llf == pytest.approx(fitted().llf, abs=1e-7)


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning):
        assert not build().fit([0, 0, 1, 0, 1, 5], method="plain_em", maxiter=2).converged


def test_sandwiches_are_over_groups():
    model, louis = build(), fitted(False)
    params, bread = louis.params.to_numpy(), louis.cov_params().to_numpy()
    parts = [part for _, part in FRAME.groupby("g")]
    scores = jacobian(lambda at: [dense_loglike(part, at, False) for part in parts], params, 1e-3)
    sums = pd.DataFrame(scores).groupby(np.arange(25) // 2).sum().to_numpy()
    for options, expected in [
        ({"cov_type": "HC0"}, bread @ scores.T @ scores @ bread),
        ({"cov_type": "opg"}, np.linalg.inv(scores.T @ scores)),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": FRAME.g // 2, "use_correction": False}},
            bread @ sums.T @ sums @ bread,
        ),
    ]:
        assert relative_gap(model.fit(reml=False, **options).cov_params().to_numpy(), expected) < 1e-5
    with pytest.raises(em.DataError, match="inside one cluster"):
        model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(len(FRAME)) % 7})


def test_restricted_group_scores_add_up():
    problem = build()._with_reml(True).fitting_problem().problem
    theta = np.random.default_rng(0).normal(size=problem.n_params)
    np.testing.assert_allclose(problem.unit_scores(theta)[0].sum(axis=1), problem.score(theta)[1], rtol=1e-9)


def test_a_bootstrap_replicate_is_the_fit_of_the_groups_drawn():
    res = build().fit(cov_type="bootstrap", cov_kwds={"reps": 3, "rng": 4}, n_jobs=1)
    seed = np.random.default_rng(4).integers(2**63)
    drawn = np.random.default_rng(seed).integers(25, size=25)
    frame = pd.concat([FRAME[FRAME.g == g].assign(g=j) for j, g in enumerate(drawn)])
    np.testing.assert_allclose(res.bootstrap_params.iloc[0], build(frame).fit().params, rtol=1e-6)


def test_prediction_is_kriging():
    res = fitted()
    new = pd.DataFrame({"x": [0.5, -1.0, 2.0, np.nan], "g": [3, 7, 99, 3]}, index=list("abcd"))
    x, y, variance = dense(pd.concat([FRAME, new[:3]]), res.params.to_numpy())
    n, beta, sigma = len(FRAME), res.fe_params.to_numpy(), res.params["sigma"]
    weights = np.linalg.solve(variance[:n, :n], variance[:n, n:]).T
    mean, slopes = x[n:] @ beta + weights @ (y[:n] - x[:n] @ beta), x[n:] - weights @ x[:n]
    fixed = res.cov_params().to_numpy()[:2, :2]
    spread = np.diag(variance[n:, n:] - weights @ variance[:n, n:] + slopes @ fixed @ slopes.T)
    table = res.get_prediction(new).summary_frame()
    np.testing.assert_allclose(res.predict(new), [*mean, np.nan])
    np.testing.assert_allclose(table["mean_se"][:3], np.sqrt(spread - sigma**2))
    np.testing.assert_allclose(table["obs_ci_upper"][:3], stats.norm.ppf(0.975, mean, np.sqrt(spread)))
    assert list(table.index) == list("abcd") and table.loc["d"].isna().all()

    population = res.get_prediction(new[:3], which="population").summary_frame()
    np.testing.assert_allclose(population["mean"], x[n:] @ beta)
    np.testing.assert_allclose(population["mean_se"] ** 2, np.diag(x[n:] @ fixed @ x[n:].T))
    assert population.loc["c", "obs_ci_upper"] == pytest.approx(table.loc["c", "obs_ci_upper"])
    with pytest.warns(UserWarning, match="no groups"):
        np.testing.assert_allclose(res.predict(new[["x"]])[:3], population["mean"])
    np.testing.assert_allclose(res.predict(new[["x"]], groups=new.g), res.predict(new))
    with pytest.warns(ValueWarning, match="only in type"):
        res.predict(new.assign(g=new.g.astype(str)))


def test_icc_and_marginal_effects():
    res = fitted()
    variance = np.diag(dense(FRAME, res.params.to_numpy())[2]).mean()
    assert res.icc == pytest.approx(1 - res.params["sigma"] ** 2 / variance)
    effects = res.get_margeff()
    assert (effects.margeff["x"], effects.margeff_se["x"]) == pytest.approx((res.params["x"], res.bse["x"]))


def test_arrays_give_the_same_fit():
    design, expected = np.stack([np.ones(len(FRAME)), FRAME.x], axis=1), fitted()
    y, g = FRAME.y.to_numpy(), FRAME.g.to_numpy()
    res = em.RandomEffects(y, design, groups=g, re_formula=design).fit()
    np.testing.assert_allclose(res.params, expected.params)
    np.testing.assert_allclose(
        res.predict(design[:4], groups=g[:4], re_formula=design[:4]), expected.predict()[:4]
    )
    res, expected = em.RandomEffects(y, design, groups=g).fit(), build(re_formula="~ 1").fit()
    np.testing.assert_allclose(res.predict(design[:4], groups=g[:4]), expected.predict()[:4])
    with pytest.warns(UserWarning, match="no groups"):
        np.testing.assert_allclose(res.predict(design[:4]), expected.predict(which="population")[:4])


def test_awkward_tables():
    frame = FRAME.assign(g=pd.Categorical("id" + FRAME.g.astype(str)).add_categories("unused"), sigma=FRAME.w)
    frame.index = frame.index[::-1] * 2
    frame.loc[0, "g"], frame.loc[2, "x"] = np.nan, np.nan
    before, res = frame.copy(), build(frame, "y ~ sigma").fit()
    pd.testing.assert_frame_equal(frame, before)
    assert res.params.index.is_unique and res.resid.index.equals(frame.index[:-2])
    assert res.llf == pytest.approx(build(FRAME[:-2], "y ~ w").fit().llf)
    again = pickle.loads(pickle.dumps(res))
    pd.testing.assert_series_equal(again.predict(frame)[:-2], res.fittedvalues)
    assert again.summary().as_text() == res.summary().as_text()


def test_no_fixed_effects():
    res = build(formula="y ~ 0").fit()
    assert res.llf == pytest.approx(dense_loglike(FRAME, np.r_[0, 0, res.params], False))
    assert np.isfinite(res.get_prediction(FRAME[:2]).summary_frame().to_numpy()).all()


@both
def test_epoch_seconds(reml):
    res = fitted(reml)
    other = build(FRAME.assign(x=1.7e9 + 3600 * FRAME.x, y=FRAME.y + 1e7)).fit(reml=reml)
    assert other.llf == pytest.approx(res.llf - reml * np.log(3600), abs=1e-6)
    assert other.bse["var(x)"] * 3600**2 == pytest.approx(res.bse["var(x)"], rel=1e-6)
    assert other.icc == pytest.approx(res.icc, rel=1e-7)
    np.testing.assert_allclose(other.get_prediction().se, res.get_prediction().se, rtol=1e-3)


def test_compare():
    reml, ml = build(formula="y ~ x + w").fit(), build(formula="y ~ x + w").fit(reml=False)
    same = build(FRAME[::-1], "y ~ w + x", "~ 1").fit()
    line = em.MixtureRegression.from_formula("y ~ x", FRAME, n_components=1).fit()
    assert em.compare([reml, same])["aic"].idxmin() == 0
    assert em.compare([line, ml, fitted(False)])["aic"].idxmax() == 0
    for formula in ("y ~ x", "y ~ x + level", "y ~ x + I(2 * w)"):
        with pytest.raises(em.DataError, match="different fixed effects"):
            em.compare([reml, build(formula=formula).fit()])
    for pair in ([reml, ml], [ml, reml], [line, reml]):
        with pytest.raises(em.DataError, match="one is a REML fit"):
            em.compare(pair)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: em.RandomEffects.from_formula("y ~ x", FRAME), "needs groups"),
        (lambda: build(FRAME.assign(g=1)), "single group"),
        (lambda: build(FRAME.assign(y=1.0)), "constant"),
        (lambda: build(formula="y + w ~ x"), "one uncensored response"),
        (lambda: build(formula="Tobit(y) ~ x"), "one uncensored response"),
        (lambda: build(formula="y ~ x + (1 + x | g)"), "lme4's notation"),
        (lambda: build(re_formula="~ 0"), "re_formula has 0 columns"),
        (lambda: build(re_formula="~ x + I(2 * x)").fit(), "collinear.*re_formula"),
        (lambda: build(formula="y ~ x + I(2 * x)").fit(), "collinear"),
        (lambda: build(FRAME.assign(g=FRAME.index), re_formula="~ 1").fit(), "told from the residual"),
        (lambda: build(FRAME.assign(x=FRAME.g % 2)).fit(), "constant in each group"),
        (lambda: build(formula="y ~ C(g)", re_formula="~ 1").fit(), "already fit each group"),
        (lambda: build(FRAME.assign(y=FRAME.level)).fit(), "does not vary within groups"),
        (lambda: build(FRAME.assign(y=3 * FRAME.x)).fit(), "exactly"),
        (lambda: build().fit(reml="no"), "True or False"),
        (lambda: build().fit(relm=False), "Did you mean 'reml'"),
        (lambda: build().fit(method="variational"), "for mixtures"),
        (lambda: build().fit(method="secant"), "one parameter"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(em.DataError, match=message):
        attempt()

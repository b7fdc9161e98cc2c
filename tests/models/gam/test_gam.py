"""Additive models, against R's gam, statsmodels' GLM and dense linear algebra."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import brentq
from scipy.special import expit
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools import sm_exceptions

import emstats as em
from emstats.models.gam.backfitting import Backfitting
from emstats.smoothers import local
from tests.smoothers.test_smoothers import spline_matrix, without_line


def simulate(n=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    frame = pd.DataFrame(
        {"x": x, "z": x + rng.random(n), "g": rng.choice(list("abc"), n)}, 3 * np.arange(n)[::-1]
    )
    eta = np.sin(6 * frame.x) + 0.3 * frame.z
    return frame.assign(
        y=rng.normal(eta, 0.3),
        binary=rng.binomial(1, expit(eta)),
        wins=rng.binomial(5, expit(eta)),
        losses=lambda rows: 5 - rows.wins,
        count=rng.poisson(rng.gamma(3, np.exp(eta))),
        size=rng.gamma(3, np.exp(eta)),
        repeats=rng.integers(0, 4, n),
        time=rng.uniform(1, 3, n),
        clinic=rng.integers(0, 25, n),
    )


DATA = simulate()


def fit(formula, data=DATA, fitting=None, **options):
    return em.GAM.from_formula(formula, data, **options).fit(**(fitting or {}))


def test_fits_agree_with_rs_gam():
    formula = "Kyphosis ~ s(Age, df=3) + s(Start, df=3) + Number"
    res = fit(formula, em.datasets.load("kyphosis"), family="binomial")
    assert (res.deviance, res.aic, res.df_resid) == pytest.approx((48.1876, 64.1876, 73), abs=1e-3)
    np.testing.assert_allclose(res.params.iloc[1:], [0.01206428, -0.17886967, 0.32579403], rtol=1e-3)
    res = fit("Ozone ~ s(Solar_R, 4) + s(Wind, 4) + s(Temp, 4)", em.datasets.load("airquality"))
    assert (res.deviance, res.scale, res.aic) == pytest.approx((29781.38, 303.8914, 963.7282), rel=1e-5)
    assert res.edf.tolist() == [4, 4, 4]


@pytest.mark.parametrize("fitting", [{}, {"cov_type": "HC0"}, {"cov_type": "cluster"}], ids=str)
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", sm.families.Gaussian(), {"offset": DATA.time}),
        ("binary", sm.families.Binomial(sm.families.links.Probit()), {}),
        ("wins + losses", sm.families.Binomial(), {}),
        ("count", sm.families.Poisson(), {"exposure": DATA.time}),
        ("size", sm.families.Gamma(sm.families.links.Log()), {}),
    ],
)
def test_with_straight_splines_it_is_a_glm(response, family, options, fitting):
    fitting = fitting | ({"cov_kwds": {"groups": DATA.clinic}} if "cluster" in fitting.values() else {})
    res = fit(f"{response} ~ s(x, df=1) + z + g", fitting=fitting, family=family, **options)
    peer = smf.glm(f"{response} ~ center(x) + z + g", DATA, family=family, **options).fit(
        tol=1e-12, **fitting
    )
    np.testing.assert_allclose(res.params.iloc[:5], peer.params, atol=1e-5)
    np.testing.assert_allclose(res.bse.iloc[:5], peer.bse, rtol=1e-5)
    limits = peer.get_prediction(DATA, **options).conf_int()
    np.testing.assert_allclose(res.get_prediction().conf_int(), limits, atol=1e-4)
    line = fit(f"{response} ~ x + z + g", family=family, **options)
    for name in ("deviance", "scale", "df_resid", "df_model"):
        assert [getattr(res, name), getattr(line, name)] == pytest.approx([getattr(peer, name)] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", "gaussian"),
        ("count", "negative_binomial"),
        ("y", "student_t"),
        ("size", "gamma"),
        ("size", "weibull"),
    ],
)
def test_it_compares_with_a_one_component_mixture(response, family):
    data = DATA.assign(y=DATA.y + np.random.default_rng(0).standard_t(2, len(DATA)))
    line = fit(f"{response} ~ s(x, df=1)", data, family=family)
    mixture = em.MixtureRegression.from_formula(
        f"{response} ~ center(x)", data, family=family, n_components=1
    ).fit()
    table = em.compare([line, mixture, fit(f"{response} ~ s(x, df=4)", data, family=family)])
    np.testing.assert_allclose(table.iloc[0], table.iloc[1], atol=1e-6)
    assert table.aic.idxmin() == 2
    np.testing.assert_allclose(line.params, mixture.params, rtol=1e-3)
    np.testing.assert_allclose(line.bse, mixture.bse, rtol=0.12)
    limits = [res.get_prediction(data[:5]).conf_int(obs=True) for res in (line, mixture)]
    np.testing.assert_allclose(*limits, rtol=0.05)


def test_backfitting_and_bands_equal_the_dense_penalised_solution():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": np.arange(50) / 50, "w": rng.normal(size=50)})
    # Nearly the same curve twice, which plain backfitting would take thousands of sweeps to share out.
    data["z"] = (data.x + rng.normal(0, 0.04, 50)).rank() / 50
    data["y"] = np.sin(6 * data.x) + data.w + rng.normal(0, 0.2, 50)
    res = fit("y ~ s(x, df=5) + s(z, df=3) + w", data)
    grid, ones, centred = np.arange(50) / 50, np.ones(50), np.linalg.svd(np.ones((1, 50)))[2][1:].T
    design, penalty = [np.column_stack([ones, data.w])], np.zeros((100, 100))
    for name, df, at in (("x", 5, slice(2, 51)), ("z", 3, slice(51, 100))):
        log_penalty = brentq(lambda value, df=df: np.trace(spline_matrix(grid, ones, value)) - df - 1, -12, 2)
        roughness = np.linalg.inv(spline_matrix(grid, ones, log_penalty)) - np.eye(50)
        penalty[at, at] = centred.T @ roughness @ centred
        design.append(centred[data[name].rank().astype(int) - 1])
    design = np.hstack(design)
    inverse = np.linalg.inv(design.T @ design + penalty)
    np.testing.assert_allclose(res.fittedvalues, design @ inverse @ design.T @ data.y, atol=1e-6)
    assert res.mle_retvals["sweeps"] < 40
    errors = np.sqrt(res.scale * np.diag(design @ inverse @ design.T))
    np.testing.assert_allclose(res.get_prediction().se, errors, rtol=1e-3)
    assert res.bse["w"] == pytest.approx(np.sqrt(res.scale * inverse[1, 1]), rel=1e-3)
    band = np.sqrt(res.scale * np.diag(centred @ inverse[2:51, 2:51] @ centred.T))
    np.testing.assert_allclose(res.partial_effects("s(x, df=5)", at=data.x).se, band, rtol=1e-3)


def test_loess_errors_less_their_bias_are_those_of_its_hat_matrix(monkeypatch):
    monkeypatch.setattr(local, "posterior_square", lambda signal, _: (np.diag(0 * signal), 0.0))
    data, formula = DATA[:16], "y ~ lo(x, span=0.8) + rl(z, span=0.9)"
    res = fit(formula, data)
    hat = np.array(
        [fit(formula, data.assign(y=unit), family="gaussian").fittedvalues for unit in np.eye(16)]
    ).T
    np.testing.assert_allclose(res.get_prediction().se, np.sqrt(res.scale * (hat**2).sum(axis=1)), rtol=1e-4)


def test_term_tests_are_the_t_test_for_a_line_and_hold_their_size():
    res, peer = fit("y ~ x + s(z, df=1)"), smf.ols("y ~ x + z", DATA).fit()
    assert res.smooth_tests.pvalue.item() == pytest.approx(peer.pvalues["z"])
    assert np.isnan(res.smooth_tests.nonlinear_pvalue.item())
    rng, data = np.random.default_rng(0), DATA[:60].round(1)
    samples = (data.assign(y=data.x + rng.normal(size=60)) for _ in range(60))
    tests = [fit("y ~ s(x, df=3) + lo(z)", sample).smooth_tests for sample in samples]
    assert 0.38 < np.mean([table.nonlinear_pvalue.iloc[0] for table in tests]) < 0.62
    assert 0.38 < np.mean([table.pvalue.iloc[1] for table in tests]) < 0.62
    assert fit("y ~ s(x)").smooth_tests.nonlinear_pvalue.item() < 1e-10


def test_gcv_finds_fast_waves_and_passes_over_rough_accidents():
    rng = np.random.default_rng(0)
    x = rng.random(1500)
    res = fit("y ~ s(x)", {"x": x, "y": np.sin(60 * x) + rng.normal(0, 0.5, 1500)})
    assert np.std(res.fittedvalues - np.sin(60 * x)) < 0.12
    # Here the lowest GCV gives Wind 28 df for its 29 values. mgcv gives 2.76, 2.91 and 3.83.
    res = fit("Ozone ~ s(Solar_R) + s(Wind) + s(Temp)", em.datasets.load("airquality"))
    np.testing.assert_allclose(res.edf, [2.76, 2.91, 3.83], atol=0.15)


@pytest.mark.parametrize("terms", ["s(x) + lo(z)", "ps(x, df=5) + rl(z)", "rmed(x) + z"])
def test_frequency_weights_are_repeated_rows(terms):
    weighted = fit(f"y ~ {terms}", freq_weights="repeats")
    repeated = fit(f"y ~ {terms}", DATA.loc[DATA.index.repeat(DATA.repeats)])
    assert weighted.bic == pytest.approx(repeated.bic)
    pd.testing.assert_series_equal(weighted.bse, repeated.bse)
    pd.testing.assert_frame_equal(weighted.smooth_tests, repeated.smooth_tests)
    np.testing.assert_allclose(weighted.fittedvalues, repeated.predict(DATA), atol=1e-6)


def test_terms_are_centred_add_up_and_survive_pickling():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 3))
    before, formula = data.copy(), "count ~ s(x) + lo(z) + g + bs(clinic, df=4) + repeats:time"
    res = pickle.loads(pickle.dumps(fit(formula, data, family="poisson", exposure="time")))
    pd.testing.assert_frame_equal(data, before)
    terms, used = res.predict(which="terms"), data.dropna()
    np.testing.assert_allclose(terms.mean(), 0, atol=1e-12)
    assert np.ptp(res.predict(which="linear") - terms.sum(axis=1) - np.log(used.time)) < 1e-12
    pd.testing.assert_series_equal(res.predict(data), res.fittedvalues.reindex(data.index))
    pd.testing.assert_series_equal(res.resid, used["count"] - res.fittedvalues)
    effects = res.partial_effects()
    assert set(effects.term) == set(terms) - {"repeats:time"}
    assert ((effects.lower < effects.effect) & (effects.effect < effects.upper)).all()
    for term, column in (("g", "g"), ("bs(clinic, df=4)", "clinic")):
        shown = res.partial_effects(term).set_index("x").effect
        np.testing.assert_allclose(shown[used[column]], terms[term], atol=1e-12)
    np.testing.assert_allclose(res.partial_effects("lo(z)", at=used.z).effect, terms["lo(z)"], atol=1e-12)
    assert "P(linear)" in res.summary().as_text()
    assert res.t_test("g[T.b] = 0").pvalue == pytest.approx(res.pvalues["g[T.b]"])


def test_results_need_no_rows_to_summarise_and_predict():
    res = fit("count ~ s(x) + lo(z) + g", family="poisson")
    light = pickle.loads(pickle.dumps(res))
    light.model = light.model.with_data(light.model.data.without_rows())
    assert light.summary().as_text() == res.summary().as_text()
    pd.testing.assert_frame_equal(light.partial_effects(), res.partial_effects())
    pd.testing.assert_frame_equal(*(r.get_prediction(DATA[:3]).summary_frame() for r in (light, res)))
    assert "lo(z)" in summary_col([res]).as_text()


def test_marginal_effects():
    peer = smf.logit("binary ~ x + g", DATA).fit(disp=0).get_margeff(method="eydx")
    ours = fit("binary ~ x + g", family="binomial").get_margeff(method="eydx")
    np.testing.assert_allclose([ours.margeff, ours.margeff_se], [peer.margeff, peer.margeff_se], rtol=1e-4)
    res = fit("binary ~ s(x, df=4) + z", family="binomial")
    rise = res.predict(DATA.assign(x=DATA.x + 1e-7)) - res.fittedvalues
    assert res.get_margeff().margeff.iloc[0] == pytest.approx(rise.mean() / 1e-7, rel=1e-4)


def test_arrays_and_columns_named_like_smoothers():
    res, exog = fit("y ~ s(x, df=4) + lo(z)"), sm.add_constant(DATA[["x", "z"]])
    arrays = em.GAM(DATA.y.to_numpy(), exog.to_numpy(), smooth={1: "s(df=4)", "x2": "lo"}).fit()
    np.testing.assert_allclose(arrays.predict(exog.to_numpy()), res.fittedvalues)
    assert em.GAM(DATA.y, exog, smooth={"x": "s(4)"}).fit().edf.to_dict() == {"x": 4}
    renamed = DATA.rename(columns={"x": "s", "z": "lo"})
    np.testing.assert_allclose(fit("y ~ s(s, df=4) + lo(lo)", renamed).predict(renamed), res.fittedvalues)
    assert fit("y ~ s(time, df=3) + s + lo", renamed).llf == pytest.approx(
        fit("y ~ s(time, df=3) + x + z").llf
    )


def test_running_medians_resist_outliers_and_own_to_having_no_errors():
    spoilt = DATA.assign(y=DATA.y + 1e3 * (np.arange(200) % 40 == 0))
    res, clean = fit("y ~ rmed(x)", spoilt), fit("y ~ rmed(x)")
    effects = res.partial_effects()
    assert (effects.effect - clean.partial_effects().effect).abs().max() < 0.2
    assert effects[["se", "lower", "upper"]].isna().all(axis=None)
    assert res.get_prediction().se.isna().all() and res.smooth_tests.pvalue.isna().all()
    assert "no standard error" in " ".join(res.summary().notes)
    assert fit("y ~ rmed(x) + rmed(z) + rmed(time)").converged


def test_bootstrap_agrees_with_the_model_and_gives_medians_a_band():
    fitting = {"cov_type": "bootstrap", "cov_kwds": {"reps": 60}, "n_jobs": 1}
    data = DATA.round(1)
    drawn, model = fit("y ~ s(x, df=6) + z", data, fitting), fit("y ~ s(x, df=6) + z", data)
    assert drawn.bootstrap_params.shape == (60, 4)
    assert drawn.bse["z"] == pytest.approx(model.bse["z"], rel=0.25)
    assert drawn.get_prediction().se.mean() == pytest.approx(model.get_prediction().se.mean(), rel=0.2)
    assert fit("y ~ rmed(x)", data, fitting).partial_effects().se.between(0.02, 0.3).all()


@pytest.mark.parametrize("term", ["s(x, df=6)", "s(x)", "lo(x)"])
def test_a_far_outlier_in_the_covariate_leaves_the_shape_alone(term):
    res, rest = fit(f"y ~ {term}", DATA.assign(x=np.append(1e6, DATA.x[1:]))), DATA[1:]
    # The outlier takes over the linear part, which for loess is not the smoother's own.
    assert np.std(without_line(rest.x, res.predict(rest) - fit(f"y ~ {term}", rest).fittedvalues)) < 0.04


@pytest.mark.parametrize("term", ["x", "s(x, df=1)"])
def test_separation_spoils_only_what_it_touches(term):
    data = DATA.assign(binary=DATA.binary * (DATA.g != "c"))
    with pytest.warns(sm_exceptions.PerfectSeparationWarning):
        res = fit(f"binary ~ {term} + g", data, family="binomial")
    rest = fit(f"binary ~ {term} + g", data[data.g != "c"], family="binomial")
    # The constant of a smooth depends on the rows over which it is centred.
    start = int(term != "x")
    pd.testing.assert_series_equal(res.bse.dropna().iloc[start:], rest.bse.iloc[start:], rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "changes", "options", "words"),
    [
        ("binary ~ s(x, df=4)", {"binary": DATA.x > 0.5}, {"family": "binomial"}, "separation"),
        ("binary ~ s(x)", {"binary": abs(DATA.x - 0.5) > 0.2}, {"family": "binomial"}, "separation"),
        ("y ~ s(x, df=4)", {"y": 2 * DATA.x}, {}, "exact but for rounding"),
        ("y ~ ps(x, df=8)", {"x": np.append(1e6, DATA.x[1:])}, {}, "has only"),
        ("y ~ ps(x, segments=4)", {"y": np.sin(12 * DATA.x)}, {}, "too smooth"),
        ("binary ~ s(x, df=4)", {}, {"family": "binomial", "fitting": {"maxiter": 1}}, "did not converge"),
        ("wins ~ s(x, df=4)", {}, {"family": "negative_binomial"}, "alpha: the estimate is on the boundary"),
    ],
)
def test_doubtful_fits_say_so(formula, changes, options, words):
    with pytest.warns(Warning) as caught:
        res = fit(formula, DATA.assign(**changes), **options)
    assert any(words in str(warning.message) for warning in caught)
    assert words in " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ s(x):g", {}, "stand alone"),
        ("y ~ I(2 * s(x))", {}, "stand alone"),
        ("y ~ s(x, z)", {}, "one covariate"),
        ("y ~ s(g)", {}, "numeric"),
        ("y ~ s(binary)", {}, "3 distinct"),
        ("y ~ s(repeats, df=4)", {}, "df=3 or less"),
        ("y ~ s(x, dof=3)", {}, "Did you mean 'df'"),
        ("y ~ s(x, df=0.5)", {}, "df must be"),
        ("y ~ lo(x, span=2)", {}, "span must be"),
        ("y ~ s(x, df=199)", {}, "Too few rows"),
        ("y ~ s(x) + x", {}, "collinear"),
        ("y ~ rmed(x) + x", {}, "collinear"),
        ("y ~ 0 + s(x)", {}, "needs a constant"),
        ("y ~ x", {"smooth": {"x": "s"}}, "for arrays"),
        ("binary ~ rmed(x)", {"family": "binomial"}, "medians"),
        ("y ~ s(x)", {"family": "poisson"}, "counts"),
        ("Surv(time, binary) ~ s(x)", {}, "CensoredRegression"),
        ("y ~ s(x)", {"fitting": {"method": "bfgs"}}, "method='bfgs' does not apply"),
        ("y ~ s(x)", {"fitting": {"n_starts": 5}}, "n_starts=5 does not apply"),
        ("y ~ s(x)", {"fitting": {"cov_type": "opg"}}, "'opg' does not apply"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(em.DataError, match=words):
        fit(formula, **options)


def test_start_params_lead_to_the_same_fit():
    model = em.GAM.from_formula("count ~ s(x, df=4) + z", DATA, family="poisson", link="identity")
    assert model.fit([5, 0, 0]).deviance == pytest.approx(model.fit().deviance, rel=1e-5)
    with pytest.raises(em.FitError, match="start_params"):
        model.fit([-5, 0, 0])


def test_outside_a_gam_s_is_a_centred_natural_regression_spline():
    model = em.MixtureRegression.from_formula("y ~ s(x, df=4)", DATA, n_components=1)
    np.testing.assert_allclose(model.exog[:, 1:].mean(axis=0), 0, atol=1e-12)
    peer, new = smf.ols("y ~ 0 + cr(x, df=5)", DATA).fit(), pd.DataFrame({"x": [-1, 0.3, 2]})
    np.testing.assert_allclose(model.fit().predict(new), peer.predict(new), atol=1e-6)


def test_a_mixture_of_splines_recovers_two_curves():
    rng = np.random.default_rng(0)
    x, second = rng.random(300), rng.random(300) < 0.35
    data = {"x": x, "y": np.where(second, 3 - 4 * x**2, np.sin(5 * x)) + rng.normal(0, 0.1, 300)}
    res = pickle.loads(pickle.dumps(em.MixtureRegression.from_formula("y ~ s(x, df=4)", data).fit()))
    at = np.array([0.1, 0.4, 0.7])
    truth = np.column_stack([np.sin(5 * at), 3 - 4 * at**2])
    np.testing.assert_allclose(res.predict({"x": at}, which="components"), truth, atol=0.08)


@pytest.mark.parametrize("term", ["lo(x)", "ps(x, df=4)", "rl(x)", "rmed(x)", "s(x, df=2.5)"])
def test_other_smoothers_are_refused_in_a_mixture(term):
    with pytest.raises(em.DataError, match="a GAM"):
        em.MixtureRegression.from_formula(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    "term",
    ["bs(x, df=4)", "cr(x, df=3)", "cc(x, df=3)", "te(cr(x, df=3), cr(z, df=3))", "center(x)", "scale(x)"],
)
def test_patsys_transforms_pickle(term):
    res = pickle.loads(pickle.dumps(fit(f"y ~ 0 + {term}")))
    expected = np.asarray(patsy.dmatrix(f"0 + {term}", DATA))[:5] @ res.params.iloc[:-1]
    np.testing.assert_allclose(res.predict(DATA[:5]), expected)


@pytest.mark.parametrize("formula", ["y ~ ps(x) + te(z, w, k=4)", "y ~ rmed(x) + ps(z, df=3)"])
def test_smoothers_are_kept_while_the_weights_change_only_in_scale(formula, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(80, 3)), columns=["x", "z", "w"])
    frame["y"] = 1e3 * rng.normal(np.sin(2 * frame.x) + frame.z * frame.w, 0.3)
    model, rescale, kept = em.GAM.from_formula(formula, frame), Backfitting.rescale, []
    monkeypatch.setattr(Backfitting, "rescale", lambda *given: kept.append(rescale(*given)) or kept[-1])
    res = model.fit()
    assert kept and all(kept)
    monkeypatch.setattr(Backfitting, "rescale", lambda *given: False)
    rebuilt = model.fit()
    assert res.estimate.record.details["sweeps"] == rebuilt.estimate.record.details["sweeps"]
    np.testing.assert_allclose(res.fittedvalues, rebuilt.fittedvalues, atol=1e-4)

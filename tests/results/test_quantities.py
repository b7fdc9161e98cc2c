"""Probabilities, densities, survival curves and quantiles with their errors, and Pearson's residuals."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import emstats as em
from emstats.families.gamma import Gamma
from emstats.families.registry import FAMILIES
from emstats.results.predictive import Component, Predictive
from tests.numerics import jacobian

pytestmark = pytest.mark.filterwarnings("error")


def sample(n=300):
    rng = np.random.default_rng(0)
    x, late = rng.uniform(-1, 1, n), rng.random(n) < 0.6
    t = np.exp(x / 2 + 2 * late) * rng.weibull(3, n)
    d = pd.DataFrame({"x": x, "t": t, "time": np.minimum(t, 9), "event": t < 9, "spent": t * late})
    d["count"], d["s"] = rng.poisson(np.exp(1 + x / 2)) * late, rng.binomial(4, special.expit(x + 1))
    return d.assign(f=4 - d.s, lasts=np.where(late, t, 40), late=late)


FRAME, NEW = sample(), pd.DataFrame({"x": [0.3]})
MODELS = {
    "weibulls": ("Surv(time, event) ~ x", ["weibull"] * 2),
    "inflated": ("count ~ x", ["zero", "poisson"]),
    "hurdle": ("spent ~ x", ["zero", "gamma"]),
    "cure": ("Surv(lasts, late) ~ x", ["weibull", "cured"]),
    "binomial": ("s + f ~ x", ["binomial"]),
}


@functools.cache
def fitted(name):
    formula, family = MODELS[name]
    options = {"family": family, "n_components": len(family), "membership": "~ x" if family[1:] else None}
    return em.MixtureRegression.from_formula(formula, FRAME, **options).fit(n_starts=2)


def naive(name, method, params, at):
    """A method of scipy's distributions, mixed, in the row `NEW`."""
    p = dict(zip(fitted(name).params.index, params, strict=True))
    share, total = special.expit(p["membership.Intercept[1]"] + 0.3 * p["membership.x[1]"]), 0.0
    for k, family in enumerate(MODELS[name][1]):
        mean = np.exp(p.get(f"Intercept[{k}]", -np.inf) + 0.3 * p.get(f"x[{k}]", 0))
        if family == "weibull":
            own = getattr(stats.weibull_min, method)(at, 1 / p[f"sigma[{k}]"], scale=mean)
        else:
            own = getattr(stats.poisson, method)(at, mean)
        total += (share if k else 1 - share) * own
    return total


def check(name, which, at, function):
    res = fitted(name)
    table = res.get_prediction(NEW, which=which, at=at).summary_frame()
    gradient = jacobian(function, res.params, 1e-3)
    assert_allclose(table.predicted, function(res.params))
    assert_allclose(res.predict(NEW, which=which, at=at).iloc[0], table.predicted)
    assert_allclose(table.se**2, np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T), rtol=1e-5)
    # On any scale, a narrow interval is the estimate give or take its error.
    narrow = res.get_prediction(NEW, which=which, at=at).conf_int(alpha=2 * stats.norm.sf(1e-3))
    assert_allclose((narrow - table[["predicted"]].values) / 1e-3, np.outer(table.se, [-1, 1]), rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "which", "method"),
    [
        ("weibulls", "pdf", "pdf"),
        ("weibulls", "survival", "sf"),
        ("inflated", "prob", "pmf"),
        ("inflated", "cdf", "cdf"),
    ],
)
def test_values_and_errors_are_those_of_a_naive_mixture(name, which, method):
    at = [0, 2, 9] if name == "inflated" else [0.5, 3, 12]
    check(name, which, at, lambda params: naive(name, method, params, at))


def test_a_quantile_and_its_error_are_those_of_a_naive_mixture():
    def excess(t, params):
        return naive("weibulls", "cdf", params, t) - 0.7

    check(
        "weibulls", "quantile", [0.7], lambda params: [optimize.newton(excess, 7, args=(params,), tol=1e-10)]
    )


@pytest.mark.parametrize("model", [em.CensoredRegression, em.GAM])
def test_the_band_of_a_lognormal_quantile_is_walds_in_logs(model):
    res, z = model.from_formula("t ~ x", FRAME, family="lognormal").fit(), stats.norm.ppf(0.9)
    line = smf.ols("np.log(t) ~ x", FRAME).fit()
    sigma, at = np.sqrt(line.ssr / len(FRAME)), line.get_prediction(NEW)
    error = sigma * np.sqrt(at.var_pred_mean / line.scale + z**2 / (2 * len(FRAME)))
    found = res.get_prediction(NEW, which="quantile", at=0.9)
    assert_allclose(found.se / found.predicted, error, rtol=1e-5)
    # The band is of the cdf on a Weibull's scale, which is nearly that of the logs.
    assert_allclose(np.log(found.conf_int()[0]), at.predicted + z * sigma + error * [-1.96, 1.96], atol=0.01)


@pytest.mark.parametrize(("name", "point"), [("hurdle", 0), ("inflated", 0), ("binomial", 3), ("cure", 1e9)])
def test_a_quantile_leaves_a_step_where_the_band_of_the_cdf_does(name, point):
    res, options = fitted(name), {"trials": 4} if name == "binomial" else {}
    low, high = res.get_prediction(NEW, which="cdf", at=point, **options).conf_int()[0]
    # Beside a step, a continuous response takes the width of the band from its own quantile.
    near = 0.015 if name in ("hurdle", "cure") else 1e-4
    levels = [1e-4, low - near, low + near, high - near, high + near]
    lower, upper = res.get_prediction(NEW, which="quantile", at=levels, **options).conf_int().T
    assert (upper > point).tolist() == [False, False, True, True, True]
    assert (lower > point).tolist() == [False, False, False, False, True]


def test_quantiles_are_exact_at_any_scale_and_in_few_steps(monkeypatch):
    levels, rows = [1e-12, 0.025, 0.5, 1 - 1e-9], pd.DataFrame({"x": [-300, -1, np.nan, 0.5, 300]})
    res = em.CensoredRegression.from_formula("t ~ x", FRAME, family="gamma").fit()
    shape, calls, tails = res.params["shape"], [], Gamma.log_tails
    expected = stats.gamma.ppf(levels, shape, scale=res.predict(rows).to_numpy()[:, None] / shape)
    assert_allclose(res.predict(rows, which="quantile", at=levels), expected, rtol=1e-8)
    monkeypatch.setattr(Gamma, "log_tails", lambda f, y, *rest: calls.append(len(y)) or tails(f, y, *rest))
    res.predict(which="quantile", at=0.975)
    assert 0 < sum(calls) <= 4 * len(FRAME)


@pytest.mark.parametrize("name", [n for n, f in FAMILIES.items() if f.has_predictor and not f.is_categorical])
def test_a_quantile_is_the_least_value_that_reaches_its_level(name, monkeypatch):
    """Of narrow and wide components, some far apart, beside a point mass, and in several portions."""
    monkeypatch.setattr("emstats.results.quantiles.PORTION", 20)
    family, rng = FAMILIES[name](), np.random.default_rng(0)
    parts = [
        Component(family, rng.normal(size=120), [np.array([log])] * len(family.extras)) for log in (-1.0, 3.0)
    ]
    prior = np.where(np.arange(120) < 20, [[0.5], [0.5], [0.0]], rng.dirichlet([1, 1, 0.3], 120).T)
    levels = np.append(np.full(10, 0.5), special.expit(6 * rng.normal(size=110)).clip(1e-9, 1 - 1e-9))
    parts.append(Component(FAMILIES["zero"](), np.zeros(120), []))
    monkeypatch.setattr(Predictive, "__abstractmethods__", frozenset())
    mixed = Predictive(rows=None, components=parts, prior=prior, trials=20.0 if family.has_trials else 1.0)
    found = mixed.quantile(levels)
    step = 0.5 if family.is_discrete else 1e-9 * np.abs(found) + 1e-300
    (below, above), (reached, left) = mixed.tails(found - step), mixed.tails(found + step)
    assert np.where(levels <= 0.5, below <= levels, above >= 1 - levels).all()
    assert np.where(levels <= 0.5, reached >= levels * (1 - 1e-13), left <= (1 - levels) * (1 + 1e-13)).all()


def test_the_frame_has_a_line_for_each_row_and_point():
    rows = pd.DataFrame({"x": [0.3, np.nan, -1]}, index=list("aab"))
    table = fitted("inflated").get_prediction(rows, which="prob", at=[0, 2]).summary_frame()
    assert table.index.tolist() == [(row, at) for row in "aab" for at in (0, 2)]
    assert table.isna().all(axis=1).tolist() == [False, False, True, True, False, False]
    assert_allclose(
        table[-1:], fitted("inflated").get_prediction(rows[2:], which="prob", at=2).summary_frame()
    )


def test_every_partition_lists_the_same_counts():
    dd, res = pytest.importorskip("dask.dataframe"), fitted("inflated")
    found = res.predict(dd.from_pandas(FRAME[["x"]], npartitions=2), which="prob").compute(scheduler="sync")
    assert found.columns.tolist() == list(range(FRAME["count"].max() + 1))
    assert_allclose(found, res.predict(which="prob"))


def test_the_probability_of_a_level_is_its_mean():
    res = em.MixtureRegression.from_formula("s ~ x", FRAME, family="ordinal", n_components=1).fit()
    assert_allclose(res.get_prediction(NEW, which="prob", at=2).predicted, res.predict(NEW)[2])
    assert_allclose(res.predict(NEW, which="prob", at=[2, 0]), res.predict(NEW)[[2, 0]])


@pytest.mark.parametrize(
    ("which", "at"),
    [
        ("prob", 0.5),
        ("prob", 1e30),
        ("cdf", None),
        ("cdf", "a"),
        ("cdf", [[1]]),
        ("quantile", 50),
        ("mean", 1),
    ],
)
def test_bad_points_are_refused(which, at):
    for method in (fitted("inflated").predict, fitted("inflated").get_prediction):
        with pytest.raises(em.DataError, match=r"\bat\b"):
            method(NEW, which=which, at=at)


@pytest.mark.parametrize("name", [n for n, f in FAMILIES.items() if f.has_predictor and not f.is_categorical])
def test_each_variance_is_that_of_the_familys_draws(name):
    family, m = FAMILIES[name](), np.full(40_000, 0.4)
    values = {"sigma": 0.15, "df": 12.0, "alpha": 0.4}
    extras, trials = [np.log([values.get(e, 5.0)]) for e in family.extras], 7.0 if family.has_trials else 1.0
    drawn = family.draw(m, extras, trials, np.random.default_rng(0)) / trials
    assert_allclose(family.variance(m[:1], extras, trials), drawn.var(), rtol=0.04)


def test_pearson_residuals_of_a_glm_and_of_a_mixture():
    theirs = smf.glm("s + f ~ x", FRAME, family=sm.families.Binomial()).fit(tol=1e-12)
    assert_allclose(fitted("binomial").resid_pearson, theirs.resid_pearson, rtol=1e-6)
    res = fitted("inflated")
    chances, counts = res.predict(which="prob", at=range(40)), np.arange(40)
    variances = chances @ counts**2 - (chances @ counts) ** 2
    assert_allclose(res.resid_pearson, res.resid / np.sqrt(variances))


def test_a_row_of_no_trials_has_no_pearson_residual():
    frame = FRAME.assign(s=FRAME.s * FRAME.late, f=FRAME.f * FRAME.late)
    res = em.CensoredRegression.from_formula("s + f ~ x", frame, family="binomial").fit()
    assert res.resid_pearson.notna().equals(FRAME.late.rename(None))

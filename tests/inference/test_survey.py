"""Sampling weights and survey designs: against R's survey, naive sandwiches, refits and their properties."""

import io
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import emstats as em
from tests.cases.custom import ByMStep
from tests.numerics import jacobian

pytestmark = pytest.mark.filterwarnings("error")


def simulate(n=240):
    """Groups of 3 rows, in 3 strata of 5 PSUs whose labels recur. The domain misses one PSU."""
    rng = np.random.default_rng(0)
    g, x, z = np.arange(n) // 3, rng.uniform(-1, 1, n), rng.normal(size=n)

    def by_group(draw):
        return draw(size=n // 3)[g]

    def with_gaps(values):
        return np.where(rng.random(n) < 0.15, np.nan, values)

    second = by_group(rng.random) < 0.4
    y = np.where(second, 5 - x, 1 + 2 * x) + 0.6 * (rng.normal(size=n) + by_group(rng.normal))
    follow_up, stratum, psu = rng.exponential(30, n), g % 3, g // 3 % 5
    answers = 1 * (rng.random((4, n)) < np.where(second, 0.8, 0.2))
    columns = {
        "w": np.exp(by_group(rng.normal) / 2) * (1 + second),
        "age": (5 * x).round(),
        "repeats": 1 + g % 4 // 2,
        "domain": (by_group(rng.random) < 0.75) & (stratum + psu > 0),
        "time": np.minimum(np.exp(y / 2), follow_up),
        "event": np.exp(y / 2) <= follow_up,
        "count": rng.poisson(np.exp(1 + x)),
        "u": with_gaps(y),
        "v": with_gaps(3 * second + rng.normal(size=n)),
        "distal": with_gaps(second + rng.normal(size=n)),
        "a": with_gaps(answers[0]),
    }
    design = {"g": g, "stratum": stratum, "psu": psu, "size": 8 + 6 * stratum}
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, **design, **columns, **dict(zip("bcd", answers[1:], strict=True))}
    )


FRAME = simulate()
COLUMNS = {name: column.to_numpy() for name, column in FRAME.items()}
X, Y = COLUMNS["x"], COLUMNS["y"]
DESIGN = {"strata": "stratum", "psu": "psu", "fpc": "size"}
SURVEY = {"cov_type": "survey", "cov_kwds": DESIGN}


def log_normal(value, mean, variance):
    return -((value - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def residuals(p, k, y=Y):
    return y - p[f"Intercept[{k}]"] - p[f"x[{k}]"] * X


def line(p, k):
    return log_normal(residuals(p, k), 0, p[f"sigma[{k}]"] ** 2)


def lifetime(p, k):
    z = residuals(p, k, np.log(COLUMNS["time"])) / p[f"sigma[{k}]"]
    exact = log_normal(z, 0, 1) - np.log(p[f"sigma[{k}]"] * COLUMNS["time"])
    return np.where(COLUMNS["event"], exact, special.log_ndtr(-z))


def bivariate(p, k):
    own = {name.removesuffix(f"[{k}]"): value for name, value in p.items()}
    u, v = COLUMNS["u"] - own["mean(u)"], COLUMNS["v"] - own["mean(v)"]
    slope = own["cov(u,v)"] / own["cov(u,u)"] * ~np.isnan(u)
    given_u = log_normal(v, slope * np.nan_to_num(u), own["cov(v,v)"] - slope * own["cov(u,v)"])
    return np.nan_to_num(log_normal(u, 0, own["cov(u,u)"])) + np.nan_to_num(given_u)


def answers(p, k):
    pairs = ((COLUMNS[name], p[f"prob({name},0)[{k}]"]) for name in "abcd")
    return sum((values == 0) * np.log(no) + (values == 1) * np.log1p(-no) for values, no in pairs)


def subject(p, k):
    errors, covariance = residuals(p, k).reshape(-1, 3), p["var(Intercept)"] + p["sigma"] ** 2 * np.eye(3)
    squares = (errors @ np.linalg.inv(covariance) * errors).sum(axis=1)
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def mixed(density):
    def total(p):
        share = p["proportion[0]"]
        return np.logaddexp(np.log(share) + density(p, 0), np.log1p(-share) + density(p, 1))

    return total


def counts(p):
    age = COLUMNS["age"]
    trend = (
        p["age"] * age if "age" in p else p["s(age, df=1)"] * (age - np.average(age, weights=COLUMNS["w"]))
    )
    eta = p["Intercept"] + trend + p["z"] * COLUMNS["z"]
    return COLUMNS["count"] * eta - np.exp(eta) - special.gammaln(COLUMNS["count"] + 1)


class Kind(NamedTuple):
    """A model, and the log-likelihood of each of its units, written naively."""

    model: type
    formula: str
    options: dict
    density: Callable | None = None


KINDS = {
    "lines": Kind(em.MixtureRegression, "y ~ x", {}, mixed(line)),
    "groups": Kind(
        em.MixtureRegression,
        "y ~ x",
        {"groups": "g"},
        mixed(lambda p, k: line(p, k).reshape(-1, 3).sum(axis=1)),
    ),
    "censored": Kind(
        em.CensoredRegression,
        "Surv(time, event) ~ x",
        {"family": "lognormal", "n_components": 2},
        mixed(lifetime),
    ),
    "normals": Kind(em.GaussianMixture, "u + v ~ 1", {}, mixed(bivariate)),
    "normal": Kind(em.MultivariateNormal, "u + v ~ 1", {}, lambda p: bivariate(p, 0)),
    "classes": Kind(em.LatentClass, "a + b + c + d ~ 1", {}, mixed(answers)),
    "growth": Kind(em.GrowthMixture, "y ~ x", {"groups": "g"}, mixed(subject)),
    "linear GAM": Kind(em.GAM, "count ~ age + z", {"family": "poisson"}, counts),
    "straight spline": Kind(em.GAM, "count ~ s(age, df=1) + z", {"family": "poisson"}, counts),
    "spline": Kind(em.GAM, "y ~ s(age) + z", {}),
}


def build(kind="lines", frame=FRAME, **options):
    model, formula, own, _ = KINDS[kind]
    return model.from_formula(formula, frame, **{"sampling_weights": "w", **own, **options})


@cache
def fitted(kind="lines"):
    return build(kind).fit(n_starts=1 if KINDS[kind].model is em.GAM else 3)


def refit(kind="lines", frame=FRAME, design=DESIGN, **options):
    errors = {"cov_type": "HC0"} if design is None else {"cov_type": "survey", "cov_kwds": design}
    return build(kind, frame, **options).fit(None if kind == "spline" else fitted(kind).params, **errors)


def reloaded(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return em.load(io.BytesIO(file.getvalue()))


def assert_same(res, other):
    assert_allclose(res.params, other.params, atol=1e-4)
    assert_allclose([*res.bse, res.llf, res.bic], [*other.bse, other.llf, other.bic], 1e-3)
    assert res.bse.notna().any()
    assert res.nobs == other.nobs and isinstance(res.nobs, int)


def notes(res):
    return " ".join(res.summary().as_text().split())


def design_variance(influence, units):
    """Of a total over the `units`, a table with a row for each row of `influence`."""
    variance = 0
    for (_, size), totals in (
        pd.DataFrame(influence)
        .groupby([units[name].to_numpy() for name in ("stratum", "size", "psu")])
        .sum()
        .groupby(level=[0, 1])
    ):
        variance += (1 - len(totals) / size) * len(totals) * totals.var()
    return variance.to_numpy()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if KINDS[kind].density])
def test_errors_are_the_sandwich_of_a_naive_density(kind):
    res = fitted(kind)
    free = [name for name in res.params.index if name != "proportion[1]" and ",1)" not in name]
    units = FRAME[::3] if "groups" in KINDS[kind].options else FRAME
    present = units[["u", "v"]].notna().any(axis=1) if kind.startswith("normal") else slice(None)
    weights, point = (units.w / units.w[present].mean()).to_numpy(), res.params[free].to_numpy()

    def density(values):
        return KINDS[kind].density(dict(zip(free, values, strict=True)))

    def score(values):
        return [weights @ (density(values + step) - density(values - step)) / 2e-5 for step in steps]

    steps = 1e-5 * np.eye(len(free))
    hessian = np.array([np.subtract(score(point + step), score(point - step)) / 2e-5 for step in steps])
    influence = weights[:, None] * jacobian(density, point, 1e-5) @ np.linalg.inv(hessian)
    assert res.cov_type == "HC0" and res.llf == pytest.approx(weights @ density(point))
    assert_allclose(influence.sum(axis=0), 0, atol=1e-4)
    assert_allclose(res.bse[free] ** 2, (influence**2).sum(axis=0), 1e-3)
    assert_allclose(refit(kind).bse[free] ** 2, design_variance(influence, units), 1e-3)


# The slopes' errors and degf of svyglm(count ~ x + v, subset(svydesign(...), domain), quasipoisson).
BY_R = [
    (DESIGN, [0.099260004, 0.030220327], 11),
    ({"strata": "stratum", "fpc": 300}, [0.088091244, 0.029382247], 143),
    ({"psu": "g"}, [0.104268411, 0.032642631], 56),
    ({}, [0.102896390, 0.034229474], 145),
]


@pytest.mark.parametrize(("design", "errors", "df"), BY_R)
def test_a_domain_with_gaps_agrees_with_r(design, errors, df):
    options = {"family": "poisson", "n_components": 1, "sampling_weights": "w", "subset": FRAME.domain}
    model = em.MixtureRegression.from_formula("count ~ x + v", FRAME, **options)
    res = model.fit(cov_type="survey", cov_kwds=design)
    assert_allclose(res.bse[1:], errors, 1e-6)
    assert f"leave {df} degrees of freedom" in notes(reloaded(res, remove_data=True))


@pytest.mark.parametrize("kind", KINDS)
def test_weights_have_no_scale_and_a_zero_is_outside_the_domain(kind):
    res = refit(kind, FRAME.assign(w=1e-6 * FRAME.w), subset=FRAME.domain)
    zeros = refit(kind, FRAME.assign(w=1e9 * FRAME.w * FRAME.domain))
    assert_same(zeros, res)
    assert zeros.estimate.notes == res.estimate.notes
    assert_allclose(em.compare([res, zeros]).delta_bic, 0, atol=1e-4)
    assert_same(refit(kind, FRAME.assign(w=7.0), None), refit(kind, design=None, sampling_weights=None))


@pytest.mark.parametrize("kind", ["lines", "groups", "normals", "classes", "growth", "spline"])
def test_frequency_weights_are_repeated_rows(kind):
    long = FRAME.loc[FRAME.index.repeat(FRAME.repeats)]
    if kind == "growth":
        long = long.assign(g=2 * long.g + long.groupby(level=0).cumcount())
    for design in (None, {"strata": "stratum"}):
        assert_same(refit(kind, FRAME, design, freq_weights="repeats"), refit(kind, long, design))


@pytest.mark.parametrize("kind", ["lines", "classes", "spline"])
def test_the_bootstrap_draws_units_and_keeps_their_weights(kind):
    # With weights this uneven, errors that took them for counts would be half the size.
    model = build(kind, FRAME.assign(w=np.where(FRAME.g % 4, 1, 30)))
    res = model.fit(fitted(kind).params)
    drawn = model.fit(res.params, cov_type="bootstrap", cov_kwds={"reps": 25}, n_jobs=1)
    assert 0.8 < (drawn.bse / res.bse).median() < 1.3


@pytest.mark.parametrize("options", [{"outcome": "distal ~ 1"}, {"membership": "~ distal", "method": "ml"}])
def test_three_step_errors_are_those_of_refits_with_each_psu_a_little_heavier(options):
    frame = FRAME.assign(psu=FRAME.psu % 2)
    psus = frame.drop_duplicates(["stratum", "psu"])

    def estimate(weights):
        first = build("lines", frame.assign(w=weights)).fit(fitted().params, tol=1e-18, **SURVEY)
        return em.three_step(first, frame, **options)

    res = estimate(frame.w)
    changes = [
        estimate(frame.w * (1 + 1e-3 * ((frame.stratum == own.stratum) & (frame.psu == own.psu)))).params
        - res.params
        for own in psus.itertuples()
    ]
    assert_allclose(res.bse**2, design_variance(np.array(changes) / 1e-3, psus), 0.01)
    assert res.nobs == frame.distal.count()
    plain, by_rows = (em.three_step(refit(design=design), FRAME, **options) for design in (None, {}))
    assert_allclose(by_rows.bse**2, plain.bse**2 * 240 / 239, 1e-4)


def test_a_joint_test_under_a_design_is_hotellings():
    frame = FRAME[:8]
    res = em.MultivariateNormal.from_formula("x + z ~ 1", frame).fit(cov_type="survey")
    mean = frame[["x", "z"]].mean()
    ratio = 8 * mean @ np.linalg.solve(frame[["x", "z"]].cov(), mean) * 6 / (7 * 2)
    assert reloaded(res).wald_test(np.eye(5)[:2]).pvalue == pytest.approx(stats.f.sf(ratio, 2, 6))
    with pytest.raises(em.DataError, match="2 degrees of freedom, too few for a joint test of 3"):
        refit(design={"psu": "stratum"}).wald_test(np.eye(8)[:3])


def test_three_step_tests_allow_for_the_degrees_of_freedom_of_the_design():
    res = reloaded(em.three_step(refit(design={"psu": "stratum"}), FRAME, outcome="distal ~ z + b"))
    tests = res.equality
    assert tests.pvalue["z"] == pytest.approx(2 * stats.t.sf(np.sqrt(tests.chi2["z"]), 2))
    assert tests.loc["all terms"].isna().tolist() == [True, False, True]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_uneven_weights_do_not_pass_for_signal_in_a_spline(family):
    rng = np.random.default_rng(1)
    x, weights = rng.integers(30, size=600), np.where(np.arange(600) % 10, 1, 30)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(3, 600) + rng.random(600) * (family == "gaussian")})
    res = em.GAM.from_formula("y ~ s(x)", frame, family=family, sampling_weights=weights).fit()
    assert res.smooth_tests.edf.item() < 4 and res.smooth_tests.pvalue.item() > 0.05


def test_a_smooth_test_has_the_degrees_of_freedom_of_the_design():
    res = refit("straight spline")
    assert res.smooth_tests.pvalue.item() == pytest.approx(
        2 * stats.t.sf(abs(res.tvalues["s(age, df=1)"]), 12), rel=1e-3, abs=0
    )


def test_a_penalised_refit_has_the_sandwich_and_folds_take_weights_of_any_scale():
    options = {"n_starts": 2, "n_jobs": 1}
    res = build().fit_regularized(alpha=1e-4, refit=True, **options)
    assert_same(res, fitted())
    assert "without penalty. Sandwich standard errors" in notes(res)
    small, large = (
        build(frame=FRAME.assign(w=FRAME.w * scale), n_components=1).fit_regularized(tuning="cv", folds=3)
        for scale in (1e-6, 1e9)
    )
    assert_same(small, large)
    assert "chosen by: Pseudo-CV" in notes(small)


def test_random_effects_follow_a_design_and_a_custom_model_refuses_one():
    model = em.RandomEffects.from_formula("y ~ x", FRAME, groups="g")
    with pytest.warns(UserWarning, match="fpc gives no weights"):
        res = model.fit(reml=False, **SURVEY)
    point = res.params.to_numpy()

    def density(values):
        return subject(dict(zip(["Intercept[0]", "x[0]", "var(Intercept)", "sigma"], values, strict=True)), 0)

    influence = jacobian(density, point, 1e-4) @ np.linalg.inv(
        jacobian(lambda values: jacobian(density, values, 1e-3).sum(axis=0), point, 1e-3)
    )
    assert_allclose(res.bse**2, design_variance(influence, FRAME[::3]), 1e-3)
    with pytest.raises(em.DataError, match="needs a model of a table"):
        ByMStep(FRAME.assign(seen=True)).fit(cov_type="survey")


def test_arrays_keep_incomplete_rows_in_the_design():
    exog = np.column_stack([np.ones(len(X)), COLUMNS["v"]])
    model = em.MixtureRegression(Y, exog, n_components=1, sampling_weights=COLUMNS["w"])
    res = model.fit(cov_type="survey", cov_kwds={"strata": COLUMNS["stratum"]})
    assert "240 sampling units in 3 strata" in notes(res)
    with pytest.warns(UserWarning, match="covers only the rows of the fit"):
        model.fit(cov_type="survey", cov_kwds={"strata": FRAME.stratum[FRAME.v.notna()].to_numpy()})


def test_dask_takes_weights_and_a_design():
    model = build(frame=pytest.importorskip("dask.dataframe").from_pandas(FRAME, 2))
    assert_same(model.fit(fitted().params), fitted())
    assert_same(model.fit(fitted().params, **SURVEY), fitted().model.fit(fitted().params, **SURVEY))


def test_a_saved_fit_refits_and_says_when_it_has_lost_a_part_of_the_design():
    assert_same(reloaded(fitted()).model.fit(fitted().params), fitted())
    model = reloaded(refit(subset=FRAME.domain)).model
    with pytest.warns(UserWarning, match=f"has not kept the {(~FRAME.domain).sum()} rows"):
        model.fit(fitted().params, cov_type="survey", cov_kwds={"strata": FRAME.stratum[FRAME.domain]})


@pytest.mark.parametrize("kind", ["groups", "growth", "classes", "spline"])
def test_new_rows_need_no_weights(kind):
    answer = fitted(kind).predict if kind == "spline" else fitted(kind).predict_proba
    assert_allclose(answer(FRAME.drop(columns="w")), answer(), atol=1e-9)


def test_criteria_are_labelled_and_tests_of_likelihoods_refused():
    selection = em.select_components(build(), [1, 2], n_starts=2, n_jobs=1, **SURVEY)
    assert_same(selection.best, refit())
    assert "Best by Pseudo-BIC" in repr(selection) and "Pseudo-AIC" in notes(selection.best)
    for table in (selection.table, em.compare(selection.results)):
        assert table.columns.name == "pseudo-likelihood"
    with pytest.raises(em.DataError, match="does not hold with sampling_weights"):
        em.bootstrap_lrt(*selection.results.values())
    with pytest.raises(em.DataError, match="does not hold with cov_type='survey'"):
        em.select_components(build(sampling_weights=None), [1, 2], criterion="lrt", **SURVEY)
    with pytest.warns(UserWarning, match="no p-values"):
        fit = fitted("classes").goodness_of_fit()
    assert np.isnan(fit.g2_pvalue) and fit.nobs == FRAME.a.count()


def test_bivariate_residuals_are_of_the_weighted_table():
    counted = refit(
        "classes", FRAME.assign(w=FRAME.w / FRAME.w.mean()), None, sampling_weights=None, freq_weights="w"
    )
    assert_allclose(fitted("classes").bivariate_residuals(), counted.bivariate_residuals(), atol=1e-4)


def test_a_row_without_a_weight_was_not_sampled():
    frame = FRAME.assign(w=FRAME.w.mask(FRAME.index % 9 == 4))
    assert_same(
        refit("lines", frame, {"strata": "stratum"}),
        refit("lines", frame.dropna(subset="w"), {"strata": "stratum"}),
    )
    with pytest.warns(UserWarning, match="'w' is missing in row 4"):
        build("growth", frame)


def test_a_psu_that_was_certain_adds_nothing():
    frame = FRAME.assign(psu=FRAME.psu * (FRAME.stratum > 0), size=np.where(FRAME.stratum, np.inf, 1))
    res = refit("lines", frame)
    assert_same(res, refit("lines", frame.assign(psu=FRAME.psu, size=frame["size"].replace(1, 5))))
    assert "leave 8 degrees of freedom. With so few" in notes(res)


@pytest.mark.parametrize(
    ("kind", "columns", "options", "message"),
    [
        ("lines", {"w": FRAME.w.mask(FRAME.index == 7, -1)}, {}, "'w' is -1 in row 7.*cannot be negative"),
        ("lines", {"w": FRAME.w.mask(FRAME.index == 7, np.inf)}, {}, "'w' is inf in row 7"),
        ("lines", {"w": 0}, {}, "sampling_weights are all zero"),
        ("lines", {"w": 1e308}, {}, "Rescale them"),
        ("groups", {"w": FRAME.index + 5}, {}, "'w' is 6 in row 1.*varies within its group"),
        ("growth", {"psu": FRAME.index + 5}, {}, "'psu' is 6 in row 1.*inside one stratum"),
        ("lines", {"stratum": FRAME.stratum.mask(FRAME.index == 7)}, {}, "'stratum' is nan in row 7"),
        ("lines", {"psu": FRAME.psu * (FRAME.stratum != 1)}, {}, "In 'stratum', the stratum 1 has a single"),
        ("lines", {"size": 0.1}, {}, "'size' is 0.1 in row 0.*not a fraction"),
        ("lines", {"size": FRAME.index + 9}, {}, "'size' is 10 in row 1.*another value"),
        ("lines", {"size": 5}, {}, "whole population"),
        ("lines", {}, {"subset": FRAME.g % 15 == 1}, "lie in one sampling unit"),
        ("lines", {"w": 1 * (FRAME.g % 15 == 1)}, {}, "lie in one sampling unit"),
        ("lines", {}, {"subset": np.r_[0, :200]}, "subset repeats rows"),
    ],
)
def test_refusals(kind, columns, options, message):
    with pytest.raises(em.DataError, match=message):
        refit(kind, FRAME.assign(**columns), **options)


def test_doubtful_designs_and_errors_are_warned_of():
    with pytest.warns(UserWarning, match="'stratum' has labels that differ only in case"):
        refit(frame=FRAME.assign(stratum=FRAME.stratum.map({0: "north", 1: "North", 2: "south"})))
    with pytest.warns(UserWarning, match="'s.age.' varies mostly between sampling units"):
        refit("spline", FRAME.assign(age=FRAME.g % 15))
    for kind, cov_type in [("lines", "opg"), ("spline", "louis")]:
        with pytest.warns(UserWarning, match="takes the sampling weights for counts"):
            build(kind).fit(fitted(kind).params, cov_type=cov_type)
    with pytest.raises(em.DataError, match="'strata', which needs cov_type='survey'"):
        build().fit(cov_kwds=DESIGN)

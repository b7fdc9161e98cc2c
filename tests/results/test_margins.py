"""Effects of the table's own variables, against closed forms and differences of predictions."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import emstats as em
from emstats.formula.portions import portions
from tests.numerics import jacobian

pytestmark = pytest.mark.filterwarnings("error")


def sample(n=200):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(0.5, 3, n), "k": rng.integers(0, 5, n)})
    d["g"], d["group"] = pd.Categorical(rng.choice(list("abc"), n), list("cab")), np.arange(n) // 4
    d["upper"] = rng.random(n) < special.expit(d.x)
    d["y"] = d.x + d.x**2 / 2 + d.z + (d.g == "b") + 8 * d.upper + rng.normal(size=n) / 2
    d["count"] = rng.poisson(np.exp(d.x / 3 + d.z / 5))
    d["wide"], d["gappy"] = np.exp(8 * d.x), d.k.astype("Int64").mask(d.index < 30)
    d["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(d.group, "D")
    return d.set_axis(d.k.to_numpy())


FRAME = sample()
X, Z, K = (FRAME[name].to_numpy() for name in "xzk")


def fit(formula, frame=FRAME, **options):
    return em.CensoredRegression.from_formula(formula, frame, **{"family": "gaussian"} | options).fit()


@functools.cache
def mixture():
    model = em.MixtureRegression.from_formula("y ~ x * g + I(x**2)", FRAME, shared="~ z", membership="~ x")
    return model.fit(n_starts=2)


def slope(predict, name, frame=FRAME, weights=None):
    below, above = (predict(frame.assign(**{name: frame[name] + h})) for h in (-1e-5, 1e-5))
    return np.average(above - below, axis=0, weights=weights) / 2e-5


def naive(params, x, g):
    """The mean of `mixture`, that of its component 1, and the share of that."""
    p = dict(zip(mixture().params.index, params, strict=True))
    terms = {"Intercept": 1, "x": x, "I(x ** 2)": x**2}
    terms |= {f"{a}g[T.{level}]": b * (g == level) for level in "ab" for a, b in (("", 1), ("x:", x))}
    first, second = (sum(p[f"{name}[{k}]"] * v for name, v in terms.items()) + p["z"] * Z for k in (0, 1))
    share = special.expit(p["membership.Intercept[1]"] + p["membership.x[1]"] * x)
    return np.mean([first + share * (second - first), second, share], axis=1)


def test_effects_and_their_errors_are_those_of_a_naive_mixture():
    def effects(params):
        g = FRAME.g.to_numpy(str)
        slopes = (naive(params, X + 1e-4, g) - naive(params, X - 1e-4, g)) / 2e-4
        return np.append(slopes, (naive(params, X, "b") - naive(params, X, "c"))[:2])

    res = mixture()
    table = pd.concat([res.margins(which=w).summary_frame() for w in ("mean", "components", "membership")])
    assert table.index[:4].tolist() == ["x", "g[T.a]", "g[T.b]", "z"]
    found = pd.concat([table.loc[["x", "x[1]"]], table.loc[["g[T.b]", "g[T.b][1]"]]])
    gradient = jacobian(effects, res.params, 1e-3)
    assert_allclose(found["dy/dx"], effects(res.params), rtol=1e-6)
    assert_allclose(found["std err"] ** 2, np.diag(gradient @ res.cov_params().values @ gradient.T), 1e-5)


def test_rows_in_several_portions_give_the_same(monkeypatch):
    res = mixture()

    def found():
        with warnings.catch_warnings(action="ignore"):
            effects = res.margins(), res.margins(at={"g": "b", "x": 1}), res.get_margeff("overall", "eyex")
        return [own.summary_frame() for own in (*effects, res.get_prediction())]

    expected = found()
    for module in ("results.changes", "formula.scenario", "models.mixture.predictive"):
        monkeypatch.setattr(f"emstats.{module}.portions", lambda n_rows, *size: portions(n_rows, 70))
    for one, other in zip(found(), expected, strict=True):
        assert_allclose(one, other, rtol=1e-6, atol=1e-12)


def test_the_levels_of_a_factor_share_the_readings_of_a_wide_design(monkeypatch):
    res, calls = fit("I(count + 1) ~ C(group) + x", family="poisson"), []
    distribution = type(res).distribution
    monkeypatch.setattr(type(res), "distribution", lambda *a, **k: calls.append(1) or distribution(*a, **k))
    found = res.margins().effects
    assert len(found) == 50 and len(calls) < 12
    means = [res.predict(FRAME.assign(group=level)).mean() for level in (0, 13, 49)]
    assert_allclose(found[["group[T.13]", "group[T.49]"]], np.subtract(means[1:], means[0]))


def test_a_mean_that_the_family_cannot_have_is_warned_of_once():
    with warnings.catch_warnings(action="ignore"):
        res = fit("I(count + 3) ~ x + z", family="poisson", link="identity")
    with pytest.warns(ValueWarning, match="cannot have, so the effects are NaN") as caught:
        assert res.margins(at={"x": -100}).effects.isna().all()
    assert len(caught) == 1


def test_at_sets_every_row_to_each_combination():
    res = mixture()
    found = res.margins("x", at={"x": range(2), "g": np.array(["b", "c"]), "z": np.array(2.0)}).effects["x"]
    assert found.index.tolist() == [(0, "b"), (0, "c"), (1, "b"), (1, "c")]
    assert_allclose(found, [slope(res.predict, "x", FRAME[:1].assign(x=x, g=g)) for x, g in found.index])
    for at, centre in (("mean", X.mean()), ("median", np.median(X))):
        assert_allclose(res.margins("x", at=at).effects, slope(res.predict, "x", FRAME.assign(x=centre)))


def test_a_plain_regression_agrees_with_statsmodels():
    theirs = smf.poisson("count ~ C(k > 2) + x", FRAME).fit(disp=0).get_margeff(dummy=True)
    ours = fit("count ~ many + x", FRAME.assign(many=K > 2), family="poisson").margins()
    assert_allclose([ours.effects, ours.bse], [theirs.margeff, theirs.margeff_se], rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "name", "slopes"),
    [
        ("np.log(wide)", "wide", np.exp(-8 * X)),
        ("np.log(z + 1e5)", "z", 1 / (Z + 1e5)),
        ("I((x - 1) * (x > 1))", "x", X > 1),
        ("np.maximum(k - 2, 0)", "k", (K > 2) + (K == 2) / 2),
        ("I(x / z)", "z", -X / Z**2),
        ("standardize(Q('z'))", "z", 1 / Z.std()),
        ("gappy.fillna(0) + gappy.isna()", "gappy", 1.0),
    ],
)
def test_slopes_in_closed_form(term, name, slopes):
    res = fit(f"y ~ {term}")
    assert res.margins().effects[name] == pytest.approx(res.params.iloc[-2] * np.mean(slopes), rel=1e-4)


@pytest.mark.parametrize("method", ["margins", "get_margeff"])
def test_units_origins_and_outliers_cost_no_digits(method):
    for frame in (FRAME.assign(x=X * 1e-12), FRAME.assign(x=X + 1e9), FRAME.assign(y=FRAME.y + 1e10)):
        res = fit("y ~ x", frame)
        found = getattr(res, method)()
        assert_allclose([found.effects["x"], found.bse["x"]], [res.params["x"], res.bse["x"]], rtol=1e-4)
    with warnings.catch_warnings(action="ignore"):
        res = fit("upper ~ x", FRAME.assign(x=np.where(X.max() == X, 1e7, X)), family="binomial")
    expected = res.params["x"] * (res.fittedvalues * (1 - res.fittedvalues)).mean()
    assert getattr(res, method)().effects["x"] == pytest.approx(expected, rel=1e-5)


def test_no_step_leaves_the_range_of_a_spline():
    res = fit("y ~ bs(x, df=4)")
    inside = slope(res.predict, "x", FRAME.assign(x=X.max() - 2e-5))
    assert_allclose(res.margins(at={"x": X.max()}).effects, inside, rtol=1e-4)


@pytest.mark.parametrize("term", ["C(k, Sum)", "C(k, Treatment(3))", "k.astype(int)", "I(1.0 * (k > 0))"])
def test_levels_are_compared_with_the_first_under_any_coding(term):
    res = fit(f"y ~ {term}")
    means, found = res.predict({"k": np.arange(5)}).to_numpy(), res.margins().effects
    assert found.index.tolist() == [f"k[T.{level}]" for level in range(1, 5)]
    assert_allclose(found, means[1:] - means[0])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + I(x > 0)", "jumps of 'I"),
        ("I(x * (x > 1))", "jumps of 'I"),
        ("I(k % 3)", "jumps of 'I"),
        ("x + I(FRAME.x**2)", "not read from the table"),
        ("z + I(x - x.mean())", "left out: 'x' cannot be changed row by row"),
        ("z + np.sqrt(k)", "left out: .* no finite slope where 'k' is 0"),
        ("z + date.dt.day", "left out: 'date' has no slope"),
    ],
)
def test_what_an_effect_leaves_out_is_said(terms, message):
    with warnings.catch_warnings(action="ignore"):
        res = fit(f"y ~ {terms}")
    with pytest.warns(ValueWarning, match=message):
        res.margins()


@pytest.mark.parametrize("smoother", ["rl", "rmed"])
def test_the_slope_of_a_jagged_curve_is_doubted(smoother):
    with warnings.catch_warnings(action="ignore"):
        res = em.GAM.from_formula(f"y ~ {smoother}(x) + z", FRAME).fit()
    res.margins("z")
    for method in (res.margins, res.get_margeff):
        with pytest.warns(ValueWarning, match="jagged"):
            method()


def test_weights_repeat_rows_and_an_exposure_moves_with_its_variable():
    formula, options = "count ~ x * g + z", {"family": "poisson", "exposure": "z"}
    res = fit(formula, freq_weights="k", **options)
    repeated = fit(formula, FRAME.iloc[np.repeat(np.arange(len(K)), K)], **options)
    for at in (None, "median"):
        assert_allclose(
            res.margins(at=at).summary_frame(), repeated.margins(at=at).summary_frame(), 1e-5, 1e-9
        )
    assert_allclose(res.margins("z").effects, slope(res.predict, "z", weights=K), rtol=1e-6)


def test_other_models_follow_their_own_predictions():
    frame = FRAME.assign(level=FRAME["count"].clip(upper=2))
    for res, options in [
        (em.GAM.from_formula("count ~ s(x, df=3) + z", frame, family="poisson").fit(), {}),
        (
            em.RandomEffects.from_formula("I(y + group) ~ x * z", frame, groups="group").fit(),
            {"which": "population"},
        ),
        (
            em.MixtureRegression.from_formula("level ~ x * z", frame, family="ordinal", n_components=1).fit(),
            {},
        ),
    ]:
        expected = slope(functools.partial(res.predict, **options), "x")
        assert_allclose(res.margins("x").effects, expected, rtol=1e-5)


def test_the_columns_of_arrays_are_variables_and_need_names_of_their_own():
    def built(membership):
        model = em.MixtureRegression(FRAME.y, sm.add_constant(FRAME[["x"]]), membership=membership)
        return model.fit(n_starts=1)

    res = built(sm.add_constant(FRAME[["x"]]))
    assert_allclose(res.margins().effects, res.get_margeff().margeff)
    res = built(sm.add_constant(FRAME[["x"]].assign(x=X + Z)))
    with pytest.raises(em.DataError, match="Rename"):
        res.margins()
    with pytest.warns(ValueWarning, match="Rename"):
        res.get_margeff()


@pytest.mark.parametrize("terms", ["x + I(x**2)", "x * g", "bs(x, df=4)", "x + I(x * z)"])
def test_get_margeff_warns_if_a_variable_feeds_several_columns(terms):
    with pytest.warns(ValueWarning, match=r"from .*'x'.*margins\(\)"):
        fit(f"y ~ {terms}").get_margeff()


def test_get_margeff_is_silent_if_none_does():
    fit("y ~ g + C(k, Sum) + np.log(z) + np.exp(x)").get_margeff()


def test_bad_options_are_refused_by_name():
    res = fit("y ~ x * date.dt.day + np.log(z) + g")
    values = {"x": ["1", np.nan, [], [[1]]], "g": ["d", [{}]], "date": ["soon", 3], "z": [0], "y": [1]}
    for name, value in [(key, each) for key in values for each in values[key]]:
        with pytest.raises(em.DataError, match=f"at.+{name}|'{name}' has no level"):
            res.margins("x", at={name: value})
    for options in ({"at": "zero"}, {"at": [1]}, {"variables": "w"}, {"variables": []}, {"which": "prob"}):
        with pytest.raises(em.DataError, match=next(iter(options))):
            res.margins(**options)

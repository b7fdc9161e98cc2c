"""A formula means what was typed, or the user is told what it means instead."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import emstats as em
from emstats.formula.variation import Covariates
from tests.formula.common import MODELS, one, reloaded, table

pytestmark = pytest.mark.filterwarnings("error")
every_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
DATA = table().assign(
    gap=lambda f: f.g.mask(f.index % 10 == 0),
    grade=lambda f: pd.Categorical(f.g, ["south", "unused", "north", "east"], ordered=True),
    flag=lambda f: f.x > 0,
    other=lambda f: f.z > 3,
    code=lambda f: 2**60 + f.k,
    when=lambda f: pd.date_range("2020", periods=len(f), freq="5h", tz="America/New_York"),
    wait=lambda f: f.when - f.when.min(),
    **{"body.mass": lambda f: f.z, "net-pay": lambda f: f.z},
)
SCORE, LOOKUP = {"east": 1, "north": 2, "south": 5}, np.array([0, 3, 1, 4, 1, 5, 9, 2, 6])


@every_model
@pytest.mark.parametrize(
    ("response", "spelling"),
    [
        ("k + (n - k)", "k + I(n - k)"),
        ("y - z", "I(y - z)"),
        ("y - (z - x)", "I(y - (z - x))"),
        ("y / z", "I(y / z)"),
        ("y * y", "I(y * y)"),
        ("y**2", "I(y**2)"),
        ("(y + z)**2", "I((y + z)**2)"),
        ("y + y", "I(y + y)"),
        ("y + 1", "I(y + 1)"),
        ("y - 1", "I(y - 1)"),
        ("y / 100", "I(y / 100)"),
        ("-y", "I(-y)"),
    ],
)
def test_arithmetic_in_the_response_is_refused_with_its_spelling(build, response, spelling):
    with pytest.raises(em.DataError, match=re.escape(repr(spelling))):
        build("x", DATA, response)


def test_the_spelling_gives_the_right_value():
    res = one("s + I(n - s) ~ 1", {"s": [8, 14, 11, 11], "n": [20] * 4}, family="binomial").fit()
    assert res.params["Intercept"] == pytest.approx(np.log(44 / 36))


@every_model
@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x + x**2", "I(x**2)"),
        ("g * np.log(z)**3", "I(np.log(z)**3)"),
        ("x * x", "I(x**2)"),
        ("x + x:x", "I(x**2)"),
        ("x - z", "I(x - z)"),
        ("x / z", "I(x / z)"),
        ("I(flag + other)", "multiply"),
        ("np.log(1 + ((x > 0) + g.isin(['east'])))", "multiply"),
        ("I(k > 1 & flag)", "brackets"),
    ],
)
def test_an_operator_that_does_not_compute_warns(build, terms, advice):
    with pytest.warns(SpecificationWarning, match=re.escape(advice)):
        build(terms, DATA)


@pytest.mark.parametrize("option", ["shared", "membership"])
def test_the_formulas_of_options_warn_too(option):
    with pytest.warns(SpecificationWarning, match=r"I\(z\*\*2\)"):
        one("y ~ x", DATA, n_components=2, **{option: "~ z**2"})


def test_a_tensor_of_plain_covariates_warns_outside_a_gam():
    with pytest.warns(SpecificationWarning, match="only a product"):
        one("y ~ te(x, z)", DATA)


AS_PATSY = [
    *("(x + z + k)**2", "g / x", "g * x - g:x", "x - 1", "flag | other", "I(flag ^ other)"),
    *("g.map(SCORE)", "I(g == h)", "I(g + h)", "C(g + '_' + h)", "I(g < 'o')", "g.str[0]", "g.str.len()"),
    *("g.replace('east', 'north')", "np.where(g == 'east', h, g)", "g.isin(['east'])", "g + I(g == h):x"),
    *("C(gap.fillna('none'))", "gap.fillna(h)", "np.where(gap.isna(), 'none', gap)"),
    *(
        "I(k & 1)",
        "I(k & 4 == 4)",
        "I((k & id) > 0)",
        "I(k | 4)",
        "I(k.to_numpy() >> 1)",
        "LOOKUP[k]",
        "C(k * 2 + 1)",
        "I((k // 3).astype(str))",
    ),
    *("I(k.astype(str) == '3')", "I(code % 4)", "I(code == 2**60 + 3)", "digits(k * 25)", "initial(g)"),
    *(
        "I(grade >= 'north')",
        "I(grade > 'unused')",
        "grade.cat.codes",
        "when.dt.hour",
        "wait.dt.days",
        "C(when.dt.day > 9)",
    ),
    *("C(g, levels=['south', 'east', 'north'])", "C(k, Poly)", "bs(k, df=4)", "center(k * 2)"),
    "te(cr(x, df=3), cr(z, df=3), constraints='center')",
]


def digits(values):
    return values.astype(str).str.len()


def initial(values):
    return values.str[0] + "."


@pytest.mark.parametrize("terms", AS_PATSY)
def test_expressions_see_the_columns_as_patsy_gives_them(terms):
    expected, model = patsy.dmatrix(terms, DATA), one(f"y ~ {terms}", DATA)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected, atol=1e-12)


@pytest.mark.parametrize("terms", AS_PATSY)
def test_new_rows_are_read_in_the_types_of_the_fit(terms):
    """A single row has few levels, and a table that has been through a file has other types."""
    res = one(f"y ~ {terms}", DATA).fit()
    changed = DATA.astype({"k": float, "g": "category", "h": "category", "gap": "category", "grade": object})
    changed["when"] = DATA.when.dt.tz_convert("UTC")
    for rows in (changed, changed.iloc[[7]], DATA.convert_dtypes().iloc[[10]]):
        assert_allclose(res.predict(rows), res.fittedvalues[rows.index])


def test_flags_and_units_of_time_are_those_of_the_fit():
    res = one("y ~ I(x * ~flag) + center(wait.astype('int64')) + k", DATA).fit()
    rows = DATA.assign(flag=1 * DATA.flag, wait=DATA.wait.dt.as_unit("s"))
    assert_allclose(res.predict(rows), res.fittedvalues)


@pytest.mark.parametrize(
    "term", ["x.replace(np.nan, 0)", "x.combine_first(z)", "np.fmax(x, z)", "np.where(np.isfinite(x), x, 0)"]
)
def test_rows_that_a_term_fills_are_kept(term):
    data = DATA.assign(x=DATA.x.mask(DATA.index % 7 == 3))
    assert_allclose(one(f"y ~ {term}", data).exog, patsy.dmatrix(term, data))


@pytest.mark.parametrize("term", ["I(k & 3)", "LOOKUP[k]", "k.map(dict(enumerate(LOOKUP)))"])
def test_a_curve_in_whole_numbers_is_drawn_at_them(term):
    res = one(f"y ~ {term}", DATA).fit()
    grid, rows, _ = Covariates.of(res.model.data).along("k", {})
    assert_allclose(res.distribution(rows).mean(), res.fittedvalues.groupby(DATA.k).first()[grid])


def test_the_types_of_the_fit_are_saved():
    res = one("y ~ I(grade >= 'north') + I(k.astype(str) == '3') + when.dt.hour", DATA).fit()
    rows = DATA.astype({"k": float, "grade": object}).assign(when=DATA.when.dt.tz_convert("UTC"))
    assert_allclose(reloaded(res, remove_data=True).predict(rows), res.fittedvalues)


def test_a_fit_saved_by_the_first_release_predicts_as_it_did():
    """Its expressions saw 1.0 where they now see 1, and it counted ten rows with no response."""
    old = em.load(Path(__file__).with_name("floats.emstats"))
    for res in (old, reloaded(old)):
        assert_allclose(
            res.predict({"k": [1, 5, 8], "g": list("abc")}), [4.205315283, 8.385826113, 11.44211846]
        )
        assert_allclose([res.nobs, res.bic, res.entropy, res.icl], [60, 267.0576436, 0.652499423, 285.145378])


def cube(values):
    return np.log(values**3)


def into_zeros(values):
    result = np.zeros_like(values)
    result[:] = np.log(values)
    return result


softened = np.vectorize(lambda value: value if value < 8 else value + 0.5)


def in_place(values):
    values -= 3
    return values


def less_three(values):
    return values - 3


def inverse(values):
    return values**-1


@pytest.mark.parametrize("kind", ["int64", "uint64", "Int64"])
@pytest.mark.parametrize(
    "term",
    [
        *("I(t**2)", "I(t * t)", "I(t * 10**9)", "np.square(t)", "np.power(t, 2)", "t.pow(2)", "pow(t, 2)"),
        *(
            "I(np.where(k > 0, t, 0)**2)",
            "I(t.to_numpy()**2)",
            "cube(t)",
            "standardize(t**3)",
            "I(10**(3 * k))",
        ),
        *(
            "I(k**-1)",
            "np.reciprocal(k)",
            "inverse(k)",
            "into_zeros(k)",
            "softened(k)",
            "in_place(k) + k:x",
            "in_place(z) + z:x",
            "I(k - 5)",
        ),
    ],
)
def test_whole_numbers_neither_overflow_nor_truncate(term, kind):
    floats = DATA.assign(t=1.7e12 + 1e11 * DATA.k, k=1.0 * DATA.k)
    whole = floats.astype({"t": kind, "k": kind})
    expected = patsy.dmatrix(term.replace("in_place", "less_three"), floats)
    assert_allclose(one(f"y ~ {term}", whole).exog, expected, rtol=1e-12)


@pytest.mark.parametrize("kind", ["uint64", object])
def test_long_identifiers_stay_apart(kind):
    data = DATA.assign(long=pd.Series([2**63 + int(k) for k in DATA.k], dtype=kind))
    assert_allclose(one("y ~ C(long)", data).exog, one("y ~ C(k)", data).exog)


def test_text_still_has_codes():
    def codes(values):
        return values.cat.codes

    for term in ("g.cat.codes", "codes(g)"):
        assert_allclose(one(f"y ~ {term}", DATA).exog[:, 1], DATA.g.astype("category").cat.codes)


@pytest.mark.parametrize("kind", ["Int64", object])
def test_gaps_in_whole_numbers_and_flags_can_be_filled(kind):
    gaps = DATA.index % 7 == 0
    data = DATA.assign(k=DATA.k.astype(kind).mask(gaps), flag=DATA.flag.astype("boolean").mask(gaps))
    res = one("y ~ k.fillna(2.5) + I(k.fillna(0) & 1) + flag.fillna(False)", data).fit()
    expected = [DATA.flag & ~gaps, np.where(gaps, 2.5, DATA.k), DATA.k % 2 * ~gaps]
    assert_allclose(res.model.exog[:, 1:].T, expected)
    assert res.model.exog_names[1] == "flag.fillna(False)[T.True]"
    assert_allclose(res.predict(data[1:3]), res.fittedvalues[1:3])


def test_an_array_of_the_callers_is_no_column_of_as_many_new_rows():
    res = one("y ~ LOOKUP[k]", DATA).fit()
    rows = DATA.head(len(LOOKUP)).astype({"k": float})
    rows.loc[2, "k"] = np.nan
    assert_allclose(res.predict(rows).dropna(), res.fittedvalues[rows.k.dropna().index])


HABITS = {
    "log(z)": "np.log(",
    "sqrt(z)": "np.sqrt(",
    "exp(x)": "np.exp(",
    "math.log(z)": "np.log",
    "factor(g)": "C(g)",
    "as.factor(g)": "C(g)",
    "relevel(g, 'east')": "Treatment",
    "poly(x, 2)": "I(x**2)",
    "ns(x, df=3)": "s(x, df=4)",
    "ifelse(x > 0, 1, 0)": "np.where",
    "x + offset(z)": "offset='",
    "x + offset(log(z))": "exposure='",
    "I(x^2)": "**",
    "I(k^2)": "**",
    "k^2": "**",
    "(x + z)^2": "**",
    "x | id": "groups=",
    "k | id": "groups=",
    "x + (1 | id)": "groups=",
    "x + (x || id)": "groups=",
    ".": "join",
    ". - x": "join",
    "body.mass": "Q('body.mass')",
    "np.log(body.mass)": "Q('body.mass')",
    "net-pay": "Q('net-pay')",
    "`body.mass`": "Q(",
    "df$x": "alone",
    "I(g %in% c('east'))": "isin",
    "I(flag == TRUE)": "True",
    "I(x > 0 and z > 2)": "&",
    "is.na(x)": "isna",
    "i.g": "C(g)",
    "x#z": "a:b",
}
PATSY_TEXT = r"\^\^|Error evaluating|noun|Patsy|Patches|tokeniz|\n"


@every_model
@pytest.mark.parametrize("terms", HABITS)
def test_habits_from_r_and_stata_get_their_translation(build, terms):
    with pytest.raises(em.DataError, match=re.escape(HABITS[terms])) as raised:
        build(terms, DATA, eval_env={"math": math})
    assert not re.search(f"Did you mean|{PATSY_TEXT}", str(raised.value))


def test_cbind_gets_its_translation():
    with pytest.raises(em.DataError, match=r"s \+ f"):
        one("cbind(k, n - k) ~ x", DATA, family="binomial")


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("x +", "term is missing"),
        ("(x + z", "brackets"),
        ("np.log(z", "brackets"),
        ("2 * x", r"I\(2 \* x\)"),
        ("1 / z", r"I\(1 / x\)"),
        ("z**0.5", r"I\(x\*\*0.5\)"),
        ("x ~ z", "only once"),
        ("C(g, Treatment('west'))", "does not fit the levels 'east', 'north', 'south'"),
        ("C(g, [[1], [2]])", "does not fit the levels"),
        ("C(g, levels=['east', 'north'])", "'south' in row"),
        ("C(g.map({'east': 1, 'north': 2}))", "gives it no level"),
        ("pd.cut(x, [-1, 0, 1])", "gives it no level"),
        ("bs(x, df=2)", "at least its degree"),
        ("cr(x)", "df of at least 3"),
        ("I(x.mean())", "value for each row"),
        ("I(x[:5])", "5 values for 120 rows"),
        ("I(x + g)", "could not be computed"),
        ("C(g, 'north')", "Treatment"),
        ("C(g, 1)", "does not fit the levels"),
        ("C(g, levels=3)", "must list"),
        ("dose.2", r"Q\('dose.2'\)"),
        ("center(when)", "needs numbers"),
        ("I(g == south)", "quotes"),
        ("x.map(lambda v: v)", "named function"),
        ("I([2 * x for x in z])", "named function"),
    ],
)
def test_a_formula_that_fails_is_explained_in_our_words(terms, cause):
    with pytest.raises(em.DataError, match=cause) as raised:
        one(f"y ~ {terms}", DATA)
    assert not re.search(PATSY_TEXT, str(raised.value))


def test_failures_after_the_fit_are_explained_in_our_words():
    res = one("y ~ bs(z, df=4)", DATA).fit()
    for call, cause in [
        (lambda: res.predict({"z": [9.0]}), "'z' is 9.*upper_bound"),
        (lambda: res.t_test("slope = 0"), "slope.*Intercept"),
    ]:
        with pytest.raises(em.DataError, match=cause) as raised:
            call()
        assert not re.search(PATSY_TEXT, str(raised.value))


def test_options_from_other_packages_get_their_translation():
    model = one("y ~ x", DATA)
    res, normals = model.fit(), em.MultivariateNormal(DATA[["y", "v"]]).fit()
    for call in (
        *(build("x", DATA).fit for build in MODELS.values()),
        *(model.fit_regularized, res.simulate, res.quantile_residuals, normals.impute),
        lambda **options: em.select_components(model, [1, 2], **options),
        lambda **options: em.bootstrap_lrt(res, res, **options),
    ):
        with pytest.raises(em.DataError, match="mean 'rng'"):
            call(random_state=0)
    for options, advice in [
        ({"random_state": 0}, r"rng= is an option of fit\(\)"),
        ({"n_init": 3}, r"n_starts= is an option of fit\(\)"),
        ({"covariance_type": "diag"}, "mean 'covariance'"),
        ({"G": 3}, "mean 'n_components'"),
        ({"sample_weight": DATA.k}, "freq_weights="),
    ]:
        with pytest.raises(em.DataError, match=advice):
            em.GaussianMixture(DATA[["y", "v"]], **options)

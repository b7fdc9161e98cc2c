"""Tables as they come give the clean table's result, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import emstats as em
from tests.samples import two_lines

# Quarters are exact in float32, so that the narrow type loses nothing.
CLEAN = two_lines(160).assign(
    y=lambda f: (f.y * 64).round() / 64,
    x=lambda f: (f.x * 64).round() / 64,
    k=np.arange(160) % 7,
    unit=np.arange(160) % 16,
)
CLEAN["z"] = (CLEAN.z * 64).round() / 64 + CLEAN.unit % 4

MODELS = {
    "mixture": lambda data, f: em.MixtureRegression.from_formula(f"y ~ {f}", data).fit(n_starts=3),
    "censored": lambda data, f: em.CensoredRegression.from_formula(f"Tobit(y, left=1) ~ {f}", data).fit(),
    "multivariate": lambda data, f: em.MultivariateNormal.from_formula(f"y + z ~ {f}", data).fit(),
    "random": lambda data, f: em.RandomEffects.from_formula(f"z ~ {f}", data, groups="unit").fit(
        reml=False, n_starts=2
    ),
    "gam": lambda data, f: em.GAM.from_formula(f"y ~ s(z, df=3) + {f}", data).fit(),
}
FORMS = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda f: f.astype({"y": "float32", "x": "float32", "z": "float32", "k": "int8"}),
    "objects": lambda f: f.astype(object),
    "decimals": lambda f: f.assign(x=[Decimal(v) for v in f.x]),
    "strings": lambda f: f.astype({"g": "string", "unit": "string"}),
    "unused levels": lambda f: f.assign(
        g=pd.Categorical(f.g, ["_", "a", "b", "c", "d"]), unit=pd.Categorical(f.unit, range(20))
    ),
    "dict": lambda f: {name: column.tolist() for name, column in f.items()},
    "polars": lambda f: pl.DataFrame({name: column.tolist() for name, column in f.items()}),
    "arrow table": lambda f: pa.Table.from_pandas(f),
    "repeated index": lambda f: f.set_axis(np.arange(len(f))[::-1] % 5),
    "two-level index": lambda f: f.set_index(["g", "k"], drop=False),
    "incomplete rows": lambda f: pd.concat([f.head(3).assign(x=np.nan), f, f.head(2).assign(g=None)]),
    "incomplete nullable rows": lambda f: pd.concat([f.head(3).assign(k=None), f]).convert_dtypes(),
}
TERMS = "standardize(x) + g + I(k**3)"


@pytest.fixture(scope="module", params=MODELS)
def fit_and_reference(request):
    return MODELS[request.param], MODELS[request.param](CLEAN, TERMS)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(fit_and_reference, form):
    fit, reference = fit_and_reference
    data = FORMS[form](CLEAN)
    untouched = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    res = fit(data, TERMS)
    pd.testing.assert_series_equal(res.params, reference.params, rtol=1e-6)
    pd.testing.assert_series_equal(res.bse, reference.bse, rtol=1e-6)
    assert ("Rows dropped" in str(res.summary())) == form.startswith("incomplete")
    if not form.startswith("incomplete"):
        assert_allclose(res.predict(data), reference.fittedvalues, rtol=1e-6)
    if untouched is not None:
        pd.testing.assert_frame_equal(data, untouched)
        assert res.fittedvalues.index.equals(data.dropna().index)


@pytest.mark.parametrize("name", ["año fiscal", "温度", "sigma", "proportion", "C", "class", "it's"])
def test_any_column_name(fit_and_reference, name):
    fit, reference = fit_and_reference
    term = name if name in ("温度", "sigma", "proportion", "C") else f"Q({name!r})"
    data = CLEAN.assign(x=(CLEAN.x - CLEAN.x.mean()) / CLEAN.x.std(ddof=0)).rename(columns={"x": name})
    res = fit(data, f"{term} + g + I(k**3)")
    assert res.params.index.is_unique
    assert_allclose(res.params, reference.params, rtol=1e-6)
    assert_allclose(res.predict(data), reference.fittedvalues, rtol=1e-6)


def test_years_squared_and_epoch_seconds(fit_and_reference):
    fit, _ = fit_and_reference
    data = CLEAN.assign(year=CLEAN.k + 2015, epoch=(1.7e12 + CLEAN.x * 64e6).astype("int64"))
    reference, res = (
        fit(data, "k + I(k**2) + x + I(x**2)"),
        fit(data, "year + I(year**2) + epoch + I(epoch**2)"),
    )
    assert res.llf == pytest.approx(reference.llf, abs=1e-4)
    squares = [fitted.tvalues.filter(like="** 2") for fitted in (res, reference)]
    assert_allclose(*squares, rtol=1e-3)


REFUSALS = {
    "decimal commas": (
        lambda f: f.assign(x=f.x.astype(str).str.replace(".", ",")),
        "x",
        r"'x'.*,\d.*decimal",
    ),
    "thousands": (lambda f: f.assign(x=[f"{v:,.0f}" for v in 1e6 * f.x]), "x", r"'x'.*thousands"),
    "stray text": (
        lambda f: f.assign(x=f.x.astype(object).mask(f.index == 9, "n/a")),
        "x",
        r"'x'.*'n/a'.*na_values",
    ),
    "trailing minus": (lambda f: f.assign(x=f.k.astype(str) + "-"), "x", r"'x'.*\d-'.*negative numbers"),
    "bracketed negatives": (lambda f: f.assign(x="(" + f.k.astype(str) + ")"), "x", r"'x'.*negative numbers"),
    "text inside a call": (lambda f: f.assign(x=f.x.astype(str)), "np.exp(x)", r"'x'.*to_numeric"),
    "infinity": (
        lambda f: f.assign(x=f.x.mask(f.index == 9, np.inf)),
        "standardize(x)",
        r"'x' is inf in row 9",
    ),
    "log of zero": (lambda f: f, "np.log(k)", r"np.log\(k\).*-inf in row 0"),
    "collinear": (lambda f: f.assign(w=2 * f.x - f.k), "x + k + w", r"'w'.*collinear.*'x'.*'k'"),
    "constant column": (lambda f: f.assign(w=3.0), "x + w", r"'w'.*collinear"),
    "one level": (lambda f: f.assign(g="a"), "x + g", r"'g'.*single level"),
    "constant response": (lambda f: f.assign(y=2.0, z=2.0), "x", "constant"),
    "no rows": (lambda f: f.assign(x=np.nan), "x", r"no rows.*'x'"),
    "empty": (lambda f: f.iloc[:0], "x", "no rows"),
    "misspelt column": (
        lambda f: f.rename(columns={"x": "height"}),
        "heigth",
        r"'heigth'.*Did you mean 'height'",
    ),
    "builtin as column": (lambda f: f, "x + id", r"'id'.*not a column"),
    "unknown function": (lambda f: f, "standardise(x)", "Did you mean 'standardize'"),
    "identifier": (lambda f: f.assign(g=[f"id{i}" for i in f.index]), "g", r"'g'.*160 different"),
    "dates": (lambda f: f.assign(x=pd.to_datetime(f.k, unit="D")), "x", r"'x'.*dates"),
    "repeated column": (lambda f: pd.concat([f, f.x], axis=1), "x", "2 columns called 'x'"),
    "huge interaction": (
        lambda f: f.assign(a=f.index, b=f.index, c=f.index),
        "C(a):C(b):C(c)",
        "past the limit",
    ),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", REFUSALS)
def test_faults_are_named(model, fault):
    change, terms, message = REFUSALS[fault]
    with pytest.raises(em.DataError, match=message):
        MODELS[model](change(CLEAN), terms)


def test_unseen_level_in_predict(fit_and_reference):
    with pytest.raises(em.DataError, match=r"'g' is 'new' in row 0.*'a', 'b', 'c'"):
        fit_and_reference[1].predict(CLEAN.head(1).assign(g="new"))


@pytest.mark.parametrize(
    ("values", "success"),
    [
        (lambda b: b, "True"),
        (lambda b: b.astype("boolean"), "True"),
        (lambda b: b.astype(object), "True"),
        (lambda b: b.map({False: "no", True: "yes"}), "yes"),
        (lambda b: pd.Categorical(b.map({False: "well", True: "ill"}), ["unused", "well", "ill"]), "ill"),
    ],
)
@pytest.mark.parametrize("model", ["CensoredRegression", "GAM"])
def test_true_or_the_second_level_is_the_success(values, success, model):
    build = getattr(em, model).from_formula
    res = build("b ~ z", CLEAN.assign(b=values(CLEAN.y > 3)), family="binomial").fit()
    assert_allclose(
        res.params, build("b ~ z", CLEAN.assign(b=1.0 * (CLEAN.y > 3)), family="binomial").fit().params
    )
    assert str(res.summary()).split("Success:")[1].split()[0] == success


def test_two_levels_are_no_response_among_several():
    with pytest.raises(em.DataError, match=r"'g'.*'a'.*numeric"):
        em.GaussianMixture(CLEAN.loc[CLEAN.g != "c", ["y", "g"]])


def test_one_mask_covers_every_formula_and_option():
    frame = CLEAN.assign(o=0.1 * CLEAN.k, w=1.0 + CLEAN.k % 2, s=np.cos(CLEAN.k))
    for row, name in enumerate(["y", "z", "s", "o", "w"]):
        frame.loc[row, name] = np.nan
    options = {"membership": "~ z", "shared": "~ s", "offset": "o"}
    fits = [
        em.MixtureRegression.from_formula(
            "y ~ bs(x, df=4)", data, freq_weights=data.w.to_numpy(), **options
        ).fit()
        for data in (frame, frame.dropna())
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert str(fits[0].summary()).split("Rows dropped (missing):")[1].split()[0] == "5"
    with pytest.raises(em.DataError, match=r"'y'.*row 0"):
        em.MixtureRegression.from_formula("y ~ x", frame, missing="raise")


def test_subset_and_the_callers_variables():
    def doubled(values):
        return 2 * values

    outside, power = CLEAN.z.to_numpy(), 2  # noqa: F841 (the formula reads them)
    formula = "y ~ doubled(x) + outside + I(k**power)"
    expected = em.CensoredRegression.from_formula("y ~ I(2 * x) + z + I(k**2)", CLEAN[CLEAN.k > 0]).fit()
    for subset in (CLEAN.k > 0, CLEAN.index[CLEAN.k > 0]):
        assert_allclose(
            em.CensoredRegression.from_formula(formula, CLEAN, subset=subset).fit().params, expected.params
        )


def test_interactions_and_contrasts_are_patsys():
    import patsy

    terms = "C(g, Sum) * C(k) + x:g + bs(z, df=4):C(unit % 2) + I(x > 0)"
    model, expected = em.MixtureRegression.from_formula(f"y ~ {terms}", CLEAN), patsy.dmatrix(terms, CLEAN)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected)


def test_levels_are_counted_after_the_expression():
    frame = two_lines(3000).assign(when=pd.date_range("2020-01-01", periods=3000), row=np.arange(3000))
    model = em.MixtureRegression.from_formula("y ~ C(when.dt.month) + C(row % 3):g", frame)
    assert len(model.exog_names) == 20
    with pytest.raises(em.DataError, match="3,000 levels"):
        em.MixtureRegression.from_formula("y ~ C(row)", frame)


def test_a_series_in_another_order_is_not_guessed_at():
    with pytest.raises(em.DataError, match="another order"):
        em.MixtureRegression.from_formula("y ~ x", CLEAN, offset=CLEAN.z.iloc[::-1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda f: f.to_csv(index=False, sep=";", decimal=","), "sep=';'"),
        (lambda f: f.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (lambda f: "Results,,\n" + f.to_csv(index=False), "skiprows"),
        (lambda f: "Results\n" + f.to_csv(index=False), "skiprows"),
        (lambda f: f.rename(columns={"x": " x"}).to_csv(index=False), "Did you mean ' x'"),
        (lambda f: f.to_csv(index=False) + "Total,3,\n", "'Total'"),
        (lambda f: "\ufeff" + f.to_csv(index=False, lineterminator="\r\n") + ",,\r\n,,\r\n", None),
    ],
)
def test_tables_as_spreadsheets_save_them(text, message):
    def fit(frame):
        return em.CensoredRegression.from_formula("y ~ x + g", frame).fit()

    read = pd.read_csv(io.BytesIO(text(CLEAN[["y", "x", "g"]]).encode()))
    if message is None:
        assert_allclose(fit(read).params, fit(CLEAN).params)
    else:
        with pytest.raises(em.DataError, match=message):
            fit(read)

"""Doubtful input warns, naming the column and the value, and still fits. Clean input does not."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import emstats as em
from tests.formula.common import MODELS, one, table

pytestmark = pytest.mark.filterwarnings("error")
DATA = table()


def changed(column, value, rows=(1, 2, 3), frame=DATA):
    return frame.assign(**{column: frame[column].mask(frame.index.isin(rows), value)})


def with_totals(frame, **labels):
    return pd.concat(
        [frame, frame.tail(1).assign(**frame[["x", "z", "y", "v"]].sum().round(1), **labels)],
        ignore_index=True,
    )


DATES = pd.Timestamp("2021-03-01") + pd.to_timedelta(DATA.k, unit="D")
DOUBTS = {
    **{
        f"{kind} in {term}": (changed("g", twin), term, r"g.*differ only in case, spaces.*(orth|ORTH)")
        for kind, twin in {
            "case": "NORTH",
            "a trailing space": "north ",
            "a no-break space": "\u00a0north",
            "a zero-width space": "north\u200b",
        }.items()
        for term in ("g", "C(g)", "I(g == 'north')")
    },
    "an accent": (DATA.assign(g=np.resize(["Zo\u00e9", "a", "Zoe\u0301"], 120)), "g", "encoding"),
    "a doubled space": (DATA.assign(g=np.resize(["a b", "c", "a  b"], 120)), "x:g", "'a  b'"),
    "categorical": (changed("g", "North").astype({"g": "category"}), "g", "North"),
    "-999": (changed("x", -999), "x", "'x' holds -999"),
    "9999 inside a call": (changed("z", 9999, [4]), "np.log(z)", "'z' holds 9999"),
    "99 on a short scale": (changed("k", 99), "k", "'k' holds 99"),
    "two codes": (changed("k", 998, [7], changed("k", 999)), "k", "'k' holds 999"),
    "-99 among incomes": (changed("z", -99, frame=DATA.assign(z=10**DATA.z)), "z", "'z' holds -99"),
    "beside its digits": (changed("x", -999).assign(q999=DATA.k), "x + I(q999 * 999)", "'x' holds -999"),
    "in the response": (changed("y", 9999), "x", "'y' holds 9999"),
    "totals": (with_totals(DATA), "x + z", "Row 120 .* totals.*sum of the others"),
    "totals of one column": (with_totals(DATA), "1", "Row 120 .* totals"),
    "totals beside a dropped row": (with_totals(changed("x", np.nan)), "x + z", "Row 120 .* totals"),
    "a total by name": (changed("g", "Total", [119]), "g", "Row 119 .* totals.*'Total'"),
    **{
        f"dates as {form}": (DATA.assign(day=DATES.dt.strftime(form)), "day", "'day' holds dates.*21")
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%b %d, %Y", "%d%b%Y", "%Y-%m-%d %H:%M:%S")
    },
    "date objects": (DATA.assign(day=DATES.dt.date), "day", "'day' holds dates"),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("doubt", DOUBTS)
def test_doubtful_input_warns_and_is_kept(build, doubt):
    data, terms, message = DOUBTS[doubt]
    with pytest.warns(ValueWarning, match=message) as seen:
        model = build(terms, data)
    assert len(seen) == 1
    assert seen[0].filename.endswith("common.py")
    assert model.nobs == data.x.count()


def test_arrays_are_doubted_too():
    for data, message in [(changed("x", -999), "'x' holds -999"), (with_totals(DATA), "totals")]:
        for build in (
            lambda d: em.MixtureRegression(d.y, d[["x", "z"]]),
            lambda d: em.GaussianMixture(d[["x", "y"]]),
        ):
            with pytest.warns(ValueWarning, match=message):
                build(data)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (changed("id", "s0 ", frame=DATA.assign(id="s" + DATA.id.astype(str))).id, "'s0 '"),
        (changed("id", "S0", frame=DATA.assign(id="s" + DATA.id.astype(str))).id, "'S0'"),
        (changed("id", "0", frame=DATA.astype({"id": object})).id, "0 and '0'"),
        (changed("id", -999).id, "-999"),
    ],
)
def test_doubtful_groups_and_clusters(labels, message):
    data = DATA.assign(id=labels)
    for call in (
        lambda: em.RandomEffects.from_formula("y ~ x", data, groups="id"),
        lambda: em.RandomEffects(data.y, groups=labels),
        lambda: one("y ~ x", data, groups="id"),
        lambda: one("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": "id"}),
    ):
        with pytest.warns(ValueWarning, match=message):
            call()


def test_a_new_row_whose_group_is_spelt_differently():
    res = em.RandomEffects.from_formula("y ~ x", DATA.assign(id="s" + DATA.id.astype(str)), groups="id").fit()
    with pytest.warns(ValueWarning, match="'S3 ' is treated as new.*'s3'"):
        res.predict({"x": [0.0], "id": ["S3 "]})


@pytest.mark.parametrize("values", [lambda b: b, lambda b: 1 * b, lambda b: np.where(b, "Yes", "No")])
@pytest.mark.parametrize("model", ["mixture", "random", "gam"])
def test_a_yes_no_response_under_the_default_family(model, values):
    data = DATA.assign(y=values(DATA.y > 8))
    with pytest.warns(SpecificationWarning, match="'y' is yes or no.*binomial"):
        MODELS[model]("x", data)
    if model != "random":
        MODELS[model]("x", data, family="gaussian")


def test_survival_times_under_the_default_family():
    with pytest.warns(SpecificationWarning, match="survival time.*weibull"):
        one("Surv(oncology, k > 2) ~ x", DATA.assign(oncology=DATA.y))
    one("Surv(y, k > 2) ~ x", DATA, family="gaussian")
    one("Surv(np.log(y), k > 2) ~ x", DATA)
    em.CensoredRegression.from_formula("Surv(y, k > 2) ~ x", DATA)


def test_predict_without_covariates_points_to_the_labels():
    faithful = em.datasets.load("faithful")
    res = em.GaussianMixture(faithful).fit()
    with pytest.warns(ValueWarning, match='which="labels"'):
        predicted = res.predict(faithful)
    for quiet in (res.predict(faithful, which="mean"), res.fittedvalues):
        pd.testing.assert_frame_equal(predicted, quiet)


@pytest.mark.parametrize(
    ("data", "terms"),
    [
        (changed("k", 99, frame=DATA.assign(k=10 * DATA.k + 10)), "k"),
        (changed("k", 99), "C(k)"),
        (changed("x", -999), "I(x * (x != -999))"),
        (changed("x", -9), "x"),
        (DATA.assign(k=np.resize([4.99, 9.99, 19.99, 99.99], 120)), "k"),
        (DATA.assign(k=np.r_[37, np.ones(37), np.zeros(82)]), "k"),
        (DATA.assign(k=np.r_[np.zeros(82), np.ones(37), 37]), "k"),
        (DATA.assign(k=np.resize([499, 599, 999], 120)), "k"),
        (DATA.assign(k=np.r_[np.zeros(110), 1, 2 ** np.arange(9)]), "k"),
        (DATA.assign(g=np.resize(["AA", "Aa", "aa"], 120)), "g"),
        (DATA.assign(g=np.resize(["1 11", "11 1", "x"], 120)), "C(g)"),
        (DATA.assign(g=np.resize(["total", "partial"], 120)), "g"),
        (DATA.assign(g=np.resize(["March", "April", "May"], 120)), "g"),
        (DATA.assign(day=DATES.astype(str)), "C(day)"),
        (changed("g", "North "), "g.str.lower().str.strip()"),
        (changed("z", -999), "x"),
    ],
)
def test_what_only_resembles_a_fault_is_quiet(data, terms):
    assert one(f"y ~ {terms}", data).nobs == 120


def test_rows_that_are_left_out_are_not_doubted():
    data = with_totals(changed("x", -999, frame=changed("g", "North")))
    assert one("y ~ x + g", data, subset=data.index[4:-1]).nobs == 116


@pytest.mark.parametrize("name", em.datasets.names())
def test_every_column_of_real_data_is_quiet(name):
    data = em.datasets.load(name)
    data["response"] = np.random.default_rng(0).normal(size=len(data))
    for column in data.columns[:-1]:
        term = f"Q({column!r})" if data[column].dtype.kind in "fi" else f"C(Q({column!r}))"
        assert one(f"response ~ {term}", data).nobs == data[column].count()

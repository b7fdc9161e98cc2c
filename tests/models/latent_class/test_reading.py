"""The columns that can be indicators, and those that are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose

import emstats as em
from tests.models.latent_class.common import COMPLETE, GAPPY, build, fit

pytestmark = pytest.mark.filterwarnings("error")
TABLE = GAPPY[list("abcde")]
CODED = TABLE.a.map({"no": 0.0, "yes": 1.0})


@pytest.fixture(scope="module")
def plain():
    return fit(frame=TABLE)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (TABLE.a.fillna(""), ["no", "yes"]),
        (TABLE.a.astype("string"), ["no", "yes"]),
        (pd.Categorical(TABLE.a, ["yes", "unused", "no"]), ["yes", "no"]),
        (CODED.astype("boolean"), [False, True]),
        (CODED.astype("Int8"), [0, 1]),
        (5 * CODED - 2, [-2, 3]),
    ],
    ids=["blanks", "string", "categorical", "boolean", "nullable", "floats"],
)
def test_any_coding_of_an_item_gives_one_fit(plain, column, levels):
    frame = TABLE.assign(a=column)
    before, res = frame.copy(deep=True), fit(frame=frame)
    assert res.params.index[:2].tolist() == [f"prob(a,{level})[0]" for level in levels]
    assert res.llf == pytest.approx(plain.llf)
    assert_allclose(res.predict_proba(frame[5:6]), plain.posterior[5:6], atol=1e-5)
    assert set(res.simulate(size=50, rng=0).a) == set(levels)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "table",
    [TABLE, TABLE.to_numpy(), pl.DataFrame(TABLE.astype(object).where(TABLE.notna(), None).to_dict("list"))],
    ids=["pandas", "objects", "polars"],
)
def test_the_constructor_equals_the_formula(plain, table):
    res = em.LatentClass(table).fit(n_starts=2)
    assert_allclose(res.params, plain.params)
    assert_allclose(res.predict_proba(table[5:9]), plain.posterior[5:9])


def test_a_column_in_c_or_q_keeps_its_name_so_that_simulated_rows_can_be_read():
    frame = COMPLETE.rename(columns={"a": "my item"})
    res = fit("Q('my item') + C(b) + C(c + 1) + Q('cost') ~ 1", frame, family={"cost": "gamma"})
    assert res.response_names[::2] == ["prob(my item,no)", "prob(b,0)", "prob(C(c + 1),1)", "mean(cost)"]
    drawn = res.simulate(size=20, rng=0).assign(c=0)
    assert res.predict_proba(drawn)[0].nunique() == 20


def test_up_to_ten_whole_numbers_are_levels():
    rows = np.arange(400)
    frame = pd.DataFrame(
        {"ten": rows % 10 * 1.0, "eleven": rows % 11, "halves": rows % 3 / 2, "boxed": rows % 12}
    )
    res = fit("ten + eleven + halves + C(boxed) ~ 1", frame, n_components=1)
    assert res.means.columns.tolist() == ["eleven", "halves"]
    assert res.k_params == 9 + 2 + 2 + 11
    assert "2 categorical, 2 gaussian" in str(res.summary())


@pytest.mark.parametrize(
    ("name", "column", "family", "message"),
    [
        ("x", "yes", None, "'x' has one level, 'yes'"),
        ("x", np.nan, None, "'x' is missing in every row"),
        ("x", np.arange(400) + 1000, None, "'x' has another whole number in every row"),
        ("person_id", np.arange(400) // 2, None, "'person_id' has whole numbers and a name"),
        ("x", [f"s{row}" for row in range(400)], None, "'x' is text with 400 different values"),
        ("x", COMPLETE.y, "categorical", "'x' has 400 levels"),
        ("x", COMPLETE.cost, {"x": "poisson"}, "'x' is .* needs counts"),
        ("x", COMPLETE.a, {"x": "poisson"}, "'x' has the levels 'no', 'yes'"),
        ("x", COMPLETE.d, {"X": "poisson"}, "'X', which is not an indicator"),
    ],
)
def test_columns_are_refused_by_name(name, column, family, message):
    with pytest.raises(em.DataError, match=message):
        build(f"b + c + {name} ~ 1", COMPLETE.assign(**{name: column}), family=family)


def test_what_looks_like_an_identifier_may_be_named_as_a_measurement():
    res = fit("b + x ~ 1", COMPLETE.assign(x=np.arange(400)), family={"x": "gaussian"}, n_components=1)
    assert res.params["mean(x)"] == pytest.approx(199.5)


def test_covariates_belong_in_membership():
    with pytest.raises(em.DataError, match="membership='~ x'"):
        build("a + b + c ~ z")


@pytest.mark.parametrize(("name", "value"), [("a", "maybe"), ("e", 7)])
def test_an_unseen_level_in_new_rows_is_refused(plain, name, value):
    with pytest.raises(em.DataError, match=f"'{name}' is {value!r} in row 8.* not seen"):
        plain.predict_proba(TABLE[8:10].assign(**{name: value}))


def test_a_level_of_dropped_rows_alone_is_no_level():
    frame = COMPLETE.assign(a=COMPLETE.a.mask(COMPLETE.index < 3, "maybe"), z=COMPLETE.z[3:])
    res = fit(frame=frame, membership="~ z")
    assert res.item_probabilities.loc["a"].index.tolist() == ["no", "yes"]
    assert res.llf == pytest.approx(fit(frame=COMPLETE[3:], membership="~ z").llf)


@pytest.mark.parametrize(
    ("term", "column"),
    [("I(y > 1)", "y"), ("C(a == 'yes')", "a"), ("e.isin([1, 2])", "e"), ("np.where(y > 1, 1, 0)", "y")],
)
def test_a_computed_indicator_is_missing_where_its_column_is(term, column):
    res = fit(f"{term} + b + c ~ 1", GAPPY)
    assert (np.isnan(res.model.endog[:, 0]) == GAPPY[column].isna()).all()
    assert_allclose(res.predict_proba(GAPPY[3:9]), res.posterior[3:9])
    assert not np.isnan(build("I(y.fillna(0) > 1) + b + c ~ 1", GAPPY).endog[:, 0]).any()


def test_levels_keep_the_order_that_c_gives_them():
    res = fit("C(a, levels=['yes', 'no', 'unasked']) + b + c ~ 1", COMPLETE)
    assert res.item_probabilities.index.get_level_values("level")[:2].tolist() == ["yes", "no"]
    assert res.llf == pytest.approx(fit("a + b + c ~ 1", COMPLETE).llf)
    with pytest.raises(em.DataError, match="'no'"):
        build("C(a, levels=['yes', 'Nope', 'x']) + b + c ~ 1", COMPLETE)


def test_new_rows_may_hold_a_numeric_item_as_a_categorical():
    res = fit("e + b + c ~ 1", GAPPY)
    assert_allclose(res.predict_proba(GAPPY.assign(e=GAPPY.e.astype("category"))), res.posterior)


@pytest.mark.parametrize("count", [1, 7, 60])
def test_with_one_class_intervals_are_wilsons(count):
    res = em.LatentClass(pd.DataFrame({"a": np.arange(100) < count}), n_components=1).fit()
    expected = scipy.stats.binomtest(count, 100).proportion_ci(0.9, "wilson")
    assert_allclose(res.conf_int(0.1).loc["prob(a,True)"], expected, rtol=1e-6)


def test_a_probability_next_to_zero_has_a_narrow_interval():
    lung = em.datasets.load("lung")
    model = em.LatentClass.from_formula("ph_ecog + ph_karno + pat_karno + age + wt_loss ~ 1", lung)
    res = model.fit(prior="weak", n_starts=5)
    rare = res.params.filter(like="prob(").idxmin()
    assert res.params[rare] < res.bse[rare] / 10
    assert res.bse[rare] < res.conf_int().loc[rare, 1] < 5 * res.bse[rare]

"""What is known of a row at the fit is not lost afterwards."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import emstats as em
from tests.formula.common import MODELS, one, reloaded, table

pytestmark = pytest.mark.filterwarnings("error")
every_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
DATA = table()
NEW = table(12, seed=1).set_axis(range(500, 512))
WITH_OPTION = {
    "groups": lambda data, value: em.RandomEffects.from_formula("y ~ x", data, groups=value),
    "offset": lambda data, value: em.GAM.from_formula("y ~ s(x, df=3)", data, offset=value),
    "exposure": lambda data, value: one("k ~ x", data, family="poisson", exposure=value),
}


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("option", WITH_OPTION)
def test_a_named_series_is_found_by_its_name(option, convert):
    name, data = "id" if option == "groups" else "z", convert(DATA)
    by_name, by_series = (WITH_OPTION[option](data, value).fit() for value in (name, data[name]))
    for res in (by_series, reloaded(by_series, remove_data=True)):
        assert_allclose(res.predict(NEW), by_name.predict(NEW))


def test_a_series_computed_from_a_column_is_not_taken_for_it():
    res = one("k ~ x", DATA, family="poisson", offset=np.log(DATA.z)).fit()
    with pytest.raises(em.DataError, match="pass offset="):
        res.predict(NEW)
    expected = one("k ~ x", DATA, family="poisson", exposure="z").fit().predict(NEW)
    assert_allclose(res.predict(NEW, offset=np.log(NEW.z)), expected)


def test_a_series_from_outside_the_table():
    expected = one("y ~ x - 1", DATA, offset="z").fit().predict(NEW)
    for model in (
        one("y ~ x - 1", DATA[["y", "x"]], offset=DATA.z),
        em.CensoredRegression(DATA.y, DATA[["x"]], offset=DATA.z),
    ):
        with pytest.warns(ValueWarning, match="offset is read from the column 'z'"):
            assert_allclose(model.fit().predict(NEW), expected)
    expected = em.RandomEffects.from_formula("y ~ x - 1", DATA, groups="id").fit().predict(NEW)
    with pytest.warns(ValueWarning, match="groups is read from the column 'id'"):
        assert_allclose(em.RandomEffects(DATA.y, DATA[["x"]], groups=DATA.id).fit().predict(NEW), expected)


@pytest.mark.parametrize("groups", ["id", DATA.id, DATA.id.to_numpy()])
def test_absent_groups_are_mentioned(groups):
    res = em.RandomEffects.from_formula("y ~ x", DATA, groups=groups).fit()
    with pytest.warns(ValueWarning, match="no groups.*which='population'"):
        predicted = res.predict(NEW[["x"]])
    assert_allclose(predicted, res.predict(NEW[["x"]], which="population"))


def test_weights_reach_the_posterior_of_a_group():
    build = em.MixtureRegression.from_formula
    res = build("y ~ x + z", DATA, groups="id", freq_weights="k").fit()
    repeated = NEW.loc[NEW.index.repeat(NEW.k)].assign(k=1)
    expected = res.predict_proba(repeated).groupby(level=0).first()
    assert_allclose(res.predict_proba(NEW), expected)
    assert_allclose(res.predict_proba(NEW.drop(columns="k"), freq_weights=NEW.k), expected)
    with pytest.warns(ValueWarning, match="freq_weights.*'k'"):
        unweighted = res.predict_proba(NEW.drop(columns="k"))
    assert not np.allclose(np.log(unweighted), np.log(expected))


@pytest.mark.parametrize("model", ["mixture", "gam"])
def test_new_rows_bring_their_trials(model):
    data = DATA.assign(n=DATA.k + DATA.id)
    res = MODELS[model]("x", data, "k + I(n - k)", family="binomial").fit()
    pd.testing.assert_frame_equal(
        res.get_prediction(data).summary_frame(), res.get_prediction().summary_frame()
    )
    assert res.simulate(data, rng=0).equals(res.simulate(rng=0))
    assert_allclose(res.predict(data.assign(k=np.nan)), res.fittedvalues)


def test_a_covariate_inside_the_response_is_no_response():
    res = em.MixtureRegression.from_formula("I(y / z) ~ z", DATA).fit()
    assert_allclose(res.predict_proba(NEW[["z"]]), np.tile(res.proportions, (12, 1)))


RESAMPLE = np.random.default_rng(0).choice(120, 120)


@every_model
def test_repeats_in_a_subset_count(build):
    data = DATA.assign(x=DATA.x.mask(DATA.index == RESAMPLE[0]))
    res, expected = build("x + g", data, subset=RESAMPLE).fit(), build("x + g", data.loc[RESAMPLE]).fit()
    assert res.nobs == smf.ols("y ~ x", data, subset=RESAMPLE).fit().nobs
    for fit in (res, reloaded(res)):
        assert_allclose(fit.bse, expected.bse)
        assert fit.fittedvalues.equals(expected.fittedvalues)


def test_options_and_clusters_follow_the_repeats():
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    expected = one("y ~ x", DATA.loc[RESAMPLE], offset="z").fit(**cluster)
    model = one("y ~ x", DATA, offset=DATA.z.to_numpy(), subset=RESAMPLE)
    for groups in ("id", DATA.id, DATA.id[RESAMPLE]):
        assert_allclose(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, expected.bse)
    with pytest.raises(em.DataError, match="subset repeats rows"):
        model.fit(cov_type="cluster", cov_kwds={"groups": DATA.id.to_numpy()})


def test_subsets_that_could_be_misread():
    with pytest.raises(em.DataError, match="subset == 1"):
        one("y ~ x", DATA, subset=1 * (DATA.x > 0))
    by_group = DATA.set_index("id")
    assert one("y ~ x", by_group, subset=by_group.index[by_group.index < 5]).nobs == 30
    with pytest.warns(ValueWarning, match="every row with that label"):
        assert one("y ~ x", by_group, subset=[3, 3, 4]).nobs == 18


@pytest.mark.parametrize("options", [{}, {"groups": "id"}, {"freq_weights": "k", "family": "lognormal"}])
def test_rows_without_a_response_leave_the_criteria_alone(options):
    seen = DATA.assign(lo=np.exp(2 * (DATA.id % 2) + DATA.x / 3), hi=lambda f: f.lo + 0.2)
    unseen = seen.assign(lo=np.nan, hi=np.nan, id=seen.id + 10)
    expected, res = (
        em.MixtureRegression.from_formula("Interval(lo, hi) ~ 1", data, **options).fit(n_starts=3)
        for data in (seen, pd.concat([seen, unseen]))
    )
    for fit in (res, reloaded(res, remove_data=True)):
        for name in ("bic", "entropy", "icl"):
            assert getattr(fit, name) == pytest.approx(getattr(expected, name), abs=1e-3)


RICH = DATA.assign(
    when=pd.date_range("2020", periods=120, freq="5h", tz="America/New_York"),
    grade=pd.Categorical(DATA.g, ["south", "north", "east"], ordered=True),
)
RICH_TERMS = "when.dt.hour + grade + x:I(grade > 'south')"


@cache
def fitted_to_rich(build):
    return build(RICH_TERMS, RICH).fit()


def as_polars(frame):
    levels = pl.Enum(frame.grade.cat.categories.tolist())
    return (
        pl.from_pandas(frame.astype({"grade": str}))
        .cast({"grade": levels})
        .with_columns(odd=pl.struct("x", "z"))
    )


def as_arrow(frame):
    return pa.Table.from_pandas(frame).append_column("odd", pa.array([[1, 2]] * len(frame)))


@every_model
@pytest.mark.parametrize(
    "convert",
    [
        as_polars,
        lambda f: as_polars(f).lazy().with_columns(fails=pl.col("g").cast(pl.Int64)),
        as_arrow,
        lambda f: as_arrow(f).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True),
        lambda f: {**f, "odd": np.ones((3, 3))},
    ],
    ids=["polars", "lazy", "arrow", "arrow-backed", "dict"],
)
def test_zones_and_order_survive_and_unused_columns_are_not_read(build, convert):
    expected, res = fitted_to_rich(build), build(RICH_TERMS, convert(RICH)).fit()
    pd.testing.assert_series_equal(res.params, expected.params)
    assert_allclose(expected.predict(convert(RICH)), expected.fittedvalues)


@pytest.mark.parametrize("convert", [as_polars, as_arrow, dict])
def test_columns_outside_the_formula_can_be_named_later(convert):
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    assert_allclose(one("y ~ x", convert(RICH)).fit(**cluster).bse, one("y ~ x", RICH).fit(**cluster).bse)
    with pytest.raises(em.DataError, match="Did you mean 'grade'"):
        one("y ~ grad", convert(RICH))


@pytest.mark.parametrize("as_dict", [False, True])
@every_model
def test_later_edits_do_not_reach_the_model(build, as_dict):
    score, data = {"east": 1, "north": 2, "south": 5}, DATA.copy()
    data = {name: np.array(column) for name, column in data.items()} if as_dict else data
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    expected, model = (
        build("np.log(z) + g.map(score)", DATA).fit(**cluster),
        build("np.log(z) + g.map(score)", data),
    )
    predicted, score["east"] = expected.predict(NEW), 100
    for name in ("y", "z", "id"):
        if as_dict:
            data[name][:60] = 1
        else:
            data.loc[:60, name] = 1
    res = model.fit(**cluster)
    assert_allclose(res.bse, expected.bse)
    assert_allclose(res.predict(NEW), predicted)
    assert_allclose(res.model.data.source.z, DATA.z)


@every_model
def test_predict_takes_a_series_as_a_column_or_a_row(build):
    res, options = build("x", DATA).fit(), {"which": "population"} if build is MODELS["random"] else {}
    expected = res.predict(NEW, **options)
    assert res.predict(NEW.x, **options).equals(expected)
    assert_allclose(res.predict(pl.from_pandas(NEW)["x"], **options), expected)
    assert_allclose(res.predict(NEW.iloc[3], **options), expected.iloc[[3]])


def test_a_row_of_an_array_model_is_read_by_name():
    res = em.CensoredRegression(DATA.y, DATA[["x", "z"]]).fit()
    assert_allclose(res.predict(NEW[["z", "x"]].iloc[0]), res.predict(NEW).iloc[:1])
    with pytest.raises(em.DataError, match="'z'"):
        res.predict(NEW.x.head(2))


def test_a_term_that_names_its_table_ignores_new_rows():
    res = one("y ~ DATA['z']", DATA).fit()
    with pytest.warns(ValueWarning, match="not from the new rows"):
        res.predict(table(seed=1))


def centred(values):
    return values - values.mean()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(z / z.max())",
        "I(k > k.median())",
        "x.rank()",
        "centred(x)",
        "bs(x / x.std(), df=4)",
    ],
)
def test_a_term_of_other_rows_warns_in_new_rows(term):
    res = one(f"y ~ {term}", DATA).fit()
    for fit in (res, reloaded(res, remove_data=True, functions={"centred": centred})):
        assert_allclose(fit.predict(DATA), res.fittedvalues)
        with pytest.warns(ValueWarning, match="depends on the other rows"):
            fit.predict(DATA[DATA.x.abs() > 0.1])


@pytest.mark.parametrize("term", ["x.fillna(x.median())", "z.clip(upper=z.quantile(0.9999))", "z.cumsum()"])
def test_dependence_that_shows_in_few_rows_or_in_their_order(term):
    data = table(20_000).assign(x=lambda f: f.x.mask(f.index == 777))
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        one(f"y ~ {term}", data).fit().predict(data[::-1])


def test_a_term_that_mixes_columns_with_the_callers_table():
    data, lookup = DATA.sort_values("x"), DATA[["z"]].sample(frac=1, random_state=0)  # noqa: F841
    res = one("y ~ I(k - data.z)", data).fit()
    assert_allclose(res.params[:2], smf.ols("y ~ I(k - z)", data).fit().params)
    assert_allclose(one("y ~ lookup.loc[k, 'z'].values", data).exog[:, 1], DATA.z[data.k])
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        res.predict(DATA)
    with pytest.raises(em.DataError, match="another order"):
        one("y ~ I(k - DATA.z)", data)
    with pytest.raises(em.DataError, match="subset repeats rows"):
        one("y ~ DATA.z", DATA, subset=RESAMPLE)

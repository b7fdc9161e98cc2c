"""A term on a Dask frame is what it is in memory, or is refused."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import emstats as em
from emstats.errors import warn
from tests.partitioned.test_dask import partitioned

pytestmark = pytest.mark.usefixtures("local_scheduler")

N = 1800
RNG = np.random.default_rng(0)
# Sorted, with columns that are constant in each partition, and a gap and a flag far from any end.
TABLE = pd.DataFrame({"x": np.sort(RNG.normal(size=N)), "z": RNG.uniform(1, 5, N), "k": np.arange(N) // 600})
TABLE["y"] = TABLE.x + RNG.normal(size=N)
TABLE["g"] = RNG.choice(["a-1", "b-2", "c-1"], N, p=[0.2, 0.5, 0.3])
TABLE["gappy"], TABLE["row"] = TABLE.z.mask(TABLE.index == 1001), np.arange(N)
TABLE["t"] = pd.date_range("2020", periods=N, freq="7h")
LAZY = partitioned(TABLE, [600, 600, 1200])


class Lowest:
    def memorize_chunk(self, x):
        self.low = min(x.min(), getattr(self, "low", np.inf))

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.low


class Forgetful(Lowest):
    def memorize_chunk(self, x):
        self.low = x.min()


SCOPE = {
    "pd": pd,
    "table": TABLE,
    "score": {"a-1": 1.0, "b-2": 2.0, "c-1": 5.0},
    "lowest": patsy.stateful_transform(Lowest),
    "forgetful": patsy.stateful_transform(Forgetful),
    "winsorized": lambda v: v.clip(upper=v.quantile(0.9999)),
    "at_one_row": lambda v, row: np.where(row == 1001, v.mean(), v),
    "top_at_one_row": lambda v, row: np.where(row == 1001, v.max(), v),
    "if_common": lambda v, g: v * (1 + (g.astype(str).map(g.value_counts()).astype(int) > 800)),
    "by_size": lambda g: pd.Categorical(g, g.value_counts().index.tolist()),
    "mixed": lambda a, b: (np.column_stack([a, b, a * b]) @ [[0.3], [1e3], [-0.7]]).squeeze(),
}


def model(formula, data, **options):
    return em.MixtureRegression.from_formula(formula, data, eval_env=SCOPE, **{"n_components": 1} | options)


@pytest.mark.parametrize(
    "term",
    [
        *("I(x / x.max())", "I(k - k.min())", "I(x > x.median())", "I(x / len(x))", "x.rank()", "x.cummax()"),
        *("x.shift().fillna(0)", "k.diff().fillna(0)", "z.cumsum()", "pd.cut(x, 3)", "pd.qcut(z, 2, False)"),
        *(
            "k.astype('category').cat.codes",
            "I(pd.factorize(g)[0])",
            "k.duplicated()",
            "center(g.cat.codes)",
            "np.sort(x)",
        ),
        *("gappy.fillna(gappy.mean())", "gappy.ffill().fillna(0)", "z.groupby(k).transform('mean')"),
        *("np.where(row == 1001, k.median(), x)", "I((t - t.min()).dt.days)", "np.arange(len(x))"),
        *("winsorized(z)", "at_one_row(z, row)", "top_at_one_row(k, row)", "if_common(x, g)", "by_size(g)"),
        *("center(x - x.max())", "bs(x, knots=[x.median()])", "bs(x, df=4, lower_bound=x.min() - 9)"),
        *("C(g, Treatment(g.iloc[0]))", "C(g, levels=list(g.unique()))", "forgetful(x)", "lowest(x.rank())"),
    ],
)
def test_a_term_of_other_rows_is_refused(term):
    with pytest.raises(em.DataError, match="depends on"):
        model(f"y ~ {term}", LAZY)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("I(y / y.max()) ~ x", {}),
        ("Tobit(y, left=y.quantile(0.1)) ~ x", {}),
        ("y ~ x", {"shared": "~ z.rank()"}),
        ("y ~ x", {"membership": "~ I(z > z.median())", "n_components": 2}),
    ],
)
def test_in_the_response_and_the_options_too(formula, options):
    with pytest.raises(em.DataError, match="other rows"):
        model(formula, LAZY, **options)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "np.max([x, z], axis=0) + np.vstack([x, z]).mean(axis=0) + I(x * np.ones(len(x)))",
        "pd.cut(x, [-9, 0, 1, 9]) + gappy.fillna(0) + mixed(x, z) + I(z**2 - table.z.mean())",
        "g.map(score) + g.str.split('-').str[1]:z + t.dt.hour + C(t.dt.day_name())",
        "lowest(x) + bs(z.map(np.log), df=4) + C(k, Treatment(1)) + np.where(row == 1001, 'one', 'rest')",
        "pd.Categorical(g) + np.exp(x.astype('float32')) + I(x.to_numpy()[:, None] ** [2, 3])",
    ],
)
def test_a_row_wise_term_is_as_in_memory(terms):
    found, expected = (model(f"y ~ {terms}", data) for data in (LAZY, TABLE))
    assert found.exog_names == expected.exog_names
    point = np.linspace(0.01, 1, len(found.exog_names) + 1)
    assert found.loglike(point) == pytest.approx(expected.loglike(point), rel=1e-10)


@pytest.mark.filterwarnings("ignore")
def test_new_rows_are_checked_too():
    with pytest.raises(em.DataError, match="other rows"):
        model("y ~ I(z - k.mean())", TABLE).fit().predict(LAZY)
    res = model("I(y / y.max()) ~ x.map(np.exp)", TABLE).fit()
    assert_allclose(res.predict(LAZY).compute(), res.fittedvalues)
    with pytest.raises(em.DataError, match="other rows"):
        res.predict_proba(LAZY)


def test_a_dask_collection_in_the_formula_is_refused():
    with pytest.raises(em.DataError, match="collection 'middle'"):
        em.CensoredRegression.from_formula("y ~ I(x - middle)", LAZY, eval_env={"middle": LAZY.x.mean()})


def test_a_design_without_a_constant_is_seen_to_have_none():
    terms = "0 + bs(z, df=40)"
    assert model(f"y ~ {terms}", LAZY).k_constant == model(f"y ~ {terms}", TABLE).k_constant == 0


def test_whole_numbers_that_are_floats_in_one_partition():
    parts = [TABLE.iloc[:600], TABLE.iloc[600:].astype({"k": float})]
    data = dd.from_delayed([dask.delayed(part) for part in parts], meta=TABLE.iloc[:0], verify_meta=False)
    found, expected = (model("y ~ k.astype(str)", rows) for rows in (data, pd.concat(parts)))
    assert found.exog_names == expected.exog_names
    assert found.loglike([1, 2, 3, 4]) == pytest.approx(expected.loglike([1, 2, 3, 4]))


def said(action):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in seen]


def changed(name, rows, values):
    table = TABLE.assign(unit="s" + (TABLE.row % 900).astype(str))
    table.loc[rows, name] = values
    return table


@pytest.mark.parametrize(
    ("table", "terms", "word"),
    [
        (changed("z", [5], 2.0), "z + g", None),
        (changed("g", [1001], "B-2"), "C(g)", "B-2"),
        (changed("g", [1001], "B-2"), "I(g == 'b-2')", "B-2"),
        (changed("unit", [1001], "s7 "), "z", "'s7 '"),
        (changed("z", [7, 1001, 1003], [997, 999, 998]), "np.sqrt(z)", "999"),
        (changed("z", [1001, 1003, 1005], -9), "z", "-9"),
        (changed("z", [N - 1], TABLE.z[:-1].sum()), "z", "totals"),
        (changed("g", [N - 1], "Total"), "g", "totals"),
        (changed("g", [1001, N - 1], "All"), "g", None),
        (changed("z", [5], 2.0), "z + z**2", "I("),
    ],
)
def test_doubtful_input_is_warned_of_once_as_in_memory(table, terms, word):
    found, expected = (
        said(lambda rows=rows: model(f"y ~ {terms}", rows, groups="unit"))
        for rows in (partitioned(table, [600, 1200]), table)
    )
    assert len(found) == len(expected) == (word is not None)
    assert word is None or word in found[0]
    assert word == "'s7 '" or found == expected


def test_new_rows_of_another_type_are_warned_of_once():
    res, new = model("y ~ t.dt.hour", TABLE).fit(), TABLE.assign(t=TABLE.t.dt.tz_localize("UTC"))
    assert len(said(lambda: res.predict(partitioned(new, [600, 1200])).compute())) == 1
    assert not said(lambda: res.predict(LAZY).compute())


def test_a_warning_inside_a_partition_is_left_to_the_caller():
    def doubting(values):
        if len(values) == 600:
            warn("ValueWarning", "Seen in a partition.")
        return values

    build = em.CensoredRegression.from_formula
    assert not said(lambda: build("y ~ doubting(x)", LAZY, eval_env={"doubting": doubting}))

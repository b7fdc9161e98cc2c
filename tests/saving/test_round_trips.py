"""Whatever saves, loads and predicts as it did. Otherwise `save` refuses, and writes nothing."""

import collections
import datetime
import enum
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import emstats as em
from emstats.families.discrete import Poisson
from emstats.families.links import Log
from emstats.saving import values
from tests.fits import FRAME
from tests.saving.test_saving import reloaded

TABLE = FRAME.assign(g=FRAME.level.astype(str), t=pd.date_range("2020", periods=160, freq="53h"))
DEEP = [1.0]
for _ in range(100):
    DEEP = [DEEP]
SCOPE = {
    **{"pd": pd, "patsy": patsy, "table": TABLE, "deep": DEEP, "zeros": np.zeros(10**6)},
    "score": {"low": 1, "mid": 2, "high": 5},
    "masked": np.ma.array([1.0, 2.0], mask=[False, True]),
    "wide": np.ones(1, [(f"f{j}", float) for j in range(1000)]),
    "counter": collections.defaultdict(int, low=1),
}


def fit(term, table=TABLE):
    return em.CensoredRegression.from_formula(f"y ~ {term}", table, eval_env=SCOPE).fit()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "term",
    [
        "g.map(score) + gappy.fillna(0)",
        "g.str.contains('i') + g.str.replace('w', '').str.len() + x.apply(np.exp)",
        "t.dt.day_name() + I((t - pd.Timestamp('2020')).dt.total_seconds())",
        "pd.cut(x, [-np.inf, 0, np.inf]) + g.isin({'low'})",
        "I(x - table.x.mean() + zeros[5])",
    ],
)
def test_common_terms_load_without_help(term):
    res = fit(term)
    assert_allclose(reloaded(reloaded(res)).predict(TABLE), res.fittedvalues)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("x.groupby(g).transform('mean')", r"\.transform.*as a column"),
        ("I((x + 1).ewm(2).mean())", r"\.ewm"),
        ("x.apply('abs')", "could not be computed"),
        ("patsy.center(x)", "could not be computed"),
        ("I(x * len(deep))", "nested"),
        ("I(x * masked.sum())", "MaskedArray"),
        ("I(x * wide['f1'][0])", "ndarray"),
        ("g.map(counter)", "defaultdict"),
    ],
)
@pytest.mark.parametrize("remove_data", [False, True])
def test_what_would_not_load_is_not_saved(term, reason, remove_data, tmp_path):
    with pytest.raises(em.DataError, match=f"not saved.*{reason}"):
        fit(term).save(tmp_path / "fit", remove_data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("term", "reason"), [("C(price)", "come back as another"), ("I(x > float(limit))", "predict otherwise")]
)
def test_a_value_that_changes_on_the_way_is_noticed(term, reason, tmp_path, monkeypatch):
    monkeypatch.setitem(SCOPE, "limit", Decimal("0.1"))
    monkeypatch.setitem(values._BUILDERS, "decimal", lambda text: Decimal(text) + 1)
    table = TABLE.assign(price=pd.Categorical([Decimal(int(group) % 2) for group in TABLE.group]))
    with pytest.raises(em.DataError, match=reason):
        fit(term, table).save(tmp_path / "fit")


@pytest.mark.parametrize(
    "label",
    [
        lambda i: uuid.UUID(int=i),
        lambda i: datetime.time(1, i),
        lambda i: datetime.timedelta(days=200_000 * i),
        lambda i: datetime.datetime(1500 + i, 1, 1),
        lambda i: Fraction(i, 7),
        lambda i: frozenset([i]),
        lambda i: (i, ("a", Decimal(i) / 10)),
        lambda i: [1, True, 1.0, "1"][i],
    ],
)
def test_odd_labels_keep_their_types(label):
    index = pd.Index([label(i % 4) for i in range(160)], dtype=object, tupleize_cols=False)
    loaded = reloaded(fit("x", TABLE.set_axis(index))).resid.index
    assert loaded.tolist() == index.tolist()
    assert all(isinstance(new, type(old)) for new, old in zip(loaded, index, strict=True))


def test_levels_of_an_index_whose_names_are_numbers():
    index = pd.MultiIndex.from_arrays([TABLE.group, TABLE.g], names=[1, None])
    pd.testing.assert_index_equal(reloaded(fit("x", TABLE.set_axis(index))).resid.index, index)


def test_a_named_offset_from_utc():
    zone = datetime.timezone(datetime.timedelta(hours=2), "Ours")
    index = pd.date_range("2020", periods=160, freq="h", tz=zone)
    assert (reloaded(fit("x", TABLE.set_axis(index))).resid.index.hour == index.hour).all()


def test_labels_of_a_class_of_the_callers(tmp_path):
    sides = list(enum.Enum("Side", "left right"))
    with pytest.raises(em.DataError, match="type Side"):
        fit("x", TABLE.set_axis(sides * 80)).save(tmp_path / "fit")


class Halved(Log):
    def __call__(self, mean):
        return 2 * np.log(mean)

    def on_scale(self, scale, eta):
        return super().on_scale(scale, eta) if scale != "log" else self.log_mean(eta)

    def log_mean(self, eta):
        return eta / 2, 0.5, 0.0


class Counts(Poisson):
    def __init__(self, link=None):
        self.link = Halved()


def test_a_link_of_the_callers_is_not_taken_for_the_one_of_its_name():
    res = em.CensoredRegression.from_formula("count ~ x", TABLE, family=Counts()).fit()
    with pytest.raises(em.DataError, match=r"Halved.*functions="):
        reloaded(res, functions={"Counts": Counts})
    loaded = reloaded(res, True, functions={"Counts": Counts, "Halved": Halved})
    assert_allclose(loaded.predict(TABLE), res.fittedvalues)

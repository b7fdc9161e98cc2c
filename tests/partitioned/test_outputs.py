"""Per-row answers land on their own rows, levels keep their order, and results outlive their cluster."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import emstats as em
from tests.partitioned.test_dask import partitioned
from tests.samples import two_lines

TABLE = two_lines(240)[["y", "x", "z"]].assign(row=np.arange(240))
TABLE = TABLE.assign(x=TABLE.x.mask(TABLE.row % 17 == 0), chosen=TABLE.row // 60 != 1, unit=TABLE.row % 30)
TABLE = TABLE.assign(**{f"unused{j}": 0.5 for j in range(12)})
LEVELS = ["low", "mid", "high"]
START = [1, 2, 6, -1, 2, 3, 0.6, 0.4]


def from_files(folder, parts):
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


def quarters(table):
    return [table.iloc[start : start + 60] for start in range(0, 240, 60)]


def filtered(data):
    return data[(data.row % 7 != 0) & (data.row < 180)]


FRAMES = {
    "files": lambda folder: from_files(folder, quarters(TABLE)),
    "fused and filtered": lambda folder: filtered(from_files(folder, quarters(TABLE))[list(TABLE)[:6]]),
    "repeated labels": lambda folder: partitioned(TABLE.set_axis(TABLE.row.to_numpy() // 40), [99, 99]),
}


def fit(data, **options):
    """One step from a given start is enough to have answers."""
    model = em.MixtureRegression.from_formula("y ~ x", data, **options)
    return model.fit(START, maxiter=1, method="plain_em")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("options", [{"subset": "chosen"}, {"groups": "unit"}], ids=str)
@pytest.mark.parametrize("kind", FRAMES)
def test_answers_land_on_their_rows(kind, options, tmp_path, local_scheduler):
    data = FRAMES[kind](tmp_path)
    table = data.compute().set_index("row", drop=False)
    found, expected = fit(data, **options), fit(table, **options)
    answers = {
        "fitted": lambda res, rows: res.fittedvalues,
        "resid": lambda res, rows: res.resid * 2,
        "second": lambda res, rows: res.posterior[1],
        "label": lambda res, rows: res.labels,
        "predicted": lambda res, rows: res.predict(rows),
        "new": lambda res, rows: res.predict_proba(rows)[0],
    }
    lazy = data.assign(**{name: answer(found, data) for name, answer in answers.items()})
    wanted = table.assign(**{name: answer(expected, table) for name, answer in answers.items()})
    for columns in (list(wanted), ["row", "fitted"], ["x", "fitted"], ["row", "new"]):
        assert_allclose(lazy[columns].compute().astype(float), wanted[columns].astype(float), atol=1e-8)
    for end in ("head", "tail"):
        shown = getattr(data.assign(second=found.posterior[1]), end)(20)
        assert_allclose(shown.second, wanted.second[shown.row], atol=1e-8)
    assert_allclose(found.posterior.compute(), expected.posterior, atol=1e-8)
    assert found.labels.compute().dtype == expected.labels.dtype


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_posteriors_write_to_parquet(tmp_path, local_scheduler):
    found, expected = fit(FRAMES["repeated labels"](tmp_path)), fit(TABLE)
    found.posterior.to_parquet(tmp_path)
    written = pd.read_parquet(tmp_path)
    assert list(written) == ["0", "1"]
    assert_allclose(written, expected.posterior, atol=1e-8)


def graded(categories):
    """Quarters that each have only some levels, and know the `categories` given for them."""
    return [
        part[["y", "unit"]].assign(grade=pd.Categorical(np.resize(own, 60), known, ordered=True))
        for part, own, known in zip(quarters(TABLE), SOME, categories, strict=True)
    ]


SOME = [["high"], ["mid", "high"], ["mid"], ["low", "mid"]]


@pytest.mark.parametrize("categories", [[LEVELS] * 4, SOME], ids=["all", "own"])
@pytest.mark.parametrize("terms", ["grade", "C(grade, Poly)", "I(grade > 'low')", "grade.cat.codes"])
def test_ordered_levels_stay_ordered(terms, categories, tmp_path, local_scheduler):
    data, table = from_files(tmp_path, graded(categories)), pd.concat(graded([LEVELS] * 4))
    found, expected = (
        em.MixtureRegression.from_formula(f"y ~ {terms}", rows, groups="unit") for rows in (data, table)
    )
    assert found.exog_names == expected.exog_names
    point = np.linspace(0.5, 2, 2 * len(found.exog_names) + 4)
    assert found.loglike(point) == pytest.approx(expected.loglike(point))


@pytest.mark.parametrize("last", [["low", "high"], ["high", "mid", "low"]])
def test_an_order_that_the_partitions_do_not_settle_is_refused(last, tmp_path, local_scheduler):
    parts = graded(SOME)
    parts[3]["grade"] = pd.Categorical(["low"] * 60, last, ordered=True)
    with pytest.raises(em.DataError, match=r"'grade' is ordered.*set_categories"):
        em.CensoredRegression.from_formula("y ~ grade + unit", from_files(tmp_path, parts))


def test_files_that_dask_cannot_join_are_explained(tmp_path, local_scheduler):
    wide = [rows.assign(grade=part.grade) for rows, part in zip(quarters(TABLE), graded(SOME), strict=True)]
    with pytest.raises(em.DataError, match="same categories"):
        em.CensoredRegression.from_formula("y ~ grade + x", from_files(tmp_path, wide))


def local_client():
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    return Client(
        n_workers=1, processes=False, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
    )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_results_outlive_their_cluster():
    options = {"groups": "unit"}
    with local_client():
        found = fit(dd.from_pandas(TABLE, npartitions=2), **options)
        posterior = found.posterior
    expected = fit(TABLE, **options)
    found.save(file := io.BytesIO())
    assert str(em.load(file).summary()) == str(found.summary()) == str(expected.summary())
    assert_allclose(posterior.compute(), expected.posterior, atol=1e-8)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_groups_that_span_partitions_have_one_posterior_each(local_scheduler):
    data = partitioned(TABLE, [60, 150])
    found, expected = fit(data, groups="unit"), fit(TABLE, groups="unit")
    pd.testing.assert_frame_equal(found.group_posterior, expected.group_posterior)
    pd.testing.assert_series_equal(found.group_labels, expected.group_labels)
    with pytest.raises(em.DataError, match="by_group"):
        expected.predict_proba(data, by_group=True)
    with pytest.raises(em.DataError, match="cannot run on a Dask DataFrame"):
        em.GrowthMixture.from_formula("y ~ x", data, groups="unit")

"""How often a Dask frame is read, what the master sample holds, and what a cluster keeps."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import emstats as em
from emstats.formula.rows import INCLUSION
from tests.partitioned.test_dask import assert_same_fit, partitioned
from tests.samples import two_lines

FRAME = two_lines(60_000)[["y", "x", "z"]]
READS = []


def read(number, n_rows):
    READS.append(number)
    return FRAME.iloc[:n_rows].iloc[number::2]


def counted(n_rows=None):
    """A frame whose every reading is noted."""
    READS.clear()
    return dd.from_delayed([dask.delayed(read)(number, n_rows) for number in range(2)], meta=FRAME.iloc[:0])


def model(data, **options):
    return em.MixtureRegression.from_formula("y ~ x", data, **options)


@pytest.mark.parametrize("options", [{}, {"membership": "~ z"}, {"n_components": 1}])
def test_a_fit_with_its_summary_takes_six_passes(local_scheduler, options):
    found, expected = (
        model(data, **options).fit(n_starts=options.get("n_components", 3)) for data in (counted(), FRAME)
    )
    found.summary()
    assert READS.count(0) <= 6
    assert_same_fit(found, expected)
    assert found.entropy == pytest.approx(expected.entropy, abs=1e-6)
    assert_allclose(found.proportions, expected.proportions, atol=1e-6)


def test_a_selection_and_a_bootstrap_share_their_passes(local_scheduler):
    found = em.select_components(model(counted(30_000)), [1, 2], n_starts=3)
    # Two fits each of K=1 and of K=2, one after another, take 20.
    assert READS.count(0) <= 14
    assert_same_fit(found.best, model(FRAME.iloc[:30_000]).fit(n_starts=3))
    model(counted(3000), n_components=1).fit(
        found.results[1].params, cov_type="bootstrap", cov_kwds={"reps": 16}
    )
    assert READS.count(0) < 2 * 16


@pytest.mark.parametrize("options", [{}, {"groups": "unit", "freq_weights": "repeats"}])
def test_a_rough_curvature_has_the_exact_score_and_nearly_the_information(monkeypatch, options):
    monkeypatch.setattr("emstats.models.mixture.problem._FEWEST_FOR_INFORMATION", 0)
    frame = FRAME.assign(unit=FRAME.index // 2, repeats=1 + FRAME.index % 3, rare=1.0 * (FRAME.index == 777))
    problem = em.MixtureRegression.from_formula(
        "y ~ x + rare", frame, n_components=1, **options
    ).fitting_problem()[0]
    theta = problem.starts(1, np.random.default_rng(0)).thetas[0]
    rough, exact = problem.rough_curvature(theta), problem.curvature(theta)
    assert_allclose(rough.score, exact.score, atol=1e-6)
    ratios = np.linalg.eigvals(np.linalg.solve(exact.observed, rough.observed)).real
    assert 1e-4 < np.abs(ratios - 1).max() < 0.15


def test_few_rows_are_fetched_and_not_read_for_every_step(local_scheduler):
    assert_same_fit(model(counted(500)).fit(n_starts=3), model(FRAME.iloc[:500]).fit(n_starts=3))
    assert READS.count(0) == 3


@pytest.mark.parametrize("groups", [None, "unit"])
def test_the_master_sample_stands_for_all_rows_and_has_a_rare_level(local_scheduler, monkeypatch, groups):
    monkeypatch.setattr("emstats.partitioned.master_sample._MOST_ROWS", 3000)
    frame = FRAME.assign(g=np.where(np.isin(FRAME.index, [12_345, 50_000]), "a", "b"), unit=FRAME.index // 3)
    data = em.MixtureRegression.from_formula("y ~ x + g", partitioned(frame, [20_000]), groups=groups).data
    pieces = data.master_sample()
    weights = 1 / np.concatenate([rows.per_row[INCLUSION] for rows in pieces])
    design = np.hstack([rows.matrices["exog"] for rows in pieces])
    assert 2000 < len(weights) < 3500
    assert weights[design[1] == 0].tolist() == [1, 1]
    assert_allclose(design**2 @ weights, [len(frame), len(frame), (frame.x**2).sum()], rtol=0.08)
    if groups:
        assert set(pd.Series(np.concatenate([rows.per_row["groups"] for rows in pieces])).value_counts()) == {
            3
        }


def test_a_cluster_keeps_the_rows_during_a_fit_if_it_has_room(monkeypatch):
    settings = {
        "processes": False,
        "n_workers": 1,
        "threads_per_worker": 1,
        "protocol": "tcp://",
        "host": "127.0.0.1",
    }
    with Client(**settings, memory_limit="8GB", dashboard_address="127.0.0.1:0") as client:
        kept = model(counted(20_000)).fit(n_starts=2)
        assert READS.count(0) == 2
        # Futures are released by the client's own loop, which this waits for.
        client.nthreads()
        assert not client.futures
        info = client.scheduler_info()
        for worker in info["workers"].values():
            worker["memory_limit"] = (
                worker["metrics"]["memory"] + FRAME.iloc[:10_000].to_numpy().nbytes
            ) / 0.6
        monkeypatch.setattr(client, "scheduler_info", lambda: info)
        assert model(counted(20_000)).fit(n_starts=2).llf == kept.llf
        assert READS.count(0) > 4


def test_a_few_large_groups_are_not_all_sent_to_the_client(local_scheduler, monkeypatch):
    monkeypatch.setattr("emstats.partitioned.master_sample._MOST_ROWS", 1000)
    frame = FRAME.iloc[:8000].assign(unit=np.arange(8000) % 16)
    found = model(partitioned(frame, [4000]), groups="unit")
    assert sum(map(len, found.data.master_sample())) < len(frame) / 2
    for most, is_fetched in [(10**4, False), (10**7, True)]:
        monkeypatch.setattr("emstats.partitioned.blocks._MOST_FETCHED", most)
        problem = found.fitting_problem().problem
        assert problem.sample(1200, np.random.default_rng(0)) is problem
        assert problem.in_memory == is_fetched


def test_a_pickle_leaves_out_the_master_sample_and_draws_the_same_again(local_scheduler):
    data = model(counted()).data
    (first, _), pickled = data.master_sample(), pickle.dumps(data)
    assert len(pickled) < first.matrices["exog"].nbytes
    assert pickle.loads(pickled).master_sample()[0].index.equals(first.index)

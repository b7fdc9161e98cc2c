"""Fits to Dask DataFrames equal the fits in memory."""

import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from numpy.testing import assert_allclose

import emstats as em
from emstats.models.mixture.problem import MixtureProblem
from tests.cases.regression import simulate
from tests.samples import two_lines

FORMULA = "y ~ standardize(x) + g"
# Sorted by the factor, so that no partition has all of its levels.
SORTED = two_lines(6000).sort_values("g", ascending=False, ignore_index=True)
SORTED.loc[[5, 4000], "x"] = np.nan
GROUPED = simulate("weibull", np.random.default_rng(0), n=600)


def partitioned(frame, cuts):
    parts = [frame.iloc[start:end] for start, end in zip([0, *cuts], [*cuts, len(frame)], strict=True)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=frame.iloc[:0])


def assert_same_fit(found, expected):
    assert found.params.index.equals(expected.params.index)
    assert ((found.params - expected.params) / expected.bse).abs().max() < 1e-3
    assert_allclose(found.bse, expected.bse, rtol=1e-4)
    assert (found.llf, found.bic, found.nobs) == pytest.approx((expected.llf, expected.bic, expected.nobs))
    assert found.converged


@pytest.fixture(scope="module")
def fits():
    with dask.config.set(scheduler="synchronous"):
        lazy = partitioned(SORTED, [0, 1500, 1500, 4500])
        return [em.MixtureRegression.from_formula(FORMULA, data).fit() for data in (lazy, SORTED)]


def test_levels_and_transforms_span_partitions_of_which_some_are_empty(fits, local_scheduler):
    assert_same_fit(*fits)
    assert "Rows dropped (missing):" in str(fits[0].summary())
    assert em.compare(fits).delta_bic.max() < 1e-5


def test_a_prior_and_a_selection_equal_those_in_memory(local_scheduler):
    lazy, options = partitioned(SORTED, [1500, 4500]), {"membership": "~ z"}
    models = [em.MixtureRegression.from_formula("y ~ x", data, **options) for data in (lazy, SORTED)]
    assert_same_fit(*(em.select_components(model, 2, prior=200).best for model in models))


def test_a_saved_fit_needs_no_dask(fits, local_scheduler, tmp_path):
    fits[0].save(tmp_path / "fit")
    loaded = em.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fits[0].summary())
    assert_allclose(loaded.predict(SORTED), fits[1].predict(SORTED), atol=1e-4)


def test_per_row_outputs_are_lazy(fits, local_scheduler):
    found, expected = fits
    for name in ("posterior", "labels", "fittedvalues", "resid"):
        lazy = getattr(found, name)
        assert dask.is_dask_collection(lazy)
        assert lazy.compute().index.equals(expected.labels.index)
        assert_allclose(lazy.compute(), getattr(expected, name), atol=1e-4)
    new = partitioned(SORTED, [0, 10])
    assert_allclose(
        expected.predict(new, which="components").compute(), expected.predict(SORTED, which="components")
    )
    assert_allclose(found.predict(SORTED), expected.predict(SORTED), atol=1e-4)


def test_groups_that_span_partitions(local_scheduler):
    options = {"groups": "group", "membership": "~ z", "freq_weights": "repeats", "family": "weibull"}
    found, expected = (
        em.MixtureRegression.from_formula("Interval(lo, hi) ~ bs(x, df=3)", data, **options).fit(
            n_starts=3, cov_type="HC0"
        )
        for data in (partitioned(GROUPED, [200, 200, 450]), GROUPED)
    )
    assert_same_fit(found, expected)
    assert_allclose(found.posterior.compute(), expected.posterior, atol=1e-5)
    assert found.entropy == pytest.approx(expected.entropy, abs=1e-5)


@pytest.mark.parametrize(
    "respell",
    [
        lambda labels: labels.where(labels != 0, -0.0),
        lambda labels: labels.astype(int),
        lambda labels: labels.astype("Int64"),
        lambda labels: labels.astype(int).astype(object),
    ],
    ids=["negative zero", "integers", "nullable", "objects"],
)
def test_a_group_is_one_however_a_partition_stores_its_label(local_scheduler, respell):
    # Beside a column of text, Dask itself would turn the objects into strings.
    frame = two_lines(140)[["y", "x"]].assign(unit=np.arange(140.0) % 10)
    for count in (3, 7):
        parts = [frame.iloc[start::count] for start in range(count)]
        parts[1] = parts[1].assign(unit=respell(parts[1].unit))
        data = dd.from_delayed([dask.delayed(part) for part in parts], meta=frame.iloc[:0], verify_meta=False)
        found, expected = (
            em.MixtureRegression.from_formula("y ~ x", rows, groups="unit") for rows in (data, frame)
        )
        point = [1, 2, 6, -1, 2, 3, 0.6, 0.4]
        assert found.loglike(point) == pytest.approx(expected.loglike(point), abs=1e-9)


def test_gaussian_mixture_with_missing_entries(local_scheduler):
    found, expected = (
        em.GaussianMixture.from_formula("y + x ~ 1", data).fit(n_starts=3)
        for data in (partitioned(SORTED, [0, 3000]), SORTED)
    )
    assert_same_fit(found, expected)
    assert_allclose(found.impute().compute(), expected.impute(), atol=1e-4)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda res, data: res.model.fit(cov_type="cluster", cov_kwds={"groups": SORTED.g}), "Dask.*groups"),
        (lambda res, data: res.model.fit_regularized(), "fit_regularized.*Dask"),
        (lambda res, data: res.simulate(), "Dask"),
        (lambda res, data: em.RandomEffects.from_formula("y ~ x", data, groups="g"), "Dask"),
        (
            lambda res, data: em.MixtureRegression.from_formula("y ~ x", data, offset=SORTED.z),
            "offset.*column",
        ),
        (lambda res, data: em.MixtureRegression.from_formula("y ~ I(x - x.mean())", data), "other rows"),
        (
            lambda res, data: em.MixtureRegression.from_formula("y ~ x", data, family="poisson"),
            "'y' is .* in row",
        ),
        (
            lambda res, data: em.MixtureRegression.from_formula("y ~ z", data.astype({"z": str})),
            "read as text",
        ),
    ],
)
def test_what_cannot_run_is_refused_by_name(fits, local_scheduler, action, message):
    with pytest.raises(em.DataError, match=message):
        action(fits[0], partitioned(SORTED, [3000]))


@pytest.fixture
def quick_workers():
    """Dask is imported once for all workers, and none profiles itself. Each still imports the package."""
    settings = {"multiprocessing-method": "forkserver", "profile.enabled": False}
    with dask.config.set({f"distributed.worker.{key}": value for key, value in settings.items()}):
        get_mp_context().set_forkserver_preload(["distributed", "dask.dataframe"])
        yield


def test_two_workers_and_the_loss_of_one(tmp_path, monkeypatch, quick_workers):
    dd.from_pandas(SORTED, npartitions=4).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    options = [{}, {"groups": "unit", "n_components": 1}]
    data, frame = data.assign(unit=(data.z * 5).round()), SORTED.assign(unit=(SORTED.z * 5).round())
    expected = [em.MixtureRegression.from_formula(FORMULA, frame, **option).fit() for option in options]
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        models = [em.MixtureRegression.from_formula(FORMULA, data, **option) for option in options]
        assert_same_fit(models[0].fit(n_starts=2), expected[0])
        victims, curvature = list(client.run(os.getpid).values())[:1], MixtureProblem.curvature

        def curvature_and_lose_a_worker(problem, theta):
            if victims and not problem.in_memory:
                # It holds some of the rows that are kept for this fit.
                assert any(str(key).startswith("emstats-rows") for key in client.who_has())
                os.kill(victims.pop(), signal.SIGKILL)
            return curvature(problem, theta)

        monkeypatch.setattr(MixtureProblem, "curvature", curvature_and_lose_a_worker)
        assert_same_fit(models[0].fit(n_starts=2), expected[0])
        assert not victims
        # The lost worker held half of this model's shuffled rows.
        assert_same_fit(models[1].fit(), expected[1])
        pd.testing.assert_series_equal(models[0].fit(expected[0].params).labels.compute(), expected[0].labels)

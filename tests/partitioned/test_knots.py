"""Transforms learn from partitions what they learn in memory, and no whole column reaches the client."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import emstats as em
from emstats.engine.blocks import total
from emstats.partitioned import passes, quantiles
from tests.partitioned.test_dask import partitioned

pytestmark = pytest.mark.usefixtures("local_scheduler")

RNG = np.random.default_rng(0)
N = 6000
FRAME = pd.DataFrame({"y": RNG.normal(size=N), "x": RNG.lognormal(size=N), "z": np.sort(RNG.normal(size=N))})
FRAME["heaped"], FRAME["rounded"] = FRAME.x * (RNG.random(N) < 0.9), FRAME.z.round(1)


def designs(terms, frame=FRAME):
    both = (partitioned(frame, [0, len(frame) // 3, len(frame) // 2]), frame)
    models = [em.MixtureRegression.from_formula(f"y ~ {terms}", data, n_components=1) for data in both]
    return np.hstack(models[0].data.gather(lambda rows: rows.matrices["exog"])), models[1].exog.T


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**30), st.sampled_from([0, 1, 9]), st.booleans(), st.integers(1, 7))
def test_quantiles_are_numpys(seed, digits, is_sorted, count):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(count, 40_000)).round(digits)
    values *= rng.random(len(values)) < 0.6
    parts = [np.sort(part) for part in np.array_split(np.sort(values) if is_sorted else values, count)]

    def sketch(low, high):
        return dict(
            enumerate(
                total(quantiles.Sketch.of(p, *ends) for p in parts) for ends in zip(low, high, strict=True)
            )
        )

    levels = np.r_[0, rng.random(4), 1]
    found = quantiles.quantiles(total(map(quantiles.Sketch.of, parts)), levels, sketch)
    assert_allclose(found, np.quantile(values, levels), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(heaped, df=6) + bs(z, knots=[0], degree=2) + center(x) + standardize(z, ddof=1)",
        "cr(heaped, 4, None, 0.1, constraints='center') + cc(x=rounded, df=4) + s(center(z), df=3)",
        "bs(standardize(x), df=4) + bs(standardize(z), df=4) + bs(standardize(heaped), df=3)",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    ],
)
def test_a_design_is_the_one_in_memory(terms):
    assert_allclose(*designs(terms), atol=1e-9)


@pytest.mark.parametrize("df", [5, 6, 8, 9])
def test_a_knot_stays_on_a_value_that_many_rows_have(df):
    assert_allclose(*designs(f"bs(x, df={df})", FRAME.assign(x=FRAME.z.clip(-0.1, 0.1))), atol=1e-9)


def test_with_more_distinct_values_than_are_kept(monkeypatch):
    monkeypatch.setattr(quantiles, "MOST_DISTINCT", 1000)
    assert_allclose(*designs("cr(x, df=5)"), atol=1e-9)
    # Many of the values recur in other partitions, and how many can only be estimated.
    found, expected = designs(
        "cr(x, df=5)", FRAME.assign(x=FRAME.z.sample(frac=1, random_state=0).round(3).array)
    )
    assert_allclose(found, expected, atol=0.15)


def test_what_reaches_the_client_is_a_small_part_of_the_column(monkeypatch):
    monkeypatch.setattr(quantiles, "MOST_DISTINCT", 1000)
    sizes, compute = [], passes.dask.compute

    def weighed(*tasks, **options):
        values = compute(*tasks, **options)
        sizes.append(len(pickle.dumps(values)))
        return values

    monkeypatch.setattr(passes.dask, "compute", weighed)
    monkeypatch.setattr("emstats.partitioned.master_sample._MOST_ROWS", 100)
    frame = pd.DataFrame(RNG.normal(size=(100_000, 2)), columns=["y", "x"])
    em.MixtureRegression.from_formula("y ~ bs(x, df=4) + s(x, df=2)", partitioned(frame, [50_000]))
    assert 0 < max(sizes) < frame.x.nbytes / 4

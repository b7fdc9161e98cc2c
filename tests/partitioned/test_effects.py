"""Marginal effects of a fit to a Dask DataFrame are those of the same estimates in memory."""

import copy
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import emstats as em
from tests.partitioned.test_dask import partitioned

pytestmark = [pytest.mark.usefixtures("local_scheduler"), pytest.mark.filterwarnings("ignore:get_margeff")]


def sample(n=360):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(0.5, 3, n), "k": rng.integers(0, 4, n)})
    d["g"], d["group"] = np.sort(rng.choice(list("abc"), n)), rng.integers(0, 60, n)
    d["u"], d["w"], d["chosen"] = np.sin(d.group), rng.integers(0, 3, n), rng.random(n) < 0.9
    d["y"] = d.x + d.z + 6 * (d.group % 2) + rng.normal(size=n)
    d["count"], d["level"] = rng.poisson(d.z * np.exp(d.x / 3)), np.digitize(rng.logistic(d.x), [-1, 1])
    d["yes"], d["gappy"] = 1 * (d.y > 5), d.z.mask(d.index < 130)
    # In row 77 alone: a date, a value between 0 and 1, and a product that is not 0.
    d["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.where(d.index == 77, 1, 3 * (d.k % 2)), "D")
    d["a"], d["b"] = 1.0 * (d.index < 78), 1.0 * (d.index > 76)
    d["half"], d["most"] = np.where(d.k > 1, 1, d.a / 2), np.where(d.k > 1, 1, d.b)
    d.loc[77, ["chosen", "half", "most"]] = True, 0.5, 1
    d.loc[[5, 200], "x"] = np.nan
    return d


FRAME = sample()


def pair(model, formula, **options):
    """A fit in memory, and its estimates with the rows in partitions: one empty, one of a dropped row."""
    with warnings.catch_warnings(action="ignore"):
        res = model.from_formula(formula, FRAME, **options).fit(n_starts=2)
        lazy, _ = model.from_formula(formula, partitioned(FRAME, [5, 6, 120, 120]), **options), res.bse
    twin = copy.copy(res)
    twin.model = lazy
    return twin, res


def assert_same(fits, method, *args, **options):
    found, expected = (getattr(res, method)(*args, **options) for res in fits)
    assert found.effects.index.equals(expected.effects.index)
    assert_allclose([found.effects, found.bse], [expected.effects, expected.bse], rtol=1e-6, atol=1e-9)
    assert found.summary().extra_txt == expected.summary().extra_txt


def test_a_mixture_with_groups_factors_and_membership():
    fits = pair(em.MixtureRegression, "y ~ x * g", shared="~ np.log(z)", membership="~ u", groups="group")
    assert_same(fits, "margins", ["g", "z"], at={"x": [0, 1], "g": "b"})
    assert_same(fits, "margins", which="components")
    assert_same(fits, "margins", which="membership", at="median")
    assert_same(fits, "get_margeff", dummy=True)


@pytest.mark.parametrize("weights", ["freq_weights", "sampling_weights"])
def test_weights_a_subset_an_exposure_and_gaps(weights):
    options = {weights: "w", "family": "poisson", "exposure": "z", "subset": "chosen"}
    fits = pair(em.CensoredRegression, "count ~ x + z + gappy.fillna(0)", **options)
    assert_same(fits, "margins", at="mean" if weights == "freq_weights" else None)
    assert_same(fits, "get_margeff", "median" if weights == "freq_weights" else "zero", "eydx")


@pytest.mark.parametrize(
    ("model", "formula", "options", "response"),
    [
        (em.MixtureRegression, "level ~ x", {"family": "ordinal", "n_components": 1}, None),
        (em.GaussianMixture, "y + z ~ x", {"membership": "~ u"}, "y"),
        (em.MultivariateNormal, "y + gappy ~ x", {}, "gappy"),
        (em.LatentClass, "yes + level + k ~ 1", {"membership": "~ x"}, "yes"),
    ],
)
def test_every_model_that_takes_dask(model, formula, options, response):
    fits = pair(model, formula, **options)
    response = next(name for name in fits[1].response_names if response in name) if response else None
    assert_same(fits, "margins", response=response)
    assert_same(fits, "get_margeff", response=response)


def test_what_the_examples_miss_is_found():
    fits = pair(em.CensoredRegression, "y ~ x + a:b + half:most:b + date.dt.day", family="gaussian")
    data = fits[0].model.data
    prototype = data.prototype.take(np.flatnonzero(data.prototype.index != 77))
    fits[0].model.data = replace(data, examples=data.examples.drop(77), prototype=prototype)
    assert_same(fits, "margins")
    assert_same(fits, "get_margeff")
    # In logs, a switch differs from a slope.
    assert_same(fits, "get_margeff", "mean", "eydx", dummy=True)


def test_a_variable_that_one_partition_refuses_is_left_out():
    fits = pair(em.CensoredRegression, "y ~ x + np.sqrt(b)", family="gaussian")
    with pytest.warns(UserWarning, match="left out: .* no finite slope where 'b' is 0"):
        assert_same(fits, "margins")


def test_the_passes_are_few_and_only_sums_come_back(monkeypatch):
    from emstats.partitioned import data, scenarios

    res, sizes = pair(em.CensoredRegression, "y ~ x * z + g", family="gaussian")[0], []

    def counted(compute):
        return lambda *args: sizes.append(len(pickle.dumps(found := compute(*args)))) or found

    monkeypatch.setattr(data.PartitionedData, "gather", counted(data.PartitionedData.gather))
    monkeypatch.setattr(scenarios, "compute", counted(scenarios.compute))
    for method in (res.margins, res.get_margeff):
        for at, passes in (("overall", 1), ("mean", 2 if method == res.margins else 1)):
            sizes.clear()
            method(at=at)
            assert len(sizes) == passes and max(sizes) < 4000

"""Goodness of fit and bivariate residuals, against tables counted by pandas."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import emstats as em
from tests.cases.latent_class import ITEMS
from tests.models.latent_class.common import COMPLETE, GAPPY, MIXED, fit, joint, shares

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def weighted():
    return fit(ITEMS, GAPPY, membership="~ z", freq_weights="repeats")


def tables(res, names):
    """Observed and expected in every cell, of the rows that have these indicators."""
    rows = GAPPY.dropna(subset=names)
    cells = pd.MultiIndex.from_product([sorted(set(rows[name])) for name in names], names=names)
    observed = rows.groupby(names).repeats.sum().reindex(cells, fill_value=0).to_numpy()
    second = np.average(shares(res.params, rows)[:, 1], weights=rows.repeats)
    density = joint({**res.params, "proportion[1]": second}, cells.to_frame(), " + ".join(names))
    return observed, observed.sum() * density.sum(axis=1)


def test_the_statistics_count_every_cell_of_the_complete_rows(weighted):
    observed, expected = tables(weighted, list("abcde"))
    assert (observed == 0).any()
    found = weighted.goodness_of_fit(reps=0)
    for name, power in [("g2", 0), ("chi2", 1)]:
        test = stats.power_divergence(observed, expected, ddof=13, lambda_=power)
        assert_allclose(found[[name, f"{name}_pvalue"]], [test.statistic, test.pvalue], rtol=1e-6)
    assert found[["df", "nobs"]].tolist() == [34, observed.sum()]


def test_bivariate_residuals_count_the_rows_with_both(weighted):
    found = weighted.bivariate_residuals()
    for one, other in itertools.combinations("abcde", 2):
        expected = stats.chisquare(*tables(weighted, [one, other])).statistic / (1 + (other == "e"))
        assert (found.loc[one, other], found.loc[other, one]) == pytest.approx((expected, expected))
    assert np.isnan(np.diag(found)).all()


def test_the_bootstrap_agrees_with_chi_squared_in_a_full_table():
    res = fit("a + d + e ~ 1")
    asymptotic, drawn = res.goodness_of_fit(), res.goodness_of_fit(99, n_jobs=1)
    assert (asymptotic.reps, drawn.reps) == (0, 99)
    assert 0.2 < asymptotic.g2_pvalue < 0.8
    assert_allclose(drawn[["g2_pvalue", "chi2_pvalue"]], asymptotic[["g2_pvalue", "chi2_pvalue"]], atol=0.12)


@pytest.mark.parametrize(
    ("formula", "frame", "count"),
    [(ITEMS, COMPLETE[:150], 2), ("a + b + c + d ~ 1", GAPPY, 2), ("a + b + c + d ~ 1", COMPLETE, 3)],
    ids=["sparse", "gaps", "not identified"],
)
def test_the_bootstrap_is_the_default_where_chi_squared_fails(formula, frame, count, monkeypatch):
    monkeypatch.setattr("emstats.models.latent_class.results._REPS", 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = fit(formula, frame, n_components=count)
    assert res.goodness_of_fit(n_jobs=1).reps == 2


@pytest.mark.parametrize("weight", [0.9, 1e9])
def test_weights_that_cannot_be_drawn_give_no_p_values(weight):
    res = fit(ITEMS, GAPPY.assign(repeats=weight), freq_weights="repeats")
    with pytest.warns(ValueWarning, match="no p-values"):
        assert np.isnan(res.goodness_of_fit().g2_pvalue)
    with pytest.raises(em.DataError, match="reps=0"):
        res.goodness_of_fit(9)


def test_there_is_no_table_of_a_measure():
    with pytest.raises(em.DataError, match="'y' is not one"):
        fit(MIXED).goodness_of_fit()


def test_one_class_gives_the_test_of_independence_between_quartiles():
    """The counts are far from Poisson, which must not pass for dependence."""
    res = fit("visits + e ~ 1", GAPPY, n_components=1)
    cuts = stats.poisson.ppf([0.25, 0.5, 0.75], GAPPY.visits.mean())
    test = stats.chi2_contingency(pd.crosstab(pd.cut(GAPPY.visits, [-1, *cuts, 99]), GAPPY.e))
    assert res.bivariate_residuals().loc["visits", "e"] == pytest.approx(test.statistic / test.dof)


def test_measures_show_dependence_but_not_their_rounding():
    rng = np.random.default_rng(0)
    k, noise = rng.integers(2, size=20_000), rng.normal(size=(20_000, 4))
    noise[:, 3] = 0.2 * noise[:, 2] + 0.98 * noise[:, 3]
    frame = pd.DataFrame(np.round(10.3 + 4 * k[:, None] + 1.5 * noise), columns=list("pqrs"))
    residuals = em.LatentClass(frame).fit(n_starts=1).bivariate_residuals()
    assert residuals.loc["r", "s"] > 15
    assert residuals.loc[["p", "q"]].max(axis=None) < 3

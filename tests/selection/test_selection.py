"""Choosing K, comparing fits, and the bootstrap test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import emstats as em
from emstats.formula.response import Response
from emstats.results.recording import record_like
from tests.samples import one_line, two_lifetimes, two_lines

FRAME = two_lines(200)
MODEL = em.MixtureRegression.from_formula("y ~ x", FRAME)
SELECTION = em.select_components(MODEL, range(1, 4), n_jobs=1)


def test_criteria_follow_their_definitions():
    res, row = SELECTION.best, SELECTION.table.loc[2]
    assert res is SELECTION.results[2]
    deviance, posterior = -2 * res.llf, res.posterior.to_numpy()
    expected = {
        "aic": deviance + 14,
        "bic": deviance + 7 * np.log(200),
        "sabic": deviance + 7 * np.log(202 / 24),
        "caic": deviance + 7 * (np.log(200) + 1),
        "icl": deviance + 7 * np.log(200) - 2 * np.log(posterior.max(axis=1)).sum(),
        "entropy": 1 - special.entr(posterior).sum() / (200 * np.log(2)),
        "min_share": res.params["proportion[1]"],
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert "K = 2" in str(SELECTION)


def test_selection_is_the_same_for_any_n_jobs():
    parallel = em.select_components(MODEL, range(1, 4), n_jobs=2)
    pd.testing.assert_frame_equal(parallel.table, SELECTION.table, check_exact=True)
    assert_allclose(parallel.best.predict(FRAME), SELECTION.best.fittedvalues)


def test_failed_and_degenerate_candidates_are_listed_but_not_chosen():
    ties = em.select_components(em.MixtureRegression(np.repeat([1.0, 2.0, 5.0], 15)), [1, 3, 30])
    assert ties.table.status.tolist() == ["ok", "failed", "failed"]
    assert "collapsed" in ties.errors[3]
    counts = em.MixtureRegression(np.random.default_rng(0).binomial(8, 0.5, 200), family="poisson")
    assert em.select_components(counts, 2).table.status[2] in ("not identified", "empty component")
    with pytest.raises(em.FitError, match="degenerate"):
        em.select_components(counts, [2, 3])


def test_the_table_rises_with_k_and_its_fits_start_from_their_neighbours():
    articles = em.datasets.load("biochemists").iloc[::5]
    model = em.MixtureRegression.from_formula("art ~ fem + kid5", articles, family="poisson")
    selection = em.select_components(model, 5, n_starts=3)
    assert (selection.table.llf.diff().dropna() > -1e-6).all()
    assert SELECTION.results[3].starts.kind.str.startswith("neighbour").any()


def test_a_table_of_structures_reports_only_converged_maxima_as_ok():
    model = em.GaussianMixture(em.datasets.load("iris").select_dtypes("number"))
    serial, parallel = (
        em.select_components(model, 4, covariance=["EEE", "VEV", "VVV", "VVE"], n_jobs=jobs)
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(serial.table, parallel.table, check_exact=True)
    # mclust's choice.
    assert serial.best.bic == pytest.approx(561.7285, abs=1e-3)
    for key in serial.table.index[serial.table.status == "ok"]:
        fit = serial.results[key]
        assert fit.model.fit(fit.params).llf == pytest.approx(fit.llf, abs=1e-6)


def test_on_many_rows_only_a_hopeless_k_is_left_unfinished():
    model = em.MixtureRegression.from_formula("y ~ x", two_lines(30_000))
    selection = em.select_components(model, 4)
    assert selection.best.llf == pytest.approx(model.fit().llf, abs=1e-6)
    assert len(selection.results[4].starts) < len(selection.best.starts)


def test_the_largest_k_tried_is_pointed_out():
    assert "largest tried" in str(em.select_components(MODEL, 2))
    assert "largest tried" not in str(SELECTION)


def test_the_column_at_the_floor_is_named():
    frame = em.datasets.load("iris").select_dtypes("number").assign(flag=np.repeat([0.0, 1.0], [50, 100]))
    selection = em.select_components(em.GaussianMixture(frame), 2)
    assert selection.table.status[2] == "at the floor"
    assert "'flag'" in selection.reasons[2]
    assert "'flag'" in str(selection)


def test_a_point_mass_stays_in_place_as_k_varies():
    model = em.MixtureRegression.from_formula(
        "art ~ ment", em.datasets.load("biochemists"), family=["zero", "poisson"]
    )
    fits = em.select_components(model, 3, n_starts=4).results
    assert [[f.name for f in fit.model.families].count("zero") for fit in fits.values()] == [0, 1, 1]


def test_compare_gives_differences_and_weights():
    table = em.compare({"two": SELECTION.results[2], "three": SELECTION.results[3]})
    gap = SELECTION.results[3].bic - SELECTION.results[2].bic
    assert table.delta_bic.tolist() == pytest.approx([0, gap])
    assert table.weight_bic.tolist() == pytest.approx(special.softmax([0, -gap / 2]))


@pytest.mark.parametrize(
    ("formula", "frame", "family", "complaint"),
    [
        ("art ~ 1", lambda f: f.iloc[1:], "poisson", "different rows"),
        ("kid5 ~ 1", lambda f: f, "poisson", "different rows or responses"),
        ("Tobit(art, None, 5) ~ 1", lambda f: f, "poisson", "different rows or responses"),
        ("art ~ 1", lambda f: f, "gaussian", "density"),
    ],
)
def test_compare_refuses_other_data(formula, frame, family, complaint):
    articles = em.datasets.load("biochemists")
    first = em.CensoredRegression.from_formula("art ~ ment", articles, family="poisson").fit()
    with pytest.raises(em.DataError, match=complaint):
        em.compare([first, em.CensoredRegression.from_formula(formula, frame(articles), family=family).fit()])


def test_bootstrap_test_rejects_two_lines_as_one():
    tests = [em.bootstrap_lrt(SELECTION.results[1], SELECTION.results[2], 9, n_jobs=jobs) for jobs in (1, 2)]
    assert tests[0].statistic == pytest.approx(2 * (SELECTION.results[2].llf - SELECTION.results[1].llf))
    assert tests[0].pvalue == 1 / (10 - tests[0].n_failed)
    assert np.array_equal(tests[0].replicates, tests[1].replicates)
    with pytest.raises(em.DataError, match="smaller model first"):
        em.bootstrap_lrt(SELECTION.results[2], SELECTION.results[1])


def test_bootstrap_test_as_a_criterion():
    model = em.MixtureRegression(*one_line(60), equal_scale=True, freq_weights=np.ones(60))
    selection = em.select_components(model, 2, criterion="lrt", lrt_reps=29, n_starts=4)
    assert selection.table.lrt_pvalue[2] > 0.05
    assert selection.best.n_components == 1


def test_simulated_lifetimes_are_censored_like_the_real_ones():
    frame = two_lifetimes(4000)
    res = em.CensoredRegression.from_formula("Surv(time, event) ~ x", frame, n_components=2).fit(n_starts=2)
    rng = np.random.default_rng(0)
    drawn = record_like(res.model.data.response, res.simulate(rng=rng).to_numpy(), False, rng)
    assert np.isinf(drawn.values[1]).mean() == pytest.approx(1 - frame.event.mean(), abs=0.025)


def test_simulated_values_fall_into_the_common_bins():
    def record(lower, upper, values, discrete):
        response = Response("y", ("lo", "hi"), np.array([lower, upper], dtype=float), "Interval")
        return record_like(response, np.array(values), discrete, None).values.T.tolist()

    assert record([0, 1, 3], [1, 2, 4], [1.5, 2.5, 9], False) == [[1, 2], [2, 3], [4, np.inf]]
    assert record([0, 2, 5], [0, 4, np.inf], [2, 1, 7], True) == [[2, 4], [1, 1], [5, np.inf]]
    with pytest.raises(em.DataError, match="overlap"):
        record([0, 1], [2, 3], [1, 1], False)

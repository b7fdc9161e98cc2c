"""Standard errors, intervals and tests, also where the information is singular."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools import sm_exceptions as warnings

import emstats as em
from emstats.engine.problem import Curvature
from emstats.inference.covariance import Information
from emstats.inference.parameters import Parameter
from tests.numerics import jacobian
from tests.samples import two_lines

FRAME = two_lines()
MODEL = em.MixtureRegression.from_formula("y ~ x", FRAME)
RES = MODEL.fit()


def test_scales_and_shares_get_intervals_in_range_and_no_test():
    y = np.concatenate([np.random.default_rng(0).normal(size=60), [9.0, 10.0, 12.0]])
    res = em.MixtureRegression(y).fit()
    limits = res.conf_int(alpha=0.001)
    assert res.params["proportion[1]"] < 3.3 * res.bse["proportion[1]"]
    assert (limits.filter(regex="sigma|proportion", axis=0) > 0).all(axis=None)
    assert (limits.filter(like="proportion", axis=0) < 1).all(axis=None)
    assert res.pvalues.isna().tolist() == [False, False, True, True, True, True]


def test_hypotheses_by_name():
    covariance, gap = RES.cov_params(), RES.params["x[0]"] - RES.params["x[1]"]
    variance = (
        covariance.loc["x[0]", "x[0]"] + covariance.loc["x[1]", "x[1]"] - 2 * covariance.loc["x[0]", "x[1]"]
    )
    single = RES.t_test("x[0] = x[1] + 3")
    assert float(np.squeeze(single.tvalue)) == pytest.approx((gap - 3) / np.sqrt(variance))
    assert "c0" in str(single.summary())
    assert RES.wald_test("x[0] = x[1] + 3").pvalue == pytest.approx(single.pvalue)
    names = ["x[0]", "sigma[1]"]
    offset = RES.params[names] - [2, 1]
    expected = offset @ np.linalg.solve(covariance.loc[names, names], offset)
    assert RES.wald_test("x[0] = 2, sigma[1] = 1").pvalue == pytest.approx(stats.chi2.sf(expected, 2))
    with pytest.raises(em.DataError, match="fixes"):
        RES.t_test("proportion[0] + proportion[1] = 1")
    with pytest.raises(em.DataError, match=r"x\[0\]"):
        RES.t_test("slope = 0")


def test_sandwich_from_naive_row_scores():
    def row_likelihoods(p):
        parts = [stats.norm.pdf(FRAME.y, p[2 * k] + p[2 * k + 1] * FRAME.x, p[4 + k]) for k in range(2)]
        return np.log(p[6] * parts[0] + (1 - p[6]) * parts[1])

    scores, bread = jacobian(row_likelihoods, RES.params.iloc[:7], 1e-4), RES.cov_params().to_numpy()[:7, :7]
    sandwich = MODEL.fit(cov_type="HC0").cov_params().to_numpy()[:7, :7]
    assert_allclose(sandwich, bread @ scores.T @ scores @ bread, rtol=1e-6, atol=1e-10)
    by_name = MODEL.fit(cov_type="cluster", cov_kwds={"groups": "g", "use_correction": False})
    sums = pd.DataFrame(scores).groupby(FRAME.g).sum().to_numpy()
    assert_allclose(by_name.bse.iloc[:7] ** 2, np.diag(bread @ sums.T @ sums @ bread), rtol=1e-5)


def test_missing_information_of_a_share():
    # With known labels the variance of a share would be p (1 - p) / n.
    share = RES.params["proportion[0]"]
    complete = share * (1 - share) / RES.nobs
    assert RES.missing_information["proportion[0]"] == pytest.approx(
        1 - complete / RES.bse["proportion[0]"] ** 2
    )


def test_bootstrap_is_aligned_and_the_same_for_any_n_jobs():
    rng = np.random.default_rng(0)
    # Equal shares, so that numbering by share would switch the labels in half of the replicates.
    model = em.MixtureRegression(np.repeat([0.0, 8.0], 100) + rng.normal(size=200))
    serial, parallel = (
        model.fit(cov_type="bootstrap", cov_kwds={"reps": 80}, n_jobs=jobs) for jobs in (1, 2)
    )
    assert serial.bse.equals(parallel.bse)
    assert_allclose(serial.bse, model.fit().bse, rtol=0.3)


def test_failed_replicates_are_counted():
    y = np.concatenate([np.random.default_rng(0).normal(size=50), [9.0, 10.0, 12.0]])
    with pytest.warns(UserWarning, match="replicates failed"):
        res = em.MixtureRegression(y).fit(cov_type="bootstrap", cov_kwds={"reps": 40})
    assert f"{40 - len(res.bootstrap_params)} of 40 bootstrap replicates failed" in str(res.summary())


UNDERDISPERSED = np.random.default_rng(0).binomial(8, 0.5, 300)


@pytest.mark.parametrize(
    ("family", "lost", "simpler"),
    [
        ("negative_binomial", ["alpha"], "poisson"),
        ("student_t", ["df"], "gaussian"),
        (["zero", "poisson"], ["proportion[0]", "proportion[1]"], "poisson"),
    ],
)
def test_a_boundary_costs_only_its_own_error(family, lost, simpler):
    with pytest.warns(warnings.HessianInversionWarning, match="boundary"):
        res = em.CensoredRegression(UNDERDISPERSED, family=family).fit()
    limit = em.CensoredRegression(UNDERDISPERSED, family=simpler).fit()
    assert res.converged
    assert res.bse.index[res.bse.isna()].tolist() == lost
    assert_allclose(res.bse.dropna(), limit.bse, rtol=1e-4)
    assert f"No standard error for {lost[0]}" in str(res.summary())
    assert np.isfinite(res.t_test(f"{res.params.index[0]} = 1").pvalue)
    assert_allclose(res.get_prediction().se_mean, limit.get_prediction().se_mean, rtol=1e-4)


def test_coinciding_components_are_reported():
    with pytest.warns(warnings.HessianInversionWarning, match="No standard error for.*proportion"):
        res = em.MixtureRegression(UNDERDISPERSED, family="poisson").fit()
    assert res.n_components == 2
    assert res.bse.filter(like="proportion").isna().all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_reported(family):
    frame = FRAME.assign(y=(FRAME.z > 0) & (FRAME.g != "c"))
    with pytest.warns(warnings.PerfectSeparationWarning, match=r"g\[T.c\]"):
        res = em.MixtureRegression.from_formula("y ~ x + g", frame, n_components=1, family=family).fit()
    rest = em.MixtureRegression.from_formula(
        "y ~ x + g", frame[frame.g != "c"], n_components=1, family=family
    )
    assert_allclose(res.bse.dropna(), rest.fit().bse, rtol=1e-4)


def test_complete_separation_in_the_response_or_the_membership():
    with pytest.warns(warnings.PerfectSeparationWarning):
        em.MixtureRegression.from_formula("I(x > 0.1) ~ x", FRAME, n_components=1, family="binomial").fit()
    frame = FRAME.assign(y=FRAME.x + 20 * (FRAME.z > 0.5))
    frame["y"] += np.random.default_rng(1).normal(size=len(frame))
    with pytest.warns(warnings.PerfectSeparationWarning, match="membership.z"):
        res = em.MixtureRegression.from_formula("y ~ x", frame, membership="~ z").fit()
    assert res.bse.filter(regex="^x").notna().all()


@pytest.mark.filterwarnings("ignore:No standard error", "ignore:The fit did not")
def test_single_binary_outcomes_do_not_identify_a_mixture():
    with pytest.warns(warnings.SpecificationWarning, match="groups"):
        res = em.MixtureRegression.from_formula("I(z > 0) ~ x", FRAME, family="binomial").fit(n_starts=3)
    assert "identified" in str(res.summary())


@pytest.mark.parametrize("lean", [1e-1, 1e-3, 1e-5, 1e-9])
@pytest.mark.parametrize("flatness", [1e-5, 1e-7, 1e-10])
def test_an_error_is_right_or_absent_however_flat_a_direction(lean, flatness):
    curvature = Curvature(0.0, np.zeros(2), 100 * np.diag([1, flatness]), 100 * np.eye(2))
    parameters = [Parameter("leaning"), Parameter("flat")]
    found = Information(curvature, np.array([[1, lean], [0, 1]])).covariance(parameters, np.ones(2))
    variance = found.matrix[0, 0]
    assert "leaning" in found.lost or variance == pytest.approx((1 + lean**2 / flatness) / 100, rel=0.1)
    assert lean > 1e-9 or "leaning" not in found.lost

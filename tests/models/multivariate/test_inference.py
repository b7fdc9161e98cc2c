"""Mixtures of normals: exact derivatives, standard errors, floors, and data that must be refused."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning, SpecificationWarning

import emstats as em
from emstats.models.multivariate.structure import CODES
from tests.cases.multivariate import RESPONSES, simulate
from tests.numerics import jacobian

FRAME = simulate(np.random.default_rng(0), 120)
VALUES = FRAME[RESPONSES]


def blank(frame, share=0.2):
    return frame.mask(np.random.default_rng(1).random(frame.shape) < share)


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize("code", CODES)
def test_louis_equals_the_numerical_hessian(code, gaps):
    rng = np.random.default_rng(2)
    options = {"covariance": code, "membership": "~ z", "freq_weights": "repeats"}
    model = em.GaussianMixture.from_formula("a + b + c ~ x", simulate(rng, 100, gaps), **options)
    res = model.fit(n_starts=1)
    # Off the maximum and off the structure, in random directions, each of which involves every entry.
    point = res.params.to_numpy() + rng.uniform(-0.01, 0.01, len(res.params))
    directions = rng.normal(size=(len(point), 2))

    def numerical(function):
        return jacobian(lambda step: function(point + directions @ step), np.zeros(2), 2e-5)

    np.testing.assert_allclose(model.score(point) @ directions, numerical(model.loglike), rtol=1e-6)
    np.testing.assert_allclose(
        model.hessian(point) @ directions, numerical(model.score), rtol=1e-5, atol=1e-4
    )
    covariance, information = res.cov_params().to_numpy(), -model.hessian(res.params)
    np.testing.assert_allclose(covariance @ information @ covariance, covariance, atol=1e-7)
    assert np.trace(covariance @ information) == pytest.approx(res.k_params)


@pytest.mark.parametrize(("covariance", "gaps"), [("full", 0.0), ("VEV", 0.1), ("diag", 0.1)])
def test_other_errors_agree_with_louis_when_the_model_is_right(covariance, gaps):
    truth = em.GaussianMixture(VALUES, covariance=covariance).fit(n_starts=2)
    model = em.GaussianMixture(blank(truth.simulate(size=4000, rng=0), gaps), covariance=covariance)
    louis = model.fit(truth.params)
    for cov_type in ("opg", "HC0"):
        np.testing.assert_allclose(model.fit(louis.params, cov_type=cov_type).bse, louis.bse, rtol=0.15)
    if not gaps:
        drawn = model.fit(louis.params, cov_type="bootstrap", cov_kwds={"reps": 12}, n_jobs=1)
        assert (drawn.bse / louis.bse).median() == pytest.approx(1, abs=0.25)


def test_errors_survive_clusters_very_far_apart():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3)) + 1e5 * (np.arange(200) < 80)[:, None]
    res, alone = em.GaussianMixture(values).fit(n_starts=2), em.MultivariateNormal(values[80:]).fit()
    np.testing.assert_allclose(res.bse.iloc[:9], alone.bse, rtol=1e-4)


def test_errors_wait_for_their_first_use_and_are_refused_past_a_size():
    values = np.random.default_rng(0).normal(size=(300, 64))
    res = em.MultivariateNormal(values).fit()
    np.testing.assert_allclose(res.covariances[0], np.cov(values.T, bias=True), atol=1e-10)
    with pytest.raises(em.DataError, match=r"2,144 free.*2,000.*bootstrap"):
        res.conf_int()
    assert "bootstrap" in res.summary().notes[0]
    drawn = res.model.fit(cov_type="bootstrap", cov_kwds={"reps": 10}, n_jobs=1)
    assert drawn.bse.iloc[:64].mean() == pytest.approx(300**-0.5, rel=0.15)


def test_structural_zeros_need_no_start_and_stay_out_of_the_summary():
    model = em.GaussianMixture(VALUES, covariance="diag")
    res = model.fit(n_starts=2)
    assert res.params["cov(a,b)[1]"] == res.bse["cov(a,b)[1]"] == 0
    assert model.fit(res.params[res.params != 0]).llf == pytest.approx(res.llf)
    assert "cov(a,b)" not in str(res.summary())
    assert res.t_test("mean(a)[0] = mean(a)[1]").pvalue < 1e-6


@pytest.mark.parametrize("code", ["EEV", "VVE"])
def test_a_start_with_equal_eigenvalues_is_read_exactly(code):
    model = em.GaussianMixture(VALUES, covariance=code)
    start = model.fit(n_starts=1).params
    start[start.index.str.contains("cov")] = np.concatenate(
        [[2, 0, 0, 2, 0, 2], [2, 0, 0, 2, 0, 2] if code == "EEV" else [2, 1, 0.5, 3, 0, 1]]
    )
    assert model.loglike(start) == pytest.approx(em.GaussianMixture(VALUES).loglike(start), rel=1e-6)


@pytest.mark.parametrize("code", ["VVV", "EEE", "VVI", "EVI", "VEV", "EVE"])
def test_the_floor_is_relative_and_reported(code):
    """One response is constant within each cluster, so no proper maximum separates them."""
    frame = pd.concat([VALUES.assign(c=0.0), VALUES.iloc[:70].add(12).assign(c=1.0)], ignore_index=True)
    fits = []
    for factor in (1.0, 1e9):
        with pytest.warns(ConvergenceWarning, match=r"floor.*component 0 \(most in 'c'\)"):
            fits.append(em.GaussianMixture(frame * factor, covariance=code).fit(n_starts=1))
    res = fits[0]
    assert res.converged
    assert (res.labels == frame["c"]).all()
    assert res.covariances[0, 2, 2] == pytest.approx(1e-8 * frame["c"].var(), rel=0.5)
    assert res.llf == pytest.approx(res.model.loglike(res.params))
    np.testing.assert_allclose(fits[1].covariances[:, 2, 2] / 1e18, res.covariances[:, 2, 2], rtol=1e-4)
    with pytest.warns(HessianInversionWarning, match=r"cov\(c,c\).*boundary"):
        assert "floor" in str(res.summary())


@pytest.mark.parametrize("copies", [1, 30])
def test_far_tied_rows_get_a_floored_component_that_selection_passes_over(copies):
    frame = pd.concat([VALUES, VALUES.iloc[[0] * copies] + 1000])
    model = em.GaussianMixture(frame, n_components=3)
    chosen = em.select_components(model, [1, 3], n_starts=12, n_jobs=1)
    assert list(chosen.table["status"]) == ["ok", "at the floor"]
    assert np.abs(chosen.results[3].proportions * len(frame) - copies).min() < 1e-6


def test_a_small_real_cluster_is_kept_without_the_floor():
    rng = np.random.default_rng(0)
    res = em.GaussianMixture(np.vstack([rng.normal(size=(97, 2)), rng.normal(12, 0.5, (3, 2))])).fit()
    assert res.proportions[1] == pytest.approx(0.03)
    assert "floor" not in str(res.summary())


def test_a_pair_never_seen_together_is_warned_of_and_has_no_error():
    frame = VALUES.assign(a=VALUES["a"].where(FRAME["x"] > 0), b=VALUES["b"].where(FRAME["x"] <= 0))
    with pytest.warns(SpecificationWarning, match="'a' and 'b'"):
        res = em.MultivariateNormal(frame).fit()
    with pytest.warns(HessianInversionWarning):
        assert list(res.bse.index[res.bse.isna()]) == ["cov(a,b)"]


@pytest.mark.parametrize(
    ("frame", "message", "structure"),
    [
        (VALUES.assign(d=7.0), "'d' is constant", "spherical"),
        (blank(VALUES.assign(d=1.7e9)), "'d' is constant", "spherical"),
        (VALUES.assign(d=VALUES["b"]), "'d' duplicates.*'b'", "diag"),
        (VALUES.assign(d=1e6 + VALUES["a"] - 2 * VALUES["c"]), "'d' duplicates.*'a', 'c'", "diag"),
        (blank(VALUES.assign(d=VALUES["b"]), 0.5), "'d' duplicates.*'b'", "diag"),
        (blank(VALUES.assign(d=VALUES["a"] + VALUES["b"])), "'d' duplicates.*'a', 'b'", "diag"),
        (VALUES.iloc[:7], "needs 8 rows, but there are 7", "tied"),
        (VALUES.iloc[:4], "needs 8 rows, but there are 4", "EEI"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_degenerate_data_are_refused_with_a_structure_that_fits(frame, message, structure):
    with pytest.raises(em.DataError, match=f"{message}.*covariance='{structure}'"):
        em.GaussianMixture(frame).fit()
    assert np.isfinite(em.GaussianMixture(frame, covariance=structure).fit(n_starts=3).llf)


def from_formula(formula, frame=FRAME, **options):
    return em.GaussianMixture.from_formula(formula, frame, **options)


def fitted():
    return em.MultivariateNormal(VALUES).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: em.GaussianMixture(VALUES, covariance="ful"), "Did you mean 'full'"),
        (lambda: em.GaussianMixture(VALUES, covariance_type="tied"), "Did you mean 'covariance'"),
        (lambda: em.MultivariateNormal(VALUES, n_components=2), "no option 'n_components'"),
        (lambda: from_formula("a + b ~ 1", groups="repeats"), "no option 'groups'"),
        (lambda: em.GaussianMixture(VALUES[["a", "a"]]), "'a'"),
        (lambda: em.GaussianMixture(VALUES.assign(d=np.nan)).fit(), "'d' is missing in every row"),
        (lambda: em.GaussianMixture(VALUES.assign(d=np.inf)), "'d'"),
        (lambda: from_formula("Tobit(a) ~ 1"), "CensoredRegression"),
        (lambda: from_formula("a + b ~ 0"), "no terms"),
        (lambda: from_formula("a + b ~ x + I(2 * x)").fit(), "collinear"),
        (lambda: from_formula("a + I(3 * x) ~ x").fit(), "exact function of the covariates"),
        (
            lambda: from_formula(
                "a + b ~ C(repeats)", FRAME.assign(b=FRAME["b"].mask(FRAME["repeats"] == 2))
            ).fit(),
            r"'b' is seen.*T\.2",
        ),
        (
            lambda: fitted().model.fit(fitted().params.where(lambda p: p.index != "cov(a,b)", 50)),
            "positive definite",
        ),
        (lambda: fitted().impute(VALUES[["a", "b"]]), "'c'"),
        (lambda: fitted().impute(np.zeros((2, 2))), "need the 3 responses"),
        (lambda: fitted().impute(draws=2, return_std=True), "Drop one"),
        (lambda: fitted().simulate(10), "size=10"),
        (lambda: fitted().get_prediction(), "response='a'"),
        (lambda: from_formula("a + b ~ x").fit(n_starts=1).simulate(size=3), "has covariates"),
        (lambda: em.select_components(em.GaussianMixture(VALUES), 2, covariance=["VVV", "XYZ"]), "'XYZ'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(em.DataError, match=message):
        call()


def test_newton_finishes_where_em_alone_crawls(monkeypatch):
    """Two components for one normal lie on a ridge, and here Newton's method is first held too dear."""
    model = em.GaussianMixture(np.random.default_rng(0).normal(size=(600, 2)))
    expected = model.fit(n_starts=1)
    monkeypatch.setattr("emstats.engine.reserve._FEW_PARAMETERS", 0)
    monkeypatch.setattr("emstats.engine.reserve._NEWTON_WORK", 0)
    monkeypatch.setattr("emstats.engine.reserve._PATIENCE", 6)
    res = model.fit(n_starts=1)
    assert res.converged
    assert res.mle_retvals["decrement"] < 1e-9
    assert res.llf == pytest.approx(expected.llf) == res.history[-1] == res.starts.loc[0, "llf"]
    assert (np.diff(res.history) > -1e-9).all()

"""Estimates, errors and predictions of latent classes, against a naive density and closed forms."""

import contextlib
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import HessianInversionWarning, SpecificationWarning

import emstats as em
from tests.cases.latent_class import ITEMS, answers
from tests.models.latent_class.common import (
    COMPLETE,
    GAPPY,
    MIXED,
    build,
    errors,
    fit,
    joint,
    naive_derivatives,
    shares,
)

pytestmark = pytest.mark.filterwarnings("error")

# Class 0 never has s = 1 or t = 2, and class 1 never has t = 0.
SURE = {"s": [[1.0, 0.0], [0.3, 0.7]], "t": [[0.5, 0.5, 0.0], [0.0, 0.5, 0.5]]}
EDGY = COMPLETE.join(answers(SURE, COMPLETE.k, np.random.default_rng(3)))
EDGE = "a + b + s + t ~ 1"
ZEROS = ["prob(s,1)[0]", "prob(t,2)[0]", "prob(t,0)[1]"]


@pytest.fixture(scope="module")
def edge():
    return fit(EDGE, EDGY)


@pytest.fixture(scope="module")
def mixed():
    return fit(MIXED, GAPPY, membership="~ z")


def test_every_covariance_is_that_of_a_naive_density():
    """Rows with one pattern are merged, although they have unlike weights and lie in unlike clusters."""
    frame, formula = GAPPY.assign(z=GAPPY.z.round(), site=np.arange(400) % 25), "a + e + visits ~ 1"
    model, weights = build(formula, frame, membership="~ z", freq_weights="repeats"), frame.repeats.to_numpy()
    res = model.fit(n_starts=2)

    def terms(params):
        return weights * np.log(joint(params, frame, formula).sum(axis=1))

    nobs = weights[frame[["a", "e", "visits"]].notna().any(axis=1)].sum()
    assert (res.nobs, res.k_params) == (nobs, 2 * (1 + 2 + 1) + 2)
    assert res.bic == pytest.approx(-2 * terms(res.params).sum() + 10 * np.log(nobs))
    directions, scores, hessian = naive_derivatives(res, terms)
    assert_allclose(scores.sum(axis=1), 0, atol=1e-2)
    bread, meat = np.linalg.inv(-hessian), (scores / weights) @ scores.T
    sums = pd.DataFrame(scores.T).groupby(frame.site).sum().to_numpy()
    for cov_type, keywords, expected in [
        ("louis", None, bread),
        ("opg", None, np.linalg.inv(meat)),
        ("HC0", None, bread @ meat @ bread),
        ("cluster", {"groups": "site", "use_correction": False}, bread @ sums.T @ sums @ bread),
    ]:
        found = model.fit(res.params, cov_type=cov_type, cov_kwds=keywords)
        assert_allclose(found.bse, errors(directions, expected), rtol=1e-3)


def test_one_class_has_the_sample_moments():
    res, e, y = fit("e + y ~ 1", GAPPY, n_components=1), GAPPY.e.dropna(), GAPPY.y.dropna()
    p, sigma = e.value_counts(normalize=True).sort_index(), y.std(ddof=0)
    assert_allclose(res.params, [*p, y.mean(), sigma], rtol=1e-6)
    expected = [*np.sqrt(p * (1 - p) / len(e)), sigma / np.sqrt(len(y)), sigma / np.sqrt(2 * len(y))]
    assert_allclose(res.bse, expected, rtol=1e-5)


def test_a_binomial_indicator_is_an_item_whose_summary_names_the_success():
    item, binomial = fit(frame=GAPPY), fit(frame=GAPPY, family={"a": "binomial"})
    assert binomial.llf == pytest.approx(item.llf)
    assert_allclose(binomial.bse.filter(like="mean(a)"), item.bse.filter(like="(a,yes)"), rtol=1e-4)
    assert "a = yes: binomial mean" in str(binomial.summary())


def test_weights_are_repeated_rows_and_a_level_without_weight_is_none():
    frame = GAPPY.assign(repeats=GAPPY.repeats - 1)
    frame.loc[frame.repeats == 0, "e"] = 9
    weighted = fit(MIXED, frame, freq_weights="repeats")
    repeated = fit(MIXED, frame.loc[frame.index.repeat(frame.repeats)])
    pd.testing.assert_series_equal(weighted.bse, repeated.bse, rtol=1e-4)
    assert (weighted.bic, weighted.entropy) == pytest.approx((repeated.bic, repeated.entropy))
    assert_allclose(weighted.bivariate_residuals(), repeated.bivariate_residuals(), rtol=1e-3)


def test_patterns_that_differ_only_past_what_an_integer_holds_are_kept_apart():
    rng = np.random.default_rng(0)
    table = np.hstack([rng.integers(0, 2, (200, 4)), rng.integers(0, 2, (20, 36))[np.arange(200) % 20]])
    shares = table.mean(axis=0)
    expected = stats.bernoulli.logpmf(table, shares).sum()
    assert em.LatentClass(table, n_components=1).fit().llf == pytest.approx(expected)


def test_zeros_are_exact_and_the_other_errors_hold_them_fixed(edge):
    assert edge.params.index[edge.params == 0].tolist() == ZEROS
    assert edge.mle_retvals["iterations"] < 40
    assert set(edge.bse.index[edge.bse.isna()]) == {*ZEROS, "prob(s,0)[0]"}
    assert str(edge.summary()).count("0 (bound)") == 4

    def terms(params):
        return np.log(joint(params, EDGY, EDGE).sum(axis=1))

    directions, _, hessian = naive_derivatives(edge, terms)
    assert_allclose(edge.bse.fillna(0), errors(directions, np.linalg.inv(-hessian)), rtol=1e-3)
    moved = {**edge.params, "prob(s,1)[0]": 1e-7, "prob(s,0)[0]": 1 - 1e-7}
    slope = (terms(moved).sum() - edge.llf) / 1e-7
    assert edge.model.score(edge.params)[edge.params.index.get_loc(ZEROS[0])] == pytest.approx(slope, 1e-3)
    assert slope < 0


@pytest.mark.parametrize("method", ["em", "newton"])
def test_a_start_leaves_a_zero_that_should_not_be_one(edge, method):
    res = edge.model.fit({**edge.params, "prob(a,yes)[0]": 0}, method=method)
    assert_allclose(res.params, edge.params, atol=1e-4)
    assert (res.params[ZEROS] == 0).all()


def test_an_item_that_a_class_is_never_asked_is_not_shown_as_certain():
    frame = COMPLETE.assign(first=COMPLETE.k, second=COMPLETE.k)
    frame[["d", "e"]] = frame[["d", "e"]].where(frame.k == 1)
    with pytest.warns(HessianInversionWarning, match=r"prob\(e,2\)\[0\], mean\(d\)\[0\] mean nothing"):
        res = fit("d + first + second + a + e ~ 1", frame, family={"d": "binomial"})
    assert len(re.findall(r"\d \(bound\)", str(res.summary()))) == 8
    assert np.isnan(res.get_prediction(frame[:1], response="prob(e,0)").summary_frame()["mean_se"]).all()


def test_the_prior_is_a_row_that_answers_as_all_do():
    frame, formula = EDGY.assign(visits=EDGY.visits * EDGY.k), "a + s + t + visits ~ 1"
    res = build(formula, frame).fit(n_starts=2, prior="weak")
    posterior = joint(res.params, frame, formula)
    posterior /= posterior.sum(axis=1, keepdims=True)
    for label, values in [
        ("prob(s,1)", frame.s),
        ("prob(t,2)", frame.t == 2),
        ("mean(visits)", frame.visits),
    ]:
        expected = (values.to_numpy() @ posterior + values.mean() / 2) / (posterior.sum(axis=0) + 1 / 2)
        assert_allclose(res.params.filter(like=label), expected, rtol=1e-3)
    assert res.bse.notna().all()


def test_a_prior_suits_a_link_under_which_zero_gives_no_mean():
    families = [{"cost": "gamma"}, {"cost": sm.families.Gamma()}]
    log, inverse = (build("a + b + cost ~ 1", family=f).fit(n_starts=2, prior="weak") for f in families)
    assert_allclose(inverse.params, log.params, rtol=0.02)


@pytest.mark.parametrize(
    ("formula", "count", "reason"),
    [
        ("a + b ~ 1", 2, "5 parameters, but the table of answers has 4 cells"),
        ("a + b + c + d ~ 1", 3, "determines only 13"),
    ],
)
def test_goodmans_unidentified_models_are_warned_of(formula, count, reason):
    with pytest.warns() as caught:
        assert fit(formula, n_components=count).degeneracy == "not identified"
    assert caught.pop(SpecificationWarning).message.args[0].count(reason) == 1


@pytest.mark.parametrize(
    ("formula", "count", "reason"),
    [
        ("a + b ~ 1", 2, None),
        ("a + b ~ 1", 3, "4 cells at each of 2 values of the covariates, which can determine 6"),
        ("a + b + c ~ 1", 3, "13 parameters, but .* only 12"),
    ],
)
def test_a_binary_covariate_identifies_what_one_more_item_would(formula, count, reason):
    """A prior hides it from the information, as the boundary can."""
    with pytest.warns(SpecificationWarning, match=reason) if reason else contextlib.nullcontext():
        res = build(formula, n_components=count, membership="~ d").fit(n_starts=1, prior=5)
    assert res.degeneracy == (reason and "not identified")


def test_a_saturated_model_is_identified_and_gaps_can_undo_that():
    res = fit("a + b + c ~ 1")
    counts = COMPLETE.value_counts(["a", "b", "c"])
    assert res.llf == pytest.approx(counts @ np.log(counts / 400))
    halves = COMPLETE.assign(a=COMPLETE.a[:200], c=COMPLETE.c[200:], b=COMPLETE.b[:200], d=COMPLETE.d[200:])
    with pytest.warns(HessianInversionWarning, match="singular"):
        fit("a + b + c + d ~ 1", halves)


def test_new_rows_have_the_naive_posterior_density_and_mean(mixed):
    new = GAPPY[3:40].assign(z=lambda frame: -frame.z)
    density = joint(mixed.params, new, MIXED)
    assert_allclose(mixed.predict(new, which="pdf"), density.sum(axis=1))
    assert_allclose(mixed.predict_proba(new), density / density.sum(axis=1, keepdims=True))
    assert_allclose(mixed.predict_proba(new[["z"]]), shares(mixed.params, new))
    means = mixed.predict(new)
    assert_allclose(means["prob(e,2)"], shares(mixed.params, new) @ mixed.item_probabilities.loc["e", 2])
    assert_allclose(means["mean(y)"], shares(mixed.params, new) @ mixed.means["y"])


@pytest.mark.parametrize("label", ["prob(e,2)", "mean(visits)"])
def test_predictions_and_effects_have_the_errors_of_the_delta_method(mixed, label):
    def targets(params):
        def mean(frame):
            return shares(params, frame) @ params.filter(like=label).to_numpy()

        slopes = (mean(GAPPY.assign(z=GAPPY.z + 1e-4)) - mean(GAPPY.assign(z=GAPPY.z - 1e-4))) / 2e-4
        return np.r_[mean(GAPPY[:3]), slopes.mean()]

    steps = 1e-5 * np.eye(len(mixed.params))
    gradients = np.array([targets(mixed.params + s) - targets(mixed.params - s) for s in steps]).T / 2e-5
    predicted = mixed.get_prediction(GAPPY[:3], response=label).summary_frame()[["mean", "mean_se"]]
    found = np.vstack([predicted, mixed.get_margeff(response=label).summary_frame().iloc[:, :2]])
    assert_allclose(found.T, [targets(mixed.params), errors(gradients, mixed.cov_params().values)], rtol=1e-4)


def test_simulated_rows_have_their_class_profiles(mixed):
    drawn, labels = mixed.simulate(pd.DataFrame({"z": np.zeros(20_000)}), rng=0, return_labels=True)
    for item in "ae":
        found = pd.crosstab(drawn[item], labels, normalize="columns")
        assert_allclose(found, mixed.item_probabilities.loc[item], atol=0.02)
    assert_allclose(drawn.groupby(labels)[["y", "visits"]].mean(), mixed.means, atol=0.07)
    assert_allclose(drawn.groupby(labels).y.std(), mixed.params.filter(like="sigma"), rtol=0.03)


def test_quantile_residuals_lie_within_each_answers_share(mixed):
    chance = mixed.fittedvalues["prob(a,no)"]
    ranks = stats.norm.cdf(mixed.quantile_residuals(response="a"))
    assert ((ranks > chance) == (GAPPY.a == "yes")).all()
    assert (np.isnan(ranks) == GAPPY.a.isna()).all()


def test_the_number_of_classes_is_found():
    model = build(ITEMS, GAPPY)
    best = em.select_components(model, [1, 2], n_starts=2, n_jobs=1).best
    assert best.n_components == 2
    test = em.bootstrap_lrt(model.with_components(1).fit(), best, reps=1, n_jobs=1)
    assert (test.pvalue, test.n_failed) == (0.5, 0)


def test_starts_share_each_reading_of_many_rows_and_step_as_they_would_alone(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(11_000, 24))).add_prefix("q")
    problem = em.LatentClass.from_formula(" + ".join(frame) + " ~ 1", frame).fitting_problem().problem
    thetas, reduce, passes = rng.uniform(-0.5, 0.5, (8, problem.n_params)), problem.blocks.reduce, []
    alone = [problem.em_step(theta[None])[1][0] for theta in thetas]
    monkeypatch.setattr(problem.blocks, "reduce", lambda *given: passes.append(1) or reduce(*given))
    assert_allclose(problem.em_step(thetas)[1], alone, atol=1e-12)
    assert len(passes) == 1

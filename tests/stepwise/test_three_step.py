"""Three-step estimates against their definitions, and their errors against refits of both steps."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf

import emstats as em
from tests.models.mixture.common import MODELS, reloaded, two_classes

pytestmark = pytest.mark.filterwarnings("error")
FRAME = two_classes()


@pytest.fixture(scope="module")
def res():
    return MODELS["normals"](FRAME).fit(n_starts=2)


def errors_of(res):
    posterior = res.posterior.to_numpy()
    return posterior.T @ np.eye(posterior.shape[1])[res.labels] / posterior.sum(axis=0)[:, None]


def bch_weights(res):
    return np.linalg.inv(errors_of(res))[res.labels].T


def test_bch_is_least_squares_with_the_inverse_of_the_errors_on_the_rows_that_have_the_outcome(res):
    frame = FRAME.assign(outcome=FRAME["outcome"].where(FRAME.index % 5 > 0))
    before, seen = frame.copy(), frame["outcome"].notna().to_numpy()
    step = em.three_step(res, frame, outcome="outcome ~ u")
    design, y = np.array([np.ones(240), frame["u"][seen]]), frame["outcome"][seen].to_numpy()
    assert (bch_weights(res) < 0).any()
    for k, weights in enumerate(bch_weights(res)[:, seen]):
        coef = np.linalg.solve(design * weights @ design.T, design * weights @ y)
        np.testing.assert_allclose(step.coef[k], coef, atol=1e-5)
        variance = weights @ (y - coef @ design) ** 2 / weights.sum()
        assert step.params[f"sigma[{k}]"] ** 2 == pytest.approx(variance, rel=1e-4)
        np.testing.assert_allclose(step.predict(frame[seen])[k], coef @ design, atol=1e-4)
    np.testing.assert_allclose(step.errors, errors_of(res))
    assert step.nobs == 240
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("family", "outcome", "link"),
    [
        ("poisson", "visits", np.log),
        ("gamma", "visits + 1", np.log),
        ("binomial", "u > 0", scipy.special.logit),
    ],
)
def test_bch_means_of_other_families_are_weighted_means(res, family, outcome, link):
    step, weights = em.three_step(res, FRAME, outcome=f"I({outcome}) ~ 1", family=family), bch_weights(res)
    means = weights @ FRAME.eval(outcome).to_numpy() / weights.sum(axis=1)
    np.testing.assert_allclose(step.coef.loc["Intercept"], link(means), atol=1e-5)


def test_ml_maximises_the_likelihood_of_the_assignments(res):
    step, chances = em.three_step(res, FRAME, membership="~ z"), errors_of(res)[:, res.labels]

    def second(coef):
        return scipy.special.expit(coef[0] + coef[1] * FRAME["z"].to_numpy())

    best = scipy.optimize.minimize(
        lambda coef: -np.log((1 - second(coef)) * chances[0] + second(coef) * chances[1]).sum(), [0, 0]
    )
    np.testing.assert_allclose(step.params, best.x, atol=1e-4)
    np.testing.assert_allclose(step.predict()[1], second(best.x), atol=1e-4)
    assert step.llf == pytest.approx(-best.fun)
    assert step.equality.loc["z", "chi2"] == pytest.approx(step.tvalues["membership.z[1]"] ** 2)


def test_the_naive_method_is_a_regression_on_the_assignments(res):
    frame = FRAME.assign(assigned=res.labels)
    step = em.three_step(res, frame, membership="~ z", method="naive")
    peer = smf.logit("assigned ~ z", frame).fit(cov_type="HC0", disp=0)
    np.testing.assert_allclose([step.params, step.bse], [peer.params, peer.bse], rtol=1e-4)
    step = em.three_step(res, frame, outcome="outcome ~ u", method="naive")
    peer = smf.ols("outcome ~ u * assigned", frame).fit(cov_type="HC0")
    tests = [peer.wald_test(h, scalar=True) for h in ("assigned", "u:assigned", "assigned, u:assigned")]
    expected = [[test.statistic, test.df_denom, test.pvalue] for test in tests]
    np.testing.assert_allclose(step.equality, expected, rtol=1e-3)


STEPS = [
    {"outcome": "outcome ~ u"},
    {"outcome": "outcome ~ 1", "method": "ml"},
    {"membership": "~ z"},
    {"membership": "~ z", "method": "bch"},
]


@pytest.mark.parametrize(
    ("kind", "options", "prior"),
    [
        ("regression", {}, None),
        ("classes", {"known_labels": "label"}, None),
        ("normals", {"noise": True}, 0.1),
    ],
)
def test_the_sandwich_is_the_sensitivity_of_both_steps_to_each_cluster(kind, options, prior):
    frame, clusters, change = (
        FRAME.assign(outcome=FRAME["outcome"].where(FRAME.index % 7 > 0)),
        FRAME.index % 3,
        5e-4,
    )
    if "noise" in options:
        frame.loc[:39, ["a", "b"]] = np.random.default_rng(0).uniform(-12, 12, (40, 2))

    def steps(weights, start=None, **covariance):
        model = MODELS[kind](frame, freq_weights=weights, **options)
        first = model.fit(start, n_starts=4 if start is None else 1, prior=prior, tol=1e-14, **covariance)
        return first, [em.three_step(first, frame, **step) for step in STEPS]

    weights = 1.0 + frame["repeats"].to_numpy()
    first, fits = steps(weights, cov_type="cluster", cov_kwds={"groups": clusters, "use_correction": False})
    moved = [steps(weights * (1 + change * (clusters == c)), first.params)[1] for c in range(3)]
    for fit, *others in zip(fits, *moved, strict=True):
        slopes = np.array([other.params - fit.params for other in others]) / change
        np.testing.assert_allclose(fit.bse, np.linalg.norm(slopes, axis=0), rtol=0.01)


def assert_same(one, other):
    np.testing.assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-3)
    assert one.nobs == other.nobs


@pytest.mark.parametrize("kind", MODELS)
def test_weights_are_repeated_rows(kind):
    repeated = FRAME.loc[FRAME.index.repeat(FRAME["repeats"])]
    weighted = MODELS[kind](FRAME, freq_weights="repeats").fit(n_starts=2)
    plain = MODELS[kind](repeated).fit(weighted.params)
    for step in STEPS[::2]:
        assert_same(em.three_step(weighted, FRAME, **step), em.three_step(plain, repeated, **step))


@pytest.mark.parametrize(("kind", "columns"), [("regression", ["x"]), ("normals", ["a", "b"])])
def test_rows_that_the_first_step_could_not_use_are_left_out(kind, columns):
    frame = FRAME.copy()
    frame.loc[::6, columns] = np.nan
    complete = frame.dropna(subset=columns)
    first = MODELS[kind](frame).fit(n_starts=2)
    expected = em.three_step(MODELS[kind](complete).fit(first.params), complete, **STEPS[0])
    for fit in (first, reloaded(first)):
        assert_same(em.three_step(fit, frame, **STEPS[0]), expected)


def test_a_group_counts_once():
    frame = two_classes(size=3).sample(frac=1, random_state=0)
    first = MODELS["regression"](frame, groups="group").fit(n_starts=2)
    step, table = em.three_step(first, frame, outcome="outcome ~ 1"), frame.groupby("group").first()
    posterior = first.posterior.groupby(frame["group"]).first().to_numpy()
    modal = np.eye(2)[posterior.argmax(axis=1)]
    # The BCH means solve: the outcome's sum by assignment = expected counts by class times the means.
    np.testing.assert_allclose(modal.T @ posterior @ step.coef.iloc[0], modal.T @ table["outcome"], atol=1e-3)
    assert_same(em.three_step(first, table[::-1], outcome="outcome ~ 1"), step)
    with pytest.raises(em.DataError, match="varies within its group"):
        em.three_step(first, frame, outcome="a ~ 1")


def test_variables_may_be_the_callers(res):
    doubled = 2 * FRAME["outcome"]
    np.testing.assert_allclose(
        em.three_step(res, FRAME, outcome="doubled ~ 1").coef.iloc[0],
        bch_weights(res) @ doubled / bch_weights(res).sum(axis=1),
        atol=1e-5,
    )


SHUFFLED = FRAME.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME[1:], "data has 299 rows, but the fit has 300"),
        (SHUFFLED, "in another order"),
        (FRAME.set_axis(FRAME.index + 1), "the row label 1 where the fit has 0"),
        (SHUFFLED.reset_index(drop=True), "do not match the fit's"),
        (SHUFFLED.to_dict("list"), "do not match the fit's"),
    ],
)
def test_other_rows_are_refused(res, table, message):
    for first in (res, reloaded(res), em.GaussianMixture(FRAME[["a", "b"]]).fit(n_starts=1)):
        with pytest.raises(em.DataError, match=message):
            em.three_step(first, table, outcome="outcome ~ 1")


def test_a_variable_of_the_first_step_is_warned_of(res):
    with pytest.warns(match="The first step used 'a' too"):
        em.three_step(res, FRAME, outcome="a ~ 1", method="ml")
    with pytest.raises(em.FitError, match="The first step used 'a' too"):
        em.three_step(res, FRAME, outcome="outcome ~ a")
    labelled = MODELS["normals"](FRAME, known_labels="true").fit()
    with pytest.warns(match="The first step used 'true' too"):
        em.three_step(labelled, FRAME, outcome="I(true + u) ~ 1")


def test_the_made_up_names_of_arrays_are_not_the_callers():
    first = em.MixtureRegression(FRAME["a"].to_numpy()).fit(n_starts=2)
    assert em.three_step(first, {"y": FRAME["outcome"].to_numpy()}, outcome="y ~ 1").nobs == 300


def test_a_gaussian_family_is_doubted_only_as_the_default(res):
    with pytest.warns(match="the default family is Gaussian"):
        em.three_step(res, FRAME, outcome="I(u > 0) ~ 1", method="ml")
    em.three_step(res, FRAME, outcome="I(u > 0) ~ 1", method="ml", family="gaussian")


def test_a_factor_is_tested_as_a_whole(res):
    step = em.three_step(res, FRAME, membership="~ C(repeats) + z")
    assert step.equality["df"].to_dict() == {"C(repeats)": 3, "z": 1, "all terms": 4}
    rebased = em.three_step(res, FRAME, membership="~ C(3 - repeats) + z")
    np.testing.assert_allclose(rebased.equality, step.equality, rtol=1e-3)


def test_after_a_penalty_only_the_kept_terms_count():
    frame = FRAME[:100].assign(y=FRAME["y"] + FRAME["true"])
    design = np.c_[np.ones(100), frame["x"], np.random.default_rng(0).normal(size=(100, 60))]
    plain = em.MixtureRegression(frame["y"], design[:, :2]).fit(n_starts=4)
    wide = em.MixtureRegression(frame["y"], design).fit_regularized(
        alpha=0.6, exempt="x1", refit=True, n_starts=1
    )
    assert wide.llf == pytest.approx(plain.llf)
    assert_same(em.three_step(wide, frame, membership="~ z"), em.three_step(plain, frame, membership="~ z"))


def test_a_probability_that_the_weights_make_negative_is_refused(res):
    frame = FRAME.assign(rare=(res.labels == 1) & (FRAME["u"] > 0))
    with pytest.raises(em.FitError, match="BCH estimates do not exist"):
        em.three_step(res, frame, outcome="rare ~ 1", family="binomial")


@pytest.mark.parametrize("options", STEPS[::2])
def test_results_are_saved(res, options):
    step = em.three_step(res, FRAME, **options)
    loaded = reloaded(step)
    assert str(loaded.summary()) == str(step.summary())
    pd.testing.assert_frame_equal(loaded.predict(FRAME[:5]), step.predict()[:5])


def test_only_likelihoods_of_the_same_assignments_are_compared(res):
    small, large = (em.three_step(res, FRAME, membership=terms) for terms in ("~ z", "~ z + u"))
    assert em.compare([small, large])["k_params"].tolist() == [2, 3]
    other = em.three_step(MODELS["classes"](FRAME).fit(n_starts=2), FRAME, membership="~ z")
    with pytest.raises(em.DataError, match="not third steps of one fit"):
        em.compare([small, other])
    certain = em.MixtureRegression.from_formula("outcome ~ 1", FRAME, known_labels=res.labels).fit()
    with pytest.raises(em.DataError, match="not third steps of one fit"):
        em.compare([em.three_step(res, FRAME, **STEPS[1]), certain])
    with pytest.raises(em.DataError, match="has no likelihood"):
        em.compare([small, em.three_step(res, FRAME, outcome="outcome ~ 1")])

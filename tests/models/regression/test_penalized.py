"""The penalised fit against its objective, which is written out again here on the raw coefficients."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy

import emstats as em
from emstats.models.regression.penalized.steps import penalized_shares
from emstats.penalties import PENALTIES
from tests.benchmarks.penalized import simulate
from tests.cases import regression
from tests.numerics import jacobian

SLOPES = {
    "scad": lambda b, alpha: alpha if b <= alpha else max(3.7 * alpha - b, 0) / 2.7,
    "mcp": lambda b, alpha: max(alpha - b / 3, 0),
    "lasso": lambda b, alpha: alpha,
    "elastic_net": lambda b, alpha: alpha * (0.5 + 0.5 * b),
    "ridge": lambda b, alpha: alpha * b,
}
TRUTH = np.array([[2, 0, 0, -1.5, 0, 0], [-2, 0, 3, 0, 0, 0]])


def lines(n=300, p=6, seed=0, components=2):
    rng = np.random.default_rng(seed)
    x, second = rng.normal(size=(n, p)), (rng.random(n) < 0.35) * (components - 1)
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(y=6 * second + (x[:, :6] * TRUTH[second]).sum(axis=1) + rng.normal(size=n))


def build(frame, **options):
    terms = " + ".join(name for name in frame if name.startswith("x"))
    return em.MixtureRegression.from_formula(f"y ~ {terms}", frame, **options)


@functools.cache
def tuned():
    return build(lines()).fit_regularized()


def support(res):
    return res.coef.to_numpy()[1:].T != 0


def objective(model, params, penalty, alpha):
    """h, with p as the integral of its slope: the trapezoid rule is exact between the kinks."""
    count, total = model.n_components, 0.0
    if "membership.z[1]" in params:
        z = model.data.rows.matrices["membership"][1]
        odds = [0 * z] + [
            params[f"membership.Intercept[{k}]"] + params[f"membership.z[{k}]"] * z for k in range(1, count)
        ]
        units = (
            np.unique(model.data.grouping.codes, return_index=True)[1] if model.data.grouping else slice(None)
        )
        shares = scipy.special.softmax(odds, axis=0)[:, units].mean(axis=1)
    else:
        shares = np.array([params.get(f"proportion[{k}]", 1.0) for k in range(count)])
    for k, level in enumerate(np.broadcast_to(alpha, count)):
        for term in ["x", "w", *(f"x{j}" for j in range(6))] * model.families[k].has_predictor:
            b = abs(params.get(f"{term}[{k}]", params.get(term, 0.0)))
            knots = np.minimum([0, level, 3 * level, 3.7 * level, b], b)
            area = scipy.integrate.trapezoid([SLOPES[penalty](t, level) for t in knots], knots)
            total += shares[k] / shares.sum() * area
    return model.loglike(params) - model.nobs * total


def assert_is_maximum(model, res, penalty, alpha):
    """No parameter can move a little either way and raise h, which is what the KKT conditions say."""
    value = objective(model, res.params, penalty, alpha)
    assert res.converged
    assert (np.diff(res.history) >= 0).all()
    assert res.history[-1] == pytest.approx(value, abs=1e-7)
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-7)
    for name, step in (1e-4 * res.bse.fillna(0.01)).items():
        for sign in (-1, 1):
            moved = res.params.copy()
            moved[name] += sign * step
            assert objective(model, moved, penalty, alpha) <= value + 1e-9, name


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_agrees_with_its_derivatives(name):
    penalty, b, alpha = PENALTIES[name](), np.array([0.1, 0.7, 1.3, 2.5]), np.array(0.5)
    assert penalty.value(0 * b, alpha) == pytest.approx(0)
    for function, derivative in ((penalty.value, penalty.slope), (penalty.slope, penalty.curvature)):
        numerical = np.diag(jacobian(functools.partial(function, alpha=alpha), b, 1e-4))
        np.testing.assert_allclose(derivative(b, alpha), numerical, atol=1e-9)


@pytest.mark.parametrize("penalty", SLOPES)
def test_both_solvers_reach_the_same_maximum(penalty):
    model, alpha = build(lines()), [0.06, 0.12]
    fits = [
        model.fit_regularized(penalty, alpha, standardize=False, method=method, n_starts=2)
        for method in ("cd", "lqa")
    ]
    assert_is_maximum(model, fits[0], penalty, alpha)
    np.testing.assert_allclose(fits[1].params, fits[0].params, rtol=1e-6)
    assert (fits[0].params == 0).any() == (penalty != "ridge")


OPTIONS = regression.OPTIONS


@pytest.mark.parametrize(
    ("family", "response", "options"),
    [
        ("gaussian", "Interval(lo, hi)", {"equal_scale": True, "freq_weights": "repeats"}),
        ("poisson", "y", {"membership": "~ z", "family": ["zero", "poisson", "poisson"]}),
        ("binomial", "y + failures", {"link": "probit", "groups": "group", "membership": "~ z"}),
        ("gamma", "y", {"offset": "shift"}),
        ("negative_binomial", "y", {"groups": "group", "freq_weights": "repeats"}),
        ("student_t", "y", {}),
        ("exponential", "Interval(lo, hi)", {"groups": "group"}),
        ("weibull", "Interval(lo, hi)", {"family": ["weibull", "lognormal"]}),
    ],
)
def test_every_family_and_option_reaches_a_maximum(family, response, options):
    frame = regression.simulate(family, np.random.default_rng(1), zeros="zero" in options.get("family", ""))
    model = em.MixtureRegression.from_formula(
        f"{response} ~ x", frame, shared="~ w", **{"family": family} | options
    )
    alpha = np.linspace(0.04, 0.02, model.n_components)
    for penalty, method in (("scad", "cd"), ("elastic_net", "lqa")):
        res = model.fit_regularized(penalty, alpha, standardize=False, method=method, n_starts=3)
        assert_is_maximum(model, res, penalty, alpha)


def test_lasso_agrees_with_glmnet():
    model = em.MixtureRegression.from_formula(
        "art ~ fem + mar + kid5 + phd + ment",
        em.datasets.load("biochemists"),
        n_components=1,
        family="poisson",
    )
    res = model.fit_regularized("lasso", 0.05, standardize=False)
    np.testing.assert_allclose(res.params, [0.330843, -0.0865367, 0, -0.0604196, 0, 0.0257939], rtol=1e-4)
    x, y = model.exog[:, 1:], model.endog
    top = np.abs((y - y.mean()) @ x / x.std(axis=0)).max() / len(y)
    assert model.fit_regularized("lasso").path.alpha.max() == pytest.approx(top, rel=1e-5)


def test_glmnets_lambda_is_per_trial():
    trial = em.datasets.load("betablocker")
    model = em.MixtureRegression.from_formula(
        "Deaths + I(Total - Deaths) ~ Treatment + Center", trial, n_components=1, family="binomial"
    )
    res = model.fit_regularized("lasso", 0.002 * trial.Total.mean(), standardize=False)
    np.testing.assert_allclose(res.params, [-2.162172332, -0.157808248, -0.007612808], rtol=1e-5)


def test_one_lqa_step_is_the_formula_of_the_paper():
    model, alpha = build(lines()), 0.5
    start = model.fit(n_starts=3)
    with pytest.warns(Warning) as caught:
        res = model.fit_regularized(
            "scad", alpha, standardize=False, method="lqa", start_params=start.params, maxiter=1, tol=0
        )
    assert "did not converge" in str(caught[0].message)
    x, y = model.exog, model.endog
    for k in range(2):
        weights = np.diag([0, *(len(y) * SLOPES["scad"](b, alpha) / b for b in start.coef[k].abs()[1:])])
        xt = x.T * start.posterior[k].to_numpy() / start.params[f"sigma[{k}]"] ** 2
        np.testing.assert_allclose(
            res.coef[k], np.linalg.solve(start.proportions[k] * weights + xt @ x, xt @ y)
        )


@pytest.mark.parametrize("costs", [[0, 0, 0], [500, 0, 20], [0, 1e9, 3], [7, 7, 1e-3]])
def test_proportions_solve_their_own_problem(costs):
    counts = np.array([1e-6, 200, 100])
    shares = penalized_shares(counts, np.array(costs, dtype=float))
    multipliers = counts / shares - costs
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(multipliers, multipliers[0], atol=1e-3)


def test_ridge_is_the_posterior_mode():
    model, precision = build(lines(components=1), n_components=1), 40.0
    res = model.fit_regularized("ridge", precision / model.nobs, standardize=False)
    x, y = model.exog, model.endog
    inverse = np.linalg.inv(x.T @ x + precision * res.params["sigma"] ** 2 * np.diag([0] + [1] * 6))
    np.testing.assert_allclose(res.coef[0], inverse @ x.T @ y, rtol=1e-6)
    assert res.k_params == pytest.approx(np.trace(inverse @ x.T @ x) + 1)


def test_adaptive_lasso_weighs_by_the_unpenalised_fit():
    model = build(lines(components=1), n_components=1)
    res, limits = model.fit_regularized("adaptive_lasso", 0.02), 0.02 * model.nobs / model.fit().params.abs()
    score, slopes = pd.Series(model.score(res.params), res.params.index), res.params.filter(like="x")
    kept, dropped = slopes.index[slopes != 0], slopes.index[slopes == 0]
    assert list(kept) == ["x0", "x3"]
    np.testing.assert_allclose(score[kept], limits[kept] * np.sign(slopes[kept]), rtol=1e-5)
    assert (score[dropped].abs() < limits[dropped]).all()


def test_no_penalty_is_the_plain_fit_with_its_sandwich():
    model = build(lines())
    res, plain = model.fit_regularized("lasso", 0, n_starts=3), model.fit(cov_type="HC0", n_starts=3)
    np.testing.assert_allclose(res.params, plain.params, atol=1e-6)
    np.testing.assert_allclose(res.bse, plain.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*too thin to believe")
def test_the_sandwich_is_the_sensitivity_of_the_estimate_to_each_row():
    frame = lines(n=40)[["x0", "x2", "y"]]

    def fit(weights, start=None):
        model = build(frame, freq_weights=weights)
        return model.fit_regularized("elastic_net", 0.1, standardize=False, start_params=start, tol=1e-11)

    res = fit(np.ones(40))
    influence = np.array([fit(1 + 1e-5 * row, res.params).params - res.params for row in np.eye(40)]) / 1e-5
    np.testing.assert_allclose(res.bse.fillna(0), np.sqrt((influence**2).sum(axis=0)), rtol=1e-3)


def test_the_default_finds_the_true_terms_and_says_so():
    res = tuned()
    assert (support(res) == (TRUTH != 0)).all()
    assert res.k_params == 4 + 2 + 2 + 1
    assert res.bse.isna().equals(res.params == 0)
    text = str(res.summary())
    assert text.count(" dropped\n") == 8
    assert "conditional on the selection" in text
    assert np.isfinite(res.get_prediction(lines(5)).summary_frame().to_numpy()).all()
    assert str(pickle.loads(pickle.dumps(res)).summary()) == text
    np.testing.assert_allclose(res.model.fit_regularized("scad", res.alpha).params, res.params, atol=1e-6)


def test_penalty_scale_gives_the_standardised_objective():
    res = tuned()
    sizes = (res.penalty_scale * res.coef.abs()).to_numpy()
    costs = PENALTIES["scad"]().value(sizes, res.alpha).sum(axis=0)
    assert res.history[-1] == pytest.approx(res.llf - res.nobs * res.proportions @ costs)


@pytest.mark.parametrize("penalty", ["scad", "lasso"])
def test_the_path_begins_at_the_smallest_alpha_that_zeroes_everything(penalty):
    model = build(lines(components=1), n_components=1)
    res = model.fit_regularized(penalty)
    path, top = res.path, res.path.alpha.max()
    assert path.alpha.is_monotonic_decreasing
    assert (path.coef[path.alpha == top] == 0).all()
    assert res.bic == pytest.approx(path.criterion.min(), abs=0.02)
    assert not support(model.fit_regularized(penalty, top)).any()
    assert support(model.fit_regularized(penalty, 0.95 * top)).any()


def test_a_spike_in_the_unpenalised_fit_does_not_mislead_the_selection():
    model, truth = simulate(np.random.default_rng(158))
    assert (support(model.fit_regularized()) == (truth != 0)).all()


def test_the_top_of_a_mixtures_path_zeroes_every_component():
    model = simulate(np.random.default_rng(0))[0]
    top = model.fit_regularized("lasso").path.alpha.max()
    assert not support(model.fit_regularized("lasso", top)).any()


@pytest.mark.parametrize("tuning", ["ebic", "gcv", "cv"])
def test_other_criteria_keep_the_real_effects(tuning):
    res = build(lines(200)).fit_regularized(tuning=tuning, n_starts=4)
    assert support(res)[TRUTH != 0].all()
    assert support(res).sum() < 10


def test_criteria_are_what_they_are_called():
    frame = lines(30, components=1)
    model, n = build(frame, n_components=1), 30
    res = model.fit_regularized("lasso", 0.1, tuning="ebic")
    assert res.path.criterion[0] == pytest.approx(res.bic + 2 * support(res).sum() * np.log(6))
    res = model.fit_regularized("ridge", 0.1, tuning="gcv")
    gcv = (res.resid**2).mean() / (1 - (res.k_params - 1) / n) ** 2
    assert res.path.criterion[0] == pytest.approx(n * np.log(2 * np.pi * np.e * gcv))
    options = {"penalty": "ridge", "alpha": 0.02, "standardize": False}
    left_out = 0.0
    for i, row in frame.iterrows():
        rest = build(frame.drop(i), n_components=1).fit_regularized(**options, n_starts=1)
        left_out -= 2 * scipy.stats.norm.logpdf(row.y, rest.predict(frame.loc[[i]])[i], rest.params["sigma"])
    assert model.fit_regularized(**options, tuning="cv", folds=n).path.criterion[0] == pytest.approx(left_out)


def test_refit_is_the_plain_fit_of_the_selected_terms():
    frame = lines(components=1)
    res = build(frame, n_components=1).fit_regularized("lasso", 0.15, refit=True)
    plain = build(frame[["x0", "x3", "y"]], n_components=1).fit()
    pd.testing.assert_series_equal(res.params[res.params != 0], plain.params, atol=1e-7)
    pd.testing.assert_series_equal(res.bse.dropna(), plain.bse, rtol=1e-6)
    assert (res.cov_type, res.k_params, res.llf) == ("louis", 4, pytest.approx(plain.llf))


def test_exempt_terms_and_constants_are_not_penalised():
    frame = lines(components=1).assign(g=np.arange(300) % 3)
    model = em.MixtureRegression.from_formula("y ~ x0 + x1 + C(g)", frame, n_components=1)
    res = model.fit_regularized("lasso", 100, exempt=["C(g)", "x1"])
    plain = em.MixtureRegression.from_formula("y ~ x1 + C(g)", frame, n_components=1).fit()
    pd.testing.assert_series_equal(res.params[res.params != 0], plain.params, atol=1e-7)
    arrays = em.MixtureRegression(
        frame.y.to_numpy(), np.column_stack([frame.x0, np.full(300, 2.0)]), n_components=1
    )
    assert arrays.fit_regularized("lasso", 100).params.iloc[:2].tolist() == [
        0,
        pytest.approx(frame.y.mean() / 2),
    ]


def test_repeated_and_constant_columns_are_dropped():
    frame = lines(components=1)
    res = build(frame.assign(x6=frame.x0, x7=0.0, x8=3.0), n_components=1).fit_regularized()
    assert list(res.params.index[res.params != 0]) == ["Intercept", "x0", "x3", "sigma"]


def test_weights_repeat_rows():
    frame = lines(150).assign(repeats=np.arange(150) % 3)
    weighted = build(frame, freq_weights="repeats").fit_regularized("mcp", 0.1, n_starts=3)
    repeated = build(frame.loc[frame.index.repeat(frame.repeats)]).fit_regularized("mcp", 0.1, n_starts=3)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-5)


@pytest.mark.parametrize(("components", "n", "p"), [(1, 60, 150), (2, 150, 160)])
def test_more_columns_than_rows(components, n, p):
    res = build(lines(n, p, components=components), n_components=components).fit_regularized()
    assert res.converged
    assert (support(res) == np.pad(TRUTH != 0, [(0, 0), (0, p - 6)])[:components]).all()


@pytest.mark.parametrize("penalty", ["lasso", "elastic_net", "adaptive_lasso", "ridge"])
def test_shrinking_penalties_keep_the_real_effects_among_many_columns(penalty):
    res = build(lines(60, 80, components=1), n_components=1).fit_regularized(penalty)
    assert res.converged
    assert set(res.coef[0].drop("Intercept").abs().nlargest(2).index) == {"x0", "x3"}
    assert np.isnan(res.bse["sigma"]) == ("then held" in " ".join(str(res.summary()).split()))


def test_an_alpha_without_a_maximum_is_warned_of():
    model = build(lines(30, 60, components=1), n_components=1)
    with pytest.warns(Warning, match="no maximum"):
        res = model.fit_regularized("ridge", 0.1, standardize=False)
    np.testing.assert_allclose(model.score(res.params)[1:-1], 30 * 0.1 * res.params.iloc[1:-1], atol=1e-6)


def test_many_columns_do_not_separate_a_binary_response_by_chance():
    frame = lines(100, 120, components=1)
    res = build(frame.assign(y=1 * (frame.y > 0)), n_components=1, family="binomial").fit_regularized()
    assert list(res.params.index[res.params != 0]) == ["Intercept", "x0", "x3"]


def test_each_component_gets_the_alpha_that_it_needs():
    frame = lines(600)
    rng, small = np.random.default_rng(1), np.arange(600) < 60
    frame["y"] = np.where(small, 20 + 3 * frame.x0, 0.3 * frame.x1) + rng.normal(size=600)
    res = build(frame).fit_regularized(n_starts=3)
    assert res.alpha[1] > res.alpha[0]
    assert res.bic < res.path.criterion.min() - 1
    assert res.coef.loc["x1", 0] != 0


def test_the_number_of_components_is_chosen_with_alpha():
    chosen = em.select_components(build(lines(200)), [1, 2], penalty="scad", n_starts=4, n_jobs=1)
    assert (support(chosen.best) == (TRUTH != 0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "laso"}, "Did you mean 'lasso'"),
        *(
            ({"alpha": alpha}, "alpha must be")
            for alpha in (-1, np.nan, np.inf, "big", True, [[1, 2]], [1, [2]])
        ),
        ({"alpha": [1, 2, 3]}, "n_components=2"),
        ({"a": 2}, "above 2"),
        ({"penalty": "lasso", "a": 3}, "no meaning"),
        ({"penalty": "elastic_net", "L1_wt": 1.5}, "L1_wt"),
        ({"exempt": "x9"}, "'x9'"),
        ({"method": "newton"}, "method"),
        ({"tuning": "aicc"}, "tuning"),
        ({"folds": 3}, "tuning='cv'"),
        ({"tuning": "cv", "folds": 1000, "n_starts": 1}, "fewer folds"),
        ({"standardise": True}, "Did you mean 'standardize'"),
        ({"refit": "yes"}, "refit"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(em.DataError, match=message):
        build(lines()).fit_regularized(**options)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_a_wide_path_does_not_fall_back_to_no_terms(penalty):
    x = np.random.default_rng(0).normal(size=(100, 300))
    y = 2 * x[:, :3].sum(axis=1) + x[:, -1] + np.random.default_rng(1).normal(size=100)
    path = em.MixtureRegression(y, np.c_[np.ones(100), x], n_components=1).fit_regularized(penalty).path
    assert path.coef[path.alpha == path.alpha.min()].any()

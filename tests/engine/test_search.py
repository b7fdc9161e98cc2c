"""The search for the best maximum, the optimisers, and what is said when they fail."""

import pickle

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from statsmodels.tools import sm_exceptions as warnings

import emstats as em
from emstats.models.mixture.membership import solve_ridged
from emstats.models.mixture.problem import MixtureProblem
from tests.samples import one_line, two_lifetimes, two_lines

METHODS = ["plain_em", "variational", "newton", "scoring", "bfgs", "cg", "steepest", "coordinate"]


def test_default_fit_finds_the_narrow_line_in_the_tone_data():
    model = em.MixtureRegression.from_formula("tuned ~ stretchratio", em.datasets.load("tone"))
    before, res = pickle.dumps(model), model.fit()
    # The maximum that most starts reach is 141.198.
    assert res.llf == pytest.approx(145.4168, abs=1e-3)
    assert res.params.equals(model.fit().params)
    assert pickle.dumps(model) == before
    assert res.starts.best.sum() == res.mle_retvals["n_best"] > 1
    assert res.proportions.is_monotonic_decreasing


@pytest.mark.parametrize("n_starts", [1, 2, 7, 40])
def test_n_starts_is_the_number_run(n_starts):
    assert (
        len(em.MixtureRegression.from_formula("y ~ x", two_lines()).fit(n_starts=n_starts).starts) == n_starts
    )


@pytest.mark.parametrize("covariates", [0, 1, 4])
def test_spurious_spikes_do_not_win(covariates):
    chosen = [
        em.select_components(
            em.MixtureRegression(*one_line(seed=seed, covariates=covariates)), [1, 2], n_jobs=1
        )
        for seed in range(6)
    ]
    assert all(selection.best.n_components == 1 for selection in chosen)


@pytest.mark.parametrize("covariates", [0, 1])
@pytest.mark.parametrize("spread", [1.0, 0.01])
def test_three_distant_rows_are_a_component(covariates, spread):
    y, exog = one_line(100, covariates=covariates)
    y[:3] = exog[:3].sum(axis=1) + 10 + spread * np.array([-0.8, 0.1, 0.9])
    assert np.flatnonzero(em.MixtureRegression(y, exog).fit().labels).tolist() == [0, 1, 2]


def test_one_outlying_clinic_is_a_component():
    y, exog = one_line(200)
    clinic = np.arange(200) % 20
    res = em.MixtureRegression(y + 3 * (clinic == 7), exog, groups=clinic).fit()
    assert (res.labels == (clinic == 7)).all()


# With the rare component in the middle, the default search goes on long after it is found.
@pytest.mark.parametrize(
    ("centre", "seed", "n_starts"), [(25.0, 0, None), (25.0, 3, None), (25.0, 4, None), (0.0, 0, 40)]
)
def test_a_sample_keeps_a_rare_component_and_a_rare_level(centre, seed, n_starts):
    rng, n = np.random.default_rng(seed), 60_000
    frame = pd.DataFrame({"y": rng.choice([-8.0, 8.0], n) + rng.normal(size=n), "level": "common"})
    frame.loc[:19, "y"] = centre + 0.5 * rng.normal(size=20)
    frame.loc[100:104, "level"] = "rare"
    model = em.MixtureRegression.from_formula("y ~ 1", frame, n_components=3, shared="~ level")
    res = model.fit(n_starts=n_starts)
    assert res.converged
    assert (res.labels[:20] == 2).all()
    assert res.params["Intercept[2]"] == pytest.approx(centre, abs=0.4)
    assert res.bse.notna().all()


def test_many_groups_in_several_blocks():
    rng, group = np.random.default_rng(0), np.arange(30_000) % 10_000
    second = (rng.random(10_000) < 0.3)[group]
    res = em.MixtureRegression(rng.poisson(np.where(second, 9, 2)), family="poisson", groups=group).fit()
    assert_allclose(res.params, [np.log(2), np.log(9), 0.7, 0.3], atol=0.02)
    assert (res.labels == second).mean() > 0.99


def test_ties_that_collapse_every_start_are_explained():
    with pytest.raises(em.FitError, match=r"collapsed.*ties in the response.*fewer components"):
        em.MixtureRegression(np.repeat([1.0, 2.0, 5.0], 30), n_components=3).fit()


def test_a_collapsed_start_is_recorded_and_skipped():
    y = np.concatenate([two_lines().y, np.full(6, 12.0)])
    res = em.MixtureRegression(y).fit()
    assert "collapsed" in set(res.starts.status)
    assert res.params[["sigma[0]", "sigma[1]"]].min() > 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model",
    [
        em.MixtureRegression.from_formula("y ~ x", two_lines(), membership="~ z"),
        em.CensoredRegression.from_formula("Surv(time, event) ~ x", two_lifetimes(200), n_components=2),
    ],
    ids=["gaussian", "weibull"],
)
def test_every_method_reaches_the_same_maximum(model, method):
    best = model.fit(n_starts=4)
    res = model.fit(best.params + 0.7 * best.bse, method=method)
    assert res.converged
    assert ((res.params - best.params).abs() / best.bse).max() < 1e-3
    assert (np.diff(res.history) >= 0).all()
    assert res.history[-1] == pytest.approx(model.loglike(res.params), abs=1e-8)


def test_secant_method_and_scoring_for_one_parameter():
    frame = two_lifetimes()
    model = em.CensoredRegression.from_formula("Surv(time, event) ~ 1", frame, family="exponential")
    expected = np.log(frame.time.sum() / frame.event.sum())
    assert model.fit([0.0], method="secant").params.iloc[0] == pytest.approx(expected, abs=1e-5)
    assert "empirical" in str(model.fit(method="scoring").summary())
    uncensored = em.MixtureRegression(frame.time, n_components=1, family="exponential")
    assert "Fisher" in uncensored.fit([0.0], method="scoring").mle_retvals["information"]
    with pytest.raises(em.DataError, match="one parameter"):
        em.MixtureRegression(frame.time).fit(method="secant")


@pytest.mark.filterwarnings("ignore")
def test_variational_steps_retrace_plain_em():
    model, start = em.MixtureRegression.from_formula("y ~ x", two_lines()), [0, 1, 5, 0, 1, 2, 0.5, 0.5]
    plain, bound = (model.fit(start, method=m, tol=0, maxiter=4) for m in ("plain_em", "variational"))
    assert_allclose(bound.history[1::2], plain.history)
    assert (np.diff(bound.history) > 0).all()


def test_running_out_of_iterations_is_reported():
    with pytest.warns(warnings.ConvergenceWarning, match="Raise maxiter"):
        res = em.MixtureRegression.from_formula("y ~ x", two_lines()).fit(maxiter=2)
    assert not res.converged
    assert "did not converge" in str(res.summary())


def test_progress_bar_only_when_asked_or_watched(capsys):
    model = em.MixtureRegression.from_formula("y ~ x", two_lines())
    model.fit()
    assert capsys.readouterr().err == ""
    model.fit(progress=True)
    assert "Fitting" in capsys.readouterr().err


# The ridge on the second matrix comes to exactly zero.
@pytest.mark.parametrize("wild", [np.diag([1.0, np.nan]), np.full((2, 2), -1e-200 / (1e-13 + 2e-20))])
def test_a_start_whose_equations_have_no_solution_spares_its_batch(wild):
    steps = solve_ridged(np.array([[2 * np.eye(2), wild]]), np.ones((1, 2, 2)))[0]
    assert_allclose(steps[0], 0.5)
    assert np.isnan(steps[1]).any()


def test_an_interrupt_stops_the_fit_and_restores_threads(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(MixtureProblem, "em_step", interrupt)
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            em.MixtureRegression(two_lines().y).fit()
        assert threadpoolctl.threadpool_info()[: len(before)] == before


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ C(rare)"])
def test_one_component_of_many_rows_goes_by_a_sample_to_the_maximum_of_all(formula):
    rng, n = np.random.default_rng(0), 70_000
    frame = pd.DataFrame({"x": rng.normal(size=n), "rare": np.minimum(rng.geometric(0.8, n), 5)})
    frame["y"] = rng.poisson(np.exp(frame.x / 2))
    res = em.MixtureRegression.from_formula(formula, frame, family="poisson", n_components=1).fit()
    design = res.model.exog
    score = design.T @ (frame.y - np.exp(design @ res.params))
    assert np.abs(score * res.bse).max() < 1e-4
    # Its first steps were on the sample.
    assert res.starts["iterations"][0] > len(res.history)

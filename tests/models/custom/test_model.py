"""EMModel, and the recipes of docs/extending.md as they are printed there."""

import contextlib
import io
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

import emstats as em
from tests.cases.custom import ByLouis, ByMStep, ByQ, simulate
from tests.numerics import jacobian, relative_gap

FRAME = simulate(np.random.default_rng(3))
# The root of 197 t^2 - 15 t - 68, and minus the second derivative of the log-likelihood there.
T = (15 + math.sqrt(15**2 + 4 * 197 * 68)) / 394
INFORMATION = 125 / (2 + T) ** 2 + 38 / (1 - T) ** 2 + 34 / T**2


@pytest.fixture(scope="module")
def recipes():
    page, namespace = (Path(__file__).parents[3] / "docs" / "extending.md").read_text("utf-8"), {}
    with contextlib.redirect_stdout(io.StringIO()):
        for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
            exec(block, namespace)
    return namespace


@pytest.fixture
def linkage(recipes):
    """The linkage model with some members replaced. None removes a method."""
    return lambda **members: type("Changed", (recipes["Linkage"],), members)()


NUMERICAL = {"complete_score": None, "complete_information": None}
ONLY_Q = {"m_step": None, "q": lambda self, p, x: x * math.log(p[0]) + 38 * math.log(1 - p[0])}
EXACT = {"score_variance": lambda self, p, x: 250 / (p * (2 + p) ** 2)}


@pytest.mark.parametrize(
    ("members", "label"),
    [({}, "louis"), (EXACT, "louis"), (NUMERICAL, "numerical"), (NUMERICAL | ONLY_Q, "numerical")],
)
@pytest.mark.parametrize("bounds", [{"t": (0, 1)}, {"t": (None, 1)}, {"t": (-1, 3)}, None])
def test_linkage(linkage, members, label, bounds):
    model = linkage(bounds=bounds, **members)
    res = model.fit()
    assert (round(res.params["t"], 4), round(res.bse["t"] ** -2, 1)) == (0.6268, 377.5)
    assert res.params["t"] == pytest.approx(T, abs=1e-7)
    assert res.bse["t"] ** -2 == pytest.approx(INFORMATION, rel=1e-6)
    assert -model.hessian(res.params)[0, 0] == pytest.approx(INFORMATION, rel=1e-6)
    assert model.score([0.5])[0] == pytest.approx(42, rel=1e-6)
    assert model.loglike(res.params) == model.loglike({"t": res.params["t"]}) == pytest.approx(res.llf)
    assert res.converged and res.cov_type == label
    assert ("numerical" in res.summary().as_text()) == (members is not EXACT)
    assert res.missing_information["t"] == pytest.approx(
        0.1328 if label == "louis" else np.nan, 1e-3, nan_ok=True
    )


def test_plain_em_takes_the_textbook_steps(linkage):
    t = 0.5
    for steps in (1, 2):
        t = (x := 34 + 125 * t / (2 + t)) / (x + 38)
        with pytest.warns(ConvergenceWarning):
            res = linkage().fit([0.5], method="plain_em", maxiter=steps, tol=0)
        assert res.params["t"] == pytest.approx(t, abs=1e-14) and len(res.history) == steps


@pytest.mark.parametrize("method", ["plain_em", "newton", "bfgs", "cg", "steepest", "coordinate", "secant"])
@pytest.mark.parametrize("bounds", [{"t": (0, 1)}, None])
def test_every_method_survives_the_edge_of_the_space(linkage, method, bounds):
    def loglike(self, params):
        return 125 * math.log(2 + params[0]) + 38 * math.log(1 - params[0]) + 34 * math.log(params[0])

    res = linkage(bounds=bounds, loglike=loglike, **NUMERICAL).fit([0.999], method=method)
    assert res.converged and res.params["t"] == pytest.approx(T, abs=1e-5)


def test_poisson_sample(recipes):
    y = np.r_[3, 5, 2, 6, 4, np.full(995, np.nan)]
    res = recipes["PoissonSample"](y).fit()
    assert (res.params["rate"], res.bse["rate"]) == pytest.approx((4, np.sqrt(4 / 5)), rel=1e-6)
    assert res.bic == pytest.approx(-2 * stats.poisson.logpmf(y[:5], 4).sum() + np.log(5))
    # Plain EM closes a two-hundredth of the gap at each step.
    assert res.mle_retvals["iterations"] < 50


def test_estimate_on_a_bound(recipes):
    with pytest.warns(HessianInversionWarning, match="boundary"):
        res = recipes["PoissonSample"](np.array([0, 0, 0, np.nan])).fit()
    assert res.converged and res.params["rate"] < 1e-8 and np.isnan(res.bse["rate"])


def test_intervals_stay_within_bounds(linkage):
    lower, upper = linkage(bounds={"t": (0.3, 0.65)}).fit().conf_int().loc["t"]
    assert 0.3 < lower < T < upper < 0.65


@pytest.mark.parametrize(
    ("m_step", "method", "iteration"),
    [
        (lambda self, x: 0.2, "em", "1"),
        (lambda self, x: 0.6 if x < 60 else 0.9, "plain_em", "2"),
        (lambda self, x: 0.6 if x < 60 else 0.9, "em", "2"),
        # Each step from the start gains, but they lead to the wrong point.
        (lambda self, x: x / (x + 40), "em", r"\d+"),
    ],
)
def test_a_descent_names_its_iteration(linkage, m_step, method, iteration):
    with pytest.raises(em.FitError, match=f"lowered the log-likelihood at iteration {iteration},"):
        linkage(m_step=m_step).fit(method=method)


@pytest.mark.parametrize("value", [1.5, np.nan])
def test_a_step_out_of_the_space(linkage, value):
    with pytest.raises(em.FitError, match=r"iteration 1 .*outside"):
        linkage(m_step=lambda self, x: value).fit()


def test_the_users_own_exception_is_not_hidden(linkage):
    with pytest.raises(ValueError, match="broadcast"):
        linkage(e_step=lambda self, params: np.ones(2) + np.ones(3)).fit()


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        ({"start_params": [0.5]}, {}, "start_params: a dict"),
        ({"nobs": None}, {}, "nobs"),
        ({"bounds": {"tt": (0, 1)}}, {}, "Did you mean 't'"),
        ({"bounds": {"t": (1, 0)}}, {}, "lower, upper"),
        ({"m_step": None}, {}, "method m_step"),
        ({"m_step": lambda self, x: None}, {}, "returned None"),
        ({"m_step": lambda self, x: [1, 2]}, {}, "m_step needs 1 values"),
        ({"loglike": lambda self, p: np.ones(4)}, {}, "one number"),
        ({"complete_information": None}, {}, "method complete_information"),
        ({"complete_information": lambda self, p, x: x / p**2}, {}, "complete_information.*disagrees"),
        ({"complete_score": lambda self, p, x: x / p - 40 / (1 - p)}, {}, "complete_score disagrees"),
        ({}, {"start_params": [1.0]}, "strictly between"),
        ({"bounds": None}, {"start_params": [2.0]}, "loglike is nan"),
        ({}, {"cov_type": "HC0"}, "loglikeobs"),
        ({}, {"method": "scoring"}, "loglikeobs"),
        ({}, {"cov_type": "bootstrap"}, "resample"),
        ({}, {"method": "variational"}, "for mixtures"),
    ],
)
def test_refusals(linkage, members, options, message):
    with pytest.raises(em.DataError, match=message):
        linkage(**members).fit(**options)


@pytest.mark.parametrize(
    ("model", "cov_type"),
    [
        (ByQ, "louis"),
        (ByMStep, "louis"),
        (ByLouis, "louis"),
        (ByQ, "opg"),
        (ByMStep, "HC0"),
        (ByLouis, "cluster"),
    ],
)
def test_agrees_with_censored_regression(model, cov_type):
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": FRAME.index // 3} if cov_type == "cluster" else {},
    }
    peer = em.CensoredRegression.from_formula("Surv(y, seen) ~ x", FRAME, family="gaussian").fit(**options)
    res = pickle.loads(pickle.dumps(model(FRAME).fit(n_starts=1, **options)))
    pd.testing.assert_series_equal(res.params, peer.params, rtol=1e-6)
    assert relative_gap(res.cov_params().to_numpy(), peer.cov_params().to_numpy()) < 1e-5


def test_bootstrap_and_compare():
    res = ByMStep(FRAME).fit(n_starts=1)
    drawn = ByMStep(FRAME).fit(n_starts=1, cov_type="bootstrap", cov_kwds={"reps": 40}, n_jobs=1)
    np.testing.assert_allclose(drawn.bse, res.bse, rtol=0.35)
    assert em.compare([res, drawn])["delta_bic"].max() == pytest.approx(0)


@pytest.mark.parametrize("model", [ByQ, ByMStep])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_start_in_the_wrong_units(model, factor):
    res = model(FRAME.assign(y=FRAME.y * factor, seen=True)).fit([0, 0, 1])
    np.testing.assert_allclose(res.bse, factor * ByMStep(FRAME.assign(seen=True)).fit().bse, rtol=1e-5)


def test_a_parameter_that_is_not_identified(linkage):
    members = {
        "start_params": {"t": 0.5, "idle": 1.0},
        "m_step": lambda self, x: {"idle": 1.0, "t": x / (x + 38)},
        "loglike": lambda self, p: np.log([2 + p[0], 1 - p[0], p[0]]) @ [125, 38, 34],
    }
    with pytest.warns(HessianInversionWarning, match="idle.*singular"):
        res = linkage(**members, **NUMERICAL).fit()
    assert res.bse["t"] ** -2 == pytest.approx(INFORMATION, rel=1e-6)


class Cauchy(em.EMModel):
    """A location with one maximum at each cluster of the data."""

    y, nobs = np.array([-4.2, -4.0, 3.8, 4.0, 4.2]), 5

    def __init__(self, start):
        self.start_params = {"centre": start}

    def e_step(self, params):
        return 1 / (1 + (self.y - params) ** 2)

    def m_step(self, weights):
        return np.average(self.y, weights=weights)

    def loglike(self, params):
        return -np.log1p((self.y - params) ** 2).sum()


class CauchyFromRows(Cauchy):
    def random_start(self, rng):
        return rng.choice(self.y)


def test_further_starts_find_a_higher_maximum():
    assert CauchyFromRows(-4.0).fit(n_starts=1).params["centre"] < -3
    assert CauchyFromRows(4.0).fit([-4.0]).params["centre"] < -3
    assert CauchyFromRows(-4.0).fit().params["centre"] > 3
    res = Cauchy(-4.0).fit(n_starts=60)
    assert res.params["centre"] > 3 and 0 < res.starts["best"].sum() < len(res.starts)


def test_a_new_family(recipes):
    ethanol = em.datasets.load("ethanol")

    def fit(frame):
        return em.MixtureRegression.from_formula(
            "Equivalence ~ NO", frame, family=recipes["Logistic"]()
        ).fit()

    res = fit(ethanol)
    free = res.params.drop("proportion[1]")

    def loglike(values):
        p = dict(zip(free.index, values, strict=True))
        densities = [
            stats.logistic.pdf(
                ethanol.Equivalence, p[f"Intercept[{k}]"] + p[f"NO[{k}]"] * ethanol.NO, p[f"sigma[{k}]"]
            )
            for k in (0, 1)
        ]
        return np.log(p["proportion[0]"] * densities[0] + (1 - p["proportion[0]"]) * densities[1]).sum()

    errors = res.bse[free.index].to_numpy()
    assert res.converged and res.llf == pytest.approx(loglike(free))
    assert np.abs(jacobian(loglike, free, errors / 100) * errors).max() < 1e-5
    bends = jacobian(lambda at: jacobian(res.model.loglike, at, res.bse / 100), res.params, res.bse / 100)
    assert relative_gap(res.model.hessian(res.params), bends) < 1e-5
    assert fit(ethanol * 1e9).llf == pytest.approx(res.llf - len(ethanol) * np.log(1e9), abs=1e-6)

"""A row far from the rest is not separation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import emstats as em
from tests.samples import two_lines

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 200))
FRAME = pd.DataFrame(
    {"x": X, "y": X + NOISE, "n": RNG.poisson(np.exp(1 + X / 2)), "rare": np.arange(200) < 4}
)
FRAME["two"] = 6 * (FRAME.y > 0) + RNG.normal(size=200)
# The others predict this row to perfection, so it adds nothing to the likelihood.
FAR = pd.concat([FRAME, pd.DataFrame([{"x": -1e6, "y": -1.0, "n": 0, "two": 0.0, "rare": False}])])


def one(formula, frame, **options):
    return em.CensoredRegression.from_formula(formula, frame, **options)


@pytest.mark.parametrize("far", [2e3, 2e4, 1e6])
def test_errors_are_those_of_glm(far):
    frame = {"x": [2, 3, 4, 5, 6, 7, far], "y": [1, 1, 0, 1, 0, 0, 0]}
    assert_allclose(one("y ~ x", frame, family="binomial").fit().bse, [4.258961, 0.9125521], rtol=1e-4)


@pytest.mark.parametrize(
    "fit",
    [
        lambda frame: one("I(y > 0) ~ x", frame, family="binomial", link="probit").fit(cov_type="HC0"),
        lambda frame: one("n ~ x", frame, family="poisson").fit(),
        lambda frame: one("Tobit(y) ~ x", frame).fit(),
        lambda frame: one("I(y > 0) ~ x", frame, family="binomial").fit_regularized(alpha=1e-7),
        lambda frame: em.MixtureRegression.from_formula("two ~ 1", frame, membership="~ x").fit(n_starts=4),
    ],
)
def test_a_far_row_leaves_the_errors_of_the_slope_alone(fit):
    assert_allclose(*(fit(frame).bse.filter(like="x") for frame in (FAR, FRAME)), rtol=2e-3, equal_nan=False)


def test_a_far_row_in_one_component_leaves_the_other_its_errors():
    frame = two_lines()
    near = em.MixtureRegression.from_formula("y ~ x", frame).fit()
    frame.loc[len(frame), ["x", "y"]] = 1e5, near.coef[0] @ [1, 1e5]
    far = em.MixtureRegression.from_formula("y ~ x", frame).fit(near.params)
    assert far.bse["x[1]"] == pytest.approx(near.bse["x[1]"], rel=0.01)


def test_separation_is_still_reported_beside_a_far_row():
    with pytest.warns(PerfectSeparationWarning, match="Intercept, x:"):
        one("I(x > 0.3) ~ x", FAR, family="binomial").fit()
    with pytest.warns(PerfectSeparationWarning, match=r"for rare\[T.True\]:"):
        res = one("I((y > 0) & ~rare) ~ x + rare", FAR, family="binomial").fit()
    assert_allclose(res.bse.dropna(), one("I(y > 0) ~ x", FRAME[4:], family="binomial").fit().bse, rtol=1e-3)

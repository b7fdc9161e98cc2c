"""Responses and options that a regression refuses, with what its message must name."""

import numpy as np
import pytest

import emstats as em
from tests.samples import two_lines

FRAME = two_lines(60).assign(
    n=np.arange(60) % 5, t=np.arange(1.0, 61), e=np.arange(60) % 2, unit=np.arange(60) % 6
)
FRAME.index = [f"r{row}" for row in range(60)]


def with_entry(column, value):
    return FRAME.assign(**{column: FRAME[column].astype(float).mask(FRAME.index == "r7", value)})


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("n ~ x", with_entry("n", -1), {"family": "poisson"}, "'n' is -1 in row 'r7'"),
        ("n ~ x", with_entry("n", 2.5), {"family": "negative_binomial"}, "'n' is 2.5 in row 'r7'"),
        ("e + n ~ x", with_entry("n", -2), {"family": "binomial"}, "'n' is -2 in row 'r7'"),
        ("n ~ x", FRAME, {"family": "binomial"}, r"'n' is 2 in row 'r2'.*successes \+ failures"),
        ("t ~ x", with_entry("t", 0), {"family": "gamma"}, "'t' is 0 in row 'r7'"),
        ("Surv(t, e) ~ x", with_entry("t", 0), {"family": "weibull"}, "'t' is 0 in row 'r7'"),
        ("Surv(t, e) ~ x", with_entry("t", np.inf), {}, "'t' is inf in row 'r7'"),
        ("Surv(t, e) ~ x", FRAME.assign(e=FRAME.e + 1), {}, r"'e' is 2 in row 'r1'.*e == 2"),
        ("Surv(t, e) ~ x", FRAME.assign(e=0), {}, "censored on the right"),
        ("Tobit(t, left=99) ~ x", FRAME, {}, "censored on the left"),
        ("Tobit(t, 5, 2) ~ x", FRAME, {}, "left below right"),
        ("Interval(n, t) ~ x", with_entry("n", 70), {}, "'n' is 70 in row 'r7'.*above"),
        ("Surv(t, e) ~ x", FRAME, {"family": "binomial"}, "cannot be censored"),
        ("y ~ x", FRAME, {"groups": "unit", "membership": "~ z"}, "'z' is .* in row 'r6'.*varies within"),
        ("y ~ x", FRAME, {"groups": "unit", "n_components": 7}, "6 groups"),
        ("y ~ x", FRAME, {"n_components": 20}, "Too few rows"),
        ("y ~ x", FRAME, {"n_components": 10**9}, "limit"),
        ("y ~ x", FRAME, {"n_components": 2.5}, "n_components"),
        ("y ~ x", FRAME, {"n_component": 2}, "Did you mean 'n_components'"),
        ("y ~ x", FRAME, {"groups": "units"}, "groups.*Did you mean 'unit'"),
        ("y ~ x", FRAME, {"family": "gausian"}, "Did you mean 'gaussian'"),
        ("n ~ x", FRAME, {"family": "poisson", "link": "probit"}, "cannot take link"),
        ("n ~ x", FRAME, {"family": "poisson", "equal_scale": True}, "no scale"),
        ("n ~ x", FRAME, {"family": ["poisson", "gaussian"]}, "same kind"),
        ("n ~ x", FRAME, {"family": ["zero", "poisson"], "n_components": 3}, "Make them agree"),
        ("y ~ x", FRAME, {"exposure": "t"}, "log link"),
        ("n ~ x", FRAME, {"family": "poisson", "exposure": "e"}, "'e' is 0 in row 'r0'"),
        ("y ~ x", with_entry("n", -1), {"freq_weights": "n"}, "'n' is -1 in row 'r7'"),
        ("y ~ x", FRAME, {"offset": np.zeros(5)}, "offset.*60 rows"),
        ("y ~ x", FRAME, {"shared": "~ x"}, "both in the formula and in shared"),
        ("y + z ~ x", FRAME, {}, "GaussianMixture"),
        ("g ~ x", FRAME, {}, "two levels"),
        ("y ~ x + I(2 * y)", FRAME, {}, "exact function"),
        ("~ x", FRAME, {}, "needs a response"),
    ],
)
def test_bad_models_are_refused(formula, frame, options, message):
    with pytest.raises(em.DataError, match=message):
        em.MixtureRegression.from_formula(formula, frame, **options).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newtn"}, "Did you mean 'newton'"),
        ({"max_iter": 5}, "Did you mean 'maxiter'"),
        ({"n_starts": 0}, "n_starts"),
        ({"tol": -1}, "tol"),
        ({"rng": "a"}, "rng"),
        ({"cov_type": "hc0"}, "Did you mean 'HC0'"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_type": "bootstrap", "cov_kwds": {"rep": 5}}, "Did you mean 'reps'"),
        ({"start_params": [1, 2]}, "needs 6 values"),
        ({"start_params": {"Intercept[0]": 1}}, r"lacks Intercept\[1\]"),
        ({"start_params": [0, 5, 1, -1, 0.5, 0.5]}, r"sigma\[1\].*positive"),
    ],
)
def test_bad_fit_options_are_refused(options, message):
    with pytest.raises(em.DataError, match=message):
        em.MixtureRegression(FRAME.y).fit(**options)

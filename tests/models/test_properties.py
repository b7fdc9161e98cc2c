"""Properties that every model must have, on seeded random data."""

import functools
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emstats.models.mixture.joint import JointResults
from tests.cases import all_cases
from tests.numerics import jacobian, relative_gap

CASES = {case.name: case for case in all_cases()}
seeds = st.integers(0, 2)


def cases_with(*names):
    claimed = [key for key, case in CASES.items() if not set(names) & set(case.exempt)]
    return pytest.mark.parametrize(
        "name", [pytest.param(key, marks=pytest.mark.xdist_group(key)) for key in claimed]
    )


def quietly(case, model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return case.fit(model, **options)


@functools.cache
def fitted(name, seed):
    case = CASES[name]
    frame = case.simulate(np.random.default_rng(seed))
    model = case.build(frame)
    # One whole search of each model is enough.
    return frame, model, quietly(case, model, **(case.brief if seed else {}))


def refitted(name, frame):
    case = CASES[name]
    return quietly(case, case.build(frame), **case.brief)


def steps_for(res):
    """A small fraction of a standard error, or of the value where there is none or it is nearer 0."""
    errors = res.bse.replace(0.0, 0.01).fillna(res.params.abs()).to_numpy()
    bounded = (res.tvalues.isna() & (res.bse != 0)).to_numpy()
    return 5e-3 * np.where(bounded, np.minimum(errors, res.params.abs()), errors)


@cases_with("ascent")
@given(seed=seeds)
def test_objective_never_falls(name, seed):
    _, model, res = fitted(name, seed)
    plain = quietly(CASES[name], model, method="plain_em", n_starts=1, maxiter=8, tol=0)
    assert res.converged
    assert (np.diff(res.history) >= 0).all()
    assert (np.diff(plain.history) >= 0).all()
    # The record is of the true objective, not a running maximum of it.
    for fit in (res, plain):
        assert model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-7)
        assert fit.history[-1:] == pytest.approx([fit.llf][: len(fit.history)], abs=1e-7)
    assert res.llf >= plain.llf - 1e-7


@cases_with("zero score")
@given(seed=seeds)
def test_score_is_zero_at_the_estimate(name, seed):
    _, model, res = fitted(name, seed)
    assert res.bse.notna().any()
    assert np.nanmax(np.abs(model.score(res.params) * res.bse)) < 1e-3


@cases_with("louis")
@given(seed=seeds)
def test_derivatives_equal_numerical_ones(name, seed):
    _, model, res = fitted(name, seed)
    steps = steps_for(res)
    # Away from the maximum, where no term can hide behind a zero score.
    point = res.params.to_numpy() + 20 * steps * np.random.default_rng(seed).uniform(-1, 1, len(steps))
    known = np.flatnonzero(res.bse.notna())
    # Set up once, for the hundreds of evaluations.
    with mock.patch.object(model, "_likelihood", functools.cache(model._likelihood)):
        score, hessian = jacobian(model.loglike, point, steps), jacobian(model.score, point, steps)
    np.testing.assert_allclose(
        (model.score(point) * steps)[known], (score * steps)[known], rtol=1e-6, atol=1e-9
    )
    part = np.ix_(known, known)
    assert relative_gap(model.hessian(point)[part], hessian[part]) < 1e-5


@cases_with("louis", "covariance")
@given(seed=seeds)
def test_covariance_inverts_the_hessian(name, seed):
    _, model, res = fitted(name, seed)
    known = np.flatnonzero(res.bse.notna())
    covariance = res.cov_params().to_numpy()[np.ix_(known, known)]
    information = -model.hessian(res.params)[np.ix_(known, known)]
    # Under constraints, such as shares that sum to 1, it is a generalised inverse of full free rank.
    assert relative_gap(covariance @ information @ covariance, covariance) < 1e-4
    if len(known) == len(res.params):
        assert np.trace(covariance @ information) == pytest.approx(res.k_params, abs=1e-3)


@cases_with("units")
@given(seed=seeds)
def test_units_do_not_matter(name, seed):
    frame, _, res = fitted(name, seed)
    changed, shift = CASES[name].change_units(frame, [1e-9, 1e12, 37.0][seed])
    other = refitted(name, changed)
    assert other.llf == pytest.approx(res.llf + shift, abs=1e-5)
    slopes = [label for label in res.params.index if "Intercept" not in label]
    np.testing.assert_allclose(other.tvalues[slopes], res.tvalues[slopes], rtol=1e-3, atol=1e-3)


@cases_with("row order")
@given(seed=seeds)
def test_row_order_does_not_matter(name, seed):
    frame, _, res = fitted(name, seed)
    other = refitted(name, frame.sample(frac=1, random_state=seed))
    assert other.llf == pytest.approx(res.llf, abs=1e-6)
    assert (((other.params - res.params) / res.bse).abs().fillna(0) < 1e-3).all()
    np.testing.assert_allclose(other.bse, res.bse, rtol=1e-3)


@cases_with("table")
@given(seed=seeds)
def test_a_method_given_the_fitted_table_equals_the_stored_attribute(name, seed):
    frame, _, res = fitted(name, seed)
    shuffled = frame.sample(frac=1, random_state=seed)
    options = {"which": "mean"} if isinstance(res, JointResults) else {}
    pairs = [(functools.partial(res.predict, **options), res.fittedvalues)]
    if res.fittedvalues.ndim == 1:
        pairs.append((lambda rows: res.get_prediction(rows).predicted_mean, res.fittedvalues))
    if hasattr(res, "posterior"):
        pairs.append((res.predict_proba, res.posterior))
        pairs.append((lambda rows: res.predict_proba(rows, prior=True), res.predict_proba(prior=True)))
    if isinstance(res, JointResults):
        pairs.append((lambda rows: res.predict(rows, which="labels"), res.labels))
    if hasattr(res, "impute"):
        pairs.append((res.impute, res.impute()))
    for method, stored in pairs:
        np.testing.assert_allclose(method(shuffled).loc[stored.index], stored, rtol=1e-9, atol=1e-12)
    assert res.simulate(frame, rng=seed).equals(res.simulate(rng=seed))


@cases_with("table")
@given(seed=seeds)
def test_the_units_of_the_fitted_table_make_up_the_likelihood(name, seed):
    frame, model, res = fitted(name, seed)
    own, rows = res.loglike_obs(), model.data.rows
    np.testing.assert_allclose(res.loglike_obs(frame.sample(frac=1, random_state=seed))[own.index], own)
    weights = model.block(rows).unit_weights if hasattr(res, "posterior") else rows.weights[: len(own)]
    if not getattr(res, "reml", False):
        assert own[weights > 0] @ weights[weights > 0] == pytest.approx(res.llf, abs=1e-6)

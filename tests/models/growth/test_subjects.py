"""Classes, effects and courses of subjects, against the conditional normal distribution."""

import functools
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import emstats as em
from tests.cases.growth import build, simulate
from tests.models.growth.common import Dense, fit_from_truth
from tests.numerics import jacobian

pytestmark = pytest.mark.filterwarnings("error")
FRAME = simulate(np.random.default_rng(0), 80, gap=3)
OPTIONS = {
    "shares": {"shared": "~ w"},
    "membership": {"shared": "~ w", "membership": "~ z", "covariance": "proportional", "equal_scale": False},
}
# So few visits leave their classes in doubt.
VISITS = simulate(np.random.default_rng(1), 6, gap=2, most=2).assign(
    id=lambda frame: "s" + frame.id.astype(str)
)
FUTURE = VISITS.drop_duplicates("id").sort_values("id").assign(t=5.0, w=0.3)


@functools.cache
def fitted(kind):
    return fit_from_truth(FRAME, **OPTIONS[kind])


@pytest.mark.parametrize("kind", OPTIONS)
def test_classes_and_effects_of_new_subjects(kind):
    res, dense = fitted(kind), Dense(FRAME, **OPTIONS[kind])
    subjects = dense.read(VISITS)
    posterior = dense.posterior(res.params, subjects)
    effects = np.array([[mean for mean, _ in dense.effects(res.params, own)] for own in subjects.values()])
    assert_allclose(res.predict_proba(VISITS, by_group=True).loc[list(subjects)], posterior)
    assert_allclose(res.predict_effects(VISITS, component=1), effects[:, 1])
    assert_allclose(res.predict_effects(VISITS), (posterior[..., None] * effects).sum(axis=1))
    assert_allclose(res.group_posterior, dense.posterior(res.params), atol=1e-12)


@pytest.mark.parametrize("component", [None, 1])
@pytest.mark.parametrize("kind", OPTIONS)
def test_a_forecast_is_the_conditional_mean_with_its_error(kind, component):
    res, dense = fitted(kind), Dense(FRAME, **OPTIONS[kind])
    pairs = list(zip(dense.read(VISITS).values(), dense.read(FUTURE).values(), strict=True))
    moving = res.params.index[~res.params.index.str.match("var|cov|sigma")]

    def moments(values):
        params = {**res.params, **dict(zip(moving, values, strict=True))}
        posterior, means, variances = np.array(
            [[*map(np.ravel, dense.course(params, *pair))] for pair in pairs]
        ).transpose(1, 2, 0)
        posterior = posterior if component is None else np.eye(2)[component, :, None]
        mean = (posterior * means).sum(axis=0)
        return mean, (posterior * (variances + (means - mean) ** 2)).sum(axis=0)

    (mean, hidden), found = moments(res.params[moving]), res.forecast(FUTURE, VISITS, component=component)
    slopes = jacobian(lambda values: moments(values)[0], res.params[moving], 1e-4)
    assert_allclose(found.predicted, mean)
    assert_allclose(
        found.se**2 - hidden,
        np.diag(slopes @ res.cov_params().loc[moving, moving].to_numpy() @ slopes.T),
        rtol=1e-6,
    )
    assert_allclose(pickle.loads(pickle.dumps(found)).conf_int(obs=True), found.conf_int(obs=True))


def test_forecasts_cover_the_next_visit():
    rng = np.random.default_rng(0)
    res = fit_from_truth(simulate(rng, 600, gap=3), **OPTIONS["membership"])
    new = simulate(rng, 3000, gap=3, least=3, most=3).sort_values(["id", "t"])
    is_last = ~new.duplicated("id", keep="last")
    lower, upper = res.forecast(new[is_last], new[~is_last]).conf_int(obs=True).T
    assert 0.93 < new.y[is_last].between(lower, upper).mean() < 0.97


def test_calendar_years_give_the_same_forecast():
    def dated(frame):
        return frame.assign(t=frame.t + 2015)

    found = fit_from_truth(dated(FRAME), **OPTIONS["membership"]).forecast(dated(FUTURE), dated(VISITS))
    assert_allclose(
        found.summary_frame(), fitted("membership").forecast(FUTURE, VISITS).summary_frame(), rtol=1e-4
    )


@pytest.mark.parametrize("missing", [["s2"], FUTURE.id.tolist()], ids=["one", "all"])
def test_a_subject_without_visits_is_predicted_from_its_covariates(missing):
    res, is_unseen = fitted("membership"), FUTURE.id.isin(missing)
    with pytest.warns(UserWarning, match=f"no complete visits of {missing[0]!r}"):
        found = res.forecast(FUTURE, VISITS.assign(y=VISITS.y.mask(VISITS.id.isin(missing))))
    known, z = res.forecast(FUTURE, VISITS), np.array([1, 5.0])
    assert_allclose(found.predicted, res.predict(FUTURE).where(is_unseen, known.predicted))
    shares, curves = res.predict_proba(FUTURE, prior=True), res.predict(FUTURE, which="components")
    hidden = curves.sub(res.predict(FUTURE), axis=0) ** 2 + [
        z @ res.cov_re.loc[k].to_numpy() @ z for k in (0, 1)
    ]
    errors = np.sqrt(res.get_prediction(FUTURE).se ** 2 + (shares * hidden).sum(axis=1))
    assert_allclose(found.se, errors.where(is_unseen, known.se))


@pytest.mark.parametrize("column", ["y", "t", "w"])
def test_a_wild_subject_leaves_the_others_alone(column):
    res, wild = fit_from_truth(FRAME, "y ~ t + I(t**2)", shared="~ w"), FRAME.copy()
    wild.loc[wild.index[wild.id == 0][0], column] = 1e13
    assert (wild.id == 0).sum() > 3
    assert_allclose(res.predict_proba(wild, by_group=True)[1:], res.group_posterior[1:], atol=1e-9)


def test_labels_and_groups_that_are_passed_reach_the_visits():
    res = build(FRAME.assign(label=FRAME.k.where(FRAME.id < 20)), known_labels="label").fit(n_starts=1)
    expected = res.forecast(FUTURE, VISITS, component=1).predicted
    future, visits = (frame.rename(columns={"id": "who"}).assign(label=1) for frame in (FUTURE, VISITS))
    assert_allclose(res.forecast(future, visits, groups="who", known_labels="label").predicted, expected)
    assert np.abs(res.forecast(future, visits, groups="who").predicted - expected).max() > 0.1
    with pytest.raises(em.DataError, match="cannot be of both"):
        res.forecast(future, visits, groups=future.who)


def test_a_row_has_the_spread_of_the_effects_and_a_draw_shares_them_within_a_subject():
    res, z = fitted("membership"), np.array([[1, 0.0], [1, 3.0]])
    expected = z @ res.cov_re.loc[1].to_numpy() @ z.T + res.params["sigma[1]"] ** 2 * np.eye(2)
    rows = pd.DataFrame({"t": np.tile(z[:, 1], 20_000), "w": 0.0, "z": 0.0, "id": np.arange(40_000) // 2})
    drawn, labels = res.simulate(rows, rng=0, return_labels=True)
    assert_allclose(np.cov(drawn[labels == 1].to_numpy().reshape(-1, 2).T), expected, rtol=0.05)
    curve, means = res.get_prediction(rows[:2], component=1), z @ res.coef[1][:2]
    limits = scipy.stats.norm.interval(0.95, means, np.sqrt(np.diag(expected)))
    assert_allclose(curve.conf_int(obs=True).T, limits)
    names = ["Intercept[1]", "t[1]"]
    assert_allclose(curve.se**2, np.diag(z @ res.cov_params().loc[names, names].to_numpy() @ z.T))


def test_a_fit_saved_without_rows_forecasts_new_subjects():
    res, file = fitted("membership"), io.BytesIO()
    assert_allclose(res.predict(which="subject"), res.forecast(FRAME, FRAME).predicted)
    res.save(file, remove_data=True)
    file.seek(0)
    loaded = em.load(file)
    assert_allclose(
        loaded.forecast(FUTURE, VISITS).summary_frame(), res.forecast(FUTURE, VISITS).summary_frame()
    )
    with pytest.raises(em.DataError, match="random_effects needs the rows"):
        loaded.random_effects  # noqa: B018


def test_the_limits_of_a_curve_are_quantiles_over_the_classes():
    res = fitted("shares")
    limits, posterior = res.forecast(FUTURE, VISITS).conf_int(), res.predict_proba(VISITS, by_group=True)
    within = [res.forecast(FUTURE, VISITS, component=k) for k in posterior]
    below = [scipy.stats.norm.cdf(limits.T, own.predicted, own.se) for own in within]
    assert posterior.max(axis=1).min() < 0.9
    assert_allclose((posterior.to_numpy().T[:, None] * below).sum(axis=0).T, [[0.025, 0.975]] * len(FUTURE))

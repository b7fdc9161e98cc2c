"""A message names the real cause, and only remedies that apply."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import emstats as em
from tests.samples import two_lines

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FRAME = two_lines(60).assign(share=1 / 60, n=np.r_[np.zeros(30), np.arange(30)], t=np.arange(60.0))
LAST_EVENT = {"t": [14100, 14500, 12300, 8100, 7600], "e": [0, 1, 0, 0, 0]}
TIED = {"y": [0] * 30 + [2] * 9}


def one(formula, frame=FRAME, **options):
    return em.CensoredRegression.from_formula(formula, frame, **options)


def normal(formula, frame=FRAME, **options):
    return em.GaussianMixture.from_formula(formula, frame, n_components=1, **options)


def clustered(model):
    return model.fit(cov_type="cluster", cov_kwds={"groups": "g"})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: one("Surv(t, e) ~ 1", LAST_EVENT).fit(), "no maximum.*uncensored.*'exponential'"),
        (lambda: one("Tobit(n) ~ I(t - 30)").fit(), "no maximum.*fewer terms"),
        (lambda: one("y ~ 1", {"y": [0] * 30 + [1, 2, -1]}, family="student_t").fit(), "no maximum.*tied"),
        (lambda: one("y ~ 1", TIED, family=["zero", "gamma"]).fit(), "apart from its zeros"),
        (lambda: one("n ~ t", family="poisson", link="identity").fit([-1, 0]), "identity link.*link='log'"),
        (lambda: one("n ~ t", family="poisson", offset="t").fit([800, 0]), "start_params.*offset"),
        (lambda: one("I(-1 - n) ~ x", link="log").fit(), "beyond the means that the log link"),
        (lambda: one("I(1e200 * y) ~ x").fit(), "other units"),
        (lambda: one("y ~ x", FRAME[:2]).fit(), "3 parameters, but there are 2 rows. Use fewer terms"),
        (lambda: one("y ~ x + z", FRAME[:3]).fit_regularized(exempt=["x", "z"]), "Exempt fewer terms"),
        (lambda: normal("y + x ~ z + t", FRAME[:3]).fit(), "Use fewer terms"),
        (lambda: one("y ~ x", freq_weights="share").fit(), "counts.*60 rows sum to 1\\..*rescale"),
        (lambda: one("y ~ x", freq_weights="share").fit_regularized(), "counts.*rescale"),
        (lambda: normal("y + x ~ 1", freq_weights="share").fit(), "counts.*rescale"),
        (lambda: clustered(one("y ~ x", freq_weights=1.0 * (FRAME.g == "a"))), "single cluster"),
        (lambda: clustered(one("y ~ x", FRAME[:3].assign(g=[0, 1, 1]))), "use_correction"),
        (lambda: one("y ~ x").fit(cov_kwds=200), "must be a dict"),
        (lambda: one("y ~ x").fit([[1, 2], 1, 1]), "one number for each of Intercept, x, sigma.$"),
        (lambda: one("y ~ x").fit().wald_test([np.inf, 1, 0]), "infinite"),
        (lambda: one("n ~ t", family="poisson").fit().simulate({"t": [1e3]}), "too large for a count"),
        (lambda: one("y ~ x", family=sm.families.InverseGaussian()), "not known here. Choose from"),
        (lambda: one("y ~ x", family="gamma", link="inverse_squared"), "not known here. Choose from"),
        (lambda: em.compare(None), "dict or a list"),
        (lambda: em.select_components(one("y ~ x"), lrt_reps=0), "lrt_reps"),
    ],
)
def test_an_error_names_its_cause(call, cause):
    with pytest.raises((em.DataError, em.FitError), match=cause) as caught:
        call()
    assert not any(remedy in str(caught.value) for remedy in ("fewer components", "equal_scale"))


def test_one_normal_is_not_told_to_use_fewer_components(recwarn):
    wide = em.MultivariateNormal(np.random.default_rng(0).normal(size=(400, 160))).fit()
    flat = normal("y + x + w ~ 1", FRAME.assign(w=FRAME.z.mask(FRAME.t > 2))).fit()
    said = [*wide.summary().notes, *flat.summary().notes]
    assert any("fewer responses" in note for note in said) and any("variance floor" in note for note in said)
    assert not any("components" in note for note in said)


def test_the_remedy_for_a_last_event_works():
    res = one("Surv(t, e) ~ 1", LAST_EVENT, family="exponential").fit()
    assert np.exp(res.params["Intercept"]) == pytest.approx(sum(LAST_EVENT["t"]))


def test_a_mixture_is_not_offered_what_it_has():
    with pytest.raises(em.FitError, match="fewer components, or Interval"):
        one("y ~ 1", TIED, n_components=2, equal_scale=True).fit(n_starts=2)


@pytest.mark.filterwarnings("ignore:No standard error")
def test_warnings_of_no_maximum_and_of_an_edge():
    with pytest.warns(ConvergenceWarning, match="no maximum.*inside its own range"):
        one("Interval(a, b) ~ 1", {"a": [0, 1, 2, 1], "b": [3, 4, 5, 9]}).fit()
    with pytest.warns(ConvergenceWarning, match="identity link.*edge. Use link='log'"):
        one("n ~ t", family="poisson", link="identity").fit()


@pytest.mark.parametrize(
    "fit",
    [
        lambda w: one("n ~ 1", family="poisson", freq_weights=w * 1.001).fit(),
        lambda w: one("y ~ x", freq_weights=10 * w).fit_regularized(alpha=0.1),
        lambda w: normal("y + x ~ 1", freq_weights=10 * w).fit(),
    ],
)
def test_weights_that_sum_to_far_less_than_the_rows_warn(fit, recwarn):
    # Counts that leave most rows out are sound.
    fit(1.0 * (np.arange(60) % 6 == 0))
    assert not recwarn
    with pytest.warns(ValueWarning, match="60 rows sum to.*errors and BIC take the sum"):
        fit(FRAME.share.to_numpy())


def test_much_missing_information_is_a_note(recwarn):
    model = em.MixtureRegression.from_formula("art ~ ment", em.datasets.load("biochemists"), family="poisson")
    res = model.fit(n_starts=2)
    drawn = model.fit(res.params, cov_type="bootstrap", cov_kwds={"reps": 3})
    penalised = model.fit_regularized(alpha=0.001, start_params=res.params)
    apart = em.MixtureRegression.from_formula("y ~ x", FRAME).fit(n_starts=2)
    notes = [" ".join(fit.summary().notes) for fit in (res, penalised, drawn, apart)]
    assert res.missing_information.max() > 0.9
    assert ["may be too small" in note for note in notes] == [True, True, False, False]
    assert "Use fit(cov_type='bootstrap')" in notes[0]
    assert "penalised fit has no bootstrap" in notes[1]
    assert not recwarn

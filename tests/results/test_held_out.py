"""The log-likelihood of rows that a fit has not seen, against naive densities."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import emstats as em
from tests.fits import Linkage


def _panel(n=240):
    rng = np.random.default_rng(0)
    g, x = np.arange(n) // 4, rng.normal(size=n)
    second, effects = (rng.random(n) < 0.4)[g], rng.normal(size=(2, n))[:, g]
    y = np.where(second, 8 - x, x) + effects[0] + 0.7 * effects[1] * x + 0.5 * rng.normal(size=n)
    count = rng.poisson(np.exp(1 + 0.3 * x)) * (rng.random(n) < 0.7)
    columns = {"g": g, "x": x, "y": y, "v": 3 * second + rng.normal(size=n), "count": count}
    return pd.DataFrame(columns).assign(label=np.where(g % 5, None, np.where(second, "b", "a")))


SEEN = _panel()[:200]
# Narrower and off centre, so that knots or a centre of their own would differ.
NEW = _panel()[200:].assign(x=lambda rows: 0.3 * rows.x + 0.5)
TERMS = "center(x) + bs(I(x**3), df=4, degree=2)"


def design(terms):
    return np.asarray(patsy.build_design_matrices([patsy.dmatrix(terms, SEEN).design_info], NEW)[0])


def own(res, k, names):
    return res.params[[f"{name}[{k}]" for name in names]].to_numpy()


def fit(kind, formula, data=SEEN, **options):
    return kind.from_formula(formula, data, **options).fit(n_starts=2)


def by_group(values):
    return pd.DataFrame(np.transpose(values)).groupby(NEW.g.to_numpy()).sum().to_numpy().T


def mixed(res, logs):
    return special.logsumexp(np.log(res.proportions.to_numpy())[:, None] + logs, axis=0)


def normal_logs(res, terms):
    names = patsy.dmatrix(terms, SEEN).design_info.column_names
    return np.array(
        [
            stats.norm.logpdf(NEW.y, design(terms) @ own(res, k, names), *own(res, k, ["sigma"]))
            for k in (0, 1)
        ]
    )


def subject_logs(means, covariance, sigma):
    z = design("x")
    return [
        stats.multivariate_normal.logpdf(
            NEW.y[at], means[at], z[at] @ covariance @ z[at].T + sigma**2 * np.eye(4)
        )
        for at in (NEW.g.to_numpy() == g for g in NEW.g.unique())
    ]


def test_new_rows_are_read_with_the_knots_and_centres_of_the_fit():
    res = fit(em.MixtureRegression, f"y ~ {TERMS}")
    expected = mixed(res, normal_logs(res, TERMS))
    assert_allclose(res.loglike_obs(NEW), expected)
    assert res.loglike_obs().sum() == pytest.approx(res.llf)
    gappy = res.loglike_obs(NEW.assign(y=NEW.y.mask(NEW.index == 201)))
    assert gappy.index.equals(NEW.index)
    assert gappy.isna().tolist() == (NEW.index == 201).tolist()
    res.remove_data()
    assert_allclose(res.loglike_obs(NEW), expected)


def test_a_group_has_one_term():
    res = fit(em.MixtureRegression, "y ~ center(x)", groups="g")
    values = res.loglike_obs(NEW.sample(frac=1, random_state=0))
    assert_allclose(values[NEW.g.unique()], mixed(res, by_group(normal_logs(res, "center(x)"))))


def test_a_known_label_is_part_of_the_data():
    res = fit(em.MixtureRegression, "y ~ x", known_labels="label")
    logs = normal_logs(res, "x")
    allowed = np.array([NEW.label != "b", NEW.label != "a"])
    assert_allclose(res.loglike_obs(NEW), mixed(res, np.where(allowed, logs, -np.inf)))
    assert_allclose(res.loglike_obs(NEW.drop(columns="label")), mixed(res, logs))


def test_truncation_and_censoring():
    res = fit(
        em.CensoredRegression, "Tobit(x, left=None, right=0.6) ~ v", SEEN[SEEN.x > -1], truncate=(-1, None)
    )
    law = stats.norm(res.params["Intercept"] + res.params["v"] * NEW.v, res.params["sigma"])
    seen = np.where(NEW.x < 0.6, law.logpdf(NEW.x), law.logsf(0.6))
    assert_allclose(res.loglike_obs(NEW), seen - law.logsf(-1))


def test_a_hurdle():
    res = fit(em.MixtureRegression, "count ~ x", family=["zero", "truncated_poisson"])
    law = stats.poisson(np.exp(design("x") @ own(res, 1, ["Intercept", "x"])))
    positive = res.proportions[1] * law.pmf(NEW["count"]) / law.sf(0)
    assert_allclose(res.loglike_obs(NEW), np.log(np.where(NEW["count"], positive, res.proportions[0])))


def test_a_missing_entry_is_integrated_out():
    res = fit(em.GaussianMixture, "y + v ~ 1")
    logs = stats.norm.logpdf(NEW.v, res.means[["v"]], np.sqrt(res.covariances[:, 1, 1:]))
    assert_allclose(res.loglike_obs(NEW.assign(y=np.nan)), mixed(res, logs))


@pytest.mark.parametrize("reml", [False, True])
def test_random_effects_also_after_loading(reml):
    res = em.RandomEffects.from_formula(f"y ~ {TERMS}", SEEN, groups="g", re_formula="~ x").fit(reml=reml)
    expected = subject_logs(design(TERMS) @ res.fe_params, res.cov_re.to_numpy(), res.params["sigma"])
    res.save(file := io.BytesIO())
    loaded = em.load(io.BytesIO(file.getvalue()))
    for each in (res, loaded):
        assert_allclose(each.loglike_obs(NEW), expected)
        assert hasattr(each, "llnull") != reml


def test_a_growth_mixture():
    res = fit(em.GrowthMixture, "y ~ center(x)", groups="g", re_formula="~ x")
    a, b, c, sigma = res.params[["var(Intercept)", "cov(Intercept,x)", "var(x)", "sigma"]]
    means = [design("center(x)") @ own(res, k, ["Intercept", "center(x)"]) for k in (0, 1)]
    logs = [subject_logs(mean, np.array([[a, b], [b, c]]), sigma) for mean in means]
    assert_allclose(res.loglike_obs(NEW), mixed(res, np.array(logs)))


class Counted(Linkage):
    def __init__(self, counts=(125, 38, 34)):
        super().__init__()
        self.counts = counts

    def loglikeobs(self, params):
        return np.repeat(np.log([2 + params[0], 1 - params[0], params[0]]), self.counts)


def test_a_model_of_ones_own_takes_another_instance():
    res, other = Counted().fit(), Counted((0, 0, 2))
    res.remove_data()
    assert_allclose(res.loglike_obs(other), [np.log(res.params["theta"])] * 2)
    with pytest.raises(em.DataError, match="Pass an instance"):
        res.loglike_obs()
    other.start_params = {"rate": 0.5}
    with pytest.raises(em.DataError, match="the fit's parameters"):
        res.loglike_obs(other)

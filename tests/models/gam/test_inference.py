"""Tests, bands, separation, boundaries and the bootstrap of additive models."""

import numpy as np
import pandas as pd
import pytest
import scipy
from statsmodels.tools import sm_exceptions

import emstats as em

X = np.repeat(np.linspace(0, 1, 20), 4)


def fits(term, truth, count):
    rng = np.random.default_rng(0)
    samples = ({"x": X, "y": truth + rng.normal(size=len(X))} for _ in range(count))
    return [em.GAM.from_formula(f"y ~ {term}", sample).fit() for sample in samples]


@pytest.mark.parametrize("term", ["s(x)", "lo(x)"])
def test_a_line_is_found_nearly_as_by_its_t_test_and_nothing_as_by_chance(term):
    found = fits(term, 1.5 * X, 10)
    peer = [scipy.stats.linregress(X, res.model.endog).pvalue for res in found]
    assert np.max([res.smooth_tests.pvalue.item() for res in found] / np.array(peer)) < 3
    pvalues = [res.smooth_tests.pvalue.item() for res in fits(term, 0 * X, 40)]
    assert scipy.stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_a_symmetric_curve_is_not_hidden_by_its_level_slope():
    noise = np.random.default_rng(0).normal(size=len(X))
    y = 12 * (X - 0.5) ** 2 + noise + noise[::-1]
    assert em.GAM.from_formula("y ~ s(x)", {"x": X, "y": y}).fit().smooth_tests.pvalue.item() < 1e-3


@pytest.mark.parametrize(
    ("term", "truth"),
    [("s(x)", 0.65 * np.sin(6.3 * X)), ("lo(x, span=0.7)", 2 * np.sin(8 * X))],
    ids=["s", "lo"],
)
def test_bands_cover_a_curve_that_smoothing_flattens(term, truth):
    bands, centred = [res.partial_effects(term, at=X) for res in fits(term, truth, 40)], truth - truth.mean()
    assert np.mean([(band.lower < centred) & (centred < band.upper) for band in bands]) > 0.93
    errors = np.mean([(band.effect - centred) ** 2 for band in bands])
    assert np.mean([band.se**2 for band in bands]) < 2 * errors


@pytest.mark.parametrize(("term", "far"), [("x", 2e3), ("s(x, df=1)", 2e3), ("x", 1e6), ("s(x, df=1)", 1e6)])
def test_a_far_row_is_not_separation(term, far):
    data = {"x": [2, 3, 4, 5, 6, 7, far], "y": [1, 1, 0, 1, 0, 0, 0]}
    res = em.GAM.from_formula(f"y ~ {term}", data, family="binomial").fit()
    # R's glm.
    assert res.bse[term] == pytest.approx(0.912555, rel=1e-3)
    assert not res.estimate.warnings


def test_a_row_so_far_that_the_others_are_lost_to_rounding_is_reported():
    data = {"x": [2, 3, 4, 5, 6, 7, 1e9], "y": [1, 1, 0, 1, 0, 0, 0]}
    with pytest.warns(Warning, match="lost to rounding"):
        assert em.GAM.from_formula("y ~ s(x, df=1)", data, family="binomial").fit().bse.isna().all()


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")]
)
def test_true_separation_is_reported_beside_a_far_row(family, link):
    rng = np.random.default_rng(0)
    x, g = np.append(X, 1e4), rng.choice(list("abc"), len(X) + 1)
    data = {"x": x, "g": g, "y": (rng.random(len(x)) < 0.9 - 0.8 * x) * (g != "c") * 1}
    with pytest.warns(sm_exceptions.PerfectSeparationWarning):
        res = em.GAM.from_formula("y ~ s(x, df=1) + g", data, family=family, link=link).fit()
    assert list(res.bse.index[res.bse.isna()]) == ["g[T.c]"]


@pytest.mark.parametrize("term", ["x", "s(x, df=1)"])
@pytest.mark.parametrize(("family", "link"), [("poisson", "identity"), ("binomial", "log")])
def test_a_maximum_on_the_boundary_is_reached_and_reported(term, family, link):
    rng = np.random.default_rng(2)
    design = np.column_stack([np.ones(len(X)), X, rng.random(len(X))])
    y = rng.poisson(5 * X**2) if family == "poisson" else rng.binomial(1, np.minimum(0.1 + 1.3 * X, 1))
    with pytest.warns(Warning, match="on the boundary") as caught:
        data = {"x": X, "z": design[:, 2], "y": y}
        res = em.GAM.from_formula(f"y ~ {term} + z", data, family=family, link=link).fit()
    sign = 1 if family == "poisson" else -1

    def loss(beta):
        inside = np.maximum(sign * design @ beta, 1e-12)
        logs = (
            scipy.stats.poisson.logpmf(y, inside)
            if sign > 0
            else scipy.stats.bernoulli.logpmf(y, np.exp(-inside))
        )
        return -logs.sum()

    bound = {"type": "ineq", "fun": lambda beta: sign * design @ beta}
    peer = scipy.optimize.minimize(loss, [sign, 0, 0], constraints=bound, tol=1e-12)
    assert res.converged and len(caught) == 1 and res.fittedvalues.notna().all()
    assert res.llf == pytest.approx(-peer.fun, abs=1e-5)


def test_a_resample_that_lacks_a_level_says_nothing_of_it():
    rng = np.random.default_rng(0)
    g = np.array(["common"] * len(X), dtype=object)
    g[[10, 50]], g[[20, 60]] = "rare", "scarce"
    data = pd.DataFrame({"x": X, "g": g, "y": np.where(g == "common", 0.01 * rng.normal(size=len(X)), 5)})
    data.loc[[10, 50], "y"] += [-1, 1]
    with pytest.warns(Warning, match=r"few rows bear on g\[T.rare\]"):
        model = em.GAM.from_formula("y ~ s(x, df=1) + g", data)
        res = model.fit(cov_type="bootstrap", cov_kwds={"reps": 150}, n_jobs=1)
    drawn = res.bootstrap_params
    assert len(drawn) == 150 and list(drawn.columns[drawn.isna().any()]) == ["g[T.rare]", "g[T.scarce]"]
    # Both rows are missed with probability (1 - 2 / n)^n.
    assert drawn["g[T.rare]"].isna().mean() == pytest.approx(0.13, abs=0.06)
    np.testing.assert_allclose(res.bse, drawn.std(), rtol=0.02)


def test_messages_name_the_real_cause():
    data = {
        "x": X,
        "y": np.sin(9 * X),
        "share": np.full(len(X), 1 / len(X)),
        "answer": np.where(X > 0.5, "y", "n"),
    }
    with pytest.raises(em.DataError, match="those of the 80 rows sum to 1"):
        em.GAM.from_formula("y ~ s(x)", data, freq_weights="share").fit()
    with pytest.warns(Warning, match="rows sum to 20"):
        em.GAM.from_formula("y ~ s(x, df=3)", data, freq_weights=20 * data["share"]).fit()
    with pytest.warns(Warning, match="exact but for rounding"):
        em.GAM.from_formula("I(2 * x) ~ x", data).fit()
    with pytest.warns(Warning, match="family='binomial'"):
        em.GAM.from_formula("answer ~ s(x)", data)

"""A bootstrap replicate says nothing of what it does not identify."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import emstats as em
from emstats.models.mixture.sampling import idle_directions
from emstats.models.multivariate.components import NormalComponents

RNG, ROW = np.random.default_rng(0), np.arange(120)
FRAME = pd.DataFrame({"x": RNG.normal(size=120), "e": RNG.normal(size=120), "odd": ROW % 2, "rare": ROW < 3})
FRAME["y"] = np.where(FRAME.rare, 5 + FRAME.e / 100, FRAME.e)
FRAME["level"] = np.where(FRAME.rare, "a", np.where(FRAME.odd, "b", "c"))
FRAME["ends"] = FRAME.e.isin([FRAME.e.min(), FRAME.e.max()])
FRAME["two"] = 12 * FRAME.odd + FRAME.e
FRAME["four"], FRAME["six"], FRAME["year"] = ROW < 4, ROW < 6, 2000 + FRAME.x


def bootstrap(model, reps=60, **options):
    return model.fit(cov_type="bootstrap", cov_kwds={"reps": reps, "rng": 1}, n_jobs=1, **options)


def mixture(formula, k=1, **options):
    return em.MixtureRegression.from_formula(formula, FRAME, n_components=k, **options)


class LeastSquares(em.EMModel):
    def __init__(self, design, y):
        self.design, self.y, self.nobs = design, y, len(y)
        self.start_params = {f"b{j}": 0.0 for j in range(design.shape[1])}

    def e_step(self, params):
        return None

    def m_step(self, expected):
        return np.linalg.lstsq(self.design, self.y, rcond=None)[0]

    def loglike(self, params):
        return -((self.y - self.design @ params) ** 2).sum() / 2

    def resample(self, rng):
        rows = rng.integers(self.nobs, size=self.nobs)
        return LeastSquares(self.design[rows], self.y[rows])


def custom(column, extra=0):
    others = np.random.default_rng(1).normal(size=(120, extra))
    return LeastSquares(np.column_stack([np.ones(120), column, others]), FRAME.y.to_numpy())


@pytest.mark.filterwarnings("ignore:So few rows", "ignore:In . of", "ignore:In .. of")
@pytest.mark.parametrize(
    ("model", "concerned"),
    [
        (mixture("y ~ rare + x"), ["rare[T.True]"]),
        (mixture("y ~ level + x"), ["Intercept", "level[T.b]", "level[T.c]"]),
        (mixture("y ~ I(1.0 + rare) + x"), ["Intercept", "I(1.0 + rare)"]),
        (mixture("np.exp(e) ~ odd * I(1 * (six | (odd == 0) & (x > 0)))", family="gamma"), ["odd:I("]),
        (mixture("two ~ x", 2, shared="~ rare"), ["rare[T.True]"]),
        (mixture("two ~ x", 2, membership="~ rare"), ["membership.rare[T.True][1]"]),
        (mixture("two ~ four", 2), ["four[T.True][0]", "four[T.True][1]"]),
        (
            em.GaussianMixture.from_formula("y + x ~ rare", FRAME, n_components=1),
            ["mean(y).rare", "mean(x).rare"],
        ),
        (custom(~FRAME.rare), ["b0", "b1"]),
        (custom(FRAME.rare, extra=20), ["b1"]),
    ],
)
def test_only_what_a_resample_lacks_is_left_out(model, concerned):
    res = bootstrap(model, n_starts=4 if getattr(model, "n_components", 1) > 1 else 1)
    used = res.bootstrap_params.count()
    partly = used.index[used < len(res.bootstrap_params)]
    assert all(name.startswith(start) for name, start in zip(partly, concerned, strict=True))
    assert_allclose(res.bse, res.bootstrap_params.std(), rtol=0.05)
    assert f"{partly[0]} ({used[partly[0]]})" in " ".join(res.summary().notes)


@pytest.mark.filterwarnings("error")
def test_errors_are_those_of_the_rows_that_bear_on_them():
    res = bootstrap(mixture("y ~ rare"), 150)
    assert res.bse["rare[T.True]"] == pytest.approx(FRAME.y[3:].sem(), rel=0.15)
    # Three rows are all absent from exp(-3) of the resamples.
    assert res.bootstrap_params["rare[T.True]"].isna().mean() == pytest.approx(np.exp(-3), abs=0.04)
    res.save(file := io.BytesIO())
    assert em.load(io.BytesIO(file.getvalue())).summary().notes == res.summary().notes


def test_a_prediction_that_every_replicate_identifies_keeps_its_error():
    # The intercept lies 2,000 years away, so its variance and the slope's cancel to a millionth.
    model, new = mixture("y ~ level + year"), {"level": ["b"], "year": [2000.0]}
    res = bootstrap(model, 150)
    expected = model.fit(cov_type="HC0").get_prediction(new).se_mean
    assert_allclose(res.get_prediction(new).se_mean, expected, rtol=0.15)
    assert np.linalg.eigvalsh(res.cov_params()).min() > 0


def test_a_level_of_two_rows_warns_and_its_error_is_not_diluted():
    with pytest.warns(UserWarning, match=r"So few rows.*ends"):
        res = bootstrap(mixture("e ~ ends"), 100)
    assert res.bse.iloc[1] == pytest.approx(res.bootstrap_params.iloc[:, 1].std(), rel=0.02)


@pytest.mark.filterwarnings("ignore:So few rows")
def test_a_component_that_lacks_a_level_does_not_take_it_from_another():
    # The components are 8 apart, and each has two rows of the level.
    res = bootstrap(mixture("I(8 * odd + e) ~ four", 2), n_starts=4)
    assert res.bootstrap_params.filter(like="four").abs().max(axis=None) < 3


def test_separated_replicates_are_reported():
    with pytest.warns(PerfectSeparationWarning, match=r"replicates there is no finite estimate of six"):
        bootstrap(mixture("I((x > 0) & ~six | (e == e[0])) ~ six", family="binomial"), 20)


def test_the_designs_show_what_is_lacking_where_the_information_is_too_costly(monkeypatch):
    monkeypatch.setattr(NormalComponents, "covariates", lambda self, block: block.columns["values"][2:])
    model = em.GaussianMixture.from_formula("two + x ~ six", FRAME, n_components=2, membership="~ six")
    problem, parametrization = model.fitting_problem()
    theta = parametrization.to_theta(model.fit(n_starts=4).params.to_numpy())
    assert not idle_directions(problem.mixture, problem.blocks, theta).size
    without = problem.on_blocks(problem.blocks.map(lambda block: block.take(ROW[6:])))
    directions = without.idle_directions(theta)
    assert np.linalg.matrix_rank(directions) == 2 * 2 + 1
    assert_allclose(without.objective(theta + directions.T), without.objective(theta[None])[0])

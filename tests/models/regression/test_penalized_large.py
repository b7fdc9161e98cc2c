"""The short cuts of a penalised path on many rows, against the way that small data take."""

import collections
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import emstats as em
from emstats.engine.blocks import Blocks
from emstats.engine.progress import Progress
from emstats.models.mixture.block import join
from emstats.models.regression.penalized import tuning
from emstats.models.regression.penalized.likelihood import ScaledLikelihood, scale
from emstats.models.regression.penalized.merging import merged
from emstats.models.regression.penalized.objective import Objective
from emstats.models.regression.penalized.quadratic import Quadratic
from emstats.penalties import Scad

# Strong effects, weak ones near the threshold of the BIC, and none.
SLOPES = np.array([[2, 0.09, 0, -1.5], [-2, 0.15, 3, 0]])


def build(n, formula="y ~ x0 + x1 + x2 + x3", change=None, **options):
    rng = np.random.default_rng(0)
    x, second = rng.normal(size=(n, 4)), (rng.random(n) < 0.35).astype(int)
    y = 4 * second + (x * SLOPES[second]).sum(axis=1) + rng.normal(size=n)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=change(y) if change else y)
    return em.MixtureRegression.from_formula(formula, frame, **options)


def likelihood_of(model):
    return scale(model.layout, model.membership_model, model.blocks(), "y").likelihood


def test_the_short_cuts_choose_the_same_fit_from_the_same_path(monkeypatch):
    model, about = build(1500), tuning.Tuner._quadratic_about
    expected = model.fit_regularized(n_starts=2)
    for name in ("is_large", "is_costly"):
        monkeypatch.setattr(ScaledLikelihood, name, True)
    res = model.fit_regularized(n_starts=2)
    assert np.ptp(expected.alpha) > 0
    assert res.alpha == pytest.approx(expected.alpha, rel=1e-4)
    assert res.params.to_numpy() == pytest.approx(expected.params, abs=1e-6)
    ours, theirs = (fit.path.groupby("alpha").criterion.first().to_numpy() for fit in (res, expected))
    assert ours[:25] == pytest.approx(theirs[:25], abs=0.1)
    assert not res.path.coef[res.path.alpha == res.path.alpha.max()].any()

    # A quadratic that foresees badly is not believed.
    def misled(self, best):
        h = about(self, best)
        return replace(h, expansion=h.expansion._replace(value=h.expansion.value - 20))

    monkeypatch.setattr(tuning.Tuner, "_quadratic_about", misled)
    assert model.fit_regularized(n_starts=2).alpha == pytest.approx(res.alpha)


def test_many_rows_take_few_passes_and_show_progress(monkeypatch):
    model, passes, reduce = build(10_000), collections.Counter(), Blocks.reduce

    def counted(self, function, *args):
        if sum(getattr(block, "n_rows", 0) for block in self.blocks) == 10_000:
            passes[getattr(function, "__name__", "")] += 1
        return reduce(self, function, *args)

    monkeypatch.setattr(Blocks, "reduce", counted)
    monkeypatch.setattr(Progress, "advance", lambda self: passes.update(shown=self.wanted))
    levels = model.fit_regularized(n_starts=2, progress=True).path.alpha.nunique()
    assert passes["score"] < 5 * levels
    assert passes["curvature"] < levels / 2
    assert passes["shown"] > passes["score"] / 2


@pytest.mark.parametrize("membership", [None, "~ x0"])
def test_the_quadratic_errs_in_the_third_order(membership):
    likelihood, rng = likelihood_of(build(200, membership=membership)), np.random.default_rng(0)
    h = Objective(likelihood, Scad(), np.array([0.3, 0.1]), np.ones((2, 5)), np.zeros((2, 5), dtype=bool))
    centre, direction = 0.3 * rng.normal(size=(2, likelihood.n_params))
    likelihood.measure(centre)
    quadratic = Quadratic.of(h, centre)
    (value, score), (near_value, near_score) = (
        [np.abs(one - other).max() for one, other in zip(quadratic.score(t), h.score(t), strict=True)]
        for t in (centre + 3e-3 * direction, centre + 3e-4 * direction)
    )
    assert (value / near_value, score / near_score) == pytest.approx((1000, 100), rel=0.1)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (None, {"freq_weights": np.arange(10_000) % 3}),
        (lambda y: np.r_[1e3, y[1:]], {}),
        (lambda y: np.r_[0, 0, np.abs(y[2:])], {"family": ["zero", "gamma"]}),
        (lambda y: np.round(np.abs(y)), {"family": "poisson"}),
    ],
)
def test_merged_rows_keep_the_likelihood(change, options):
    likelihood = likelihood_of(build(10_000, "y ~ 1", change, **options))
    rows = join(likelihood.blocks.blocks)
    few = merged(rows, likelihood.layout.groups[0].family.is_discrete)
    theta = np.linspace(0.1, 0.5, likelihood.n_params)
    value, score = likelihood.on_blocks(Blocks([few])).score(theta)
    assert few.n_rows <= 2000
    assert few.total(few.columns["lower"] == 0) == rows.total(rows.columns["lower"] == 0)
    assert value == pytest.approx(likelihood.score(theta)[0], rel=1e-4)
    assert score == pytest.approx(likelihood.score(theta)[1], rel=2e-3, abs=0.5)


@pytest.mark.parametrize("options", [{"membership": "~ x0"}, {"groups": np.arange(10_000) // 2}])
def test_rows_that_differ_otherwise_are_not_merged(options):
    assert merged(join(likelihood_of(build(10_000, "y ~ 1", **options)).blocks.blocks), False) is None

"""Plots of levels, cure, truncation, weights and constraints show the fit as the data were seen."""

from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose
from scipy import special, stats

import emstats as em
from emstats.graphics.choice import KINDS
from tests.cases.responses import lifetimes, ratings
from tests.graphics.common import drawn_kinds
from tests.graphics.test_plots import legend, of_type, title

matplotlib.use("Agg")
RATINGS, LIVES = ratings(np.random.default_rng(0), 240), lifetimes(np.random.default_rng(0), 200)


def _table(n=300):
    rng = np.random.default_rng(2)
    x, group = rng.normal(size=n), np.arange(n) // 3
    table = pd.DataFrame({"x": x, "y": 3 * (group % 2) + 0.4 * x + rng.normal(size=n), "group": group})
    return table.assign(
        w=np.exp(table.y / 3),
        floor=rng.uniform(-2, 1, n),
        heavy=np.exp(x + 1.5 * rng.logistic(size=n)),
        count=rng.poisson(3, n) * (x > -1),
    )


TABLE = _table()
ABOVE, ENTERED = TABLE[TABLE.y > 0], TABLE[TABLE.y > TABLE.floor]
WHOLE = TABLE[TABLE.groupby("group").y.transform("min") > -1]
ONE = {"n_components": 1}
MODELS = {
    "ordinal": ("rating ~ x", RATINGS, {"family": "ordinal", "groups": "group"}),
    "multinomial": ("choice ~ x", RATINGS, {"family": "multinomial", **ONE}),
    "cure": ("Surv(time, event) ~ x", LIVES, {"family": ["cured", "weibull"]}),
    "entry": ("Surv(time, event, entry=entry) ~ 1", LIVES, {"family": ["cured", "weibull"]}),
    "heavy": ("heavy ~ x", TABLE, {"family": "loglogistic", **ONE}),
    "hurdle": ("count ~ x", TABLE, {"family": ["zero", "truncated_poisson"]}),
    "above": ("y ~ 1", ABOVE, {"truncate": (0, None)}),
    "groups": ("y ~ x", WHOLE, {"truncate": (-1, None), "groups": "group"}),
    "floors": ("y ~ 1", ENTERED, {"truncate": ("floor", 9), **ONE}),
    "topped": ("Tobit(y, left=None, right=4) ~ 1", ENTERED, {"truncate": ("floor", 9), **ONE}),
    "weighted": ("y ~ x", TABLE, {"sampling_weights": "w"}),
}


@cache
def fit(name):
    formula, data, options = MODELS[name]
    return em.MixtureRegression.from_formula(formula, data, **options).fit(n_starts=2)


def draw(name, kind, **options):
    return fit(name).plot(kind, **options).axes[0]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", ["ordinal", "cure", "hurdle", "groups", "weighted"])
def test_every_plot_is_finite_or_refused(name):
    drawn = set()
    for kind, ax in drawn_kinds(fit(name), KINDS).items():
        assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines)
        drawn.add(kind)
    assert {fit(name).natural_plot, "components", "qq"} <= drawn
    assert (name == "ordinal") == drawn.isdisjoint({"survival", "trajectories"})


def test_each_level_has_its_probability_over_its_shares():
    results = fit("ordinal")
    for ax, level in zip(results.plot().axes, results.levels, strict=True):
        assert ax.get_ylabel() == f"P(rating = {level})"
        for k, line in enumerate(ax.lines):
            expected = results.predict({"x": line.get_xdata()}, which="components")[k, level]
            assert_allclose(line.get_ydata(), expected)
        (marks,) = of_type(ax, PathCollection)
        pooled = np.average(marks.get_offsets(), axis=0, weights=marks.get_sizes())
        assert_allclose(pooled, [RATINGS.x.mean(), (RATINGS.rating == level).mean()])
    assert draw("ordinal", "components", response=0).get_ylabel() == "P(rating = 0)"
    assert draw("multinomial", "components", response="rail").get_ylabel() == "P(choice = rail)"
    with pytest.raises(em.DataError, match="rail"):
        draw("multinomial", "components", response="tram")


def test_levels_have_named_bars_and_one_qq_plot():
    ax = draw("multinomial", "density")
    shares = RATINGS.choice.value_counts(normalize=True).sort_index()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(shares.index)
    assert_allclose([bar.get_height() for bar in ax.patches], shares)
    # A multinomial logit with an intercept reproduces the shares.
    assert_allclose(ax.lines[0].get_ydata(), shares, atol=1e-6)
    assert len(fit("multinomial").plot("qq").axes) == 1


def test_infinite_means_are_not_drawn():
    ax = draw("cure", "components")
    assert len(ax.lines) == 1 and legend(ax)[0].startswith("Cured")
    ax, params = draw("heavy", "components"), fit("heavy").params
    x, y = ax.lines[0].get_data()
    assert_allclose(np.log(y), params["Intercept"] + params["x"] * x, atol=1e-9)
    assert "median" in title(ax)


def test_delayed_entry_conditions_both_curves():
    steps, curve, plateau, _ = draw("entry", "survival").lines
    times, start = curve.get_xdata(), np.sort(LIVES.entry)[9]
    assert times[0] == steps.get_xdata()[0] == start
    survival = fit("entry").predict(LIVES[:1], which="survival", at=times).to_numpy()[0]
    assert_allclose(curve.get_ydata(), survival / survival[0])
    assert_allclose(plateau.get_ydata(), fit("entry").proportions[0] / survival[0])
    events = np.sort(LIVES.time[LIVES.event & (LIVES.time > start)])
    product = np.cumprod([1 - 1 / ((LIVES.entry < t) & (LIVES.time >= t)).sum() for t in events])
    assert_allclose(steps.get_xydata()[1:-1], np.column_stack([events, product]))


def test_the_fit_follows_kaplan_meier_when_entry_and_exit_depend_on_a_covariate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    time, entry = np.exp(0.8 * x) * rng.weibull(2, len(x)), rng.gamma(3, 0.2, len(x)) * np.exp(0.4 * x)
    table = pd.DataFrame({"x": x, "t": np.minimum(time, entry + 0.4), "d": time < entry + 0.4, "e": entry})
    results = em.CensoredRegression.from_formula("Surv(t, d, entry=e) ~ x", table[time > entry]).fit()
    steps, curve = results.plot().axes[0].lines
    # The first steps rest on few rows.
    times, fitted = curve.get_xydata()[10:].T
    assert_allclose(np.interp(times, *steps.get_data()), fitted, atol=0.015)


def test_the_density_is_truncated_as_a_whole():
    ax, params = draw("above", "density"), fit("above").params
    x, y = ax.lines[2].get_data()
    parts = [(params[f"proportion[{k}]"], params[f"Intercept[{k}]"], params[f"sigma[{k}]"]) for k in (0, 1)]
    density = sum(share * stats.norm.pdf(x, *own) for share, *own in parts)
    assert_allclose(y, density / sum(share * stats.norm.sf(0, *own) for share, *own in parts), atol=1e-4)
    assert "whole population" in title(draw("groups", "components"))


def test_each_row_has_its_own_limits():
    normal, (steps, curve) = stats.norm(*fit("floors").params), draw("floors", "survival").lines
    times, floors = curve.get_xdata()[:, None], ENTERED.floor.to_numpy()
    own = (normal.cdf(9) - normal.cdf(np.maximum(times, floors))) / (normal.cdf(9) - normal.cdf(floors))
    assert_allclose(curve.get_ydata(), own.mean(axis=1))
    assert_allclose(steps.get_ydata()[1:-1], 1 - np.arange(1, len(floors) + 1) / len(floors), atol=1e-12)
    assert legend(draw("topped", "survival")) == ["Fit"]


def test_residuals_allow_for_truncation():
    assert_allclose(draw("groups", "qq").lines[0].get_ydata(), np.sort(fit("groups").quantile_residuals()))


def test_a_group_is_seen_only_with_all_its_rows():
    results, by = fit("groups"), np.arange(len(WHOLE)) % 2
    times, curve = draw("groups", "survival", by=by).lines[1].get_data()
    means, sigmas = results.predict(which="components"), results.params[["sigma[0]", "sigma[1]"]].to_numpy()
    chances = pd.DataFrame(stats.norm.sf(-1, means, sigmas), WHOLE.index)
    shares = chances.groupby(WHOLE.group).transform("prod") * results.proportions.to_numpy()
    own = shares * stats.norm.sf(times[100], means, sigmas) / chances
    assert_allclose(curve[100], (own.sum(axis=1) / shares.sum(axis=1))[by == 0].mean())


def test_sampling_weights_count_and_are_named():
    ax, residuals = draw("weighted", "qq"), fit("weighted").quantile_residuals().sort_values()
    weights = TABLE.w[residuals.index] / TABLE.w.sum()
    assert_allclose(ax.lines[0].get_data(), [special.ndtri(weights.cumsum() - weights / 2), residuals])
    assert "does not hold" in title(ax)
    bars = draw("weighted", "density").patches
    edges = [*(bar.get_x() for bar in bars), TABLE.y.max()]
    heights = np.histogram(TABLE.y, [edges[0] - 1e-12, *edges[1:]], weights=TABLE.w, density=True)[0]
    assert_allclose([bar.get_height() for bar in bars], heights)
    assert "pseudo" in draw("weighted", "convergence").get_ylabel()
    ax, apart = em.select_components(fit("weighted").model, [1, 2], n_starts=2).plot().axes
    assert legend(ax) == ["Pseudo-BIC", "Pseudo-AIC"] and apart.get_ylabel().startswith("Pseudo-ICL")


def test_a_fixed_line_has_a_band_of_no_width():
    model = em.MixtureRegression.from_formula("y ~ x", TABLE, **ONE)
    ax = model.fit_constrained("Intercept = 1, x = 2").plot().axes[0]
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    assert_allclose(y, 1 + 2 * x)

"""What the plots draw equals the fit's numbers, as scipy and closed forms give them."""

import copy
import io
import subprocess
import sys
from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_hex, to_rgb
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emstats as em
from emstats import graphics
from emstats.graphics import canvas
from emstats.graphics.choice import KINDS
from tests.graphics.common import drawn_kinds
from tests.samples import two_lifetimes, two_lines

matplotlib.use("Agg")
load = em.datasets.load


def _table():
    rng, table = np.random.default_rng(1), two_lines(240)
    table["y"] += table.x**2
    table["e"], table["f"] = rng.uniform(1, 4, 240), rng.integers(0, 4, 240)
    table["count"] = rng.poisson(table.e * np.exp(1 + table.x)) * (rng.random(240) < 0.7)
    table["wins"] = rng.binomial(8 + table.f, np.where(table.y > 4, 0.8, 0.3))
    table["losses"], table["amount"] = 8 + table.f - table.wins, rng.gamma(3, size=240) * (table.f > 0)
    table["lo"], table["unit"] = np.floor(table.y), (table.y > 4) * 100 + np.arange(240) % 11
    table["gappy"] = table.z.mask(rng.random(240) < 0.2)
    return table.set_axis(rng.permutation(240) // 2)


TABLE = _table()
DESIGN = np.column_stack([np.ones(240), TABLE.x, TABLE.x**2, TABLE.z])


class Linkage(em.EMModel):
    start_params, bounds, nobs = {"t": 0.5}, {"t": (0, 1)}, 197

    def e_step(self, params):
        return 34 + 125 * params[0] / (2 + params[0])

    def m_step(self, successes):
        return successes / (successes + 38)

    def loglike(self, params):
        return np.log([2 + params[0], 1 - params[0], params[0]]) @ [125, 38, 34]


def mixture(formula, data=TABLE, **options):
    return em.MixtureRegression.from_formula(formula, data, **options).fit(n_starts=3)


def normals(formula, data=TABLE, **options):
    return em.GaussianMixture.from_formula(formula, data, **options).fit(n_starts=3)


def censored(formula, data=TABLE, **options):
    return em.CensoredRegression.from_formula(formula, data, **options).fit(n_starts=3)


def penalised(**options):
    model = em.MixtureRegression.from_formula("y ~ x + e + f", TABLE)
    return model.fit_regularized("lasso", n_starts=2, **options)


def sleep():
    table = load("sleepstudy")
    return em.RandomEffects.from_formula(
        "Reaction ~ Days", table, groups="Subject", re_formula="~ Days"
    ).fit()


# The natural picture of each kind of fit, and how to make it.
CASES = {
    "curved": ("components", lambda: mixture("y ~ x + I(x**2) + g + z")),
    "spline": ("components", lambda: mixture("y ~ bs(x, df=4)")),
    "factor": ("components", lambda: mixture("y ~ g")),
    "constant": ("density", lambda: mixture("y ~ 1", freq_weights="f")),
    "membership": ("density", lambda: mixture("y ~ 1", membership="~ z")),
    "inflated": ("components", lambda: mixture("count ~ x", family=["zero", "poisson"], exposure="e")),
    "hurdle": ("density", lambda: mixture("amount ~ 1", family=["zero", "gamma"])),
    "trials": ("components", lambda: mixture("wins + losses ~ 1", family="binomial", shared="~ x")),
    "groups": ("components", lambda: mixture("y ~ x", groups="unit")),
    "arrays": ("components", lambda: em.MixtureRegression(TABLE.y.to_numpy(), DESIGN).fit(n_starts=3)),
    "lung": ("survival", lambda: censored("Surv(time, status == 2) ~ age + sex", load("lung"))),
    "lifetimes": ("survival", lambda: censored("Surv(time, event) ~ 1", two_lifetimes(), n_components=2)),
    "tobit": ("components", lambda: censored("Tobit(y, left=1, right=6) ~ x")),
    "interval": ("survival", lambda: censored("Interval(lo, lo + 1) ~ 1")),
    "tuned": ("path", penalised),
    "one alpha": ("components", lambda: penalised(alpha=0.05)),
    "one column": ("density", lambda: normals("y ~ 1")),
    "gaps": ("ellipses", lambda: normals("y + gappy + x ~ 1")),
    "adjusted": ("ellipses", lambda: normals("y + z ~ x")),
    "normal": ("ellipses", lambda: em.MultivariateNormal(TABLE[["y", "gappy"]].to_numpy()).fit()),
    "sleep": ("random_effects", sleep),
    "gam": (
        "partial_effects",
        lambda: em.GAM.from_formula("wins ~ s(z, df=3) + g", TABLE, family="poisson").fit(),
    ),
    "custom": ("convergence", lambda: Linkage().fit(method="plain_em")),
}


@cache
def fit(name):
    return CASES[name][1]()


def with_data(results, data):
    results.cov_params()
    other = copy.copy(results)
    other.model = results.model.with_data(data)
    return other


def of_type(ax, kind):
    return [collection for collection in ax.collections if isinstance(collection, kind)]


def points(ax):
    return np.vstack([collection.get_offsets() for collection in of_type(ax, PathCollection)])


def band(collection, x):
    corners = collection.get_paths()[0].vertices
    return np.array([np.sort(corners[corners[:, 0] == value, 1])[[0, -1]] for value in x])


def title(ax):
    return " ".join(ax.get_title().split())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", CASES)
def test_every_fit_draws_on_the_given_axes_or_is_refused_cleanly(name):
    results = fit(name)
    assert results.natural_plot == CASES[name][0]
    drawn = drawn_kinds(results, KINDS)
    assert all(np.isfinite(ax.dataLim.extents).all() for ax in drawn.values())
    assert {CASES[name][0], "convergence", "convergence" if name == "custom" else "qq"} <= set(drawn)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("at", [{}, {"g": "c", "z": 2}])
def test_curves_go_through_the_formula(at):
    results = fit("curved")
    (ax,) = results.plot(at=at, alpha=0.2).axes
    held = {"g": TABLE.g.mode()[0], "z": np.sort(TABLE.z)[119]} | at
    assert f"g = {held['g']}, z = {held['z']:.6g}" in title(ax)
    for k, (line, shade) in enumerate(zip(ax.lines, of_type(ax, PolyCollection), strict=True)):
        x, y = line.get_data()
        assert (x[0], x[-1]) == (TABLE.x.min(), TABLE.x.max())
        expected = results.get_prediction(pd.DataFrame({"x": x, **held}), component=k)
        assert_allclose(y, expected.predicted)
        assert_allclose(band(shade, x), expected.conf_int(alpha=0.2))
    assert_array_equal(points(ax), TABLE[["x", "y"]])


def test_points_fade_from_their_component_to_grey():
    results = fit("curved")
    colours = of_type(results.plot().axes[0], PathCollection)[0].get_facecolors()[:, :3]
    own, grey = np.array([to_rgb(canvas.PALETTE[k]) for k in results.labels]), np.array(to_rgb(canvas.GREY))
    certainty = np.abs(results.posterior[0] - results.posterior[1]).to_numpy()[:, None]
    assert_allclose(colours, certainty * own + (1 - certainty) * grey, atol=1e-9)


def test_powers_in_an_array_move_with_their_base():
    results = fit("arrays")
    (ax,) = results.plot().axes
    x, y = ax.lines[1].get_data()
    assert_allclose(y, results.coef[1] @ np.array([x**0, x, x**2, np.sort(TABLE.z)[119] + 0 * x]))


def test_a_fit_without_its_table_draws_the_same_curves():
    results = fit("curved")
    bare = with_data(results, replace(results.model.data, source=None))
    assert_allclose(bare.plot().axes[0].lines[0].get_xydata(), results.plot().axes[0].lines[0].get_xydata())
    spline = fit("spline")
    assert with_data(spline, replace(spline.model.data, source=None)).natural_plot == "density"


def test_a_term_that_depends_on_other_rows_is_drawn_as_its_column():
    results = mixture("y ~ I(e - e.mean())", n_components=1)
    (ax,) = results.plot().axes
    x, y = ax.lines[0].get_data()
    assert ax.get_xlabel() == "I(e - e.mean())"
    assert_allclose(y, results.params.iloc[0] + results.params.iloc[1] * x)


def test_levels_get_their_means():
    results = fit("factor")
    (ax,) = results.plot().axes
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")
    expected = results.predict({"g": list("abc")}, which="components")
    assert_allclose([line.get_ydata() for line in ax.lines], expected.T)
    assert_array_equal(np.round(points(ax)[:, 0]), TABLE.g.map({"a": 0, "b": 1, "c": 2}))
    first = (results.labels == 0).to_numpy()
    jitter = (points(ax)[:, 0] - np.round(points(ax)[:, 0]))[first]
    assert abs(np.corrcoef(jitter, TABLE.x[first])[0, 1]) < 0.3


def test_rates_and_proportions_are_on_the_scale_of_their_curves():
    (ax,) = fit("inflated").plot().axes
    x, y = ax.lines[1].get_data()
    assert_allclose(y, np.exp(fit("inflated").coef[1] @ np.array([x**0, x])))
    assert_allclose(points(ax)[:, 1], TABLE["count"] / TABLE.e)
    assert_allclose(points(fit("trials").plot().axes[0])[:, 1], TABLE.wins / (TABLE.wins + TABLE.losses))


def test_censored_rows_stand_at_their_limits():
    (ax,) = fit("tobit").plot().axes
    exact, right, left = (collection.get_offsets()[:, 1] for collection in of_type(ax, PathCollection))
    assert_array_equal(exact, TABLE.y[TABLE.y.between(1, 6)])
    assert list(right) == [6] * (TABLE.y >= 6).sum() and list(left) == [1] * (TABLE.y <= 1).sum()
    assert legend(ax) == ["Right-censored", "Left-censored"]


def test_large_data_are_thinned_but_averaged_in_full():
    table = two_lines(20_000)
    results = mixture("y ~ x", table, n_components=1)
    (ax,) = results.plot().axes
    assert len(points(ax)) == 5000 and "5,000 of 20,000 rows" in title(ax)
    times, survival = results.plot("survival").axes[0].lines[1].get_xydata()[::30].T
    assert_allclose(survival, results.predict(which="survival", at=times).mean(), atol=1e-4)
    residuals = results.plot("qq").axes[0].lines[0].get_ydata()
    assert len(residuals) <= 1000
    assert_allclose(residuals[[0, -1]], np.sort(results.quantile_residuals())[[0, -1]])


@pytest.mark.parametrize("name", ["constant", "membership", "one column"])
def test_densities_are_shares_times_normals(name):
    results = fit(name)
    (ax,) = results.plot().axes
    scales = (
        results.params.filter(like="sigma") if name != "one column" else results.covariances.ravel() ** 0.5
    )
    x = ax.lines[0].get_xdata()
    expected = results.proportions.to_numpy() * stats.norm.pdf(x[:, None], results.coef.iloc[0], scales)
    assert_allclose([line.get_ydata() for line in ax.lines], [*expected.T, expected.sum(axis=1)], atol=1e-4)
    edges = [*(bar.get_x() for bar in ax.patches), TABLE.y.max() + 1]
    counts = np.histogram(TABLE.y, np.array(edges) - 1e-12, weights=TABLE.f if name == "constant" else None)[
        0
    ]
    assert_allclose([bar.get_height() * bar.get_width() for bar in ax.patches], counts / counts.sum())


def test_counts_get_probabilities_averaged_over_the_rows():
    results = fit("inflated")
    (ax,) = results.plot("density").axes
    counts, total = ax.lines[-1].get_data()
    zero, poisson = results.proportions
    rates = results.predict(which="components")[1].to_numpy()
    assert_allclose(total, zero * (counts == 0) + poisson * stats.poisson.pmf(counts[:, None], rates).mean(1))
    assert_allclose([bar.get_height() for bar in ax.patches], np.bincount(TABLE["count"]) / 240)
    wins, total = fit("trials").plot("density").axes[0].lines[-1].get_data()
    chances = fit("trials").predict(which="components").to_numpy()
    each = stats.binom.pmf(wins[:, None, None], (8 + TABLE.f).to_numpy()[:, None], chances)
    assert_allclose(total, each.mean(axis=1) @ fit("trials").proportions)


def test_a_point_mass_is_told_and_not_drawn():
    results = fit("hurdle")
    (ax,) = results.plot().axes
    ((x, y),), shape = (line.get_data() for line in ax.lines), results.params.filter(like="shape").iloc[0]
    density = stats.gamma.pdf(x, shape, scale=np.exp(results.coef.iloc[0, 1]) / shape)
    assert_allclose(y, results.proportions[1] * density, atol=1e-4)
    assert f"{(TABLE.amount == 0).mean():.1%} of the rows" in title(ax)


def test_bars_of_rounded_values_span_equally_many():
    bars = normals("waiting ~ 1", load("faithful")).plot().axes[0].patches
    assert {(bar.get_x() % 1, bar.get_width() % 1) for bar in bars} == {(0.5, 0)}


def test_survival_by_level_beside_kaplan_meier():
    results, lung = fit("lung"), load("lung")
    (ax,) = results.plot(by="sex").axes
    assert legend(ax) == ["sex = 1", "sex = 2", "Kaplan-Meier"]
    for (_, own), steps, curve in zip(lung.groupby("sex"), ax.lines[::2], ax.lines[1::2], strict=True):
        estimate = stats.ecdf(stats.CensoredData.right_censored(own.time, own.status == 1)).sf
        assert_allclose(steps.get_ydata(), estimate.evaluate(steps.get_xdata()))
        scales = np.exp(results.predict(own, which="linear")[0])
        each = stats.weibull_min.sf(curve.get_xdata()[:, None], 1 / results.params["sigma"], scale=scales)
        assert_allclose(curve.get_ydata(), each.mean(axis=1))
    new = pd.DataFrame({"age": [50, 70], "sex": 1}, index=["_young", "old"])
    (ax,) = results.plot(exog=new).axes
    expected = results.predict(new, which="survival", at=ax.lines[0].get_xdata())
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert legend(ax) == ["_young", "old"]


def test_survival_of_each_component():
    results = fit("lifetimes")
    for k, line in enumerate(results.plot().axes[0].lines[2:]):
        shape, scale = 1 / results.params[f"sigma[{k}]"], np.exp(results.params[f"Intercept[{k}]"])
        assert_allclose(
            line.get_ydata(), stats.weibull_min.sf(line.get_xdata(), shape, scale=scale), atol=1e-12
        )
    assert k == 1


def test_turnbull_is_isotonic_regression_for_current_status_data():
    from scipy.optimize import isotonic_regression

    rng = np.random.default_rng(0)
    visits = np.sort(rng.uniform(0.2, 2, 40))
    failed = rng.exponential(size=40) <= visits
    table = pd.DataFrame({"lo": np.where(failed, np.nan, visits), "hi": np.where(failed, visits, np.nan)})
    times, left = (
        censored("Interval(lo, hi) ~ 1", table, family="exponential").plot().axes[0].lines[0].get_data()
    )
    assert_array_equal(times[1:], visits[failed])
    assert_allclose(1 - left[1:], isotonic_regression(failed).x[failed], atol=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_ellipses_lie_at_the_chi_squared_distance(unit):
    table = TABLE.assign(y=TABLE.y * unit)
    results = normals("y + gappy + x ~ 1", table)
    for ax, pair in zip(results.plot(alpha=0.1).axes, [[0, 1], [0, 2], [1, 2]], strict=True):
        for k, outline in enumerate(ax.lines[::2]):
            away = outline.get_xydata() - results.means.to_numpy()[k, pair]
            precision = np.linalg.inv(results.covariances[k][np.ix_(pair, pair)])
            assert_allclose(np.sum(away @ precision * away, axis=1), stats.chi2.ppf(0.9, 2))
    solid, hollow = of_type(ax, PathCollection)
    assert_allclose(solid.get_offsets(), table[["gappy", "x"]].dropna())
    assert_allclose(hollow.get_offsets(), results.impute()[["gappy", "x"]][table.gappy.isna().to_numpy()])


def test_points_are_moved_to_the_average_covariates():
    results = normals("y + z ~ x", n_components=1)
    assert_allclose(points(results.plot().axes[0]), results.resid + TABLE[["y", "z"]].mean())


def test_criteria_leave_out_what_cannot_be_chosen():
    model = em.GaussianMixture.from_formula("y + z ~ 1", TABLE.iloc[:40])
    selection = em.select_components(model, [1, 2, 30], covariance=["tied", "full"], n_starts=2)
    (ax,) = selection.plot().axes
    table = selection.table
    assert table.status[30, "full"] == "failed" and "full with K = 30 (failed)" in title(ax)
    for line, structure in zip(ax.lines, legend(ax), strict=False):
        assert_array_equal(line.get_ydata(), table.bic.where(table.status == "ok").xs(structure, level=1))
    assert_array_equal(ax.lines[-1].get_xydata(), [[selection.best.n_components, selection.best.bic]])

    selection = em.select_components(fit("constant").model, 3, criterion="caic", n_starts=2)
    selection.table.loc[1, "status"] = "not converged"
    (ax,) = selection.plot().axes
    assert legend(ax) == ["CAIC", "BIC", "AIC", "ICL"]
    assert_array_equal(ax.lines[2].get_ydata(), [np.nan, *selection.table.aic[1:]])


@pytest.mark.parametrize("name", ["constant", "groups"])
def test_rootogram_counts_weighted_rows_or_groups(name):
    posterior, weights = fit(name).posterior, TABLE.f
    if name == "groups":
        posterior, weights = posterior.groupby(TABLE.unit.to_numpy()).first(), 1.0
    for ax, (_, own) in zip(fit(name).plot("rootogram").axes, posterior.items(), strict=True):
        counts = [np.histogram(own, 20, (0, 1), weights=weights * (own > cut))[0] for cut in (1e-4, 0.5)]
        assert_allclose([bar.get_height() for bar in ax.patches], np.ravel(counts))
        assert_allclose(ax.yaxis.get_transform().transform(np.array([9.0])), 3)


def test_convergence_is_the_history():
    results = fit("custom")
    iterations, values = results.plot().axes[0].lines[0].get_data()
    assert_array_equal(values, results.history)
    assert iterations[-1] == results.mle_retvals["iterations"] and values[-1] == pytest.approx(results.llf)


def test_path_of_each_component():
    results = fit("tuned")
    for k, ax in enumerate(results.plot().axes):
        *curves, chosen = ax.lines
        for line, term in zip(curves, ["x", "e", "f"], strict=True):
            own = results.path[(results.path.component == k) & (results.path.term == term)]
            assert_array_equal(line.get_xydata(), own[["alpha", "coef"]])
        assert chosen.get_xdata()[0] == results.alpha[k]
    assert k == 1 and legend(ax)[0] == "x"


def test_partial_effects():
    results = fit("gam")
    factor, smooth = results.plot(alpha=0.1).axes
    x, y = smooth.lines[1].get_data()
    assert (factor.get_xlabel(), smooth.get_xlabel()) == ("g", "z")
    terms = results.predict(pd.DataFrame({"z": x, "g": "a"}), which="terms")
    assert_allclose(y, terms["s(z, df=3)"])
    expected = results.partial_effects("s(z, df=3)", alpha=0.1)[["lower", "upper"]]
    assert_allclose(band(of_type(smooth, PolyCollection)[0], x), expected)
    assert_array_equal(
        [tick[0, 0] for tick in of_type(smooth, LineCollection)[0].get_segments()], np.sort(TABLE.z)
    )
    effects = factor.lines[1].get_ydata()
    assert_allclose(effects[1:] - effects[0], results.params[["g[T.b]", "g[T.c]"]])


def test_a_term_of_an_outside_array_is_labelled_as_it_is_drawn():
    model = em.GAM.from_formula("y ~ I(v**2) + np.log(e)", TABLE, eval_env={"v": TABLE.x.to_numpy()})
    drawn = {ax.get_xlabel(): max(ax.lines[1].get_xdata()) for ax in model.fit().plot().axes}
    assert drawn == {"I(v ** 2)": (TABLE.x**2).max(), "e": TABLE.e.max()}


def test_random_effects_stand_beside_their_groups():
    results = fit("sleep")
    for ax, term in zip(results.plot().axes, ["Intercept", "Days"], strict=True):
        groups = [int(label.get_text()) for label in ax.get_yticklabels()]
        means, sd = results.random_effects[term][groups], results.random_effects_sd[term][groups]
        assert_allclose(ax.lines[1].get_xdata(), means)
        assert_allclose(
            np.array(ax.collections[0].get_segments())[..., 0].T, stats.norm.interval(0.95, means, sd)
        )
    x, y = results.plot("components").axes[0].lines[0].get_data()
    assert_allclose(y, results.fe_params @ np.array([x**0, x]))


def test_qq_of_quantile_residuals():
    (ax,) = fit("inflated").plot("qq", rng=3).axes
    x, y = ax.lines[0].get_data()
    assert_allclose(x, stats.norm.ppf((np.arange(240) + 0.5) / 240))
    assert_allclose(y, np.sort(fit("inflated").quantile_residuals(3)))
    assert_allclose(band(ax.collections[0], x)[-1], stats.norm.ppf(np.array([0.025, 0.975]) ** (1 / 240)))
    assert len(fit("constant").plot("qq").axes[0].lines[0].get_xdata()) == TABLE.f.sum()

    results = fit("normal")
    scores = (TABLE.gappy.dropna() - results.means.iloc[0, 1]) / results.covariances[0, 1, 1] ** 0.5
    assert_allclose(results.plot("qq").axes[1].lines[0].get_ydata(), np.sort(scores))

    means, y = fit("gam").fittedvalues, fit("gam").plot("qq").axes[0].lines[0].get_ydata()
    low, high = (np.sort(stats.norm.ppf(stats.poisson.cdf(TABLE.wins - j, means))) for j in (1, 0))
    assert (low < y).all() and (y < high).all()


def test_qq_of_random_effects_divides_by_the_exact_deviation():
    results, table = fit("sleep"), load("sleepstudy")
    x, variance = results.model.exog, results.params["sigma"] ** 2
    same = table.Subject.to_numpy()[:, None] == table.Subject.to_numpy()
    inverse = np.linalg.inv(same * (x @ results.cov_re.to_numpy() @ x.T) + variance * np.eye(180))
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    expected = projection @ table.Reaction / np.sqrt(np.diag(projection))
    assert_allclose(results.plot("qq").axes[0].lines[0].get_ydata(), np.sort(expected), atol=1e-5)


def test_panels_share_one_axes_or_use_several():
    figure, (left, right) = pyplot.subplots(1, 2)
    place, other = right.get_position(), left.get_position()
    assert fit("sleep").plot(ax=right) is figure
    first, second = (ax.get_position() for ax in figure.axes[1:])
    assert place.x0 - 1e-9 <= first.x0 < first.x1 < second.x0 < second.x1 <= place.x1 + 1e-9
    assert_array_equal(left.get_position(), other)
    figure, axes = pyplot.subplots(2)
    fit("sleep").plot(ax=axes)
    assert [ax.get_xlabel() for ax in figure.axes] == ["Intercept", "Days"]
    with pytest.raises(em.DataError, match="3 panels"):
        fit("gaps").plot(ax=axes)


def test_styles_differ_past_the_palette():
    results = em.GaussianMixture(TABLE[["x", "y"]], n_components=10, covariance="EII").fit(n_starts=1)
    (ax,) = results.plot().axes
    styles = {(to_hex(line.get_color()).upper(), line.get_linestyle()) for line in ax.lines[::2]}
    assert len(styles) == 10 and {colour for colour, _ in styles} == set(canvas.PALETTE)


def test_names_stay_text_and_settings_stay_as_they_were():
    bad = r"$\nonsense{$"
    table = TABLE.assign(g=TABLE.g + bad).rename(columns={"y": "y$^$", "x": "x$^$"})
    before = dict(matplotlib.rcParams)
    results = mixture("Q('y$^$') ~ Q('x$^$') + g", table, n_components=1)
    figures = [results.plot(), results.plot(x="g"), results.plot("survival", by="g")]
    figures.append(
        em.RandomEffects.from_formula("z ~ 1", table.assign(z=table.z + TABLE.g.map(ord)), groups="g")
        .fit()
        .plot()
    )
    for figure in figures:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture := io.StringIO(), format="svg")
        assert bad in picture.getvalue()
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("name", ["curved", "gaps", "gam", "sleep", "tuned"])
def test_saved_with_and_without_rows(name, tmp_path):
    fit(name).save(tmp_path / "whole")
    fit(name).save(tmp_path / "bare", remove_data=True)
    whole, results = em.load(tmp_path / "whole"), em.load(tmp_path / "bare")
    assert_allclose(*(one.plot().axes[0].lines[-1].get_xydata() for one in (fit(name), whole)))
    for kind in ("components", "qq"):
        with pytest.raises(em.DataError, match=f"plot_{kind} needs"):
            results.plot(kind)
    kind = "convergence" if name == "curved" else None
    assert_array_equal(*(one.plot(kind).axes[0].lines[-1].get_xydata() for one in (results, whole)))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("curved", {"kind": "densty"}, "Did you mean 'density'"),
        ("curved", {"alfa": 0.1}, "Did you mean 'alpha'"),
        ("curved", {"x": "X"}, "Did you mean 'x'"),
        ("curved", {"at": {"g": "d"}}, "not seen that level"),
        ("curved", {"at": {"z": [1, 2]}}, "one value"),
        ("curved", {"at": {"zz": 1}}, "Did you mean 'z'"),
        ("curved", {"alpha": 95}, "between 0 and 1"),
        ("curved", {"ax": "left"}, "matplotlib axes"),
        ("curved", {"kind": "path"}, "fit_regularized"),
        ("constant", {"kind": "components"}, "plot_density"),
        ("lung", {"kind": "density"}, "plot_survival"),
        ("lung", {"by": "age"}, "past the limit"),
        ("gaps", {"responses": ["y"]}, "plot_density"),
        ("gam", {"terms": "s(z)"}, "Did you mean"),
    ],
)
def test_refusals_open_no_figure(name, options, message):
    with pytest.raises(em.DataError, match=message):
        fit(name).plot(**options)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    code = "import sys, emstats.graphics.choice; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"emstats\[plot\]"):
        graphics.plot_components(fit("curved"))

"""The trajectories that are drawn are the table's, and the curves over them are the fit's."""

from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emstats as em
from emstats.graphics import canvas
from emstats.graphics.choice import KINDS
from tests.graphics.test_plots import band, legend, of_type, points, title, with_data

matplotlib.use("Agg")


def visits(count):
    """Subjects with one to five visits at their own times, in order."""
    rng = np.random.default_rng(3)
    sizes = rng.integers(1, 6, count)
    subject = np.repeat(np.arange(count), sizes)
    n, rises = len(subject), (rng.random(count) < 0.35)[subject]
    table = pd.DataFrame({"id": [f"s{j:05}" for j in subject], "dose": rng.normal(size=n)})
    table["wave"] = table.groupby("id").cumcount()
    table["t"], table["age"] = table.wave + rng.uniform(0, 0.9, n), rng.normal(50, 9, count)[subject]
    table["arm"], table["w"] = rng.choice(["a", "b"], count)[subject], rng.integers(0, 4, count)[subject]
    table["y"] = rises * (5 + 2 * table.t) + rng.normal(size=count)[subject] + rng.normal(0, 0.5, n)
    table["y"] += rng.normal(0, 0.3, count)[subject] * table.t
    table["e"] = rng.uniform(1, 3, n)
    table["events"] = rng.poisson(table.e * np.exp(2 * rises + 0.1 * table.t))
    table["stage"] = pd.Categorical.from_codes(table.wave, ["one", "two", "three", "four", "five"])
    return table


SORTED = visits(60)
TABLE = SORTED.sample(frac=1, random_state=0)
TABLE.loc[[4, 30], "y"] = np.nan
USED = TABLE.dropna()


def growth(formula, data=TABLE, **options):
    return em.GrowthMixture.from_formula(formula, data, groups="id", **options).fit(n_starts=3)


@cache
def curved():
    return growth("y ~ age + t + I(t**2)", shared="~ arm", re_formula="~ t")


@cache
def weighted():
    return growth("y ~ t", freq_weights="w")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def assert_subjects(ax, table, labels, columns=("t", "y")):
    """The axes hold just these subjects, in the colours of their labels."""
    courses = {name: own[list(columns)].to_numpy() for name, own in table.sort_values("t").groupby("id")}
    joined = [name for name in courses if len(courses[name]) > 1]
    single = [name for name in courses if name not in joined]
    (lines,) = of_type(ax, LineCollection)
    for name, segment, colour in zip(joined, lines.get_segments(), lines.get_colors(), strict=True):
        assert_allclose(segment, courses[name])
        assert to_hex(colour) == canvas.colour(labels[name]).lower()
    assert_allclose(points(ax), np.vstack([courses[name] for name in single]))
    faces = of_type(ax, PathCollection)[0].get_facecolors()
    assert [to_hex(face) for face in faces] == [canvas.colour(labels[name]).lower() for name in single]


@pytest.mark.parametrize("at", [{}, {"age": 70, "arm": "b"}])
def test_subjects_lie_under_the_curves_of_the_classes(at):
    results = curved()
    (ax,) = results.plot(at=at, alpha=0.2).axes
    assert_subjects(ax, USED, results.group_labels)
    held = {"age": np.sort(USED.age)[(len(USED) - 1) // 2], "arm": USED.arm.mode()[0]} | at
    for k, (line, shade) in enumerate(zip(ax.lines, of_type(ax, PolyCollection), strict=True)):
        t, mean = line.get_data()
        design = np.array([t**0, held["age"] + 0 * t, t, t**2, (held["arm"] == "b") + 0 * t])
        names = [f"{term}[{k}]" for term in ("Intercept", "age", "t", "I(t ** 2)")] + ["arm[T.b]"]
        errors = np.sqrt(np.diag(design.T @ results.cov_params().loc[names, names].to_numpy() @ design))
        assert (t[0], t[-1]) == (USED.t.min(), USED.t.max())
        assert_allclose(mean, results.params[names].to_numpy() @ design)
        assert_allclose(band(shade, t), mean[:, None] + np.outer(errors, stats.norm.ppf([0.1, 0.9])))
        assert line.get_color() == canvas.colour(k)
    assert legend(ax) == [f"Component {k} ({share:.0%})" for k, share in results.proportions.items()]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "y")
    assert "80% confidence" in title(ax) and f"arm = {held['arm']}" in title(ax)


def test_each_class_can_have_a_panel():
    results = curved()
    (whole,), axes = results.plot().axes, results.plot(by_class=True).axes
    assert len(axes) == 2
    for k, ax in enumerate(axes):
        assert_subjects(ax, USED[USED.id.map(results.group_labels) == k], results.group_labels)
        (line,) = ax.lines
        assert_array_equal(line.get_xydata(), whole.lines[k].get_xydata())
        assert title(ax).startswith(legend(whole)[k])
    assert (axes[0].get_xlim(), axes[0].get_ylim()) == (axes[1].get_xlim(), axes[1].get_ylim())
    assert axes[0].get_ylim()[0] < USED.y.min() < USED.y.max() < axes[0].get_ylim()[1]


def test_shared_axes_grow_to_hold_a_later_fit():
    first, second = pyplot.subplots(1, 2, sharey=True)[1]
    growth("y ~ t", n_components=1).plot(n_subjects=0, ax=first)
    curved().plot(n_subjects=0, ax=second)
    assert first.get_ylim()[1] > second.lines[1].get_ydata().max()


@pytest.mark.parametrize(
    ("formula", "options", "table", "expected"),
    [
        ("y ~ age + arm + bs(t, df=4)", {}, TABLE, "t"),
        ("y ~ age + I(t**2)", {}, TABLE, "t"),
        ("y ~ dose + t", {}, SORTED, "t"),
        ("y ~ dose + t", {"re_formula": "~ t"}, TABLE, "t"),
        ("y ~ age", {"shared": "~ t"}, TABLE, "t"),
        ("y ~ age", {"re_formula": "~ t"}, TABLE, "t"),
        ("y ~ age + C(wave)", {}, TABLE, "wave"),
        ("y ~ age", {}, TABLE, "Visit, in the table's order"),
    ],
)
def test_time_is_found(formula, options, table, expected):
    (ax,) = growth(formula, table, n_components=1, **options).plot().axes
    assert ax.get_xlabel() == expected
    assert ax.get_legend() is None


def test_time_can_be_named():
    (ax,) = growth("y ~ t + dose", SORTED).plot(x="dose").axes
    assert ax.get_xlabel() == "dose"
    assert all((np.diff(path[:, 0]) > 0).all() for path in of_type(ax, LineCollection)[0].get_segments())


def test_a_factor_for_time_keeps_the_order_of_its_levels():
    results = growth("y ~ stage")
    (ax,) = results.plot().axes
    assert_subjects(ax, USED, results.group_labels, ("wave", "y"))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(TABLE.stage.cat.categories)
    assert_allclose(ax.lines[1].get_ydata(), results.coef[1].iloc[0] + np.r_[0, results.coef[1].iloc[1:]])


def test_powers_in_an_array_move_with_time():
    design = np.column_stack([np.ones(len(USED)), USED.age, USED.t, USED.t**2])
    results = em.GrowthMixture(USED.y.to_numpy(), design, groups=USED.id.to_numpy()).fit(n_starts=3)
    (ax,) = results.plot(at={"x1": 40}).axes
    assert_subjects(ax, USED, results.group_labels)
    t, mean = ax.lines[1].get_data()
    assert_allclose(mean, results.coef[1] @ np.array([t**0, 40 + 0 * t, t, t**2]))


def test_counts_are_drawn_as_rates():
    options = {"groups": "id", "family": "poisson", "exposure": "e"}
    results = em.MixtureRegression.from_formula("events ~ t", TABLE, **options).fit(n_starts=3)
    (ax,) = results.plot("trajectories").axes
    assert_subjects(ax, TABLE.assign(y=TABLE.events / TABLE.e), results.group_labels)
    t, mean = ax.lines[1].get_data()
    assert_allclose(np.log(mean), results.params["Intercept[1]"] + results.params["t[1]"] * t)


def test_censored_visits_are_marked_at_their_limit():
    model = em.CensoredRegression.from_formula("Tobit(y, -20, 9) ~ t", USED, groups="id", n_components=2)
    (ax,) = model.fit(n_starts=3).plot("trajectories").axes
    assert legend(ax)[-1] == "Right-censored"
    assert sorted(points(ax)[points(ax)[:, 1] == 9, 0]) == sorted(USED.t[USED.y >= 9])
    assert np.vstack(of_type(ax, LineCollection)[0].get_segments())[:, 1].max() == 9


def test_weights_leave_out_subjects_or_widen_their_lines():
    results, present = weighted(), USED[USED.w > 0]
    (ax,) = results.plot().axes
    assert_subjects(ax, present, results.group_labels)
    weights = present.groupby("id").w.agg(["first", "size"]).query("size > 1")["first"]
    ratios = np.square(of_type(ax, LineCollection)[0].get_linewidths()) / weights
    assert_allclose(ratios, ratios.iloc[0])


def test_many_subjects_are_a_fixed_sample_of_whole_ones():
    table = visits(3000)
    results = growth("y ~ t", table)
    (ax,), (again,) = results.plot().axes, results.plot().axes
    drawn = np.vstack([*of_type(ax, LineCollection)[0].get_segments(), points(ax)])
    sample = table[table.id.isin(table.id[table.t.isin(drawn[:, 0])])]
    assert sample.id.nunique() == 200
    assert "200 of 3,000 subjects shown" in title(ax)
    for each in (ax, again):
        assert_subjects(each, sample, results.group_labels)
    for k, panel in enumerate(results.plot(by_class=True, n_subjects=9).axes):
        assert f"9 of {(results.group_labels == k).sum():,} subjects" in title(panel)
    (bare,) = results.plot(n_subjects=0, alpha=None).axes
    assert (len(bare.lines), of_type(bare, LineCollection), title(bare)) == (2, [], "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "time"}, "x"),
        ({"at": {"t": 1}}, "key of at"),
        ({"at": 3}, "at must map"),
        ({"n_subjects": -1}, "n_subjects"),
        ({"by_class": "yes"}, "by_class"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_bad_options_are_refused_before_anything_is_drawn(options, message):
    with pytest.raises(em.DataError, match=message):
        curved().plot(**options)
    assert not pyplot.get_fignums()


def test_it_needs_groups_rows_and_a_time():
    with pytest.raises(em.DataError, match="has no groups"):
        em.MixtureRegression.from_formula("y ~ t", TABLE).fit(n_starts=2).plot("trajectories")
    with pytest.raises(em.DataError, match="plot_trajectories"):
        with_data(curved(), curved().model.data.without_rows()).plot()
    spline = growth("y ~ bs(t, df=4)", n_components=1)
    with pytest.raises(em.DataError, match="cannot find the time"):
        with_data(spline, replace(spline.model.data, source=None)).plot()


def test_every_kind_draws_a_growth_mixture_or_refuses_it():
    refused = set()
    for kind in KINDS:
        try:
            curved().plot(kind, ax=matplotlib.figure.Figure().add_subplot())
        except em.DataError as error:
            assert "GrowthMixtureResults" in str(error)
            refused.add(kind)
    assert refused == {"ellipses", "partial_effects", "path", "profiles", "survival"}


def test_the_rootogram_counts_each_subject_by_its_weight():
    results, weights = weighted(), USED.groupby("id").w.first()
    for k, ax in enumerate(results.plot("rootogram").axes):
        assert sum(bar.get_height() for bar in ax.containers[1]) == weights[results.group_labels == k].sum()


def test_random_effects_are_ranked():
    results = curved()
    for ax, effects in zip(results.plot("random_effects").axes, results.random_effects.T.values, strict=True):
        assert_allclose(points(ax)[:, 0], np.sort(effects))


def test_residuals_and_density_count_the_random_effects():
    results = growth("y ~ t", n_components=1, re_formula="~ t")
    z = np.column_stack([np.ones(len(USED)), USED.t])
    spreads = np.sqrt((z @ results.cov_re.loc[0].to_numpy() * z).sum(axis=1) + results.params["sigma"] ** 2)
    normal = stats.norm(z @ results.coef[0].to_numpy(), spreads)
    (ax,) = results.plot("qq").axes
    assert_allclose(ax.lines[0].get_ydata(), np.sort(stats.norm.ppf(normal.cdf(USED.y))))
    assert "not independent" in title(ax)
    middles, density = results.plot("density").axes[0].lines[0].get_data()
    half = (middles[1] - middles[0]) / 2
    masses = normal.cdf(middles[:, None] + half) - normal.cdf(middles[:, None] - half)
    assert_allclose(density, masses.mean(axis=1) / (2 * half))

"""The plot of effects draws their estimates and their limits."""

import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose

import emstats as em


@pytest.fixture(scope="module")
def res():
    papers = em.datasets.load("biochemists")
    return em.CensoredRegression.from_formula("art ~ fem * ment + mar", papers, family="poisson").fit()


def drawn(margins, **options):
    ax = matplotlib.figure.Figure().add_subplot()
    margins.plot(ax=ax, **options)
    return ax


def test_each_effect_has_a_point_and_a_bar(res):
    margins = res.margins()
    ax = drawn(margins, alpha=0.2)
    assert [label.get_text() for label in ax.get_yticklabels()] == margins.effects.index.tolist()
    assert_allclose(ax.lines[-1].get_xdata(), margins.effects)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], margins.conf_int(0.2))


def test_a_curve_for_each_level_runs_in_order(res):
    margins = res.margins("ment", at={"ment": range(40, -1, -5), "fem": ["Women", "Men"]})
    ax, men = drawn(margins), margins.effects["ment"].xs("Men", level="fem").sort_index()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["fem = Women", "fem = Men"]
    assert_allclose(ax.lines[-1].get_xydata(), np.transpose([men.index, men]))
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique(margins.conf_int().xs("Men", level="fem")))


def test_bars_at_levels_stand_apart(res):
    margins = res.margins("ment", at={"fem": ["Women", "Men"], "mar": ["Single", "Married"]})
    ax = drawn(margins)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Women", "Men"]
    assert (ax.lines[-1].get_xdata() - ax.lines[-2].get_xdata() > 0.1).all()
    assert_allclose(ax.lines[-1].get_ydata(), margins.effects.xs("Married", level="mar"))


def test_only_margins_are_drawn(res):
    with pytest.raises(em.DataError, match=r"margins\(\)"):
        em.graphics.plot_margins(res)

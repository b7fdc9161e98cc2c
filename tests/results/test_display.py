"""How models, fits and their outcomes show themselves, in a terminal and in a notebook."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import emstats as em
from emstats.results import base
from tests.samples import two_lines

HOSTILE = "z<i>$a$ & $b$\n</table>"
FRAME = two_lines().replace({"g": {"c": HOSTILE}})
SAVED = sorted((Path(__file__).parent.parent / "saved").glob("*.emstats"))


def rows_of(shown):
    """The cells of its HTML, which must be well formed and free of markup from the data."""
    assert not re.search("0x[0-9a-f]{6}", repr(shown) + shown._repr_html_())
    root = ElementTree.fromstring(shown._repr_html_())
    assert "tex2jax_ignore" in root.get("class")
    assert not list(root.iter("i"))
    return [[cell.text or "" for cell in row] for row in root.iter("tr")]


@pytest.fixture(scope="module")
def res():
    return em.MixtureRegression.from_formula("y ~ x + g", FRAME).fit(n_starts=2)


def test_names_stay_text_in_every_display(res):
    name = f"g[T.{HOSTILE}]"
    for shown in (res, res.margins(), res.get_margeff(), em.table(res)):
        assert name in [row[0] for row in rows_of(shown)]
    for shown in (res.classification(), res.get_prediction(FRAME[:1].set_axis(["<i>"]))):
        assert rows_of(shown)
    model = em.GaussianMixture(FRAME[["y"]].set_axis(["<i>"], axis=1))
    assert ["formula", "<i> ~ Intercept"] in rows_of(model)
    assert name.replace("\n", " ") in str(res.summary())


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_fits_of_every_kind_from_the_first_release(path):
    res = em.load(path)
    assert f"{res.llf:.3f}" in [cell for row in rows_of(res) for cell in row]
    assert ["nobs", f"{res.nobs:g}"] in rows_of(res.model)
    assert ("REML" in str(em.table(res))) == (path.stem == "random_effects")


def test_a_large_fit_is_shown_without_its_errors(monkeypatch):
    monkeypatch.setattr(base, "_MOST_DISPLAYED", 5)
    res = em.GaussianMixture(FRAME[["x", "y"]]).fit(n_starts=1)
    assert "share" in [row[0] for row in rows_of(res)]
    assert "_covariance" not in vars(res)


def test_the_profile_has_sizes_means_and_deviations():
    rng = np.random.default_rng(0)
    clusters = [rng.normal(0, [1, 2], (60, 2)), rng.normal(50, [3, 4], (40, 2))]
    rows = rows_of(em.GaussianMixture(pd.DataFrame(np.vstack(clusters), columns=["a", "b"])).fit(n_starts=1))
    assert ["size", "60.0", "40.0"] in rows
    [cells] = [row[1:] for row in rows if row[0] == "b"]
    for cell, cluster in zip(cells, clusters, strict=True):
        shown = [float(part.strip("()")) for part in cell.split()]
        assert shown == pytest.approx([cluster[:, 1].mean(), cluster[:, 1].std()], abs=1e-3)


def test_a_selection_leads_with_what_decides(res):
    selection = em.select_components(res.model, 2, criterion="icl", n_starts=2)
    header, *rows = rows_of(selection)
    assert header[:3] == ["K", "status", "icl"]
    assert rows[1][:3] == ["2", "ok", f"{selection.results[2].icl:.1f}"]
    bold = ElementTree.fromstring(selection._repr_html_()).findall(".//tr[@style]")
    assert [row[0].text for row in bold] == [str(selection.best.n_components)]


@pytest.mark.parametrize(("gap", "lines"), [(0.0, [3]), (1000.0, [2, 1])])
def test_icl_has_its_own_panel_only_when_far_from_bic(res, gap, lines):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    selection = em.select_components(res.model, 2, n_starts=1)
    selection.table["icl"] = selection.table["bic"] + [0, gap * np.ptp(selection.table["bic"])]
    figure = selection.plot()
    assert [sum(len(line.get_xdata()) == 2 for line in panel.lines) for panel in figure.axes] == lines
    pyplot.close(figure)

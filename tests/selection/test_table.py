"""Fits side by side, as a table for a paper."""

import csv
import io
import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import emstats as em
from tests.fits import Linkage
from tests.samples import two_lines

FRAME = two_lines()


@pytest.fixture(scope="module")
def fits():
    models = {
        "one": em.MixtureRegression.from_formula("y ~ x", FRAME, n_components=1),
        "two": em.MixtureRegression.from_formula("y ~ x", FRAME, shared="~ z"),
    }
    return {name: model.fit(n_starts=2) for name, model in models.items()}


def numbers(table, label, below=0):
    row = table.iloc[list(table.index).index(label) + below]
    return [float(cell.strip("()*") or "nan") for cell in row]


def test_components_line_up_with_errors_beneath(fits):
    table, (one, two) = em.table(fits, digits=6), fits.values()
    assert list(table.columns) == [("one", ""), ("two", "Component 0"), ("two", "Component 1")]
    for below, (first, second) in enumerate([(one.params, two.params), (one.bse, two.bse)]):
        assert numbers(table, "x", below) == pytest.approx([first["x"], *second[["x[0]", "x[1]"]]], abs=1e-6)
        assert numbers(table, "z", below) == pytest.approx(
            [np.nan, *[second["z"]] * 2], abs=1e-6, nan_ok=True
        )
    assert numbers(table, "Share") == pytest.approx([1, *two.proportions], abs=1e-6)
    assert numbers(table, "BIC")[:2] == pytest.approx([one.bic, two.bic], abs=0.05)
    assert "In two, the components share z." in table.attrs["notes"]


def test_stars(fits):
    table = em.table(fits["two"], stars=True)
    for term, name in [("x", "x[0]"), ("z", "z"), ("sigma", "sigma[0]")]:
        expected = sum(fits["two"].pvalues[name] < level for level in (0.05, 0.01, 0.001))
        assert table.loc[term].iloc[0].count("*") == expected


def test_an_error_never_stands_under_another_term(fits):
    table = em.table(fits)
    expected = table.iloc[[2, 3, *range(6, len(table))]]
    pd.testing.assert_frame_equal(table.drop(["Intercept", "z"]), expected)
    assert str(table[~table.index.isin(["Intercept", "z"])]) == str(expected)


def test_it_survives_editing(fits):
    table = em.table(fits)
    edited = [table.rename(index={"x": "Dose"}), table.loc[["x"]], table["two"], table.T, table[:0]]
    for each in [*edited, pickle.loads(pickle.dumps(table))]:
        for text in (each.as_text(), each.as_html(), each.as_latex(), each.as_csv()):
            assert "Standard errors" in text
            assert all(cell in text for cell in each.to_numpy().ravel())
    assert "two, Component 1" in str(table.T)


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("<b>a & 5%_{x}</b>", r"\textless{}b\textgreater{}a \& 5\%\_\{x\}\textless{}/b\textgreater{}"),
        ("$a$ #1", r"\$a\$ \#1"),
        ("=1+1", "=1+1"),
        ("007", "007"),
        ('a,\n\n"b"', 'a, "b"'),
        ("*größe--[1]", "{}*größe-{}-{[}1{]}"),
    ],
)
def test_names_stay_text(fits, name, latex):
    table = em.table({name: fits["one"]}).rename(index={"x": name})
    assert table.as_text().count(" ".join(name.split())) == 2
    assert [cell.text for cell in ElementTree.fromstring(table.as_html()).iter("th")].count(name) == 2
    assert f"\n{latex} & " in table.as_latex()
    assert f"{{c}}{{{latex}}}" in table.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert cells.count("'" * name.startswith("=") + name) == 2


def test_a_model_of_ones_own_keeps_its_proportions_and_its_attributes():
    model = Linkage()
    model.data, model.noise = pd.DataFrame({"n_groups": [1, 2]}), "pink"
    assert numbers(em.table(model.fit()), "theta") == [0.627]


def test_headings_and_notes_say_what_was_fitted(fits):
    noisy = em.GaussianMixture(FRAME[["y"]], n_components=1, noise=True)
    table = em.table(em.select_components(noisy, 1, covariance=["EII"], n_starts=1))
    assert list(table.columns) == [("K = 1, EII", "Component 0"), ("K = 1, EII", "Noise")]
    tied = fits["two"].model.fit_constrained("z = 1", n_starts=1, prior="weak")
    assert all(
        part in " ".join(str(em.table(tied)).split()) for part in ["(fixed)", "constrained", "a prior"]
    )


def test_the_zeros_of_a_structure_are_left_out():
    model = em.GaussianMixture(FRAME[["x", "y"]], n_components=1, covariance="diag")
    for res in (model.fit(), model.fit_constrained("mean(x) = 0")):
        assert [name for name in em.table(res).index if name.startswith("cov")] == ["cov(x,x)", "cov(y,y)"]


@pytest.mark.parametrize("wrong", [[], "fit", {"a": FRAME}, None])
def test_anything_but_fits_is_refused(wrong):
    with pytest.raises(em.DataError, match="fit"):
        em.table(wrong)

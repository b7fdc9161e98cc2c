"""The summary in its formats, and beside statsmodels' own results."""

import csv
import io
from xml.etree import ElementTree

import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import emstats as em
from tests.samples import two_lines

FRAME = two_lines()
AWKWARD = '<b>a & 50%_{x}</b>, "q"'


def test_text_has_the_statistics_and_a_block_per_component():
    res = em.MixtureRegression.from_formula("y ~ x", FRAME, shared="~ z").fit()
    summary = res.summary(alpha=0.1)
    text = str(summary)
    assert isinstance(summary, Summary)
    assert len(summary.tables) == 4
    expected = [f"{res.llf:.3f}", f"{res.bic:.3f}", f"{res.starts.best.sum()} of {len(res.starts)}", "[0.05"]
    assert all(part in text for part in [*expected, "Missing information", "All components"])
    row = next(line for line in text.split("Component 1")[1].splitlines() if line.startswith("x "))
    numbers = [res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(0.1)[0], res.conf_int(0.1)[1]]
    assert [float(cell) for cell in row.split()[1:]] == pytest.approx([n["x[1]"] for n in numbers], abs=1e-3)


def test_tiny_and_huge_numbers_keep_their_digits():
    for factor in (1e-9, 1e12):
        res = em.CensoredRegression.from_formula("y ~ 1", FRAME[["y"]] * factor).fit()
        row = next(line for line in str(res.summary()).splitlines() if line.startswith("Intercept"))
        assert float(row.split()[1]) == pytest.approx(res.params.iloc[0], rel=1e-3, abs=0)


def test_names_and_levels_stay_text():
    frame = FRAME.assign(g=FRAME.g.replace("c", "z" + AWKWARD))
    summary = em.CensoredRegression.from_formula("y ~ g", frame).fit().summary(title="=1+1")
    name = f"g[T.z{AWKWARD}]"
    assert name in [
        cell.text for cell in ElementTree.fromstring(f"<p>{summary._repr_html_()}</p>").iter("th")
    ]
    assert r"\textless{}b\textgreater{}a \& 50\%\_\{x\}" in summary.as_latex()
    cells = [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]
    assert name in cells
    assert cells[0] == "'=1+1"


def test_summary_col_sets_results_beside_ols():
    fits = [em.MixtureRegression.from_formula("y ~ x", FRAME, n_components=k).fit() for k in (1, 2)]
    text = str(
        summary_col(
            [smf.ols("y ~ x", FRAME).fit(), *fits], stars=True, info_dict={"N": lambda r: f"{r.nobs:g}"}
        )
    )
    assert f"{fits[1].params['x[1]']:.4f}***" in text
    assert f"({fits[1].bse['sigma[0]']:.4f})" in text
    assert next(line for line in text.splitlines() if line.startswith("Intercept ")).count("***") == 2

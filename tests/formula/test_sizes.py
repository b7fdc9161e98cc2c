"""A request past the limits is refused before anything is allocated."""

import subprocess
import sys

import numpy as np
import patsy
import pytest

import emstats as em
from emstats.formula import sizes
from tests.formula.common import one, table

SCRIPT = """
import resource, sys
import numpy as np, pandas as pd, scipy.interpolate, scipy.linalg
import emstats as em

n = 60_000
rng = np.random.default_rng(0)
data = pd.DataFrame({"y": rng.normal(size=n), "x": rng.normal(size=n), "row": np.arange(n)})
data = data.assign(a=data.row % 1900, b=data.row % 1901, g=np.where(data.x > 0, "u", "v"))
data = data.assign(**{f"f{j}": rng.random(n) < 0.5 for j in range(30)})
em.GAM.from_formula("y ~ s(x)", data)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
for terms in sys.argv[1:]:
    for model in (em.MixtureRegression, em.GAM):
        try:
            model.from_formula("y ~ " + terms, data).fit()
        except em.DataError as error:
            print("past the limit" in str(error) or "than the limit" in str(error), "machine" in str(error))
"""
FLAGS = [f"f{j}" for j in range(30)]
TOO_LARGE = [
    "C(a, levels=range(10**9))",
    "C(row, levels=list(range(60000)))",
    "I(g + row.astype(str))",
    "row.astype(str)",
    "np.char.mod('%d', row)",
    "a.astype(str):b.astype(str)",
    "C(a, levels=range(1900)):C(b, levels=range(1901))",
    "C(a):bs(x, df=50)",
    " + ".join(f"C((row + {j}) % 1999)" for j in range(12)),
    ":".join(FLAGS),
    "*".join(FLAGS),
    f"({' + '.join(FLAGS)})**9",
    *(f"{call}(x, df=10**8)" for call in ("bs", "cr", "cc")),
    "bs(x, 50000)",
    "bs(x, degree=10**8, knots=[0])",
    "cr(x, knots=np.linspace(-1, 1, 50000))",
    "te(bs(x, df=40), bs(a, df=40), bs(b, df=40))",
]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is read from /proc")
def test_refusals_fit_under_a_memory_cap():
    """The last design is within the limits, and only too large for the cap."""
    run = subprocess.run([sys.executable, "-c", SCRIPT, *TOO_LARGE, "C(a)"], capture_output=True, text=True)
    assert run.stdout.splitlines() == ["True False"] * 2 * len(TOO_LARGE) + ["True True"] * 2, run.stderr


@pytest.mark.parametrize("terms", ["g * h * x", "g:h + h:C(k)", "bs(x, df=4):g + z", "g / h + C(k):x"])
def test_columns_are_counted_exactly(terms, monkeypatch):
    data = table()
    width = patsy.dmatrix(terms, data).shape[1]
    monkeypatch.setattr(sizes, "MAX_DESIGN_COLUMNS", width)
    assert len(one(f"y ~ {terms}", data).exog_names) == width
    monkeypatch.setattr(sizes, "MAX_DESIGN_COLUMNS", width - 1)
    with pytest.raises(em.DataError, match=f"{width} columns"):
        one(f"y ~ {terms}", data)


def test_too_many_responses_are_refused_before_their_pairs_are_counted():
    with pytest.raises(em.DataError, match=r"2,500 responses.*transpose"):
        em.GaussianMixture(np.random.default_rng(0).normal(size=(5, 2500)))

"""Jobs in which a search can be slow, beside flexmix, scikit-learn and mclust."""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture as Peer

import emstats as em
from tests.benchmarks.harness import median_time, run_r, show
from tests.benchmarks.regression import FLEXMIX, FORMULA, simulate

MCLUST = """
suppressMessages(library(mclust))
times <- sapply(1:3, function(i) system.time(fit <<- Mclust(d, verbose = FALSE))[[3]])
report(median(times), -fit$bic, fit$G)
"""
R_DATA = """
suppressMessages(library(mclust))
write.csv({table}, "{path}", row.names = FALSE)
report(0)
"""
R_TABLES = {
    "iris": "iris[, 1:4]",
    "banknote": "banknote[, -1]",
    "crabs": "MASS::crabs[, 4:8]",
    "diabetes": "diabetes[, -1]",
    "thyroid": "thyroid[, -1]",
}


def surplus_components():
    rows = []
    for seed, sigmas in ((0, (1, 1, 1)), (2, (1, 0.7, 1.3))):
        frame = simulate("gaussian", 200_000, seed, sigmas)

        def job(frame=frame):
            return em.select_components(em.MixtureRegression.from_formula(FORMULA, frame), range(1, 7))

        ours, selection = median_time(job)
        theirs, _, llf = run_r(FLEXMIX.format(starts=3, formula=FORMULA, k=3, family="gaussian"), frame)
        rows.append(
            {
                "sigmas": sigmas,
                **_times(ours, theirs),
                "K": selection.best.n_components,
                "emstats llf": selection.best.llf,
                "peer llf": llf,
                "rows ok": (selection.table.status == "ok").sum(),
            }
        )
    show("K = 1 to 6 on 200,000 rows, against one flexmix start at K = 3 (target: at most 1.5)", rows)


def clusters(n, columns, k, covariance, rng):
    """Clusters far apart, each with its own covariance."""
    labels, values = rng.integers(k, size=n), rng.normal(size=(n, columns))
    for label in range(k):
        root = np.diag(rng.uniform(0.6, 1.5, columns))
        root += (covariance == "full") * rng.normal(size=root.shape) / np.sqrt(4 * columns)
        values[labels == label] = 3 * rng.normal(size=columns) + values[labels == label] @ root
    return values


def _default_fit(values, k, covariance):
    return em.GaussianMixture(values, n_components=k, covariance=covariance).fit()


def many_columns():
    rows, rng = [], np.random.default_rng(0)
    shapes = [(10_000, 30, 8, "full"), (20_000, 50, 10, "full"), (20_000, 40, 15, "diag")]
    for n, columns, k, covariance in [*shapes, (2_000, 20, 6, "full"), (5_000, 200, 12, "diag")]:
        values = clusters(n, columns, k, covariance, rng)
        ours, res = median_time(partial(_default_fit, values, k, covariance))
        peer = Peer(k, covariance_type=covariance, n_init=10, random_state=0)
        theirs, _ = median_time(partial(peer.fit, values), 1)
        llfs = {"emstats llf": res.llf, "peer llf": peer.score(values) * n}
        rows.append({"data": f"{n} x {columns}, K = {k}, {covariance}", **_times(ours, theirs), **llfs})
    show("Clusters far apart, against scikit-learn with n_init=10 (target: below 1)", rows)


def all_structures(folder):
    rows = []
    for name, table in R_TABLES.items():
        run_r(R_DATA.format(table=table, path=folder / "table.csv"), pd.DataFrame({"unused": [0]}))
        frame = pd.read_csv(folder / "table.csv")

        def job(frame=frame):
            return em.select_components(em.GaussianMixture(frame), range(1, 10), covariance="all")

        ours, selection = median_time(job)
        theirs, bic, k = run_r(MCLUST, frame)
        rows.append(
            {
                "data": f"{name} {frame.shape}",
                **_times(ours, theirs),
                "emstats BIC": selection.best.bic,
                "peer BIC": bic,
                "K": f"{selection.best.n_components} and {k:.0f}",
                "rows ok": (selection.table.status == "ok").sum(),
            }
        )
    show("K = 1 to 9 with all 14 structures, against Mclust() (target: at most 5)", rows)


def _times(ours, theirs):
    return {"emstats s": round(ours, 2), "peer s": round(theirs, 2), "ratio": round(ours / theirs, 2)}


def main(parts=("surplus", "columns", "structures")):
    warnings.simplefilter("ignore")
    if "surplus" in parts:
        surplus_components()
    if "columns" in parts:
        many_columns()
    if "structures" in parts:
        with tempfile.TemporaryDirectory() as folder:
            all_structures(Path(folder))


if __name__ == "__main__":
    main(*([sys.argv[1:]] if sys.argv[1:] else []))

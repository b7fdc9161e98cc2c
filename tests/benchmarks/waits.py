"""Where a user waits, in seconds and in default fits of 200,000 rows with 10 covariates and K = 3."""

from functools import partial

import numpy as np
import pandas as pd

import emstats as em
from tests.benchmarks.harness import median_time, run_studies, show
from tests.benchmarks.regression import FORMULA, default_call, simulate

SAMPLES = 5


def planes(width, count, seed, n=50_000):
    """Regressions of unequal shares whose coefficients are as large as the noise, so that they overlap."""
    rng = np.random.default_rng(seed)
    x, slopes, shares = (
        rng.normal(size=(n, width)),
        rng.normal(size=(count, width + 1)),
        rng.uniform(1, 2, count),
    )
    own = slopes[rng.choice(count, n, p=shares / shares.sum())]
    frame = pd.DataFrame(x).add_prefix("x")
    formula, y = "y ~ " + " + ".join(frame), rng.normal(own[:, 0] + (own[:, 1:] * x).sum(axis=1))
    return partial(default_call, frame.assign(y=y), formula, k=count), [
        *slopes.ravel(),
        *[1] * count,
        *shares,
    ]


def with_gaps(separation, tilt, seed):
    """20,000 x 15 with 15% missing. `tilt` makes the three covariances differ from the identity."""
    rng = np.random.default_rng(seed)
    means, roots = separation * rng.normal(size=(3, 15)), np.eye(15) + tilt * rng.normal(size=(3, 15, 15))
    labels = rng.integers(3, size=20_000)
    values = means[labels] + np.einsum("rij,rj->ri", roots[labels], rng.normal(size=(20_000, 15)))
    values[rng.random(values.shape) < 0.15] = np.nan
    return lambda: em.GaussianMixture(values, n_components=3).fit()


def line(work, times, unit, **more):
    seconds = np.median(times)
    return {"work": work, "seconds": round(seconds, 2), "fits": round(seconds / unit, 1), **more}


def around_the_fit():
    rows = []
    for family in ("gaussian", "poisson"):
        frame = simulate(family, 200_000)
        unit, res = median_time(partial(default_call, frame, family=family), 7)
        build = partial(em.MixtureRegression.from_formula, FORMULA, frame, n_components=3, family=family)
        jobs = {
            "the fit": None,
            "tuned SCAD": lambda build=build: build().fit_regularized("scad"),
            "tuned lasso": lambda build=build: build().fit_regularized("lasso"),
            "summary_frame": lambda res=res: res.get_prediction().summary_frame(),
            "get_margeff": lambda res=res: res.get_margeff().summary_frame(),
            "margins": res.margins,
        }
        rows += [
            line(f"{family}: {name}", median_time(job)[0] if job else unit, unit)
            for name, job in jobs.items()
        ]
    show("200,000 rows (targets: SCAD 15 fits, the others 4)", rows)


def other_shapes():
    """Over several samples, since the length of a search depends on the data."""
    unit, rows = median_time(partial(default_call, simulate("gaussian", 200_000)), 7)[0], []
    for width, count in ((100, 3), (10, 12)):
        times, gaps = [], []
        for job, truth in map(partial(planes, width, count), range(SAMPLES)):
            seconds, res = median_time(job, 1)
            times.append(seconds)
            gaps.append(res.model.fit(truth).llf - res.llf)
        more = {"slowest": round(max(times), 2), "below the truth's maximum": round(max(gaps), 2)}
        rows.append(line(f"50,000 rows, {width} covariates, K = {count}", times, unit, **more))
    for name, shape in {"apart": (3.0, 0.2), "overlapping": (0.7, 0.0)}.items():
        times = [median_time(with_gaps(*shape, seed), 1)[0] for seed in range(SAMPLES)]
        rows.append(line(f"normals with gaps, {name}", times, unit, slowest=round(max(times), 2)))
    show(f"The median of {SAMPLES} samples", rows)


if __name__ == "__main__":
    run_studies(__doc__, around_the_fit, other_shapes)

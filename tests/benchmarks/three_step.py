"""Bias, coverage and the size of the equality tests of three-step analyses, beside the naive one."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import scipy

import emstats as em
from emstats.engine.parallel import parallel_map
from tests.benchmarks.harness import show

# Which of eight items each class tends to agree with.
PROFILES = np.array([[1] * 8, [1] * 4 + [0] * 4, [0] * 8])
ITEMS = [f"item{j}" for j in range(PROFILES.shape[1])]
# Log-odds against class 0, as (classes, intercept and slope); the outcome's means and spreads.
LOGITS = np.array([[0.0, 0.0], [-0.3, 0.5], [-0.8, 1.0]])
MEANS, SPREADS = np.array([0.0, 0.5, 1.5]), np.array([1.0, 1.5, 1.0])


def sample(rows, agreement, seed):
    """`flat` and `idle` are an outcome and a covariate that have nothing to do with the classes."""
    rng = np.random.default_rng([seed, rows])
    z, idle, flat, noise = rng.normal(size=(4, rows))
    classes = (LOGITS @ [np.ones(rows), z] + rng.gumbel(size=(3, rows))).argmax(axis=0)
    items = rng.random((rows, len(ITEMS))) < np.where(PROFILES, agreement, 1 - agreement)[classes]
    frame = pd.DataFrame(items.astype(int), columns=ITEMS)
    return frame.assign(z=z, idle=idle, flat=flat, y=MEANS[classes] + SPREADS[classes] * noise)


def true_order(res):
    """The fitted class that stands for each true one."""
    fitted = np.array([[res.params[f"prob({item},1)[{k}]"] for item in ITEMS] for k in range(3)])
    return scipy.optimize.linear_sum_assignment(((PROFILES[:, None] - fitted) ** 2).sum(axis=2))[1]


def contrast(step, term, plus, minus=None):
    """The estimate and the error of a coefficient, or of its difference between two classes."""
    names = step.params.index
    weights = 1.0 * (names == f"{term}[{plus}]") - (names == f"{term}[{minus}]")
    used = np.flatnonzero(weights)
    weights, covariance = weights[used], step.cov_params().iloc[used, used]
    return weights @ step.params.iloc[used], np.sqrt(weights @ covariance @ weights)


def replicate(rows, agreement, seed):
    """The entropy; (quantity, method, error, standard error); and (test, method, p-value)."""
    frame = sample(rows, agreement, seed)
    res = em.LatentClass(frame[ITEMS], n_components=3).fit()
    order, estimates, tests = true_order(res), [], []
    for method in ("bch", "naive"):
        step = em.three_step(res, frame, outcome="y ~ 1", method=method)
        for k, truth in enumerate(MEANS):
            value, error = contrast(step, "Intercept", order[k])
            estimates.append((f"mean[{k}] = {truth}", method, value - truth, error))
        null = em.three_step(res, frame, outcome="flat ~ 1", method=method)
        tests.append(("equal means", method, null.equality["pvalue"].iloc[0]))
    for method in ("ml", "naive"):
        step = em.three_step(res, frame, membership="~ z", method=method)
        for k in (1, 2):
            for term, truth in zip(("Intercept", "z"), LOGITS[k], strict=True):
                value, error = contrast(step, f"membership.{term}", order[k], order[0])
                estimates.append((f"membership.{term}[{k}] = {truth}", method, value - truth, error))
        null = em.three_step(res, frame, membership="~ idle", method=method)
        tests.append(("no effect on the classes", method, null.equality["pvalue"].iloc[0]))
    return res.entropy, estimates, tests


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--agreement", type=float, default=0.785, help="higher separates the classes better")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    trial = partial(replicate, args.rows, args.agreement)
    entropies, estimates, tests = zip(
        *parallel_map(trial, range(args.samples), args.jobs, None, "Samples"), strict=True
    )
    table = pd.DataFrame(
        [row for rows in estimates for row in rows], columns=["quantity", "method", "error", "se"]
    )
    table["covers"] = table["error"].abs() < scipy.stats.norm.ppf(0.975) * table["se"]
    summary = table.groupby(["quantity", "method"]).agg(
        bias=("error", "mean"), sd=("error", "std"), mean_se=("se", "mean"), coverage=("covers", "mean")
    )
    title = f"{args.samples} samples of {args.rows} rows, with mean entropy {np.mean(entropies):.3f}"
    show(f"95% intervals (target: 93-97%), {title}", summary.round(3).reset_index())
    table = pd.DataFrame([row for rows in tests for row in rows], columns=["test", "method", "p"])
    sizes = table.assign(size=table["p"] < 0.05).groupby(["test", "method"])["size"].mean()
    show("Rejections of a true hypothesis at 5%", sizes.round(3).reset_index())


if __name__ == "__main__":
    main()

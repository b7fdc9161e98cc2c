"""How often BIC finds the true K, of 1 or 2, in few rows."""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np

import emstats as em
from emstats.engine.parallel import parallel_map
from tests.benchmarks.harness import show

ROWS, COVARIATES = (20, 30, 50, 100), range(5)
# Between the means of two true components, in standard deviations of either.
DISTANCE = 6.0


def sample(responses, rows, covariates, true_k, seed):
    """One plane with unit noise, or two parallel ones that share the rows equally."""
    rng = np.random.default_rng([seed, rows, covariates, responses])
    exog = np.column_stack([np.ones(rows), rng.normal(size=(rows, covariates))])
    values = exog.sum(axis=1, keepdims=True) + rng.normal(size=(rows, responses))
    values[: rows // 2, 0] += DISTANCE * (true_k - 1)
    return values, exog


def regression(rows, covariates, true_k, seed):
    values, exog = sample(1, rows, covariates, true_k, seed)
    return em.MixtureRegression(values[:, 0], exog)


def two_responses(rows, covariates, true_k, seed):
    return em.GaussianMixture(*sample(2, rows, covariates, true_k, seed))


def clusters(rows, covariates, true_k, seed):
    """Every column is a response."""
    return em.GaussianMixture(sample(1 + covariates, rows, 0, true_k, seed)[0])


MODELS = {"regression": regression, "two_responses": two_responses, "clusters": clusters}


def is_found(build, rows, covariates, true_k, seed):
    model = build(rows, covariates, true_k, seed)
    return em.select_components(model, 3, n_jobs=1).best.n_components == true_k


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MODELS)
    parser.add_argument("--samples", type=int, default=40)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [args.only] if args.only else MODELS:
        table = {rows: {"rows": rows} for rows in ROWS}
        for rows, covariates in itertools.product(ROWS, COVARIATES):
            trials = [partial(is_found, MODELS[name], rows, covariates, k) for k in (1, 2)]
            found = [np.mean(parallel_map(t, range(args.samples), -1, None, "Samples")) for t in trials]
            table[rows][f"{covariates} covariates"] = "{:.0%} / {:.0%}".format(*found)
        title = f"{name}: BIC over K=1..3 finds a true K=1 (target: 90%) / a true K=2, {args.samples} samples"
        show(title, list(table.values()))


if __name__ == "__main__":
    main()

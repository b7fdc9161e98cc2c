"""How well the penalised fit selects terms, and what it costs beside an unpenalised fit."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import scipy

import emstats as em
from tests.benchmarks.harness import show

SHARES = (0.7, 0.3)


def simulate(rng, n=500, p=10):
    """Covariates correlated 0.5^|i-j|, and three effects of size 1 to 3 in each component."""
    x = rng.normal(size=(n, p)) @ np.linalg.cholesky(scipy.linalg.toeplitz(0.5 ** np.arange(p))).T
    truth = np.zeros((2, p))
    for row in truth:
        row[rng.choice(p, 3, replace=False)] = rng.uniform(1, 3, 3) * rng.choice([-1, 1], 3)
    labels = (rng.random(n) < SHARES[1]).astype(int)
    frame = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(frame)
    frame["y"] = (x * truth[labels]).sum(axis=1) + rng.normal(size=n)
    return em.MixtureRegression.from_formula(formula, frame), truth


def oracle(model, truth):
    """The slopes of the maximum-likelihood fit that is told which are zero, by textbook EM from the truth."""
    x, y = model.exog, model.endog
    coefficients, sigmas, shares = np.column_stack([np.zeros(2), truth]), np.ones(2), np.array(SHARES)
    for _ in range(60):
        weights = shares * scipy.stats.norm.pdf(y[:, None], x @ coefficients.T, sigmas)
        weights /= weights.sum(axis=1, keepdims=True)
        shares = weights.mean(axis=0)
        for k, root in enumerate(np.sqrt(weights.T)):
            kept = np.r_[True, truth[k] != 0]
            coefficients[k, kept] = np.linalg.lstsq(x[:, kept] * root[:, None], y * root, rcond=None)[0]
            sigmas[k] = np.sqrt(np.average((y - x @ coefficients[k]) ** 2, weights=root**2))
    return coefficients[:, 1:]


def timed(function, *args):
    started = time.process_time()
    slopes = function(*args).coef.to_numpy()[1:].T
    return slopes, time.process_time() - started


def study(title, samples, n, p, penalties, unpenalised):
    records = []
    for seed in range(samples):
        model, truth = simulate(np.random.default_rng(seed), n, p)
        fits = {penalty: timed(model.fit_regularized, penalty) for penalty in penalties}
        fits["oracle"] = oracle(model, truth), np.nan
        if unpenalised:
            fits["unpenalised"] = timed(model.fit)
        for name, (slopes, seconds) in fits.items():
            slopes = min(slopes, slopes[::-1], key=lambda candidate: ((candidate - truth) ** 2).sum())
            records.append(
                {
                    "fit": name,
                    "zeros found %": 100 * (slopes[truth == 0] == 0).mean(),
                    "effects lost %": 100 * (slopes[truth != 0] == 0).mean(),
                    "squared error": ((slopes - truth) ** 2).sum(),
                    "CPU seconds": seconds,
                }
            )
    by_fit = pd.DataFrame(records).groupby("fit", sort=False)
    table = by_fit.mean().assign(**{"median error": by_fit["squared error"].median()})
    if unpenalised:
        table["cost in unpenalised fits"] = table["CPU seconds"] / table.loc["unpenalised", "CPU seconds"]
    show(f"{title}: n={n}, p={p}, {samples} samples", table.round(4).reset_index().to_dict("records"))


def main(samples=200):
    warnings.simplefilter("ignore")
    simulate(np.random.default_rng(0))[0].fit_regularized()
    study("Selection", samples, 500, 10, ["scad", "lasso"], unpenalised=True)
    study("More columns than rows", max(samples // 10, 1), 200, 300, ["scad", "lasso"], unpenalised=False)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

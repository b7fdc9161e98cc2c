"""Coverage of the intervals, the choice of K, and the size of the bootstrap test."""

import numpy as np
import pandas as pd

import emstats as em
from emstats.engine.parallel import parallel_map
from tests.benchmarks.harness import run_studies, show
from tests.samples import one_line, two_lifetimes, two_lines


def two_rates(seed, n=500):
    rng = np.random.default_rng(seed)
    x, second = rng.uniform(-1, 1, n), rng.random(n) < 0.35
    return pd.DataFrame({"y": rng.poisson(np.exp(np.where(second, 2.7 - 0.4 * x, 1 + 0.5 * x))), "x": x})


# The model for a seed, and the true parameters in the order of `params`.
COVERAGE = {
    "Gaussian, n=300": (
        lambda seed: em.MixtureRegression.from_formula("y ~ x", two_lines(300, seed)),
        [1, 2, 6, -1, 0.5, 1, 0.65, 0.35],
    ),
    "Poisson, n=500": (
        lambda seed: em.MixtureRegression.from_formula("y ~ x", two_rates(seed), family="poisson"),
        [1, 0.5, 2.7, -0.4, 0.65, 0.35],
    ),
    "censored Weibull, n=500": (
        lambda seed: em.CensoredRegression.from_formula(
            "Surv(time, event) ~ x", two_lifetimes(500, seed), n_components=2
        ),
        [2.5, -0.4, 0, 0.3, 0.3, 0.4, 0.65, 0.35],
    ),
}


def replicate(task, samples):
    return np.array(parallel_map(task, range(samples), -1, None, "Samples"))


def coverage(samples=2000):
    rows = []
    for name, (build, truth) in COVERAGE.items():

        def trial(seed, build=build, truth=truth):
            res = build(seed).fit()
            limits = res.conf_int()
            return [(limits[0] <= truth) & (truth <= limits[1]), res.params - truth]

        covered, errors = replicate(trial, samples).transpose(1, 0, 2)
        rates = covered.mean(axis=0)
        bias = np.abs(errors.mean(axis=0) / errors.std(axis=0)).max().round(2)
        rows.append({"model": name, "lowest": rates.min(), "highest": rates.max(), "largest bias / sd": bias})
    show(f"Coverage of 95% intervals over the parameters, {samples} samples (target: 0.93 to 0.97)", rows)


def choice_of_k(samples=400):
    rows = []
    for covariates in (0, 1, 4):

        def trial(seed, covariates=covariates):
            model = em.MixtureRegression(*one_line(120, seed, covariates))
            return em.select_components(model, range(1, 4)).best.n_components

        rows.append({"covariates": covariates, "share with K=1": (replicate(trial, samples) == 1).mean()})
    show(f"BIC over K=1..3 on one line, n=120, {samples} samples (target: 0.95)", rows)


def size_of_the_test(samples=300):
    def trial(seed):
        y, exog = one_line(100, seed)
        try:
            fits = [em.MixtureRegression(y, exog, n_components=k).fit() for k in (1, 2)]
        except em.FitError:
            return np.nan, np.nan
        test = em.bootstrap_lrt(*fits, reps=19, rng=samples + seed)
        return test.pvalue, test.n_failed

    pvalues, failed = replicate(trial, samples).T
    row = {
        "rejected at 5%": (pvalues[~np.isnan(pvalues)] <= 0.05).mean(),
        "mean p": np.nanmean(pvalues),
        "samples with no fit": np.isnan(pvalues).sum(),
        "failed replicates": np.nansum(failed),
    }
    show(
        f"bootstrap_lrt under its null, n=100, 19 replicates, {samples} samples (target: 0.02 to 0.08)", [row]
    )


if __name__ == "__main__":
    run_studies(__doc__, coverage, choice_of_k, size_of_the_test)

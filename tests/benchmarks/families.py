"""The cost of each family, of truncation and of constraints, as multiples of a plain fit in the same run.

Times are for the default search, from the data frame to the standard errors.
"""

from functools import partial

import numpy as np
import pandas as pd

import emstats as em
from tests.benchmarks.harness import median_time, run_studies, show

LEVELS = {"ordinal": 5, "multinomial": 4}
FAMILIES = [
    *("truncated_poisson", "truncated_negative_binomial", "inverse_gaussian", "loglogistic"),
    *("beta", "beta_binomial", *LEVELS),
]


def above_zero(draw, means):
    counts = draw(means)
    while (zeros := counts == 0).any():
        counts[zeros] = draw(means[zeros])
    return counts


def simulate(rows, width, count):
    """A response of each family, from components of equal share. Ten rows in turn share their component."""
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(rows, width)), np.arange(rows) // 10
    k = rng.integers(count, size=rows // 10)[group]
    effect = (x * rng.normal(0, 0.6 / np.sqrt(width), (count, width))[k]).sum(axis=1)
    mean, centred = np.exp(1 + 1.2 * k + effect), k - (count - 1) / 2
    chance, trials = 1 / (1 + np.exp(-1.8 * centred - effect)), rng.integers(10, 30, rows)
    shares = rng.beta(30 * chance, 30 * (1 - chance)).clip(1e-9, 1 - 1e-9)
    utilities = np.array([0 * effect, 2 * effect + k - 0.5, 0.5 - 2 * effect - k, effect + 2 * k - 1])
    time = np.where(rng.random(rows) < 0.3, np.inf, np.exp(effect) * rng.weibull(2, rows))
    end, successes = rng.uniform(0, 8, rows), rng.binomial(trials, shares)
    frame = pd.DataFrame(x).add_prefix("x")
    return " + ".join(frame), frame.assign(
        group=group,
        gaussian=3 * k + 2 * effect + rng.normal(size=rows),
        poisson=rng.poisson(mean),
        truncated_poisson=above_zero(rng.poisson, mean),
        truncated_negative_binomial=above_zero(lambda m: rng.poisson(rng.gamma(5, m / 5)), mean),
        inverse_gaussian=rng.wald(mean, 10 * np.exp(1 + 1.2 * k)),
        loglogistic=mean * np.exp(rng.logistic(0, 0.2, rows)),
        beta=shares,
        beta_binomial=successes,
        failures=trials - successes,
        ordinal=np.digitize(2 * centred + 3 * effect + rng.logistic(size=rows), [-2, -0.7, 0.7, 2]),
        multinomial=(utilities + rng.gumbel(size=utilities.shape)).argmax(axis=0),
        time=np.minimum(time, end),
        event=time < end,
    )


def times(formula, frame, constraints=None, **options):
    """For five seeds of the search, whose length differs among them."""

    def job(rng):
        model = em.MixtureRegression.from_formula(formula, frame, **options)
        res = model.fit(rng=rng) if constraints is None else model.fit_constrained(constraints, rng=rng)
        assert res.converged and res.bse.notna().any()

    return np.array([median_time(partial(job, rng), 1)[0] for rng in range(5)])


def seconds(*args, **options):
    return np.median(times(*args, **options))


def families():
    """Responses with levels are fitted with groups, without which a mixture of them is not identified."""
    table = []
    for rows, width, count in [
        (200_000, 10, 1),
        (200_000, 10, 2),
        (200_000, 10, 3),
        (200_000, 2, 1),
        (200_000, 2, 2),
        (500, 3, 2),
    ]:
        terms, frame = simulate(rows, width, count)
        plain, grouped = (
            seconds(f"poisson ~ {terms}", frame, family="poisson", n_components=count, groups=groups)
            for groups in (None, "group")
        )
        row = {"rows": rows, "columns": width, "K": count, "poisson (s)": round(plain, 3)}
        for family in FAMILIES:
            response = f"{family} + failures" if family == "beta_binomial" else family
            options = {
                "family": family,
                "n_components": count,
                "groups": "group" if family in LEVELS else None,
            }
            predictors = LEVELS[family] - 1 if family == "multinomial" else 1
            own = times(f"{response} ~ {terms}", frame, **options) / predictors
            ratios = own / (grouped if family in LEVELS else plain)
            row[family] = f"{np.median(ratios):.1f} ({ratios.max():.1f})"
        table.append(row)
    show(
        "Time for each linear predictor, over that of the Poisson fit: the median, and the worst seed", table
    )


def options():
    table = []
    for rows in (1_000, 200_000):
        terms, frame = simulate(rows, 10, 2)
        formula, weighted = f"gaussian ~ {terms}", frame.assign(weight=np.exp(frame.x0 / 2))
        jobs = {
            "truncated": seconds(formula, frame[frame.gaussian > -1], truncate=(-1, None)),
            "constrained": seconds(formula, frame, "x0[0] = x0[1], sigma[0] = sigma[1]"),
            "weighted": seconds(formula, weighted, sampling_weights="weight"),
            "cure": seconds(f"Surv(time, event) ~ {terms}", frame, family=["cured", "weibull"]),
        }
        plain = seconds(formula, frame)
        table.append(
            {"rows": rows, "plain (s)": round(plain, 3)} | {k: round(t / plain, 1) for k, t in jobs.items()}
        )
    show("Time over that of the plain Gaussian fit, with K = 2 and 10 columns", table)


if __name__ == "__main__":
    run_studies(__doc__, families, options)

"""A random slope on 200,000 rows in 10,000 groups, against statsmodels' MixedLM and lme4.

Each time is for REML from the data frame to the standard errors.
"""

import warnings

import numpy as np
import pandas as pd

import emstats as em
from tests.benchmarks.harness import median_time, run_r, show

LME4 = """
suppressMessages(library(lme4))
seconds <- median(sapply(1:3, function(i) system.time({
    fit <<- lmer(y ~ x + w + (x | g), d); vcov(fit)
})[["elapsed"]]))
report(seconds, as.numeric(logLik(fit)))
"""


def simulate(rows=200_000, groups=10_000):
    rng = np.random.default_rng(0)
    g = rng.integers(groups, size=rows)
    x, w, noise = rng.normal(size=(3, rows))
    b = rng.multivariate_normal([0, 0], [[1.0, 0.2], [0.2, 0.25]], groups)[g]
    return pd.DataFrame({"y": 1 + b[:, 0] + (2 + b[:, 1]) * x - w + noise, "x": x, "w": w, "g": g})


def main():
    from statsmodels.regression.mixed_linear_model import MixedLM

    frame = simulate()

    def fit(model_class):
        res = model_class.from_formula("y ~ x + w", frame, groups="g", re_formula="~ x").fit()
        assert res.converged and res.bse.notna().all()
        return res.llf

    timings = {"emstats": median_time(lambda: fit(em.RandomEffects)), "lme4": run_r(LME4, frame)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        timings["MixedLM"] = median_time(lambda: fit(MixedLM), repeats=1)
    targets = {"emstats": "", "lme4": "1", "MixedLM": "20"}
    rows = [
        {"fit": name, "seconds": round(seconds, 3), "ratio": round(seconds / timings["emstats"][0], 1)}
        | {"least ratio": targets[name], "llf": f"{llf:.4f}"}
        for name, (seconds, llf) in timings.items()
    ]
    show("Random slope, 200,000 rows in 10,000 groups", rows)


if __name__ == "__main__":
    main()

"""Small simulated tables that several test files share."""

import numpy as np
import pandas as pd


def two_lines(n=300, seed=0):
    """y = 1 + 2x with sigma 0.5 for 65% of the rows, and y = 6 - x with sigma 1 for the rest."""
    rng = np.random.default_rng(seed)
    x, second = rng.uniform(-1, 1, n), rng.random(n) < 0.35
    y = np.where(second, 6 - x + rng.normal(0, 1, n), 1 + 2 * x + rng.normal(0, 0.5, n))
    return pd.DataFrame({"y": y, "x": x, "z": rng.normal(size=n) + second, "g": rng.choice(list("abc"), n)})


def one_line(n=120, seed=0, covariates=1):
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(n), rng.normal(size=(n, covariates))])
    return exog.sum(axis=1) + rng.normal(size=n), exog


def two_lifetimes(n=500, seed=0):
    """Weibull times in two classes, about a quarter of them right-censored."""
    rng = np.random.default_rng(seed)
    x, second = rng.normal(size=n), rng.random(n) < 0.35
    log_scale = np.where(second, 0.3 * x, 2.5 - 0.4 * x)
    time = np.exp(log_scale) * rng.exponential(size=n) ** np.where(second, 0.4, 0.3)
    follow_up = rng.exponential(25, n)
    return pd.DataFrame({"time": np.minimum(time, follow_up), "event": time <= follow_up, "x": x})

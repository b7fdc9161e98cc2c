"""How often the default search is at least as high as a fit that starts at the truth."""

import warnings

import numpy as np
import pandas as pd

import emstats as em
from emstats.engine.parallel import parallel_map
from tests.benchmarks.harness import show


def random_problem(seed):
    """Two to six components that may overlap heavily, with the true parameters."""
    rng = np.random.default_rng(seed)
    n, k, p = rng.choice([300, 1500, 5000, 50_000]), int(rng.integers(2, 7)), rng.choice([0, 1, 3, 8])
    family, p = str(rng.choice(["gaussian", "gaussian", "poisson", "gamma"])), min(p, n // 150)
    exog = np.column_stack([np.ones(n), rng.normal(size=(n, p))])
    shares = rng.dirichlet(np.full(k, rng.choice([1, 5]))) + max(0.005, 15 / n)
    labels = rng.choice(k, n, p=shares / shares.sum())
    beta = rng.normal(size=(k, p + 1)) * rng.choice([0.5, 1, 2]) * np.append(3, np.ones(p))
    sigma = 0.7 * rng.lognormal(0, 0.5, k)
    beta = beta if family == "gaussian" else beta / 4 + np.append(2.5, np.zeros(p))
    eta = (exog * beta[labels]).sum(axis=1)
    if family == "gaussian":
        y, extras = rng.normal(eta, sigma[labels]), sigma
    elif family == "poisson":
        y, extras = rng.poisson(np.exp(eta)), []
    else:
        y, extras = rng.gamma(20, np.exp(eta) / 20), [20] * k
    return em.MixtureRegression(y, exog, n_components=k, family=family), [*beta.ravel(), *extras, *shares]


def shortfall(seed):
    model, truth = random_problem(seed)
    try:
        informed = model.fit(truth).llf
    except em.FitError:
        informed = -np.inf
    return {"K": model.n_components, "gap": max(informed - model.fit().llf, 0)}


def main(problems=200):
    warnings.simplefilter("ignore")
    gaps = pd.DataFrame(parallel_map(shortfall, range(1000, 1000 + problems), -1, None, "Problems"))
    rows = [
        {"K": k, "problems": len(gap), "short": (gap > 0.01).sum(), "largest gap": round(gap.max(), 1)}
        for k, gap in gaps.groupby("K").gap
    ]
    show("The default search against a start at the truth", rows)


if __name__ == "__main__":
    main()

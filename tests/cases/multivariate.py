"""Mixtures of normals: each kind of axes, with gaps, covariates and weights."""

from functools import partial

import numpy as np
import pandas as pd

import emstats as em
from tests.cases import Case

RESPONSES = ["a", "b", "c"]
# Their zero covariances have no error from which to take a step. test_multivariate_inference.py covers them.
DIAGONAL = {"louis": "some parameters are fixed at zero"}


def simulate(rng, n=240, gaps=0.0, outliers=0):
    """Two clusters with unlike, well-defined axes, whose means and shares depend on covariates."""
    x, z = rng.normal(size=(2, n))
    second = rng.random(n) < 1 / (1 + np.exp(0.7 - 0.8 * z))
    noise = rng.normal(size=(n, 3)) * [2.0, 1.0, 0.4]
    first_axes = np.linalg.qr([[2, 1, 0], [1, -1, 1], [1, 0, -2]])[0]
    second_axes = np.linalg.qr([[2, 1, 1], [0, -1, 1], [1, 0, -2]])[0]
    values = np.where(second[:, None], 0.8 * noise @ second_axes.T + [3, -4, 3], noise @ first_axes.T)
    values += 0.3 * x[:, None]
    values[:outliers] = rng.uniform(-15, 15, (outliers, 3))
    frame = pd.DataFrame(np.where(rng.random((n, 3)) < gaps, np.nan, values), columns=RESPONSES)
    return frame.assign(x=x, z=z, repeats=rng.integers(1, 4, n))


def change_units(columns, weighted, frame, factor):
    counts = frame[columns].notna().sum(axis=1) * (frame["repeats"] if weighted else 1)
    changed = frame.assign(**{name: frame[name] * factor for name in columns}, z=frame["z"] / factor)
    return changed, -counts.sum() * np.log(factor)


def case(name, terms="1", gaps=0.0, rescaled=RESPONSES, model=em.GaussianMixture, exempt=None, **options):
    return Case(
        f"normals-{name}",
        partial(simulate, gaps=gaps, outliers=30 * options.get("noise", 0)),
        lambda frame: model.from_formula(f"a + b + c ~ {terms}", frame, **options),
        partial(change_units, rescaled, "freq_weights" in options),
        exempt=exempt or {},
        brief={"n_starts": 3} if model is em.GaussianMixture else {},
    )


CASES = [
    case("full-everything", "x", 0.15, ["a"], membership="~ z", freq_weights="repeats"),
    case("tied-gaps", gaps=0.15, rescaled=["c"], covariance="tied"),
    case("VEV-gaps", gaps=0.1, covariance="VEV"),
    case("EVE", "x", covariance="EVE"),
    case("diag-gaps", "x", 0.15, ["b"], covariance="diag", exempt=DIAGONAL),
    case("noise-everything", "x", 0.1, ["a"], noise=True, membership="~ z", freq_weights="repeats"),
    case("single-gaps", "x", 0.25, ["c"], em.MultivariateNormal),
]

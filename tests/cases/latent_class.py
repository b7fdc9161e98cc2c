"""Latent classes: items with gaps, weights and covariates, and indicators of several families."""

import numpy as np
import pandas as pd

import emstats as em
from tests.cases import Case

# The probability of each level in each class. None is near enough to 0 for an estimate to reach it.
PROFILES = {
    "a": [[0.2, 0.8], [0.8, 0.2]],
    "b": [[0.25, 0.75], [0.8, 0.2]],
    "c": [[0.8, 0.2], [0.2, 0.8]],
    "d": [[0.2, 0.8], [0.7, 0.3]],
    "e": [[0.6, 0.25, 0.15], [0.15, 0.25, 0.6]],
}
ITEMS = "a + b + c + d + e ~ 1"


def answers(profiles, labels, rng):
    """Levels numbered from 0."""
    bounds = {name: np.cumsum(profile, axis=1)[labels, :-1] for name, profile in profiles.items()}
    return pd.DataFrame({name: (rng.random((len(labels), 1)) > b).sum(axis=1) for name, b in bounds.items()})


def simulate(rng, n=400, gaps=0.1):
    """Two classes, `k`, whose shares depend on z."""
    z = rng.normal(size=n)
    k = (rng.random(n) < 1 / (1 + np.exp(0.6 - z))).astype(int)
    frame = answers(PROFILES, k, rng).assign(
        y=rng.normal(2 * k, 1 + 0.5 * k), visits=rng.poisson(1 + 4 * k), cost=rng.lognormal(k, 0.5)
    )
    frame["a"] = frame.a.map({0: "no", 1: "yes"})
    return frame.mask(rng.random(frame.shape) < gaps).assign(z=z, k=k, repeats=rng.integers(1, 4, n))


def _rescale_measures(frame, factor):
    changed = frame.assign(y=frame.y * factor, cost=frame.cost * factor)
    return changed, -frame[["y", "cost"]].count().sum() * np.log(factor)


def _fit(model, **options):
    return model.fit(**{"n_starts": 4, **options})


CASES = [
    Case(
        "classes-gaps-membership-freq_weights",
        simulate,
        lambda frame: em.LatentClass.from_formula(ITEMS, frame, membership="~ z", freq_weights="repeats"),
        lambda frame, factor: (frame.assign(z=frame.z * factor), 0.0),
        _fit,
    ),
    Case(
        "classes-mixed",
        simulate,
        lambda frame: em.LatentClass.from_formula(
            "y + a + visits + e + cost ~ 1", frame, family={"visits": "poisson", "cost": "lognormal"}
        ),
        _rescale_measures,
        _fit,
    ),
]

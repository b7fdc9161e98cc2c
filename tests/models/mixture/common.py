"""One table with two classes, to which every kind of mixture can be fitted."""

import io

import numpy as np
import pandas as pd
import scipy

import emstats as em

ITEMS = [f"item{j}" for j in range(5)]
MODELS = {
    "regression": lambda table, **options: em.MixtureRegression.from_formula("y ~ x", table, **options),
    "normals": lambda table, **options: em.GaussianMixture.from_formula("a + b ~ 1", table, **options),
    "classes": lambda table, **options: em.LatentClass.from_formula(
        f"{'+'.join(ITEMS)} ~ 1", table, **options
    ),
}


def two_classes(n=300, seed=0, size=1):
    """Groups of `size` rows. The smaller class, 1, has the label that sorts first."""
    rng = np.random.default_rng(seed)
    group = np.arange(n) // size
    z, u, noise, chance, shown = (*rng.normal(size=(3, n))[:, group], *rng.random((2, n))[:, group])
    true, x = 1 * (chance < scipy.special.expit(0.8 * z - 0.6)), rng.normal(size=n)
    frame = pd.DataFrame({"true": true, "group": group, "x": x, "z": z, "u": u})
    return frame.assign(
        y=1 + x * (1 - 0.5 * true) + 3 * true + rng.normal(size=n),
        a=rng.normal(2.5 * true),
        b=rng.normal(-1.5 * true),
        **{item: np.where(rng.random(n) < 0.2 + 0.6 * true, "yes", "no") for item in ITEMS},
        outcome=true + 0.5 * u + noise,
        visits=rng.poisson(np.exp(0.5 + true)),
        repeats=rng.integers(0, 4, n),
        label=frame["true"].map({0: "well", 1: "ill"}).where(shown < 0.2),
    )


def reloaded(res):
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    return em.load(file)

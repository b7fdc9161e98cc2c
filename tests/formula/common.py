"""A clean table, and every model of a table as a function of a right-hand side."""

import io

import numpy as np
import pandas as pd

import emstats as em


def table(n=120, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(1, 5, n), "id": np.arange(n) // 6})
    frame["g"], frame["h"] = rng.choice(["east", "north", "south"], n), rng.choice(["east", "west"], n)
    frame["k"], frame["n"] = rng.integers(1, 9, n), 10
    frame["y"] = 5 + frame.x + frame.z + rng.normal(size=n)[frame.id] + rng.normal(size=n)
    return frame.assign(v=frame.y + rng.normal(size=n))


def one(formula, data, **options):
    return em.MixtureRegression.from_formula(formula, data, **{"n_components": 1, "eval_env": 1, **options})


def _builder(model, response="y", **fixed):
    def build(terms, data, response=response, **options):
        return model.from_formula(f"{response} ~ {terms}", data, **{"eval_env": 1, **fixed, **options})

    return build


MODELS = {
    "mixture": _builder(em.MixtureRegression, n_components=1),
    "censored": _builder(em.CensoredRegression, "Tobit(y, left=6)"),
    "normal": _builder(em.MultivariateNormal, "y + v"),
    "random": _builder(em.RandomEffects, groups="id"),
    "gam": _builder(em.GAM),
}


def reloaded(res, remove_data=False, **options):
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    file.seek(0)
    return em.load(file, **options)

"""Additive models: each smoother, some families, and the GLM that is left without smooth terms."""

import numpy as np
import pandas as pd

import emstats as em
from tests.cases import Case
from tests.cases.regression import COUNTS, draw

NO_EM = {"ascent": "local scoring has no EM step, and its penalties change with the weights"}
CURVES = NO_EM | dict.fromkeys(
    ["zero score", "louis"], "the likelihood depends on curves, not on params alone"
)


def simulate(family, rng, n=150):
    x, w = rng.uniform(-1, 1, (2, n))
    w = np.round(0.6 * w + 0.4 * x, 1)
    y = draw(family, 0.5 + 0.2 * np.sin(3 * x) + 0.15 * w**2, rng).astype(float)
    return pd.DataFrame({"y": y, "failures": 20 - y, "x": x, "w": w, "repeats": rng.integers(0, 4, n)})


def case(family, terms, exempt=CURVES, **options):
    response = "y + failures" if family == "binomial" else "y"

    def change_units(frame, factor):
        changed = frame.assign(x=frame.x / factor + 3 / factor, w=frame.w * factor)
        if family in COUNTS:
            return changed, 0.0
        count = frame.repeats.sum() if "freq_weights" in options else len(frame)
        return changed.assign(y=frame.y * factor), -np.log(factor) * count

    return Case(
        f"gam-{family}-{terms.replace(' ', '')}",
        lambda rng: simulate(family, rng),
        lambda frame: em.GAM.from_formula(f"{response} ~ {terms}", frame, family=family, **options),
        change_units,
        exempt=exempt,
    )


CASES = [
    case("gaussian", "s(x) + lo(w)", freq_weights="repeats"),
    case("gaussian", "rmed(x) + w"),
    case("binomial", "s(x, df=4) + rl(w)", link="probit"),
    case("gamma", "ps(x) + s(w, df=3)"),
    case("gaussian", "te(x, w)"),
    case("poisson", "x + w", NO_EM, freq_weights="repeats"),
]

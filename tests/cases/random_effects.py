"""Random intercepts and slopes in unequal groups, by ML and by REML."""

import numpy as np
import pandas as pd

import emstats as em
from tests.cases import Case


def simulate(rng, groups=40):
    """Groups of 1 to 11 rows, so that some have fewer rows than effects."""
    g = rng.permutation(np.repeat(np.arange(groups), rng.integers(1, 12, groups)))
    x, w, noise = rng.normal(size=(3, len(g)))
    b = (rng.normal(size=(groups, 3)) @ np.array([[1.5, 0.3, 0.0], [0.0, 1.0, -0.2], [0.0, 0.0, 0.9]]))[g]
    y = 2 + b[:, 0] + (0.5 + b[:, 1]) * x + b[:, 2] * w + 0.6 * noise
    return pd.DataFrame({"y": y, "x": x, "w": w, "level": rng.normal(size=groups)[g], "g": g})


def case(name, re_formula, reml):
    def build(frame):
        model = em.RandomEffects.from_formula("y ~ x + level", frame, groups="g", re_formula=re_formula)
        return model._with_reml(reml)

    def change_units(frame, factor):
        changed = frame.assign(y=frame.y * factor, x=(frame.x + 3) / factor, w=frame.w * factor)
        # REML is a density of n - 3 contrasts, and its constant has the units of x as well.
        return changed, -np.log(factor) * (len(frame) - 4 * reml)

    return Case(
        f"random-{name}-{'reml' if reml else 'ml'}",
        simulate,
        build,
        change_units,
        lambda model, **options: model.fit(reml=reml, **options),
        brief={"n_starts": 2},
    )


CASES = [
    case("intercept", "~ 1", reml=True),
    case("slope", "~ x", reml=False),
    case("two-slopes", "~ x + w", reml=True),
]

"""Growth mixtures of each covariance, with subjects who differ in their times and their number of visits."""

from functools import partial

import numpy as np
import pandas as pd

import emstats as em
from tests.cases import Case


def simulate(rng, subjects=60, gap=6.0, least=1, most=7):
    """Two classes, `k`. The smaller has the wider effects and the larger sigma. The rows are shuffled."""
    of_row = rng.permutation(np.repeat(np.arange(subjects), rng.integers(least, most + 1, subjects)))
    z, t, (w, noise) = (
        rng.normal(size=subjects),
        rng.uniform(0, 4, len(of_row)),
        rng.normal(size=(2, len(of_row))),
    )
    k = 1 * (0.5 * z + rng.logistic(size=subjects) > 0.5)
    effects = rng.normal(size=(subjects, 2)) @ [[1.0, 0.1], [0.0, 0.5]] * (1 + 0.3 * k[:, None])
    by_subject = {"z": z, "k": k, "repeats": rng.integers(1, 4, subjects), "outcome": rng.normal(k)}
    frame = pd.DataFrame(by_subject).iloc[of_row].rename_axis("id").reset_index()
    level, slope = (effects + np.outer(k, [gap, gap / 4]))[of_row].T
    return frame.assign(t=t, w=w, y=1 + level + (0.5 + slope) * t + 0.7 * w + (0.3 + 0.1 * frame.k) * noise)


def build(frame, formula="y ~ t", **options):
    return em.GrowthMixture.from_formula(formula, frame, **{"groups": "id", "re_formula": "~ t", **options})


def case(name, formula="y ~ t + w", **options):
    def change_units(frame, factor):
        count = frame.repeats.sum() if "freq_weights" in options else len(frame)
        changed = frame.assign(y=frame.y * factor, t=frame.t / factor, w=frame.w * factor, z=frame.z / factor)
        return changed, -count * np.log(factor)

    return Case(
        f"growth-{name}",
        simulate,
        partial(build, formula=formula, **options),
        change_units,
        lambda model, **given: model.fit(**{"n_starts": 4, **given}),
    )


CASES = [
    case("tied-splines-scales", "y ~ bs(t, df=3)", shared="~ w", equal_scale=False),
    case("proportional-freq_weights", covariance="proportional", freq_weights="repeats"),
    case("full-membership-shared", "y ~ t", covariance="full", membership="~ z", shared="~ w"),
]

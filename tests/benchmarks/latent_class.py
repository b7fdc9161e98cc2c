"""Latent classes of binary items, against one start of StepMix, which must be installed.

Our time is for the default search, from the data frame to the standard errors.
"""

import numpy as np
import pandas as pd

import emstats as em
from tests.benchmarks.harness import median_time, run_studies, show


def simulate(rows, items, classes, least, seed=0):
    """Each probability is drawn between `least` and 1 - `least`, and the shares fall evenly."""
    rng = np.random.default_rng(seed)
    shares = np.arange(classes, 0, -1) / (classes * (classes + 1) / 2)
    chances = rng.uniform(least, 1 - least, (classes, items))[rng.choice(classes, rows, p=shares)]
    return pd.DataFrame((rng.random((rows, items)) < chances).astype(int)).add_prefix("item")


def beside_stepmix(rows=100_000, items=20, classes=4, fitted=4, least=0.1, seed=0):
    from stepmix.stepmix import StepMix

    frame = simulate(rows, items, classes, least, seed)

    def ours():
        res = em.LatentClass.from_formula(f"{' + '.join(frame)} ~ 1", frame, n_components=fitted).fit()
        assert res.converged and res.bse.notna().any()
        return res

    seconds, res = median_time(ours)
    peer = StepMix(fitted, measurement="binary", random_state=0, verbose=0, progress_bar=0)
    peer_seconds, _ = median_time(lambda: peer.fit(frame), 1)
    shape = {"rows": rows, "items": items, "true K": classes, "K": fitted, "entropy": round(res.entropy, 2)}
    times = {"seconds": round(seconds, 2), "StepMix": round(peer_seconds, 2)}
    gain = res.llf - peer.score(frame) * rows
    return shape | times | {"ratio": round(peer_seconds / seconds, 1), "llf gain": f"{gain:.2g}"}


def speed():
    show("Five tables (least ratio 5)", [beside_stepmix(seed=seed) for seed in range(5)])


def shapes():
    changes = [
        {"rows": 500, "items": 6, "classes": 3, "fitted": 3},
        {"rows": 2_000, "fitted": 8},
        {"rows": 5_000, "items": 200},
        {"rows": 1_000_000, "items": 10},
        {"least": 0.25},
        {"fitted": 5},
    ]
    show("Other shapes", [beside_stepmix(**change) for change in changes])


if __name__ == "__main__":
    run_studies(__doc__, speed, shapes)

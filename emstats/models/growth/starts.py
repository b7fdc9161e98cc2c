"""Responsibilities from which to start the classes. Subjects are points, (dimensions, subjects)."""

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.partitions import k_means, one_hot, quantile_bands

_KINDS = ("k-means", "bands", "stretched k-means", "spreads", "stretched k-means", "bands")


def propose(
    points: Array,
    spreads: Array | None,
    weights: Array,
    n_components: int,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """Responsibilities (count, classes, subjects) of each kind in turn, and the kinds.

    `spreads` orders the subjects by their variance, if the classes can differ in that.
    """
    usable = [kind for kind in _KINDS if kind != "spreads" or spreads is not None]
    kinds, labels = [usable[start % len(usable)] for start in range(count)], []
    for kind in kinds:
        # The pilot's variance counts that between classes, which shrinks the points just where those differ.
        view = rng.standard_normal((len(points),) * 2) @ points
        if kind.endswith("k-means"):
            labels.append(k_means(points if kind == "k-means" else view, weights, n_components, 1, rng))
        else:
            values = view[0] if spreads is None or kind == "bands" else spreads
            labels.append(quantile_bands(values, weights, rng.dirichlet(np.full(n_components, 3.0), 1)))
    return one_hot(np.concatenate(labels), n_components), kinds

"""Responsibilities from which to start classes of trajectories."""

from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.partitions import k_means, one_hot, quantile_bands

_KINDS = (
    "k-means of curves",
    "k-means",
    "bands",
    "stretched k-means",
    "spreads",
    "stretched k-means",
    "bands",
)


class Departures(NamedTuple):
    """How the subjects, on the last axis, depart from the pilot.

    `scores` are in a class's own coefficients. `curves` are the predicted effects, as points whose distances
    are those of the subjects' curves. `misfit` is the mean square of the whitened residuals.
    """

    scores: Array
    curves: Array
    misfit: Array


def propose(
    departures: Departures,
    by_spread: bool,
    weights: Array,
    n_components: int,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """Responsibilities (count, classes, subjects) of each kind in turn, and the kinds."""
    usable = [kind for kind in _KINDS if by_spread or kind != "spreads"]
    kinds, labels = [usable[start % len(usable)] for start in range(count)], []
    scores, curves, misfit = departures
    for kind in kinds:
        # The pilot's variance counts that between classes, which shrinks the scores just where those differ.
        view = rng.standard_normal((len(scores),) * 2) @ scores
        if "k-means" in kind:
            points = {"k-means of curves": curves, "k-means": scores}.get(kind, view)
            labels.append(k_means(points, weights, n_components, 1, rng))
        else:
            shares = rng.dirichlet(np.full(n_components, 3.0), 1)
            labels.append(quantile_bands(misfit if kind == "spreads" else view[0], weights, shares))
    return one_hot(np.concatenate(labels), n_components), kinds

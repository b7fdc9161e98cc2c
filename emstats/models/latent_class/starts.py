"""Responsibilities from which to start latent classes. Rows are points, (dimensions, rows)."""

import numpy as np
import scipy

from emstats._typing import Array
from emstats.models.mixture.partitions import k_means, one_hot, quantile_bands

_KINDS = ("k-means", "bands", "random profiles", "k-means", "random profiles", "random profiles")


def dependence(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """For each row of `weights`, where the points lie along a random direction of much spread under it."""
    weights = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    directions = rng.standard_normal((len(weights), len(points)))
    for _ in range(rng.integers(2, 8)):
        scores = directions @ points
        scores -= (scores * weights).sum(axis=1, keepdims=True)
        directions = (scores * weights) @ points.T
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    return scores


def propose(
    points: Array, weights: Array, n_components: int, count: int, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Responsibilities (count, classes, rows) of each kind in turn, and the kinds."""
    kinds = [_KINDS[start % len(_KINDS)] for start in range(count)]
    shares = np.empty((count, n_components, len(weights)))
    for kind in dict.fromkeys(kinds):
        chosen = [start for start in range(count) if kinds[start] == kind]
        if kind == "k-means":
            shares[chosen] = one_hot(k_means(points, weights, n_components, len(chosen), rng), n_components)
        elif kind == "bands":
            sizes = rng.dirichlet(np.full(n_components, 4.0), len(chosen))
            labels = quantile_bands(dependence(points, weights[None], rng)[0], weights, sizes)
            shares[chosen] = one_hot(labels, n_components)
        else:
            profiles = rng.standard_normal((len(chosen), n_components, len(points))) / np.sqrt(len(points))
            shares[chosen] = scipy.special.softmax(4 * profiles @ points, axis=1)
    return shares, kinds

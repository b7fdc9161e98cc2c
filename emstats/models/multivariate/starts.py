"""Partitions of the rows from which to start a mixture of normals."""

import itertools

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.partitions import k_means, merged_k_means, one_hot, quantile_bands


def views(standardized: Array, weights: Array, units: Array | None, design: Array | None) -> dict[str, Array]:
    """The points (dimensions, rows) as k-means might see them, by the name of the start."""
    found = {"k-means++": standardized}
    if units is not None and np.ptp(units) > 0.1 * units.max():
        found["k-means, own units"] = standardized * (units / units.max())[:, None]
    if 1 < len(standardized) < len(weights) / 2:
        values, vectors = np.linalg.eigh((standardized * weights) @ standardized.T / weights.sum())
        found["k-means, whitened"] = (vectors / np.sqrt(np.maximum(values, 1e-12))).T @ standardized
    if design is not None:
        found["k-means, with covariates"] = np.vstack([standardized, design])
    return found


def propose(
    points: dict[str, Array], weights: Array, n_components: int, count: int, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Responsibilities (count, components, rows) of each kind in turn, and the kinds."""
    others = ["bands", "k-means++", "nearest random row", "shells", "k-means++", "bands", "random"]
    turns = ["k-means", *points, *others]
    kinds = list(itertools.islice(itertools.cycle(turns), count))
    labels, standardized = np.empty((count, len(weights)), dtype=np.intp), points["k-means++"]
    for kind in dict.fromkeys(kinds):
        chosen = [start for start, other in enumerate(kinds) if other == kind]
        if "k-means" in kind:
            method = k_means if kind in points else merged_k_means
            labels[chosen] = method(points.get(kind, standardized), weights, n_components, len(chosen), rng)
            continue
        for start in chosen:
            labels[start] = _partition(kind, standardized, weights, n_components, rng)
    return one_hot(labels, n_components), kinds


def _partition(
    kind: str, points: Array, weights: Array, n_components: int, rng: np.random.Generator
) -> Array:
    if kind == "random":
        return rng.integers(n_components, size=len(weights))
    if kind == "nearest random row":
        centres = points.T[rng.choice(len(weights), n_components, p=weights / weights.sum())]
        return ((centres**2).sum(axis=1, keepdims=True) - 2 * centres @ points).argmin(axis=0)
    # Shells find components with one centre, and bands those that differ in a single response.
    values = (points**2).sum(axis=0) if kind == "shells" else points[rng.integers(len(points))]
    return quantile_bands(values, weights, rng.dirichlet(np.full(n_components, 4.0), 1))[0]


def direction_to_split(root: Array, rng: np.random.Generator) -> Array:
    """A unit vector of whitened residuals: the longest axis of root root', a response, or any."""
    choice = rng.random()
    if choice < 0.5:
        direction = np.linalg.eigh(root.T @ root)[1][:, -1]
        direction = direction * np.sign((root @ direction)[0] or 1.0)
    else:
        direction = root[rng.integers(len(root))] if choice < 0.8 else rng.standard_normal(len(root)) @ root
    return direction / np.linalg.norm(direction)

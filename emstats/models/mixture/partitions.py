"""Ways to divide units among components, for starting a search. Each makes a batch at once."""

import numpy as np

from emstats._typing import Array


def one_hot(labels: Array, n_components: int) -> Array:
    """Responsibilities (starts, components, units) from labels (starts, units)."""
    return (labels[:, None, :] == np.arange(n_components)[:, None]).astype(float)


def draw_in_proportion(chances: Array, rng: np.random.Generator, draws: int = 1) -> Array:
    """For each row of `chances`, `draws` positions drawn in proportion to them."""
    cumulative = np.cumsum(chances + 1e-300, axis=-1)
    targets = rng.random((len(chances), draws)) * cumulative[:, -1:]
    return np.array(
        [np.searchsorted(row, at) for row, at in zip(cumulative, targets, strict=True)], dtype=np.intp
    )


def k_means(points: Array, weights: Array, n_components: int, count: int, rng: np.random.Generator) -> Array:
    """Labels (count, units) from k-means++ and a few Lloyd steps, on points (dimensions, units)."""
    return _lloyd(points, weights, _spread_centres(points, weights, n_components, count, rng))[0]


def merged_k_means(
    points: Array, weights: Array, n_components: int, count: int, rng: np.random.Generator
) -> Array:
    """The same from too many centres, merged by Ward's criterion, which seldom misses a distant cluster."""
    many = 4 * n_components + 4
    _, centres, masses = _lloyd(points, weights, _spread_centres(points, weights, many, count, rng), steps=2)
    merged = [_ward(own, mass[:, 0], n_components) for own, mass in zip(centres, masses, strict=True)]
    return _lloyd(points, weights, np.array(merged))[0]


def _spread_centres(
    points: Array, weights: Array, number: int, count: int, rng: np.random.Generator
) -> Array:
    squares = (points**2).sum(axis=0)
    centres = np.empty((count, number, len(points)))
    nearest = np.ones((count, points.shape[1]))
    for k in range(number):
        centres[:, k] = points.T[draw_in_proportion(nearest * weights, rng)[:, 0]]
        distance = squares - 2 * centres[:, k] @ points + (centres[:, k] ** 2).sum(axis=1, keepdims=True)
        nearest = np.maximum(distance if k == 0 else np.minimum(nearest, distance), 0)
    return centres


def _lloyd(points: Array, weights: Array, centres: Array, steps: int = 4) -> tuple[Array, Array, Array]:
    """The labels, the centres and their weights."""
    for _ in range(steps):
        labels = ((centres**2).sum(axis=2, keepdims=True) - 2 * centres @ points).argmin(axis=1)
        members = one_hot(labels, centres.shape[1]) * weights
        mass = members.sum(axis=2, keepdims=True)
        centres = np.where(mass > 0, members @ points.T / np.maximum(mass, 1e-300), centres)
    return labels, centres, mass


def _ward(centres: Array, masses: Array, number: int) -> Array:
    """Merge the two centres that add least to the sum of squares, until `number` are left."""
    centres, masses, left = centres.copy(), masses + 1e-100, np.ones(len(masses), dtype=bool)

    def costs_of(k: int) -> Array:
        costs = ((centres - centres[k]) ** 2).sum(axis=1) * masses * masses[k] / (masses + masses[k])
        return np.where(left & (np.arange(len(left)) != k), costs, np.inf)

    squares = (centres**2).sum(axis=1)
    costs = (squares[:, None] + squares - 2 * centres @ centres.T) / (1 / masses[:, None] + 1 / masses)
    np.fill_diagonal(costs, np.inf)
    for _ in range(len(masses) - number):
        kept, gone = divmod(int(costs.argmin()), len(masses))
        masses[kept] += masses[gone]
        centres[kept] += (centres[gone] - centres[kept]) * masses[gone] / masses[kept]
        left[gone], costs[gone], costs[:, gone] = False, np.inf, np.inf
        costs[kept] = costs[:, kept] = costs_of(kept)
    return centres[left]


def quantile_bands(values: Array, weights: Array, shares: Array) -> Array:
    """Labels (starts, units) that cut the sorted `values` into bands with the given shares of weight."""
    order = np.argsort(values, kind="stable")
    position = np.empty(len(values))
    position[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return (position > np.cumsum(shares, axis=1)[:, :-1, None]).sum(axis=1)


def nearest_to_random(points: Array, size: int, rng: np.random.Generator) -> Array:
    """The `size` of the points (dimensions, units) that lie nearest to a random one."""
    centre = points[:, rng.integers(points.shape[1]), None]
    return np.argpartition(((points - centre) ** 2).sum(axis=0), size - 1)[:size]

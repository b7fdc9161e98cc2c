"""Ways to divide units among components, for starting a search. Each makes a batch at once."""

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture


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
    squares = (points**2).sum(axis=0)
    centres = np.empty((count, n_components, len(points)))
    nearest = np.ones((count, points.shape[1]))
    for k in range(n_components):
        centres[:, k] = points.T[draw_in_proportion(nearest * weights, rng)[:, 0]]
        distance = squares - 2 * centres[:, k] @ points + (centres[:, k] ** 2).sum(axis=1, keepdims=True)
        nearest = np.maximum(distance if k == 0 else np.minimum(nearest, distance), 0)
    for _ in range(4):
        labels = ((centres**2).sum(axis=2, keepdims=True) - 2 * centres @ points).argmin(axis=1)
        members = one_hot(labels, n_components) * weights
        mass = members.sum(axis=2, keepdims=True)
        centres = np.where(mass > 0, members @ points.T / np.maximum(mass, 1e-300), centres)
    return labels


def quantile_bands(values: Array, weights: Array, shares: Array) -> Array:
    """Labels (starts, units) that cut the sorted `values` into bands with the given shares of weight."""
    order = np.argsort(values, kind="stable")
    position = np.empty(len(values))
    position[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return (position > np.cumsum(shares, axis=1)[:, :-1, None]).sum(axis=1)


def rearrangements(
    mixture: Mixture, block: Block, theta: Array, count: int, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Starts that remove one component of a fit, leaving K - 1, and put it back somewhere else.

    It takes a part of another component, or the units that the rest explain worst. Other starts let
    two components trade places in a part of the covariates' range, as where lines cross.
    """
    joint = np.maximum(mixture.log_joint(block, theta[None])[2][0], -1e300)
    n_components = len(joint)
    residuals = (
        block.to_units(mixture.components.residuals(block, mixture.split(theta)[0], rng)) / block.sizes
    )
    responsibilities, kinds = np.empty((count, *joint.shape)), []
    # Removing the least needed component is the likeliest to pay, so it gets most turns.
    total = np.logaddexp.reduce(joint, axis=0)
    rests = [np.logaddexp.reduce(np.delete(joint, k, axis=0), axis=0) for k in range(n_components)]
    weakest = int(np.argmin([block.total(np.minimum(total - rest, 1e12)) for rest in rests]))
    for start, shares in enumerate(responsibilities):
        if start % 5 in (2, 4) and (region := mixture.components.region(block, rng)) is not None:
            inside = block.to_units(region.astype(float)) > block.sizes / 2
            pair = rng.permutation(n_components)[:2]
            shares[:] = np.exp(joint - total)
            shares[pair] = np.where(inside, shares[pair[::-1]], shares[pair])
            kinds.append("swap")
            continue
        removed = weakest if start % 3 != 2 else int(rng.integers(n_components))
        shares[:] = np.exp(np.minimum(joint - rests[removed], 0.0))
        shares[removed] = 0
        if start % 5 == 0:
            own = np.take_along_axis(residuals, shares.argmax(axis=0)[None], axis=0)[0]
            fewest = int(np.ceil((mixture.components.free_rows + 1) / block.sizes.mean()))
            taken = _worst_fitted(rests[removed] / block.sizes, own, fewest, start == 0, rng)
            shares[:, taken] = 0
            shares[removed, taken] = 1
        else:
            others = np.delete(np.arange(n_components), removed)
            divided = int(others[(start // 2) % len(others)])
            taken = _part_of(residuals[divided], shares[divided], rng)
            shares[removed], shares[divided] = shares[divided] * taken, shares[divided] * ~taken
        kinds.append("worst-fitted rows" if start % 5 == 0 else "split")
    return responsibilities, kinds


def _worst_fitted(
    fit: Array, residual: Array, fewest: int, narrowest: bool, rng: np.random.Generator
) -> Array:
    """Units of the lowest density: the `fewest` that will do, or a random number, perhaps on one side."""
    if narrowest:
        return np.argsort(fit)[:fewest]
    candidates = np.where(residual * rng.choice([-1, 0, 1]) >= 0, fit, np.inf)
    return np.argsort(candidates)[: int(fewest * max(0.15 * len(fit) / fewest, 1) ** rng.random())]


def _part_of(residual: Array, share: Array, rng: np.random.Generator) -> Array:
    """The units on one side of a cut through a component, or those nearer its centre."""
    values = np.abs(residual) if rng.random() < 0.3 else residual
    order = np.argsort(values)
    cumulative = np.cumsum(share[order])
    return values < values[order[np.searchsorted(cumulative, rng.uniform(0.15, 0.85) * cumulative[-1])]]

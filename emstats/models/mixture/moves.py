"""Starts made from fits: responsibilities (components, units) in which something has been moved.

References
----------
Ueda, Nakano, Ghahramani and Hinton (2000), SMEM algorithm for mixture models, Neural Comput. 12.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Pool
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture

# Of a smaller neighbour's components, this many are split in turn.
_MOST_SPLITS = 4


def _normalized(log_joint: Array) -> Array:
    shares = np.exp(log_joint - log_joint.max(axis=0))
    return shares / shares.sum(axis=0)


class Parent:
    """A fit, as the units of one block see it. `joint` is log p(unit, component)."""

    def __init__(self, mixture: Mixture, block: Block, theta: Array, rng: np.random.Generator) -> None:
        self.components, self.block, self.rng = mixture.components, block, rng
        self.own = mixture.split(theta)[0]
        self.joint = np.maximum(mixture.log_joint(block, theta[None])[2][0], -1e300)
        self.posterior = _normalized(self.joint)

    @cached_property
    def residuals(self) -> Array:
        return (
            self.block.to_units(self.components.residuals(self.block, self.own, self.rng)) / self.block.sizes
        )

    @cached_property
    def by_need(self) -> Array:
        """The components, from the one that would be least missed."""
        return np.argsort(self.block.total(-np.log(np.maximum(1 - self.posterior, 1e-12))))

    def spare(self) -> int:
        """A component to remove. The least needed is the likeliest to pay, so it gets most turns."""
        return int(self.by_need[0] if self.rng.random() < 0.4 else self.rng.integers(len(self.joint)))

    def without(self, removed: int) -> "Vacancy":
        joint = self.joint.copy()
        joint[removed] = -np.inf
        return Vacancy(self, joint, self.residuals, removed)

    def with_room(self, place: int) -> "Vacancy":
        return Vacancy(
            self,
            np.insert(self.joint, place, -np.inf, axis=0),
            np.insert(self.residuals, place, 0, axis=0),
            place,
        )


class Vacancy:
    """A fit in which the component at `place` has no units. Each method gives it some."""

    def __init__(self, parent: Parent, joint: Array, residuals: Array, place: int) -> None:
        self.components, self.block, self.rng = parent.components, parent.block, parent.rng
        self.joint, self.residuals, self.place = joint, residuals, place
        self.shares, self.others = _normalized(joint), np.delete(np.arange(len(joint)), place)
        self.fewest = int(np.ceil((self.components.free_rows + 1) / self.block.sizes.mean()))

    @property
    def fit(self) -> Array:
        """How well the other components explain each unit, per row."""
        return self.joint.max(axis=0) / self.block.sizes

    def _taking(self, units: Array) -> Array:
        shares = self.shares.copy()
        shares[:, units] = 0
        shares[self.place, units] = 1
        return shares

    def _some_number(self, share: float) -> int:
        """From the fewest units that will do to this share of all, evenly on a log scale."""
        return int(self.fewest * max(share * self.block.n_units / self.fewest, 1) ** self.rng.random())

    def split(self, divided: int | None = None, cut: float | None = None) -> Array:
        """The units on one side of a cut through another component, or those nearer its centre."""
        divided = int(self.rng.choice(self.others)) if divided is None else divided
        values, share = self.residuals[divided], self.shares[divided]
        values = np.abs(values) if cut is None and self.rng.random() < 0.3 else values
        order = np.argsort(values)
        cumulative = np.cumsum(self.block.weighted(share)[order])
        position = np.searchsorted(cumulative, (cut or self.rng.uniform(0.15, 0.85)) * cumulative[-1])
        taken, shares = values < values[order[position]], self.shares.copy()
        shares[self.place], shares[divided] = share * taken, share * ~taken
        return shares

    def worst_fitted(self, fewest: bool = False) -> Array:
        """Units of the lowest density: the `fewest` that will do, or a random number, perhaps on one side."""
        if fewest or self.rng.random() < 0.2:
            return self._taking(np.argsort(self.fit)[: self.fewest])
        own = np.take_along_axis(self.residuals, self.shares.argmax(axis=0)[None], axis=0)[0]
        candidates = np.where(own * self.rng.choice([-1, 0, 1]) >= 0, self.fit, np.inf)
        return self._taking(np.argsort(candidates)[: self._some_number(0.15)])

    def cluster(self) -> Array:
        """Units that lie close together, somewhere at random."""
        size = max(int(self.block.n_units / len(self.joint) * self.rng.uniform(0.1, 0.8)), 2 * self.fewest)
        return self._taking(
            self.components.cluster(self.block, min(size, self.block.n_units - 1), self.fit, self.rng)
        )


def _cross(parent: Parent, other: Parent) -> Array:
    """Components of `other` take the places of those that they overlap most."""
    overlap, joint = (
        np.nan_to_num(parent.block.weighted(parent.posterior) @ other.posterior.T),
        parent.joint.copy(),
    )
    for k in parent.rng.permutation(len(joint))[: parent.rng.integers(1, len(joint))]:
        partner = overlap[k].argmax()
        joint[k], overlap[:, partner] = other.joint[partner], -1
    return _normalized(joint)


def _graft(parent: Parent, other: Parent) -> Array:
    """A component of `other` that is like none of the parent's takes the place of a spare one."""
    lengths = [np.linalg.norm(fit.posterior, axis=1) + 1e-300 for fit in (parent, other)]
    likeness = (parent.posterior @ other.posterior.T / np.outer(*lengths)).max(axis=0)
    donor = np.argmax((1 - likeness) * parent.rng.random(len(likeness)))
    joint = parent.joint.copy()
    joint[parent.spare()] = other.joint[donor]
    return _normalized(joint)


def _trade(parent: Parent) -> Array:
    """Two components trade places in a part of the covariates' range, as where lines cross."""
    block, shares = parent.block, parent.posterior.copy()
    if (region := parent.components.region(block, parent.rng)) is None:
        return parent.without(parent.spare()).split()
    inside = block.to_units(region.astype(float)) > block.sizes / 2
    pair = parent.rng.permutation(len(shares))[:2]
    shares[pair] = np.where(inside, shares[pair[::-1]], shares[pair])
    return shares


def _shake(parent: Parent) -> Array:
    """Each unit draws its component from a flattened posterior, so that the doubtful ones move."""
    noise = parent.rng.gumbel(size=parent.joint.shape)
    heat = np.sqrt(parent.components.size * parent.block.sizes) * np.exp(parent.rng.uniform(0.3, 2.0))
    return np.eye(len(noise))[:, (parent.joint + heat * noise).argmax(axis=0)]


def _nudge(parent: Parent) -> Array:
    """A few units go to other components, with weight enough to draw those towards them."""
    shares, rng = parent.posterior.copy(), parent.rng
    units = rng.choice(shares.shape[1], min(rng.integers(1, 6), shares.shape[1]), replace=False)
    targets = np.argmax((1 - shares[:, units]) * rng.random((len(shares), len(units))), axis=0)
    shares[:, units] = 0
    shares[targets, units] = 1 + shares.sum(axis=1)[targets] * rng.uniform(0, 0.3)
    return shares


def _subset(parent: Parent) -> Array:
    """Some components are fitted to a few of their own units."""
    shares, rng = parent.posterior.copy(), parent.rng
    fewest = (parent.components.free_rows + 1) / parent.block.sizes.mean()
    for k in rng.permutation(len(shares))[: rng.integers(1, len(shares) + 1)]:
        mass = shares[k].sum()
        kept = shares[k] * (mass * rng.random(shares.shape[1]) < fewest * rng.uniform(1.2, 4))
        shares[k] = kept * mass / max(kept.sum(), 1e-3)
    return shares


_MOVES: dict[str, Callable[[Parent], Array]] = {
    "split": lambda parent: parent.without(parent.spare()).split(),
    "worst-fitted rows": lambda parent: parent.without(parent.spare()).worst_fitted(),
    "cluster": lambda parent: parent.without(parent.spare()).cluster(),
    "trade": _trade,
    "shake": _shake,
    "nudge": _nudge,
    "subset": _subset,
}
_PAIRINGS = {"cross": _cross, "graft": _graft}
_TURNS = (
    *("worst-fitted rows", "split", "cluster", "trade", "graft", "shake"),
    *("split", "cross", "nudge", "cluster", "trade", "subset"),
)


def rearrangements(
    mixture: Mixture, block: Block, pool: Pool, count: int, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """`count` starts from the fits in `pool`, by each kind of move in turn, and their kinds."""

    @cache
    def parent(rank: int) -> Parent:
        return Parent(mixture, block, pool.thetas[rank], rng)

    best, size, first = parent(0), len(pool.thetas), rng.integers(len(_TURNS))
    # The surest way to a rare component, so it always has the first turn.
    starts, kinds = [best.without(int(best.by_need[0])).worst_fitted(fewest=True)], [_TURNS[0]]
    for turn, rank in enumerate(rng.choice(size, count - 1, p=pool.chances).tolist()):
        kind = _TURNS[(first + turn) % len(_TURNS)]
        if kind in _PAIRINGS and size > 1:
            other = (rank + int(rng.integers(1, size))) % size
            starts.append(_PAIRINGS[kind](parent(rank), parent(other)))
        else:
            kind = kind if kind in _MOVES else "split"
            starts.append(_MOVES[kind](parent(rank)))
        kinds.append(kind)
    return np.array(starts), kinds


def adaptations(parent: Parent, kinds: Sequence[object]) -> tuple[list[Array], str]:
    """Starts for components of these `kinds` from a fit with as many, one fewer or one more."""
    own, wanted = list(parent.components.kinds), list(kinds)
    if own == wanted:
        return [parent.posterior], "neighbour"
    if removable := [k for k in parent.by_need if own[:k] + own[k + 1 :] == wanted]:
        return [np.delete(parent.without(k).shares, k, axis=0) for k in removable], "neighbour, merged"
    for place in reversed(range(len(wanted))):
        if wanted[:place] + wanted[place + 1 :] == own:
            vacancy = parent.with_room(place)
            largest = np.argsort(-vacancy.shares.sum(axis=1))[: min(len(own), _MOST_SPLITS)]
            splits = [vacancy.split(int(k), cut=0.5) for k in largest]
            return [*splits, vacancy.worst_fitted(fewest=True)], "neighbour, split"
    return [], "neighbour"

"""A mixture and its blocks, as a problem for the engine."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks, add, itself
from emstats.engine.problem import Curvature, Pool, Problem, Starts, Thinness
from emstats.engine.record import rounding
from emstats.engine.reserve import MOST_NEWTON_PARAMETERS
from emstats.models.mixture.block import BLOCK_ROWS, Block, join
from emstats.models.mixture.components import Components
from emstats.models.mixture.labels import best_order, indicators
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import EqualShares
from emstats.models.mixture.moves import Parent, adaptations, rearrangements
from emstats.models.mixture.prior import Prior
from emstats.models.mixture.sampling import (
    bootstrap_sample,
    distant_sample,
    idle_directions,
    sampled_curvature,
    screening_sample,
)
from emstats.models.mixture.thinness import thinness

# Starts are evaluated together for as long as their arrays stay near this many entries.
_BATCH_ENTRIES = 40_000
_START_ROWS = 5_000
_MANY_COMPONENTS = 5
_FEWEST_FOR_INFORMATION = 200_000
# A component with less than this chance to be in the data is on its way out of the truncation limits.
# One alone has no share to keep in step, so it moves faster, and can be followed further.
_GONE, _GONE_ALONE = 1e-9, 1e-100


class Extent(NamedTuple):
    """How much there is of some blocks. `effort` is the rows times their relative cost."""

    n_rows: int
    n_units: int
    size: float
    row_weight: float
    n_light: int
    effort: float
    n_unlabelled: int
    n_sampled: int

    @classmethod
    def of(cls, block: Block, components: Components) -> "Extent":
        weights = block.unit_weights
        return cls(
            block.n_rows,
            block.n_units,
            float(weights.sum()),
            float(block.row_weights.sum()),
            int(((weights > 0) & (weights < 1)).sum()),
            block.n_rows * components.relative_cost(block),
            block.n_units if block.labels is None else int((block.labels < 0).sum()),
            block.n_units * (block.counts is not None),
        )


def _closing_sums(block: Block, mixture: Mixture, theta: Array) -> tuple:
    """The curvature, and what else is wanted of a maximum."""
    return mixture.curvature(block, theta), mixture.entropy(block, theta), mixture.shares(block, theta)


def _fit_of_labels(block: Block, mixture: Mixture, theta: Array) -> Array:
    """The log-likelihood that the units of each label would have in each component."""
    assert block.labels is not None
    known = block.take(np.flatnonzero(block.labels >= 0)) if (block.labels >= 0).any() else block
    joint = mixture.log_joint(replace(known, labels=None), theta[None])[2][0]
    return known.weighted(indicators(known, len(joint))) @ np.fmax(joint, -1e12).T


def _weighted_scores(
    build: Callable[[Any], Iterable[Block]], mixture: Mixture, theta: Array, rows: Any
) -> Array:
    return np.concatenate(
        [block.weighted(mixture.unit_scores(block, theta)) for block in build(rows)], axis=1
    )


def _weights(block: Block) -> Array:
    return block.unit_weights


class MixtureProblem(Problem):
    """The log-likelihood of `mixture` on `blocks`, plus that of any imaginary rows."""

    prior: Prior | None = None
    can_have_far_rows = True

    def __init__(
        self,
        mixture: Mixture,
        blocks: Blocks,
        newton_is_affordable: bool = True,
        extent: Extent | None = None,
    ) -> None:
        self.mixture, self.blocks, self.n_params = mixture, blocks, mixture.n_params
        self._newton_pays_in_memory = newton_is_affordable
        # Beside the reading of distant rows, the information costs little.
        self.newton_is_affordable = newton_is_affordable or (
            not blocks.in_memory and self.n_params <= MOST_NEWTON_PARAMETERS
        )
        self.n_components, self.advice = mixture.components.n_components, mixture.components.advice
        self.start_advice = mixture.components.start_advice
        extent = extent or cast(Extent, blocks.reduce(Extent.of, mixture.components))
        self.n_rows, self.n_units, self.size, self.row_weight = extent[:4]
        self.shares_give_sizes = mixture.shares_give_sizes and not extent.n_sampled
        self.has_light_units, self.n_unlabelled = extent.n_light > 0, extent.n_unlabelled
        self._effort = extent.effort
        # By the bytes of theta: the entropy and the shares, where a pass over distant blocks has found them.
        self._sums: dict[bytes, tuple[tuple[float, float], Array]] = {}
        per_component = 18 if self.n_rows <= 1000 else 8
        is_plain = self.n_components == 1 or not self.n_unlabelled
        self.default_starts = 1 if is_plain else max(per_component * self.n_components, 24)
        # Thirty numbers for each parameter, where a row has one for each response.
        self.sample_rows = int(np.clip(30 * self.n_params / mixture.components.size, 1200, 20_000))

    @property
    def in_memory(self) -> bool:
        return self.blocks.in_memory

    @property
    def cost(self) -> float:
        return self._effort * (self.n_params + 10 * self.n_components)

    def on_blocks(self, blocks: Blocks) -> "MixtureProblem":
        # Newton's method may have been called from its reserve since this problem was made.
        pays = self.newton_is_affordable if self.in_memory else self._newton_pays_in_memory
        problem = type(self)(self.mixture, blocks, pays)
        return problem.with_prior(self.prior.rows) if self.prior else problem

    def with_prior(self, rows: float) -> Self:
        """The problem whose maximum is the posterior mode, given this many imaginary rows."""
        problem = copy.copy(self)
        problem.prior = Prior(self.mixture, rows, self.blocks, self.size) if rows else None
        return problem

    def _log_prior(self, thetas: Array) -> Any:
        return self.prior.statistics(thetas)[0] if self.prior else 0.0

    def _batches(self, thetas: Array) -> list[Array]:
        size = max(_BATCH_ENTRIES // (self.n_components * max(min(self.n_rows, BLOCK_ROWS), 1)), 1)
        # Each pass over distant blocks has a fixed cost, so there the starts go together.
        size = size if self.in_memory else len(thetas)
        return [thetas[first : first + size] for first in range(0, len(thetas), size)]

    def batched(self, function: Callable[[Block, Mixture, Array], Array], thetas: Array) -> Array:
        """The sum over blocks of a function that gives one number for each start."""
        return np.concatenate([self.blocks.reduce(function, self.mixture, t) for t in self._batches(thetas)])

    def objective(self, thetas: Array) -> Array:
        values = [self.blocks.reduce(self.mixture.objective, part) for part in self._batches(thetas)]
        return np.concatenate(values) + self._log_prior(thetas)

    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        values, updates = [], []
        for part in self._batches(thetas):
            of_rows = self.blocks.reduce(self.mixture.statistics, part)
            # A mixture may have further statistics, to which a prior adds nothing.
            value, *statistics = add(of_rows[:3], self.prior and self.prior.statistics(part)) + of_rows[3:]
            values.append(value)
            updates.append(self.mixture.maximize(part, *statistics))
        return np.concatenate(values), np.concatenate(updates)

    def score(self, theta: Array) -> tuple[float, Array]:
        return add(self.blocks.reduce(self.mixture.score, theta), self.prior and self.prior.score(theta))

    def curvature(self, theta: Array) -> Curvature:
        if self.in_memory or self.n_components == 1:
            curvature = self.blocks.reduce(self.mixture.curvature, theta)
        else:
            curvature, entropy, shares = self.blocks.reduce(_closing_sums, self.mixture, theta)
            self._sums[theta.tobytes()] = entropy, shares / self.size
        return self._plus_prior(curvature, theta)

    def rough_curvature(self, theta: Array) -> Curvature:
        # With the information of this share of the units, one more step still meets the tolerance.
        share = 0.4 * self.n_params**2 / np.sqrt(self.n_units)
        share = max(share, _FEWEST_FOR_INFORMATION / self.n_units)
        if share > 0.5:
            return self.curvature(theta)
        per_weight = share * self.n_units / self.size
        return self._plus_prior(self.blocks.reduce(sampled_curvature, self.mixture, theta, per_weight), theta)

    def _plus_prior(self, curvature: Curvature, theta: Array) -> Curvature:
        return add(curvature, self.prior and self.prior.curvature(theta))

    def entropy(self, theta: Array) -> tuple[float, float]:
        """See `Mixture.entropy`."""
        known = self._sums.get(theta.tobytes())
        return known[0] if known else self.blocks.reduce(self.mixture.entropy, theta)

    def unit_scores(self, theta: Array) -> tuple[Array, Array]:
        scores = np.concatenate(self.blocks.gather(self.mixture.unit_scores, theta), axis=1)
        return scores, np.concatenate(self.blocks.gather(_weights))

    def scorer(self, theta: Array) -> Callable[[Any], Array]:
        return partial(_weighted_scores, cast(Any, self.blocks).build, self.mixture, theta)

    def score_products(self, theta: Array) -> Array:
        return self.blocks.reduce(self.mixture.score_products, theta)

    def score_variance(self, theta: Array) -> Array:
        return self.blocks.reduce(self.mixture.sampled_score_products, theta)

    def scoring_information(self, theta: Array) -> tuple[Array, str]:
        expected = None
        if self.n_components == 1:
            expected = self.blocks.reduce(self.mixture.components.expected_information, theta)
        return super().scoring_information(theta) if expected is None else (expected, "expected (Fisher)")

    @cached_property
    def joined(self) -> Block:
        """All units in one block, sorted so that random starts do not depend on the order of the rows."""
        block = join(self.blocks.gather(itself))
        distance = block.to_units(self.mixture.components.unusualness(block))
        return block.take(np.argsort(distance.astype(np.float32), kind="stable"))

    def _start_block(self, rng: np.random.Generator) -> Block:
        return self.sample(max(_START_ROWS, self.sample_rows), rng).joined

    def _initialize(self, block: Block, responsibilities: Array, kinds: list[str]) -> Starts:
        thetas = [self.mixture.initialize(block, part) for part in self._batches(responsibilities)]
        return Starts(np.concatenate(thetas), kinds)

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        block = self._start_block(rng)
        if self.n_components == 1:
            return self._initialize(block, np.ones((count, 1, block.n_units)), ["all rows"] * count)
        responsibilities, kinds = self.mixture.components.propose(block, count, rng)
        if block.labels is not None and (known := indicators(block, self.n_components)).any(axis=1).all():
            # A trace of the other units keeps a component with few labels from starting as a spike.
            responsibilities[0], kinds[0] = known.sum(axis=1).min() / (10 * block.n_units), "known labels"
        return self._initialize(block, responsibilities, kinds)

    def restarts(self, pool: Pool, count: int, rng: np.random.Generator) -> Starts:
        if self.n_components == 1:
            return self.starts(count, rng)
        block = self._start_block(rng)
        return self._initialize(block, *rearrangements(self.mixture, block, pool, count, rng))

    def borrowed(self, neighbour: tuple[Mixture, Array], rng: np.random.Generator) -> Starts:
        block = self._start_block(rng)
        starts, kind = adaptations(
            Parent(neighbour[0], block, neighbour[1], rng), self.mixture.components.kinds
        )
        if not starts:
            return super().borrowed(neighbour, rng)
        return self._initialize(block, np.array(starts), [kind] * len(starts))

    def levelled(self) -> "MixtureProblem | None":
        """With equal shares and spreads, a component that loses its units at first lives to find others."""
        components = self.mixture.components.levelled()
        if components is None or self.n_components < _MANY_COMPONENTS or self.mixture.membership.n_labelled:
            return None
        mixture = replace(self.mixture, components=components, membership=EqualShares(self.n_components))
        return MixtureProblem(mixture, self.blocks)

    def as_neighbour(self, theta: Array) -> tuple[Mixture, Array]:
        return self.mixture, theta

    def sample(self, rows: int, rng: np.random.Generator, guide: Array | None = None) -> "MixtureProblem":
        units = max(rows * self.n_units / self.n_rows, 50 * self.n_components)
        if units > self.n_units / 2:
            # They are no more than twice the sample, and are about to be read again and again.
            self.blocks.fetch()
            return self
        draw = screening_sample if self.in_memory else distant_sample
        return self.on_blocks(Blocks(draw(self.mixture, self.blocks, self.size, units, rng, guide).split()))

    def resample(self, rng: np.random.Generator) -> "MixtureProblem":
        return self.on_blocks(bootstrap_sample(self.blocks, rng))

    def idle_directions(self, theta: Array) -> Array:
        return idle_directions(self.mixture, self.blocks, theta)

    def relabelled(self, theta: Array) -> Array:
        if not self.mixture.membership.n_labelled:
            return theta
        merits = self.blocks.reduce(_fit_of_labels, self.mixture, theta)
        return self.mixture.permute(theta, best_order(merits, self.mixture.components.kinds))

    def shares(self, thetas: Array) -> Array:
        """The mixing proportions of one start or of each, averaged over the units."""
        if self.mixture.membership.names is None:
            return self.mixture.shares(Block({}, 1), thetas)
        if known := self._sums.get(thetas.tobytes()):
            return known[1].reshape(*thetas.shape[:-1], -1)
        return self.blocks.reduce(self.mixture.shares, thetas) / self.size

    def collapsed(self, thetas: Array) -> Array:
        return self.mixture.components.collapsed(self.mixture.split(thetas)[0])

    def has_run_off(self, theta: Array) -> bool:
        least = _GONE if self.n_components > 1 else _GONE_ALONE
        return bool(self.mixture.chances_seen(self.blocks, theta[None]).min() < least)

    def thinness(self, thetas: Array) -> list[Thinness | None]:
        return thinness(self, thetas)

    def order_by_share(self, theta: Array) -> Array:
        """Falling shares, among components of one kind."""
        shares, kinds = self.shares(theta), self.mixture.kinds
        order = np.arange(self.n_components)
        for kind in set(kinds):
            places = np.array([k for k, other in enumerate(kinds) if other == kind])
            order[places] = places[np.argsort(-shares[places], kind="stable")]
        return order

    def canonical(self, theta: Array) -> Array:
        order = self.order_by_share(theta)
        canonical = self.mixture.permute(theta, order)
        if known := self._sums.get(theta.tobytes()):
            self._sums[canonical.tobytes()] = known[0], known[1][order]
        return canonical

    def reorder(self, curvature: Curvature, theta: Array, canonical: Array) -> Curvature | None:
        # Relabelling is linear, so its inverse is a change of variables that costs no pass.
        inverse = np.argsort(self.order_by_share(theta))
        change = np.array([self.mixture.permute(axis, inverse) for axis in np.eye(self.n_params)])
        value, score, observed, complete = curvature
        return Curvature(value, change @ score, change @ observed @ change.T, change @ complete @ change.T)

    def align(self, theta: Array, reference: Array) -> Array:
        overlap = self.blocks.reduce(self.mixture.overlap, np.array([reference, theta]))
        return self.mixture.permute(theta, best_order(overlap, self.mixture.kinds))

    def variational_step(self, theta: Array) -> tuple[Array, float]:
        (value,), (update,) = self.em_step(theta[None])
        if not np.isfinite(update).all():
            return update, np.nan
        # A scoring step only approximates the maximum, and is halved until the bound does not fall.
        for _ in range(30):
            bound = self._bound_after(theta, update)
            if bound >= value - rounding(value):
                return update, bound
            update = (theta + update) / 2
        return theta, value

    def _bound_after(self, theta: Array, update: Array) -> float:
        bound = self.blocks.reduce(self.mixture.bound_after, theta, update)
        return float(bound + np.sum(self._log_prior(update[None])))

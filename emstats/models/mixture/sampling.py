"""Samples of a mixture's units: for screening starts, and for the bootstrap."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.problem import Curvature
from emstats.models.mixture.block import Block, join, weighing
from emstats.models.mixture.likelihood import Mixture

# Not a seed that data are simulated with.
_INFORMATION_SEED = 5_308_417_629


def _priority(block: Block, mixture: Mixture, guide: Array | None) -> Array:
    """A non-negative measure of how much each unit would be missed from a sample."""
    if guide is None:
        values = block.to_units(mixture.components.unusualness(block))
        return np.square(values if block.starts is None else values / block.sizes)
    # Rows that the guide explains badly, or by a rare component, have a low density.
    fit = mixture.log_joint(block, guide[None])[2][0].max(axis=0)
    fit = fit if block.starts is None else fit / block.sizes
    misfit = np.fmin(np.fmax(np.median(fit[:: 1 + len(fit) // 500]) - fit, 0), 30)
    return misfit * misfit * misfit


def _prioritized(block: Block, mixture: Mixture, guide: Array | None, most: float) -> tuple[Block, Array]:
    return block, block.weighted(np.minimum(_priority(block, mixture, guide), most))


def _total_priority(pair: tuple[Block, Array]) -> float:
    return float(pair[1].sum())


def _draw(pair: tuple[Block, Array], per_weight: float, per_priority: float, seed: int) -> Block:
    block, priority = pair
    weights = block.unit_weights
    chance = np.minimum(per_weight * weights + per_priority * priority, 1.0)
    chosen = np.flatnonzero(np.random.default_rng([seed, block.key]).random(block.n_units) < chance)
    return replace(block.take(chosen), weights=weights[chosen] / chance[chosen])


def screening_sample(
    mixture: Mixture,
    blocks: Blocks,
    size: float,
    units: float,
    rng: np.random.Generator,
    guide: Array | None,
    pilot: Blocks | None = None,
) -> Block:
    """About `units` units, a quarter of them chosen for being unusual, weighted to stand for all.

    A plain sample would lose a rare component or a rare level of a factor. A `pilot` stands for the blocks,
    and saves the pass that adds up their priorities.
    """
    # Priorities average about 1, so past this a unit is sure to be drawn, and would only crowd out others.
    ranking = _prioritized, mixture, guide, 32 * size / units if guide is None else np.inf
    prioritized = blocks.map(*ranking)
    whole = (pilot.map(*ranking) if pilot else prioritized).reduce(_total_priority)
    per_priority = 0.25 * units / max(whole, 1e-300)
    return _as_sample(prioritized.gather(_draw, 0.75 * units / size, per_priority, int(rng.integers(2**63))))


def distant_sample(
    mixture: Mixture, blocks: Blocks, size: float, units: float, rng: np.random.Generator, guide: Array | None
) -> Block:
    """As `screening_sample`. The master sample serves unless it is too small, or there is a `guide`."""
    if not (parts := blocks.master_sample().blocks):
        return screening_sample(mixture, blocks, size, units, rng, guide)
    whole = join(parts)
    master = Blocks(whole.split())
    if guide is not None or units > 3 * whole.n_units:
        return screening_sample(mixture, blocks, size, units, rng, guide, master)
    if units < whole.n_units / 2:
        return screening_sample(mixture, master, size, units, rng, None)
    return _as_sample([whole])


def _as_sample(blocks: Sequence[Block]) -> Block:
    """One block whose weights average 1, so that its likelihood is of the size of its evidence."""
    sample = join(blocks)
    return replace(sample, weights=sample.unit_weights / sample.unit_weights.mean(), is_sample=True)


def sampled_curvature(block: Block, mixture: Mixture, theta: Array, per_weight: float) -> Curvature:
    """The exact score, with the information of some units: the unusual, and others by this chance."""
    some = _draw(_prioritized(block, mixture, None, np.inf), per_weight, per_weight / 8, _INFORMATION_SEED)
    matrices = mixture.curvature(some, theta)[2:] if some.n_units else np.zeros((2, len(theta), len(theta)))
    return Curvature(*mixture.score(block, theta), *matrices)


def _weight(block: Block) -> tuple[int, float]:
    return block.key, float(block.unit_counts.sum())


def _redraw(block: Block, counts: dict[int, int], seed: int) -> Block:
    weights = block.unit_counts
    chances = weights / weights.sum() if weights.any() else weights
    drawn = np.random.default_rng([seed, block.key]).multinomial(counts[block.key], chances)
    return replace(
        block,
        **weighing(drawn.astype(float), None if block.counts is None else np.asarray(block.sampling_weights)),
    )


def bootstrap_sample(blocks: Blocks, rng: np.random.Generator) -> Blocks:
    """The same rows, weighted by how often each unit is drawn with replacement."""
    keys, weights = zip(*blocks.gather(_weight), strict=True)
    counts = rng.multinomial(round(sum(weights)), np.array(weights) / sum(weights))
    return blocks.map(_redraw, dict(zip(keys, counts.tolist(), strict=True)), int(rng.integers(2**63)))


def _grams(block: Block, mixture: Mixture, theta: Array) -> tuple[Array | None, Array | None]:
    """Of each component's design under its responsibilities, and of the membership's."""
    design, own, mixing = mixture.components.covariates(block), None, None
    if design is not None and len(design) > 1:
        weights = block.to_rows(block.weighted(mixture.expect(block, theta[None]).posterior[0]))
        own = (weights[:, None] * design) @ design.T
    if mixture.membership.names is not None:
        design = mixture.membership.design(block)
        mixing = block.weighted(design) @ design.T
    return own, mixing


def idle_directions(mixture: Mixture, blocks: Blocks, theta: Array) -> Array:
    """The directions of theta, one per column, that the designs lack in these units."""
    components, (own, mixing) = mixture.components, blocks.reduce(_grams, mixture, theta)
    parts = []
    if own is not None:
        parts += [
            (gram, components.size, at) for gram, at in zip(own, components.indices, strict=True) if len(at)
        ]
    if mixing is not None:
        parts.append((mixing, components.n_components - 1, np.arange(components.n_params, len(theta))))
    directions = [np.empty((len(theta), 0))]
    for gram, copies, positions in parts:
        values, vectors = np.linalg.eigh(gram)
        lacking = np.kron(np.eye(copies), vectors[:, values <= 1e-12 * values[-1]])
        directions.append(np.zeros((len(theta), lacking.shape[1])))
        directions[-1][positions[: len(lacking)]] = lacking
    return np.hstack(directions)

"""The guard that keeps a penalised path off spikes, which many columns make easy to reach.

It takes one pass, so it can be applied at every point. The fit that is chosen is then held to the
rule for thin components as well.

A component can pass exactly through any `free_rows` rows, so those are no evidence for it, and the
search was free to choose them. One that is over 8 times narrower than the widest is kept only if,
with its best `free_rows` rows set aside, the log-likelihood that it adds exceeds

    log(ratio of widths) + free_rows * log(1 / share).

The second term is waived if the rows set aside lie so far out that the other components would not
give one such row in the whole sample, for then there was no choice. A spike owes its gain to
narrowness and choice, and fails. Rows that nothing else explains pass.
"""

import numpy as np

from emstats._typing import Array
from emstats.models.glm.components import RegressionComponents
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.thinness import Examined

_NARROW = np.log(8.0)


def _others(log_values: Array) -> Array:
    """For each component, the log of the sum of exp(log_values) over the other components."""
    before = np.logaddexp.accumulate(log_values, axis=1)
    after = np.logaddexp.accumulate(log_values[:, ::-1], axis=1)[:, ::-1]
    middle = np.logaddexp(before[:, :-2], after[:, 2:])
    return np.concatenate([after[:, 1:2], middle, before[:, -2:-1]], axis=1)


def _evidence(
    block: Block, mixture: Mixture, thetas: Array, free_rows: int
) -> tuple[Array, list[Array], list[Array]]:
    """Each component's gain over the mixture without it; its best gains per row, and their row counts."""
    _, log_prior, joint = mixture.log_joint(block, thetas)
    without = _others(joint)
    # The cap keeps the sums finite where no other component can produce a row at all.
    gains = np.minimum(np.logaddexp(joint - without, 0.0) + _others(log_prior), 1e12)
    # A sample's weights are below 1 for the rare rows that it favours, yet each of them is a row.
    weights = np.where(block.unit_weights > 0, np.maximum(block.unit_weights, 1.0), 0.0)
    sizes = block.to_units(np.ones(block.n_rows))
    per_row = np.where(weights * sizes > 0, gains / np.maximum(sizes, 1e-300), -np.inf)
    count = min(free_rows, block.n_units)
    best = np.argpartition(-per_row, max(count - 1, 0), axis=-1)[..., :count]
    return gains @ weights, [np.take_along_axis(per_row, best, axis=-1)], [(weights * sizes)[best]]


def is_spurious(problem: Examined, components: RegressionComponents, theta: Array, free_rows: int) -> bool:
    """Whether theta has a spurious component, where each can pass through `free_rows` rows."""
    mixture, blocks, n_rows, thetas = problem.mixture, problem.blocks, problem.row_weight, theta[None]
    narrowness, shares = components.narrowness(mixture.split(thetas)[0]), problem.shares(thetas)
    # Chance cannot line up hundreds of rows, so large components are not worth a pass.
    suspect = (narrowness > _NARROW) & (shares * n_rows < 200 * (free_rows + 1))
    spurious, examined = np.zeros(len(thetas), dtype=bool), suspect.any(axis=1)
    if examined.any():
        gain, gains, counts = blocks.reduce(_evidence, mixture, thetas[examined], free_rows)
        gains, counts = np.concatenate(gains, axis=-1), np.concatenate(counts, axis=-1)
        order = np.argsort(-gains, axis=-1)
        gains, counts = np.take_along_axis(gains, order, -1), np.take_along_axis(counts, order, -1)
        taken = np.clip(free_rows - (np.cumsum(counts, axis=-1) - counts), 0, counts)
        free_gain = (np.where(taken > 0, gains, 0.0) * taken).sum(axis=-1)
        narrowness, rarity = narrowness[examined], -np.log(shares[examined])
        # A row's gain is the log of the ratio of widths, less the rarity, plus how far out it lies.
        far_out = (
            np.where(taken > 0, gains, np.inf).min(axis=-1, initial=np.inf) - narrowness + rarity
            > np.log(n_rows) + 1
        )
        price = narrowness + free_rows * rarity * ~far_out
        spurious[examined] = (suspect[examined] & (gain - free_gain <= price)).any(axis=1)
    return bool(spurious[0])

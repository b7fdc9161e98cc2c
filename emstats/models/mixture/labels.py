"""Match the components of a start, or of a fit, with known labels.

References
----------
Hosmer (1973), A comparison of iterative maximum likelihood estimates of the parameters of a mixture of two
normal distributions under three different types of sample, Biometrics 29.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy

from emstats._typing import Array
from emstats.models.mixture.block import Block


def indicators(block: Block, n_components: int) -> Array:
    """1 where a unit is known to be in a component, (components, units)."""
    return np.where(block.labels == np.arange(n_components)[:, None], 1.0, 0.0)


def best_order(merits: Array, kinds: Sequence[Hashable]) -> Array:
    """The component for each place, of the place's kind, so that merits[place, component] sum highest."""
    allowed = np.array([[one == other for other in kinds] for one in kinds])
    # Of orders that tie, the present one.
    merits = merits + 1e-12 * np.abs(merits).max(initial=1.0) * np.eye(len(kinds))
    return scipy.optimize.linear_sum_assignment(np.where(allowed, -merits, np.inf))[1]


def agreeing_with_labels(block: Block, responsibilities: Array, kinds: Sequence[Hashable]) -> Array:
    """Starts (starts, components, units) renumbered to suit the known labels, which then overrule them."""
    known = indicators(block, len(kinds))
    overlaps = np.nan_to_num(block.weighted(known) @ responsibilities.transpose(0, 2, 1))
    ordered = [
        start[best_order(overlap, kinds)] for start, overlap in zip(responsibilities, overlaps, strict=True)
    ]
    return np.where(known.any(axis=0), known, ordered)

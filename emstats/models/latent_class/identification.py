"""Whether a table of answers can identify so many classes, whatever its counts.

References
----------
Goodman (1974), Exploratory latent structure analysis using both identifiable and unidentifiable models,
Biometrika 61.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from emstats._typing import Array
from emstats.models.latent_class.components import Classes
from emstats.models.latent_class.indicators import Indicator
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership

# The rank is found while the cells times the parameters are no more than this.
_MOST_ENTRIES = 200_000


def all_patterns(sizes: Sequence[int]) -> Array:
    """The block column "chosen" of every cell in the table."""
    answers = np.indices(sizes).reshape(len(sizes), -1)
    return np.concatenate([own == np.arange(size)[:, None] for own, size in zip(answers, sizes, strict=True)])


@cache
def _rank(sizes: tuple[int, ...], n_components: int) -> int:
    """Of the cells' derivatives at a random point, which is the rank at almost every point."""
    classes = Classes([Indicator("", None, tuple(range(size))) for size in sizes], n_components)
    shares = np.random.default_rng(0).uniform(0.3, 1.0, (n_components, sum(sizes))) ** 3
    theta = np.concatenate([classes.items.coordinates(shares).ravel(), np.zeros(n_components - 1)])
    block = Block({"chosen": all_patterns(sizes)}, math.prod(sizes))
    scores = Mixture(classes, Membership(n_components)).unit_scores(block, theta)
    return int(np.linalg.matrix_rank(scores, 1e-11 * np.linalg.norm(scores)))


def why_not_identified(indicators: Sequence[Indicator], membership: Membership) -> str | None:
    """Covariates, known labels and other families all help, and there only the information can tell."""
    if membership.names or membership.n_labelled or any(each.family for each in indicators):
        return None
    sizes, count = tuple(len(each.levels) for each in indicators), membership.n_components
    cells, n_params = math.prod(sizes), count * (sum(sizes) - len(sizes) + 1) - 1
    if n_params >= cells:
        reason = f"the table of answers has {cells:,} cells, which can determine {cells - 1:,}"
    elif count > 1 and cells * n_params <= _MOST_ENTRIES and (rank := _rank(sizes, count)) < n_params:
        reason = f"any table of these indicators determines only {rank:,} functions of them"
    else:
        return None
    return (
        f"The model is not identified: with n_components={count} it has {n_params:,} parameters, but "
        f"{reason}. Other estimates fit exactly as well. Use fewer components, or more indicators."
    )

"""Whether a table of answers can identify so many classes, whatever its counts.

References
----------
Goodman (1974), Exploratory latent structure analysis using both identifiable and unidentifiable models,
Biometrika 61.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.models.latent_class.components import Classes
from emstats.models.latent_class.indicators import Indicator
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership, membership_for

# The rank is found while the cells times the parameters are no more than this.
_MOST_ENTRIES = 200_000
# Up to this many distinct rows of covariates, each counts as a table of its own.
_MOST_SETTINGS = 30
NOT_IDENTIFIED = "The model is not identified"


def all_patterns(sizes: Sequence[int]) -> Array:
    """The block column "chosen" of every cell in the table."""
    answers = np.indices(sizes).reshape(len(sizes), -1)
    return np.concatenate([own == np.arange(size)[:, None] for own, size in zip(answers, sizes, strict=True)])


def _settings(block: Block) -> list[tuple[float, ...]]:
    """The distinct rows of covariates, until there are too many."""
    assert block.membership is not None
    rows = pd.DataFrame(block.membership[:, block.unit_weights > 0].T).drop_duplicates()
    return list(map(tuple, rows[: _MOST_SETTINGS + 1].to_numpy()))


@cache
def _rank(sizes: tuple[int, ...], n_components: int, settings: tuple[tuple[float, ...], ...]) -> int:
    """Of the cells' derivatives at a random point, which is the rank at almost every point."""
    classes = Classes([Indicator("", None, tuple(range(size))) for size in sizes], n_components)
    rng, design, cells = np.random.default_rng(0), np.linalg.qr(settings)[0].T, math.prod(sizes)
    shares = rng.uniform(0.3, 1.0, (n_components, sum(sizes))) ** 3
    membership = membership_for(n_components, tuple(map(str, range(len(design)))))
    theta = np.concatenate([classes.items.coordinates(shares).ravel(), rng.normal(size=membership.n_params)])
    chosen = np.tile(all_patterns(sizes), len(settings))
    block = Block({"chosen": chosen}, chosen.shape[1], np.repeat(design, cells, axis=1))
    scores = Mixture(classes, membership).unit_scores(block, theta)
    return int(np.linalg.matrix_rank(scores, 1e-11 * np.linalg.norm(scores)))


def why_not_identified(
    indicators: Sequence[Indicator], membership: Membership, blocks: Callable[[], Blocks]
) -> str | None:
    """Known labels, other families and many values of covariates help, and only the information can tell."""
    if membership.n_labelled or any(each.family for each in indicators) or membership.n_components == 1:
        return None
    sizes, count = tuple(len(each.levels) for each in indicators), membership.n_components
    cells, n_params = math.prod(sizes), count * (sum(sizes) - len(sizes)) + membership.n_params
    if n_params < cells > _MOST_ENTRIES / n_params:
        return None
    settings = tuple(sorted(set(blocks().reduce(_settings)))) if membership.names else ((1.0,),)
    if (tables := len(settings)) > _MOST_SETTINGS:
        return None
    if n_params > (known := tables * (cells - 1)):
        where = f" at each of {tables} values of the covariates" * (tables > 1)
        reason = f"the table of answers has {cells:,} cells{where}, which can determine {known:,}"
    elif tables * cells * n_params <= _MOST_ENTRIES and (rank := _rank(sizes, count, settings)) < n_params:
        reason = f"any table of these indicators determines only {rank:,} functions of them"
    else:
        return None
    return (
        f"{NOT_IDENTIFIED}: with n_components={count} it has {n_params:,} parameters, but "
        f"{reason}. Other estimates fit exactly as well. Use fewer components, or more indicators."
    )

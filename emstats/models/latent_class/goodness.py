"""How well latent classes reproduce the table of answers, whole and two indicators at a time.

References
----------
Langeheine, Pannekoek and van de Pol (1996), Bootstrapping goodness-of-fit measures in categorical data
analysis, Sociol. Methods Res. 24.
Oberski, van Kollenburg and Vermunt (2013), A Monte Carlo evaluation of three methods to detect local
dependence in binary data latent class models, Adv. Data Anal. Classif. 7.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.models.latent_class.base import ClassModel
from emstats.models.latent_class.identification import all_patterns
from emstats.models.latent_class.items import Items
from emstats.models.latent_class.patterns import distinct_rows
from emstats.models.mixture.block import Block, join
from emstats.models.mixture.likelihood import Mixture

# Cochran's rule: a table is sparse if more than this share of its cells expect fewer than 5 rows, or any
# fewer than 1.
_SPARSE = 0.2
_MOST_CELLS = 2**20
_RAKINGS = 200


def _complete(block: Block, mixture: Mixture, theta: Array) -> tuple[Array, list[Block]]:
    """Of the complete rows: the number that each class expects, and their patterns."""
    chosen = block.columns["chosen"]
    rows = np.flatnonzero((chosen.sum(axis=0) == mixture.components.size) & (block.unit_weights > 0))
    if not len(rows):
        return np.zeros(mixture.components.n_components), []
    block = block.take(rows)
    return mixture.shares(block, theta), [distinct_rows(replace(block, membership=None, labels=None))]


class AnswerTable(NamedTuple):
    """The complete rows: how many each class expects, its log-probabilities, and their distinct patterns."""

    sizes: Array
    logs: Array
    items: Items
    patterns: Block

    @classmethod
    def of(cls, model: ClassModel, params: Array) -> "AnswerTable | None":
        mixture, parametrization = model.natural_mixture()
        theta, classes = parametrization.to_theta(params), mixture.components
        sizes, parts = model.blocks().reduce(_complete, mixture, theta)
        logs = classes.items.log_probabilities(classes.of_items(mixture.split(theta[None])[0])[0])
        return cls(sizes, logs, classes.items, distinct_rows(join(parts))) if parts else None

    @property
    def n_cells(self) -> int:
        return math.prod(self.items.sizes.tolist())

    def _log_expected(self, chosen: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(np.log(self.sizes)[:, None] + self.logs @ chosen, axis=0)

    @property
    def statistics(self) -> Array:
        """G-squared and Pearson's. The cells that have no row add what they expect to the latter."""
        counts, logs = self.patterns.unit_weights, self._log_expected(self.patterns.columns["chosen"])
        log_ratios = np.log(counts) - logs
        with np.errstate(over="ignore"):
            return np.maximum([2 * counts @ log_ratios, counts @ np.expm1(log_ratios)], 0.0)

    @property
    def is_sparse(self) -> bool:
        if self.n_cells > min(self.sizes.sum(), _MOST_CELLS):
            return True
        expected = np.exp(self._log_expected(all_patterns(self.items.sizes.tolist())))
        return bool((expected < 5).mean() > _SPARSE or expected.min() < 1)


def _neighbours(block: Block, row: int, cuts: Array) -> Array:
    values = block.columns["values"][row, block.unit_weights > 0]
    values = np.r_[-np.inf, np.sort(values[~np.isnan(values)]), np.inf]
    above = np.searchsorted(values, cuts, side="right")
    return np.array([values[above - 1], -values[above]])


def between_values(blocks: Blocks, row: int, cuts: Array) -> Array:
    """The cuts of a continuous measure moved midway between its values, where any rounding put them."""
    below, negated = np.max(blocks.gather(_neighbours, row, cuts), axis=0)
    return np.unique(np.where(np.isfinite(below + negated), (below - negated) / 2, cuts))


def pair_tables(
    block: Block, mixture: Mixture, theta: Array, cuts: Sequence[Array], bins: Items
) -> tuple[Array, Array]:
    """The rows with each two levels, and by class, the rows that it expects with each two indicators.

    The measures follow the items, each cut into bins that are closed above.
    """
    chosen = [block.columns["chosen"]]
    for values, own in zip(block.columns["values"], cuts, strict=True):
        chosen.append((np.searchsorted(own, values) == np.arange(len(own) + 1)[:, None]) & ~np.isnan(values))
    levels = np.concatenate(chosen).astype(float)
    seen = bins.sums(levels, axis=0)
    prior = np.exp(mixture.membership.log_prior(block, mixture.split(theta[None])[1])[0]) * block.unit_weights
    return block.weighted(levels) @ levels.T, np.array([(seen * share) @ seen.T for share in prior])


def _raked(expected: Array, margins: Array, bins: Items) -> Array:
    """Each pair's table with its odds ratios kept, and these `margins` (levels, other indicator)."""
    for _ in range(_RAKINGS):
        factors = np.nan_to_num(margins / bins.sums(expected), nan=0.0, posinf=0.0)
        expected = (expected * factors[:, bins.item_of]).T
    return (expected + expected.T) / 2


@np.errstate(all="ignore")
def pair_residuals(counts: Array, sizes: Array, probabilities: Array, bins: Items, n_items: int) -> Array:
    """Pearson's statistic of each two indicators over its degrees of freedom, from `pair_tables`."""
    by_level = np.ix_(bins.item_of, bins.item_of)
    expected = np.zeros_like(counts)
    for size, own in zip(sizes, probabilities, strict=True):
        expected += size[by_level] * np.outer(own, own)
    df, is_measure = np.outer(bins.sizes - 1, bins.sizes - 1), np.arange(len(bins.sizes)) >= n_items
    if is_measure.any():
        # The fit does not reproduce a measure's bins. A wrong shape would pass for dependence.
        margins, has_measure = bins.sums(counts), is_measure | is_measure[:, None]
        expected = np.where(has_measure[by_level], _raked(expected, margins, bins), expected)
        free = np.maximum(bins.sums(margins > 0, axis=0) - 1, 0)
        df = np.where(has_measure, free * free.T, df)
    cells = np.where(counts == expected, 0.0, (counts - expected) ** 2 / expected)
    residuals = bins.sums(bins.sums(cells), axis=0) / df
    return np.where((sizes.sum(axis=0) > 0) & (df > 0) & ~np.eye(len(df), dtype=bool), residuals, np.nan)

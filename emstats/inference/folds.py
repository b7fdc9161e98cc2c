"""Deal units into the folds of a cross-validation."""

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError

# NumPy's limit for drawing without replacement.
_MOST_DRAWN = 10**9


def deal(counts: Array, folds: int, rng: np.random.Generator) -> Array:
    """The share of each unit that each fold holds out, (folds, units). The units come in random order.

    A unit that stands for several observations has them dealt one by one, at random. Equal parts would make
    every fold a copy of the others, on which the largest model always wins.
    """
    cards, turns = np.ceil(counts).astype(np.int64), np.arange(folds)[:, None]
    if folds > cards.sum():
        raise DataError(
            f"folds={folds} is more than the {cards.sum()} rows or groups, where a row counts as its "
            "freq_weights if it has any. Use fewer folds."
        )
    if cards.max() == 1:
        return 1.0 * cards * ((np.cumsum(cards) + turns) % folds == 0)
    if cards.sum() >= _MOST_DRAWN:
        return rng.multinomial(cards, np.full(folds, 1 / folds)).T / np.maximum(cards, 1)
    hands, left = [], cards
    for remaining in range(folds, 0, -1):
        hands.append(rng.multivariate_hypergeometric(left, left.sum() // remaining))
        left = left - hands[-1]
    return np.array(hands) / np.maximum(cards, 1)

"""Latent classes as a problem for the engine."""

from emstats._typing import Array
from emstats.models.latent_class.components import Classes
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.problem import MixtureProblem

# With this many classes of different starts in one matrix product, reading the answers no longer counts.
_WIDEST = 64


class ClassProblem(MixtureProblem):
    """A start alone spends most of a step in reading the answers, so several always share that."""

    mixture: Mixture[Classes]

    def _batches(self, thetas: Array) -> list[Array]:
        usual, classes = super()._batches(thetas), self.mixture.components
        # Other indicators gain nothing, and each has working arrays of its own.
        size = min(classes.items.n_levels // (1 + len(classes.measures)), _WIDEST) // self.n_components
        if not usual or len(usual[0]) >= size:
            return usual
        return [thetas[first : first + size] for first in range(0, len(thetas), size)]

"""The third step as a mixture whose `labels` are the assignments, with a known table of errors D.

References
----------
Bolck, Croon and Hagenaars (2004), Estimating latent structure models with categorical variables: one-step
versus three-step estimators, Polit. Anal. 12.
Vermunt (2010), Latent class modeling with covariates: two improved three-step approaches, Polit. Anal. 18.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.engine.progress import counted
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Components, Evaluation
from emstats.models.mixture.labels import indicators
from emstats.models.mixture.likelihood import Expectation, Mixture


@dataclass(frozen=True)
class Corrected(Mixture, ABC):
    """`errors` is D: the probability of each assignment (columns) in each class (rows)."""

    errors: Array

    def _scores_by_class(self, block: Block, expectation: Expectation) -> Iterator[Array]:
        for only in counted(np.eye(len(self.errors))):
            yield self.complete_scores(block, expectation, only[:, None])

    @abstractmethod
    def sensitivity(self, block: Block, theta: Array) -> Array:
        """The derivatives of the score in D, (parameters, classes, assignments)."""


class Misclassified(Corrected):
    """The ML method: an assignment is one more response, whose probabilities are D."""

    @property
    def label_chances(self) -> Array:
        return self.errors

    def sensitivity(self, block: Block, theta: Array) -> Array:
        expectation = self.expect(block, theta[None], "score")
        posterior, assigned = expectation.posterior[0], block.weighted(indicators(block, len(self.errors))).T
        mean = self.complete_scores(block, expectation, posterior)
        pairs = zip(self._scores_by_class(block, expectation), posterior, strict=True)
        slopes = np.stack([((scores - mean) * share) @ assigned for scores, share in pairs], axis=1)
        return slopes / np.where(self.errors > 0, self.errors, np.inf)


class Reweighted(Corrected):
    """The BCH method: a unit counts in each class with a weight from the inverse of D."""

    @property
    def label_chances(self) -> Array:
        return np.ones_like(self.errors)

    def expect(self, block: Block, thetas: Array, purpose: str = "value") -> Expectation:
        evaluation, log_prior, joint = self.log_joint(block, thetas, purpose)
        weights = np.broadcast_to(np.linalg.inv(self.errors)[block.labels].T, joint.shape)
        return Expectation(
            evaluation, log_prior, np.where(weights == 0, 0.0, weights * joint).sum(axis=1), weights
        )

    def _score_variance(self, block: Block, expectation: Expectation) -> Array:
        """The weights do not move with the parameters."""
        return np.zeros((self.n_params, self.n_params))

    def sensitivity(self, block: Block, theta: Array) -> Array:
        inverse, assigned = np.linalg.inv(self.errors), block.weighted(indicators(block, len(self.errors))).T
        sums = [
            scores @ assigned
            for scores in self._scores_by_class(block, self.expect(block, theta[None], "score"))
        ]
        return -np.einsum("sa,bc,cms->mab", inverse, inverse, np.array(sums), optimize=True)


class _Nothing(Evaluation):
    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.log_kernel = np.zeros(shape)

    def statistics(self, weights: Array) -> None:
        return None

    def score(self, weights: Array) -> Array:
        return np.empty(0)

    def unit_scores(self, k: int) -> Array:
        return np.empty((0, self.log_kernel.shape[-1]))

    def information(self, weights: Array) -> Array:
        return np.empty((0, 0))


class NoResponse(Components):
    """Components with nothing to model, for a step in which the assignments are all the data."""

    n_params = free_rows = pooled_free_rows = 0
    advice = "Use fewer terms in membership."

    def __init__(self, n_components: int) -> None:
        self.n_components, self.kinds = n_components, [None] * n_components
        self.indices, self.has_own_spread = (
            [np.empty(0, dtype=np.intp)] * n_components,
            np.zeros(n_components, bool),
        )

    def evaluate(self, block: Block, thetas: Array, purpose: str) -> Evaluation:
        return _Nothing((len(thetas), self.n_components, block.n_units))

    def maximize(self, thetas: Array, statistics: None) -> Array:
        return thetas

    def initialize(self, block: Block, weights: Array) -> Array:
        return np.empty((len(weights), 0))

    def propose(self, block: Block, count: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
        return np.ones((count, self.n_components, block.n_units)), ["assignments"] * count

    def residuals(self, block: Block, theta: Array, rng: np.random.Generator) -> Array:
        return np.zeros((self.n_components, block.n_rows))

    def unusualness(self, block: Block) -> Array:
        return np.ones(block.n_rows)

    def cluster(self, block: Block, size: int, fit: Array, rng: np.random.Generator) -> Array:
        return rng.permutation(block.n_units)[:size]

    def imaginary_rows(self) -> tuple[Block, Array]:
        return Block({}, 1), np.zeros((self.n_components, 1))

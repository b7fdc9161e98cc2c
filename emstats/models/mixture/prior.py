"""The conjugate prior of `fit(prior=...)`: imaginary rows, of which each component has an equal part.

They lie at the same distance from a component's mean wherever that is, so they tell of its spread
and its share, and nothing of its coefficients.
"""

import numbers
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.problem import Curvature
from emstats.errors import DataError
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Evaluation
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership

WEAK = 1.0


def imaginary_rows(prior: Any) -> float:
    """The number of rows that the option stands for. 0 is maximum likelihood."""
    if prior is None or (isinstance(prior, str) and prior == "weak"):
        return 0.0 if prior is None else WEAK
    if (
        isinstance(prior, bool | np.bool_)
        or not isinstance(prior, numbers.Real)
        or not 0 <= float(prior) < np.inf
    ):
        raise DataError(f"prior must be None, 'weak' or a number of imaginary rows from 0 up, not {prior!r}.")
    return float(prior)


def _even(block: Block, membership: Membership, thetas: Array) -> tuple[Array, Array, Array]:
    """The log prior, equal weighted responsibilities, and the sum of their products."""
    log_prior = membership.log_prior(block, thetas)
    weighted = np.broadcast_to(block.unit_weights / membership.n_components, log_prior.shape)
    return log_prior, weighted, (log_prior * weighted).sum(axis=(1, 2))


def _share_statistics(block: Block, membership: Membership, thetas: Array) -> tuple[Array, Any]:
    log_prior, weighted, value = _even(block, membership, thetas)
    return value, membership.statistics(block, log_prior, weighted)


def _share_derivatives(block: Block, membership: Membership, thetas: Array) -> tuple[Array, Array, Array]:
    log_prior, weighted, value = _even(block, membership, thetas)
    score = membership.score(block, log_prior, weighted)
    return value[0], score[0], membership.information(block, log_prior)[0]


class Prior:
    """The log-density of `rows` imaginary rows. With membership covariates they have those of `blocks`."""

    def __init__(self, mixture: Mixture, rows: float, blocks: Blocks, size: float) -> None:
        self.mixture, self.rows = mixture, rows
        self.block, weights = mixture.components.imaginary_rows()
        self.has_spreads = bool(weights.any())
        self.weights = weights * rows / mixture.components.n_components
        is_constant = mixture.membership.names is None
        self.units = Blocks([Block({}, 1)]) if is_constant else blocks
        self.per_unit = rows if is_constant else rows / size

    def _spread_value(self, evaluation: Evaluation) -> Array:
        log_density = evaluation.log_kernel + evaluation.log_constant
        return (np.where(self.weights > 0, log_density, 0.0) * self.weights).sum(axis=(1, 2))

    def statistics(self, thetas: Array) -> tuple[Array, Any, Any]:
        """The log prior, and what it adds to the statistics of the two M-steps."""
        own, mixing = self.mixture.split(thetas)
        value, shares = self.units.reduce(_share_statistics, self.mixture.membership, mixing)
        shares = (
            tuple(self.per_unit * s for s in shares) if isinstance(shares, tuple) else self.per_unit * shares
        )
        if not self.has_spreads:
            return self.per_unit * value, None, shares
        evaluation = self.mixture.components.evaluate(self.block, own, "step")
        weights = np.broadcast_to(self.weights, evaluation.log_kernel.shape)
        value = self.per_unit * value + self._spread_value(evaluation)
        return value, evaluation.statistics(weights), shares

    def score(self, theta: Array) -> tuple[float, Array]:
        return self._derivatives(theta, "score")[:2]

    def curvature(self, theta: Array) -> Curvature:
        value, score, parts = self._derivatives(theta, "information")
        information = scipy.linalg.block_diag(*parts)
        return Curvature(value, score, information, information)

    def _derivatives(self, theta: Array, purpose: str) -> tuple[float, Array, list[Array]]:
        """The log prior, its gradient, and for that `purpose` the two blocks of its information."""
        own, mixing = self.mixture.split(theta[None])
        shares = self.units.reduce(_share_derivatives, self.mixture.membership, mixing)
        value, score, information = (self.per_unit * part for part in shares)
        if not self.has_spreads:
            return float(value), np.r_[np.zeros(own.size), score], [np.zeros((own.size,) * 2), information]
        evaluation = self.mixture.components.evaluate(self.block, own, purpose)
        value += self._spread_value(evaluation)[0]
        parts = [evaluation.information(self.weights), information] if purpose == "information" else []
        return float(value), np.concatenate([evaluation.score(self.weights), score]), parts

"""h = l - n sum_k pi_k sum_j p_k(scale_kj |theta_kj|), with its derivatives and optimality conditions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block
from emstats.models.mixture.membership import Membership
from emstats.models.regression.penalized.likelihood import ScaledLikelihood
from emstats.penalties import Penalty


def _cost_hessian(block: Block, membership: Membership, mixing: Array, costs: Array) -> Array:
    """The Hessian of the units' summed expected cost in the membership parameters."""
    prior, design = np.exp(membership.log_prior(block, mixing[None])[0]), membership.design(block)
    slopes, prior = (prior * (costs[:, None] - costs @ prior) * block.unit_weights)[1:], prior[1:]
    cross = prior[:, None] * slopes
    curvatures = np.eye(len(prior))[:, :, None] * slopes - cross - cross.transpose(1, 0, 2)
    hessian = (curvatures[:, :, None] * design) @ design.T
    return hessian.transpose(0, 2, 1, 3).reshape(len(mixing), len(mixing))


@dataclass(frozen=True)
class Objective:
    """`scale` and `held` are (components, columns): 0 exempts a coefficient, and True keeps it at zero.

    With `holds_extras`, scales and shapes stay at the values that they start with. `given_shares` stand
    in for the proportions in the penalty, which then does not pull on them.
    """

    likelihood: ScaledLikelihood
    penalty: Penalty
    alpha: Array
    scale: Array
    held: Array
    holds_extras: bool = False
    given_shares: Array | None = None

    def at(self, alpha: Array | float) -> "Objective":
        return replace(self, alpha=np.broadcast_to(alpha, self.alpha.shape).astype(float))

    def keeping(self, support: Array) -> "Objective":
        """The plain likelihood, with the penalised coefficients outside `support` held at zero."""
        return replace(self.at(0.0), held=self.held | (~support & (self.scale > 0)))

    def permuted(self, order: Array) -> "Objective":
        return replace(self, alpha=self.alpha[order], scale=self.scale[order], held=self.held[order])

    def restricted(self, wanted: Array) -> tuple["Objective", Array]:
        """The objective of the `wanted` columns alone, and where its parameters lie in theta."""
        wanted = wanted.copy()
        # A design needs a column, even if its coefficient is zero.
        wanted[0] |= not wanted.any()
        part, where = self.likelihood.restricted(wanted)
        return replace(self, likelihood=part, scale=self.scale[:, wanted], held=self.held[:, wanted]), where

    def columns_in_use(self, theta: Array) -> Array:
        return (self.likelihood.coefficients(theta) != 0).any(axis=0) | self.exempt_columns

    @property
    def exempt_columns(self) -> Array:
        return np.asarray(((self.scale == 0) & ~self.held)[self.likelihood.fitted].any(axis=0))

    @property
    def rows_per_parameter(self) -> float:
        return self.likelihood.row_weight / (~self.fixed).sum()

    @cached_property
    def penalized(self) -> Array:
        return self.likelihood.spread(self.scale) > 0

    @cached_property
    def fixed(self) -> Array:
        return self.likelihood.spread(self.held) > 0

    @cached_property
    def frozen(self) -> Array:
        layout, frozen = self.likelihood.layout, np.zeros(self.likelihood.n_params, dtype=bool)
        frozen[layout.n_coefficients : layout.n_params] = self.holds_extras
        return frozen

    def dropped(self, theta: Array) -> Array:
        return (self.penalized | self.fixed) & (theta == 0)

    def _sizes(self, theta: Array) -> Array:
        return np.abs(theta[self.likelihood.positions]) * self.scale

    def costs(self, theta: Array) -> Array:
        """What each component's penalty would be if it had all the rows."""
        return self.likelihood.row_weight * self.penalty.value(self._sizes(theta), self.alpha[:, None]).sum(
            axis=1
        )

    def _cost_slopes(self, theta: Array) -> Array:
        slopes = self.penalty.slope(self._sizes(theta), self.alpha[:, None])
        return self.likelihood.row_weight * slopes * self.scale

    def shares(self, theta: Array) -> tuple[Array, Array]:
        """The average proportions, and their Jacobian in the membership parameters."""
        likelihood = self.likelihood
        mixing = theta[likelihood.layout.n_params :]
        if self.given_shares is not None:
            return self.given_shares, np.zeros((likelihood.n_components, len(mixing)))
        if likelihood.membership.names is None:
            odds = np.concatenate([[0.0], mixing])
            shares = np.exp(odds - odds.max())
            shares /= shares.sum()
            return shares, shares[:, None] * (np.eye(len(shares)) - shares)[:, 1:]
        return likelihood.mean_prior(mixing)

    def slopes(self, theta: Array, shares: Array) -> Array:
        """The penalty's derivative in the size of each parameter; infinite for those held at zero."""
        slopes = self.likelihood.spread(shares[:, None] * self._cost_slopes(theta))
        slopes[self.fixed] = np.inf
        return slopes

    def curvatures(self, theta: Array, shares: Array) -> Array:
        """The penalty's second derivative in each parameter."""
        curvatures = self.penalty.curvature(self._sizes(theta), self.alpha[:, None]) * self.scale**2
        return self.likelihood.row_weight * self.likelihood.spread(shares[:, None] * curvatures)

    def loglike(self, theta: Array) -> tuple[float, Array]:
        """l and its score."""
        return self.likelihood.score(theta)

    def score(self, theta: Array) -> tuple[float, Array]:
        """h, and the part of the likelihood's score that the penalty's subgradient leaves over."""
        llf, score = self.loglike(theta)
        (shares, jacobian), costs = self.shares(theta), self.costs(theta)
        slopes = self.slopes(theta, shares)
        residual = score - np.where(theta == 0, np.clip(score, -slopes, slopes), np.copysign(slopes, theta))
        residual[self.likelihood.layout.n_params :] -= costs @ jacobian
        residual[self.frozen] = 0
        return llf - float(shares @ costs), residual

    def hessian(self, theta: Array) -> Array:
        """The Hessian of the penalty in the parameters that are not at zero."""
        likelihood, (shares, jacobian) = self.likelihood, self.shares(theta)
        hessian, own = np.diag(self.curvatures(theta, shares)), likelihood.layout.n_params
        if own == len(theta) or self.given_shares is not None:
            return hessian
        slopes = np.zeros((len(shares), own))
        signed = self._cost_slopes(theta) * np.sign(theta[likelihood.positions])
        np.put_along_axis(slopes, likelihood.positions, signed, axis=1)
        hessian[:own, own:] = slopes.T @ jacobian
        hessian[own:, :own] = hessian[:own, own:].T
        hessian[own:, own:] = self.share_hessian(theta)
        return hessian

    def share_hessian(self, theta: Array) -> Array:
        """That of the penalty in the membership parameters."""
        likelihood, costs = self.likelihood, self.costs(theta)
        if likelihood.membership.names is None:
            shares, jacobian = self.shares(theta)
            gradient = costs @ jacobian
            cross = np.outer(shares[1:], gradient)
            return np.diag(gradient) - cross - cross.T
        mixing = theta[likelihood.layout.n_params :]
        return likelihood.blocks.reduce(_cost_hessian, likelihood.membership, mixing, costs) / likelihood.size

    def gram(self, statistics: tuple) -> tuple[Array, Array]:
        """The weighted Gram matrix and gradient of all coefficients, from those of each component."""
        layout = self.likelihood.layout
        gram, gradient = np.zeros((layout.n_coefficients,) * 2), np.zeros(layout.n_coefficients)
        for group, sums in zip(layout.groups, statistics, strict=True):
            for positions, matrix, vector in zip(
                group.coefficients, sums.gram[0], sums.gradient[0], strict=True
            ):
                gram[positions[:, None], positions] += matrix
                gradient[positions] += vector
        return gram, gradient

    def effective_params(self, theta: Array) -> float:
        """The trace of the hat matrix under the local quadratic penalty, plus the other parameters."""
        part, where = self.restricted(self.columns_in_use(theta))
        theta, likelihood = theta[where], part.likelihood
        gram = part.gram(likelihood.blocks.reduce(likelihood.mixture.statistics, theta[None])[1])[0]
        kept = np.flatnonzero(~part.dropped(theta)[: len(gram)])
        ridge = part.slopes(theta, part.shares(theta)[0])[kept] / np.maximum(np.abs(theta[kept]), 1e-300)
        gram = gram[np.ix_(kept, kept)]
        hat = np.linalg.solve(gram + np.diag(ridge + 1e-13 * np.diag(gram) + 1e-200), gram)
        return float(np.trace(hat)) + len(theta) - likelihood.layout.n_coefficients

    def is_saturated(self, theta: Array) -> bool:
        """Whether there are so many coefficients for the rows that no criterion can be believed."""
        likelihood = self.likelihood
        if not self.penalty.selects:
            return self.effective_params(theta) > 0.75 * likelihood.row_weight
        own = np.count_nonzero(
            (likelihood.coefficients(theta) * self.scale)[:, : len(likelihood.layout.own)], axis=1
        )
        most = likelihood.row_weight / 2
        return bool(
            (own > most * self.shares(theta)[0]).any() or np.count_nonzero(theta[self.penalized]) > most
        )

    def k_params(self, theta: Array) -> float:
        """The parameters that are left, or the effective number if the penalty drops none."""
        if self.penalty.selects or not self.alpha.any():
            return int((~self.dropped(theta)).sum())
        return self.effective_params(theta)

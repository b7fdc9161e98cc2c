"""What a fit keeps about the groups: enough to predict without the rows."""

from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.inference.basis import invert_triangular
from emstats.models.mixed import matrices
from emstats.models.random_effects.parameters import Rooted
from emstats.models.random_effects.problem import RandomEffectsProblem
from emstats.records import saved


@saved("group_effects", "labels means factors slopes variance_ratio")
@dataclass(frozen=True)
class GroupEffects:
    """The distribution of each group's effects given its rows, in the data's units.

    Groups are the last axis, and one more, at position -1, stands for a group not yet seen.
    `factors` are F with F F' the covariance, and `slopes` are the derivatives of `means` in beta.
    `variance_ratio` is the variance of z'b, averaged over the rows, over sigma squared.
    """

    labels: Array
    means: Array
    factors: Array
    slopes: Array
    variance_ratio: float

    @classmethod
    def at(
        cls, problem: RandomEffectsProblem, parametrization: Rooted, theta: Array, labels: Array
    ) -> "GroupEffects":
        """With G = P P' and L = Z Gamma^(1/2), a group's effects have the covariance P (I + L'L)^-1 P'."""
        point, units = problem.at(theta), parametrization.units
        root, prior = point.marginal.root, parametrization.effects_factor(theta)
        loadings = root @ problem.statistics.design
        lower = matrices.cholesky_plus_identity(loadings.transpose(1, 0, 2))
        factors = matrices.solve_lower(lower, np.broadcast_to(prior.T[..., None], lower.shape))
        cross = invert_triangular(units.fixed).T @ point.marginal.cross
        slopes = np.tensordot(prior @ root / -(units.scale * np.exp(point.log_sigma)), cross, 1)
        return cls(
            labels,
            np.pad(prior @ root @ point.effect_scores, [(0, 0), (0, 1)]) + 0.0,
            np.dstack([factors.transpose(1, 0, 2), prior]),
            np.pad(slopes, [(0, 0), (0, 0), (0, 1)]),
            float((loadings**2).sum() / problem.statistics.n_rows),
        )

    def shift(self, z: Array, groups: Array) -> Array:
        """The mean of z'b for each row."""
        return (z * self.means[:, groups]).sum(axis=0)

    def variance(self, z: Array, groups: Array) -> Array:
        """The variance of z'b for each row, were the parameters known."""
        return (_combine(z, self.factors, groups) ** 2).sum(axis=0)

    def gradient(self, z: Array, groups: Array) -> Array:
        """The derivatives of `shift` in beta."""
        return _combine(z, self.slopes, groups)


def _combine(z: Array, stack: Array, groups: Array) -> Array:
    return np.asarray(sum(column * part[:, groups] for column, part in zip(z, stack, strict=True)))

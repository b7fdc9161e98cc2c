"""What a subject's own visits say of its class, its effects and its course.

The variances count as known, as for random effects. The coefficients and the shares do not.
"""

from dataclasses import dataclass, fields, replace
from typing import Self, cast

import numpy as np

from emstats._typing import Array, Numbers
from emstats.inference.basis import invert_triangular
from emstats.inference.covariance import delta_errors
from emstats.models.growth.components import Trajectories
from emstats.models.growth.evaluation import GrowthEvaluation
from emstats.models.growth.predictive import GrowthPredictive, normals
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.predictive import MixturePredictive


@dataclass(frozen=True, kw_only=True)
class SubjectPredictive(MixturePredictive):
    """Given a subject's visits, so that `prior` is its posterior. The mean is that of its own curve.

    In each class, `doubts` is the variance of that curve, (classes, rows). `curve_slopes` are its
    derivatives in the class's coefficients, and `scores` those of the visits' log-density, both (classes,
    coefficients, rows). `shares` are the probabilities of the classes before the visits.
    """

    doubts: Array
    curve_slopes: Array
    scores: Array
    shares: Array
    sigmas: Array

    @classmethod
    def of(cls, marginal: GrowthPredictive, shifts: Numbers = 0.0, **changes: Array) -> Self:
        """That of subjects with no visits, or with the `shifts` of curves and `changes` due to some."""
        slopes = np.broadcast_to(marginal.design, (len(marginal.sigmas), *marginal.design.shape))
        parts = {field.name: getattr(marginal, field.name) for field in fields(MixturePredictive)}
        parts |= {"doubts": marginal.doubts, "curve_slopes": slopes, "scores": 0 * slopes, **changes}
        pairs = zip(parts["curve_slopes"], marginal.places, strict=True)
        errors = np.nan_to_num([delta_errors(own.T, marginal.covariance_of(at[0])) for own, at in pairs])
        variances = parts["doubts"] + errors**2 + marginal.sigmas[:, None] ** 2
        parts["components"] = normals(marginal.component_means() + shifts, variances)
        return cls(**parts, shares=marginal.prior, sigmas=marginal.sigmas)

    def gradient(self) -> Array:
        gradient, excess = np.zeros((len(self._positions), len(self.rows))), self._means - self.mean()
        for k, places in enumerate(self.places):
            # A class's coefficients move its curve, and also its posterior.
            slopes = self.curve_slopes[k] + excess[k] * self.scores[k]
            gradient[np.searchsorted(self._positions, places[0])] += self.prior[k] * slopes
        if self.mixing.size:
            excess *= self.prior
            odds = self.membership
            excess = excess / np.maximum(self.shares, 1e-300) if odds is None else excess[1:, None] * odds
            gradient[-self.mixing.size :] = excess.reshape(self.mixing.size, len(self.rows))
        return gradient.T

    def of_mean(self) -> Self:
        """That of a visit less its noise, which is lopsided where the class is in doubt."""
        variances = (
            np.exp(2 * np.array([own.extras[0] for own in self.components])) - self.sigmas[:, None] ** 2
        )
        return replace(
            self, components=normals(self._means, np.maximum(variances, 1e-16 * self.sigmas[:, None] ** 2))
        )

    def errors(self) -> Array:
        """They cover the subject's class and its effects too, as well as the estimates."""
        hidden = (self.prior * (self.doubts + (self._means - self.mean()) ** 2)).sum(axis=0)
        return np.sqrt(super().errors() ** 2 + hidden)


class Subjects:
    """Those of a block, at the estimate `theta`. Arrays have classes first and subjects last."""

    def __init__(self, mixture: Mixture[Trajectories], theta: Array, block: Block) -> None:
        self.mixture, self.theta, self.block = mixture, theta, block
        self.structure, self.units = mixture.components.structure, mixture.components.pilot.units
        with np.errstate(all="ignore"):
            expectation = mixture.expect(block, theta[None], "score")
            self.posterior, self.evaluation = (
                expectation.posterior[0],
                cast(GrowthEvaluation, expectation.evaluation),
            )
            # The mean and the covariance of the effects, in the pilot's units.
            self.means, self.spreads = self.evaluation.effects()

    @property
    def effects(self) -> Array:
        return self.units.scale * self.units.random @ self.means

    def _derivatives(self) -> tuple[Array, Array]:
        """In the coefficients, the second axis: those of the effects' means and of the log-density."""
        slopes = []
        for places in self.structure.coefficients.T:
            # The means are linear in them, so any step is exact.
            moved = self.theta + np.isin(np.arange(len(self.theta)), places)
            slopes.append(Subjects(self.mixture, moved, self.block).means - self.means)
        scores = np.array([self.evaluation.coefficient_scores(k) for k in range(len(self.means))])
        inverse = invert_triangular(self.units.fixed) / self.units.scale
        return np.einsum("ab,akim->kbim", inverse, slopes), inverse.T @ scores

    def course(self, marginal: GrowthPredictive, subjects: Array) -> SubjectPredictive:
        """`marginal`, given the visits of each row's subject: its place in the block, or -1 for none."""
        is_seen, (slopes, scores) = subjects >= 0, self._derivatives()
        z = is_seen * (self.units.scale * self.units.random.T @ marginal.rows.matrices["re_formula"])
        doubts = np.maximum(np.einsum("in,kijn,jn->kn", z, self.spreads[..., subjects], z), 0)
        return SubjectPredictive.of(
            marginal,
            (self.means[..., subjects] * z).sum(axis=1),
            prior=np.where(is_seen, self.posterior[:, subjects], marginal.prior),
            doubts=np.where(is_seen, doubts, marginal.doubts),
            curve_slopes=marginal.design + np.einsum("kbin,in->kbn", slopes[..., subjects], z),
            scores=np.where(is_seen, scores[..., subjects], 0.0),
        )

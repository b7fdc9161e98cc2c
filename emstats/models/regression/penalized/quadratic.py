"""h with its log-likelihood replaced by a quadratic, which can be climbed without reading a row."""

from dataclasses import dataclass, fields

from emstats._typing import Array
from emstats.engine.problem import Curvature
from emstats.models.regression.penalized.objective import Objective


@dataclass(frozen=True, kw_only=True)
class Quadratic(Objective):
    """It has the value and the score of h at `centre`. Its information is only the likelihood's `metric`.

    Shares that depend on covariates would need the rows, so they are expanded too: `share_terms` holds
    them, their Jacobian, and the Hessian that they give the penalty.
    """

    centre: Array
    expansion: Curvature
    share_terms: tuple[Array, Array, Array] | None

    @classmethod
    def of(cls, h: Objective, centre: Array) -> "Quadratic":
        likelihood, terms = h.likelihood, None
        assert likelihood.metric is not None
        if likelihood.membership.names is not None and h.given_shares is None:
            terms = *h.shares(centre), h.share_hessian(centre)
        expansion = Curvature(*likelihood.score(centre), *likelihood.metric[2:])
        parts = {part.name: getattr(h, part.name) for part in fields(h)}
        return cls(**parts, centre=centre, expansion=expansion, share_terms=terms)

    def loglike(self, theta: Array) -> tuple[float, Array]:
        value, score, observed, _ = self.expansion
        step = theta - self.centre
        change = observed @ step
        return value + float(step @ (score - change / 2)), score - change

    def distance(self, theta: Array) -> float:
        """From the centre, squared, in the standard errors that known labels would give."""
        step = theta - self.centre
        return abs(float(step @ self.expansion.complete @ step))

    def _mixing_step(self, theta: Array) -> Array:
        return (theta - self.centre)[self.likelihood.layout.n_params :]

    def shares(self, theta: Array) -> tuple[Array, Array]:
        if self.share_terms is None:
            return super().shares(theta)
        shares, jacobian, _ = self.share_terms
        return shares + jacobian @ self._mixing_step(theta), jacobian

    def share_hessian(self, theta: Array) -> Array:
        return super().share_hessian(theta) if self.share_terms is None else self.share_terms[2]

    def score(self, theta: Array) -> tuple[float, Array]:
        value, score = super().score(theta)
        if self.share_terms is not None:
            step = self._mixing_step(theta)
            pull = self.share_terms[2] @ step
            value -= float(step @ pull) / 2
            score[self.likelihood.layout.n_params :] -= pull
        return value, score

"""Links, each able to give the mean on the scale on which a family's density is written.

Everything is computed in logs from the linear predictor, so nothing is clipped in the tails.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy

from emstats._typing import Array, Numbers

# A function of the linear predictor with its first two derivatives.
Curve = tuple[Array, Any, Any]


@dataclass(frozen=True)
class Link:
    """A link g, with eta = g(mean). Subclasses give `mean` or the two logarithms, or all three."""

    name: ClassVar[str]

    def __call__(self, mean: Array) -> Array:
        raise NotImplementedError

    def mean(self, eta: Array) -> Curve:
        value, slope, curvature = self.log_mean(eta)
        mean = np.exp(value)
        return mean, mean * slope, mean * (curvature + slope**2)

    def log_mean(self, eta: Array) -> Curve:
        return _logarithm(*self.mean(eta))

    def log_complement(self, eta: Array) -> Curve:
        mean, slope, curvature = self.mean(eta)
        return _logarithm(1 - mean, -slope, -curvature)

    def on_scale(self, scale: str, eta: Array) -> Curve:
        """The mean, its log or its logit, as `scale` is "identity", "log" or "logit"."""
        if scale == self.name:
            return eta, 1.0, 0.0
        if scale == "identity":
            return self.mean(eta)
        if scale == "log":
            return self.log_mean(eta)
        success, failure = self.log_mean(eta), self.log_complement(eta)
        return success[0] - failure[0], success[1] - failure[1], success[2] - failure[2]


def _logarithm(value: Array, slope: Numbers, curvature: Numbers) -> Curve:
    return np.log(value), slope / value, curvature / value - (slope / value) ** 2


class Identity(Link):
    name = "identity"

    def __call__(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Curve:
        return eta, 1.0, 0.0


class Log(Link):
    name = "log"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def log_mean(self, eta: Array) -> Curve:
        return eta, 1.0, 0.0


class Inverse(Link):
    name = "inverse"

    def __call__(self, mean: Array) -> Array:
        return 1 / mean

    def mean(self, eta: Array) -> Curve:
        mean = 1 / eta
        return mean, -(mean**2), 2 * mean**3


class _Symmetric(Link):
    def log_complement(self, eta: Array) -> Curve:
        value, slope, curvature = self.log_mean(-eta)
        return value, -slope, curvature


class Logit(_Symmetric):
    name = "logit"

    def __call__(self, mean: Array) -> Array:
        return scipy.special.logit(mean)

    def log_mean(self, eta: Array) -> Curve:
        failure = scipy.special.expit(-eta)
        return scipy.special.log_expit(eta), failure, -failure * scipy.special.expit(eta)


class Probit(_Symmetric):
    name = "probit"

    def __call__(self, mean: Array) -> Array:
        return scipy.special.ndtri(mean)

    def log_mean(self, eta: Array) -> Curve:
        mills = np.sqrt(2 / np.pi) / scipy.special.erfcx(-eta / np.sqrt(2))
        return scipy.special.log_ndtr(eta), mills, -mills * (eta + mills)


class CLogLog(Link):
    name = "cloglog"

    def __call__(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def log_mean(self, eta: Array) -> Curve:
        hazard = _hazard(eta)
        ratio = scipy.special.exprel(-hazard)
        slope = np.exp(-hazard) / ratio
        value = np.where(eta < 0, eta + np.log(ratio), np.log1p(-np.exp(-hazard)))
        return value, slope, slope * (1 - hazard - slope)

    def log_complement(self, eta: Array) -> Curve:
        hazard = _hazard(eta)
        return -hazard, -hazard, -hazard


def _hazard(eta: Array) -> Array:
    # Past 300 the probability is 1 to 1e130 digits, and the hazard's square would overflow.
    return np.exp(np.minimum(eta, 300.0))


LINKS: dict[str, Link] = {
    link.name: link for link in (Identity(), Log(), Logit(), Probit(), CLogLog(), Inverse())
}

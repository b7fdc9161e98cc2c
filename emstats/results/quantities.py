"""What can be read off a predictive distribution beside its mean, with errors by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array, Labelled, Numbers
from emstats.errors import DataError
from emstats.families import Family
from emstats.families.links import LINKS, Curve
from emstats.families.outcome import Extras
from emstats.results.limits import holding
from emstats.results.predictive import Predictive

QUANTITIES = ("prob", "pdf", "cdf", "survival", "quantile")
# In standard deviations of one row's estimate of the predictor, and in the logs of scales.
_STEP = 1e-5
_MOST_COUNTS = 1000


def read_points(is_discrete: bool, which: str, at: Any, observed: Callable[[], Array]) -> Array:
    """The checked `at`. For counts it is by default 0 up to the largest of those `observed`."""
    if which == "prob" and not is_discrete:
        raise DataError(
            "which='prob' is for counts. A continuous response has a density, which='pdf', and the "
            "probability of a range is a difference of which='cdf'."
        )
    if at is None and which == "prob":
        values = observed()
        if (largest := values[np.isfinite(values)].max()) > _MOST_COUNTS:
            raise DataError(f"The counts reach {largest:,.0f}, too many to list. Name some with at=.")
        return np.arange(int(largest) + 1)
    if at is None:
        wanted = "probabilities, such as 0.5" if which == "quantile" else "values of the response"
        raise DataError(f"which={which!r} needs at=: one or more {wanted}.")
    try:
        points = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.ndim != 1:
        raise DataError(f"at must be a number or a list of numbers, not {at!r}.")
    if which == "quantile" and not ((points > 0) & (points < 1)).all():
        raise DataError(f"For quantiles, at must hold probabilities between 0 and 1, not {points.tolist()}.")
    if which == "prob" and (np.nan_to_num(points, posinf=0.5, nan=0.5) % 1).any():
        raise DataError(f"For which='prob', at must hold whole numbers, not {points.tolist()}.")
    return points.astype(np.int64) if which == "prob" else points


def refuse_idle_at(at: Any) -> None:
    if at is not None:
        raise DataError("at= goes with which='prob', 'pdf', 'cdf', 'survival' or 'quantile'. Leave it out.")


@np.errstate(all="ignore")
def value_at(predictive: Predictive, which: str, point: float) -> Array:
    """One of the `QUANTITIES` in each row."""
    if which == "quantile":
        return predictive.quantile(point)
    if which in ("prob", "pdf"):
        density = np.exp(predictive.log_density(np.full(len(predictive.rows), float(point))))
        return np.where(predictive.is_impossible, np.nan, density)
    # At infinity the curves have their limits, which the cured keep from 0 and 1.
    cured, (below, above) = (point == np.inf) * predictive.cured_share, predictive.tails(np.array([point]))
    return above + cured if which == "survival" else below - cured


def labelled(predictive: Predictive, each: Sequence[Array], points: Array, at: Any) -> Labelled:
    """Values (points, rows) as a column for each point, or as one Series if `at` was one number."""
    rows = predictive.rows
    values = np.reshape(each, (len(points), len(rows)))
    return rows.label(values[0]) if at is not None and not np.ndim(at) else rows.label(values.T, points)


class _Reading(Family):
    """A stand-in whose mean is `read` off another family, so that the mean's gradient serves for that."""

    name = "reading"

    def __init__(self, family: Family, read: Callable[[Family, Array, Extras], Array], step: Numbers) -> None:
        self.family, self.read, self.step = family, read, step
        self.link, self.extras, self.real_extras = LINKS["identity"], family.extras, family.real_extras

    def predictor(self, eta: Array) -> Curve:
        return eta, 1.0, 0.0

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        arguments = [m, *extras]

        def moved(j: int, step: Numbers) -> Array:
            eta, *others = (value + step if i == j else value for i, value in enumerate(arguments))
            return np.nan_to_num(self.read(self.family, eta, others)) + 0 * m

        # Far from zero, the predictor moves by what rounding leaves of its step.
        steps = [np.maximum((m + self.step) - m, np.spacing(np.abs(m))), *[_STEP] * len(extras)]
        return moved(0, 0.0), [(moved(j, h) - moved(j, -h)) / (2 * h) for j, h in enumerate(steps)]


def _predictor_step(family: Family, eta: Array, extras: Extras, trials: Numbers) -> Numbers:
    if not family.has_predictor:
        return 1.0
    typical = family.observe(np.ones(len(eta)), np.ones(len(eta)), trials)
    width = np.asarray(family.working_weight(typical, eta, extras)) ** -0.5
    if family.link.name == family.scale == "identity":
        return _STEP * width
    return _STEP * np.fmin(width, np.abs(eta) if family.link.name in ("identity", "inverse") else 1.0)


def _errors(predictive: Predictive, read: Callable[[Family, Array, Extras], Array]) -> Array:
    """Of the mixture of what is `read` off each component."""
    readings = [
        own._replace(family=_Reading(own.family, read, _predictor_step(*own, predictive.known_trials)))
        for own in predictive.components
    ]
    return replace(predictive, components=readings).errors()


def _tail_errors(predictive: Predictive, y: Array, is_upper: Array) -> Array:
    """Of P(Y <= y), from the smaller tail, which keeps its digits."""
    y = np.minimum(y, 1e100)

    def read(family: Family, eta: Array, extras: Extras) -> Array:
        below, above = family.tails(y, eta, extras, predictive.known_trials)
        return np.where(is_upper, above, below)

    return _errors(predictive, read)


def _moved(is_time: bool, below: Array, above: Array, errors: Array, z: float) -> tuple[Array, Array]:
    """Both tails, each (rows, 2), at `z` errors down and up.

    The scale is that on which the tails are linear for a Weibull time, or else for a normal response.
    """
    if is_time:
        hazard = np.where(below < 0.5, -np.log1p(-below), -np.log(above))
        hazards = hazard[:, None] * np.exp(np.outer(errors / (above * hazard), [-z, z]))
        lower, upper = -np.expm1(-hazards), np.exp(-hazards)
    else:
        centre = np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above))
        ends = centre[:, None] + np.outer(errors * np.sqrt(2 * np.pi) * np.exp(centre**2 / 2), [-z, z])
        lower, upper = scipy.special.ndtr(ends), scipy.special.ndtr(-ends)
    is_sure = ((errors == 0) | (np.minimum(below, above) == 0))[:, None] & ~np.isnan(errors[:, None])
    return np.where(is_sure, below[:, None], lower), np.where(is_sure, above[:, None], upper)


class Estimated:
    """One of the `QUANTITIES` at one point: its `values` and `errors` in each row, and their limits."""

    @np.errstate(all="ignore")
    def __init__(self, predictive: Predictive, which: str, point: float) -> None:
        self.predictive, self.which, self.point = predictive, which, point
        self.values = value_at(predictive, which, point)
        if which in ("prob", "pdf"):
            errors = _errors(predictive, self._density)
        else:
            y = self.values if which == "quantile" else np.full(len(self.values), point)
            self._tails = predictive.tails(np.minimum(y, 1e100))
            errors = self._tail_errors = _tail_errors(predictive, y, self._tails[0] > 0.5)
            if which == "quantile":
                # A count, or a quantile on a point mass, does not move smoothly with the estimates.
                atoms = [family.atom for family, _, _ in predictive.components if family.atom is not None]
                is_stuck = np.isin(y, atoms)
                errors = np.where(
                    is_stuck | predictive.is_discrete, np.nan, errors / np.exp(predictive.log_density(y))
                )
        self.errors = np.where(np.isfinite(self.values), errors, np.nan)

    def _density(self, family: Family, eta: Array, extras: Extras) -> Array:
        y = np.full(len(eta), float(self.point))
        return np.exp(self.predictive.component_log_density(y, family, eta, extras))

    @np.errstate(all="ignore")
    def limits(self, z: float) -> Array:
        """Wald limits (rows, 2) on a scale that has no ends. A quantile's invert the band of the cdf."""
        predictive, values = self.predictive, self.values[:, None]
        if self.which in ("prob", "pdf"):
            ratio = np.outer(np.where(self.errors == 0, 0.0, self.errors / self.values), [-z, z])
            is_mass = predictive.is_discrete or any(f.atom == self.point for f, _, _ in predictive.components)
            odds = scipy.special.logit(values) + np.where(ratio == 0, 0.0, ratio / (1 - values))
            return holding(scipy.special.expit(odds) if is_mass else values * np.exp(ratio), self.values)
        is_time = not predictive.is_discrete and predictive.families[0].support == "positive"
        if self.which != "quantile":
            below, above = _moved(is_time, self._tails[0], self._tails[1], self._tail_errors, z)
            return holding(below if self.which == "cdf" else above[:, ::-1], self.values)
        wanted = np.full(len(values), self.point)
        ends = np.clip(_moved(is_time, wanted, 1 - wanted, self._tail_errors, z)[0], 1e-300, 1 - 1e-15)
        limits = np.stack([predictive.quantile(np.nan_to_num(end, nan=self.point)) for end in ends.T], axis=1)
        return holding(np.where(np.isnan(ends), np.nan, limits), self.values)

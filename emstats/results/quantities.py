"""What can be read off a predictive distribution beside its mean, with errors by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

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
    if which == "prob" and not ((points == np.floor(points)) & (np.abs(points) <= 2**53)).all():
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
        steps: list[Numbers] = [
            np.maximum((m + self.step) - m, np.spacing(np.abs(m))),
            *[_STEP] * len(extras),
        ]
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


class _Band(NamedTuple):
    """P(Y <= y), P(Y > y) and their standard error, in each row."""

    below: Array
    above: Array
    errors: Array
    is_time: bool

    @classmethod
    def at(cls, predictive: Predictive, y: Array) -> "_Band":
        y = np.minimum(y, 1e100)
        below, above = predictive.tails(y)

        def read(family: Family, eta: Array, extras: Extras) -> Array:
            # The smaller tail keeps its digits.
            return np.where(below <= 0.5, *family.tails(y, eta, extras, predictive.known_trials))

        is_time = not predictive.is_discrete and predictive.families[0].support == "positive"
        return cls(below, above, _errors(predictive, read), is_time)

    def _score(self, below: Numbers, above: Numbers) -> tuple[Array, Array]:
        """On the scale that is linear for a Weibull time, or else a normal response, with the cdf's slope."""
        if self.is_time:
            hazard = np.where(below < 0.5, -np.log1p(-below), -np.log(above))
            return np.log(hazard), above * hazard
        score = np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above))
        return score, np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)

    def moved(self, z: float, level: float | None = None) -> Array:
        """Both tails, `z` errors up on that scale. If a `level` of the cdf is given, it is moved instead."""
        start = (self.below, self.above) if level is None else (level, 1 - level)
        is_sure = (self.errors == 0) | (np.minimum(self.below, self.above) == 0)
        end = self._score(*start)[0] + z * self.errors / self._score(self.below, self.above)[1]
        if self.is_time:
            tails = -np.expm1(-np.exp(end)), np.exp(-np.exp(end))
        else:
            tails = scipy.special.ndtr(end), scipy.special.ndtr(-end)
        return np.where(is_sure & ~np.isnan(self.errors), np.reshape(start, (2, -1)), tails)


class Estimated:
    """One of the `QUANTITIES` at one point: its `values` and `errors` in each row, and their limits."""

    @np.errstate(all="ignore")
    def __init__(self, predictive: Predictive, which: str, point: float) -> None:
        self.predictive, self.which, self.point = predictive, which, point
        self.values = values = value_at(predictive, which, point)
        if which in ("prob", "pdf"):
            errors = _errors(predictive, self._density)
        else:
            self._band = _Band.at(predictive, values if which == "quantile" else np.full(len(values), point))
            errors = self._band.errors
        if which == "quantile":
            # A count, or a quantile on a point mass, does not move smoothly with the estimates.
            errors = np.where(self._is_mass(values), np.nan, errors / np.exp(predictive.log_density(values)))
        self.errors = np.where(np.isfinite(values), errors, np.nan)

    def _is_mass(self, y: Numbers) -> Array:
        atoms = [family.atom for family, _, _ in self.predictive.components if family.atom is not None]
        return np.isin(y, atoms) | self.predictive.is_discrete

    def _density(self, family: Family, eta: Array, extras: Extras) -> Array:
        y = np.full(len(eta), float(self.point))
        return np.exp(self.predictive.component_log_density(y, family, eta, extras))

    @np.errstate(all="ignore")
    def limits(self, z: float) -> Array:
        """Wald limits (rows, 2) on a scale that has no ends. A quantile's invert the band of the cdf."""
        values = self.values[:, None]
        if self.which in ("prob", "pdf"):
            ratio = np.outer(np.where(self.errors == 0, 0.0, self.errors / self.values), [-z, z])
            odds = scipy.special.logit(values) + np.where(ratio == 0, 0.0, ratio / (1 - values))
            limits = scipy.special.expit(odds) if self._is_mass(self.point) else values * np.exp(ratio)
        elif self.which == "quantile":
            # On a step of the cdf, the quantile falls if the foot of the step rises to the level.
            foot = self._band
            if self._is_mass(self.values).any():
                foot = _Band.at(self.predictive, np.nextafter(self.values, -np.inf))
            limits = np.stack([self._quantile_limit(foot, -z), self._quantile_limit(self._band, z)], axis=1)
        else:
            down, up = self._band.moved(-z), self._band.moved(z)
            limits = np.transpose([down[0], up[0]] if self.which == "cdf" else [up[1], down[1]])
        return holding(limits, self.values)

    def _quantile_limit(self, band: _Band, z: float) -> Array:
        levels = np.clip(band.moved(z, self.point)[0], 1e-300, 1 - 1e-15)
        limits = self.predictive.quantile(np.nan_to_num(levels, nan=self.point))
        return np.where(np.isnan(levels), np.nan, limits)

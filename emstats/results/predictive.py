"""The predictive distribution: all that prediction, effects, residuals, simulation and plots ask of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from emstats._typing import Array, Numbers
from emstats.errors import DataError, warn
from emstats.families import Family
from emstats.families.links import LINKS, Link
from emstats.families.outcome import Extras, at_rows
from emstats.formula.response import Response
from emstats.formula.rows import Rows
from emstats.inference.covariance import delta_errors
from emstats.results.quantiles import quantiles
from emstats.results.recording import record_like


class Component(NamedTuple):
    """A family with its arguments: the predictor of each row, and `extras` that broadcast against it."""

    family: Family
    eta: Array
    extras: list[Array]

    @np.errstate(all="ignore")
    def mean(self) -> tuple[Array, list[Numbers]]:
        """The mean, and its derivatives in `eta` and the `extras`."""
        m, slope, _ = self.family.predictor(self.eta)
        mean, (first, *others) = self.family.mean(m, self.extras)
        return mean, [first * slope, *others]


def impossible_mean(family: Family, rows: str, what: str) -> str:
    return (
        f"In {rows} rows the {family.link.name} link gives a mean that the {family.name} family cannot have, "
        f"so {what} are NaN. They lie beyond the data: link={family.links[0]!r} has a mean for any row."
    )


@dataclass(frozen=True, kw_only=True)
class Predictive(ABC):
    """The distribution of one response in some rows, given their covariates.

    It is a mixture of `components`, perhaps of one, with the probabilities `prior`, (components, rows).
    `column` is the response's place among several. `trials` is None for a count out of unknown trials.
    A row is in the data only if its response is in its `window`, above the first end and up to the second.
    That is ignored here: see `truncated.as_seen`. A model adds how the mean depends on its estimates:
    `gradient` and `covariance`.
    """

    rows: Rows
    components: Sequence[Component]
    prior: Array = field(default_factory=lambda: np.ones((1, 1)))
    trials: Numbers | None = 1.0
    column: int = 0
    window: Array | None = None
    residual_name = "Quantile residual"
    # Whether the components are cut to the window, so that their densities are not their families'.
    is_cut = False
    # Whether `gradient` follows every argument of the families, and not just those that move the mean.
    follows_all_arguments: bool = False
    # Whether the component is given, so that `prior` no longer depends on the covariates.
    is_within: bool = False

    @abstractmethod
    def gradient(self) -> Array:
        """The derivatives of `mean` in some estimates, (rows, estimates). It may be a linear operator."""

    def summed_gradient(self, weights: Array) -> Array:
        """That of a weighted sum of the rows' means."""
        return np.asarray(weights @ self.gradient())

    @abstractmethod
    def covariance(self) -> Array:
        """That of those estimates, with NaN for any that has no standard error."""

    @property
    def families(self) -> list[Family]:
        """Of the components that are not a point mass."""
        return [family for family, _, _ in self.components if family.has_predictor]

    @property
    def is_discrete(self) -> bool:
        return self.families[0].is_discrete

    @property
    def link(self) -> Link:
        """The scale of an interval for the mean. It has no pole, and keeps to the range where it can."""
        links = {LINKS[f.scale] if f.link.name in ("identity", "inverse") else f.link for f in self.families}
        links = links if len(links) == 1 else {LINKS[family.scale] for family in self.families}
        return links.pop() if len(links) == 1 else LINKS["identity"]

    @property
    def mean_range(self) -> tuple[float, float]:
        """The least and the greatest that the mean can be."""
        ends = [family.atom for family, _, _ in self.components if family.atom is not None]
        for family in self.families:
            ends += (
                [0.0, 1.0]
                if family.has_trials or family.is_categorical
                else [family.support_set.lower, family.support_set.upper]
            )
        return min(ends), max(ends)

    @property
    def known_trials(self) -> Numbers:
        if self.trials is None:
            raise DataError("The distribution of a binomial count depends on its trials: pass trials=.")
        return self.trials

    def within(self, component: int) -> Self:
        """The distribution given that the rows belong to one component."""
        return replace(self, prior=np.eye(len(self.components))[component, :, None], is_within=True)

    @cached_property
    def _evaluated(self) -> list[tuple[Array, list[Numbers]]]:
        """Each component's mean, with its derivatives."""
        return [component.mean() for component in self.components]

    @cached_property
    def _means(self) -> Array:
        """NaN where a link gives an impossible mean, of which the caller is warned once."""
        means = np.array([mean for mean, _ in self._evaluated])
        if not np.isnan(means).any():
            return means
        for (family, eta, _), own, share in zip(self.components, means, self.prior, strict=True):
            if (impossible := np.isnan(own) & np.isfinite(eta) & (share > 0)).any():
                where = f"{impossible.sum()} of {len(own)}"
                warn("ValueWarning", impossible_mean(family, where, "their predictions"))
                break
        return means

    def component_means(self) -> Array:
        return self._means.copy()

    def mean(self) -> Array:
        """For a count out of trials, the probability."""
        return self._mean.copy()

    @cached_property
    def _mean(self) -> Array:
        if reason := self.why_infinite:
            warn(
                "ValueWarning",
                f"The mean is infinite, as {reason}. Predict which='survival' or 'quantile', or the mean of "
                "another component.",
            )
        if np.isfinite(self._means).all():
            return np.einsum("kn,kn->n", *np.broadcast_arrays(self.prior, self._means))
        return (self.prior * np.where(self.prior == 0, 0.0, self._means)).sum(axis=0)

    @np.errstate(all="ignore")
    def variance(self) -> Array:
        """That of the response whose mean is `mean`: within the components, and between them."""
        within = [
            family.variance(family.predictor(eta)[0], extras, self.known_trials)
            if family.has_predictor
            else 0.0
            for family, eta, extras in self.components
        ]
        each = [own + (mean - self._mean) ** 2 for own, mean in zip(within, self._means, strict=True)]
        return (self.prior * np.where(self.prior == 0, 0.0, each)).sum(axis=0)

    @property
    def why_infinite(self) -> str:
        """Why the mean is, if a family says so."""
        each = zip(self.components, self._means, self.prior, strict=True)
        return next(
            (
                own.family.why_infinite
                for own, means, share in each
                if own.family.why_infinite and np.isinf(means).all() and share.any()
            ),
            "",
        )

    @np.errstate(all="ignore")
    def errors(self) -> Array:
        """The standard errors of `mean`, by the delta method."""
        return delta_errors(self.gradient(), self.covariance())

    def of_mean(self) -> "Predictive | None":
        """The distribution of the mean, where that is itself random and a Wald interval would not suit it."""
        return None

    def observed(self) -> tuple[Array, Array]:
        """The bounds of each row's response, which are equal unless it is censored, and NaN if missing."""
        response = self.rows.response
        assert response is not None
        return response.values[self.column], response.values[1 if response.form else self.column]

    def log_density(self, y: Array) -> Array:
        """At one exact value for each row. For a count, or at a point mass, it is the log-probability."""
        logs = [self.component_log_density(y, *component) for component in self.components]
        return np.where(np.isnan(y), np.nan, scipy.special.logsumexp(logs, axis=0, b=self.prior))

    def component_log_density(self, y: Array, family: Family, eta: Array, extras: Extras) -> Array:
        """That of one of the components, at these arguments."""
        if not family.has_predictor:
            return np.where(y == family.atom, 0.0, -np.inf)
        has_zero = any(own.family.atom == 0 for own in self.components)
        is_beyond = np.isinf(y) | (family.has_trials & (y > self.known_trials))
        y = np.where(is_beyond, 0.0, y)
        outcome = family.observe(y, y, self.known_trials, has_zero)
        return np.where(is_beyond, -np.inf, family.evaluate(outcome, eta, extras, 0).value)

    @property
    def is_impossible(self) -> Array:
        """The rows in which a link gives a mean that its family cannot have."""
        return np.asarray((np.isnan(self._means) & (self.prior > 0)).any(axis=0))

    def joint_tails(self, y: Numbers) -> Iterator[Array]:
        """P(component, Y <= y) stacked on P(component, Y > y). The last axis of y is that of the rows."""
        for share, mean, (family, eta, extras) in zip(self.prior, self._means, self.components, strict=True):
            with np.errstate(all="ignore"):
                tails = np.array(family.tails(y, eta, extras, self.known_trials))
            yield share * np.where(share == 0, 0.0, np.where(np.isnan(mean), np.nan, tails))

    def tails(self, y: Numbers) -> Array:
        """P(Y <= y) stacked on P(Y > y), each accurate when small."""
        return np.asarray(sum(self.joint_tails(y)))

    @property
    def is_cured(self) -> Array:
        return np.array([family.atom == np.inf for family, _, _ in self.components])

    @property
    def cured_share(self) -> Array:
        """The probability of a response beyond every number, at which a survival curve levels off."""
        return self.prior[self.is_cured].sum(axis=0)

    def at_rows(self, rows: Array) -> Self:
        """Enough of the distribution in some rows for its `tails`."""

        def part(values: Any) -> Any:
            return values if np.shape(values)[-1:] in ((), (1,)) else values[..., rows]

        components = [Component(f, part(eta), list(map(part, extras))) for f, eta, extras in self.components]
        trials, window = part(self.trials), part(self.window)
        found = replace(self, components=components, prior=part(self.prior), trials=trials, window=window)
        if "_means" in vars(self):
            vars(found)["_means"] = part(self._means)
        return found

    def quantile(self, q: Numbers) -> Array:
        """The smallest y with P(Y <= y) >= q. There may be one q for each row."""
        lacking, levels = np.broadcast_arrays(self.is_impossible | np.isnan(self.known_trials), q)
        return quantiles(self, levels, np.flatnonzero(~(lacking | np.isnan(self.prior).any(axis=0))))

    @property
    def has_prediction_limits(self) -> bool:
        return self.trials is not None and not self.families[0].is_categorical

    @np.errstate(invalid="ignore")
    def prediction_limit(self, q: float) -> Array:
        """A limit of the interval for a new observation, on the scale of `mean`."""
        return self.quantile(q) / self.known_trials

    def residuals(self, rng: np.random.Generator) -> Array:
        """The normal quantile of each response, placed at random within its range of probability."""
        lower, upper = self.observed()
        closed = (lower == upper) | self.is_discrete
        start = end = self.tails(upper)
        # The range of an exact value has no length, unless that is a count or a point mass.
        atoms = [family.atom for family, _, _ in self.components if family.atom is not None]
        if self.is_discrete or (lower < upper).any() or np.isin(upper, atoms).any():
            start = self.tails(np.where(closed, np.nextafter(lower, -np.inf), lower))
        # A stream of its own, lest it repeat the one with which data were simulated from the same seed.
        below, above = start + np.random.default_rng(rng.integers(2**63)).random(len(lower)) * (end - start)
        return np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))

    def draw_labels(self, rng: np.random.Generator, keep_known: bool = False) -> Array:
        """A component for each row, the same within a group."""
        grouping = self.rows.grouping
        uniform = (
            rng.random(len(self.rows)) if grouping is None else rng.random(len(grouping))[grouping.codes]
        )
        drawn = (uniform > np.cumsum(self.prior, axis=0)[:-1]).sum(axis=0)
        known = self.rows.known_labels if keep_known else None
        return drawn if known is None else np.where(known < 0, drawn, known)

    @np.errstate(all="ignore")
    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        """A response for each row from its labelled component. Several responses are drawn together."""
        values, trials = np.full(len(labels), np.nan), np.broadcast_to(self.known_trials, labels.shape)
        for k, (family, eta, extras) in enumerate(self.components):
            own = np.flatnonzero((labels == k) & ~np.isnan(self._means[k]))
            values[own] = family.draw(*at_rows(family.predictor(eta)[0], extras, own), trials[own], rng)
        return values

    def replicate(self, rng: np.random.Generator) -> Response:
        """A new response, censored or missing as that of the rows is, for a parametric bootstrap."""
        assert self.rows.response is not None
        values = self.draw(self.draw_labels(rng, keep_known=True), rng)
        return record_like(self.rows.response, values, self.is_discrete, rng)

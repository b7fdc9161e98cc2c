"""What every component family provides."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.families.censoring import censored_terms
from emstats.families.links import LINKS, Curve
from emstats.families.outcome import Outcome, Terms

Extras = Sequence[Array]


class Family:
    """A distribution for the response, given a linear predictor.

    A subclass writes its density in terms of `m`, the mean on the family's `scale`, and of the logs
    of its `extras`. It must supply `terms`, `information` and `draw`. `log_tails` adds quantiles and
    residuals, and `edge` adds censoring. Arguments broadcast, with rows on the last axis.

    Parameters
    ----------
    link : str, optional
        One of the family's `links`. The first is the default.

    Attributes
    ----------
    name : str
        Shown in summaries.
    scale : {"identity", "log", "logit"}
        The function of the mean that `m` is.
    extras : tuple of str
        Names of the positive parameters beside the coefficients.
    support : {"real", "positive", "count"}
        The values that the response can take.
    """

    name: ClassVar[str]
    scale: ClassVar[str] = "log"
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")
    extras: ClassVar[tuple[str, ...]] = ()
    support: ClassVar[str] = "real"
    has_predictor: ClassVar[bool] = True
    # The order of derivatives that `step_extras` needs.
    step_order: ClassVar[int] = 2
    # Expected information per row about each log extra, if constant and orthogonal to the predictor.
    extras_information: ClassVar[tuple[float, ...] | None] = None

    def __init__(self, link: str | None = None) -> None:
        name = self.links[0] if link is None else check_choice("link", link, LINKS)
        if name not in self.links:
            raise DataError(f"The {self.name} family cannot take link={name!r}. Use one of {self.links}.")
        self.link = LINKS[name]

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), self.link.name))

    def __repr__(self) -> str:
        return f"{self.name} ({self.link.name})" if self.has_predictor else self.name

    @property
    def is_least_squares(self) -> bool:
        """Whether one scoring step is the exact M-step for the coefficients."""
        return False

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        """The log-density of exact values, with its derivatives up to at least `order`."""
        raise NotImplementedError

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Any:
        """The expected information about `m` in one uncensored row."""
        raise NotImplementedError

    def draw(self, m: Array, extras: Extras, trials: Any, rng: np.random.Generator) -> Array:
        """One random response for each entry of `m`."""
        raise NotImplementedError

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Any = 1.0) -> tuple[Array, Array]:
        """log P(Y <= y) and log P(Y > y), for y inside the support."""
        raise DataError(f"The {self.name} family has no log_tails method, so it has no tail probabilities.")

    def edge(self, y: Array, m: Array, extras: Extras) -> tuple[Array, list[Any]]:
        """How P(Y <= y) moves with the leading arguments: its derivative in i is -c_i f(point).

        Returns the point and the factors c_i, of which none may depend on argument i or a later
        one. One last argument may be left without a factor: a shape with no such closed form.
        """
        raise DataError(f"The {self.name} family cannot be censored. Use an uncensored response.")

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Any]]:
        """The mean, and its derivatives in `m` and the log extras."""
        mean, slope, _ = LINKS[self.scale].mean(m)
        return mean, [slope] + [0.0] * len(self.extras)

    def start_mean(self, outcome: Outcome) -> Array:
        """A mean close to each response at which the link is finite."""
        return outcome.y

    def start_extras(self, variance: Array) -> list[Array]:
        """Log extras that suit a given residual variance of `m`."""
        return [np.zeros_like(variance) for _ in self.extras]

    def step_extras(self, score: Array, curvature: Array, mass: Array, explained: Array) -> Array:
        """The M-step's change in one log extra: a Newton step, at most 1 long.

        `explained` is the drop in the sum of squared standardised residuals that the new
        coefficients bring, for families whose update is in closed form.
        """
        return score / np.maximum(np.maximum(curvature, np.abs(score)), 1e-300)

    def log_width(self, extras: Extras) -> Any:
        """The log of the density's width on the scale of `m`, or None if it cannot form a spike."""
        return None

    def predictor(self, eta: Array) -> Curve:
        """`m` with its first two derivatives in the linear predictor."""
        return self.link.on_scale(self.scale, eta)

    def contains(self, lower: Array, upper: Array) -> Array:
        """Whether an exact value, or a range, has any probability."""
        if self.support == "real":
            return np.ones(lower.shape, dtype=bool)
        if self.support == "positive":
            return upper > 0
        return (upper >= 0) & (lower == np.floor(lower)) & (upper == np.floor(upper))

    def observe(self, lower: Array, upper: Array, trials: Any = 1.0, zero_is_taken: bool = False) -> Outcome:
        """Prepare responses given by their bounds, which are equal for exact values.

        With `zero_is_taken` a point mass owns the exact zeros, which a density cannot compete for.
        """
        impossible = ~self.contains(lower, upper)
        if zero_is_taken and self.support != "count":
            impossible |= (lower == 0) & (upper == 0)
        censored = np.flatnonzero((lower != upper) & ~impossible)
        if not impossible.any() and not censored.size:
            return Outcome(lower, trials)
        if self.support != "real":
            lower = np.where((lower <= 0) & (lower != upper), -np.inf, lower)
        start = np.where(np.isinf(lower), upper, lower)
        y = (start + np.where(np.isinf(upper), start, upper)) / 2
        usable = np.isfinite(y) & ~impossible
        y = np.where(usable, y, np.median(y[usable]) if usable.any() else 1.0)
        # A count of at least `lower` is one above `lower - 1`.
        below = lower[censored] - (self.support == "count")
        rows = np.flatnonzero(impossible) if impossible.any() else None
        return Outcome(y, trials, rows, censored if censored.size else None, below, upper[censored])

    def evaluate(self, outcome: Outcome, eta: Array, extras: Extras, order: int) -> Terms:
        """Each row's log-likelihood, censored or not, with derivatives in the linear predictor."""
        m, slope, bend = self.predictor(eta)
        terms = self.terms(outcome, m, extras, order)
        if outcome.censored is not None:
            rows = outcome.censored
            terms = terms.overwrite(rows, censored_terms(self, outcome, m[..., rows], extras, order))
        if outcome.impossible is not None:
            nothing = Terms(np.array(-np.inf), [0.0] * len(terms.first), dict.fromkeys(terms.second, 0.0))
            terms = terms.overwrite(outcome.impossible, nothing)
        if order and self.link.name != self.scale:
            if order > 1:
                terms.second[0, 0] = terms.second[0, 0] * slope**2 + terms.first[0] * bend
                for j in range(1, len(terms.first)):
                    terms.second[0, j] = terms.second[0, j] * slope
            terms.first[0] = terms.first[0] * slope
        return terms

    def working_weight(self, outcome: Outcome, eta: Array, extras: Extras) -> Any:
        """The weight of a row in Fisher scoring for the coefficients."""
        m, slope, _ = self.predictor(eta)
        information = self.information(outcome, m, extras)
        return information if self.link.name == self.scale else information * slope**2

    def tails(self, y: Any, eta: Array, extras: Extras, trials: Any = 1.0) -> tuple[Array, Array]:
        """P(Y <= y) and P(Y > y) for any y, each accurate when small."""
        y = np.floor(y) if self.support == "count" else np.asarray(y)
        below = {"real": y == -np.inf, "positive": y <= 0, "count": y < 0}[self.support]
        inside = np.where(below | (y == np.inf), 1.0, y)
        lower, upper = np.exp(self.log_tails(inside, self.predictor(eta)[0], extras, trials))
        return (
            np.where(below, 0.0, np.where(y == np.inf, 1.0, lower)),
            np.where(below, 1.0, np.where(y == np.inf, 0.0, upper)),
        )

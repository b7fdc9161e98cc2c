"""What every component family provides."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from emstats._typing import Array, Numbers
from emstats.errors import DataError, check_choice
from emstats.families.censoring import censored_terms
from emstats.families.links import LINKS, Curve
from emstats.families.outcome import Extras, Outcome, Terms, at_rows
from emstats.families.support import SUPPORTS, Support
from emstats.formula.response import Response
from emstats.formula.tables import refuse_rows


class Family:
    """A distribution for the response, given a linear predictor.

    A subclass writes its density in terms of `m`, the mean on the family's `scale`, and of a list
    `extras`: the logs of its extra parameters, followed by any further predictors. It must supply
    `terms`, `information` and `draw`. `log_tails` adds quantiles and residuals, and `edge` adds
    censoring. Arguments broadcast, with rows on the last axis.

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
    links : tuple of str
        The links that it allows. The first is the default.
    support : {"real", "positive", "count"} or pair of float
        The values that the response can take. A pair is an open interval.
    extras : tuple of str
        Names of the parameters beside the coefficients.
    real_extras : tuple of str
        Those of them that may have any sign. They are passed as they are, not as logs.
    predictors : tuple of str
        One name for each linear predictor, which goes before those of its coefficients. The link and
        the offset belong to the first.
    has_plain_mean : bool
        False unless the mean is the link's inverse times a finite function of the extras.
    can_be_censored : bool
        True if the family has `edge` or `cdf_terms`. Set it if the family has only `range_terms`.
    most_levels : float
        How many levels a response of text may have.
    remedy, why_infinite : str
        Words for messages: what to do about a value outside the support, and why the mean can be infinite.

    Examples
    --------
    >>> import emstats as em
    >>> import numpy as np
    >>> class Waiting(em.families.Family):
    ...     "The exponential distribution, with m the log of its mean."
    ...     name, scale, links, support = "waiting", "log", ("log",), "positive"
    ...     def terms(self, outcome, m, extras, order):
    ...         ratio = outcome.y * np.exp(-m)
    ...         return em.families.Terms(-m - ratio, [ratio - 1], {(0, 0): -ratio})
    ...     def information(self, outcome, m, extras):
    ...         return 1.0
    ...     def draw(self, m, extras, trials, rng):
    ...         return rng.exponential(np.exp(m))
    >>> faithful = em.datasets.load("faithful")
    >>> model = em.MixtureRegression.from_formula("waiting ~ 1", faithful, n_components=1, family=Waiting())
    >>> print(np.exp(model.fit().params["Intercept"]).round(1), round(faithful.waiting.mean(), 1))
    70.9 70.9
    """

    name: ClassVar[str]
    scale: ClassVar[str] = "log"
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")
    support: ClassVar[str | tuple[float, float]] = "real"
    extras: tuple[str, ...] = ()
    real_extras: tuple[str, ...] = ()
    predictors: tuple[str, ...] = ("",)
    # False for a point mass.
    has_predictor: ClassVar[bool] = True
    # Whether the response is successes out of trials, and how many levels of text it may have.
    has_trials: ClassVar[bool] = False
    most_levels: ClassVar[float] = 0
    # Whether it is one of several levels, and whether the extras are the gaps between their cutpoints.
    is_categorical: ClassVar[bool] = False
    has_cutpoints: ClassVar[bool] = False
    # Whether the mean is the link's inverse, times a finite function of the extras.
    has_plain_mean: ClassVar[bool] = True
    # For messages: what to do about a value outside the support, and why the mean can be infinite.
    remedy: ClassVar[str] = "Mend it, or change family."
    why_infinite: ClassVar[str] = ""
    # The order of derivatives that `step_extras` needs.
    step_order: ClassVar[int] = 2
    # Whether the extras share no expected information with the predictor, and that about each if constant.
    is_orthogonal: ClassVar[bool] = False
    extras_information: ClassVar[tuple[float, ...] | None] = None
    # Whether the extra only scales the variance, so that a GLM takes it from Pearson's residuals.
    has_dispersion: ClassVar[bool] = False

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
    def support_set(self) -> Support:
        """`support` as an object. An unknown name stands for any real value."""
        return (
            Support(*self.support)
            if isinstance(self.support, tuple)
            else SUPPORTS.get(self.support, Support())
        )

    @property
    def atom(self) -> float | None:
        """Where a point mass lies."""
        return None if self.has_predictor else 0.0

    @property
    def can_be_censored(self) -> bool:
        kind = type(self)
        return kind.edge is not Family.edge or kind.cdf_terms is not Family.cdf_terms

    @property
    def width_units(self) -> float:
        """The power of the response's units that the width of `log_width` has."""
        return float(self.scale == "identity")

    @property
    def is_discrete(self) -> bool:
        """Whether the likelihood of an exact response is a probability."""
        return self.support_set.is_discrete

    @property
    def predictor_has_units(self) -> bool:
        """Whether the one linear predictor has the units of the response, or their reciprocal."""
        return (
            self.link.name in ("identity", "inverse") and self.scale != "logit" and len(self.predictors) == 1
        )

    @property
    def cost(self) -> float:
        """The work of an EM step as a multiple of the Gaussian's, by which the search spends its budget."""
        return 3.0 if self.extras and self.extras_information is None else 1.0

    @property
    def is_least_squares(self) -> bool:
        """Whether one scoring step is the exact M-step for the coefficients."""
        return False

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        """The log-density of exact values, with its derivatives up to at least `order`.

        Parameters
        ----------
        outcome : Outcome
            The responses.
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.
        order : {0, 1, 2}
            The highest derivative that is needed.

        Returns
        -------
        Terms
            Its derivatives are in `m` and in each entry of `extras`.
        """
        raise NotImplementedError

    def information(
        self, outcome: Outcome, m: Array, extras: Extras
    ) -> Numbers | dict[tuple[int, int], Numbers]:
        """The expected information about `m` in one uncensored row.

        Parameters
        ----------
        outcome : Outcome
            The responses.
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.

        Returns
        -------
        float, numpy.ndarray or dict
            With several predictors, a dict by pair (i, j) of their numbers, i <= j. Absent pairs are 0.
        """
        raise NotImplementedError

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        """One random response for each entry of `m`.

        Parameters
        ----------
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.
        trials : float or numpy.ndarray
            The number of trials, which is 1 unless the response is successes and failures.
        rng : numpy.random.Generator
            The only source of randomness to use.

        Returns
        -------
        numpy.ndarray
        """
        raise NotImplementedError

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        """The logs of both tails, for quantiles, prediction intervals and residuals.

        Parameters
        ----------
        y : numpy.ndarray
            Values inside the support.
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.
        trials : float or numpy.ndarray
            The number of trials, which is 1 unless the response is successes and failures.

        Returns
        -------
        lower, upper : numpy.ndarray
            log P(Y <= y) and log P(Y > y).
        """
        raise DataError(f"The {self.name} family has no log_tails method, so it has no tail probabilities.")

    def edge(self, y: Array, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        """How P(Y <= y) moves with the leading arguments: its derivative in i is -c_i f(point).

        With `log_tails`, it adds censoring and truncation. Argument 0 is `m`, and the `extras` follow.

        Parameters
        ----------
        y : numpy.ndarray
            Values inside the support.
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.

        Returns
        -------
        point : numpy.ndarray
            Where the density f is taken.
        factors : list
            The c_i, of which none may depend on argument i or a later one. One last argument may be left
            without a factor: a shape with no such closed form.
        """
        raise DataError(f"The {self.name} family cannot be censored. Use an uncensored response.")

    def cdf_terms(self, y: Array, m: Array, extras: Extras, order: int) -> Terms:
        """The derivatives of P(Y <= y), each over a common factor whose log is the `value`.

        A family whose tails do not move as `edge` says gives these instead.

        Parameters
        ----------
        y : numpy.ndarray
            Values inside the support.
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.
        order : {0, 1, 2}
            The highest derivative that is needed.

        Returns
        -------
        Terms
        """
        point, factors = self.edge(y, m, extras)
        density = self.terms(Outcome(point), m, extras, order - 1)
        pairs = [(i, j) for i in range(len(factors)) for j in range(i, 1 + len(extras))] if order > 1 else []
        second = {(i, j): -factors[i] * density.first[j] for i, j in pairs}
        return Terms(density.value, [-factor for factor in factors], second)

    def range_terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        """`terms` of the censored rows of `outcome`, at which `m` is given.

        Parameters
        ----------
        outcome : Outcome
            The responses.
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.
        order : {0, 1, 2}
            The highest derivative that is needed.

        Returns
        -------
        Terms
            The log-probability of each range, with its derivatives.
        """
        return censored_terms(self, outcome, m, extras, order)

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        """The mean, and its derivatives in `m` and the `extras`.

        Parameters
        ----------
        m : numpy.ndarray
            The mean on the family's `scale`.
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.

        Returns
        -------
        mean : numpy.ndarray
            On the scale of the response.
        derivatives : list
            In `m`, then in each entry of `extras`.
        """
        mean, slope, _ = LINKS[self.scale].mean(m)
        return mean, [slope] + [0.0] * len(extras)

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        """The variance of what `mean` is the mean of, for Pearson's residuals.

        Parameters
        ----------
        m, extras
            As for `terms`.
        trials : float or numpy.ndarray
            For a count out of trials, whose variance is that of its proportion.

        Returns
        -------
        numpy.ndarray
        """
        raise DataError(
            f"The {self.name} family has no variance method, so no Pearson residuals. Use quantile_residuals."
        )

    def start_mean(self, outcome: Outcome) -> Array:
        """A mean close to each response at which the link is finite."""
        return outcome.y

    def start_predictor(self, outcome: Outcome) -> Array:
        """A linear predictor close to each response.

        Parameters
        ----------
        outcome : Outcome
            The responses.

        Returns
        -------
        numpy.ndarray
        """
        return self.link(self.start_mean(outcome))

    def start_squares(self, residuals: Array, m: Array) -> Array:
        """The values whose mean `start_extras` takes.

        Parameters
        ----------
        residuals : numpy.ndarray
            The residuals about `m`.
        m : numpy.ndarray
            The mean on the family's `scale`.

        Returns
        -------
        numpy.ndarray
            By default, the squared residuals.
        """
        return residuals**2

    def start_extras(self, variance: Array) -> list[Array]:
        """Log extras, and a constant for each further predictor, that suit a residual variance of `m`.

        Parameters
        ----------
        variance : numpy.ndarray
            A mean of `start_squares`.

        Returns
        -------
        list of numpy.ndarray
            Each has the shape of `variance`.
        """
        return [np.zeros_like(variance) for _ in (*self.extras, *self.predictors[1:])]

    def step_extras(self, score: Array, curvature: Array, mass: Array, explained: Array) -> Array:
        """The M-step's change in one log extra: a Newton step, at most 1 long.

        `explained` is the drop in the sum of squared standardised residuals that the new
        coefficients bring, for families whose update is in closed form.
        """
        return score / np.maximum(np.maximum(curvature, np.abs(score)), 1e-300)

    def log_width(self, extras: Extras) -> Any:
        """The log of the density's width on the scale of `m`, by which thin components are judged.

        Parameters
        ----------
        extras : list of numpy.ndarray
            The logs of the extra parameters, then any further predictors.

        Returns
        -------
        numpy.ndarray or None
            None if the density cannot form a spike.
        """
        return None

    def log_spread(self, m: Array, extras: Extras) -> Array:
        """The same on the scale of the response."""
        return self.log_width(extras) + np.log(LINKS[self.scale].mean(m)[1]) + 0 * m

    def predictor(self, eta: Array) -> Curve:
        """`m` with its first two derivatives in the linear predictor."""
        return self.link.on_scale(self.scale, eta)

    def for_response(self, response: Response) -> "Family":
        """This family, or a copy whose `predictors` or `extras` are named after the response's levels.

        Parameters
        ----------
        response : Response
            The response as it was read, with its `names`, `values` and `levels`.

        Returns
        -------
        Family
        """
        return self

    def read_response(
        self, response: Response, index: pd.Index, others: Sequence["Family"]
    ) -> dict[str, Array]:
        """Check a response, and return its columns.

        Parameters
        ----------
        response : Response
            The response as it was read, with its `names`, `values` and `levels`.
        index : pandas.Index
            The labels of the rows, for messages.
        others : sequence of Family
            The families beside this one in a mixture. A value that any of them can give is allowed.

        Returns
        -------
        dict of numpy.ndarray
            "lower", and "upper" or "trials" where there are such.
        """
        if response.form is None and len(response.names) > 1:
            raise DataError(
                f"The response {response.label!r} has {len(response.names)} columns. Successes and "
                "failures need family='binomial', several responses need GaussianMixture, and a sum is "
                "written I(a + b)."
            )
        response.check_levels(self.most_levels)
        lower, upper = response.values[0], response.values[-1]
        columns = [(response.names[0], np.where(np.isfinite(lower), lower, upper))]
        supports = [family.support_set for family in (self, *others) if family.has_predictor]
        has_zero = any(family.atom == 0 for family in others)
        remedy = f"the {self.name} family needs {self.support_set}. {self.remedy}"
        for name, values in (
            zip(response.names, response.values, strict=False) if response.form == "Interval" else columns
        ):
            allowed = ~np.isfinite(values) | (has_zero & (values == 0))
            for support in supports:
                allowed |= support.contains(values, values)
                if response.form == "Interval":
                    # An interval may reach to an end of the support.
                    ends = (support.lower, support.upper, *[0.0] * support.is_discrete)
                    allowed |= np.isin(values, ends) & support.contains(lower, upper)
            refuse_rows(~allowed, index, name, values, remedy)
        return (
            {"lower": lower, "upper": upper} if response.form and (lower != upper).any() else {"lower": lower}
        )

    def contains(self, lower: Array, upper: Array) -> Array:
        """Whether an exact value, or a range, has any probability."""
        return self.support_set.contains(lower, upper)

    def cannot_give(self, lower: Array, upper: Array, zero_is_taken: bool) -> Array:
        """Where a response has no probability.

        With `zero_is_taken` a point mass owns the exact zeros, which a density cannot compete for.
        """
        impossible = ~self.contains(lower, upper)
        if zero_is_taken and not self.is_discrete:
            impossible |= (lower == 0) & (upper == 0)
        return impossible

    @property
    def _inner_value(self) -> float:
        """A stand-in at which the density can be computed."""
        support = self.support_set
        middle = (support.lower + support.upper) / 2
        return middle if np.isfinite(middle) else min(max(1.0, support.lower + 1), support.upper - 1)

    def observe(
        self, lower: Array, upper: Array, trials: Numbers = 1.0, zero_is_taken: bool = False
    ) -> Outcome:
        """Prepare responses given by their bounds, which are equal for exact values. See `cannot_give`."""
        impossible = self.cannot_give(lower, upper, zero_is_taken)
        censored = np.flatnonzero((lower != upper) & ~impossible)
        if not impossible.any() and not censored.size:
            return Outcome(lower, trials)
        support, is_range = self.support_set, lower != upper
        lower = np.where((lower <= support.lower) & is_range, -np.inf, lower)
        upper = np.where((upper >= support.upper) & is_range, np.inf, upper)
        start = np.where(np.isinf(lower), upper, lower)
        y = (start + np.where(np.isinf(upper), start, upper)) / 2
        usable = np.isfinite(y) & ~impossible
        y = np.where(usable, y, np.median(y[usable]) if usable.any() else self._inner_value)
        # A count of at least `lower` is one above `lower - 1`.
        below = lower[censored] - self.is_discrete
        rows = np.flatnonzero(impossible) if impossible.any() else None
        return Outcome(y, trials, rows, censored if censored.size else None, below, upper[censored])

    def evaluate(self, outcome: Outcome, eta: Array, extras: Extras, order: int) -> Terms:
        """Each row's log-likelihood, censored or not, with derivatives in the linear predictor."""
        m, slope, curvature = self.predictor(eta)
        if (rows := outcome.censored) is None:
            terms = self.terms(outcome, m, extras, order)
        elif len(rows) == m.shape[-1]:
            terms = self.range_terms(outcome, m, extras, order)
        else:
            ranges = self.range_terms(outcome, *at_rows(m, extras, rows), order)
            terms = self.terms(outcome, m, extras, order).overwrite(rows, ranges)
        if outcome.impossible is not None:
            nothing = Terms(np.array(-np.inf), [0.0] * len(terms.first), dict.fromkeys(terms.second, 0.0))
            terms = terms.overwrite(outcome.impossible, nothing)
        if order and self.link.name != self.scale:
            if order > 1:
                terms.second[0, 0] = terms.second[0, 0] * slope**2 + terms.first[0] * curvature
                for j in range(1, len(terms.first)):
                    terms.second[0, j] = terms.second[0, j] * slope
            terms.first[0] = terms.first[0] * slope
        return terms

    def working_weights(self, outcome: Outcome, eta: Array, extras: Extras) -> dict[tuple[int, int], Numbers]:
        """The weights of a row in Fisher scoring for the coefficients, by pair of predictors."""
        m, slope, _ = self.predictor(eta)
        information = self.information(outcome, m, extras)
        pairs = information if isinstance(information, dict) else {(0, 0): information}
        if self.link.name == self.scale:
            return pairs
        return {pair: value * slope ** pair.count(0) for pair, value in pairs.items()}

    def working_weight(self, outcome: Outcome, eta: Array, extras: Extras) -> Numbers:
        """That of the first predictor."""
        return self.working_weights(outcome, eta, extras)[0, 0]

    def tail(self, y: Array, m: Array, extras: Extras, is_lower: bool) -> Array:
        """P(Y <= y) or else P(Y > y), for a continuous y inside the support."""
        return np.exp(self.log_tails(y, m, extras)[0 if is_lower else 1])

    def tails(self, y: Numbers, eta: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        """P(Y <= y) and P(Y > y) for any y, each accurate when small."""
        lower, upper = np.exp(self.log_tails_anywhere(y, eta, extras, trials))
        return lower, upper

    def log_tails_anywhere(
        self, y: Numbers, eta: Array, extras: Extras, trials: Numbers = 1.0
    ) -> tuple[Array, Array]:
        """The logs of `tails`."""
        support = self.support_set
        y = np.floor(y) if support.is_discrete else np.asarray(y)
        below, above = (y < support.lower if support.is_discrete else y <= support.lower), y >= support.upper
        inside = np.where(below | above, self._inner_value, y)
        lower, upper = self.log_tails(inside, self.predictor(eta)[0], extras, trials)
        return (
            np.where(below, -np.inf, np.where(above, 0.0, lower)),
            np.where(below, 0.0, np.where(above, -np.inf, upper)),
        )

"""Responses as one family sees them, and the log-density terms that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array, Numbers

Extras = Sequence[Array]


def at_rows(m: Array, extras: Extras, rows: Array | slice) -> tuple[Array, Extras]:
    """A family's arguments at some of the rows. Those that are the same in all stay as they are."""
    return m[..., rows], [e if np.shape(e)[-1:] in ((), (1,)) else e[..., rows] for e in extras]


@dataclass(frozen=True)
class Outcome:
    """Response values, with functions of them that are worth computing once.

    Parameters
    ----------
    y : numpy.ndarray
        The responses. Where a row is censored or impossible, it is only a stand-in inside the support.
    trials : float or numpy.ndarray
        The number of trials, which is 1 unless the response is successes and failures.
    impossible : numpy.ndarray, optional
        The positions of the rows that this family cannot give.
    censored : numpy.ndarray, optional
        The positions of the censored rows.
    lower, upper : numpy.ndarray, optional
        For each censored row, the ends of its range: lower < Y <= upper.

    Examples
    --------
    >>> import emstats as em
    >>> import numpy as np
    >>> outcome = em.families.Outcome(np.array([2.0, 5.0]), trials=10.0)
    >>> print(outcome.y / outcome.trials)
    [0.2 0.5]
    """

    y: Array
    trials: Numbers = 1.0
    impossible: Array | None = None
    censored: Array | None = None
    lower: Any = None
    upper: Any = None

    @cached_property
    def log_y(self) -> Array:
        return np.log(self.y)

    @cached_property
    def log_complement(self) -> Array:
        return np.log1p(-self.y)

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The distinct values, and each row's position among them."""
        return np.unique(self.y, return_inverse=True)

    @cached_property
    def distinct_trials(self) -> tuple[Array, Array]:
        """The same of the trials."""
        return np.unique(np.broadcast_to(self.trials, self.y.shape), return_inverse=True)

    @cached_property
    def codes(self) -> Array:
        """The number of each row's level."""
        return self.y.astype(np.intp)

    @cached_property
    def log_factorial(self) -> Array:
        return scipy.special.gammaln(self.y + 1)

    @cached_property
    def log_choose(self) -> Array:
        gammaln = scipy.special.gammaln
        return gammaln(self.trials + 1) - self.log_factorial - gammaln(self.trials - self.y + 1)


@dataclass
class Terms:
    """A log-density with its derivatives, row by row.

    Argument 0 is the predictor, and 1, 2, ... are the entries of `extras`. The derivatives need only
    broadcast to the shape of `value`.

    Parameters
    ----------
    value : numpy.ndarray
        The log-density of each row.
    first : list
        The first derivative in each argument.
    second : dict
        The second derivatives by pair (i, j) of arguments, for i <= j.
    information : array_like, optional
        What `Family.information` gives, where that is costly and comes with the derivatives.

    Examples
    --------
    >>> import emstats as em
    >>> import numpy as np
    >>> y, m = np.array([1.0, 3.0]), 2.0
    >>> normal = em.families.Terms(-((y - m) ** 2 + np.log(2 * np.pi)) / 2, [y - m], {(0, 0): -1.0})
    >>> print(normal.first[0])
    [-1.  1.]
    """

    value: Array
    first: list[Any] = field(default_factory=list)
    second: dict[tuple[int, int], Any] = field(default_factory=dict)
    # `Family.information`, where it is costly and comes with the derivatives.
    information: Any = None

    def add(self, other: "Terms") -> "Terms":
        """The sum of two log-densities, to the order and with the information of `other`."""
        return Terms(
            self.value + other.value,
            [own + new for own, new in zip(self.first, other.first, strict=False)],
            {pair: self.second[pair] + new for pair, new in other.second.items()},
            other.information,
        )

    def overwrite(self, rows: Array, other: "Terms") -> "Terms":
        """These terms, with `other`'s in place at the given rows."""

        def merged(own: Any, new: Any) -> Array:
            result = np.array(np.broadcast_to(own, self.value.shape))
            result[..., rows] = new
            return result

        return Terms(
            merged(self.value, other.value),
            [merged(own, new) for own, new in zip(self.first, other.first, strict=False)],
            {pair: merged(self.second[pair], new) for pair, new in other.second.items()},
            self.information,
        )

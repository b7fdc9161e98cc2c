"""The functions that mark a response as censored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula.tables import as_numbers, refuse_nonfinite, refuse_rows


@dataclass(frozen=True)
class Censored:
    """The arguments of Surv, Interval or Tobit as rows of `columns`, not yet checked."""

    form: str
    columns: Array
    names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<{self.form}({', '.join(self.names)}): {self.columns.shape[1]:,} rows>"

    def missing(self) -> Array:
        """Rows to drop. An open end of an interval is not a missing value."""
        return np.logical_and(np.isnan(self.columns).any(axis=0), self.form != "Interval")

    @property
    def entry(self) -> Array | None:
        return self.columns[2] if self.form == "Surv" and len(self.columns) > 2 else None

    def _check_entry(self, index: pd.Index) -> None:
        time, event, entry = self.columns
        refuse_rows(np.isnan(entry), index, self.names[2], entry, "an entry time is needed. Mend it.")
        complaint = (
            f"that is after its exit, {self.names[0]!r}, or at the very time of its event. A row must enter "
            "before it leaves, with both times on one scale. Mend it, or leave it out."
        )
        refuse_rows((entry > time) | ((entry == time) & (event == 1)), index, self.names[2], entry, complaint)

    def bounds(self, index: pd.Index) -> Array:
        """The lower and upper bound of each row, with infinities for open ends."""
        first, second = self.columns[:2]
        if self.form == "Interval":
            lower = np.where(np.isfinite(first), first, -np.inf)
            upper = np.where(np.isfinite(second), second, np.inf)
            complaint = f"the lower end lies above the upper end {self.names[1]!r}. Swap or mend them."
            refuse_rows(lower > upper, index, self.names[0], lower, complaint)
            return np.stack([lower, upper])
        refuse_nonfinite(first, index, self.names[0])
        if self.form == "Surv":
            complaint = (
                "the event flag must be 0/1 or boolean. If it is coded 1/2 as in R, "
                f"write Surv({self.names[0]}, {self.names[1]} == 2)."
            )
            if self.entry is not None and np.isin(self.entry, (0, 1)).all() and (second > first).all():
                start, stop, event = self.names
                complaint = (
                    "the second argument is the event flag. For R's Surv(start, stop, event), "
                    f"write Surv({stop}, {event}, entry={start})."
                )
            elif self.entry is not None:
                complaint += " R's Surv(start, stop, event) is Surv(stop, event, entry=start)."
            refuse_rows((second != 0) & (second != 1), index, self.names[1], second, complaint)
            if self.entry is not None:
                self._check_entry(index)
            return np.stack([first, np.where(second == 1, first, np.inf)])
        left, right = self.columns[1:]
        refuse_rows(left >= right, index, "left", left, "Tobit needs left below right. Swap or mend them.")
        clipped = np.clip(first, left, right)
        return np.stack(
            [np.where(first <= left, -np.inf, clipped), np.where(first >= right, np.inf, clipped)]
        )


def says_something(lower: Array, upper: Array, least: float) -> Array:
    """Where bounds rule out some of a range that starts at `least`, as an unobserved response does not."""
    return (lower > least) | (upper < np.inf)


def _censored(form: str, **arguments: Any) -> Censored:
    names = tuple(str(getattr(value, "name", None) or role) for role, value in arguments.items())
    columns = [
        as_numbers(pd.Series(value if np.ndim(value) else [value]), name)
        for name, value in zip(names, arguments.values(), strict=True)
    ]
    if len({len(column) for column in columns} - {1}) > 1:
        raise DataError(f"The arguments of {form} differ in length: {[len(column) for column in columns]}.")
    return Censored(form, np.stack(np.broadcast_arrays(*columns)), names)


def Surv(time: Any, event: Any = True, entry: Any = None) -> Censored:
    """A right-censored response.

    Parameters
    ----------
    time : array_like
        The time of the event, or the time at which follow-up ended.
    event : array_like of bool or 0/1
        True where the event was seen.
    entry : array_like, optional
        The time at which follow-up began, on the same scale. A row is in the data only because its event
        had not come by then.

    Returns
    -------
    Censored
        The response: the left side of a formula, or the `endog` of a model.

    Examples
    --------
    >>> import emstats as em
    >>> lung = em.datasets.load("lung")
    >>> res = em.CensoredRegression.from_formula("Surv(time, status == 2) ~ sex", lung).fit()
    >>> print(res.params["sex"].round(2))
    0.4
    """
    return _censored("Surv", time=time, event=event, **({} if entry is None else {"entry": entry}))


def Interval(lo: Any, hi: Any) -> Censored:
    """A response known to lie between two ends.

    Parameters
    ----------
    lo, hi : array_like
        NaN or an infinite end is open, and equal ends are an exact value. For counts both ends
        are included.

    Returns
    -------
    Censored
        The response: the left side of a formula, or the `endog` of a model.

    Examples
    --------
    >>> import emstats as em
    >>> import numpy as np
    >>> response = em.Interval([np.nan, 10, 10, 20, 20, 30], [10, 20, 20, 30, 30, np.nan])
    >>> print(em.CensoredRegression(response).fit().params["Intercept"].round(1))
    20.0
    """
    return _censored("Interval", lo=lo, hi=hi)


def Tobit(y: Any, left: Any = 0, right: Any = None) -> Censored:
    """A response recorded at a limit whenever it lies at or beyond it.

    Parameters
    ----------
    y : array_like
        The recorded values.
    left, right : float, array_like or None
        The limits. None means that there is no limit on that side.

    Returns
    -------
    Censored
        The response: the left side of a formula, or the `endog` of a model.

    Examples
    --------
    >>> import emstats as em
    >>> air = em.datasets.load("airquality").dropna()
    >>> res = em.CensoredRegression.from_formula("Tobit(Ozone, left=20) ~ Temp", air).fit()
    >>> print(res.params["Temp"].round(2))
    3.43
    """
    return _censored(
        "Tobit", y=y, left=-np.inf if left is None else left, right=np.inf if right is None else right
    )

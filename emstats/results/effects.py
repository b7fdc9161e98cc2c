"""Marginal effects: their computation from a predictive distribution, and their table."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import check_level
from emstats.formula.rows import Rows
from emstats.formula.variation import Column
from emstats.results.formats import Table, number
from emstats.results.hypotheses import normal_quantile
from emstats.results.predictive import Predictive

if TYPE_CHECKING:
    from emstats.results.report import Report


def average_effect(
    distribution: Callable[[Rows], Predictive], column: Column, method: str, dummy: bool
) -> tuple[float, Array]:
    """The effect of a design column on the mean, averaged over its rows, with the effect's gradient."""
    is_switch = dummy and column.is_indicator
    # A central difference of the analytic gradient is accurate to about 1e-9, for any family and link.
    step, weights = 1e-5 * column.observed.std(), column.rows.weights
    low, high = (0.0, 1.0) if is_switch else (column.values - step, column.values + step)
    shares = weights / weights.sum() / (high - low)
    shares = shares * column.values if method.endswith("ex") and not is_switch else shares
    means, gradients = [], []
    for end in (low, high):
        predictive = distribution(column.set_to(end, clear_term=is_switch))
        mean = predictive.mean()
        means.append(np.log(np.abs(mean)) if method.startswith("ey") else mean)
        gradients.append((shares / mean if method.startswith("ey") else shares) @ predictive.gradient())
    return float(shares @ (means[1] - means[0])), gradients[1] - gradients[0]


class MarginalEffects:
    """Marginal effects with delta-method standard errors.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : pandas.Series
        One entry per design column, or per column and component for membership.
    margeff_cov : pandas.DataFrame
        Their covariance.
    """

    def __init__(
        self, effects: pd.Series, covariance: Array, facts: dict[str, str], notes: list[str]
    ) -> None:
        self._facts, self._notes = facts, notes
        self.margeff = effects
        self.margeff_cov = pd.DataFrame(covariance, index=effects.index, columns=effects.index)
        self.margeff_se = pd.Series(np.sqrt(np.maximum(np.diag(covariance), 0)), index=effects.index)
        # An effect that constraints fix has no test.
        self.tvalues = self.margeff / self.margeff_se.where(self.margeff_se != 0)
        self.pvalues = 2 * scipy.special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals with coverage 1 - alpha, in columns 0 and 1."""
        margin = normal_quantile(check_level(alpha)) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals, under statsmodels' column names."""
        method, limits = self._facts["Method"], self.conf_int(alpha)
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, limits[0], limits[1]]
        names = [
            f"{method[:2]}/{method[2:]}",
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return pd.concat(columns, axis=1, keys=names)

    def summary(self, alpha: float = 0.05) -> "Report":
        """The same as a printable table."""
        from emstats.results.report import Report

        frame = self.summary_frame(alpha)
        header = ["", frame.columns[0], "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [
            [name, number(effect), number(error), f"{z:.3f}", f"{p:.3f}", number(lower), number(upper)]
            for name, effect, error, z, p, lower, upper in frame.itertuples()
        ]
        return Report("Marginal Effects", list(self._facts.items()), [Table(header, rows)], self._notes)

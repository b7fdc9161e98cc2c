"""Marginal effects by column of the design, and what they share with those by variable."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array, Numbers
from emstats.errors import check_level, list_names, warn
from emstats.formula.columns import Column
from emstats.formula.portions import covariates_in
from emstats.formula.rows import Rows
from emstats.formula.slopes import widths
from emstats.inference.covariance import delta_variance
from emstats.results.changes import Distribution as Distribution
from emstats.results.changes import Pair, Sum, Target, summed_changes
from emstats.results.formats import Summarised, Table, inference_header, number
from emstats.results.hypotheses import normal_quantile

if TYPE_CHECKING:
    from emstats.results.report import Report

# What effects are on, by the suffix of their names.
Targets = Mapping[str, Target]


def no_covariates(which: str) -> str:
    return f"The model has no covariates in its {which}, so there are no marginal effects."


def rough_caution(terms: Sequence[str]) -> str | None:
    """That the slopes of these terms mean little, if there are any."""
    if not terms:
        return None
    return (
        f"The curve of {list_names(map(repr, terms))} is jagged, so its average slope is mostly noise. For "
        "an effect, fit a smooth curve, such as s()."
    )


def _pair(column: Column, rows: Rows, weights: Array, is_relative: bool, relative_step: float) -> Pair:
    values = column.values(rows)
    # A central difference of the analytic gradient is accurate to about 1e-9, for any family and link.
    step = relative_step * widths(values, column.middle, column.width)
    ends: tuple[Numbers, Numbers] = (0.0, 1.0) if column.is_switch else (values - step, values + step)
    shares = weights / (ends[1] - ends[0])
    shares = shares * values if is_relative and not column.is_switch else shares
    return Pair(
        column.name, partial(column.edit, ends[0]), partial(column.edit, ends[1]), shares, weights.sum()
    )


def column_sums(
    rows: Rows, columns: Sequence[Column], targets: Targets, method: str, relative_step: float
) -> dict[str, Sum]:
    """Those of the effects of design columns on the means of the `targets`, by the effect's name."""
    weights, rows_in = rows.weights, partial(covariates_in, rows)
    pairs = (_pair(column, rows, weights, method.endswith("ex"), relative_step) for column in columns)
    found = dict(summed_changes(list(targets.values()), rows_in, pairs, method.startswith("ey")))
    return {name + suffix: found[name][j] for j, suffix in enumerate(targets) for name in found}


def with_covariance(sums: Sequence[Sum], targets: Targets, rows: Rows) -> tuple[Array, Array]:
    """The average effects and their covariance. All `targets` rest on the same estimates."""
    for message in dict.fromkeys(message for own in sums for message in own.cautions):
        warn("ValueWarning", message)
    estimates, gradients, weights = (np.array([own[j] for own in sums]) for j in range(3))
    first = next(iter(targets.values())).distribution(covariates_in(rows, slice(0, 1)))
    return estimates / weights, delta_variance(gradients / weights[:, None], first.covariance())


class Effects(Summarised):
    """Estimates with their covariance, z tests and table. `name` heads the column of estimates."""

    def __init__(
        self, effects: pd.Series, covariance: Array, name: str, facts: Mapping[str, str], notes: Sequence[str]
    ) -> None:
        self._name, self._facts, self._notes, self._covariance = name, facts, notes, covariance
        self.effects = effects
        self.bse = pd.Series(np.sqrt(np.maximum(np.diag(covariance), 0)), index=effects.index)
        # An effect that constraints fix has no test.
        self.tvalues = self.effects / self.bse.where(self.bse != 0)
        self.pvalues = 2 * scipy.special.ndtr(-self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the effects, by the delta method.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame(self._covariance, self.effects.index, self.effects.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        margin = normal_quantile(check_level(alpha)) * self.bse
        return pd.DataFrame({0: self.effects - margin, 1: self.effects + margin})

    def _header(self, alpha: float) -> list[str]:
        return inference_header(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
        """
        limits = self.conf_int(alpha)
        columns = [self.effects, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]]
        return pd.concat(columns, axis=1, keys=[self._name, *self._header(alpha)])

    def summary(self, alpha: float = 0.05) -> "Report":
        """The same as `summary_frame`, as a table to print.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from emstats.results.report import Report

        sections: dict[str, list[list[str]]] = {}
        for key, effect, error, z, p, lower, upper in self.summary_frame(alpha).itertuples():
            heading, name = self._place(key)
            tests = ["", ""] if error == 0 else [f"{z:.3f}", f"{p:.3f}"]
            row = [name, number(effect), number(error), *tests, number(lower), number(upper)]
            sections.setdefault(heading, []).append(row)
        tables = [Table([key, self._name, *inference_header(alpha)], rows) for key, rows in sections.items()]
        return Report("Marginal Effects", list(self._facts.items()), tables, self._notes)

    def _place(self, key: Any) -> tuple[str, str]:
        """The heading of the table in which an effect stands, and its name there."""
        return "", key


class MarginalEffects(Effects):
    """What `get_margeff` returns, under statsmodels' names. It prints as its summary.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : pandas.Series
        One entry per design column, or per column and component for membership.
    margeff_cov : pandas.DataFrame
        Their covariance, by the delta method.

    Examples
    --------
    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.CensoredRegression.from_formula("art ~ kid5 + ment", papers, family="poisson")
    >>> model.fit().get_margeff().margeff.round(3).to_dict()
    {'kid5': -0.17, 'ment': 0.045}
    """

    def __init__(
        self, effects: pd.Series, covariance: Array, facts: dict[str, str], notes: list[str]
    ) -> None:
        super().__init__(effects, covariance, f"{facts['Method'][:2]}/{facts['Method'][2:]}", facts, notes)
        self.margeff, self.margeff_se, self.margeff_cov = self.effects, self.bse, self.cov_params()

    def _header(self, alpha: float) -> list[str]:
        return ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]

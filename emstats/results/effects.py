"""Marginal effects by column of the design, and what they share with those by variable."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array, Numbers
from emstats.errors import check_level, list_names
from emstats.formula.rows import Rows
from emstats.formula.slopes import widths
from emstats.formula.variation import Column
from emstats.inference.covariance import delta_variance
from emstats.results.formats import Summarised, Table, inference_header, number
from emstats.results.hypotheses import normal_quantile
from emstats.results.predictive import Predictive

if TYPE_CHECKING:
    from emstats.results.report import Report

Distribution = Callable[[Rows], Predictive]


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


def difference(
    distribution: Distribution, before: Rows, after: Rows, weights: Array, in_logs: bool = False
) -> tuple[float, Array]:
    """The weighted sum of the changes in the rows' means, or in their logs, with its gradient."""
    means, gradients = [], []
    for rows in (before, after):
        predictive = distribution(rows)
        mean = predictive.mean()
        means.append(np.log(np.abs(mean)) if in_logs else mean)
        gradients.append(predictive.summed_gradient(weights / mean if in_logs else weights))
    return float(weights @ (means[1] - means[0])), gradients[1] - gradients[0]


def average_effect(
    distribution: Distribution, column: Column, method: str, dummy: bool, relative_step: float
) -> tuple[float, Array]:
    """The effect of a design column on the mean, averaged over its rows, with the effect's gradient."""
    is_switch = dummy and column.is_indicator
    # A central difference of the analytic gradient is accurate to about 1e-9, for any family and link.
    step, weights = relative_step * widths(column.values, column.observed), column.rows.weights
    ends: tuple[Numbers, Numbers] = (0.0, 1.0) if is_switch else (column.values - step, column.values + step)
    shares = weights / weights.sum() / (ends[1] - ends[0])
    shares = shares * column.values if method.endswith("ex") and not is_switch else shares
    before, after = (column.set_to(end, clear_term=is_switch) for end in ends)
    return difference(distribution, before, after, shares, method.startswith("ey"))


def with_covariance(
    effects: Iterable[tuple[float, Array]], targets: Mapping[str, Distribution], rows: Rows
) -> tuple[Array, Array]:
    """Effects and their covariance, from each with its gradient. All `targets` rest on the same estimates."""
    estimates, gradients = map(np.array, zip(*effects, strict=True))
    first = next(iter(targets.values()))(rows.take(np.arange(1)))
    return estimates, delta_variance(gradients, first.covariance())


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

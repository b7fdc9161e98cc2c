"""The results of a random-effects model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, check_choice, checked_options, warn
from emstats.families.location_scale import Gaussian
from emstats.formula.arrays import read_new
from emstats.formula.doubts import group_positions
from emstats.formula.options import holds_option
from emstats.formula.rows import Rows
from emstats.inference.covariance import Covariance
from emstats.models.mixed.likelihood import Marginal
from emstats.models.mixed.matrices import unpack
from emstats.models.mixed.statistics import GroupStatistics
from emstats.models.random_effects.effects import GroupEffects
from emstats.models.random_effects.predictive import GroupPredictive
from emstats.models.tabular.model import FormulaModel
from emstats.models.tabular.results import TabularResults
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts
from emstats.results.predictive import Component, Predictive


@saved("random_effects_results", "reml", effects="_effects")
class RandomEffectsResults(TabularResults):
    """A fitted random-effects model. See `Results` for the common attributes.

    Attributes
    ----------
    reml : bool
        Whether the fit, and so `llf`, `aic` and `bic`, is by restricted maximum likelihood.
    fe_params : pandas.Series
        The fixed effects: the first entries of `params`.
    cov_re : pandas.DataFrame
        The covariance matrix of a group's random effects.
    random_effects, random_effects_sd : pandas.DataFrame
        Groups by terms: the mean and the standard deviation of each effect given the group's rows,
        at the estimates.
    icc : float
        The share of the variance about the fixed effects that lies between groups. With random
        slopes, the between-group variance is averaged over the rows.

    Examples
    --------
    >>> import emstats as em
    >>> sleep = em.datasets.load("sleepstudy")
    >>> res = em.RandomEffects.from_formula("Reaction ~ Days", sleep, groups="Subject").fit()
    >>> round(res.icc, 2)
    0.59
    """

    def __init__(
        self,
        model: FormulaModel,
        estimate: Estimate,
        covariance: Covariance,
        reml: bool,
        effects: GroupEffects,
    ) -> None:
        super().__init__(model, estimate, covariance)
        self.reml, self._effects = reml, effects
        self._random_names = list(model.data.recipe.designs["re_formula"].names)

    @property
    def natural_plot(self) -> str:
        return "random_effects"

    @property
    def objective_name(self) -> str:
        return super().objective_name.replace("Log", "REML log" if self.reml else "Log")

    @property
    def _n_location_params(self) -> int:
        return len(self.model.exog_names)

    @property
    def _beta(self) -> Array:
        return self.estimate.params[: self._n_location_params]

    @property
    def fe_params(self) -> pd.Series:
        return self.params.iloc[: len(self._beta)].copy()

    @property
    def cov_re(self) -> pd.DataFrame:
        terms = self._random_names
        return pd.DataFrame(unpack(self.estimate.params[len(self._beta) : -1]), index=terms, columns=terms)

    def _effects_table(self, values: Array) -> pd.DataFrame:
        index = pd.Index(self._effects.labels, name=self.model.data.recipe.row_options["groups"])
        return pd.DataFrame(values[:, :-1].T, index=index, columns=self._random_names, copy=True)

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        return self._effects_table(self._effects.means)

    @cached_property
    def random_effects_sd(self) -> pd.DataFrame:
        return self._effects_table(np.linalg.norm(self._effects.factors, axis=1))

    @property
    def icc(self) -> float:
        return self._effects.variance_ratio / (1 + self._effects.variance_ratio)

    def _rows(
        self,
        exog: TableLike | None,
        given: dict[str, Any],
        with_response: bool = False,
        grouped: bool = False,
    ) -> Rows:
        return self._read(exog, given, needs_z=True)

    def _read(self, exog: TableLike | None, given: dict[str, Any], needs_z: bool) -> Rows:
        """Rows that have groups if the prediction is for their own group, and none for the population."""
        given, recipe = dict(given), self.model.data.recipe
        by_group = (
            check_choice("which", given.pop("which", None) or "group", ["group", "population"]) == "group"
        )
        if exog is None:
            if any(value is not None for value in given.values()):
                raise DataError("groups and re_formula belong to new rows: pass those as the first argument.")
            return self.model.data.rows if by_group else self.model.data.rows.without("groups")
        if by_group and given.get("groups") is None and not holds_option(recipe, "groups", exog):
            name = recipe.row_options["groups"] or recipe.series_names.get("groups")
            warn(
                "ValueWarning",
                "The new rows have no groups, so they are taken to be of the population. Pass groups="
                f"{f' or add the column {name!r}' if name else ''}; or, if that is meant, pass "
                "which='population'.",
            )
            by_group = False
        designs = ["exog", "re_formula"] if by_group or needs_z else ["exog"]
        return read_new(recipe, exog, designs, ["groups"] if by_group else [], given)

    def _likelihood_rows(self, data: TableLike | None, given: dict[str, Any]) -> Rows:
        return TabularResults._rows(self, data, given, with_response=True, grouped=True)  # noqa: SLF001

    def unit_loglikes(self, rows: Rows) -> Array:
        assert rows.response is not None and rows.grouping is not None
        sigma, z = self.estimate.params[-1], rows.matrices["re_formula"]
        residuals = (rows.response.values[0] - self._beta @ rows.matrices["exog"]) / sigma
        # In these units the effects are standard normal.
        loadings = self._effects.factors[..., -1].T @ z / sigma
        statistics = GroupStatistics.of(loadings, z[:0], residuals, rows.grouping)
        values = Marginal(statistics, np.eye(len(z)), reml=False).group_values()
        return values - statistics.sizes * np.log(sigma)

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> Predictive:
        mean, groups, size = self._beta @ rows.matrices["exog"], None, len(self._beta)
        if rows.grouping is not None:
            groups = group_positions(rows.grouping.labels, self._effects.labels)[rows.grouping.codes]
            mean = mean + self._effects.shift(rows.matrices["re_formula"], groups)
        return GroupPredictive(
            rows=rows,
            components=[Component(Gaussian(), mean, [np.log(self.estimate.params[-1:])])],
            effects=self._effects,
            groups=groups,
            fixed_covariance=self._covariance.matrix[:size, :size],
        )

    @checked_options
    def predict(
        self,
        exog: TableLike | None = None,
        *,
        which: str = "group",
        groups: ArrayLike | None = None,
        re_formula: ArrayLike | None = None,
    ) -> Labelled:
        """Predict the mean response.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"group", "population"}
            "group" adds the predicted effects of each row's group, which are 0 for a group that the
            fit has not seen. "population" uses the fixed effects alone, as do, with a warning, new
            rows that come without groups.
        groups : str or array_like, optional
            The groups of the new rows, if they are not in the column that the model names.
        re_formula : array_like, optional
            The random terms of the new rows, for a model that was given them as an array.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        rows = self._read(exog, {"which": which, "groups": groups, "re_formula": re_formula}, needs_z=False)
        return rows.label(self.distribution(rows).mean())

    @property
    def caveats(self) -> list[str]:
        return super().caveats + ["the likelihood and BIC are restricted (REML)"] * self.reml

    def _fit_facts(self) -> Facts:
        (label, llf), *others = super()._fit_facts()
        return [
            (f"REML {label}" if self.reml else label, llf),
            *others[:3],
            ("ICC", f"{self.icc:.3f}"),
            *others[3:],
        ]

    def _notes(self) -> list[str]:
        notes, covariance = super()._notes(), self.cov_re
        varying = covariance.index[np.diag(covariance) > 0]
        sd = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
        pairs = [
            f"{a} with {b} {covariance.loc[a, b] / sd[a] / sd[b]:.3f}"
            for j, a in enumerate(varying)
            for b in varying[j + 1 :]
        ]
        return [*notes, f"Correlations of the random effects: {', '.join(pairs)}."] if pairs else notes

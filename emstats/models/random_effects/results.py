"""The results of a random-effects model."""

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import DataError, check_choice, warn
from emstats.formula.arrays import read_new
from emstats.formula.data import Rows
from emstats.formula.tables import as_frame
from emstats.inference.covariance import Covariance, delta_errors, delta_variance
from emstats.models.random_effects.effects import GroupEffects
from emstats.models.random_effects.matrices import unpack
from emstats.models.regression.margins import Margins
from emstats.results.base import Estimate, Facts, Results
from emstats.results.effects import MarginalEffects
from emstats.results.prediction import PredictionResults


class RandomEffectsResults(Results):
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
    fittedvalues, resid : pandas.Series or numpy.ndarray
        The fit with each group's predicted effects, and the response less that.
    """

    def __init__(self, model: Any, estimate: Estimate, covariance: Covariance | None = None) -> None:
        super().__init__(model, estimate, covariance)
        self.reml: bool = model._reml
        self._effects: GroupEffects = model._group_effects(estimate.record.theta)

    @property
    def _n_location_params(self) -> int:
        return len(self.model.exog_names)

    @property
    def _beta(self) -> Array:
        return self.estimate.params[: self._n_location_params]

    @property
    def _beta_covariance(self) -> Array:
        return self._covariance.matrix[: len(self._beta), : len(self._beta)]

    @property
    def fe_params(self) -> pd.Series:
        return self.params.iloc[: len(self._beta)].copy()

    @property
    def cov_re(self) -> pd.DataFrame:
        terms = self.model._random_names
        return pd.DataFrame(unpack(self.estimate.params[len(self._beta) : -1]), index=terms, columns=terms)

    def _by_group(self, values: Array) -> pd.DataFrame:
        index = pd.Index(self._effects.labels, name=self.model.data.recipe.row_options["groups"])
        return pd.DataFrame(values[:, :-1].T, index=index, columns=self.model._random_names, copy=True)

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        return self._by_group(self._effects.means)

    @cached_property
    def random_effects_sd(self) -> pd.DataFrame:
        return self._by_group(np.linalg.norm(self._effects.factors, axis=1))

    @property
    def icc(self) -> float:
        return self._effects.variance_ratio / (1 + self._effects.variance_ratio)

    @cached_property
    def fittedvalues(self) -> Any:
        return self.predict()

    @cached_property
    def resid(self) -> Any:
        return self.model.data.rows.label(self.model.endog - np.asarray(self.fittedvalues))

    def _read(
        self, exog: Any, which: str, given: dict[str, Any], needs_z: bool = False
    ) -> tuple[Rows, Array | None]:
        """The rows, and the position of each one's group: -1 if it is new, and None for the population."""
        by_group = check_choice("which", which, ["group", "population"]) == "group"
        if exog is None:
            if any(value is not None for value in given.values()):
                raise DataError("groups and re_formula belong to new rows: pass those as the first argument.")
            rows = self.model.data.rows
            return rows, rows.grouping.codes if by_group else None
        recipe = self.model.data.recipe
        column = recipe.row_options["groups"]
        if by_group and given["groups"] is None:
            table = as_frame(exog) if column is not None else pd.DataFrame()
            # A group in the index is meant to be used, and the reader says how.
            by_group = column is not None and column in [*table.columns, *table.index.names]
        designs = ["exog", "re_formula"] if by_group or needs_z else ["exog"]
        rows = read_new(recipe, exog, designs, ["groups"] if by_group else [], given)
        return rows, self._positions(rows.per_row["groups"]) if by_group else None

    def _positions(self, labels: Array) -> Array:
        known = pd.Index(self._effects.labels)
        positions = known.get_indexer(labels)
        unseen = pd.Index(labels[positions < 0]).unique()
        if len(unseen) and (alike := unseen[unseen.astype(str).isin(known.astype(str))].tolist()):
            warn(
                "ValueWarning",
                f"The group {alike[0]!r} is treated as new, although the fit has one that differs only in "
                "type. Convert groups to the type that they had in the fit.",
            )
        return positions

    def _mean(self, rows: Rows, groups: Array | None) -> Array:
        mean = self._beta @ rows.matrices["exog"]
        return mean if groups is None else mean + self._effects.shift(rows.matrices["re_formula"], groups)

    def predict(
        self, exog: Any = None, *, which: str = "group", groups: Any = None, re_formula: Any = None
    ) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"group", "population"}
            "group" adds the predicted effects of each row's group, which are 0 for a group that the
            fit has not seen. "population" uses the fixed effects alone, as do new rows that come
            without groups.
        groups : str or array_like, optional
            The groups of the new rows, if they are not in the column that the model names.
        re_formula : array_like, optional
            The random terms of the new rows, for a model that was given them as an array.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        rows, positions = self._read(exog, which, {"groups": groups, "re_formula": re_formula})
        return rows.label(self._mean(rows, positions))

    def get_prediction(
        self, exog: Any = None, *, which: str = "group", groups: Any = None, re_formula: Any = None
    ) -> PredictionResults:
        """The predicted mean with its interval, and an interval for a new observation.

        The error of a group's mean covers the fixed effects and the group's own, which for a new
        group have their full variance. That of the population's mean covers the fixed effects, and
        its new observation is from a new group. The variance components are taken as known.

        Parameters
        ----------
        exog, which, groups, re_formula
            As for `predict`.

        Returns
        -------
        PredictionResults
        """
        rows, known = self._read(exog, which, {"groups": groups, "re_formula": re_formula}, needs_z=True)
        positions = np.full(len(rows), -1) if known is None else known
        x, z, mean = rows.matrices["exog"], rows.matrices["re_formula"], self._mean(rows, known)
        fixed = delta_errors((x + self._effects.gradient(z, positions)).T, self._beta_covariance)
        total = np.hypot(fixed, np.sqrt(self._effects.variance(z, positions)))
        spread = np.hypot(total, self.estimate.params[-1])
        errors = fixed if known is None else total
        return PredictionResults(
            rows, mean, errors, quantile=lambda q: mean + scipy.special.ndtri(q) * spread
        )

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> MarginalEffects:
        """Marginal effects of each design column on the population's mean.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the rows, or take it at these values of the columns.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        dummy : bool
            Whether a 0/1 column's effect is the change from its base level instead of a derivative.

        Returns
        -------
        MarginalEffects
        """
        check_choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
        check_choice("at", at, ["overall", "mean", "median", "zero"])
        margins = Margins(self.model.data, lambda matrices, _: cast(Any, matrices["exog"]), at)

        def mean(x: Any) -> tuple[Array, Array]:
            return self._beta @ x, x

        if not (columns := margins.columns(["exog"])):
            raise DataError("The formula has no covariates, so there are no marginal effects.")
        table = np.array(
            [margins.effect(name, *place, mean, method, dummy) for name, place in columns.items()]
        )
        covariance = delta_variance(table[:, 1:], self._beta_covariance)
        facts = {"Dep. Variable": self.model.endog_names, "Method": method, "At": at}
        return MarginalEffects(pd.Series(table[:, 0], index=list(columns)), covariance, facts, [])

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

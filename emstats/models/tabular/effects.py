"""The marginal effects that the results of every model of a table have."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError, check_choice, checked_options, list_names, warn
from emstats.formula.centres import Gather
from emstats.formula.columns import Column, namesakes, observed_columns, summary_row
from emstats.formula.data import ModelData
from emstats.formula.design import Design
from emstats.formula.portions import covariates_in
from emstats.formula.rows import Rows
from emstats.formula.scenario import Scenario
from emstats.formula.slopes import mean_step
from emstats.formula.variation import spread_variables
from emstats.models.tabular.model import FormulaModel
from emstats.results.base import Results
from emstats.results.changes import Target
from emstats.results.effects import (
    Distribution,
    MarginalEffects,
    Targets,
    column_sums,
    no_covariates,
    rough_caution,
    with_covariance,
)
from emstats.results.margins import Margins, Weigh, average_margins
from emstats.results.predictive import Predictive


def _scenarios(data: ModelData, whole_groups: bool) -> tuple[Scenario, Gather]:
    """The scenario that decides levels and steps, and what applies a function to that of each piece."""
    if hasattr(data, "map_rows"):
        from emstats.partitioned.scenarios import scenarios

        return scenarios(cast(Any, data), whole_groups)
    scenario = Scenario.of(data)
    return scenario, lambda function, *args: [function(scenario, *args)]


class EffectsResults(Results, ABC):
    """A fit that has a predictive distribution, and so effects on its mean."""

    model: FormulaModel
    per_row_attributes: ClassVar[tuple[str, ...]]
    _effect_kinds: ClassVar[tuple[str, ...]] = ("mean",)
    _effects_note = (
        "Each column moves alone, even where several, such as x and x squared, come from one variable."
    )

    @abstractmethod
    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> Predictive:
        """The distribution of the response, or of number `column` among several, in rows already read."""

    @property
    def response_names(self) -> list[str]:
        """The responses, if the model has several, and otherwise the left of its formula."""
        return [self.model.endog_names]

    @property
    def _designs(self) -> Mapping[str, Design]:
        return self.model.data.recipe.designs

    def _column(self, response: str | None) -> int:
        names = self.response_names
        if response is None and len(names) > 1:
            raise DataError(f"Name one response, as in response={names[0]!r}.")
        return names.index(check_choice("response", response or names[0], names))

    def _effect_targets(self, which: str, column: int) -> tuple[list[str], dict[str, Distribution]]:
        """The designs whose columns have effects, and by the suffix of an effect's name, what it is on."""
        return ["exog"], {"": partial(self.distribution, column=column)}

    @property
    def _rough_terms(self) -> list[str]:
        """Those whose curves follow the data, but whose slopes do not."""
        return []

    def _effect_weights(self, which: str) -> Array:
        """What each row counts in an average."""
        return self.model.data.rows.weights

    def with_data(self, data: ModelData) -> Self:
        """This fit, holding other data of the same form."""
        results = copy.copy(self)
        for name in self.per_row_attributes:
            vars(results).pop(name, None)
        results.model = self.model.with_data(data)
        return results

    def _weigh(self, which: str, rows: Rows) -> Array:
        return self.with_data(ModelData(self.model.data.recipe, rows))._effect_weights(which)  # noqa: SLF001

    def _effect_setting(
        self, method: str, which: str, response: str | None
    ) -> tuple[list[str], Targets, Weigh, dict[str, str]]:
        """The checked `_effect_targets`, the rows' weights, and the first fact of the summary."""
        data = self.model.data
        if hasattr(data, "map_rows"):
            # These travel to the rows of a Dask frame, and must not take it along.
            light = self.with_data(ModelData(data.recipe, data.example.take(np.arange(1))))
            return light._effect_setting(method, which, response)  # noqa: SLF001
        check_choice("which", which, self._effect_kinds)
        position = 0 if which == "membership" else self._column(response)
        data.require_rows(method)
        roles, targets = self._effect_targets(which, position)
        first_row = covariates_in(data.rows, slice(0, 1))
        for reason in filter(None, (target(first_row).why_infinite for target in targets.values())):
            raise DataError(
                f"The mean is infinite, as {reason}, so there are no effects on it. Use which='membership' "
                "for those on the shares, or compare predictions of which='survival'."
            )
        is_whole = which == "membership" or position < 0
        return (
            roles,
            {suffix: Target.of(own, self.estimate.params, first_row) for suffix, own in targets.items()},
            partial(self._weigh, which),
            {"Dep. Variable": self.model.endog_names if is_whole else self.response_names[position]},
        )

    @checked_options
    def margins(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | str | None = None,
        which: str = "mean",
        response: str | None = None,
    ) -> Margins:
        """Average effects of the table's own variables, through every term and formula that reads them.

        A number has the average of the rows' slopes. A factor has the average difference that it makes to
        give every row one level instead of the first. The errors take the covariates as fixed. With random
        effects or truncation, the mean is that of the population. A column of 0 and 1 is a number, unless
        it stands in ``C()``. It warns if a slope leaves out a jump, as of ``I(x > 0)``.

        Parameters
        ----------
        variables : str or sequence of str, optional
            Columns of the table. By default, all that the formulas read. In a model built from arrays, each
            column of a design is a variable.
        at : dict, "mean" or "median", optional
            Values to give every row first, by variable, as in ``{"sex": "male", "age": [30, 50]}``. Lists
            give effects at each combination. "mean" and "median" set every number so, and leave the factors.
        which : {"mean", "components", "membership"}
            The effect on the mean; or for a mixture, on each component's mean, or on its share.
        response : str, optional
            Its name, if there are several. For a response with levels, one level; by default, all.

        Returns
        -------
        Margins
            It has `effects`, `bse`, `summary()`, `summary_frame()` and `plot()`.

        References
        ----------
        Williams (2012), Using the margins command to estimate and interpret adjusted predictions and marginal
        effects, Stata J. 12.

        Examples
        --------
        >>> import emstats as em
        >>> papers = em.datasets.load("biochemists")
        >>> model = em.MixtureRegression.from_formula(
        ...     "art ~ fem * ment + I(ment**2)", papers, family="poisson", n_components=1
        ... )
        >>> model.fit().margins().effects.round(2).to_dict()
        {'fem[T.Women]': -0.33, 'ment': 0.07}
        """
        roles, targets, weigh, facts = self._effect_setting("margins", which, response)
        facts["Effect on"] = {"mean": "the mean", "components": "each component's mean"}.get(
            which, "each share"
        )
        notes = ["Each column of the design is taken for a variable, and moves alone."] * (
            self.model.formula is None
        )
        scenario, gather = _scenarios(self.model.data, whole_groups=which == "membership")
        return average_margins(
            scenario, gather, variables, at, which, roles, targets, weigh, facts, notes, self._rough_terms
        )

    @checked_options
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        which: str = "mean",
        response: str | None = None,
    ) -> MarginalEffects:
        """Marginal effects of each design column, as in statsmodels.

        A column that is in both the formula and `membership` acts through both. With random effects
        the mean is that of the population. It warns if a variable feeds several columns, as through a square,
        an interaction or a spline: `margins` gives the effect of that.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the rows, or take it at these values of the columns.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        dummy : bool
            Whether a 0/1 column's effect is the change from its base level instead of a derivative.
        which : {"mean", "components", "membership"}
            The effect on the mean; or for a mixture, on each component's mean, or on its probability.
        response : str, optional
            Its name, if there are several.

        Returns
        -------
        MarginalEffects

        References
        ----------
        Cameron and Trivedi (2005), Microeconometrics: Methods and Applications, Cambridge University Press.
        """
        check_choice("at", at, ["overall", "mean", "median", "zero"])
        check_choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
        roles, targets, _, facts = self._effect_setting("get_margeff", which, response)
        data = self.model.data
        observed = observed_columns(data, dummy)
        if not (columns := Column.varying(self._designs, observed, roles, dummy)) or not targets:
            raise DataError(no_covariates(which))
        task = columns, targets, method, mean_step(data.example)
        if at == "overall":
            effects = total(data.gather(column_sums, *task))
        else:
            effects = column_sums(summary_row(data, observed, at), *task)
        cautions = list(filter(None, [rough_caution(self._rough_terms)]))
        if spread := spread_variables(data.recipe, roles):
            cautions.append(
                f"get_margeff moves one column at a time, but several come from "
                f"{list_names(map(repr, spread))}. No row here is the effect of such a variable. "
                "Use margins()."
            )
        if twins := namesakes(observed, self._designs, roles):
            cautions.append(
                f"Two designs have different columns named {twins[0]!r}. They are taken for one, so the "
                "effects are wrong. Rename one of them."
            )
        for message in cautions:
            warn("ValueWarning", message)
        values, covariance = with_covariance(list(effects.values()), targets, data.example)
        facts |= {"Effect on": which, "Method": method, "At": at}
        return MarginalEffects(
            pd.Series(values, list(effects)), covariance, facts, [self._effects_note, *cautions]
        )

"""What the results of all models of a table share, written against their predictive distribution."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, Numbers, Seed, TableLike
from emstats.engine.record import generator
from emstats.errors import DataError, check_count, checked_options
from emstats.families import Family
from emstats.formula.arrays import read_new, with_known_response
from emstats.formula.data import ModelData
from emstats.formula.rows import LIMITS, WEIGHTS, Rows
from emstats.formula.variation import Covariates
from emstats.models.tabular.effects import EffectsResults
from emstats.partitioned.outputs import lazy_on_dask
from emstats.results.prediction import PredictionResults
from emstats.results.truncated import as_seen


class TabularResults(EffectsResults):
    """A fitted model of a table. See `Results` for the common attributes.

    Attributes
    ----------
    fittedvalues : pandas.Series, pandas.DataFrame or numpy.ndarray
        What `predict` gives for the rows of the fit; for a binomial, a probability.
    resid : pandas.Series, pandas.DataFrame or numpy.ndarray
        The response (for a binomial, its proportion) less `fittedvalues`; NaN where censored.
    """

    def with_data(self, data: ModelData) -> Self:
        """This fit, holding other data of the same form."""
        results = copy.copy(self)
        for name in ("posterior", "labels", "group_posterior", "fittedvalues", "resid"):
            vars(results).pop(name, None)
        results.model = self.model.with_data(data)
        return results

    @property
    def natural_plot(self) -> str:
        data = self.model.data
        if data.response.form == "Surv":
            return "survival"
        data.require_rows("plot")
        if Covariates.of(data).default() is not None:
            return "components"
        return "survival" if data.response.form else "density"

    def _rows(
        self,
        exog: TableLike | None,
        given: dict[str, Any],
        with_response: bool = False,
        grouped: bool = False,
    ) -> Rows:
        """The model's own rows, or new ones read as they were."""
        passed, recipe = [name for name, value in given.items() if value is not None], self.model.data.recipe
        if exog is None and not passed:
            self.model.data.require_rows("Without new rows as its first argument, this method")
            return self.model.data.rows
        if exog is None and (recipe.formula is not None or recipe.designs["exog"].names != ("Intercept",)):
            raise DataError(
                f"Options such as {passed[0]} belong to new rows: pass those as the first argument."
            )
        options = ["offset", "exposure", *(["groups"] if grouped else [])]
        options += LIMITS if grouped or with_response else ()
        if (
            grouped
            and with_response
            and "groups" in recipe.row_options
            and not self.model.weights_repeat_groups
        ):
            # A row's weight repeats it within its group, and so moves the group's posterior.
            options.append("freq_weights")
        if with_response and given.get("known_labels") is not None:
            # Only when asked for: rows that test a classifier hold the very labels that it must not see.
            options.append("known_labels")
        rows = read_new(recipe, exog, list(recipe.designs), options, given, with_response)
        brings_more = self._has_trials or (grouped and self.model.data.response.entry is not None)
        return with_known_response(recipe, exog, given, rows) if brings_more and not with_response else rows

    @property
    def _has_trials(self) -> bool:
        """Whether the response is successes and failures, which new rows may bring too."""
        response = self.model.data.response
        return response.form is None and len(response.names) > len(self.response_names)

    def _trials(self, family: Family, rows: Rows, trials: ArrayLike | None) -> Numbers | None:
        """The caller's trials on the rows in use, or else the rows' own."""
        if not family.has_trials:
            return 1.0
        if trials is None:
            if len(self.model.data.response.names) == 1:
                return 1.0
            return None if rows.response is None else rows.response.values.sum(axis=0)
        counts = np.asarray(trials, dtype=float)
        if counts.shape not in ((), rows.kept.shape) or not ((counts >= 0) & (counts % 1 == 0)).all():
            raise DataError("trials must be a whole number, or hold one for each row.")
        return counts[rows.kept] if counts.ndim else counts

    @cached_property
    @lazy_on_dask()
    def fittedvalues(self) -> Labelled:
        rows = self._rows(None, {})
        return rows.label(self.distribution(rows).mean())

    @cached_property
    @lazy_on_dask()
    def resid(self) -> Labelled:
        predictive = self.distribution(self._rows(None, {}))
        lower, upper = predictive.observed()
        with np.errstate(invalid="ignore"):
            residuals = lower / predictive.known_trials - predictive.mean()
        return predictive.rows.label(np.where(lower == upper, residuals, np.nan))

    @checked_options
    def get_prediction(
        self,
        exog: TableLike | None = None,
        *,
        component: int | None = None,
        response: str | None = None,
        trials: ArrayLike | None = None,
        which: str | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        re_formula: ArrayLike | None = None,
        **given: ArrayLike,
    ) -> PredictionResults:
        """The predicted mean with its confidence interval, and an interval for a new observation.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        component : int, optional
            Predict for this component instead of the mixture.
        response : str, optional
            Its name, if there are several.
        trials : int or array_like, optional
            For a binomial count in new rows. All its limits are proportions.
        which : {"group", "population"}, optional
            For a random-effects model, as in its `predict`.
        offset, exposure, groups, re_formula, **given
            For new rows, as in `predict`.

        Returns
        -------
        PredictionResults
        """
        options = {"which": which, "offset": offset, "exposure": exposure, "groups": groups}
        rows = self._rows(exog, {**options, "re_formula": re_formula, **given})
        predictive = self.distribution(rows, self._column(response), trials)
        if component is not None:
            predictive = predictive.within(check_count("component", component, 0, len(predictive.prior) - 1))
        return PredictionResults(predictive)

    @checked_options
    def simulate(
        self,
        exog: TableLike | None = None,
        *,
        size: int | None = None,
        rng: Seed = None,
        trials: ArrayLike | None = None,
        return_labels: bool = False,
        **given: ArrayLike,
    ) -> Labelled | tuple[Labelled, Labelled]:
        """Draw complete, uncensored responses for each row; for a binomial, the successes.

        Each group draws its component, or its random effects, anew. The draws lie within any truncation
        limits, and after any entry time if the rows hold their whole response.

        Parameters
        ----------
        exog, trials, **given
            As for `predict`. New rows need any columns of `truncate`, or else `truncate_lower` and
            `truncate_upper`.
        size : int, optional
            For a model without covariates, the number of rows to draw.
        rng : int or numpy.random.Generator, optional
            The seed.
        return_labels : bool
            Whether to return the components that were drawn as well.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray, or a pair of them
        """
        if size is None and np.isscalar(exog):
            raise DataError(f"The first argument holds new rows. For a number of them, pass size={exog!r}.")
        if size is not None and (exog is not None or given):
            raise DataError("Pass new rows or size, not both.")
        rows = self._rows(exog, given, grouped=True) if size is None else self._plain_rows(size)
        predictive, rng = as_seen(self.distribution(rows, trials=trials)), generator(rng)
        labels = predictive.draw_labels(rng)
        values = self._as_responses(rows, predictive.draw(labels, rng))
        return (values, rows.label(labels, name="component")) if return_labels else values

    def _as_responses(self, rows: Rows, values: Array) -> Labelled:
        return rows.label(values.T, self.response_names, self.model.endog_names)

    def _plain_rows(self, size: int) -> Rows:
        data, ones = self.model.data, np.ones((1, check_count("size", size)))
        varies = any(design.names != ("Intercept",) for design in data.recipe.designs.values())
        if varies or set(data.recipe.row_options) - {*WEIGHTS, "known_labels"}:
            raise DataError(
                "The model has covariates or groups, so pass rows that hold them instead of size."
            )
        matrices = dict.fromkeys(data.recipe.designs, ones)
        return Rows(matrices, {}, pd.RangeIndex(size), ones[0] > 0, data.example.labelled)

    @checked_options
    def quantile_residuals(self, rng: Seed = 0, *, response: str | None = None) -> Labelled:
        """Randomised quantile residuals, which are standard normal if the model is right.

        With random effects they are the residuals within groups, each over its own standard deviation.

        Parameters
        ----------
        rng : int or numpy.random.Generator
            Seeds the position of a count or a censored value within its range of probability.
        response : str, optional
            Its name, if there are several.

        Returns
        -------
        pandas.Series or numpy.ndarray

        References
        ----------
        Dunn and Smyth (1996), Randomized quantile residuals, J. Comput. Graph. Stat. 5.
        """
        self.model.data.require_rows("quantile_residuals")
        rows = self.model.data.rows
        return rows.label(as_seen(self.distribution(rows, self._column(response))).residuals(generator(rng)))

"""What the results of mixtures of several responses share. Any of the responses may be missing."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, check_choice, checked_options, warn
from emstats.formula import frames, tables
from emstats.formula.arrays import has_response
from emstats.formula.response import Response
from emstats.formula.rows import Rows
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.predictive import MixturePredictive
from emstats.models.mixture.results import MixtureResults
from emstats.partitioned.outputs import lazy_on_dask


def _log_density(block: Block, mixture: Mixture, theta: Array) -> Array:
    return mixture.expect(block, theta[None]).log_likelihood[0]


@dataclass(frozen=True, kw_only=True)
class JointPredictive(MixturePredictive):
    """The margin of one response, except that a draw is of all, (responses, rows)."""

    def replicate(self, rng: np.random.Generator) -> Response:
        response, values = self.rows.response, self.draw(self.draw_labels(rng, keep_known=True), rng)
        assert response is not None
        return replace(response, values=np.where(np.isnan(response.values), np.nan, values))


class JointResults(MixtureResults):
    """A fitted mixture of several responses. New rows of a model without covariates are its responses."""

    @abstractmethod
    def _mean(self, rows: Rows) -> Array:
        """Of each of `response_names`, given the covariates alone, (responses, rows)."""

    @cached_property
    @lazy_on_dask()
    def fittedvalues(self) -> Labelled:
        return self._predict()

    def _arguments(self, exog: TableLike | None, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """For a model built from arrays, put new responses under "endog", in the model's order."""
        given = dict(given)
        if self.model.formula is None:
            if self.model.exog_names == ["Intercept"] and given.get("endog") is None:
                exog, given["endog"] = None, exog
            if given.get("endog") is not None:
                given["endog"] = _in_order(given["endog"], list(self.model.data.response.names))
        return exog, given

    def _rows(
        self,
        exog: TableLike | None,
        given: dict[str, Any],
        with_response: bool = False,
        grouped: bool = False,
    ) -> Rows:
        return super()._rows(*self._arguments(exog, given), with_response, grouped)

    @lazy_on_dask(by_group=True)
    def predict_proba(
        self,
        exog: TableLike | None = None,
        *,
        prior: bool | None = None,
        by_group: bool = False,
        **given: ArrayLike,
    ) -> Labelled:
        if prior is None and (exog is not None or given):
            prior = not has_response(self.model.data.recipe, *self._arguments(exog, given))
        return super().predict_proba(exog, prior=prior, by_group=by_group, **given)

    predict_proba.__doc__ = MixtureResults.predict_proba.__doc__

    def _per_row(self, rows: Rows, function: Any, *args: Any) -> Array:
        return np.concatenate(self.model.blocks(rows).gather(function, *args), axis=-1)

    @checked_options
    def predict(
        self, exog: TableLike | None = None, *, which: str | None = None, **given: ArrayLike
    ) -> Labelled:
        """Predict the mean, the component or the density of each row.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row that lacks a covariate gives NaN.
        which : {"mean", "labels", "logpdf", "pdf"}, optional
            "mean", the default, is the mixture's mean given the covariates alone. The others use the
            responses that a row has: "labels" is its likeliest component, "pdf" its density and "logpdf"
            the log of that.
        **given
            For a model built from arrays: `endog` and `membership` of the new rows.

        Returns
        -------
        pandas.DataFrame, pandas.Series or numpy.ndarray
        """
        designs = self.model.data.recipe.designs.values()
        if which is None and self._n_classes > 1 and all(d.names == ("Intercept",) for d in designs):
            warn(
                "ValueWarning",
                "Without covariates, predict gives every row the same mean. For each row's component, pass "
                'which="labels"; for the mean, pass which="mean".',
            )
        return self._predict(exog, which="mean" if which is None else which, **given)

    @lazy_on_dask()
    def _predict(self, exog: TableLike | None = None, *, which: str = "mean", **given: ArrayLike) -> Labelled:
        check_choice("which", which, ["mean", "labels", "logpdf", "pdf"])
        rows = self._rows(exog, given, with_response=which != "mean")
        if which == "mean":
            return rows.label(self._mean(rows).T, self.response_names)
        if which == "labels":
            return rows.label(self._posterior(rows).argmax(axis=0), name="component")
        logs = self._per_row(rows, _log_density, *self._fitted)
        return rows.label(logs if which == "logpdf" else np.exp(logs), name=which)


def _in_order(endog: Any, names: list[str]) -> Any:
    """New responses by name if they have the model's names, and otherwise by position."""
    if frames.is_table(endog) or (isinstance(endog, pd.Series) and len(names) > 1):
        own = frames.headers_among(endog, names)
        table = frames.as_frame(endog, own if len(own) == len(names) else None).rename(columns=str)
        if set(names) <= set(table.columns):
            return table[names]
        if names != [f"y{j + 1}" for j in range(len(names))] and names != ["y"]:
            raise tables.missing_column(table, next(n for n in names if n not in table.columns), "The model")
        endog = table
    elif np.ndim(endog) == 1 and len(names) > 1:
        endog = np.reshape(endog, (1, -1))
    if (width := np.shape(endog)[1] if np.ndim(endog) > 1 else 1) != len(names):
        raise DataError(f"New rows need the {len(names)} responses {tuple(names)}, but have {width}.")
    return endog

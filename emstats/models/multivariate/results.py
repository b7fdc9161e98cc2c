"""The results of a mixture of multivariate normals."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.record import FitOptions, generator
from emstats.errors import DataError, check_choice, check_count
from emstats.formula import tables
from emstats.formula.arrays import has_response
from emstats.formula.data import Rows
from emstats.inference.covariance import Covariance, delta_errors, delta_variance
from emstats.models.mixture.block import Block, in_table_order
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.results import MixtureResults
from emstats.models.multivariate import floor, imputation
from emstats.models.multivariate.predictive import Predictive
from emstats.models.regression.margins import Margins
from emstats.partitioned.outputs import lazy_on_dask
from emstats.results.effects import MarginalEffects
from emstats.results.prediction import PredictionResults

if TYPE_CHECKING:
    from emstats.results.report import Report, Table


def _log_density(block: Block, mixture: Mixture, theta: Array) -> Array:
    return mixture.expect(block, theta[None]).log_likelihood[0]


class GaussianMixtureResults(MixtureResults):
    """A fitted mixture of normals. See `Results` and `MixtureResults` for the common attributes.

    Standard errors are computed on first use. Methods take new rows as their first argument: a table
    with the formula's columns or, for a model built from responses alone, responses. A model built
    with an `exog` array takes that first, and ``endog=`` and ``membership=`` beside it.

    Attributes
    ----------
    means : pandas.DataFrame
        Components by responses. With covariates, at the average of the design's columns.
    covariances : numpy.ndarray
        (components, responses, responses), whatever the structure.
    coef : pandas.DataFrame
        The coefficients of the means, named as in `params`, by components.
    fittedvalues, resid : pandas.DataFrame or numpy.ndarray
        The mixture's mean for each row before its responses are seen, and the responses less that.
    """

    @property
    def _responses(self) -> list[str]:
        return list(self.model._responses)

    @property
    def _coefficients(self) -> Array:
        return self.estimate.params[self.model.layout.means]

    @property
    def means(self) -> pd.DataFrame:
        terms = np.ones(1) if self.model.exog_names == ["Intercept"] else self.model._survey.terms
        return pd.DataFrame(self._coefficients @ terms, columns=self._responses).rename_axis("component")

    @property
    def covariances(self) -> Array:
        return self.model.layout.covariances(self.estimate.params)

    @property
    def coef(self) -> pd.DataFrame:
        table = self._coefficients.reshape(self.n_components, -1).T
        return pd.DataFrame(table, index=self.model.layout.mean_labels)

    @cached_property
    @lazy_on_dask()
    def fittedvalues(self) -> Any:
        return self.predict()

    @cached_property
    @lazy_on_dask()
    def resid(self) -> Any:
        response = self._rows(None, {}).response
        assert response is not None
        return response.values.T - self.fittedvalues

    @property
    def _n_location_params(self) -> float:
        return self.k_params - self.model.layout.structure.n_params

    @property
    def degeneracy(self) -> str | None:
        return "at the floor" if self.mle_retvals["at_floor"] else super().degeneracy

    @property
    def why_degenerate(self) -> str | None:
        if not (held := self.mle_retvals["at_floor"]):
            return super().why_degenerate
        where = floor.places(held, self.model.layout, self.estimate.params, self.model._survey.ranges)
        return f"The variance floor binds in {where}."

    def _arguments(self, exog: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """For a model built from arrays, put new responses under "endog", in the model's order."""
        given = dict(given)
        if self.model.formula is None:
            if self.model.exog_names == ["Intercept"] and given.get("endog") is None:
                exog, given["endog"] = None, exog
            if given.get("endog") is not None:
                given["endog"] = _in_order(given["endog"], self._responses)
        return exog, given

    def _rows(
        self, exog: Any, given: dict[str, Any], with_response: bool = False, grouped: bool = False
    ) -> Rows:
        return super()._rows(*self._arguments(exog, given), with_response, grouped)

    @lazy_on_dask(by_group=True)
    def predict_proba(self, exog: Any = None, *, prior: bool | None = None, **given: Any) -> Any:
        if prior is None and (exog is not None or given):
            prior = not has_response(self.model.data.recipe, *self._arguments(exog, given))
        return super().predict_proba(exog, prior=prior, **given)

    predict_proba.__doc__ = MixtureResults.predict_proba.__doc__

    def _per_row(self, rows: Rows, function: Any, *args: Any) -> Array:
        return in_table_order(rows, self.model.blocks(rows), function, *args)

    @lazy_on_dask()
    def predict(self, exog: Any = None, *, which: str = "mean", **given: Any) -> Any:
        """Predict for the rows of the fit, or for new ones.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. A row that lacks a covariate gives NaN.
        which : {"mean", "labels", "logpdf", "pdf"}
            The mixture's mean from the covariates alone; or, from the responses that a row has, its
            likeliest component or their density.
        **given
            For a model built from arrays: `endog` and `membership` of the new rows.

        Returns
        -------
        pandas.DataFrame, pandas.Series or numpy.ndarray
        """
        check_choice("which", which, ["mean", "labels", "logpdf", "pdf"])
        rows = self._rows(exog, given, with_response=which != "mean")
        if which == "mean":
            prior, design = self.model._prior(self.estimate.params, rows), rows.matrices["exog"]
            mean = sum(own @ (design * share) for own, share in zip(self._coefficients, prior, strict=True))
            return rows.label(np.transpose(mean), self._responses)
        if which == "labels":
            return rows.label(self._posterior(rows).argmax(axis=0), name="component")
        logs = self._per_row(rows, _log_density, *self._fitted)
        return rows.label(logs if which == "logpdf" else np.exp(logs), name=which)

    def _predictive(self, response: str | None, matrices: Mapping[str, Array]) -> Predictive:
        if response is None and len(self._responses) > 1:
            raise DataError(f"Name one response, as in response={self._responses[0]!r}.")
        j = self._responses.index(check_choice("response", response or self._responses[0], self._responses))
        params = self.estimate.params
        rows = Rows(matrices, {}, pd.RangeIndex(matrices["exog"].shape[1]), np.ones(0, dtype=bool), False)
        return Predictive(self.model.layout, params, j, matrices, self.model._prior(params, rows))

    def get_prediction(
        self, exog: Any = None, *, response: str | None = None, component: int | None = None, **given: Any
    ) -> PredictionResults:
        """One response's mean given the covariates, with its confidence interval and a prediction interval.

        Parameters
        ----------
        exog, **given
            As for `predict`.
        response : str
            Its name, if there are several.
        component : int, optional
            Predict for this component instead of the mixture.

        Returns
        -------
        PredictionResults
        """
        rows = self._rows(exog, given)
        predictive = self._predictive(response, rows.matrices)
        if component is not None:
            predictive = predictive.within(check_count("component", component, 0, self.n_components - 1))
        (mean, gradients), used = predictive.mean(), predictive.positions
        errors = delta_errors(gradients.T, self._covariance.matrix[np.ix_(used, used)])
        return PredictionResults(rows, mean, errors, quantile=predictive.quantile)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False, response: str | None = None
    ) -> MarginalEffects:
        """Marginal effects of each design column on one response's mean, through `membership` as well.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the rows, or take it at these values of the columns.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        dummy : bool
            Whether a 0/1 column's effect is the change from its base level instead of a derivative.
        response : str
            Its name, if there are several.

        Returns
        -------
        MarginalEffects
        """
        check_choice("at", at, ["overall", "mean", "median", "zero"])
        check_choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
        self.model.data.require_rows("get_margeff")
        distribution: Any = lambda matrices, _: self._predictive(response, matrices)  # noqa: E731
        margins, target = Margins(self.model.data, distribution, at), cast(Any, Predictive.mean)
        columns = margins.columns(["exog", *(["membership"] if self.model.membership_model.names else [])])
        if not columns:
            raise DataError("The model has no covariates, so there are no marginal effects.")
        table = np.array(
            [margins.effect(name, *place, target, method, dummy) for name, place in columns.items()]
        )
        used = distribution(margins.matrices, None).positions
        covariance = delta_variance(table[:, 1:], self._covariance.matrix[np.ix_(used, used)])
        facts = {"Dep. Variable": response or self._responses[0], "Method": method, "At": at}
        return MarginalEffects(pd.Series(table[:, 0], index=list(columns)), covariance, facts, [])

    @lazy_on_dask()
    def impute(
        self,
        exog: Any = None,
        *,
        return_std: bool = False,
        draws: int | None = None,
        rng: Any = 0,
        **given: Any,
    ) -> Any:
        """The responses with their missing entries filled in. Observed entries are unchanged.

        Parameters
        ----------
        exog, **given
            As for `predict`.
        return_std : bool
            Whether to return the conditional standard deviations at the estimates as well. They are 0
            for observed entries.
        draws : int, optional
            Return a list of this many random completions instead of the conditional means. Each uses
            the estimates from its own bootstrap resample, so they suit Rubin's rules.
        rng : int or numpy.random.Generator
            Seeds the draws.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray, a pair of them, or a list of them
        """
        rows = self._rows(exog, given, with_response=True)
        if draws is None:
            moments = self._per_row(rows, imputation.moments, *self._fitted)
            means, deviations = (rows.label(values.T, self._responses) for values in moments)
            return (means, deviations) if return_std else means
        if return_std:
            raise DataError("return_std goes with conditional means, not with draws. Drop one of them.")
        count, rng, old = check_count("draws", draws), generator(rng), self.estimate.options
        self.model.data.require_rows("impute with draws")
        prior = FitOptions(prior=self.mle_retvals.get("prior", 0.0))
        setup = self.model._posed(self.model.fitting_problem(self.mle_retvals["floored"]), prior)
        options = FitOptions(rng=rng, n_jobs=old.n_jobs, progress=old.progress)
        mixture, parametrization = self.model.natural_mixture()
        completions = [
            self._per_row(
                rows, imputation.draw, mixture, parametrization.to_theta(params), rng.integers(2**63)
            )
            for params in imputation.plausible_params(setup, self.estimate.record.theta, count, options)
        ]
        return [rows.label(values.T, self._responses) for values in completions]

    def simulate(
        self,
        exog: Any = None,
        *,
        size: int | None = None,
        rng: Any = None,
        return_labels: bool = False,
        **given: Any,
    ) -> Any:
        """Draw a complete set of responses for each row.

        Parameters
        ----------
        exog, **given
            As for `predict`.
        size : int, optional
            For a model without covariates, the number of rows to draw.
        rng : int or numpy.random.Generator, optional
            The seed.
        return_labels : bool
            Whether to return the components that were drawn as well.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray, or a pair of them
        """
        if size is None and np.isscalar(exog):
            raise DataError(f"The first argument holds new rows. For a number of them, pass size={exog!r}.")
        if size is not None and (exog is not None or given):
            raise DataError("Pass new rows or size, not both.")
        rows, rng = self._rows(exog, given) if size is None else self._plain_rows(size), generator(rng)
        labels = self.model._draw_labels(self.estimate.params, rows, rng)
        values = rows.label(self.model._draw(self.estimate.params, rows, labels, rng).T, self._responses)
        return (values, rows.label(labels, name="component")) if return_labels else values

    def _plain_rows(self, size: int) -> Rows:
        if self.model.exog_names != ["Intercept"] or self.model.membership_model.names is not None:
            raise DataError("The model has covariates, so pass rows that hold them instead of size.")
        ones = np.ones((1, check_count("size", size)))
        return Rows({"exog": ones}, {}, pd.RangeIndex(size), ones[0] > 0, self.model.data.example.labelled)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> "Report":
        if not (refusal := self.model._too_large_for(self.cov_type)):
            return super().summary(alpha, title)
        # The estimates are still worth showing, beside errors that are all NaN and take no memory.
        unknown = Covariance(np.broadcast_to(np.nan, (len(self._names),) * 2), (refusal,))
        return MixtureResults.summary(type(self)(self.model, self.estimate, unknown), alpha, title)

    summary.__doc__ = MixtureResults.summary.__doc__

    def _tables(self, alpha: float) -> list["Table"]:
        hidden = {self.estimate.parameters[j].label for j in self.model.layout.fixed_zeros}
        return [
            replace(table, rows=[row for row in table.rows if row[0] not in hidden])
            for table in super()._tables(alpha)
        ]

    def _notes(self) -> list[str]:
        notes, layout = super()._notes(), self.model.layout
        if layout.fixed_zeros.size:
            notes.append("The structure sets all other covariances to zero.")
        if self.model._survey.n_empty:
            notes.append("Rows with no response carry no information, and do not count as observations.")
        return notes


def _in_order(endog: Any, names: list[str]) -> Any:
    """New responses by name if they have the model's names, and otherwise by position."""
    if isinstance(endog, pd.Series) and len(names) > 1:
        endog = endog.to_frame().T.infer_objects()
    if isinstance(endog, Mapping) or hasattr(endog, "columns"):
        table = tables.as_frame(endog).rename(columns=str)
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

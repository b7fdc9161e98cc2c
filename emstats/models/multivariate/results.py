"""The results of a mixture of multivariate normals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, Seed, TableLike
from emstats.engine.record import FitOptions, generator
from emstats.errors import DataError, check_count, checked_options
from emstats.families.location_scale import Gaussian
from emstats.formula.rows import Rows
from emstats.inference.covariance import Covariance
from emstats.models.mixture.joint import JointPredictive, JointResults
from emstats.models.mixture.predictive import MixturePredictive
from emstats.models.multivariate import floor, imputation
from emstats.models.multivariate.base import NormalModel
from emstats.models.multivariate.noise import Box, Uniform, normal_part
from emstats.models.multivariate.normals import Normals
from emstats.partitioned.outputs import lazy_on_dask
from emstats.records import saved
from emstats.results.formats import Table, figure
from emstats.results.predictive import Component

_ACROSS = 4


@dataclass(frozen=True, kw_only=True)
class _NormalPredictive(JointPredictive):
    normals: Callable[[], Normals]
    noise: Box | None

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        normals = self.normals()
        values = rng.standard_normal((normals.means.shape[2], len(labels)))
        for k, (means, root) in enumerate(zip(normals.means[0], normals.root[0], strict=True)):
            own = labels == k
            values[:, own] = means @ self.design[:, own] + root @ values[:, own]
        if self.noise is not None:
            own = labels == len(self.components) - 1
            values[:, own] = self.noise.draw(int(own.sum()), rng)
        return values


@saved("gaussian_mixture_results")
class GaussianMixtureResults(JointResults):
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

    Examples
    --------
    >>> import emstats as em
    >>> res = em.GaussianMixture(em.datasets.load("faithful")).fit()
    >>> res.means["waiting"].round().tolist()
    [80.0, 54.0]
    """

    model: NormalModel

    @property
    def response_names(self) -> list[str]:
        return list(self.model.responses)

    @property
    def natural_plot(self) -> str:
        return "ellipses" if len(self.response_names) > 1 else super().natural_plot

    @property
    def _coefficients(self) -> Array:
        return self.estimate.params[self.model.layout.means]

    @property
    def means(self) -> pd.DataFrame:
        terms = np.ones(1) if self.model.exog_names == ["Intercept"] else self.model.extent.terms
        return pd.DataFrame(self._coefficients @ terms, columns=self.response_names).rename_axis("component")

    @property
    def covariances(self) -> Array:
        return self.model.layout.covariances(self.estimate.params)

    @property
    def coef(self) -> pd.DataFrame:
        table = self._coefficients.reshape(self.n_components, -1).T
        return pd.DataFrame(table, index=self.model.layout.mean_labels)

    @cached_property
    @lazy_on_dask()
    def resid(self) -> Labelled:
        response = self._rows(None, {}).response
        assert response is not None
        return response.values.T - self.fittedvalues

    @property
    def _is_scale(self) -> Array:
        return np.isin(np.arange(len(self._names)), self.model.layout.entries)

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
        where = floor.places(held, self.model.layout, self.estimate.params, self.model.extent.ranges)
        return f"The variance floor binds in {where}."

    def _mean(self, rows: Rows) -> Array:
        prior, design = self._prior(rows), rows.matrices["exog"]
        noise = np.outer(self.model.extent.box.centres, prior[-1]) if self.model.noise else 0.0
        return np.asarray(
            sum(own @ (design * share) for own, share in zip(self._coefficients, prior, strict=False)) + noise
        )

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> MixturePredictive:
        layout, params, design = self.model.layout, self.estimate.params, rows.matrices["exog"]
        variances = self.covariances[:, column, column, None]
        components = [
            Component(Gaussian(), params[at] @ design, [np.log(variance) / 2])
            for at, variance in zip(layout.means[:, column], variances, strict=True)
        ]
        places = [{0: at} for at in layout.means[:, column]]
        if noise := (self.model.extent.box if layout.noise else None):
            centre, width = np.full(len(rows), noise.centres[column]), noise.widths[column, None]
            components, places = [*components, Component(Uniform(), centre, [np.log(width)])], [*places, {}]
        return _NormalPredictive(
            components=components,
            column=column,
            design=design,
            places=places,
            noise=noise,
            normals=self._normals,
            **self._mixing(rows),
        )

    def _normals(self) -> Normals:
        mixture, parametrization = self.model.natural_mixture()
        theta = parametrization.to_theta(self.estimate.params)
        return normal_part(mixture.components).normals(mixture.split(theta[None])[0])

    @checked_options
    @lazy_on_dask()
    def impute(
        self,
        exog: TableLike | None = None,
        *,
        return_std: bool = False,
        draws: int | None = None,
        rng: Seed = 0,
        **given: ArrayLike,
    ) -> Labelled | tuple[Labelled, Labelled] | list[Labelled]:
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

        References
        ----------
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys.
        """
        rows = self._rows(exog, given, with_response=True)
        if draws is None:
            moments = self._per_row(rows, imputation.moments, *self._fitted)
            means, deviations = (rows.label(values.T, self.response_names) for values in moments)
            return (means, deviations) if return_std else means
        if return_std:
            raise DataError("return_std goes with conditional means, not with draws. Drop one of them.")
        count, rng, old = check_count("draws", draws), generator(rng), self.estimate.options
        self.model.data.require_rows("impute with draws")
        prior = FitOptions(prior=self.mle_retvals.get("prior", 0.0), constraints=old.constraints)
        setup = self.model.with_objective(self.model.fitting_problem(self.mle_retvals["floored"]), prior)
        options = FitOptions(rng=rng, n_jobs=old.n_jobs, progress=old.progress)
        mixture, parametrization = self.model.natural_mixture()
        completions = [
            self._per_row(
                rows, imputation.draw, mixture, parametrization.to_theta(params), rng.integers(2**63)
            )
            for params in imputation.plausible_params(setup, self.estimate.record.theta, count, options)
        ]
        return [rows.label(values.T, self.response_names) for values in completions]

    def reportable(self) -> Self:
        if not (refusal := self.model.too_large_for(self.cov_type)):
            return self
        # The estimates are still worth showing, beside errors that are all NaN and take no memory.
        unknown = Covariance(np.broadcast_to(np.nan, (len(self._names),) * 2), (refusal,))
        return type(self)(self.model, self.estimate, unknown)

    def _overview(self) -> list[Table]:
        """The profile: each component's size, and each response's mean with its standard deviation."""
        blank, shares = [""] * self.model.noise, self.proportions
        deviations = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2)).T
        rows = [
            ["size", *(f"{size:.1f}" for size in shares * self.sample_size)],
            ["share", *(f"{share:.3f}" for share in shares)],
        ]
        for (name, means), own in zip(self.means.items(), deviations, strict=True):
            cells = (f"{figure(mean, 3)} ({figure(sd, 3)})" for mean, sd in zip(means, own, strict=True))
            rows.append([str(name), *cells, *blank])
        names = [*(f"Component {k}" for k in range(self.n_components)), *["Noise"] * self.model.noise]
        title = (
            "Profile: mean (sd)" if self.model.exog_names == ["Intercept"] else "Profile: mean (residual sd)"
        )
        # In parts narrow enough to read.
        return [
            Table([title, *names[k : k + _ACROSS]], [[row[0], *row[1 + k : 1 + k + _ACROSS]] for row in rows])
            for k in range(0, len(names), _ACROSS)
        ]

    def _tables(self, alpha: float) -> list[Table]:
        hidden = {self.estimate.parameters[j].label for j in self.model.layout.fixed_zeros}
        return [
            replace(table, rows=[row for row in table.rows if row[0] not in hidden])
            for table in super()._tables(alpha)
        ]

    def _notes(self) -> list[str]:
        notes, layout = super()._notes(), self.model.layout
        if layout.fixed_zeros.size:
            notes.append("The structure sets all other covariances to zero.")
        if layout.noise:
            notes.append(
                f"Component {self.n_components} is noise, uniform over the ranges of the responses. Those "
                "are held fixed, and do not count as parameters, so BIC can favour noise even on clean data."
            )
        if self.model.extent.n_empty:
            beyond = " beyond any known label" * bool(self.model.data.recipe.known_levels)
            notes.append(
                f"Rows with no response carry no information{beyond}, and do not count as observations."
            )
        return notes

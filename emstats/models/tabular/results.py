"""What the results of all models of a table share, written against their predictive distribution."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, Numbers, Seed, TableLike
from emstats.engine.record import generator
from emstats.errors import (
    DataError,
    UnavailableError,
    check_choice,
    check_count,
    checked_options,
    warn,
)
from emstats.families import Family
from emstats.formula.rows import WEIGHTS, Rows
from emstats.formula.variation import Covariates
from emstats.models.tabular.units import UnitResults
from emstats.partitioned.outputs import lazy_on_dask
from emstats.results.prediction import PredictionBands, PredictionResults
from emstats.results.predictive import Predictive
from emstats.results.quantities import QUANTITIES, labelled, read_points, refuse_idle_at, value_at
from emstats.results.truncated import as_seen


class TabularResults(UnitResults):
    """A fitted model of a table. See `Results` for the common attributes.

    Attributes
    ----------
    fittedvalues : pandas.Series, pandas.DataFrame or numpy.ndarray
        What `predict` gives for the rows of the fit; for a binomial, a probability.
    resid : pandas.Series, pandas.DataFrame or numpy.ndarray
        The response (for a binomial, its proportion) less `fittedvalues`; NaN where censored.
    resid_pearson : pandas.Series, pandas.DataFrame or numpy.ndarray
        `resid` over the standard deviation of the response given the covariates, its scale included.
    llnull : float
        The log-likelihood of the same model with a constant alone in each formula. It keeps the
        components, any offset, and the random effects, and is fitted on first use.
    """

    @property
    def natural_plot(self) -> str:
        data = self.model.data
        if data.response.form == "Surv":
            return "survival"
        data.require_rows("plot")
        if Covariates.of(data).default() is not None:
            return "components"
        return "survival" if data.response.form else "density"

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

    @cached_property
    @lazy_on_dask()
    def resid_pearson(self) -> Labelled:
        rows = self._rows(None, {})
        each = [self.distribution(rows, column) for column in range(len(self.response_names))]
        if each[0].window is not None:
            raise UnavailableError(
                "The mean is of the population, from which truncated rows depart, so there are no Pearson "
                "residuals. Use quantile_residuals()."
            )
        variances = np.transpose([own.variance() for own in each]).reshape(np.shape(self.resid))
        # A row of no trials has neither a residual nor a variance.
        if (np.isinf(variances) & np.isfinite(np.asarray(self.resid))).any():
            warn(
                "ValueWarning",
                "The variance is infinite, so Pearson's residuals are NaN. Use quantile_residuals().",
            )
        with np.errstate(all="ignore"):
            return self.resid / np.sqrt(np.where(np.isinf(variances), np.nan, variances))

    @checked_options
    def get_prediction(
        self,
        exog: TableLike | None = None,
        *,
        component: int | None = None,
        response: str | None = None,
        trials: ArrayLike | None = None,
        which: str | None = None,
        at: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        re_formula: ArrayLike | None = None,
        **given: ArrayLike,
    ) -> PredictionResults | PredictionBands:
        """A prediction with its confidence interval; for the mean, also an interval for a new observation.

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
        which : str, optional
            By default the mean. For regressions and additive models, also "prob", "pdf", "cdf", "survival"
            or "quantile"; for random effects, "group" or "population". All are as in `predict`.
        at : float or sequence of float, optional
            The values or the probabilities that those need.
        offset, exposure, groups, re_formula, **given
            For new rows, as in `predict`.

        Returns
        -------
        PredictionResults or PredictionBands
            The former for the mean.

        References
        ----------
        Woodruff (1952), Confidence intervals for medians and other position measures, JASA 47.
        """
        quantity = which if which in QUANTITIES else None
        which = None if quantity or which == "mean" else which
        if which is not None and "re_formula" not in self.model.data.recipe.designs:
            check_choice("which", which, ["mean", *QUANTITIES])
        options = {"which": which, "offset": offset, "exposure": exposure, "groups": groups}
        rows = self._rows(exog, {**options, "re_formula": re_formula, **given})
        predictive = self.distribution(rows, self._column(response), trials)
        if component is not None:
            predictive = predictive.within(check_count("component", component, 0, len(predictive.prior) - 1))
        if quantity is None:
            refuse_idle_at(at)
            return PredictionResults(predictive)
        if not predictive.follows_all_arguments or predictive.families[0].is_categorical:
            raise DataError(
                f"which={quantity!r} has errors only for a numeric response in MixtureRegression, "
                "CensoredRegression or GAM. Leave it out, for the mean."
            )
        return PredictionBands(predictive, quantity, self._points(predictive.is_discrete, quantity, at), at)

    def _points(self, is_discrete: bool, which: str, at: Any) -> Array:
        def observed() -> Array:
            self.model.data.require_rows("Without at=, which='prob'")
            return self.model.data.response.values[0]

        return read_points(is_discrete, which, at, observed)

    def _quantity(self, predictive: Predictive, which: str, at: Any) -> Labelled:
        """What `predict` gives for one of the `QUANTITIES`."""
        points = self._points(predictive.is_discrete, which, at)
        return labelled(predictive, [value_at(predictive, which, point) for point in points], points, at)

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

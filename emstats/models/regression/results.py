"""The results of a mixture of regressions."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.engine.record import generator
from emstats.errors import DataError, check_choice, check_count
from emstats.families.links import LINKS
from emstats.formula.data import Rows
from emstats.inference.covariance import delta_errors, delta_variance
from emstats.models.mixture.results import MixtureResults
from emstats.models.regression.margins import Margins, Target
from emstats.models.regression.predictive import Predictive
from emstats.partitioned.outputs import lazy_on_dask
from emstats.results.effects import MarginalEffects
from emstats.results.prediction import PredictionResults


class MixtureRegressionResults(MixtureResults):
    """A fitted mixture of regressions. See `Results` and `MixtureResults` for the common attributes.

    Attributes
    ----------
    coef : pandas.DataFrame
        Coefficients, terms by components. A shared one is repeated, and a point mass has NaN.
    fittedvalues : pandas.Series or numpy.ndarray
        The mixture's mean for each row, before its response is seen; for a binomial, a probability.
    resid : pandas.Series or numpy.ndarray
        The response (for a binomial, its proportion) less `fittedvalues`; NaN where censored.
    """

    @property
    def coef(self) -> pd.DataFrame:
        layout = self.model.layout
        table = np.full((len(layout.own) + len(layout.shared), self.n_components), np.nan)
        for group in layout.groups:
            table[:, group.members] = self.estimate.params[group.coefficients].T
        return pd.DataFrame(table, index=[*layout.own, *layout.shared])

    @cached_property
    @lazy_on_dask()
    def fittedvalues(self) -> Any:
        return self.predict()

    @cached_property
    @lazy_on_dask()
    def resid(self) -> Any:
        rows = self._rows(None, {})
        columns = self.model._columns(rows)
        with np.errstate(invalid="ignore"):
            y = columns["lower"] / columns.get("trials", 1.0)
        exact = columns["lower"] == columns.get("upper", columns["lower"])
        return rows.label(np.where(exact, y - np.asarray(self.fittedvalues), np.nan))

    def _predictive(self, rows: Rows, trials: Any = None) -> Predictive:
        if trials is not None:
            trials = np.asarray(trials, dtype=float)
            if trials.shape not in ((), rows.kept.shape) or not ((trials >= 0) & (trials % 1 == 0)).all():
                raise DataError("trials must be a whole number, or hold one for each row.")
            trials = trials[rows.kept] if trials.ndim else trials
        return self.model._predictive(self._fitted, rows, trials)

    def _needs_trials(self, rows: Rows, trials: Any) -> bool:
        return trials is None and rows.response is None and self.model._has_trials

    def _distribution(self, rows: Rows, trials: Any) -> Predictive:
        if self._needs_trials(rows, trials):
            raise DataError("The distribution of a binomial count depends on its trials: pass trials=.")
        return self._predictive(rows, trials)

    @lazy_on_dask()
    def predict(
        self, exog: Any = None, *, which: str = "mean", at: Any = None, trials: Any = None, **given: Any
    ) -> Any:
        """Predict from the covariates alone.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"mean", "components", "linear", "survival", "cdf", "quantile"}
            The mixture's mean; each component's mean; each component's linear predictor;
            P(Y > at); P(Y <= at); or the quantiles at the probabilities `at`.
        at : float or sequence of float, optional
            The values or probabilities, which become the columns of the result.
        trials : int or array_like, optional
            For the distribution of a binomial count in new rows.
        **given
            For new rows: `offset` or `exposure`, if not to be read from the model's own column;
            and for a model built from arrays, `membership` and `shared`.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        check_choice("which", which, ["mean", "components", "linear", "survival", "cdf", "quantile"])
        rows = self._rows(exog, given)
        if (at is None) == (which in ("survival", "cdf", "quantile")):
            raise DataError(
                "at= goes with which='survival', 'cdf' or 'quantile', and each of those needs it."
            )
        if at is None:
            predictive = self._predictive(rows)
            if which == "mean":
                return rows.label(predictive.mean())
            fitted = [[family.has_predictor] for family in self.model.families]
            linear = np.where(fitted, predictive.eta, np.nan)
            return rows.label((linear if which == "linear" else predictive.component_means()).T)
        predictive, points = self._distribution(rows, trials), np.array(at, dtype=float, ndmin=1)
        if which != "quantile":
            values = predictive.tails(points[:, None])[int(which == "survival")]
        elif ((points > 0) & (points < 1)).all():
            values = np.array([predictive.quantile(point) for point in points])
        else:
            raise DataError(f"For quantiles, at must hold probabilities between 0 and 1, not {at!r}.")
        return rows.label(values.T, points) if np.ndim(at) else rows.label(values[0])

    def _natural_gradients(self, gradients: Array) -> Array:
        """From gradients in theta, one per row, to those in `params`. A boundary value counts as known."""
        natural = self.model.natural_mixture()[1].natural_score(
            np.where(self._on_boundary, 1.0, self.params), gradients
        )
        return np.where(self._on_boundary, 0.0, natural)

    @property
    def _on_boundary(self) -> Array:
        return np.array([self._covariance.lost.get(name) == "boundary" for name in self._names])

    def get_prediction(
        self, exog: Any = None, *, component: int | None = None, trials: Any = None, **given: Any
    ) -> PredictionResults:
        """The predicted mean with its confidence interval, and a prediction interval.

        Parameters
        ----------
        exog, trials, **given
            As for `predict`. For a binomial, all limits are proportions.
        component : int, optional
            Predict for this component instead of the mixture.

        Returns
        -------
        PredictionResults
        """
        if exog is None:
            self.model.data.require_rows("get_prediction without new rows")
        rows = self._rows(exog, given)
        predictive = self._predictive(rows, trials)
        if component is not None:
            check_count("component", component, least=0, most=self.n_components - 1)
            predictive.prior = np.broadcast_to(
                np.eye(self.n_components)[component, :, None], predictive.eta.shape
            )
        errors = delta_errors(
            self._natural_gradients(predictive.mean_gradient(component).T), self._covariance.matrix
        )
        families = [family for family in self.model.families if family.has_predictor]
        links = {LINKS[f.scale] if f.link.name in ("identity", "inverse") else f.link for f in families}
        link = links.pop() if len(links) == 1 else LINKS["identity"]
        quantile = (
            None if self._needs_trials(rows, trials) else lambda q: predictive.quantile(q) / predictive.trials
        )
        return PredictionResults(rows, predictive.mean(), errors, link, quantile)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False, which: str = "mean"
    ) -> MarginalEffects:
        """Marginal effects of each design column, as in statsmodels.

        A column that is in both the formula and `membership` acts through both.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the rows, or take it at these values of the columns.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        dummy : bool
            Whether a 0/1 column's effect is the change from its base level instead of a derivative.
        which : {"mean", "membership"}
            The effect on the mixture's mean, or on the probability of each component.

        Returns
        -------
        MarginalEffects
        """
        check_choice("at", at, ["overall", "mean", "median", "zero"])
        check_choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
        self.model.data.require_rows("get_margeff")
        data, (mixture, theta) = self.model.data, self._fitted
        margins = Margins(data, partial(Predictive, self.model.layout, mixture, theta), at)
        roles = [role for role in data.recipe.designs if role != "membership" or mixture.membership.names]
        targets: dict[str, Target] = {"": lambda p: (p.mean(), p.mean_gradient())}
        if check_choice("which", which, ["mean", "membership"]) == "membership":
            roles = [role for role in roles if role == "membership"]
            targets = {f"[{k}]": partial(_share, k) for k in range(self.n_components)}
        effects = {
            name + suffix: margins.effect(name, role, j, target, method, dummy)
            for suffix, target in targets.items()
            for name, (role, j) in margins.columns(roles).items()
        }
        if not effects:
            raise DataError(f"The model has no covariates in its {which}, so there are no marginal effects.")
        table = np.array(list(effects.values()))
        covariance = delta_variance(self._natural_gradients(table[:, 1:]), self._covariance.matrix)
        facts = {"Dep. Variable": self.model.endog_names, "Effect on": which, "Method": method, "At": at}
        note = "Each column moves alone, even where several, such as x and x squared, come from one variable."
        return MarginalEffects(pd.Series(table[:, 0], index=list(effects)), covariance, facts, [note])

    def simulate(
        self,
        exog: Any = None,
        *,
        rng: Any = None,
        trials: Any = None,
        return_labels: bool = False,
        **given: Any,
    ) -> Any:
        """Draw one uncensored response for each row; for a binomial, the successes.

        Parameters
        ----------
        exog, trials, **given
            As for `predict`. Rows of one group share a component.
        rng : int or numpy.random.Generator, optional
            The seed.
        return_labels : bool
            Whether to return the components that were drawn as well.

        Returns
        -------
        pandas.Series or numpy.ndarray, or a pair of them
        """
        if exog is None:
            self.model.data.require_rows("simulate without new rows")
        rows, rng = self._rows(exog, given, grouped=True), generator(rng)
        labels = self.model._draw_labels(self.estimate.params, rows, rng)
        values = rows.label(self._distribution(rows, trials).draw(labels, rng), name=self.model.endog_names)
        return (values, rows.label(labels, name="component")) if return_labels else values

    def quantile_residuals(self, rng: Any = 0) -> Any:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        rng : int or numpy.random.Generator
            Seeds the position of a count or a censored value within its range of probability.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        self.model.data.require_rows("quantile_residuals")
        rows = self.model.data.rows
        columns, predictive = self.model._columns(rows), self._predictive(rows)
        lower, upper = columns["lower"], columns.get("upper", columns["lower"])
        closed = (lower == upper) | (self.model.layout.groups[0].family.support == "count")
        start, end = (
            predictive.tails(np.where(closed, np.nextafter(lower, -np.inf), lower)),
            predictive.tails(upper),
        )
        # A stream of its own, lest it repeat the one with which data were simulated from the same seed.
        uniform = generator(generator(rng).integers(2**63)).random(len(rows))
        below, above = start + uniform * (end - start)
        return rows.label(np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above)))


def _share(component: int, predictive: Predictive) -> tuple[Array, Array]:
    return predictive.prior[component], predictive.prior_gradient(component)

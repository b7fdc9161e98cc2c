"""The results of an additive model."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import DataError, check_choice, check_level
from emstats.formula.arrays import read_new
from emstats.formula.data import Rows
from emstats.formula.tables import as_numbers
from emstats.inference.covariance import Covariance
from emstats.models.gam.assembly import AdditiveFit
from emstats.models.gam.likelihood import total_offset
from emstats.models.gam.margins import AdditiveMargins
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.layout import Layout
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership
from emstats.models.regression.predictive import Predictive
from emstats.results.base import Estimate, Facts, Results
from emstats.results.effects import MarginalEffects
from emstats.results.hypotheses import normal_quantile
from emstats.results.prediction import PredictionResults

if TYPE_CHECKING:
    from emstats.results.report import Table


class GAMResults(Results):
    """A fitted additive model. See `Results` for the common attributes.

    `params` holds the parametric coefficients, the slope of the linear part of each smooth term,
    and the family's scale or shape. `k_params` counts the curves by their effective degrees of freedom.

    Attributes
    ----------
    deviance : float
        As for a GLM; for the Gaussian family, the residual sum of squares.
    edf : pandas.Series
        The effective degrees of freedom of each smooth term: its smoother's trace less 1.
    smooth_tests : pandas.DataFrame
        For each smooth term its edf, the approximate test that it is zero (statistic, df, pvalue),
        and the test that it is a straight line (the same with the prefix nonlinear_).
    scale : float
        Pearson's dispersion on `df_resid` for the Gaussian, lognormal and gamma families, else 1.
    fittedvalues, resid : pandas.Series or numpy.ndarray
        The mean of each row, and the response less that. For a binomial, both are proportions.
    """

    is_maximum_likelihood = False

    def __init__(self, model: Any, estimate: Estimate, covariance: Covariance, additive: AdditiveFit) -> None:
        super().__init__(model, estimate, covariance)
        self._additive = additive
        self.deviance, self.scale = additive.deviance, additive.scale

    @property
    def edf(self) -> pd.Series:
        return pd.Series(self._additive.edf, list(self._additive.structure.curves), float, "edf", copy=True)

    @property
    def smooth_tests(self) -> pd.DataFrame:
        rows = [[*vars(whole).values(), *vars(bend).values()] for whole, bend in self._additive.tests]
        columns = [prefix + name for prefix in ("", "nonlinear_") for name in ("statistic", "df", "pvalue")]
        return self.edf.to_frame().join(pd.DataFrame(rows, self.edf.index, columns, float))

    @cached_property
    def fittedvalues(self) -> Any:
        return self.predict()

    @cached_property
    def resid(self) -> Any:
        columns = self.model._response_columns()
        with np.errstate(invalid="ignore"):
            return columns["lower"] / columns.get("trials", 1.0) - self.fittedvalues

    def _rows(
        self, exog: Any, given: dict[str, Any], options: tuple[str, ...] = ("offset", "exposure")
    ) -> Rows:
        if exog is not None:
            return read_new(self.model.data.recipe, exog, ["exog"], options, given)
        if any(value is not None for value in given.values()):
            raise DataError("offset and exposure belong to new rows: pass those as the first argument.")
        return self.model.data.rows

    @property
    def _log_extras(self) -> list[Array]:
        return list(np.log(self.estimate.params[self._kinds == "positive"]))

    def _mean(self, eta: Array) -> tuple[Array, Array]:
        """The mean and its derivative in the predictor."""
        family = self.model.family
        with np.errstate(all="ignore"):
            m, slope, _ = family.predictor(eta)
            mean, (in_m, *_) = family.mean(m, self._log_extras)
            return mean, in_m * slope

    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict from the covariates.

        Outside the range of the data a spline continues along its tangent, loess and running lines
        along their trend near that end, and a running median stays level.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"mean", "linear", "terms"}
            The mean; the additive predictor with any offset; or each term's centred part of the
            predictor, one column per term.
        offset, exposure : array_like, optional
            For new rows, if not to be read from the model's own column.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        check_choice("which", which, ["mean", "linear", "terms"])
        structure, given = self._additive.structure, {"offset": offset, "exposure": exposure}
        if which == "terms":
            rows = self._rows(exog, given, options=())
            design, terms = rows.matrices["exog"], structure.terms
            parts = [
                self._additive.values(structure.term_pieces(term, design[term.columns]))
                for term in terms.values()
            ]
            return rows.label(np.reshape(parts, (len(terms), len(rows))).T, list(terms))
        rows = self._rows(exog, given)
        eta = self._additive.values(structure.pieces(rows.matrices["exog"])) + total_offset(rows.per_row)
        return rows.label(eta if which == "linear" else self._mean(eta)[0])

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> PredictionResults:
        """The predicted mean with its pointwise confidence interval.

        Unless the family is binomial there is also an interval for a new observation: a t interval
        under least squares, and otherwise the quantiles of the fitted distribution.

        Parameters
        ----------
        exog, offset, exposure
            As for `predict`.

        Returns
        -------
        PredictionResults
        """
        rows, family = self._rows(exog, {"offset": offset, "exposure": exposure}), self.model.family
        pieces = self._additive.structure.pieces(rows.matrices["exog"])
        eta, errors = (
            self._additive.values(pieces) + total_offset(rows.per_row),
            self._additive.errors(pieces),
        )
        mean, slope = self._mean(eta)
        quantile = None if family.name == "binomial" else partial(self._quantile, eta, errors)
        return PredictionResults(rows, mean, np.abs(slope) * errors, family.link, quantile)

    def _quantile(self, eta: Array, errors: Array, q: float) -> Array:
        """The quantile of a new response."""
        family = self.model.family
        if family.is_least_squares:
            spread = np.sqrt(self.scale + errors**2)
            return family.link.mean(eta + scipy.special.stdtrit(self.df_resid, q) * spread)[0]
        # The distribution is that of a regression on the predictor with coefficient 1.
        layout = Layout([family], ["eta"], (), equal_scale=False)
        mixture = Mixture(RegressionComponents(layout), Membership(1))
        return Predictive(
            layout, mixture, np.append(1.0, self._log_extras), {"exog": eta[None]}, {}
        ).quantile(q)

    def partial_effects(
        self, term: str | None = None, *, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each term's centred contribution to the predictor, with a pointwise band.

        Parameters
        ----------
        term : str, optional
            One term, named as in the formula. By default, every term that depends on one variable.
        at : array_like, optional
            Values of the covariate of the smooth term `term`. By default a smooth term is shown at
            100 even steps over its range, and a parametric one at up to 100 of its values or levels.
        alpha : float
            One minus the coverage of the band.

        Returns
        -------
        pandas.DataFrame
            One row per term and point, with the columns term, x, effect, se, lower and upper. The
            last three are NaN for a running median, unless the fit was bootstrapped.
        """
        structure, reach = self._additive.structure, normal_quantile(check_level(alpha))
        names = [name for name, found in structure.terms.items() if found.grid is not None]
        names = names if term is None else [check_choice("term", term, names)]
        if at is not None and term not in structure.curves:
            raise DataError(f"at= needs term= to be one of the smooth terms {list(structure.curves)}.")
        frames = []
        for name in names:
            found = structure.terms[name]
            x: Any = found.grid if at is None else as_numbers(pd.Series(np.ravel(at)), "at")
            if at is not None and not np.isfinite(x).all():
                raise DataError("at must hold finite numbers. Drop the missing or infinite ones.")
            columns: Any = found.grid_columns if at is None else x[None]
            pieces = structure.term_pieces(found, columns)
            effect, se = self._additive.values(pieces), self._additive.errors(pieces)
            frames.append(pd.DataFrame({"term": name, "x": x, "effect": effect, "se": se}))
        empty = pd.DataFrame(columns=["term", "x", "effect", "se"])
        table = pd.concat(frames, ignore_index=True) if frames else empty
        return table.assign(lower=table.effect - reach * table.se, upper=table.effect + reach * table.se)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> MarginalEffects:
        """Marginal effects on the mean of each design column, and of each smooth term's covariate.

        Parameters
        ----------
        at, method, dummy
            As in statsmodels, and in `MixtureRegressionResults.get_margeff`.

        Returns
        -------
        MarginalEffects
        """
        check_choice("at", at, ["overall", "mean", "median", "zero"])
        check_choice("method", method, ["dydx", "eyex", "dyex", "eydx"])
        margins = AdditiveMargins(self.model.data, self._additive, self._mean, at)
        effects = {
            name: margins.average(name, j, method, dummy)
            for name, (_, j) in margins.columns(["exog"]).items()
        }
        if not effects:
            raise DataError("The model has no covariates, so there are no marginal effects.")
        table = np.array(list(effects.values()))
        facts = {"Dep. Variable": self.model.endog_names, "Method": method, "At": at}
        note = "A smooth term's effect is that of its covariate. Each column moves alone."
        return MarginalEffects(
            pd.Series(table[:, 0], list(effects)), table[:, 1:] @ table[:, 1:].T, facts, [note]
        )

    def _fit_facts(self) -> Facts:
        facts = [("Deviance", f"{self.deviance:.6g}"), ("Df Residuals", f"{round(self.df_resid, 2):.12g}")]
        scale = [("Scale", f"{self.scale:.6g}")] if self.model.family.has_dispersion else []
        return [*facts, *scale, *super()._fit_facts()]

    def _tables(self, alpha: float) -> list["Table"]:
        from emstats.results.report import Table

        table = self.smooth_tests.drop(columns=["nonlinear_statistic", "nonlinear_df"])
        rows = [
            [name, *("" if np.isnan(v) else f"{v:.3f}" for v in values)]
            for name, *values in table.itertuples()
        ]
        header = ["Smooth terms", "edf", "chi2", "df", "P(zero)", "P(linear)"]
        return [*super()._tables(alpha), *([Table(header, rows)] if rows else [])]

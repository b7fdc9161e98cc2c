"""The results of an additive model."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, check_choice, check_level, checked_options
from emstats.families import Family
from emstats.families.checks import response_columns
from emstats.formula import frames
from emstats.formula.arrays import read_new
from emstats.formula.rows import Rows
from emstats.formula.tables import as_numbers
from emstats.inference.covariance import Covariance
from emstats.models.gam.assembly import AdditiveFit, in_logs
from emstats.models.gam.predictive import AdditivePredictive
from emstats.models.gam.reading import covariates_of
from emstats.models.gam.terms import Term
from emstats.models.tabular.model import FormulaModel
from emstats.models.tabular.results import TabularResults
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts
from emstats.results.formats import Table
from emstats.results.hypotheses import normal_quantile
from emstats.results.predictive import Component, Predictive
from emstats.results.quantities import QUANTITIES, refuse_idle_at


@saved("gam_results", "family additive")
class GAMResults(TabularResults):
    """A fitted additive model. See `Results` for the common attributes.

    `params` holds the parametric coefficients, the slopes of the linear part of each smooth term,
    and the family's scale or shape. `k_params` counts the curves by their effective degrees of freedom.

    Attributes
    ----------
    deviance : float
        As for a GLM; for the Gaussian family, the residual sum of squares.
    edf : pandas.Series
        The effective degrees of freedom of each smooth term, which is 1 for a straight line. It is the
        trace of the smoother's matrix, less 1.
    smooth_tests : pandas.DataFrame
        For each smooth term its edf, the approximate test that it is zero (statistic, df, pvalue),
        and the test that it is a straight line (the same with the prefix nonlinear_).
    scale : float
        Pearson's dispersion on `df_resid` for the Gaussian, lognormal, gamma and inverse Gaussian families,
        and 1 for the others.

    Examples
    --------
    The effect of wind is clearly not a straight line.

    >>> import emstats as em
    >>> air = em.datasets.load("airquality")
    >>> res = em.GAM.from_formula("Ozone ~ s(Wind, df=4) + Temp", air).fit()
    >>> res.smooth_tests[["edf", "nonlinear_statistic", "nonlinear_pvalue"]].round(2)
                   edf  nonlinear_statistic  nonlinear_pvalue
    s(Wind, df=4)  4.0                40.05               0.0
    """

    is_maximum_likelihood = False

    _effects_note = "A smooth term's effect is that of its covariate. Each column moves alone."

    def __init__(
        self,
        model: FormulaModel,
        estimate: Estimate,
        covariance: Covariance,
        family: Family,
        additive: AdditiveFit,
    ) -> None:
        super().__init__(model, estimate, covariance)
        self.family = family
        self.additive = additive.with_extras(in_logs(estimate, covariance.matrix)[1])
        self.deviance, self.scale = additive.deviance, additive.scale

    @property
    def natural_plot(self) -> str:
        return "partial_effects" if len(self.partial_effects()) else super().natural_plot

    @property
    def edf(self) -> pd.Series:
        return pd.Series(self.additive.edf, list(self.additive.structure.curves), float, "edf", copy=True)

    @property
    def smooth_tests(self) -> pd.DataFrame:
        rows = [
            [*vars(whole).values(), *vars(nonlinear).values()] for whole, nonlinear in self.additive.tests
        ]
        columns = [prefix + name for prefix in ("", "nonlinear_") for name in ("statistic", "df", "pvalue")]
        return self.edf.to_frame().join(pd.DataFrame(rows, self.edf.index, columns, float))

    def _term_test(self, term: str, positions: list[int]) -> tuple[float, ...]:
        """A curve is more than its slope."""
        if term not in self.additive.structure.curves:
            return super()._term_test(term, positions)
        statistic, df, pvalue = self.smooth_tests.loc[term, ["statistic", "df", "pvalue"]]
        if (design_df := self.estimate.request.design_df) is None:
            return statistic, pvalue, df
        return statistic / df, pvalue, df, df * design_df

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> Predictive:
        family, pieces = self.family, self.additive.structure.pieces(rows.matrices["exog"])
        eta = self.additive.values(pieces) + (0.0 if rows.offset is None else rows.offset)
        values = self.estimate.params[len(self._names) - len(family.extras) :, None]
        extras = [
            v if name in family.real_extras else np.log(v)
            for name, v in zip(family.extras, values, strict=True)
        ]
        return AdditivePredictive(
            rows=rows,
            components=[Component(family, eta, extras)],
            trials=self._trials(family, rows, trials),
            fit=self.additive,
            follows_all_arguments=True,
            pieces=pieces,
            df_resid=self.df_resid if self.mle_retvals["method"] == "backfitting" else None,
        )

    @np.errstate(all="ignore")
    def unit_loglikes(self, rows: Rows) -> Array:
        y = response_columns([self.family], rows)["lower"]
        return self.distribution(rows).log_density(y)

    @checked_options
    def predict(
        self,
        exog: TableLike | None = None,
        *,
        which: str = "mean",
        at: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Labelled:
        """Predict from the covariates.

        Outside the range of the data a spline continues along its tangent, loess and running lines
        along their trend near that end, and a running median stays level.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"mean", "linear", "terms", "prob", "pdf", "survival", "cdf", "quantile"}
            The mean; the additive predictor with any offset; each term's centred part of the
            predictor, one column per term; P(Y = at) for counts; the density at `at`; P(Y > at);
            P(Y <= at); or the quantiles at the probabilities `at`.
        at : float or sequence of float, optional
            The values or probabilities for the last five, which become the columns of the result.
        trials : int or array_like, optional
            For the distribution of a binomial count in new rows.
        offset, exposure : array_like, optional
            For new rows, if not to be read from the model's own column.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        if check_choice("which", which, ["mean", "linear", "terms", *QUANTITIES]) not in QUANTITIES:
            refuse_idle_at(at)
        structure, given = self.additive.structure, {"offset": offset, "exposure": exposure}
        if which == "terms":
            recipe = self.model.data.recipe
            rows = self._rows(None, given) if exog is None else read_new(recipe, exog, ["exog"], (), given)
            design, terms = rows.matrices["exog"], structure.terms
            parts = [
                self.additive.values(structure.term_pieces(term, design[term.columns]))
                for term in terms.values()
            ]
            return rows.label(np.reshape(parts, (len(terms), len(rows))).T, list(terms))
        predictive = self.distribution(self._rows(exog, given), trials=trials)
        if which in QUANTITIES:
            return self._quantity(predictive, which, at)
        return predictive.rows.label(predictive.components[0].eta if which == "linear" else predictive.mean())

    @checked_options
    def partial_effects(
        self, term: str | None = None, *, at: ArrayLike | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each term's centred contribution to the predictor, with a pointwise band.

        Parameters
        ----------
        term : str, optional
            One term, named as in the formula. By default, every smooth term, and every other that
            depends on one variable.
        at : array_like, optional
            Values of the covariate of the smooth term `term`. By default a smooth term is shown at
            100 even steps over its range, and a parametric one at up to 100 of its values or levels.
            For a surface, one column per covariate; by default 30 steps in each of the first two,
            with any others at their means.
        alpha : float
            One minus the coverage of the band.

        Returns
        -------
        pandas.DataFrame
            One row per term and point, with the columns term, x, effect, se, lower and upper. The
            last three are NaN for a running median, unless the fit was bootstrapped. A surface
            adds x2, and so on, for its later covariates.
        """
        structure, margin = self.additive.structure, normal_quantile(check_level(alpha))
        names = [name for name, found in structure.terms.items() if found.grid is not None]
        names = names if term is None else [check_choice("term", term, names)]
        if at is not None and term not in structure.curves:
            raise DataError(f"at= needs term= to be one of the smooth terms {list(structure.curves)}.")
        parts = []
        for name in names:
            found = structure.terms[name]
            columns: Any = found.grid_columns if at is None else self._covariate_points(found, at)
            x: Any = columns if name in structure.curves else [found.grid]
            pieces = structure.term_pieces(found, columns)
            effect, se = self.additive.values(pieces), self.additive.errors(pieces)
            later = {f"x{j}": values for j, values in enumerate(x[1:], 2)}
            parts.append(pd.DataFrame({"term": name, "x": x[0], **later, "effect": effect, "se": se}))
        empty = pd.DataFrame(columns=["term", "x", "effect", "se"])
        table = pd.concat(parts, ignore_index=True) if parts else empty
        table = table[[*table.columns.drop(["effect", "se"]), "effect", "se"]]
        return table.assign(lower=table.effect - margin * table.se, upper=table.effect + margin * table.se)

    @staticmethod
    def _covariate_points(term: Term, at: Any) -> Array:
        """The caller's values of a smooth term's covariates, (covariates, points)."""
        names = covariates_of(term.name) if len(term.columns) > 1 else []
        if names and frames.is_table(at):
            table = frames.as_frame(at)
            at = table[names] if set(names) <= set(table.columns) else table
        columns = np.atleast_2d(np.asarray(at, dtype=object)).T if names else [np.ravel(at)]
        if names and (len(columns) != len(names) or np.ndim(columns) != 2):
            raise DataError(f"at needs one column for each of {names}, but has the shape {np.shape(at)}.")
        points = np.array([as_numbers(pd.Series(column).infer_objects(), "at") for column in columns])
        if not np.isfinite(points).all():
            raise DataError("at must hold finite numbers. Drop the missing or infinite ones.")
        return points

    @property
    def _rough_terms(self) -> list[str]:
        terms, curves = self._designs["exog"].column_terms, self.additive.structure.curves.values()
        return [terms[own.column] for own in curves if own.smoother.is_jagged]

    @property
    def caveats(self) -> list[str]:
        curves = ["the row of a smooth term is only the slope of its linear part"]
        return super().caveats + curves * bool(self.additive.structure.curves)

    def _fit_facts(self) -> Facts:
        facts = [("Deviance", f"{self.deviance:.6g}"), ("Df Residuals", f"{round(self.df_resid, 2):.12g}")]
        scale = [("Scale", f"{self.scale:.6g}")] if self.family.has_dispersion else []
        return [*facts, *scale, *super()._fit_facts()]

    def _tables(self, alpha: float) -> list[Table]:

        table = self.smooth_tests.drop(columns=["nonlinear_statistic", "nonlinear_df"])
        rows = [
            [name, *("" if np.isnan(v) else f"{v:.3f}" for v in values)]
            for name, *values in table.itertuples()
        ]
        header = ["Smooth terms", "edf", "chi2", "df", "P(zero)", "P(linear)"]
        return [*super()._tables(alpha), *([Table(header, rows)] if rows else [])]

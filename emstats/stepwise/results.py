"""The results of a third step."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import checked_options, silenced
from emstats.formula.arrays import read_new
from emstats.formula.design import Design
from emstats.inference.survey import adjusted_wald
from emstats.models.mixture.block import Block
from emstats.records import saved
from emstats.results import hypotheses
from emstats.results.base import Results
from emstats.results.estimate import Facts
from emstats.results.formats import Table
from emstats.results.predictive import Component
from emstats.stepwise.model import METHODS, OutcomeStep, ThirdStep


@saved("three_step_results")
class ThreeStepResults(Results):
    """How the classes of a fit relate to an outcome or to covariates, as `three_step` returns it.

    See `Results` for the common attributes. The classes are numbered as in the first fit. The BCH and naive
    methods have no likelihood, so their `llf`, `aic` and `bic` are NaN.

    Attributes
    ----------
    n_components : int
        The number of classes.
    coef : pandas.DataFrame
        The outcome's coefficients, or the log-odds against class 0, with a column for each class.
    equality : pandas.DataFrame
        For each term, and for all together, the Wald test (``chi2``, ``df``, ``pvalue``) that the outcome's
        coefficients are equal in all classes, or that the covariate has no effect on the class. A factor is
        one term. Under a survey's design the p-value is that of the adjusted F test.
    errors : pandas.DataFrame
        The probability that a row of each class (rows) is assigned to each (columns) by the first fit.

    Examples
    --------
    Two classes that were found from the petals also differ in the width of their sepals.

    >>> import emstats as em
    >>> iris = em.datasets.load("iris")
    >>> res = em.GaussianMixture.from_formula("Petal_Length + Petal_Width ~ 1", iris).fit()
    >>> em.three_step(res, iris, outcome="Sepal_Width ~ 1").equality.round(1)
               chi2  df  pvalue
    Intercept  79.0   1     0.0
    """

    model: ThirdStep
    is_maximum_likelihood = False

    @property
    def n_components(self) -> int:
        return self.model.n_components

    @property
    def objective_name(self) -> str:
        return "Weighted log-likelihood" if self.model.method == "bch" else super().objective_name

    @property
    def errors(self) -> pd.DataFrame:
        return pd.DataFrame(self.model.errors, copy=True).rename_axis(index="component", columns="assigned")

    @property
    def _designs(self) -> Mapping[str, Design]:
        return self.model.data.recipe.designs

    def _contrasts(self) -> dict[str, Array]:
        """For each term, the matrix that takes `params` to its coefficient in each class."""
        axes = np.eye(len(self._names))
        if isinstance(self.model, OutcomeStep):
            layout = self.model.layout
            return dict(zip(layout.names, axes[layout.groups[0].coefficients.T], strict=True))
        names = self.model.membership_model.names or ()
        others = axes.reshape(self.n_components - 1, len(names), -1).transpose(1, 0, 2)
        return dict(zip(names, np.pad(others, [(0, 0), (1, 0), (0, 0)]), strict=True))

    @property
    def coef(self) -> pd.DataFrame:
        return pd.DataFrame({name: own @ self.estimate.params for name, own in self._contrasts().items()}).T

    @property
    def equality(self) -> pd.DataFrame:
        is_outcome = isinstance(self.model, OutcomeStep)
        products = self.model.data.recipe.designs["exog" if is_outcome else "membership"].products
        terms = np.repeat([product.term for product in products], [product.n_columns for product in products])
        columns = np.array([own[1:] - own[0] for own in self._contrasts().values()])
        # A factor is tested as a whole, so that its base level does not matter.
        differences = {term: np.concatenate(columns[terms == term]) for term in dict.fromkeys(terms.tolist())}
        if not is_outcome:
            differences.pop("Intercept", None)
        if len(differences) > 1:
            differences["all terms"] = np.concatenate(list(differences.values()))
        rows = [self._equality_test(matrix) for matrix in differences.values()]
        return pd.DataFrame(rows, list(differences), ["chi2", "df", "pvalue"])

    def _equality_test(self, matrix: Array) -> tuple[float, int, float]:
        with silenced():
            test = hypotheses.wald_test(matrix, self._names, self.estimate.params, self._covariance.matrix)
        chi2, design_df = float(test.statistic), self.estimate.request.design_df
        if design_df is None:
            return chi2, int(test.df_denom), float(test.pvalue)
        pvalue = adjusted_wald(chi2, len(matrix), design_df)[2]
        return np.nan if np.isnan(pvalue) else chi2, len(matrix), pvalue

    @checked_options
    def predict(self, exog: TableLike | None = None) -> Labelled:
        """The outcome's mean in each class, or the probability of each class.

        Parameters
        ----------
        exog : table, optional
            New rows. By default, those of this step.

        Returns
        -------
        pandas.DataFrame
            One column for each class.
        """
        data, (mixture, parametrization) = self.model.data, self.model.natural_mixture()
        rows = data.rows if exog is None else read_new(data.recipe, exog, list(data.recipe.designs))
        thetas = parametrization.to_theta(self.estimate.params)[None]
        if isinstance(self.model, OutcomeStep):
            (group,) = self.model.layout.groups
            return rows.label(
                Component(group.family, *group.arguments(thetas, rows.matrices["exog"], None)).mean()[0][0].T
            )
        block = Block({}, len(rows), rows.matrices["membership"])
        return rows.label(np.exp(mixture.membership.log_prior(block, thetas)[0]).T)

    def _model_facts(self) -> Facts:
        return [
            *self._data_facts,
            ("Correction", METHODS[self.model.method]),
            ("Covariance Type", self.cov_type),
        ]

    def _fit_facts(self) -> Facts:
        facts = super()._fit_facts()
        return facts if np.isfinite(self.llf) else [fact for fact in facts if fact[1] != "nan"]

    @property
    def _bootstrap_advice(self) -> str:
        return "The assignments say little of the classes."

    def _tables(self, alpha: float) -> list[Table]:

        if isinstance(self.model, OutcomeStep):
            title = "Equal across classes"
        else:
            # With no intercept, a factor's coefficients are the log-odds of its levels, and not effects.
            title = "No effect on the classes" if "Intercept" in self.coef.index else "Log-odds of zero"
        rows = [
            [name, f"{chi2:.3f}", str(df), f"{p:.3f}"] for name, chi2, df, p in self.equality.itertuples()
        ]
        tail = "P>chi2" if self.estimate.request.design_df is None else "P>adj. F"
        return [*super()._tables(alpha), Table([title, "chi2", "df", tail], rows)]

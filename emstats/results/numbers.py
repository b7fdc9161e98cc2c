"""The estimates of a fit with their errors, tests and criteria."""

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import DataError, check_level, checked_options, silenced, warn
from emstats.formula.design import Design
from emstats.inference.covariance import Covariance
from emstats.records import saved
from emstats.results import hypotheses
from emstats.results.estimate import Estimate, Facts, FittedModel, LikelihoodKey
from emstats.results.formats import inference_header
from emstats.results.limits import holding, parameter_limits

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


@saved(
    None,
    "model estimate k_constant likelihood_key",
    covariance="_covariance_if_any",
    data_facts="_data_facts",
)
class FitNumbers:
    """The numbers of a fit. `Results` describes them, and adds how they are shown and kept."""

    use_t = False
    is_maximum_likelihood = True

    def __init__(self, model: FittedModel, estimate: Estimate, covariance: Covariance | None = None) -> None:
        self.model, self.estimate = model, estimate
        self.llf, self.k_params, self.nobs = estimate.llf, estimate.k_params, model.nobs
        self.converged, self.history = estimate.record.converged, estimate.record.history
        self.mle_retvals, self.cov_type = estimate.record.details, estimate.request.cov_type
        self._names = [parameter.name for parameter in estimate.parameters]
        self._kinds = np.array([parameter.kind for parameter in estimate.parameters])
        if covariance is not None:
            self._covariance = covariance

    @cached_property
    def _covariance(self) -> Covariance:
        """Left until first use by models for which it is costly."""
        covariance = self.model.estimate_covariance(self.estimate)
        _warn_about(covariance)
        return covariance

    def warn(self) -> None:
        """Issue the warnings of this fit, as `fit` did."""
        for category, message in self.estimate.warnings:
            warn(category, message)
        if "_covariance" in vars(self):
            _warn_about(self._covariance)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    @cached_property
    def params(self) -> pd.Series:
        return self._series(self.estimate.params)

    @cached_property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(np.maximum(np.diag(self._covariance.matrix), 0)))

    @property
    def _is_fixed(self) -> Array:
        """Which parameters constraints leave no freedom."""
        return (self.bse == 0).to_numpy() & (self.estimate.options.constraints is not None)

    @cached_property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).where((self._kinds == "real") & ~self._is_fixed)

    @cached_property
    def pvalues(self) -> pd.Series:
        return self._series(2 * scipy.special.ndtr(-np.abs(self.tvalues.to_numpy())))

    @cached_property
    def starts(self) -> pd.DataFrame:
        return pd.DataFrame(self.estimate.record.starts).rename_axis("start")

    @cached_property
    def likelihood_key(self) -> LikelihoodKey:
        """What `compare` requires to be equal."""
        return self.model.likelihood_key()

    @cached_property
    def _data_facts(self) -> Facts:
        return self.model.summary_facts()

    @cached_property
    def k_constant(self) -> int:
        """1 if the model has a constant term, else 0."""
        return self.model.k_constant

    @property
    def _covariance_if_any(self) -> Covariance | None:
        """A model can be too large to have one."""
        with contextlib.suppress(DataError):
            return self._covariance
        return None

    @property
    def sample_size(self) -> float:
        """The n of the information criteria."""
        return self.nobs

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.k_params

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + self.k_params * np.log(self.sample_size))

    def criterion_name(self, criterion: str) -> str:
        """What to call an information criterion of this fit."""
        return "Pseudo-" * self.model.has_sampling_weights + criterion.upper()

    @property
    def df_resid(self) -> float:
        """Rows less free parameters, not counting scales and shapes, as in statsmodels."""
        return self.nobs - self._n_location_params - self._n_constrained_scales

    @property
    def df_model(self) -> float:
        """Free parameters, not counting scales, shapes and one constant, as in statsmodels."""
        return self._n_location_params + self._n_constrained_scales - self.k_constant

    @property
    def _is_scale(self) -> Array:
        return self._kinds == "positive"

    @property
    def _n_location_params(self) -> float:
        """`k_params` less the scales and shapes that the model has without constraints."""
        return self.k_params - int(self._is_scale.sum())

    @property
    def _n_constrained_scales(self) -> float:
        """The independent constraints that are on scales and shapes alone."""
        if (constraints := self.estimate.options.constraints) is None:
            return 0
        pivots = constraints.solved(self._names, 1.0 * ~self._is_scale).pivots
        return min(int(self._is_scale[pivots].sum()), len(self.estimate.record.theta) - self.k_params)

    @property
    def missing_information(self) -> pd.Series:
        """The share of each parameter's Louis variance that is due to what is not observed."""
        fractions = self._covariance.missing_information
        return self._series(np.full(len(self._names), np.nan) if fractions is None else fractions)

    @property
    def bootstrap_params(self) -> pd.DataFrame | None:
        """The estimates of the successful replicates under cov_type="bootstrap", one per row.

        A replicate has NaN for what it does not identify, such as the coefficient of a level that it lacks.
        """
        replicates = self._covariance.replicates
        return None if replicates is None else pd.DataFrame(replicates, columns=self._names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, with NaN for those that have no standard error.

        Returns
        -------
        pandas.DataFrame
        """
        return pd.DataFrame(self._covariance.matrix, index=self._names, columns=self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, on the log scale for positive parameters and the logit for shares.

        The probability of a level has Wilson's interval, for the number of rows that its error implies.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        z = hypotheses.normal_quantile(check_level(alpha))
        limits = parameter_limits(self._kinds, self.estimate.params, self.bse.to_numpy(), z)
        limits[self._is_fixed] = self.estimate.params[self._is_fixed, None]
        return pd.DataFrame(holding(limits, self.estimate.params), index=self._names)

    def t_test(self, r_matrix: Any) -> "ContrastResults":
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"x[0] = x[1]"``, a matrix R for R params = 0, or a pair (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        params, matrix = self.estimate.params, self._covariance.matrix
        return hypotheses.t_test(r_matrix, self._names, params, matrix, self.df_resid)

    def wald_test(
        self, r_matrix: Any, scalar: bool = True, *, use_f: bool | None = None
    ) -> "ContrastResults":
        """Test linear hypotheses jointly, against the chi-squared distribution.

        Under cov_type="survey" it is the adjusted F test, which allows for the design's degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`. Separate several hypotheses with commas.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.
        use_f : bool, optional
            True gives `f_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        References
        ----------
        Wald (1943), Tests of statistical hypotheses concerning several parameters when the number of
        observations is large, Trans. Am. Math. Soc. 54.
        """
        params, matrix, request = self.estimate.params, self._covariance.matrix, self.estimate.request
        test = hypotheses.wald_test(r_matrix, self._names, params, matrix, request.design_df)
        return hypotheses.f_test(test, request.cluster_df or self.df_resid) if use_f else test

    def f_test(self, r_matrix: Any) -> "ContrastResults":
        """`wald_test` over its degrees of freedom, against the F distribution with `df_resid`.

        It is as approximate as the Wald test. For one Gaussian component it is larger than that of least
        squares by n / df_resid, since sigma is estimated by maximum likelihood. Under cov_type="cluster"
        the denominator has the number of clusters less one, and under "survey" it is `wald_test` itself.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    @property
    def _designs(self) -> Mapping[str, Design]:
        """Those of a model of a table."""
        return {}

    def _term_test(self, term: str, positions: list[int]) -> tuple[float, ...]:
        """That the coefficients are zero, but for any that a penalty or a constraint has settled."""
        free = [j for j in positions if self._covariance.matrix[j, j] != 0]
        if not free:
            return np.nan, np.nan, 0, np.nan
        try:
            # Constraints that tie coefficients leave fewer hypotheses, which the table shows.
            with silenced():
                test = self.wald_test(1.0 * (np.array(free)[:, None] == np.arange(len(self._names))))
        except DataError as error:
            warn("ValueWarning", f"{term!r} has no test. {error}")
            return np.nan, np.nan, len(free), np.nan
        if np.isnan(test.statistic):
            warn(
                "ValueWarning",
                f"{term!r} has no test, as a coefficient has no standard error: see summary().",
            )
        return (
            float(test.statistic),
            float(test.pvalue),
            getattr(test, "df_num", test.df_denom),
            test.df_denom,
        )

    @checked_options
    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> "WaldTestResults":
        """Test each term of the formulas as a whole: all of its columns, in all components.

        A term of `membership` is named ``membership.z``. A main effect is tested where the terms that it
        interacts with are at zero or their base level. A GAM's smooth terms have their `smooth_tests`.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one coefficient.
        scalar : bool
            Accepted as in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each term.
        """
        terms = hypotheses.term_positions(self.estimate.parameters, self._designs)
        if not terms:
            raise DataError("The model has no terms with coefficients. Use wald_test, with names in params.")
        rows = {term: self._term_test(term, positions) for term, positions in terms.items()}
        rows = {
            term: row for term, row in rows.items() if not (skip_single and row[2] == 1 == len(terms[term]))
        }
        return hypotheses.terms_table(rows, self.estimate.request.design_df is not None)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's table of estimates, with one row for each of `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns are coef, std err, z, P>|z| and the two limits.
        """
        limits = self.conf_int(alpha)
        columns = [self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]]
        return pd.concat(columns, axis=1, keys=["coef", *inference_header(alpha)])

    def loglike_obs(self, data: Any = None) -> Any:
        """The log-likelihood of each independent unit. A third step has none, and refuses.

        Parameters
        ----------
        data : table, optional
            Held-out rows. By default, those of the fit.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        raise DataError(
            "These results have no likelihood of the data. For held-out rows, call loglike_obs on the fit "
            "from which they came."
        )


def _warn_about(covariance: Covariance) -> None:
    """Repeat a covariance's notes as warnings, for callers who never print the summary."""
    for note in covariance.notes:
        warn("PerfectSeparationWarning" if "separation" in note else "HessianInversionWarning", note)

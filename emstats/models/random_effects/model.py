"""The public random-effects model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Params, Seed, TableLike
from emstats.engine.progress import Progress
from emstats.engine.record import MAXITER, TOL, FitOptions, FitRecord
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, UnavailableError, checked_options
from emstats.formula.data import ModelData
from emstats.formula.reading import Formulas, read_formula
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.models.base import Setup
from emstats.models.mixed import boundary, checks, matrices
from emstats.models.mixed.likelihood import Marginal
from emstats.models.mixed.pilot import standardize
from emstats.models.random_effects.effects import GroupEffects
from emstats.models.random_effects.parameters import Rooted, Unsquared, name_parameters
from emstats.models.random_effects.problem import RandomEffectsProblem, UnsquaredProblem, join, split
from emstats.models.random_effects.results import RandomEffectsResults
from emstats.models.tabular.model import Endog, FormulaModel
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts, LikelihoodKey


@saved("random_effects", reml="_reml")
class RandomEffects(FormulaModel[RandomEffectsResults]):
    """A linear model whose intercept, and perhaps slopes, vary from group to group.

    For group i, ``y = X beta + Z b + e`` with b normal with a free covariance matrix, and e
    independent normal with standard deviation sigma. Usually built by `from_formula`, where `groups`
    may be a column name and `re_formula` is a formula such as ``"~ 1"`` (the default) or ``"~ x"``.

    `loglike`, `score` and `hessian` are of the full likelihood. On the `model` of a REML fit they
    are of the restricted one, so that ``res.model.loglike(res.params)`` is always ``res.llf``.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        The fixed design X, to which no constant is added. By default, a constant alone.
    groups : array_like
        The group of each row.
    re_formula : array_like, optional
        The random design Z, to which no constant is added. By default, a constant alone.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.

    References
    ----------
    Laird and Ware (1982), Random-effects models for longitudinal data, Biometrics 38.
    Patterson and Thompson (1971), Recovery of inter-block information when block sizes are unequal,
    Biometrika 58.

    Examples
    --------
    Reactions slow by 10.5 milliseconds a day on average. Between subjects that slope has a variance of 35.

    >>> import emstats as em
    >>> sleep = em.datasets.load("sleepstudy")
    >>> model = em.RandomEffects.from_formula("Reaction ~ Days", sleep, groups="Subject", re_formula="~ Days")
    >>> model.fit().params[["Days", "var(Days)"]].round(1).to_dict()
    {'Days': 10.5, 'var(Days)': 35.1}
    """

    summary_title = "Random Effects"
    _formula_options = ("re_formula",)
    _default_formulas: ClassVar[Mapping[str, str]] = {"re_formula": "~ 1"}
    _row_options = ("groups",)
    _reml: bool = False
    # Held only during a fit, so that its stages read the rows once.
    _prepared: tuple[RandomEffectsProblem, Rooted] | None = None

    @checked_options
    def __init__(
        self,
        endog: Endog,
        exog: TableLike | None = None,
        *,
        groups: ArrayLike | None = None,
        re_formula: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        random = checks.unless_default(re_formula)
        self.data = checks.with_random_design(
            self._read_arrays(endog, exog, missing, groups=groups, re_formula=random)
        )
        checks.check_data(self.data, "RandomEffects")

    @staticmethod
    def _read_table(
        formulas: Formulas, data: Any, visible: Any, row_options: Any, *selection: Any
    ) -> ModelData:  # type: ignore[override]
        checks.refuse_bars(formulas, row_options.get("groups"))
        return read_formula(formulas, data, visible, row_options, *selection)

    @property
    def _random_names(self) -> list[str]:
        return list(self.data.recipe.designs["re_formula"].names)

    @checked_options
    def fit(
        self,
        start_params: Params | None = None,
        *,
        reml: bool = True,
        method: str = "em",
        n_starts: int | None = None,
        maxiter: int = MAXITER,
        tol: float = TOL,
        rng: Seed = 0,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        disp: bool | int | None = None,
    ) -> RandomEffectsResults:
        """Fit the model by restricted maximum likelihood (REML), or by maximum likelihood.

        Parameters
        ----------
        reml : bool
            True for restricted maximum likelihood, which allows for the fixed effects in estimating
            the variances. False for maximum likelihood, which is needed to compare fixed effects.
        start_params, method, n_starts, maxiter, tol, rng, cov_type, cov_kwds, n_jobs, progress, disp
            As for `MixtureRegression.fit`. Robust standard errors and the bootstrap treat a group as
            one unit.

        Returns
        -------
        RandomEffectsResults

        References
        ----------
        Patterson and Thompson (1971), Recovery of inter-block information when block sizes are unequal,
        Biometrika 58.
        Laird and Ware (1982), Random-effects models for longitudinal data, Biometrics 38.
        """
        if not isinstance(reml, bool | np.bool_):
            raise DataError(f"reml must be True or False, not {reml!r}.")
        search: dict[str, Any] = {"method": method, "n_starts": n_starts, "maxiter": maxiter, "tol": tol}
        search |= {"rng": rng, "n_jobs": n_jobs, "progress": progress, "disp": disp}
        model = self._with_reml(bool(reml))
        return FormulaModel.fit(model, start_params, cov_type=cov_type, cov_kwds=cov_kwds, **search)

    def without_covariates(self) -> Self:
        if self._reml:
            raise UnavailableError(
                "REML likelihoods with different fixed effects cannot be compared, so there is no llnull. "
                "Refit with reml=False."
            )
        return super().without_covariates()

    def _with_reml(self, reml: bool) -> Self:
        if reml == self._reml:
            return self
        model: Self = copy.copy(self)
        model._reml = reml
        return model

    def _fit(
        self: Self, options: FitOptions, request: CovarianceRequest, start_params: Any = None
    ) -> RandomEffectsResults:
        assert self.data.grouping is not None
        working: Self = copy.copy(self)
        with single_threaded_blas(), Progress(options.progress, "Fitting"):
            working._prepared = prepared = self._prepare()
            setup, record = working.search_maximum(options, start_params)
            estimate = working.estimate_from(setup, record, options, request)
            effects = GroupEffects.at(*prepared, estimate.record.theta, self.data.grouping.labels)
            covariance = working.estimate_covariance(estimate, setup)
        return RandomEffectsResults(self, estimate, covariance, self._reml, effects)

    def _prepare(self) -> tuple[RandomEffectsProblem, Rooted]:
        if self._prepared is not None:
            return self._prepared
        statistics, pilot = standardize(self.data, self._reml)
        units, df = pilot.units, statistics.n_rows - self._reml * len(self.exog_names)
        constant = self._reml * np.log(np.diag(units.fixed)).sum() - df * np.log(units.scale)
        problem = RandomEffectsProblem(statistics, self._reml, float(constant), pilot.root)
        return problem, Rooted(name_parameters(self.exog_names, self._random_names), units)

    def _parameter_names(self) -> list[str]:
        return [parameter.name for parameter in name_parameters(self.exog_names, self._random_names)]

    def fitting_problem(self) -> Setup:
        return Setup(*self._prepare())

    def _likelihood(self) -> Setup:
        problem, rooted = self._prepare()
        unsquared = UnsquaredProblem(problem.statistics, problem.reml, problem.constant, problem.pilot)
        return Setup(unsquared, Unsquared(rooted.parameters, rooted.units))

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        problem, parametrization = self._prepare()
        beta, root, log_sigma = split(record.theta, problem.p)
        settling, units = boundary.Settling(problem, record), parametrization.units
        settling.lower_rank(root, units, lambda other: join(beta, other, log_sigma))
        record = settling.record
        # Where the effects can fit every row, sigma can vanish too. Its log can only approach that.
        is_exact = problem.statistics.within_df == 0 and log_sigma < np.log(1e-3)
        flags = [*boundary.held_entries(split(record.theta, problem.p)[1], units), is_exact]
        held = list(compress(parametrization.names[problem.p :], flags)) if record.converged else []
        record = replace(record, details={**record.details, "boundary": held})
        return super().estimate_from(setup, record, options, request)

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        covariance = super().estimate_covariance(estimate, setup)
        # The boundary is no flat direction in theta, so any that was found has another cause.
        lost = dict.fromkeys(covariance.lost, "singular")
        lost |= dict.fromkeys(estimate.record.details["boundary"], "boundary")
        louis = covariance
        if estimate.request.cov_type != "louis":
            louis = super().estimate_covariance(replace(estimate, request=CovarianceRequest()), setup)
        with np.errstate(all="ignore"):
            missing = np.clip(1 - self._complete_variances(estimate.params) / np.diag(louis.matrix), 0, 1)
        covariance = replace(covariance, missing_information=missing, largest_missing_information=np.nan)
        return boundary.without_errors(covariance, estimate.parameters, lost)

    def _complete_variances(self, params: Array) -> Array:
        """The variances that the estimates would have if the effects were observed."""
        problem, parametrization = self._prepare()
        _, effects, sigma = split(params, problem.p)
        least_squares = Marginal(problem.statistics, np.zeros_like(effects), reml=False)
        beta = ((sigma * parametrization.units.fixed @ least_squares.whitening) ** 2).sum(axis=1)
        components = matrices.pack(np.outer(np.diag(effects), np.diag(effects)) + effects**2) / problem.size
        return np.hstack([beta, components, sigma**2 / (2 * self.nobs)])

    def summary_facts(self) -> Facts:
        assert self.data.grouping is not None
        sizes = np.bincount(self.data.grouping.codes)
        return [
            *super().summary_facts(),
            ("No. Groups", str(len(sizes))),
            ("Rows per group", f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else str(sizes[0])),
            ("Estimator", "REML" if self._reml else "ML"),
        ]

    def likelihood_key(self) -> LikelihoodKey:
        if not self._reml:
            return super().likelihood_key()
        design = _fingerprint(self.data.rows.matrices["exog"], self.endog)
        return super().likelihood_key() | {"reml": True, "fixed_effects": design}


def _fingerprint(design: Array, y: Array) -> int:
    """A hash of the design beside the response, whatever the order of its rows and columns."""
    rows = pd.util.hash_array(y + 0.0)
    cells = [pd.util.hash_array(pd.util.hash_array(column + 0.0) + 3 * rows) for column in design]
    for column in sorted(cells, key=np.sum):
        rows = pd.util.hash_array(3 * rows + column)
    return int(rows.sum())

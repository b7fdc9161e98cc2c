"""What every model shares: fitting, and the log-likelihood with its derivatives."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from emstats._typing import Array, Params, Seed
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.record import MAXITER, TOL, FitOptions, FitRecord, shows_progress
from emstats.engine.search import maximize
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, checked_options
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest, DistantClusters
from emstats.inference.parameters import Parametrization
from emstats.inference.survey import SurveyDesign
from emstats.partitioned.outputs import settle
from emstats.results.base import Results
from emstats.results.estimate import Estimate, Facts, LikelihoodKey
from emstats.results.formats import html_block, html_row

Fit = TypeVar("Fit", bound=Results, covariant=True)


class Setup(NamedTuple):
    """A problem for the engine, with the meaning of its coordinates."""

    problem: Problem
    parametrization: Parametrization


class Model(ABC, Generic[Fit]):
    """A model that the engine can fit. Fitting changes neither the model nor the data."""

    summary_title: ClassVar[str]
    _results_class: Callable[..., Fit]
    # Whether standard errors wait for their first use.
    _defers_covariance: ClassVar[bool] = False

    @property
    @abstractmethod
    def nobs(self) -> float:
        """The number of rows used, each counted by its frequency weight."""

    @property
    def rows_in_memory(self) -> bool:
        return True

    def rows_at_hand(self) -> AbstractContextManager[None]:
        """A stretch of many passes, for which a cluster may keep the rows."""
        return nullcontext()

    @property
    def k_constant(self) -> int:
        """1 if the model has a constant term, else 0."""
        return 0

    @abstractmethod
    def fitting_problem(self) -> Setup:
        """The problem in the coordinates that are best for fitting. It is the same at every call."""

    def _likelihood(self) -> Setup:
        """The problem in whatever coordinates are cheapest, for evaluating given parameters."""
        return self.fitting_problem()

    def _parameter_names(self) -> list[str]:
        return self._likelihood().parametrization.names

    def summary_facts(self) -> Facts:
        """What the summary says of the model and its data."""
        return [("No. Observations", f"{self.nobs:.12g}")]

    def _outline(self) -> Facts:
        """What the model is, as far as can be said at no cost and without its rows."""
        return [("nobs", f"{self.nobs:.12g}")] if isinstance(self.nobs, numbers.Real) else []

    def __repr__(self) -> str:
        parts = (value if name == "formula" else f"{name}={value}" for name, value in self._outline())
        return f"<{type(self).__name__}: {', '.join(parts)}; see fit()>"

    def _repr_html_(self) -> str:
        rows = (html_row(fact, [0]) for fact in [("model", type(self).__name__), *self._outline()])
        return html_block(["<table>", *rows, "</table>"], ["Call fit() for the estimates."])

    def likelihood_key(self) -> LikelihoodKey:
        """What must be equal for two likelihoods to be compared. `compare` explains each entry."""
        return {}

    def _cautions(self) -> list[tuple[str, str]]:
        """Warnings, as class name and message, that every fit of this model deserves."""
        return []

    @abstractmethod
    def without_rows(self, reason: str) -> "Model[Fit]":
        """What a fit needs of this model once its data are gone. `reason` ends the refusals that follow."""

    def count_units(self) -> float:
        """How many independent units there are."""
        return self.nobs

    def unit_clusters(self, groups: Any) -> Array:
        """The cluster number of each independent unit."""
        return pd.factorize(np.asarray(groups))[0]

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the likelihood is therefore a pseudo-likelihood."""
        return False

    def survey_design(self, **columns: Any) -> SurveyDesign:
        """The design that the keywords of cov_type="survey" describe."""
        raise DataError("cov_type='survey' needs a model of a table. Use cov_type='cluster'.")

    def distant_clusters(self, **columns: Any) -> DistantClusters | None:
        """What the keywords of cov_type="cluster" or "survey" describe, if the rows are in partitions."""
        return None

    def _sampling_cautions(self, request: CovarianceRequest) -> list[tuple[str, str]]:
        if self.has_sampling_weights and request.cov_type in ("louis", "opg"):
            message = (
                f"cov_type={request.cov_type!r} takes the sampling weights for counts, so its errors are "
                "wrong, and usually too small. Leave cov_type out, or use 'survey'."
            )
            return [("SpecificationWarning", message)]
        return []

    def loglike(self, params: Params) -> float:
        """The log-likelihood at the given parameters.

        Parameters
        ----------
        params : array_like, mapping or pandas.Series
            Values like a fit's `params`: on the same scale, and in its order or under its names.
            Proportions are rescaled to sum to 1.

        Returns
        -------
        float
        """
        problem, parametrization = self._likelihood()
        return float(problem.objective(parametrization.to_theta(parametrization.read(params))[None])[0])

    @np.errstate(all="ignore")
    def score(self, params: Params) -> Array:
        """The gradient of `loglike`.

        Parameters
        ----------
        params : array_like, mapping or pandas.Series
            As for `loglike`.

        Returns
        -------
        numpy.ndarray
        """
        problem, parametrization = self._likelihood()
        params = parametrization.read(params)
        return parametrization.natural_score(params, problem.score(parametrization.to_theta(params))[1])

    @np.errstate(all="ignore")
    def hessian(self, params: Params) -> Array:
        """The Hessian of `loglike`: minus the observed information, by Louis' identity.

        Parameters
        ----------
        params : array_like, mapping or pandas.Series
            As for `loglike`.

        Returns
        -------
        numpy.ndarray
        """
        problem, parametrization = self._likelihood()
        params = parametrization.read(params)
        curvature = problem.curvature(parametrization.to_theta(params))
        return parametrization.natural_hessian(params, curvature.score, -curvature.observed)

    @checked_options
    def fit(
        self,
        start_params: Params | None = None,
        *,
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
    ) -> Fit:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, mapping or pandas.Series, optional
            Starting values, in the order or under the names of a fit's `params`. If given, no other start
            is tried.
        method : str
            "em" (accelerated, with a Newton finish), "plain_em", "variational", "newton",
            "scoring", "bfgs", "cg", "steepest", "coordinate" or "secant".
        n_starts : int, optional
            The number of starts. The default depends on the model.
        maxiter : int
            The most iterations that one start may take.
        tol : float
            The fit has converged when its squared distance from the maximum, in standard errors, is below
            this.
        rng : int, numpy.random.Generator or None
            Seeds the starts and the bootstrap.
        cov_type : {"louis", "opg", "HC0", "HC1", "cluster", "survey", "bootstrap"}, optional
            The kind of standard errors. "louis", the default, uses the observed information, and "opg" the
            outer product of the scores. "HC0" and "HC1" are robust (sandwich) errors, and "cluster" and
            "survey" also allow for clusters or a survey's design. With sampling weights the default is "HC0".
        cov_kwds : dict, optional
            Options of `cov_type`. For "cluster": "groups" (a column name or an array) and "use_correction".
            For "bootstrap": "reps" (200 by default) and "rng". For "survey": any of "strata", "psu" (the
            primary sampling unit) and "fpc" (the number of such units in the stratum's population).
        n_jobs : int, optional
            The number of processes for the bootstrap. By default a long one uses all cores.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after a second, on a terminal or in a
            notebook.
        disp : bool, optional
            statsmodels' name for `progress`.

        Returns
        -------
        Results

        Raises
        ------
        DataError
            If the data or an option cannot be used.
        FitError
            If every start fails.

        References
        ----------
        Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
        JRSS B 39.
        Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
        Varadhan and Roland (2008), Simple and globally convergent methods for accelerating the convergence
        of any EM algorithm, Scand. J. Stat. 35.
        """
        progress = shows_progress(progress, disp)
        options = FitOptions(method, n_starts, maxiter, tol, rng, n_jobs, progress)
        return self._fit_and_warn(options, cov_type, cov_kwds, start_params)

    def fit_constrained(self, constraints: Any, start_params: Params | None = None, **options: Any) -> Fit:
        """Refused here: it is for mixtures, which may have one component."""
        raise DataError(
            f"{type(self).__name__} has no fit under constraints, as its steps could not keep to them. Build "
            "them into the formula, or test them with wald_test. MixtureRegression and GrowthMixture take "
            "them, with n_components=1 too."
        )

    def _fit_and_warn(
        self,
        options: FitOptions,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        start_params: Params | None,
    ) -> Fit:
        request = CovarianceRequest.read(cov_type, cov_kwds, self)
        if start_params is not None and options.n_starts not in (None, 1):
            raise DataError(
                f"start_params means one start, so n_starts={options.n_starts} cannot hold. Drop one of them."
            )
        with self.rows_at_hand():
            results = self._fit(options, request, start_params)
            settle(results)
        results.warn()
        return results

    def _fit(
        self, options: FitOptions, request: CovarianceRequest, start_params: Params | None = None
    ) -> Fit:
        """Fit without issuing warnings, which the results keep as notes."""
        with single_threaded_blas(), Progress(options.progress, "Fitting"):
            return self.results_from(*self.search_maximum(options, start_params), options, request)

    def with_objective(self, setup: Setup, options: FitOptions) -> Setup:
        """The setup whose objective is the one that `options` ask for."""
        return setup

    def search_maximum(
        self, options: FitOptions, start_params: Params | None = None
    ) -> tuple[Setup, FitRecord]:
        setup = self.with_objective(self.fitting_problem(), options)
        start = None if start_params is None else setup.parametrization.read_start(start_params)
        return setup, maximize(setup.problem, options, start)

    def results_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Fit:
        estimate = self.estimate_from(setup, record, options, request)
        deferred = self._defers_covariance and request.cov_type != "bootstrap"
        return self._results_class(
            self, estimate, None if deferred else self.estimate_covariance(estimate, setup)
        )

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        warnings = [] if record.converged else [("ConvergenceWarning", self._not_converged(record))]
        parameters, params = setup.parametrization.parameters, setup.parametrization.to_params(record.theta)
        k_params = len(record.theta) - setup.problem.n_constraints
        estimate = Estimate(parameters, params, record.value, k_params, record, options, request)
        estimate = replace(estimate, notes=request.notes)
        return estimate.warning_of(*warnings, *self._cautions(), *self._sampling_cautions(request))

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        with single_threaded_blas():
            problem, parametrization = setup or self.with_objective(self.fitting_problem(), estimate.options)
        with Progress(estimate.options.progress, "Standard errors"):
            return estimate.request.estimate(
                problem, parametrization, estimate.record, estimate.options, self.nobs
            )

    @property
    def _stall_advice(self) -> str:
        return "It is at a saddle or an edge. Try other start_params"

    def _not_converged(self, record: FitRecord) -> str:
        if record.details.get("status") == "maxiter":
            cause = f"in {record.details['iterations']} iterations. Raise maxiter"
        elif record.details.get("status") == "unfinished":
            cause = (
                "because the selection, which could not have chosen it, left it early. Call its model's fit()"
            )
        else:
            cause = f"although no step raises the likelihood. {self._stall_advice}"
        return f"The fit did not converge {cause}. Until then its estimates and errors are not reliable."

"""What every model shares: fitting, and the log-likelihood with its derivatives."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.problem import Problem
from emstats.engine.record import MAXITER, TOL, FitOptions, FitRecord
from emstats.engine.search import maximize
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, check_option_names, checked_options, warn
from emstats.formula.arrays import read_arrays
from emstats.formula.data import DetachedData, ModelData
from emstats.formula.reading import Formulas, read_formula
from emstats.formula.variables import capture
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import Parametrization
from emstats.results.base import Estimate, Facts, Results, warn_about


class Setup(NamedTuple):
    """A problem for the engine, with the meaning of its coordinates."""

    problem: Problem
    parametrization: Parametrization


class Model(ABC):
    """A model that the engine can fit. Fitting changes neither the model nor the data."""

    _title: ClassVar[str]
    _results_class: ClassVar[type[Results]] = Results
    # Whether standard errors wait for their first use.
    _defers_covariance: ClassVar[bool] = False

    @property
    @abstractmethod
    def nobs(self) -> float:
        """The number of rows used, each counted by its frequency weight."""

    @property
    def _in_memory(self) -> bool:
        return True

    @property
    def k_constant(self) -> int:
        """1 if the model has a constant term, else 0."""
        return 0

    @abstractmethod
    def _setup(self) -> Setup:
        """The problem in the coordinates that are best for fitting. It is the same at every call."""

    def _likelihood(self) -> Setup:
        """The problem in whatever coordinates are cheapest, for evaluating given parameters."""
        return self._setup()

    def _parameter_names(self) -> list[str]:
        return self._likelihood().parametrization.names

    def _facts(self) -> Facts:
        """What the summary says of the model and its data."""
        return [("No. Observations", f"{self.nobs:.12g}")]

    def _likelihood_of(self) -> dict[str, Any]:
        """What must be equal for two likelihoods to be compared, keyed by what to say if it is not."""
        return {}

    def _cautions(self) -> list[tuple[str, str]]:
        """Warnings, as class name and message, that every fit of this model deserves."""
        return []

    def _unit_clusters(self, groups: Any) -> Array:
        """The cluster number of each independent unit."""
        return pd.factorize(np.asarray(groups))[0]

    def loglike(self, params: Any) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array_like, mapping or pandas.Series
            On the natural scale, in the order or under the names of a fit's `params`. Proportions
            are rescaled to sum to 1.

        Returns
        -------
        float
        """
        problem, parametrization = self._likelihood()
        return float(problem.objective(parametrization.to_theta(parametrization.read(params))[None])[0])

    def score(self, params: Any) -> Array:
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

    def hessian(self, params: Any) -> Array:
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
        start_params: Any = None,
        *,
        method: str = "em",
        n_starts: int | None = None,
        maxiter: int = MAXITER,
        tol: float = TOL,
        rng: Any = 0,
        cov_type: str = "louis",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, mapping or pandas.Series, optional
            The one start to use. By default many are searched.
        method : str
            "em" (accelerated, with a Newton finish), "plain_em", "variational", "newton",
            "scoring", "bfgs", "cg", "steepest", "coordinate" or "secant".
        n_starts : int, optional
            The number of starts. The default depends on the model.
        maxiter : int
            The most iterations that one start may take.
        tol : float
            The fit has converged when score' information^-1 score, the squared distance to the
            maximum in standard errors, is below this.
        rng : int, numpy.random.Generator or None
            Seeds the starts and the bootstrap.
        cov_type : {"louis", "opg", "HC0", "cluster", "bootstrap"}
            The source of the standard errors.
        cov_kwds : dict, optional
            "groups" and "use_correction" for "cluster"; "reps" (200) and "rng" for "bootstrap".
        n_jobs : int, optional
            Workers for the bootstrap. By default all cores, once the work proves long.
        progress : bool, optional
            Whether to show a bar. By default one appears after a second, on a terminal or in a
            notebook.

        Returns
        -------
        Results

        Raises
        ------
        DataError
            If the data or an option cannot be used.
        FitError
            If every start fails.
        """
        options = FitOptions(method, n_starts, maxiter, tol, rng, n_jobs, progress)
        request = CovarianceRequest.read(cov_type, cov_kwds, self._unit_clusters)
        if start_params is not None and n_starts not in (None, 1):
            raise DataError(
                f"start_params means one start, so n_starts={n_starts} cannot hold. Drop one of them."
            )
        results = self._fit(options, request, start_params)
        self._warn(results)
        return results

    def _fit(self, options: FitOptions, request: CovarianceRequest, start_params: Any = None) -> Any:
        """Fit without issuing warnings, which the results keep as notes."""
        with single_threaded_blas():
            setup = self._setup()
            start = None if start_params is None else setup.parametrization.read_start(start_params)
            estimate = self._estimate(setup, maximize(setup.problem, options, start), options, request)
            deferred = self._defers_covariance and request.cov_type != "bootstrap"
            return self._results_class(
                self, estimate, None if deferred else self._covariance(estimate, setup)
            )

    def _estimate(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        notes = [message for _, message in self._cautions()]
        if not record.converged:
            notes.insert(0, _not_converged(record))
        parameters, params = setup.parametrization.parameters, setup.parametrization.to_params(record.theta)
        return Estimate(
            parameters, params, record.value, len(record.theta), record, options, request, tuple(notes)
        )

    def _covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        with single_threaded_blas():
            problem, parametrization = setup or self._setup()
        return estimate.request.estimate(
            problem, parametrization, estimate.record, estimate.options, self.nobs
        )

    def _warn(self, results: Results) -> None:
        if not results.converged:
            warn("ConvergenceWarning", _not_converged(results._estimate.record))
        for category, message in self._cautions():
            warn(category, message)
        if "_covariance" in vars(results):
            warn_about(results._covariance)


def _not_converged(record: FitRecord) -> str:
    if record.details.get("status") == "maxiter":
        cause = f"in {record.details['iterations']} iterations. Raise maxiter"
    else:
        cause = (
            "although no step raises the likelihood: it is at a saddle or an edge. Try other starts or links"
        )
    return f"The fit did not converge {cause}. Until then its estimates and errors are not reliable."


class FormulaModel(Model):
    """A model of a table. Its constructor takes arrays, or as `endog` what `from_formula` has read."""

    # Constructor options that are formulas, those with a value per row, and defaults of the former.
    _formula_options: ClassVar[tuple[str, ...]] = ()
    _row_options: ClassVar[tuple[str, ...]] = ()
    _default_formulas: ClassVar[Mapping[str, str]] = {}
    _response_may_be_missing: ClassVar[bool] = False

    @property
    def data(self) -> ModelData:
        """What the model holds of its data."""
        return replace(self._data, name_parameters=self._parameter_names)

    @data.setter
    def data(self, data: ModelData) -> None:
        self._data = replace(data, name_parameters=list)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            In patsy's language, such as ``"y ~ x1 + C(g)"``.
        data : pandas.DataFrame, polars.DataFrame or dict
            The columns that the formula and the options name. Mixtures and censored regressions
            also take a Dask DataFrame.
        subset : array_like, optional
            A boolean mask or index labels: the rows to use.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value in any formula or per-row option.
        eval_env : int, patsy.EvalEnvironment or mapping
            Where other names in the formula are found: by default, in the caller's scope.
        **options
            The options of the class. Per-row options take a column name or an array.

        Returns
        -------
        Model
        """
        known = [name for name in inspect.signature(cls).parameters if name not in ("endog", "exog")]
        check_option_names(cls.__name__, options, [*known, "subset", "eval_env"])
        visible = capture(eval_env, depth=1)

        def take(names: tuple[str, ...]) -> dict[str, Any]:
            return {name: value for name in names if (value := options.pop(name, None)) is not None}

        texts, row_options = {**cls._default_formulas, **take(cls._formula_options)}, take(cls._row_options)
        formulas = Formulas.parse(formula, texts, cls._response_may_be_missing)
        model_data = cls._read_table(formulas, data, visible, row_options, subset, missing)
        return cls(model_data, **options)  # type: ignore[call-arg]

    _read_table = staticmethod(read_formula)

    def _read_arrays(self, endog: Any, exog: Any, missing: str, **options: Any) -> ModelData:
        """The constructor's arrays as ModelData. `options` are its formula-valued and per-row ones."""
        if isinstance(endog, ModelData):
            return endog
        if isinstance(endog, str):
            raise DataError(
                f"endog is the text {endog!r}. For a formula, call {type(self).__name__}.from_formula."
            )
        designs = {"exog": exog} | {name: options[name] for name in self._formula_options}
        row_options = {name: options[name] for name in self._row_options if options[name] is not None}
        return read_arrays(endog, designs, row_options, missing, self._response_may_be_missing)

    @property
    def nobs(self) -> float:
        return self.data.nobs

    @property
    def _in_memory(self) -> bool:
        return not isinstance(self._data, DetachedData)

    def _on(self, data: ModelData) -> Self:
        """This model, as it was learnt, holding other data of the same form."""
        model = copy.copy(self)
        model.data = data
        return model

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self.data.recipe.formula

    @property
    def endog(self) -> Array:
        """The response of the rows used. A censored one has two columns, its lower and upper bounds."""
        self.data.require_rows("endog")
        values = self.data.response.values
        return _read_only(values[0] if len(values) == 1 else values.T)

    @property
    def exog(self) -> Array:
        """The design matrix of the rows used."""
        self.data.require_rows("exog")
        return _read_only(self.data.rows.matrices["exog"].T)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self.data.recipe.response_label

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        return list(self.data.recipe.designs["exog"].names)

    @property
    def k_constant(self) -> int:
        if {"Intercept", "const"} & set(self.exog_names):
            return 1
        sample = self.data.example.matrices["exog"][:, :10_000].T
        residual = 1 - sample @ np.linalg.lstsq(sample, np.ones(len(sample)), rcond=None)[0]
        return int(np.abs(residual).max(initial=0.0) < 1e-8)

    def _facts(self) -> Facts:
        facts = [("Dep. Variable", self.endog_names), *super()._facts()]
        if self.data.recipe.response_levels is not None:
            facts.append(("Success", str(self.data.recipe.response_levels[1])))
        if self.data.n_dropped:
            facts.append(("Rows dropped (missing)", str(self.data.n_dropped)))
        return facts

    def _likelihood_of(self) -> dict[str, Any]:
        return {
            "they were fitted to different rows or responses. Fit both to the same data.": self.data.fingerprint(),
            "one likelihood is a probability of counts and the other a density.": self._probability_of,
        }

    @property
    def _probability_of(self) -> str:
        """Which exact responses the likelihood has a probability for: "all", "zeros" or "none"."""
        return "none"

    def _unit_clusters(self, groups: Any) -> Array:
        clusters = pd.factorize(self.data.labels(groups, "cov_kwds['groups']"))[0]
        grouping = self.data.grouping
        if grouping is None:
            return clusters
        remedy = "a group must lie inside one cluster. Use coarser clusters."
        return grouping.one_per_group(clusters, self.data.rows.index, "cov_kwds['groups']", remedy)


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view

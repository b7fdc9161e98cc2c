"""The public base class for a user's own EM."""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Params
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError
from emstats.formula.tables import is_missing, row_values
from emstats.inference.covariance import Covariance, explain_lost
from emstats.inference.estimators import CovarianceRequest
from emstats.models.base import Model, Setup
from emstats.models.custom.problem import CustomProblem
from emstats.models.custom.results import EMResults
from emstats.models.custom.search import climb, search_further
from emstats.models.custom.space import Space
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts, LikelihoodKey


def _reading_params(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a method written for an array be called like any model's, with a Series or a mapping too."""

    @functools.wraps(method)
    def reading(self: "EMModel", params: Any, *args: Any, **kwargs: Any) -> Any:
        return method(
            self, params if isinstance(params, np.ndarray) else self._space.read(params), *args, **kwargs
        )

    return reading


@saved("custom_model", "nobs start_params")
class EMModel(Model[EMResults]):
    """A base class for your own EM. It adds many starts, acceleration, standard errors and a summary.

    Set `start_params` and `nobs`, on the class or in your constructor, and write `e_step`, `m_step`
    (or `q`) and `loglike`. The other methods are optional. Each receives `params` as an array in
    the order of `start_params`, and `expected` as `e_step` returned it. None may change the model.

    Attributes
    ----------
    start_params : dict
        The name and the starting value of each free parameter. Of shares that sum to 1, leave one out.
    nobs : int
        The number of observations, for BIC.
    bounds : dict, optional
        ``(lower, upper)`` by name, with None for an open end. At any other impossible parameters,
        `loglike` must be NaN or minus infinity, or raise a ValueError.

    References
    ----------
    Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm, JRSS B 39.
    Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
    Oakes (1999), Direct calculation of the information matrix via the EM algorithm, JRSS B 61.

    Examples
    --------
    Exponential survival times, some of them censored. What is missing is the rest of each censored life.

    >>> import numpy as np
    >>> import emstats as em
    >>> class Lifetimes(em.EMModel):
    ...     start_params, bounds = {"mean": 100.0}, {"mean": (0, None)}
    ...     def __init__(self, time, died):
    ...         self.time, self.died, self.nobs = time, died, len(time)
    ...     def e_step(self, params):
    ...         return self.time.sum() + np.sum(~self.died) * params[0]
    ...     def m_step(self, total):
    ...         return total / self.nobs
    ...     def loglike(self, params):
    ...         return -self.died.sum() * np.log(params[0]) - self.time.sum() / params[0]
    >>> lung = em.datasets.load("lung")
    >>> time, died = lung["time"].to_numpy(), lung["status"].to_numpy() == 2
    >>> res = Lifetimes(time, died).fit()
    >>> print(f"mean {res.params['mean']:.1f} days, standard error {res.bse['mean']:.1f}")
    mean 421.8 days, standard error 32.8

    The optional methods add Louis' identity, robust standard errors, the bootstrap and your own starts.

    >>> class Fuller(Lifetimes):
    ...     def complete_score(self, params, total):
    ...         return total / params**2 - self.nobs / params
    ...     def complete_information(self, params, total):
    ...         return 2 * total / params**3 - self.nobs / params**2
    ...     def score_variance(self, params, total):
    ...         return np.sum(~self.died) / params**2
    ...     def loglikeobs(self, params):
    ...         return -np.log(params[0]) * self.died - self.time / params[0]
    ...     def resample(self, rng):
    ...         rows = rng.integers(self.nobs, size=self.nobs)
    ...         return Fuller(self.time[rows], self.died[rows])
    ...     def random_start(self, rng):
    ...         return {"mean": rng.uniform(10, 1000)}
    >>> Fuller(time, died).fit().missing_information.round(2).to_dict()
    {'mean': 0.28}
    >>> Fuller(time, died).fit(cov_type="HC0").bse.round(1).to_dict()
    {'mean': 28.0}
    """

    summary_title = "EM"

    start_params: Any = None
    nobs: Any = None
    bounds: Any = None

    # statsmodels' summary_col reads these two. A subclass may set either.
    endog_names = "y"

    @functools.cached_property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""
        return self._space.names

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("loglike", "loglikeobs", "e_step"):
            if isinstance(method := vars(cls).get(name), type(_reading_params)):
                setattr(cls, name, _reading_params(method))

    def e_step(self, params: Array) -> Any:
        """The E-step: what is expected of the missing data, given the observed data and `params`.

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.

        Returns
        -------
        object
            Whatever the M-step needs, such as expected sufficient statistics. The other methods receive it
            as `expected`.

        References
        ----------
        Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
        JRSS B 39.
        """
        raise NotImplementedError

    def m_step(self, expected: Any) -> Params:
        """The M-step: maximise, or at least raise, Q, the expected complete-data log-likelihood.

        Parameters
        ----------
        expected : object
            What `e_step` returned.

        Returns
        -------
        array_like or mapping
            The new parameters, in the order of `start_params` or by name.

        References
        ----------
        Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
        JRSS B 39.
        """
        raise NotImplementedError

    def q(self, params: Array, expected: Any) -> float:
        """Q, the expected complete-data log-likelihood. Write it if the M-step has no closed form.

        Without an `m_step`, each iteration raises Q by one Newton step (generalised EM).

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.
        expected : object
            What `e_step` returned.

        Returns
        -------
        float

        References
        ----------
        Lange (1995), A gradient algorithm locally equivalent to the EM algorithm, JRSS B 57.

        Examples
        --------
        >>> import numpy as np
        >>> import emstats as em
        >>> class Lifetimes(em.EMModel):
        ...     "Five exponential times that total 12, of which two are censored."
        ...     start_params, bounds, nobs = {"mean": 1.0}, {"mean": (0, None)}, 5
        ...     def e_step(self, params):
        ...         return 12 + 2 * params[0]
        ...     def q(self, params, total):
        ...         return -5 * np.log(params[0]) - total / params[0]
        ...     def loglike(self, params):
        ...         return -3 * np.log(params[0]) - 12 / params[0]
        >>> Lifetimes().fit(n_starts=1).params.round(3).to_dict()
        {'mean': 4.0}
        """
        raise NotImplementedError

    def loglike(self, params: Any) -> float:
        """The log-likelihood of the observed data. By default, the sum of `loglikeobs`.

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.

        Returns
        -------
        float
        """
        return float(np.sum(self.loglikeobs(params)))

    def loglikeobs(self, params: Array) -> ArrayLike:
        """The log-likelihood of each independent observation.

        It is needed for the `cov_type` "opg", "HC0", "HC1" or "cluster", and for ``method="scoring"``.

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.

        Returns
        -------
        array_like
            `nobs` values that sum to `loglike`.
        """
        raise NotImplementedError

    def complete_score(self, params: Array, expected: Any) -> ArrayLike:
        """The gradient of Q, the expected complete-data log-likelihood.

        With `complete_information`, it gives standard errors by Louis' identity. Without them, the errors
        come from numerical derivatives of `loglike`.

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.
        expected : object
            What `e_step` returned.

        Returns
        -------
        array_like
            One derivative for each parameter, with `expected` held fixed.

        References
        ----------
        Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
        """
        raise NotImplementedError

    def complete_information(self, params: Array, expected: Any) -> ArrayLike:
        """Minus the Hessian of Q. Write it together with `complete_score`.

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.
        expected : object
            What `e_step` returned.

        Returns
        -------
        array_like
            A square matrix with a row for each parameter.

        References
        ----------
        Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
        """
        raise NotImplementedError

    def score_variance(self, params: Array, expected: Any) -> ArrayLike:
        """The covariance of the complete-data score, given the observed data.

        It is the missing information in Louis' identity. By default it is found numerically from
        `complete_score`, by Oakes' identity.

        Parameters
        ----------
        params : numpy.ndarray
            The parameters, in the order of `start_params`.
        expected : object
            What `e_step` returned.

        Returns
        -------
        array_like
            A square matrix with a row for each parameter.

        References
        ----------
        Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
        Oakes (1999), Direct calculation of the information matrix via the EM algorithm, JRSS B 61.
        """
        raise NotImplementedError

    def random_start(self, rng: np.random.Generator) -> Params:
        """Draw one random start. By default, the further starts are perturbations of `start_params`.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.

        Returns
        -------
        array_like or mapping
            Starting values, in the order of `start_params` or by name.
        """
        raise NotImplementedError

    def resample(self, rng: np.random.Generator) -> "EMModel":
        """Draw one bootstrap sample of the data, for ``cov_type="bootstrap"``.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.

        Returns
        -------
        EMModel
            A new model of your own class, built on that sample.

        References
        ----------
        Efron (1979), Bootstrap methods: another look at the jackknife, Ann. Stat. 7.
        """
        raise NotImplementedError

    def defines_method(self, method: str) -> bool:
        found = getattr(self, method)
        return callable(found) and getattr(found, "__func__", found) is not getattr(EMModel, method)

    def require_method(self, method: str, reason: str) -> None:
        if not self.defines_method(method):
            raise DataError(f"{reason}: give {type(self).__name__} the method {method}.")

    @property
    def _space(self) -> Space:
        names = list(self.start_params.keys()) if hasattr(self.start_params, "keys") else []
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise DataError(
                f"{type(self).__name__} needs the attribute start_params: a dict with the name and the "
                "starting value of each parameter, such as {'rate': 1.0}."
            )
        if not isinstance(self.bounds, Mapping | None):
            raise DataError("bounds must be a dict by name, such as {'rate': (0, None)}.")
        return Space.of(names, self.bounds or {})

    def _problem(self, start_params: Params | None = None) -> CustomProblem:
        space = self._space
        if not isinstance(self.nobs, numbers.Real) or not 0 < float(self.nobs) < np.inf:
            raise DataError(f"{type(self).__name__} needs the attribute nobs: the number of observations.")
        self.require_method("e_step", "EM needs an E-step")
        if not self.defines_method("q"):
            self.require_method("m_step", "EM needs an M-step, or else the function q to climb")
        if not self.defines_method("loglikeobs"):
            self.require_method("loglike", "The fit needs the log-likelihood of the observed data")
        if any(map(self.defines_method, ("complete_score", "complete_information", "score_variance"))):
            for method in ("complete_score", "complete_information"):
                self.require_method(method, "Louis' identity needs the complete-data score and information")
        start = space.read_start(self.start_params if start_params is None else start_params)
        problem = CustomProblem(self, space, start)
        problem.try_out(start)
        return problem

    def _likelihood(self) -> Setup:
        problem = self._problem()
        return Setup(problem, problem.space)

    def fitting_problem(self) -> Setup:
        problem = self._problem().calibrated()
        return Setup(problem, problem.space)

    def _fit(
        self, options: FitOptions, request: CovarianceRequest, start_params: Params | None = None
    ) -> EMResults:
        with single_threaded_blas(), np.errstate(all="ignore"), Progress(options.progress, "Fitting"):
            problem = self._problem(start_params).calibrated()
            record = climb(problem, options)
            if start_params is None and options.n_starts != 1:
                record = search_further(problem, options, record)
            # Whether the information is singular is judged in the units that hold at the estimate.
            problem = replace(problem, start=record.theta).calibrated()
            record = replace(record, theta=problem.start, curvature=None)
            if self.defines_method("complete_score"):
                problem.check_derivatives(record.theta)
            setup = Setup(problem, problem.space)
            estimate = self.estimate_from(setup, record, options, request)
            derivatives = [name for name in ("complete_score", "score_variance") if self.defines_method(name)]
            covariance = self.estimate_covariance(estimate, setup)
            return EMResults(self, estimate, covariance, self._space, derivatives)

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        setup = setup or self.fitting_problem()
        covariance = super().estimate_covariance(estimate, setup)
        missing = covariance.missing_information if self.defines_method("complete_score") else None
        covariance = replace(covariance, missing_information=missing)
        if not covariance.lost:
            return covariance
        # The map from theta flattens the likelihood in a parameter that runs into its bound.
        space, theta = self._space, estimate.record.theta
        flat = cast(CustomProblem, setup.problem).own_information(theta) < 1e-4
        at_bound = dict(zip(space.names, space.bounded & flat & (np.abs(theta) > 5), strict=True))
        lost = {name: "boundary" if at_bound[name] else "singular" for name in covariance.lost}
        others = [note for note in covariance.notes if note not in explain_lost(covariance.lost)]
        return replace(covariance, lost=lost, notes=(*explain_lost(lost), *others))

    def without_rows(self, reason: str) -> "EMModel":
        stand_in = EMModel()
        stand_in.nobs, stand_in.start_params, stand_in.endog_names = (
            self.nobs,
            self.start_params,
            self.endog_names,
        )
        return stand_in

    def unit_clusters(self, groups: Any) -> Array:
        self._problem()
        if isinstance(groups, str):
            raise DataError("cov_kwds['groups'] names a column, but an EMModel has no table. Pass an array.")
        labels = row_values(
            pd.DataFrame(index=range(int(self.nobs))), np.asarray(groups), "cov_kwds['groups']"
        )
        if is_missing(labels).any():
            raise DataError("cov_kwds['groups'] has a missing value. Fill it in.")
        return super().unit_clusters(labels)

    def summary_facts(self) -> Facts:
        step = "closed form" if self.defines_method("m_step") else "numerical"
        return [("Model", type(self).__name__), *super().summary_facts(), ("M-step", step)]

    def likelihood_key(self) -> LikelihoodKey:
        return {"custom": True}

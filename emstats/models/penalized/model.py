"""The penalised fit of the regression models."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.progress import Progress
from emstats.engine.record import MAXITER, FitOptions
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, check_choice, check_count, checked_options, suggest, warn
from emstats.limits import MAX_PARAMETERS
from emstats.models.penalized.climb import Settings
from emstats.models.penalized.fitting import Request, fit_penalized
from emstats.models.penalized.likelihood import Scaling, scale
from emstats.models.penalized.report import cautions, results_of
from emstats.models.penalized.results import PenalizedResults
from emstats.models.penalized.steps import SOLVERS
from emstats.models.penalized.tuning import CRITERIA
from emstats.penalties import resolve_penalty


class Regularizable:
    """Gives a regression model its `fit_regularized`."""

    @checked_options
    def fit_regularized(
        self,
        penalty: str = "scad",
        alpha: Any = None,
        *,
        standardize: bool = True,
        refit: bool = False,
        exempt: Any = None,
        tuning: str | None = None,
        folds: int | None = None,
        a: float | None = None,
        L1_wt: float | None = None,
        method: str = "cd",
        start_params: Any = None,
        n_starts: int | None = None,
        maxiter: int = MAXITER,
        tol: float = 1e-8,
        rng: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PenalizedResults:
        """Maximise h = l - n sum_k pi_k sum_j p_k(|beta_kj|), which selects terms in each component.

        n is `nobs`. Intercepts, scales and membership coefficients are not penalised. There may be
        more columns than rows.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "adaptive_lasso", "elastic_net", "ridge"}
            The function p.
        alpha : float or sequence of float, optional
            The weight of the penalty: one, or one for each component. By default it is tuned.
        standardize : bool
            Whether the penalty acts on coefficients freed of the units of the columns and of the
            response. Estimates are in the data's own units either way.
        refit : bool
            Whether to refit the selected terms without penalty, with Louis standard errors.
        exempt : str or list of str, optional
            Terms or design columns that are not penalised.
        tuning : {"bic", "ebic", "gcv", "cv"}, optional
            What chooses alpha. By default BIC, or the extended BIC where there are too many columns
            for the rows.
        folds : int, optional
            The number of folds for tuning="cv". By default 5.
        a : float, optional
            SCAD (3.7) and MCP (3) are level beyond a * alpha.
        L1_wt : float, optional
            The lasso's share of the elastic net. By default 0.5.
        method : {"cd", "lqa"}
            The M-step: coordinate descent, or the local quadratic approximation.
        start_params : array_like, mapping or pandas.Series, optional
            The one start to use.
        n_starts : int, optional
            The number of starts of the first fit, and of the penalised fit if alpha is given.
        maxiter : int
            The most iterations that one start may take.
        tol : float
            The largest violation of the KKT conditions allowed, in standard deviations of the score.
            With 0, there are `maxiter` plain EM steps.
        rng : int, numpy.random.Generator or None
            Seeds the starts and the folds.
        n_jobs : int, optional
            Accepted as in `fit`. A path is followed by one worker.
        progress : bool, optional
            As for `fit`.

        Returns
        -------
        PenalizedResults

        Raises
        ------
        DataError
            If the data or an option cannot be used.
        FitError
            If every start fails.

        Examples
        --------
        >>> import emstats as em
        >>> papers = em.datasets.load("biochemists")
        >>> model = em.MixtureRegression.from_formula("art ~ phd + ment", papers, family="poisson")
        >>> model.fit_regularized().coef.loc["phd"].tolist()
        [0.0, 0.0]
        """
        model: Any = self
        if not model._in_memory:
            raise DataError("fit_regularized needs the rows in memory. Use fit, or compute the table first.")
        function = resolve_penalty(penalty, a=a, L1_wt=L1_wt)
        alphas = _read_alpha(alpha, model.n_components)
        FitOptions("em", n_starts, maxiter, tol, rng, n_jobs, progress)
        settings = Settings(check_choice("method", method, SOLVERS), maxiter, tol)
        _check_options(standardize, refit, tuning, folds, start_params, n_starts)
        with single_threaded_blas(), np.errstate(all="ignore"), Progress(progress, "Fitting") as bar:
            scaling = _scaling(model)
            request = Request(
                function,
                alphas,
                _penalized_columns(model, scaling, exempt),
                bool(standardize),
                bool(refit),
                tuning,
                5 if folds is None else folds,
                settings,
                FitOptions(n_starts=n_starts, rng=rng, progress=False),
                None if start_params is None else _read_start(scaling, start_params),
            )
            _check_fittable(model, scaling, request)
            fit = fit_penalized(scaling, request, bar)
            results, messages = results_of(model, scaling, request, fit, penalty), cautions(fit, request)
        model._warn(results)
        for message in messages:
            warn("SpecificationWarning", message)
        return results


def _read_alpha(alpha: Any, n_components: int) -> Array | None:
    if alpha is None:
        return None
    try:
        values = np.array(alpha, ndmin=1)
    except ValueError:
        values = np.array([None])
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(
            f"alpha must be a finite number of at least 0, a list of such, or None; not {alpha!r}."
        )
    if len(values) not in (1, n_components):
        raise DataError(
            f"alpha has {len(values)} values, but n_components={n_components}. Give one, or one for each "
            "component. To leave a term unpenalised, use exempt."
        )
    return np.broadcast_to(values, n_components).astype(float)


def _check_options(standardize: Any, refit: Any, tuning: Any, folds: Any, start: Any, n_starts: Any) -> None:
    for option, value in (("standardize", standardize), ("refit", refit)):
        if not isinstance(value, bool | np.bool_):
            raise DataError(f"{option} must be True or False, not {value!r}.")
    if tuning is not None:
        check_choice("tuning", tuning, CRITERIA)
    if folds is not None and check_count("folds", folds, least=2) and tuning != "cv":
        raise DataError("folds belongs to cross-validation. Add tuning='cv', or leave it out.")
    if start is not None and n_starts not in (None, 1):
        raise DataError(
            f"start_params means one start, so n_starts={n_starts} cannot hold. Drop one of them."
        )


def _scaling(model: Any) -> Scaling:
    layout, membership = model._layout, model._membership
    n_params = layout.n_params + membership.n_params
    # Too many parameters for the rows is no fault here, but too many to hold in memory is.
    model._check_size(n_params if n_params > MAX_PARAMETERS else 0)
    return scale(layout, membership, model._blocks(), model.endog_names)


def _penalized_columns(model: Any, scaling: Scaling, exempt: Any) -> Array:
    designs = [
        model.data.recipe.designs[role] for role in ("exog", "shared") if role in model.data.recipe.designs
    ]
    names = np.array([name for design in designs for name in design.names])
    terms = np.array([term for design in designs for term in design.column_terms])
    penalized = ~scaling.intercepts
    for wanted in [] if exempt is None else exempt if pd.api.types.is_list_like(exempt) else [exempt]:
        matches = (names == str(wanted)) | (terms == str(wanted))
        if not matches.any():
            known = dict.fromkeys([*terms, *names])
            raise DataError(f"exempt has {wanted!r}, which is no term of the model. {suggest(wanted, known)}")
        penalized &= ~matches
    return penalized


def _check_fittable(model: Any, scaling: Scaling, request: Request) -> None:
    """The exempt terms must make a model that could be fitted without a penalty."""
    likelihood = scaling.likelihood
    unpenalized = ~request.penalized
    no_penalty = request.alpha is not None and not request.alpha[likelihood.fitted].any()
    if no_penalty or (request.refit and not request.penalty.selects):
        model._setup()
    elif unpenalized.any():
        part = likelihood.restricted(unpenalized)[0]
        if part.n_params > model.nobs:
            raise DataError(
                f"Too few rows: {part.n_params} parameters are not penalised, and there are "
                f"{model.nobs:g} rows. Use fewer components, or exempt fewer terms."
            )
        part.rotated  # noqa: B018 (it refuses collinear terms)


def _read_start(scaling: Scaling, start_params: Any) -> Array:
    parametrization, likelihood = scaling.parametrization, scaling.likelihood
    theta = parametrization.read_start(start_params)
    # Rounding in the change of coordinates must not revive a zero.
    slopes = np.unique(likelihood.positions[likelihood.fitted][:, ~scaling.intercepts])
    theta[slopes[parametrization.read(start_params)[slopes] == 0]] = 0
    return theta

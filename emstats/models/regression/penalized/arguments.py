"""From the arguments of `fit_regularized` to a checked request, and its results."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array, Params
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, check_choice, check_count, suggest
from emstats.families.checks import require_one_predictor
from emstats.inference.weights import light_weights
from emstats.limits import MAX_PARAMETERS
from emstats.models.regression.base import RegressionModel
from emstats.models.regression.penalized.climb import Settings
from emstats.models.regression.penalized.fitting import Request, fit_penalized
from emstats.models.regression.penalized.likelihood import Scaling, scale
from emstats.models.regression.penalized.report import results_of
from emstats.models.regression.penalized.results import PenalizedResults
from emstats.models.regression.penalized.steps import SOLVERS
from emstats.models.regression.penalized.tuning import CRITERIA
from emstats.penalties import resolve_penalty


def regularize(
    model: RegressionModel,
    penalty: str,
    alpha: Any,
    options: FitOptions,
    *,
    standardize: bool,
    refit: bool,
    exempt: Any,
    tuning: str | None,
    folds: int | None,
    method: str,
    start_params: Params | None,
    **constants: float | None,
) -> PenalizedResults:
    """See `Regularizable.fit_regularized`."""
    model.data.require_rows("fit_regularized")
    require_one_predictor(model.families, "fit_regularized")
    if model.is_truncated:
        raise DataError(
            "fit_regularized fits each component to its own rows, and truncation ties them together. Use "
            "fit, and fit_constrained to leave terms out."
        )
    function = resolve_penalty(penalty, **constants)
    alphas = _read_alpha(alpha, model.n_components)
    settings = Settings(check_choice("method", method, SOLVERS), options.maxiter, options.tol)
    _check_options(standardize, refit, tuning, folds, start_params, options.n_starts)
    with single_threaded_blas(), np.errstate(all="ignore"), Progress(options.progress, "Fitting"):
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
            FitOptions(n_starts=options.n_starts, rng=options.rng, progress=options.progress),
            None if start_params is None else _read_start(scaling, start_params),
        )
        _check_fittable(model, scaling, request)
        results = results_of(model, scaling, request, fit_penalized(scaling, request), penalty)
    results.warn()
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


def _scaling(model: RegressionModel) -> Scaling:
    layout, membership = model.layout, model.membership_model
    n_params = layout.n_params + membership.n_params
    # Too many parameters for the rows is no fault here, but too many to hold in memory is.
    model.check_size(n_params if n_params > MAX_PARAMETERS else 0)
    return scale(layout, membership, model.blocks(), model.endog_names)


def _penalized_columns(model: RegressionModel, scaling: Scaling, exempt: Any) -> Array:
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


def _check_fittable(model: RegressionModel, scaling: Scaling, request: Request) -> None:
    """The exempt terms must make a model that could be fitted without a penalty."""
    likelihood = scaling.likelihood
    unpenalized = ~request.penalized
    no_penalty = request.alpha is not None and not request.alpha[likelihood.fitted].any()
    if no_penalty or (request.refit and not request.penalty.selects):
        model.fitting_problem()
    elif unpenalized.any():
        part = likelihood.restricted(unpenalized)[0]
        if part.n_params > model.nobs:
            remedy = "Exempt fewer terms" + ", or use fewer components" * (model.n_components > 1)
            raise DataError(
                light_weights(model.data, part.n_params)
                or f"Too few rows: {part.n_params} parameters are not penalised, and there are "
                f"{model.nobs:g} rows. {remedy}."
            )
        part.rotated  # noqa: B018 (it refuses collinear terms)


def _read_start(scaling: Scaling, start_params: Params | None) -> Array:
    parametrization, likelihood = scaling.parametrization, scaling.likelihood
    theta = parametrization.read_start(start_params)
    # Rounding in the change of coordinates must not revive a zero.
    slopes = np.unique(likelihood.positions[likelihood.fitted][:, ~scaling.intercepts])
    theta[slopes[parametrization.read(start_params)[slopes] == 0]] = 0
    return theta

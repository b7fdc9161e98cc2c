"""From the end of local scoring to the plain values that results are made of."""

from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.engine.record import FitOptions, FitRecord
from emstats.inference.covariance import Covariance, explain_lost
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import Parametrization
from emstats.models.gam.backfitting import AdditiveDesign
from emstats.models.gam.inference import LinearizedFit, Test, bootstrap
from emstats.models.gam.likelihood import Likelihood, dispersion
from emstats.models.gam.scoring import State
from emstats.models.gam.terms import Structure
from emstats.results.base import Estimate

# A converged step that still moves the predictor this far has found no curvature to stop it.
_RUNAWAY = 1e-2


@dataclass(frozen=True)
class AdditiveFit:
    """The fitted curves. The covariance of `coefficients` is `factor` @ `factor`.T, or NaN if none."""

    structure: Structure
    coefficients: Array
    factor: Array
    edf: Array
    tests: tuple[tuple[Test, Test], ...]
    deviance: float
    scale: float
    # Pairs of a warning's class name and its message.
    warnings: tuple[tuple[str, str], ...]


def assemble(
    design: AdditiveDesign,
    likelihood: Likelihood,
    state: State,
    names: Parametrization,
    options: FitOptions,
    request: CovarianceRequest,
) -> tuple[Estimate, Covariance, AdditiveFit]:
    """The estimate, its covariance and the curves."""
    fit, curves = LinearizedFit(design, likelihood, state), design.structure.curves
    reported = np.r_[: len(design.columns), design.size : design.size + len(state.extras)]

    def natural(values: Array) -> Array:
        return np.concatenate([design.natural(values[: design.size]), values[design.size :]])

    point = natural(np.append(state.theta, state.extras))
    params, variance_of_sums = names.to_params(point[reported]), fit.variance_of_sums(request)
    tests, replicates, failed = fit.tests(variance_of_sums), None, 0
    if request.cov_type == "bootstrap":
        drawn = natural(bootstrap(design, likelihood, state, request, options))
        replicates = np.array([names.to_params(column) for column in drawn[reported].T])
        factor = (drawn - drawn.mean(axis=1, keepdims=True)) / np.sqrt(len(replicates) - 1)
        matrix, failed = np.atleast_2d(np.cov(replicates, rowvar=False)), request.reps - len(replicates)
    else:
        factor = natural(fit.factor(variance_of_sums))
        root = names.jacobian(point[reported]) @ factor[reported]
        matrix = root @ root.T

    infinite = _infinite(design, likelihood, state)
    for number, curve in enumerate(curves.values()):
        if (
            infinite[curve.positions].any()
            or infinite[: len(design.columns)][design.structure.linear == curve.column].any()
        ):
            tests[number] = Test(), Test()
        if not curve.smoother.is_linear and replicates is None:
            factor[curve.positions] = np.nan
    factor = np.where(infinite[:, None], np.nan, factor[: design.size])
    is_lost = np.append(infinite, fit.on_boundary)[reported]
    matrix[is_lost] = matrix[:, is_lost] = np.nan
    lost = {
        parameter.name: "infinite" if parameter.kind == "real" else "boundary"
        for parameter, gone in zip(names.parameters, is_lost, strict=True)
        if gone
    }
    warnings = _warnings(design, state, fit, infinite.any(), lost)
    if failed:
        warnings.append(
            (
                "ConvergenceWarning",
                f"{failed} of {request.reps} bootstrap replicates failed and were left out.",
            )
        )
    notes = (*(message for _, message in warnings), *_notes(design, replicates is not None))
    llf, k_params = likelihood.value(state.eta, state.extras), fit.backfitting.df + len(state.extras)
    record = _record(state, point[reported], llf)
    return (
        Estimate(names.parameters, params, llf, k_params, record, options, request, notes),
        Covariance(matrix, (), lost, replicates=replicates, failed_replicates=failed),
        AdditiveFit(
            design.structure,
            point[: design.size],
            factor,
            np.array([operator.df for operator in fit.backfitting.operators]),
            tuple(tests),
            likelihood.deviance(state.eta, state.extras),
            fit.inflation * dispersion(likelihood.family, state.extras),
            tuple(warnings),
        ),
    )


def _record(state: State, theta: Array, llf: float) -> FitRecord:
    iterations, converged = len(state.history), state.status == "converged"
    start = {"kind": "linear", "llf": llf, "iterations": iterations, "status": state.status, "best": True}
    details = {"method": "backfitting", "converged": converged, "status": state.status}
    details |= {"iterations": iterations, "sweeps": state.sweeps}
    starts = {column: [value] for column, value in start.items()}
    return FitRecord(theta, llf, converged, "backfitting", np.array(state.history), starts, details)


def _infinite(design: AdditiveDesign, likelihood: Likelihood, state: State) -> Array:
    """Which coefficients were still running away when the likelihood had stopped rising."""
    family = likelihood.family
    if state.step is None or state.status == "maxiter" or family.support != "count":
        return np.zeros(design.size, dtype=bool)
    m = family.predictor(state.eta)[0]
    moved = np.abs(family.predictor(state.eta + design.predictor(state.step))[0] - m)
    extreme = np.abs(m) > 15 if family.scale == "logit" else m < -15
    if not (extreme & (moved > _RUNAWAY)).any():
        return np.zeros(design.size, dtype=bool)
    lengths = np.ones(design.size)
    lengths[design.positions[0]] = np.linalg.norm(design.triangle, axis=0)
    return np.abs(design.natural(state.step)) * lengths > 1e-4 * np.abs(design.predictor(state.step)).max()


def _warnings(
    design: AdditiveDesign, state: State, fit: LinearizedFit, separated: bool, lost: dict[str, str]
) -> list[tuple[str, str]]:
    warnings = []
    if state.status != "converged":
        cause = f"in {len(state.history)} iterations. Raise maxiter"
        if state.status == "stalled":
            cause = "and its steps have stopped shrinking. Lower df, widen span, or try another link"
        message = f"The fit did not converge {cause}. Until then its estimates and errors are not reliable."
        warnings.append(("ConvergenceWarning", message))
    if separated:
        message = (
            "Some rows are predicted perfectly (separation), so part of the fit is infinite and has no "
            "standard error. Lower df, widen span, or merge levels."
        )
        warnings.append(("PerfectSeparationWarning", message))
    for note in explain_lost(lost):
        warnings.append(
            ("PerfectSeparationWarning" if "separation" in note else "HessianInversionWarning", note)
        )
    for (name, curve), operator in zip(
        design.structure.curves.items(), fit.backfitting.operators, strict=True
    ):
        size = curve.basis.size
        if (
            curve.smoother.chooses_df
            and operator.df > 0.75 * size
            and len(np.unique(operator.covariate.x)) > 2 * size
        ):
            message = (
                f"Cross-validation gave {name} {operator.df:.0f} df, near the most that its {size} B-splines "
                "allow, so it may be too smooth. Set a larger df, or for ps() more segments."
            )
            warnings.append(("SpecificationWarning", message))
    return warnings


def _notes(design: AdditiveDesign, bootstrapped: bool) -> list[str]:
    curves, notes = design.structure.curves, []
    if any(curve.smoother.is_linear for curve in curves.values()):
        notes.append(
            "A smooth term's coefficient is the slope of its linear part. P(zero) and P(linear) are "
            "approximate tests that the term is zero, and that it is a straight line."
        )
    for name in (name for name, curve in curves.items() if not curve.smoother.is_linear):
        lacks = (
            "no test"
            if bootstrapped
            else "no standard error, band or test, and predictions have no standard error (cov_type="
            "'bootstrap' gives errors and bands). The other errors treat it as a running mean"
        )
        notes.append(f"{name} is not linear in the response, so it has {lacks}. Its edf is a running mean's.")
    return notes

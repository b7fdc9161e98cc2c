"""From the end of local scoring to the plain values that results are made of."""

import functools
from dataclasses import dataclass, replace
from operator import iadd

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.record import FitOptions, FitRecord
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import Parametrization
from emstats.models.gam import diagnosis
from emstats.models.gam.backfitting import AdditiveDesign
from emstats.models.gam.bootstrap import bootstrap
from emstats.models.gam.inference import LinearizedFit, Test, covariance_factor
from emstats.models.gam.likelihood import ResponseLikelihood, dispersion
from emstats.models.gam.scoring import State
from emstats.models.gam.terms import AdditiveStructure, Pieces, combine
from emstats.records import saved
from emstats.results.estimate import Estimate

_CHUNK_ENTRIES = 2**18


@saved("additive_fit", "structure coefficients factor edf tests deviance scale")
@dataclass(frozen=True)
class AdditiveFit:
    """The fitted curves.

    The covariance of `coefficients`, followed by the family's log extras, is `factor` @ `factor`.T, or NaN
    if there is none. In files of release 0.1.0 it stops short of the extras.
    """

    structure: AdditiveStructure
    coefficients: Array
    factor: Array
    edf: Array
    tests: tuple[tuple[Test, Test], ...]
    deviance: float
    scale: float

    def with_extras(self, covariance: Array) -> "AdditiveFit":
        """This fit with any rows that `factor` lacks, given the covariance of linear parts and log extras."""
        count = len(self.structure.linear)
        if len(self.factor) > len(self.coefficients) or len(covariance) == count:
            return self
        known, lines = np.nan_to_num(covariance), np.nan_to_num(self.factor[:count])
        lengths = np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300
        shared = np.linalg.lstsq(lines / lengths, known[:count, count:] / lengths, rcond=None)[0].T
        extras = np.hstack([shared, covariance_factor(covariance[count:, count:] - shared @ shared.T)])
        return replace(self, factor=np.vstack([np.pad(self.factor, ((0, 0), (0, len(extras)))), extras]))

    def values(self, pieces: Pieces) -> Array:
        return combine(pieces, self.coefficients)

    def errors(self, pieces: Pieces) -> Array:
        """The standard errors of `values`, NaN in the rows that use a coefficient without one."""
        factor, errors = np.nan_to_num(self.factor), np.empty(pieces[0][0].shape[0])
        curves = [piece for piece in pieces if scipy.sparse.issparse(piece[0])]
        parts = [(matrix, factor[at]) for matrix, at in pieces if not scipy.sparse.issparse(matrix)]
        if curves:
            # Side by side, since each product is as wide as all the terms together.
            design = scipy.sparse.hstack([matrix for matrix, _ in curves], format="csr")
            parts.append((design, np.vstack([factor[at] for _, at in curves])))
        size = max(_CHUNK_ENTRIES // max(factor.shape[1], 1), 256)
        for start in range(0, len(errors), size):
            rows = slice(start, min(start + size, len(errors)))
            roots = functools.reduce(iadd, (matrix[rows] @ own for matrix, own in parts))
            errors[rows] = np.sqrt(np.einsum("ij,ij->i", roots, roots))
        lost = np.isnan(self.factor).sum(axis=1)
        return np.where(combine(((abs(m), at) for m, at in pieces), lost) > 0, np.nan, errors)


def assemble(
    design: AdditiveDesign,
    likelihood: ResponseLikelihood,
    state: State,
    names: Parametrization,
    options: FitOptions,
    request: CovarianceRequest,
) -> tuple[Estimate, Covariance, AdditiveFit]:
    """The estimate, its covariance and the curves."""
    fit, curves = LinearizedFit(design, likelihood, state, request), design.structure.curves
    reported = np.r_[: len(design.columns), design.size : design.size + len(state.extras)]

    def natural(values: Array) -> Array:
        return np.concatenate([design.natural(values[: design.size]), values[design.size :]])

    point = natural(np.append(state.theta, state.extras))
    params = names.to_params(point[reported])
    tests, replicates, failed = fit.tests(), None, 0
    is_unknown, cautions = np.zeros(len(point), dtype=bool), []
    if request.cov_type == "bootstrap":
        resampled = bootstrap(design, likelihood, state, request, options)
        drawn = natural(resampled.spread_out)
        replicates, widened = (
            np.array([names.to_params(column) for column in values[reported].T])
            for values in (natural(resampled.points), drawn)
        )
        replicates[:, : len(design.columns)][resampled.unseen] = np.nan
        is_unknown[reported] = np.isfinite(replicates).sum(axis=0) < 2
        factor = (drawn - drawn.mean(axis=1, keepdims=True)) / np.sqrt(len(replicates) - 1)
        # Resamples share the fit's smoothing bias, and so cannot show it.
        factor = np.hstack([factor, natural(fit.factor(bias_only=True))])
        matrix, failed = np.atleast_2d(np.cov(widened, rowvar=False)), request.reps - len(replicates)
        cautions = diagnosis.bootstrap_warnings(names.names, replicates, failed)
    else:
        factor = natural(fit.factor())
        root = names.jacobian(point[reported]) @ factor[reported]
        matrix = root @ root.T

    infinite = diagnosis.infinite_coefficients(design, likelihood, state)
    if fit.is_singular and not infinite.any():
        is_unknown[: design.size], tests = True, [(Test(), Test())] * len(tests)
    for number, curve in enumerate(curves.values()):
        slope = np.flatnonzero(np.isin(design.structure.linear, curve.columns))
        if infinite[curve.positions].any() or infinite[slope].any():
            tests[number] = Test(), Test()
        if not curve.smoother.is_linear and replicates is None:
            factor[curve.positions] = np.nan
    is_lost = np.append(infinite, fit.on_boundary)
    is_unknown |= is_lost
    factor[is_unknown] = matrix[is_unknown[reported]] = matrix[:, is_unknown[reported]] = np.nan
    lost = {
        parameter.name: "infinite" if parameter.kind == "real" else "boundary"
        for parameter, gone in zip(names.parameters, is_lost[reported], strict=True)
        if gone
    }
    warnings = diagnosis.warnings_about(fit, bool(infinite.any()), lost) + cautions
    notes = (*(message for _, message in warnings), *diagnosis.notes_on(curves, replicates is not None))
    llf, k_params = likelihood.value(state.eta, state.extras), fit.backfitting.df + len(state.extras)
    # A slope that a surface leaves to another term is counted there.
    pairs = zip(fit.backfitting.operators, design.smoothers, strict=True)
    edf = np.array([operator.df - len(getattr(smoother, "slopes", ())) for operator, smoother in pairs])
    record = _record(state, point[reported], llf)
    return (
        Estimate(names.parameters, params, llf, k_params, record, options, request, notes, tuple(warnings)),
        Covariance(matrix, (), lost, replicates=replicates, failed_replicates=failed),
        AdditiveFit(
            design.structure,
            point[: design.size],
            factor,
            edf,
            tuple(tests),
            likelihood.deviance(state.eta, state.extras),
            fit.inflation * dispersion(likelihood.family, state.extras),
        ),
    )


def linear_fit(
    likelihood: ResponseLikelihood, matrix: Array, estimate: Estimate, covariance: Array
) -> AdditiveFit:
    """A regression on the design `matrix`, as an additive fit without curves."""
    count, family = len(matrix), likelihood.family
    point, covariance = in_logs(estimate, covariance)
    eta, extras = point[:count] @ matrix + likelihood.offset, point[count:]
    weights, residual = likelihood.working(eta, extras)
    inflation = weights @ residual**2 / (likelihood.counts.sum() - count) if family.has_dispersion else 1.0
    return AdditiveFit(
        AdditiveStructure(np.arange(count), np.zeros(count), {}),
        point[:count],
        covariance_factor(covariance),
        np.empty(0),
        (),
        likelihood.deviance(eta, extras),
        float(inflation * dispersion(family, extras)),
    )


@np.errstate(all="ignore")
def in_logs(estimate: Estimate, covariance: Array) -> tuple[Array, Array]:
    """The parameters and their covariance, with logs in place of the positive ones."""
    logged = np.array([parameter.kind != "real" for parameter in estimate.parameters])
    units = np.where(logged, estimate.params, 1.0)
    return np.where(logged, np.log(units), estimate.params), covariance / units / units[:, None]


def _record(state: State, theta: Array, llf: float) -> FitRecord:
    iterations, converged = len(state.history), state.status == "converged"
    start = {"kind": "linear", "llf": llf, "iterations": iterations, "status": state.status, "best": True}
    details = {"method": "backfitting", "converged": converged, "status": state.status}
    details |= {"iterations": iterations, "sweeps": state.sweeps}
    starts = {column: [value] for column, value in start.items()}
    return FitRecord(theta, llf, converged, "backfitting", np.array(state.history), starts, details)

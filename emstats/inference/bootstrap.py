"""The nonparametric bootstrap: refit on resampled units, starting from the estimate.

References
----------
Efron (1979), Bootstrap methods: another look at the jackknife, Ann. Stat. 7.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emstats._typing import Array, Seed
from emstats.engine.lockstep import in_lockstep
from emstats.engine.parallel import parallel_map
from emstats.engine.problem import Problem
from emstats.engine.record import FitOptions, FitRecord, generator
from emstats.engine.search import maximize
from emstats.errors import FitError, list_names
from emstats.inference.covariance import Covariance, Information, information_at
from emstats.inference.parameters import Parametrization

# A parameter that more than this share of the replicates do not identify rests on one or two units.
_OFTEN = 0.1
# A parameter moves with the idle directions if more than this share of its gradient lies in them.
_LEANS = 1e-5


class _Replicate(NamedTuple):
    """The columns of `idle` are the directions on which its units do not bear, and those of `dual` measure
    a change along them. There `theta` is the original estimate. The masks are of the natural parameters.
    """

    theta: Array
    params: Array
    idle: Array
    dual: Array
    unidentified: Array
    infinite: Array


def replicate_seeds(rng: Seed, reps: int) -> list[int]:
    """One seed per replicate, so that results do not depend on which worker runs which."""
    return generator(rng).integers(2**63, size=reps).tolist()


def _examine(
    resample: Problem, parametrization: Parametrization, start: Array, record: FitRecord, metric: Array | None
) -> _Replicate:
    """Find what a resample leaves open, as it does the coefficient of a level that it lacks."""
    theta = resample.align(record.theta, start)
    params, idle = parametrization.to_params(theta), np.empty((len(theta), 0))
    infinite = np.zeros(len(params), dtype=bool)
    if not resample.newton_is_affordable:
        idle = resample.idle_directions(start)
    else:
        curvature = record.curvature if np.array_equal(theta, record.theta) else None
        information = information_at(resample, theta, curvature, parametrization.jacobian(theta))
        infinite = information.lost & information.uninformed
        # Judged at the start: an estimate that ran off was not flat there, and a component that lacked a
        # level was, though it has since taken the rows of another.
        if information.lost.any() or resample.default_starts > 1:
            idle = information.flat_directions(resample.curvature(start).observed)
    if not idle.size:
        return _Replicate(theta, params, idle, idle, np.zeros_like(infinite), infinite)
    idle, jacobian = np.linalg.qr(idle)[0], parametrization.jacobian(start)
    lost = np.linalg.norm(jacobian @ idle, axis=1) > _LEANS * np.linalg.norm(jacobian, axis=1)
    # Under the information of all the units, what the absent ones determine is independent of the rest.
    pull = idle if metric is None else metric @ idle + 1e-6 * idle
    dual = pull @ np.linalg.pinv(idle.T @ pull, hermitian=True)
    theta = theta - idle @ (dual.T @ (theta - start))
    params = np.where(lost, parametrization.to_params(theta), params)
    return _Replicate(theta, params, idle, dual, lost, infinite & ~lost)


def _unseen_covariance(replicates: Sequence[_Replicate]) -> Array:
    """What theta's covariance lacks because replicates stood still in their idle directions.

    Each is given there the spread that all show. Leaving out single estimates instead would give each
    covariance its own replicates, and a prediction, in which they nearly cancel, any variance at all.
    """
    seen = np.atleast_2d(np.cov([replicate.theta for replicate in replicates], rowvar=False))
    bases, unseen = [(each.idle, each.dual) for each in replicates if each.idle.size], 0 * seen
    for _ in range(50):
        whole, before = seen + unseen, np.diag(unseen)
        unseen = sum(idle @ (dual.T @ whole @ dual) @ idle.T for idle, dual in bases) / len(replicates)
        if (np.diag(unseen) - before <= 1e-4 * np.diag(whole)).all():
            break
    return unseen


def replicates_used(names: Sequence[str], estimates: Array, among: Array) -> str:
    """A sentence on how many of the `estimates`, with NaN where not identified, some errors rest on."""
    counts = np.isfinite(estimates).sum(axis=0)
    listed = list_names(f"{names[j]} ({counts[j]})" for j in np.flatnonzero(among).tolist())
    return (
        "A bootstrap replicate that lacks a level, or any variation in a column, says nothing of the "
        f"coefficients concerned. Of {len(estimates)} replicates, fewer were used for {listed}."
    )


def rarely_identified(
    names: Sequence[str], estimates: Array, units: str, among: Array | bool = True
) -> list[str]:
    """The warning, if any, of parameters for which too many of the `estimates` are NaN."""
    if not (rare := among & (np.isnan(estimates).mean(axis=0) > _OFTEN)).any():
        return []
    return [
        f"So few {units} bear on {list_names(np.array(names)[rare])} that over {_OFTEN:.0%} of the "
        "bootstrap replicates lack them all, and the others understate the error. Merge rare levels, or "
        "leave cov_type out."
    ]


def bootstrap_covariance(
    problem: Problem,
    parametrization: Parametrization,
    theta: Array,
    reps: int,
    options: FitOptions,
    information: Information | None = None,
) -> Covariance:
    """The covariance of the estimates of `reps` resamples, each relabelled to match `theta`.

    `information` is that at `theta`, where it can be afforded.
    """
    quiet = replace(options, method="em", progress=False)
    metric, has_error = (None, True) if information is None else (information.complete, ~information.lost)

    def replicate(seed: int) -> _Replicate | str:
        try:
            resample = problem.resample(np.random.default_rng(seed))
        except FitError as error:
            return str(error)
        try:
            record = maximize(resample, quiet, theta)
        except FitError:
            return "The likelihood of the resample has no maximum near the estimate."
        if not record.converged:
            return "The refit did not converge." + " Raise maxiter." * (record.details["status"] == "maxiter")
        return _examine(resample, parametrization, theta, record, metric)

    seeds = replicate_seeds(options.rng, reps)
    if problem.in_memory:
        outcomes = parallel_map(replicate, seeds, options.n_jobs, options.progress, "Bootstrap")
    else:
        outcomes = in_lockstep(replicate, seeds, options.progress, "Bootstrap")
    replicates = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failed, notes = reps - len(replicates), []
    if failed:
        cause, count = Counter(outcome for outcome in outcomes if isinstance(outcome, str)).most_common(1)[0]
        cause = f"In {count} of them: {cause}"
        if len(replicates) < 2:
            raise FitError(f"{failed} of {reps} bootstrap replicates failed. {cause} Leave cov_type out.")
        notes.append(f"{failed} of {reps} bootstrap replicates failed and were left out. {cause}")
    filled = np.array([replicate.params for replicate in replicates])
    estimates = np.where([replicate.unidentified for replicate in replicates], np.nan, filled)
    matrix, used = np.atleast_2d(np.cov(filled, rowvar=False)), np.isfinite(estimates).sum(axis=0)
    if (partly := used < len(replicates)).any():
        jacobian = parametrization.jacobian(theta) * partly[:, None]
        matrix = matrix + jacobian @ _unseen_covariance(replicates) @ jacobian.T
        matrix[used < 2] = matrix[:, used < 2] = np.nan
    notes += _cautions(parametrization, replicates, estimates, has_error)
    return Covariance(matrix, tuple(notes), replicates=estimates, failed_replicates=failed)


def _cautions(
    parametrization: Parametrization, replicates: Sequence[_Replicate], estimates: Array, among: Array | bool
) -> list[str]:
    """Warnings of errors that the bootstrap gets wrong."""
    names = np.array(parametrization.names)
    notes = rarely_identified(parametrization.names, estimates, "rows or groups", among)
    is_real = np.array([parameter.kind == "real" for parameter in parametrization.parameters])
    if (infinite := np.array([replicate.infinite for replicate in replicates]) & is_real & among).any():
        notes.append(
            f"In {infinite.any(axis=1).sum()} of {len(replicates)} bootstrap replicates there is no finite "
            f"estimate of {list_names(names[infinite.any(axis=0)])} (separation), so those standard errors "
            "depend on where the refits stopped. Leave cov_type out."
        )
    return notes

"""The bootstrap of an additive fit. It resamples rows, and keeps knots, windows and df."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.parallel import parallel_map
from emstats.engine.record import FitOptions
from emstats.errors import FitError
from emstats.inference.bootstrap import replicate_seeds
from emstats.inference.estimators import CovarianceRequest
from emstats.models.gam.backfitting import AdditiveDesign
from emstats.models.gam.likelihood import ResponseLikelihood
from emstats.models.gam.scoring import State, settle


class Replicates(NamedTuple):
    """Theta and the log extras, a column for each resample that converged.

    `unseen` marks, a row for each, the linear coefficients of which a resample says nothing. Since it stands
    still in those directions, `spread_out` has the `points` widened there to make up for it.
    """

    points: Array
    spread_out: Array
    unseen: Array


def bootstrap(
    design: AdditiveDesign,
    likelihood: ResponseLikelihood,
    state: State,
    request: CovarianceRequest,
    options: FitOptions,
) -> Replicates:
    linear = design.positions[0]
    counts = likelihood.counts / likelihood.sampling

    def replicate(seed: int) -> tuple[Array, Array] | None:
        drawn = np.random.default_rng(seed).multinomial(round(counts.sum()), counts / counts.sum())
        start = State(state.theta, state.eta, state.extras, state.settings)
        with np.errstate(all="ignore"):
            resample = replace(likelihood, counts=drawn * likelihood.sampling)
            end = settle(design, resample, start, options, choose=False)
        # The columns are orthonormal over all rows, so a direction that no drawn row bears on has 0 here.
        values, vectors = np.linalg.eigh((design.columns * (drawn > 0)) @ design.columns.T / len(drawn))
        idle, point = vectors[:, values < 1e-13], np.append(end.theta, end.extras)
        point[linear] -= idle @ ((end.theta - state.theta)[linear] @ idle)
        return (point, idle) if end.status == "converged" else None

    seeds = replicate_seeds(options.rng if request.rng is None else request.rng, request.reps)
    outcomes = parallel_map(replicate, seeds, options.n_jobs, options.progress, "Bootstrap")
    found = [outcome for outcome in outcomes if outcome is not None]
    if len(found) < 2:
        raise FitError(
            f"{len(seeds) - len(found)} of {len(seeds)} bootstrap replicates did not converge. "
            "Raise maxiter, lower df, or use cov_type='HC0'."
        )
    points, idles = np.array([point for point, _ in found]).T, [idle for _, idle in found]
    absent, directions = np.linalg.eigh(sum(idle @ idle.T for idle in idles) / len(idles))
    deviations, spread_out = points - points.mean(axis=1, keepdims=True), points.copy()
    extra = np.maximum(1 - absent, 1 / len(idles)) ** -0.5 - 1
    spread_out[linear] += (directions * extra) @ directions.T @ deviations[linear]
    units = design.to_natural / np.linalg.norm(design.to_natural, axis=1, keepdims=True)
    return Replicates(points, spread_out, np.array([np.linalg.norm(units @ i, axis=1) > 1e-5 for i in idles]))

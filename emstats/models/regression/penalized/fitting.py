"""A whole penalised fit: the first fit, the scale of the penalty, alpha, the last climb and a refit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.policy import SAME
from emstats.engine.race import ranked
from emstats.engine.record import FitOptions, Run, generator
from emstats.errors import FitError
from emstats.models.regression.penalized.climb import Settings, climb, reject_degenerate
from emstats.models.regression.penalized.likelihood import Scaling
from emstats.models.regression.penalized.objective import Objective
from emstats.models.regression.penalized.pilot import Pilot, first_fit
from emstats.models.regression.penalized.tuning import Criterion, PathPoint, Tuner, empty_fit
from emstats.penalties import Penalty

# Further starts for a given alpha, for each component, while passes are cheap.
_EXTRA_STARTS = 5
_CHEAP_ROWS = 5_000
# The kind of the start that is the last resort when every other one collapses.
SCALES_HELD = "scales held"


@dataclass(frozen=True)
class Request:
    """Checked options. `penalized` marks columns, and `search` is for the unpenalised first fit."""

    penalty: Penalty
    alpha: Array | None
    penalized: Array
    standardize: bool
    refit: bool
    tuning: str | None
    folds: int
    settings: Settings
    search: FitOptions
    start: Array | None


class PathFit(NamedTuple):
    """`winner` maximises `objective`, and `final` is it or its refit. Components are in their last order."""

    objective: Objective
    winner: Run
    final: Run
    runs: list[Run]
    path: list[PathPoint]
    tuning: str
    pilot: Pilot


def fit_penalized(scaling: Scaling, request: Request) -> PathFit:
    rng = generator(request.search.rng)
    objective, pilot = _pose(scaling, request, rng)
    if request.start is not None:
        request = replace(request, start=np.where(objective.frozen, pilot.theta, request.start))
    crowded = pilot.sparse and request.penalty.selects and objective.rows_per_parameter < 3
    tuning = request.tuning or ("ebic" if crowded else "bic")
    criterion, path = Criterion(tuning, objective, pilot.theta, request.folds, rng), []
    if request.alpha is not None:
        objective = objective.at(request.alpha)
        runs = _search(objective, pilot, request, rng)
        held = replace(objective, holds_extras=True)
        if pilot.sparse and not ranked(runs) and held.frozen.any() and not objective.holds_extras:
            objective = held
            runs.append(_finished(objective, pilot.theta, request.settings, SCALES_HELD))
    elif (objective.penalized & ~objective.fixed).any():
        origin = pilot if request.start is None else Pilot(request.start, pilot.sparse, None)
        tuner = Tuner(objective, origin, criterion, request.settings)
        path = tuner.path()
        best = tuner.choose(path)
        objective = objective.at(best.alpha)
        runs = [_finished(objective, best.theta, replace(request.settings, warm=True), "path")]
    else:
        runs = [_finished(objective, pilot.theta, request.settings, "first fit")]
    winner = _winner(runs, objective)
    final = _refitted(objective, winner, request.settings) if request.refit else winner
    path = path or [criterion.point(objective, winner, 0 * objective.alpha, request.settings, ())]
    fit = PathFit(objective, winner, final, runs, path, tuning, pilot)
    return _in_order(fit) if request.alpha is None or np.ptp(request.alpha) == 0 else fit


def _pose(scaling: Scaling, request: Request, rng: np.random.Generator) -> tuple[Objective, Pilot]:
    """The objective, as yet with alpha 0, and the first fit that set its scale."""
    likelihood, penalty, start = scaling.likelihood, request.penalty, request.start
    fitted = likelihood.fitted[:, None]
    penalized = request.penalized & ~scaling.void & fitted
    plain = Objective(likelihood, penalty, np.zeros(len(fitted)), penalized * 1.0, scaling.void & fitted)
    if start is not None and not (request.standardize or penalty.is_adaptive or request.alpha is None):
        pilot = Pilot(start, False, None)
    else:
        pilot = first_fit(plain, replace(request.search, rng=rng))
        theta = likelihood.canonical(pilot.theta) if start is None else likelihood.align(pilot.theta, start)
        pilot = pilot._replace(theta=theta)
    # A penalty that keeps shrinking inflates the scale, which shrinks more. With many columns that
    # leaves h no maximum between the fit with no terms and one that passes through every row.
    shrinks = not (penalty.levels_off or penalty.is_adaptive) and (
        request.alpha is None or request.alpha.any()
    )
    holds = bool(pilot.sparse and request.standardize and shrinks)
    return replace(_with_scale(plain, scaling, pilot, request.standardize), holds_extras=holds), pilot


def _with_scale(plain: Objective, scaling: Scaling, pilot: Pilot, standardize: bool) -> Objective:
    """The objective whose `scale` turns a theta into the b of the penalty."""
    likelihood, penalty = plain.likelihood, plain.penalty
    if penalty.is_adaptive:
        sizes = np.abs(likelihood.coefficients(pilot.theta))
        absent = (plain.scale > 0) & (sizes == 0)
        return replace(plain, scale=plain.scale / np.where(sizes > 0, sizes, 1.0), held=plain.held | absent)
    scale = plain.scale * likelihood.units.column
    if not standardize:
        return replace(plain, scale=scale / scaling.spreads)
    if scaling.has_units or penalty.levels_off:
        scale = scale * np.sqrt(likelihood.row_information(pilot.theta)[1])[:, None]
    # Many columns need a high threshold. Levelling off sooner spares real effects, and lessens the
    # pull of the penalty on the proportions, which could otherwise empty a small component.
    return replace(plain, scale=scale * (2 if pilot.sparse and penalty.levels_off else 1))


def _finished(objective: Objective, start: Array, settings: Settings, kind: str) -> Run:
    run = climb(objective, start, settings, kind)
    reject_degenerate(objective, run)
    return run


def _search(objective: Objective, pilot: Pilot, request: Request, rng: np.random.Generator) -> list[Run]:
    """Climb from the first fit, from the fit with no terms, and from fresh starts."""
    likelihood, settings, count = objective.likelihood, request.settings, request.search.n_starts
    if request.start is not None:
        return [_finished(objective, request.start, settings, "given")]
    starts = [("first fit", pilot.theta)]
    if pilot.sparse and pilot.full is not None and not objective.frozen.any():
        starts.append(("unpenalised fit", likelihood.align(pilot.full, pilot.theta)))
    if count != 1 and not (empty := empty_fit(objective, pilot.theta, Settings("cd", 100, 1e-3))).failed:
        starts.append(("no terms", empty.theta))
    if likelihood.n_components > 1 and not objective.frozen.any():
        cheap = likelihood.n_rows <= _CHEAP_ROWS
        extra = _EXTRA_STARTS * likelihood.n_components * cheap if count is None else count - len(starts)
        if extra > 0:
            part, where = objective.restricted(objective.columns_in_use(pilot.theta))
            starts += [
                (kind, likelihood.embed(t, where)) for kind, t in part.likelihood.proposals(extra, rng)
            ]
    runs: list[Run] = []
    for kind, start in starts[:count]:
        runs.append(_labelled_climb(objective, start, pilot.theta, request, kind, leading=not runs))
    return runs


def _labelled_climb(
    objective: Objective, start: Array, pilot: Array, request: Request, kind: str, leading: bool
) -> Run:
    """A climb that ends with each component under the alpha and the scale that are meant for it.

    A list of alphas goes by falling share, and a scale with the component of the first fit that set it.
    """
    likelihood, settings = objective.likelihood, request.settings
    run = _finished(objective, start, settings, kind)
    by_share = np.ptp(objective.alpha) > 0
    if (
        run.failed
        or objective.frozen.any()
        or not (by_share or (not leading and np.ptp(objective.scale[likelihood.fitted], axis=0).any()))
    ):
        return run

    def relabelled(theta: Array) -> Array:
        return likelihood.canonical(theta) if by_share else likelihood.align(theta, pilot)

    def is_mislabelled(run: Run) -> bool:
        return not np.allclose(relabelled(run.theta), run.theta, rtol=0, atol=1e-9)

    if is_mislabelled(run):
        again = _finished(objective, relabelled(run.theta), settings, kind)
        if not again.failed and not is_mislabelled(again):
            return again
        run.status = run.status if leading else "mislabelled"
    return run


def _winner(runs: list[Run], objective: Objective) -> Run:
    valid = ranked(runs)
    if not valid:
        endings = ", ".join(sorted({run.status for run in runs}))
        if endings == "invalid":
            raise FitError(f"No start of the penalised fit was valid. {objective.likelihood.start_advice}")
        raise FitError(
            f"No start gave a valid penalised fit ({endings}). Try a larger alpha, or alpha=None. "
            + objective.likelihood.advice
        )
    tied = [run for run in runs if not run.failed and run.value > valid[0].value - 1e-3 * SAME]
    converged = [
        run for run in tied + valid if run.status == "converged" and run.value > valid[0].value - SAME
    ]
    return (converged or valid)[0]


def _refitted(objective: Objective, winner: Run, settings: Settings) -> Run:
    kept = objective.keeping(objective.likelihood.coefficients(winner.theta) != 0)
    run = _finished(replace(kept, holds_extras=False), winner.theta, replace(settings, method="cd"), "refit")
    if run.failed:
        raise FitError(
            f"Without the penalty the selected terms have no valid fit ({run.status}), as when they can pass "
            "through the rows exactly. Use a larger alpha, or refit=False."
        )
    return run


def _in_order(fit: PathFit) -> PathFit:
    """The same fit with its components numbered by falling share."""
    likelihood = fit.objective.likelihood
    order = likelihood.order_by_share(fit.final.theta)
    winner, final = (
        replace(run, theta=likelihood.mixture.permute(run.theta, order)) for run in (fit.winner, fit.final)
    )
    path = [
        replace(point, alpha=point.alpha[order], theta=likelihood.mixture.permute(point.theta, order))
        for point in fit.path
    ]
    return fit._replace(objective=fit.objective.permuted(order), winner=winner, final=final, path=path)

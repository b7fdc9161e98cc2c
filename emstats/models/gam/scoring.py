"""Local scoring: Fisher scoring in which backfitting takes the place of weighted least squares."""

from dataclasses import dataclass, field, replace

import numpy as np

from emstats._typing import Array
from emstats.engine.record import FitOptions, rounding
from emstats.errors import FitError
from emstats.models.gam.backfitting import AdditiveDesign, Backfitting, whitening
from emstats.models.gam.likelihood import ResponseLikelihood
from emstats.smoothers.base import Setting

# Each choice of df changes the weights on which the next is based, which can go round in a cycle.
_CHOOSING_ITERATIONS = 40
# Iterations without a shorter step than any before, after which the fit is going nowhere.
_PATIENCE = 40
# The last is how far short of a maximum on the boundary the likelihood ends, for each row there.
_BARRIERS = 10.0 ** -np.arange(1, 8)


@dataclass
class State:
    """Where local scoring stands. `settings` belong to the curves that choose their df, by number."""

    theta: Array
    eta: Array
    extras: Array
    settings: dict[int, Setting] = field(default_factory=dict)
    status: str = "maxiter"
    history: list[float] = field(default_factory=list)
    sweeps: int = 0
    # The last step of theta. It is long after convergence only on the way to an infinite estimate.
    step: Array | None = None
    # Whether the residuals are no more than rounding error.
    is_exact: bool = False


def first_state(design: AdditiveDesign, likelihood: ResponseLikelihood) -> State:
    """The better of a constant and one scoring step from the responses themselves, with no curves."""
    near, extras = likelihood.start()
    weights, residual = likelihood.working(near, extras)
    columns, counts, family = design.columns, likelihood.counts, likelihood.family
    level = family.link(np.average(family.start_mean(likelihood.outcome), weights=counts))
    root = whitening((columns * weights) @ columns.T)
    lines = [
        design.constant * (level - np.average(likelihood.offset, weights=counts)),
        root @ (columns @ (weights * (near + residual - likelihood.offset)) @ root),
    ]
    values = [likelihood.value(line @ columns + likelihood.offset, extras) for line in lines]
    return state_at(design, likelihood, lines[int(np.argmax(np.nan_to_num(values, nan=-np.inf)))], extras)


def state_at(design: AdditiveDesign, likelihood: ResponseLikelihood, line: Array, extras: Array) -> State:
    """The state with the given linear coordinates and no curves."""
    theta = np.pad(line, (0, design.size - len(line)))
    eta = design.predictor(theta) + likelihood.offset
    if not np.isfinite(likelihood.value(eta, extras)):
        raise FitError(
            f"The start gives means that the {likelihood.family.name} family cannot have under the "
            f"{likelihood.family.link.name} link. Pass start_params that give valid ones, or change link."
        )
    return State(theta, eta, extras)


def settle(
    design: AdditiveDesign,
    likelihood: ResponseLikelihood,
    start: State,
    options: FitOptions,
    choose: bool = True,
) -> State:
    """Local scoring, and if that jams against an edge, again behind a barrier that fades."""
    state = local_scoring(design, likelihood, replace(start, history=[]), options, choose)
    if likelihood.edges and (state.status == "stalled" or likelihood.at_edge(state.eta).any()):
        state = start
        for barrier in _BARRIERS:
            tol = options.tol if barrier == _BARRIERS[-1] else max(options.tol, barrier / 100)
            barred, state.status = replace(likelihood, barrier=barrier), "maxiter"
            local_scoring(design, barred, state, replace(options, tol=tol), choose)
    return state


def local_scoring(
    design: AdditiveDesign,
    likelihood: ResponseLikelihood,
    state: State,
    options: FitOptions,
    choose: bool = True,
) -> State:
    """Iterate `state`, in place, until a step is shorter than `options.tol` in squared standard errors."""
    choosing = [number for number, smoother in enumerate(design.smoothers) if smoother.chooses_df and choose]
    is_linear = all(smoother.is_linear for smoother in design.smoothers)
    first_extras, nobs = likelihood.start()[1], float(likelihood.counts.sum())
    shortest, waited, failures, unbarred = np.inf, 0, 0, replace(likelihood, barrier=0.0)
    backfitting: Backfitting | None = None
    for iteration in range(options.maxiter):
        weights, residual = likelihood.working(state.eta, state.extras)
        if backfitting is None or not backfitting.rescale(weights):
            backfitting = Backfitting(design, weights, state.settings)
        theta, left = state.theta.copy(), residual.copy()
        # The first round gives every term a share, lest the first to choose take the others' signal.
        if choosing and 0 < iteration <= _CHOOSING_ITERATIONS:
            backfitting.cross_validate(theta, left, nobs, not len(state.extras), likelihood.design_effect)
            state.settings = {number: backfitting.operators[number].setting for number in choosing}
        noise = float(weights @ (16 * np.finfo(float).eps * state.eta) ** 2)
        settled, sweeps = backfitting.solve(theta, left, options.tol / 1000 + noise / 10)
        state.is_exact = weights @ left**2 < 100 * noise
        state.step, state.sweeps = theta - state.theta, state.sweeps + sweeps
        change = design.predictor(state.step)
        length = float(weights @ change**2)
        # With medians the weights never change, so later rounds only repeat their wandering.
        slack = 0.0 if is_linear else 1.0 if iteration > 2 else 1e-4
        finished = length <= options.tol + noise + slack
        share = 1.0 if finished else _share(likelihood, state, change, weights @ (residual * change), length)
        # Steps that keep their length are overshooting, as weights and smoothers chase each other.
        share *= 0.5 if waited > 4 else 1.0
        eta = state.eta + share * change
        if np.isfinite(likelihood.value(eta, state.extras)):
            state.theta, state.eta = state.theta + share * state.step, eta
        extras, state.extras = state.extras, likelihood.best_extras(state.eta, state.extras, first_extras)
        state.history.append(unbarred.value(state.eta, state.extras))
        rescaled = state.history[-1] - unbarred.value(state.eta, extras) > 1e-3
        if finished and settled and not rescaled and (iteration or not choosing):
            state.status = "converged"
            break
        fresh = length < shortest or rescaled or (choosing and iteration <= _CHOOSING_ITERATIONS)
        shortest, waited = (length, waited * (waited > 4)) if fresh else (shortest, waited + 1)
        failures = 0 if settled else failures + 1
        if not share or failures > 2 or waited > _PATIENCE:
            state.status = "stalled"
            break
    return state


def _share(likelihood: ResponseLikelihood, state: State, change: Array, slope: float, length: float) -> float:
    """How much of a step to take, or 0 if none will do.

    The step maximises a quadratic less a penalty, and gains at least (t - t^2 / 2) length there when
    shortened to t. So the penalised likelihood rises if the quadratic errs by less than that, and the
    penalty, which only splines have, need never be known.
    """
    before = likelihood.value(state.eta, state.extras)
    for share in 0.5 ** np.arange(40):
        gain = likelihood.value(state.eta + share * change, state.extras) - before
        error = share * slope - share**2 * length / 2 - gain
        if error <= 0.7 * (share - share**2 / 2) * length + rounding(before):
            return float(share)
    return 0.0

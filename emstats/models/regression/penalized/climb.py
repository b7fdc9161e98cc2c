"""The penalised likelihood h as a problem for the engine, and the checks of where a run ends."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from emstats._typing import Array
from emstats.engine.active_set import ActiveSetClimb, KinkedProblem
from emstats.engine.newton import try_step
from emstats.engine.problem import Thinness
from emstats.engine.progress import tick
from emstats.engine.record import Run
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.regression.penalized.likelihood import ScaledLikelihood
from emstats.models.regression.penalized.objective import Objective
from emstats.models.regression.penalized.quadratic import Quadratic
from emstats.models.regression.penalized.spikes import is_spurious
from emstats.models.regression.penalized.steps import SOLVERS, coefficient_update, em_update

# Past this many columns, passes read only those in use and the few that most want to enter.
_WIDE = 40
_ENTERING = 12
# EM hands over to Newton steps once it gains less than this.
_HANDOVER = {"cd": 0.5, "lqa": 1e-2}
_MOST_LEAPS, _QUADRATIC_STEPS = 15, 30
# In standard deviations of one row: how far a quadratic is followed.
_FURTHEST = 0.5


@dataclass(frozen=True)
class Settings:
    """`tol` bounds the KKT violation. A `warm` start is the solution of a neighbouring problem.

    A `sparse` run is given up once it is saturated.
    """

    method: str
    maxiter: int
    tol: float
    warm: bool = False
    sparse: bool = False

    def leaps_on(self, likelihood: ScaledLikelihood) -> bool:
        """Whether a warm run begins with steps that each go to the maximum of a quadratic."""
        return likelihood.is_large and self.method == "cd" and self.tol > 0 and not self.sparse


class PenalizedProblem(KinkedProblem):
    """h, as the engine sees it."""

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.h, self.settings, self.likelihood = objective, settings, objective.likelihood
        self.frozen, self.handover = objective.frozen, _HANDOVER[settings.method]
        sizes = self.likelihood.spread(objective.scale * objective.alpha[:, None])
        self.kinked = (sizes > 0) & objective.penalty.selects
        self._last: tuple[bytes, tuple[float, Array]] | None = None

    def score(self, theta: Array) -> tuple[float, Array]:
        if self._last is None or self._last[0] != theta.tobytes():
            self._last = theta.tobytes(), self.h.score(theta)
        return self._last[1]

    def objective(self, thetas: Array) -> Array:
        """NaN where the score is not finite. The climb needs that score next, and it is kept."""
        return np.array([value + 0 * score.sum() for value, score in map(self.score, thetas)])

    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        updates = np.array([em_update(self.h, theta, SOLVERS[self.settings.method]) for theta in thetas])
        updates[[self._interpolates(update) for update in updates]] = np.nan
        return self.objective(thetas), updates

    def _interpolates(self, theta: Array) -> bool:
        """Whether a scale is sure to shrink to nothing, there being a coefficient for every row."""
        layout = self.likelihood.layout
        if self.h.holds_extras or not self.h.penalty.selects:
            return False
        spikes = any(group.family.extras and not group.family.is_discrete for group in layout.groups)
        return spikes and int(np.count_nonzero(theta[: layout.n_coefficients])) >= self.likelihood.row_weight

    def dropped(self, theta: Array) -> Array:
        return self.h.dropped(theta)

    def renew(self, theta: Array) -> None:
        self.likelihood.measure(theta)

    def information(self, theta: Array) -> tuple[Array, Array]:
        assert self.likelihood.metric is not None
        return self.likelihood.metric.observed + self.h.hessian(theta), self.likelihood.metric.complete

    def score_scale(self) -> Array | None:
        metric = self.likelihood.metric
        return None if metric is None else np.sqrt(np.maximum(np.diag(metric.complete), 1.0))

    def verdict(self, theta: Array) -> str:
        is_saturated = self.settings.sparse and self.h.penalty.selects and self.h.is_saturated(theta)
        return "saturated" if is_saturated else "running"


class _QuadraticProblem(PenalizedProblem):
    """The same climb with no rows to read."""

    h: Quadratic

    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        updates = [coefficient_update(self.h, theta, self.h.expansion.complete) for theta in thetas]
        return self.objective(thetas), np.array(updates)

    def renew(self, theta: Array) -> None:
        """A quadratic has one information."""

    def information(self, theta: Array) -> tuple[Array, Array]:
        return self.h.expansion.observed + self.h.hessian(theta), self.h.expansion.complete

    def verdict(self, theta: Array) -> str:
        return "running" if self.h.distance(theta) < _FURTHEST**2 * self.likelihood.size else "too far"


def climb_quadratic(h: Quadratic, start: Array, tol: float) -> Run:
    """The run from `start`, which fails if it goes further from the centre than a quadratic can hold."""
    settings, run = Settings("cd", _QUADRATIC_STEPS, tol, warm=True), Run(start, -np.inf)
    ActiveSetClimb(_QuadraticProblem(h, settings), run, settings.maxiter, tol, warm=True).finish(True)
    run.details["llf"] = h.loglike(run.theta)[0]
    return run


def climb(objective: Objective, start: Array, settings: Settings, kind: str = "given") -> Run:
    """The run from `start`. Its details hold the log-likelihood "llf" and the violation "kkt"."""
    theta = np.where(objective.fixed, 0.0, start)
    value, score = objective.score(theta)
    run = Run(theta, value, kind, details={"llf": objective.likelihood.score(theta)[0], "kkt": np.nan})
    if not np.isfinite(value + score.sum()):
        run.status = "invalid"
    elif objective.likelihood.width <= _WIDE or not objective.penalty.selects:
        _ascend(objective, run, settings)
    else:
        _ascend_on_working_sets(objective, run, score, settings)
    return run


def _ascend(objective: Objective, run: Run, settings: Settings) -> None:
    problem, is_near = PenalizedProblem(objective, settings), settings.warm and settings.method == "cd"
    if settings.warm and settings.leaps_on(objective.likelihood):
        _leap(problem, run)
    ActiveSetClimb(problem, run, settings.maxiter, settings.tol, settings.warm).finish(is_near)
    run.details["llf"] = objective.likelihood.score(run.theta)[0]


def _leap(problem: PenalizedProblem, run: Run) -> None:
    """Proximal Newton steps, while they work: each goes to the maximum of a quadratic, for one pass."""
    likelihood, tol = problem.likelihood, problem.settings.tol
    if likelihood.metric is None:
        likelihood.measure(run.theta)
    previous, is_exact = np.inf, False
    for _ in range(min(_MOST_LEAPS, problem.settings.maxiter - len(run.history))):
        violation = np.abs(problem.score(run.theta)[1] / problem.score_scale()).max()
        if violation <= tol:
            return
        if not likelihood.follow(run.theta) and violation > previous / 2 and not is_exact:
            likelihood.measure(run.theta)
            is_exact = True
        h = Quadratic.of(problem.h, run.theta)
        step = climb_quadratic(h, run.theta, tol / 2).theta - run.theta
        if not step.any() or not try_step(problem, run, step, halvings=3)[1]:
            return
        likelihood.learn(run.theta - h.centre, h.expansion.score - likelihood.score(run.theta)[1])
        tick()
        previous = violation


def _ascend_on_working_sets(objective: Objective, run: Run, score: Array, settings: Settings) -> None:
    """Climb on the columns in use and those that most violate the KKT conditions, until none does."""
    likelihood, wanted = objective.likelihood, objective.columns_in_use(run.theta)
    while True:
        violations = np.abs(likelihood.coefficients(score)).max(axis=0) * ~wanted
        if run.status != "running" and not violations.any():
            return
        strongest = np.argsort(-violations)[: max(_ENTERING, wanted.sum() // 4)]
        wanted[strongest[violations[strongest] > 0]] = True
        part, where = objective.restricted(wanted)
        run.theta, run.status = run.theta[where], "running"
        _ascend(part, run, settings)
        run.theta = likelihood.embed(run.theta, where)
        if run.status != "converged":
            return
        score, settings = objective.score(run.theta)[1], replace(settings, warm=True)


def _in_use(objective: Objective, theta: Array) -> tuple[ScaledLikelihood, Array, int]:
    """The likelihood of the columns in use, theta there, and the rows that a component can fit exactly."""
    part, where = objective.restricted(objective.columns_in_use(theta))
    rows = part.likelihood.components.free_rows
    # A component can fit only as many rows exactly as it has coefficients left.
    if objective.penalty.selects:
        own = objective.likelihood.coefficients(theta)[:, : len(objective.likelihood.layout.own)]
        rows = int(np.count_nonzero(own, axis=1).max())
    elif rows > _WIDE:
        rows = int(objective.effective_params(theta) / part.likelihood.n_components)
    return part.likelihood, theta[where], rows


def reject_degenerate(objective: Objective, run: Run) -> None:
    """Give a run that is collapsed or spurious that status, judged on the columns that it uses."""
    if run.failed:
        return
    likelihood, theta, free_rows = _in_use(objective, run.theta)
    if likelihood.collapsed(theta[None])[0]:
        run.status = "collapsed"
    elif is_spurious(likelihood, likelihood.components, theta, free_rows):
        run.status = "spurious"


def find_thinness(objective: Objective, theta: Array) -> Thinness | None:
    """The rule for thin components, with only the coefficients that are left counted."""
    likelihood, theta, free_rows = _in_use(objective, theta)
    components = copy.copy(likelihood.components)
    components.n_own_params += free_rows - components.free_rows
    components.free_rows = free_rows
    mixture = replace(likelihood.mixture, components=components)
    return MixtureProblem(mixture, likelihood.blocks).thinness(theta[None])[0]

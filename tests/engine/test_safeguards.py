"""The engine's safeguards, each on a small problem that is built to need it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest

from emstats import FitError
from emstats.engine.active_set import ActiveSetClimb, KinkedProblem
from emstats.engine.climb import accelerated_em
from emstats.engine.em import EMBatch
from emstats.engine.newton import Metric, judge, quasi_newton, try_step
from emstats.engine.problem import Curvature, Problem
from emstats.engine.progress import Progress
from emstats.engine.record import METHODS, FitOptions, Run
from emstats.engine.ridge import follow_ridge
from emstats.engine.search import maximize

QUIET = Progress(False, "")


@dataclass
class Hill(Problem):
    """A sum of one function of each parameter: by default -x^2 / 2, with an EM step of half the way."""

    height: Any = lambda x: -(x**2) / 2
    slope: Any = lambda x: -x
    bend: Any = np.ones_like
    update: Any = lambda x: x / 2
    collapses_beyond: float = np.inf
    n_params: int = 1
    scored: list = field(default_factory=list)
    descents: list = field(default_factory=list)

    def objective(self, thetas):
        return self.height(thetas).sum(axis=1)

    def em_step(self, thetas):
        return self.objective(thetas), self.update(thetas.copy())

    def score(self, theta):
        self.scored.append(theta)
        assert len(self.scored) < 20_000, "The climb does not end."
        return float(self.height(theta).sum()), self.slope(theta)

    def curvature(self, theta):
        return Curvature(*self.score(theta), np.diag(self.bend(theta)), np.diag(self.bend(theta)))

    def variational_step(self, theta):
        return self.update(theta), float(self.height(self.update(theta)).sum())

    def starts(self, count, rng):
        raise NotImplementedError

    def collapsed(self, thetas):
        return thetas.max(axis=1) > self.collapses_beyond

    def on_descent(self, iteration, before, after):
        self.descents.append((iteration, before, after))


def with_hole(name, filling, edge=0.1, hill=None):
    """The hill, except that one of its functions gives `filling` below `edge`."""
    hill = hill or Hill()
    function = getattr(hill, name)
    setattr(hill, name, lambda x: np.where(x < edge, filling, function(x)))
    return hill


def peak():
    """-sqrt(1 + (100 x)^2), on which a Newton step from beyond 0.01 lands lower on the other side."""
    return Hill(
        lambda x: -np.hypot(1, 100 * x),
        lambda x: -1e4 * x / np.hypot(1, 100 * x),
        lambda x: 1e4 / np.hypot(1, 100 * x) ** 3,
    )


def twin_peaks():
    """Maxima at -1 and 1, and a minimum at 0. EM does not move."""
    return Hill(
        lambda x: -((x**2 - 1) ** 2), lambda x: 4 * x * (1 - x**2), lambda x: 12 * x**2 - 4, lambda x: x
    )


def run_at(problem, *theta):
    theta = np.array(theta, dtype=float)
    return Run(theta, float(problem.objective(theta[None])[0]))


def fit(problem, *start, **options):
    return maximize(problem, FitOptions(**{"maxiter": 100} | options), np.array(start, dtype=float))


def test_an_em_step_is_halved_until_it_gains_and_reported_once():
    hill = Hill(update=lambda x: np.where(x > 1.5, x / 2, -9 * x))
    wild, tame = run_at(hill, 1), run_at(hill, 2)
    EMBatch(hill, [tame, wild], 10, QUIET).step()
    # From 1 the trials are -9, -4, -1.5 and -0.25.
    assert (wild.theta, wild.history) == (-0.25, [-1 / 32])
    assert (tame.theta, tame.history) == (1, [-1 / 2])
    assert hill.descents == [(1, -0.5, -40.5)]


@pytest.mark.parametrize("filling", [np.inf, -np.inf, np.nan])
def test_an_em_step_stops_short_of_an_objective_that_is_not_finite(filling):
    hill = with_hole("height", filling, hill=Hill(update=lambda x: 0 * x))
    assert fit(hill, 1, method="plain_em", maxiter=1).theta == 0.5


def test_em_that_points_downhill_stalls_and_newton_takes_over():
    hill = Hill(update=lambda x: 2 * x)
    run = run_at(hill, 1)
    EMBatch(hill, [run], 10, QUIET).step()
    assert (run.status, run.theta, run.history) == ("stalled", 1, [])
    record = fit(hill, 1)
    assert record.converged
    assert record.theta == pytest.approx(0, abs=1e-9)


def test_a_resumed_run_does_not_keep_a_value_that_it_no_longer_has():
    run = Run(np.ones(1), 5.0, history=[5.0])
    EMBatch(Hill(), [run], 10, QUIET)
    assert run.value == -0.5


@pytest.mark.parametrize("method", METHODS)
def test_a_start_without_a_likelihood_is_refused(method):
    with pytest.raises(FitError, match="zero or undefined"):
        fit(with_hole("height", -np.inf), -1, method=method)


@pytest.mark.parametrize("method", ["em", "plain_em", "variational"])
def test_a_start_without_an_update_has_collapsed(method):
    with pytest.raises(FitError, match="collapsed"):
        fit(with_hole("update", np.nan, edge=3), 4, method=method)


def test_a_maximum_that_the_problem_calls_collapsed_is_no_estimate():
    with pytest.raises(FitError, match="collapsed"):
        fit(Hill(collapses_beyond=-1), -4)


@pytest.mark.parametrize(
    ("hill", "end"), [(Hill(), 0), (with_hole("height", -100), 2), (with_hole("update", np.nan), 2)]
)
def test_an_extrapolation_is_kept_only_if_it_gains_and_can_go_on(hill, end):
    run = run_at(hill, 8)
    # EM goes to 4 and 2, and the limit of that sequence is 0.
    EMBatch(hill, [run], 10, QUIET).cycle()
    assert run.theta == end


def test_a_first_extrapolation_is_short():
    hill = Hill(update=lambda x: 0.999 * x)
    run = run_at(hill, 1)
    EMBatch(hill, [run], 10, QUIET).cycle()
    assert 0.9 < run.theta < 0.999**3


@pytest.mark.parametrize(
    ("hill", "step", "fraction"),
    [
        (Hill(), -1, 1),
        (Hill(), -3, 1 / 2),
        # Half of this step reaches the same height on the other side, which is no gain.
        (Hill(), -4, 1 / 4),
        (Hill(), 1, 0),
        (with_hole("height", np.inf), -1, 1 / 2),
        (with_hole("slope", np.nan), -1, 1 / 2),
    ],
)
def test_a_step_is_halved_until_it_gains_at_a_finite_point(hill, step, fraction):
    run = run_at(hill, 1)
    assert try_step(hill, run, np.array([step]))[1] == fraction
    assert run.theta == 1 + fraction * step


@pytest.mark.parametrize("information", [1e-4, 0.0, -1e-4, -1.0])
def test_a_newton_step_is_short_and_uphill_whatever_the_information(information):
    metric = Metric.of(np.array([[information]]))
    assert 0.1 < metric.step(np.zeros(1), np.ones(1)) <= 3
    assert metric.is_maximum == (information >= 0)


def test_unknown_information_is_no_evidence_of_a_maximum():
    assert not Metric.of(np.full((2, 2), np.nan)).is_maximum


@pytest.mark.parametrize(
    ("hill", "start", "end"), [(Hill(), 1, 0), (with_hole("height", -100), 1, 0.2), (Hill(), 10, 10)]
)
def test_quasi_newton_takes_no_step_that_falls_or_is_long(hill, start, end):
    run = run_at(hill, start)
    # The first step goes 80% of the way, and at this tolerance the second is known to be the last.
    quasi_newton(hill, run, Metric.of(np.array([[1.25]])), -run.theta, tol=0.02, maxiter=10)
    assert run.theta == pytest.approx(end, abs=1e-9)


@pytest.mark.parametrize(("theta", "status"), [(1, "converged"), (0, "stalled"), (0.9, "stalled")])
def test_only_a_maximum_is_judged_converged(theta, status):
    run = run_at(twin_peaks(), theta)
    judge(twin_peaks(), run, 1e-9)
    assert run.status == status


def test_a_start_at_a_saddle_leaves_it():
    hill = twin_peaks()
    hill.n_params = 2
    record = fit(hill, 0, 1)
    assert record.converged
    assert np.abs(record.theta) == pytest.approx([1, 1])


def test_a_climb_towards_infinity_ends_once_it_has_collapsed():
    valley = Hill(lambda x: x**2 / 2, lambda x: x, lambda x: -np.ones_like(x), lambda x: x, 5)
    run = run_at(valley, 1)
    accelerated_em(valley, run, FitOptions(maxiter=100), QUIET)
    assert run.status == "collapsed"
    assert len(run.history) < 10


@pytest.mark.parametrize("method", ["em", "newton", "bfgs", "cg", "steepest", "coordinate"])
def test_a_score_that_no_step_bears_out_ends_in_a_stall(method):
    hill = Hill(slope=lambda x: np.array([1.0, 0.0]), n_params=2)
    record = fit(hill, 0, 0, method=method)
    assert record.details["status"] == "stalled"
    assert record.value == 0


def test_a_ridge_step_shrinks_until_it_gains():
    hill = Hill()
    run = run_at(hill, 0.1)
    # This curvature promises a long slope, so both the step and its correction overshoot.
    flat = Curvature(run.value, -run.theta, np.array([[1e-6]]), np.eye(1))
    assert follow_ridge(hill, run, flat, 4.0) > 0
    assert abs(run.theta) < 0.1


@pytest.mark.parametrize("radius", [4.0, 0.1], ids=["step", "correction"])
def test_a_ridge_step_ends_where_there_is_a_score(radius):
    hill = with_hole("slope", np.nan, edge=0.5)
    run = run_at(hill, 1)
    follow_ridge(hill, run, hill.curvature(run.theta), radius)
    assert 0.5 <= run.theta < 1


def test_a_ridge_step_is_short_where_standard_errors_are_huge():
    hill = Hill(lambda x: -((x - 100) ** 2) / 2e4, lambda x: (100 - x) / 1e4, lambda x: 1e-4 + 0 * x)
    run = run_at(hill, 0)
    follow_ridge(hill, run, hill.curvature(run.theta), 4.0)
    assert hill.scored[1] == pytest.approx(3)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "scoring"])
@pytest.mark.parametrize(
    ("hill", "start"),
    [(peak, 0.02), (peak, 0.05), (lambda: with_hole("height", np.inf, -0.01, peak()), 0.05)],
    ids=["near", "far", "beside a pole"],
)
def test_every_method_climbs_a_peak_that_newton_overshoots(method, hill, start):
    record = fit(hill(), start, method=method)
    assert record.converged
    assert record.theta == pytest.approx(0, abs=1e-4)
    assert (np.diff([run_at(hill(), start).value, *record.history]) >= 0).all()


@pytest.mark.parametrize("method", ["newton", "steepest", "coordinate", "secant"])
def test_optimizers_climb_out_of_a_convex_stretch(method):
    assert np.abs(fit(twin_peaks(), 0.1, method=method).theta) == pytest.approx(1, abs=1e-4)


@dataclass
class Lasso(KinkedProblem):
    """-(x - centre)^2 / 2 - |x|. EM goes `stride` times the way, and the information is said to be `bend`."""

    centre: float
    stride: float = 1.0
    bend: float = 1.0

    kinked, frozen, handover = np.array([True]), np.array([False]), 0.5

    def objective(self, thetas):
        return -((thetas - self.centre) ** 2 / 2 + np.abs(thetas)).sum(axis=1)

    def em_step(self, thetas):
        top = self.centre - np.clip(self.centre, -1, 1)
        return self.objective(thetas), thetas + self.stride * (top - thetas)

    def score(self, theta):
        pull = self.centre - theta
        slope = pull - np.where(theta == 0, np.clip(pull, -1, 1), np.sign(theta))
        return float(self.objective(theta[None])[0]), slope

    def dropped(self, theta):
        return theta == 0

    def renew(self, theta):
        pass

    def information(self, theta):
        return np.array([[self.bend]]), np.eye(1)

    def score_scale(self):
        return np.ones(1)


def climbed(problem, start, by_newton, maxiter=1):
    run = run_at(problem, start)
    ActiveSetClimb(problem, run, maxiter, tol=1e-8, warm=False).finish(by_newton)
    return run


def test_a_penalised_em_step_is_halved_until_it_gains():
    # The maximum is at 10, and the trials are 2, 6.5, 8.75 and 9.875.
    assert climbed(Lasso(11, stride=9), 11, by_newton=False).theta == 9.875


@pytest.mark.parametrize("bend", [0.4, 1e-9, -1.0])
def test_a_penalised_newton_step_gains_whatever_the_information(bend):
    assert abs(climbed(Lasso(11, stride=0, bend=bend), 9, by_newton=True).theta - 10) < 1


def test_a_penalised_newton_step_goes_by_the_size_of_a_negative_information():
    assert climbed(Lasso(11, stride=0, bend=-2), 9, by_newton=True).theta == pytest.approx(9.5)


def test_a_penalised_newton_step_stops_at_the_kink():
    run = climbed(Lasso(0.5, stride=0), 1, by_newton=True)
    assert (run.theta, run.status) == (0, "converged")


def test_a_penalised_climb_that_gets_nowhere_has_stalled():
    # Only EM can move a parameter from its kink, and this EM does not.
    run = climbed(Lasso(3, stride=0), 0, by_newton=True, maxiter=100)
    assert (run.status, run.details["kkt"]) == ("stalled", 2)

"""A user's steps as the engine sees them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.newton import Metric
from emstats.engine.problem import Curvature, Pool, Problem, Starts
from emstats.engine.progress import tick
from emstats.engine.record import rounding
from emstats.errors import DataError, FitError, list_names
from emstats.models.custom import differences
from emstats.models.custom.space import Space

# What arithmetic raises outside its domain. NumPy's LinAlgError is a ValueError.
_OUTSIDE = (ArithmeticError, ValueError)
_PILOT_STEPS = 50
# A numerical Hessian costs twice the square of the number of parameters in log-likelihoods.
_FEW_PARAMETERS = 20


class DescentError(FitError):
    """The user's step lowered the log-likelihood."""


def checked(value: Any, shape: tuple[int, ...], method: str) -> Array:
    """What the user's `method` returned, as numbers of the given shape."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        value = None
    if value is None or array.squeeze().shape != tuple(size for size in shape if size != 1):
        wanted = f"an array of shape {shape}" if shape else "one number, the sum over the data"
        found = "no numbers" if value is None else f"shape {array.shape}"
        raise DataError(f"{method} must return {wanted}, but returned {found}.")
    return array.reshape(shape)


@dataclass(frozen=True)
class CustomProblem(Problem):
    """`start` is the user's own. With `strict`, a step that lowers the likelihood is an error."""

    model: Any
    space: Space
    start: Array
    strict: bool = True

    default_starts = 9
    advice = "Check that e_step and m_step give finite values within the bounds, or try other start_params."

    def __post_init__(self) -> None:
        k = len(self.start)
        vars(self).update(n_params=k, size=self.model.nobs, newton_is_affordable=k <= _FEW_PARAMETERS)

    def _at(self, theta: Array, function: Callable[[Array], Any], shape: tuple[int, ...] = ()) -> Any:
        """A function of the user's parameters, or NaN where extrapolation has left its domain."""
        tick()
        params = self.space.to_params(theta)
        try:
            with np.errstate(all="ignore"):
                return function(params) if np.isfinite(params).all() else np.full(shape, np.nan)
        except DataError:
            raise
        except _OUTSIDE:
            return np.full(shape, np.nan)

    def _loglike(self, params: Array) -> float:
        return float(checked(self.model.loglike(params), (), "loglike"))

    def _value(self, theta: Array) -> float:
        return float(self._at(theta, self._loglike))

    def _update(self, params: Array) -> Array:
        expected = self.model.e_step(params.copy())
        if not self.model.defines_method("m_step"):
            return self._raise_q(self.space.to_theta(params), expected)
        update = self.model.m_step(expected)
        if update is None:
            raise DataError("m_step returned None. It must return the new parameters.")
        return self.space.to_theta(self.space.read(update, "The value of m_step"))

    def _raise_q(self, theta: Array, expected: Any) -> Array:
        """Generalised EM: one Newton step on Q, shortened until it gains."""

        def q(point: Array) -> float:
            return float(self._at(point, lambda params: checked(self.model.q(params, expected), (), "q")))

        value = q(theta)
        steps = self._steps(q, theta, value)
        gradient = differences.slopes(q, theta, steps) * steps
        information = -differences.hessian(q, theta, value, steps) * np.outer(steps, steps)
        if not np.isfinite(information).all():
            return np.full(len(theta), np.nan)
        step = Metric.of(information).solve(gradient) * steps
        step /= max(1.0, np.abs(step[self.space.bounded]).max(initial=0.0) / 3)
        trials = (theta + step / 2**halvings for halvings in range(50))
        return next((trial for trial in trials if q(trial) >= value - rounding(value)), theta)

    def _steps(self, function: Callable[[Array], float], theta: Array, value: float) -> Array:
        return differences.find_steps(function, theta, value, np.where(self.space.bounded, 1 / 16, np.inf))

    def try_out(self, theta: Array) -> None:
        """Call the user's methods unguarded at a start, where an exception is a mistake to be seen."""
        params, model = self.space.to_params(theta), self.model
        with np.errstate(all="ignore"):
            if not np.isfinite(value := self._loglike(params.copy())):
                raise DataError(f"loglike is {value} at start_params. Start inside the parameter space.")
            if not model.defines_method("m_step"):
                model.q(params.copy(), model.e_step(params.copy()))
            if model.defines_method("loglikeobs"):
                self._terms(params.copy())
            if model.defines_method("complete_score"):
                self._complete_score(params, params)
                self._louis_matrices(params)
            self._update(params)

    def calibrated(self) -> "CustomProblem":
        """The problem in units of the spread of one observation, measured near a maximum."""
        theta, value = self.start, self._value(self.start)
        for _ in range(0 if self.space.bounded.all() else _PILOT_STEPS):
            update = self._at(theta, self._update, theta.shape)
            reached = self._value(update)
            if not 1e-2 < reached - value < np.inf:
                break
            theta, value = update, reached
        # A parameter on which the likelihood does not depend keeps its own units.
        widths = 20 * np.sqrt(self.size) * self._steps(self._value, theta, value)
        space = self.space.rescaled(theta, np.where(widths < 1e80, widths, 1.0))
        return replace(self, space=space, start=space.to_theta(self.space.to_params(self.start)))

    def objective(self, thetas: Array) -> Array:
        return np.array([self._value(theta) for theta in thetas])

    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        values, updates = self.objective(thetas), np.full(thetas.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(values)):
            updates[row] = self._at(thetas[row], self._update, (self.n_params,))
        return values, updates

    def on_descent(self, iteration: int, before: float, after: float) -> None:
        # The allowance is for an M-step that is itself solved numerically.
        if self.strict and not after >= before - 1e-7 - 1e-11 * abs(before):
            step = "m_step" if self.model.defines_method("m_step") else "q"
            raise DescentError(
                f"The EM step lowered the log-likelihood at iteration {iteration}, from {before:.10g} to "
                f"{after:.10g}, which a correct one cannot do. Check that e_step, {step} and loglike are of "
                "one model, and that loglike is not finite outside its parameter space (or set bounds)."
            )

    def check_step(self, theta: Array, iteration: int) -> None:
        """Take one more EM step, since Newton's finish would hide one that leads elsewhere."""
        (value,), (update,) = self.em_step(theta[None])
        if np.isfinite(update).all():
            self.on_descent(iteration, value, self._value(update))

    def explain_failure(self, maxiter: int) -> str:
        """Retrace plain EM from the start, to say where it leaves the parameter space."""
        theta, where = self.start, ""
        for iteration in range(1, maxiter + 1):
            theta = self._at(theta, self._update, theta.shape)
            if not np.isfinite(self._value(theta)):
                where = f" at iteration {iteration}"
                break
        return f"The EM step{where} led outside the parameter space. {self.advice}"

    def _complete_score(self, params: Array, given: Array) -> Array:
        score = self.model.complete_score(params.copy(), self.model.e_step(given.copy()))
        return checked(score, params.shape, "complete_score")

    def _louis_matrices(self, params: Array) -> Array:
        """The complete-data information, and the variance of the score if the user has written it."""
        expected, shape = self.model.e_step(params.copy()), (self.n_params,) * 2
        names = [
            name for name in ("complete_information", "score_variance") if self.model.defines_method(name)
        ]
        return np.array([checked(getattr(self.model, n)(params.copy(), expected), shape, n) for n in names])

    def score(self, theta: Array) -> tuple[float, Array]:
        value = self._value(theta)
        if not np.isfinite(value):
            return value, np.full(self.n_params, np.nan)
        if self.model.defines_method("complete_score"):
            score = self._at(theta, lambda params: self._complete_score(params, params), theta.shape)
            return value, score * self.space.slope(theta)
        return value, differences.slopes(self._value, theta, self._steps(self._value, theta, value))

    def curvature(self, theta: Array) -> Curvature:
        value = self._value(theta)
        if not np.isfinite(value):
            unknown = np.full((self.n_params,) * 2, np.nan)
            return Curvature(value, unknown[0], unknown, unknown)
        return (
            self._louis(theta)
            if self.model.defines_method("complete_score")
            else self._numerical(theta, value)
        )

    def own_information(self, theta: Array) -> Array:
        """The diagonal of the observed information, without the many evaluations that the rest takes."""
        if self.model.defines_method("complete_score"):
            return np.diag(self.curvature(theta).observed)
        value = self._value(theta)
        steps = self._steps(self._value, theta, value)
        return -np.array([differences.bend(self._value, theta, value, s) for s in np.diag(steps)]) / steps**2

    def _numerical(self, theta: Array, value: float) -> Curvature:
        steps = self._steps(self._value, theta, value)
        observed = -differences.hessian(self._value, theta, value, steps)
        return Curvature(value, differences.slopes(self._value, theta, steps), observed, observed)

    def _louis(self, theta: Array) -> Curvature:
        (value, score), slope = self.score(theta), self.space.slope(theta)
        matrices = self._at(theta, self._louis_matrices, (2, self.n_params, self.n_params))
        complete, *variance = matrices * np.outer(slope, slope)
        if not variance:
            # The variance of the score is its derivative in the parameters of the E-step (Oakes).
            params = self.space.to_params(theta)

            def shifted(point: Array) -> Array:
                return self._at(point, lambda given: self._complete_score(params, given), theta.shape)

            variance = [
                differences.slopes(shifted, theta, self._steps(self._value, theta, value) / 8) * slope
            ]
        observed = complete - variance[0] - np.diag(score * self.space.curvature(theta))
        return Curvature(value, score, (observed + observed.T) / 2, complete)

    def check_derivatives(self, theta: Array) -> None:
        """Refuse complete-data derivatives that are not those of `loglike`."""
        with np.errstate(all="ignore"):
            own, numerical = self._louis(theta), self._numerical(theta, self._value(theta))
        scale = np.sqrt(np.maximum(np.abs(np.diag(numerical.observed)), 1e-2))
        gaps = {
            "complete_score": np.abs(own.score - numerical.score) / (scale + np.abs(numerical.score)),
            "complete_information less the variance of the score": np.max(
                np.abs(own.observed - numerical.observed) / np.outer(scale, scale), axis=0
            ),
        }
        for what, gap in gaps.items():
            if wrong := [name for name, size in zip(self.space.names, gap, strict=True) if size > 5e-3]:
                raise DataError(
                    f"{what} disagrees with the numerical derivatives of loglike in {list_names(wrong)}. "
                    "Correct it, or remove the complete-data methods to get numerical standard errors."
                )

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        drawn = self._drawn(self.start, count - 1, rng)
        return Starts(np.array([self.start, *drawn.thetas]), ["start_params", *drawn.kinds])

    def restarts(self, pool: Pool, count: int, rng: np.random.Generator) -> Starts:
        return self._drawn(pool.thetas[0], count, rng)

    def _drawn(self, theta: Array, count: int, rng: np.random.Generator) -> Starts:
        if self.model.defines_method("random_start"):
            drawn = (self.space.read(self.model.random_start(rng), "random_start") for _ in range(count))
            return Starts(np.array([self.space.to_theta(params) for params in drawn]), ["random"] * count)
        thetas = []
        # Up to ten times the spread of one observation, or twice a unit of log or logit.
        widths = np.where(self.space.bounded, 2.0, 10.0) ** rng.random((count, 1))
        for shift in widths * rng.normal(size=widths.shape):
            trials = (theta + shift / 2**halvings for halvings in range(20))
            thetas.append(next((trial for trial in trials if np.isfinite(self._value(trial))), theta))
        return Starts(np.array(thetas), ["perturbed"] * count)

    def _terms(self, params: Array) -> Array:
        return checked(self.model.loglikeobs(params), (int(self.size),), "loglikeobs")

    def unit_scores(self, theta: Array) -> tuple[Array, Array]:
        self.model.require_method("loglikeobs", "This option needs a score for each observation")
        steps, shape = self._steps(self._value, theta, self._value(theta)), (int(self.size),)
        return differences.slopes(lambda t: self._at(t, self._terms, shape), theta, steps), np.ones(shape)

    def resample(self, rng: np.random.Generator) -> Problem:
        self.model.require_method("resample", "The bootstrap needs a way to draw new data")
        model = self.model.resample(rng)
        if not isinstance(model, type(self.model)):
            raise DataError(
                f"resample must return a {type(self.model).__name__}, not {type(model).__name__}."
            )
        return replace(self, model=model, strict=False)

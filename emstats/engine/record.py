"""The options of a fit, and the record of how it went."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emstats._typing import Array, Seed
from emstats.engine.policy import THOROUGH, Policy
from emstats.engine.problem import Curvature, Thinness
from emstats.errors import DataError, check_choice, check_count
from emstats.records import saved

METHODS = (
    *("em", "plain_em", "variational", "newton", "scoring"),
    *("bfgs", "cg", "steepest", "coordinate", "secant"),
)
MAXITER = 2000
TOL = 1e-9
_VALID = {"running", "settled", "converged", "maxiter", "unfinished", "stalled", "creeping", "screened out"}


@saved("fit_options", "method n_starts maxiter tol prior constraints")
@dataclass(frozen=True)
class FitOptions:
    """How to search and when to stop. `tol` bounds score' information^-1 score.

    `prior` is a number of imaginary rows. It and any `constraints` are for the model, which builds them
    into its problem. `neighbours` are fits for `Problem.borrowed`.
    """

    method: str = "em"
    n_starts: int | None = None
    maxiter: int = MAXITER
    tol: float = TOL
    rng: Seed = 0
    n_jobs: int | None = None
    progress: bool | None = None
    prior: float = 0.0
    constraints: Any = None
    neighbours: tuple[Any, ...] = ()
    policy: Policy = THOROUGH

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_count("maxiter", self.maxiter, least=0)
        if self.n_starts is not None:
            check_count("n_starts", self.n_starts, most=100_000)
        if self.n_jobs is not None and not (np.ndim(self.n_jobs) == 0 and self.n_jobs == -1):
            check_count("n_jobs", self.n_jobs)
        if not isinstance(self.tol, numbers.Real) or not self.tol >= 0:
            raise DataError(f"tol must be a number of at least 0, not {self.tol!r}.")


def shows_progress(progress: bool | None, disp: object) -> bool | None:
    """`progress`, which may be given under statsmodels' name."""
    return progress if progress is not None or disp is None else bool(disp)


def generator(rng: Seed) -> np.random.Generator:
    """A NumPy generator from a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DataError(f"rng must be a non-negative integer or a numpy Generator, not {rng!r}.") from error


def rounding(value: Any) -> Any:
    """The change in an objective of this size that rounding alone can cause."""
    return 2e-14 * (np.abs(value) + 100)


@dataclass
class Run:
    """One start's way uphill. `history` holds the objective after each iteration."""

    theta: Array
    value: float
    kind: str = "given"
    status: str = "running"
    history: list[float] = field(default_factory=list)
    # Iterations spent choosing this start, on a sample or before another method took over.
    screening: int = 0
    curvature: Curvature | None = None
    details: dict[str, Any] = field(default_factory=dict)
    thin: Thinness | None = None
    # The run that this one met, and stopped for.
    leader: "Run | None" = None

    @property
    def merit(self) -> tuple[bool, float]:
        """What runs are ranked by: soundness, then the objective less what thinness may have added."""
        return (False, self.value - self.thin.allowance) if self.thin else (True, self.value)

    @property
    def end(self) -> "Run":
        """The run whose fate this one shares."""
        return self if self.leader is None else self.leader.end

    @property
    def failed(self) -> bool:
        return self.status not in _VALID

    def begin_again(self) -> None:
        """Forget the way so far, before going on with other rows or by another method."""
        self.screening += len(self.history)
        self.value, self.history, self.curvature = -np.inf, [], None

    def move(self, theta: Array, value: float) -> None:
        """Record an accepted step."""
        self.theta, self.value, self.curvature = theta, self.recorded(value), None
        self.history.append(self.value)

    def recorded(self, value: float) -> float:
        """`value`, except that a fall within rounding is recorded as no change."""
        return self.value if self.value - rounding(self.value) <= value < self.value else float(value)


@saved("fit_record", "theta value converged method history starts details")
@dataclass(frozen=True)
class FitRecord:
    """The estimate, and how the search arrived at it. `starts` has one entry per column of a table."""

    theta: Array
    value: float
    converged: bool
    method: str
    history: Array
    starts: dict[str, list[Any]]
    details: dict[str, Any]
    curvature: Curvature | None = None

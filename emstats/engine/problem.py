"""What the engine asks of a model.

Parameters are unconstrained vectors `theta`, in units in which 1 is a large change. `thetas` is a
batch of them, one per row, so that many starts cost one array operation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError


class Curvature(NamedTuple):
    """The objective at one point with its gradient, and two information matrices.

    `observed` is minus the Hessian. `complete` is what it would be were nothing latent; a problem
    that does not know it repeats `observed`.
    """

    value: float
    score: Array
    observed: Array
    complete: Array


class Starts(NamedTuple):
    """Starting points, one per row, with the name of the rule that made each."""

    thetas: Array
    kinds: list[str]


class Pool(NamedTuple):
    """Local maxima, one per row and best first, with each one's chance of being restarted from."""

    thetas: Array
    chances: Array


class Thinness(NamedTuple):
    """Why a maximum is too thin to believe, and how much of its objective may be owed to that."""

    allowance: float
    reason: str


class Ascent(ABC):
    """What EM and a line search need of an objective."""

    @abstractmethod
    def objective(self, thetas: Array) -> Array:
        """The objective of each row of `thetas`."""

    @abstractmethod
    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        """The objective at `thetas`, and their EM updates: NaN where a start has collapsed.

        An update need only point uphill. The engine shortens it until the objective does not fall.
        """

    @abstractmethod
    def score(self, theta: Array) -> tuple[float, Array]:
        """The objective and its gradient."""

    def on_descent(self, iteration: int, before: float, after: float) -> None:  # noqa: B027
        """Called when a full EM update lowered the objective, before the engine shortens it."""


class Problem(Ascent):
    """An objective whose highest maximum is to be found. No method changes the problem."""

    n_params: int
    # How many of them constraints take away.
    n_constraints: int = 0
    # Rows that one pass reads, and the total weight of the independent units.
    n_rows: int = 1
    size: float = 1.0
    # The starts that must agree before a search ends. 1 says that there is only one maximum.
    default_starts: int = 1
    # The rows of the first sample on which starts are run.
    sample_rows: int = 1200
    # Whether one `curvature` costs no more than some tens of EM steps.
    newton_is_affordable: bool = True
    # Whether the covariates of one row can set the units of theta.
    can_have_far_rows: bool = False
    # What a user might do when no start succeeds, and when the objective is finite at none.
    advice: str = "Try other start_params."
    start_advice: str = "Try other start_params."

    @property
    def in_memory(self) -> bool:
        """If not, every evaluation reads the rows, and it is their number that counts."""
        return True

    @property
    def cost(self) -> float:
        """The work of one EM step from one start: about the rows times the parameters."""
        return float(self.n_rows * self.n_params)

    @abstractmethod
    def curvature(self, theta: Array) -> Curvature:
        """The objective, its gradient and the information."""

    def rough_curvature(self, theta: Array) -> Curvature:
        """The same, except that the information need only be good enough for a first step."""
        return self.curvature(theta)

    @abstractmethod
    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        """`count` starting points, the most dependable first."""

    def restarts(self, pool: Pool, count: int, rng: np.random.Generator) -> Starts:
        """`count` starting points that might improve on the local maxima in `pool`."""
        return self.starts(count, rng)

    def borrowed(self, neighbour: Any, rng: np.random.Generator) -> Starts:
        """Starting points from the fit of a like model to the same rows."""
        return Starts(np.empty((0, self.n_params)), [])

    def levelled(self) -> "Problem | None":
        """A stricter problem on the same rows with fewer poor maxima, if there is one."""
        return None

    def as_neighbour(self, theta: Array) -> Any:
        """A fit of this problem, as the `borrowed` of a like one takes it."""
        return theta

    def sample(self, rows: int, rng: np.random.Generator, guide: Array | None = None) -> "Problem":
        """The problem on about `rows` rows, or itself. It favours rows that `guide` fits badly."""
        return self

    def collapsed(self, thetas: Array) -> Array:
        """Whether each point is on its way to an infinite objective, and so no estimate."""
        return np.zeros(len(thetas), dtype=bool)

    def has_run_off(self, theta: Array) -> bool:
        """Whether a point is so far along a rising ridge that no maximum is in reach."""
        return False

    def creeps(self, theta: Array) -> bool:
        """Whether a point is near an edge of which the rows say too little for a climb to come to an end."""
        return False

    def thinness(self, thetas: Array) -> list[Thinness | None]:
        """For each maximum, why any sound one should be preferred to it, or None."""
        return [None] * len(thetas)

    def canonical(self, theta: Array) -> Array:
        """The equivalent point that is reported, where several describe one model."""
        return theta

    def relabelled(self, theta: Array) -> Array:
        """An estimate from a sample, relabelled to suit any known labels that the sample lacked."""
        return theta

    def reorder(self, curvature: Curvature, theta: Array, canonical: Array) -> Curvature | None:
        """The curvature at `canonical` from that at `theta`, or None if it must be computed anew."""
        return curvature if np.array_equal(theta, canonical) else None

    def align(self, theta: Array, reference: Array) -> Array:
        """The equivalent point whose labels best match those of `reference`."""
        return theta

    def nearest(self, theta: Array) -> Array:
        """The point that theta stands for, which differs from it only under constraints."""
        return theta

    def free_jacobian(self, theta: Array, jacobian: Array) -> Array:
        """That of the reported parameters, less its part in any direction that constraints forbid."""
        return jacobian

    def unit_scores(self, theta: Array) -> tuple[Array, Array]:
        """The score of each independent unit (parameters, units), and the units' weights."""
        raise DataError("This model has no per-row scores, which this option needs. Use the default.")

    def scorer(self, theta: Array) -> Callable[[Any], Array]:
        """For distant rows: what gives the weighted scores (parameters, units) of a partition."""
        raise NotImplementedError

    def score_products(self, theta: Array) -> Array:
        """The weighted sum of the outer products of the unit scores."""
        scores, weights = self.unit_scores(theta)
        return (scores * weights) @ scores.T

    def score_variance(self, theta: Array) -> Array:
        """The variance of the summed score. It differs from that sum if units have sampling weights."""
        return self.score_products(theta)

    def scoring_information(self, theta: Array) -> tuple[Array, str]:
        """The matrix for Fisher scoring, and what it is."""
        return self.score_products(theta), "empirical (outer product of scores)"

    def resample(self, rng: np.random.Generator) -> "Problem":
        """The problem on units drawn with replacement, in the same coordinates."""
        raise DataError("This model cannot be bootstrapped. Use another cov_type.")

    def idle_directions(self, theta: Array) -> Array:
        """Directions, one per column, on which no unit bears, as far as they show without `curvature`."""
        axes = np.eye(len(theta))
        return axes[:, self.objective(theta + axes) == self.objective(theta[None])]

    def variational_step(self, theta: Array) -> tuple[Array, float]:
        """The parameters that maximise the bound under the posterior at `theta`, and that bound."""
        raise DataError("method='variational' is for mixtures. Use method='em'.")

    def variational_start(self, rng: np.random.Generator) -> Starts:
        """One start from k-means responsibilities."""
        return self.starts(1, rng)

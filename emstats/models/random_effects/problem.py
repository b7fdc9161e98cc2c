"""The random-effects likelihood as the engine sees it.

theta is (beta, S, log sigma), where S is the symmetric root of sigma^2 Gamma. A singular one is then an
ordinary maximum in theta, to which Newton's method converges as fast as to any other. A Cholesky
factor would not do: it has a flat direction wherever a leading variance is zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Curvature, Pool, Problem, Starts
from emstats.errors import FitError
from emstats.models.mixed import matrices
from emstats.models.mixed.likelihood import Marginal, Point
from emstats.models.mixed.statistics import GroupStatistics


def split(theta: Array, p: int) -> tuple[Array, Array, float]:
    """The p coefficients, the symmetric matrix and the last entry."""
    return theta[:p], matrices.unpack(theta[p:-1]), theta[-1]


def join(beta: Array, matrix: Array, last: float) -> Array:
    return np.hstack([beta, matrices.pack(matrix), last])


def _theta(point: Point, root: Array) -> Array:
    """The point's beta and sigma with another root of Gamma."""
    return join(point.beta, root * np.exp(point.log_sigma), point.log_sigma)


def squaring_jacobian(theta: Array, p: int) -> Array:
    """d (beta, Gamma, log sigma) / d theta."""
    (_, root, log_sigma), jacobian = split(theta, p), np.eye(len(theta))
    basis = matrices.symmetric_basis(len(root))
    changes = np.vstack([basis @ root + root @ basis, [-2 * root @ root]])
    jacobian[p:-1, p:] = matrices.pack(changes).T * np.exp(-2 * log_sigma)
    return jacobian


@dataclass(frozen=True)
class RandomEffectsProblem(Problem):
    """`constant` restores the units of the data to the log-likelihood. `pilot` is a rough root of Gamma."""

    statistics: GroupStatistics
    reml: bool
    constant: float
    pilot: Array

    def __post_init__(self) -> None:
        groups = len(self.statistics.sizes)
        # Few or unequal groups can have several maxima. Very many have two at most in practice: one
        # near least squares, and one near the within-group fit.
        sizes = {"n_rows": groups, "size": groups, "default_starts": 8 if groups <= 2000 else 2}
        vars(self).update(sizes, n_params=self.p + len(matrices.pack(self.pilot)) + 1)

    @property
    def p(self) -> int:
        return len(self.statistics.within) - 1

    def at(self, theta: Array) -> Point:
        beta, root, log_sigma = split(theta, self.p)
        return Point(Marginal(self.statistics, root * np.exp(-log_sigma), self.reml), beta, log_sigma)

    def _jacobian(self, theta: Array) -> Array:
        return squaring_jacobian(theta, self.p)

    def _in_theta(self, theta: Array, information: Array, gradient: Array) -> Array:
        """An information matrix carried over to theta, given the gradient in Gamma."""
        jacobian, inner = self._jacobian(theta), slice(self.p, -1)
        carried = jacobian.T @ information @ jacobian
        carried[inner, inner] -= (
            2 * matrices.trace_products(np.eye(len(gradient)), gradient) * np.exp(-2 * theta[-1])
        )
        carried[-1] += 2 * matrices.along_basis(gradient) @ jacobian[inner]
        carried[:, -1] = carried[-1]
        return carried

    def objective(self, thetas: Array) -> Array:
        return np.array([self.at(theta).value for theta in thetas]) + self.constant

    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        values, updates = np.empty(len(thetas)), np.empty_like(thetas)
        for row, theta in enumerate(thetas):
            point = self.at(theta)
            best = point.marginal.profiled()
            values[row], updates[row] = point.value, _theta(best, best.expanded_root())
        return values + self.constant, updates

    def score(self, theta: Array) -> tuple[float, Array]:
        point = self.at(theta)
        return point.value + self.constant, point.score @ self._jacobian(theta)

    def curvature(self, theta: Array) -> Curvature:
        point = self.at(theta)
        observed = self._in_theta(theta, point.observed_information(), point.gradient)
        return Curvature(point.value + self.constant, point.score @ self._jacobian(theta), observed, observed)

    def scoring_information(self, theta: Array) -> tuple[Array, str]:
        point = self.at(theta)
        # Fisher's information about S vanishes at the boundary, where the gradient's push holds S there.
        push = matrices.square_root(-point.gradient)
        return self._in_theta(theta, point.expected_information(), -push @ push), "expected"

    def unit_scores(self, theta: Array) -> tuple[Array, Array]:
        return self._jacobian(theta).T @ self.at(theta).group_scores(), np.ones(self.n_rows)

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        noise = matrices.square_root(np.linalg.inv(self.statistics.grams.mean(axis=2)))
        roots = {"pilot": self.pilot, "small": noise / 10, "large": 3 * np.eye(len(noise))}
        kinds = list(roots)[:count]
        drawn = self._drawn(count - len(kinds), rng)
        thetas = [*(self._start(roots[kind]) for kind in kinds), *drawn.thetas]
        return Starts(np.array(thetas), kinds + drawn.kinds)

    def restarts(self, pool: Pool, count: int, rng: np.random.Generator) -> Starts:
        return self._drawn(count, rng)

    def _drawn(self, count: int, rng: np.random.Generator) -> Starts:
        q = len(self.pilot)
        factors = rng.normal(size=(count, q, q)) * np.exp(rng.uniform(-3, 1, (count, 1, q)))
        return Starts(np.array([self._start(matrices.symmetrized(f)) for f in factors]), ["random"] * count)

    def _start(self, root: Array) -> Array:
        return _theta(Marginal(self.statistics, root, self.reml).profiled(), root)

    def canonical(self, theta: Array) -> Array:
        beta, root, log_sigma = split(theta, self.p)
        is_positive = np.linalg.eigvalsh(root).min() >= 0
        return theta if is_positive else join(beta, matrices.symmetrized(root), log_sigma)

    def resample(self, rng: np.random.Generator) -> Problem:
        statistics = self.statistics.take(rng.integers(self.n_rows, size=self.n_rows))
        spread = np.linalg.eigvalsh(Marginal(statistics, self.pilot, False).gram[:-1, :-1])
        if spread.min(initial=np.inf) < 1e-10 * spread.max(initial=0.0):
            raise FitError("The groups drawn do not determine every coefficient.")
        return replace(self, statistics=statistics)


class UnsquaredProblem(RandomEffectsProblem):
    """The same with Gamma in place of S, which keeps the derivatives in Gamma at the boundary."""

    def at(self, theta: Array) -> Point:
        beta, gamma, log_sigma = split(theta, self.p)
        return super().at(join(beta, matrices.square_root(gamma) * np.exp(log_sigma), log_sigma))

    def _jacobian(self, theta: Array) -> Array:
        return np.eye(len(theta))

    def _in_theta(self, theta: Array, information: Array, gradient: Array) -> Array:
        return information

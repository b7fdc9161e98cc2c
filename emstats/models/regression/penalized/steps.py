"""The penalised M-step: coefficients by coordinate descent or LQA, then scales, then proportions.

A solver maximises gradient'd - d' gram d / 2 - sum_j (slopes_j |b_j| + ridge_j b_j^2 / 2) over
b = start + d. That penalty touches the true one at `start` and lies above it elsewhere.

References
----------
Friedman, Hastie and Tibshirani (2010), Regularization paths for generalized linear models via coordinate
descent, J. Stat. Softw. 33.
"""

from collections.abc import Callable

import numpy as np

from emstats._typing import Array
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.terms import FamilyStatistics
from emstats.models.mixture.membership import shorten, solve_ridged
from emstats.models.regression.penalized.objective import Objective

Solver = Callable[[Array, Array, Array, Array, Array], Array]

_SWEEPS = 30
# In standard errors: LQA never reaches zero by itself, so a coefficient this small may be put there.
_NEGLIGIBLE = 1e-3


def coordinate_descent(gram: Array, gradient: Array, start: Array, slopes: Array, ridge: Array) -> Array:
    """Sweeps of soft thresholding over the active set, each followed by a solve for the signs it found."""
    gram, gradient, b = gram + np.diag(ridge), gradient - ridge * start, start.copy()
    diagonal, thresholds = np.diag(gram), slopes.tolist()
    for _ in range(_SWEEPS):
        excess = np.where(b == 0, np.abs(gradient) - slopes, np.inf)
        # The strongest go first, which keeps their correlates from entering only to leave again.
        for j in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)].tolist():
            if thresholds[j] > 0 and diagonal[j] > 0:
                unpenalized = gradient[j] + diagonal[j] * b[j]
                new = (unpenalized - min(max(unpenalized, -thresholds[j]), thresholds[j])) / diagonal[j]
                gradient -= gram[j] * (new - b[j])
                b[j] = new
        active = np.flatnonzero((b != 0) | (slopes == 0))
        old = b[active]
        step = solve_ridged(gram[active[:, None], active], gradient[active] - slopes[active] * np.sign(old))
        crossing = (slopes[active] > 0) & (old * (old + step) < 0)
        fractions = np.where(crossing, -old / step, 1.0)
        fraction = fractions.min(initial=1.0)
        b[active] = np.where(crossing & (fractions == fraction), 0.0, old + fraction * step)
        gradient -= (b[active] - old) @ gram[active]
        if fraction == 1 and not ((b == 0) & (np.abs(gradient) > slopes + 1e-9 * np.sqrt(diagonal))).any():
            break
    return b


def local_quadratic(gram: Array, gradient: Array, start: Array, slopes: Array, ridge: Array) -> Array:
    """One ridge regression with the weights p'(|b|) / |b|. A coefficient at zero is left out of it."""
    gradient, b, diagonal = gradient.copy(), start.copy(), np.diag(gram)
    for j in np.flatnonzero((slopes > 0) & (np.abs(b) * np.sqrt(diagonal) < _NEGLIGIBLE) & (diagonal > 0)):
        # Near zero the weight divides by next to nothing, so the exact update of that one decides.
        unpenalized = gradient[j] + diagonal[j] * b[j]
        new = (unpenalized - np.clip(unpenalized, -slopes[j], slopes[j])) / (diagonal[j] + ridge[j])
        gradient -= gram[j] * (new - b[j])
        b[j] = new
    active = np.flatnonzero((b != 0) | (slopes == 0))
    weights = ridge[active] + slopes[active] / np.maximum(np.abs(b[active]), 1e-300)
    matrix = gram[active[:, None], active] + np.diag(weights)
    b[active] += solve_ridged(matrix, gradient[active] - weights * b[active])
    return b


SOLVERS: dict[str, Solver] = {"cd": coordinate_descent, "lqa": local_quadratic}


def penalized_shares(counts: Array, costs: Array) -> Array:
    """The proportions that maximise sum_k (counts_k log pi_k - costs_k pi_k).

    They are counts / (costs + m), at the m where they sum to 1. The sum is convex and falls in m,
    so Newton's method from the left rises to that root without passing it.
    """
    counts, costs = np.maximum(counts, 1e-100), costs - costs.min()
    multiplier = (counts - costs).max()
    for _ in range(200):
        shares = counts / (costs + multiplier)
        if (excess := shares.sum() - 1) < 1e-14:
            break
        multiplier += excess / (shares**2 / counts).sum()
    return shares / shares.sum()


class _Stepped(RegressionComponents):
    """Components whose M-step takes a given `step` in the coefficients, and fits the scales to it."""

    step: Array

    def _coefficient_steps(self, statistics: tuple[FamilyStatistics, ...]) -> list[Array]:
        return [self.step[None, group.coefficients] for group in self.layout.groups]


def _tangent(objective: Objective, theta: Array, shares: Array) -> tuple[Array, Array]:
    """The `slopes` and `ridge` of a solver."""
    ridge = np.maximum(objective.curvatures(theta, shares), 0)
    slopes = objective.slopes(theta, shares) - ridge * np.abs(theta)
    if not objective.penalty.selects:
        slopes[np.isfinite(slopes)] = 0
    count = objective.likelihood.layout.n_coefficients
    return slopes[:count], ridge[:count]


def coefficient_update(objective: Objective, theta: Array, complete: Array) -> Array:
    """Theta with the EM update of its coefficients, whose Gram matrix is part of the complete information."""
    count, update = objective.likelihood.layout.n_coefficients, theta.copy()
    gram, gradient = complete[:count, :count], objective.loglike(theta)[1][:count]
    tangent = _tangent(objective, theta, objective.shares(theta)[0])
    update[:count] = coordinate_descent(gram, gradient, theta[:count], *tangent)
    return update


def em_update(objective: Objective, theta: Array, solver: Solver) -> Array:
    """The EM update of theta, or NaN if a component has collapsed."""
    likelihood = objective.likelihood
    layout, membership = likelihood.layout, likelihood.membership
    _, statistics, mixing_statistics = likelihood.blocks.reduce(likelihood.mixture.statistics, theta[None])
    shares, jacobian = objective.shares(theta)
    own, mixing = likelihood.mixture.split(theta)
    start = theta[: layout.n_coefficients]
    step = solver(*objective.gram(statistics), start, *_tangent(objective, theta, shares)) - start
    components = _Stepped(layout, likelihood.units.response)
    components.step = step if all(group.family.is_least_squares for group in layout.groups) else shorten(step)
    target = components.maximize(own[None], statistics)[0]
    update = np.concatenate([np.where(objective.frozen[: len(own)], own, target), mixing])
    if len(mixing) and np.isfinite(update).all():
        costs = objective.costs(update) * (objective.given_shares is None)
        if membership.names is None:
            logs = np.log(penalized_shares(mixing_statistics[0], costs))
            update[len(own) :] = logs[1:] - logs[0]
        else:
            score, information = mixing_statistics
            update[len(own) :] += shorten(solve_ridged(information[0], score[0] - costs @ jacobian))
    return update

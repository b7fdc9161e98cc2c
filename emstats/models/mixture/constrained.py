"""A mixture's problem under linear constraints on its parameters.

Theta keeps all of its coordinates, and a point stands for its nearest on the constraints' surface. So the
engine, the models' own steps and the covariances need not know of the constraints.

References
----------
Aitchison and Silvey (1958), Maximum-likelihood estimation of parameters subject to restraints, Ann. Math.
Stat. 29.
Lange (1995), A gradient algorithm locally equivalent to the EM algorithm, JRSS B 57.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks, add
from emstats.engine.newton import Metric
from emstats.engine.problem import Curvature, Pool, Starts, Thinness
from emstats.inference.surface import Surface, along
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.problem import MixtureProblem

# The numberings of the components that are tried for a start, and for the fit without constraints.
_FEW_ORDERS, _MANY_ORDERS = 6, 120
# Of the latter, so many of the likeliest become starts.
_MOST_BORROWED = 24
# A step takes the information of one start at a time: it costs this many plain ones, and at least this.
_STEP_COST, _LEAST_COST = 6.0, 4e5


def _scores_along(normals: Array, scorer: Callable[[Any], Array], rows: Any) -> Array:
    return along(normals, scorer(rows).T).T


class ConstrainedProblem(MixtureProblem):
    """The problem `free`, on the `surface`."""

    def __init__(self, free: MixtureProblem, surface: Surface) -> None:
        vars(self).update(vars(free))
        self.free, self.surface = free, surface
        self.newton_is_affordable, self.n_constraints = True, surface.rank

    @property
    def cost(self) -> float:
        return max(_STEP_COST * self.free.cost, _LEAST_COST)

    def on_blocks(self, blocks: Blocks) -> "ConstrainedProblem":
        return ConstrainedProblem(self.free.on_blocks(blocks), self.surface)

    def nearest(self, theta: Array) -> Array:
        return self.surface.nearest(theta[None])[0]

    def objective(self, thetas: Array) -> Array:
        return self.free.objective(self.surface.nearest(thetas))

    def em_step(self, thetas: Array) -> tuple[Array, Array]:
        """One Newton step along the surface for the expected complete-data likelihood."""
        values, updates = np.full(len(thetas), -np.inf), np.full_like(thetas, np.nan)
        for start, theta in enumerate(self.surface.nearest(thetas)):
            if not np.isfinite(theta).all():
                continue
            of_rows = self.blocks.reduce(self.mixture.curvature, theta, True)
            values[start], score, information, _ = add(of_rows, self.prior and self.prior.curvature(theta))
            normals = self.surface.normals(theta, roughly=True)
            metric = Metric.of(self._within(normals, information))
            updates[start] = theta + metric.step(theta, along(normals, score))
        updates = self.surface.nearest(updates)
        updates[self.collapsed(updates)] = np.nan
        return values, updates

    def _within(self, normals: Array, information: Array) -> Array:
        """Its part along the surface. Across, it is `size`, as in any direction that the data determine."""
        return along(normals, along(normals, information).T) + self.size * normals.T @ normals

    def _normals(self, theta: Array) -> tuple[Array, Array]:
        """The point that theta stands for, and the surface's normals there."""
        point = self.nearest(theta)
        return point, self.surface.normals(point)

    def _score(self, normals: Array, score: Array, way_back: Array) -> Array:
        # A straight step leaves a curved surface, and this brings the next one back.
        return along(normals, score) + self.size * way_back

    def score(self, theta: Array) -> tuple[float, Array]:
        point, normals = self._normals(theta)
        value, score = self.free.score(point)
        return value, self._score(normals, score, point - theta)

    def curvature(self, theta: Array) -> Curvature:
        point, normals = self._normals(theta)
        value, score, observed, complete = self.free.curvature(point)
        bending = self.surface.bending(point, score)
        matrices = self._within(normals, observed + bending), self._within(normals, complete + bending)
        return Curvature(value, self._score(normals, score, point - theta), *matrices)

    def rough_curvature(self, theta: Array) -> Curvature:
        return self.curvature(theta)

    def free_jacobian(self, theta: Array, jacobian: Array) -> Array:
        return self.surface.free_jacobian(self.nearest(theta), jacobian)

    def unit_scores(self, theta: Array) -> tuple[Array, Array]:
        point, normals = self._normals(theta)
        scores, weights = self.free.unit_scores(point)
        return along(normals, scores.T).T, weights

    def scorer(self, theta: Array) -> Callable[[Any], Array]:
        point, normals = self._normals(theta)
        return partial(_scores_along, normals, self.free.scorer(point))

    def score_products(self, theta: Array) -> Array:
        point, normals = self._normals(theta)
        return self._within(normals, self.free.score_products(point))

    def score_variance(self, theta: Array) -> Array:
        point, normals = self._normals(theta)
        return self._within(normals, self.free.score_variance(point))

    def scoring_information(self, theta: Array) -> tuple[Array, str]:
        point, normals = self._normals(theta)
        information, name = self.free.scoring_information(point)
        return self._within(normals, information), name

    def variational_step(self, theta: Array) -> tuple[Array, float]:
        return super().variational_step(self.nearest(theta))

    def _bound_after(self, theta: Array, update: Array) -> float:
        return super()._bound_after(theta, self.nearest(update))

    def thinness(self, thetas: Array) -> list[Thinness | None]:
        return self._as_spread.thinness(self.surface.nearest(thetas))

    @cached_property
    def _as_spread(self) -> MixtureProblem:
        """The free problem, told how many parameters a component has left, and whether it can narrow."""
        components, problem = copy.copy(self.mixture.components), copy.copy(self.free)
        normals = self.surface.normals(self.surface.points[0])
        users = np.bincount(np.concatenate(components.indices))
        parts = [normals[:, positions[users[positions] == 1]] for positions in components.indices]
        taken = (int(np.linalg.matrix_rank(part, 1e-9)) for part in parts if part.size)
        components.n_own_params -= min(taken, default=0)
        own = components.has_own_spread
        if own.any() and len(self.surface.points) > 1:
            changes = np.diff(components.log_widths(self.mixture.split(self.surface.points)[0]), axis=0)
            varies = own & (np.abs(changes).max(axis=0) > 1e-9)
            if varies.sum() == own.sum() > 1 and np.ptp(changes[:, own], axis=1).max() < 1e-9:
                components.pooled_free_rows += components.free_rows * int(own.sum())
                varies[:] = False
            components.has_own_spread = varies
        problem.mixture = replace(self.mixture, components=components)
        return problem

    def _orders(self, most: int, rng: np.random.Generator) -> Array:
        """Numberings that keep each component's kind, the present one first: all, or `most` at random."""
        kinds = self.mixture.kinds
        places = [[k for k, other in enumerate(kinds) if other == kind] for kind in dict.fromkeys(kinds)]
        if math.prod(math.factorial(len(own)) for own in places) <= most:
            choices: list[Any] = list(itertools.product(*map(itertools.permutations, places)))
        else:
            choices = [places] + [[rng.permutation(own) for own in places] for _ in range(most - 1)]
        return np.array([np.concatenate(choice) for choice in choices])[:, np.argsort(np.concatenate(places))]

    def _numberings(self, theta: Array, most: int, rng: np.random.Generator) -> Array:
        """Any component of a start may be the one that a constraint is for. The likeliest come first."""
        points = self.surface.nearest(
            np.array([self.mixture.permute(theta, o) for o in self._orders(most, rng)])
        )
        values = np.nan_to_num(self.free.objective(points), nan=-np.inf)
        return points[np.unique(-values.round(6), return_index=True)[1]]

    def _placed(self, starts: Starts, rng: np.random.Generator) -> Starts:
        each = [self._numberings(theta, _FEW_ORDERS, rng) for theta in starts.thetas]
        chosen = [own[rng.integers(len(own)) if turn % 3 == 2 else 0] for turn, own in enumerate(each)]
        return Starts(np.array(chosen), starts.kinds)

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        return self._placed(self.free.starts(count, rng), rng)

    def restarts(self, pool: Pool, count: int, rng: np.random.Generator) -> Starts:
        return self._placed(self.free.restarts(pool, count, rng), rng)

    def levelled(self) -> None:
        return None

    def borrowed(self, neighbour: tuple[Mixture, Array], rng: np.random.Generator) -> Starts:
        """From the fit of the same model without constraints."""
        thetas = self._numberings(neighbour[1], _MANY_ORDERS, rng)[:_MOST_BORROWED]
        return Starts(thetas, ["unconstrained fit"] * len(thetas))

    def _rank(self, theta: Array, shares: Array) -> Array:
        """What numberings are ordered by. Constraints can make shares equal, and the rest then decide."""
        return np.concatenate([shares, self.surface.parametrization.to_params(theta)])

    def canonical(self, theta: Array) -> Array:
        """Components are put in order of share only as far as the constraints cannot tell them apart."""
        theta, kinds = self.nearest(theta), self.mixture.kinds
        best = theta, self.shares(theta)

        def attempt(theta: Array, shares: Array, order: Array) -> None:
            nonlocal best
            moved = self.mixture.permute(theta, order), shares[order]
            new, old = self._rank(*moved), self._rank(*best)
            is_ahead = (new > old)[~np.isclose(new, old, rtol=1e-8, atol=0)][:1].any()
            if is_ahead and self.surface.holds(moved[0]):
                best = moved

        # Constraints may allow two swaps together but neither alone. With many components, swaps must do.
        first = best
        for order in self._orders(_MANY_ORDERS, np.random.default_rng(0))[1:]:
            attempt(*first, order)
        for pair in map(list, itertools.combinations(range(len(kinds)), 2)):
            if kinds[pair[0]] == kinds[pair[1]]:
                order = np.arange(len(kinds))
                order[pair] = pair[::-1]
                attempt(*best, order)
        return self.nearest(best[0])

    def reorder(self, curvature: Curvature, theta: Array, canonical: Array) -> Curvature | None:
        return None

    def relabelled(self, theta: Array) -> Array:
        return self.nearest(self.free.relabelled(theta))

    def align(self, theta: Array, reference: Array) -> Array:
        aligned = self.free.align(theta, reference)
        return aligned if self.surface.holds(aligned) else theta

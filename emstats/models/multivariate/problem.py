"""What a mixture of normals adds to any mixture: gaps within a row, and rows that are all gap."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import add
from emstats.engine.problem import Curvature, Problem
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.search import maximize
from emstats.errors import FitError
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Expectation, Mixture
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.multivariate.components import NormalComponents
from emstats.models.multivariate.evaluation import NormalEvaluation, patterns_of
from emstats.models.multivariate.quadratic import QuadraticStep, suits_polynomials

_QUICK_ROWS = 1000
# Past this many parameters Newton's method is never used, and below it EM alone gets this many steps.
MOST_NEWTON_PARAMETERS, _PATIENCE = 600, 150


@dataclass(frozen=True)
class NormalMixture(Mixture):
    components: NormalComponents

    def quick_statistics(self, block: Block, thetas: Array, step: QuadraticStep) -> tuple:
        """The log-likelihood, then either the sums of the products or the ordinary statistics."""
        if suits_polynomials(block, self.components.size) and (found := step.sums(block)):
            return *found, None, None
        value, *statistics = self.statistics(block, thetas)
        return value, None, *statistics

    def curvature(self, block: Block, theta: Array) -> Curvature:
        curvature = super().curvature(block, theta)
        if not patterns_of(block, self.components.size):
            return curvature
        weights, own = block.to_rows(self.expect(block, theta[None]).posterior[0]), self.components.n_params
        observed = curvature.observed.copy()
        observed[:own, :own] -= self.components.whiten(block, theta[None, :own]).hidden_information(weights)
        return curvature._replace(observed=observed)

    def _score_variance(self, block: Block, expectation: Expectation) -> Array:
        # This is nearly all the cost of Louis' identity, and a row whose label is certain adds nothing.
        uncertain = np.flatnonzero(np.partition(expectation.posterior[0], -2, axis=0)[-2] > 1e-18)
        if not uncertain.size:
            return np.zeros((self.n_params, self.n_params))
        block, evaluation = block.take(uncertain), expectation.evaluation
        assert isinstance(evaluation, NormalEvaluation)
        part = expectation._replace(
            evaluation=type(evaluation)(evaluation.normals, block, evaluation.indices),
            posterior=expectation.posterior[..., uncertain],
        )
        return super()._score_variance(block, part)

    def entropy(self, block: Block, theta: Array) -> tuple[float, float]:
        """A row with no response is no observation, so its label does not count."""
        if patterns_of(block, self.components.size):
            seen = ~np.isnan(block.columns["values"][: self.components.size]).all(axis=0)
            if not seen.any():
                return 0.0, 0.0
            block = block.take(np.flatnonzero(seen))
        return super().entropy(block, theta)


class NormalProblem(MixtureProblem):
    mixture: NormalMixture

    def _statistics(self, thetas: Array) -> tuple[Array, Any, Any]:
        own, mixing = self.mixture.split(thetas)
        is_plain = self.n_rows >= _QUICK_ROWS and not self.mixture.membership.names
        if not is_plain or (polynomials := self.mixture.components.polynomials(own)) is None:
            return super()._statistics(thetas)
        step = QuadraticStep(polynomials, self.mixture.membership.log_prior(Block({}, 1), mixing))
        value, sums, *statistics = self.blocks.reduce(self.mixture.quick_statistics, thetas, step)
        if sums is not None:
            moments = polynomials.moments(sums)
            statistics = add(tuple(statistics), (moments, moments.total))
        return value, statistics[0], statistics[1]


def climb(problem: Problem, options: FitOptions, start: Array | None) -> FitRecord:
    """`maximize`. Where Newton's method was thought too dear, it still finishes a fit on which EM crawls."""
    assert isinstance(problem, NormalProblem)
    in_reserve = not problem.newton_is_affordable and problem.n_params <= MOST_NEWTON_PARAMETERS
    if (
        not in_reserve
        or options.method != "em"
        or min(options.maxiter, options.policy.most_iterations) <= _PATIENCE
    ):
        return maximize(problem, options, start)
    first = maximize(problem, replace(options, maxiter=_PATIENCE), start)
    if first.converged:
        return first
    rest = replace(options, maxiter=options.maxiter - len(first.history))
    with_newton = copy.copy(problem)
    with_newton.newton_is_affordable = True
    try:
        last = maximize(with_newton, rest, first.theta)
    except FitError:
        # The leader was on its way to a spike, which only a search to the end passes over.
        return maximize(problem, options, start)
    if "thin" in last.details and "thin" not in first.details:
        return maximize(problem, options, start)
    history, starts = np.concatenate([first.history, last.history]), dict(first.starts)
    for column, value in (("llf", last.value), ("status", last.details["status"])):
        starts[column] = [
            value if best else old for best, old in zip(starts["best"], starts[column], strict=True)
        ]
    counts = {
        "iterations": len(history),
        **{key: first.details[key] for key in ("n_starts", "n_best", "in_doubt")},
    }
    return replace(last, history=history, starts=starts, details=last.details | counts)

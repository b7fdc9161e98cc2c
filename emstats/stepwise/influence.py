"""What each unit does to the third step's score by way of the first: through its estimates, and through D.

The steps are one set of estimating equations. With p the posterior and W the assignment, D solves
sum_i p_ic (1(W_i = s) - D_cs) = 0, and p moves with the first step's estimates. The assignments are held
fixed, since the correction is right for any rule of assignment once D is that of the rule.

References
----------
Bakk, Oberski and Vermunt (2014), Relating latent class assignments to external variables: standard errors
for correct inference, Polit. Anal. 22.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.problem import Curvature
from emstats.engine.progress import counted
from emstats.errors import DataError
from emstats.inference.covariance import Information, information_at
from emstats.limits import MAX_PARAMETERS
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.mixture.results import MixtureResults
from emstats.models.regression.penalized.likelihood import scale
from emstats.models.regression.penalized.results import PenalizedResults


def _plain(results: MixtureResults) -> tuple[MixtureProblem, Array, Array]:
    """The fit's problem, its estimate there, and F with F F' the inverse information."""
    model, estimate = results.model, results.estimate
    problem, parametrization = model.with_objective(model.problem_by_unit(), estimate.options)
    theta = parametrization.to_theta(estimate.params)
    information = information_at(problem, theta, None, parametrization.jacobian(theta))
    return cast(MixtureProblem, problem), theta, information.inverse


def _penalized(results: PenalizedResults) -> tuple[MixtureProblem, Array, Array]:
    """The same for the terms that were kept, since all of them may be too many, or collinear."""
    model, params = results.model, results.estimate.params
    scaling = scale(model.layout, model.membership_model, model.blocks(), model.endog_names)
    likelihood, theta = scaling.likelihood, scaling.parametrization.to_theta(params)
    # Coefficients come first in both.
    is_kept = params[: len(theta)] != 0
    if is_kept.sum() > results.nobs:
        raise DataError(
            f"three_step needs the first step's information, which {results.nobs:g} rows cannot give for "
            f"{is_kept.sum()} parameters. Use a penalty that drops terms, such as 'scad'."
        )
    problem, where = likelihood.restricted(likelihood.coefficients(is_kept).sum(axis=0) > 0)
    free = np.eye(len(where))[:, is_kept[where]]
    value, score, observed, complete = problem.curvature(theta[where])
    curvature = Curvature(value, score @ free, free.T @ observed @ free, free.T @ complete @ free)
    return problem, theta[where], free @ Information(curvature, free).inverse


class FirstStep:
    """A fit's units: their `weights`, their `assigned` classes (-1 without a response), and D as `errors`."""

    def __init__(self, results: MixtureResults) -> None:
        self.results, model = results, results.model
        mixture, parametrization = model.natural_mixture()
        theta, blocks = parametrization.to_theta(results.estimate.params), model.blocks()
        self.assigned = np.concatenate([modal for _, modal in blocks.gather(mixture.assignments, theta)])
        self.weights = np.concatenate([block.unit_weights for block in blocks.blocks])
        self.counts = np.concatenate([block.unit_counts for block in blocks.blocks])
        self.sampling_weights = self.weights / np.where(self.counts > 0, self.counts, 1.0)
        crossed = blocks.reduce(mixture.cross_table, theta)
        self.sizes = crossed.sum(axis=1)
        self.errors = crossed / np.maximum(self.sizes[:, None], 1e-300)

    def influence(self, sensitivity: Array) -> Array:
        """(parameters, units), given the derivatives of the third step's score in D."""
        estimate = self.results.estimate
        if estimate.k_params > MAX_PARAMETERS:
            raise DataError(
                f"three_step needs the first step's information, and its {estimate.k_params:,} parameters "
                f"are past the limit of {MAX_PARAMETERS:,}. Use a smaller model."
            )
        results = self.results
        problem, theta, root = (
            _penalized(results) if isinstance(results, PenalizedResults) else _plain(results)
        )
        # What a unit adds for certain membership of each class, by assignment. One with none adds nothing.
        effects = (sensitivity - (sensitivity * self.errors).sum(axis=2, keepdims=True)) / self.sizes[:, None]
        effects = np.pad(effects, [(0, 0), (0, 0), (0, 1)])
        influence, slopes = np.empty((len(effects), len(self.assigned))), np.zeros((len(effects), len(theta)))
        for block, units in _with_units(problem):
            influence[:, units], own = _direct(block, problem.mixture, theta, self.assigned[units], effects)
            slopes += own
        slopes = slopes @ root @ root.T
        for block, units in _with_units(problem):
            # The problem's scores, unlike the mixture's, keep to any constraints.
            influence[:, units] += slopes @ problem.on_blocks(Blocks([block])).unit_scores(theta)[0]
        return influence


def _with_units(problem: MixtureProblem) -> Iterator[tuple[Block, slice]]:
    end = 0
    for block in counted(problem.blocks.blocks):
        yield block, slice(end, end := end + block.n_units)


def _direct(
    block: Block, mixture: Mixture, theta: Array, assigned: Array, effects: Array
) -> tuple[Array, Array]:
    """The posterior mean of each unit's `effects`, and the derivative of their sum in theta.

    The derivative of a posterior mean is its covariance with the complete-data score.
    """
    expectation = mixture.expect(block, theta[None], "score")
    posterior, count = expectation.posterior[0], effects.shape[1]
    direct, is_assigned = np.zeros((len(effects), block.n_units)), assigned == np.arange(count)[:, None]
    for assignment, units in enumerate(is_assigned):
        direct[:, units] = effects[:, :, assignment] @ posterior[:, units]
    slopes = -block.weighted(direct) @ mixture.complete_scores(block, expectation, posterior).T
    for k, only in enumerate(np.eye(count)):
        scores = mixture.complete_scores(block, expectation, only[:, None] * posterior[k])
        slopes += effects[:, k, :count] @ (block.weighted(is_assigned) @ scores.T)
    return direct, slopes

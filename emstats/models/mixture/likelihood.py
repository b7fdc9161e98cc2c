"""A mixture's E-step, score and Louis information on one block, as statistics that add up.

References
----------
Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm, JRSS B 39.
Louis (1982), Finding the observed information matrix when using the EM algorithm, JRSS B 44.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.problem import Curvature
from emstats.engine.progress import tick
from emstats.models.mixture.block import Block, weighted_gram
from emstats.models.mixture.components import Components, Evaluation
from emstats.models.mixture.labels import agreeing_with_labels
from emstats.models.mixture.membership import Membership

# Posteriors below exp of this are 0: there exp is slow, and subnormal numbers slow every product after it.
_NEGLIGIBLE = -230.0
# Selecting units and evaluating them again costs about as much as the score products of this many parameters,
# and its overhead as much as this many units.
_SELECTION_COST, _SELECTION_UNITS = 40, 1000

C = TypeVar("C", bound=Components)


class Expectation(NamedTuple):
    """The E-step. `log_likelihood` is (starts, units) and `posterior` (starts, components, units)."""

    evaluation: Evaluation
    log_prior: Array
    log_likelihood: Array
    posterior: Array


@dataclass(frozen=True)
class Mixture(Generic[C]):
    """Components and a membership model. Theta holds the parameters of the former, then the latter."""

    components: C
    membership: Membership
    # Whether a component's share of the units is about the weight that it has among them.
    shares_give_sizes: ClassVar[bool] = True

    @property
    def n_params(self) -> int:
        return self.components.n_params + self.membership.n_params

    @property
    def kinds(self) -> list[Hashable]:
        """Components of equal kind can trade places, which one with known labels never can."""
        labelled = self.membership.n_labelled
        return [(kind, k) if k < labelled else kind for k, kind in enumerate(self.components.kinds)]

    @property
    def label_chances(self) -> Array:
        """P(label | component), (components, labels), up to a factor for each label. The last is for none."""
        count = self.components.n_components
        return np.hstack([np.eye(count), np.ones((count, 1))])

    def split(self, thetas: Array) -> tuple[Array, Array]:
        return thetas[..., : self.components.n_params], thetas[..., self.components.n_params :]

    def log_joint(
        self, block: Block, thetas: Array, purpose: str = "value"
    ) -> tuple[Evaluation, Array, Array]:
        """The evaluation, the log prior, and log p(unit, component)."""
        own, mixing = self.split(thetas)
        evaluation = self.components.evaluate(block, own, purpose)
        log_prior = self.membership.log_prior(block, mixing)
        joint = evaluation.log_kernel
        joint += log_prior + evaluation.log_constant
        if block.labels is not None:
            with np.errstate(divide="ignore"):
                joint += np.log(self.label_chances)[:, block.labels]
        return evaluation, log_prior, joint

    def expect(self, block: Block, thetas: Array, purpose: str = "value") -> Expectation:
        """The only E-step. With j_k = log p(unit, k) and p just above their largest,

            log-likelihood = p + log sum_k exp(j_k - p),   posterior_k = exp(j_k - p) / sum_k exp(j_k - p).

        `joint` (starts, components, units) becomes the posterior in place.
        """
        evaluation, log_prior, joint = self.log_joint(block, thetas, purpose)
        if joint.shape[1] == 1:
            return Expectation(evaluation, log_prior, joint[:, 0], np.ones_like(joint))
        peak = joint.max(axis=1, keepdims=True)
        # exp treats 0 apart, and a 0 at a random place in each unit makes it a third slower.
        peak += 1.0
        joint -= peak
        if joint.min(initial=0.0) > _NEGLIGIBLE:
            posterior = np.exp(joint, out=joint)
        else:
            posterior = np.exp(joint.clip(_NEGLIGIBLE, 0.0, out=joint), out=joint)
            posterior -= np.exp(_NEGLIGIBLE)
        mass = posterior.sum(axis=1, keepdims=True)
        posterior *= 1 / mass
        peak += np.log(mass, out=mass)
        return Expectation(evaluation, log_prior, peak[:, 0], posterior)

    def unit_log_likelihoods(self, block: Block, thetas: Array) -> Array:
        return self.expect(block, thetas).log_likelihood

    def objective(self, block: Block, thetas: Array) -> Array:
        return block.total(self.unit_log_likelihoods(block, thetas))

    def statistics(self, block: Block, thetas: Array) -> tuple:
        """The log-likelihood, and what the two M-steps need."""
        evaluation, log_prior, log_likelihood, posterior = self.expect(block, thetas, "step")
        weights = block.weighted(posterior)
        mixing = self.membership.statistics(block, log_prior, weights)
        return block.total(log_likelihood), evaluation.statistics(weights), mixing

    def maximize(self, thetas: Array, own_statistics: Any, mixing_statistics: Any) -> Array:
        own, mixing = self.split(thetas)
        updates = (
            self.components.maximize(own, own_statistics),
            self.membership.maximize(mixing, mixing_statistics),
        )
        return np.concatenate(updates, axis=1)

    def initialize(self, block: Block, responsibilities: Array) -> Array:
        if block.labels is not None:
            responsibilities = agreeing_with_labels(block, responsibilities, self.components.kinds)
        weights = block.weighted(responsibilities)
        parts = self.components.initialize(block, weights), self.membership.initialize(block, weights)
        return np.concatenate(parts, axis=1)

    def permute(self, theta: Array, order: Array) -> Array:
        own, mixing = self.split(theta)
        return np.concatenate([self.components.permute(own, order), self.membership.permute(mixing, order)])

    def with_copy(self, theta: Array, original: int, replaced: int) -> Array:
        """Theta with component `replaced` made a copy of `original`."""
        order = np.arange(self.components.n_components)
        order[replaced] = original
        return self.permute(theta, order)

    def score(self, block: Block, theta: Array) -> tuple[float, Array]:
        """By Fisher's identity, the posterior mean of the complete-data score."""
        return self._score(block, self.expect(block, theta[None], "score"))

    def _score(self, block: Block, expectation: Expectation) -> tuple[float, Array]:
        evaluation, log_prior, log_likelihood, posterior = expectation
        weights = block.weighted(posterior)
        parts = evaluation.score(weights[0]), self.membership.score(block, log_prior, weights)[0]
        return float(block.total(log_likelihood[0])), np.concatenate(parts)

    def _label_positions(self, k: int) -> Array:
        """Where the part of the complete-data score lies that only label k has."""
        width = self.membership.width
        mixing = self.components.n_params + (k - 1) * width + np.arange(width if k else 0)
        return np.concatenate([self.components.indices[k], mixing])

    def _label_scores(
        self, block: Block, expectation: Expectation, k: int, factor: Array, out: Array | None = None
    ) -> Array:
        """That part of the score, (positions, units), times a factor for each unit."""
        own = expectation.evaluation.unit_scores(k)
        scores = (
            np.empty((len(own) + (self.membership.width if k else 0), block.n_units)) if out is None else out
        )
        np.multiply(own, factor, out=scores[: len(own)])
        if k:
            np.multiply(self.membership.design(block), factor, out=scores[len(own) :])
        return scores

    def unit_scores(self, block: Block, theta: Array) -> Array:
        """The observed-data score of each unit, (parameters, units)."""
        expectation = self.expect(block, theta[None], "score")
        return self.complete_scores(block, expectation, expectation.posterior[0])

    def complete_scores(self, block: Block, expectation: Expectation, shares: Array) -> Array:
        """Each unit's complete-data score, summed over its labels with the weights `shares`."""
        scores = np.zeros((self.n_params, block.n_units))
        for k, share in enumerate(shares):
            if share.any():
                scores[self._label_positions(k)] += self._label_scores(block, expectation, k, share)
        design = self.membership.design(block) * shares.sum(axis=0)
        prior = np.exp(expectation.log_prior[0, 1:, None]) * design
        scores[self.components.n_params :] -= prior.reshape(self.membership.n_params, prior.shape[-1])
        return scores

    def score_products(self, block: Block, theta: Array) -> Array:
        scores = self.unit_scores(block, theta)
        return block.weighted(scores) @ scores.T

    def sampled_score_products(self, block: Block, theta: Array) -> Array:
        """A repeated unit adds its product once for each time, and a sampling weight comes in squared."""
        scores = self.unit_scores(block, theta)
        return block.weighted(scores * block.sampling_weights) @ scores.T

    def curvature(self, block: Block, theta: Array, labelled: bool = False) -> Curvature:
        """Louis: observed information = E[complete information] - Var[complete score].

        If `labelled`, the posterior is held, which leaves out the costly variance over the labels.
        """
        tick()
        expectation = self.expect(block, theta[None], "information")
        evaluation, log_prior, _, posterior = expectation
        own, weights = self.components.n_params, block.weighted(posterior[0])
        complete = np.zeros((self.n_params, self.n_params))
        complete[:own, :own] = evaluation.information(weights)
        complete[own:, own:] = self.membership.information(block, log_prior)[0]
        observed = complete.copy()
        observed[:own, :own] -= evaluation.hidden_information(weights)
        if labelled:
            return Curvature(*self._score(block, expectation), observed, complete)
        # A unit whose label is certain has no variance, and with many parameters is worth leaving out.
        doubtful = np.flatnonzero(np.count_nonzero(posterior[0] > 1e-18, axis=0) > 1)
        if len(doubtful) * (1 + _SELECTION_COST / self.n_params) + _SELECTION_UNITS >= block.n_units:
            observed -= self._score_variance(block, expectation)
        elif len(doubtful):
            part = block.take(doubtful)
            observed -= self._score_variance(part, self.expect(part, theta[None], "score"))
        return Curvature(*self._score(block, expectation), observed, complete)

    def _score_variance(self, block: Block, expectation: Expectation) -> Array:
        """The sum over units of the posterior variance of the complete-data score.

        With s_k the part that only label k has, and tau the posterior, block (k, j) is
        tau_k (1 - tau_k) s_k s_k' for j = k and -tau_k tau_j s_k s_j' otherwise. `means` stacks the
        tau_k s_k, (positions, units). Blocks of a parameter that components share are then added up.
        """
        root_weights = 1.0 if block.weights is None else np.sqrt(block.weights)
        posterior = expectation.posterior[0]
        positions = [self._label_positions(k) for k in range(len(posterior))]
        ends = np.cumsum([len(own) for own in positions])
        parts = [slice(end - len(own), end) for end, own in zip(ends, positions, strict=True)]
        means = np.empty((ends[-1], block.n_units))
        stacked = np.empty((ends[-1], ends[-1]))
        for k, (part, tau) in enumerate(zip(parts, posterior, strict=True)):
            own, earlier = (
                self._label_scores(block, expectation, k, tau * root_weights, means[part]),
                slice(part.start),
            )
            odds_against = np.maximum(1 - tau, 0) / np.maximum(tau, 1e-150)
            stacked[part, part] = weighted_gram(own, odds_against)
            stacked[part, earlier] = -(own @ means[earlier].T)
            stacked[earlier, part] = stacked[part, earlier].T
        places = np.concatenate(positions)
        entries = (places[:, None] * self.n_params + places).ravel()
        variance = np.bincount(entries, stacked.ravel(), self.n_params**2).reshape(self.n_params, -1)
        return (variance + variance.T) / 2

    def row_posterior(self, block: Block, theta: Array) -> Array:
        """(components, rows): a row of a group has the posterior of its group."""
        return block.spread(self.expect(block, theta[None]).posterior[0])

    def shares(self, block: Block, thetas: Array) -> Array:
        """The weighted sum of the units' prior probabilities, for one start or for each."""
        prior = np.exp(self.membership.log_prior(block, self.split(np.atleast_2d(thetas))[1]))
        sums = np.broadcast_to(prior, (*prior.shape[:2], block.n_units)) @ block.unit_weights
        return sums if thetas.ndim == 2 else sums[0]

    def chances_seen(self, blocks: Blocks, thetas: Array) -> Array:
        """(starts, components): the geometric mean, over the component's rows, of their chance to be seen."""
        return np.ones((len(thetas), self.components.n_components))

    def entropy(self, block: Block, theta: Array) -> tuple[float, float]:
        """The entropy of the posterior, and minus the log posterior of the likeliest labels."""
        posterior = self.expect(block, theta[None]).posterior[0]
        if (observed := self.components.observed_units(block)) is not None:
            # A unit with no response is no observation, so its label does not count.
            posterior = np.where(observed, posterior, 1.0)
        logs = np.log(np.maximum(posterior, 1e-300))
        return -float(block.total((posterior * logs).sum(axis=0))), -float(block.total(logs.max(axis=0)))

    def assignments(self, block: Block, theta: Array) -> tuple[Array, Array]:
        """The posterior, and the likeliest label of each unit, which is -1 if it has no response."""
        posterior = self.expect(block, theta[None]).posterior[0]
        modal, observed = posterior.argmax(axis=0), self.components.observed_units(block)
        return posterior, modal if observed is None else np.where(observed, modal, -1)

    def cross_table(self, block: Block, theta: Array) -> Array:
        """The weight of the units by component and by likeliest label."""
        posterior, modal = self.assignments(block, theta)
        return block.weighted(posterior) @ (modal[:, None] == np.arange(len(posterior)))

    def overlap(self, block: Block, thetas: Array) -> Array:
        """How much weight each component of the first start shares with each of the second."""
        first, second = self.expect(block, thetas).posterior
        return block.weighted(first) @ second.T

    def bound(self, block: Block, theta: Array, responsibilities: Array) -> float:
        """The evidence lower bound: E[log p(unit, label)] plus the entropy of the responsibilities."""
        joint = self.log_joint(block, theta[None])[2][0]
        terms = np.where(responsibilities > 0, responsibilities * joint, 0.0) + scipy.special.entr(
            responsibilities
        )
        return float(block.total(terms.sum(axis=0)))

    def divergence(self, block: Block, theta: Array, responsibilities: Array) -> float:
        """The Kullback-Leibler divergence of the responsibilities from the posterior."""
        joint = self.log_joint(block, theta[None])[2][0]
        log_ratio = np.log(responsibilities) - scipy.special.log_softmax(joint, axis=0)
        return float(
            block.total(np.where(responsibilities > 0, responsibilities * log_ratio, 0.0).sum(axis=0))
        )

    def bound_after(self, block: Block, theta: Array, new_theta: Array) -> float:
        """The bound at `new_theta` under the posterior at `theta`."""
        return self.bound(block, new_theta, self.expect(block, theta[None]).posterior[0])

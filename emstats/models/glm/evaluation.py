"""The regression components on one block: log-densities, and sums of their derivatives."""

from typing import NamedTuple

import numpy as np

from emstats._typing import Array, Numbers
from emstats.families import Family, Outcome, Terms
from emstats.models.glm.layout import FamilyGroup, Layout
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Evaluation

_MOST_PRODUCTS = 2_000_000
_MANY_ROWS = 2_000


def weighted_grams(block: Block, weights: Array) -> Array:
    """X' diag(w) X for each w along the last axis of `weights`, in one matrix product."""
    design = block.columns["design"]
    width, flat = len(design), weights.reshape(-1, block.n_rows)
    if weights.ndim == 3 and len(weights) > 1 and width**2 * block.n_rows <= 2 * _MOST_PRODUCTS:
        # Many starts share the products of pairs of columns.
        products, position = block.cached("products", lambda: _column_products(design))
        grams = (flat @ products.T)[:, position]
    else:
        grams = (flat[:, None] * design).reshape(-1, block.n_rows) @ design.T
    return grams.reshape(*weights.shape[:-1], width, width)


def _grams_of_shares(block: Block, shares: Array, mass: Array) -> Array:
    """The Gram matrices of one start's weights, which sum to the rows' own: the largest is what is left."""
    total = block.cached("gram", lambda: weighted_grams(block, block.row_weights))
    others = np.arange(mass.shape[1]) != mass[0].argmax()
    grams = np.empty((*mass.shape, *total.shape))
    grams[0, others] = weighted_grams(block, shares[0, others])
    grams[0, ~others] = total - grams[0, others].sum(axis=0)
    return grams


def _column_products(design: Array) -> tuple[Array, Array]:
    first, second = np.triu_indices(len(design))
    position = np.empty((len(design), len(design)), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return design[first] * design[second], position


def project(block: Block, values: Array) -> Array:
    """X' v for each v along the last axis of `values`."""
    design = block.columns["design"]
    return (values.reshape(-1, block.n_rows) @ design.T).reshape(*values.shape[:-1], len(design))


def _weighted_sum(weights: Array, values: Numbers) -> Array:
    if not isinstance(values, np.ndarray) or values.shape != weights.shape:
        values = np.broadcast_to(values, weights.shape)
    return (weights[..., None, :] @ values[..., None])[..., 0, 0]


def outcome_of(block: Block, family: Family, layout: Layout) -> Outcome:
    """The block's responses as `family` sees them."""
    lower, trials = block.columns["lower"], block.columns.get("trials", 1.0)
    has_zero = not all(other.has_predictor for other in layout.families)
    return block.cached(
        (family, has_zero), lambda: family.observe(lower, block.columns.get("upper", lower), trials, has_zero)
    )


def _zero_log_density(block: Block, layout: Layout) -> Array:
    lower = block.columns["lower"]
    upper = block.columns.get("upper", lower)
    # The range of a continuous response is open below, that of a count closed.
    closed = (lower == upper) | layout.groups[0].family.is_discrete
    return np.where((upper >= 0) & ((lower < 0) | (closed & (lower == 0))), 0.0, -np.inf)


class FamilyStatistics(NamedTuple):
    """For the M-step of one family's components. Arrays begin with (starts, members)."""

    gram: Array
    gradient: Array
    mass: Array
    extra_scores: tuple[Array, ...]
    extra_curvatures: tuple[Array | None, ...]


class _Part(NamedTuple):
    group: FamilyGroup
    outcome: Outcome
    eta: Array
    extras: list[Array]
    terms: Terms


class RegressionEvaluation(Evaluation):
    """See `Evaluation`."""

    def __init__(self, layout: Layout, block: Block, thetas: Array, purpose: str) -> None:
        self.layout, self.block, self.parts = layout, block, []
        for group in layout.groups:
            order = {"value": 0, "score": 1, "step": group.family.step_order, "information": 2}[purpose]
            outcome = outcome_of(block, group.family, layout)
            eta, extras = group.arguments(thetas, block.columns["design"], block.columns.get("offset"))
            self.parts.append(
                _Part(group, outcome, eta, extras, group.family.evaluate(outcome, eta, extras, order))
            )
        self.uniform = len(layout.groups[0].members) == len(layout.families)
        if self.uniform:
            log_density = self.parts[0].terms.value
        else:
            log_density = np.empty((len(thetas), len(layout.families), block.n_rows))
            log_density[:] = block.cached("zero", lambda: _zero_log_density(block, layout))
            for part in self.parts:
                log_density[:, part.group.members] = part.terms.value
        self.log_kernel = block.to_units(log_density)

    def _own(self, weights: Array, group: FamilyGroup) -> Array:
        """The weights of the rows in the components of one family."""
        return self.block.to_rows(weights if self.uniform else weights[..., group.members, :])

    def _gram(self, weights: Array, mass: Array, working: Numbers) -> Array:
        if np.shape(working)[-1:] not in ((), (1,)):
            return weighted_grams(self.block, weights * working)
        whole = self.uniform and len(weights) == 1 and self.block.n_rows > _MANY_ROWS
        gram = _grams_of_shares(self.block, weights, mass) if whole else weighted_grams(self.block, weights)
        return gram * np.asarray(working)[..., None]

    def _gradient(self, weights: Array, group: FamilyGroup, terms: Terms) -> Array:
        """In the coefficients, (starts, members, predictors x columns)."""
        return np.concatenate([project(self.block, weights * terms.first[j]) for j in group.slots], axis=-1)

    def statistics(self, weights: Array) -> tuple[FamilyStatistics, ...]:
        statistics = []
        for group, outcome, eta, extras, terms in self.parts:
            own, predictors = self._own(weights, group), range(len(group.slots))
            mass, working = own.sum(axis=-1), group.family.working_weights(outcome, eta, extras)
            grams = {pair: self._gram(own, mass, weight) for pair, weight in working.items()}
            if len(predictors) > 1:
                rows = [
                    [grams.get((min(i, j), max(i, j)), 0 * grams[0, 0]) for j in predictors]
                    for i in predictors
                ]
                grams[0, 0] = np.block(rows)
            numbers, newton = range(1, len(group.extras) + 1), group.family.step_order > 1
            statistics.append(
                FamilyStatistics(
                    grams[0, 0],
                    self._gradient(own, group, terms),
                    mass,
                    tuple(_weighted_sum(own, terms.first[j]) for j in numbers),
                    tuple(-_weighted_sum(own, terms.second[j, j]) if newton else None for j in numbers),
                )
            )
        return tuple(statistics)

    def score(self, weights: Array) -> Array:
        score = np.zeros(self.layout.n_params)
        for group, _, _, _, terms in self.parts:
            own = self._own(weights, group)[None]
            np.add.at(score, group.coefficients, self._gradient(own, group, terms)[0])
            for j, positions in enumerate(group.extras, 1):
                np.add.at(score, positions, _weighted_sum(own, terms.first[j])[0])
        return score

    def unit_scores(self, k: int) -> Array:
        design = self.block.columns["design"]
        scores = np.empty((len(self.layout.indices[k]), self.block.n_rows))
        for group, _, eta, _, terms in self.parts:
            for member in np.flatnonzero(group.members == k):
                for j, place in group.places.items():
                    first = np.broadcast_to(terms.first[j], eta.shape)[0, member]
                    np.multiply(design if j in group.slots else 1.0, first, out=scores[place])
        return self.block.to_units(scores)

    def information(self, weights: Array) -> Array:
        information = np.zeros((self.layout.n_params, self.layout.n_params))
        for group, _, _, _, terms in self.parts:
            own, size = self._own(weights, group)[None], len(self.layout.indices[group.members[0]])
            local, places = np.zeros((len(group.members), size, size)), group.places
            for (i, j), second in terms.second.items():
                # By the chain rule, each predictor in the pair brings a factor of the design.
                if factors := (i in group.slots) + (j in group.slots):
                    part = (weighted_grams if factors == 2 else project)(self.block, own * second)
                else:
                    part = _weighted_sum(own, second)
                local[:, places[i], places[j]] = local[:, places[j], places[i]] = part[0]
            for k, matrix in zip(group.members, local, strict=True):
                information[np.ix_(self.layout.indices[k], self.layout.indices[k])] -= matrix
        return information

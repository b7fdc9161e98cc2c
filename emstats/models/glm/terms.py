"""The regression components of one family on one block: log-densities, and sums of their derivatives."""

from functools import partial
from typing import NamedTuple

import numpy as np

from emstats._typing import Array, Numbers
from emstats.families import Family, Outcome
from emstats.models.glm.layout import FamilyGroup, Layout
from emstats.models.mixture.block import WIDE, Block, weighted_gram

_MOST_PRODUCTS = 2_000_000
_MANY_ROWS = 2_000
# In typical sizes of an entry of the design.
_FAR = 30


def weighted_grams(block: Block, weights: Array) -> Array:
    """X' diag(w) X for each w along the last axis of `weights`."""
    design = block.columns["design"]
    width, flat = len(design), weights.reshape(-1, block.n_rows)
    is_batch = weights.ndim == 3 and len(weights) > 1
    if (is_batch or len(flat) > width / 2) and width**2 * block.n_rows <= 2 * _MOST_PRODUCTS:
        # Many weights share the products of pairs of columns. Those of a sample are worth keeping.
        keeps = is_batch or block.is_sample
        products, position = block.cached("products", partial(_column_products, design), keeps)
        grams = (flat @ products.T)[:, position]
    elif width >= WIDE:
        rows = block.cached("single", partial(_in_single_precision, design)) if block.is_sample else None
        if rows is not None and 0 <= flat.min() <= flat.max() < np.inf:
            grams = np.array([_rough_gram(rows, own) for own in flat])
        else:
            grams = np.array([weighted_gram(design, own) for own in flat])
    else:
        grams = (flat[:, None] * design).reshape(-1, block.n_rows) @ design.T
    return grams.reshape(*weights.shape[:-1], width, width)


def _in_single_precision(design: Array) -> Array | None:
    """The design laid out (rows, columns), unless beside a far row the others would lose their digits."""
    size = np.sqrt(np.square(design).mean())
    is_safe = 1e-10 < size < 1e10 and np.abs(design).max() < _FAR * size
    return np.ascontiguousarray(design.T, dtype=np.float32) if is_safe else None


def _rough_gram(rows: Array, weights: Array) -> Array:
    """To six digits, and never too small. It sets the length of a step, but not where the steps end."""
    scale = max(weights.max(), 1e-300)
    used = np.flatnonzero(weights > 1e-9 * scale)
    rooted = rows[used]
    rooted *= np.sqrt(weights[used] / scale).astype(np.float32)[:, None]
    gram = (rooted.T @ rooted).astype(float) * scale
    return gram + 2e-6 * np.diag(gram).mean() * np.eye(len(gram))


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
    products = np.empty((len(first), design.shape[1]))
    for j, column in enumerate(design):
        np.multiply(column, design[j:], out=products[position[j, j] : position[j, -1] + 1])
    return products, position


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
    has_zero = any(other.atom == 0 for other in layout.families)
    return block.cached(
        (family, has_zero), lambda: family.observe(lower, block.columns.get("upper", lower), trials, has_zero)
    )


def atom_log_density(block: Block, layout: Layout) -> Array:
    """That of each row under the point mass: 0 where the response may be there."""

    def compute() -> Array:
        (atom,) = (family.atom for family in layout.families if family.atom is not None)
        lower = block.columns["lower"]
        upper = block.columns.get("upper", lower)
        # The range of a continuous response is open below, that of a count closed.
        closed = (lower == upper) | layout.groups[0].family.is_discrete
        return np.where((upper >= atom) & ((lower < atom) | (closed & (lower == atom))), 0.0, -np.inf)

    return block.cached("atom", compute)


class FamilyStatistics(NamedTuple):
    """For the M-step of one family's components. Arrays begin with (starts, members)."""

    gram: Array
    gradient: Array
    mass: Array
    extra_scores: tuple[Array, ...]
    extra_curvatures: tuple[Array | None, ...]


class GroupTerms:
    """The components of one family on a block. Weights are those of the rows, (starts, members, rows).

    Derivatives are in each component's own parameters: its coefficients, and then its extras.
    """

    def __init__(self, layout: Layout, group: FamilyGroup, block: Block, thetas: Array, purpose: str) -> None:
        self.group, self.block, family = group, block, group.family
        self.is_alone = len(group.members) == len(layout.families)
        order = {"value": 0, "score": 1, "step": family.step_order, "information": 2}[purpose]
        self.outcome = outcome_of(block, family, layout)
        self.eta, self.extras = group.arguments(thetas, block.columns["design"], block.columns.get("offset"))
        self.terms = family.evaluate(self.outcome, self.eta, self.extras, order)
        self.size = group.coefficients.shape[1] + len(group.extras)

    def _gram(self, weights: Array, mass: Array, working: Numbers) -> Array:
        if np.shape(working)[-1:] not in ((), (1,)):
            return weighted_grams(self.block, weights * working)
        whole = self.is_alone and len(weights) == 1 and self.block.n_rows > _MANY_ROWS
        gram = _grams_of_shares(self.block, weights, mass) if whole else weighted_grams(self.block, weights)
        return gram * np.asarray(working)[..., None]

    def _gradient(self, weights: Array) -> Array:
        """In the coefficients, (starts, members, predictors x columns)."""
        parts = [project(self.block, weights * self.terms.first[j]) for j in self.group.slots]
        return np.concatenate(parts, axis=-1)

    def _extra_scores(self, weights: Array) -> tuple[Array, ...]:
        return tuple(_weighted_sum(weights, self.terms.first[j + 1]) for j in range(len(self.group.extras)))

    def statistics(self, weights: Array) -> FamilyStatistics:
        family, predictors, mass = self.group.family, range(len(self.group.slots)), weights.sum(axis=-1)
        if self.terms.information is not None and family.link.name == family.scale:
            working = {(0, 0): self.terms.information}
        else:
            working = family.working_weights(self.outcome, self.eta, self.extras)
        grams = {pair: self._gram(weights, mass, weight) for pair, weight in working.items()}
        if len(predictors) > 1:
            rows = [
                [grams.get((min(i, j), max(i, j)), 0 * grams[0, 0]) for j in predictors] for i in predictors
            ]
            grams[0, 0] = np.block(rows)
        curvatures = tuple(
            -_weighted_sum(weights, self.terms.second[j, j]) if family.step_order > 1 else None
            for j in range(1, len(self.group.extras) + 1)
        )
        return FamilyStatistics(
            grams[0, 0], self._gradient(weights), mass, self._extra_scores(weights), curvatures
        )

    def score(self, weights: Array) -> Array:
        extras = [score[..., None] for score in self._extra_scores(weights)]
        return np.concatenate([self._gradient(weights), *extras], axis=-1)

    def row_scores(self, member: int) -> Array:
        """Those of the first start, (parameters, rows)."""
        design, scores = self.block.columns["design"], np.empty((self.size, self.block.n_rows))
        for j, place in self.group.places.items():
            first = np.broadcast_to(self.terms.first[j], self.eta.shape)[0, member]
            np.multiply(design if j in self.group.slots else 1.0, first, out=scores[place])
        return scores

    def hessian(self, weights: Array) -> Array:
        hessian, places = np.zeros((*weights.shape[:2], self.size, self.size)), self.group.places
        for (i, j), second in self.terms.second.items():
            # By the chain rule, each predictor in the pair brings a factor of the design.
            if factors := (i in self.group.slots) + (j in self.group.slots):
                part = (weighted_grams if factors == 2 else project)(self.block, weights * second)
            else:
                part = _weighted_sum(weights, second)
            hessian[..., places[i], places[j]] = hessian[..., places[j], places[i]] = part
        return hessian

"""Normal log-densities of the observed entries of a block, with their derivatives.

A block's column "values" holds the responses, NaN where missing, and below them the terms of the mean.
Derivatives are taken where a component is standard normal, and then carried to its parameters.
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Evaluation
from emstats.models.multivariate.axes import lower_triangle, pair_products, places_in_triangle, transposed
from emstats.models.multivariate.conditional import Conditional, pick
from emstats.models.multivariate.normals import Normals
from emstats.models.multivariate.patterns import Gaps
from emstats.models.multivariate.structure import traces

# A row with less than this share of a component's heaviest weight is lost in rounding.
_NEGLIGIBLE = 1e-24
_WORTH_PICKING_ROWS = 200_000


class Moments(NamedTuple):
    """Weighted sums of terms x and whitened residuals z, with the gaps replaced by their expectation.

    Under a diagonal structure `zz` is the diagonal alone. `hidden` is the part of `zz` that is the
    conditional covariance of the gaps.
    """

    total: Array
    xx: Array
    zx: Array
    zz: Array
    hidden: Array | None = None


def has_gaps(block: Block, size: int) -> bool:
    """Whether any of the block's `size` responses is missing anywhere."""
    return block.cached("has gaps", lambda: bool(np.isnan(block.columns["values"][:size]).any()))


def gaps_of(block: Block, size: int) -> Gaps:
    return block.cached("gaps", lambda: Gaps(np.isnan(block.columns["values"][:size])))


def score_of(moments: Moments, normals: Normals, indices: Sequence[Array]) -> Array:
    """By Fisher's identity, the gradient for the only start."""
    structure, score = normals.structure, np.zeros(normals.coefficients[0].size + normals.vectors.shape[1])
    for k, (count, _, zx, zz) in enumerate(zip(*(part[0] for part in moments[:4]), strict=True)):
        if structure.is_diagonal:
            parts = zx / normals.scales[0, k, :, None], (zz - count) @ structure.scale_map / 2
        else:
            excess = zz - count * np.eye(len(zz))
            parts = normals.frame_whitening[0, k].T @ zx, normals.tangents[k].along(excess / 2)
        score[indices[k]] += np.concatenate(parts, axis=None)
    return score


class NormalEvaluation(Evaluation):
    """What the diagonal and the general case share.

    `information` is that of rows without gaps, in expectation. Less `hidden_information`, the variance
    of their score given the observed entries, it is minus the Hessian: Louis' identity within a row.

    Attributes
    ----------
    whitened : array
        The residuals, (starts, components, responses, rows), with conditional means in the gaps.
    """

    whitened: Array

    def __init__(self, normals: Normals, block: Block, indices: Sequence[Array]) -> None:
        self.normals, self.indices, self.size = normals, indices, normals.structure.size
        self.values, self.has_gaps = block.columns["values"], has_gaps(block, self.size)
        self.design, self.log_constant = self.values[self.size :], normals.log_peak

    def _deviations(self) -> Array:
        """From each component's mean, with NaN in the gaps."""
        responses, means = self.values[: self.size], self.normals.means
        if self.design.shape[0] == 1 and (self.design == 1).all():
            return np.subtract(responses, means, order="C")
        # A matrix product over one term is several times slower than the plain one.
        deviations = means * self.design if len(self.design) == 1 else means @ self.design
        return np.subtract(responses, deviations, order="C")

    def _kernel_of_filled_rows(self) -> Array:
        kernel = np.einsum("...ir,...ir->...r", self.whitened, self.whitened)
        kernel *= -0.5
        return kernel

    @abstractmethod
    def _squares(self, weights: Array, weighted: Array) -> tuple[Array, Array | None]:
        """The sums of squares of the filled rows and `hidden`, given also the residuals times the weights."""

    def statistics(self, weights: Array) -> Moments:
        weighted = self.whitened * weights[:, :, None]
        xx = (self.design * weights[:, :, None]) @ self.design.T
        count, (zz, hidden) = weights.sum(axis=-1), self._squares(weights, weighted)
        if hidden is not None:
            zz += hidden
        if self.normals.frame.floor:
            zz += (count.T * self.normals.whitened_floor.T).T
        return Moments(count, xx, weighted @ self.design.T, zz, hidden)

    def score(self, weights: Array) -> Array:
        return score_of(self.statistics(weights[None]), self.normals, self.indices)

    def _assembled(self, blocks_of: Callable[[int], tuple[Array, Array, Array]]) -> Array:
        """The sum over components of a matrix given as its mean, cross and covariance blocks."""
        size = self.normals.coefficients[0].size + self.normals.vectors.shape[1]
        matrix = np.zeros((size, size))
        for k, own in enumerate(self.indices):
            means, cross, covariances = blocks_of(k)
            matrix[own[:, None], own] += np.vstack(
                [np.hstack([means, cross]), np.hstack([cross.T, covariances])]
            )
        return matrix

    def _mean_scores(self, slopes_in_mean: Array) -> Array:
        return (slopes_in_mean[:, None] * self.design).reshape(len(slopes_in_mean) * len(self.design), -1)

    def hidden_information(self, weights: Array) -> Array | float:
        return self._assembled(lambda k: self._hidden_blocks(k, weights[k])) if self.has_gaps else 0.0

    @abstractmethod
    def _hidden_blocks(self, k: int, weights: Array) -> tuple[Array, Array, Array]: ...

    @abstractmethod
    def conditional_moments(self) -> tuple[Array, Array]:
        """The mean and variance of each gap under each component, shaped like `whitened`."""

    @abstractmethod
    def conditional_noise(self, labels: Array, rng: np.random.Generator) -> Array:
        """For each gap, a draw of its deviation from its conditional mean under the row's component."""


class DiagonalEvaluation(NormalEvaluation):
    """Independent responses, for which a gap is simply left out."""

    def __init__(self, normals: Normals, block: Block, indices: Sequence[Array]) -> None:
        super().__init__(normals, block, indices)
        self.whitened = self._deviations()
        if self.has_gaps:
            np.copyto(self.whitened, 0.0, where=np.isnan(self.values[: self.size]))
        self.whitened *= 1 / normals.deviations[..., None]
        self.log_kernel = self._kernel_of_filled_rows()
        self.missing = np.isnan(self.values[: self.size]).astype(float) if self.has_gaps else np.zeros((1, 1))
        if self.has_gaps:
            self.log_kernel += np.log(np.sqrt(2 * np.pi) * normals.deviations) @ self.missing

    def _squares(self, weights: Array, weighted: Array) -> tuple[Array, Array | None]:
        squares = np.einsum("...r,...r->...", weighted, self.whitened)
        return squares, weights @ self.missing.T if self.has_gaps else None

    def unit_scores(self, k: int) -> Array:
        whitened = self.whitened[0, k]
        excess = whitened**2 + self.missing + (self.normals.whitened_floor[0, k, :, None] - 1)
        spreads = self.normals.structure.scale_map.T @ excess / 2
        return np.concatenate([self._mean_scores(whitened / self.normals.scales[0, k, :, None]), spreads])

    def _blocks(self, k: int, xx: Array, zx: Array, zz: Array) -> tuple[Array, Array, Array]:
        """`xx` is one matrix, or one for each response."""
        scales, scale_map = self.normals.scales[0, k], self.normals.structure.scale_map
        means = np.einsum(
            "ij,iab->iajb", np.diag(scales**-2.0), np.broadcast_to(xx, (*zx.shape, zx.shape[1]))
        )
        cross = (zx / scales[:, None])[:, :, None] * scale_map[:, None]
        return means.reshape(zx.size, -1), cross.reshape(zx.size, -1), (scale_map.T * zz) @ scale_map / 2

    def information(self, weights: Array) -> Array:
        _, xx, zx, zz, _ = self.statistics(weights[None])
        return self._assembled(lambda k: self._blocks(k, xx[0, k], zx[0, k], zz[0, k]))

    def _hidden_blocks(self, k: int, weights: Array) -> tuple[Array, Array, Array]:
        hidden = self.missing * weights
        xx = np.array([(self.design * row) @ self.design.T for row in hidden])
        return self._blocks(k, xx, np.zeros(xx.shape[:2]), hidden.sum(axis=1))

    def conditional_moments(self) -> tuple[Array, Array]:
        return self.normals.means @ self.design, self.normals.deviations[..., None] ** 2 * self.missing

    def conditional_noise(self, labels: Array, rng: np.random.Generator) -> Array:
        return self.normals.deviations[0, labels].T * rng.standard_normal(self.whitened.shape[2:])


class GeneralEvaluation(NormalEvaluation):
    """Correlated responses, for which a gap is predicted from the rest of its row."""

    def __init__(self, normals: Normals, block: Block, indices: Sequence[Array]) -> None:
        super().__init__(normals, block, indices)
        if self.has_gaps:
            gaps = gaps_of(block, self.size)
            self.filled, self.conditional = self._deviations(), Conditional(gaps, normals.whitening)
            self.conditional.fill(self.filled)
            self.whitened = normals.whitening @ self.filled
        else:
            stacked = normals.residual_map.reshape(-1, len(self.values)) @ self.values
            self.whitened = stacked.reshape(*normals.scales.shape, block.n_rows)
        self.log_kernel = self._kernel_of_filled_rows()
        if self.has_gaps:
            self.log_kernel += self.conditional.log_volume

    def _squares(self, weights: Array, weighted: Array) -> tuple[Array, Array | None]:
        squares = weighted @ transposed(self.whitened)
        return squares, self.conditional.total(weights) if self.has_gaps else None

    def statistics(self, weights: Array) -> Moments:
        matters = weights > _NEGLIGIBLE * weights.max(axis=-1, keepdims=True)
        is_large = self.size**2 * weights.shape[-1] > _WORTH_PICKING_ROWS
        if not is_large or self.has_gaps or self.normals.frame.floor or matters.mean() > 0.4:
            return super().statistics(weights)
        # Where the components are far apart, each has rows of its own and the rest add nothing.
        stacked = self.size + len(self.design)
        sums = np.empty((*weights.shape[:2], stacked, stacked))
        for at in np.ndindex(weights.shape[:2]):
            rows = np.flatnonzero(matters[at])
            part = np.concatenate([self.whitened[at][:, rows], self.design[:, rows]]) * np.sqrt(
                weights[at][rows]
            )
            sums[at] = part @ part.T
        own, terms = slice(self.size), slice(self.size, None)
        return Moments(
            weights.sum(axis=-1), sums[..., terms, terms], sums[..., own, terms], sums[..., own, own]
        )

    def unit_scores(self, k: int) -> Array:
        whitened, (first, second) = self.whitened[0, k], lower_triangle(self.size)
        products = pair_products(whitened)
        products += (self.normals.whitened_floor[0, k] - np.eye(self.size))[first, second, None]
        if self.has_gaps:
            hidden = np.ascontiguousarray(self.conditional.whitened(k))
            products += pick(hidden, self.conditional.gaps.pattern_of_row)
        slopes_in_mean = self.normals.frame_whitening[0, k].T @ whitened
        return np.concatenate(
            [self._mean_scores(slopes_in_mean), self.normals.tangents[k].product_map @ products]
        )

    def information(self, weights: Array) -> Array:
        moments = self.statistics(weights[None])

        def blocks_of(k: int) -> tuple[Array, Array, Array]:
            """Of the means, across, and of the covariance, from the sums of whitened residuals z.

            With W the whitening and S_a the derivative of the whitened covariance in its parameter a, they
            are W'W (x) xx; W' S_a zx; and tr(S_a (zz - n/2) S_b) less a term in the second derivatives.
            """
            count, xx, zx, zz = (part[0, k] for part in moments[:4])
            whitening, tangent = self.normals.frame_whitening[0, k], self.normals.tangents[k]
            slopes, half = tangent.slopes, count * np.eye(self.size) / 2
            cross = (whitening.T @ slopes @ zx).reshape(len(slopes), zx.size).T
            covariances = traces(slopes @ (zz - half), slopes) - tangent.curvature(zz / 2 - half)
            means = (whitening.T @ whitening)[:, None, :, None] * xx[:, None]
            return means.reshape(zx.size, -1), cross, covariances

        return self._assembled(blocks_of)

    def _hidden_blocks(self, k: int, weights: Array) -> tuple[Array, Array, Array]:
        """With H the whitened conditional covariance and M = zz' + H/2, the covariance of the products
        z_a z_b and z_c z_d is H_ac M_bd + H_ad M_bc + H_bc M_ad + H_bd M_ac.
        """
        size, gaps, hidden = self.size, self.conditional.gaps, self.conditional.whitened(k)[:, 1:]
        stacked = np.concatenate([self.whitened[0, k], self.design]) * np.sqrt(weights)
        own, places = places_in_triangle(size), places_in_triangle(len(stacked))
        a, b = lower_triangle(size)
        # The sum over patterns of H times the moments of residuals and terms.
        joint = hidden @ gaps.sums(pair_products(pick(stacked, gaps.rows))).T
        scaled = hidden * np.sqrt(gaps.sums(weights[gaps.rows]) / 2)
        joint[:, places[a, b]] += scaled @ scaled.T
        whitening, slopes = self.normals.frame_whitening[0, k], self.normals.tangents[k].product_map
        terms, n_means = places[size:], size * len(self.design)
        means = joint[own[:, :, None, None], terms[:, size:]]
        means = np.einsum("ai,abxy,bj->ixjy", whitening, means, whitening, optimize=True)
        cross = joint[own[:, None, a], terms[:, b]] + joint[own[:, None, b], terms[:, a]]
        cross = np.tensordot(whitening, cross, (0, 0)).reshape(n_means, -1)
        orders = itertools.product([(a, b), (b, a)], repeat=2)
        products = sum(joint[own[i[:, None], j], places[m[:, None], n]] for (i, m), (j, n) in orders)
        return means.reshape(n_means, n_means), cross @ slopes.T, slopes @ products @ slopes.T

    def conditional_moments(self) -> tuple[Array, Array]:
        return self.normals.means @ self.design + self.filled, self.conditional.variances()

    def conditional_noise(self, labels: Array, rng: np.random.Generator) -> Array:
        # A joint draw less its own conditional mean has the conditional covariance, and needs no factor.
        noise = self.normals.root @ rng.standard_normal(self.whitened.shape[2:])
        predicted = noise.copy()
        self.conditional.fill(predicted)
        return (noise - predicted)[0, labels, :, np.arange(len(labels))].T


def whiten(normals: Normals, block: Block, indices: Sequence[Array]) -> NormalEvaluation:
    """The evaluation that suits the structure. `indices` are the positions of each component's parameters."""
    return (DiagonalEvaluation if normals.structure.is_diagonal else GeneralEvaluation)(
        normals, block, indices
    )

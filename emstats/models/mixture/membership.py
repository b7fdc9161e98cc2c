"""The mixing proportions: a multinomial logit with component 0 as its base.

References
----------
Dayton and Macready (1988), Concomitant-variable latent-class models, JASA 83.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.inference.basis import gram_of, invert_triangular, refuse_collinear, triangular_factor
from emstats.inference.parameters import Parameter
from emstats.models.mixture.block import Block

_LONGEST_STEP = 5.0


def solve_ridged(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of positive semi-definite systems. What one does not determine comes out near 0."""
    ridged = matrices.copy()
    diagonal = np.einsum("...ii->...i", ridged)
    diagonal += 1e-13 * diagonal + (1e-20 * diagonal.sum(axis=-1, keepdims=True) + 1e-200)
    try:
        return np.linalg.solve(ridged, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        # A wild start can lose even the ridge to rounding. It gets NaN, and its batch goes on.
        singular = np.linalg.slogdet(ridged)[0] == 0
        ridged[singular] = np.eye(ridged.shape[-1])
        return np.where(singular[..., None], np.nan, np.linalg.solve(ridged, vectors[..., None])[..., 0])


def shorten(steps: Array) -> Array:
    """Cut steps to a length at which a quadratic approximation can mean something."""
    length = np.sqrt((steps**2).sum(axis=-1, keepdims=True))
    return steps * np.minimum(1.0, _LONGEST_STEP / np.maximum(length, 1e-300))


@dataclass(frozen=True)
class Membership:
    """Log-odds against component 0: constants, or linear in the covariates called `names`.

    The first `n_labelled` components are those of known labels.
    """

    n_components: int
    names: tuple[str, ...] | None = None
    n_labelled: int = 0

    @property
    def width(self) -> int:
        return 1 if self.names is None else len(self.names)

    @property
    def n_params(self) -> int:
        return (self.n_components - 1) * self.width

    def design(self, block: Block) -> Array:
        """The covariates, (columns, units); a single 1 if there are none."""
        return np.ones((1, 1)) if block.membership is None or self.names is None else block.membership

    def coefficients(self, thetas: Array) -> Array:
        """(starts, components, columns), with zeros for the base."""
        full = np.zeros((len(thetas), self.n_components, self.width))
        full[:, 1:] = thetas.reshape(len(thetas), self.n_components - 1, self.width)
        return full

    def log_prior(self, block: Block, thetas: Array) -> Array:
        """Log proportions, (starts, components, units), or with one unit if they are constant."""
        odds = self.coefficients(thetas)
        if self.names is None:
            return odds - np.logaddexp.reduce(odds, axis=1, keepdims=True)
        odds = odds @ self.design(block)
        odds -= odds.max(axis=1, keepdims=True)
        return odds - np.log(np.exp(odds).sum(axis=1, keepdims=True))

    def score(self, block: Block, log_prior: Array, weighted: Array) -> Array:
        """The gradient for each start, given the responsibilities times the units' weights."""
        if self.names is None:
            counts = weighted.sum(axis=-1)
            return (counts - np.exp(log_prior[..., 0]) * counts.sum(axis=1, keepdims=True))[:, 1:]
        residuals = (weighted - block.weighted(np.exp(log_prior)))[:, 1:]
        return (residuals @ self.design(block).T).reshape(len(weighted), -1)

    def information(self, block: Block, log_prior: Array) -> Array:
        """Minus the Hessian for each start, which does not depend on the responsibilities."""
        design, prior = self.design(block), np.exp(log_prior[:, 1:])
        weights = block.unit_weights.sum() if self.names is None else block.unit_weights
        stacked = (prior[:, :, None] * design).reshape(len(prior), self.n_params, design.shape[1])
        weighted = stacked * weights
        information = -weighted @ stacked.transpose(0, 2, 1)
        own = weighted @ design.T
        for k in range(self.n_components - 1):
            part = slice(k * self.width, (k + 1) * self.width)
            information[:, part, part] += own[:, part]
        return information

    def statistics(self, block: Block, log_prior: Array, weighted: Array) -> Any:
        if self.names is None:
            return weighted.sum(axis=-1)
        return self.score(block, log_prior, weighted), self.information(block, log_prior)

    def maximize(self, thetas: Array, statistics: Any) -> Array:
        """The mean responsibilities, or one Newton step of the logit."""
        if self.names is None:
            logs = np.log(np.maximum(statistics, 1e-100))
            return logs[:, 1:] - logs[:, :1]
        score, information = statistics
        return thetas + shorten(solve_ridged(information, score))

    def initialize(self, block: Block, weighted: Array) -> Array:
        """The log-odds of the overall shares, as nearly as the covariates can give them."""
        logs = np.log(weighted.sum(axis=-1) + 0.5)
        design = self.design(block)
        constant = solve_ridged(design @ design.T, design.sum(axis=1))
        return ((logs[:, 1:] - logs[:, :1])[:, :, None] * constant).reshape(len(weighted), self.n_params)

    def permute(self, theta: Array, order: Array) -> Array:
        moved = self.coefficients(theta[None])[0, order]
        return (moved[1:] - moved[0]).ravel()

    def parameters(self) -> list[Parameter]:
        components = range(self.n_components)
        if self.names is None:
            return [Parameter("proportion", "proportion", k) for k in components if self.n_components > 1]
        return [Parameter(f"membership.{name}", "real", k) for k in components[1:] for name in self.names]

    def maps(self, basis: Array | None) -> tuple[Array, Array]:
        """The `forward` and `backward` of a LogLinear, for covariates in the given basis."""
        others = np.eye(self.n_components - 1)
        if self.names is not None:
            basis = np.eye(self.width) if basis is None else basis
            return np.kron(others, basis), np.kron(others, invert_triangular(basis))
        if self.n_components == 1:
            return others, others
        return np.vstack([0 * others[:1], others]), np.hstack([-np.ones((len(others), 1)), others])

    def gram(self, block: Block) -> Array | None:
        """What `basis` adds up, for a caller who makes a pass anyway."""
        return None if self.names is None else gram_of(block, _weighted_covariates)

    def basis(self, blocks: Blocks, size: float, gram: Array | None = None) -> Array | None:
        """B such that B' covariates are orthogonal with mean square 1, over units of total weight `size`."""
        if self.names is None:
            return None
        factor = triangular_factor(blocks, _weighted_covariates, gram)
        refuse_collinear(factor, self.names, "membership")
        return invert_triangular(factor) * np.sqrt(size)


class EqualShares(Membership):
    """Constant proportions that EM leaves equal."""

    def maximize(self, thetas: Array, statistics: Any) -> Array:
        return thetas

    def initialize(self, block: Block, weighted: Array) -> Array:
        return np.zeros((len(weighted), self.n_params))


def in_basis(block: Block, basis: Array | None) -> Block:
    """The block with its membership covariates as `Membership.basis` rotates them."""
    return replace(block, membership=None if basis is None else basis.T @ block.membership)


def _weighted_covariates(block: Block) -> Array:
    return block.membership * np.sqrt(block.unit_weights)


def membership_for(n_components: int, names: Sequence[str] | None, n_labelled: int = 0) -> Membership:
    """Constant proportions, unless there are covariates and more than one component to choose from."""
    constant = names is None or tuple(names) == ("Intercept",) or n_components == 1
    return Membership(n_components, None if constant or names is None else tuple(names), n_labelled)

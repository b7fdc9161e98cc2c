"""K multivariate normals as the components of a mixture: their M-step, and what makes one degenerate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Components, Evaluation
from emstats.models.mixture.membership import solve_ridged
from emstats.models.mixture.partitions import nearest_to_random
from emstats.models.multivariate import starts
from emstats.models.multivariate.axes import transposed
from emstats.models.multivariate.evaluation import Moments, NormalEvaluation, has_gaps, whiten
from emstats.models.multivariate.incomplete import FilledEvaluation, ObservedEvaluation
from emstats.models.multivariate.lengthening import lengthened
from emstats.models.multivariate.normals import Frame, Normals
from emstats.models.multivariate.quadratic import (
    CANCELLATION,
    FEWEST_ROWS,
    DiagonalPolynomials,
    Polynomials,
    QuadraticEvaluation,
)
from emstats.models.multivariate.structure import Structure

# A component has collapsed once its variance is this share of the data's...
_VANISHED = 1e-20
# ...or once the other responses leave only this share of one's variance unexplained.
DETERMINED = 1e-13
# With more responses, a block's products no longer fit in the cache.
_POLYNOMIAL_SIZE = 32


class NormalComponents(Components):
    """Normals whose means are linear in `n_terms` terms, which are a column of ones if `is_constant`.

    `steps` has the name of each response and the step to which it is recorded, or 0. On fewer rows than
    `lengthens_from`, the M-step is the textbook's.
    """

    def __init__(
        self,
        structure: Structure,
        n_terms: int,
        frame: Frame,
        is_constant: bool = False,
        steps: Sequence[tuple[str, float]] = (),
        lengthens_from: float = np.inf,
    ) -> None:
        self.lengthens_from = lengthens_from
        self.structure, self.frame, self.is_constant, self.steps = structure, frame, is_constant, steps
        self.n_components, self.size = structure.n_components, structure.size
        means = np.arange(self.n_components * self.size * n_terms).reshape(self.n_components, -1)
        self.n_params = means.size + structure.n_params
        self.indices = list(np.hstack([means, means.size + structure.positions]))
        self.kinds, self.free_rows = [None] * self.n_components, structure.free_rows(n_terms)
        self.has_own_spread = np.full(self.n_components, not structure.is_tied)
        self.pooled_free_rows = structure.pooled_free_rows(n_terms)
        self.advice = (
            "Use fewer components, or a simpler structure such as covariance='tied' or 'spherical'."
            if self.n_components > 1
            else "Use fewer responses or terms, or a simpler structure such as covariance='diag'."
        )
        self._last: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": {}}

    def _opened(self, thetas: Array) -> dict[Any, Any]:
        """Every block of a pass asks for the same parameters, so the last ones are kept."""
        last, key = self._last, thetas.tobytes()
        if last.get("key") != key:
            self._last = last = {"key": key, Normals: Normals(self.structure, self.frame, thetas.copy())}
        return last

    def normals(self, thetas: Array) -> Normals:
        return self._opened(thetas)[Normals]

    def whiten(self, block: Block, thetas: Array) -> NormalEvaluation:
        """The evaluation that has every row's residuals."""
        return whiten(self.normals(thetas), block, self.indices)

    def _polynomials(self, thetas: Array) -> Polynomials:
        opened, kind = (
            self._opened(thetas),
            DiagonalPolynomials if self.structure.is_diagonal else Polynomials,
        )
        if kind not in opened:
            opened[kind] = kind(opened[Normals])
        return opened[kind]

    def evaluate(self, block: Block, thetas: Array, purpose: str) -> Evaluation:
        """By a short cut, where that is quicker and accurate."""
        normals, is_diagonal = self.normals(thetas), self.structure.is_diagonal
        is_incomplete = has_gaps(block, self.size)
        suits_products = block.n_rows >= FEWEST_ROWS and (is_diagonal or self.size <= _POLYNOMIAL_SIZE)
        is_plain = self.is_constant and not self.frame.floor and purpose != "information"
        if not (is_plain and (is_incomplete or suits_products) and normals.cancellation < CANCELLATION):
            return whiten(normals, block, self.indices)
        if is_incomplete:
            return (ObservedEvaluation if is_diagonal else FilledEvaluation)(normals, block, self.indices)
        return QuadraticEvaluation(self._polynomials(thetas), block, self.indices)

    def _least_squares(
        self, normals: Normals, moments: Moments, lengthen: bool = False
    ) -> tuple[Array, Array]:
        """The new coefficients and the residual sums of squares, in the frame."""
        counts, xx, zx, zz, hidden = moments
        shifts = zx / np.maximum(xx, 1e-300) if xx.shape[-1] == 1 else solve_ridged(xx[:, :, None], zx)
        is_diagonal = self.structure.is_diagonal
        scatters = zz - ((shifts * zx).sum(axis=-1) if is_diagonal else shifts @ transposed(zx))
        if lengthen and hidden is not None:
            longer, scatters = lengthened(self.structure, shifts, scatters, hidden, counts)
            # With covariates, the share that is observed is not the same for all the terms.
            shifts = longer if self.is_constant else shifts
        if is_diagonal:
            return normals.coefficients + shifts * normals.scales[..., None], scatters * normals.scales**2
        root = normals.frame_root
        return normals.coefficients + root @ shifts, root @ scatters @ transposed(root)

    def maximize(self, thetas: Array, statistics: Moments) -> Array:
        normals = self.normals(thetas)
        is_large = bool(statistics.total.sum(axis=1).min() >= self.lengthens_from)
        coefficients, scatters = self._least_squares(normals, statistics, is_large)
        vectors = self.structure.maximize(scatters, statistics.total, normals.vectors)
        updates = np.concatenate([coefficients.reshape(len(thetas), -1), vectors], axis=1)
        return np.where(self.collapsed(updates)[:, None], np.nan, updates)

    def at_floor(self, theta: Array) -> list[int]:
        """The components that the floor holds up."""
        # Where the volumes are equal, a flat component is scaled up and is not wholly the floor's.
        least = 1e-5 if self.structure.volume + self.structure.shape == "EV" else 1e-2
        return np.flatnonzero(self.normals(theta[None]).floor_share[0] > least).tolist()

    def initialize(self, block: Block, weights: Array) -> Array:
        log_spread = np.tile(np.log(self.frame.spread), (self.n_components, 1))
        pooled = self.structure.pack(log_spread, np.zeros((self.n_components, self.structure.axes.n_params)))
        origin = np.concatenate([np.zeros(self.n_params - len(pooled)), pooled])
        evaluation = self.whiten(block, np.tile(origin, (len(weights), 1)))
        moments = evaluation.statistics(weights)
        coefficients, scatters = self._least_squares(evaluation.normals, moments)
        counts, total = moments.total, moments.total.sum(axis=1).mean()
        if self.n_components > 1:
            # One row's worth of the pooled scatter lets a component start from a few rows, or from none.
            row = total / block.n_units
            scatters, counts = scatters + scatters.sum(axis=1, keepdims=True) * row / total, counts + row
        least = 1e-14 * (self.frame.spread if self.structure.is_diagonal else np.diag(self.frame.spread))
        vectors = self.structure.maximize(scatters + np.multiply.outer(counts, least), counts)
        return np.concatenate([coefficients.reshape(len(weights), -1), vectors], axis=1)

    def standardized(self, block: Block) -> Array:
        """The responses, which a fit has centred, over their standard deviations, with zeros in the gaps."""
        values = block.columns["values"][: self.size] / self.frame.deviations[:, None]
        return np.where(np.isnan(values), 0.0, values) if has_gaps(block, self.size) else values

    def propose(self, block: Block, count: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
        design = None if self.is_constant else block.columns["values"][self.size :]
        # Only these structures depend on the responses' relative units, so only their starts may.
        units = self.frame.deviations if self.structure.has_common_units else None
        views = starts.views(self.standardized(block), block.unit_weights, units, design)
        return starts.propose(views, block.unit_weights, self.n_components, count, rng)

    def residuals(self, block: Block, theta: Array, rng: np.random.Generator) -> Array:
        evaluation = self.whiten(block, theta[None])
        if self.structure.is_diagonal:
            widths = evaluation.normals.deviations[0] / self.frame.deviations
            axes = np.argmax(widths * rng.random(widths.shape), axis=1)
            return evaluation.whitened[0, np.arange(self.n_components), axes]
        roots = evaluation.normals.root[0] / self.frame.deviations[:, None]
        directions = np.array([starts.direction_to_split(root, rng) for root in roots])
        return np.einsum("ki,kir->kr", directions, evaluation.whitened[0])

    def unusualness(self, block: Block) -> Array:
        distance = (self.standardized(block) ** 2).mean(axis=0)
        if self.is_constant:
            return distance
        return (distance + (block.columns["values"][self.size :] ** 2).mean(axis=0)) / 2

    def cluster(self, block: Block, size: int, fit: Array, rng: np.random.Generator) -> Array:
        return nearest_to_random(block.cached("standardized", lambda: self.standardized(block)), size, rng)

    def observed_units(self, block: Block) -> Array | None:
        if not has_gaps(block, self.size):
            return None
        return np.isfinite(block.columns["values"][: self.size]).sum(axis=0) > 0

    def covariates(self, block: Block) -> Array:
        return block.columns["values"][self.size :]

    def relative_cost(self, block: Block) -> float:
        # The work of many complete columns is in matrix products, which are quick for their size.
        return 3.0 if has_gaps(block, self.size) else float(np.clip(5 / self.size, 0.25, 1))

    def log_widths(self, thetas: Array) -> Array:
        return self.normals(thetas).log_variances.sum(axis=-1) / 2

    def finer_than_recorded(self, thetas: Array) -> list[tuple[int, int, str]]:
        """By the spread of each response given the others, since a flat component need not be small."""
        least = np.array([step for _, step in self.steps]) / np.sqrt(12)
        if not least.any():
            return []
        normals = self.normals(thetas)
        spreads = normals.deviations if self.structure.is_diagonal else (normals.whitening**2).sum(-2) ** -0.5
        # A rare flag is narrower than its own step in any fit, so a component must also halve its spread.
        pooled = (self.frame.inverse**2 / self.frame.spread[:, None]).sum(axis=0) ** -0.5
        return [
            (
                start,
                k,
                f"its spread in {self.steps[j][0]!r}, {spreads[start, k, j]:.2g}, is below the "
                f"{least[j]:.2g} that comes of recording it in steps of {self.steps[j][1]:.3g}",
            )
            for start, k, j in np.argwhere(spreads < np.minimum(least, pooled / 2))
        ]

    def imaginary_rows(self) -> tuple[Block, Array]:
        """Rows without terms, whose covariance is the data's, shrunk to a Kth of its volume."""
        variances = self.size * self.frame.spread / self.n_components ** (2 / self.size)
        n_terms = (self.n_params - self.structure.n_params) // (self.n_components * self.size)
        values = np.vstack([self.frame.matrix * np.sqrt(variances), np.zeros((n_terms, self.size))])
        return Block({"values": values}, self.size), np.full((self.n_components, self.size), 1 / self.size)

    def collapsed(self, thetas: Array) -> Array:
        normals = self.normals(thetas)
        if self.structure.is_diagonal:
            sound = np.isfinite(normals.log_variances) & (normals.log_variances > np.log(_VANISHED))
            return ~sound.all(axis=(1, 2))
        precisions = (normals.frame_whitening**2).sum(axis=-2)
        sound = precisions * self.frame.spread < 1 / _VANISHED
        # The M-step works in the frame and the results in the data's own axes: both must be accurate.
        sound &= precisions * (normals.frame_root**2).sum(axis=-1) < 1 / DETERMINED
        sound &= (normals.whitening**2).sum(axis=-2) * normals.deviations**2 < 1 / DETERMINED
        return ~sound.all(axis=(1, 2))

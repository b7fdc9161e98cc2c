"""The fast pass over rows with gaps and without covariates.

With zeros in the gaps the rows are the same for all components, so one matrix product serves them all,
and only the gaps are then mended for each. As in `quadratic`, that cancels digits.
"""

from collections.abc import Sequence

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block
from emstats.models.multivariate.axes import transposed
from emstats.models.multivariate.conditional import Conditional, pick, put
from emstats.models.multivariate.evaluation import Moments, gaps_of
from emstats.models.multivariate.normals import Normals
from emstats.models.multivariate.quadratic import ShortEvaluation, diagonal_moments, whitened_moments


class FilledEvaluation(ShortEvaluation):
    """Correlated responses.

    If y has zeros in its gaps, and s is the gaps' part of P(y - mean), their conditional means are -C s.
    Filling them in lowers the squared distance by s'C s.
    """

    def __init__(self, normals: Normals, block: Block, indices: Sequence[Array]) -> None:
        super().__init__(normals, block, indices)
        self.gaps, values = gaps_of(block, normals.structure.size), block.columns["values"]
        self.values = block.cached("zeros in gaps", lambda: np.where(np.isnan(values), 0.0, values))
        self.conditional = Conditional(self.gaps, normals.whitening)
        slopes = -normals.form.reshape(-1, len(values)) @ self.values
        slopes = slopes.reshape(-1, *values.shape)
        kernel = np.einsum("bir,ir->br", slopes, self.values)
        scores = pick(slopes.reshape(len(slopes), -1), self.gaps.cells)
        self.means = self.conditional.solve(scores)
        scores *= self.means
        for own, gains in zip(kernel, scores, strict=True):
            own += np.bincount(self.gaps.cell_rows, gains, block.n_rows)
        self.log_kernel = kernel.reshape(self.conditional.log_volume.shape) / 2 + self.conditional.log_volume
        # Rounding in the form would shift all rows of a component alike, so it is taken out here.
        centres = np.concatenate([normals.means[..., 0], np.ones_like(normals.log_peak)], axis=-1)
        shifts = np.einsum("ski,skij,skj->sk", centres, normals.form, centres, dtype=np.longdouble)
        self.log_constant = normals.log_peak + shifts.astype(float)[..., None] / 2

    def statistics(self, weights: Array) -> Moments:
        roots = np.sqrt(weights).reshape(len(self.means), -1)
        rows = np.multiply(self.values, roots[:, None], order="C")
        put(rows.reshape(len(rows), -1), self.gaps.cells, self.means * pick(roots, self.gaps.cell_rows))
        moments = whitened_moments(self.normals, (rows @ transposed(rows)).reshape(self.normals.form.shape))
        hidden = self.conditional.total(weights)
        return moments._replace(zz=moments.zz + hidden, hidden=hidden)


class ObservedEvaluation(ShortEvaluation):
    """Independent responses, whose log-densities are linear in y², y and the flag that y is seen."""

    def __init__(self, normals: Normals, block: Block, indices: Sequence[Array]) -> None:
        super().__init__(normals, block, indices)
        responses = block.columns["values"][:-1]
        self.products = np.empty((3, *responses.shape))
        self.products[2] = seen = ~np.isnan(responses)
        self.products[1] = block.cached("zeros in gaps", lambda: np.where(seen, responses, 0.0))
        np.square(self.products[1], out=self.products[0])
        self.products = self.products.reshape(-1, block.n_rows)
        means, precisions = normals.means[..., 0], normals.deviations**-2.0
        peaks = np.log(precisions / (2 * np.pi)) / 2
        constants = peaks - means**2 * precisions / 2
        coefficients = np.concatenate([-precisions / 2, means * precisions, constants], axis=-1)
        stacked = coefficients.reshape(-1, len(self.products)) @ self.products
        self.log_kernel = stacked.reshape(*means.shape[:2], block.n_rows)
        # The same correction, for a row with the usual share of each response.
        exact, (squares, lines, _) = means.astype(np.longdouble), np.split(coefficients, 3, axis=-1)
        shifts = ((squares * exact + lines) * exact + constants - peaks).astype(float)
        self.log_constant = -shifts @ block.cached("seen", lambda: seen.mean(axis=1, keepdims=True))

    def statistics(self, weights: Array) -> Moments:
        sums = weights.reshape(-1, self.block.n_rows) @ self.products.T
        squares, totals, seen = np.split(sums.reshape(*weights.shape[:2], -1), 3, axis=-1)
        count = weights.sum(axis=-1, keepdims=True)
        moments = diagonal_moments(self.normals, count, seen, totals, squares)
        return moments._replace(zz=moments.zz + (count - seen), hidden=count - seen)

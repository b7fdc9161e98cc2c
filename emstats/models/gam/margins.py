"""Marginal effects in an additive model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.formula.data import ModelData
from emstats.models.gam.assembly import AdditiveFit
from emstats.models.gam.likelihood import total_offset
from emstats.models.regression.margins import Margins, Matrices


class AdditiveMargins(Margins):
    """Gradients are summed over the rows as they are made, since a curve has hundreds of coefficients."""

    def __init__(
        self, data: ModelData, fit: AdditiveFit, mean: Callable[[Array], tuple[Array, Array]], at: str
    ) -> None:
        super().__init__(data, self._evaluate, at)
        self.fit, self.mean = fit, mean

    def _evaluate(self, matrices: Matrices, per_row: Matrices) -> Any:
        pieces = self.fit.structure.pieces(matrices["exog"])
        return pieces, *self.mean(self.fit.values(pieces) + total_offset(per_row))

    def average(self, name: str, j: int, method: str, dummy: bool) -> Array:
        """The effect of one column, followed by its row of a factor of the effects' covariance."""
        column, observed = self.matrices["exog"][j], self.observed["exog"][j]
        is_switch = dummy and set(np.unique(observed)) <= {0, 1}
        low, high = (
            (0.0, 1.0) if is_switch else np.add.outer([-1e-5, 1e-5] * observed.std(keepdims=True), column)
        )
        shares = self.weights / self.weights.sum() / (high - low)
        shares = shares * column if method.endswith("ex") and not is_switch else shares
        effect, gradient = 0.0, np.zeros(len(self.fit.coefficients))
        for sign, end in ((-1, low), (1, high)):
            moved: Any = self._with(name, end, is_switch)
            pieces, mean, slope = moved
            if method.startswith("ey"):
                mean, slope = np.log(np.abs(mean)), slope / mean
            effect += sign * shares @ mean
            for matrix, at in pieces:
                gradient[at] += sign * (shares * slope) @ matrix
        used = gradient != 0
        return np.append(effect, gradient[used] @ self.fit.factor[used])

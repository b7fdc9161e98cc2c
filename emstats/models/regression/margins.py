"""Marginal effects of design columns on the mixture's mean or on its membership probabilities."""

from collections.abc import Callable, Mapping

import numpy as np

from emstats._typing import Array
from emstats.formula.data import ModelData
from emstats.models.regression.predictive import Predictive

Matrices = Mapping[str, Array]
# A quantity for each row, with its gradient in theta.
Target = Callable[[Predictive], tuple[Array, Array]]

_SUMMARIES: dict[str, Callable[[Array, Array], float]] = {
    "mean": lambda values, weights: float(np.average(values, weights=weights)),
    "median": lambda values, weights: _weighted_median(values, weights),
    "zero": lambda values, weights: float(values[0]) if np.ptp(values) == 0 else 0.0,
}


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    ends = [np.searchsorted(cumulative, cumulative[-1] / 2, side=side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(values[order[ends]].mean())


class Margins:
    """Effects at the model's rows or at a summary of them. Columns of one name move together."""

    def __init__(
        self, data: ModelData, predictive: Callable[[Matrices, Matrices], Predictive], at: str
    ) -> None:
        self.predictive, self.designs, self.observed = predictive, data.recipe.designs, data.rows.matrices
        self.matrices = data.rows.matrices
        self.per_row = {
            key: data.rows.per_row[key] for key in ("offset", "exposure") if key in data.rows.per_row
        }
        self.weights = data.rows.per_row.get("freq_weights", np.ones(len(data.rows)))
        if at != "overall":
            typical, weights = _SUMMARIES[at], self.weights
            self.matrices = {
                k: np.array([[typical(row, weights)] for row in m]) for k, m in self.matrices.items()
            }
            typical = _SUMMARIES["median" if at == "median" else "mean"]
            self.per_row = {key: np.array([typical(row, weights)]) for key, row in self.per_row.items()}
            self.weights = np.ones(1)

    def columns(self, roles: list[str]) -> dict[str, tuple[str, int]]:
        """The design and position of each column that varies."""
        return {
            name: (role, j)
            for role in roles
            for j, name in enumerate(self.designs[role].names)
            if np.ptp(self.observed[role][j]) > 0
        }

    def _with(self, name: str, value: Array | float, siblings: bool) -> Predictive:
        """The distribution with a column set to `value`, and perhaps the other levels of its factor to 0."""
        matrices = dict(self.matrices)
        for role, design in self.designs.items():
            if name in design.names:
                j, terms = design.names.index(name), np.array(design.column_terms)
                matrices[role] = matrices[role].copy()
                if siblings:
                    matrices[role][terms == terms[j]] = 0
                matrices[role][j] = value
        return self.predictive(matrices, self.per_row)

    def effect(self, name: str, role: str, j: int, target: Target, method: str, dummy: bool) -> Array:
        """The effect of one column, followed by its gradient in theta."""
        observed, values = self.observed[role][j], self.matrices[role][j]
        discrete = dummy and bool(np.isin(observed, (0, 1)).all())
        # A central difference of the analytic gradient is accurate to about 1e-9, for any family and link.
        step = 1e-5 * observed.std()
        ends = (0.0, 1.0) if discrete else (values - step, values + step)
        sides = []
        for end in ends:
            value, gradient = target(self._with(name, end, discrete))
            sides.append(
                np.vstack(
                    [np.log(np.abs(value)), gradient / value] if method[0] == "e" else [value, gradient]
                )
            )
        change = (sides[1] - sides[0]) / (ends[1] - ends[0])
        return np.average(change * (values if method[2] == "e" and not discrete else 1.0), 1, self.weights)

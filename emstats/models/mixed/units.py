"""The units in which a mixed model is fitted, and the names of its variances."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from emstats._typing import Array
from emstats.inference.parameters import Parameter
from emstats.records import saved


@saved("mixed_units", "origin scale fixed random random_inverse")
@dataclass(frozen=True)
class Units:
    """The fit is of (y - X origin) / scale on X @ fixed, which is triangular, and Z @ random."""

    origin: Array
    scale: float
    fixed: Array
    random: Array
    random_inverse: Array

    def effects_factor(self, root: Array) -> Array:
        """F with F F' the covariance of the effects. A row that is only rounding error is made zero."""
        factor = self.random @ root
        factor[np.abs(factor).max(axis=1) <= 1e-14 * np.abs(self.random).sum(axis=1) * np.abs(root).max()] = 0
        return self.scale * factor


def variance_parameters(terms: Sequence[str], component: int | None, section: str) -> list[Parameter]:
    """The upper triangle of the effects' covariance matrix, row by row."""
    return [
        Parameter(f"var({terms[i]})", "positive", component, section)
        if i == j
        else Parameter(f"cov({terms[i]},{terms[j]})", "real", component, section)
        for i, j in combinations_with_replacement(range(len(terms)), 2)
    ]

"""What a surface leaves to the other terms of its model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.errors import DataError
from emstats.inference.basis import dependent_columns, refuse_collinear, triangular_factor
from emstats.limits import MAX_PARAMETERS
from emstats.smoothers.base import Smoother
from emstats.smoothers.tensor import Surface


def without_overlap(
    smoothers: Mapping[int, Smoother], matrix: Array, weights: Array, names: Sequence[str]
) -> dict[int, Smoother]:
    """The smoothers, each surface without the slopes and curves that other terms or earlier surfaces have."""
    surfaces = {j: smoother for j, smoother in smoothers.items() if isinstance(smoother, Surface)}
    if not surfaces:
        return dict(smoothers)
    # Their errors take a dense matrix with a row for each.
    if (size := sum(math.prod(surface.knots) for surface in surfaces.values())) > MAX_PARAMETERS:
        raise DataError(
            f"The surfaces have {size:,} knots in all, past the limit of {MAX_PARAMETERS:,}. Lower k or df."
        )
    factor = triangular_factor(
        Blocks([np.vstack([matrix, np.ones(len(weights))]) * (weights > 0)]), np.asarray
    )

    def among(columns: list[int]) -> Array:
        return np.linalg.qr(factor[:, columns], mode="r")  # type: ignore[return-value]

    def follows(column: int, others: list[int]) -> bool:
        return len(others) in dependent_columns(among([*others, column]))

    owned = {j: list(range(j, j + surface.width)) for j, surface in surfaces.items()}
    linear = [j for j in range(len(matrix)) if not any(j in own for own in owned.values())]
    smoothed = [j for j in smoothers if j not in surfaces]
    for j, own in owned.items():
        refuse_collinear(among([-1, *own]), ["Intercept", *(names[column] for column in own)], "te()")
        slopes = []
        for i, column in enumerate(own):
            if follows(column, linear):
                slopes.append(i)
            else:
                linear.append(column)
        curves = [i for i, column in enumerate(own) if any(follows(column, [-1, k]) for k in smoothed)]
        surfaces[j] = replace(surfaces[j], slopes=tuple(slopes), curves=tuple(curves))
        smoothed += own
    return {**smoothers, **surfaces}

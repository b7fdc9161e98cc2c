"""Longer M-steps, which make up for the information that the gaps hide.

Where a component is standard normal, G = I - (the mean conditional covariance of the gaps) is the share of
the information on its mean that is observed. EM goes only that share of the way. So the step of the mean is
divided by G, and that of the covariance by the root of G on each side. The fixed points are EM's own, and
the covariance stays positive definite.
"""

import numpy as np

from emstats._typing import Array
from emstats.models.multivariate.axes import principal_axes, transposed
from emstats.models.multivariate.structure import Structure

# G is only an average over the rows, and is not trusted below this...
_LEAST_SHARE = 0.05
# ...nor below this many rows for each response. A small component would only be hurried into a spike.
_FEWEST_ROWS = 10
# In other structures the M-step is not linear in the scatter, so the fixed points would move.
_LINEAR = ("VVV", "VVI", "EEE", "EEI")


def _stretch(hidden: Array, counts: Array, is_diagonal: bool) -> Array:
    """The inverse root of G, or its diagonal."""
    least = np.clip(_FEWEST_ROWS * (1 if is_diagonal else hidden.shape[-1]) / counts, _LEAST_SHARE, 1)
    if is_diagonal:
        return np.maximum(1 - hidden / counts, least) ** -0.5
    shares, axes = principal_axes(np.eye(hidden.shape[-1]) - hidden / counts)
    return transposed(axes) @ (axes / np.sqrt(np.maximum(shares[..., None], least)))


def lengthened(
    structure: Structure, shifts: Array, scatters: Array, hidden: Array, counts: Array
) -> tuple[Array, Array]:
    """From EM's whitened `shifts` of the means and `scatters`, of which `hidden` is the gaps' part."""
    is_diagonal = structure.is_diagonal
    counts = np.maximum(counts, 1e-300).reshape(*counts.shape, *[1] * (scatters.ndim - 2))
    stretch = _stretch(hidden, counts, is_diagonal)
    shifts = stretch[..., None] ** 2 * shifts if is_diagonal else stretch @ (stretch @ shifts)
    if structure.code not in _LINEAR:
        return shifts, scatters
    covariances = scatters / counts
    if structure.is_tied and structure.n_components > 1:
        total = counts.sum(axis=1, keepdims=True)
        covariances = scatters.sum(axis=1, keepdims=True) / total
        stretch = _stretch(hidden.sum(axis=1, keepdims=True), total, is_diagonal)
    if is_diagonal:
        return shifts, counts * (1 + stretch**2 * (covariances - 1))
    identity = np.eye(structure.size)
    return shifts, counts * (identity + stretch @ (covariances - identity) @ stretch)

"""Bring the data to units in which the fit is well conditioned, refusing what cannot be estimated."""

from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.engine.progress import counted
from emstats.errors import DataError, list_names
from emstats.formula.data import ModelData
from emstats.inference.basis import invert_triangular, refuse_collinear
from emstats.models.mixed import matrices
from emstats.models.mixed.likelihood import Marginal, Point
from emstats.models.mixed.statistics import GroupStatistics, triangle
from emstats.models.mixed.units import Units
from emstats.records import saved

_PILOT_STEPS = 200
# Residuals this small beside the response are rounding error.
_EXACT = 1e-14


@saved("mixed_pilot", "units root gram visits is_saturated")
@dataclass(frozen=True)
class Pilot:
    """A rough fit, which in `units` has beta = 0, sigma = 1 and about one unit of information a group.

    `root` is that of its Gamma. The average group has Z'Z = `gram`, in `visits` rows. `is_saturated`
    says that the effects can fit every row, so that the likelihood stays finite as sigma falls to zero.
    """

    units: Units
    root: Array
    gram: Array
    visits: float
    is_saturated: bool


def standardize(data: ModelData, reml: bool) -> tuple[GroupStatistics, Pilot]:
    """The groups' statistics in the units of a pilot fit, and that fit."""
    assert data.grouping is not None
    y, n, groups = data.response.values[0], len(data.rows), len(data.grouping)
    x, x_factor = _orthonormal(data, ("exog", "shared"), "the formula")
    z, z_factor = _orthonormal(data, ("re_formula",), "re_formula")
    # Twice, because the columns are orthogonal only as far as the design's condition allows.
    origin = x @ y / n
    origin += x @ (y - origin @ x) / n
    residual = y - origin @ x
    scale = float(np.sqrt(np.mean(residual**2)))
    rounding = _EXACT * np.abs(y).max()
    if not scale > rounding:
        raise DataError(
            f"The formula fits {data.response.label!r} exactly, so there is no variance to divide. "
            "Remove the term that repeats the response."
        )
    statistics = GroupStatistics.of(z, x, residual / scale, data.grouping)
    _refuse_unidentified(statistics, data)
    noise = _within_noise(statistics)
    if noise * scale <= rounding:
        raise DataError(
            f"{data.response.label!r} does not vary within groups, beyond what the terms fit exactly, so "
            "sigma is 0 and the likelihood has no maximum. Fit a regression to one row per group instead."
        )

    pilot = _pilot(statistics, np.eye(len(z)) / noise, reml)
    root, sigma = pilot.marginal.root, float(np.exp(pilot.log_sigma))
    sampling = matrices.square_root(np.linalg.inv(statistics.grams.mean(axis=2)))
    random = triangle(np.hstack([root, sampling])).T
    inverse = invert_triangular(random.T).T
    fixed = pilot.marginal.whitening * np.sqrt(groups)
    basis = np.block([[fixed, -pilot.beta[:, None] / sigma], [np.zeros(len(x)), 1 / sigma]])

    x_inverse = invert_triangular(x_factor)
    units = Units(
        x_inverse @ (origin + scale * pilot.beta),
        scale * sigma,
        x_inverse @ fixed,
        invert_triangular(z_factor) @ random,
        inverse @ z_factor,
    )
    start = matrices.symmetrized(inverse @ root)
    # A start on the boundary could not leave it.
    start = matrices.square_root(start @ start + 1e-4 * np.eye(len(z)))
    statistics = statistics.in_basis(random, basis)
    return statistics, Pilot(
        units, start, statistics.grams.mean(axis=2), n / groups, statistics.within_df == 0
    )


def _pilot(statistics: GroupStatistics, root: Array, reml: bool) -> Point:
    """EM from a Gamma that is too large, until each of its directions has about the right size."""
    point = Marginal(statistics, root, reml).profiled()
    for _ in counted(range(_PILOT_STEPS)):
        following = Marginal(statistics, point.expanded_root(), reml).profiled()
        if not following.value - point.value > 2e-3 * len(statistics.sizes):
            break
        point = following
    return point


def _orthonormal(data: ModelData, roles: tuple[str, ...], where: str) -> tuple[Array, Array]:
    """Designs as uncorrelated columns of mean square 1, and the triangle that restores them."""
    roles = tuple(role for role in roles if role in data.recipe.designs)
    matrix = np.vstack([data.rows.matrices[role] for role in roles])
    factor = triangle(matrix) / np.sqrt(matrix.shape[1])
    refuse_collinear(factor, [name for role in roles for name in data.recipe.designs[role].names], where)
    return invert_triangular(factor).T @ matrix, factor


def _within_noise(statistics: GroupStatistics) -> float:
    """The residual standard deviation when each group has effects of its own, or 1 if no row is left."""
    x, y = statistics.within[:, :-1], statistics.within[:, -1]
    vectors, values, _ = np.linalg.svd(x, full_matrices=False)
    varying = vectors[:, values > 1e-9 * np.sqrt(statistics.n_rows)]
    df = statistics.within_df - varying.shape[1]
    return float(np.linalg.norm(y - varying @ (y @ varying)) / np.sqrt(df)) if df > 0 else 1.0


def _refuse_unidentified(statistics: GroupStatistics, data: ModelData) -> None:
    """Fisher's information about the variances is singular everywhere if it is so at Gamma = 0."""
    names = data.recipe.designs["re_formula"].names
    full, restricted = (
        Marginal(statistics, np.zeros((len(names),) * 2), reml).expected_information for reml in (False, True)
    )
    scale = np.sqrt(np.maximum(np.diag(full), 1e-6))

    def is_singular(information: Array, kept: Array | slice = slice(None)) -> bool:
        return bool(np.linalg.eigvalsh((information / np.outer(scale, scale))[kept][:, kept]).min() < 1e-11)

    terms = list_names(map(repr, names))
    if is_singular(full, slice(-1)):
        later = np.triu_indices(len(names))[1]
        last = next(name for j, name in enumerate(names) if is_singular(full, np.flatnonzero(later <= j)))
        raise DataError(
            f"The covariance of the random terms {terms} cannot be estimated, because they vary too little "
            f"within groups. Remove {last!r} from re_formula: it is constant in each group, or the groups "
            "have too few distinct values for it."
        )
    if is_singular(full):
        raise DataError(
            f"The random terms {terms} cannot be told from the residual: no group has more than "
            f"{statistics.sizes.max()} row(s). Check groups, or use fewer terms in re_formula."
        )
    if is_singular(restricted):
        raise DataError(
            f"The fixed effects already fit each group's own effect, so the variance of {terms} cannot be "
            "estimated. Remove the groups, or terms that single them out, from the formula."
        )

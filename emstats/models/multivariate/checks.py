"""Refuse data from which a structure cannot be estimated, and say which structure could."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.errors import DataError, list_names
from emstats.inference.basis import triangular_factor
from emstats.inference.weights import explain_weights
from emstats.models.mixture.block import Block
from emstats.models.multivariate.components import DETERMINED
from emstats.models.multivariate.noise import Box
from emstats.models.multivariate.parameters import NormalLayout
from emstats.models.multivariate.structure import Structure, code_of
from emstats.records import saved

# Spare rows beyond which an exact relation among responses is no accident.
_CONVINCING = 10


@saved("extent", "nobs n_empty n_observed seen together lowest highest terms")
@dataclass(frozen=True)
class Extent:
    """Counts and ranges of the rows of positive weight. An observation is a row with some response.

    `together` is the number of rows in which each two responses are seen, `seen` the weight of those
    in which each is, and `terms` the weighted mean of the design over the observations.
    """

    nobs: float
    n_observed: int
    n_empty: float
    together: Array
    seen: Array
    lowest: Array
    highest: Array
    terms: Array

    @classmethod
    def of(cls, blocks: Blocks, size: int) -> "Extent":
        nobs, n_observed, n_empty, together, seen, lowest, highest, terms = blocks.reduce(_extent, size)
        ends = np.min(lowest, axis=0), np.max(highest, axis=0)
        return cls(nobs, n_observed, n_empty, together, seen, *ends, terms / (nobs or 1.0))

    @property
    def ranges(self) -> Array:
        """Of each response; 1 for a constant one."""
        return np.where(self.highest > self.lowest, self.highest - self.lowest, 1.0)

    @property
    def box(self) -> Box:
        return Box(self.lowest / 2 + self.highest / 2, self.ranges)

    @property
    def has_gaps(self) -> bool:
        return bool(self.n_empty or (self.together < self.n_observed).any())


def _extent(block: Block, size: int) -> tuple:
    values, weights = block.columns["values"], block.unit_weights
    present = ~np.isnan(values[:size]) & (weights > 0)
    observed, flags = present.any(axis=0), present.astype(float)
    return (
        float(block.unit_counts[observed].sum()),
        int(observed.sum()),
        float(block.unit_counts[~observed].sum()),
        np.full((size, size), float(block.n_rows)) if present.all() else flags @ flags.T,
        flags @ block.unit_counts,
        [values[:size].min(axis=1, where=present, initial=np.inf)],
        [values[:size].max(axis=1, where=present, initial=-np.inf)],
        values[size:] @ (weights * observed),
    )


def instead(covariance: str, layout: NormalLayout) -> str:
    """How a message tells the user to ask for another structure."""
    if layout.membership.n_components == 1:
        return f"GaussianMixture with n_components=1 and covariance={covariance!r}"
    return f"covariance={covariance!r}"


def check_rows(layout: NormalLayout, extent: Extent, covariance: str) -> None:
    """Refuse a response that is never seen, and fewer rows than the structure needs."""
    structure, n_terms = layout.structure, len(layout.terms)
    for name in np.array(layout.responses)[extent.seen == 0]:
        raise DataError(f"The response {str(name)!r} is missing in every row used. Leave it out.")
    available, needed = min(extent.n_observed, extent.nobs), structure.rows_needed(n_terms)
    if available >= needed:
        return
    if extent.n_observed >= needed:
        raise DataError(explain_weights(extent.n_observed, extent.nobs))
    # Separate variances need rows to spare, since the rows will not divide evenly.
    simpler = {"tied": 1, "diag": 3, "EEI": 1}
    fitting = [
        name
        for name, times in simpler.items()
        if times * Structure(code_of(name), structure.size, structure.n_components).rows_needed(n_terms)
        <= available
    ]
    fewer = ["components"] * (structure.n_components > 1) + ["terms"] * (n_terms > 1)
    remedy = f"Use fewer {' or '.join(fewer)}" if fewer else "Add rows"
    remedy = f"Use {instead(fitting[0], layout)}, which would fit" if fitting else remedy
    raise DataError(
        f"Too few rows: with {structure.size} responses and n_components={structure.n_components}, "
        f"covariance={covariance!r} needs {needed} rows, but there are {available:g}. {remedy}."
    )


def check_spread(layout: NormalLayout, extent: Extent, deviations: Array) -> None:
    """Refuse a response that has no spread about its pooled mean, unless it can borrow the others'."""
    constant = extent.lowest == extent.highest
    flat = constant | (deviations <= 1e-15 * np.maximum(np.abs(extent.lowest), np.abs(extent.highest)))
    if flat.all() or (flat.any() and layout.structure.shape != "I"):
        j = int(flat.argmax())
        fault = f"constant ({extent.lowest[j]:g})" if constant[j] else "an exact function of the covariates"
        remedy = "Check the data" if flat.all() else f"Leave it out, or use {instead('spherical', layout)}"
        raise DataError(
            f"The response {layout.responses[j]!r} is {fault} wherever it is seen, so it has no variance to "
            f"estimate. {remedy}."
        )


def _determined(factor: Array, n_terms: int) -> list[int]:
    """Responses of which the last is a combination of the others and the terms. Empty if there are none."""
    scaled = factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
    for j in np.flatnonzero(np.diag(scaled)[n_terms:] ** 2 < DETERMINED) + n_terms:
        slopes = np.linalg.lstsq(scaled[:, :j], scaled[:, j], rcond=1e-10)[0]
        if ((scaled[:, j] - scaled[:, :j] @ slopes) ** 2).sum() < DETERMINED:
            return [*np.flatnonzero(np.abs(slopes[n_terms:]) > 1e-6).tolist(), int(j) - n_terms]
    return []


def _rows_with(block: Block, responses: Sequence[int], size: int) -> Array:
    """The terms and the given responses, on the rows that have them all."""
    values = block.columns["values"]
    chosen = np.vstack([values[size:], values[list(responses)]])
    return chosen[:, ~np.isnan(chosen).any(axis=0) & (block.unit_weights > 0)]


def _sums_with(block: Block, responses: Sequence[int], size: int) -> tuple[int, Array]:
    rows = _rows_with(block, responses, size)
    return rows.shape[1], rows @ rows.T


def _pair_sums(block: Block, size: int) -> Array:
    responses = block.columns["values"][:size]
    flags = (~np.isnan(responses) & (block.unit_weights > 0)).astype(float)
    filled = np.where(flags, responses, 0.0)
    return np.array([flags @ flags.T, filled @ flags.T, filled**2 @ flags.T, filled @ filled.T])


def sums_where_seen(block: Block, size: int) -> tuple:
    """What `check_independent` needs of centred rows with gaps."""
    return _pair_sums(block, size), _sums_with(block, range(size), size)


def _determined_where_seen(blocks: Blocks, size: int, n_terms: int, known: tuple) -> list[int]:
    """With gaps, a relation need hold only in the rows that have all its responses."""
    (count, sums, squares, products), complete = known

    def among(responses: list[int]) -> list[int]:
        n_rows, gram = complete if len(responses) == size else blocks.reduce(_sums_with, responses, size)
        if n_rows < len(responses) + n_terms + _CONVINCING:
            return []
        factor = triangular_factor(blocks, partial(_rows_with, responses=responses, size=size), gram)
        found = [responses[j] for j in _determined(factor, n_terms)]
        return found if len(found) in (0, len(responses)) else among(found)

    spreads = count * squares - sums**2
    alike = (count * products - sums * sums.T) ** 2 > (1 - 1e-9) * spreads * spreads.T
    pairs = np.argwhere(np.triu(alike & (count > _CONVINCING), 1)).tolist()
    return next(filter(None, map(among, [*pairs, list(range(size))])), [])


def check_independent(layout: NormalLayout, centred: Blocks, factor: Array, where_seen: tuple | None) -> None:
    """Refuse a response that others determine. `factor` is of the centred ones, with zeros in the gaps."""
    found = _determined(factor, 0)
    if not found and where_seen:
        found = _determined_where_seen(centred, len(layout.responses), len(layout.terms), where_seen)
    if found:
        *others, last = (repr(layout.responses[j]) for j in found)
        raise DataError(
            f"The response {last} duplicates, or is a linear combination of, {list_names(others)}, so the "
            f"covariance matrix is singular. Leave it out, or use {instead('diag', layout)}."
        )


def never_together(layout: NormalLayout, extent: Extent) -> str | None:
    """The warning, if the structure has a covariance on which no row bears."""
    pairs = np.argwhere(np.triu(extent.together == 0, 1))
    if layout.structure.is_diagonal or not pairs.size:
        return None
    names = list_names((f"{layout.responses[a]!r} and {layout.responses[b]!r}" for a, b in pairs), 10)
    return (
        f"These responses are never observed together: {names}. The data do not identify their covariance, "
        "so its estimate, and imputations of one from the other, are arbitrary."
    )

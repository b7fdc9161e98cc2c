"""The coordinates of a fit: an orthogonal design, scaled so that nothing in the search has units."""

from functools import partial

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.errors import DataError
from emstats.inference.basis import gram_of, invert_triangular, refuse_collinear, triangular_factor
from emstats.models.base import Setup
from emstats.models.glm.components import RegressionComponents, TypicalRow
from emstats.models.glm.cutpoints import as_reported, check_design
from emstats.models.glm.layout import Layout
from emstats.models.glm.starts import linked_response
from emstats.models.glm.terms import outcome_of
from emstats.models.glm.truncation import TruncatedMixture
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership, in_basis
from emstats.models.mixture.problem import Extent, MixtureProblem
from emstats.models.mixture.rounding import recording_step


def _response(block: Block, layout: Layout) -> Array:
    return linked_response(block, layout.groups[0].family, layout) - block.columns.get("offset", 0.0)


def _augmented(block: Block, layout: Layout) -> Array:
    """The design with the linked response below it, weighted for least squares."""
    matrix = np.vstack([block.columns["design"], _response(block, layout)])
    if block.weights is not None:
        matrix *= np.sqrt(block.row_weights)
    return matrix


def _totals(block: Block) -> tuple[float, list[tuple[float, float]]]:
    """The response's absolute sum, and the range of a lone column."""
    y, design = block.columns["lower"], block.columns["design"]
    size = float(block.row_weights @ np.abs(np.where(np.isfinite(y), y, 0.0)))
    return size, [(design.min(), design.max())] if len(design) == 1 and block.n_rows else []


def _typical(block: Block, is_continuous: bool) -> tuple[Array, float, list[float]]:
    """The sums of the design and the offset, and the step to which exact responses are recorded."""
    weights, y = block.row_weights, block.columns["lower"]
    exact = (weights > 0) & (y == block.columns.get("upper", y))
    design = block.columns["design"]
    steps = [recording_step(np.where(exact, y, np.nan), design)] if is_continuous and exact.any() else []
    offset = float(weights @ block.columns["offset"]) if "offset" in block.columns else 0.0
    return design @ weights, offset, steps


def _summaries(block: Block, components: RegressionComponents, membership: Membership) -> tuple:
    """All that the coordinates rest on, in one pass."""
    layout = components.layout
    grams = gram_of(block, partial(_augmented, layout=layout)), membership.gram(block)
    typical = _typical(block, not layout.groups[0].family.is_discrete)
    return Extent.of(block, components), *grams, *_totals(block), *typical


def summarize(layout: Layout, membership: Membership, blocks: Blocks) -> tuple:
    """The pass of `fitting_setup`. Its sums depend on the families, but not on how many there are of each."""
    return blocks.reduce(_summaries, RegressionComponents(layout), membership)


def _rotated(
    block: Block, layout: Layout, basis: Array, membership_basis: Array | None, pooled: Array, units: Array
) -> Block:
    design = basis.T @ block.columns["design"]
    residual = (_response(block, layout) - pooled @ design) / units[1]
    leverage = np.einsum("ij,ij->j", design, design) / (max(len(design), 1) * units[0] ** 2)
    return in_basis(
        block.with_columns(design=design, unusualness=(residual**2 + leverage) / 2), membership_basis
    )


def _stand_ins(block: Block, layout: Layout) -> Array:
    """How many rows are beyond the link's range, censored, and zeros that a point mass takes."""
    family = layout.groups[0].family
    outcome = outcome_of(block, family, layout)
    counts = [0 if rows is None else len(rows) for rows in (outcome.censored, outcome.impossible)]
    return np.array([np.count_nonzero(family.start_mean(outcome) != outcome.y), *counts])


def _why_no_spread(layout: Layout, blocks: Blocks, name: str) -> str:
    beyond, censored, zeros = blocks.reduce(_stand_ins, layout)
    if beyond:
        link = layout.groups[0].family.link.name
        return f"The response {name!r} lies beyond the means that the {link} link gives. Use link='identity'."
    part = (
        ", apart from its zeros," if zeros else ", taken at its limits or their midpoints," * bool(censored)
    )
    if len(layout.names) == 1 and part:
        return (
            f"The response {name!r}{part} has one value, which leaves no scale to estimate. Check the data."
        )
    return (
        f"The response {name!r}{part} is an exact function of the covariates, which leaves no scale to "
        "estimate. Remove the term that contains it."
    )


def fitting_setup(
    layout: Layout,
    membership: Membership,
    blocks: Blocks,
    response_name: str,
    is_truncated: bool = False,
    summaries: tuple | None = None,
) -> Setup:
    """The problem on the rotated blocks, and the way back to the data's own units."""
    names, family = [*layout.own, *layout.shared], layout.groups[0].family
    extent, gram, membership_gram, response_total, extremes, sums, offset, steps = summaries or summarize(
        layout, membership, blocks
    )
    n_rows = extent.row_weight
    factor = triangular_factor(blocks, partial(_augmented, layout=layout), gram) / np.sqrt(n_rows)
    if family.has_cutpoints:
        check_design(layout, factor[:-1, :-1], sums / n_rows)
    refuse_collinear(factor[:-1, :-1], names)
    spread, size = factor[-1, -1], np.hypot.reduce(factor[:, -1])
    has_spread = bool(family.extras) and not family.is_discrete
    if has_spread and family.link.name == "identity" and not (size == 0 or 1e-154 < size < 1e154):
        raise DataError(
            f"The values of {response_name!r} are about {size:.0e}, whose square cannot be computed. "
            "Give them in other units."
        )
    if spread <= 3e-15 * size:
        if has_spread:
            raise DataError(_why_no_spread(layout, blocks, response_name))
        spread = size or 1.0
    unit = (
        spread
        if family.predictor_has_units and all(g.family.link == family.link for g in layout.groups)
        else 1.0
    )
    basis = invert_triangular(factor[:-1, :-1]) * unit
    membership_basis = membership.basis(blocks, extent.size, membership_gram)
    pooled = factor[:-1, -1] / unit
    rotated = blocks.map(_rotated, layout, basis, membership_basis, pooled, np.array([unit, spread]))
    response_unit = spread if family.link.name == "identity" else response_total / n_rows
    levels = {level for pair in extremes for level in pair}
    has_one_mean = (
        len(levels) == 1
        and not layout.shared
        and all(len(g.slots) == 1 and g.family.has_plain_mean for g in layout.groups)
    )
    constant = levels.pop() * basis[0, 0] if has_one_mean and not is_truncated else None
    centre, offset = basis.T @ sums / n_rows, offset / n_rows
    with np.errstate(all="ignore"):
        mean, slope, _ = family.link.mean(np.array([pooled @ centre + offset]))
    typical = TypicalRow(
        centre, offset, mean[0], float(np.abs(slope * spread).max()), float(np.median(steps or [0.0]))
    )
    components = RegressionComponents(layout, response_unit, constant, typical)
    mixture = (TruncatedMixture if is_truncated else Mixture)(components, membership)
    problem = MixtureProblem(mixture, rotated, extent=extent)
    return Setup(problem, as_reported(layout, layout.parametrization(membership, basis, membership_basis)))

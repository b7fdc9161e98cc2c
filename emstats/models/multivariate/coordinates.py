"""The coordinates of a fit: an orthogonal design, centred responses, and a frame that has no units."""

from dataclasses import replace
from functools import partial

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.reserve import newton_pays
from emstats.errors import DataError
from emstats.inference.basis import gram_of, invert_triangular, refuse_collinear, triangular_factor
from emstats.models.base import Setup
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import in_basis
from emstats.models.mixture.problem import Extent
from emstats.models.mixture.rounding import recording_step
from emstats.models.multivariate import checks
from emstats.models.multivariate.axes import Rotation
from emstats.models.multivariate.components import NormalComponents
from emstats.models.multivariate.creeping import NormalProblem
from emstats.models.multivariate.noise import WithNoise
from emstats.models.multivariate.normals import Frame
from emstats.models.multivariate.parameters import NormalLayout, NormalParametrization

# Twice those of the sample that is searched. The first is for each response.
_ROWS_PER_PARAMETER, _FEW_ROWS = 60, 2400


def _weighted(block: Block, part: slice) -> Array:
    values = block.columns["values"][part]
    return np.where(np.isnan(values), 0.0, values) * np.sqrt(block.unit_weights)


def _normal_equations(block: Block, basis: Array, centre: Array) -> tuple[Array, Array]:
    """Of each response's residual on the rotated design, over the rows where it is seen."""
    values, weights = block.columns["values"], block.unit_weights
    design = basis.T @ values[len(centre) :]
    residuals = values[: len(centre)] - centre @ design
    seen = ~np.isnan(residuals)
    if seen.all():
        grams = np.tile((design * weights) @ design.T, (len(centre), 1, 1))
    elif len(design) == 1:
        grams = (seen @ (design[0] ** 2 * weights))[:, None, None]
    else:
        grams = np.array([(design * row) @ design.T for row in seen * weights])
    return grams, np.where(seen, residuals, 0.0) @ (design * weights).T


def _pooled_regression(layout: NormalLayout, blocks: Blocks, basis: Array) -> Array:
    centre = np.zeros((len(layout.responses), len(basis)))
    # The second round removes the rounding of the first, which matters for such as epoch seconds.
    for _ in range(2):
        grams, products = blocks.reduce(_normal_equations, basis, centre)
        values, vectors = np.linalg.eigh(grams)
        for j in np.flatnonzero(values[:, 0] <= 1e-12 * values[:, -1]):
            lengths = np.linalg.norm(invert_triangular(basis), axis=0)
            weights = np.abs(basis @ vectors[j, :, 0]) * lengths
            term = layout.terms[np.flatnonzero(weights > 1e-3 * weights.max())[-1]]
            raise DataError(
                f"The rows in which {layout.responses[j]!r} is seen do not determine its coefficient of "
                f"{term!r}. Remove that term, merge its level with another, or leave the response out."
            )
        centre = centre + np.linalg.solve(grams, products[..., None])[..., 0]
    return centre


def _centred(block: Block, basis: Array, centre: Array, membership_basis: Array | None) -> Block:
    values = block.columns["values"].copy()
    values[len(centre) :] = basis.T @ values[len(centre) :]
    values[: len(centre)] -= centre @ values[len(centre) :]
    return in_basis(block.with_columns(values=values), membership_basis)


def _spreads(block: Block, size: int, is_diagonal: bool, has_gaps: bool) -> tuple:
    """Of centred responses: the sums of squares and, if they may be correlated, those of products."""
    values = _weighted(block, slice(size))
    if is_diagonal:
        return (values**2).sum(axis=1), None, None
    gram = values @ values.T
    return np.diag(gram), gram, checks.sums_where_seen(block, size) if has_gaps else None


def _steps(block: Block, size: int) -> list[list[float]]:
    values, used = block.columns["values"], block.unit_weights > 0
    return (
        [[recording_step(np.where(used, row, np.nan), values) for row in values[:size]]] if used.any() else []
    )


def _summaries(block: Block, mixture: Mixture, middle: Array | None) -> tuple:
    """All that needs no coordinates, in one pass. Without covariates, `middle` is a guess at the means."""
    size = mixture.components.size
    grams = gram_of(block, partial(_weighted, part=slice(size, None))), mixture.membership.gram(block)
    equations = None if middle is None else _normal_equations(block, np.ones((1, 1)), middle)
    return Extent.of(block, mixture.components), *grams, _steps(block, size), equations


def _frame(layout: NormalLayout, extent: checks.Extent, centred: Blocks) -> Frame:
    """As much of the pooled covariance as can be taken out without changing the structure."""
    structure, size = layout.structure, len(layout.responses)
    squares, gram, where_seen = centred.reduce(_spreads, size, structure.is_diagonal, extent.has_gaps)
    deviations = np.sqrt(squares / extent.seen)
    checks.check_spread(layout, extent, deviations)
    common = np.sqrt(np.mean(deviations**2))
    if structure.is_diagonal:
        scales = np.full(size, common) if structure.shape == "I" else deviations
        return Frame(np.diag(scales), np.diag(1 / scales), np.ones(size))
    factor = triangular_factor(centred, partial(_weighted, part=slice(size)), gram) / np.sqrt(extent.seen)
    checks.check_independent(layout, centred, factor, where_seen)
    if not isinstance(structure.axes, Rotation):
        return Frame(factor.T, invert_triangular(factor).T, np.ones(size))
    _, values, axes = np.linalg.svd(factor)
    if values[-1] ** 2 < 1e-24 * values[0] ** 2:
        widest, narrowest = layout.responses[deviations.argmax()], layout.responses[deviations.argmin()]
        raise DataError(
            f"covariance={layout.code!r} rotates the responses, but {widest!r} and {narrowest!r} "
            "have units too unlike for that. Standardise them, or use covariance='full'."
        )
    return Frame(axes.T * common, axes / common, (values / common) ** 2)


def _reframed(frame: Frame, root: Array) -> Frame:
    """The frame in which root root' is the identity. `spread` is then the diagonal of the data's own."""
    inverse = invert_triangular(root.T).T
    return replace(frame, matrix=root, inverse=inverse, spread=((inverse @ frame.matrix) ** 2).sum(axis=1))


def mixture_of(normal: NormalComponents, layout: NormalLayout, extent: checks.Extent) -> Mixture:
    return Mixture(WithNoise(normal, extent.box) if layout.noise else normal, layout.membership)


def fitting_setup(
    layout: NormalLayout,
    extent: checks.Extent,
    blocks: Blocks,
    floor: float = 0.0,
    root: Array | None = None,
    lengthens_steps: bool = True,
) -> Setup:
    """The problem on the centred blocks, and the way back to the data's own units.

    A lower triangular `root` replaces the pooled one as the frame, for structures that allow it.
    """
    size, total, is_constant = (
        len(layout.responses),
        extent.nobs + extent.n_empty,
        layout.terms == ("Intercept",),
    )
    middle = extent.box.centres[:, None] if is_constant else None
    plain = mixture_of(
        NormalComponents(layout.structure, len(layout.terms), Frame.identity(size)), layout, extent
    )
    sizes, gram, membership_gram, block_steps, equations = blocks.reduce(_summaries, plain, middle)
    factor = triangular_factor(blocks, partial(_weighted, part=slice(size, None)), gram) / np.sqrt(total)
    refuse_collinear(factor, layout.terms)
    # A column of the caller's may be called Intercept without being one.
    is_constant = is_constant and abs(factor[0, 0] - 1) + abs(extent.terms[0] - 1) < 1e-12
    basis = np.ones((1, 1)) if is_constant else invert_triangular(factor)
    if is_constant:
        centre = middle + equations[1] / equations[0][:, 0]
    else:
        centre = _pooled_regression(layout, blocks, basis)
    membership_basis = layout.membership.basis(blocks, total, membership_gram)
    centred = blocks.map(_centred, basis, centre, membership_basis)
    frame = replace(_frame(layout, extent, centred), floor=floor)
    frame = frame if root is None else _reframed(frame, root)
    steps = list(zip(layout.responses, np.median(block_steps, axis=0), strict=True))
    # On few rows a mixture has many spurious maxima, into which longer steps would hurry it.
    rows = max(_ROWS_PER_PARAMETER * layout.n_free / size, _FEW_ROWS) * (layout.membership.n_components > 1)
    lengthens_from = rows if lengthens_steps else np.inf
    components = NormalComponents(
        layout.structure, len(layout.terms), frame, is_constant, steps, lengthens_from
    )
    newton_is_affordable = newton_pays(layout.n_free, extent.n_observed)
    return Setup(
        NormalProblem(mixture_of(components, layout, extent), centred, newton_is_affordable, sizes),
        NormalParametrization(layout, frame, centre @ basis.T, basis, membership_basis),
    )

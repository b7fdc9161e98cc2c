"""The coordinates of a fit: what all the rows together say of each indicator."""

from collections.abc import Sequence

import numpy as np

from emstats.engine.blocks import Blocks
from emstats.engine.reserve import newton_pays
from emstats.errors import DataError
from emstats.families import Family
from emstats.models.base import Setup
from emstats.models.latent_class.components import Classes
from emstats.models.latent_class.indicators import Indicator
from emstats.models.latent_class.measures import Measure, Scale
from emstats.models.latent_class.parameters import ClassParametrization
from emstats.models.latent_class.problem import ClassProblem
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership, in_basis
from emstats.models.mixture.rounding import recording_step


def _moments(block: Block, row: int, family: Family) -> list[tuple[float, ...]]:
    """The weight of a measure's rows, the mean and variance of its linked values, its step and its mean."""
    values = block.columns["values"]
    seen = ~np.isnan(values[row]) & (block.unit_weights > 0)
    if not seen.any():
        return []
    linked, weights = Measure.linked(family, values[row, seen]), block.unit_weights[seen]
    mean, step = np.average(linked, weights=weights), 0.0
    if not family.is_discrete:
        step = recording_step(
            np.where(seen, values[row], np.nan), np.vstack([values, block.columns["chosen"]])
        )
    variance = np.average((linked - mean) ** 2, weights=weights)
    return [(weights.sum(), mean, variance, step, np.average(values[row, seen], weights=weights))]


def _summaries(block: Block, families: Sequence[Family]) -> tuple:
    weights = block.unit_weights
    moments = (_moments(block, row, family) for row, family in enumerate(families))
    return block.n_rows, weights.sum(), block.columns["chosen"] @ weights, *moments


def _scale(name: str, parts: Sequence[tuple[float, ...]], size: float) -> Scale:
    weights, means, variances, steps, plain = np.transpose(parts)
    with np.errstate(all="ignore"):
        centre = np.average(means, weights=weights)
        spread = np.sqrt(np.average(variances + (means - centre) ** 2, weights=weights))
    if not 1e-154 < spread < 1e154:
        raise DataError(f"The indicator {name!r} has no spread that can be computed. Give it in other units.")
    return Scale(
        centre, spread, weights.sum() / size, float(np.median(steps)), np.average(plain, weights=weights)
    )


def fitting_setup(indicators: Sequence[Indicator], membership: Membership, blocks: Blocks) -> Setup:
    """The problem on these blocks, and the way back to the data's own units."""
    families = {each.name: each.family for each in indicators if each.family is not None}
    n_rows, size, counts, *moments = blocks.reduce(_summaries, list(families.values()))
    scales = [_scale(name, parts, size) for name, parts in zip(families, moments, strict=True)]
    classes = Classes(indicators, membership.n_components, counts, scales)
    basis, mixture = membership.basis(blocks, size), Mixture(classes, membership)
    blocks = blocks if basis is None else blocks.map(in_basis, basis)
    problem = ClassProblem(mixture, blocks, newton_pays(mixture.n_params, n_rows))
    return Setup(problem, ClassParametrization(indicators, classes, membership, basis))

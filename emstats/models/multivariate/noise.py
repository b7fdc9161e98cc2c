"""A last component for outliers, uniform over the box that holds the responses.

Its density is the same outside the box, so that a new row beyond all the old ones is noise too.

References
----------
Banfield and Raftery (1993), Model-based Gaussian and non-Gaussian clustering, Biometrics 49.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emstats._typing import Array, Numbers
from emstats.families import Family, Outcome, Terms
from emstats.families.outcome import Extras
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Components, Evaluation
from emstats.models.multivariate.components import NormalComponents

# The shares of the rows that starts give to the noise, in turn.
_SHARES = (0.1, 0.02, 0.35)
# A row's isolation is its distance to the nth nearest of some rows.
_LANDMARKS, _NEAREST = 300, 4


class Box(NamedTuple):
    """The centre and the width of each response's range."""

    centres: Array
    widths: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.centres[:, None] + self.widths[:, None] * (rng.random((len(self.widths), count)) - 0.5)


class Uniform(Family):
    """One response of the noise, for prediction."""

    name, scale, links, extras = "uniform", "identity", ("identity",), ("width",)

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        is_inside = np.abs(outcome.y - m) <= np.exp(extras[0]) * (0.5 + 1e-12)
        return Terms(np.where(is_inside, -extras[0], -np.inf))

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(2 * extras[0]) / 12

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        below = np.clip((y - m) * np.exp(-extras[0]) + 0.5, 0.0, 1.0)
        return np.log(below), np.log1p(-below)


class _NoisyEvaluation(Evaluation):
    def __init__(self, normal: Evaluation, log_density: Array, n_normals: int) -> None:
        self.normal, self.n_normals = normal, n_normals
        self.log_kernel = np.empty((len(normal.log_kernel), n_normals + 1, len(log_density)))
        np.add(normal.log_kernel, normal.log_constant, out=self.log_kernel[:, :-1])
        self.log_kernel[:, -1] = log_density

    def statistics(self, weights: Array) -> Any:
        return self.normal.statistics(weights[:, :-1])

    def score(self, weights: Array) -> Array:
        return self.normal.score(weights[:-1])

    def unit_scores(self, k: int) -> Array:
        return self.normal.unit_scores(k) if k < self.n_normals else np.empty((0, self.log_kernel.shape[-1]))

    def information(self, weights: Array) -> Array:
        return self.normal.information(weights[:-1])

    def hidden_information(self, weights: Array) -> Array | float:
        return self.normal.hidden_information(weights[:-1])


class WithNoise(Components):
    """The `normal` components, and after them one that has no parameters."""

    def __init__(self, normal: NormalComponents, box: Box) -> None:
        self.normal, self.box, self.size, self.advice = normal, box, normal.size, normal.advice
        self.n_components, self.n_params = normal.n_components + 1, normal.n_params
        self.indices, self.kinds = [*normal.indices, np.empty(0, dtype=np.intp)], [*normal.kinds, "noise"]
        self.free_rows, self.pooled_free_rows = normal.free_rows, normal.pooled_free_rows
        self.has_own_spread = np.append(normal.has_own_spread, False)

    def evaluate(self, block: Block, thetas: Array, purpose: str) -> Evaluation:
        density = block.cached(
            "noise", lambda: -np.log(self.box.widths) @ ~np.isnan(block.columns["values"][: self.size])
        )
        return _NoisyEvaluation(
            self.normal.evaluate(block, thetas, purpose), density, self.normal.n_components
        )

    def maximize(self, thetas: Array, statistics: Any) -> Array:
        return self.normal.maximize(thetas, statistics)

    def initialize(self, block: Block, weights: Array) -> Array:
        return self.normal.initialize(block, weights[:, :-1])

    def permute(self, theta: Array, order: Array) -> Array:
        """The noise stays last, and has no parameters to move."""
        return self.normal.permute(theta, order[:-1])

    def _isolation(self, block: Block, rng: np.random.Generator) -> Array:
        points = self.normal.standardized(block)
        landmarks = points[:, rng.permutation(block.n_rows)[:_LANDMARKS]]
        distances = (landmarks**2).sum(axis=0) - 2 * points.T @ landmarks
        nearest = min(_NEAREST, landmarks.shape[1] - 1)
        return np.partition(distances, nearest, axis=1)[:, nearest] + (points**2).sum(axis=0)

    def propose(self, block: Block, count: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
        """The most isolated rows are noise, and the normals divide the rest."""
        shares, kinds = np.zeros((count, self.n_components, block.n_rows)), [""] * count
        order = np.argsort(-self._isolation(block, rng))
        for turn, share in enumerate(_SHARES[:count]):
            starts, cut = slice(turn, None, len(_SHARES)), int(np.ceil(share * block.n_rows))
            shares[starts, -1, order[:cut]] = 1
            weights = block.unit_weights * (1 + 1e-12 - shares[turn, -1])
            own, kinds[starts] = self.normal.propose(
                replace(block, weights=weights), len(shares[starts]), rng
            )
            shares[starts, :-1] = own * (1 - shares[turn, -1])
        return shares, kinds

    def residuals(self, block: Block, theta: Array, rng: np.random.Generator) -> Array:
        along = rng.standard_normal(self.size) @ self.normal.standardized(block)
        return np.vstack([self.normal.residuals(block, theta, rng), along])

    def unusualness(self, block: Block) -> Array:
        return self.normal.unusualness(block)

    def cluster(self, block: Block, size: int, fit: Array, rng: np.random.Generator) -> Array:
        return self.normal.cluster(block, size, fit, rng)

    def log_widths(self, thetas: Array) -> Array:
        return np.pad(self.normal.log_widths(thetas), [(0, 0), (0, 1)], constant_values=np.nan)

    def finer_than_recorded(self, thetas: Array) -> list[tuple[int, int, str]]:
        return self.normal.finer_than_recorded(thetas)

    def imaginary_rows(self) -> tuple[Block, Array]:
        block, weights = self.normal.imaginary_rows()
        return block, np.pad(weights, [(0, 1), (0, 0)])

    def collapsed(self, thetas: Array) -> Array:
        return self.normal.collapsed(thetas)

    def observed_units(self, block: Block) -> Array | None:
        return self.normal.observed_units(block)

    def covariates(self, block: Block) -> Array:
        return self.normal.covariates(block)

    def relative_cost(self, block: Block) -> float:
        return self.normal.relative_cost(block)


def normal_part(components: Components) -> NormalComponents:
    """The normals, without any noise."""
    normal = components.normal if isinstance(components, WithNoise) else components
    assert isinstance(normal, NormalComponents)
    return normal

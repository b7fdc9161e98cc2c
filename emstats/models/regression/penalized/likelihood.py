"""The log-likelihood in coordinates that have no units and in which a zero is still a zero.

The unpenalised fit rotates the design, which would mix the coefficients that a penalty must keep
apart. Here columns are only centred and scaled, so the design may be wide or collinear.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.climb import LARGE
from emstats.engine.problem import Curvature
from emstats.engine.record import FitOptions, generator
from emstats.engine.search import maximize
from emstats.errors import FitError
from emstats.inference.parameters import LogLinear
from emstats.models.base import Setup
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.coordinates import fitting_setup
from emstats.models.glm.layout import Layout
from emstats.models.glm.starts import linked_response
from emstats.models.glm.terms import outcome_of
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import Membership, in_basis
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.regression.penalized.spikes import is_spurious

# In standard deviations of one row: over a shorter way the information hardly changes.
_NEAR = 0.01
_COSTLY = 3e5
# With more, a few more steps on the information of all columns cost less than that of those in use.
_MANY_PARAMETERS = 100


def _take_columns(block: Block, columns: Array) -> Block:
    return block.with_columns(design=block.columns["design"][columns])


def _row_information(block: Block, mixture: Mixture, layout: Layout, theta: Array) -> Array:
    weights = block.to_rows(block.weighted(mixture.expect(block, theta[None]).posterior[0]))
    information = weights.copy()
    for group in layout.groups:
        eta, extras = group.arguments(theta[None], block.columns["design"], block.columns.get("offset"))
        working = group.family.working_weight(outcome_of(block, group.family, layout), eta, extras)
        information[group.members] *= np.broadcast_to(working, eta.shape)[0]
    return np.array([weights.sum(axis=1), np.nansum(information, axis=1)])


def _share_derivatives(block: Block, membership: Membership, mixing: Array) -> tuple[Array, Array]:
    """The units' summed prior probabilities, and their Jacobian in the membership parameters."""
    prior, design = np.exp(membership.log_prior(block, mixing[None])[0]), membership.design(block)
    weighted = prior * block.unit_weights
    slopes = weighted[:, None] * (np.eye(len(prior))[:, 1:, None] - prior[1:])
    return weighted.sum(axis=1), (slopes @ design.T).reshape(len(prior), -1)


class Spreads(NamedTuple):
    """A typical spread of the response, and the standard deviation of every scaled column that varies."""

    response: float
    column: float
    response_name: str


class ScaledLikelihood(MixtureProblem):
    """A mixture of regressions on scaled blocks. `positions` (components, columns) index theta.

    A point mass has no coefficients: it is False in `fitted`, and its row of positions is a filler.
    `metric` is the last curvature computed, which the next fit along a path starts with.
    """

    def __init__(self, layout: Layout, membership: Membership, blocks: Blocks, units: Spreads) -> None:
        self.components = RegressionComponents(layout, units.response)
        super().__init__(Mixture(self.components, membership), blocks)
        self.layout, self.membership, self.units = layout, membership, units
        self.width = len(layout.own) + len(layout.shared)
        self.fitted = np.array([family.has_predictor for family in layout.families])
        self.positions = np.zeros((self.n_components, self.width), dtype=np.intp)
        for group in layout.groups:
            self.positions[group.members] = group.coefficients
        self.metric: Curvature | None = None
        # Where the metric was last measured, on all rows or on the sample.
        self.measured_at = np.zeros(self.n_params)
        self._of_sample: Curvature | None = None
        self._last_score: tuple[bytes, tuple[float, Array]] | None = None
        self._last_prior: tuple[bytes, tuple[Array, Array]] | None = None
        self._last_part: tuple[bytes, tuple[ScaledLikelihood, Array]] | None = None

    def on_blocks(self, blocks: Blocks) -> "ScaledLikelihood":
        return ScaledLikelihood(self.layout, self.membership, blocks, self.units)

    def score(self, theta: Array) -> tuple[float, Array]:
        if self._last_score is None or self._last_score[0] != theta.tobytes():
            self._last_score = theta.tobytes(), super().score(theta)
        return self._last_score[1]

    def mean_prior(self, mixing: Array) -> tuple[Array, Array]:
        """The average prior probabilities, and their Jacobian in the membership parameters."""
        if self._last_prior is None or self._last_prior[0] != mixing.tobytes():
            shares, jacobian = self.blocks.reduce(_share_derivatives, self.membership, mixing)
            self._last_prior = mixing.tobytes(), (shares / self.size, jacobian / self.size)
        return self._last_prior[1]

    @property
    def is_large(self) -> bool:
        """Whether a pass costs more than a climb that reads no rows."""
        return self.n_rows >= LARGE and self.is_costly

    @property
    def is_costly(self) -> bool:
        """Whether passes take enough time to be worth saving."""
        return self.cost >= _COSTLY

    def measure(self, theta: Array) -> None:
        """Make the metric the curvature at theta."""
        self.metric, self.measured_at, self._of_sample = self.curvature(theta), theta, None
        self._last_score = theta.tobytes(), self.metric[:2]

    @cached_property
    def _sample(self) -> MixtureProblem:
        # It only steers the steps, so it need not draw on the caller's generator.
        rows = max(self.n_rows // 25, 100 * self.n_params)
        return self.sample(rows, generator(0), self.measured_at)

    def follow(self, theta: Array) -> bool:
        """Change the metric as that of a sample changes on the way to theta. False if that cannot help."""
        assert self.metric is not None
        step = theta - self.measured_at
        if step @ self.metric.complete @ step < _NEAR**2 * self.size or self._sample is self:
            return False
        now, then = (
            self._sample.curvature(theta),
            self._of_sample or self._sample.curvature(self.measured_at),
        )
        ratio = self.size / self._sample.size
        observed = self.metric.observed + ratio * (now.observed - then.observed)
        self.metric = self.metric._replace(observed=observed, complete=ratio * now.complete)
        self.measured_at, self._of_sample = theta, now
        return True

    def learn(self, step: Array, fall: Array) -> None:
        """Correct the metric by the `fall` in the score along a step: the symmetric update of rank one."""
        assert self.metric is not None
        error = fall - self.metric.observed @ step
        scale = np.sqrt(np.maximum(np.abs(np.diag(self.metric.complete)), 1.0))
        if abs(error @ step) > 0.05 * np.linalg.norm(error / scale) * np.linalg.norm(step * scale):
            observed = self.metric.observed + np.outer(error, error / (error @ step))
            self.metric = self.metric._replace(observed=observed)

    def coefficients(self, theta: Array) -> Array:
        """(components, columns), with zeros for a point mass."""
        return theta[self.positions] * self.fitted[:, None]

    def spread(self, values: Array) -> Array:
        """Values (components, columns) as a vector like theta. Those of a shared column add up."""
        values = values * self.fitted[:, None]
        return np.bincount(self.positions.ravel(), values.ravel(), self.n_params)

    def restricted(self, wanted: Array) -> tuple["ScaledLikelihood", Array]:
        """The likelihood of the `wanted` columns alone, and where its parameters lie in theta."""
        if wanted.all():
            return self, np.arange(self.n_params)
        if self._last_part is None or self._last_part[0] != wanted.tobytes():
            columns, layout = np.flatnonzero(wanted), self.layout
            own = [name for name, kept in zip(layout.own, wanted, strict=False) if kept]
            shared = [
                name for name, kept in zip(layout.shared, wanted[len(layout.own) :], strict=True) if kept
            ]
            smaller = Layout(layout.families, own, shared, layout.equal_scale)
            blocks = self.blocks.map(_take_columns, columns)
            part = ScaledLikelihood(smaller, self.membership, blocks, self.units)
            kept = np.unique(self.positions[self.fitted][:, columns])
            where = np.r_[kept, layout.n_coefficients : self.n_params]
            if self.metric is not None and part.is_large and len(where) > _MANY_PARAMETERS:
                value, score, observed, complete = self.metric
                square = np.ix_(where, where)
                part.metric = Curvature(value, score[where], observed[square], complete[square])
                part.measured_at = self.measured_at[where]
            self._last_part = wanted.tobytes(), (part, where)
        return self._last_part[1]

    def embed(self, values: Array, where: Array) -> Array:
        """The theta that has `values` at `where`, and zeros elsewhere."""
        theta = np.zeros(self.n_params)
        theta[where] = values
        return theta

    def row_information(self, theta: Array) -> tuple[Array, Array]:
        """Each component's rows, and the mean Fisher information of one about its linear predictor."""
        rows, information = self.blocks.reduce(_row_information, self.mixture, self.layout, theta)
        rows = np.maximum(rows, 1e-100)
        return rows, np.maximum(information, 1e-200) / rows

    @cached_property
    def rotated(self) -> Setup:
        """The problem as `fit` poses it."""
        return fitting_setup(self.layout, self.membership, self.blocks, self.units.response_name)

    def _from_rotated(self, thetas: Array) -> list[Array]:
        plain = self.layout.parametrization(self.membership)
        return [plain.to_theta(self.rotated.parametrization.to_params(theta)) for theta in thetas]

    def search(self, options: FitOptions) -> Array:
        """The unpenalised estimate, found as `fit` finds it."""
        record = maximize(self.rotated.problem, options)
        theta = self._from_rotated(record.theta[None])[0]
        if "thin" in record.details and is_spurious(self, self.components, theta, self.components.free_rows):
            raise FitError(f"Every maximum of the first fit is a spurious spike. {self.advice}")
        return theta

    def proposals(self, count: int, rng: np.random.Generator) -> list[tuple[str, Array]]:
        """The starts that `fit` would use, with their kinds."""
        thetas, kinds = self.rotated.problem.starts(count, rng)
        return list(zip(kinds, self._from_rotated(thetas), strict=True))


class Scaling(NamedTuple):
    """The scaled likelihood and the way back. `spreads` are the columns' own standard deviations.

    `intercepts` marks the constant column, and `void` those that repeat it or are all zero.
    """

    likelihood: ScaledLikelihood
    parametrization: LogLinear
    spreads: Array
    has_units: bool
    intercepts: Array
    void: Array


def _table(block: Block, layout: Layout) -> Array:
    """The design, with the linked response below it."""
    response = linked_response(block, layout.groups[0].family, layout) - block.columns.get("offset", 0.0)
    return np.vstack([block.columns["design"], response])


def _sums(block: Block, layout: Layout) -> tuple[float, float, Array, list[Array], float]:
    table, weights, y = _table(block, layout), block.row_weights, block.columns["lower"]
    used = table[:, weights > 0]
    extremes = [used.min(axis=1), used.max(axis=1)] if used.size else []
    size = float(weights @ np.abs(np.where(np.isfinite(y), y, 0.0)))
    return weights.sum(), block.unit_weights.sum(), table @ weights, extremes, size


def _squares(block: Block, layout: Layout, means: Array, ranges: Array) -> Array:
    return ((_table(block, layout) - means[:, None]) / ranges[:, None]) ** 2 @ block.row_weights


def _scaled(block: Block, centres: Array, factors: Array, membership_basis: Array | None) -> Block:
    scaled = block.with_columns(design=(block.columns["design"] - centres[:, None]) * factors[:, None])
    return in_basis(scaled, membership_basis)


def scale(layout: Layout, membership: Membership, blocks: Blocks, response_name: str) -> Scaling:
    """Give each column variance 1 in the unit of the predictor, and mean 0 if an intercept can absorb it."""
    n_rows, n_units, totals, extremes, size = blocks.reduce(partial(_sums, layout=layout))
    means, ranges, sizes = totals / n_rows, np.ptp(extremes, axis=0), np.abs(extremes).max(axis=0)
    constant = ranges <= 1e-15 * sizes
    deviations = ranges * np.sqrt(blocks.reduce(_squares, layout, means, ranges + constant) / n_rows)
    spreads = np.where(constant, sizes + (sizes == 0), deviations)
    family = layout.groups[0].family
    has_units = family.predictor_has_units
    unit = spreads[-1] if has_units and all(g.family.link == family.link for g in layout.groups) else 1.0
    response_unit = spreads[-1] if family.link.name == "identity" else size / n_rows

    means, spreads, constant = means[:-1], spreads[:-1], constant[:-1]
    intercepts, centres, factors = np.zeros_like(constant), np.zeros_like(means), unit / spreads
    basis = np.diag(factors)
    for first in np.flatnonzero(constant & (means != 0))[:1]:
        intercepts[first] = True
        if first < len(layout.own):
            centres = np.where(intercepts, 0.0, means)
            basis[first] -= centres * factors / means[first]
    membership_basis = membership.basis(blocks, n_units)
    likelihood = ScaledLikelihood(
        layout,
        membership,
        blocks.map(_scaled, centres, factors, membership_basis),
        Spreads(response_unit, unit, response_name),
    )
    parametrization = layout.parametrization(membership, basis, membership_basis)
    return Scaling(likelihood, parametrization, spreads, has_units, intercepts, constant & ~intercepts)

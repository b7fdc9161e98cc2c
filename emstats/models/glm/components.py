"""Regression components: their M-step, and what the search needs to know about them."""

from typing import Any, NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.families.checks import least_value
from emstats.families.links import LINKS
from emstats.formula.censored import says_something
from emstats.models.glm import advice, starts
from emstats.models.glm.cutpoints import with_closing_gaps
from emstats.models.glm.evaluation import RegressionEvaluation
from emstats.models.glm.layout import FamilyGroup, Layout
from emstats.models.glm.terms import FamilyStatistics, outcome_of, weighted_grams
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Components
from emstats.models.mixture.membership import shorten, solve_ridged

# A width this far below the response's own is no longer told apart from an exact fit.
_COLLAPSED = np.log(1e-9)


class TypicalRow(NamedTuple):
    """The mean design and offset, and the response's mean and spread there under one line for all rows.

    `step` is that to which the response is recorded, or 0.
    """

    design: Array
    offset: float
    mean: float
    spread: float
    step: float


class RegressionComponents(Components):
    """Components that read the block columns "design", "lower", and perhaps "upper", "trials", "offset".

    `response_unit` is a typical spread of the response. `constant` gives, if the design is a single
    constant column, its value. The search also reads the column "unusualness".
    """

    def __init__(
        self,
        layout: Layout,
        response_unit: float = 1.0,
        constant: float | None = None,
        typical: TypicalRow | None = None,
    ) -> None:
        self.layout, self.response_unit, self.constant, self.typical = (
            layout,
            response_unit,
            constant,
            typical,
        )
        self.n_components, self.n_params = len(layout.families), layout.n_params
        self.indices, self.kinds, self.free_rows = layout.indices, layout.families, len(layout.own)
        self.has_scale = np.array(
            [
                bool(f.extras) and f.log_width([np.zeros(1)] * len(f.extras)) is not None
                for f in layout.families
            ]
        )
        self.advice, self.start_advice = advice.on_collapse(layout), advice.on_invalid_start(layout)
        self.has_own_spread = self.has_scale & (not layout.equal_scale)
        self.pooled_free_rows = layout.n_coefficients * bool(layout.equal_scale and self.has_scale.any())

    def levelled(self) -> "RegressionComponents | None":
        layout = self.layout
        if len(set(layout.families)) > 1 or len(layout.own) < 2:
            return None
        tied = Layout(layout.families, layout.own, layout.shared, bool(self.has_scale.all()))
        return RegressionComponents(tied, self.response_unit, self.constant, self.typical)

    def evaluate(self, block: Block, thetas: Array, purpose: str) -> RegressionEvaluation:
        return RegressionEvaluation(self.layout, block, thetas, purpose)

    def maximize(
        self, thetas: Array, statistics: tuple[FamilyStatistics, ...], explains: bool = True
    ) -> Array:
        """Weighted least squares, or one scoring step; then the scales and shapes.

        `explains` is whether that step takes from the sum of squares what least squares would.
        """
        updates = thetas.copy()
        if self.layout.families[0].has_cutpoints:
            statistics = tuple(
                with_closing_gaps(sums, len(self.layout.families[0].extras)) for sums in statistics
            )
        steps = self._coefficient_steps(statistics)
        for group, sums, step in zip(self.layout.groups, statistics, steps, strict=True):
            updates[:, group.stepped] = self._stepped(group, thetas[:, group.stepped], step)
            explained = (step * (2 * sums.gradient - (sums.gram @ step[..., None])[..., 0])).sum(axis=-1)
            for number, positions in enumerate(group.extras[: len(sums.extra_scores)]):
                parts: list[Any] = [
                    sums.extra_scores[number],
                    sums.extra_curvatures[number],
                    sums.mass,
                    explained * explains,
                ]
                if self.layout.equal_scale and number == 0:
                    parts = [None if part is None else part.sum(axis=1, keepdims=True) for part in parts]
                updates[:, positions] = thetas[:, positions] + group.family.step_extras(*parts)
        updates[self.collapsed(updates)] = np.nan
        return updates

    def _coefficient_steps(self, statistics: tuple[FamilyStatistics, ...]) -> list[Array]:
        groups = self.layout.groups
        # Least squares is exact at any distance, and so is the step for a single mean.
        whole = self.constant is not None or all(group.family.is_least_squares for group in groups)
        if not self.layout.shared:
            steps = [solve_ridged(sums.gram, sums.gradient) for sums in statistics]
            return steps if whole else [shorten(step) for step in steps]
        count, size = len(statistics[0].gram), 1 + max(group.stepped.max() for group in groups)
        gram, gradient = np.zeros((count, size, size)), np.zeros((count, size))
        for group, sums in zip(groups, statistics, strict=True):
            for member, positions in enumerate(group.stepped):
                gram[:, positions[:, None], positions] += sums.gram[:, member]
                gradient[:, positions] += sums.gradient[:, member]
        step = solve_ridged(gram, gradient)
        return [(step if whole else shorten(step))[:, group.stepped] for group in groups]

    def _stepped(self, group: FamilyGroup, coefficients: Array, step: Array) -> Array:
        family = group.family
        if self.constant is None or family.is_least_squares:
            return coefficients + step
        # With one mean per component, the scoring step taken on the mean's own scale is the exact M-step.
        mean, slope, _ = family.link.mean(coefficients * self.constant)
        exact = family.link(mean + slope * step * self.constant) / self.constant
        return np.where(np.isfinite(exact), exact, coefficients + shorten(step))

    def initialize(self, block: Block, weights: Array) -> Array:
        thetas = starts.initialize(self.layout, block, block.to_rows(weights))
        if self.layout.families[0].is_categorical:
            # Least squares on the levels' numbers is a poor guess. A trace of every row prevents separation.
            weights = weights + 0.05 * block.unit_weights / self.n_components
            for _ in range(2):
                thetas = self.maximize(thetas, self.evaluate(block, thetas, "step").statistics(weights))
        return thetas

    def propose(self, block: Block, count: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
        return starts.propose(self.layout, block, count, rng)

    def residuals(self, block: Block, theta: Array, rng: np.random.Generator) -> Array:
        residuals = np.zeros((self.n_components, block.n_rows))
        for group in self.layout.groups:
            eta = group.predictor(theta[None], block.columns["design"], None)[0]
            residuals[group.members] = starts.working_response(block, group.family, self.layout)[0] - eta
        return residuals

    def region(self, block: Block, rng: np.random.Generator) -> Array | None:
        own = block.columns["design"][: len(self.layout.own)]
        varying = block.cached(
            "varying", lambda: np.flatnonzero(np.ptp(own, axis=1) > 1e-9 * np.abs(own).max(axis=1))
        )
        if not varying.size:
            return None
        if rng.random() < 0.5:
            distances = ((own - own[:, rng.integers(block.n_rows), None]) ** 2).sum(axis=0)
            return distances <= np.quantile(distances, rng.uniform(0.03, 0.4), method="lower") * (1 + 1e-6)
        column = own[rng.choice(varying)]
        # A cut between two rows drawn at random often falls between the levels of a factor.
        return (column > rng.choice(column, 2).mean()) == (rng.random() < 0.5)

    def cluster(self, block: Block, size: int, fit: Array, rng: np.random.Generator) -> Array:
        return starts.narrow_band(self.layout, block, size, fit, rng)

    def finer_than_recorded(self, thetas: Array) -> list[tuple[int, int, str]]:
        if self.typical is None or not self.typical.step:
            return []
        design, offset, _, _, step = self.typical
        found, least = [], step / np.sqrt(12)
        for group in self.layout.groups:
            family = group.family
            if not self.has_scale[group.members[0]]:
                continue
            m = family.predictor(thetas[:, group.by_predictor[0]] @ design + offset)[0]
            logs = family.log_spread(m, [thetas[:, positions] for positions in group.extras])
            for start, member in np.argwhere(logs < np.log(least)):
                text = (
                    f"its spread, {np.exp(logs[start, member]):.2g}, is below the {least:.2g} that comes of "
                    f"recording the response in steps of {step:.3g}"
                )
                found.append((start, group.members[member], text))
        return found

    def imaginary_rows(self) -> tuple[Block, Array]:
        """A row on either side of the mean, which has no covariates and so is the same for any line."""
        assert self.typical is not None
        groups = self.layout.groups
        # A predictor of 0 is the most accurate, but under some links it gives no mean.
        with np.errstate(all="ignore"):
            tried = np.array([0.0, 1.0, -1.0])
            for group in (group for group in groups if group.family.width_units < 0):
                # Such a width is a width only at a given mean.
                tried[0] = group.family.link(np.array(self.typical.mean))
            eta = tried[
                [np.all([np.isfinite(g.family.predictor(tried)[0]) for g in groups], axis=0).argmax()]
            ]
        y, weights = np.ones((len(groups), 2)), np.zeros((self.n_components, len(groups), 2))
        for number, group in enumerate(groups):
            if self.has_scale[group.members[0]]:
                family = group.family
                scale = LINKS[family.scale]
                width = self.typical.spread / scale.mean(scale(np.abs(self.typical.mean)))[1]
                distances = np.array([-width, width]) / self.n_components
                y[number] = scale.mean(family.predictor(eta)[0] + distances)[0]
                weights[group.members, number] = 0.5
        design = np.zeros((len(self.typical.design), y.size))
        block = Block({"design": design, "lower": y.ravel(), "offset": np.repeat(eta, y.size)}, y.size)
        return block, weights.reshape(self.n_components, -1)

    def observed_units(self, block: Block) -> Array | None:
        if "upper" not in block.columns:
            return None
        least = least_value(self.layout.families)
        return block.to_units(1.0 * says_something(block.columns["lower"], block.columns["upper"], least)) > 0

    def relative_cost(self, block: Block) -> float:
        ranges = ("upper" in block.columns) + 2 * ("window" in block.columns)
        return max(family.cost for family in self.layout.families) * (1.0 + ranges)

    def unusualness(self, block: Block) -> Array:
        return block.columns["unusualness"]

    def log_widths(self, thetas: Array) -> Array:
        """Widths relative to the response's, NaN for components that have none."""
        widths = np.full((len(thetas), self.n_components), np.nan)
        for group in self.layout.groups:
            width = group.family.log_width([thetas[:, positions] for positions in group.extras])
            if width is not None:
                widths[:, group.members] = width - np.log(self.response_unit) * group.family.width_units
        return widths

    def narrowness(self, thetas: Array) -> Array:
        """The log of how many times narrower each component is than the widest. 0 if it cannot spike."""
        widths = self.log_widths(thetas)
        narrowness = np.nan_to_num(np.fmax.reduce(widths, axis=1, keepdims=True) - widths)
        return narrowness * [bool(family.extras) for family in self.layout.families]

    def collapsed(self, thetas: Array) -> Array:
        return (self.log_widths(thetas) < _COLLAPSED).any(axis=1)

    def expected_information(self, block: Block, theta: Array) -> Array | None:
        (group,) = self.layout.groups
        if (
            group.family.extras_information is None
            or {"upper", "window"} & set(block.columns)
            or len(group.slots) > 1
        ):
            return None
        eta, extras = group.arguments(theta[None], block.columns["design"], block.columns.get("offset"))
        working = group.family.working_weight(outcome_of(block, group.family, self.layout), eta, extras)
        width, weights = self.layout.n_coefficients, block.row_weights
        information = np.diag(np.array([0.0] * width + list(group.family.extras_information)) * weights.sum())
        information[:width, :width] = weighted_grams(block, np.broadcast_to(working, eta.shape)[0] * weights)[
            0
        ]
        return information

"""An indicator that is not categorical: K regressions on a constant, on the rows that have it."""

from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.families import Family, Outcome
from emstats.families.links import LINKS
from emstats.models.glm.components import RegressionComponents, TypicalRow
from emstats.models.glm.layout import Layout
from emstats.models.mixture.block import Block
from emstats.results.predictive import Component

_STEP = 1e-5


class Scale(NamedTuple):
    """The mean and spread of the linked values, the share of rows with one, and their step of recording.

    `mean` is that of the values themselves.
    """

    centre: float = 0.0
    spread: float = 1.0
    seen: float = 1.0
    step: float = 0.0
    mean: float = 0.0


class Measure:
    """Row number `row` of the block column "values". Its `own` parameters are (classes, 1 + extras).

    Without a `scale`, the first is the linear predictor in the data's own units.
    """

    def __init__(self, name: str, family: Family, row: int, n_components: int, scale: Scale | None) -> None:
        self.name, self.family, self.row, self.scale = name, family, row, scale or Scale()
        self.unit = self.scale.spread if family.predictor_has_units else 1.0
        self.layout, typical, spread = Layout([family] * n_components, ["Intercept"], (), False), None, 1.0
        if scale is not None:
            mean, slope, _ = family.link.mean(np.array([scale.centre]))
            spread = float(np.abs(slope * scale.spread).max())
            typical = TypicalRow(np.array([self.unit]), 0.0, mean[0], spread, scale.step)
        self.components = RegressionComponents(self.layout, spread, self.unit, typical)

    @staticmethod
    def linked(family: Family, values: Array) -> Array:
        """Values on the scale of the linear predictor."""
        return family.link(family.start_mean(Outcome(values)))

    def standardized(self, block: Block) -> Array:
        """With zeros in the gaps."""
        own, seen = self.block(block)
        scores = (self.linked(self.family, own.columns["lower"]) - self.scale.centre) / self.scale.spread
        return scores if seen is None else scores * seen

    def block(self, block: Block) -> tuple[Block, Array | None]:
        """The rows as a regression reads them, with a weightless stand-in in each gap; and which are seen."""

        def compute() -> tuple[Block, Array | None]:
            values = block.columns["values"][self.row]
            seen = ~np.isnan(values)
            columns = {"design": np.full((1, block.n_rows), self.unit), "lower": values}
            if "offsets" in block.columns and not self.family.is_discrete:
                # Imaginary rows lie about a fixed mean, and so say nothing of a class's own.
                columns |= {"design": 0 * columns["design"], "offset": block.columns["offsets"][self.row]}
            if seen.all():
                return Block(columns, block.n_rows, weights=block.weights), None
            stand_in = values[seen.argmax()] if seen.any() else self.family.observe(values, values).y[0]
            columns["lower"] = np.where(seen, values, stand_in)
            return Block(columns, block.n_rows, weights=block.unit_weights * seen), seen

        return block.cached(("measure", self.row, self.unit), compute)

    def imaginary_rows(self) -> tuple[Array, Array, float]:
        """Two values, their weights and their offset. Counts have the mean of all rows, as items do."""
        if self.family.is_discrete:
            whole, rest = divmod(self.scale.mean, 1)
            return whole + np.arange(2), np.array([1 - rest, rest]), 0.0
        block, weights = self.components.imaginary_rows()
        return block.columns["lower"], weights, block.columns["offset"][0]

    def component(self, own: Array) -> Component:
        """With a row for each row of `own`."""
        return Component(self.family, own[:, 0] * self.unit, list(own.T[1:]))

    @property
    def _is_logged(self) -> Array:
        return np.array([name not in self.family.real_extras for name in self.family.extras], dtype=bool)

    def to_params(self, own: Array) -> Array:
        """The mean and the extras."""
        extras = np.where(self._is_logged, np.exp(own[:, 1:] * self._is_logged), own[:, 1:])
        return np.column_stack([self.component(own).mean()[0], extras])

    @np.errstate(all="ignore")
    def to_theta(self, params: Array) -> Array:
        family, scale = self.family, LINKS[self.family.scale]
        extras = np.where(self._is_logged, np.log(params[:, 1:]), params[:, 1:])
        # The limits let a mean that has reached the end of its range be read back.
        means = (
            params[:, 0] if scale.name == "identity" else np.where(params[:, 0] == 0, 1e-300, params[:, 0])
        )
        m = target = scale(np.where(means == 1, 1 - 1e-16, means) if scale.name == "logit" else means)
        # The mean may depend on the extras too, as the lognormal's does.
        for _ in range(50):
            excess = scale(family.mean(m, list(extras.T))[0]) - target
            if not (np.abs(excess) > 1e-14 * np.abs(target)).any():
                break
            m = m - excess
        eta = m if family.link.name == family.scale else family.link(scale.mean(m)[0])
        return np.column_stack([eta / self.unit, extras])

    def jacobian(self, own: Array) -> Array:
        """d params / d own, for each class."""
        slopes = np.zeros((*own.shape, own.shape[1]))
        for j, slope in enumerate(self.component(own).mean()[1]):
            slopes[:, 0, j] = slope * (1.0 if j else self.unit)
        extras = np.arange(1, own.shape[1])
        slopes[:, extras, extras] = np.exp(own[:, 1:] * self._is_logged)
        return slopes

    def inverse_derivatives(self, params: Array, score: Array) -> tuple[Array, Array]:
        """For each class, d own / d params, and the Hessian of `score` times `own`.

        A family gives one derivative of its mean, so the second is a difference. No standard error uses it.
        """
        own = self.to_theta(params)
        slopes = np.linalg.inv(self.jacobian(own))
        steps = _STEP * np.eye(own.shape[1])
        seconds = np.array([self.jacobian(own + step) - self.jacobian(own - step) for step in steps]) / (
            2 * _STEP
        )
        inner = np.einsum("ka,kap,bkpc->kbc", score, slopes, seconds)
        return slopes, -slopes.transpose(0, 2, 1) @ inner @ slopes

"""Classes within which the indicators are independent: a product of families."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.models.latent_class import starts
from emstats.models.latent_class.indicators import Indicator
from emstats.models.latent_class.items import Items
from emstats.models.latent_class.measures import Measure, Scale
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Components, Evaluation
from emstats.models.mixture.partitions import nearest_to_random

# A start takes this share of its probabilities from all the rows, since EM is slow to leave a zero.
_SMOOTHING = 0.02
# A class with less weight than this among the rows that have an indicator keeps its parameters.
_NO_ROWS = 1e-10


def _only(seen: Array | None, values: Array) -> Array:
    return values if seen is None else np.where(seen, values, 0.0)


class ClassEvaluation(Evaluation):
    """See `Evaluation`. The log-density of all categorical items is one matrix product."""

    def __init__(self, classes: "Classes", block: Block, thetas: Array, purpose: str) -> None:
        self.classes, self.items, self.chosen = (
            classes,
            classes.items,
            block.columns["chosen"].astype(float, copy=False),
        )
        self.own = classes.of_items(thetas)
        logs = self.items.log_probabilities(self.own)
        self.shape = (*logs.shape[:2], block.n_rows)
        self.log_kernel = (logs.reshape(len(thetas) * classes.n_components, -1) @ self.chosen).reshape(
            self.shape
        )
        self.parts = []
        for measure, positions in classes.placed_measures():
            own, seen = measure.block(block)
            part = measure.components.evaluate(own, thetas[:, positions], purpose)
            self.log_kernel += _only(seen, part.log_kernel)
            self.parts.append((part, seen, positions))

    def _counts(self, weights: Array) -> Array:
        counts = weights.reshape(-1, self.shape[-1]) @ self.chosen.T
        return counts.reshape(*weights.shape[:-1], self.items.n_levels)

    def statistics(self, weights: Array) -> tuple[Any, ...]:
        return self._counts(weights), *(part.statistics(_only(seen, weights)) for part, seen, _ in self.parts)

    def score(self, weights: Array) -> Array:
        score = np.zeros((1, self.classes.n_params))
        self.classes.of_items(score)[0] = self.items.score(self.own[0], self._counts(weights))
        for part, seen, positions in self.parts:
            score[0, positions] = part.score(_only(seen, weights))
        return score[0]

    def unit_scores(self, k: int) -> Array:
        scores = self.items.level_scores(self.own[0, k]) @ self.chosen
        if not self.parts:
            return scores
        return np.concatenate([scores, *(_only(seen, part.unit_scores(k)) for part, seen, _ in self.parts)])

    def information(self, weights: Array) -> Array:
        information = np.zeros((self.classes.n_params,) * 2)
        for own, counts, indices in zip(
            self.own[0], self._counts(weights), self.classes.indices, strict=True
        ):
            place = slice(indices[0], indices[0] + len(own))
            information[place, place] = self.items.information(own, counts)
        for part, seen, positions in self.parts:
            information[np.ix_(positions, positions)] = part.information(_only(seen, weights))
        return information


class Classes(Components):
    """Components that read the block columns "chosen" and "values".

    A class has the coordinates of its `items`, then the parameters of each of its `measures`. Only a fit
    needs the `counts` of the levels, whose shares in their items are the `margins`, and `scales`.
    """

    def __init__(
        self,
        indicators: Sequence[Indicator],
        n_components: int,
        counts: Array | None = None,
        scales: Sequence[Scale] | None = None,
    ) -> None:
        self.items = Items([len(each.levels) for each in indicators if each.family is None])
        others = [(each.name, each.family) for each in indicators if each.family is not None]
        self.measures = [
            Measure(name, family, row, n_components, None if scales is None else scales[row])
            for row, (name, family) in enumerate(others)
        ]
        # A simulated data set may lack a level.
        counts = np.ones(self.items.n_levels) if counts is None else counts + 1e-100
        self.margins = counts / self.items.totals(counts)
        ends = np.cumsum([self.items.n_free, *(1 + len(family.extras) for _, family in others)])
        self.n_components, self.n_params, self.size = (
            n_components,
            int(n_components * ends[-1]),
            len(indicators),
        )
        table = np.arange(self.n_params).reshape(n_components, -1)
        self.indices, self.kinds = list(table), [None] * n_components
        # For each measure, the positions of its parameters by class, and in the order of its regression.
        self.places = np.split(table, ends, axis=1)[1:-1]
        self._positions = [
            places.ravel()[np.argsort(np.ravel(measure.layout.indices))]
            for measure, places in zip(self.measures, self.places, strict=True)
        ]
        spread = [measure.name for measure in self.measures if measure.components.has_scale.any()]
        self.free_rows, self.pooled_free_rows = int(bool(spread)), 0
        self.has_own_spread = np.full(n_components, bool(spread))
        self.advice = "Use fewer components" + (
            f", or prior='weak'. If an indicator such as {spread[0]!r} has many tied values, make its family "
            "'categorical'; if it has a wild one, mend that."
            if spread
            else "."
        )

    def of_items(self, thetas: Array) -> Array:
        """A view of the items' coordinates, (starts, classes, coordinates)."""
        return thetas.reshape(len(thetas), self.n_components, -1)[..., : self.items.n_free]

    def placed_measures(self) -> Iterator[tuple[Measure, Array]]:
        return zip(self.measures, self._positions, strict=True)

    def evaluate(self, block: Block, thetas: Array, purpose: str) -> ClassEvaluation:
        return ClassEvaluation(self, block, thetas, purpose)

    def maximize(self, thetas: Array, statistics: tuple[Any, ...]) -> Array:
        updates, (counts, *others) = thetas.copy(), statistics
        counts = counts + 1e-100 * self.margins
        self.of_items(updates)[:] = self.items.coordinates(counts / self.items.totals(counts))
        for (measure, positions), places, sums in zip(
            self.placed_measures(), self.places, others, strict=True
        ):
            idle = sums[0].mass < _NO_ROWS
            if idle.any():
                sums = (sums[0]._replace(mass=sums[0].mass + idle),)
            updates[:, positions] = measure.components.maximize(thetas[:, positions], sums)
            updates[:, places] = np.where(idle[..., None], thetas[:, places], updates[:, places])
        return updates

    def initialize(self, block: Block, weights: Array) -> Array:
        thetas = np.empty((len(weights), self.n_params))
        counts = weights @ block.columns["chosen"].T.astype(float)
        counts += self.margins * (
            _SMOOTHING * self.items.totals(counts) + 0.1 * block.unit_weights.min() + 1e-10
        )
        self.of_items(thetas)[:] = self.items.coordinates(counts / self.items.totals(counts))
        for measure, positions in self.placed_measures():
            own, seen = measure.block(block)
            thetas[:, positions] = measure.components.initialize(own, _only(seen, weights))
        return thetas

    def _points(self, block: Block) -> Array:
        """The rows as centred points (dimensions, rows) to which each indicator gives a like spread."""

        def compute() -> Array:
            chosen = block.columns["chosen"]
            centred = chosen - self.margins[:, None] * self.items.sums(chosen, axis=0)[self.items.item_of]
            return np.vstack([np.sqrt(2) * centred, *(each.standardized(block) for each in self.measures)])

        return block.cached("points", compute)

    def propose(self, block: Block, count: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
        return starts.propose(self._points(block), block.unit_weights, self.n_components, count, rng)

    def residuals(self, block: Block, theta: Array, rng: np.random.Generator) -> Array:
        fit = self.evaluate(block, theta[None], "value").log_kernel[0]
        shares = np.nan_to_num(np.exp(fit - fit.max(axis=0)))
        return starts.dependence(self._points(block), block.weighted(shares / shares.sum(axis=0)), rng)

    def unusualness(self, block: Block) -> Array:
        # Pearson's statistic of a row, in which a rare level stands out.
        distances = ((1 / self.margins - 1) / (self.items.sizes[self.items.item_of] - 1)) @ block.columns[
            "chosen"
        ]
        for measure in self.measures:
            distances += measure.standardized(block) ** 2 / measure.scale.seen
        return distances / self.size

    def cluster(self, block: Block, size: int, fit: Array, rng: np.random.Generator) -> Array:
        return nearest_to_random(self._points(block), size, rng)

    def log_widths(self, thetas: Array) -> Array:
        widths = np.zeros((len(thetas), self.n_components)) + (0.0 if self.free_rows else np.nan)
        for measure, positions in self.placed_measures():
            widths += np.nan_to_num(measure.components.log_widths(thetas[:, positions]))
        return widths

    def finer_than_recorded(self, thetas: Array) -> list[tuple[int, int, str]]:
        return [
            (start, k, f"in {measure.name!r} {text}")
            for measure, positions in self.placed_measures()
            for start, k, text in measure.components.finer_than_recorded(thetas[:, positions])
        ]

    def imaginary_rows(self) -> tuple[Block, Array]:
        """A row that answers each item as all the rows do, and two for each other indicator."""
        count = 1 + 2 * len(self.measures)
        chosen, weights = np.zeros((self.items.n_levels, count)), np.zeros((self.n_components, count))
        values, offsets = np.full((2, len(self.measures), count), np.nan)
        chosen[:, 0], weights[:, 0] = self.margins, 1.0
        for row, measure in enumerate(self.measures):
            place = slice(1 + 2 * row, 3 + 2 * row)
            values[row, place], weights[:, place], offsets[row] = measure.imaginary_rows()
        return Block({"chosen": chosen, "values": values, "offsets": offsets}, count), weights

    def collapsed(self, thetas: Array) -> Array:
        each = [measure.components.collapsed(thetas[:, at]) for measure, at in self.placed_measures()]
        return np.reshape(each, (len(each), len(thetas))).sum(axis=0) > 0

    def observed_units(self, block: Block) -> Array:
        return np.asarray(
            block.columns["chosen"].any(axis=0) | ~np.isnan(block.columns["values"]).all(axis=0)
        )

    def relative_cost(self, block: Block) -> float:
        """The items' work is in matrix products, which are quick for their size."""
        work = 0.2 * self.items.n_free + sum(4 * measure.family.cost for measure in self.measures)
        return max(work / len(self.indices[0]), 0.4)

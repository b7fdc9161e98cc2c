"""How a mean and its gradient change when some columns of the rows do, summed over the rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import silenced
from emstats.formula.portions import OFFSETS, Edit, bare_rows, edited, portions
from emstats.formula.rows import Rows
from emstats.results.predictive import Predictive, impossible_mean

Distribution = Callable[[Rows], Predictive]

# So many changes share one reading of the rows, and one matrix product.
_AT_ONCE = 12
# A power of 2, so that a coefficient comes back exactly, and so large that no constant rounds it.
_PROBE = 2.0**100


class Pair(NamedTuple):
    """What gives the edits of any adjacent rows, before and after, and what each row's change counts.

    Pairs that have the same `before` have the same `shares`. `weight` is that of all the rows.
    """

    key: Any
    before: Callable[[slice], Edit]
    after: Callable[[slice], Edit]
    shares: Array
    weight: float


class Sum(NamedTuple):
    """A weighted sum of the rows' effects, its gradient, their weight, and any warnings. Pieces' sums add."""

    value: float
    gradient: Array
    weight: float
    cautions: list[str]


class Target:
    """The distribution on whose mean the effects are. It is worked out anew for each edit of the rows."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution

    @staticmethod
    def of(distribution: Distribution, params: Array, row: Rows) -> "Target":
        """The quickest that suits the distribution, as one `row` shows it."""
        example = distribution(row)
        return _Linear(distribution, params, example) if hasattr(example, "parts") else Target(distribution)

    def after(
        self, rows: Rows, edits: Sequence[Edit], shares: Sequence[Array], in_logs: bool
    ) -> tuple[list[Array], Array, list[str]]:
        """After each edit: the means or their logs, and the gradient of their sum times its `shares`."""
        values, gradients, cautions = [], [], []
        for edit, own in zip(edits, shares, strict=True):
            predictive = self.distribution(edited(rows, edit))
            value, weights = _read(predictive, own, in_logs)
            values.append(value)
            gradients.append(predictive.summed_gradient(weights))
            cautions += _why_lacking(predictive)
        return values, np.array(gradients), cautions


def _read(predictive: Predictive, shares: Array, in_logs: bool) -> tuple[Array, Array]:
    """The means or their logs, and the weights of the means' gradients."""
    mean = predictive.mean()
    return (np.log(np.abs(mean)), shares / mean) if in_logs else (mean, shares)


def _why_lacking(predictive: Predictive) -> list[str]:
    if not np.isnan(predictive.mean()).any():
        return []
    each = zip(predictive.components, predictive.component_means(), predictive.prior, strict=True)
    return [
        impossible_mean(own.family, "some", "the effects")
        for own, means, share in each
        if (np.isnan(means) & (share > 0)).any()
    ]


class _Predictors:
    """Linear predictors, (predictors, rows), whose `design` has the columns of each role from its start."""

    def __init__(self, values: Array, coefficients: Array, design: Array, starts: dict[str, int]) -> None:
        self.values, self.coefficients, self.design, self.starts = values, coefficients, design, starts
        self._stripped: tuple[list[int], Array] = [], values
        self._waiting: list[tuple[Array, Array, Array, Edit]] = []

    def _columns(self, edit: Edit) -> list[tuple[Array, Array]]:
        return [(self.starts[role] + at, new) for role, (at, new) in edit.items() if role in self.starts]

    def after(self, edit: Edit) -> Array:
        places = [j for at, _ in self._columns(edit) for j in at.tolist()]
        # The levels of a factor all replace the same columns.
        if places != self._stripped[0]:
            self._stripped = places, self.values - np.dot(self.coefficients[:, places], self.design[places])
        return sum(
            (np.dot(self.coefficients[:, at], new) for at, new in self._columns(edit)), self._stripped[1]
        )

    def defer(self, gradient: Array, at: Array, weights: Array, edit: Edit) -> None:
        """Have `settle` add to the gradient, at some places, the weighted sums of the edited columns."""
        self._waiting.append((gradient, at, weights, edit))

    def settle(self) -> None:
        sums = np.array([own[2] for own in self._waiting]) @ self.design.T if self._waiting else ()
        for (gradient, at, weights, edit), own in zip(self._waiting, sums, strict=True):
            for places, new in self._columns(edit):
                own[places] = new @ weights if new.shape[1] == len(weights) else new[:, 0] * weights.sum()
            gradient[at] += own


class _Linear(Target):
    """A mixture with linear predictors, for which an edit costs the same however wide the design is."""

    def __init__(self, distribution: Distribution, params: Array, example: Any) -> None:
        super().__init__(distribution)
        matrices, width = example.rows.matrices, len(example.design)
        # The design ends with these columns.
        shared = width - len(matrices.get("shared", ()))
        self.starts = {"exog": shared - len(matrices["exog"]), "shared": shared}
        self.arguments = [
            (k, j)
            for k, (component, places) in enumerate(zip(example.components, example.places, strict=True))
            for j in places
            if not 0 < j <= len(component.family.extras) and (example.prior[k].any() or not example.is_within)
        ]
        # A row for each column alone, and one of zeros, show the coefficients.
        probes = {role: np.zeros((len(matrix), width + 1)) for role, matrix in matrices.items()}
        for role in self.starts.keys() & probes.keys():
            probes[role] = _PROBE * np.eye(len(probes[role]), width + 1, self.starts[role])
        found = self._predictors(distribution(bare_rows(probes, {}, width + 1)))
        self.coefficients = (found[:, :-1] - found[:, -1:]) / _PROBE
        self.odds = None
        if example.membership is not None and not example.is_within and example.mixing.size:
            self.odds = np.pad(params[example.mixing].reshape(-1, len(example.membership)), [(1, 0), (0, 0)])

    def _predictors(self, predictive: Predictive) -> Array:
        each = predictive.components
        values = [each[k].extras[j - 1] if j else each[k].eta for k, j in self.arguments]
        return np.reshape(values, (len(values), len(predictive.rows)))

    def _with_predictors(self, predictive: Predictive, values: Array) -> Any:
        arguments = [[eta, *extras] for _, eta, extras in predictive.components]
        for (k, j), own in zip(self.arguments, values, strict=True):
            arguments[k][j] = own
        pairs = zip(predictive.components, arguments, strict=True)
        return replace(predictive, components=[c._replace(eta=own[0], extras=own[1:]) for c, own in pairs])

    def after(
        self, rows: Rows, edits: Sequence[Edit], shares: Sequence[Array], in_logs: bool
    ) -> tuple[list[Array], Array, list[str]]:
        base: Any = self.distribution(rows)
        means = odds = _Predictors(self._predictors(base), self.coefficients, base.design, self.starts)
        if self.odds is not None:
            odds = _Predictors(self.odds @ base.membership, self.odds, base.membership, {"membership": 0})
        values, gradients, cautions = [], np.zeros((len(edits), base.n_estimates)), []
        for edit, own, gradient in zip(edits, shares, gradients, strict=True):
            if edit.keys() & set(OFFSETS):
                (value,), (gradient[:],), found = super().after(rows, [edit], [own], in_logs)
            else:
                moved = self._with_predictors(base, means.after(edit))
                if self.odds is not None and "membership" in edit:
                    moved = replace(moved, prior=scipy.special.softmax(odds.after(edit), axis=0))
                (value, weights), found = _read(moved, own, in_logs), _why_lacking(moved)
                for at, factor, role in moved.parts():
                    if role is None:
                        gradient[at] += factor @ weights
                    else:
                        (odds if role == "membership" else means).defer(gradient, at, factor * weights, edit)
            values.append(value)
            cautions += found
        for predictors in {means, odds}:
            predictors.settle()
        return values, gradients, cautions


def summed_changes(
    targets: Sequence[Target], rows_in: Callable[[slice], Rows], pairs: Iterable[Pair], in_logs: bool = False
) -> Iterator[tuple[Any, list[Sum]]]:
    """The key of each pair with its sum for each target, over the rows that `rows_in` gives in portions."""
    left = iter(pairs)
    while batch := list(islice(left, _AT_ONCE)):
        sides = {side: pair.shares for pair in batch for side in (pair.before, pair.after)}
        number = {side: j for j, side in enumerate(sides)}
        ends = np.array([[number[pair.before], number[pair.after]] for pair in batch])
        values, cautions = np.zeros((len(targets), len(batch))), set()
        gradients: list[Any] = [0.0] * len(targets)
        for part in portions(len(batch[0].shares)):
            rows, edits, shares = (
                rows_in(part),
                [side(part) for side in sides],
                [s[part] for s in sides.values()],
            )
            for j, target in enumerate(targets):
                with silenced():
                    means, slopes, found = target.after(rows, edits, shares, in_logs)
                # Row by row, since means far from zero would lose their difference in a sum.
                values[j] += [shares[after] @ (means[after] - means[before]) for before, after in ends]
                gradients[j] += slopes[ends[:, 1]] - slopes[ends[:, 0]]
                cautions.update(found)
        for i, pair in enumerate(batch):
            each = zip(values, gradients, strict=True)
            yield pair.key, [Sum(value[i], own[i], pair.weight, sorted(cautions)) for value, own in each]

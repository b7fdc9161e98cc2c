"""Teach a formula's transforms from all partitions, of which only summaries reach the client."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.engine.lockstep import in_lockstep
from emstats.formula.design import Factor, Memory, explaining
from emstats.formula.smooth import RegressionSpline
from emstats.formula.transforms import PatsyTransform
from emstats.partitioned.passes import compute, compute_each, delay_each, merged
from emstats.partitioned.quantiles import Distinct, Sketch, quantiles
from emstats.partitioned.reader import Reader

Spline = PatsyTransform | RegressionSpline


@dataclass(frozen=True)
class _Call:
    """One transform of an expression, with a way to what it is given in a partition."""

    reader: Reader
    memory: Memory
    name: str

    @property
    def transform(self) -> Any:
        """A copy that has learnt nothing."""
        return copy.deepcopy(self.memory.learning[self.name])

    def add_up(self, partitions: Sequence[Any], function: Callable[..., Any], *first: Any) -> Any:
        """The sum of ``function(*first, *args, **options)`` over the partitions that have rows."""
        return compute([merged(delay_each(partitions, self._apply, partial(function, *first)), total)])[0]

    def _apply(self, frame: pd.DataFrame, function: Callable[..., Any]) -> Any:
        if not len((part := self.reader.complete(frame)).labels):
            return None
        args, options = self.memory.arguments(self.name, part.columns)
        with explaining(self.memory.code), np.errstate(all="ignore"):
            return function(*args, **options)


def _taught(transform: Any, /, *args: Any, **options: Any) -> Any:
    transform = copy.deepcopy(transform)
    transform.memorize_chunk(*args, **options)
    return transform


def _kind(spline: Spline) -> str:
    return spline.name if isinstance(spline, PatsyTransform) else "s"


def _settings(spline: Spline, args: Sequence[Any], options: dict[str, Any]) -> dict[str, Any]:
    """Those of one of patsy's splines, by name."""
    if isinstance(spline, RegressionSpline):
        return {}
    return dict(inspect.signature(spline.learnt.memorize_chunk).bind(None, *args, **options).arguments)


def _ordered(spline: Spline, /, x: Any, *args: Any, **options: Any) -> Array:
    """The values at whose quantiles the knots go: for `bs` all, and otherwise the distinct ones in range."""
    values = np.ravel(np.asarray(x, dtype=float))
    values = values[np.isfinite(values)]
    if _kind(spline) == "bs":
        return np.sort(values)
    low, high = map(_settings(spline, args, options).get, ("lower_bound", "upper_bound"))
    return np.unique(
        values[(values >= (-np.inf if low is None else low)) & (values <= (np.inf if high is None else high))]
    )


class _First:
    """Of several that are added, the first."""

    def __init__(self, *args: Any, **options: Any) -> None:
        self.args, self.options = args, options

    def __add__(self, other: "_First") -> "_First":
        return self


def _outline(spline: Spline, /, x: Any, *args: Any, **options: Any) -> tuple[_First, Sketch, Distinct | None]:
    # For its checks.
    _taught(spline, x, *args, **options)
    values = _ordered(spline, x, *args, **options)
    return _First(*args, **options), Sketch.of(values), None if _kind(spline) == "bs" else Distinct.of(values)


def _sketches(spline: Spline, low: Array, high: Array, /, *args: Any, **options: Any) -> dict[int, Sketch]:
    values = _ordered(spline, *args, **options)
    return {number: Sketch.of(values, *ends) for number, ends in enumerate(zip(low, high, strict=True))}


def _sums(spline: Spline, /, *args: Any, **options: Any) -> tuple[Array, int]:
    columns = np.asarray(spline.transform(*args, **options))
    columns = columns[np.isfinite(columns).all(axis=1)]
    return columns.sum(axis=0), len(columns)


def _count_quantiles(spline: Spline) -> int:
    if isinstance(spline, RegressionSpline):
        return len(spline.knots)
    state: Any = spline.state
    return int(len(state["knots"]) - 2 * state.get("degree", 0))


def _learn_spline(call: _Call, partitions: Sequence[Any]) -> Spline | None:
    """It learns from a few values that have the quantiles of all."""
    blank = call.transform
    if (outline := call.add_up(partitions, _outline, blank)) is None:
        return None
    given, sketch, distinct = outline
    settings = _settings(blank, given.args, given.options)

    def learn_from(values: Array) -> Spline:
        spline = _taught(blank, values, *given.args, **given.options)
        spline.memorize_finish()
        return spline

    is_complete = distinct is not None and distinct.is_complete
    # Evenly spaced in rank, with both ends.
    some = np.sort(sketch.values)[
        np.linspace(0, len(sketch.values) - 1, min(len(sketch.values), 10_000), dtype=int)
    ]
    spline = learn_from(distinct.values if is_complete else some)
    if not is_complete and settings.get("knots") is None:
        levels = np.linspace(0, 1, _count_quantiles(spline))
        levels = levels if distinct is None else distinct.levels_with_copies(levels)
        knots = quantiles(sketch, levels, partial(call.add_up, partitions, _sketches, blank))
        # Each between two copies, so that rounding cannot move a knot off a value that many rows have.
        spline = learn_from(np.repeat(knots, 3)[1:-1])
    if isinstance(spline, RegressionSpline):
        sums, count = call.add_up(partitions, _sums, spline)
        spline.means = spline.means + sums / count
    elif isinstance(settings.get("constraints"), str):
        free = PatsyTransform.from_saved(spline.name, {**spline.state, "constraints": None})
        sums, count = call.add_up(partitions, _sums, free)
        spline = PatsyTransform.from_saved(spline.name, {**spline.state, "constraints": sums[None] / count})
    return spline


def _learn(partitions: Sequence[Any], call: _Call) -> Any:
    """The transform once it has learnt, or None if there are no rows."""
    with explaining(call.memory.code):
        if _kind(call.transform) in ("bs", "cr", "cc", "s"):
            return _learn_spline(call, partitions)
        if (transform := call.add_up(partitions, _taught, call.transform)) is not None:
            transform.memorize_finish()
        return transform


def learn_transforms(codes: Sequence[str], reader: Reader, partitions: Sequence[Any]) -> dict[str, Factor]:
    """Ours share their passes. A user's cannot be merged, so it visits the partitions in turn."""
    memories = {code: Memory(code, reader.namespace) for code in codes}
    while learning := [memory for memory in memories.values() if memory.wants_data]:
        calls = [
            _Call(reader, memory, name)
            for memory in learning
            for name, transform in memory.learning.items()
            if isinstance(transform, Spline)
        ]
        for call, learnt in zip(
            calls, in_lockstep(partial(_learn, partitions), calls, False, ""), strict=True
        ):
            if learnt is not None:
                call.memory.take_learnt(call.name, learnt)
        for partition in partitions if any(memory.learning for memory in learning) else ():
            (learning,) = compute_each([partition], reader.memorize, learning)
        for memory in learning:
            memory.finish_pass()
            memories[memory.code] = memory
    return {code: memory.factor for code, memory in memories.items()}

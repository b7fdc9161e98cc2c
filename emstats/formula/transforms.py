"""patsy's stateful transforms, such as bs and center, with checks and in a form that can be saved."""

import copy
import inspect
import math
from collections import defaultdict
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy.builtins

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula.evaluation import as_floats
from emstats.formula.sizes import check_spline_size
from emstats.records import saved

# What each of patsy's transforms learns: our identifier for it, and the attribute in which patsy keeps it.
_MOMENTS = {"count": "current_n", "mean": "current_mean", "squares": "current_M2"}
_CUBIC = {"knots": "_all_knots", "constraints": "_constraints"}
_LEARNT = {
    "center": {"sum": "_sum", "count": "_count"},
    "standardize": _MOMENTS,
    "scale": _MOMENTS,
    "bs": {"degree": "_degree", "knots": "_all_knots"},
    "cr": _CUBIC,
    "cc": _CUBIC,
    "te": {"constraints": "_constraints"},
}
_NEEDS = defaultdict(
    lambda: "It needs a df of at least 3 or else knots, and distinct knots within the range of the values.",
    bs="It needs a df of at least its degree (3 by default) or else knots, within the range of the values.",
    te="It takes bases, as in te(cr(a, df=3), cr(b, df=3), constraints='center').",
)


def _spline_shape(
    x: Any, df: Any = None, knots: Any = None, degree: Any = 0, *others: Any, **options: Any
) -> tuple[int, float]:
    """The rows, and about the columns, of a call of bs, cr or cc."""
    order = degree if isinstance(degree, int) else 0
    return len(x), max(df or 0, order + (len(knots) if hasattr(knots, "__len__") else 0))


@saved("patsy_transform", "name state")
class PatsyTransform:
    """One of patsy's stateful transforms, such as bs, in a form that pickles: its name and what it learnt."""

    def __init__(self, name: str) -> None:
        self.name, self.learnt = name, getattr(patsy.builtins, name).__patsy_stateful_transform__()

    @property
    def state(self) -> dict[str, Array | float | None]:
        return {key: getattr(self.learnt, name) for key, name in _LEARNT[self.name].items()}

    @classmethod
    def from_saved(cls, name: str, state: dict[str, Array | float | None]) -> Self:
        attributes, transform = _LEARNT[name], cls(name)
        vars(transform.learnt).update({attribute: state[key] for key, attribute in attributes.items()})
        return transform

    def __patsy_stateful_transform__(self) -> "PatsyTransform":
        return PatsyTransform(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return PatsyTransform, (self.name,), vars(self.learnt)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self.learnt).update(state)

    def _numbers(self, value: Any) -> Any:
        kind = value.dtype.kind if isinstance(value, pd.Series) else ""
        if kind in ("O", "M", "m"):
            raise DataError(
                f"{self.name}() needs numbers, but is given {value.iloc[0]!r}. Convert the column first."
            )
        # standardize may give long doubles, and bs would round its knots but not the values at its ends.
        is_long = getattr(value, "dtype", None) == np.longdouble
        return value.astype(float) if kind == "b" or is_long else as_floats(value)

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        if self.name in ("bs", "cr", "cc"):
            check_spline_size(self.name, *_spline_shape(*args, **options))
        if self.name == "te":
            width = math.prod(math.prod(np.shape(basis)[1:]) for basis in args)
            check_spline_size(self.name, len(args[0]), width)
        numbers = list(map(self._numbers, args))
        if _LEARNT[self.name] is not _MOMENTS:
            self.learnt.memorize_chunk(*numbers, **options)
            return
        # patsy would go through the rows one at a time.
        x = inspect.signature(self.learnt.memorize_chunk).bind(*numbers, **options).arguments["x"]
        x = np.asarray(x, dtype=np.longdouble).reshape(len(x), -1)
        mean = x.mean(axis=0)
        self._add_moments(len(x), mean, np.square(x - mean).sum(axis=0))

    def _add_moments(self, count: int, mean: Array, squares: Array) -> None:
        learnt = self.learnt
        if before := learnt.current_n:
            shift, share = mean - learnt.current_mean, count / (before + count)
            mean = learnt.current_mean + share * shift
            squares = learnt.current_M2 + squares + before * share * shift**2
        learnt.current_n, learnt.current_mean, learnt.current_M2 = before + count, mean, squares

    def __add__(self, other: "PatsyTransform") -> "PatsyTransform":
        """What the chunks of both would have taught, for a transform that has no knots."""
        both = copy.deepcopy(self)
        own, theirs = vars(both.learnt), vars(other.learnt)
        if _LEARNT[self.name] is _MOMENTS:
            PatsyTransform._add_moments(both, *(theirs[name] for name in _MOMENTS.values()))
            return both
        if self.name == "te":
            own, theirs = own["_tmp"], theirs["_tmp"]
        own |= {key: own[key] + theirs[key] for key in own.keys() & {"sum", "count", "_sum", "_count"}}
        return both

    def memorize_finish(self) -> None:
        try:
            self.learnt.memorize_finish()
        except ValueError as error:
            raise DataError(
                f"{self.name}() cannot be built with these arguments. {_NEEDS[self.name]}"
            ) from error

    def transform(self, *args: Any, **options: Any) -> Any:
        if self.name == "bs":
            given = args[0] if args else options["x"]
            x, knots = np.ravel(self._numbers(given)), np.asarray(self.state["knots"], dtype=float)
            if len(outside := x[(x < knots[0]) | (x > knots[-1])]):
                raise DataError(
                    f"bs() covers {knots[0]:g} to {knots[-1]:g}, and {getattr(given, 'name', None) or 'x'!r} "
                    f"is {outside[0]:g}. Fit with a wider lower_bound= and upper_bound=, or use s() or cr(), "
                    "which go on as straight lines."
                )
        return self.learnt.transform(*map(self._numbers, args), **options)

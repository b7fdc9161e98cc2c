"""The calls s(), lo() and their kin, as patsy's stateful transforms.

A stateful transform is taken out of the expression before it is evaluated, so that a column may
have the same name as the call.
"""

import ast
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula.tables import as_numbers
from emstats.records import saved
from emstats.smoothers.base import Smoother
from emstats.smoothers.basis import distinct_values
from emstats.smoothers.registry import SMOOTHERS, make_smoother, make_surface

_DEFAULT_COLUMNS = 4


def _covariate(x: Any, call: str) -> Array:
    if np.ndim(x) != 1:
        raise DataError(
            f"{call}() smooths one covariate, as in {call}(x), but was given shape {np.shape(x)}."
        )
    name = str(getattr(x, "name", None) or f"the argument of {call}()")
    return as_numbers(pd.Series(x), name)


@saved("regression_spline", "df knots means")
class RegressionSpline:
    """s(x, df) outside a GAM: df centred columns that span the natural cubic splines on df + 1 knots.

    Coefficient j is the curve's height at knot j + 1 above that at the first knot.
    """

    df: int
    knots: Array
    means: Array

    def __init__(self) -> None:
        self.pieces: list[Array] = []
        self.df, self.knots, self.means = _DEFAULT_COLUMNS, np.empty(0), np.empty(0)

    def memorize_chunk(self, x: Any, *args: Any, **options: Any) -> None:
        df = vars(make_smoother("s", *args, **options))["df"] or _DEFAULT_COLUMNS
        if df % 1:
            raise DataError(f"Outside a GAM, s() has df columns, so df must be a whole number, not {df:g}.")
        values = _covariate(x, "s")
        # The design names the row of a value that is not finite.
        self.pieces.append(values[np.isfinite(values)])
        self.df = int(df)

    def memorize_finish(self) -> None:
        x, self.pieces = np.concatenate(self.pieces), []
        values = distinct_values(x) if len(x) else x
        if len(values) <= self.df:
            raise DataError(
                f"s() with df={self.df} needs {self.df + 1} distinct values, and there are {len(values)}. "
                "Lower df, or use a linear term."
            )
        self.knots = np.quantile(values, np.linspace(0, 1, self.df + 1))
        self.means = self._columns(x).mean(axis=0)

    def transform(self, x: Any, *args: Any, **options: Any) -> Array:
        return self._columns(_covariate(x, "s")) - self.means

    def _columns(self, x: Array) -> Array:
        knots, u = ((values - self.knots[0]) / np.ptp(self.knots) for values in (self.knots, x))
        splines = scipy.interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        inside = np.clip(u, 0, 1)
        return splines(inside) + (u - inside)[:, None] * splines(inside, 1)


@saved("smooth_term", "name smoother")
class SmoothTerm:
    """A smooth call inside a GAM. It notes the smoother that is asked for, and passes its covariate on."""

    def __init__(self, name: str, smoother: Smoother | None = None) -> None:
        self.name, self.smoother, self.is_bare = name, smoother, False

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        self.is_bare = not options
        if self.name == "te" and (not args or not all(map(np.ndim, args))):
            raise DataError("te() takes numeric covariates, then options by name, as in te(a, b, df=10).")
        if self.name == "te":
            self.smoother = make_surface(len(args), options)
        elif args or options.pop("x", None) is not None:
            self.smoother = make_smoother(self.name, *args[1:], **options)
        else:
            raise DataError(f"{self.name}() needs a covariate, as in {self.name}(x).")

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *args: Any, **options: Any) -> Array:
        if self.name == "te" and args:
            return np.column_stack([_covariate(values, "te") for values in (x, *args)])
        return _covariate(x, self.name)


class TensorCall:
    """te() while a GAM's formula is read. `chosen` is a surface for plain covariates, or else patsy's own."""

    def __init__(self, of_bases: Any) -> None:
        self.of_bases = of_bases
        self.chosen: Any = None

    def __patsy_stateful_transform__(self) -> "TensorCall":
        return TensorCall(self.of_bases)

    def __call__(self, *args: Any, **options: Any) -> Any:
        raise DataError("te() must be called by its own name in the formula.")

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        if self.chosen is None:
            is_patsys = "constraints" in options or any(np.ndim(argument) > 1 for argument in args)
            self.chosen = self.of_bases.__patsy_stateful_transform__() if is_patsys else SmoothTerm("te")
        self.chosen.memorize_chunk(*args, **options)

    def memorize_finish(self) -> None:
        self.chosen.memorize_finish()

    def transform(self, *args: Any, **options: Any) -> Any:
        return self.chosen.transform(*args, **options)


@dataclass(frozen=True)
class _SmoothCall:
    """What a smoother's name stands for in a formula."""

    name: str
    in_gam: bool
    _as_columns: ClassVar[dict[str, type]] = {"s": RegressionSpline}

    def __patsy_stateful_transform__(self) -> Any:
        if self.in_gam:
            return SmoothTerm(self.name)
        if self.name in self._as_columns:
            return self._as_columns[self.name]()
        raise DataError(
            f"{self.name}() works only in a GAM: it has no free coefficients for which a likelihood could be "
            "maximised. Use s(x, df=4), which is a regression spline here, or patsy's bs or cr."
        )

    def __call__(self, *args: Any, **options: Any) -> Any:
        raise DataError(f"{self.name}() must be called by its own name in the formula.")


ORDINARY_CALLS = {name: _SmoothCall(name, in_gam=False) for name in SMOOTHERS}
GAM_CALLS = {name: _SmoothCall(name, in_gam=True) for name in SMOOTHERS}


def parse_smoother(text: Any) -> Smoother:
    """The smoother of a call written without its covariate, such as "s" or "lo(span=0.3)"."""
    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        name = getattr(call, "func", call).id
        args = [ast.literal_eval(node) for node in getattr(call, "args", [])]
        options = {word.arg: ast.literal_eval(word.value) for word in getattr(call, "keywords", [])}
    except (AttributeError, SyntaxError, ValueError) as error:
        raise DataError(
            f"smooth has {text!r}. Write a call without its covariate, such as 's(df=4)' or 'lo(span=0.5)'."
        ) from error
    return make_smoother(name, *args, **options)

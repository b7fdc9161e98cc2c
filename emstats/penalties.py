"""Penalties p(b) on the size b >= 0 of one coefficient. Arguments broadcast.

References
----------
Fan and Li (2001), Variable selection via nonconcave penalized likelihood and its oracle properties, JASA 96.
Zhang (2010), Nearly unbiased variable selection under minimax concave penalty, Ann. Stat. 38.
Zou and Hastie (2005), Regularization and variable selection via the elastic net, JRSS B 67.
Zou (2006), The adaptive lasso and its oracle properties, JASA 101.
"""

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError, check_choice


class Penalty(ABC):
    """A penalty whose slope at 0 is proportional to alpha, and which is concave or quadratic beyond."""

    # Whether it sets coefficients to zero, whether it levels off, and whether b is relative to a first fit.
    selects: ClassVar[bool] = True
    levels_off: ClassVar[bool] = False
    is_adaptive: ClassVar[bool] = False

    @abstractmethod
    def value(self, b: Array, alpha: Array) -> Array:
        """p(b)."""

    @abstractmethod
    def slope(self, b: Array, alpha: Array) -> Array:
        """p'(b), from the right at 0."""

    @abstractmethod
    def curvature(self, b: Array, alpha: Array) -> Array:
        """p''(b)."""


def _check_between(option: str, value: Any, low: float, high: float, wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) <= high:
        raise DataError(f"{option} must be {wanted}, not {value!r}.")


@dataclass(frozen=True)
class Scad(Penalty):
    """The lasso up to alpha, then bending until it is level at a * alpha."""

    a: float = 3.7
    levels_off = True

    def __post_init__(self) -> None:
        _check_between("a", self.a, 2, 1e100, "a number above 2 for SCAD")

    def value(self, b: Array, alpha: Array) -> Array:
        b = np.minimum(b, self.a * alpha)
        return alpha * b - np.maximum(b - alpha, 0) ** 2 / (2 * (self.a - 1))

    def slope(self, b: Array, alpha: Array) -> Array:
        return np.minimum(alpha, np.maximum(self.a * alpha - b, 0) / (self.a - 1))

    def curvature(self, b: Array, alpha: Array) -> Array:
        return ((b > alpha) & (b < self.a * alpha)) / (1 - self.a)


@dataclass(frozen=True)
class Mcp(Penalty):
    """The minimax concave penalty, which bends from 0 until it is level at a * alpha."""

    a: float = 3.0
    levels_off = True

    def __post_init__(self) -> None:
        _check_between("a", self.a, 1, 1e100, "a number above 1 for MCP")

    def value(self, b: Array, alpha: Array) -> Array:
        b = np.minimum(b, self.a * alpha)
        return b * (alpha - b / (2 * self.a))

    def slope(self, b: Array, alpha: Array) -> Array:
        return np.maximum(alpha - b / self.a, 0)

    def curvature(self, b: Array, alpha: Array) -> Array:
        return (b < self.a * alpha) / -self.a


class _Quadratic(Penalty):
    """alpha (w b + (1 - w) b^2 / 2), where w is `L1_wt`."""

    L1_wt: float

    def value(self, b: Array, alpha: Array) -> Array:
        return alpha * b * (self.L1_wt + (1 - self.L1_wt) / 2 * b)

    def slope(self, b: Array, alpha: Array) -> Array:
        return alpha * (self.L1_wt + (1 - self.L1_wt) * b)

    def curvature(self, b: Array, alpha: Array) -> Array:
        return alpha * np.full_like(b, 1 - self.L1_wt)


@dataclass(frozen=True)
class ElasticNet(_Quadratic):
    """The lasso with weight `L1_wt`, and ridge with the rest."""

    L1_wt: float = 0.5

    def __post_init__(self) -> None:
        _check_between("L1_wt", self.L1_wt, 0, 1, "above 0 and at most 1 (for 0, use penalty='ridge')")


@dataclass(frozen=True)
class Lasso(_Quadratic):
    """alpha b."""

    L1_wt = 1.0


@dataclass(frozen=True)
class AdaptiveLasso(Lasso):
    """The lasso on each coefficient as a multiple of its first estimate."""

    is_adaptive = True


@dataclass(frozen=True)
class Ridge(_Quadratic):
    """alpha b^2 / 2."""

    L1_wt = 0.0
    selects = False


PENALTIES: dict[str, Any] = {
    "scad": Scad,
    "mcp": Mcp,
    "lasso": Lasso,
    "adaptive_lasso": AdaptiveLasso,
    "elastic_net": ElasticNet,
    "ridge": Ridge,
}


def resolve_penalty(name: Any, **constants: Any) -> Penalty:
    """The penalty called `name`, with those of its `constants` that are not None."""
    kind = PENALTIES[check_choice("penalty", name, PENALTIES)]
    given = {option: value for option, value in constants.items() if value is not None}
    if unused := set(given) - {field.name for field in fields(kind)}:
        raise DataError(f"{min(unused)} has no meaning for penalty={name!r}. Leave it out.")
    return kind(**given)

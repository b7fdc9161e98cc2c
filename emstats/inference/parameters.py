"""Named parameters on their natural scale, and their relation to the engine's coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError, list_names, suggest
from emstats.records import saved

# The kinds that lie between 0 and 1.
SHARES = ("proportion", "probability")


@saved("parameter", "label kind component section")
@dataclass(frozen=True)
class Parameter:
    """One reported parameter.

    `kind` is "real", "positive", "proportion" (a component's share) or "probability", and decides its
    interval and whether it is tested against zero. `section` is its heading in the summary when it belongs
    to no component.
    """

    label: str
    kind: str = "real"
    component: int | None = None
    section: str = ""

    @property
    def name(self) -> str:
        return self.label if self.component is None else f"{self.label}[{self.component}]"


def with_unique_names(parameters: Sequence[Parameter]) -> tuple[Parameter, ...]:
    """Write a coefficient as Q('name') where its own name is taken, as by a column called sigma."""
    unique = list(parameters)
    taken: set[str] = set()
    # Scales and proportions choose first, then later parameters, which are the model's own.
    for position in sorted(range(len(unique)), key=lambda j: (unique[j].kind == "real", -j)):
        while unique[position].name in taken:
            unique[position] = replace(unique[position], label=f"Q({unique[position].label!r})")
        taken.add(unique[position].name)
    return tuple(unique)


class Parametrization(ABC):
    """The map between the engine's `theta` and the reported `params`, of which there may be more."""

    parameters: tuple[Parameter, ...]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @abstractmethod
    def to_params(self, theta: Array) -> Array: ...

    @abstractmethod
    def to_theta(self, params: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """d params / d theta."""

    @abstractmethod
    def natural_score(self, params: Array, score: Array) -> Array:
        """The gradient in `params`, from the gradient in theta."""

    @abstractmethod
    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        """The Hessian in `params`, from the gradient and Hessian in theta."""

    def read(self, values: Any, role: str = "params") -> Array:
        """A checked vector from an array in the order of `names`, or a mapping or Series by name."""
        names = self.names
        if isinstance(values, Mapping) or (hasattr(values, "keys") and not _is_numbered(values.keys())):
            for name in values.keys():  # noqa: SIM118 (a Series iterates over its values)
                if name not in names:
                    raise DataError(f"{role} has {name!r}, which is no parameter. {suggest(name, names)}")
            if absent := [name for name in names if name not in values]:
                raise DataError(f"{role} lacks {list_names(absent)}. Give a value for every parameter.")
            values = [values[name] for name in names]
        try:
            params = np.array(values, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise DataError(f"{role} must hold one number for each of {list_names(names, 40)}.") from None
        if params.shape != (len(names),):
            found = params.size if params.ndim == 1 else f"an array of shape {params.shape}"
            raise DataError(f"{role} needs {len(names)} values, not {found}: {list_names(names, 40)}.")
        return params

    def read_start(self, values: Any) -> Array:
        """The theta of a user's `start_params`, which must lie inside the parameter space."""
        params = self.read(values, "start_params")
        for parameter, value in zip(self.parameters, params, strict=True):
            is_low = value < 0 if parameter.kind == "probability" else value <= 0
            if not np.isfinite(value) or (parameter.kind != "real" and is_low):
                needed = "finite" if parameter.kind == "real" else "positive"
                raise DataError(f"start_params has {parameter.name} = {value:g}, but it must be {needed}.")
        return self.to_theta(params)


def _is_numbered(keys: Any) -> bool:
    return list(keys) == list(range(len(keys)))


class LogLinear(Parametrization):
    """Real parameters, and the logs of the others, are linear in theta; proportions then sum to 1.

    `forward` maps theta to those values and `backward` maps them back. Proportions that do not sum
    to 1 are read as their ratios, so the log-likelihood is defined for any positive ones.
    """

    def __init__(self, parameters: Sequence[Parameter], forward: Array, backward: Array) -> None:
        self.parameters, self.forward, self.backward = with_unique_names(parameters), forward, backward
        kinds = np.array([parameter.kind for parameter in parameters])
        self.logged, self.shares = kinds != "real", kinds == "proportion"

    def to_params(self, theta: Array) -> Array:
        params = self.forward @ theta
        params[self.shares] -= params[self.shares].max(initial=0.0)
        params[self.logged] = np.exp(params[self.logged])
        params[self.shares] /= params[self.shares].sum()
        return params

    def to_theta(self, params: Array) -> Array:
        linear = params.copy()
        # The floor lets a share that has underflowed to zero be read back.
        positive = params[self.logged]
        with np.errstate(invalid="ignore"):
            linear[self.logged] = np.log(np.where(positive == 0, 1e-300, positive))
        return self.backward @ linear

    def jacobian(self, theta: Array) -> Array:
        params, jacobian = self.to_params(theta), self.forward.copy()
        jacobian[self.shares] -= params[self.shares] @ jacobian[self.shares]
        return jacobian * np.where(self.logged, params, 1.0)[:, None]

    def natural_score(self, params: Array, score: Array) -> Array:
        return (score @ self.backward) / np.where(self.logged, params, 1.0)

    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        divisor = np.where(self.logged, params, 1.0)
        slopes = self.backward / divisor
        return slopes.T @ hessian @ slopes - np.diag(self.logged * (score @ self.backward) / divisor**2)

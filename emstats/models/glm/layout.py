"""Where each component's parameters lie in theta, and what they are called."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.families import Family
from emstats.inference.basis import invert_triangular
from emstats.inference.parameters import LogLinear, Parameter
from emstats.models.mixture.membership import Membership


@dataclass(frozen=True)
class FamilyGroup:
    """The components of one family, which are computed together.

    `coefficients` (members, columns) and `extras` (extras, members) are positions in theta.
    """

    family: Family
    members: Array
    coefficients: Array
    extras: Array

    def predictor(self, thetas: Array, design: Array, offset: Array | None) -> Array:
        """The linear predictor, (starts, members, rows)."""
        shape = (len(thetas), len(self.members))
        eta = thetas[:, self.coefficients].reshape(shape[0] * shape[1], len(design)) @ design
        if offset is not None:
            eta += offset
        return eta.reshape(*shape, design.shape[1])

    def log_extras(self, thetas: Array) -> list[Array]:
        """Each log extra, (starts, members, 1)."""
        return [thetas[:, positions, None] for positions in self.extras]


class Layout:
    """Each component's own coefficients, then the shared ones, then the logs of scales and shapes.

    The design has the columns `own`, then `shared`. With `equal_scale` the first extra is common.
    """

    def __init__(
        self, families: Sequence[Family], own: Sequence[str], shared: Sequence[str], equal_scale: bool
    ) -> None:
        self.families, self.own, self.shared = tuple(families), tuple(own), tuple(shared)
        self.equal_scale = equal_scale
        self.parameters: list[Parameter] = []
        fitted = [k for k, family in enumerate(families) if family.has_predictor]
        coefficients = {k: [self._add(name, "real", k) for name in own] for k in fitted}
        common = [self._add(name, "real", None) for name in shared]
        self.n_coefficients = len(self.parameters)
        extras: dict[int, list[int]] = {k: [] for k in fitted}
        for number in range(max(len(family.extras) for family in families)):
            having = [k for k in fitted if number < len(families[k].extras)]
            tied = equal_scale and number == 0
            position = self._add(families[having[0]].extras[0], "positive", None) if tied else -1
            for k in having:
                extras[k].append(position if tied else self._add(families[k].extras[number], "positive", k))
        self.indices = [
            np.array(coefficients[k] + common + extras[k] if k in fitted else [], dtype=np.intp)
            for k in range(len(families))
        ]
        self.groups = []
        for family in dict.fromkeys(families[k] for k in fitted):
            members = np.array([k for k in fitted if families[k] == family])
            positions = np.array([self.indices[k] for k in members])
            width = len(own) + len(shared)
            self.groups.append(FamilyGroup(family, members, positions[:, :width], positions[:, width:].T))

    def _add(self, label: str, kind: str, component: int | None) -> int:
        several = len(self.families) > 1
        section = "All components" if several else ""
        self.parameters.append(Parameter(label, kind, component if several else None, section))
        return len(self.parameters) - 1

    @property
    def n_params(self) -> int:
        return len(self.parameters)

    def parametrization(
        self, membership: Membership, basis: Array | None = None, membership_basis: Array | None = None
    ) -> LogLinear:
        """The natural parameters, where a component's coefficients are `basis` times those in theta."""
        maps = []
        for invert, mixing in enumerate(membership.maps(membership_basis)):
            matrix = np.zeros(np.add(self.n_params, mixing.shape))
            matrix[: self.n_params, : self.n_params] = np.eye(self.n_params)
            matrix[self.n_params :, self.n_params :] = mixing
            if basis is not None:
                # The basis is upper triangular with the shared columns last, so they stay shared.
                change = invert_triangular(basis) if invert else basis
                for positions in (row for group in self.groups for row in group.coefficients):
                    matrix[np.ix_(positions, positions)] = change
            maps.append(matrix)
        return LogLinear([*self.parameters, *membership.parameters()], *maps)

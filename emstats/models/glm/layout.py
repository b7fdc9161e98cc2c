"""Where each component's parameters lie in theta, and what they are called."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from emstats._typing import Array
from emstats.families import Family
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.inference.basis import invert_triangular
from emstats.inference.parameters import LogLinear, Parameter
from emstats.models.mixture.membership import Membership

CONSTANTS = ("Intercept", "const")


def covariate_columns(rows: Rows, with_ones: bool = False) -> dict[str, Array]:
    """The block columns "design" and, if there is one, "offset"."""
    matrices, offset = rows.matrices, rows.offset
    design = np.vstack([matrices["exog"], matrices["shared"]]) if "shared" in matrices else matrices["exog"]
    design = np.vstack([np.ones(len(rows)), design]) if with_ones else design
    return {"design": design} if offset is None else {"design": design, "offset": offset}


def lacks_constant(families: Sequence[Family], terms: Sequence[str]) -> bool:
    """Whether the design needs one more column, of ones, to stand for the first cutpoint."""
    return families[0].has_cutpoints and not set(CONSTANTS) & set(terms)


@dataclass(frozen=True)
class FamilyGroup:
    """The components of one family, which are computed together.

    `coefficients` (members, predictors x columns) and `extras` (extras, members) are positions in theta.
    """

    family: Family
    members: Array
    coefficients: Array
    extras: Array

    @cached_property
    def by_predictor(self) -> list[Array]:
        """The positions (members, columns) of each predictor's coefficients."""
        return np.split(self.coefficients, len(self.family.predictors), axis=1)

    @cached_property
    def stepped(self) -> Array:
        """The positions that the M-step moves together: the coefficients, and the gaps of any cutpoints."""
        return (
            np.hstack([self.coefficients, self.extras.T]) if self.family.has_cutpoints else self.coefficients
        )

    @cached_property
    def slots(self) -> list[int]:
        """The number of each predictor among the family's arguments."""
        return [0, *range(len(self.extras) + 1, len(self.extras) + len(self.by_predictor))]

    @cached_property
    def places(self) -> dict[int, slice | int]:
        """For each argument of the family, where its parameters lie among a component's."""
        width, size = self.by_predictor[0].shape[1], self.coefficients.shape[1]
        spans = {slot: slice(j * width, (j + 1) * width) for j, slot in enumerate(self.slots)}
        return {**spans, **{j + 1: size + j for j in range(len(self.extras))}}

    def predictor(self, thetas: Array, design: Array, offset: Array | None, number: int = 0) -> Array:
        """A linear predictor, (starts, members, rows)."""
        shape = (len(thetas), len(self.members))
        eta = thetas[:, self.by_predictor[number]].reshape(shape[0] * shape[1], len(design)) @ design
        if offset is not None:
            eta += offset
        return eta.reshape(*shape, design.shape[1])

    def arguments(self, thetas: Array, design: Array, offset: Array | None) -> tuple[Array, list[Array]]:
        """The first predictor; and the extras, each (starts, members, 1), with any further predictors."""
        extras = [thetas[:, positions, None] for positions in self.extras]
        extras += [self.predictor(thetas, design, None, j) for j in range(1, len(self.by_predictor))]
        return self.predictor(thetas, design, offset), extras


def _labels(family: Family, terms: Sequence[str]) -> list[str]:
    return [f"{name}.{term}" if name else term for name in family.predictors for term in terms]


class Layout:
    """Each component's own coefficients, then the shared ones, then the families' extras.

    The design has the columns `own`, then `shared`. With `equal_scale` the first extra is common.
    """

    def __init__(
        self, families: Sequence[Family], own: Sequence[str], shared: Sequence[str], equal_scale: bool
    ) -> None:
        self.families, self.own, self.shared = tuple(families), tuple(own), tuple(shared)
        self.equal_scale = equal_scale
        self.parameters: list[Parameter] = []
        fitted = [k for k, family in enumerate(families) if family.has_predictor]

        coefficients = {
            k: [self._add(label, "real", k) for label in _labels(families[k], own)] for k in fitted
        }
        common = {f: _labels(f, shared) for f in (families[k] for k in fitted)}
        places = {label: self._add(label, "real", None) for label in dict.fromkeys(chain(*common.values()))}
        self.n_coefficients = len(self.parameters)
        self.indices = [np.array([], dtype=np.intp)] * len(families)
        for k in fitted:
            parts = coefficients[k], [places[label] for label in common[families[k]]]
            columns = [
                np.array(part, dtype=np.intp).reshape(len(families[k].predictors), -1) for part in parts
            ]
            self.indices[k] = np.hstack(columns).ravel()
        for number in range(max(len(family.extras) for family in families)):
            having = [k for k in fitted if number < len(families[k].extras)]
            for k in having:
                name, tied = families[k].extras[number], equal_scale and number == 0
                if not tied or k == having[0]:
                    self._add(
                        name, "real" if name in families[k].real_extras else "positive", None if tied else k
                    )
                self.indices[k] = np.append(self.indices[k], self.n_params - 1)
        self.groups = []
        for family in dict.fromkeys(families[k] for k in fitted):
            members = np.array([k for k in fitted if families[k] == family])
            positions = np.array([self.indices[k] for k in members])
            width = (len(own) + len(shared)) * len(family.predictors)
            self.groups.append(FamilyGroup(family, members, positions[:, :width], positions[:, width:].T))

    @classmethod
    def of(cls, families: Sequence[Family], recipe: Recipe, equal_scale: bool = False) -> "Layout":
        shared = recipe.designs["shared"].names if "shared" in recipe.designs else ()
        own = recipe.designs["exog"].names
        return cls(
            families, ("Intercept", *own) if lacks_constant(families, own) else own, shared, equal_scale
        )

    def _add(self, label: str, kind: str, component: int | None) -> int:
        several = len(self.families) > 1
        section = "All components" if several else ""
        self.parameters.append(Parameter(label, kind, component if several else None, section))
        return len(self.parameters) - 1

    @property
    def names(self) -> list[str]:
        """Of a component's coefficients, in the order of `indices`."""
        return _labels(self.groups[0].family, [*self.own, *self.shared])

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
                for positions in (
                    row for group in self.groups for part in group.by_predictor for row in part
                ):
                    matrix[np.ix_(positions, positions)] = change
            maps.append(matrix)
        return LogLinear([*self.parameters, *membership.parameters()], *maps)

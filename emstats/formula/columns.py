"""The columns of a fit's designs, each of which `get_margeff` moves alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from emstats._typing import Array, Numbers
from emstats.formula.centres import centres
from emstats.formula.data import DetachedData, ModelData
from emstats.formula.design import Design
from emstats.formula.portions import OFFSETS, Edit, bare_rows
from emstats.formula.rows import Rows
from emstats.formula.slopes import bulk

# A design's role and the number of one of its columns, or an offset's name and 0.
Place = tuple[str, int]
Observed = Mapping[Place, Array]


def _by_place(rows: Rows) -> tuple[dict[Place, Array], Array]:
    """The columns and the weights."""
    columns = {(role, j): own for role, matrix in rows.matrices.items() for j, own in enumerate(matrix)}
    return columns | {(o, 0): rows.per_row[o] for o in OFFSETS if o in rows.per_row}, rows.weights


def _is_binary(values: Array) -> Array:
    return np.asarray((values == 0) | (values == 1))


def _telling(rows: Rows, places: Sequence[Place]) -> Array:
    """For each column: its ends, and a value other than 0 and 1 if it has one."""
    columns = _by_place(rows)[0]
    each = (columns[place] for place in places)
    return np.array([[own.min(), own.max(), own[_is_binary(own).argmin()]] for own in each])


def observed_columns(data: ModelData, dummy: bool) -> Observed:
    """Enough of each column's values to tell its width, whether it varies, and if `dummy` whether it is 0/1.

    Of rows that are not in memory the examples serve, and a pass settles what they leave in doubt.
    """
    columns, designs = _by_place(data.example)[0], data.recipe.designs
    doubtful = [
        (role, j)
        for role, design in (designs.items() if isinstance(data, DetachedData) else ())
        for j, name in enumerate(design.names)
        if name != "Intercept" and (not np.ptp(own := columns[role, j]) or (dummy and _is_binary(own).all()))
    ]
    found = np.hstack(data.gather(_telling, doubtful)) if doubtful else ()
    return columns | {at: np.append(columns[at], own) for at, own in zip(doubtful, found, strict=True)}


def summary_row(data: ModelData, observed: Observed, at: str) -> Rows:
    """One row, of no group, with each column at its "mean", its "median" or, if it varies, at "zero"."""
    if at == "zero":
        values = {place: own[0] * (np.ptp(own) == 0) for place, own in observed.items()}
        values |= centres(
            "mean", data.gather, _by_place, {p: observed[p] for p in observed if p[0] in OFFSETS}
        )
    else:
        values = centres(at, data.gather, _by_place, observed)
    matrices = {
        role: np.reshape([values[role, j] for j in range(len(matrix))], (-1, 1))
        for role, matrix in data.example.matrices.items()
    }
    offsets = {option: np.array([values[option, 0]]) for option in OFFSETS if (option, 0) in values}
    return bare_rows(matrices, offsets, 1)


@dataclass(frozen=True)
class Column:
    """A column that varies about its `middle`, by about its `width`. It holds no rows.

    It lies at `place`. `terms` has, for each design with a column of its name, that and those of its term.
    A switch goes from 0 to 1, with the other levels of its factor at 0.
    """

    name: str
    place: Place
    terms: Mapping[str, tuple[int, Array]]
    middle: float
    width: float
    is_switch: bool

    @classmethod
    def varying(
        cls, designs: Mapping[str, Design], observed: Observed, roles: Sequence[str], dummy: bool
    ) -> list["Column"]:
        """Those of the designs in `roles` that are not constant. Columns of one name are one."""
        terms: dict[str, dict[str, tuple[int, Array]]] = {}
        for role, design in designs.items():
            owners = np.array(design.column_terms)
            for j, name in enumerate(design.names):
                terms.setdefault(name, {}).setdefault(role, (j, np.flatnonzero(owners == owners[j])))
        columns = {
            name: cls(name, (role, j), terms[name], *bulk(own), dummy and bool(_is_binary(own).all()))
            for role in roles
            for j, name in enumerate(designs[role].names)
            if np.ptp(own := observed[role, j]) > 0
        }
        return list(columns.values())

    def values(self, rows: Rows) -> Array:
        return np.asarray(rows.matrices[self.place[0]][self.place[1]])

    def edit(self, values: Numbers, part: slice) -> Edit:
        """What sets the column to these values, or a switch to 0 or 1, in some adjacent rows."""
        if self.is_switch:
            return {role: (term, (term == j)[:, None] * values) for role, (j, term) in self.terms.items()}
        return {role: (np.array([j]), np.asarray(values)[None, part]) for role, (j, _) in self.terms.items()}


def namesakes(observed: Observed, designs: Mapping[str, Design], roles: Sequence[str]) -> list[str]:
    """The names that designs given as arrays have for columns with different values."""
    first: dict[str, Array] = {}
    pairs = ((name, observed[role, j]) for role in roles for j, name in enumerate(designs[role].names))
    return [name for name, own in pairs if not np.array_equal(first.setdefault(name, own), own)]

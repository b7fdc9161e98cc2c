"""How a model reads a table, free of any rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from emstats.formula.design import Design, Factor
from emstats.formula.response import Response
from emstats.formula.variables import Namespace
from emstats.records import saved


class ResponseForm(NamedTuple):
    """What a model allows of its responses: gaps, and levels in each of several."""

    may_be_missing: bool = False
    may_have_levels: bool = False

    def in_recipe(self) -> dict[str, Any]:
        """The same as fields of a Recipe that has not yet seen a response."""
        columns: dict[str, Any] | None = {} if self.may_have_levels else None
        return {"response_may_be_missing": self.may_be_missing, "response_columns": columns}


@saved(
    "recipe",
    "designs row_options formula response response_label response_levels response_may_be_missing namespace "
    "types series_names dependent known_levels response_columns weight_scale",
)
@dataclass(frozen=True)
class Recipe:
    """How to turn a table into arrays, free of any rows.

    `designs` has "exog" for the main right-hand side and one entry per formula-valued option.
    `row_options` maps each per-row option in use to its column, or to None if it was an array.
    `series_names` has the names of those that were Series from outside the table.
    `dependent` has the terms that depend on other rows, each with a hash of those of the fit.
    `types` has a prototype of each column that expressions compute with. It is None in a fit that release
    0.1.0 saved, whose expressions saw integers as floats and text as categoricals, and still do.
    `known_levels` are the values of known_labels, which rows hold by number, with -1 for a missing one.
    `response_columns` is None unless each response may have levels of its own: see `Response.read_each`.
    `weight_scale` multiplies the sampling weights.
    """

    designs: Mapping[str, Design]
    row_options: Mapping[str, str | None] = field(default_factory=dict)
    formula: str | None = None
    response: tuple[Factor, ...] = ()
    response_label: str = "y"
    response_levels: tuple[Any, ...] | None = None
    response_may_be_missing: bool = False
    namespace: Namespace = field(default_factory=Namespace)
    types: Mapping[str, pd.Series] | None = None
    series_names: Mapping[str, str] = field(default_factory=dict)
    dependent: Mapping[str, int] = field(default_factory=dict)
    known_levels: tuple[Any, ...] = ()
    response_columns: Mapping[str, tuple[Any, ...] | None] | None = None
    weight_scale: float = 1.0

    @property
    def response_form(self) -> ResponseForm:
        return ResponseForm(self.response_may_be_missing, self.response_columns is not None)

    def read_response(self, label: str, parts: Sequence[tuple[str, Any]], index: pd.Index) -> Response:
        """Check the named, evaluated `parts` of the left-hand side."""
        if self.response_columns is not None:
            return Response.read_each(label, parts, index, self.response_columns)
        return Response.read(label, parts, index, self.response_may_be_missing, self.response_levels)

    def with_response(self, response: Response) -> "Recipe":
        """This recipe, with what the response turned out to be."""
        columns = (
            None
            if self.response_columns is None
            else dict(zip(response.names, response.column_levels, strict=True))
        )
        return replace(
            self, response_label=response.label, response_levels=response.levels, response_columns=columns
        )

    @property
    def factors(self) -> list[Factor]:
        """Every expression that the recipe evaluates."""
        return [*self.response, *(factor for design in self.designs.values() for factor in design.factors)]

    @property
    def distinct_factors(self) -> list[Factor]:
        """The same, with an expression that stands in several designs listed once."""
        return list({factor.code: factor for factor in self.factors}.values())

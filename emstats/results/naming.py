"""Where a parameter stands in a summary, and the names that a caller gives its rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from emstats.errors import DataError, check_choice
from emstats.formula.design import Design
from emstats.inference.parameters import Parameter
from emstats.results.formats import Table


def heading(parameter: Parameter) -> str:
    return parameter.section if parameter.component is None else f"Component {parameter.component}"


def renamed(
    tables: Sequence[Table], xname: Any, parameters: Sequence[Parameter], designs: Mapping[str, Design]
) -> list[Table]:
    """The tables with the names of `xname`. See `Results.summary`."""
    places = [((table.header or [""])[0], row[0]) for table in tables for row in table.rows]
    columns = [name for role in ("exog", "shared") if role in designs for name in designs[role].names]
    if isinstance(xname, str) or not isinstance(xname, Iterable):
        raise DataError(f"xname must be a list of names, or a dict such as {{{places[0][1]!r}: 'New name'}}.")
    if not isinstance(xname, Mapping):
        xname = list(xname)
    if isinstance(xname, list) and len(xname) == len(parameters):
        names = {(heading(own), own.label): new for own, new in zip(parameters, xname, strict=True)}
    elif isinstance(xname, list) and len(xname) == len(columns):
        names = {place: xname[columns.index(place[1])] for place in places if place[1] in columns}
    elif isinstance(xname, list):
        raise DataError(
            f"xname has {len(xname)} names, but the fit has {len(parameters)} parameters"
            + f" and {len(columns)} columns in its design" * bool(columns)
            + ". Give one name for each, or a dict of those to change."
        )
    else:
        for old in xname:
            check_choice("The key of xname", old, dict.fromkeys(label for _, label in places))
        names = {place: xname[place[1]] for place in places if place[1] in xname}
    if xname and not names.keys() & set(places):
        raise DataError("This summary has rows of its own making. Give xname as a dict by the names shown.")
    new = iter([str(names.get(place, place[1])) for place in places])
    return [replace(table, rows=[[next(new), *row[1:]] for row in table.rows]) for table in tables]

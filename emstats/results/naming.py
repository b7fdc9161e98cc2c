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


def _read(
    xname: Any, parameters: Sequence[Parameter], designs: Mapping[str, Design]
) -> list[str] | dict[str, str]:
    """A name for each parameter, or the new names by the old labels."""
    if isinstance(xname, Mapping):
        return {old: str(new) for old, new in xname.items()}
    if isinstance(xname, str | set) or not isinstance(xname, Iterable):
        raise DataError(
            f"xname must be a list of names, or a dict such as {{{parameters[0].label!r}: 'New'}}."
        )
    names = list(map(str, xname))
    columns = [name for role in ("exog", "shared") if role in designs for name in designs[role].names]
    if len(names) == len(parameters):
        return names
    # An ordinal model has cutpoints in place of its design's intercept.
    for old in (columns, [own for own in columns if any(own == each.label for each in parameters)]):
        if len(names) == len(old):
            return dict(zip(old, names, strict=True))
    raise DataError(
        f"xname has {len(names)} names, but the fit has {len(parameters)} parameters"
        + f" and {len(columns)} columns in its design" * bool(columns)
        + ". Give one name for each, or a dict of those to change."
    )


def new_names(xname: Any, parameters: Sequence[Parameter], designs: Mapping[str, Design]) -> list[str]:
    """The names of `params` under `xname`. One given by its label keeps the number of its component."""
    names = _read(xname, parameters, designs)
    if isinstance(names, list):
        return names
    return [replace(own, label=names.get(own.label, own.label)).name for own in parameters]


def renamed(
    tables: Sequence[Table], xname: Any, parameters: Sequence[Parameter], designs: Mapping[str, Design]
) -> list[Table]:
    """The tables with the names of `xname`. See `Results.summary`."""
    places = [((table.header or [""])[0], row[0]) for table in tables for row in table.rows]
    given, labels = _read(xname, parameters, designs), dict.fromkeys(label for _, label in places)
    if isinstance(given, list):
        names = {(heading(own), own.label): new for own, new in zip(parameters, given, strict=True)}
        # A summary may hide some parameters or add rows, but if it does both it has reworded them.
        is_reworded = bool(names.keys() - set(places) and set(places) - names.keys())
    else:
        for old in given if isinstance(xname, Mapping) else ():
            check_choice("The key of xname", old, labels)
        names = {place: given[place[1]] for place in places if place[1] in given}
        is_reworded = bool(given and not names)
    if is_reworded:
        raise DataError("This summary has rows of its own making. Give xname as a dict by the names shown.")
    new = iter([names.get(place, place[1]) for place in places])
    return [replace(table, rows=[[next(new), *row[1:]] for row in table.rows]) for table in tables]

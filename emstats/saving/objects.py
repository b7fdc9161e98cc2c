"""The package's and the caller's objects as tagged records, and back."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

from emstats.errors import DataError
from emstats.families import Family
from emstats.families.links import LINKS, Link
from emstats.families.registry import FAMILIES
from emstats.formula.design import Factor
from emstats.formula.recipe import Recipe
from emstats.formula.safety import LIBRARIES, confine, without_apply
from emstats.formula.variables import BUILTINS, Namespace
from emstats.records import RECORDS

_LIBRARY_NAMES = {
    id(member): f"{library}.{name}"
    for library in ("numpy", "pandas")
    for name, member in LIBRARIES[library].items()
}
PLAIN_VALUES = "Use numbers, text or dates for the index, the levels and the formula's variables."


class Describer:
    """Gives the tag and parts of an object that is no plain value. `classes` notes the caller's own."""

    def __init__(self) -> None:
        self.classes: dict[str, type] = {}

    def __call__(self, value: object) -> tuple[str, dict[str, object]]:
        kind = type(value)
        for tag, record in RECORDS.items():
            if kind is record.kind:
                return tag, record.take_apart(value)
        if isinstance(value, Namespace):
            return "namespace", _split_namespace(value)
        if isinstance(value, Link) and type(LINKS.get(value.name)) is kind:
            return "link", {"name": value.name}
        if isinstance(value, Family) and FAMILIES.get(value.name) is kind:
            return "family", {"name": value.name, "state": dict(vars(value))}
        if isinstance(value, Family | Link) or hasattr(value, "memorize_chunk"):
            if self.classes.setdefault(kind.__name__, kind) is not kind:
                raise DataError(f"It uses two classes called {kind.__name__}. Rename one.")
            return "callers_object", {"name": kind.__name__, "state": dict(vars(value))}
        raise DataError(
            f"The fit holds an object of type {kind.__name__}, which cannot be saved without pickle. "
            f"{PLAIN_VALUES}"
        )


def _split_namespace(namespace: Namespace) -> dict[str, object]:
    """The caller's plain values; their names for what a file may use; and the names of what it may not."""
    values: dict[str, object] = {}
    aliases: dict[str, str | None] = {}
    foreign = []
    for name, found in namespace.items():
        if isinstance(found, ModuleType | SimpleNamespace):
            # Of another module, the caller will pass just the functions that are used.
            aliases[name] = found.__name__ if getattr(found, "__name__", None) in LIBRARIES else None
        elif callable(found) and id(found) in _LIBRARY_NAMES:
            aliases[name] = _LIBRARY_NAMES[id(found)]
        elif callable(found) and found is not BUILTINS.get(name):
            foreign.append(name)
        elif not callable(found) and name != "__builtins__":
            values[name] = found
    return {"values": values, "aliases": aliases, "foreign": foreign}


class Builder:
    """Makes objects from records. `functions` are the only code beyond the package's that it will use."""

    def __init__(self, functions: Mapping[str, object]) -> None:
        self.functions = functions

    def __call__(self, tag: str, parts: dict[str, Any]) -> object:
        others: dict[str, Callable[..., object]] = {
            "namespace": self._namespace,
            "link": lambda name: LINKS[name],
            "family": lambda name, state: _with_state(FAMILIES[name], state),
            "callers_object": self._callers_object,
        }
        made = others[tag](**parts) if tag in others else RECORDS[tag].rebuild(parts)
        if isinstance(made, Factor):
            return without_apply(made)
        if isinstance(made, Recipe):
            return replace(made, namespace=confine(made.factors, made.namespace, self.functions))
        return made

    def _namespace(
        self, values: dict[str, object], aliases: dict[str, str | None], foreign: list[str]
    ) -> Namespace:
        for name in foreign:
            if name not in self.functions:
                raise _missing(name)
        namespace = Namespace(values)
        for name, target in aliases.items():
            library, _, member = (target or "").partition(".")
            members = {"__name__": library, **LIBRARIES[library]} if library else {}
            namespace[name] = members[member] if member else SimpleNamespace(**members)
        return namespace

    def _callers_object(self, name: str, state: dict[str, object]) -> object:
        """A family, link or stateful transform of the caller's own, whose class they must pass."""
        for given in self.functions.values():
            kind = getattr(given, "__patsy_stateful_transform__", given)
            kind = type(kind) if isinstance(kind, Family | Link) else kind
            if isinstance(kind, type) and kind.__name__ == name:
                return _with_state(kind, state)
        raise _missing(name)


def _with_state(kind: type, state: dict[str, object]) -> object:
    if hidden := [name for name in state if callable(getattr(kind, name, None))]:
        raise TypeError(f"it replaces the method {hidden[0]} of {kind.__name__}")
    if issubclass(kind, Family) and not isinstance(state.get("link"), Link | None):
        raise TypeError(f"the link of {kind.__name__} is no link")
    made: object = object.__new__(kind)
    vars(made).update(state)
    return made


def _missing(name: str) -> DataError:
    return DataError(
        f"The saved fit uses {name!r}, and a file holds no code. Pass it: "
        f"em.load(path, functions={{{name!r}: {name}}})."
    )

"""The package's own objects as tagged records, and back."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

from emstats.errors import DataError
from emstats.families import Family
from emstats.families.links import LINKS, Link
from emstats.families.registry import FAMILIES
from emstats.formula.data import Recipe
from emstats.formula.safety import LIBRARIES, confine
from emstats.formula.variables import BUILTINS, Namespace, PatsyTransform
from emstats.results.base import Results
from emstats.saving.schema import RECORDS

_TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}
_NUMPY_NAMES = {id(member): name for name, member in LIBRARIES["numpy"].items()}


def describe(value: Any) -> tuple[Any, ...]:
    """The tag and the parts of an object that is no plain value."""
    if type(value) in _TAGS:
        tag = _TAGS[type(value)]
        # A covariance that could not be computed is the one field that may be absent.
        state = {"_covariance": None, **vars(value)} if isinstance(value, Results) else None
        fields = RECORDS[tag][1].split()
        return tag, {name.lstrip("_"): state[name] if state else getattr(value, name) for name in fields}
    if isinstance(value, Namespace):
        return "namespace", *_split_namespace(value)
    if isinstance(value, PatsyTransform):
        return "patsy_transform", value.name, dict(vars(value.learnt))
    if isinstance(value, Link):
        return "link", value.name
    if isinstance(value, Family) and FAMILIES.get(value.name) is type(value):
        return "family", value.name, value.link.name
    if isinstance(value, Family) or hasattr(value, "memorize_chunk"):
        return "callers_object", type(value).__name__, dict(vars(value))
    raise DataError(
        f"The fit holds an object of type {type(value).__name__}, which cannot be saved without pickle. Use "
        "numbers, text or dates for the index, the levels and the formula's variables."
    )


def _split_namespace(namespace: Namespace) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The caller's plain values; their names for what a file may use; and the names of what it may not."""
    values: dict[str, Any] = {}
    aliases: dict[str, Any] = {}
    foreign = []
    for name, found in namespace.items():
        if isinstance(found, ModuleType | SimpleNamespace):
            # Of another module, the caller will pass just the functions that are used.
            aliases[name] = found.__name__ if getattr(found, "__name__", None) in LIBRARIES else None
        elif callable(found) and id(found) in _NUMPY_NAMES:
            aliases[name] = f"numpy.{_NUMPY_NAMES[id(found)]}"
        elif callable(found) and found is not BUILTINS.get(name):
            foreign.append(name)
        elif not callable(found) and name != "__builtins__":
            values[name] = found
    return values, aliases, foreign


class Builder:
    """Makes objects from records. `functions` are the only code beyond the package's that it will use."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions = functions

    def __call__(self, tag: str, *parts: Any) -> Any:
        if tag in RECORDS:
            return self._record(*RECORDS[tag], *parts)
        builders: dict[str, Any] = {
            "namespace": self._namespace,
            "patsy_transform": _patsy_transform,
            "link": LINKS.__getitem__,
            "family": lambda name, link: FAMILIES[name](link),
            "callers_object": self._callers_object,
        }
        return builders[tag](*parts)

    def _record(self, kind: Any, fields: str, stored: dict[str, Any]) -> Any:
        state = {name: stored[name.lstrip("_")] for name in fields.split()}
        if issubclass(kind, tuple):
            return kind(**state)
        made = object.__new__(kind)
        if isinstance(made, Results):
            Results.__init__(made, state.pop("model"), state.pop("estimate"), state.pop("_covariance"))
        vars(made).update(state)
        if isinstance(made, Recipe):
            return replace(made, namespace=confine(made.factors, made.namespace, self.functions))
        return made

    def _namespace(self, values: dict[str, Any], aliases: dict[str, Any], foreign: list[str]) -> Namespace:
        for name in foreign:
            if name not in self.functions:
                raise _missing(name)
        namespace = Namespace(values)
        for name, target in aliases.items():
            library, _, member = (target or "").partition(".")
            members = {"__name__": library, **LIBRARIES[library]} if library else {}
            namespace[name] = members[member] if member else SimpleNamespace(**members)
        return namespace

    def _callers_object(self, name: str, state: dict[str, Any]) -> Any:
        """A family or a stateful transform of the caller's own, whose class they must pass."""
        for given in self.functions.values():
            kind = getattr(given, "__patsy_stateful_transform__", given)
            if isinstance(kind, type) and kind.__name__ == name:
                made: Any = object.__new__(kind)
                vars(made).update(state)
                return made
        raise _missing(name)


def _patsy_transform(name: str, state: dict[str, Any]) -> PatsyTransform:
    transform = BUILTINS[name].__patsy_stateful_transform__()
    vars(transform.learnt).update(state)
    return transform


def _missing(name: str) -> DataError:
    return DataError(
        f"The saved fit uses {name!r}, and a file holds no code. Pass it: "
        f"em.load(path, functions={{{name!r}: {name}}})."
    )

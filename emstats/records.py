"""How a class states what a saved fit keeps of it, and how it is rebuilt from that. See docs/saving.md."""

import functools
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)

# No other class can be made from a file.
RECORDS: dict[str, "Record"] = {}
_BASES: dict[type, dict[str, str]] = {}


def saved(tag: str | None, names: str = "", **renamed: str) -> Callable[[Kind], Kind]:
    """State a class's saved parts, beside those of any base whose `tag` is None.

    A part is stored under the name of its attribute, or under an identifier in `renamed`, whose value is
    the attribute. Tags and identifiers are the file format: one may be added, with a default for the files
    that lack it, but to remove one or change its meaning takes a migration.
    """

    def register(kind: Kind) -> Kind:
        parts = {key: name for base in kind.__mro__[::-1] for key, name in _BASES.get(base, {}).items()}
        parts |= {name: name for name in names.split()} | renamed
        if tag is None:
            _BASES[kind] = parts
        else:
            RECORDS[tag] = Record(kind, parts)
        return kind

    return register


@dataclass(frozen=True)
class Record:
    """A class, and the attribute behind each identifier."""

    kind: type
    parts: Mapping[str, str]

    def take_apart(self, value: object) -> dict[str, object]:
        return {key: getattr(value, name) for key, name in self.parts.items()}

    def rebuild(self, parts: Mapping[str, object]) -> object:
        """Check each part against its annotation, and call `from_saved`, or the class, with those it takes.

        The others are set afterwards: they are what the object would otherwise work out from the rows.
        """
        for key, value in parts.items():
            if not _conforms(value, self._types[key]):
                raise TypeError(f"the {key} of a {self.kind.__name__} cannot be this {type(value).__name__}")
        taken = inspect.signature(self._constructor).parameters
        made = self._constructor(**{key: value for key, value in parts.items() if key in taken})
        for key in self.parts.keys() - taken:
            setattr(made, self.parts[key], parts[key] if key in parts else getattr(made, self.parts[key]))
        return made

    @property
    def _constructor(self) -> Callable[..., object]:
        return getattr(self.kind, "from_saved", self.kind)

    @functools.cached_property
    def _types(self) -> dict[str, Any]:
        arguments = typing.get_type_hints(getattr(self.kind, "from_saved", self.kind.__init__))  # type: ignore[misc]
        attributes = typing.get_type_hints(self.kind)

        def annotation(key: str, name: str) -> Any:
            found = getattr(self.kind, name, None)
            if getter := getattr(found, "func", None) or getattr(found, "fget", None):
                return typing.get_type_hints(getter)["return"]
            return attributes[name] if name in attributes else arguments[key]

        return {key: annotation(key, name) for key, name in self.parts.items()}


def work_out(value: object) -> None:
    """Compute, and so cache, the saved parts of an object, while whatever they come from is at hand."""
    for record in (record for record in RECORDS.values() if isinstance(value, record.kind)):
        record.take_apart(value)


def _conforms(value: object, annotation: Any) -> bool:
    kind, inner = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    # NumPy's NDArray may be an alias in the style of Python 3.12.
    kind = typing.get_origin(getattr(kind, "__value__", None)) or kind
    if kind is Any:
        return True
    if kind in (typing.Union, types.UnionType):
        return any(_conforms(value, option) for option in inner)
    if typing.Protocol in kind.__bases__:
        # On the class, since a Series has whatever attributes its index names.
        return all(hasattr(type(value), name) for name in vars(kind) if not name.startswith("_"))
    if not isinstance(value, int | float if kind is float else kind):
        return False
    if isinstance(value, Mapping) and inner:
        return all(_conforms(key, inner[0]) and _conforms(item, inner[1]) for key, item in value.items())
    if isinstance(value, Sequence) and inner:
        each = inner if kind is tuple and ... not in inner else inner[:1] * len(value)
        return len(each) == len(value) and all(map(_conforms, value, each))
    return True

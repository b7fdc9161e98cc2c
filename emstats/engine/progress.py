"""A progress bar that appears only for long work that someone is watching."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_PATIENCE = 1.0
_innermost: ContextVar["Progress | None"] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts steps. `show` is True for a bar at once, False for none, None for one after a second.

    Work of unknown length that is part of other such work counts on the bar of the whole, so that many
    short parts show as one long job.
    """

    def __init__(self, show: bool | None, description: str, total: int | None = None) -> None:
        self.description, self.total, self.count = description, total, 0
        self.bar: Any = None
        self.wanted = _is_watched() if show is None else bool(show)
        self.due = time.monotonic() + (_PATIENCE if show is None else -1.0)
        self._whole: Progress | None = None

    def __enter__(self) -> "Progress":
        outer = _innermost.get()
        if self.wanted and self.total is None and outer is not None and outer.total is None:
            self._whole = outer
        self._token = _innermost.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _innermost.reset(self._token)
        if self.bar is not None:
            self.bar.close()

    def advance(self) -> None:
        self.count += 1
        if self._whole is not None:
            self._whole.advance()
        elif self.bar is not None:
            self.bar.update()
        elif self.wanted and time.monotonic() > self.due:
            from tqdm import tqdm

            unit = " steps" if self.total is None else " fits"
            self.bar = tqdm(
                desc=self.description, total=self.total, initial=self.count, unit=unit, leave=False
            )


def tick() -> None:
    """Count a step of whatever work of unknown length is under way, for code that is handed no bar."""
    if (progress := _innermost.get()) is not None and progress.total is None:
        progress.advance()


def counted(items: Iterable[Item]) -> Iterator[Item]:
    """The items, with a `tick` for each."""
    for item in items:
        tick()
        yield item

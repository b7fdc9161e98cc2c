"""A progress bar that appears only for long work that someone is watching."""

import sys
import time
from typing import Any

_PATIENCE = 1.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts steps. `show` is True for a bar at once, False for none, None for one after a second."""

    def __init__(self, show: bool | None, description: str, total: int | None = None) -> None:
        self.description, self.total, self.count = description, total, 0
        self.bar: Any = None
        self.wanted = _is_watched() if show is None else bool(show)
        self.due = time.monotonic() + (_PATIENCE if show is None else -1.0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def advance(self) -> None:
        self.count += 1
        if self.bar is not None:
            self.bar.update()
        elif self.wanted and time.monotonic() > self.due:
            from tqdm import tqdm

            unit = " passes" if self.total is None else " fits"
            self.bar = tqdm(
                desc=self.description, total=self.total, initial=self.count, unit=unit, leave=False
            )

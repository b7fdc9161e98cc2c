"""Which picture `Results.plot` draws."""

from typing import Any

from emstats import graphics
from emstats._typing import Figure, Panels
from emstats.errors import check_choice
from emstats.results.base import Results

KINDS = tuple(
    name.removeprefix("plot_") for name in graphics.__all__ if name not in ("plot_criteria", "plot_margins")
)


def plot(results: Results, kind: str | None = None, *, ax: Panels = None, **options: Any) -> Figure:
    """Draw the picture called `kind`, or the natural one."""
    kind = results.natural_plot if kind is None else check_choice("kind", kind, KINDS)
    return getattr(graphics, f"plot_{kind}")(results, ax=ax, **options)

"""Figures, panels, colours and text. Only this module imports matplotlib, and only when called."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from emstats._typing import Array, Figure
from emstats.errors import DataError
from emstats.formula.tables import shown

# Okabe and Ito's palette, with the colours that show best on white first.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY, LIGHT_GREY, INK = "#999999", "#D9D9D9", "#333333"
MOST_POINTS = 5000
MOST_PANELS = 12
# Not a small number: simulated data may come from the same stream, and jitter would then show a trend.
SEED = 0x9E3779B97F4A7C15
_MARKERS = ("o", "s", "D", "P", "X", "*")
_DASHES = ("-", "--", ":", "-.")
_MOST_TICKS = 30


def _matplotlib() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which the extra "plot" installs: pip install "emstats[plot]"'
        ) from error
    return matplotlib


def colour(k: int) -> str:
    return PALETTE[k % len(PALETTE)]


def marker(k: int) -> str:
    return _MARKERS[k // len(PALETTE) % len(_MARKERS)]


def line_style(k: int) -> dict[str, Any]:
    return {"color": colour(k), "linestyle": _DASHES[k // len(PALETTE) % len(_DASHES)]}


def plain(text: object) -> str:
    """The text as matplotlib must be given it so as not to read mathematics between dollar signs."""
    return str(text).replace("$", r"\$") if _matplotlib().rcParams["text.parse_math"] else str(text)


def is_single(ax: Any) -> bool:
    return ax is not None and np.ndim(ax) == 0


def panels(ax: Any, count: int = 1, width: float = 3.3, height: float = 3.0) -> list[Any]:
    """`count` axes: on a new figure, or those given, or a given one and more that share its place."""
    matplotlib = _matplotlib()
    n_columns = 2 if count == 4 else min(count, 3)
    n_rows = math.ceil(count / n_columns)
    if ax is None:
        size = (6.4, 4.2) if count == 1 else (width * n_columns, height * n_rows)
        figure = matplotlib.pyplot.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(count)]
    given = list(np.ravel(ax))
    if not given or not all(isinstance(one, matplotlib.axes.Axes) for one in given):
        raise DataError(f"ax must be matplotlib axes, or a sequence of them, not {type(ax).__name__}.")
    if len(given) >= count:
        return given[:count]
    if len(given) > 1:
        raise DataError(f"This plot has {count} panels, but ax has {len(given)}. Pass {count} axes, or one.")
    grid = _grid_over(given[0], n_rows, n_columns)
    return _fill(given[0], [grid[j] for j in range(count)])


def _grid_over(ax: Any, n_rows: int, n_columns: int) -> Any:
    """A grid in the place of these axes, with room for labels if the figure does not make it."""
    if ax.get_subplotspec() is None:
        left, bottom, right, top = ax.get_position().extents
        place = ax.figure.add_gridspec(1, 1, left=left, bottom=bottom, right=right, top=top)[0]
    else:
        place = ax.get_subplotspec()
    gaps = {"wspace": 0.4, "hspace": 0.5} if ax.figure.get_layout_engine() is None else {}
    return place.subgridspec(n_rows, n_columns, **gaps)


def _fill(first: Any, places: Sequence[Any]) -> list[Any]:
    first.set_subplotspec(places[0])
    return [first, *(first.figure.add_subplot(place) for place in places[1:])]


def stacked(
    ax: Any, n_wide: int, n_small: int, across: int, width: float, heights: Sequence[float]
) -> list[Any]:
    """As `panels`, but `n_wide` axes have a row each, and below them the others stand `across` to a row."""
    if ax is None:
        figure = _matplotlib().pyplot.figure(figsize=(width, 1 + sum(heights)), layout="constrained")
        ax = figure.add_subplot()
    elif np.size(ax) != 1 or n_wide + n_small == 1:
        return panels(ax, n_wide + n_small)
    (first,) = panels(ax)
    grid = _grid_over(first, len(heights), across)
    small = [grid[n_wide * across + j] for j in range(n_small)]
    return _fill(first, [*(grid[row, :] for row in range(n_wide)), *small])


def triangle(size: int) -> list[Any]:
    """The lower triangle of a grid on a new figure, row by row, with axes shared along rows and columns."""
    side = max(2.6, 6.4 / size) if size < 4 else 2.2
    figure = _matplotlib().pyplot.figure(figsize=(side * size, 0.85 * side * size), layout="constrained")
    grid = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for unused in grid[np.triu_indices(size, 1)]:
        unused.remove()
    return list(grid[np.tril_indices(size)])


def _inches(ax: Any) -> float:
    return float(ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)


def finish(ax: Any, x: object = None, y: object = None, notes: Sequence[str] = ()) -> Figure:
    """Label the axes, write the notes above them, and return their figure."""
    if x is not None:
        ax.set_xlabel(plain(x))
    if y is not None:
        ax.set_ylabel(plain(y))
    if text := " ".join(filter(None, notes)):
        lines = textwrap.fill(text, max(24, int(16 * _inches(ax))))
        # In the title's own place, so that one set later replaces it instead of running into it.
        ax.set_title(f"{ax.get_title()}\n{plain(lines)}".strip(), fontsize="small", color=INK)
    # The figure of a subfigure is the whole one.
    return ax.figure.figure


def legend(
    ax: Any,
    entries: Sequence[tuple[Any, str]],
    beside: bool = False,
    corner: bool = False,
    below: bool = False,
) -> None:
    """A legend of (artist, text) pairs: in the axes, beside them if it is long, or on the whole figure."""
    if not entries:
        return
    handles, texts = zip(*entries, strict=True)
    owner, options = ax, dict[str, Any](loc="best", fontsize="small", ncols=math.ceil(len(texts) / 16))
    if corner:
        owner, options["loc"] = ax.figure, "upper right"
    elif below:
        owner = ax.figure.figure
        most = max(1, int(12 * owner.get_figwidth() / (max(map(len, texts)) + 6)))
        n_columns = math.ceil(len(texts) / math.ceil(len(texts) / most))
        options.update(loc="outside lower center", ncols=n_columns, frameon=False, columnspacing=1.2)
    elif beside or len(texts) > 6:
        options.update(loc="upper left", bbox_to_anchor=(1, 1))
    # The texts are set afterwards, since matplotlib may skip one that starts with an underscore.
    drawn = owner.legend(handles, ["-"] * len(texts), **options)
    for place, text in zip(drawn.get_texts(), texts, strict=True):
        place.set_text(plain(text))


def key(**style: Any) -> Any:
    """A mark for a legend, which is drawn nowhere else."""
    return _matplotlib().lines.Line2D([], [], **{"color": INK, "linestyle": "none", **style})


def polylines(ax: Any, paths: Sequence[Array], **style: Any) -> None:
    """Many lines of (x, y) points as one artist, which draws far faster than a line for each."""
    ax.add_collection(_matplotlib().collections.LineCollection(paths, **style))
    ax.autoscale_view()


def outline(width: float) -> list[Any]:
    """Path effects that set a line off from others of its colour."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground="white")]


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(_matplotlib().ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))


def level_ticks(ax: Any, levels: Sequence[Any]) -> None:
    """Name the positions 0, 1, ... along x, or some of them if they are many."""
    positions = range(0, len(levels), math.ceil(len(levels) / _MOST_TICKS))
    names = [shown(levels[j]) for j in positions]
    crowded = len(names) * (max(map(len, names)) + 1) > 30
    ax.set_xticks(positions, [plain(name) for name in names], rotation=90 if crowded else 0)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def named_ticks(ax: Any, positions: Array, names: Sequence[str], span: int) -> None:
    """Name these positions on an x axis of `span` places: upright if they are crowded, thinned if many."""
    step = math.ceil(len(names) / (2 * _MOST_TICKS))
    crowded = span * (max(map(len, names)) + 1) > 14 * step * _inches(ax)
    texts = [plain(name) for name in names[::step]]
    ax.set_xticks(positions[::step], texts, rotation=90 if crowded else 0, fontsize="small")
    ax.set_xlim(-0.5, span - 0.5)


def thin(usable: Array, most: int = MOST_POINTS, unit: str = "rows") -> tuple[Array, str]:
    """The positions of the usable rows, or of a fixed random sample of them, and a note if it is one."""
    positions = np.flatnonzero(usable)
    if len(positions) <= most:
        return positions, ""
    sample = np.sort(np.random.default_rng(SEED).choice(positions, most, replace=False))
    return sample, f"{most:,} of {len(positions):,} {unit} shown."


def sizes(weights: Array) -> Array:
    """Marker areas, which grow with a row's weight and shrink as rows get many."""
    typical = np.clip(270 / math.sqrt(max(len(weights), 1)), 4, 18)
    return np.clip(typical * weights / (weights.mean() if len(weights) else 1), 3, 150)


def scatter(
    ax: Any,
    x: Array,
    y: Array,
    posterior: Array,
    areas: Array,
    shape: str | None = None,
    hollow: bool = False,
) -> None:
    """Points in the colour of their likeliest component, fading to grey as it becomes doubtful."""
    to_rgb, count = _matplotlib().colors.to_rgb, posterior.shape[1]
    labels, grey = posterior.argmax(axis=1), np.array(to_rgb(GREY))
    certainty = np.clip((count * posterior.max(axis=1) - 1) / max(count - 1, 1), 0, 1)
    own = np.array([to_rgb(colour(k)) for k in range(count)])[labels]
    colours = grey + certainty[:, None] * (own - grey)
    shapes = np.array([shape or marker(k) for k in range(count)])[labels]
    for one in np.unique(shapes):
        rows = shapes == one
        face, edge = ("none", colours[rows]) if hollow else (colours[rows], "none")
        ax.scatter(
            x[rows], y[rows], areas[rows], marker=str(one), facecolors=face, edgecolors=edge, alpha=0.75
        )

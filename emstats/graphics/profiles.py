"""What each latent class answers: the probabilities and means of the indicators, with their intervals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from emstats._typing import Array, Figure, Panels
from emstats.errors import DataError, check_choice, check_level, checked_options
from emstats.formula.tables import shown
from emstats.graphics import canvas, fits
from emstats.models.latent_class.indicators import Indicator
from emstats.models.latent_class.results import LatentClassResults

_DEFAULT_INDICATORS = 60
# A row of the figure holds at most this many places along x, points, or panels of means.
_ROW_PLACES, _ROW_POINTS, _ROW_MEANS = 40, 160, 5
# The lines of more classes than this would hide the points.
_MOST_LINES = 5
# The letters of a name that fit above one place, and the most that a level's name may have.
_LETTERS_PER_PLACE, _MOST_LETTERS = 2.5, 30


@checked_options
def plot_profiles(
    results: LatentClassResults,
    indicators: str | Sequence[str] | None = None,
    *,
    alpha: float | None = 0.05,
    ax: Panels = None,
) -> Figure:
    """Each class's probabilities and means, with their confidence intervals.

    Items with two levels come first, by the probability of the last level. Other items follow with all
    their levels, and then each mean has a panel on its own scale. An estimate that has no interval, such as
    a probability of 0 or 1, is hollow.

    Parameters
    ----------
    results : LatentClassResults
        A fitted latent class model.
    indicators : str or sequence of str, optional
        Which to draw, and in what order within each kind. By default, the first 60.
    alpha : float or None
        One minus the coverage of the intervals, which are those of `conf_int`. None leaves them out.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw the panels. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> votes = em.datasets.load("housevotes")
    >>> res = em.LatentClass(votes.iloc[:, 3:8]).fit()
    >>> figure = em.graphics.plot_profiles(res)
    """
    fits.require(results, LatentClassResults, "plot_profiles", "a latent class fit", rows=False)
    alpha = None if alpha is None else check_level(alpha)
    chosen, cut = _chosen(indicators, results.model.indicators)
    estimates = _estimates(results, alpha)
    length = int(np.clip(_ROW_POINTS / results.n_components, 10, _ROW_PLACES))
    binary = _rows([each for each in chosen if len(each.levels) == 2], length)
    polytomous = _rows([each for each in chosen if len(each.levels) > 2], length)
    measures = [each for each in chosen if each.family]

    axes = _axes(ax, [*binary, *polytomous], len(measures), results.n_components)
    unused = iter(axes)
    for rows, draw in ((binary, _draw_binary), (polytomous, _draw_polytomous)):
        for row in rows:
            draw(next(unused), row, estimates, max(sum(map(_span, other)) for other in rows))
    for each in measures:
        _draw_means(next(unused), each, estimates[each.name])

    names = fits.component_names(results)
    entries = [
        (canvas.key(marker=canvas.marker(k), color=canvas.colour(k)), name) for k, name in enumerate(names)
    ]
    entries = entries if len(entries) > 1 else []
    if any(np.isnan(estimates[each.name]).any() for each in chosen):
        entries.append((canvas.key(marker="o", fillstyle="none"), "No interval"))
    canvas.legend(
        axes[0], entries, beside=canvas.is_single(ax) and bool(binary or polytomous), below=ax is None
    )
    intervals = "" if alpha is None else f"Estimates with {100 * (1 - alpha):g}% confidence limits."
    return canvas.finish(axes[0], notes=[intervals, cut])


def _chosen(names: str | Sequence[str] | None, known: Sequence[Indicator]) -> tuple[list[Indicator], str]:
    """The indicators to draw, and a note if the default leaves some out."""
    if names is None:
        note = f"The first {_DEFAULT_INDICATORS} of {len(known):,} indicators."
        return list(known[:_DEFAULT_INDICATORS]), note * (len(known) > _DEFAULT_INDICATORS)
    by_name = {each.name: each for each in known}
    listed = dict.fromkeys(map(str, [names] if np.isscalar(names) else names))
    if not listed:
        raise DataError("indicators is empty. Name some, or leave it out to draw them all.")
    return [by_name[check_choice("indicators", name, by_name)] for name in listed], ""


def _estimates(results: LatentClassResults, alpha: float | None) -> dict[str, Array]:
    """By indicator, the estimates and any lower and upper limits, as (1 or 3, classes, parameters)."""
    table = results.params.to_numpy()[None]
    if alpha is not None:
        limits = results.conf_int(alpha).to_numpy().T
        table = np.vstack([table, np.where(np.isfinite(limits).all(axis=0), limits, np.nan)])
    places = results.model.natural_mixture()[1].places
    return {
        each.name: table[:, at[:, : len(each.levels) or 1]]
        for each, at in zip(results.model.indicators, places, strict=True)
    }


def _span(item: Indicator) -> int:
    """The places that an item takes along x, with room for its name and a gap if it shows all its levels."""
    if len(item.levels) == 2:
        return 1
    return max(len(item.levels) + 1, math.ceil(len(_short(item.name)) / _LETTERS_PER_PLACE))


def _rows(items: Sequence[Indicator], length: int) -> list[list[Indicator]]:
    """The items in order, in about equal rows, of which only one with a single item is past `length`."""
    rows: list[list[Indicator]] = []
    total, used = sum(map(_span, items)), math.inf
    even = total / max(math.ceil(total / length), 1)
    for item in items:
        if used >= even or used + _span(item) > length:
            rows.append([])
            used = 0
        rows[-1].append(item)
        used += _span(item)
    return rows


def _axes(ax: Panels, strips: Sequence[Sequence[Indicator]], n_measures: int, n_classes: int) -> list[Any]:
    """A whole row for each strip of items, and below them the panels of means."""
    n_rows = math.ceil(n_measures / _ROW_MEANS)
    across = math.ceil(n_measures / n_rows) if n_rows else 1
    places = min(max((sum(map(_span, strip)) for strip in strips), default=0), _ROW_PLACES)
    width = max(6.4, 0.8 + places * np.clip(0.065 * n_classes, 0.25, 1), 2.1 * across)
    # Upright names need room below their strip.
    heights = [2.6 + 0.075 * max(map(len, _ticks(strip))) for strip in strips] + [2.3] * n_rows
    return canvas.stacked(ax, len(strips), n_measures, across, min(width, 16), heights)


def _short(text: str) -> str:
    return text if len(text) <= _MOST_LETTERS else f"{text[: _MOST_LETTERS - 1]}…"


def _common_level(items: Sequence[Indicator]) -> str | None:
    """The last level of binary items, if it is the same in all."""
    last = {shown(item.levels[-1]) for item in items}
    return _short(last.pop()) if len(last) == 1 else None


def _ticks(items: Sequence[Indicator]) -> list[str]:
    if len(items[0].levels) > 2:
        return [_short(shown(level)) for item in items for level in item.levels]
    if _common_level(items) is not None:
        return [item.name for item in items]
    return [f"{item.name} = {_short(shown(item.levels[-1]))}" for item in items]


def _draw_binary(panel: Any, items: Sequence[Indicator], estimates: dict[str, Array], span: int) -> None:
    places = np.arange(len(items))
    table = np.stack([estimates[item.name][..., -1] for item in items], axis=-1)
    _draw_lines(panel, places, table)
    for border in places[1:] - 0.5 if table.shape[1] > _MOST_LINES else ():
        panel.axvline(border, color=canvas.LIGHT_GREY, linewidth=0.8)
    canvas.named_ticks(panel, places, _ticks(items), span)
    panel.set_ylim(-0.04, 1.04)
    level = _common_level(items)
    canvas.finish(panel, y="Probability" if level is None else f"Probability of “{level}”")


def _draw_polytomous(panel: Any, items: Sequence[Indicator], estimates: dict[str, Array], span: int) -> None:
    places, left = [], -0.5
    for item in items:
        middle = left + _span(item) / 2
        places.append(middle + np.arange(len(item.levels)) - (len(item.levels) - 1) / 2)
        _draw_lines(panel, places[-1], estimates[item.name])
        panel.text(middle, 1.08, canvas.plain(_short(item.name)), ha="center", va="center", fontsize="small")
        if left > 0:
            panel.axvline(left, color=canvas.LIGHT_GREY, linewidth=0.8)
        left += _span(item)
    canvas.named_ticks(panel, np.concatenate(places), _ticks(items), span)
    panel.set_ylim(-0.04, 1.15)
    canvas.finish(panel, y="Probability")


def _draw_lines(panel: Any, places: Array, table: Array) -> None:
    """A line for each class, moved a little along x so that the intervals do not hide each other."""
    count = table.shape[1]
    shifts = (np.arange(count) - (count - 1) / 2) * min(0.12, 0.7 / count)
    for k, shift in enumerate(shifts):
        if count <= _MOST_LINES:
            panel.plot(places + shift, table[0, k], linewidth=1, alpha=0.5, **canvas.line_style(k))
        _draw_points(panel, k, places + shift, table[:, k])


def _draw_means(panel: Any, measure: Indicator, table: Array) -> None:
    count = table.shape[1]
    for k in range(count):
        _draw_points(panel, k, np.array([k]), table[:, k])
    canvas.whole_ticks(panel.xaxis)
    panel.set_xlim(-0.5, count - 0.5)
    canvas.finish(panel, "Class", f"Mean of {_short(measure.name)}")


def _draw_points(panel: Any, k: int, x: Array, table: Array) -> None:
    hollow = np.isnan(table).any(axis=0)
    if len(table) > 1:
        panel.vlines(x[~hollow], *table[1:, ~hollow], color=canvas.colour(k), linewidth=1.3)
    faces = np.where(hollow, "white", canvas.colour(k))
    panel.scatter(x, table[0], 22, faces, marker=canvas.marker(k), edgecolors=canvas.colour(k), zorder=3)

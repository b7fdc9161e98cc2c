"""Marginal effects with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Figure, Panels
from emstats.errors import DataError, checked_options, list_names
from emstats.formula.scenario import values_text
from emstats.graphics import canvas
from emstats.results.margins import Margins

# From this many values on, the intervals along a variable are a band.
_BAND = 8


@checked_options
def plot_margins(margins: Margins, *, alpha: float = 0.05, ax: Panels = None) -> Figure:
    """Each effect with its interval. Where `at` lists values, a panel for each effect, along the first.

    Parameters
    ----------
    margins : Margins
        From a fit's `margins`.
    alpha : float
        One minus the coverage.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> air = em.datasets.load("airquality")
    >>> res = em.GAM.from_formula("Ozone ~ s(Wind, df=3) + Temp", air).fit()
    >>> figure = em.graphics.plot_margins(res.margins("Wind", at={"Wind": range(4, 17)}))
    """
    if not isinstance(margins, Margins):
        raise DataError(f"plot_margins needs the outcome of a fit's margins(), not {type(margins).__name__}.")
    table = pd.concat([margins.effects, margins.conf_int(alpha)], axis=1).set_axis(
        ["at", "low", "high"], axis=1
    )
    title, note = f"Effect on {margins.quantity}", f"{100 * (1 - alpha):g}% intervals."
    if table.index.nlevels == 1:
        return canvas.finish(_forest(table, ax), title, notes=[note])
    names = list(table.index.unique(0))
    if len(names) > canvas.MOST_PANELS:
        raise DataError(
            f"There are {len(names)} effects, too many for a panel each: {list_names(names, 5)}. Name fewer "
            "variables in margins()."
        )
    axes = canvas.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        entries = _curves(panel, table[table.index.get_level_values(0) == name].droplevel(0))
        canvas.finish(panel, table.index.names[1], f"Effect of {name}")
    canvas.legend(axes[-1], entries if table.index.nlevels > 2 else [])
    return canvas.finish(axes[0], notes=[f"On {margins.quantity}, with {note}"])


def _forest(table: pd.DataFrame, ax: Panels) -> Any:
    (panel,) = canvas.panels(ax)
    if ax is None:
        panel.figure.set_figheight(min(1.4 + 0.3 * len(table), 40))
    places = np.arange(len(table))
    panel.axvline(0, color=canvas.GREY, linewidth=0.8)
    panel.hlines(places, table["low"], table["high"], color=canvas.colour(0))
    panel.plot(table["at"].to_numpy(), places, "o", color=canvas.colour(0))
    panel.set_yticks(places, [canvas.plain(name) for name in table.index])
    panel.set_ylim(len(table) - 0.5, -0.5)
    return panel


def _curves(panel: Any, table: pd.DataFrame) -> list[tuple[Any, str]]:
    """One effect along the first level of the index, with a line for each value of the others."""
    along, others = table.index.get_level_values(0), table.index.names[1:]
    is_number = along.dtype.kind in "fiu"
    x = along.to_numpy(float) if is_number else pd.factorize(along)[0]
    keys = [key[1:] if others else () for key in table.index]
    lines, entries = list(dict.fromkeys(keys)), []
    panel.axhline(0, color=canvas.GREY, linewidth=0.8)
    for k, key in enumerate(lines):
        own = np.flatnonzero([each == key for each in keys])
        own = own[np.argsort(x[own])]
        effect, low, high = table.iloc[own].to_numpy().T
        style, places = canvas.line_style(k), x[own]
        if is_number and len(own) >= _BAND:
            panel.fill_between(places, low, high, color=canvas.colour(k), alpha=0.2, linewidth=0)
        else:
            # Bars of several lines would hide each other.
            apart = 0.02 * (np.ptp(x) or 1) if is_number else min(0.15, 0.7 / len(lines))
            places = places + (k - (len(lines) - 1) / 2) * apart
            panel.vlines(places, low, high, color=canvas.colour(k))
            style |= {"marker": "o"} | ({} if is_number else {"linestyle": "none"})
        label = values_text(dict(zip(others, key, strict=True)))
        entries.append((panel.plot(places, effect, **style)[0], label))
    if not is_number:
        canvas.level_ticks(panel, list(along.unique()))
    return entries

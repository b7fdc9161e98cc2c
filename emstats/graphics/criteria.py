"""Information criteria against the number of components."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from emstats._typing import Figure, Panels
from emstats.errors import DataError, check_choice, checked_options, list_names
from emstats.graphics import canvas, fits
from emstats.models.mixture.results import CRITERIA, MixtureResults


@runtime_checkable
class Candidates(Protocol):
    """What the plot reads of a `Selection`."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def results(self) -> Mapping[Any, MixtureResults]: ...
    @property
    def best(self) -> MixtureResults: ...
    @property
    def criterion(self) -> str: ...


@checked_options
def plot_criteria(
    selection: Candidates, criteria: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Figure:
    """The criteria against K, with a ring on the chosen fit. One that cannot be chosen leaves a gap.

    Parameters
    ----------
    selection : Selection
        From `select_components`.
    criteria : str or sequence of str, optional
        Of "aic", "bic", "sabic", "caic", "icl" and, after cross-validation, "cv". By default the one that
        chose, with AIC, BIC and ICL. ICL has a panel of its own where it would flatten the others. A search
        over covariance structures has a line for each structure and a panel for each criterion, by default
        only for the one that chose.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> selection = em.select_components(em.GaussianMixture(em.datasets.load("faithful")), 3, n_starts=2)
    >>> figure = em.graphics.plot_criteria(selection, ["bic", "icl"])
    """
    fits.require(selection, Candidates, "plot_criteria", "the outcome of select_components", rows=False)
    table = selection.table
    known = [name for name in (*CRITERIA, "cv") if name in table]
    deciding = selection.criterion if selection.criterion in known else "bic"
    by_structure, valid = table.index.nlevels > 1, table["status"] == "ok"
    if criteria is None:
        criteria = [deciding] if by_structure else [deciding, "bic", "aic", "icl"]
    listed = dict.fromkeys([criteria] if isinstance(criteria, str) else criteria)
    names = [check_choice("criteria", name, known) for name in listed]
    if not names:
        raise DataError(f"criteria is empty. Choose from {list_names(known)}.")
    values, called = table[names].where(valid, axis=0), selection.best.criterion_name
    if by_structure:
        structures = table.index.unique(1)
        frames = [values[name].unstack()[structures] for name in names]
    else:
        frames = [values[own].rename(columns=called) for own in _together(values)]
    best = next(key for key, fit in selection.results.items() if fit is selection.best)
    count, ringed = (
        (best[0], best[1]) if by_structure else (best, called(deciding if deciding in names else names[0]))
    )

    axes = canvas.panels(ax, len(frames))
    labels = list(dict.fromkeys(label for frame in frames for label in frame))
    for j, (panel, frame) in enumerate(zip(axes, frames, strict=True)):
        entries = []
        for label, column in frame.items():
            k = labels.index(label)
            style = {"marker": canvas.marker(k), "markersize": 4, **canvas.line_style(k)}
            entries.append((panel.plot(frame.index, column.to_numpy(dtype=float), **style)[0], label))
        if ringed in frame:
            ring = {"color": canvas.INK, "fillstyle": "none", "markersize": 13}
            panel.plot(count, frame.loc[count, ringed], "o", **ring)
        panel.set_xlim(frame.index[0] - 0.3, frame.index[-1] + 0.3)
        canvas.whole_ticks(panel.xaxis)
        quantity = (
            called(names[j]) if by_structure else frame.columns[0] if frame.shape[1] == 1 else "Criterion"
        )
        canvas.finish(panel, "Number of components", f"{quantity} (lower is better)")
        if j == (len(axes) - 1 if by_structure else 0):
            canvas.legend(panel, entries)
    notes = [f"Best by {called(selection.criterion)}: {_candidate(best)}."]
    if not valid.all():
        left_out = (f"{_candidate(key)} ({status})" for key, status in table["status"][~valid].items())
        notes.append(f"Left out: {list_names(left_out, 4)}.")
    return canvas.finish(axes[0], notes=notes)


def _together(values: pd.DataFrame) -> list[list[str]]:
    """The criteria by panel. Beside ICL, the others must keep half of the height."""
    others = [name for name in values if name != "icl"]

    def height(names: list[str]) -> float:
        return float(values[names].max().max() - values[names].min().min())

    return [others, ["icl"]] if others and height(list(values)) > 2 * height(others) > 0 else [list(values)]


def _candidate(key: Any) -> str:
    return f"{key[1]} with K = {key[0]}" if isinstance(key, tuple) else f"K = {key}"

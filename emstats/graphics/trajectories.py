"""Each subject's course over time, under the mean curves of the classes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array, Figure, Panels
from emstats.errors import DataError, check_choice, check_count, check_flag, check_level, checked_options
from emstats.formula import tables
from emstats.formula.data import ModelData
from emstats.formula.grouping import Grouping
from emstats.formula.variables import Usage
from emstats.formula.variation import Covariates
from emstats.graphics import canvas, curves, fits
from emstats.models.mixture.results import MixtureResults

_VISIT = "Visit, in the table's order"
# A variable that rises in this share of the steps from a subject's row to its next is taken for a clock.
_RISING = 0.9


@checked_options
def plot_trajectories(
    results: MixtureResults,
    x: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    by_class: bool = False,
    n_subjects: int = 200,
    alpha: float | None = 0.05,
    ax: Panels = None,
) -> Figure:
    """Each subject's points joined in order of time, under each class's mean curve and its band.

    A subject has the colour of its likeliest class, and one with a single visit is a point. As in
    `plot_components`, a binomial response is a proportion, one with an exposure is a rate, and a censored
    one is a hollow mark.

    Parameters
    ----------
    results : MixtureResults
        A growth mixture, or a mixture of regressions with `groups`.
    x : str, optional
        The time: a variable of the formula, `shared` or `re_formula`, or a column of a design given as an
        array. By default one that varies within subjects: of several, first one that rises from each of a
        subject's rows to the next, then one with a random effect, then the first continuous one. If none
        varies, the visits are numbered in the table's order.
    at : mapping, optional
        Values for other variables. The rest are held at their median or commonest level.
    by_class : bool
        Whether each class has a panel of its own, with the same axes.
    n_subjects : int
        The most subjects in a panel. Of more, a fixed random sample is drawn. 0 leaves only the curves.
    alpha : float or None
        One minus the coverage of the pointwise bands for the means. None leaves them out.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> sleep = em.datasets.load("sleepstudy")
    >>> res = em.MixtureRegression.from_formula("Reaction ~ Days", sleep, groups="Subject").fit()
    >>> figure = em.graphics.plot_trajectories(res, "Days")
    """
    fits.require(results, MixtureResults, "plot_trajectories", "a mixture with groups")
    fits.refuse_levels(results, "plot_trajectories")
    data = results.model.data
    if (grouping := data.grouping) is None:
        raise DataError(
            "plot_trajectories needs to know each row's subject, and this model has no groups. Fit a "
            "GrowthMixture or a MixtureRegression with groups=, or call plot() for this fit's own picture."
        )
    by_class, n_subjects = check_flag("by_class", by_class), check_count("n_subjects", n_subjects, 0)
    outcome, (covariates, x) = fits.FittedResponse.of(results), _with_time(data, grouping, x)
    grid, rows, held = covariates.along(x, curves.checked_at(at))
    means = curves.mean_curves(outcome, rows, None if alpha is None else check_level(alpha))
    is_numeric = _is_numeric(column := covariates.columns[x])
    times, places = _positions(column), np.asarray(grid, float) if is_numeric else np.arange(len(grid))
    limits = curves.observed_limits(outcome)
    usable = (data.rows.weights > 0) & np.isfinite(limits).any(axis=0) & np.isfinite(times)
    weights = fits.group_weights(results, data.rows.weights) * (np.bincount(grouping.codes, usable) > 0)
    labels, names = results.group_labels.to_numpy(), fits.component_names(results)

    classes = list(range(len(names)))
    axes = canvas.panels(ax, len(names) if by_class else 1)
    notes, entries, extents = [*curves.curve_notes(outcome, means, alpha), held], [], []
    keys: dict[str, Any] = {}
    for panel, own in zip(axes, [[k] for k in classes] if by_class else [classes], strict=True):
        subjects, thinned = canvas.thin((weights > 0) & np.isin(labels, own), n_subjects, "subjects")
        if len(subjects):
            visits = np.flatnonzero(usable & np.isin(grouping.codes, subjects))
            found = _draw_subjects(
                panel, times[visits], limits[:, visits], grouping.codes[visits], labels, weights, len(names)
            )
            keys |= {name: key for key, name in found}
            extents.append(panel.get_ylim())
        for k in own:
            mean, lower, upper = means[k]
            style = {"marker": canvas.marker(k) if covariates.levels(x) else "", **canvas.line_style(k)}
            (line,) = panel.plot(places, mean, linewidth=2.2, path_effects=canvas.outline(3.8), **style)
            panel.fill_between(places, lower, upper, color=canvas.colour(k), alpha=0.25, lw=0, zorder=1.5)
            entries.append((line if np.isfinite(mean).any() else curves.point_key(k), names[k]))
        if not is_numeric:
            canvas.level_ticks(panel, grid)
        elif (times[usable] % 1 == 0).all():
            canvas.whole_ticks(panel.xaxis)
        heading = [f"{names[own[0]]}." * by_class, thinned * bool(n_subjects)]
        canvas.finish(panel, x, curves.response_label(outcome), heading + notes * (panel is axes[0]))
    _share_limits(axes, extents)
    entries = [] if by_class or len(entries) == 1 else entries
    canvas.legend(axes[0], entries + [(key, name) for name, key in keys.items()])
    return canvas.finish(axes[0])


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu"


def _positions(column: pd.Series) -> Array:
    """Numbers as they are, and other values by their place among the levels."""
    if _is_numeric(column):
        return column.to_numpy(dtype=float)
    codes = pd.factorize(column, sort=True)[0]
    return np.where(codes < 0, np.nan, codes)


def _random_variables(data: ModelData) -> dict[str, pd.Series]:
    """The variables that have a random effect, which need not be in the formula."""
    if (design := data.recipe.designs.get("re_formula")) is None:
        return {}
    if data.source is None:
        pairs = zip(design.names, data.rows.matrices["re_formula"], strict=True)
        return {name: pd.Series(values) for name, values in pairs if np.ptp(values)}
    usage = Usage.of(factor.code for factor in design.factors)
    return {
        name: tables.clean_column(
            tables.get_column(data.source, name)[data.rows.kept].reset_index(drop=True), name, True
        )
        for name in usage.values
        if name in data.source.columns
    }


def _with_time(data: ModelData, grouping: Grouping, x: str | None) -> tuple[Covariates, str]:
    """The covariates of the means with the time among them, and its name."""
    covariates, random = Covariates.of(data), _random_variables(data)
    columns = dict(covariates.columns)
    columns |= {name: column for name, column in random.items() if name not in columns}
    if x is None:
        x = _likeliest_time(replace(covariates, columns=columns), grouping, random)
    elif columns:
        check_choice("x", x, columns)
    else:
        raise DataError(f"x={x!r} is not in the model, which has no covariates. Leave x out.")
    if x is None:
        numbers = pd.Series(grouping.codes).groupby(grouping.codes).cumcount() + 1.0
        x, columns = _VISIT, {_VISIT: numbers}
    return replace(covariates, columns={**covariates.columns, x: columns[x]}), x


def _likeliest_time(covariates: Covariates, grouping: Grouping, random: Mapping[str, Any]) -> str | None:
    """None if nothing varies within subjects."""
    within, ranks = np.diff(grouping.codes[grouping.order]) == 0, {}
    for name, column in covariates.columns.items():
        steps = np.diff(_positions(column)[grouping.order])[within]
        if (np.abs(steps) > 0).any():
            ranks[name] = ((steps > 0).mean() < _RISING, name not in random)
    for rank in sorted(set(ranks.values())):
        equals = {name: covariates.columns[name] for name in ranks if ranks[name] == rank}
        if (found := replace(covariates, columns=equals).default()) is not None:
            return found
    if ranks:
        raise DataError(
            "plot_trajectories cannot find the time, since the fit has only the columns that were made from "
            "it. Fit the model from a formula and a table that has the time as a column."
        )
    return None


def _draw_subjects(
    ax: Any, times: Array, limits: Array, subjects: Array, labels: Array, weights: Array, n_classes: int
) -> list[tuple[Any, str]]:
    """Draw these visits, and return legend entries for censored ones. Labels and weights are by subject."""
    order = np.lexsort((times, subjects))
    times, (lower, upper), subjects = times[order], limits[:, order], subjects[order]
    shown, starts, counts = np.unique(subjects, return_index=True, return_counts=True)
    # A censored visit stands at its one limit, or between its two.
    values = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, (lower + upper) / 2))
    paths, joined = np.split(np.column_stack([times, values]), starts[1:]), counts > 1
    heaviness = np.clip(weights[shown] / weights[shown].mean(), 0.25, 9)
    canvas.polylines(
        ax,
        [path for path in paths if len(path) > 1],
        colors=[canvas.colour(k) for k in labels[shown[joined]]],
        linewidths=0.7 * np.sqrt(heaviness[joined]),
        alpha=np.clip(4 / np.sqrt(len(shown)), 0.08, 0.6),
        zorder=1,
    )
    marked = np.repeat(~joined, counts) | (lower != upper)
    certain, areas = np.eye(n_classes)[labels[subjects[marked]]], 10 * np.repeat(heaviness, counts)[marked]
    return curves.draw_points(ax, times[marked], lower[marked], upper[marked], certain, areas)


def _share_limits(axes: list[Any], extents: list[tuple[float, float]]) -> None:
    """Give the panels the same axes, near the `extents` of their data."""
    corners = np.vstack([ax.dataLim.get_points() for ax in axes])
    for ax in axes:
        ax.update_datalim(corners)
        ax.autoscale_view()
        if extents:
            curves.keep_near(ax, np.min(extents), np.max(extents))

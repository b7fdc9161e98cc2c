"""Fitted survival curves, beside what the data say without a model."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array, Figure, Panels, TableLike
from emstats.errors import DataError, checked_options
from emstats.formula.tables import shown
from emstats.graphics import canvas, fits
from emstats.models.regression.results import MixtureRegressionResults

_MOST_CURVES = 16
_TURNBULL_CELLS = 1000


@checked_options
def plot_survival(
    results: MixtureRegressionResults, exog: TableLike | None = None, *, by: Any = None, ax: Panels = None
) -> Figure:
    """The fitted P(Y > t), averaged over the rows, beside its estimate without a model.

    That estimate is Kaplan and Meier's, or Turnbull's if rows are left- or interval-censored. A
    mixture also gets the curve of each component, unless `by` or `exog` is given.

    Parameters
    ----------
    results : MixtureRegressionResults
        Usually of a censored response.
    exog : table or array_like, optional
        New rows. Each gets its own fitted curve instead, named by its index.
    by : str or array_like, optional
        A column or labels. Each level gets a pair of curves, from its own rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    References
    ----------
    Kaplan and Meier (1958), Nonparametric estimation from incomplete observations, JASA 53.
    Turnbull (1976), The empirical distribution function with arbitrarily grouped, censored and truncated
    data, JRSS B 38.
    """
    fits.require(results, MixtureRegressionResults, "plot_survival", "a censored or mixture regression")
    if exog is not None and by is not None:
        raise DataError("by divides the rows of the fit, so it does not go with new rows. Pass one of them.")
    outcome, data = fits.FittedResponse.of(results), results.model.data
    (lower, upper), weights = outcome.predictive.observed(), data.rows.weights
    ends = np.array([lower, upper])[:, weights > 0]
    ends = ends[np.isfinite(ends)]
    is_count = outcome.predictive.is_discrete
    positive = all(family.support_set.lower >= 0 for family in outcome.predictive.families)
    times = np.linspace(0 if positive else ends.min(), ends.max(), 300)
    if is_count:
        times = np.unique(np.floor(times))
    style = {"drawstyle": "steps-post" if is_count else "default", "linewidth": 1.8}

    if exog is not None:
        table = pd.DataFrame(results.predict(exog, which="survival", at=times))
        _check_curves(len(table), "exog")
        (ax,) = canvas.panels(ax)
        lines = [
            ax.plot(times, row, **canvas.line_style(k), **style)[0] for k, row in enumerate(table.values)
        ]
        canvas.legend(ax, list(zip(lines, map(str, table.index), strict=True)))
        return _finish(ax, outcome, "")

    codes, levels = (np.zeros(len(weights)), [""]) if by is None else _levels(data.labels(by, "by"), weights)
    parts = [np.where(codes == j, weights, 0.0) for j in range(len(levels))]
    fitted = [outcome.average_tails(times, part) for part in parts]
    only_right = ((lower == upper) | (upper == np.inf)).all()
    # A count of at least `lower` is one above `lower - 1`.
    lower = lower - (is_count & (lower != upper))
    shares = fits.shares_of(results)
    with_components = by is None and len(shares) > 1

    (ax,) = canvas.panels(ax)
    entries = []
    for j, (level, part, tails) in enumerate(zip(levels, parts, fitted, strict=True)):
        own, used = ({"color": canvas.INK} if with_components else canvas.line_style(j)), part > 0
        at, left = (_kaplan_meier if only_right else _turnbull)(lower[used], upper[used], part[used])
        colour = canvas.GREY if by is None else own["color"]
        ax.plot(np.append(times[0], at), np.append(1, left), drawstyle="steps-post", color=colour, lw=0.9)
        (line,) = ax.plot(times, tails[:, 1].sum(axis=0), **own, **style)
        name = f"{by} = {shown(level)}" if isinstance(by, str) else shown(level)
        entries.append((line, "Fit" if by is None else name))
    for k, (below, above) in enumerate(fitted[0] if with_components else ()):
        (line,) = ax.plot(
            times, above / (below + above), **canvas.line_style(k), **style | {"linewidth": 1.2}
        )
        entries.append((line, fits.component_names(results)[k]))
    steps = canvas.key(linestyle="-", linewidth=0.9, color=canvas.GREY)
    canvas.legend(ax, [*entries, (steps, "Kaplan-Meier" if only_right else "Turnbull")])
    varies = fits.has_covariates(data.rows)
    return _finish(ax, outcome, "The fit is averaged over the rows' covariates." if varies else "")


def _finish(ax: Any, outcome: fits.FittedResponse, note: str) -> Figure:
    ax.set_ylim(-0.02, 1.02)
    return canvas.finish(ax, outcome.name, "Survival probability", [note])


def _check_curves(count: int, option: str) -> None:
    if count > _MOST_CURVES:
        raise DataError(f"{option} asks for {count:,} curves, past the limit of {_MOST_CURVES}. Pass fewer.")


def _levels(labels: Array, weights: Array) -> tuple[Array, list[Any]]:
    levels = pd.factorize(labels[weights > 0], sort=True)[1]
    _check_curves(len(levels), "by")
    return pd.Index(levels).get_indexer(labels), list(levels)


def _kaplan_meier(lower: Array, upper: Array, weights: Array) -> tuple[Array, Array]:
    """The times at which the estimate steps, and its value after each, up to the last time seen."""
    from statsmodels.duration.survfunc import SurvfuncRight

    with np.errstate(all="ignore"):
        estimate = SurvfuncRight(lower, (lower == upper).astype(float), freq_weights=weights)
    left = np.append(1.0, estimate.surv_prob)
    return np.append(estimate.surv_times, lower.max()), np.append(left[1:], left[-1])


def _turnbull(lower: Array, upper: Array, weights: Array) -> tuple[Array, Array]:
    """The same for rows in (lower, upper], by self-consistency. Mass is put at the upper ends."""
    ends = np.unique(np.append(upper, np.inf))
    if len(ends) > _TURNBULL_CELLS:
        # No picture can show more steps, so the upper ends are rounded up to these.
        ends = np.unique(np.append(ends[np.linspace(0, len(ends) - 2, _TURNBULL_CELLS).astype(int)], np.inf))
    last = np.searchsorted(ends, upper)
    first = np.minimum(np.searchsorted(ends, lower, side="right"), last)
    spans, same = np.unique(first * len(ends) + last, return_inverse=True)
    (first, last), shares = np.divmod(spans, len(ends)), np.bincount(same, weights) / weights.sum()
    below = np.linspace(0, 1, len(ends) + 1)
    for _ in range(5000):
        rates = shares / (below[last + 1] - below[first])
        change = np.bincount(first, rates, len(below)) - np.bincount(last + 1, rates, len(below))
        previous, below = below, np.append(0, np.cumsum(np.diff(below) * np.cumsum(change)[:-1]))
        if np.abs(below - previous).max() < 1e-7:
            break
    return ends[:-1], 1 - below[1:-1]

"""Fitted survival curves, beside what the data say without a model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emstats._typing import Array, Figure, Panels, TableLike
from emstats.errors import DataError, checked_options
from emstats.formula.tables import shown
from emstats.formula.variation import evenly
from emstats.graphics import canvas, fits
from emstats.models.regression.results import MixtureRegressionResults

_MOST_CURVES = 16
_TURNBULL_CELLS = 1000
_MOST_AT_RISK = 200
# After delayed entry, curves start when this many rows, and this share of them all, are at risk.
_FIRST_ROWS, _FIRST_SHARE = 10, 0.01


@checked_options
def plot_survival(
    results: MixtureRegressionResults, exog: TableLike | None = None, *, by: Any = None, ax: Panels = None
) -> Figure:
    """The fitted P(Y > t), averaged over the rows, beside its estimate without a model.

    That estimate is Kaplan and Meier's, or Turnbull's if rows are left- or interval-censored. A
    mixture also gets the curve of each component, unless `by` or `exog` is given. The cured are drawn as
    the level that the fit falls to.

    Under truncation the fit is conditioned as the rows are. With delayed entry, both curves are of survival
    from the time when enough rows are at risk. The curves of `exog` are of the whole population.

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

    Examples
    --------
    >>> import emstats as em
    >>> lung = em.datasets.load("lung")
    >>> res = em.CensoredRegression.from_formula("Surv(time, status == 2) ~ sex", lung).fit()
    >>> figure = em.graphics.plot_survival(res, by="sex")
    """
    fits.require(results, MixtureRegressionResults, "plot_survival", "a censored or mixture regression")
    fits.refuse_levels(results, "plot_survival")
    if exog is not None and by is not None:
        raise DataError("by divides the rows of the fit, so it does not go with new rows. Pass one of them.")
    outcome, data = fits.FittedResponse.of(results), results.model.data
    (lower, upper), weights = outcome.predictive.observed(), data.rows.weights
    ends = np.array([lower, upper])[:, weights > 0]
    ends = ends[np.isfinite(ends)]
    is_count = outcome.predictive.is_discrete
    positive = all(family.support_set.lower >= 0 for family in outcome.predictive.families)
    times, window = _times(0 if positive else ends.min(), ends.max(), is_count), outcome.predictive.window
    style = {"drawstyle": "steps-post" if is_count else "default", "linewidth": 1.8}

    if exog is not None:
        table = pd.DataFrame(results.predict(exog, which="survival", at=times))
        _check_curves(len(table), "exog")
        (ax,) = canvas.panels(ax)
        lines = [
            ax.plot(times, row, **canvas.line_style(k), **style)[0] for k, row in enumerate(table.values)
        ]
        canvas.legend(ax, list(zip(lines, map(str, table.index), strict=True)))
        return _finish(
            ax, outcome, ["The curves are of the population before truncation." * (window is not None)]
        )

    codes, levels = (np.zeros(len(weights)), [""]) if by is None else _levels(data.labels(by, "by"), weights)
    parts = [np.where(codes == j, weights, 0.0) for j in range(len(levels))]
    is_censored = lower != upper
    only_right = (~is_censored | (upper == np.inf)).all()
    # A count of at least `lower` is one above `lower - 1`.
    lower = lower - (is_count & is_censored)
    entry, notes = np.full(len(weights), -np.inf), [fits.weights_note(results)]
    is_staggered = window is not None and len(np.unique(window[0, weights > 0])) > 1
    if window is not None and is_staggered and only_right and (window[1] == np.inf).all():
        start = max(_start(window[0, part > 0], lower[part > 0]) for part in parts)
        entry = np.maximum(window[0], start)
        if np.isfinite(start):
            times = _times(start, ends.max(), is_count)
        fitted = [_among_at_risk(outcome, times, part, entry, lower) for part in parts]
        notes.append(f"Given survival to {start:.4g}." * bool(start > (0 if positive else -np.inf)))
        has_steps = True
    else:
        fitted = [_averaged(outcome, times, part) for part in parts]
        # Censoring begins only at a row's own limit, so it is not independent of the response as it is seen.
        has_steps = not (is_staggered and is_censored.any())
        notes.append("No estimate without a model is drawn for such censoring and limits." * (not has_steps))
    names, cured = fits.component_names(results), fits.cured_components(results)
    with_components = by is None and len(names) > 1

    (ax,) = canvas.panels(ax)
    entries = []
    for j, (level, part, (curve, _, _)) in enumerate(zip(levels, parts, fitted, strict=True)):
        own = {"color": canvas.INK} if with_components else canvas.line_style(j)
        if has_steps and (used := (part > 0) & ((lower > entry) | np.isinf(entry))).any():
            sample = lower[used], upper[used], part[used]
            at, left = _kaplan_meier(*sample, entry[used]) if only_right else _turnbull(*sample)
            colour = canvas.GREY if by is None else own["color"]
            ax.plot(np.append(times[0], at), np.append(1, left), drawstyle="steps-post", color=colour, lw=0.9)
        (line,) = ax.plot(times, curve, **own, **style)
        name = f"{by} = {shown(level)}" if isinstance(by, str) else shown(level)
        entries.append((line, "Fit" if by is None else name))
    for k, (curve, plateau) in enumerate(zip(*fitted[0][1:], strict=True) if with_components else ()):
        own = canvas.line_style(k) | style | {"linewidth": 1.2}
        if k in cured:
            curve, own["linestyle"] = np.full(len(times), plateau), ":"
        entries.append((ax.plot(times, curve, **own)[0], names[k]))
    steps = canvas.key(linestyle="-", linewidth=0.9, color=canvas.GREY)
    canvas.legend(ax, entries + [(steps, "Kaplan-Meier" if only_right else "Turnbull")] * has_steps)
    averaged = "The fit is averaged over the rows' covariates." * fits.has_covariates(data.rows)
    return _finish(ax, outcome, [*notes, outcome.truncation_note, averaged])


class _Curves(NamedTuple):
    """Survival of the `mixture` and in its `components`, and each one's part of what is `left` at the end."""

    mixture: Array
    components: Array
    left: Array


def _times(first: float, last: float, is_count: bool) -> Array:
    times = np.linspace(first, last, 300)
    return np.unique(np.floor(times)) if is_count else times


@np.errstate(invalid="ignore")
def _averaged(outcome: fits.FittedResponse, times: Array, weights: Array) -> _Curves:
    below, above = outcome.average_tails(times, weights).swapaxes(0, 1)
    return _Curves(above.sum(axis=0), above / (below + above), above[:, -1])


def _start(entry: Array, exit: Array) -> float:
    """When enough rows are at risk, since one event among the first few would bring the steps down to 0."""
    entries = np.sort(entry)
    at_risk = np.searchsorted(entries, entries, "right") - np.searchsorted(np.sort(exit), entries, "right")
    return entries[np.argmax(at_risk >= min(max(_FIRST_ROWS, _FIRST_SHARE * len(entry)), at_risk.max() / 2))]


def _risk_sets(
    outcome: fits.FittedResponse, times: Array, weights: Array, entry: Array, exit: Array
) -> tuple[Array, Array, Array]:
    """Rows that stand for those at risk at each time, as the time's number, a position and a weight."""
    order = outcome.in_order(np.flatnonzero(weights))
    entry, exit, sets = entry[order], exit[order], []
    # The last to leave carry the curve on to the end of the axis.
    exit = np.where(exit == exit.max(), np.inf, exit)
    for step, time in enumerate(times):
        rows = order[(entry <= time) & (time < exit)]
        own = weights[rows]
        if len(rows) > _MOST_AT_RISK:
            rows, own = rows[evenly(own, _MOST_AT_RISK)], np.ones(_MOST_AT_RISK)
        sets.append((np.full(len(rows), step), rows, own))
    steps, rows, own = map(np.concatenate, zip(*sets, strict=True))
    return steps, rows, own


def _among_at_risk(
    outcome: fits.FittedResponse, times: Array, weights: Array, entry: Array, exit: Array
) -> _Curves:
    """What Kaplan and Meier's product estimates: the chance of those at risk to survive each step in turn."""
    steps, positions, shares = _risk_sets(outcome, times[:-1], weights, entry, exit)
    ends = np.array([times[steps], times[steps + 1]])
    above = np.array([tails[1] for tails in outcome.seen(positions).joint_tails(ends)])
    above = np.concatenate([above.sum(axis=0, keepdims=True), above])
    parts = shares * above / np.maximum(above[0, 0], np.finfo(float).tiny)
    sums = np.array([[np.bincount(steps, end, len(times) - 1) for end in own] for own in parts], dtype=float)
    (before, after), curves = sums.swapaxes(0, 1), np.ones((len(sums), len(times)))
    curves[:, 1:] = np.cumprod(np.divide(after, before, out=np.ones_like(after), where=before > 0), axis=1)
    return _Curves(curves[0], curves[1:], curves[0, -1] * after[1:, -1] / (after[0, -1] or 1))


def _finish(ax: Any, outcome: fits.FittedResponse, notes: list[str]) -> Figure:
    ax.set_ylim(-0.02, 1.02)
    return canvas.finish(ax, outcome.name, "Survival probability", notes)


def _check_curves(count: int, option: str) -> None:
    if count > _MOST_CURVES:
        raise DataError(f"{option} asks for {count:,} curves, past the limit of {_MOST_CURVES}. Pass fewer.")


def _levels(labels: Array, weights: Array) -> tuple[Array, list[Any]]:
    levels = pd.factorize(labels[weights > 0], sort=True)[1]
    _check_curves(len(levels), "by")
    return pd.Index(levels).get_indexer(labels), list(levels)


def _kaplan_meier(lower: Array, upper: Array, weights: Array, entry: Array) -> tuple[Array, Array]:
    """The times at which the estimate steps, and its value after each, up to the last time seen."""

    def reaching(values: Array) -> Array:
        order = np.argsort(values)
        return np.append(np.cumsum(weights[order][::-1])[::-1], 0)[np.searchsorted(values[order], times)]

    times, same = np.unique(lower[lower == upper], return_inverse=True)
    # A row is at risk after its entry, and up to its exit.
    hazards = np.bincount(same, weights[lower == upper]) / (reaching(lower) - reaching(entry))
    left = np.cumprod(np.append(1.0, np.maximum(1 - hazards, 0)))
    return np.append(times, lower.max()), np.append(left[1:], left[-1])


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

"""The histogram of a response, under the densities of the components."""

import math

import numpy as np

from emstats._typing import Array, Figure, Panels
from emstats.errors import DataError, check_count, checked_options
from emstats.formula.variation import evenly
from emstats.graphics import canvas, fits
from emstats.models.gam.results import GAMResults
from emstats.models.mixture.results import MixtureResults
from emstats.models.tabular.results import TabularResults

_STEPS = 500


@checked_options
def plot_density(
    results: TabularResults, response: str | None = None, *, bins: int | None = None, ax: Panels = None
) -> Figure:
    """A histogram of the response, with each component's density times its share, and their sum.

    With covariates the densities are averaged over the rows, and over each bar. Counts and levels get
    probabilities. The fit is truncated as the rows are.

    Parameters
    ----------
    results : Results
        A mixture or a GAM, with no censored rows.
    response : str, optional
        Which of a GaussianMixture's responses, or of a LatentClass's indicators that are not categorical.
        By default, the first.
    bins : int, optional
        The number of bars. Counts and rounded values may get fewer, so that each bar spans as many values.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> res = em.GaussianMixture(em.datasets.load("faithful")).fit()
    >>> figure = em.graphics.plot_density(res, "waiting", bins=20)
    """
    fits.require(results, (MixtureResults, GAMResults), "plot_density", "a mixture or a GAM")
    outcome, rows = fits.FittedResponse.of(results, response), results.model.data.rows
    (y, upper), is_count = outcome.predictive.observed(), outcome.predictive.is_discrete
    if (y < upper).any():
        raise DataError("A histogram cannot show censored rows. Use plot_survival instead.")
    bins = None if bins is None else check_count("bins", bins, most=10_000)
    if (levels := fits.response_levels(results)) and bins is not None:
        raise DataError(f"Each level of {outcome.name!r} has a bar of its own. Leave bins out.")
    weights = np.where(np.isnan(y), 0.0, rows.weights)
    # A point mass has no density, so beside a continuous family it is told in words.
    atoms = [k for k, own in enumerate(outcome.predictive.components) if not own.family.has_predictor]
    atoms = [] if is_count else atoms
    binned = (weights > 0) & ((y != 0) | (not atoms))
    low, high = _window(y[binned], weights[binned])
    if levels:
        edges = steps = np.arange(len(levels) + 1) - 0.5
    else:
        edges = steps = _edges(y[binned], low, high, weights.sum(), bins, is_count)
    # An average over covariates has a spike for each row of a tight component, which no bar could show.
    by_bar = is_count or fits.has_covariates(rows, ("exog", "shared"))
    if not by_bar:
        margin = (high - low) / 20
        steps = np.linspace(low - margin if low < 0 else max(low - margin, 0), high + margin, _STEPS + 1)
    heights = np.histogram(y[binned], edges, weights=weights[binned])[0] / weights.sum() / np.diff(edges)
    densities = np.diff(outcome.average_tails(steps, weights)[:, 0]) / np.diff(steps)
    densities[atoms] = 0
    middles = (steps[1:] + steps[:-1]) / 2
    # Nothing lies between levels.
    joining = {"linestyle": "none", "markersize": 7} if levels else {}

    (ax,) = canvas.panels(ax)
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color=canvas.LIGHT_GREY, ec="white", lw=0.5)
    entries = []
    for k, density in enumerate(densities):
        if k not in atoms:
            dots = {"marker": canvas.marker(k), "markersize": 4, "linewidth": 1} if by_bar else {}
            (line,) = ax.plot(middles, density, **canvas.line_style(k) | dots | joining)
            entries.append((line, fits.component_names(results)[k]))
    if len(entries) > 1:
        dots = {"marker": "x", "markersize": 4} if by_bar else {}
        style = {"linestyle": "--", "color": canvas.INK, "linewidth": 1.1}
        (total,) = ax.plot(middles, densities.sum(axis=0), **style | dots | joining)
        canvas.legend(ax, [*entries, (total, "Mixture")])
    # A spike, or a pole at zero, must not flatten the bars.
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * heights.max()))
    if levels:
        canvas.level_ticks(ax, levels)
    elif is_count:
        canvas.whole_ticks(ax.xaxis)
    notes = [fits.weights_note(results), outcome.truncation_note]
    if fits.has_covariates(rows):
        notes.append("The fit is averaged over the rows' covariates.")
    if atoms:
        zeros = weights[y == 0].sum() / weights.sum()
        fitted = outcome.average_tails(np.zeros(1), weights)[atoms].sum()
        notes.append(f"Zeros are not drawn: {zeros:.1%} of the rows, and {fitted:.1%} of the fit.")
    if beyond := rows.counts[binned & ((y < edges[0]) | (y > edges[-1]))].sum():
        notes.append(f"Rows beyond the axis: {beyond:,.0f}.")
    name = results.model.data.response.names[0] if outcome.has_trials else outcome.name
    return canvas.finish(ax, name, "Probability" if is_count else "Density", notes)


def _window(y: Array, weights: Array) -> tuple[float, float]:
    """The range of the values, less any far outliers that would squeeze the rest into a few bars."""
    order = np.argsort(y)
    first, *_, last = y[order[evenly(weights[order], 25)]]
    margin = 2 * (last - first) or np.inf
    near = y[(y >= first - margin) & (y <= last + margin)]
    return near.min(), near.max()


def _edges(y: Array, low: float, high: float, total: float, bins: int | None, is_count: bool) -> Array:
    """Bars that each span the same number of possible values, if the data lie on a lattice."""
    bins = bins or (60 if is_count else int(np.clip(1.5 * np.sqrt(total), 8, 60)))
    values = np.unique(y[(y >= low) & (y <= high)])
    if len(values) == 1 and not is_count:
        return low + (abs(low) or 1) * np.array([-0.05, 0.05])
    unit = 1.0 if is_count else np.diff(values).min()
    places = (values - low) / unit
    if not is_count and (
        len(values) < 5 or places[-1] > 20 * bins or np.ptp(places - np.round(places)) > 1e-3
    ):
        return np.linspace(low, high, bins + 1)
    span = round(places[-1]) + 1
    width = math.ceil(span / bins)
    return low + unit * (width * np.arange(math.ceil(span / width) + 1) - 0.5)

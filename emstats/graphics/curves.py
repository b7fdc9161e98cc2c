"""Component curves with bands, over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array, Figure, Panels
from emstats.errors import DataError, check_choice, check_level, checked_options
from emstats.formula.data import Rows
from emstats.formula.variation import Covariates
from emstats.graphics import canvas, fits
from emstats.models.multivariate.noise import Uniform
from emstats.models.tabular.results import TabularResults
from emstats.results.prediction import PredictionResults


@checked_options
def plot_components(
    results: TabularResults,
    x: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    response: str | None = None,
    alpha: float | None = 0.05,
    ax: Panels = None,
) -> Figure:
    """Each component's mean against one variable, with its band, over the data coloured by posterior.

    A binomial response is drawn as a proportion, and one with an exposure as a rate. A GAM has one
    curve, and a random-effects model that of its population.

    Parameters
    ----------
    results : Results
        A fit with covariates.
    x : str, optional
        A variable of the formula, or a column of a design given as an array. By default, the first
        continuous one.
    at : mapping, optional
        Values for other variables. The rest are held at their median or commonest level.
    response : str, optional
        Which of a GaussianMixture's responses, or of a LatentClass's indicators that are not categorical.
        By default, the first.
    alpha : float or None
        One minus the coverage of the pointwise bands for the means. None leaves them out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits.require(results, TabularResults, "plot_components", "a regression")
    at = checked_at(at)
    outcome, covariates = fits.FittedResponse.of(results, response), Covariates.of(results.model.data)
    if x is None and (x := covariates.default()) is None:
        raise DataError("plot_components needs a covariate to draw against. Use plot_density instead.")
    levels = covariates.levels(check_choice("x", x, covariates.columns))
    grid, rows, held = covariates.along(x, at)
    curves = mean_curves(outcome, rows, None if alpha is None else check_level(alpha))
    shares, posterior = fits.shares_of(results), fits.posterior_of(results)

    (ax,) = canvas.panels(ax)
    if levels is None:
        across = covariates.columns[x].to_numpy(dtype=float)
    else:
        offsets = ((np.arange(len(shares)) + 0.5) / len(shares) - 0.5) * 0.7
        jitter = np.random.default_rng(canvas.SEED).uniform(-0.25, 0.25, len(posterior)) / len(shares)
        codes = pd.factorize(covariates.columns[x], sort=True)[0]
        across = np.where(codes < 0, np.nan, codes + offsets[posterior.argmax(axis=1)] + jitter)
        canvas.level_ticks(ax, levels)
    keys, thinned = _draw_data(ax, outcome, across, posterior)
    low, high = ax.get_ylim()
    entries = []
    for k, (mean, lower, upper) in enumerate(curves):
        if isinstance(outcome.predictive.components[k].family, Uniform):
            # The middle of the noise's range is no estimate.
            line = canvas.key(marker=canvas.marker(k), color=canvas.colour(k))
        elif levels is None:
            (line,) = ax.plot(grid, mean, linewidth=1.8, **canvas.line_style(k))
            ax.fill_between(grid, lower, upper, color=canvas.colour(k), alpha=0.2, linewidth=0)
        else:
            places = np.arange(len(levels)) + offsets[k]
            ax.vlines(places, lower, upper, color=canvas.INK)
            (line,) = ax.plot(places, mean, canvas.marker(k), color=canvas.colour(k), mec=canvas.INK, ms=8)
        entries.append((line, fits.component_names(results)[k]))
    keep_near(ax, low, high)
    canvas.legend(ax, (entries if len(entries) > 1 else []) + keys)
    return canvas.finish(ax, x, response_label(outcome), [bands_note(curves, alpha), held, thinned])


def checked_at(at: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(at, Mapping | None):
        raise DataError(f"at must map variables to values, as in {{'age': 60}}, not {at!r}.")
    return at or {}


def keep_near(ax: Any, low: float, high: float) -> None:
    """Cut the y axis, so that a component that runs far off where it has no rows cannot flatten the data."""
    (bottom, top), margin = ax.get_ylim(), (high - low) / 2
    # Setting limits freezes them, also for later plots on axes that share them.
    if bottom < low - margin or top > high + margin:
        ax.set_ylim(max(bottom, low - margin), min(top, high + margin))


def bands_note(curves: list[Array], alpha: float | None) -> str:
    has_bands = np.isfinite(np.array(curves)[:, 1]).any()
    return f"Means with {100 * (1 - alpha):g}% confidence limits." if alpha and has_bands else ""


def mean_curves(outcome: fits.FittedResponse, rows: Rows, alpha: float | None) -> list[Array]:
    """The mean, lower and upper limit of each component on the rows."""
    predictive, curves = outcome.at(rows), []
    for k in range(len(predictive.components)):
        prediction = PredictionResults(predictive.within(k))
        limits = np.full((2, len(rows)), np.nan) if alpha is None else prediction.conf_int(alpha=alpha).T
        curves.append(np.vstack([prediction.predicted, np.where(np.isfinite(limits), limits, np.nan)]))
    return curves


def _draw_data(
    ax: Any, outcome: fits.FittedResponse, across: Array, posterior: Array
) -> tuple[list[tuple[Any, str]], str]:
    """Draw the rows, and return legend entries for the censored ones and a note on thinning."""
    weights, (lower, upper) = outcome.results.model.data.rows.weights, observed_limits(outcome)
    chosen, note = canvas.thin(
        (weights > 0) & (np.isfinite(lower) | np.isfinite(upper)) & np.isfinite(across)
    )
    areas = canvas.sizes(weights[chosen])
    return draw_points(ax, across[chosen], lower[chosen], upper[chosen], posterior[chosen], areas), note


def observed_limits(outcome: fits.FittedResponse) -> Array:
    """The lower and upper limit of each row's response, as a share of any trials or a rate."""
    exposure = outcome.results.model.data.rows.per_row.get("exposure", 1)
    with np.errstate(invalid="ignore"):
        return np.array(outcome.predictive.observed()) / outcome.predictive.known_trials / exposure


def draw_points(
    ax: Any, across: Array, lower: Array, upper: Array, posterior: Array, areas: Array
) -> list[tuple[Any, str]]:
    """Draw exact and censored responses, and return legend entries for the second."""
    exact, keys = lower == upper, []
    canvas.scatter(ax, across[exact], lower[exact], posterior[exact], areas[exact])
    bounded = np.isfinite(lower) & np.isfinite(upper) & ~exact
    if bounded.any():
        ax.vlines(across[bounded], lower[bounded], upper[bounded], color=canvas.LIGHT_GREY, lw=0.7, zorder=0)
    for own, y, shape, name in (
        (upper == np.inf, lower, "^", "Right-censored"),
        (lower == -np.inf, upper, "v", "Left-censored"),
        (bounded, (lower + upper) / 2, "d", "Middle of an interval"),
    ):
        if own.any():
            canvas.scatter(ax, across[own], y[own], posterior[own], areas[own], shape, hollow=True)
            keys.append((canvas.key(marker=shape, fillstyle="none"), name))
    return keys


def response_label(outcome: fits.FittedResponse) -> str:
    data = outcome.results.model.data
    if outcome.has_trials:
        return f"{data.response.names[0]} as a share of trials"
    if len(levels := data.recipe.response_levels or ()) == 2:
        return f"P({outcome.name} = {levels[1]})"
    if "exposure" in data.recipe.row_options:
        return f"{outcome.name} / {data.recipe.row_options['exposure'] or 'exposure'}"
    return outcome.name

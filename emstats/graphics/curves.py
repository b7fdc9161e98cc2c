"""Component curves with bands, over the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from emstats._typing import Array, Figure, Panels
from emstats.errors import DataError, check_choice, check_level, checked_options
from emstats.formula.rows import Rows
from emstats.formula.tables import shown
from emstats.formula.variation import Covariates
from emstats.graphics import canvas, fits
from emstats.models.multivariate.noise import Uniform
from emstats.models.regression.categorical import CategoricalResults
from emstats.models.tabular.results import TabularResults
from emstats.results.prediction import PredictionResults

_MOST_BINS = 15


@checked_options
def plot_components(
    results: TabularResults,
    x: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    response: Any = None,
    alpha: float | None = 0.05,
    ax: Panels = None,
) -> Figure:
    """Each component's mean against one variable, with its band, over the data coloured by posterior.

    A binomial response is drawn as a proportion, and one with an exposure as a rate. A GAM has one
    curve, and a random-effects model that of its population. Under truncation the means are of the whole
    population. The cured have no curve, and another component whose mean is infinite shows its median.

    An ordinal or multinomial response has a panel for the probability of each level. Its points are the
    level's shares in bins of `x`, with the rows divided among the components by their posterior.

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
        By default, the first. For a response with levels it is one of them, and by default each has a
        panel, up to twelve.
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
    >>> tone = em.datasets.load("tone")
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit()
    >>> figure = em.graphics.plot_components(res, "stretchratio")
    """
    fits.require(results, TabularResults, "plot_components", "a regression")
    at, alpha = checked_at(at), None if alpha is None else check_level(alpha)
    (outcomes, cut), covariates = _outcomes(results, response), Covariates.of(results.model.data)
    if x is None and (x := covariates.default()) is None:
        raise DataError("plot_components needs a covariate to draw against. Use plot_density instead.")
    levels = covariates.levels(check_choice("x", x, covariates.columns))
    grid, rows, held = covariates.along(x, at)
    posterior, has_levels = fits.posterior_of(results), bool(fits.response_levels(results))
    count = posterior.shape[1]
    if levels is None:
        across, offsets = covariates.columns[x].to_numpy(dtype=float), np.zeros(count)
    else:
        codes = pd.factorize(covariates.columns[x], sort=True)[0]
        across, offsets = np.where(codes < 0, np.nan, codes), ((np.arange(count) + 0.5) / count - 0.5) * 0.7

    axes = canvas.panels(ax, len(outcomes))
    keys: list[tuple[Any, str]] = []
    for panel, outcome in zip(axes, outcomes, strict=True):
        curves = mean_curves(outcome, rows, alpha)
        if levels is not None:
            canvas.level_ticks(panel, levels)
        if has_levels:
            on_data = _draw_shares(panel, outcome, across, offsets, posterior, levels is None)
        else:
            jitter = np.random.default_rng(canvas.SEED).uniform(-0.25, 0.25, len(posterior)) / count
            shifts = 0.0 if levels is None else offsets[posterior.argmax(axis=1)] + jitter
            keys, on_data = _draw_data(panel, outcome, across + shifts, posterior)
        low, high = panel.get_ylim()
        lines = [
            _draw_curve(panel, k, grid, curve, None if levels is None else offsets[k])
            for k, curve in enumerate(curves)
        ]
        keep_near(panel, low, high)
        notes = [*curve_notes(outcome, curves, alpha), held, on_data, cut] if panel is axes[0] else []
        canvas.finish(panel, x, response_label(outcome), notes)
    entries = list(zip(lines, fits.component_names(results), strict=True))
    canvas.legend(axes[0], (entries if count > 1 else []) + keys, below=ax is None and len(axes) > 1)
    return canvas.finish(axes[0])


def _outcomes(results: TabularResults, response: Any) -> tuple[list[fits.FittedResponse], str]:
    """What each panel is of, and a note if the default leaves some levels out."""
    if not (levels := fits.response_levels(results)):
        return [fits.FittedResponse.of(results, response)], ""
    whole, numbers, cut = fits.FittedResponse.of(results), range(len(levels))[: canvas.MOST_PANELS], ""
    if response is not None:
        number = cast(CategoricalResults, results).level_number(response, "response")
        numbers = range(number, number + 1)
    elif len(numbers) < len(levels):
        cut = f"The first {len(numbers)} of {len(levels)} levels."
    return [replace(whole, column=number) for number in numbers], cut


def point_key(k: int) -> Any:
    """The mark in a legend of a component that has points and no curve."""
    return canvas.key(marker=canvas.marker(k), color=canvas.colour(k))


def _draw_curve(ax: Any, k: int, grid: Any, curve: Array, offset: float | None) -> Any:
    """A line with its band, or with an `offset` an interval at each level. Returns its mark for a legend."""
    mean, lower, upper = curve
    if not np.isfinite(mean).any():
        return point_key(k)
    if offset is None:
        ax.fill_between(grid, lower, upper, color=canvas.colour(k), alpha=0.2, linewidth=0)
        return ax.plot(grid, mean, linewidth=1.8, **canvas.line_style(k))[0]
    places = np.arange(len(grid)) + offset
    ax.vlines(places, lower, upper, color=canvas.INK)
    return ax.plot(places, mean, canvas.marker(k), color=canvas.colour(k), mec=canvas.INK, ms=8)[0]


def _draw_shares(
    ax: Any, outcome: fits.FittedResponse, across: Array, offsets: Array, posterior: Array, in_bins: bool
) -> str:
    """Draw the share of one level in each component's part of the rows, and return a note on them."""
    weights = outcome.predictive.rows.weights
    used = (weights > 0) & np.isfinite(across)
    x, is_level = across[used], outcome.predictive.observed()[0][used] == outcome.column
    values, bins = np.unique(x, return_inverse=True)
    n_bins = int(np.clip(np.sqrt(outcome.results.nobs / len(offsets)) / 2, 4, _MOST_BINS))
    if in_bins and len(values) > n_bins:
        totals = np.bincount(bins, weights[used])
        bins = (n_bins * (np.cumsum(totals) - totals / 2) / totals.sum()).astype(int)[bins]
    parts = posterior[used].T * weights[used]
    mass, moment, hits = (
        np.array([np.bincount(bins, part * value) for part in parts]) for value in (1.0, x, is_level)
    )
    # A bin in which a component has next to nothing says nothing of it.
    components, _ = kept = np.nonzero(mass > 1e-3 * mass.sum(axis=0))
    # Beside a level's interval, which would hide them.
    places = moment[kept] / mass[kept] + offsets[components] + (not in_bins) * 0.2 / len(offsets)
    areas = 30 * mass[kept] / mass.max()
    canvas.scatter(ax, places, hits[kept] / mass[kept], np.eye(len(offsets))[components], areas)
    ax.set_ylim(-0.04, 1.04)
    return f"Points are shares of the rows{', by posterior' * (len(offsets) > 1)}."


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


def curve_notes(outcome: fits.FittedResponse, curves: list[Array], alpha: float | None) -> list[str]:
    """What the curves and their bands are."""
    notes, predictive = [], outcome.predictive
    if alpha and np.isfinite(np.array(curves)[:, 1]).any():
        drawn = "Probabilities" if fits.response_levels(outcome.results) else "Means"
        notes.append(f"{drawn} with {100 * (1 - alpha):g}% confidence limits.")
    for k, (family, _, _) in enumerate(predictive.components):
        if family.why_infinite and family.has_predictor and predictive.within(k).why_infinite:
            notes.append(
                f"The curve{f' of component {k}' * (len(curves) > 1)} is a median: its mean is infinite."
            )
    if predictive.window is not None:
        notes.append(
            "The curves are of the whole population, and the points only what truncation left of it."
        )
    return notes


def mean_curves(outcome: fits.FittedResponse, rows: Rows, alpha: float | None) -> list[Array]:
    """The mean, lower and upper limit of each component on the rows, with NaN for what it has not."""
    predictive = outcome.at(rows)
    curves = np.full((len(predictive.components), 3, len(rows)), np.nan)
    for k, (family, _, _) in enumerate(predictive.components):
        own = predictive.within(k)
        # The middle of the noise's range is no estimate, and the cured lie beyond any axis.
        if isinstance(family, Uniform) or family.atom == np.inf:
            continue
        if own.why_infinite:
            curves[k, 0] = own.quantile(0.5)
            continue
        prediction = PredictionResults(own)
        curves[k, 0] = prediction.predicted
        if alpha is not None:
            limits = prediction.conf_int(alpha=alpha).T
            curves[k, 1:] = np.where(np.isfinite(limits), limits, np.nan)
    return list(curves)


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
    if named := fits.response_levels(outcome.results):
        return f"P({outcome.name} = {shown(named[outcome.column])})"
    if len(levels := data.recipe.response_levels or ()) == 2:
        return f"P({outcome.name} = {levels[1]})"
    if "exposure" in data.recipe.row_options:
        return f"{outcome.name} / {data.recipe.row_options['exposure'] or 'exposure'}"
    return outcome.name

"""Checks of a fit: how well its components separate, how it converged, and its residuals."""

import numpy as np
import scipy

from emstats._typing import Array, Figure, Panels, Seed
from emstats.engine.record import generator
from emstats.errors import DataError, check_level, checked_options
from emstats.formula.variation import evenly
from emstats.graphics import canvas, fits
from emstats.models.mixture.results import MixtureResults
from emstats.models.tabular.results import TabularResults
from emstats.results.base import Results

_NEGLIGIBLE = 1e-4
_MOST_REPEATS = 100_000
_QQ_POINTS = 1000


@checked_options
def plot_rootogram(results: MixtureResults, *, ax: Panels = None) -> Figure:
    """For each component, a histogram of its posterior probabilities on a square-root scale.

    A well separated component has little between the ends. The coloured part counts the rows, or
    groups, for which it is the likeliest. Probabilities under 0.0001 are left out.

    Parameters
    ----------
    results : MixtureResults
        A fitted mixture.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw the components. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    References
    ----------
    Leisch (2004), FlexMix: a general framework for finite mixture models and latent class regression in R, J.
    Stat. Softw. 11.

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit()
    >>> figure = em.graphics.plot_rootogram(res)
    """
    fits.require(results, MixtureResults, "plot_rootogram", "a mixture")
    rows, posterior, shares = results.model.data.rows, fits.posterior_of(results), fits.shares_of(results)
    weights = rows.weights * ~np.isnan(results.model.data.response.values).all(axis=0)
    if rows.grouping is not None:
        first = np.unique(rows.grouping.codes, return_index=True)[1]
        posterior, weights = posterior[first], fits.group_weights(results, weights)
    edges, labels = np.linspace(0, 1, 21), posterior.argmax(axis=1)
    axes = canvas.panels(ax, len(shares), height=2.7)
    for k, (panel, own) in enumerate(zip(axes, posterior.T.clip(0, 1), strict=True)):
        for counted, colour in ((own >= _NEGLIGIBLE, canvas.LIGHT_GREY), (labels == k, canvas.colour(k))):
            counts = np.histogram(own, edges, weights=weights * counted)[0]
            panel.bar(edges[:-1], counts, edges[1], align="edge", color=colour, ec="white", lw=0.5)
        panel.set_yscale("function", functions=(_signed_root, _signed_square))
        unit = "Rows" if rows.grouping is None else "Groups"
        unit = f"Weighted {unit.lower()}" if results.model.has_sampling_weights else unit
        canvas.finish(
            panel, "Posterior probability", f"{unit} (root scale)", [fits.component_names(results)[k]]
        )
    top = max(1.0, *(panel.dataLim.y1 for panel in axes))
    ticks = np.unique([float(f"{tick:.1g}") for tick in np.round(np.linspace(0, np.sqrt(top), 6) ** 2)])
    for panel in axes:
        panel.set_yticks(ticks)
        panel.set_ylim(0, 1.08 * top)
    return canvas.finish(axes[0])


def _signed_root(value: Array) -> Array:
    return np.sign(value) * np.sqrt(np.abs(value))


def _signed_square(value: Array) -> Array:
    return value * np.abs(value)


@checked_options
def plot_convergence(results: Results, *, ax: Panels = None) -> Figure:
    """The objective after each iteration of the winning start.

    Parameters
    ----------
    results : Results
        Any fit. One with ``method="plain_em"`` and `start_params` shows textbook EM from that start.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit()
    >>> figure = em.graphics.plot_convergence(res)
    """
    fits.require(results, Results, "plot_convergence", "a fit", rows=False)
    history, details = np.asarray(results.history), results.mle_retvals
    # A variational fit records the bound after each of its two steps.
    per_iteration = 2 if details["method"] == "variational" else 1
    iterations = np.arange(1, len(history) + 1) / per_iteration
    if not len(history):
        iterations, history = np.zeros(1), np.array([results.estimate.record.value])
    (ax,) = canvas.panels(ax)
    ax.plot(
        iterations, history, marker="o" if len(history) <= 60 else "", markersize=4, **canvas.line_style(0)
    )
    canvas.whole_ticks(ax.xaxis)
    ax.ticklabel_format(axis="y", useOffset=False)
    notes = [f"{'Converged' if results.converged else 'Not converged'} at {history[-1]:.3f}."]
    if details.get("n_starts", 1) > 1:
        notes.append(f"{details['n_best']} of {details['n_starts']} starts reached that value.")
    objective = results.objective_name
    if results.model.has_sampling_weights:
        objective = objective.replace("-likelihood", " pseudo-likelihood")
    return canvas.finish(ax, "Iteration", objective, notes)


@checked_options
def plot_qq(
    results: TabularResults,
    response: str | None = None,
    *,
    alpha: float = 0.05,
    rng: Seed = 0,
    ax: Panels = None,
) -> Figure:
    """Residuals that are standard normal under the model, against normal quantiles.

    They are quantile residuals, randomised for counts and censored rows. For a random-effects model
    they are the residuals within groups, each over its own standard deviation. They allow for any
    truncation. Sampling weights set their places along the normal axis, but not the band.

    Parameters
    ----------
    results : Results
        Any fit but that of an `EMModel`.
    response : str, optional
        Which of a GaussianMixture's responses, or of a LatentClass's indicators that are not categorical.
        By default each has a panel, up to twelve.
    alpha : float
        One minus the coverage of the pointwise band, which takes the estimates as known.
    rng : int or numpy.random.Generator
        Seeds the randomisation.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    References
    ----------
    Dunn and Smyth (1996), Randomized quantile residuals, J. Comput. Graph. Stat. 5.

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit()
    >>> figure = em.graphics.plot_qq(res)
    """
    fits.require(results, TabularResults, "plot_qq", "a fit with residuals")
    alpha, rng = check_level(alpha), generator(rng)
    names: list[str | None] = [*fits.drawn_responses(results)] if response is None else []
    marginals = [fits.FittedResponse.of(results, name) for name in names[: canvas.MOST_PANELS] or [response]]
    samples = [_residuals(one, rng) for one in marginals]
    if not all(len(residuals) for residuals, _ in samples):
        raise DataError("The fit leaves no residual free to vary, so there is nothing for plot_qq to draw.")
    axes = canvas.panels(ax, len(samples))
    for panel, outcome, (residuals, places) in zip(axes, marginals, samples, strict=True):
        count = len(residuals)
        expected, ranks = scipy.special.ndtri((places + 0.5) / count), np.arange(count)
        if count > _QQ_POINTS:
            # Even steps along the axis thin the middle and keep the tails whole.
            ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _QQ_POINTS)))
        limits = scipy.special.betaincinv(
            places[ranks] + 1, count - places[ranks], [[alpha / 2], [1 - alpha / 2]]
        )
        panel.fill_between(expected[ranks], *scipy.special.ndtri(limits), color=canvas.LIGHT_GREY, lw=0)
        panel.plot(expected[ranks], residuals[ranks], "o", color=canvas.colour(0), markersize=3)
        panel.plot(expected[[0, -1]], expected[[0, -1]], color=canvas.INK, linewidth=0.9)
        notes = [f"{outcome.name}, with a pointwise {100 * (1 - alpha):g}% band."]
        if isinstance(results, MixtureResults) and results.model.data.grouping is not None:
            notes.append("A group's rows are not independent, so the band is too narrow.")
        if results.model.has_sampling_weights or results.cov_type == "survey":
            notes.append("The band is for a simple random sample, and does not hold for this one.")
        if infinite := np.isinf(residuals).sum():
            notes.append(f"Rows too far out to draw: {infinite:,}.")
        canvas.finish(panel, "Normal quantile", outcome.predictive.residual_name, notes)
    return canvas.finish(axes[0])


def _residuals(outcome: fits.FittedResponse, rng: np.random.Generator) -> tuple[Array, Array]:
    """The sorted residuals, and their ranks from 0, which sampling weights make uneven."""
    rows = outcome.predictive.rows
    positions, counts = np.arange(len(rows)), rows.counts
    if rows.is_weighted:
        # Each repeat of a count needs its own random position.
        positions = evenly(counts, min(round(counts.sum()), max(_MOST_REPEATS, len(rows))))
    residuals = outcome.seen(positions).residuals(rng)
    order = np.argsort(residuals)[: np.count_nonzero(~np.isnan(residuals))]
    weights = rows.per_row.get("sampling_weights", np.ones(len(rows)))[positions[order]]
    weights = weights / (weights.mean() if len(weights) else 1)
    return residuals[order], np.cumsum(weights) - (weights + 1) / 2

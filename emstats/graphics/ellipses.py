"""The components of a mixture of normals as ellipses, for pairs of responses."""

from collections.abc import Sequence

import numpy as np

from emstats._typing import Array, Figure, Panels
from emstats.errors import DataError, check_choice, check_level, checked_options
from emstats.formula.data import ModelData
from emstats.graphics import canvas, fits
from emstats.models.multivariate.results import GaussianMixtureResults

_DEFAULT_RESPONSES = 5
_MOST_RESPONSES = 10


@checked_options
def plot_ellipses(
    results: GaussianMixtureResults,
    responses: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Panels = None,
) -> Figure:
    """Each component's mean and ellipse for every pair of responses, over the data coloured by posterior.

    A point with one coordinate missing is hollow, and stands at its conditional mean. With covariates,
    the points are moved to where they would be at the average covariates.

    Parameters
    ----------
    results : GaussianMixtureResults
        A fit of two or more responses.
    responses : sequence of str, optional
        Which to draw. By default the first five, or the first two if `ax` is a single axes.
    alpha : float
        The probability that a component has outside its ellipse.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw the pairs. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> res = em.GaussianMixture(em.datasets.load("faithful")).fit()
    >>> figure = em.graphics.plot_ellipses(res)
    """
    fits.require(results, GaussianMixtureResults, "plot_ellipses", "a multivariate normal fit", rows=False)
    means, covariances, shares = results.means, results.covariances, fits.shares_of(results)
    names, radius = list(means.columns), np.sqrt(-2 * np.log(check_level(alpha)))
    notes = [
        f"Each ellipse holds {100 * (1 - alpha):g}% of its {'component' if len(shares) > 1 else 'normal'}."
    ]
    if responses is None:
        responses = names[: 2 if canvas.is_single(ax) else _DEFAULT_RESPONSES]
        if len(responses) < len(names):
            notes.append(f"The first {len(responses)} of {len(names)} responses.")
    listed = dict.fromkeys([responses] if isinstance(responses, str) else responses)
    chosen = [names.index(check_choice("responses", name, names)) for name in listed]
    if not 2 <= len(chosen) <= _MOST_RESPONSES:
        raise DataError(
            f"plot_ellipses draws from 2 to {_MOST_RESPONSES} responses, not {len(chosen)}. "
            "Name them in responses=, or use plot_density for one."
        )
    points = _points(results, notes) if results.model.rows_in_memory else None

    pairs = [[across, up] for j, up in enumerate(chosen) for across in chosen[:j]]
    as_grid = ax is None and len(pairs) > 1
    axes = canvas.triangle(len(chosen) - 1) if as_grid else canvas.panels(ax, len(pairs))
    any_imputed = False
    for panel, pair in zip(axes, pairs, strict=True):
        if points is not None:
            values, missing, posterior, areas = points
            for gaps in (0, 1):
                own = missing[:, pair].sum(axis=1) == gaps
                x, y = values[own][:, pair].T
                canvas.scatter(panel, x, y, posterior[own], areas[own], hollow=gaps == 1)
            any_imputed |= own.any()
        entries = []
        for k, (mean, covariance) in enumerate(zip(means.to_numpy(), covariances, strict=True)):
            outline = mean[pair, None] + radius * _unit_ellipse(covariance[np.ix_(pair, pair)])
            (line,) = panel.plot(*outline, linewidth=1.5, **canvas.line_style(k))
            panel.plot(*mean[pair], "P", color=canvas.colour(k), markeredgecolor="white", markersize=9)
            entries.append((line, fits.component_names(results)[k]))
        if results.model.noise:
            noise = canvas.key(marker=canvas.marker(len(means)), color=canvas.colour(len(means)))
            entries.append((noise, fits.component_names(results)[-1]))
        canvas.finish(panel, *(names[j] for j in pair))
        if as_grid:
            panel.label_outer()
    entries = entries if len(entries) > 1 else []
    if any_imputed:
        entries.append((canvas.key(marker="o", fillstyle="none"), "One coordinate imputed"))
    canvas.legend(axes[0], entries, corner=as_grid)
    return canvas.finish(axes[0], notes=notes)


def _points(results: GaussianMixtureResults, notes: list[str]) -> tuple[Array, Array, Array, Array]:
    """The completed responses of the rows to show, where they were missing, their posterior and size."""
    rows = results.model.data.rows
    weights, missing = rows.weights, np.isnan(results.model.data.response.values.T)
    chosen, thinned = canvas.thin((weights > 0) & ~missing.all(axis=1))
    sample = rows.take(chosen)
    values = np.asarray(results.with_data(ModelData(results.model.data.recipe, sample)).impute())
    posterior, means = fits.posterior_of(results)[chosen], results.means.to_numpy()[..., None]
    if np.ptp(rows.matrices["exog"], axis=1).any():
        shifts = results.coef.to_numpy().T.reshape(*means.shape[:2], -1) @ sample.matrices["exog"] - means
        values = values - np.einsum("nk,kdn->nd", posterior[:, : len(means)], shifts)
        notes.append("Points are moved to the average covariates.")
    notes.append(thinned)
    return values, missing[chosen], posterior, canvas.sizes(weights[chosen])


def _unit_ellipse(covariance: Array) -> Array:
    """The points at Mahalanobis distance 1, through the correlation so that units cannot matter."""
    scales = np.sqrt(np.diag(covariance))
    shift = np.arccos(np.clip(covariance[0, 1] / scales[0] / scales[1], -1, 1))
    angles = np.linspace(0, 2 * np.pi, 181)
    return scales[:, None] * np.cos([angles, angles + shift])

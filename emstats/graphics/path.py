"""The coefficients of a penalised fit along its path."""

import numpy as np

from emstats._typing import Figure, Panels
from emstats.errors import DataError, check_count, checked_options
from emstats.graphics import canvas, fits
from emstats.models.regression.penalized.results import PenalizedResults


@checked_options
def plot_path(results: PenalizedResults, component: int | None = None, *, ax: Panels = None) -> Figure:
    """Each penalised coefficient against alpha, in a panel for each component, with the alpha in use.

    Up to eight terms are named: those that the fit keeps, in the order in which they enter the path.
    The others are grey.

    Parameters
    ----------
    results : PenalizedResults
        From `fit_regularized`. If alpha was given, the path is that one point.
    component : int, optional
        Draw only this one.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw the components. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> air = em.datasets.load("airquality").dropna()
    >>> model = em.MixtureRegression.from_formula("Ozone ~ Temp + Wind + Day", air, n_components=1)
    >>> figure = em.graphics.plot_path(model.fit_regularized(penalty="lasso"))
    """
    fits.require(results, PenalizedResults, "plot_path", "a fit from fit_regularized", rows=False)
    path, shares = results.path, fits.shares_of(results)
    if component is not None:
        path = path[path["component"] == check_count("component", component, 0, len(shares) - 1)]
    if path.empty:
        raise DataError("There is no penalised term to draw. Use plot_components or plot_density instead.")
    presence = (path["coef"] != 0).groupby(path["term"], sort=False).sum()
    kept = (results.coef[path["component"].unique()].fillna(0) != 0).any(axis=1)
    ranked = [term for term in presence.sort_values(ascending=False, kind="stable").index if kept[term]]
    named = {term: k for k, term in enumerate(ranked[: len(canvas.PALETTE)])}

    parts = path.groupby("component")
    axes = canvas.panels(ax, len(parts), width=4.2, height=3.6)
    for panel, (k, part) in zip(axes, parts, strict=True):
        for term, own in part.groupby("term", sort=False):
            style = {"color": canvas.GREY, "linewidth": 0.6, "zorder": 1}
            dots = "o" if len(own) == 1 else ""
            panel.plot(
                own["alpha"].to_numpy(),
                own["coef"].to_numpy(),
                marker=dots,
                **(canvas.line_style(named[term]) if term in named else style),
            )
        panel.axvline(results.alpha[k], color=canvas.INK, linestyle="--", linewidth=0.9)
        alphas = np.append(part["alpha"], results.alpha[k])
        if alphas.min() > 0 and np.ptp(alphas):
            panel.set_xscale("log")
        elif np.ptp(alphas):
            panel.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
        title = f"{fits.component_names(results)[k]}: alpha" if len(shares) > 1 else "alpha"
        canvas.finish(panel, "alpha", "Coefficient", [f"{title} = {results.alpha[k]:.3g}"])
    entries = [(canvas.key(**canvas.line_style(k)), term) for term, k in named.items()]
    if len(named) < len(presence):
        others = "Others" if len(ranked) > len(named) else "Dropped"
        entries.append((canvas.key(color=canvas.GREY, linestyle="-", linewidth=0.6), others))
    canvas.legend(axes[-1], entries, beside=True)
    return canvas.finish(axes[0])

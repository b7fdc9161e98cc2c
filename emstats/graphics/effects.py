"""Effects with their intervals: the terms of a GAM, and the groups of a random-effects model."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Figure, Panels
from emstats.errors import DataError, check_choice, check_level, checked_options
from emstats.formula.tables import shown
from emstats.formula.variables import Usage
from emstats.graphics import canvas, fits
from emstats.models.gam.reading import covariates_of
from emstats.models.gam.results import GAMResults
from emstats.models.gam.terms import SURFACE_POINTS
from emstats.models.growth.results import GrowthMixtureResults
from emstats.models.random_effects.results import RandomEffectsResults
from emstats.results.hypotheses import normal_quantile

_NAMED_GROUPS = 40
_MOST_GROUPS = 300
# A surface is drawn this far from the rows, as a share of the covariates' ranges.
_NEAR = 0.1


def _chosen_terms(terms: str | Sequence[str] | None, known: list[str]) -> tuple[list[str], str]:
    """The terms to draw, and a note if the default leaves some out."""
    if terms is None:
        cut = len(known) > canvas.MOST_PANELS
        return known[: canvas.MOST_PANELS], f"The first {canvas.MOST_PANELS} of {len(known)} terms." * cut
    if not len(terms):
        raise DataError("terms is empty. Name some, or leave it out to draw them all.")
    return [check_choice("terms", term, known) for term in ([terms] if isinstance(terms, str) else terms)], ""


@checked_options
def plot_partial_effects(
    results: GAMResults, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Panels = None
) -> Figure:
    """Each term's centred part of a GAM's predictor, with a pointwise band and a rug of the data.

    A surface is a contour map over its first two covariates, left blank where no rows are near.

    Parameters
    ----------
    results : GAMResults
        A fitted GAM.
    terms : str or sequence of str, optional
        Named as in the formula. By default, up to twelve of the surfaces and of the terms
        that depend on one variable.
    alpha : float
        One minus the coverage of the bands.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw the terms. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> air = em.datasets.load("airquality").dropna()
    >>> res = em.GAM.from_formula("Ozone ~ s(Temp, df=4) + Wind", air).fit()
    >>> figure = em.graphics.plot_partial_effects(res)
    """
    fits.require(results, GAMResults, "plot_partial_effects", "a GAM", rows=False)
    names, cut = _chosen_terms(terms, list(results.partial_effects(alpha=alpha)["term"].unique()))
    if not names:
        raise DataError("The GAM has no term that depends on one variable. Use plot_components instead.")
    model, link = results.model, results.family.link.name
    design = model.data.recipe.designs["exog"]
    axes = canvas.panels(ax, len(names))
    effect_on = f"Effect on {model.endog_names}" if link == "identity" else f"Effect on the {link} scale"
    for panel, name in zip(axes, names, strict=True):
        table = results.partial_effects(name, alpha=alpha)
        edf = f", edf {results.edf[name]:.1f}" if name in results.edf.index else ""
        notes = [f"{name}{edf}", cut if panel is axes[0] else ""]
        if "x2" in table:
            _draw_surface(panel, results, table, effect_on, notes)
            continue
        x, (effect, lower, upper) = table["x"], table[["effect", "lower", "upper"]].to_numpy(dtype=float).T
        coded = any(c is not None for p in design.products if p.term == name for c in p.contrasts)
        panel.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
        if x.dtype.kind not in "fiu" or len(x) <= 2 or (coded and len(x) == len(set(effect))):
            panel.plot(np.arange(len(x)), effect, "o", color=canvas.colour(0))
            panel.vlines(np.arange(len(x)), lower, upper, color=canvas.colour(0))
            canvas.level_ticks(panel, list(x))
        else:
            panel.plot(x, effect, linewidth=1.8, **canvas.line_style(0))
            panel.fill_between(x, lower, upper, color=canvas.colour(0), alpha=0.2, linewidth=0)
        if name in results.edf.index and model.rows_in_memory and len(x) > 2:
            rows = model.data.rows
            seen = rows.matrices["exog"][design.column_terms.index(name), rows.weights > 0]
            rug = np.unique(seen[canvas.thin(np.ones(len(seen), dtype=bool))[0]])
            panel.vlines(rug, 0, 0.03, transform=panel.get_xaxis_transform(), color=canvas.INK, lw=0.5)
        canvas.finish(panel, _axis_name(results, name), effect_on, notes)
    return canvas.finish(axes[0])


def _draw_surface(panel: Any, results: GAMResults, table: pd.DataFrame, label: str, notes: list[str]) -> None:
    """Filled contours of the effect, under the rows if the fit has them."""
    term, model = table["term"].iloc[0], results.model
    grid, effect, names = table[["x", "x2"]].to_numpy(), table["effect"].to_numpy(), covariates_of(term)
    if model.rows_in_memory:
        rows, columns = model.data.rows, results.additive.structure.terms[term].columns[:2]
        seen, span = rows.matrices["exog"][columns].T[rows.weights > 0], np.ptp(grid, axis=0)
        points = np.unique(seen / span, axis=0)
        # Between the few values of a coarse covariate, the map goes on.
        gaps = [np.diff(np.unique(column)).max() / 2 for column in points.T]
        far = scipy.spatial.KDTree(points).query(grid / span)[0] > _NEAR + np.hypot(*gaps)
        effect = np.where(far, np.nan, effect)
        panel.scatter(*seen[canvas.thin(np.ones(len(seen), dtype=bool))[0]].T, 2, canvas.INK, lw=0, zorder=3)
    x, y, z = (np.reshape(values, (SURFACE_POINTS, -1)) for values in (*grid.T, effect))
    reach = np.nanmax(np.abs(z)) or 1.0
    filled = panel.contourf(x, y, z, levels=12, cmap="RdBu_r", vmin=-reach, vmax=reach)
    panel.figure.colorbar(filled, ax=panel, label=canvas.plain(label))
    held = [f"{name} = {table[f'x{j}'].iloc[0]:.3g}" for j, name in enumerate(names[2:], 3)]
    canvas.finish(panel, names[0], names[1], [*notes, f"(at {', '.join(held)})" if held else ""])


def _axis_name(results: GAMResults, term: str) -> str:
    """What a term is drawn against: a smoother's first argument, or a parametric term's one variable."""
    recipe = results.model.data.recipe
    design = recipe.designs["exog"]
    codes = [design.factors[j].code for p in design.products if p.term == term for j in p.factors]
    if codes and term in results.edf.index:
        call = ast.parse(codes[0], mode="eval").body
        if not isinstance(call, ast.Call) or not call.args:
            return term
        codes = [ast.unparse(call.args[0])]
        return next(iter(Usage.of(codes).whole_terms), codes[0])
    own, usage = results.additive.structure.terms[term], Usage.of(codes)
    # Without the variable in a table, the term is shown against its own column.
    if not usage.whole_terms and np.array_equal(np.asarray(own.grid), np.asarray(own.grid_columns)[0]):
        return term
    names = [name for name in usage.values if name not in recipe.namespace and name != "np"]
    return names[0] if names else term


@checked_options
def plot_random_effects(
    results: RandomEffectsResults | GrowthMixtureResults,
    terms: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Panels = None,
) -> Figure:
    """Each group's predicted effect with its interval, in a panel for each random term.

    Up to 40 groups are named, and ordered by the first term. More are ranked within each panel, and
    past 300 they are thinned evenly by rank. A growth mixture's effects are departures from the curves of
    the classes, averaged by the posterior. They are coloured by class, and have no intervals.

    Parameters
    ----------
    results : RandomEffectsResults or GrowthMixtureResults
        A fitted random-effects model or growth mixture.
    terms : str or sequence of str, optional
        Columns of `random_effects`. By default, up to twelve.
    alpha : float
        One minus the coverage of the intervals, which take the estimates as known.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        Where to draw the terms. By default, on a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import emstats as em
    >>> sleep = em.datasets.load("sleepstudy")
    >>> res = em.RandomEffects.from_formula("Reaction ~ Days", sleep, groups="Subject").fit()
    >>> figure = em.graphics.plot_random_effects(res)
    """
    kinds, is_growth = (RandomEffectsResults, GrowthMixtureResults), isinstance(results, GrowthMixtureResults)
    fits.require(results, kinds, "plot_random_effects", "a random-effects fit", rows=is_growth)
    effects, margin = results.random_effects, normal_quantile(check_level(alpha))
    names, cut = _chosen_terms(terms, list(effects.columns))
    count, grouping = len(effects), effects.index.name or "Group"
    named = count <= _NAMED_GROUPS
    ranks = np.linspace(0, count - 1, min(count, _MOST_GROUPS)).round().astype(int)
    axes = canvas.panels(ax, len(names), height=max(4.2, 0.15 * count * named))
    for panel, name in zip(axes, names, strict=True):
        order = np.argsort(effects[names[0] if named else name].to_numpy(), kind="stable")[ranks]
        means = effects[name].to_numpy()[order]
        panel.axvline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
        if isinstance(results, GrowthMixtureResults):
            posterior = results.group_posterior.to_numpy()[order]
            canvas.scatter(panel, means, ranks + 1, posterior, canvas.sizes(np.ones(len(means))))
        else:
            reach = margin * results.random_effects_sd[name].to_numpy()[order]
            panel.plot(means, ranks + 1, "o", color=canvas.colour(0), markersize=4 if named else 2)
            bars = {"linewidth": 1.2 if named else 0.5, "alpha": 1 if named else 0.5}
            panel.hlines(ranks + 1, means - reach, means + reach, color=canvas.colour(0), **bars)
        if named:
            labels = [canvas.plain(shown(label)) for label in effects.index[order]]
            panel.set_yticks(ranks + 1, labels, fontsize="small" if count <= 25 else "x-small")
        canvas.finish(panel, name, grouping if named else f"Rank of {grouping}")
    thinned = f"{len(ranks)} of {count:,} groups shown." if len(ranks) < count else ""
    if not is_growth:
        return canvas.finish(axes[0], notes=[f"Effects with {100 * (1 - alpha):g}% intervals.", thinned, cut])
    classes = enumerate(fits.component_names(results))
    keys = [(canvas.key(marker=canvas.marker(k), color=canvas.colour(k)), name) for k, name in classes]
    canvas.legend(axes[0], keys if len(keys) > 1 else [])
    return canvas.finish(axes[0], notes=["Departures from the class curves.", thinned, cut])

"""Which picture `Results.plot` draws."""

from typing import Any

from emstats import graphics
from emstats.errors import check_choice
from emstats.graphics import fits
from emstats.graphics.covariates import Covariates
from emstats.models.gam.results import GAMResults
from emstats.models.multivariate.results import GaussianMixtureResults
from emstats.models.random_effects.results import RandomEffectsResults
from emstats.models.regression.penalized.results import PenalizedResults

KINDS = tuple(name.removeprefix("plot_") for name in graphics.__all__ if name != "plot_criteria")


def natural_kind(results: Any) -> str:
    """The picture that says most about a fit."""
    if isinstance(results, RandomEffectsResults):
        return "random_effects"
    if not isinstance(results, fits.DISTRIBUTIONS):
        return "convergence"
    if isinstance(results, GAMResults) and len(results.partial_effects()):
        return "partial_effects"
    if isinstance(results, PenalizedResults) and results.path.duplicated(["component", "term"]).any():
        return "path"
    data = results.model.data
    if isinstance(results, GaussianMixtureResults) and len(data.response.names) > 1:
        return "ellipses"
    if data.response.form == "Surv":
        return "survival"
    data.require_rows("plot")
    if Covariates.of(data).default() is not None:
        return "components"
    return "survival" if data.response.form else "density"


def plot(results: Any, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
    """Draw the picture called `kind`, or the natural one."""
    kind = natural_kind(results) if kind is None else check_choice("kind", kind, KINDS)
    return getattr(graphics, f"plot_{kind}")(results, ax=ax, **options)

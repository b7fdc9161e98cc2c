"""Statistical models fitted by EM, with formulas, standard errors and summaries."""

import importlib
from typing import TYPE_CHECKING, Any

from emstats import datasets, families
from emstats._version import __version__ as __version__
from emstats.errors import DataError, FitError
from emstats.formula.censored import Interval, Surv, Tobit
from emstats.models.regression.model import CensoredRegression, MixtureRegression
from emstats.selection.comparison import compare
from emstats.selection.components import select_components
from emstats.selection.lrt import bootstrap_lrt

if TYPE_CHECKING:
    from emstats import graphics
    from emstats.models.custom.model import EMModel
    from emstats.models.gam.model import GAM
    from emstats.models.growth.model import GrowthMixture
    from emstats.models.latent_class.model import LatentClass
    from emstats.models.multivariate.model import GaussianMixture, MultivariateNormal
    from emstats.models.random_effects.model import RandomEffects
    from emstats.saving.files import load
    from emstats.selection.tabulation import table
    from emstats.stepwise.analysis import three_step

__all__ = [
    "GAM",
    "CensoredRegression",
    "DataError",
    "EMModel",
    "FitError",
    "GaussianMixture",
    "GrowthMixture",
    "Interval",
    "LatentClass",
    "MixtureRegression",
    "MultivariateNormal",
    "RandomEffects",
    "Surv",
    "Tobit",
    "bootstrap_lrt",
    "compare",
    "datasets",
    "families",
    "graphics",
    "load",
    "select_components",
    "table",
    "three_step",
]

# Imported on first use, as they are half of the package and a program seldom needs more than one.
_LATE = {
    "EMModel": "models.custom.model",
    "GAM": "models.gam.model",
    "GaussianMixture": "models.multivariate.model",
    "GrowthMixture": "models.growth.model",
    "LatentClass": "models.latent_class.model",
    "MultivariateNormal": "models.multivariate.model",
    "RandomEffects": "models.random_effects.model",
    "load": "saving.files",
    "table": "selection.tabulation",
    "three_step": "stepwise.analysis",
}


def __getattr__(name: str) -> Any:
    if name == "graphics":
        return importlib.import_module("emstats.graphics")
    if name not in _LATE:
        raise AttributeError(f"module 'emstats' has no attribute {name!r}")
    return getattr(importlib.import_module(f"emstats.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

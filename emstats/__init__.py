"""Statistical models fitted by EM, with formulas, standard errors and summaries."""

from emstats import datasets
from emstats.errors import DataError, FitError
from emstats.formula.censored import Interval, Surv, Tobit
from emstats.models.regression.model import CensoredRegression, MixtureRegression
from emstats.selection.comparison import compare
from emstats.selection.components import select_components
from emstats.selection.lrt import bootstrap_lrt

__version__ = "0.1.0"

__all__ = [
    "CensoredRegression",
    "DataError",
    "FitError",
    "Interval",
    "MixtureRegression",
    "Surv",
    "Tobit",
    "bootstrap_lrt",
    "compare",
    "datasets",
    "select_components",
]


def __getattr__(name: str) -> object:
    import importlib

    modules = {
        "GaussianMixture": "multivariate",
        "MultivariateNormal": "multivariate",
        "RandomEffects": "random_effects",
        "EMModel": "custom",
        "GAM": "gam",
    }
    if name not in modules:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"emstats.models.{modules[name]}.model"), name)

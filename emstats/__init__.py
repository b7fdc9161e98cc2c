"""Statistical models fitted by EM, with formulas, standard errors and summaries."""

from emstats import datasets, families, graphics
from emstats.errors import DataError, FitError
from emstats.formula.censored import Interval, Surv, Tobit
from emstats.models.custom.model import EMModel
from emstats.models.gam.model import GAM
from emstats.models.multivariate.model import GaussianMixture, MultivariateNormal
from emstats.models.random_effects.model import RandomEffects
from emstats.models.regression.model import CensoredRegression, MixtureRegression
from emstats.saving.files import load
from emstats.selection.comparison import compare
from emstats.selection.components import select_components
from emstats.selection.lrt import bootstrap_lrt

__version__ = "0.1.0"

__all__ = [
    "GAM",
    "CensoredRegression",
    "DataError",
    "EMModel",
    "FitError",
    "GaussianMixture",
    "Interval",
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
]

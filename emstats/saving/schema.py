"""The records of format 1: each tag's class, and the attributes that are stored under it.

No other class can be made from a file. A change to a tag or to its fields is a new format version
and needs a migration; the files in tests/saved fail until it has one.
"""

from typing import Any

from emstats.engine.record import FitOptions, FitRecord
from emstats.formula.data import AbsentRows, DetachedData, ModelData, Recipe, Rows
from emstats.formula.design import Design, Factor, Product
from emstats.formula.grouping import Grouping
from emstats.formula.response import Response
from emstats.formula.smooth import RegressionSpline, SmoothTerm
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import Parameter
from emstats.models.custom.model import EMModel
from emstats.models.custom.results import EMResults
from emstats.models.custom.space import Space
from emstats.models.gam.assembly import AdditiveFit
from emstats.models.gam.inference import Test
from emstats.models.gam.model import GAM
from emstats.models.gam.results import GAMResults
from emstats.models.gam.terms import Curve, Structure, Term
from emstats.models.multivariate.checks import Survey
from emstats.models.multivariate.model import GaussianMixture, MultivariateNormal
from emstats.models.multivariate.results import GaussianMixtureResults
from emstats.models.random_effects.effects import GroupEffects
from emstats.models.random_effects.model import RandomEffects
from emstats.models.random_effects.results import RandomEffectsResults
from emstats.models.regression.model import CensoredRegression, MixtureRegression
from emstats.models.regression.penalized.results import Penalization, PenalizedResults
from emstats.models.regression.results import MixtureRegressionResults
from emstats.results.base import Estimate
from emstats.smoothers.basis import Basis
from emstats.smoothers.local import Loess, RunningLines
from emstats.smoothers.median import RunningMedian
from emstats.smoothers.splines import PenalizedSpline, SmoothingSpline

# What a summary and `compare` would otherwise work out from the rows is stored with the results.
_RESULTS = "model estimate _covariance cov_type _data_facts _k_constant _likelihood_of"
_MIXTURE_RESULTS = f"{_RESULTS} proportions _uncertainty"
_REGRESSION = "_data n_components families equal_scale _censoring"
_MULTIVARIATE = "_data n_components covariance _responses _survey"

RECORDS: dict[str, tuple[Any, str]] = {
    # Data
    "data": (ModelData, "recipe rows n_dropped source"),
    "data_without_rows": (DetachedData, "recipe rows n_dropped prototype total_weight total_groups"),
    "rows": (Rows, "matrices per_row index kept labelled response grouping"),
    "absent_rows": (AbsentRows, "reason"),
    "response": (Response, "label names values form limits levels"),
    "grouping": (Grouping, "labels codes order starts"),
    "recipe": (
        Recipe,
        "designs row_options formula response response_label response_levels "
        "response_may_be_missing namespace",
    ),
    "design": (Design, "names factors products"),
    "factor": (Factor, "code expression transforms levels"),
    "product": (Product, "term factors contrasts n_columns"),
    "regression_spline": (RegressionSpline, "df knots means"),
    "smooth_term": (SmoothTerm, "name smoother"),
    # Every fit
    "estimate": (Estimate, "parameters params llf k_params record options request notes"),
    "parameter": (Parameter, "label kind component section"),
    "fit_record": (FitRecord, "theta value converged method history starts details"),
    "fit_options": (FitOptions, "method n_starts maxiter tol"),
    "covariance_request": (CovarianceRequest, "cov_type use_correction reps"),
    "covariance": (
        Covariance,
        "matrix notes lost missing_information largest_missing_information replicates failed_replicates",
    ),
    # Regressions
    "mixture_regression": (MixtureRegression, _REGRESSION),
    "censored_regression": (CensoredRegression, _REGRESSION),
    "regression_results": (MixtureRegressionResults, _MIXTURE_RESULTS),
    "penalized_results": (PenalizedResults, f"{_MIXTURE_RESULTS} _penalization"),
    "penalization": (
        Penalization,
        "penalty alpha scale dropped given standardize refit tuning tuned "
        "path_alpha path_coefficients path_llf path_k_params path_criterion",
    ),
    # Multivariate normals
    "gaussian_mixture": (GaussianMixture, _MULTIVARIATE),
    "multivariate_normal": (MultivariateNormal, _MULTIVARIATE),
    "survey": (Survey, "nobs n_empty n_observed seen together lowest highest terms"),
    "gaussian_mixture_results": (GaussianMixtureResults, _MIXTURE_RESULTS),
    # Random effects
    "random_effects": (RandomEffects, "_data _reml"),
    "random_effects_results": (RandomEffectsResults, f"{_RESULTS} reml _effects"),
    "group_effects": (GroupEffects, "labels means factors slopes variance_ratio"),
    # Additive models
    "gam": (GAM, "_data family _smoothers"),
    "gam_results": (GAMResults, f"{_RESULTS} deviance scale _additive"),
    "additive_fit": (AdditiveFit, "structure coefficients factor edf tests deviance scale warnings"),
    "additive_structure": (Structure, "linear centers curves terms"),
    "curve": (Curve, "column positions basis smoother"),
    "additive_term": (Term, "name columns means grid grid_columns"),
    "smooth_test": (Test, "statistic df pvalue"),
    "spline_basis": (Basis, "origin width knots degree end_slopes"),
    "smoothing_spline": (SmoothingSpline, "df"),
    "penalized_spline": (PenalizedSpline, "df segments"),
    "loess": (Loess, "span degree"),
    "running_lines": (RunningLines, "span"),
    "running_median": (RunningMedian, "span"),
    # A user's own model, of which only the size and the names are kept
    "custom_model": (EMModel, "nobs start_params"),
    "custom_results": (EMResults, f"{_RESULTS} _space _is_numerical _differences_e_step"),
    "parameter_space": (Space, "parameters lower upper centre unit"),
}

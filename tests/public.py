"""The one list of what is public. The site's reference and the checks of the docstrings are made from it.

A name that is not here is internal, whether or not it has an underscore.
"""

import inspect
import pkgutil
import re
from dataclasses import dataclass, is_dataclass
from typing import Any

import emstats as em

# A star marks a model or a statistical method, which must have References.
# A class that users get but never call is given as module:name.
SECTIONS = {
    "Models": """MixtureRegression* CensoredRegression* GaussianMixture* MultivariateNormal* LatentClass*
        GrowthMixture* RandomEffects* GAM*""",
    "Results": """results.base:Results models.regression.results:MixtureRegressionResults
        models.regression.categorical:CategoricalResults models.regression.penalized.results:PenalizedResults
        models.multivariate.results:GaussianMixtureResults models.latent_class.results:LatentClassResults
        models.growth.results:GrowthMixtureResults models.random_effects.results:RandomEffectsResults
        models.gam.results:GAMResults stepwise.results:ThreeStepResults""",
    "Choosing and comparing": """select_components* selection.outcome:Selection compare* bootstrap_lrt*
        selection.lrt:BootstrapLRT""",
    "After the fit": """table results.paper:ResultsTable results.margins:Margins
        results.effects:MarginalEffects results.prediction:PredictionResults
        results.prediction:PredictionBands models.mixture.classification:Classification three_step* load""",
    "Censored responses": "Surv Interval Tobit",
    "Plots": """graphics.plot_components graphics.plot_convergence graphics.plot_criteria
        graphics.plot_density graphics.plot_ellipses graphics.plot_margins graphics.plot_partial_effects
        graphics.plot_path graphics.plot_profiles graphics.plot_qq* graphics.plot_random_effects
        graphics.plot_rootogram* graphics.plot_survival* graphics.plot_trajectories""",
    "Data sets": "datasets.load datasets.names datasets.describe",
    "Extending": "EMModel* families.Family families.Outcome families.Terms",
    "Errors": "DataError FitError",
}

# Methods and attributes, by the name of the class that brings them. Its subclasses have them too.
MEMBERS = {
    "Model": "fit* loglike score hessian",
    "FormulaModel": "from_formula",
    "MixtureModel": "fit_constrained",
    "Regularizable": "fit_regularized*",
    "EMModel": """start_params nobs bounds e_step m_step q loglikeobs complete_score complete_information
        score_variance random_start resample""",
    "Results": """model params bse tvalues pvalues conf_int cov_params cov_type t_test wald_test* llf nobs
        k_params aic bic df_model df_resid missing_information bootstrap_params converged history starts
        mle_retvals f_test wald_test_terms loglike_obs summary summary2 summary_frame plot save
        remove_data""",
    "TabularResults": """fittedvalues resid resid_pearson llnull predict get_prediction margins* get_margeff*
        quantile_residuals* simulate""",
    "MixtureResults": """n_components proportions posterior labels group_posterior group_labels icl entropy
        predict_proba classification* elbo* kl""",
    "MixtureRegressionResults": "coef",
    "CategoricalResults": "levels",
    "PenalizedResults": "alpha path penalty_scale",
    "GaussianMixtureResults": "coef means covariances impute",
    "LatentClassResults": "item_probabilities means goodness_of_fit* bivariate_residuals*",
    "GrowthMixtureResults": "coef cov_re random_effects predict_effects forecast",
    "RandomEffectsResults": "fe_params cov_re random_effects random_effects_sd icc reml",
    "GAMResults": "deviance scale edf smooth_tests partial_effects",
    "ThreeStepResults": "n_components coef equality errors predict",
    "Selection": "table best results criterion errors reasons plot",
    "BootstrapLRT": "statistic pvalue n_failed replicates",
    "PredictionResults": "predicted_mean se_mean conf_int summary_frame",
    "PredictionBands": "predicted se conf_int summary_frame",
    "Margins": "effects bse plot",
    "MarginalEffects": "margeff margeff_se margeff_cov",
    "Effects": "tvalues pvalues cov_params conf_int summary_frame summary",
    "ResultsTable": "as_text as_html as_latex as_csv",
    "Classification": "table average_posterior errors error_rate entropy summary",
    "Family": """name scale links support extras real_extras predictors has_plain_mean width_units cost
        can_be_censored most_levels remedy why_infinite terms information draw log_tails edge cdf_terms
        range_terms mean variance start_predictor start_squares start_extras log_width read_response
        for_response""",
    "Outcome": "y trials censored lower upper",
    "Terms": "value first second",
}


def sections_of(thing):
    """The text under each numpydoc heading of a docstring. What comes before the first is under ""."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", (inspect.getdoc(thing) or "") + "\n", flags=re.M)
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def fields_of(section):
    """The type and the description of each name in a section such as Parameters."""
    found = re.findall(r"^(\S.*?)(?: : (.*))?\n((?: +.*\n|\n)*)", section, flags=re.M)
    return {
        name.strip("\\* "): (kind, inspect.cleandoc("\n" + text))
        for names, kind, text in found
        for name in names.split(",")
    }


@dataclass(frozen=True)
class Entry:
    """A public class, function or method."""

    module: str
    name: str
    value: Any
    needs_references: bool
    is_called: bool = True

    def _members(self):
        owners = reversed(self.value.__mro__) if inspect.isclass(self.value) else ()
        words = [word for owner in owners for word in MEMBERS.get(owner.__name__, "").split()]
        return {word.rstrip("*"): word.endswith("*") for word in words}

    @property
    def methods(self):
        return [
            Entry(self.module, f"{self.name}.{name}", getattr(self.value, name), is_starred)
            for name, is_starred in self._members().items()
            if inspect.isfunction(value := getattr(self.value, name, None)) or inspect.ismethod(value)
        ]

    @property
    def attributes(self):
        """The type and description of each: from the nearest class that lists it or documents it in place."""
        methods = {method.name.split(".")[1] for method in self.methods}
        found = {name: ("", "") for name in self._members() if name not in methods}
        for owner in reversed(self.value.__mro__) if found else ():
            sections = sections_of(owner)
            # The fields of a dataclass are its arguments.
            arguments = sections.get("Parameters", "") * is_dataclass(owner)
            listed = fields_of(arguments + sections.get("Attributes", ""))
            for name in found:
                if name in listed:
                    found[name] = listed[name]
                elif hasattr(own := vars(owner).get(name), "__get__") and own.__doc__:
                    found[name] = (found[name][0], inspect.cleandoc(own.__doc__))
        return found


def _entry(word):
    path = f"emstats.{word.rstrip('*')}"
    module, name = re.fullmatch(r"(.*)[.:](\w+)", path).groups()
    value = getattr(em if module == "emstats" else pkgutil.resolve_name(module), name)
    return Entry(module, name, value, word.endswith("*"), is_called=":" not in word)


BY_SECTION = {title: [_entry(word) for word in words.split()] for title, words in SECTIONS.items()}
ENTRIES = [entry for entries in BY_SECTION.values() for entry in entries]

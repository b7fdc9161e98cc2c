"""The public regression models."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError, checked_options
from emstats.families import Family, checks
from emstats.families.registry import read_families
from emstats.formula.data import Rows
from emstats.formula.response import Response
from emstats.inference.parameters import LogLinear
from emstats.limits import MAX_PARAMETERS
from emstats.models.base import Setup
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.coordinates import fitting_setup
from emstats.models.glm.layout import Layout, covariate_columns
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.models.regression.penalized.model import Regularizable
from emstats.models.regression.predictive import Predictive
from emstats.models.regression.recording import record_like
from emstats.models.regression.results import MixtureRegressionResults
from emstats.results.base import Facts


def _most_trials(block: Block) -> float:
    """The largest number of binomial trials in one unit."""
    return float(block.to_units(block.columns.get("trials", np.ones(block.n_rows))).max(initial=0))


class MixtureRegression(Regularizable, MixtureModel):
    """A finite mixture of regressions: each row, or group, follows one of K regressions.

    Usually built by `from_formula`, where `membership` and `shared` are formulas such as ``"~ z"``
    and per-row options may be column names.

    Parameters
    ----------
    endog : array_like
        The response; successes and failures in two columns for a binomial; or the value of
        `Surv`, `Interval` or `Tobit`.
    exog : array_like, optional
        The design matrix, to which no constant is added. By default, a constant alone.
    n_components : int, optional
        K. By default 2, or the length of a list of families.
    family : str, statsmodels family, Family, or a list with one per component
        "gaussian" (the default), "poisson", "binomial", "gamma", "negative_binomial", "student_t",
        "exponential", "weibull", "lognormal", "beta", or "zero" for a point mass at 0.
    link : str or list, optional
        "identity", "log", "logit", "probit", "cloglog" or "inverse". By default the family's own.
    membership : array_like, optional
        Covariates of the mixing proportions, a multinomial logit with component 0 as its base.
    shared : array_like, optional
        Further covariates, each with one coefficient for all components.
    groups : array_like, optional
        Labels. All rows of a group belong to one component.
    equal_scale : bool
        Whether the components have one scale, or one shape, in common.
    offset, exposure : array_like, optional
        Added to the linear predictor: the offset as it is, the exposure as its log.
    freq_weights : array_like, optional
        How many times each row occurs.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.

    Attributes
    ----------
    families : tuple of Family
        The family of each component.

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit().n_components
    2
    """

    _title = "Mixture Regression"
    _results_class = MixtureRegressionResults
    _formula_options = ("membership", "shared")
    _row_options = ("groups", "offset", "exposure", "freq_weights")
    _default_components = 2

    @checked_options
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        n_components: int | None = None,
        family: Any = None,
        link: Any = None,
        membership: Any = None,
        shared: Any = None,
        groups: Any = None,
        equal_scale: bool = False,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        if n_components is None:
            n_components = len(family) if isinstance(family, list | tuple) else self._default_components
        self._set_components(n_components)
        if not isinstance(equal_scale, bool | np.bool_):
            raise DataError(f"equal_scale must be True or False, not {equal_scale!r}.")
        self.equal_scale = bool(equal_scale)
        per_row = {"groups": groups, "offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        self.data = self._read_arrays(endog, exog, missing, membership=membership, shared=shared, **per_row)
        families = read_families(self._default_family if family is None else family, link, n_components)
        self.families = tuple(family.for_response(self.data.response) for family in families)
        recipe = self.data.recipe
        checks.check_families(self.families, [*recipe.designs, *recipe.row_options], self.equal_scale)
        self._censoring = checks.check_response(self.data, self.families)

    @property
    def _default_family(self) -> str:
        return "gaussian"

    @property
    def layout(self) -> Layout:
        return Layout.of(self.families, self.data.recipe, self.equal_scale)

    @property
    def _regression_family(self) -> Family:
        return next(family for family in self.families if family.has_predictor)

    @property
    def _has_trials(self) -> bool:
        return self._regression_family.has_trials and len(self.data.response.names) == 2

    @property
    def _probability_of(self) -> str:
        if self._regression_family.is_discrete or self._censoring.get("Uncensored") == 0:
            return "all"
        return "none" if all(family.has_predictor for family in self.families) else "zeros"

    def with_components(self, n_components: int) -> Self:
        model = super().with_components(n_components)
        if n_components != self.n_components:
            if len({family for family in self.families if family.has_predictor}) > 1:
                raise DataError("A list of unlike families fixes K. Fit each list, and use compare.")
            families = [self._regression_family] * n_components
            for k, family in enumerate(self.families):
                if not family.has_predictor and n_components > 1:
                    families[min(k, n_components - 1)] = family
            model.families = tuple(families)
        return model

    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        return covariate_columns(rows) | checks.response_columns(self.families, rows)

    def natural_mixture(self) -> tuple[Mixture, LogLinear]:
        layout, membership = self.layout, self.membership_model
        return Mixture(RegressionComponents(layout), membership), layout.parametrization(membership)

    def fitting_problem(self) -> Setup:
        layout, membership = self.layout, self.membership_model
        self._check_size(layout.n_params + membership.n_params)
        return fitting_setup(layout, membership, self.blocks(), self.endog_names)

    def _check_size(self, n_params: int) -> None:
        if not any(design.names for role, design in self.data.recipe.designs.items() if role != "membership"):
            raise DataError(
                "The formula has no terms on the right of ~. For a constant alone, write 'y ~ 1'."
            )
        if n_params > MAX_PARAMETERS:
            raise DataError(
                f"With n_components={self.n_components} the model has {n_params:,} "
                "parameters, past the limit "
                f"of {MAX_PARAMETERS:,}. Use fewer components or terms, or move terms to shared."
            )
        if self.n_components > self.n_units and "groups" in self.data.recipe.row_options:
            raise DataError(
                f"n_components={self.n_components} is more than the {self.n_units} "
                "groups. Use fewer components."
            )
        if n_params > self.nobs:
            raise DataError(
                f"Too few rows: with n_components={self.n_components} the model has "
                f"{n_params} parameters, but "
                f"there are {self.nobs:g} rows. Use fewer components or terms, or fit_regularized."
            )

    def _cautions(self) -> list[tuple[str, str]]:
        if not self._regression_family.has_trials or self.n_components == 1:
            return []
        most, needed = max(self.blocks().gather(_most_trials)), 2 * self.n_components - 1
        if most >= needed:
            return []
        message = (
            f"The model may not be identified: a mixture of {self.n_components} "
            f"binomials needs {needed} trials "
            f"in a row or group, and there are at most {most:g}. Pass groups=, or use fewer components."
        )
        return [("SpecificationWarning", message)]

    def _facts(self) -> Facts:
        fitted = dict.fromkeys(family.link.name for family in self.families if family.has_predictor)
        names = [family.name for family in self.families]
        family = ", ".join(names if len(set(names)) > 1 else names[:1])
        return [
            *super()._facts(),
            ("Family", family),
            ("Link", ", ".join(fitted)),
            *((kind, f"{count:.12g}") for kind, count in self._censoring.items()),
        ]

    def _predictive(self, fitted: tuple[Mixture, Array], rows: Rows, trials: Any = None) -> Predictive:
        if trials is None:
            trials = rows.response.values.sum(axis=0) if rows.response and self._has_trials else 1.0
        return Predictive(self.layout, *fitted, rows.matrices, rows.per_row, trials)

    def _draw_response(self, params: Array, rows: Rows, rng: np.random.Generator) -> Response:
        assert rows.response is not None
        mixture, parametrization = self.natural_mixture()
        predictive = self._predictive((mixture, parametrization.to_theta(params)), rows)
        values = predictive.draw(self._draw_labels(params, rows, rng), rng)
        return record_like(rows.response, values, self._regression_family.is_discrete, rng)


class CensoredRegression(MixtureRegression):
    """Regression for a censored response, with one component unless more are asked for.

    The response is ``Surv(time, event)``, ``Interval(lo, hi)`` or ``Tobit(y, left=0, right=None)``.
    The family is Weibull by default for `Surv`, and otherwise Gaussian. Exponential, Weibull and
    lognormal coefficients act on log time, as in R's survreg.

    Parameters
    ----------
    endog, exog, **options
        As for `MixtureRegression`.

    Examples
    --------
    >>> import emstats as em
    >>> lung = em.datasets.load("lung")
    >>> res = em.CensoredRegression.from_formula("Surv(time, status == 2) ~ age + sex", lung).fit()
    >>> list(res.params.index)
    ['Intercept', 'age', 'sex', 'sigma']
    """

    _title = "Censored Regression"
    _default_components = 1

    @property
    def _default_family(self) -> str:
        return "weibull" if self.data.response.form == "Surv" else "gaussian"

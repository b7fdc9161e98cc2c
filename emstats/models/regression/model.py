"""The public regression models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emstats._typing import TableLike
from emstats.errors import DataError, check_flag, checked_options
from emstats.families import Family, checks
from emstats.families.registry import read_families
from emstats.formula.categories import with_response_levels
from emstats.formula.censored import says_something
from emstats.formula.rows import LIMITS, Rows
from emstats.formula.tables import refuse_rows
from emstats.formula.truncation import split_limits
from emstats.models.glm.layout import Layout
from emstats.models.glm.terms import atom_log_density
from emstats.models.glm.truncation import window_block
from emstats.models.mixture.block import Block
from emstats.models.mixture.model import check_components
from emstats.models.regression.categorical import results_of
from emstats.models.regression.penalized.model import Regularizable
from emstats.models.regression.results import MixtureRegressionResults
from emstats.models.tabular.model import Endog
from emstats.records import saved


def _count_empty_groups(rows: Rows, least: float) -> int:
    """The groups with some weight and no response."""
    assert rows.response is not None and rows.grouping is not None
    lower, upper = rows.response.values
    codes, seen = rows.grouping.codes, rows.weights * says_something(lower, upper, least)
    return rows.n_groups - int(np.count_nonzero(np.bincount(codes, seen)))


def _refuse_impossible_labels(rows: Rows, families: Sequence[Family], levels: Sequence[Any]) -> None:
    columns = checks.response_columns(families, rows)
    lower, upper = columns["lower"], columns.get("upper", columns["lower"])
    has_mass = any(family.atom == 0 for family in families)
    for k, (family, level) in enumerate(zip(families, levels, strict=False)):
        impossible = (
            (rows.known_labels == k) & family.cannot_give(lower, upper, has_mass) & (rows.weights > 0)
        )
        complaint = (
            f"known_labels has {level!r} there, which is component {k}, and its {family.name} family cannot "
            "give that. List the families in the order of the sorted labels."
        )
        refuse_rows(impossible, rows.index, rows.response.label if rows.response else "y", lower, complaint)


def _can_show_atom(block: Block, layout: Layout | None) -> bool:
    return layout is not None and bool((atom_log_density(window_block(block), layout) == 0).any())


@saved("mixture_regression", empty_rows="_empty_rows", empty_groups="_empty_groups")
class MixtureRegression(Regularizable[MixtureRegressionResults]):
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
        K, the number of components. By default 2, or the length of a list of families.
    family : str, statsmodels family, Family, or a list with one per component
        "gaussian" (the default), "poisson", "binomial", "gamma", "negative_binomial", "student_t",
        "exponential", "weibull", "lognormal", "loglogistic", "inverse_gaussian", "beta", "beta_binomial",
        "truncated_poisson", "truncated_negative_binomial", "ordinal" or "multinomial"; or a point mass,
        "zero" at 0 or "cured" at infinity.
    link : str or list, optional
        "identity", "log", "logit", "probit", "cloglog" or "inverse". By default the family's own.
    membership : array_like, optional
        Covariates that predict the component, by a multinomial logit with component 0 as its base.
    shared : array_like, optional
        Further covariates, each with one coefficient for all components.
    groups : array_like, optional
        The group of each row, such as its subject. All rows of a group belong to one component.
    equal_scale : bool
        Whether the components have one scale, or one shape, in common.
    offset, exposure : array_like, optional
        Added to the linear predictor: the offset as it is, the exposure as its log.
    freq_weights : array_like, optional
        How many times each row occurs.
    sampling_weights : array_like, optional
        Inverse probabilities of selection, on any scale. With `groups`, one for each group. Standard errors
        are then robust (sandwich).
    truncate : pair, optional
        ``(lower, upper)``, if a row could enter the data only when lower < y < upper. Each end is a number,
        an array or None. The mixture is truncated as a whole, and the estimates describe the population
        before truncation.
    known_labels : array_like, optional
        The component of some rows, and missing in the rest. Its sorted values are components 0, 1, ...
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.

    Attributes
    ----------
    families : tuple of Family
        The family of each component.

    References
    ----------
    Wedel and DeSarbo (1995), A mixture likelihood approach for generalized linear models, J. Classif. 12.
    McLachlan and Peel (2000), Finite Mixture Models.

    Examples
    --------
    A musician tunes along one of two lines: one is nearly flat, and the other follows the stretch.

    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone, n_components=2).fit()
    >>> res.coef.round(2)
                     0    1
    Intercept     1.56  0.0
    stretchratio  0.22  1.0
    >>> res.proportions.round(2).tolist()
    [0.63, 0.37]
    """

    summary_title = "Mixture Regression"
    _results_class = staticmethod(results_of)
    _formula_options = ("membership", "shared")
    _row_options = (
        "groups",
        "offset",
        "exposure",
        "freq_weights",
        "sampling_weights",
        "known_labels",
        *LIMITS,
    )
    _default_components = 2
    # The criteria leave out units with no response, except in a fit that release 0.1.0 saved.
    _empty_rows: float = 0.0
    _empty_groups: int = 0

    @checked_options
    def __init__(
        self,
        endog: Endog,
        exog: TableLike | None = None,
        *,
        n_components: int | None = None,
        family: Any = None,
        link: Any = None,
        membership: ArrayLike | None = None,
        shared: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        equal_scale: bool = False,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        truncate: Sequence[Any] | None = None,
        known_labels: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        if n_components is None:
            n_components = len(family) if isinstance(family, list | tuple) else self._default_components
        self.n_components = check_components(n_components)
        self.equal_scale = check_flag("equal_scale", equal_scale)
        per_row = {
            "groups": groups,
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "sampling_weights": sampling_weights,
        }
        self.limits, own_limits = split_limits(truncate)
        per_row |= own_limits
        self.data = self._read_arrays(
            endog, exog, missing, membership=membership, shared=shared, known_labels=known_labels, **per_row
        )
        self._check_labels()
        families = read_families(self._default_family if family is None else family, link, n_components)
        if own := next((each for each in families if each.is_categorical), None):
            self.data = with_response_levels(self.data, own.name, own.has_cutpoints)
        self.families = tuple(family.for_response(self.data.response) for family in families)
        recipe = self.data.recipe
        checks.check_families(self.families, [*recipe.designs, *recipe.row_options], self.equal_scale)
        self._censoring = self._check_response()
        self._check_ranges()
        if recipe.known_levels and len(set(self.families)) > 1:
            self.data.gather(_refuse_impossible_labels, self.families, recipe.known_levels)
        if self._censoring.get("Missing responses") and self.data.n_groups:
            least = checks.least_value(self.families)
            self._empty_groups = sum(self.data.gather(_count_empty_groups, least))
        self._empty_rows = self._censoring.get("Missing responses", 0.0)
        if family is None and self._default_family == "gaussian":
            self.data.response.warn_of_default_gaussian()

    @classmethod
    def _sorted_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        limits, own_limits = split_limits(options.get("truncate"))
        return {**options, "truncate": limits, **own_limits}

    def _check_ranges(self) -> None:
        """Refuse censoring and truncation that a family cannot have, or that leave a point mass unseen."""
        atoms = [family for family in self.families if not family.has_predictor]
        if atoms and atoms[0].atom == np.inf and not self._censoring.get("Right-censored"):
            raise DataError(
                f"The cured never have the event, but no row of {self.endog_names!r} is censored on the "
                "right. Write Surv(time, event), or leave 'cured' out."
            )
        if not self.is_truncated:
            return
        for family in (own for own in self.families if own.has_predictor and not own.can_be_censored):
            raise DataError(
                f"The {family.name} family cannot be truncated, as the derivatives of its tails have no "
                "closed form. Leave truncate out, or use another family."
            )
        # Building the blocks also refuses any response outside its limits, so it is done without a mass too.
        can_show = self.blocks().gather(_can_show_atom, self.layout if atoms else None)
        if atoms and not any(can_show):
            raise DataError(
                f"Truncation keeps every row of the {atoms[0].name!r} component out of the data, so its "
                "share has no estimate. Leave it out."
            )

    @property
    def n_units(self) -> float:
        return (self.data.n_groups - self._empty_groups) or self.nobs - self._empty_rows

    @property
    def _default_family(self) -> str:
        return "gaussian"


@saved("censored_regression", empty_rows="_empty_rows", empty_groups="_empty_groups")
class CensoredRegression(MixtureRegression):
    """Regression for a censored response, with one component unless more are asked for.

    The response is ``Surv(time, event, entry=None)``, ``Interval(lo, hi)`` or
    ``Tobit(y, left=0, right=None)``.
    The family is Weibull by default for `Surv`, and otherwise Gaussian. Exponential, Weibull,
    lognormal and log-logistic coefficients act on log time, as in R's survreg.

    Parameters
    ----------
    endog : array_like
        The response: the value of `Surv`, `Interval` or `Tobit`.
    exog : array_like, optional
        The design matrix, to which no constant is added. By default, a constant alone.
    n_components : int, optional
        K, the number of components. By default 1, or the length of a list of families.
    family, link, membership, shared, groups, equal_scale, offset, exposure
        As for `MixtureRegression`.
    freq_weights, sampling_weights, truncate, known_labels, missing
        As for `MixtureRegression`.

    References
    ----------
    Tobin (1958), Estimation of relationships for limited dependent variables, Econometrica 26.
    Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, 2nd edition.

    Examples
    --------
    At the same age, women (sex 2) survive 1.47 times as long as men (sex 1).

    >>> import numpy as np
    >>> import emstats as em
    >>> lung = em.datasets.load("lung")
    >>> res = em.CensoredRegression.from_formula("Surv(time, status == 2) ~ age + sex", lung).fit()
    >>> np.exp(res.params[["age", "sex"]]).round(2).to_dict()
    {'age': 0.99, 'sex': 1.47}
    """

    summary_title = "Censored Regression"
    _default_components = 1

    @property
    def _default_family(self) -> str:
        return "weibull" if self.data.response.form == "Surv" else "gaussian"

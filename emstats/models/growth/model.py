"""The public growth mixture model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from emstats._typing import TableLike
from emstats.errors import DataError, check_choice, check_flag, checked_options
from emstats.formula.data import ModelData
from emstats.formula.reading import Formulas, read_formula
from emstats.models.growth.base import GrowthModel
from emstats.models.growth.results import GrowthMixtureResults
from emstats.models.growth.structure import COVARIANCES
from emstats.models.mixed import checks
from emstats.models.mixed.pilot import standardize
from emstats.models.mixture.model import check_components
from emstats.models.tabular.model import Endog
from emstats.records import saved


@saved("growth_mixture")
class GrowthMixture(GrowthModel[GrowthMixtureResults]):
    """A growth mixture: classes of trajectories, with subjects who vary about their class's curve.

    For subject i in class k, ``y = X beta_k + W gamma + Z b + e``, with b normal with the covariance B_k
    and e independent normal with standard deviation sigma_k. The table has one row for each visit, and
    subjects may differ in their times and their number of visits. It is fitted by maximum likelihood.

    Usually built by `from_formula`, where `re_formula`, `shared` and `membership` are formulas such as
    ``"~ time"``, and per-row options may be column names.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        X, whose coefficients differ between the classes. No constant is added. By default, a constant alone.
    groups : array_like
        The subject of each row.
    re_formula : array_like, optional
        Z, the terms with random effects. No constant is added. By default, a random intercept alone.
    n_components : int
        K, the number of classes.
    shared : array_like, optional
        W: further covariates, each with one coefficient for all classes.
    covariance : {"tied", "proportional", "full"}
        Whether the covariance B of the random effects is the same in all classes, the same up to a factor,
        or free in each.
    equal_scale : bool
        Whether the residual standard deviation, sigma, is the same in all classes.
    membership : array_like, optional
        Covariates that predict the class, by a multinomial logit with class 0 as its base. They must be
        constant within a subject.
    freq_weights : array_like, optional
        How many times each subject occurs: the same in all of its rows.
    sampling_weights : array_like, optional
        Inverse probabilities of selection, on any scale, and the same in all of a subject's rows. Standard
        errors are then robust (sandwich).
    known_labels : array_like, optional
        The class of some subjects, and missing in the rest. Its sorted values are classes 0, 1, ...
    missing : {"drop", "raise"}
        What to do with rows that have a missing value. The subject's other rows are kept.

    References
    ----------
    Verbeke and Lesaffre (1996), A linear mixed-effects model with heterogeneity in the random-effects
    population, JASA 91.
    Muthen and Shedden (1999), Finite mixture modeling with mixture outcomes using the EM algorithm,
    Biometrics 55.

    Examples
    --------
    Short of sleep, one class slows by 14 milliseconds a day and the other by 4.

    >>> import emstats as em
    >>> sleep = em.datasets.load("sleepstudy")
    >>> model = em.GrowthMixture.from_formula("Reaction ~ Days", sleep, groups="Subject")
    >>> model.fit(n_starts=5).coef.round(1)
                   0      1
    Intercept  251.2  251.7
    Days        14.1    3.8
    """

    summary_title = "Growth Mixture"
    _results_class = GrowthMixtureResults
    _formula_options = ("re_formula", "shared", "membership")
    _default_formulas: ClassVar[Mapping[str, str]] = {"re_formula": "~ 1"}
    _row_options = ("groups", "freq_weights", "sampling_weights", "known_labels")

    @checked_options
    def __init__(
        self,
        endog: Endog,
        exog: TableLike | None = None,
        *,
        groups: ArrayLike | None = None,
        re_formula: ArrayLike | None = None,
        n_components: int = 2,
        shared: ArrayLike | None = None,
        covariance: str = "tied",
        equal_scale: bool = True,
        membership: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        known_labels: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        self.n_components = check_components(n_components)
        self.covariance = check_choice("covariance", covariance, COVARIANCES)
        self.equal_scale = check_flag("equal_scale", equal_scale)
        designs = {
            "re_formula": checks.unless_default(re_formula),
            "shared": shared,
            "membership": membership,
        }
        per_row = {
            "groups": groups,
            "freq_weights": freq_weights,
            "sampling_weights": sampling_weights,
            "known_labels": known_labels,
        }
        self.data = checks.with_random_design(self._read_arrays(endog, exog, missing, **designs, **per_row))
        present, weights = self.data, self.data.rows.weights
        if not weights.all():
            present = replace(present, rows=present.rows.take(np.flatnonzero(weights)))
        checks.check_data(present, "GrowthMixture")
        if not self.exog_names:
            raise DataError(
                "The formula has no terms on the right of ~, so the classes have no curves. Write 'y ~ time'."
            )
        self._check_labels()
        self._count_subjects()
        self._subjects(self.data.rows)
        self.pilot = standardize(present, reml=False)[1]

    @staticmethod
    def _read_table(
        formulas: Formulas, data: Any, visible: Any, row_options: Any, *selection: Any
    ) -> ModelData:  # type: ignore[override]
        checks.refuse_bars(formulas, row_options.get("groups"))
        return read_formula(formulas, data, visible, row_options, *selection)

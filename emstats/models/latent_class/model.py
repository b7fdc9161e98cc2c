"""The public latent class model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emstats.engine.blocks import total
from emstats.errors import DataError, checked_options
from emstats.formula.recipe import ResponseForm
from emstats.formula.rows import Rows
from emstats.models.latent_class.base import ClassModel
from emstats.models.latent_class.indicators import Indicator, choose_indicators, indicator_columns
from emstats.models.latent_class.results import LatentClassResults
from emstats.models.mixture.model import check_components
from emstats.models.tabular.model import Endog
from emstats.records import saved


def _checked_gaps(rows: Rows, indicators: Sequence[Indicator]) -> tuple[float, float]:
    """The weight of the rows with no indicator and of the gaps in the others, if all values are possible."""
    assert rows.response is not None
    if any(each.family for each in indicators):
        indicator_columns(indicators, rows)
    gaps = np.isnan(rows.response.values).sum(axis=0)
    is_empty = gaps == len(indicators)
    return float(rows.counts @ is_empty), float(rows.counts @ (gaps * ~is_empty))


@saved("latent_class")
class LatentClass(ClassModel[LatentClassResults]):
    """Latent class analysis: K classes, within each of which the indicators are independent.

    Build it from a table of indicators, or by `from_formula` with a formula such as ``"a + b + c ~ 1"``.
    There `membership` is a formula too, and per-row options may be column names.

    Parameters
    ----------
    endog : pandas.DataFrame or array_like
        One column for each indicator. A row with missing answers contributes those that it has. A row
        with no answers is kept, but does not count in `nobs`.
    n_components : int
        K, the number of classes.
    family : str, Family or mapping, optional
        "categorical", or a family such as "gaussian" or "poisson": one for all indicators, or by column.
        By default text, booleans, categoricals and whole numbers with at most 10 values are categorical,
        and other numbers Gaussian.
    membership : array_like, optional
        Covariates that predict the class, by a multinomial logit with class 0 as its base.
    freq_weights : array_like, optional
        How many times each row occurs.
    sampling_weights : array_like, optional
        Inverse probabilities of selection, on any scale. Standard errors are then robust (sandwich).
    known_labels : array_like, optional
        The class of some rows, and missing in the rest. Its sorted values are classes 0, 1, ...
    missing : {"drop", "raise"}
        What to do with rows that lack a covariate or a weight.

    References
    ----------
    Lazarsfeld and Henry (1968), Latent Structure Analysis.
    Goodman (1974), Exploratory latent structure analysis using both identifiable and unidentifiable
    models, Biometrika 61.

    Examples
    --------
    Three votes split the US House of Representatives into two blocs. These are their chances of a yes.

    >>> import emstats as em
    >>> votes = em.datasets.load("housevotes")
    >>> res = em.LatentClass.from_formula("budget + fee_freeze + el_salvador ~ 1", votes).fit()
    >>> res.item_probabilities.xs("y", level="level").round(2)
    component       0     1
    item
    budget       0.94  0.15
    fee_freeze   0.02  0.93
    el_salvador  0.13  0.97
    """

    summary_title = "Latent Class"
    _results_class = LatentClassResults
    _formula_options = ("membership",)
    _row_options = ("freq_weights", "sampling_weights", "known_labels")
    _response_form = ResponseForm(may_be_missing=True, may_have_levels=True)

    @checked_options
    def __init__(
        self,
        endog: Endog,
        *,
        n_components: int = 2,
        family: Any = None,
        membership: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        known_labels: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        self.n_components = check_components(n_components)
        per_row = {
            "freq_weights": freq_weights,
            "sampling_weights": sampling_weights,
            "known_labels": known_labels,
        }
        self.data = self._read_arrays(endog, None, missing, membership=membership, **per_row)
        if self.exog_names != ["Intercept"]:
            raise DataError(
                "The right of ~ must be 1, as in 'a + b + c ~ 1'. Covariates of the classes go in "
                "membership='~ x', or in three_step."
            )
        self._check_labels()
        self.indicators = choose_indicators(self.data, family)
        self.n_empty, self.n_gaps = total(self.data.gather(_checked_gaps, self.indicators))

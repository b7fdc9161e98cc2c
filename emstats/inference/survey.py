"""A survey's strata, clusters and finite populations, and the variance of a total under them.

References
----------
Binder (1983), On the variances of asymptotically normal estimators from complex surveys, Int. Stat. Rev. 51.
Korn and Graubard (1990), Simultaneous testing of regression coefficients with complex survey data,
Am. Stat. 44.
Wedel, ter Hofstede and Steenkamp (1998), Mixture model analysis of complex samples, J. Classif. 15.
"""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.errors import DataError, list_names, warn
from emstats.formula.data import ModelData
from emstats.formula.doubts import check_groups
from emstats.formula.tables import as_numbers, is_missing, refuse_rows, shown

# With fewer degrees of freedom, normal intervals are over 4% shorter than Student's.
_FEW_DF = 30
# Proportional allocation is rounded to whole units, so its rates differ a little.
_ALIKE = 0.2
FPC_VARIES = "but fpc is the size of one population."
GROUP_SPANS = "a group must lie inside one stratum and one sampling unit."


def adjusted_wald(chi2: float, count: int, df: float) -> tuple[float, float, float]:
    """The F of a Wald test of `count` hypotheses, its denominator's degrees of freedom, and its p-value.

    A covariance with `df` degrees of freedom can test no more hypotheses than that.
    """
    if (spare := df - count + 1) <= 0:
        return np.nan, 0.0, np.nan
    statistic = chi2 * spare / (df * count)
    return statistic, spare, float(scipy.special.fdtrc(count, spare, statistic))


@dataclass(frozen=True)
class Strata:
    """The strata that a fit's rows lie in, by their primary sampling units (PSUs).

    Attributes
    ----------
    sizes, fractions : numpy.ndarray
        For each stratum, its PSUs in the whole sample, and their share of those in its population.
    present : numpy.ndarray
        For each stratum, its PSUs that have any weight in the fit.
    """

    sizes: Array
    fractions: Array
    present: Array

    @classmethod
    def checked(
        cls,
        sizes: Array,
        populations: Array,
        present: Array,
        labels: pd.Series | None,
        name: Any,
        is_weighted: bool,
    ) -> "Strata":
        """Refuse those that give no variance. `name` is what their `labels` were given as."""
        fractions, has_weight = sizes / populations, present > 0
        if (lonely := (sizes <= 1) & (fractions < 1) & has_weight).any():
            raise _lonely(None if labels is None else labels[lonely], name)
        if (fractions[has_weight] == 1).all():
            raise DataError(
                "fpc says that the whole population was sampled, so there is no error. Leave it out."
            )
        if present.sum() <= 1:
            raise DataError(
                "All the rows of the fit lie in one sampling unit, which gives no variance. Widen the subset."
            )
        if not is_weighted and np.ptp(fractions[has_weight]) > _ALIKE * fractions.max():
            warn(
                "SpecificationWarning",
                "By fpc the strata were sampled at different rates, but fpc gives no weights, so all rows "
                "count alike. If the model takes sampling_weights, pass each stratum's fpc over its sample's "
                "size.",
            )
        return Strata(np.maximum(sizes, 1), fractions, present)

    @property
    def factors(self) -> Array:
        """What each stratum's sum of squares is multiplied by."""
        return (1 - self.fractions) * self.sizes / np.where(self.sizes > 1, self.sizes - 1, 1.0)

    @property
    def df(self) -> float:
        """PSUs less strata, of those that have weight in the fit and were left to chance."""
        return float(np.maximum(self.present - 1, 0) @ (self.fractions < 1))

    def __str__(self) -> str:
        used = self.present > 0
        strata = f"{used.sum():,} strata" if used.sum() > 1 else "one stratum"
        finite = ", from finite populations" * bool(self.fractions[used].any())
        drawn, present = self.sizes[used].sum(), self.present.sum()
        domain = f". The {present:,.12g} with rows in this fit" if present < drawn else ", which"
        text = (
            f"The errors follow the survey's design: {drawn:,.12g} sampling units in {strata}{finite}"
            f"{domain} leave {self.df:,.12g} degrees of freedom."
        )
        return text + " With so few, normal intervals and z tests are too confident." * (self.df < _FEW_DF)


@dataclass(frozen=True)
class SurveyDesign(Strata):
    """The PSUs of units that are in memory.

    Attributes
    ----------
    psus : numpy.ndarray
        The number of each unit's PSU.
    strata, repeats : numpy.ndarray
        For each such PSU, its stratum, and how many alike it stands for.
    """

    psus: Array
    strata: Array
    repeats: Array

    def variance(self, totals: Array) -> Array:
        """That of the sum of the PSUs' `totals` (quantities, PSUs). One outside the fit has a total of 0."""
        count, factors = len(self.sizes), self.factors
        means = np.array([np.bincount(self.strata, row, count) for row in totals]) / self.sizes
        deviations = totals / np.where(self.repeats > 0, self.repeats, 1.0) - means[:, self.strata]
        outside = np.maximum(self.sizes - np.bincount(self.strata, self.repeats, count), 0)
        inside = (deviations * (factors[self.strata] * self.repeats)) @ deviations.T
        return inside + (means * (factors * outside)) @ means.T


class _Sample:
    """Every row of a model's table. Those that `subset` or a gap left out of the fit were sampled too."""

    def __init__(self, data: ModelData) -> None:
        data.require_rows("cov_type='survey'")
        self.data, self.kept = data, data.rows.kept
        if data.origin is not None and data.origin.positions is not None:
            raise DataError(
                "subset repeats rows, so they are no part of the survey's sample. Choose each row once."
            )
        if len(self.kept) < len(data.rows) + data.n_left_out:
            warn(
                "ValueWarning",
                f"A saved fit has not kept the {data.n_left_out:,} rows that subset or gaps left out, so the "
                "rest of the design is not known, and the errors may be too small. Build the model again "
                "from the whole table.",
            )
        weights = self.option("sampling_weights")
        self.is_in = np.ones(len(self.kept), dtype=bool) if weights is None else ~is_missing(weights)

    def _whole(self, column: pd.Series) -> pd.Series:
        if len(column) == len(self.kept):
            return column.reset_index(drop=True)
        return column.set_axis(np.flatnonzero(self.kept)).reindex(range(len(self.kept)))

    def option(self, name: str) -> pd.Series | None:
        """A per-row option of the model."""
        data = self.data
        if name not in data.rows.per_row:
            return None
        if data.origin is not None and data.origin.options is not None:
            return self._whole(data.origin.options[name])
        return self._whole(pd.Series(data.rows.per_row[name]))

    def read(self, values: Any, role: str) -> pd.Series:
        """The labels of strata or of PSUs."""
        column, name = self.data.column(values, role), values if isinstance(values, str) else role
        labels, rows = self.data.in_use(column, name), self.data.rows
        check_groups(name, pd.unique(labels))
        if rows.grouping is not None:
            rows.grouping.one_per_group(labels, rows.index, name, GROUP_SPANS)
        if len(column) < len(self.kept):
            warn(
                "ValueWarning",
                f"{role} covers only the rows of the fit, so the rest of the design is not known, and the "
                "errors may be too small. Name a column, or pass a value for every row of the table.",
            )
        return self._whole(column)

    def numbered(self, column: pd.Series | None) -> Array:
        """The numbers of some labels. A row that has none leaves the sample."""
        if column is None:
            return np.zeros(len(self.kept), dtype=np.intp)
        self.is_in &= ~is_missing(column)
        return pd.factorize(column)[0]

    def per_unit(self, values: Array) -> Array:
        grouping, values = self.data.grouping, values[self.kept]
        return values if grouping is None else values[grouping.order[grouping.starts]]


def fpc_too_small(size: float) -> str:
    return (
        f"the sample alone has {size:,.12g} sampling units in that stratum. fpc is the number of them in its "
        "population, and not a fraction."
    )


def _populations(sample: _Sample, fpc: Any, strata: Array, sizes: Array) -> Array:
    """The number of PSUs in each stratum's population. `strata` numbers those of the rows in use."""
    if fpc is None:
        return np.full(len(sizes), np.inf)
    data, role = sample.data, "cov_kwds['fpc']"
    name = fpc if isinstance(fpc, str) else role
    column = pd.Series(np.full(len(strata), fpc)) if isinstance(fpc, numbers.Real) else data.column(fpc, role)
    values, index = as_numbers(pd.Series(data.in_use(column, name)), name), data.rows.index
    populations = values[np.unique(strata, return_index=True)[1]]
    complaint = f"an earlier row of its stratum has another value, {FPC_VARIES}"
    refuse_rows(values != populations[strata], index, name, values, complaint)
    if (short := values < sizes[strata]).any():
        refuse_rows(short, index, name, values, fpc_too_small(sizes[strata][short][0]))
    return populations


def read_design(
    data: ModelData, repeats_groups: bool, strata: Any = None, psu: Any = None, fpc: Any = None
) -> SurveyDesign:
    """Without `psu`, each row or group is one. A PSU's label need be its own only within its stratum."""
    sample = _Sample(data)
    labels = None if strata is None else sample.read(strata, "cov_kwds['strata']")
    layers, groups = sample.numbered(labels), sample.option("groups")
    clusters = groups if psu is None else sample.read(psu, "cov_kwds['psu']")
    within = np.arange(len(layers)) if clusters is None else sample.numbered(clusters)
    psus = pd.factorize(layers * (len(layers) + 1) + within)[0]
    counts = sample.option("freq_weights")
    counts = (
        np.ones(len(psus)) if counts is None else np.asarray(pd.to_numeric(counts, errors="coerce"), float)
    )
    repeats, layer_of = np.zeros(psus.max() + 1), np.zeros(psus.max() + 1, dtype=np.intp)
    np.maximum.at(repeats, psus, np.nan_to_num(counts) * sample.is_in)
    layer_of[psus] = layers
    if psu is not None or (groups is not None and not repeats_groups):
        # Repeated rows lie inside their PSU.
        repeats = 1.0 * (repeats > 0)
    used, unit_psus = np.unique(sample.per_unit(psus), return_inverse=True)
    met, first, row_strata = np.unique(layers[sample.kept], return_index=True, return_inverse=True)
    sizes = np.bincount(layer_of + 1, repeats)[met + 1]
    populations = _populations(sample, fpc, row_strata, sizes)
    psu_strata = np.searchsorted(met, layer_of[used])
    is_present = np.bincount(psus[sample.kept], data.rows.weights)[used] > 0
    present = np.bincount(psu_strata, repeats[used] * is_present)
    names = None if labels is None else labels[sample.kept].iloc[first]
    checked = Strata.checked(
        sizes, populations, present, names, strata, "sampling_weights" in data.rows.per_row
    )
    return SurveyDesign(**vars(checked), psus=unit_psus, strata=psu_strata, repeats=repeats[used])


def _lonely(labels: pd.Series | None, strata: Any) -> DataError:
    if labels is None:
        return DataError("The survey has a single sampling unit. Its errors need at least two.")
    name, several = strata if isinstance(strata, str) else "cov_kwds['strata']", len(labels) > 1
    return DataError(
        f"In {name!r}, {'the strata' if several else 'the stratum'} {list_names(map(shown, labels))} "
        f"{'each have' if several else 'has'} a single sampling unit, which gives no variance. Merge it with "
        "a like stratum, or give it an fpc of 1 if it was certain to be drawn (the others' may be inf). If "
        "rows were removed from the table, pass the whole table and use subset=."
    )

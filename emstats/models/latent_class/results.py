"""The results of a latent class analysis."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, Seed
from emstats.engine.parallel import parallel_map
from emstats.engine.record import FitOptions
from emstats.errors import DataError, FitError, check_count, checked_options, warn
from emstats.families.discrete import Binomial
from emstats.formula.rows import Rows
from emstats.inference.bootstrap import replicate_seeds
from emstats.inference.parameters import SHARES
from emstats.models.latent_class import goodness
from emstats.models.latent_class.base import ClassModel
from emstats.models.latent_class.identification import NOT_IDENTIFIED
from emstats.models.latent_class.items import Items
from emstats.models.latent_class.predictive import ClassPredictive
from emstats.models.mixture.joint import JointResults
from emstats.partitioned.outputs import lazy_on_dask
from emstats.records import saved
from emstats.results.formats import Table, number
from emstats.results.predictive import Component

_REPS = 199
# Each replicate draws every row that the weights stand for.
_MOST_ROWS = 10**7


@saved("latent_class_results")
class LatentClassResults(JointResults):
    """A fitted latent class model. See `Results` and `MixtureResults` for the common attributes.

    Methods take new rows as their first argument: a table with the formula's columns or, for a model built
    from a table of indicators, such a table. Predictions are the probability of each level of a categorical
    indicator, and the mean of any other. Where a method needs just one, name it as in
    ``response="prob(a,yes)"``.

    Attributes
    ----------
    item_probabilities : pandas.DataFrame
        The probability of each level of each categorical indicator (rows) in each class (columns).
    means : pandas.DataFrame
        The mean of each indicator that is not categorical (columns) in each class (rows).

    Examples
    --------
    The classes are found without the party, and mostly agree with it.

    >>> import emstats as em
    >>> votes = em.datasets.load("housevotes")
    >>> res = em.LatentClass.from_formula("budget + fee_freeze + el_salvador ~ 1", votes).fit()
    >>> res.posterior.groupby(votes["party"]).mean().round(2)
                   0     1
    party
    democrat    0.90  0.10
    republican  0.04  0.96
    """

    model: ClassModel

    @cached_property
    def _targets(self) -> list[tuple[int, float | None, Array]]:
        """For each level, and each other indicator: its column, any code, and its places in `params`."""
        places = self.model.natural_mixture()[1].places
        return [
            (column, code, at)
            for column, indicator in enumerate(self.model.indicators)
            for code, at in zip(indicator.codes or [None], places[column].T, strict=False)
        ]

    @cached_property
    def _profiles(self) -> list[Array | Component]:
        """Each indicator's probabilities by class, or its Component with a row for each class."""
        (mixture, theta), places = self._fitted, self.model.natural_mixture()[1].places
        classes = mixture.components
        others = iter(
            each.component(theta[at]) for each, at in zip(classes.measures, classes.places, strict=True)
        )
        pairs = zip(self.model.indicators, places, strict=True)
        return [next(others) if each.family else self.estimate.params[at] for each, at in pairs]

    @property
    def response_names(self) -> list[str]:
        return [self.estimate.parameters[at[0]].label for _, _, at in self._targets]

    def _column(self, response: str | None) -> int:
        """An indicator's own name stands for its mean, or for the second of two levels."""
        for each in self.model.indicators:
            if response == each.name and len(each.levels) <= 2:
                response = each.labels[0 if each.family else 1]
        return super()._column(response)

    @property
    def natural_plot(self) -> str:
        return "profiles"

    @property
    def item_probabilities(self) -> pd.DataFrame:
        pairs = [(each.name, level) for each in self.model.indicators for level in each.levels]
        columns = [pd.Index([pair[j] for pair in pairs], dtype=object, tupleize_cols=False) for j in (0, 1)]
        table = self.estimate.params[self.model.natural_mixture()[1].levels].T
        index = pd.MultiIndex.from_arrays(columns, names=["item", "level"])
        return pd.DataFrame(table, index).rename_axis(columns="component")

    @property
    def means(self) -> pd.DataFrame:
        names = [each.name for each in self.model.indicators]
        table = {
            names[column]: self.estimate.params[at] for column, code, at in self._targets if code is None
        }
        return pd.DataFrame(table, pd.RangeIndex(self.n_components, name="component"))

    @property
    def _is_scale(self) -> Array:
        is_scale = np.zeros(len(self._names), dtype=bool)
        for each, places in zip(self.model.indicators, self.model.natural_mixture()[1].places, strict=True):
            is_scale[places[:, 1:]] = each.family is not None
        return is_scale

    @property
    def _n_location_params(self) -> float:
        extras = sum(len(each.family.extras) for each in self.model.indicators if each.family)
        return self.k_params - self.n_components * extras

    @property
    def degeneracy(self) -> str | None:
        return "not identified" if self._is_unidentified and self.converged else super().degeneracy

    @property
    def _is_unidentified(self) -> bool:
        return any(note.startswith(NOT_IDENTIFIED) for note in self.estimate.notes)

    def _mean(self, rows: Rows) -> Array:
        return np.array([self.estimate.params[at] for _, _, at in self._targets]) @ self._prior(rows)

    @cached_property
    @lazy_on_dask()
    def resid(self) -> Labelled:
        rows = self._rows(None, {})
        observed = [self.distribution(rows, column).observed()[0] for column in range(len(self._targets))]
        return np.transpose(observed) - self.fittedvalues

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> ClassPredictive:
        column, code, places = self._targets[column]
        if code is not None:
            logits = scipy.special.logit(np.clip(self.estimate.params[places], 1e-300, 1 - 1e-16))
            profile = Component(Binomial(), logits, [])
        else:
            profile = cast(Component, self._profiles[column])
        ones = np.ones(len(rows))
        return ClassPredictive(
            components=[
                Component(profile.family, eta * ones, [extra[k : k + 1] for extra in profile.extras])
                for k, eta in enumerate(profile.eta)
            ],
            column=column,
            code=code,
            design=ones[None],
            places=[{0: at} for at in places[:, None]],
            indicators=self.model.indicators,
            profiles=self._profiles,
            **self._mixing(rows),
        )

    def _as_responses(self, rows: Rows, values: Array) -> Labelled:
        names = [each.name for each in self.model.indicators]
        columns = dict(zip(names, self.model.data.response.columns(values).values(), strict=True))
        for each in self.model.indicators:
            is_whole = each.family.is_discrete if each.family else all(type(v) is int for v in each.levels)
            if is_whole and columns[each.name].dtype.kind == "f":
                columns[each.name] = columns[each.name].astype(np.int64)
        table = pd.DataFrame(columns)
        if not rows.labelled:
            return rows.label(table.to_numpy())
        # Incomplete new rows come back as gaps.
        places = rows.label(np.arange(len(rows)))
        return table.reindex(np.asarray(places)).set_axis(cast(pd.Series, places).index)

    @checked_options
    def goodness_of_fit(
        self,
        reps: int | None = None,
        rng: Seed = 0,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """Test whether the model reproduces the counts of the patterns of answers, in the complete rows.

        Parameters
        ----------
        reps : int, optional
            The replicates of a parametric bootstrap for the p-values, or 0 for the chi-squared
            distribution. By default 199 where that distribution does not hold: if the table is sparse by
            Cochran's rule, the model is not identified, or the fit also used incomplete rows, covariates or
            known labels.
        rng : int or numpy.random.Generator
            The seed.
        n_jobs, progress
            As for `fit`.

        Returns
        -------
        pandas.Series
            ``g2`` (the likelihood-ratio statistic), ``chi2`` (Pearson's), ``df``, ``g2_pvalue``,
            ``chi2_pvalue``, ``nobs`` (the complete rows), and ``reps``, the replicates behind the p-values.

        References
        ----------
        Langeheine, Pannekoek and van de Pol (1996), Bootstrapping goodness-of-fit measures in categorical
        data analysis, Sociol. Methods Res. 24.
        """
        model, options = self.model, FitOptions(rng=rng, n_jobs=n_jobs, progress=progress)
        for other in (each for each in model.indicators if each.family):
            raise DataError(
                f"goodness_of_fit tests a table of categorical indicators, and {other.name!r} is not one. "
                "Use bivariate_residuals, or make its family 'categorical'."
            )
        if (table := goodness.AnswerTable.of(model, self.estimate.params)) is None:
            raise DataError(
                "No row has every indicator, so there is no table to test. Use bivariate_residuals."
            )
        membership = model.membership_model
        df = float(min(table.n_cells, 10**300) - self.n_components * (table.items.n_free + 1))
        df += len(self.estimate.record.theta) - self.k_params
        is_regular = not (table.is_sparse or model.n_gaps or membership.names or membership.n_labelled)
        is_regular = is_regular and not (df > 0 and self._is_unidentified)
        count = _REPS * (not is_regular) if reps is None else check_count("reps", reps, least=0)
        statistics = table.statistics
        pvalues = scipy.stats.chi2.sf(statistics, df) if not count and df > 0 else np.full(2, np.nan)
        if model.has_sampling_weights or self.cov_type == "survey":
            count, pvalues = 0, np.full(2, np.nan)
            warn(
                "ValueWarning",
                "There are no p-values, as they would take the survey for a simple random sample. Read the "
                "statistics as descriptions.",
            )
        replicates = self._replicates(count, options, reps is None) if count else np.empty((0, 2))
        if len(replicates):
            pvalues = (1 + (replicates >= statistics - 1e-6).sum(axis=0)) / (1 + len(replicates))
        names = ["g2", "chi2", "df", "g2_pvalue", "chi2_pvalue", "nobs", "reps"]
        return pd.Series(
            [*statistics, df, *pvalues, table.patterns.unit_counts.sum(), len(replicates)], names
        )

    def _replicates(self, count: int, options: FitOptions, is_optional: bool) -> Array:
        """The two statistics of simulated data sets, each fitted from the estimate."""
        data = self.model.data
        if (
            not self.model.rows_in_memory
            or (data.rows.weights % 1).any()
            or data.nobs > max(len(data.rows), _MOST_ROWS)
        ):
            reason = (
                "The bootstrap needs the rows in memory, and any freq_weights to be whole numbers that sum "
                f"to at most {_MOST_ROWS:,}."
            )
            if not is_optional:
                raise DataError(f"{reason} For p-values from the chi-squared distribution, pass reps=0.")
            warn(
                "ValueWarning",
                f"There are no p-values, as the chi-squared distribution does not hold. {reason}",
            )
            return np.empty((0, 2))
        given = self.estimate.options
        rows, refit = (
            self.model.data.rows.repeated(),
            FitOptions(progress=False, prior=given.prior, constraints=given.constraints),
        )

        def replicate(seed: int) -> Array | None:
            response = self.distribution(rows).replicate(np.random.default_rng(seed))
            model = self.model.with_rows(replace(rows, response=response))
            try:
                setup, record = model.search_maximum(refit, self.estimate.params)
            except (DataError, FitError):
                return None
            table = goodness.AnswerTable.of(model, setup.parametrization.to_params(record.theta))
            return table and table.statistics

        seeds = replicate_seeds(options.rng, count)
        drawn = parallel_map(replicate, seeds, options.n_jobs, options.progress, "Goodness of fit")
        statistics = np.array([each for each in drawn if each is not None]).reshape(-1, 2)
        if (failed := count - len(statistics)) > 0.1 * count:
            warn("ConvergenceWarning", f"{failed} of {count} replicates had no valid fit and were left out.")
        return statistics

    @np.errstate(divide="ignore")
    def bivariate_residuals(self) -> pd.DataFrame:
        """Find pairs of indicators that still depend on each other within a class.

        The residual of a pair is Pearson's statistic for its two-way table, in the rows that have both,
        divided by the degrees of freedom. A large one shows dependence. It is not a chi-squared test: if the
        model is right it is mostly well below 1. An indicator that is not categorical is cut at its fitted
        quartiles, and its expected tables are scaled to the observed margins.

        Returns
        -------
        pandas.DataFrame
            Indicators by indicators, with NaN on the diagonal and for two that are never seen together.

        References
        ----------
        Oberski, van Kollenburg and Vermunt (2013), A Monte Carlo evaluation of three methods to detect
        local dependence in binary data latent class models, Adv. Data Anal. Classif. 7.
        """
        (mixture, theta), indicators = self._fitted, self.model.indicators
        shares = [profile for profile in self._profiles if not isinstance(profile, Component)]
        blocks = self.model.blocks()
        cuts: list[Array] = []
        for target, (column, _, _) in enumerate(self._targets):
            if not isinstance(profile := self._profiles[column], Component):
                continue
            own = self._quartiles(target)
            cuts.append(
                own if profile.family.is_discrete else goodness.between_values(blocks, len(cuts), own)
            )
            below = profile.family.tails(cuts[-1][:, None], profile.eta, profile.extras)[0]
            shares.append(np.diff(below, axis=0, prepend=0, append=1).T)
        bins = Items([own.shape[1] for own in shares])
        counts, sizes = blocks.reduce(goodness.pair_tables, mixture, theta, cuts, bins)
        residuals = goodness.pair_residuals(counts, sizes, np.hstack(shares), bins, len(shares) - len(cuts))
        order = [each.name for each in sorted(indicators, key=lambda each: each.family is not None)]
        names = [each.name for each in indicators]
        return pd.DataFrame(residuals, order, order).loc[names, names]

    def _quartiles(self, target: int) -> Array:
        """The distinct ones of an indicator over all classes. A count may have fewer than three."""
        designs = self.model.data.recipe.designs
        matrices = {role: np.zeros((len(design.names), 1)) for role, design in designs.items()}
        row = Rows(matrices, {}, pd.RangeIndex(1), np.ones(1, dtype=bool), False)
        margin = replace(self.distribution(row, target), prior=self.proportions.to_numpy()[:, None])
        cuts = np.unique([margin.quantile(share) for share in (0.25, 0.5, 0.75)])
        # Nothing lies above a binomial's 1.
        return np.zeros(1) if margin.families[0].has_trials else cuts

    def _tables(self, alpha: float) -> list[Table]:
        """The indicators by classes, and below them any membership coefficients."""

        params, errors, lost = self.estimate.params, self.bse.to_numpy(), self._covariance.lost

        def cell(j: Any) -> str:
            shown = "{:.3f}".format if self._kinds[j] in SHARES else lambda value: number(value, 3)
            error = "bound" if lost.get(self._names[j]) == "boundary" else shown(errors[j])
            return f"{shown(params[j])} ({error})"

        parametrization = self.model.natural_mixture()[1]
        shares = np.flatnonzero(self._kinds == "proportion")
        rows = [["share", *(map(cell, shares) if len(shares) else map("{:.3f}".format, self.proportions))]]
        for each, places, levels in zip(
            self.model.indicators, parametrization.places, self.model.data.response.column_levels, strict=True
        ):
            labels = [f"{each.name} = {level}" for level in each.levels]
            if each.family:
                name = each.name if levels is None else f"{each.name} = {levels[1]}"
                labels = [f"{name}: {part}" for part in (f"{each.family.name} mean", *each.family.extras)]
            rows += [[label, *map(cell, at)] for label, at in zip(labels, places.T, strict=True)]
        tables = [Table(["estimate (std err)", *(f"Class {k}" for k in range(self.n_components))], rows)]
        for table in super()._tables(alpha)[1:]:
            coefficients = [row for row in table.rows if row[0].startswith("membership.")]
            tables += [replace(table, rows=coefficients)] * bool(coefficients)
        return tables

    def _notes(self) -> list[str]:
        notes, lost = super()._notes(), self._covariance.lost
        if any(lost.get(name) == "boundary" for name in np.array(self._names)[self._kinds == "probability"]):
            notes.append(
                "A probability marked (bound) is 0 or 1, on the boundary of its range, and has no standard "
                "error. The other errors hold it fixed. fit(prior='weak') keeps probabilities inside."
            )
        if self.model.n_empty:
            notes.append("Rows with no response carry no information, and do not count as observations.")
        return notes

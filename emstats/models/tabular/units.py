"""How a fit reads rows, its own or new ones, and the log-likelihood of their units."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.engine.record import FitOptions
from emstats.engine.threads import single_threaded_blas
from emstats.errors import (
    DataError,
    UnavailableError,
    checked_options,
    silenced,
    warn,
)
from emstats.formula.arrays import read_new, with_known_response
from emstats.formula.grouping import Grouping
from emstats.formula.rows import LIMITS, Rows
from emstats.inference.estimators import CovarianceRequest
from emstats.models.tabular.effects import EffectsResults
from emstats.partitioned import is_dask
from emstats.partitioned.outputs import lazy_on_dask


class UnitResults(EffectsResults):
    """A fit that can read and score the independent units of a table: its rows, or its groups."""

    per_row_attributes: ClassVar[tuple[str, ...]] = (
        "posterior",
        "labels",
        "group_posterior",
        "fittedvalues",
        "resid",
        "resid_pearson",
    )

    def _rows(
        self,
        exog: TableLike | None,
        given: dict[str, Any],
        with_response: bool = False,
        grouped: bool = False,
    ) -> Rows:
        """The model's own rows, or new ones read as they were."""
        passed, recipe = [name for name, value in given.items() if value is not None], self.model.data.recipe
        if exog is None and not passed:
            self.model.data.require_rows("Without new rows as its first argument, this method")
            return self.model.data.rows
        if exog is None and (recipe.formula is not None or recipe.designs["exog"].names != ("Intercept",)):
            raise DataError(
                f"Options such as {passed[0]} belong to new rows: pass those as the first argument."
            )
        options = ["offset", "exposure", *(["groups"] if grouped else [])]
        options += LIMITS if grouped or with_response else ()
        if (
            grouped
            and with_response
            and "groups" in recipe.row_options
            and not self.model.weights_repeat_groups
        ):
            # A row's weight repeats it within its group, and so moves the group's posterior.
            options.append("freq_weights")
        if with_response and given.get("known_labels") is not None:
            # Only when asked for: rows that test a classifier hold the very labels that it must not see.
            options.append("known_labels")
        rows = read_new(recipe, exog, list(recipe.designs), options, given, with_response)
        brings_more = self._has_trials or (grouped and self.model.data.response.entry is not None)
        return with_known_response(recipe, exog, given, rows) if brings_more and not with_response else rows

    @property
    def _has_trials(self) -> bool:
        """Whether the response is successes and failures, which new rows may bring too."""
        response = self.model.data.response
        return response.form is None and len(response.names) > len(self.response_names)

    def _likelihood_rows(self, data: TableLike | None, given: dict[str, Any]) -> Rows:
        return self._rows(data, given, with_response=True, grouped=True)

    @abstractmethod
    def unit_loglikes(self, rows: Rows) -> Array:
        """The log-likelihood of each row, or of each group if there are any, in rows already read."""

    def _group_index(self, rows: Rows) -> pd.Index:
        assert rows.grouping is not None
        recipe = self.model.data.recipe
        return pd.Index(
            rows.grouping.labels, name=recipe.row_options["groups"] or recipe.series_names.get("groups")
        )

    def _group_loglikes(self, rows: Rows) -> pd.Series:
        return pd.Series(
            self.unit_loglikes(rows) if len(rows) else [], self._group_index(rows), float, "loglike"
        )

    @lazy_on_dask()
    def _row_loglikes(self, exog: TableLike | None = None, **given: Any) -> Labelled:
        rows = self._likelihood_rows(exog, given)
        return rows.label(self.unit_loglikes(rows) if len(rows) else np.empty(0), name="loglike")

    def _by_group(self, method: Callable[[Any, Rows], Labelled]) -> Any:
        """What a method gives for the groups of the fit, wherever their rows are."""
        data = self.model.data
        if self.model.rows_in_memory:
            return method(self, data.rows)
        # The function travels to the rows, and must not take them along.
        parts = data.gather(partial(method, self.with_data(data.without_rows())))
        table = pd.concat([part for part in parts if len(part)])
        return table.loc[Grouping.of(table.index.to_numpy()).labels]

    @checked_options
    def loglike_obs(self, data: TableLike | None = None, **given: ArrayLike) -> Labelled:
        """The log-likelihood of each independent unit at the estimates: of each row, or of each group.

        New rows are read with the fit's own levels, knots and centres, so their sum measures how well it
        predicts data that it has not seen. A group in them counts as a new one. The values are not
        multiplied by the units' weights. With those, they sum to `llf` on the rows of the fit, unless
        it is by REML.

        Parameters
        ----------
        data : table or array_like, optional
            New rows, with their responses. By default, those of the fit.
        **given
            For new rows: any per-row option that is not to be read from the model's own column; and for a
            model built from arrays, `endog` and the other designs.

        Returns
        -------
        pandas.Series or numpy.ndarray
            A row with a missing value gives NaN, or is left out of its group. Of several responses, those
            that a row has are used.

        Examples
        --------
        >>> import emstats as em
        >>> tone = em.datasets.load("tone")
        >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone[::2]).fit()
        >>> len(res.loglike_obs(tone[1::2]))
        75
        """
        if "groups" not in self.model.data.recipe.row_options:
            return self._row_loglikes(data, **given)
        if is_dask(data):
            raise DataError("With groups, loglike_obs needs new rows in memory. Pass data.compute().")
        if data is None and not given:
            return self._by_group(UnitResults._group_loglikes)
        return self._group_loglikes(self._likelihood_rows(data, given))

    @cached_property
    def llnull(self) -> float:
        if not self.model.rows_in_memory and not hasattr(self.model.data, "map_rows"):
            raise UnavailableError(
                "llnull needs the rows of the fit, which were removed. Ask for it before that."
            )
        model, prior = self.model.without_covariates(), self.estimate.options.prior
        options = FitOptions(prior=prior, progress=False)
        with silenced(), single_threaded_blas():
            setup, record = model.search_maximum(options)
            llf = model.estimate_from(setup, record, options, CovarianceRequest()).llf
        if not record.converged or "thin" in record.details or record.details.get("at_floor"):
            warn(
                "ConvergenceWarning",
                "Without covariates the model has no sound maximum, so llnull is doubtful.",
            )
        return llf

"""A mixture of regressions as its fits, penalised or not, see it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.lockstep import in_lockstep
from emstats.engine.record import FitOptions, FitRecord
from emstats.errors import DataError
from emstats.families import Family, checks
from emstats.formula.rows import LIMITS, Rows
from emstats.formula.truncation import NO_LIMITS, refuse_empty, window_of, within_window
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import Parametrization
from emstats.inference.weights import light_weights
from emstats.limits import MAX_PARAMETERS
from emstats.models.base import Fit, Setup
from emstats.models.glm.advice import on_edge
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.coordinates import fitting_setup, summarize
from emstats.models.glm.cutpoints import as_reported
from emstats.models.glm.layout import Layout, covariate_columns, lacks_constant
from emstats.models.glm.truncation import TruncatedMixture
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.regression import doubts
from emstats.models.regression.empty_levels import empty_levels
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts, LikelihoodKey

# A wider design's sums cost more than the pass, and its fit may yet be refused.
_MOST_COLUMNS_AHEAD = 200


def _hash_of_limits(rows: Rows) -> int:
    assert rows.response is not None
    window = window_of(rows, NO_LIMITS, False)
    return replace(rows, response=replace(rows.response, values=np.asarray(window))).fingerprint(False)


def _has_exact_zero(rows: Rows) -> bool:
    assert rows.response is not None
    return bool(((rows.response.values == 0).all(axis=0) & (rows.weights > 0)).any())


@saved(None, "families equal_scale limits", censoring="_censoring")
class RegressionModel(MixtureModel[Fit]):
    """`limits` are the ends of `truncate` that all rows share. `_censoring` counts the rows of each kind."""

    families: tuple[Family, ...]
    equal_scale: bool
    limits: tuple[float, float] = NO_LIMITS
    _censoring: dict[str, float]

    @property
    def is_truncated(self) -> bool:
        return self.limits != NO_LIMITS or self._has_own_limits

    @property
    def _has_own_limits(self) -> bool:
        """Whether each row has its own."""
        return self.data.response.entry is not None or bool(set(LIMITS) & set(self.data.recipe.row_options))

    def window(self, rows: Rows) -> Array | None:
        is_discrete = self._regression_family.is_discrete
        if (window := window_of(rows, self.limits, is_discrete)) is not None:
            refuse_empty(window, rows, self.data.recipe, is_discrete)
        return window

    def covariate_columns(self, rows: Rows) -> dict[str, Array]:
        return covariate_columns(rows, lacks_constant(self.families, self.exog_names))

    @property
    def layout(self) -> Layout:
        return Layout.of(self.families, self.data.recipe, self.equal_scale)

    @property
    def _regression_family(self) -> Family:
        return next(family for family in self.families if family.has_predictor)

    @property
    def _probability_of(self) -> str:
        if self._regression_family.is_discrete or self._censoring.get("Uncensored") == 0:
            return "all"
        has_mass = any(family.atom == 0 for family in self.families)
        return "zeros" if has_mass and any(self.data.gather(_has_exact_zero)) else "none"

    def why_not_comparable(self, other: Self) -> str | None:
        if other.families == self.families or other._probability_of == self._probability_of:
            return None
        return (
            "One component leaves no room for the point mass, so its likelihood has a density for the zeros "
            "where the others have a probability. Which is higher would depend on the response's units."
        )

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
        columns, window = checks.response_columns(self.families, rows), self.window(rows)
        if window is not None:
            columns = within_window(rows, columns, window, self._regression_family.is_discrete)
        return self.covariate_columns(rows) | columns

    def response_levels(self, rows: Rows) -> Array:
        if not self.families[0].is_categorical:
            return super().response_levels(rows)
        return self._columns(rows)["lower"] == np.arange(len(self.data.recipe.response_levels or ()))[:, None]

    def natural_mixture(self) -> tuple[Mixture, Parametrization]:
        layout, membership = self.layout, self.membership_model
        mixture = (TruncatedMixture if self.is_truncated else Mixture)(
            RegressionComponents(layout), membership
        )
        return mixture, as_reported(layout, layout.parametrization(membership))

    def fitting_problem(self) -> Setup:
        layout, membership = self.layout, self.membership_model
        self.check_size(layout.n_params + membership.n_params)
        blocks = self.blocks()
        return fitting_setup(
            layout, membership, blocks, self.endog_names, self.is_truncated, self._summaries(blocks)
        )

    def _summaries(self, blocks: Blocks) -> tuple:
        layout, membership = self.layout, self.membership_model
        key = "summaries", *dict.fromkeys(self.families), membership.names
        return self.data.remembered(key, partial(summarize, layout, membership, blocks))

    def _check_response(self) -> dict[str, float]:
        """See `checks.check_response`. On Dask, the first sums of any fit share its pass."""
        check = partial(checks.check_response, self.data, self.families)
        if self.rows_in_memory or not 0 < len(self.layout.names) <= _MOST_COLUMNS_AHEAD:
            return check()

        def look_ahead() -> None:
            # The fit will raise it again, after the checks that explain it better.
            with suppress(Exception):
                self._summaries(self.blocks())

        tasks: list[Callable[[], Any]] = [check, look_ahead]
        return in_lockstep(lambda task: task(), tasks, False, "")[0]

    def likelihood_key(self) -> LikelihoodKey:
        """A limit that all rows share is part of the model, and one that each has is part of the data."""
        if not self._has_own_limits:
            return super().likelihood_key()
        return {**super().likelihood_key(), "truncation": sum(self.data.gather(_hash_of_limits)) % 2**64}

    def check_size(self, n_params: int) -> None:
        if not self.layout.names:
            raise DataError(
                "The formula has no terms on the right of ~. For a constant alone, write 'y ~ 1'."
            )
        several = self.n_components > 1
        subject = f"with n_components={self.n_components} the model" if several else "the model"
        remedy = "Use fewer components or terms" if several else "Use fewer terms"
        if n_params > MAX_PARAMETERS:
            raise DataError(
                f"Too many parameters: {subject} has {n_params:,}, past the limit of {MAX_PARAMETERS:,}. "
                f"{remedy}{', or move terms to shared' * several}."
            )
        if self.n_components > self.n_units and "groups" in self.data.recipe.row_options:
            raise DataError(
                f"n_components={self.n_components} is more than the {self.n_units} "
                "groups. Use fewer components."
            )
        if n_params > self.nobs:
            if len(self.layout.names) > 1:
                remedy += ", or fit_regularized"
            else:
                remedy = "Use fewer components" if several else "Add rows"
            raise DataError(
                light_weights(self.data, n_params)
                or f"Too few rows: {subject} has {n_params} parameters, but there are {self.nobs:g} rows. "
                f"{remedy}."
            )

    @property
    def _stall_advice(self) -> str:
        return on_edge(self.layout) or super()._stall_advice

    def _not_converged(self, record: FitRecord) -> str:
        if "unseen" not in record.details or record.details.get("status") == "unfinished":
            return super()._not_converged(record)
        return (
            "The fit did not converge: the likelihood was still rising as a distribution moved out of the "
            "truncation limits, and may have no maximum. Its estimates and errors are not reliable."
        )

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        problem = cast(MixtureProblem, setup.problem)
        with np.errstate(all="ignore"):
            unseen = doubts.unseen(problem, record.theta)
            messages = [unseen, doubts.short_follow_up(problem, record, self.families)]
            messages += empty_levels(problem, record.theta, self.families)
        if unseen:
            record = replace(record, details={**record.details, "unseen": unseen})
        estimate = super().estimate_from(setup, record, options, request)
        estimate = estimate.warning_of(*(("SpecificationWarning", text) for text in messages if text))
        if self.is_truncated:
            estimate = replace(estimate, notes=(*estimate.notes, doubts.TRUNCATION_NOTE))
        if self._censoring.get("Uncensored") != 0 or estimate.llf < -1e-6:
            return estimate
        message = (
            "The likelihood has no maximum, so the estimates are arbitrary: no row is uncensored, and the "
            "model can put every row inside its own range with certainty. It needs ranges that disagree."
        )
        return estimate.warning_of(("ConvergenceWarning", message))

    def _cautions(self) -> list[tuple[str, str]]:
        # Known labels of every component tell them apart.
        is_labelled = len(self.data.recipe.known_levels) == self.n_components
        messages = [
            None if is_labelled else doubts.why_not_identified(self.families, self.blocks),
            doubts.zero_for_cured(self.families, self._censoring, self.blocks),
            doubts.episodes_in_groups(self.data) if self.n_components > 1 else None,
        ]
        return [("SpecificationWarning", message) for message in messages if message]

    def _settings(self) -> Facts:
        return [*super()._settings(), ("family", " + ".join(dict.fromkeys(map(repr, self.families))))]

    def summary_facts(self) -> Facts:
        fitted = dict.fromkeys(family.link.name for family in self.families if family.has_predictor)
        names = [family.name for family in self.families]
        family = ", ".join(names if len(set(names)) > 1 else names[:1])
        return [
            *super().summary_facts(),
            ("Family", family),
            ("Link", ", ".join(fitted)),
            *([("Truncated to", self._limits_text)] * self.is_truncated),
            *((kind, f"{count:.12g}") for kind, count in self._censoring.items()),
        ]

    @property
    def _limits_text(self) -> str:
        options, response = self.data.recipe.row_options, self.data.response
        ends = [
            (options[option] or "own limit") if option in options else f"{end:g}"
            for option, end in zip(LIMITS, self.limits, strict=True)
        ]
        if response.entry is not None:
            ends[0] = response.names[2] if ends[0] == "-inf" else f"max({ends[0]}, {response.names[2]})"
        return f"({ends[0]}, {ends[1]})"

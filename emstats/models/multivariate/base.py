"""A mixture of multivariate normals as the engine and its results see it."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from emstats._typing import Array, Params
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError
from emstats.formula.data import as_count
from emstats.formula.rows import Rows
from emstats.inference.covariance import Covariance, explain_lost
from emstats.inference.estimators import CovarianceRequest
from emstats.models.base import Fit, Setup
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel, listed_covariances
from emstats.models.mixture.thinness import EMPTY
from emstats.models.multivariate import checks, creeping, floor
from emstats.models.multivariate.axes import Triangular, cholesky, diagonals
from emstats.models.multivariate.components import NormalComponents
from emstats.models.multivariate.coordinates import fitting_setup, mixture_of
from emstats.models.multivariate.normals import Frame
from emstats.models.multivariate.parameters import NormalLayout, NormalParametrization
from emstats.models.multivariate.structure import ALIASES, CODES, code_of
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts

# Louis' matrix is decomposed four times, and any covariance has an entry for each two of `params`.
MAX_LOUIS_FREE, MAX_LOUIS_REPORTED, MAX_BOOTSTRAP_REPORTED = 2_000, 5_000, 12_000
MAX_REPORTED = 2_000_000
_TEXTBOOK = ("plain_em", "variational")


@saved(None, "covariance responses extent noise")
class NormalModel(MixtureModel[Fit]):
    """`responses` are their names, and `extent` what is known of them without the rows."""

    covariance: str
    responses: tuple[str, ...]
    extent: checks.Extent
    noise: bool = False

    @property
    def n_classes(self) -> int:
        return self.n_components + self.noise

    @property
    def nobs(self) -> float:
        """The number of rows that have some response, each counted by its frequency weight."""
        return as_count(self.extent.nobs)

    @property
    def layout(self) -> NormalLayout:
        return NormalLayout(
            self.responses,
            tuple(self.exog_names),
            code_of(self.covariance),
            self.membership_model,
            self.noise,
        )

    def with_rows(self, rows: Rows) -> Self:
        model = super().with_rows(rows)
        model.extent = checks.Extent.of(model.blocks(), len(self.responses))
        return model

    def without_covariates(self) -> Self:
        model = super().without_covariates()
        model.extent = checks.Extent.of(model.blocks(), len(self.responses))
        return model

    def _with_covariance(self, covariance: str) -> Self:
        code_of(covariance)
        model = copy.copy(self)
        model.covariance = covariance
        return model

    def variants(self, options: dict[str, Any]) -> dict[Any, Self]:
        return {name: self._with_covariance(name) for name in listed_covariances(options, CODES)} or {
            None: self
        }

    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        assert rows.response is not None
        return {"values": np.concatenate([rows.response.values, rows.matrices["exog"]])}

    def natural_mixture(self) -> tuple[Mixture, NormalParametrization]:
        layout, frame = self.layout, Frame.identity(len(self.responses))
        components = NormalComponents(layout.structure, len(layout.terms), frame)
        return mixture_of(components, layout, self.extent), NormalParametrization(layout, frame)

    @property
    def _to_shrink(self) -> str:
        if self.n_components == 1:
            return "Use fewer responses or terms."
        return "Use fewer responses or components, or a structure that is the same in all, such as 'EEI'."

    def fitting_problem(self, floored: bool = False, root: Array | None = None, method: str = "em") -> Setup:
        layout = self.layout
        checks.check_rows(layout, self.extent, self.covariance)
        if layout.n_own > MAX_REPORTED:
            raise DataError(
                f"The model has {layout.n_own:,} means and covariances, past the limit of {MAX_REPORTED:,}. "
                f"{self._to_shrink}"
            )
        return fitting_setup(
            layout, self.extent, self.blocks(), floor.FLOOR * floored, root, method not in _TEXTBOOK
        )

    def _fit(
        self, options: FitOptions, request: CovarianceRequest, start_params: Params | None = None
    ) -> Fit:
        if request.cov_type == "bootstrap" and (refusal := self.too_large_for("bootstrap")):
            raise DataError(refusal)
        return super()._fit(options, request, start_params)

    def _search(self, options: FitOptions, start_params: Params | None) -> tuple[Setup, FitRecord]:
        """The floor is a last resort, since a spike held up by it would beat every proper maximum."""

        def setup_with(floored: bool) -> Setup:
            return self.with_objective(self.fitting_problem(floored, method=options.method), options)

        setup = setup_with(False)
        start = None if start_params is None else setup.parametrization.read_start(start_params)
        return floor.search(setup, lambda: setup_with(True), creeping.limited(options), start)

    def _not_converged(self, record: FitRecord) -> str:
        return creeping.explain(record, self.layout) or super()._not_converged(record)

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        record = creeping.marked(setup.problem, record)
        estimate = super().estimate_from(setup, record, options, request)
        notes = floor.notes(record, self.layout, estimate.params, self.extent.ranges)
        if record.details["at_floor"]:
            estimate = estimate.warning_of(("ConvergenceWarning", notes.pop(0)))
        if self._finds_no_noise(estimate.params):
            notes.append("No row is noise, so its share is on the boundary and has no standard error.")
        return replace(estimate, notes=(*estimate.notes, *notes))

    def too_large_for(self, cov_type: str) -> str | None:
        """Why standard errors of this type will not be computed, if they will not."""
        layout = self.layout
        if layout.n_own > MAX_BOOTSTRAP_REPORTED:
            return (
                f"There are no standard errors for {layout.n_own:,} means and covariances: the limit is "
                f"{MAX_LOUIS_REPORTED:,}, or {MAX_BOOTSTRAP_REPORTED:,} with fit(cov_type='bootstrap'). "
                f"{self._to_shrink}"
            )
        if cov_type != "bootstrap" and (layout.n_free > MAX_LOUIS_FREE or layout.n_own > MAX_LOUIS_REPORTED):
            return (
                f"There are {layout.n_free:,} free parameters and {layout.n_own:,} means and covariances, "
                f"but cov_type={cov_type!r} is limited to {MAX_LOUIS_FREE:,} and {MAX_LOUIS_REPORTED:,}. "
                "For standard errors, use fit(cov_type='bootstrap')."
            )
        return None

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        if refusal := self.too_large_for(estimate.request.cov_type):
            raise DataError(refusal)
        record, layout = estimate.record, self.layout
        # The floor and the prior are stated in the pooled frame.
        is_pooled = setup or record.details["floored"] or estimate.options.prior
        root = None if is_pooled else self._own_root(estimate.params)
        with single_threaded_blas():
            setup = setup or self.with_objective(
                self.fitting_problem(record.details["floored"], root), estimate.options
            )
        if root is not None:
            record = replace(record, theta=setup.parametrization.to_theta(estimate.params), curvature=None)
        covariance = super().estimate_covariance(replace(estimate, record=record), setup)
        covariance = floor.without_floored(covariance, layout, record.details["at_floor"])
        return (
            self._without_talk_of_noise(covariance) if self._finds_no_noise(estimate.params) else covariance
        )

    def _finds_no_noise(self, params: Array) -> bool:
        """Whether there is a component for noise, and it is empty."""
        if not self.noise:
            return False
        mixture, parametrization = self.natural_mixture()
        if self.membership_model.names is None:
            return bool(params[-1] * self.nobs < EMPTY)
        return bool(self.blocks().reduce(mixture.shares, parametrization.to_theta(params))[-1] < EMPTY)

    def _without_talk_of_noise(self, covariance: Covariance) -> Covariance:
        """Data with no outliers are no fault, so the errors that they leave undefined get no warning."""
        # The share of a lone normal is then 1.
        settled = (self.n_components,) if self.n_components > 1 else (0, 1)
        shares = {p.name for p in self.membership_model.parameters() if p.component in settled}
        others = {name: reason for name, reason in covariance.lost.items() if name not in shares}
        notes = [note for note in covariance.notes if note not in explain_lost(covariance.lost)]
        return replace(covariance, notes=(*explain_lost(others), *notes))

    def _own_root(self, params: Array) -> Array | None:
        """The root of a typical component's covariance, if that is far from the shape of all the data's.

        Between clusters very far apart, the pooled frame would make a covariance look undetermined.
        """
        if not isinstance(self.layout.structure.axes, Triangular):
            return None
        matrices = self.layout.covariances(params)
        variances = diagonals(matrices) / self.extent.ranges**2
        if variances.min() > 1e-6:
            return None
        return cholesky((matrices / variances.mean(axis=1)[:, None, None]).mean(axis=0) * variances.mean())

    def _cautions(self) -> list[tuple[str, str]]:
        messages = [checks.never_together(self.layout, self.extent)]
        for label in self.data.recipe.known_levels[self.n_components :]:
            if str(label).lower() not in ("noise", "outlier"):
                messages.append(
                    f"The last known label, {label!r}, is taken for the noise. If it is a cluster, raise "
                    "n_components, which does not count the noise. If it is noise, call it 'noise', and "
                    "make it the last level of a categorical."
                )
        return [("SpecificationWarning", message) for message in messages if message]

    def _settings(self) -> Facts:
        return [*super()._settings(), ("covariance", self.covariance), *[("noise", "True")] * self.noise]

    def summary_facts(self) -> Facts:
        extent, code = self.extent, code_of(self.covariance)
        facts = super().summary_facts()
        facts.append(("Structure", f"{self.covariance} ({code})" if self.covariance in ALIASES else code))
        facts += [("Noise", f"component {self.n_components}")] * self.noise
        if gaps := float((extent.nobs - extent.seen).sum()) * bool(
            (extent.together < extent.n_observed).any()
        ):
            facts.append(("Missing entries", f"{gaps:.12g}"))
        if extent.n_empty:
            facts.append(("Rows with no response", f"{extent.n_empty:.12g}"))
        return facts

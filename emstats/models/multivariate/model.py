"""The public multivariate models."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from emstats._typing import Array
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, checked_options, list_names, warn
from emstats.formula.data import Rows
from emstats.formula.response import Response
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.models.base import Setup
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.models.multivariate import checks, floor
from emstats.models.multivariate.axes import Triangular, cholesky, diagonals
from emstats.models.multivariate.components import NormalComponents, NormalMixture
from emstats.models.multivariate.coordinates import fitting_setup
from emstats.models.multivariate.normals import Frame
from emstats.models.multivariate.parameters import Layout, NormalParametrization
from emstats.models.multivariate.results import GaussianMixtureResults
from emstats.models.multivariate.structure import ALIASES, CODES, code_of
from emstats.results.base import Estimate, Facts, Results

# Louis' matrix is decomposed four times, and any covariance has an entry for each two of `params`.
MAX_LOUIS_FREE, MAX_LOUIS_REPORTED, MAX_BOOTSTRAP_REPORTED = 2_000, 5_000, 12_000
MAX_REPORTED = 2_000_000


class GaussianMixture(MixtureModel):
    """A finite mixture of multivariate normals, in which any responses may be missing.

    Build it from a table of responses, or by `from_formula` from such as ``"a + b + c ~ 1"``, where
    `membership` is a formula and `freq_weights` may be a column name.

    Parameters
    ----------
    endog : pandas.DataFrame or array_like
        The responses, rows by columns, with NaN where one is missing. A row with none is kept, so
        that it can be imputed, but does not count in `nobs`.
    exog : array_like, optional
        The design matrix of the means, to which no constant is added. By default, a constant alone.
    n_components : int
        K.
    covariance : str
        "full", "tied", "diag", "spherical", or a code that says whether volume, shape and orientation
        are Equal, Variable or the Identity: EII, VII, EEI, VEI, EVI, VVI, EEE, VEE, EVE, VVE, EEV,
        VEV, EVV or VVV.
    membership : array_like, optional
        Covariates of the mixing proportions, a multinomial logit with component 0 as its base.
    freq_weights : array_like, optional
        How many times each row occurs.
    missing : {"drop", "raise"}
        What to do with rows that lack a covariate or a weight.

    Examples
    --------
    >>> import emstats as em
    >>> em.GaussianMixture(em.datasets.load("faithful")).fit().means.shape
    (2, 2)
    """

    _title = "Gaussian Mixture"
    _results_class = GaussianMixtureResults
    _formula_options: ClassVar[tuple[str, ...]] = ("membership",)
    _row_options = ("freq_weights",)
    _response_may_be_missing = True
    _defers_covariance = True
    # A block's products of responses are several times its own size.
    _block_rows = 8192

    @checked_options
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        n_components: int = 2,
        covariance: str = "full",
        membership: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        self._set_components(n_components)
        code_of(covariance)
        self.covariance = covariance
        self.data = self._read_arrays(endog, exog, missing, membership=membership, freq_weights=freq_weights)
        response = self.data.response
        if response.form is not None:
            raise DataError(f"The response {response.label!r} is censored. Use CensoredRegression.")
        if repeated := [name for name in response.names if response.names.count(name) > 1]:
            raise DataError(f"There are several responses called {repeated[0]!r}. Rename or drop the others.")
        if not self.exog_names:
            raise DataError("The formula has no terms on the right of ~. For means alone, write 'a + b ~ 1'.")
        self._responses = response.names
        self._survey = checks.Survey.of(self.blocks(), len(response.names))

    @property
    def nobs(self) -> float:
        """The number of rows that have some response, each counted by its frequency weight."""
        total = self._survey.nobs
        return int(total) if total == int(total) else total

    @property
    def layout(self) -> Layout:
        return Layout(
            self._responses, tuple(self.exog_names), code_of(self.covariance), self.membership_model
        )

    def with_rows(self, rows: Rows) -> Self:
        model = super().with_rows(rows)
        model._survey = checks.Survey.of(model.blocks(), len(self._responses))
        return model

    def _with_covariance(self, covariance: str) -> Self:
        code_of(covariance)
        model = copy.copy(self)
        model.covariance = covariance
        return model

    def variants(self, options: dict[str, Any]) -> dict[Any, Self]:
        listed = options.pop("covariance", None)
        if listed is None:
            return {None: self}
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            listed = CODES if listed == "all" else [listed]
        variants = {name: self._with_covariance(name) for name in listed}
        if not variants:
            raise DataError("covariance is empty. List the structures to try, or pass 'all'.")
        return variants

    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        assert rows.response is not None
        return {"values": np.concatenate([rows.response.values, rows.matrices["exog"]])}

    def natural_mixture(self) -> tuple[NormalMixture, NormalParametrization]:
        layout, frame = self.layout, Frame.identity(len(self._responses))
        components = NormalComponents(layout.structure, len(layout.terms), frame)
        return Mixture(components, layout.membership), NormalParametrization(layout, frame)

    def fitting_problem(self, floored: bool = False, root: Array | None = None) -> Setup:
        layout = self.layout
        checks.check_rows(layout, self._survey, self.covariance)
        if layout.n_own > MAX_REPORTED:
            raise DataError(
                f"The model has {layout.n_own:,} means and covariances, past the limit of {MAX_REPORTED:,}. "
                "Use fewer responses or components, or a structure that is the same in all, such as 'EEI'."
            )
        return fitting_setup(layout, self._survey, self.blocks(), floor.FLOOR * floored, root)

    def _fit(self, options: FitOptions, request: CovarianceRequest, start_params: Any = None) -> Any:
        if request.cov_type == "bootstrap" and (refusal := self._too_large_for("bootstrap")):
            raise DataError(refusal)
        return super()._fit(options, request, start_params)

    def search_maximum(self, options: FitOptions, start_params: Any = None) -> tuple[Setup, FitRecord]:
        """The floor is a last resort, since a spike held up by it would beat every proper maximum."""
        setup = self._posed(self.fitting_problem(), options)
        start = None if start_params is None else setup.parametrization.read_start(start_params)
        return floor.search(setup, lambda: self._posed(self.fitting_problem(True), options), options, start)

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        estimate = super().estimate_from(setup, record, options, request)
        return replace(estimate, notes=(*estimate.notes, *self._floor_notes(estimate)))

    def _floor_notes(self, estimate: Estimate) -> list[str]:
        return floor.notes(estimate.record, self.layout, estimate.params, self._survey.ranges)

    def _too_large_for(self, cov_type: str) -> str | None:
        """Why standard errors of this type will not be computed, if they will not."""
        layout = self.layout
        if layout.n_own > MAX_BOOTSTRAP_REPORTED:
            return (
                f"There are no standard errors for {layout.n_own:,} means and covariances: the limit is "
                f"{MAX_LOUIS_REPORTED:,}, or {MAX_BOOTSTRAP_REPORTED:,} with fit(cov_type='bootstrap'). "
                "Use fewer responses or components, or a structure that is the same in all."
            )
        if cov_type != "bootstrap" and (layout.n_free > MAX_LOUIS_FREE or layout.n_own > MAX_LOUIS_REPORTED):
            return (
                f"There are {layout.n_free:,} free parameters and {layout.n_own:,} means and covariances, "
                f"but cov_type={cov_type!r} is limited to {MAX_LOUIS_FREE:,} and {MAX_LOUIS_REPORTED:,}. "
                "For standard errors, use fit(cov_type='bootstrap')."
            )
        return None

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        if refusal := self._too_large_for(estimate.request.cov_type):
            raise DataError(refusal)
        record, layout = estimate.record, self.layout
        # The floor and the prior are stated in the pooled frame.
        is_pooled = setup or record.details["floored"] or estimate.options.prior
        root = None if is_pooled else self._own_root(estimate.params)
        with single_threaded_blas():
            setup = setup or self._posed(
                self.fitting_problem(record.details["floored"], root), estimate.options
            )
        if root is not None:
            record = replace(record, theta=setup.parametrization.to_theta(estimate.params), curvature=None)
        covariance = super().estimate_covariance(replace(estimate, record=record), setup)
        return floor.without_floored(covariance, layout, record.details["at_floor"])

    def _own_root(self, params: Array) -> Array | None:
        """The root of a typical component's covariance, if that is far from the shape of all the data's.

        Between clusters very far apart, the pooled frame would make a covariance look undetermined.
        """
        if not isinstance(self.layout.structure.axes, Triangular):
            return None
        matrices = self.layout.covariances(params)
        variances = diagonals(matrices) / self._survey.ranges**2
        if variances.min() > 1e-6:
            return None
        return cholesky((matrices / variances.mean(axis=1)[:, None, None]).mean(axis=0) * variances.mean())

    def _cautions(self) -> list[tuple[str, str]]:
        message = checks.never_together(self.layout, self._survey)
        return [] if message is None else [("SpecificationWarning", message)]

    def _warn(self, results: Results) -> None:
        super()._warn(results)
        if results.mle_retvals["at_floor"]:
            warn("ConvergenceWarning", self._floor_notes(results.estimate)[0])

    def _facts(self) -> Facts:
        survey, code = self._survey, code_of(self.covariance)
        facts = [
            (label, list_names(self._responses, 3) if label == "Dep. Variable" and len(text) > 40 else text)
            for label, text in super()._facts()
        ]
        facts.append(("Structure", f"{self.covariance} ({code})" if self.covariance in ALIASES else code))
        if gaps := float((survey.nobs - survey.seen).sum()) * bool(
            (survey.together < survey.n_observed).any()
        ):
            facts.append(("Missing entries", f"{gaps:.12g}"))
        if survey.n_empty:
            facts.append(("Rows with no response", f"{survey.n_empty:.12g}"))
        return facts

    def _draw(self, params: Array, rows: Rows, labels: Array, rng: np.random.Generator) -> Array:
        """Responses (columns, rows) from the given components."""
        mixture, parametrization = self.natural_mixture()
        normals = mixture.components.normals(mixture.split(parametrization.to_theta(params)[None])[0])
        values = rng.standard_normal((len(self._responses), len(rows)))
        for k, (means, root) in enumerate(zip(normals.means[0], normals.root[0], strict=True)):
            own = labels == k
            values[:, own] = means @ rows.matrices["exog"][:, own] + root @ values[:, own]
        return values

    def _draw_response(self, params: Array, rows: Rows, rng: np.random.Generator) -> Response:
        assert rows.response is not None
        values = self._draw(params, rows, self._draw_labels(params, rows, rng), rng)
        return replace(rows.response, values=np.where(np.isnan(rows.response.values), np.nan, values))


class MultivariateNormal(GaussianMixture):
    """One multivariate normal, or with covariates a multivariate regression, with any responses missing.

    Parameters
    ----------
    endog, exog, freq_weights, missing
        As for `GaussianMixture`.

    Examples
    --------
    >>> import emstats as em
    >>> air = em.datasets.load("airquality")
    >>> res = em.MultivariateNormal.from_formula("Ozone + Wind ~ 1", air).fit()
    >>> int(res.impute().isna().sum().sum())
    0
    """

    _title = "Multivariate Normal"
    _formula_options = ()

    @checked_options
    def __init__(
        self, endog: Any, exog: Any = None, *, freq_weights: Any = None, missing: str = "drop"
    ) -> None:
        super().__init__(endog, exog, n_components=1, freq_weights=freq_weights, missing=missing)

    def with_components(self, n_components: int) -> Any:
        if n_components == 1:
            return self
        mixture = GaussianMixture.__new__(GaussianMixture)
        vars(mixture).update(vars(self))
        return mixture.with_components(n_components)

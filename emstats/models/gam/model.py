"""The public additive model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from emstats._typing import Array, Params, TableLike
from emstats.engine.blocks import Blocks
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, FitError, checked_options
from emstats.families import Family, checks
from emstats.families.registry import resolve_family
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import LogLinear, Parameter
from emstats.inference.weights import SAMPLING, light_weights, weight_cautions
from emstats.limits import MAX_PARAMETERS
from emstats.models.base import Setup
from emstats.models.gam.assembly import AdditiveFit, assemble, linear_fit
from emstats.models.gam.backfitting import AdditiveDesign, Backfitting
from emstats.models.gam.likelihood import ResponseLikelihood
from emstats.models.gam.overlap import without_overlap
from emstats.models.gam.reading import read_additive
from emstats.models.gam.results import GAMResults
from emstats.models.gam.scoring import first_state, settle, state_at
from emstats.models.gam.terms import linear_columns, read_smoothers
from emstats.models.glm.coordinates import fitting_setup
from emstats.models.glm.layout import Layout, covariate_columns
from emstats.models.mixture.block import block_of
from emstats.models.mixture.membership import Membership
from emstats.models.tabular.model import Endog, FormulaModel
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts
from emstats.smoothers.base import Setting, Smoother


@saved("gam", "family", smoothers="_smoothers")
class GAM(FormulaModel[GAMResults]):
    """A generalised additive model: the link of the mean is a sum of smooth and parametric terms.

    Usually built by `from_formula`, where these calls make a term smooth:

    - ``s(x, df=None)``, a cubic smoothing spline. `df` is its effective degrees of freedom: 1 is a
      straight line, and more is wigglier. If omitted it is chosen by generalised cross-validation.
    - ``ps(x, df=None, segments=None)``, a penalised spline on equal segments.
    - ``lo(x, span=0.5, degree=1)``, loess. `span` is the share of the rows in a neighbourhood.
    - ``rl(x, span=0.5)``, running lines, and ``rmed(x, span=0.2)``, running medians.
    - ``te(a, b, df=None, k=None)``, a surface in two to four covariates: a tensor-product spline
      with `k` knots along each.

    `fit` smooths each term in turn until none changes (backfitting, inside local scoring). It has one start
    and one algorithm, and no ``cov_type="opg"``. Its `tol` bounds the squared length of the last step in
    standard errors, and `start_params` start the linear parts. Without smooth terms the fit is that of
    `MixtureRegression` with one component.

    Parameters
    ----------
    endog : array_like
        The response, or successes and failures in two columns for a binomial.
    exog : array_like, optional
        The design matrix, to which no constant is added. Smooth terms need one.
    smooth : mapping, optional
        For arrays: columns of `exog`, by name or position, each with a call that omits its
        covariate, as in ``{"age": "s(df=4)", 2: "lo(span=0.3)"}``.
    family : str, statsmodels family or Family, optional
        Any family of `MixtureRegression` but "zero", "cured", "ordinal" and "multinomial". By default
        "gaussian".
    link : str, optional
        By default the family's own.
    offset, exposure : array_like, optional
        Added to the predictor: the offset as it is, the exposure as its log.
    freq_weights : array_like, optional
        How many times each row occurs.
    sampling_weights : array_like, optional
        Inverse probabilities of selection, on any scale. Standard errors are then robust (sandwich).
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.

    Attributes
    ----------
    family : Family
        The family with its link.

    References
    ----------
    Hastie and Tibshirani (1986), Generalized additive models, Stat. Sci. 1.

    Examples
    --------
    At 80 degrees Fahrenheit, ozone falls steeply as the wind rises to 10 mph, and then levels off.

    >>> import emstats as em
    >>> air = em.datasets.load("airquality")
    >>> res = em.GAM.from_formula("Ozone ~ s(Wind, df=4) + Temp", air).fit()
    >>> res.predict({"Wind": [5, 10, 15], "Temp": [80, 80, 80]}).round(1).tolist()
    [73.7, 38.0, 32.7]
    """

    summary_title = "Generalised Additive Model"
    _row_options = ("offset", "exposure", "freq_weights", "sampling_weights")
    family: Family
    _smoothers: dict[int, Smoother]

    @checked_options
    def __init__(
        self,
        endog: Endog,
        exog: TableLike | None = None,
        *,
        smooth: Mapping[Any, str] | None = None,
        family: Any = None,
        link: Any = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        sampling_weights: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        self.data = self._read_arrays(
            endog,
            exog,
            missing,
            offset=offset,
            exposure=exposure,
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
        )
        self.family = resolve_family("gaussian" if family is None else family, link).for_response(
            self.data.response
        )
        rows, smoothers = self.data.rows, read_smoothers(self.data.recipe, smooth)
        self._smoothers = without_overlap(smoothers, rows.matrices["exog"], rows.weights, self.exog_names)
        if self.data.response.form is not None:
            raise DataError(
                "A GAM cannot take a censored response. Use CensoredRegression, where s(x, df=4) works too."
            )
        if not self.family.has_predictor:
            raise DataError(f"family={self.family.name!r} has no mean to model. Choose another family.")
        checks.check_families([self.family], self.data.recipe.row_options, equal_scale=False)
        checks.require_one_predictor([self.family], "A GAM")
        checks.check_response(self.data, [self.family])
        if family is None:
            self.data.response.warn_of_default_gaussian()
        for column, smoother in self._smoothers.items():
            if not smoother.is_linear and not self.family.is_least_squares:
                raise DataError(
                    f"{self.exog_names[column]!r} takes medians, which do not estimate the mean under the "
                    f"family {self.family!r}. Use s() or lo(), or the gaussian or lognormal family."
                )

    _read_table = staticmethod(read_additive)  # type: ignore[assignment]

    def without_covariates(self) -> Self:
        model = super().without_covariates()
        model._smoothers = {}  # noqa: SLF001
        return model

    def _response_columns(self) -> dict[str, Array]:
        return checks.response_columns([self.family], self.data.rows)

    @property
    def _probability_of(self) -> str:
        return "all" if self.family.is_discrete else "none"

    def _settings(self) -> Facts:
        return [("family", repr(self.family))]

    def summary_facts(self) -> Facts:
        return [*super().summary_facts(), ("Family", self.family.name), ("Link", self.family.link.name)]

    def fitting_problem(self) -> Setup:
        if self._smoothers:
            raise DataError(
                "With smooth terms the likelihood depends on whole curves, not on params alone, so the "
                "model has no loglike, score or hessian. See the results' llf and cov_params()."
            )
        rows, layout = self.data.rows, Layout.of([self.family], self.data.recipe)
        self._check_size(len(self.exog_names))
        block = block_of(rows, covariate_columns(rows) | self._response_columns())
        return fitting_setup(layout, Membership(1), Blocks(block.split()), self.endog_names)

    def _fit(
        self, options: FitOptions, request: CovarianceRequest, start_params: Params | None = None
    ) -> GAMResults:
        # Before any basis is laid, by the df that are given.
        given = [(getattr(s, "df", None) or s.width) - s.width for s in self._smoothers.values()]
        medians = sum(not smoother.is_linear for smoother in self._smoothers.values())
        self._check_size(len(linear_columns(len(self.exog_names), self._smoothers)) + medians + sum(given))
        with single_threaded_blas(), np.errstate(all="ignore"), Progress(options.progress, "Fitting"):
            found = None if self._smoothers else self._regress(options, request, start_params)
            estimate, covariance, additive = found or self._backfit(options, request, start_params)
        additive = replace(additive, structure=additive.structure.with_terms(self.data))
        return GAMResults(self, estimate, covariance, self.family, additive)

    def _weighted_rows(self) -> tuple[Array | slice, Array, ResponseLikelihood]:
        """Which rows carry weight, their design and their likelihood."""
        rows, columns = self.data.rows, self._response_columns()
        used = slice(None) if rows.weights.all() else rows.weights > 0
        y, trials = columns["lower"][used], columns["trials"][used] if "trials" in columns else 1.0
        offset = np.broadcast_to(0.0 if rows.offset is None else rows.offset, len(rows))[used]
        sampling = rows.per_row[SAMPLING][used] if self.has_sampling_weights else 1.0
        likelihood = ResponseLikelihood(
            self.family, self.family.observe(y, y, trials), rows.weights[used], offset, sampling=sampling
        )
        return used, rows.matrices["exog"][:, used], likelihood

    def _regress(
        self, options: FitOptions, request: CovarianceRequest, start_params: Params | None
    ) -> tuple[Estimate, Covariance, AdditiveFit] | None:
        """The one-component regression, or None if the engine finds no maximum and backfitting may try."""
        try:
            setup, record = self.search_maximum(options, start_params)
        except (DataError, FitError):
            # Backfitting returns an exact fit with a warning, and has its own words for what it cannot do.
            if _idle_option(options, request):
                raise
            return None
        _, matrix, likelihood = self._weighted_rows()
        jammed = likelihood.edges and not record.converged and record.details["status"] != "maxiter"
        if jammed and not _idle_option(options, request):
            return None
        record = replace(record, details={**record.details, "sweeps": 0})
        estimate = self.estimate_from(setup, record, options, request)
        covariance = self.estimate_covariance(estimate, setup)
        return estimate, covariance, linear_fit(likelihood, matrix, estimate, covariance.matrix)

    def _backfit(
        self, options: FitOptions, request: CovarianceRequest, start_params: Params | None
    ) -> tuple[Estimate, Covariance, AdditiveFit]:
        if refusal := _idle_option(options, request):
            raise DataError(refusal)
        used, matrix, likelihood = self._weighted_rows()
        if request.clusters is not None:
            request = replace(request, clusters=request.clusters[used])
        design = AdditiveDesign(matrix, self.data.recipe.designs["exog"], self._smoothers, likelihood.counts)
        names = self._parametrization()
        if start_params is None:
            state = first_state(design, likelihood)
        else:
            line, extras = np.split(names.read_start(start_params), [len(design.triangle)])
            state = state_at(design, likelihood, design.triangle @ line, extras)
        state.settings = self._first_settings(design, likelihood.counts)
        state = settle(design, likelihood, state, options)
        estimate, covariance, additive = assemble(design, likelihood, state, names, options, request)
        estimate = replace(estimate, notes=(*estimate.notes, *request.notes))
        cautions = *self._cautions(), *self._sampling_cautions(request), *self._between_psus(matrix, request)
        return estimate.warning_of(*cautions), covariance, additive

    def _between_psus(self, matrix: Array, request: CovarianceRequest) -> list[tuple[str, str]]:
        """Cross-validation takes what the rows of a PSU share for signal in a covariate of whole PSUs."""
        if request.design is None or request.clusters is None:
            return []
        _, psus, sizes = np.unique(request.clusters, return_inverse=True, return_counts=True)
        if 2 * len(sizes) > len(psus):
            return []

        def is_between(x: Array) -> bool:
            within = x - (np.bincount(psus, x) / sizes)[psus]
            return bool(within @ within / (len(x) - len(sizes)) < x.var() / 4)

        return [
            (
                "SpecificationWarning",
                f"{self.exog_names[column]!r} varies mostly between sampling units, but chooses its df as if "
                "the rows were independent. It may be too rough, and its p-values far too small. Give it a "
                "low df.",
            )
            for column, smoother in self._smoothers.items()
            if smoother.chooses_df and is_between(matrix[column])
        ]

    def _first_settings(self, design: AdditiveDesign, counts: Array) -> dict[int, Setting]:
        """Where the splines that choose their df begin: 3 above a line, if the other terms leave room."""
        lines = {j: smoother.width for j, smoother in enumerate(design.smoothers) if smoother.chooses_df}
        least = Backfitting(design, counts, {j: Setting(df) for j, df in lines.items()}).df
        self._check_size(least)
        return {j: Setting(df + min(3.0, (self.nobs - least) / (3 * len(lines)))) for j, df in lines.items()}

    def _check_size(self, df: float) -> None:
        remedy = "Lower df, widen span, or drop terms." if self._smoothers else "Drop terms."
        if df > MAX_PARAMETERS:
            raise DataError(
                f"The model has {df:,.0f} parameters, past the limit of {MAX_PARAMETERS:,}. {remedy}"
            )
        if (needed := df + len(self.family.extras)) > self.nobs + 1e-6:
            raise DataError(
                light_weights(self.data, int(np.ceil(needed)))
                or f"Too few rows: the model has {needed:.4g} degrees of freedom, but the rows number "
                f"{self.nobs:g}. {remedy}"
            )

    def _cautions(self) -> list[tuple[str, str]]:
        return weight_cautions(self.data)

    def _parameter_names(self) -> list[str]:
        return self._parametrization().names

    def _parametrization(self) -> LogLinear:
        names = self.exog_names
        parameters = [Parameter(names[j]) for j in linear_columns(len(names), self._smoothers)]
        parameters += [
            Parameter(name, "real" if name in self.family.real_extras else "positive")
            for name in self.family.extras
        ]
        return LogLinear(parameters, np.eye(len(parameters)), np.eye(len(parameters)))


def _idle_option(options: FitOptions, request: CovarianceRequest) -> str | None:
    """Why backfitting cannot follow an option, if there is such."""
    if options.method not in ("em", "scoring"):
        return (
            f"method={options.method!r} does not apply: smooth terms are fitted by backfitting inside local "
            "scoring, which has no one objective to hand to an optimiser. Leave method out."
        )
    if options.n_starts not in (None, 1):
        return f"n_starts={options.n_starts} does not apply: backfitting has one start. Leave it out."
    if request.cov_type == "opg":
        return (
            "cov_type='opg' does not apply: a smooth fit does not set its scores to zero. "
            "Use 'HC0', 'cluster', 'survey' or 'bootstrap'."
        )
    return None

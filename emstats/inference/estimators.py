"""The choice of covariance that `cov_type` and `cov_kwds` make.

References
----------
White (1982), Maximum likelihood estimation of misspecified models, Econometrica 50.
Liang and Zeger (1986), Longitudinal data analysis using generalized linear models, Biometrika 73.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from emstats._typing import Array, Seed
from emstats.engine.problem import Problem
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, check_choice, check_count, check_option_names
from emstats.inference.bootstrap import bootstrap_covariance
from emstats.inference.covariance import Covariance, Information, information_at
from emstats.inference.parameters import Parameter, Parametrization
from emstats.inference.survey import Strata, SurveyDesign
from emstats.records import saved

_KEYWORDS: dict[str, tuple[str, ...]] = {
    "louis": (),
    "opg": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction"),
    "survey": ("strata", "psu", "fpc"),
    "bootstrap": ("reps", "rng"),
}


class DistantClusters(Protocol):
    """Clusters, or a survey's PSUs in their `strata`, whose rows are not in memory."""

    @property
    def strata(self) -> Strata | None: ...
    # All of them, and those that have any weight.
    @property
    def counts(self) -> tuple[int, int]: ...
    def variance(self, scorer: Callable[[Any], Array], n_params: int) -> Array: ...


class Sampled(Protocol):
    """What a model knows of how its units were drawn."""

    @property
    def has_sampling_weights(self) -> bool: ...
    def count_units(self) -> float: ...
    def unit_clusters(self, groups: Any) -> Array: ...
    def survey_design(self, **columns: Any) -> SurveyDesign: ...
    def distant_clusters(self, **columns: Any) -> DistantClusters | None: ...


@saved("covariance_request", "cov_type use_correction reps design_df cluster_df")
@dataclass(frozen=True)
class CovarianceRequest:
    """A checked `cov_type` with its keywords. `clusters` numbers the cluster, or the PSU, of each unit.

    `n_units` counts the independent units for HC1, and `cluster_df` is the number of clusters less one.
    A file keeps nothing of a survey's `design` but its degrees of freedom, `design_df`. For rows
    that are not in memory, `distant` takes the place of `clusters` and `design`.
    """

    cov_type: str = "louis"
    clusters: Array | None = None
    use_correction: bool = True
    reps: int = 200
    rng: Seed = None
    design: SurveyDesign | None = None
    design_df: float | None = None
    n_units: float = np.inf
    cluster_df: float | None = None
    distant: DistantClusters | None = None

    @classmethod
    def read(
        cls, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, model: Sampled
    ) -> "CovarianceRequest":
        """Check the options. The default is Louis' method, or with sampling weights the sandwich."""
        if cov_type is None:
            cov_type = "HC0" if model.has_sampling_weights else "louis"
        cov_type = "louis" if cov_type == "nonrobust" else cov_type
        try:
            keywords = dict(cov_kwds or {})
        except (TypeError, ValueError):
            raise DataError(f"cov_kwds must be a dict, such as {{'reps': 200}}, not {cov_kwds!r}.") from None
        check_choice("cov_type", cov_type, _KEYWORDS)
        if cov_type != "survey" and (asked := [name for name in _KEYWORDS["survey"] if name in keywords]):
            raise DataError(f"cov_kwds has {asked[0]!r}, which needs cov_type='survey'.")
        check_option_names(f"cov_kwds for cov_type={cov_type!r}", keywords, _KEYWORDS[cov_type])
        if cov_type == "survey" and (distant := model.distant_clusters(**keywords)) and distant.strata:
            return cls(cov_type, design_df=distant.strata.df, distant=distant)
        if cov_type == "survey":
            design = model.survey_design(**keywords)
            return cls(cov_type, design.psus, design=design, design_df=design.df)
        if cov_type == "HC1":
            return cls(cov_type, n_units=model.count_units())
        if cov_type == "cluster":
            if keywords.get("groups") is None:
                raise DataError("cov_type='cluster' needs cov_kwds={'groups': a column name or an array}.")
            groups = keywords.pop("groups")
            if distant := model.distant_clusters(groups=groups):
                keywords |= {"distant": distant, "cluster_df": distant.counts[0] - 1.0}
            else:
                clusters = model.unit_clusters(groups)
                keywords |= {"clusters": clusters, "cluster_df": float(clusters.max())}
            if not keywords["cluster_df"]:
                raise DataError("cov_kwds['groups'] has a single cluster. It needs at least two.")
        check_count("reps", keywords.get("reps", 2), least=2)
        return cls(cov_type, **keywords)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a summary should say of these errors."""
        strata = self.distant.strata if self.distant else self.design
        return () if strata is None else (str(strata),)

    def estimate(
        self,
        problem: Problem,
        parametrization: Parametrization,
        record: FitRecord,
        options: FitOptions,
        nobs: float,
    ) -> Covariance:
        """The requested covariance of the natural parameters at the record's estimate."""
        theta = record.theta
        with single_threaded_blas():
            if self.cov_type == "bootstrap" and not problem.newton_is_affordable:
                return self._bootstrap(problem, parametrization, theta, options)
            information = information_at(problem, theta, record.curvature, parametrization.jacobian(theta))
            matrices = {}
            if self.cov_type == "opg":
                matrices["opg"] = problem.score_products(theta)
            elif self.cov_type == "HC0":
                matrices["meat"] = problem.score_variance(theta)
            elif self.cov_type == "HC1":
                spare = nobs - _count_locations(parametrization.parameters, information.jacobian)
                matrices["meat"] = self.inflation(nobs, spare) * problem.score_variance(theta)
            elif self.distant:
                meat = self.distant.variance(problem.scorer(theta), len(theta))
                spare = nobs - len(theta) + problem.n_constraints
                matrices["meat"] = meat * (
                    1 if self.distant.strata else self._correction(self.distant.counts[1], nobs, spare)
                )
            elif self.cov_type in ("cluster", "survey"):
                matrices["meat"] = self.cluster_products(
                    *problem.unit_scores(theta), nobs, problem.n_constraints
                )
            wald = information.covariance(
                parametrization.parameters, parametrization.to_params(theta), **matrices
            )
            if self.cov_type != "bootstrap":
                return wald
            drawn = self._bootstrap(problem, parametrization, theta, options, information)
        varies = np.diag(wald.matrix) != 0
        # Replicates start at the estimate and stay there in a flat direction, which looks like precision.
        return replace(
            wald,
            matrix=np.where(np.isnan(wald.matrix), np.nan, drawn.matrix * np.outer(varies, varies)),
            notes=wald.notes + drawn.notes,
            replicates=drawn.replicates,
            failed_replicates=drawn.failed_replicates,
        )

    def _bootstrap(
        self,
        problem: Problem,
        parametrization: Parametrization,
        theta: Array,
        options: FitOptions,
        information: Information | None = None,
    ) -> Covariance:
        options = options if self.rng is None else replace(options, rng=self.rng)
        return bootstrap_covariance(problem, parametrization, theta, self.reps, options, information)

    def inflation(self, nobs: float, df_resid: float) -> float:
        """HC1 over HC0. It is n / (n - k) if the units are rows, and treats groups as clusters otherwise."""
        if self.cov_type != "HC1":
            return 1.0
        if df_resid <= 0 or self.n_units <= 1:
            raise DataError("cov_type='HC1' needs more rows than coefficients, and two groups. Use 'HC0'.")
        return small_sample_factor(self.n_units, nobs, df_resid)

    def cluster_products(self, scores: Array, weights: Array, nobs: float, n_constraints: int = 0) -> Array:
        """The middle of the sandwich, from the units' scores (parameters, units) and weights."""
        assert self.clusters is not None
        sums = np.array([np.bincount(self.clusters, row * weights) for row in scores])
        if self.design is not None:
            return self.design.variance(sums)
        count = int(np.count_nonzero(np.bincount(self.clusters, weights)))
        return self._correction(count, nobs, nobs - len(scores) + n_constraints) * sums @ sums.T

    def _correction(self, count: int, nobs: float, spare: float) -> float:
        """For `count` clusters that have any weight, and `spare` more rows than parameters."""
        if count < 2:
            raise DataError("cov_kwds['groups'] has a single cluster with any weight. It needs at least two.")
        if self.use_correction and spare <= 0:
            raise DataError(
                "The correction for clusters needs more rows than parameters. Put 'use_correction': False "
                "in cov_kwds."
            )
        return small_sample_factor(count, nobs, spare) if self.use_correction else 1.0


def small_sample_factor(n_units: float, nobs: float, df_resid: float) -> float:
    """What a sandwich over so many clusters, groups or rows is multiplied by."""
    return n_units / (n_units - 1) * (nobs - 1) / df_resid


def _count_locations(parameters: Sequence[Parameter], jacobian: Array) -> int:
    """The free parameters other than scales, shapes, variances and covariances, as for `df_resid`."""
    counted = [own.kind != "positive" and not own.label.startswith("cov(") for own in parameters]
    rows = np.nan_to_num(jacobian[counted])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1.0), 1e-11)) if rows.size else 0

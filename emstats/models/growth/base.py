"""A growth mixture as the engine and its results see it."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, Self, cast

import numpy as np

from emstats._typing import Array, Params
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions, FitRecord
from emstats.errors import DataError, check_choice
from emstats.formula.data import as_count
from emstats.formula.rows import WEIGHTS, Rows
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.weights import light_weights
from emstats.limits import MAX_PARAMETERS
from emstats.models.base import Fit, Setup
from emstats.models.glm.layout import covariate_columns
from emstats.models.growth.components import Trajectories
from emstats.models.growth.evaluation import subject_block
from emstats.models.growth.nesting import NestedSearch
from emstats.models.growth.parameters import GrowthParametrization
from emstats.models.growth.structure import COVARIANCES, Structure
from emstats.models.mixed import boundary, matrices
from emstats.models.mixed.pilot import Pilot, standardize
from emstats.models.mixed.statistics import GroupStatistics
from emstats.models.mixture.block import Block, block_of, weighing
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import in_basis
from emstats.models.mixture.model import MixtureModel, listed_covariances
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.mixture.rounding import recording_step
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts, LikelihoodKey


def subject_weights(rows: Rows) -> dict[str, Any]:
    """The `weights` and `counts` of a Block."""
    return weighing(*map(rows.unit_values, WEIGHTS))


@saved(None, "covariance equal_scale pilot n_subjects")
class GrowthModel(MixtureModel[Fit]):
    """The `pilot` has one class, and sets the units of every fit. `n_subjects` counts each by its weight."""

    covariance: str
    equal_scale: bool
    pilot: Pilot
    n_subjects: float
    weights_repeat_groups = True

    @property
    def n_units(self) -> float:
        return self.n_subjects

    def _count_subjects(self) -> None:
        counts = Block({}, self.data.n_groups, **subject_weights(self.data.rows)).unit_counts
        self.n_subjects = as_count(float(counts.sum()))

    @property
    def fixed_names(self) -> list[str]:
        designs = self.data.recipe.designs
        return [name for role in ("exog", "shared") if role in designs for name in designs[role].names]

    @property
    def random_names(self) -> list[str]:
        return list(self.data.recipe.designs["re_formula"].names)

    @property
    def structure(self) -> Structure:
        n_own = len(self.exog_names)
        sizes = self.n_components, n_own, len(self.fixed_names) - n_own, len(self.random_names)
        return Structure(*sizes, self.covariance, self.equal_scale)

    def holds(self, other: Self) -> bool:
        return self.structure.holds(other.structure)

    def _with_covariance(self, covariance: str) -> Self:
        model = copy.copy(self)
        model.covariance = check_choice("covariance", covariance, COVARIANCES)
        return model

    def variants(self, options: dict[str, Any]) -> dict[Any, Self]:
        return {name: self._with_covariance(name) for name in listed_covariances(options, COVARIANCES)} or {
            None: self
        }

    def with_rows(self, rows: Rows) -> Self:
        model = super().with_rows(rows)
        model._count_subjects()  # noqa: SLF001
        return model

    def without_covariates(self) -> Self:
        model = super().without_covariates()
        present = model.data.rows.take(np.flatnonzero(model.data.rows.weights))
        model.pilot = standardize(replace(model.data, rows=present), reml=False)[1]
        return model

    def repeated_rows(self) -> Rows:
        rows = self.data.rows
        assert rows.grouping is not None
        if "freq_weights" not in rows.per_row:
            return rows
        counts = rows.weights.astype(np.int64)
        copies = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        subjects, repeated = (
            np.repeat(rows.grouping.codes, counts) + copies * len(rows.grouping),
            rows.repeated(),
        )
        return replace(repeated, per_row={**repeated.per_row, "groups": subjects})

    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        """The arrays of the rows in the pilot's units, before they are summed by subject."""
        assert rows.response is not None
        units, x = self.pilot.units, covariate_columns(rows)["design"]
        y = (rows.response.values[0] - units.origin @ x) / units.scale
        return {"random": units.random.T @ rows.matrices["re_formula"], "fixed": units.fixed.T @ x, "y": y}

    def _subjects(self, rows: Rows) -> dict[str, Any]:
        """What a block holds of each subject besides its visits, none of which may vary among them."""
        design = self.data.recipe.designs.get("membership")
        grouped = block_of(rows.without(*WEIGHTS), {}, () if design is None else design.names)
        return {"membership": grouped.membership, "labels": grouped.labels, **subject_weights(rows)}

    def block(self, rows: Rows) -> Block:
        assert rows.grouping is not None
        statistics = GroupStatistics.of(**self._columns(rows), grouping=rows.grouping)
        return replace(subject_block(statistics), **self._subjects(rows))

    def _parametrization(self, structure: Structure, basis: Array | None = None) -> GrowthParametrization:
        names = self.fixed_names, self.random_names
        return GrowthParametrization(structure, self.pilot.units, *names, self.membership_model, basis)

    def natural_mixture(self) -> tuple[Mixture[Trajectories], GrowthParametrization]:
        structure = self.structure.linear
        return Mixture(Trajectories(structure, self.pilot), self.membership_model), self._parametrization(
            structure
        )

    def _check_size(self) -> None:
        n_params, count = self.structure.n_params + self.membership_model.n_params, self.n_components
        if count > self.n_units:
            raise DataError(
                light_weights(self.data, count)
                or f"n_components={count} is more than the {self.n_units:g} subjects. Use fewer components."
            )
        if n_params > min(self.nobs, MAX_PARAMETERS):
            raise DataError(
                light_weights(self.data, n_params)
                or f"With n_components={count} the model has {n_params:,} parameters, too many for "
                f"{self.nobs:g} rows or past the limit of {MAX_PARAMETERS:,}. Use fewer components or terms, "
                "or move terms to shared."
            )

    def fitting_problem(self) -> Setup:
        self._check_size()
        blocks, membership, rows = self.blocks(), self.membership_model, self.data.rows
        basis = membership.basis(blocks, self.n_units)
        step = (
            0.0
            if self.equal_scale
            else recording_step(self.data.response.values[0], covariate_columns(rows)["design"])
        )
        mixture = Mixture(Trajectories(self.structure, self.pilot, step), membership)
        problem = MixtureProblem(mixture, blocks if basis is None else blocks.map(in_basis, basis))
        return Setup(problem, self._parametrization(self.structure, basis))

    def _search(self, options: FitOptions, start_params: Params | None) -> tuple[Setup, FitRecord]:
        if start_params is not None or self.structure.is_uniform or options.constraints is not None:
            return super()._search(options, start_params)
        setup = self.with_objective(self.fitting_problem(), options)
        whole = cast(MixtureProblem, setup.problem)

        def problem_of(structure: Structure) -> MixtureProblem:
            components = Trajectories(structure, self.pilot, whole.mixture.components.step)
            return MixtureProblem(replace(whole.mixture, components=components), whole.blocks).with_prior(
                options.prior
            )

        with Progress(options.progress, "Fitting"):
            return setup, NestedSearch(problem_of, options).best(self.structure, options.neighbours)

    def _on_boundary(self, setup: Setup, record: FitRecord) -> FitRecord:
        """The record with exact zeros for the variances that are zero within the tolerance."""
        structure, units, settling = (
            self.structure,
            self.pilot.units,
            boundary.Settling(setup.problem, record),
        )
        for k in range(self.n_components) if len(structure.multipliers) else ():
            lambdas, roots = structure.factors(theta := settling.record.theta[None])
            lambdas = np.abs(lambdas) * (np.arange(self.n_components) != k)
            settling.attempt(structure.with_factors(theta, lambdas, roots)[0])

        def with_root(entries: Array, root: Array) -> Array:
            theta = settling.record.theta.copy()
            theta[entries] = matrices.pack(root)
            return theta

        for entries in np.unique(structure.entries, axis=0):
            settling.lower_rank(
                matrices.unpack(settling.record.theta[entries]), units, partial(with_root, entries)
            )
        return replace(settling.record, theta=setup.problem.nearest(settling.record.theta))

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        parametrization = cast(GrowthParametrization, setup.parametrization)
        record, flags = self._on_boundary(setup, record), np.zeros(len(parametrization.names), dtype=bool)
        if record.converged:
            roots = parametrization.roots(record.theta)
            flags[parametrization.reported.entries] = [
                boundary.held_entries(root, self.pilot.units) for root in roots
            ]
        if options.constraints is not None:
            flags[options.constraints.solved(parametrization.names).fixed] = False
        record = replace(
            record, details={**record.details, "boundary": list(compress(parametrization.names, flags))}
        )
        estimate = super().estimate_from(setup, record, options, request)
        if not record.details.get("below_nested"):
            return estimate
        message = (
            "A model with more of its variances in common fits better than this. From its estimates one "
            "class's sigma falls to zero, so there this model has no maximum. Use equal_scale=True, or "
            "prior='weak'."
        )
        return estimate.warning_of(("ConvergenceWarning", message))

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        covariance = super().estimate_covariance(estimate, setup)
        lost = covariance.lost | dict.fromkeys(estimate.record.details["boundary"], "boundary")
        return boundary.without_errors(covariance, estimate.parameters, lost)

    def likelihood_key(self) -> LikelihoodKey:
        key = super().likelihood_key()
        return key if np.isin(self.data.rows.counts, (0, 1)).all() else {**key, "weights": "subjects"}

    def _settings(self) -> Facts:
        return [*super()._settings(), ("covariance", self.covariance)]

    def summary_facts(self) -> Facts:
        assert self.data.grouping is not None
        sizes = np.bincount(self.data.grouping.codes, self.data.rows.weights > 0).astype(int)
        least, most = sizes[sizes > 0].min(), sizes.max()
        facts = [
            *super().summary_facts(),
            ("Rows per group", f"{least} to {most}" if least < most else str(most)),
        ]
        return facts + [("Covariance of effects", self.covariance)] * (self.n_components > 1)

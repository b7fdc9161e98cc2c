"""A latent class model as the engine and its results see it."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from emstats._typing import Array, Params
from emstats.engine.blocks import Blocks
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.reserve import climb
from emstats.errors import DataError, list_names
from emstats.formula.data import as_count
from emstats.formula.rows import Rows
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.weights import light_weights
from emstats.limits import MAX_PARAMETERS
from emstats.models.base import Fit, Setup
from emstats.models.latent_class.components import Classes
from emstats.models.latent_class.coordinates import fitting_setup
from emstats.models.latent_class.identification import why_not_identified
from emstats.models.latent_class.indicators import Indicator, indicator_columns
from emstats.models.latent_class.parameters import ClassParametrization
from emstats.models.latent_class.patterns import distinct_rows
from emstats.models.mixture.block import Block, join
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.problem import MixtureProblem
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts

# A probability is zero if all the rows together expect less than this many such answers.
_NO_ANSWERS = 1e-4
# An item tells nothing of a class that has less than this many of the rows that answer it.
_UNASKED = 0.5
# Up to this many possible patterns, those of a Dask frame are brought to the caller and fitted there.
_FEW_PATTERNS = 20_000


def _patterns(model: "ClassModel", rows: Rows, key: int = 0) -> list[Block]:
    return replace(distinct_rows(model.block(rows)), key=key).split()


def _answers(block: Block, mixture: Mixture[Classes], theta: Array) -> Array:
    """For each item and then each measure, the rows of each class that have it."""
    seen = [
        mixture.components.items.sums(block.columns["chosen"], axis=0),
        ~np.isnan(block.columns["values"]),
    ]
    return np.vstack(seen) @ block.weighted(mixture.expect(block, theta[None]).posterior[0]).T


@saved(None, "indicators n_empty n_gaps")
class ClassModel(MixtureModel[Fit]):
    """`n_empty` is the weight of the rows with no indicator, and `n_gaps` that of the gaps in the others."""

    indicators: tuple[Indicator, ...]
    n_empty: float
    n_gaps: float

    @property
    def nobs(self) -> float:
        """The number of rows that have some indicator, each counted by its frequency weight."""
        return as_count(self.data.nobs - self.n_empty)

    @property
    def is_categorical(self) -> bool:
        """Whether every indicator is."""
        return all(each.family is None for each in self.indicators)

    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        return indicator_columns(self.indicators, rows)

    def response_levels(self, rows: Rows) -> Array:
        return self._columns(rows)["chosen"]

    def natural_mixture(self) -> tuple[Mixture[Classes], ClassParametrization]:
        classes, membership = Classes(self.indicators, self.n_components), self.membership_model
        return Mixture(classes, membership), ClassParametrization(self.indicators, classes, membership)

    def _pattern_blocks(self) -> Blocks:
        split = partial(_patterns, self.with_data(self.data.without_rows()))
        possible = math.prod(len(each.levels) + bool(self.n_gaps) for each in self.indicators)
        is_few = self.is_categorical and not self.membership_model.names and possible <= _FEW_PATTERNS
        if self.rows_in_memory or not is_few:
            return self.data.blocks(split)
        return Blocks(
            distinct_rows(join([block for part in self.data.gather(split) for block in part])).split()
        )

    def _check_size(self) -> None:
        n_params = (
            self.n_components * sum(each.n_free for each in self.indicators) + self.membership_model.n_params
        )
        if n_params > MAX_PARAMETERS:
            widest = max(self.indicators, key=lambda each: each.n_free)
            raise DataError(
                f"Too many parameters: with n_components={self.n_components} the model has {n_params:,}, "
                f"past the limit of {MAX_PARAMETERS:,}. Use fewer components or indicators, or merge "
                f"levels, as of {widest.name!r}."
            )
        if self.n_components > self.nobs:
            raise DataError(
                light_weights(self.data, self.n_components)
                or f"n_components={self.n_components} is more than the {self.nobs:g} rows. Use fewer."
            )

    def fitting_problem(self) -> Setup:
        self._check_size()
        return fitting_setup(self.indicators, self.membership_model, self._pattern_blocks())

    def problem_by_unit(self) -> Setup:
        return fitting_setup(self.indicators, self.membership_model, self.blocks())

    def _search(self, options: FitOptions, start_params: Params | None) -> tuple[Setup, FitRecord]:
        setup = self.with_objective(self.fitting_problem(), options)
        start = None if start_params is None else setup.parametrization.read_start(start_params)
        record = climb(setup.problem, options, start)
        return setup, self._on_boundary(setup, record) if record.converged and not options.prior else record

    def _on_boundary(self, setup: Setup, record: FitRecord) -> FitRecord:
        """The record with exact zeros for the probabilities that are zero within the tolerance."""
        assert isinstance(setup.problem, MixtureProblem)
        mixture, theta = setup.problem.mixture, record.theta.copy()
        items, own = mixture.components.items, mixture.components.of_items(mixture.split(theta[None])[0])[0]
        probabilities = items.probabilities(own)
        zeros = probabilities < _NO_ANSWERS / max(self.nobs, 100)
        if not zeros.any():
            return record
        own[:] = items.coordinates(np.where(zeros, 0.0, probabilities))
        return replace(record, theta=setup.problem.nearest(theta), curvature=None)

    def estimate_covariance(self, estimate: Estimate, setup: Setup | None = None) -> Covariance:
        if estimate.request.cov_type in ("cluster", "survey") or self.has_sampling_weights:
            # Rows with one pattern lie in many clusters, and have many sampling weights.
            setup = self.with_objective(self.problem_by_unit(), estimate.options)
        covariance = super().estimate_covariance(estimate, setup)
        return self._without_unasked(covariance, estimate.params) if self.n_gaps else covariance

    def _without_unasked(self, covariance: Covariance, params: Array) -> Covariance:
        """An item that a class never answers passes for one on the boundary, but is anything but certain."""
        mixture, parametrization = self.natural_mixture()
        names, pairs = parametrization.names, zip(self.indicators, parametrization.places, strict=True)
        if "boundary" not in covariance.lost.values():
            return covariance
        answers = self.blocks().reduce(_answers, mixture, parametrization.to_theta(params))
        unasked = [
            j
            for (_, places), counts in zip(
                sorted(pairs, key=lambda pair: bool(pair[0].family)), answers, strict=True
            )
            for j in places[counts < _UNASKED].ravel()
            if parametrization.parameters[j].kind == "probability"
            and covariance.lost.get(names[j]) == "boundary"
        ]
        if not unasked:
            return covariance
        matrix, lost = covariance.matrix.copy(), {names[j]: "singular" for j in unasked}
        matrix[unasked] = matrix[:, unasked] = np.nan
        note = (
            f"The estimates of {list_names(lost, 40)} mean nothing: no row of that class has the item, as "
            "when some answers lead past a question. Make 'not asked' a level of its own."
        )
        return replace(
            covariance, matrix=matrix, lost=covariance.lost | lost, notes=(*covariance.notes, note)
        )

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        estimate = super().estimate_from(setup, record, options, request)
        # Constraints may identify what the table cannot, and then only the information can tell.
        if setup.problem.n_constraints:
            return estimate
        message = why_not_identified(self.indicators, self.membership_model, self.blocks)
        return estimate if message is None else estimate.warning_of(("SpecificationWarning", message))

    @property
    def _probability_of(self) -> str:
        discrete = sorted(each.name for each in self.indicators if not each.family or each.family.is_discrete)
        return "all" if len(discrete) == len(self.indicators) else " + ".join(discrete) or "none"

    def summary_facts(self) -> Facts:
        facts = super().summary_facts()
        kinds = Counter(each.family.name if each.family else "categorical" for each in self.indicators)
        facts.append(("Indicators", ", ".join(f"{count} {kind}" for kind, count in kinds.items())))
        counts = {"Missing entries": self.n_gaps, "Rows with no response": self.n_empty}
        return facts + [(label, f"{count:.12g}") for label, count in counts.items() if count]

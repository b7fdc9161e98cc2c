"""A mixture of regressions as its fits, penalised or not, see it."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from emstats._typing import Array
from emstats.engine.record import FitOptions, FitRecord
from emstats.errors import DataError
from emstats.families import Family, checks
from emstats.formula.data import Rows
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import LogLinear
from emstats.inference.weights import light_weights
from emstats.limits import MAX_PARAMETERS
from emstats.models.base import Fit, Setup
from emstats.models.glm.advice import on_edge
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.coordinates import fitting_setup
from emstats.models.glm.layout import Layout, covariate_columns
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.records import saved
from emstats.results.base import Estimate, Facts


def _most_trials(block: Block) -> float:
    """The largest number of binomial trials in one unit."""
    return float(block.to_units(block.columns.get("trials", np.ones(block.n_rows))).max(initial=0))


def _has_exact_zero(rows: Rows) -> bool:
    assert rows.response is not None
    return bool(((rows.response.values == 0).all(axis=0) & (rows.weights > 0)).any())


@saved(None, "families equal_scale", censoring="_censoring")
class RegressionModel(MixtureModel[Fit]):
    """`_censoring` is the weight of the rows of each kind of censoring."""

    families: tuple[Family, ...]
    equal_scale: bool
    _censoring: dict[str, float]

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
        has_mass = not all(family.has_predictor for family in self.families)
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
        return covariate_columns(rows) | checks.response_columns(self.families, rows)

    def natural_mixture(self) -> tuple[Mixture, LogLinear]:
        layout, membership = self.layout, self.membership_model
        return Mixture(RegressionComponents(layout), membership), layout.parametrization(membership)

    def fitting_problem(self) -> Setup:
        layout, membership = self.layout, self.membership_model
        self.check_size(layout.n_params + membership.n_params)
        return fitting_setup(layout, membership, self.blocks(), self.endog_names)

    def check_size(self, n_params: int) -> None:
        if not any(design.names for role, design in self.data.recipe.designs.items() if role != "membership"):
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

    def estimate_from(
        self, setup: Setup, record: FitRecord, options: FitOptions, request: CovarianceRequest
    ) -> Estimate:
        estimate = super().estimate_from(setup, record, options, request)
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
        if not self._regression_family.has_trials or self.n_components == 1 or is_labelled:
            return []
        # The shares, and a probability for each component that is not a point mass.
        needed = self.n_components - 1 + sum(family.has_predictor for family in self.families)
        most = max(self.blocks().gather(_most_trials))
        if most >= needed:
            return []
        message = (
            f"The model may not be identified: a mixture of {self.n_components} "
            f"binomials needs {needed} trials "
            f"in a row or group, and there are at most {most:g}. Pass groups=, or use fewer components."
        )
        return [("SpecificationWarning", message)]

    def summary_facts(self) -> Facts:
        fitted = dict.fromkeys(family.link.name for family in self.families if family.has_predictor)
        names = [family.name for family in self.families]
        family = ", ".join(names if len(set(names)) > 1 else names[:1])
        return [
            *super().summary_facts(),
            ("Family", family),
            ("Link", ", ".join(fitted)),
            *((kind, f"{count:.12g}") for kind, count in self._censoring.items()),
        ]

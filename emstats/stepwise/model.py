"""The models of the third step. Their rows are the first step's units, labelled by their assignments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError
from emstats.families import Family, checks
from emstats.formula.data import ModelData
from emstats.formula.rows import Rows
from emstats.inference.parameters import LogLinear, Parametrization
from emstats.models.base import Setup
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.membership import in_basis
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.regression.base import RegressionModel
from emstats.records import saved
from emstats.results.estimate import Facts, LikelihoodKey
from emstats.stepwise.likelihood import Corrected, Misclassified, NoResponse, Reweighted

METHODS = {"bch": "BCH", "ml": "ML", "naive": "none (naive)"}


@saved(None, "method errors")
class ThirdStep(MixtureModel[Any]):
    """`errors` is the first step's table of classification errors."""

    summary_title = "Three-Step"
    method: str
    errors: Array

    @classmethod
    def of(cls, data: ModelData, assigned: Array, errors: Array, method: str) -> Self:
        """The model of `data`, whose rows have these assignments."""
        rows = replace(data.rows, per_row={**data.rows.per_row, "known_labels": assigned})
        recipe = replace(data.recipe, known_levels=tuple(range(len(errors))))
        model = cls.from_saved(replace(data, recipe=recipe, rows=rows))
        model.n_components, model.method, model.errors = len(errors), method, errors
        return model

    def corrected(self, mixture: Mixture) -> Corrected:
        errors = np.eye(self.n_components) if self.method == "naive" else self.errors
        return (Misclassified if self.method == "ml" else Reweighted)(
            mixture.components, mixture.membership, errors
        )

    def fit(self, *args: Any, **options: Any) -> NoReturn:  # type: ignore[override]
        """Refused, since the standard errors need the first step."""
        raise DataError("The third step's errors need the first. To fit it again, call three_step.")

    fit_constrained = fit  # type: ignore[assignment]

    def with_components(self, n_components: int) -> NoReturn:
        raise DataError("The classes are those of the first step. Choose their number there.")

    def likelihood_key(self) -> LikelihoodKey:
        """The likelihood is of the assignments given D, which only fits of one first step share."""
        errors = " ".join(f"{chance:.4f}" for chance in self.errors.ravel())
        return {"first_step": errors, **super().likelihood_key()}

    def _cautions(self) -> list[tuple[str, str]]:
        return []

    def summary_facts(self) -> Facts:
        return [fact for fact in super().summary_facts() if fact[0] != "Known labels"]


@saved("outcome_step")
class OutcomeStep(ThirdStep, RegressionModel[Any]):
    """A regression in each class."""

    def take_families(self, families: tuple[Family, ...]) -> None:
        self.families, self.equal_scale = families, False
        self._censoring = checks.check_response(self.data, families)

    def natural_mixture(self) -> tuple[Mixture, Parametrization]:
        mixture, parametrization = super().natural_mixture()
        return self.corrected(mixture), parametrization

    def fitting_problem(self) -> Setup:
        problem, parametrization = super().fitting_problem()
        assert isinstance(problem, MixtureProblem)
        return Setup(MixtureProblem(self.corrected(problem.mixture), problem.blocks), parametrization)


@saved("membership_step")
class MembershipStep(ThirdStep):
    """A multinomial logit of the classes."""

    @property
    def formula(self) -> str:
        terms = dict.fromkeys(self.data.recipe.designs["membership"].column_terms)
        return f"class ~ {' + '.join(terms).replace('Intercept + ', '', 1)}"

    def _outline(self) -> Facts:
        return [("formula", self.formula), *self._settings(), ("nobs", f"{self.nobs:.12g}")]

    def _columns(self, rows: Rows) -> Mapping[str, Array]:
        return {}

    def _in_basis(self, basis: Array | None) -> tuple[Mixture, LogLinear]:
        membership = self.membership_model
        parametrization = LogLinear(membership.parameters(), *membership.maps(basis))
        return self.corrected(Mixture(NoResponse(self.n_components), membership)), parametrization

    def natural_mixture(self) -> tuple[Mixture, LogLinear]:
        return self._in_basis(None)

    def fitting_problem(self) -> Setup:
        blocks = self.blocks()
        mixture, parametrization = self._in_basis(basis := self.membership_model.basis(blocks, self.nobs))
        return Setup(MixtureProblem(mixture, blocks.map(in_basis, basis)), parametrization)

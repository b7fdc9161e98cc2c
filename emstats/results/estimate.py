"""What a model hands to its results, and what those ask of it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from emstats._typing import Array
from emstats.engine.record import FitOptions, FitRecord
from emstats.inference.covariance import Covariance
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.parameters import Parameter
from emstats.records import saved

if TYPE_CHECKING:
    pass

Facts = list[tuple[str, str]]
LikelihoodKey = dict[str, int | str]


@saved("estimate", "parameters params llf k_params record options request notes")
@dataclass(frozen=True)
class Estimate:
    """What a fit found. `llf` is the log-likelihood, whatever objective the record maximised."""

    parameters: tuple[Parameter, ...]
    params: Array
    llf: float
    k_params: float
    record: FitRecord
    options: FitOptions
    request: CovarianceRequest
    notes: tuple[str, ...] = ()
    # What the caller of `fit` is warned of: the name of each warning's class, and its message.
    warnings: tuple[tuple[str, str], ...] = ()

    def warning_of(self, *warnings: tuple[str, str]) -> "Estimate":
        """The same with more warnings, which the summary repeats as notes."""
        notes = (*self.notes, *(message for _, message in warnings))
        return replace(self, notes=notes, warnings=self.warnings + warnings)


class FittedModel(Protocol):
    """What results ask of their model."""

    summary_title: ClassVar[str]

    @property
    def nobs(self) -> float: ...
    @property
    def k_constant(self) -> int: ...
    @property
    def has_sampling_weights(self) -> bool: ...
    def count_units(self) -> float: ...
    def without_rows(self, reason: str) -> Any: ...
    def summary_facts(self) -> Facts: ...
    def likelihood_key(self) -> LikelihoodKey: ...
    def estimate_covariance(self, estimate: Estimate) -> Covariance: ...

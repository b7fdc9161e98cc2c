"""What a mixture asks of its components.

A unit is what belongs to one component: a row, or a whole group. `thetas` are the components' part of
the parameters, one start per row, and `weights` are the responsibilities times the units' own weights.
Densities, scores and weights are per unit; only the hints for the search are per row.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block


class Evaluation(ABC):
    """The components' log-densities on one block, holding on to what their derivatives share.

    The log-density of each unit is `log_kernel` (starts, components, units), which the mixture may
    overwrite, plus `log_constant` (starts, components, 1). All methods but `statistics` are for a single
    start, and take weights of shape (components, units).
    """

    log_kernel: Array
    log_constant: Array | float = 0.0

    @abstractmethod
    def statistics(self, weights: Array) -> Any:
        """What the M-step needs, as something that adds up over blocks."""

    @abstractmethod
    def score(self, weights: Array) -> Array:
        """The gradient of the weighted sum of log-densities."""

    @abstractmethod
    def unit_scores(self, k: int) -> Array:
        """The gradient of component k's log-density in its own parameters, (parameters, units)."""

    @abstractmethod
    def information(self, weights: Array) -> Array:
        """Minus the Hessian of the weighted sum of log-densities, were nothing missing within a unit."""

    def hidden_information(self, weights: Array) -> Array | float:
        """The part of `information` that is lost with whatever is missing within the units."""
        return 0.0


class Components(ABC):
    """K distributions with their parameters in one vector. It holds no rows.

    Attributes
    ----------
    indices : list of arrays
        The positions of each component's parameters. Shared ones appear in several.
    kinds : list
        Components of equal kind can trade places.
    free_rows : int
        How many rows a component can fit exactly, whatever they are.
    has_own_spread : array of bool
        Whether each has a spread of its own that could shrink onto those rows.
    pooled_free_rows : int
        The same count for a spread that all components share, or 0 if they share none.
    size : int
        The number of responses.
    """

    n_components: int
    n_params: int
    indices: Sequence[Array]
    kinds: Sequence[Hashable]
    free_rows: int
    has_own_spread: Array
    pooled_free_rows: int
    advice: str
    start_advice: str = "Try other start_params."
    size: int = 1
    # What messages call the rows of a block.
    unit_name: str = "rows"

    @cached_property
    def n_own_params(self) -> int:
        """The parameters that one more component brings."""
        users = np.bincount(np.concatenate(self.indices))
        return max(int((users[positions] == 1).sum()) for positions in self.indices)

    def levelled(self) -> "Components | None":
        """The same components with one spread for all, if their starts tend to lose some to the others."""
        return None

    @abstractmethod
    def evaluate(self, block: Block, thetas: Array, purpose: str) -> Evaluation:
        """Log-densities, for the `purpose` "value", "step", "score" or "information"."""

    @abstractmethod
    def maximize(self, thetas: Array, statistics: Any) -> Array:
        """The M-step. A start that has collapsed becomes NaN."""

    @abstractmethod
    def initialize(self, block: Block, weights: Array) -> Array:
        """Parameters from weights alone, valid even if a component has next to no rows."""

    @abstractmethod
    def propose(self, block: Block, count: int, rng: np.random.Generator) -> tuple[Array, list[str]]:
        """Responsibilities (count, components, units) to start from, the likeliest first, and their kinds."""

    @abstractmethod
    def residuals(self, block: Block, theta: Array, rng: np.random.Generator) -> Array:
        """A signed distance of each row from each component, along which it could be split."""

    @abstractmethod
    def unusualness(self, block: Block) -> Array:
        """How far each row lies from the bulk, with a mean of about 1, for sampling rare rows."""

    @abstractmethod
    def cluster(self, block: Block, size: int, fit: Array, rng: np.random.Generator) -> Array:
        """`size` units that one narrow component would suit. `fit` is their log-density without it."""

    def log_widths(self, thetas: Array) -> Array:
        """Minus the log of the height of each component's peak, up to a constant; NaN if it has no spread."""
        return np.full((len(thetas), self.n_components), np.nan)

    def finer_than_recorded(self, thetas: Array) -> list[tuple[int, int, str]]:
        """The start and the number of each component narrower than the rounding of a response, and how."""
        return []

    @abstractmethod
    def imaginary_rows(self) -> tuple[Block, Array]:
        """The rows of a prior on the spreads, and their weights (components, rows), which sum to 1 or 0."""

    def collapsed(self, thetas: Array) -> Array:
        """Whether each start has a component with no spread left."""
        return np.zeros(len(thetas), dtype=bool)

    def observed_units(self, block: Block) -> Array | None:
        """Which units have any response, or None if all do."""
        return None

    def covariates(self, block: Block) -> Array | None:
        """The design whose coefficients lead each component's parameters, once for each response.

        Only components with too many parameters for Newton's method need give it.
        """
        return None

    def relative_cost(self, block: Block) -> float:
        """The work of a step on these rows, as a multiple of that on complete Gaussian ones."""
        return 1.0

    def region(self, block: Block, rng: np.random.Generator) -> Array | None:
        """A random set of rows with like covariates, in which two components might trade places."""
        return None

    def permute(self, theta: Array, order: Array) -> Array:
        """The parameters with old component order[k] as component k."""
        permuted = theta.copy()
        for new, old in enumerate(order):
            permuted[self.indices[new]] = theta[self.indices[old]]
        return permuted

    def expected_information(self, block: Block, theta: Array) -> Array | None:
        """The expected information of a single component, where it has a closed form."""
        return None

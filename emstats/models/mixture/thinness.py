"""The rule for a component too thin to believe. docs/mathematics/search.md derives it.

A component is thin if it is narrower than the rounding of the response, or if chance can give a
component of its size more log-likelihood than BIC charges for one, and it has no more than that. So is one
that lies outside the limits of a truncation, and gains less than BIC charges.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.problem import Thinness
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture

# The constants of `chance_gain`, set by simulation with one true component.
_LUCK, _CHOICE, _INFLATION = 3.0, 0.3, 4.0
_NARROW = np.log(8.0)
# EM steps in which the other components take over the rows of one that is removed.
_REFIT_STEPS = 4
# Below this many units a component is empty rather than thin.
EMPTY = 1e-2
# A component is all but unseen if its rows had less than this chance to be in the data.
UNSEEN = 0.01
# A spike between the marks of the scale is worse than any that chance may have made.
_ROUNDING_ALLOWANCE = 1e6


class Examined(Protocol):
    """What the rule asks of a mixture's problem."""

    mixture: Mixture
    blocks: Blocks
    n_components: int
    size: float
    row_weight: float
    has_light_units: bool
    # Whether a component's share of `size` is about the number of its units.
    shares_give_sizes: bool

    def shares(self, thetas: Array) -> Array: ...
    def em_step(self, thetas: Array) -> tuple[Array, Array]: ...
    def batched(self, function: Callable[[Block, Mixture, Array], Array], thetas: Array) -> Array: ...


def _counted(block: Block) -> Array:
    """A sample's weights are below 1 for the rare rows that it favours, yet each of them is a row."""
    if block.counts is not None:
        return block.counts
    return np.where(block.unit_weights > 0, np.maximum(block.unit_weights, 1.0), 0.0)


def _sizes(block: Block, mixture: Mixture, thetas: Array) -> tuple[Array, ...]:
    """The units and the rows of each component, and its sums of the sampling weights and their squares."""
    units = mixture.expect(block, thetas).posterior * _counted(block)
    weights = np.broadcast_to(block.sampling_weights, block.n_units)
    return (
        units.sum(axis=-1),
        units @ block.to_units(np.ones(block.n_rows)),
        units @ weights,
        units @ weights**2,
    )


def chance_gain(mixture: Mixture, thetas: Array, units: Array, rows: Array) -> tuple[Array, Array]:
    """What chance can gain with components of these sizes (starts, components), and what BIC charges."""
    components, total = mixture.components, units.sum(axis=1, keepdims=True)
    n_params, free_rows = components.n_own_params + mixture.membership.width, components.free_rows
    # The search was free to choose the units through which a component passes exactly.
    chosen = np.minimum(free_rows * units / rows, units)
    plain = n_params / 2 + _LUCK + _CHOICE * np.nan_to_num(chosen * np.log(total / units))
    # Their residuals are zero, which narrows a spread the more, the fewer other rows it has.
    own = _spent_per_spare(free_rows, rows) * components.has_own_spread
    pooled = _spent_per_spare(components.pooled_free_rows, rows.sum(axis=1, keepdims=True))
    gain = plain * (1 + _INFLATION * np.maximum(own, pooled))
    # And each of them gains the height of the peak, however high that is.
    narrowness = _narrowness(components.log_widths(mixture.split(thetas)[0]))
    gain += free_rows * np.maximum(narrowness - _NARROW, 0) * components.has_own_spread
    can_narrow = components.has_own_spread | (components.pooled_free_rows > 0)
    # The search did not choose the units of a component that has known labels.
    can_narrow &= np.arange(components.n_components) >= mixture.membership.n_labelled
    return gain * can_narrow * (units > EMPTY), n_params / 2 * np.log(total)


def _narrowness(log_widths: Array) -> Array:
    """The log of how many times narrower each component is than the next wider, or 0 if none is wider."""
    gaps = log_widths[:, None, :] - log_widths[:, :, None]
    return np.nan_to_num(gaps.min(axis=-1, where=gaps > 0, initial=np.inf), posinf=0.0)


def _worth_of_narrowness(log_widths: Array, rows: Array, is_suspect: Array) -> Array:
    """The most that each component gains by being narrower than the widest that is above suspicion."""
    widest = np.fmax.reduce(np.where(is_suspect | (rows <= EMPTY), np.nan, log_widths), axis=1, keepdims=True)
    return np.nan_to_num(rows * np.maximum(widest - log_widths, 0), nan=np.inf, posinf=np.inf)


def _spent_per_spare(spent: int, rows: Array) -> Array:
    return spent / (np.maximum(rows - spent, 0) + 0.5)


def _log_likelihoods(block: Block, mixture: Mixture, thetas: Array) -> Array:
    values = np.maximum(mixture.unit_log_likelihoods(block, thetas), -1e12)
    return values @ _counted(block)


def _gains(problem: Examined, thetas: Array, removed: Array, rows: Array) -> Array:
    """How much log-likelihood each start loses without the component `removed`, once the rest adjust."""
    mixture, starts = problem.mixture, np.arange(len(thetas))
    kinds = mixture.components.kinds
    # A component that is a copy of another adds nothing, and EM keeps it a copy.
    alike = np.array([[one == other for other in kinds] for one in kinds])[removed]
    alike[starts, removed] = False
    # One that has none of its kind stays as it is, since another's parameters would not fit it.
    twins = np.where(alike.any(axis=1), np.argmax(np.where(alike, rows, -1.0), axis=1), removed)
    reduced = np.array([mixture.with_copy(*each) for each in zip(thetas, twins, removed, strict=True)])
    for _ in range(_REFIT_STEPS):
        updates = problem.em_step(reduced)[1]
        reduced = np.where(np.isfinite(updates).all(axis=1, keepdims=True), updates, reduced)
    values = problem.batched(_log_likelihoods, np.concatenate([thetas, reduced]))
    return np.where(alike.any(axis=1), values[: len(thetas)] - values[len(thetas) :], np.inf)


def thinness(problem: Examined, thetas: Array) -> list[Thinness | None]:
    """For each start, why it has a component too thin to believe, or None."""
    mixture = problem.mixture
    verdicts: list[Thinness | None] = [None] * len(thetas)
    if problem.n_components == 1:
        return verdicts
    shares = problem.shares(thetas)
    units, rows = shares * problem.size, shares * problem.row_weight
    chance, price = chance_gain(mixture, thetas, units, rows)
    if not problem.shares_give_sizes or ((chance > price).any() and problem.has_light_units):
        units, rows, weights, squares = problem.blocks.reduce(_sizes, mixture, thetas)
        if not problem.shares_give_sizes:
            # Kish's effective size: a few heavy units can fix a component, whatever light ones lie near it.
            effective = weights**2 / np.maximum(squares * units, 1e-300)
            units, rows = units * effective, rows * effective
        chance, price = chance_gain(mixture, thetas, units, rows)
    own = mixture.split(thetas)[0]
    too_fine = mixture.components.finer_than_recorded(own)
    for start, k, text in too_fine:
        if units[start, k] > EMPTY:
            verdicts[start] = Thinness(_ROUNDING_ALLOWANCE, f"Component {k} is too thin to believe: {text}.")
    # A few rows near a limit can be the tail of a component that takes all the share, and that is no spike.
    is_unseen = (mixture.chances_seen(problem.blocks, thetas) < UNSEEN) & (units > EMPTY)
    is_open = np.array([verdict is None for verdict in verdicts])[:, None]
    suspects = np.argwhere(((chance > price) | is_unseen) & is_open)
    if len(suspects):
        starts, removed = suspects.T
        gains = _gains(problem, thetas[starts], removed, rows[starts])
        # Chance outbids BIC only by narrowing a component, so by no more than its narrowness is worth.
        worth = _worth_of_narrowness(mixture.components.log_widths(own), rows, chance > price)
        bars = np.where(is_unseen, np.maximum(chance, price), np.minimum(chance, price + worth))
        bars = bars[starts, removed]
        for start, k, gain, bar in zip(starts, removed, gains, bars, strict=True):
            if gain < bar and bar > (verdicts[start] or Thinness(0.0, "")).allowance:
                reason = (
                    f"Component {k} is too thin to believe: it has {rows[start, k]:.3g} "
                    f"{mixture.components.unit_name} for {mixture.components.n_own_params} parameters, "
                    f"and adds {max(gain, 0):.1f} to the log-likelihood where chance can add {bar:.1f}."
                )
                verdicts[start] = Thinness(bar, reason)
    return verdicts

"""The first fit, which tells the components apart and sets the scale of the penalty.

It is the unpenalised fit where there are rows enough for one. Otherwise it is an unpenalised fit of
a few columns, which are chosen by thresholds that are set anew from each component's own noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.policy import BRIEF
from emstats.engine.record import FitOptions, generator
from emstats.errors import DataError, FitError
from emstats.models.glm.terms import weighted_grams
from emstats.models.mixture.block import Block
from emstats.models.regression.penalized.climb import Settings, climb, reject_degenerate
from emstats.models.regression.penalized.likelihood import ScaledLikelihood
from emstats.models.regression.penalized.objective import Objective
from emstats.penalties import Mcp

# So few penalised columns are never called wide.
_FEW = 5
_ROUNDS = 6
_LOOSE = Settings("cd", 100, 1e-5, sparse=True)
# With few rows for each parameter there is no end of maxima, and a start for a sparse fit needs none of them.
_ROUGH = replace(BRIEF, follows_gains=False, finalists=1, polishes=False, climbing_work=2e7)
# Thresholds, as shares of the price of a coefficient in the extended BIC.
_SCHEDULE = (0.4, 0.4, 0.5, 0.5, 0.6, 0.7, 0.8)


class Pilot(NamedTuple):
    """`full` is the unpenalised fit of all columns, if there is one. It is `theta` unless `sparse`."""

    theta: Array
    sparse: bool
    full: Array | None


def first_fit(plain: Objective, options: FitOptions) -> Pilot:
    """`plain` has alpha 0, and says which coefficients are penalised."""
    likelihood, full = plain.likelihood, None
    candidates = int(plain.scale.any(axis=0).sum())
    rows_per_parameter = plain.rows_per_parameter
    enough = rows_per_parameter >= (2 if likelihood.n_components == 1 else 6)
    is_only_a_start = candidates > _FEW and not enough
    if rows_per_parameter > 1.5 or not candidates:
        policy = _ROUGH if is_only_a_start and likelihood.is_costly else options.policy
        try:
            full = _search(plain, _independent_columns(plain), replace(options, policy=policy))
        except FitError:
            if not candidates:
                raise
    if full is not None and is_separated(plain, full) and candidates:
        full = None
    if full is not None and (candidates <= _FEW or (enough and not _has_thin_spike(plain, full))):
        return Pilot(full, False, full)
    return Pilot(_sparse_fit(plain, options, full), True, full)


def _has_thin_spike(plain: Objective, theta: Array) -> bool:
    """Whether a component may owe its narrowness to having many columns for its rows."""
    likelihood = plain.likelihood
    narrowness = likelihood.components.narrowness(likelihood.mixture.split(theta[None])[0])[0]
    rows = plain.shares(theta)[0] * likelihood.row_weight
    return bool(((narrowness > np.log(3)) & (rows < 8 * len(likelihood.layout.own))).any())


def _gram(block: Block) -> Array:
    return weighted_grams(block, block.row_weights)


def _independent_columns(plain: Objective) -> Array:
    """The exempt columns, and each other one that those before it do not determine."""
    gram, wanted = plain.likelihood.blocks.reduce(_gram), plain.exempt_columns
    lengths = np.diag(gram).copy()
    for j in np.argsort(~wanted, kind="stable"):
        if gram[j, j] > 1e-12 * lengths[j] and not plain.held[:, j].any():
            wanted[j] = True
            gram -= np.outer(gram[j], gram[j] / gram[j, j])
    return wanted


def _search(plain: Objective, wanted: Array, options: FitOptions) -> Array:
    part, where = plain.restricted(wanted)
    return plain.likelihood.embed(part.likelihood.search(options), where)


def is_separated(plain: Objective, theta: Array) -> bool:
    """Whether a binomial fit is on its way to infinity, where it says nothing of scale."""
    likelihood = plain.likelihood
    if not likelihood.layout.groups[0].family.has_trials:
        return False
    return bool((likelihood.row_information(theta)[1][likelihood.fitted] < 1e-6).any())


def ebic_price(objective: Objective) -> float:
    """What the extended BIC charges for each penalised coefficient, beyond the BIC."""
    return 2 * np.log(max(objective.scale.any(axis=0).sum(), 1))


def _threshold(plain: Objective, theta: Array, price: float) -> Objective:
    """The MCP that lets a coefficient in once its squared z statistic at theta exceeds `price`."""
    likelihood = plain.likelihood
    rows, information = likelihood.row_information(theta)
    scale = (plain.scale > 0) * np.sqrt(information)[:, None] * likelihood.units.column
    # Chosen columns make the noise look smaller than it is, which unchecked would let in ever more.
    spare = np.maximum(rows - 3 * np.count_nonzero(likelihood.coefficients(theta) * scale, axis=1), rows / 5)
    alpha = np.sqrt(price / spare)
    return replace(plain, penalty=Mcp(1.5), alpha=alpha, scale=scale, given_shares=rows / rows.sum())


def _refine(plain: Objective, theta: Array) -> tuple[float, Array] | None:
    """Choose columns from the start theta. Returns the extended BIC and the unpenalised fit of those."""
    likelihood = plain.likelihood
    price = np.log(likelihood.size) + ebic_price(plain)
    for share in _SCHEDULE:
        run = climb(
            _threshold(plain, theta, share * price),
            theta,
            Settings("cd", 3, 0, sparse=True),
        )
        if run.failed:
            return None
        theta = run.theta
    kept = plain.keeping(likelihood.coefficients(theta) != 0)
    run = climb(kept, theta, _LOOSE)
    reject_degenerate(kept, run)
    if run.failed or is_separated(plain, run.theta):
        return None
    return -2 * run.value + price * np.count_nonzero(run.theta[plain.penalized]), run.theta


def _spread_scores(block: Block, likelihood: ScaledLikelihood, theta: Array) -> Array:
    """Sums for the correlation of each squared column with how badly a row fits."""
    weights = block.row_weights
    misfit = likelihood.mixture.components.residuals(block, likelihood.mixture.split(theta)[0], generator(0))
    posterior = likelihood.mixture.row_posterior(block, theta)
    misfit, squares = np.abs(misfit * posterior).sum(axis=0), block.columns["design"] ** 2
    return np.array(
        [
            squares @ (weights * misfit),
            squares @ weights,
            squares**2 @ weights,
            0 * squares[:, 0] + weights @ misfit,
        ]
    )


def _promising(plain: Objective, theta: Array, count: int) -> Array:
    """The columns in use at theta, and the `count` that are likeliest to belong beside them.

    Half have the largest scores. The rest go with large residuals, as a column does whose effects
    in two components cancel on average.
    """
    likelihood, wanted = plain.likelihood, plain.columns_in_use(theta)
    rows, information = likelihood.row_information(theta)
    by_score = (likelihood.coefficients(likelihood.score(theta)[1]) ** 2 / (rows * information)[:, None]).max(
        axis=0
    )
    cross, first, second, misfit = (
        likelihood.blocks.reduce(_spread_scores, likelihood, theta) / likelihood.row_weight
    )
    by_spread = (cross - first * misfit) / np.sqrt(np.maximum(second - first**2, 1e-9 * second) + 1e-300)
    for merit, number in ((by_score, count - count // 2), (by_spread, count // 2)):
        order = np.argsort(-merit)
        wanted[order[~(wanted | plain.held.all(axis=0))[order]][:number]] = True
    return wanted


def _sparse_fit(plain: Objective, options: FitOptions, full: Array | None) -> Array:
    """Search a few columns, choose columns anew from what was found, and repeat while that gains."""
    likelihood, rng = plain.likelihood, generator(options.rng)
    options = replace(options, rng=rng, tol=1e-6, policy=BRIEF)
    exempt, where = plain.restricted(plain.exempt_columns)
    empty = plain.keeping(np.zeros_like(plain.held))
    origin = likelihood.embed(exempt.likelihood.proposals(1, rng)[0][1], where)
    found = [fit for start in (origin, full) if start is not None and (fit := _refine(plain, start))]
    guide = min(found, key=lambda fit: fit[0])[1] if found else origin
    count = int(np.clip(likelihood.row_weight / (12 * likelihood.n_components), 2, 10))
    idle = 0
    for _ in range(_ROUNDS if likelihood.n_components > 1 else 0):
        best = min((value for value, _ in found), default=np.inf)
        part, where = plain.restricted(_promising(plain, guide, count))
        try:
            starts = [theta for _, theta in part.likelihood.proposals(4, rng)]
            starts.append(part.likelihood.search(options))
        except (DataError, FitError):
            starts = []
        fits = [fit for start in starts if (fit := _refine(plain, likelihood.embed(start, where)))]
        found += fits
        if fits:
            guide = min(fits, key=lambda fit: fit[0])[1]
        else:
            count = max(count // 2, 1)
        idle = 0 if any(value < best - 1e-2 for value, _ in fits) else idle + 1
        if found and idle >= (2 if full is None else 1):
            break
    if found:
        return min(found, key=lambda fit: fit[0])[1]
    return np.where(empty.fixed, 0.0, _search(plain, plain.exempt_columns, options))

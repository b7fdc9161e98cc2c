"""What the data may be unable to tell of a mixture of regressions, before its fit and after."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.newton import Metric
from emstats.engine.record import FitRecord
from emstats.families import Family
from emstats.formula.data import ModelData
from emstats.formula.rows import Rows
from emstats.models.glm.components import RegressionComponents
from emstats.models.glm.truncation import window_block
from emstats.models.mixture.block import Block
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.mixture.thinness import UNSEEN

TRUNCATION_NOTE = (
    "The estimates, shares and predictions are of the population before truncation, given any covariates. "
    "Posteriors, and averages over covariates, are of the rows in the data."
)
# Follow-up ends when this many rows are left, and shows a plateau if at most this share of the uncured is.
_AT_RISK, _UNCURED_LEFT = 5, 0.05
# That share must also be below this much at so many standard errors above its estimate.
_MOST_LEFT, _ERRORS = 0.1, 2.0
_STEP = 1e-5


def _most_trials(block: Block) -> float:
    """The largest number of trials, or of single outcomes, in one unit."""
    return float(block.to_units(block.columns.get("trials", np.ones(block.n_rows))).max(initial=0))


def why_not_identified(families: Sequence[Family], blocks: Callable[[], Blocks]) -> str | None:
    """A mixture of single outcomes is just another distribution of one outcome.

    References
    ----------
    Teicher (1963), Identifiability of finite mixtures, Ann. Math. Stat. 34.
    Gruen and Leisch (2008), Identifiability of finite mixtures of multinomial logit models with varying and
    fixed effects, J. Classif. 25.
    """
    count, fitted = len(families), [family for family in families if family.has_predictor]
    if count == 1 or not (fitted[0].has_trials or fitted[0].is_categorical):
        return None
    # The shares, and the parameters of each component that is not a point mass.
    needed = count - 1 + sum(1 + len(family.extras) * family.has_trials for family in fitted)
    if (most := max(blocks().gather(_most_trials))) >= needed:
        return None
    if fitted[0].has_trials:
        need = f"{fitted[0].name.replace('_', '-')}s needs {needed} trials in a row or group"
    else:
        need = f"{fitted[0].name} regressions needs {needed} rows in a group"
    return (
        f"The model may not be identified: a mixture of {count} {need}, and there are at most {most:g}. "
        "Pass groups=, or use fewer components."
    )


def _may_be_zero(block: Block) -> bool:
    return bool(((block.columns["lower"] <= 0) & (block.columns.get("upper", np.inf) < np.inf)).any())


def zero_for_cured(
    families: Sequence[Family], censoring: Mapping[str, float], blocks: Callable[[], Blocks]
) -> str | None:
    """The warning for a point mass at zero among censored times, none of which is zero."""
    if not censoring.get("Right-censored") or all(family.atom != 0 for family in families):
        return None
    if any(blocks().gather(_may_be_zero)):
        return None
    meant = ["cured" if family.atom == 0 else family.name for family in families]
    return (
        "The 'zero' component is an event at time 0, which no row has, so its share is 0. For rows whose "
        f"event never comes, use family={meant!r}."
    )


def _last_times(block: Block) -> list[float]:
    present = block.row_weights > 0
    lower, repeats = block.columns["lower"][present], np.ceil(block.to_rows(block.unit_counts)[present])
    last = np.argsort(lower)[-_AT_RISK:]
    return np.repeat(lower[last], np.minimum(repeats[last], _AT_RISK).astype(int)).tolist()


def _uncured_left(block: Block, mixture: Mixture[RegressionComponents], thetas: Array, end: float) -> Array:
    """For each theta, the weight of the uncured rows that would outlast `end`, and that of them all.

    A row counts from its entry, as the data say nothing of those whose event came before.
    """
    own, mixing = mixture.split(thetas)
    if "window" in block.columns:
        entry, shares = block.columns["window"][0], mixture.expect(window_block(block), thetas).posterior
    else:
        entry, shares = np.array(-np.inf), np.exp(mixture.membership.log_prior(block, mixing))
    prior, sums = block.to_rows(shares * block.unit_weights), np.zeros((2, len(thetas)))
    for group in mixture.components.layout.groups:
        arguments = group.arguments(own, block.columns["design"], block.columns.get("offset"))
        last, first = (group.family.log_tails_anywhere(time, *arguments)[1] for time in (end, entry))
        weights = prior[:, group.members]
        sums += (weights * np.exp(np.fmin(last - first, 0))).sum(axis=(1, 2)), weights.sum(axis=(1, 2))
    return sums


def _left_with_limit(problem: MixtureProblem, record: FitRecord, end: float) -> tuple[float, float]:
    """The share of the uncured that outlasts `end`, and its upper limit on the log scale of their hazard."""
    theta, curvature = record.theta, record.curvature
    moves = np.empty((0, len(theta))) if curvature is None else _STEP * np.eye(len(theta))
    left, uncured = problem.blocks.reduce(
        _uncured_left, problem.mixture, np.vstack([theta, theta + moves]), end
    )
    logs = np.log(-np.log(np.clip(left / uncured, 1e-300, 1 - 1e-12)))
    error = 0.0
    if curvature is not None:
        error = np.sqrt(Metric.at(curvature).decrement((logs[1:] - logs[0]) / _STEP))
    return left[0] / uncured[0], np.exp(-np.exp(logs[0] - _ERRORS * error))


def short_follow_up(problem: MixtureProblem, record: FitRecord, families: Sequence[Family]) -> str | None:
    """The warning for a cure model whose data do not rule out that many of the uncured are still to fail.

    The estimate alone would not do: without a plateau, chance often gives one with a steep tail.

    References
    ----------
    Maller and Zhou (1994), Testing for sufficient follow-up and outliers in survival data, JASA 89.
    """
    if all(family.atom != np.inf for family in families):
        return None
    end = sorted(problem.blocks.reduce(_last_times))[-_AT_RISK:][0]
    left, limit = _left_with_limit(problem, record, end)
    if not (left > _UNCURED_LEFT or limit > _MOST_LEFT):
        return None
    perhaps = f" (perhaps {limit:.0%})" * bool(limit > left + 0.01)
    return (
        f"Follow-up is too short, or the rows too few, to show a plateau: by {end:.4g}, when {_AT_RISK} rows "
        f"remain, the fit has {left:.0%}{perhaps} of the uncured still to have their event. So the cured "
        "share rests on the shape of the family's tail, and its error does not show that. Compare other "
        "families, and the fit without 'cured'."
    )


def _episodes(rows: Rows) -> Array:
    """How many rows enter just as another of their group is censored, and how many enter late at all."""
    assert rows.response is not None and rows.response.entry is not None and rows.grouping is not None
    (time, upper), entry, codes = rows.response.values, rows.response.entry, rows.grouping.codes
    exits = (codes + 1j * time)[(upper == np.inf) & (time > entry)]
    late = entry > 0
    return np.array([np.isin(codes[late] + 1j * entry[late], exits).sum(), late.sum()])


def episodes_in_groups(data: ModelData) -> str | None:
    """The warning for one lifetime that is cut into several rows of a group, as for R's coxph."""
    if data.response.entry is None or "groups" not in data.recipe.row_options:
        return None
    follow_on, late = np.sum(data.gather(_episodes), axis=0)
    if follow_on <= late / 2:
        return None
    return (
        f"{follow_on} rows enter just as another of their group is censored, like the episodes of one "
        "lifetime. But groups takes each row for a lifetime of its own, and the group as seen only because "
        "all of them outlasted their entries, which biases the fit. Give each lifetime one row."
    )


def unseen(problem: MixtureProblem, theta: Array) -> str | None:
    """The warning for a component that truncation all but hides."""
    chances = problem.mixture.chances_seen(problem.blocks, theta[None])[0]
    if not chances[k := int(chances.argmin())] < UNSEEN:
        return None
    part = f"{chances[k]:.2g}" if chances[k] else "next to none"
    inside = f"lies almost wholly outside the truncation limits: in a typical row, {part} of it is inside."
    if len(chances) == 1:
        return (
            f"The fitted distribution {inside} Its estimates are extrapolated from that tail. "
            "Compare other families."
        )
    return (
        f"Component {k} {inside} Its estimates, and all the shares, are extrapolated from that tail. Try "
        "prior='weak', which keeps the shares from 0 and 1, another family, or fewer components."
    )

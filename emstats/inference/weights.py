"""Frequency weights are counts, and set the sample size. Sampling weights only say what a unit stands for."""

from dataclasses import replace

import numpy as np

from emstats.engine.blocks import total
from emstats.errors import DataError
from emstats.formula.data import ModelData
from emstats.formula.rows import Rows

SAMPLING = "sampling_weights"


def _weighted_rows(rows: Rows) -> int:
    return int(np.count_nonzero(rows.weights))


def explain_weights(rows: int, nobs: float) -> str:
    return (
        f"freq_weights are counts, but those of the {rows} rows sum to {nobs:.4g}. If they are shares, "
        "rescale them to sum to the number of observations n, as in w * n / w.sum(). If they are a "
        "survey's, pass them as sampling_weights."
    )


def _count_rows(data: ModelData) -> int:
    """Those of positive weight, or 0 if there are no weights."""
    return sum(data.gather(_weighted_rows)) if "freq_weights" in data.recipe.row_options else 0


def light_weights(data: ModelData, needed: int) -> str | None:
    """That explanation, if there are the `needed` rows and only their weights fall short."""
    rows = _count_rows(data)
    return explain_weights(rows, data.nobs) if rows >= needed else None


def weight_cautions(data: ModelData) -> list[tuple[str, str]]:
    """The warning for a fit whose weights sum to a quarter of its rows or less."""
    # On Dask the count would take a pass, which a bound on it mostly spares.
    if data.nobs > 0.25 * getattr(data, "n_rows", np.inf) or data.nobs > 0.25 * (rows := _count_rows(data)):
        return []
    effect = "Standard errors and BIC take the sum of the weights as the sample size."
    return [("ValueWarning", f"{explain_weights(rows, data.nobs)} {effect}")]


def _unit_totals(rows: Rows, repeats_groups: bool, name: str | None) -> tuple[float, float]:
    """The number of units that have some response, and the sum of their sampling weights."""
    assert rows.response is not None
    counts = rows.counts * np.isfinite(rows.response.values).any(axis=0)
    weights = rows.unit_values(SAMPLING, name)
    if rows.grouping is not None:
        counts = np.maximum.reduceat(counts[rows.grouping.order], rows.grouping.starts)
        counts = counts if repeats_groups else 1.0 * (counts > 0)
    return float(counts.sum()), float(counts @ weights)


def with_rescaled_weights(data: ModelData, repeats_groups: bool) -> ModelData:
    """The data with any sampling weights summing to the number of units: rows, or groups."""
    if SAMPLING not in data.recipe.row_options:
        return data
    with np.errstate(over="ignore"):
        count, weight = total(data.gather(_unit_totals, repeats_groups, data.recipe.row_options[SAMPLING]))
    scale = count / weight if count else 1.0
    if not 0 < scale < np.inf:
        raise DataError(
            f"The sampling_weights sum to {weight:.3g}, which cannot be computed with. Rescale them."
        )
    return data.reread(
        replace(data.recipe, weight_scale=data.recipe.weight_scale * scale),
        lambda rows: replace(rows, per_row={**rows.per_row, SAMPLING: rows.per_row[SAMPLING] * scale}),
    )

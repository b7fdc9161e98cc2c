"""What to say of frequency weights that look like shares. They are counts, and set the sample size."""

import numpy as np

from emstats.formula.data import ModelData, Rows


def _weighted_rows(rows: Rows) -> int:
    return int(np.count_nonzero(rows.weights))


def explain_weights(rows: int, total: float) -> str:
    return (
        f"freq_weights are counts, but those of the {rows} rows sum to {total:.4g}. If they are shares or "
        "relative weights, rescale them to sum to the number of observations n, as in w * n / w.sum()."
    )


def _count_rows(data: ModelData) -> int:
    """Those of positive weight, or 0 if there are no weights."""
    return sum(data.gather(_weighted_rows)) if "freq_weights" in data.recipe.row_options else 0


def light_weights(data: ModelData, needed: int) -> str | None:
    """That explanation, if there are the `needed` rows and only their weights fall short."""
    rows = _count_rows(data)
    return explain_weights(rows, data.nobs) if rows >= needed else None


def weight_cautions(data: ModelData) -> list[tuple[str, str]]:
    """The warning for a fit whose weights sum to about half its rows or less."""
    if data.nobs > 0.501 * (rows := _count_rows(data)):
        return []
    effect = "Standard errors and BIC take the sum of the weights as the sample size."
    return [("ValueWarning", f"{explain_weights(rows, data.nobs)} {effect}")]

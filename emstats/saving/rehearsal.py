"""Load a fit before it is written, so that no file is made that would not load or would predict otherwise."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, silenced
from emstats.formula.arrays import read_new
from emstats.formula.recipe import Recipe
from emstats.formula.safety import to_pass
from emstats.models.tabular.model import FormulaModel
from emstats.results.base import Results
from emstats.saving import objects, values

_ROWS = 50


def rehearse(
    original: Results, kept: Results, fit: Any, arrays: list[Array], classes: Mapping[str, type]
) -> None:
    """Refuse `fit`, the encoded `kept`, unless it acts as `original` once the caller passes what it asks."""
    functions: dict[str, Any] = dict(classes)
    if isinstance(original.model, FormulaModel) and isinstance(kept.model, FormulaModel):
        recipe, stored = original.model.data.recipe, kept.model.data.recipe.namespace
        functions |= {name: found for name, found in recipe.namespace.items() if stored[name] is not found}
        functions |= to_pass(recipe.factors, recipe.namespace)
    loaded = values.decode(json.loads(json.dumps(fit)), arrays, objects.Builder(functions))
    if isinstance(original.model, FormulaModel):
        _compare_levels(original.model.data.recipe, loaded.model.data.recipe)
        _compare_answers(original, loaded)


def _compare_levels(original: Recipe, loaded: Recipe) -> None:
    for old, new in zip(original.factors, loaded.factors, strict=True):
        for level, copy in zip(old.levels or (), new.levels or (), strict=True):
            # A design finds its levels by their hashes.
            if level not in {copy}:
                raise DataError(
                    f"The level {level!r} of {old.code!r} would come back as another. Make the levels text."
                )


def _terms(results: Any, table: pd.DataFrame) -> Array:
    recipe = results.model.data.recipe
    return np.concatenate(list(read_new(recipe, table, list(recipe.designs)).matrices.values()))


def _response(results: Any, table: pd.DataFrame) -> Array:
    response = read_new(results.model.data.recipe, table, [], with_response=True).response
    assert response is not None
    return response.values


def _prediction(results: Any, table: pd.DataFrame) -> Array:
    return np.asarray(results.predict(table), dtype=float)


def _agree(first: Array, second: Array) -> bool:
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 1e-6 * scale, equal_nan=True)


def _compare_answers(original: Any, loaded: Any) -> None:
    data = original.model.data
    # A fit to a Dask frame has a few of its rows at hand.
    table = (
        getattr(data, "examples", None)
        if data.source is None
        else data.source.iloc[np.flatnonzero(data.rows.kept)[:_ROWS]]
    )
    if table is None or data.recipe.formula is None:
        return
    table = table.iloc[:_ROWS]
    answer: Callable[[Any, pd.DataFrame], Array]
    for answer in (_terms, _response, _prediction):
        with silenced():
            try:
                expected = answer(original, table)
            except DataError:
                # It needs more than the table, such as an offset that was an array.
                continue
            # A random term differs even from itself.
            if not _agree(expected, answer(loaded, table)) and _agree(expected, answer(original, table)):
                raise DataError("It would predict otherwise once loaded. Compute its terms as columns first.")

"""Save a fit, and load it again."""

import copy
import importlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from emstats.errors import DataError, checked_options
from emstats.formula.data import DetachedData, ModelData
from emstats.formula.variables import AbsentTable, Namespace, Usage
from emstats.models.custom.model import EMModel
from emstats.models.tabular.model import FormulaModel
from emstats.results.base import Results
from emstats.saving import archive, objects, values
from emstats.saving.rehearsal import rehearse

File = str | os.PathLike[str] | IO[bytes]
_NO_ROWS = (
    "needs the rows of the fit, and it was saved without them. Pass new rows, or save it with its rows."
)


def _own_rows(data: ModelData) -> ModelData:
    """The data with no more of the caller's table than the rows and columns that the model uses."""
    source, recipe = data.source, data.recipe
    if source is not None:
        used = {*Usage.of(factor.code for factor in recipe.factors).values, *recipe.row_options.values()}
        source = source.loc[data.rows.kept, [name in used for name in source.columns]]
    return replace(data, rows=replace(data.rows, kept=np.ones(len(data.rows), dtype=bool)), source=source)


def _holds_rows(value: Any, n_rows: float) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | set):
        return len(value) >= n_rows or any(_holds_rows(item, n_rows) for item in value)
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray)
    return isinstance(value, pd.DataFrame) or (is_array and max(np.shape(value), default=0) >= n_rows)


def _no_rows(data: ModelData) -> ModelData:
    """The data with nothing of any row, even in a table that the formula names."""
    n_rows, bare = (
        data.nobs if isinstance(data, DetachedData) else len(data.rows),
        data.without_rows(_NO_ROWS),
    )
    namespace = {
        name: AbsentTable(name) if _holds_rows(found, n_rows) else found
        for name, found in data.recipe.namespace.items()
    }
    # An empty index still knows its categories.
    prototype = replace(bare.prototype, index=pd.RangeIndex(0))
    return replace(bare, recipe=replace(data.recipe, namespace=Namespace(namespace)), prototype=prototype)


def _to_keep(results: Results, remove_data: bool) -> Results:
    """A copy that holds only what the file will."""
    results, model = copy.copy(results), results.model
    if isinstance(model, FormulaModel):
        detach = remove_data or isinstance(model.data, DetachedData)
        results.model = model.with_data(_no_rows(model.data) if detach else _own_rows(model.data))
    else:
        results.model = stand_in = EMModel()
        stand_in.nobs, stand_in.start_params = results.nobs, results.params.to_dict()
    return results


def save(results: Results, target: File, remove_data: bool) -> None:
    """See `Results.save`."""
    results, describe = copy.copy(results), objects.Describer()
    # The parts that come from the rows are worked out, and cached, while those are still there.
    describe(results)
    encoder = values.Encoder(describe)
    try:
        kept = _to_keep(results, remove_data)
        fit = encoder(kept)
        rehearse(results, kept, fit, encoder.arrays, describe.classes)
    except DataError as error:
        raise DataError(f"The fit was not saved. {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(
            f"The fit was not saved, as it would not load again ({type(error).__name__}: {error}). "
            f"{objects.PLAIN_VALUES}"
        ) from error
    archive.write_archive(target, fit, encoder.arrays)


@checked_options
def load(path: File, *, functions: Mapping[str, Any] | None = None) -> Any:
    """Read a fit that `save` wrote. No code in the file is run, now or later.

    Parameters
    ----------
    path : str, path or binary file
        The saved fit.
    functions : mapping, optional
        What the fit needs and a file cannot hold, by name, as in ``{"special.expit": special.expit}``. Pass
        any function in the formula beyond the common ones of NumPy, patsy and emstats; the class of a family
        or link of your own; and any table that the formula names, if the fit was saved without its rows.

    Returns
    -------
    Results

    Raises
    ------
    DataError
        If the file is damaged, is from a newer release, or needs a function that was not passed.

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit().save("tone.emstats")
    >>> em.load("tone.emstats").predict({"stretchratio": [2.5]}).round(2).tolist()
    [2.25]
    """
    if not isinstance(functions, Mapping | None):
        raise DataError("functions must be a dict by name, such as {'scaled': scaled}.")
    # A class states its record as it is imported.
    for package in ("regression", "multivariate", "latent_class", "growth", "random_effects", "gam"):
        importlib.import_module(f"emstats.models.{package}.model")
    importlib.import_module("emstats.stepwise.results")
    with archive.reporting_damage(path):
        results = values.decode(*archive.read_archive(path), objects.Builder(functions or {}))
        if not isinstance(results, Results):
            raise TypeError("it holds no results")
    return results

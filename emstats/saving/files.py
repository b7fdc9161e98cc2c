"""Save a fit, and load it again."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np

from emstats.errors import DataError, checked_options
from emstats.formula.data import DetachedData, ModelData
from emstats.formula.variables import Usage
from emstats.models.custom.model import EMModel
from emstats.models.tabular.model import FormulaModel
from emstats.results.base import Results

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


def save(results: Results, target: File, remove_data: bool) -> None:
    """See `Results.save`."""
    from emstats.saving import archive, records, values

    results = copy.copy(results)
    results._remember()
    model = results.model
    if isinstance(model, FormulaModel):
        detach = remove_data or isinstance(model.data, DetachedData)
        results.model = model.with_data(
            model.data.without_rows(_NO_ROWS) if detach else _own_rows(model.data)
        )
    else:
        results.model = EMModel()
        results.model.nobs, results.model.start_params = results.nobs, results.params.to_dict()
    encoder = values.Encoder(records.describe)
    archive.write_archive(target, encoder(results), encoder.arrays)


@checked_options
def load(path: File, *, functions: Mapping[str, Any] | None = None) -> Any:
    """Read a fit that `save` wrote. No code in the file is run, now or later.

    Parameters
    ----------
    path : str, path or binary file
        The saved fit.
    functions : mapping, optional
        By name, whatever the formula calls beyond the common NumPy, patsy and emstats functions, as in
        ``{"scaled": scaled, "special.expit": special.expit}``; and the class of a family of your own.

    Returns
    -------
    Results

    Raises
    ------
    DataError
        If the file is damaged, is from a newer release, or needs a function that was not passed.
    """
    from emstats.saving import archive, records, values

    if not isinstance(functions, Mapping | None):
        raise DataError("functions must be a dict by name, such as {'scaled': scaled}.")
    with archive.reporting_damage(path):
        results = values.decode(*archive.read_archive(path), records.Builder(functions or {}))
        if not isinstance(results, Results):
            raise TypeError("it holds no results")
    return results

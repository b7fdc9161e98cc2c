"""Per-row results that stay lazy when the rows are a Dask DataFrame."""

import functools
from collections.abc import Callable
from typing import Any, cast

from emstats.errors import DataError, Function, silenced
from emstats.formula.arrays import has_response
from emstats.formula.data import ModelData
from emstats.formula.rows import Rows
from emstats.partitioned import is_dask
from emstats.records import work_out

# Options whose answer is random, or is not one table.
_NOT_LAZY = ("draws", "return_std", "by_group")


class _OnPartition:
    """Calls a method of a fit, which holds no rows, on one partition."""

    def __init__(self, results: Any, name: str, options: dict[str, Any]) -> None:
        self.results, self.name, self.options = (
            results.with_data(results.model.data.without_rows()),
            name,
            options,
        )

    def own_rows(self, rows: Rows) -> Any:
        found = getattr(self.results.with_data(ModelData(self.results.model.data.recipe, rows)), self.name)
        return found(**self.options) if callable(found) else found

    def new_rows(self, frame: Any) -> Any:
        return getattr(self.results, self.name)(frame, **self.options)


def settle(results: Any) -> None:
    """Work out what a fit to a Dask frame would leave until first use, when its cluster may have closed."""
    if hasattr(getattr(results.model, "data", None), "map_rows"):
        # What a file keeps is all that a summary needs of the rows.
        with silenced():
            work_out(results)


def _on_new_rows(task: _OnPartition, data: Any, by_group: bool) -> Any:
    from emstats.partitioned.new_rows import map_new_rows

    recipe, options = task.results.model.data.recipe, task.options
    with_response = task.name in ("impute", "_row_loglikes") or (
        options.get("which") in ("labels", "logpdf", "pdf") and options.get("at") is None
    )
    if task.name == "predict_proba" and hasattr(data, "columns"):
        with_response = not options.get("prior") and has_response(recipe, data._meta, {})
    grouped = by_group and with_response and "groups" in recipe.row_options
    return map_new_rows(recipe, task.new_rows, data, options, with_response, grouped)


def lazy_on_dask(by_group: bool = False) -> Callable[[Function], Function]:
    """Make a results method, whose first argument if any is new rows, run partition by partition.

    `by_group` says that a row's answer depends on the rest of its group.
    """

    def decorate(method: Function) -> Function:
        @functools.wraps(method)
        def dispatch(self: Any, *args: Any, **options: Any) -> Any:
            exog: Any = args[0] if args else options.get("exog")
            own = exog is None and hasattr(self.model.data, "map_rows")
            if len(args) > 1 or not (own or is_dask(exog)):
                return method(self, *args, **options)
            options.pop("exog", None)
            for name, value in options.items():
                is_array = name not in ("at", "which", "prior") and not isinstance(value, str | int | None)
                if is_array or (name in _NOT_LAZY and value):
                    raise DataError(f"{name}= is not available for a Dask DataFrame. Pass rows in memory.")
            task = _OnPartition(self, method.__name__, options)
            if own:
                return self.model.data.map_rows(task.own_rows, by_group)
            return _on_new_rows(task, exog, by_group)

        return cast(Function, dispatch)

    return decorate

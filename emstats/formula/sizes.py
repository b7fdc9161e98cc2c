"""Count a design's columns, and refuse too many, before any of them is made."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from emstats.errors import DataError
from emstats.limits import MAX_DESIGN_CELLS, MAX_DESIGN_COLUMNS, MAX_LEVELS, MAX_PARAMETERS


def check_level_count(name: str, levels: Any) -> None:
    """Refuse a factor whose contrast matrix alone would be huge."""
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} levels (for example {next(iter(levels))!r}), past the limit of "
            f"{MAX_LEVELS:,}. Merge levels, or use it as groups instead of as a term."
        )


def check_design_size(n_rows: int, n_columns: float, what: str = "The design") -> None:
    """Refuse a design too large to be intended."""
    if n_columns > MAX_DESIGN_COLUMNS or n_rows * n_columns > MAX_DESIGN_CELLS:
        raise DataError(
            f"{what} would have {n_columns:,.0f} columns, past the limit of {MAX_DESIGN_COLUMNS:,} columns "
            f"or {MAX_DESIGN_CELLS:,} cells. Drop interactions, merge levels, or use a Dask DataFrame."
        )


def check_spline_size(call: str, n_rows: int, n_columns: float) -> None:
    """Refuse a basis with more columns than any model could fit. Building it takes their square."""
    if n_columns > MAX_PARAMETERS:
        raise DataError(
            f"{call}() would have {n_columns:,.0f} columns, past the limit of {MAX_PARAMETERS:,}. "
            "Lower df, or give fewer knots."
        )
    check_design_size(n_rows, n_columns, f"{call}()")


def check_terms(
    terms: Iterable[Sequence[str]], n_levels: Mapping[str, int], n_columns: Mapping[str, int], n_rows: int
) -> None:
    """Refuse terms, given as the codes of their categorical and numeric factors, that are too wide.

    A term spans, for each subset of its categorical factors, the product of their contrasts and its numeric
    factors. The design has each such product once.
    """
    products: set[frozenset[str]] = set()
    total = 0
    for codes in terms:
        categorical = [code for code in codes if code in n_levels]
        numeric = [code for code in codes if code not in n_levels]
        width = math.prod(n_columns[code] for code in numeric)
        cells = math.prod(n_levels[code] for code in categorical)
        check_design_size(n_rows, width * cells, f"The term {':'.join(codes)!r}")
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                if (product := frozenset([*subset, *numeric])) not in products:
                    products.add(product)
                    total += width * math.prod(n_levels[code] - 1 for code in subset)
        check_design_size(n_rows, total)

"""A table with a line for each cluster or primary sampling unit (PSU), built up from partitions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.formula.tables import as_numbers, get_column, is_missing, refuse_rows
from emstats.inference.survey import GROUP_SPANS
from emstats.partitioned.reader import Reader
from emstats.partitioned.shuffling import label_keys

Scorer = Callable[[Rows], Array]
# How the facts of a PSU follow from those of its parts. `kept` says whether any row is in the fit.
_RULES = {"repeats": "max", "weight": "sum", "kept": "max", "least_fpc": "min", "most_fpc": "max"}


class Psus(NamedTuple):
    """`table` has the labels "stratum" and "psu", and the facts. `totals` are (PSUs, parameters)."""

    table: pd.DataFrame
    totals: Array

    def combined(self) -> "Psus":
        """With one line for each pair of labels."""
        layers, within = (pd.factorize(self.table[name])[0] for name in ("stratum", "psu"))
        codes = pd.factorize(layers * (len(layers) + 1) + within)[0]
        first = np.unique(codes, return_index=True)[1]
        facts = self.table.groupby(codes).agg(_RULES)
        labels = {name: self.table[name].to_numpy()[first] for name in ("stratum", "psu")}
        return Psus(facts.assign(**labels), add_by(codes, self.totals, len(first)))

    def dealt(self, count: int) -> list["Psus"]:
        """Into hands, so that equal labels of any partition go to the same."""
        hands = label_keys(self.table["psu"]) % count if count > 1 else np.zeros(len(self.table))
        return [Psus(self.table[hands == hand], self.totals[hands == hand]) for hand in range(count)]


def add_by(codes: Array, values: Array, count: int) -> Array:
    """The sums of the rows of `values` that have each code."""
    members = np.ones(len(codes)), (codes, np.arange(len(codes)))
    return np.asarray(scipy.sparse.csr_array(members, shape=(count, len(codes))) @ values)


def join_psus(parts: Sequence[Psus]) -> Psus:
    if not (filled := [part for part in parts if len(part.table)]):
        return parts[0]
    tables, totals = zip(*filled, strict=True)
    return Psus(pd.concat(tables, ignore_index=True), np.concatenate(totals)).combined()


@dataclass(frozen=True)
class PsuReader:
    """`columns` are named for "stratum", "psu" and "fpc". If `is_survey`, rows outside the fit count too."""

    reader: Reader
    recipe: Recipe
    columns: Mapping[str, str]
    is_survey: bool

    def _column(self, frame: pd.DataFrame, role: str, rows: Rows) -> pd.Series:
        name = self.columns[role]
        column = get_column(frame, name)
        values = column[rows.kept].to_numpy()
        remedy = "fill it in, or drop the row from the data."
        refuse_rows(is_missing(column)[rows.kept], rows.index, name, values, remedy)
        if role != "fpc" and rows.grouping is not None:
            remedy = "a group must lie inside one cluster. Use coarser clusters."
            rows.grouping.one_per_group(values, rows.index, name, GROUP_SPANS if self.is_survey else remedy)
        return column

    def read(self, frame: pd.DataFrame, scorer: Scorer | None, n_params: int) -> Psus:
        """Those of one partition, which divides no group."""
        rows, options = self.reader.rows(frame, self.recipe), self.reader.row_options
        given = {role: self._column(frame, role, rows) for role in self.columns}
        if "psu" not in given and "groups" in options:
            given["psu"] = frame[options["groups"]]
        needed = [given[role] for role in ("stratum", "psu") if role in given]
        needed += [frame[options["sampling_weights"]]] if "sampling_weights" in options else []
        is_in = ~np.any([*map(is_missing, needed), ~(rows.kept | self.is_survey)], axis=0)
        repeats = np.ones(len(frame))
        if "freq_weights" in options:
            counts = pd.to_numeric(frame[options["freq_weights"]], errors="coerce")
            repeats = counts.to_numpy(float, na_value=0.0)
        weight, fpc = np.zeros(len(frame)), np.full(len(frame), np.nan)
        weight[rows.kept] = rows.weights
        if "fpc" in given:
            fpc[rows.kept] = as_numbers(given["fpc"][rows.kept], self.columns["fpc"])
        # Beside a gap, whole numbers would become floats, in which long labels run together.
        labels = {role: given[role][is_in].to_numpy() for role in ("stratum", "psu") if role in given}
        facts = {
            # Repeated rows lie inside their PSU.
            "repeats": 1.0 * (repeats > 0) if "psu" in given else repeats,
            **{"weight": weight, "kept": rows.kept, "least_fpc": fpc, "most_fpc": fpc},
        }
        totals = np.zeros((len(frame), n_params))
        if scorer is not None and len(rows):
            places, grouping = np.flatnonzero(rows.kept), rows.grouping
            with np.errstate(all="ignore"):
                totals[places if grouping is None else places[grouping.order[grouping.starts]]] = scorer(
                    rows
                ).T
        table = pd.DataFrame(facts)[is_in].assign(**{"stratum": 0, "psu": np.flatnonzero(is_in), **labels})
        psus = Psus(table, totals if is_in.all() else totals[is_in])
        return psus.combined() if "psu" in given and is_in.any() else psus

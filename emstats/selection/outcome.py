"""What a search over the number of components returns."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import pandas as pd

from emstats._typing import Figure, Panels
from emstats.models.mixture.results import MixtureResults
from emstats.results.formats import html_block, html_row

# The reasons that are printed under the table.
_SHOWN = 5
_HTML_FORMATS = {"status": "", "k_params": ".5g", "entropy": ".3f", "min_share": ".3f", "lrt_pvalue": ".3f"}

MixtureFit = TypeVar("MixtureFit", bound=MixtureResults)


def label_of(key: Any) -> str:
    return str(key) if isinstance(key, tuple) else f"K = {key}"


def reason_lines(reasons: dict[Any, str]) -> list[str]:
    lines = [f"{label_of(key)}: {reason}" for key, reason in reasons.items()]
    more = [f"The other {len(lines) - _SHOWN} reasons are in .reasons."] * (len(lines) > _SHOWN)
    return [textwrap.fill(line, 100, subsequent_indent="    ") for line in lines[:_SHOWN]] + more


@dataclass(frozen=True, repr=False)
class Selection(Generic[MixtureFit]):
    """The outcome of `select_components`. It prints as its table.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per candidate. Only those whose status is "ok" can be chosen. Cross-validation adds ``cv``,
        minus twice the held-out log-likelihood, and ``cv_se``, the standard error of its excess over the
        lowest.
    results : dict
        The fits that exist, by K, or by (K, covariance) when structures are searched too.
    best : MixtureResults
        The chosen fit.
    criterion : str
        What chose it.
    errors : dict
        The message for each candidate that could not be fitted.
    reasons : dict
        For each that is thin or at the floor, the component, and the evidence or the column. For one
        that is not comparable, or failed in a fold, why.

    Examples
    --------
    >>> import emstats as em
    >>> selection = em.select_components(em.GaussianMixture(em.datasets.load("faithful")), 2)
    >>> selection.table["bic"].round().tolist()
    [2608.0, 2322.0]
    """

    table: pd.DataFrame
    results: dict[Any, MixtureFit]
    best: MixtureFit
    criterion: str
    errors: dict[Any, str]
    reasons: dict[Any, str] = field(default_factory=dict)

    @property
    def _chosen(self) -> Any:
        return next(key for key, fit in self.results.items() if fit is self.best)

    def _remarks(self) -> list[str]:
        """What stands under the table. The last is the choice."""
        by_bic, why = self.table.sort_values("bic", kind="stable").index, self.reasons | self.errors
        lines = reason_lines({key: why[key] for key in by_bic if key in why})
        if (self.table["status"] == "unfinished").any():
            lines.append(
                "An unfinished row was too far behind to be chosen. Its llf could rise a little more."
            )
        counts = self.table.index.get_level_values(0)
        if self.best.n_components == counts.max() > counts.min():
            lines.append("The best K is the largest tried, so a larger one may be better still.")
        if self.criterion == "cv":
            close = self.table[self.table["cv"] - self.table["cv"].min() <= self.table["cv_se"]]
            if close["k_params"].min() < self.best.k_params:
                simplest = label_of(close["k_params"].idxmin())
                lines.append(f"{simplest} is simpler, and within one standard error of the best.")
        return [*lines, f"Best by {self.best.criterion_name(self.criterion)}: {label_of(self._chosen)}"]

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(float_format="{:.3f}".format), *self._remarks()])

    def _repr_html_(self) -> str:
        """What decides comes first, as a notebook cuts a wide table off. The chosen row is in bold."""
        first = [name for name in self.table if name.startswith(self.criterion)]
        table = self.table[list(dict.fromkeys(["status", *first, *self.table]))]
        header = [", ".join(["K", *map(str, table.index.names[1:])]), *table]
        caption = [f"<caption>{table.columns.name}</caption>"] * bool(table.columns.name)
        text = ["<table>", *caption, f"<thead>{html_row(header, range(len(header)))}</thead>"]
        for key, *values in table.itertuples(name=None):
            cells = [
                "" if pd.isna(value) else format(value, _HTML_FORMATS.get(name, ".1f"))
                for name, value in zip(table, values, strict=True)
            ]
            name = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
            text.append(html_row([name, *cells], [0], "font-weight: bold" * (key == self._chosen)))
        return html_block([*text, "</table>"], self._remarks())

    def plot(self, *, ax: Panels = None, **options: Any) -> Figure:
        """Draw the criteria against K.

        Parameters
        ----------
        ax, **options
            As for `emstats.graphics.plot_criteria`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from emstats.graphics.criteria import plot_criteria

        return plot_criteria(self, ax=ax, **options)

"""The results that every model returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from emstats._typing import Figure, Panels
from emstats.errors import checked_options
from emstats.inference.bootstrap import replicates_used
from emstats.records import work_out
from emstats.results.estimate import Facts
from emstats.results.formats import Table, inference_header, number
from emstats.results.naming import heading, new_names, renamed
from emstats.results.numbers import FitNumbers

if TYPE_CHECKING:
    from emstats.results.report import Report

_MUCH_MISSING = 0.9
# With more parameters than this, a summary is too long for a notebook, and its errors may be slow.
_MOST_DISPLAYED = 400
_REMOVED = "needs the rows of the fit, which remove_data() dropped. Fit again, unless it takes new rows."


class Results(FitNumbers):
    """A fitted model.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    params, bse, tvalues, pvalues : pandas.Series
        Estimates on their natural scale, standard errors, and z tests against zero. Scales, shapes
        and proportions are not tested, and have NaN there.
    llf, aic, bic : float
        The log-likelihood, and criteria for which lower is better.
    k_params : int
        The number of free parameters, scales included.
    nobs : int
        The number of rows used, each counted by its frequency weight.
    converged : bool
        Whether the score is zero, to the tolerance, at a maximum.
    history : numpy.ndarray
        The objective after each iteration of the winning start.
    starts : pandas.DataFrame
        Each start's kind, log-likelihood, iterations and status, and whether it reached the best.
        One that ended with a component too thin to believe has the status "thin".
    mle_retvals : dict
        Details of the optimisation.
    cov_type : str
        The source of the standard errors.

    Examples
    --------
    >>> import emstats as em
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", em.datasets.load("tone")).fit()
    >>> res.converged, res.k_params
    (True, 7)
    """

    # Those that are cached, and have an entry for each row or group.
    per_row_attributes: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        formula = f"{text}, " if isinstance(text := getattr(self.model, "formula", None), str) else ""
        figures = f"llf={self.llf:.4f}, k_params={self.k_params:g}"
        return f"<{type(self).__name__}: {formula}{figures}; see summary()>"

    def _repr_html_(self) -> str:
        from emstats.results.report import Report

        if len(self._names) <= _MOST_DISPLAYED:
            return self.summary().as_html()
        facts = self._model_facts() + Results._fit_facts(self)
        note = f"For the {len(self._names):,} estimates, see summary()."
        return Report(self._title, facts, [], [note, *self._caveat_notes], self._overview()).as_html()

    @property
    def _title(self) -> str:
        return f"{self.model.summary_title} Results"

    @property
    def _caveat_notes(self) -> list[str]:
        return [f"{clause[0].upper()}{clause[1:]}." for clause in self.caveats]

    @property
    def natural_plot(self) -> str:
        """The `kind` that `plot` draws by default."""
        return "convergence"

    @property
    def objective_name(self) -> str:
        """What `history` records."""
        return "Evidence lower bound" if self.mle_retvals["method"] == "variational" else "Log-likelihood"

    @checked_options
    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
    ) -> "Report":
        """The fit statistics, the estimates, and notes on anything that needs care.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        title : str, optional
            Replaces the default title.
        yname : str, optional
            Replaces the name of the response.
        xname : list of str or dict, optional
            New names for the rows: a list with one for each of `params`, or for each column of the design;
            or a dict by the names that the summary shows.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        from emstats.results.report import Report

        shown = self.reportable()
        facts, tables = shown._model_facts() + shown._fit_facts(), shown._tables(alpha)  # noqa: SLF001
        if yname is not None:
            facts = [("Dep. Variable", str(yname)), *(fact for fact in facts if fact[0] != "Dep. Variable")]
        if xname is not None:
            tables = renamed(tables, xname, self.estimate.parameters, self._designs)
        return Report(title or self._title, facts, tables, shown._notes(), self._overview())  # noqa: SLF001

    @checked_options
    def summary2(
        self,
        *,
        alpha: float = 0.05,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
    ) -> "Report":
        """`summary`, with DataFrames as its `tables`: the facts, and then `summary_frame`, as in statsmodels.

        Parameters
        ----------
        alpha, title, yname, xname
            As for `summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        report = self.summary(alpha, title, yname=yname, xname=xname)
        estimates = self.reportable().summary_frame(alpha)
        if xname is not None:
            estimates.index = pd.Index(new_names(xname, self.estimate.parameters, self._designs))
        estimates = estimates.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        report.tables = [pd.DataFrame(report.parts[0].rows), estimates]
        return report

    @property
    def caveats(self) -> list[str]:
        """What a table of several fits must say of this one, as clauses."""
        applies = {
            "the fit did not converge": not self.converged,
            "the estimates are constrained": self.estimate.options.constraints is not None,
            "the estimates are the posterior mode under a prior": self.estimate.options.prior > 0,
            "the likelihood and BIC are weighted pseudo-likelihoods": self.model.has_sampling_weights,
        }
        return [clause for clause, does in applies.items() if does]

    def reportable(self) -> Self:
        """These results, or ones without standard errors if those cannot be had."""
        return self

    def _overview(self) -> list[Table]:
        """Tables to show before the estimates."""
        return []

    def save(self, path: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the fit for `emstats.load`, atomically and without pickle.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. An existing file is replaced only once the new one is whole.
        remove_data : bool
            Whether to leave the rows out. The fit can then still summarise, test, and predict for
            new rows. The results in memory keep theirs.
        """
        from emstats.saving.files import save

        save(self, path, remove_data)

    def remove_data(self) -> None:
        """Drop the rows from these results, to free memory. To share a fit, use ``save(remove_data=True)``.

        They can still summarise, test, and predict for new rows. The model that was fitted keeps its rows.
        """
        work_out(self)
        for name in self.per_row_attributes:
            vars(self).pop(name, None)
        self.model = self.model.without_rows(_REMOVED)
        self.estimate = replace(
            self.estimate, request=replace(self.estimate.request, clusters=None, design=None, distant=None)
        )

    def plot(self, kind: str | None = None, *, ax: Panels = None, **options: Any) -> Figure:
        """Draw the fit. This needs matplotlib, which the extra "plot" installs.

        Parameters
        ----------
        kind : str, optional
            One of the functions of `emstats.graphics` without its ``plot_``. By default, the natural
            one for the model.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        **options
            Passed to that function.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from emstats.graphics.choice import plot

        return plot(self, kind, ax=ax, **options)

    def _model_facts(self) -> Facts:
        """What was fitted to what."""
        return [
            *self._data_facts,
            ("Method", self.mle_retvals["method"]),
            ("Covariance Type", self.cov_type),
        ]

    def _fit_facts(self) -> Facts:
        """How well it fits, and how the search went."""
        details = self.mle_retvals
        facts = [
            (
                "Log Pseudo-likelihood" if self.model.has_sampling_weights else "Log-Likelihood",
                f"{self.llf:.3f}",
            ),
            ("No. Parameters", f"{round(self.k_params, 2):g}"),
            (self.criterion_name("aic"), f"{self.aic:.3f}"),
            (self.criterion_name("bic"), f"{self.bic:.3f}"),
            ("Converged", str(self.converged)),
            ("No. Iterations", str(details["iterations"])),
        ]
        if details.get("n_starts", 1) > 1:
            facts.append(("Starts at best value", f"{details['n_best']} of {details['n_starts']}"))
        return facts

    @property
    def _bootstrap_advice(self) -> str:
        if self.cov_type == "survey":
            return "The bootstrap does not follow a survey's design, so try a smaller model."
        return "Use fit(cov_type='bootstrap'), whose intervals cover better, though they too can fall short."

    def _notes(self) -> list[str]:
        covariance = self._covariance
        notes = [*self.estimate.notes, *covariance.notes]
        if self.model.has_sampling_weights:
            notes.append(
                "With sampling weights the likelihood is a pseudo-likelihood. Its criteria are a rough "
                "guide, which favours large models the more the weights vary, and its ratios are no test."
            )
        if covariance.replicates is not None:
            has_error = np.array([name not in covariance.lost for name in self._names])
            if (partly := np.isnan(covariance.replicates).any(axis=0) & has_error).any():
                notes.append(replicates_used(self._names, covariance.replicates, partly))
        if (
            self.cov_type != "bootstrap"
            and (missing := covariance.largest_missing_information) > _MUCH_MISSING
        ):
            notes.append(
                f"Missing information is {missing:.3f}. Above {_MUCH_MISSING} the likelihood is far from "
                "quadratic, and Wald standard errors and intervals may be too small, at worst several times. "
                f"{self._bootstrap_advice}"
            )
        if "information" in self.mle_retvals:
            notes.append(f"Scoring used the {self.mle_retvals['information']} information.")
        return notes

    def _cells(self, alpha: float) -> list[list[str]]:
        """The summary's text for each parameter, without its name."""

        columns = self.summary_frame(alpha).to_numpy().T
        return [
            [number(value), "(fixed)", "", "", "", ""]
            if is_fixed
            else [number(value), number(error)]
            + ([number(z, 3) if abs(z) >= 1e6 else f"{z:.3f}", f"{p:.3f}"] if kind == "real" else ["", ""])
            + [number(lower), number(upper)]
            for kind, is_fixed, value, error, z, p, lower, upper in zip(
                self._kinds, self._is_fixed, *columns, strict=True
            )
        ]

    def _tables(self, alpha: float) -> list[Table]:
        """A table for each component, and for each section of the other parameters."""

        sections: dict[tuple[float, str], list[list[str]]] = {}
        for parameter, cells in zip(self.estimate.parameters, self._cells(alpha), strict=True):
            key = np.inf if parameter.component is None else parameter.component, heading(parameter)
            sections.setdefault(key, []).append([parameter.label, *cells])
        header = ["coef", *inference_header(alpha)]
        return [Table([key[1], *header], sections[key]) for key in sorted(sections, key=lambda key: key[0])]

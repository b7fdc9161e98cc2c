"""The results that every model returns."""

import os
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from emstats._typing import Figure, Panels
from emstats.inference.bootstrap import replicates_used
from emstats.results.estimate import Facts
from emstats.results.formats import Table, number
from emstats.results.numbers import FitNumbers

if TYPE_CHECKING:
    from emstats.results.report import Report

_MUCH_MISSING = 0.9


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
    """

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: llf={self.llf:.4f}, k_params={self.k_params:g}; see summary()>"

    @property
    def natural_plot(self) -> str:
        """The `kind` that `plot` draws by default."""
        return "convergence"

    @property
    def objective_name(self) -> str:
        """What `history` records."""
        return "Evidence lower bound" if self.mle_retvals["method"] == "variational" else "Log-likelihood"

    def summary(self, alpha: float = 0.05, title: str | None = None) -> "Report":
        """The fit statistics, the estimates, and notes on anything that needs care.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        title : str, optional
            Replaces the default title.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        from emstats.results.report import Report

        facts = self._model_facts() + self._fit_facts()
        return Report(
            title or f"{self.model.summary_title} Results", facts, self._tables(alpha), self._notes()
        )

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

        columns = (self.params, self.bse, self.tvalues, self.pvalues, *self.conf_int(alpha).to_numpy().T)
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
            own = parameter.component
            key = (np.inf, parameter.section) if own is None else (own, f"Component {own}")
            sections.setdefault(key, []).append([parameter.label, *cells])
        header = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return [Table([key[1], *header], sections[key]) for key in sorted(sections, key=lambda key: key[0])]

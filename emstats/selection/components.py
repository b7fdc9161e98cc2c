"""The search over the number of components."""

import inspect
import itertools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emstats.engine.record import FitOptions
from emstats.engine.threads import parallel_map
from emstats.errors import DataError, FitError, check_choice, check_count, check_option_names
from emstats.inference.bootstrap import replicate_seeds
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.results import MixtureResults
from emstats.selection.lrt import bootstrap_lrt

CRITERIA = ("aic", "bic", "sabic", "caic", "icl")
_LRT_LEVEL = 0.05


@dataclass(frozen=True, repr=False)
class Selection:
    """The outcome of `select_components`. It prints as its table.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per candidate. Only those whose status is "ok" can be chosen.
    results : dict
        The fits that exist, by K, or by (K, covariance) when structures are searched too.
    best : MixtureResults
        The chosen fit.
    criterion : str
        What chose it.
    errors : dict
        The message for each candidate that could not be fitted.
    """

    table: pd.DataFrame
    results: dict[Any, MixtureResults]
    best: MixtureResults
    criterion: str
    errors: dict[Any, str]

    def __repr__(self) -> str:
        chosen = next(key for key, fit in self.results.items() if fit is self.best)
        verdict = (
            f"Best by {self.criterion.upper()}: {chosen if isinstance(chosen, tuple) else f'K = {chosen}'}"
        )
        return f"{self.table.to_string(float_format='{:.3f}'.format)}\n{verdict}"

    def plot(self, *, ax: Any = None, **options: Any) -> Any:
        """Draw the criteria against K and return the figure. See `emstats.graphics.plot_criteria`."""
        from emstats.graphics import plot_criteria

        return plot_criteria(self, ax=ax, **options)


def _criteria(fit: MixtureResults) -> dict[str, Any]:
    return {
        "llf": fit.llf,
        "k_params": fit.k_params,
        "aic": fit.aic,
        "bic": fit.bic,
        "sabic": -2 * fit.llf + fit.k_params * np.log((fit._sample_size + 2) / 24),
        "caic": fit.bic + fit.k_params,
        "icl": fit.icl,
        "entropy": fit.entropy,
        "min_share": fit.proportions.min(),
        "status": fit._degeneracy or "ok",
    }


def select_components(
    model: MixtureModel,
    n_components: Iterable[int] | int = range(1, 6),
    *,
    criterion: str = "bic",
    lrt_reps: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit a mixture for several K, and choose among those that are not degenerate.

    Parameters
    ----------
    model : MixtureRegression, CensoredRegression or GaussianMixture
        Its data and options are used, and its own K is ignored.
    n_components : iterable of int, or int
        The values of K to try; a single number means 1 up to it.
    criterion : {"bic", "aic", "sabic", "caic", "icl", "lrt"}
        What chooses. "lrt" stops at the first K that the bootstrap test does not reject at 5%.
    lrt_reps : int, optional
        Adds the column lrt_pvalue, which tests each K against the one before it with this many
        replicates. It is 199 by default for criterion="lrt".
    n_jobs, progress
        As for `fit`. The result does not depend on `n_jobs`.
    **options
        Passed to `fit`, or to `fit_regularized` if `penalty` is among them. For a GaussianMixture,
        `covariance` lists the structures to search.

    Returns
    -------
    Selection

    Raises
    ------
    FitError
        If no candidate has a valid fit.
    """
    if not isinstance(model, MixtureModel):
        raise DataError(f"select_components needs a mixture model, not {type(model).__name__}.")
    check_choice("criterion", criterion, [*CRITERIA, "lrt"])
    FitOptions(n_jobs=n_jobs)
    counts = (
        n_components
        if isinstance(n_components, Iterable)
        else range(1, check_count("n_components", n_components) + 1)
    )
    counts = sorted({check_count("n_components", count) for count in counts})
    if not counts:
        raise DataError("n_components is empty. Give the values of K to try, such as range(1, 5).")
    variants = model._variants(options)
    method = "fit_regularized" if "penalty" in options and hasattr(model, "fit_regularized") else "fit"
    known = [*inspect.signature(getattr(model, method)).parameters, "criterion", "lrt_reps"]
    check_option_names("select_components", options, [name for name in known if name != "start_params"])
    lrt_reps = 199 if criterion == "lrt" and lrt_reps is None else lrt_reps
    if lrt_reps is not None and (len(variants) > 1 or method != "fit"):
        raise DataError(
            "The bootstrap test compares unpenalised fits of one structure. Drop it or those options."
        )
    if isinstance(options.get("rng"), np.random.Generator):
        options["rng"] = replicate_seeds(options["rng"], 1)[0]
    candidates = {
        count if label is None else (count, label): variant._with_components(count)
        for count in counts
        for label, variant in variants.items()
    }
    fits, errors = _fit_all(candidates, method, options, n_jobs, progress)
    rows = [_criteria(fits[key]) if key in fits else {"status": "failed"} for key in candidates]
    table = pd.DataFrame(rows, columns=list(_criteria(next(iter(fits.values())))))
    keys = list(candidates)
    table.index = pd.Index(keys).set_names(
        ["n_components", "covariance"] if None not in variants else "n_components"
    )
    valid = [key for key, row in zip(keys, rows, strict=True) if row["status"] == "ok"]
    if not valid:
        raise FitError(f"Every candidate is degenerate or failed:\n{table['status'].to_string()}")
    if lrt_reps is not None:
        tests = {
            larger: bootstrap_lrt(
                fits[smaller], fits[larger], lrt_reps, options.get("rng", 0), n_jobs=n_jobs, progress=progress
            ).pvalue
            for smaller, larger in itertools.pairwise(valid)
        }
        table.insert(len(table.columns) - 1, "lrt_pvalue", pd.Series(tests, dtype=float))
    if criterion == "lrt":
        chosen = next(
            (small for small, large in itertools.pairwise(valid) if tests[large] > _LRT_LEVEL), valid[-1]
        )
    else:
        chosen = min(valid, key=lambda key: table.loc[key, criterion])
    fits[chosen].model._warn(fits[chosen])
    return Selection(table, fits, fits[chosen], criterion, errors)


def _fit_all(
    candidates: dict[Any, MixtureModel],
    method: str,
    options: dict[str, Any],
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[dict[Any, MixtureResults], dict[Any, str]]:
    def attempt(key: Any) -> Any:
        try:
            fit = getattr(candidates[key], method)(**options, n_jobs=1, progress=False)
        except (DataError, FitError) as error:
            return error
        # A worker sends back the fit alone, since the caller has the data.
        fit.model = None
        return fit

    keys = list(candidates)
    jobs = n_jobs if candidates[keys[0]]._in_memory else 1
    with warnings.catch_warnings():
        # The table's status says what the warnings would, and the chosen fit repeats its own.
        warnings.simplefilter("ignore")
        outcomes = dict(zip(keys, parallel_map(attempt, keys, jobs, progress, "Choosing K"), strict=True))
    fits = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, Exception)}
    if not fits:
        raise outcomes[keys[0]]
    for key, fit in fits.items():
        fit.model = candidates[key]
    return fits, {key: str(outcome) for key, outcome in outcomes.items() if key not in fits}

"""The search over the number of components."""

import inspect
import itertools
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import pandas as pd

from emstats.engine.lockstep import in_lockstep
from emstats.engine.record import FitOptions, shows_progress
from emstats.errors import DataError, FitError, check_choice, check_count, check_option_names, warn
from emstats.inference.bootstrap import replicate_seeds
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.results import CRITERIA, MixtureResults
from emstats.partitioned.outputs import settle
from emstats.selection.lrt import bootstrap_lrt, refuse_survey
from emstats.selection.outcome import MixtureFit, Selection, label_of, reason_lines
from emstats.selection.table import Cell, Outcome, fit_all
from emstats.selection.validation import CrossValidation

_LRT_LEVEL = 0.05
_LOST = "failed in a fold"


def _criteria(fit: MixtureResults) -> dict[str, Any]:
    return {
        "llf": fit.llf,
        "k_params": fit.k_params,
        "aic": fit.aic,
        "bic": fit.bic,
        "sabic": -2 * fit.llf + fit.k_params * np.log((fit.sample_size + 2) / 24),
        "caic": fit.bic + fit.k_params,
        "icl": fit.icl,
        "entropy": fit.entropy,
        "min_share": fit.proportions.min(),
    }


def select_components(
    model: MixtureModel[MixtureFit],
    n_components: Iterable[int] | int = range(1, 6),
    *,
    criterion: str = "bic",
    lrt_reps: int | None = None,
    folds: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection[MixtureFit]:
    """Fit a mixture for several K, and choose among those that are not degenerate.

    Parameters
    ----------
    model : any mixture
        Its data and options are used, and its own K is ignored.
    n_components : iterable of int, or int
        The values of K to try; a single number means 1 up to it.
    criterion : {"bic", "aic", "sabic", "caic", "icl", "lrt", "cv"}
        What chooses. "lrt" stops at the first K that the bootstrap test does not reject at 5%. "cv" takes
        the highest log-likelihood of held-out rows, with each candidate searched anew in each fold. It
        keeps whole the model's groups, and any clusters or sampling units of `cov_kwds`.
    lrt_reps : int, optional
        Adds the column lrt_pvalue, which tests each K against the one before it with this many
        replicates. It is 199 by default for criterion="lrt".
    folds : int, optional
        For criterion="cv", the number of folds. By default 5. `rng` seeds them.
    n_jobs, progress
        As for `fit`. The result does not depend on `n_jobs`.
    **options
        Passed to `fit`, or to `fit_regularized` if `penalty` is among them. For a GaussianMixture or
        a GrowthMixture, `covariance` lists the structures to search.

    Returns
    -------
    Selection

    Raises
    ------
    FitError
        If no candidate has a valid fit.

    References
    ----------
    Schwarz (1978), Estimating the dimension of a model, Ann. Stat. 6.
    Sclove (1987), Application of model-selection criteria to some problems in multivariate analysis,
    Psychometrika 52.
    Biernacki, Celeux and Govaert (2000), Assessing a mixture model for clustering with the integrated
    completed likelihood, IEEE TPAMI 22.
    Smyth (2000), Model selection for probabilistic clustering using cross-validated likelihood, Stat.
    Comput. 10.

    Examples
    --------
    >>> import emstats as em
    >>> model = em.MixtureRegression.from_formula("tuned ~ stretchratio", em.datasets.load("tone"))
    >>> em.select_components(model, 2).best.n_components
    2
    """
    if not isinstance(model, MixtureModel):
        raise DataError(f"select_components needs a mixture model, not {type(model).__name__}.")
    check_choice("criterion", criterion, [*CRITERIA, "lrt", "cv"])
    progress = shows_progress(progress, options.pop("disp", None))
    FitOptions(n_jobs=n_jobs)
    counts = (
        n_components
        if isinstance(n_components, Iterable)
        else range(1, check_count("n_components", n_components) + 1)
    )
    counts = sorted({check_count("n_components", count) for count in counts})
    if not counts:
        raise DataError("n_components is empty. Give the values of K to try, such as range(1, 5).")
    variants = model.variants(options)
    method = "fit_regularized" if "penalty" in options and hasattr(model, "fit_regularized") else "fit"
    known = [*inspect.signature(getattr(model, method)).parameters, "criterion", "lrt_reps", "folds"]
    if folds is not None and (criterion != "cv" or options.get("tuning") == "cv"):
        if method == "fit":
            raise DataError("folds goes with criterion='cv'. Pass that, or leave folds out.")
        options["folds"] = folds
    if "start_params" in options:
        raise DataError("start_params fit one K only, so select_components cannot take them. Leave them out.")
    check_option_names("select_components", options, [name for name in known if name != "start_params"])
    lrt_reps = 199 if criterion == "lrt" and lrt_reps is None else lrt_reps
    if lrt_reps is not None:
        check_count("lrt_reps", lrt_reps)
        refuse_survey(model.has_sampling_weights, options.get("cov_type"))
    if lrt_reps is not None and (len(variants) > 1 or method != "fit"):
        raise DataError(
            "The bootstrap test compares unpenalised fits of one structure. Drop it or those options."
        )
    if isinstance(options.get("rng"), np.random.Generator):
        options["rng"] = replicate_seeds(options["rng"], 1)[0]
    models = {
        Cell(count, label): variant.with_components(count)
        for count in counts
        for label, variant in variants.items()
    }
    unlike = _unlike(models)
    validation = CrossValidation(model, folds, options) if criterion == "cv" else None
    # Held-out fit is close to AIC, which so tells what deserves a full search.
    guide = "aic" if validation else criterion

    def score(fit: MixtureResults) -> float:
        return np.inf if any(cell.k == fit.n_components for cell in unlike) else _criteria(fit)[guide]

    # A test compares each K with the next, so all need a full search.
    with model.rows_at_hand():
        outcomes = fit_all(models, method, options, None if lrt_reps else score, n_jobs, progress)
        in_lockstep(settle, [fit for fit in outcomes.values() if isinstance(fit, MixtureResults)], False, "")
    keys = {cell: cell.k if cell.variant is None else tuple(cell) for cell in models}
    fits: dict[Any, Any] = {
        keys[cell]: fit for cell, fit in outcomes.items() if isinstance(fit, MixtureResults)
    }
    errors = {keys[cell]: str(error) for cell, error in outcomes.items() if keys[cell] not in fits}
    statuses = _statuses(outcomes, unlike)
    rows = [
        {**(_criteria(fits[key]) if key in fits and cell not in unlike else {}), "status": statuses[cell]}
        for cell, key in keys.items()
    ]
    table = pd.DataFrame(rows, columns=[*_criteria(next(iter(fits.values()))), "status"])
    table.index = pd.Index(list(keys.values())).set_names(
        ["n_components", "covariance"] if None not in variants else "n_components"
    )
    table.columns.name = "pseudo-likelihood" if model.has_sampling_weights else None
    valid = [key for cell, key in keys.items() if statuses[cell] == "ok"]
    reasons = {key: fit.why_degenerate for key, fit in fits.items() if fit.why_degenerate}
    reasons |= {keys[cell]: reason for cell, reason in unlike.items() if keys[cell] in fits}
    if not valid:
        why = "".join(f"\n{line}" for line in reason_lines(reasons | errors))
        raise FitError(f"Every candidate is degenerate or failed:\n{table['status'].to_string()}{why}")
    if lrt_reps is not None:
        tests = {
            larger: bootstrap_lrt(
                fits[smaller], fits[larger], lrt_reps, options.get("rng", 0), n_jobs=n_jobs, progress=progress
            ).pvalue
            for smaller, larger in _pairs_to_test(table["status"])
        }
        table.insert(len(table.columns) - 1, "lrt_pvalue", pd.Series(tests, dtype=float))
    if validation:
        candidates = {cell: fits[key] for cell, key in keys.items() if key in valid}
        scores = validation.scores(candidates, method, n_jobs, progress)
        for column, values in {"cv": scores.cv, "cv_se": scores.cv_se}.items():
            table.insert(len(table.columns) - 1, column, [values.get(cell, np.nan) for cell in models])
        table["status"] = [_LOST if cell in scores.failures else statuses[cell] for cell in models]
        reasons |= {keys[cell]: reason for cell, reason in scores.failures.items()}
        if not (valid := [keys[cell] for cell in scores.cv]):
            raise FitError("\n".join(["Every candidate failed in some fold.", *reason_lines(reasons)]))
    if criterion == "lrt":
        chosen = next(
            (small for small, large in itertools.pairwise(valid) if tests[large] > _LRT_LEVEL), valid[-1]
        )
    else:
        chosen = min(valid, key=lambda key: table.loc[key, criterion])
    fits[chosen].warn()
    _warn_of_unseen(table, chosen, "bic" if criterion == "lrt" else guide)
    if validation:
        _warn_of_folds(table, chosen, {keys[cell]: value for cell, value in scores.capped.items()})
    return Selection(table, fits, fits[chosen], criterion, errors, reasons)


def _warn_of_unseen(table: pd.DataFrame, chosen: Any, criterion: str) -> None:
    """Unlike a spike, a component outside the truncation limits may have a gain that is real."""
    values = table.loc[table["status"] == "unseen component", criterion]
    if len(values) and (lead := table.loc[chosen, criterion] - values.min()) > 0:
        warn(
            "SpecificationWarning",
            f"{label_of(values.idxmin())} has a {criterion.upper()} lower by {lead:.1f}, but was passed "
            "over, as a component lies almost wholly outside the truncation limits. "
            f"So {label_of(chosen)} may fit badly near a limit. Try prior='weak', or another family.",
        )


def _warn_of_folds(table: pd.DataFrame, chosen: Any, capped: dict[Any, float]) -> None:
    """How close to 0 a probability gets is a matter of tolerances, which must not choose K in silence."""
    rival = min(capped, key=capped.__getitem__)
    if capped[rival] < capped[chosen] - 1:
        warn(
            "ValueWarning",
            f"{label_of(rival)} lost to {label_of(chosen)} only by a few held-out rows, to which its fits to "
            "the other folds gave almost no probability. Pass prior='weak', which keeps probabilities and "
            "spreads from 0, and look for outliers.",
        )
    lost = table.loc[table["status"] == _LOST, "bic"]
    if len(lost) and (lead := table.loc[chosen, "bic"] - lost.min()) > 0:
        warn(
            "ValueWarning",
            f"{label_of(lost.idxmin())} has a BIC lower by {lead:.1f}, but was passed over, as it failed in "
            "a fold: see .reasons. Try more folds, or another criterion.",
        )


def _unlike(models: dict[Cell, MixtureModel]) -> dict[Cell, str]:
    """Why each cell whose likelihood is not of the same kind as the largest model's cannot be ranked."""
    *others, (_, largest) = models.items()
    return {cell: why for cell, model in others if cell.k == 1 and (why := largest.why_not_comparable(model))}


def _pairs_to_test(statuses: pd.Series) -> list[tuple[Any, Any]]:
    """Each K with the last valid one before it. The test allows for spikes, so a thin fit is tested too."""
    valid = statuses.index[statuses == "ok"].tolist()
    tested = [count for count in statuses.index[statuses.isin(["ok", "thin"])].tolist() if count > valid[0]]
    return [(max(smaller for smaller in valid if smaller < count), count) for count in tested]


def _statuses(outcomes: dict[Cell, Outcome], unlike: Container[Cell]) -> dict[Cell, str]:
    """Cells come in order of K. A maximum below that of a smaller model cannot be the highest."""
    statuses: dict[Cell, str] = {}
    highest: dict[Any, float] = {}
    for cell, fit in outcomes.items():
        if not isinstance(fit, MixtureResults):
            statuses[cell] = "failed"
            continue
        statuses[cell] = "not comparable" if cell in unlike else fit.degeneracy or "ok"
        if statuses[cell] == "ok" and fit.is_maximum_likelihood and "prior" not in fit.mle_retvals:
            if fit.llf < highest.get(cell.variant, -np.inf) - 1e-6:
                statuses[cell] = "below a smaller K"
            highest[cell.variant] = max(highest.get(cell.variant, -np.inf), fit.llf)
    return statuses

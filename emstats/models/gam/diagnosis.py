"""What a user must be told about an additive fit."""

from collections.abc import Iterator, Mapping

import numpy as np

from emstats._typing import Array
from emstats.inference.bootstrap import rarely_identified
from emstats.inference.covariance import explain_lost
from emstats.models.gam.backfitting import AdditiveDesign
from emstats.models.gam.inference import LinearizedFit
from emstats.models.gam.likelihood import ResponseLikelihood
from emstats.models.gam.scoring import State
from emstats.models.gam.terms import Curve
from emstats.smoothers.tensor import Lattice

# Towards infinity, each step moves the log or logit of the nearest extreme rows by about 1. A row that is
# extreme only for lying far out moves too, but by a tiny share of where it is.
_RUNAWAY, _RUNAWAY_SHARE = 0.3, 1e-3


def infinite_coefficients(design: AdditiveDesign, likelihood: ResponseLikelihood, state: State) -> Array:
    """Which coefficients were still running away when the likelihood had stopped rising."""
    family = likelihood.family
    if state.step is None or state.status == "maxiter" or not family.is_discrete:
        return np.zeros(design.size, dtype=bool)
    m = family.predictor(state.eta)[0]
    moved = np.abs(family.predictor(state.eta + design.predictor(state.step))[0] - m)
    extreme = np.abs(m) > 15 if family.scale == "logit" else m < -15
    extreme &= ~likelihood.at_edge(state.eta)
    if not (extreme & (moved > np.maximum(_RUNAWAY, _RUNAWAY_SHARE * np.abs(m)))).any():
        return np.zeros(design.size, dtype=bool)
    lengths = np.ones(design.size)
    lengths[design.positions[0]] = np.linalg.norm(design.triangle, axis=0)
    return np.abs(design.natural(state.step)) * lengths > 1e-4 * np.abs(design.predictor(state.step)).max()


def warnings_about(fit: LinearizedFit, separated: bool, lost: dict[str, str]) -> list[tuple[str, str]]:
    """Pairs of a warning's class name and its message."""
    state, likelihood, warnings = fit.state, fit.likelihood, []
    if state.status != "converged":
        cause = f"in {len(state.history)} iterations. Raise maxiter"
        if state.status == "stalled":
            cause = "and its steps have stopped shrinking. Lower df, widen span, or try another link"
        message = f"The fit did not converge {cause}. Until then its estimates and errors are not reliable."
        warnings.append(("ConvergenceWarning", message))
    if count := np.count_nonzero(likelihood.at_edge(state.eta)):
        message = (
            f"The maximum is on the boundary: under the {likelihood.family.link.name} link the mean of "
            f"{count:,} of the rows is at an end of its range. So errors are too small, and tests do "
            f"not hold. Use link={likelihood.family.links[0]!r}."
        )
        warnings.append(("HessianInversionWarning", message))
    if likelihood.family.has_trials:
        # The penalty can keep a curve finite although it splits the successes from the failures.
        called = likelihood.outcome.trials * (likelihood.family.predictor(state.eta)[0] > 0)
        separated = separated or bool((likelihood.outcome.y == called).all())
    if separated:
        message = (
            "Some rows are predicted perfectly (separation), so estimates that depend on them run towards "
            "infinity, and their errors and tests do not hold. Lower df, widen span, or merge levels."
        )
        warnings.append(("PerfectSeparationWarning", message))
    if fit.is_singular and not separated:
        message = (
            "There are no standard errors or tests, and the estimates may be wrong: what the rows say of a "
            "linear term is lost to rounding. Look for a value far from the rest, such as a code for missing."
        )
        warnings.append(("HessianInversionWarning", message))
    if state.is_exact and len(state.extras):
        message = (
            "The fit is exact but for rounding, so its likelihood and errors mean nothing. Check the data."
        )
        warnings.append(("SpecificationWarning", message))
    for note in explain_lost(lost):
        category = "PerfectSeparationWarning" if "separation" in note else "HessianInversionWarning"
        warnings.append((category, note))
    return warnings + [("SpecificationWarning", message) for message in _cramped(fit)]


def bootstrap_warnings(names: list[str], replicates: Array, failed: int) -> list[tuple[str, str]]:
    """`replicates` has NaN where a resample says nothing of a parameter."""
    warnings = []
    if failed:
        message = f"{failed} of {failed + len(replicates)} bootstrap replicates failed and were left out."
        warnings.append(("ConvergenceWarning", message))
    return warnings + [
        ("HessianInversionWarning", note) for note in rarely_identified(names, replicates, "rows")
    ]


def _cramped(fit: LinearizedFit) -> Iterator[str]:
    """A sentence for each spline that its basis holds back."""
    curves = fit.design.structure.curves
    for (name, curve), operator in zip(curves.items(), fit.backfitting.operators, strict=True):
        asked, size = getattr(curve.smoother, "df", None), curve.basis.size
        if asked is not None and operator.df < asked - 1e-3:
            yield (
                f"{name} has only {operator.df:.3g} df, as too few of its pieces hold rows that carry "
                "weight. Lower df, transform a skewed covariate, or use s() in place of ps()."
            )
        if not curve.smoother.chooses_df:
            continue
        if isinstance(operator.covariate, Lattice):
            shapes = operator.covariate.shapes.shape[1]
            if operator.df > 0.9 * shapes + operator.lines and operator.covariate.is_thinned:
                yield f"{name} may be too smooth: its df are near the most that its knots allow. Raise k."
            continue
        occupied = np.count_nonzero(np.diag(operator.gram))
        if (
            operator.df > 0.75 * occupied - 5 * (occupied < size)
            and len(np.unique(operator.covariate.x)) > 2 * size
        ):
            yield (
                f"{name} may be too smooth: {operator.df:.3g} df is near the most that its basis allows. "
                "Set a larger df, or for ps() more segments."
            )


def notes_on(curves: Mapping[str, Curve], bootstrapped: bool) -> list[str]:
    """How to read the summary."""
    notes = []
    if any(curve.smoother.is_linear for curve in curves.values()):
        notes.append(
            "A smooth term's coefficient is the slope of its linear part. P(zero) and P(linear) are "
            "approximate tests that the term is zero, and that it is a straight line or a plane."
        )
    for name in (name for name, curve in curves.items() if not curve.smoother.is_linear):
        lacks = (
            "no test"
            if bootstrapped
            else "no standard error, band or test, and predictions have no standard error (cov_type="
            "'bootstrap' gives errors and bands). The other errors treat it as a running mean"
        )
        notes.append(f"{name} is not linear in the response, so it has {lacks}. Its edf is a running mean's.")
    return notes

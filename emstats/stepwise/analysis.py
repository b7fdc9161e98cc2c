"""The public function: assign each unit to its likeliest class, and fit a third step to the assignments."""

from collections import ChainMap
from dataclasses import replace
from typing import Any, cast

import numpy as np

from emstats._typing import Array, TableLike
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.threads import single_threaded_blas
from emstats.errors import DataError, FitError, check_choice, checked_options, list_names, silenced
from emstats.families import checks
from emstats.families.registry import resolve_family
from emstats.formula.data import ModelData
from emstats.formula.reading import Formulas, read_formula
from emstats.formula.recipe import ResponseForm
from emstats.formula.tables import refuse_rows
from emstats.formula.variables import capture
from emstats.inference.covariance import Covariance, information_at
from emstats.inference.estimators import CovarianceRequest
from emstats.inference.weights import with_rescaled_weights
from emstats.models.base import Setup
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.mixture.results import MixtureResults
from emstats.models.regression.base import RegressionModel
from emstats.partitioned import is_dask
from emstats.stepwise.influence import FirstStep
from emstats.stepwise.likelihood import Corrected
from emstats.stepwise.matching import columns_in_use, units_of_rows
from emstats.stepwise.model import METHODS, MembershipStep, OutcomeStep, ThirdStep
from emstats.stepwise.results import ThreeStepResults

# The response of a step that has only covariates.
_ASSIGNED = "_assigned_class"


class _Default(str):
    """Tells a family that the caller left out from the same one chosen."""


_GAUSSIAN = _Default("gaussian")


@checked_options
def three_step(
    res: MixtureResults,
    data: TableLike,
    *,
    outcome: str | None = None,
    membership: str | None = None,
    family: Any = _GAUSSIAN,
    method: str | None = None,
    eval_env: Any = 0,
    progress: bool | None = None,
) -> ThreeStepResults:
    """Relate the classes of a fit to an outcome or to covariates, without changing the classes.

    Each row is assigned to its likeliest class, and the estimates are corrected for the errors of that
    assignment. Standard errors are robust (sandwich), and include the uncertainty of the first fit.
    It is assumed that within a class the new variables are independent of those that the first fit used.

    Parameters
    ----------
    res : MixtureResults
        The fit that defines the classes. Its weights, `groups`, clusters and survey design apply here too.
    data : pandas.DataFrame, polars.DataFrame or dict
        The table that was fitted, with the new variables. With `groups` these must be constant within a
        group, and a table with one row for each group will do. Rows that lack one are left out.
    outcome : str, optional
        A regression to fit in each class, such as ``"y ~ 1"``.
    membership : str, optional
        Covariates of the classes, such as ``"~ z"``. Give either this or `outcome`.
    family : str or Family
        That of the outcome, as for `MixtureRegression`.
    method : {"bch", "ml", "naive"}, optional
        The correction. "bch", the default for an outcome, weights the rows by the inverse of the matrix of
        classification errors. "ml", the default for covariates, treats the assigned class as a measurement
        of the true one, with those errors. "naive" makes no correction, and is for comparison.
    eval_env : int, patsy.EvalEnvironment or mapping
        As for `from_formula`.
    progress : bool, optional
        As for `fit`.

    Returns
    -------
    ThreeStepResults

    Raises
    ------
    DataError
        If the rows of `data` are not those of the fit, or a class has no rows.
    FitError
        If the corrected estimates do not exist.

    References
    ----------
    Bolck, Croon and Hagenaars (2004), Estimating latent structure models with categorical variables:
    one-step versus three-step estimators, Polit. Anal. 12.
    Vermunt (2010), Latent class modeling with covariates: two improved three-step approaches,
    Polit. Anal. 18.
    Bakk, Tekle and Vermunt (2013), Estimating the association between latent class membership and
    external variables using bias-adjusted three-step approaches, Sociol. Methodol. 43.

    Examples
    --------
    The mean width of the sepals, in two classes that were found from the petals alone.

    >>> import emstats as em
    >>> iris = em.datasets.load("iris")
    >>> res = em.GaussianMixture.from_formula("Petal_Length + Petal_Width ~ 1", iris).fit()
    >>> em.three_step(res, iris, outcome="Sepal_Width ~ 1").coef.round(2)
                  0     1
    Intercept  2.87  3.43
    """
    visible = capture(eval_env, depth=2)
    _check_arguments(res, data, outcome, membership, family)
    method = check_choice("method", ("bch" if outcome else "ml") if method is None else method, METHODS)
    if outcome is None:
        formulas = Formulas.parse(f"{_ASSIGNED} ~ 1", {"membership": membership}, ResponseForm())
    else:
        formulas = Formulas.parse(outcome, {}, ResponseForm())
    options = FitOptions(maxiter=500, progress=progress)
    with single_threaded_blas(), Progress(options.progress, "Third step"):
        first = FirstStep(res)
        read, units = _read(formulas, data, visible, first)
        _check_classes(first, units, method)
        model = _model(read, first, units, method, None if outcome is None else family)
        cautions = _cautions(res, read)
        with np.errstate(all="ignore"):
            setup, record, notes = _maximize(model, options, cautions)
            covariance = _covariance(model, setup, record, first, units)
        own = res.estimate.request
        request = CovarianceRequest(
            _cov_type(res), design=own.design, design_df=own.design_df, cluster_df=own.cluster_df
        )
        estimate = model.estimate_from(setup, record, options, request)
    llf = estimate.llf if method == "ml" else np.nan
    estimate = replace(estimate, llf=llf, notes=(*_notes(res, model), *notes, *estimate.notes))
    results = ThreeStepResults(model, estimate.warning_of(*cautions), covariance)
    results.warn()
    return results


def _check_arguments(res: Any, data: Any, outcome: Any, membership: Any, family: Any) -> None:
    if not isinstance(res, MixtureResults):
        raise DataError(f"three_step needs the results of a mixture's fit, not {type(res).__name__}.")
    if res.model.n_classes == 1:
        raise DataError("three_step needs a fit with at least two components, and this has one.")
    if (outcome is None) == (membership is None):
        raise DataError(
            "Give three_step either outcome='y ~ 1' or membership='~ z'. For both, call it twice."
        )
    if outcome is None and not (isinstance(family, str) and family == "gaussian"):
        raise DataError("family is that of an outcome. With membership, leave it out.")
    if isinstance(family, list | tuple):
        raise DataError("The outcome has one family in all classes. Give one, such as family='poisson'.")
    res.model.data.require_rows("three_step")
    if is_dask(data):
        raise DataError("three_step needs data in memory. Pass data.compute().")
    if _cov_type(res) != "HC0" and res.estimate.request.clusters is None:
        raise DataError(
            "A saved fit has not kept its clusters or strata, which three_step needs. Fit its model again."
        )


def _read(formulas: Formulas, data: Any, visible: Any, first: FirstStep) -> tuple[ModelData, Array]:
    """The new variables with one row for each unit that has them, and those units."""
    fitted = first.results.model.data
    units = units_of_rows(fitted, data)
    assigned, weights = first.assigned[units], first.weights[units]
    usable = (units >= 0) & (assigned >= 0) & (weights > 0)
    options = {"freq_weights": first.counts[units]} if (first.counts != 1).any() else {}
    if first.results.model.has_sampling_weights:
        options["sampling_weights"] = first.sampling_weights[units]
    visible = ChainMap({_ASSIGNED: assigned}, visible)
    present = len(np.unique(units[usable]))
    if fitted.grouping is not None:
        with silenced():
            usable = _one_per_group(read_formula(formulas, data, visible, {}, usable), units)
    read = with_rescaled_weights(read_formula(formulas, data, visible, options, usable), False)
    return replace(read, n_dropped=present - len(read.rows)), units[read.rows.kept]


def _one_per_group(read: ModelData, units: Array) -> Array:
    """Which rows of the table stand for their groups, within which nothing may vary."""
    rows, positions = read.rows, np.flatnonzero(read.rows.kept)
    _, leaders, codes = np.unique(units[positions], return_index=True, return_inverse=True)
    columns = list(zip(read.response.names * 2, read.response.values, strict=False))
    for role, design in read.recipe.designs.items():
        columns += zip(design.names, rows.matrices[role], strict=True)
    complaint = (
        "it varies within its group, but a group has one class. Use a summary of it, such as its mean."
    )
    for name, values in columns:
        refuse_rows(
            ~np.isclose(values, values[leaders][codes], 1e-12, 0), rows.index, name, values, complaint
        )
    return np.isin(np.arange(len(units)), positions[leaders])


def _check_classes(first: FirstStep, units: Array, method: str) -> None:
    count = len(first.errors)
    for k in np.setdiff1d(np.arange(count), first.assigned[units]).tolist():
        which = "that has the new variables " * bool(first.errors[:, k].any())
        remedy = "Use fewer components" if k < first.results.n_components else "It is noise: use noise=False"
        raise DataError(
            f"No row {which}is assigned to component {k}, so nothing can be said of it. {remedy}."
        )
    if method != "naive" and np.linalg.cond(first.errors) > 1e6:
        raise DataError(
            "The assignments do not tell the classes apart: see classification(). Use fewer components."
        )


def _model(read: ModelData, first: FirstStep, units: Array, method: str, family: Any) -> ThirdStep:
    if family is None:
        if read.recipe.designs["membership"].names in ((), ("Intercept",)):
            raise DataError("membership has no covariates. Give some, as in membership='~ z'.")
        read = replace(read, recipe=replace(read.recipe, response_label="class"))
        return MembershipStep.of(read, first.assigned[units], first.errors, method)
    if read.response.entry is not None:
        raise DataError(
            "Delayed entry changes the shares of the classes, which the third step takes from the first. "
            "Leave entry out, or fit one CensoredRegression with membership."
        )
    model = OutcomeStep.of(read, first.assigned[units], first.errors, method)
    families = (resolve_family(family).for_response(read.response),) * model.n_components
    checks.require_one_predictor(families, "three_step")
    checks.check_families(families[:1], (), equal_scale=False)
    model.take_families(families)
    if family is _GAUSSIAN and (read.response.form or method == "ml"):
        read.response.warn_of_default_gaussian()
    return model


def _maximize(
    model: ThirdStep, options: FitOptions, cautions: list[tuple[str, str]]
) -> tuple[Setup, FitRecord, list[str]]:
    """Negative weights can leave a class a negative variance, and then the classes share one."""
    notes: list[str] = []
    while True:
        try:
            setup, record = model.search_maximum(options)
            if record.converged or model.method == "ml":
                return setup, record, notes
        except FitError:
            pass
        if not isinstance(model, OutcomeStep) or model.equal_scale or not model.families[0].extras:
            break
        model.equal_scale = True
        notes = [f"One class's own {model.families[0].extras[0]} has no estimate, so the classes share one."]
    if model.method == "bch":
        reason = (
            "The BCH estimates do not exist: the negative weights put a mean, a probability or a variance of "
            "some class outside its range. Use method='ml', or fewer terms."
        )
    else:
        reason = "The third step has no maximum, as some class has too few rows. Use fewer terms or classes."
    # What would have been a warning is the likeliest cause.
    raise FitError(" ".join([reason, *(message for _, message in cautions)]))


def _cov_type(res: MixtureResults) -> str:
    return res.cov_type if res.cov_type in ("cluster", "survey") else "HC0"


def _covariance(
    model: ThirdStep, setup: Setup, record: FitRecord, first: FirstStep, units: Array
) -> Covariance:
    """The sandwich of each unit's whole influence, in this step and by way of the first."""
    problem, theta, parametrization = cast(MixtureProblem, setup.problem), record.theta, setup.parametrization
    influence = np.zeros((len(theta), len(first.weights)))
    if model.method != "naive":
        influence = first.influence(
            problem.blocks.reduce(cast(Corrected, problem.mixture).sensitivity, theta)
        )
    influence[:, units] += problem.unit_scores(theta)[0] * model.data.recipe.weight_scale
    influence[:, first.weights == 0] = 0
    request = first.results.estimate.request
    if request.clusters is None:
        meat = (influence * first.weights * first.sampling_weights) @ influence.T
    else:
        meat = request.cluster_products(influence, first.weights, model.nobs)
    information = information_at(problem, theta, record.curvature, parametrization.jacobian(theta))
    return information.covariance(parametrization.parameters, parametrization.to_params(theta), meat=meat)


def _notes(res: MixtureResults, model: ThirdStep) -> list[str]:
    notes = {
        "naive": "The assignments are taken for the true classes, which understates how the classes differ.",
        "bch": "The rows are weighted by the inverse of the classification errors.",
        "ml": "The classification errors are held at their estimates"
        + (", and the outcome's family is relied on." if isinstance(model, OutcomeStep) else "."),
    }[model.method]
    if model.method != "naive":
        notes += f" The first step has entropy {res.entropy:.3f}, and the errors carry its uncertainty"
        notes += (
            "." if res.is_maximum_likelihood else ", but not that of its penalty and its choice of terms."
        )
    if isinstance(res.model, RegressionModel) and res.model.is_truncated:
        notes += " The estimates are of the rows that passed the truncation, not of the population before it."
    return [notes] + ["Membership coefficients are log-odds against component 0."] * isinstance(
        model, MembershipStep
    )


def _cautions(res: MixtureResults, read: ModelData) -> list[tuple[str, str]]:
    cautions = []
    used = [*columns_in_use(res.model.data), res.model.data.recipe.row_options.get("known_labels")]
    if shared := [name for name in columns_in_use(read) if name in used]:
        message = (
            f"The first step used {list_names(map(repr, shared))} too. The correction assumes that within a "
            "class the assignments do not depend on the new variables, so it is biased here. Read the effect "
            "from the first step, or fit that without them."
        )
        cautions.append(("SpecificationWarning", message))
    if res.degeneracy:
        message = (
            f"The first step is not a sound fit ({res.degeneracy}), so neither is this. See its summary."
        )
        cautions.append(("ConvergenceWarning", message))
    return cautions

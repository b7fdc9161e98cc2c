"""The package's exceptions, and the checks and warnings that every layer shares."""

import contextlib
import contextvars
import difflib
import functools
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Options that exist elsewhere, for which the nearest spelling would mislead.
_ELSEWHERE = {
    "prior": "Only a mixture fitted without a penalty takes a prior.",
    "weights": "Counts of repeated rows are the model's freq_weights=, and a survey's sampling_weights=.",
    "reg_covar": "Nothing is added to the covariances. fit(prior='weak') keeps them from collapsing.",
    "constraints": "They go to a mixture's fit_constrained, one K at a time. Then use compare on the fits.",
    "data": "New rows are the first argument. A table to fit goes to from_formula.",
}
_ELSEWHERE |= dict.fromkeys(("sample_weight", "var_weights", "weight"), _ELSEWHERE["weights"])
_ELSEWHERE["newdata"] = _ELSEWHERE["data"]
# What scikit-learn, R and Stata call an option, after where it belongs.
_ALIASES = {
    "rng": ("fit()", "random_state seed random_seed"),
    "n_starts": ("fit()", "n_init nrep nstart n_restarts"),
    "maxiter": ("fit()", "max_iter maxit itmax"),
    "progress": ("fit()", "verbose disp trace"),
    "start_params": ("fit()", "init_params means_init weights_init start init"),
    "cov_type": ("fit()", "vce vcov robust"),
    "reml": ("RandomEffects' fit()", "REML"),
    "n_components": ("a mixture model", "k K G n_clusters nclass ng n_classes centers"),
    "covariance": ("GaussianMixture", "covariance_type modelNames"),
    "membership": ("a mixture model", "concomitant lcprob classmb"),
    "known_labels": ("a mixture model", "labels knownclass training_labels"),
    "groups": ("a mixture of regressions, or RandomEffects", "subject group id"),
    "re_formula": ("RandomEffects", "random"),
    "missing": ("the model", "na_action"),
    "which": ("predict()", "type"),
    "size": ("simulate()", "n_samples nsim"),
}

# What a method may be given beside new rows.
_WITH_NEW_ROWS = "groups offset exposure freq_weights known_labels endog membership shared re_formula which"
_WITH_NEW_ROWS += " truncate_lower truncate_upper"

_silenced = contextvars.ContextVar("silenced", default=False)


class DataError(ValueError):
    """The data or an option cannot be used. The message names the cause and a remedy.

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> try:
    ...     em.MixtureRegression.from_formula("tuned ~ stretch", tone)
    ... except em.DataError as error:
    ...     print(error)
    The formula names 'stretch', which is not a column of the data. Did you mean 'stretchratio'?
    """


class UnavailableError(DataError, AttributeError):
    """An attribute that this fit lacks, so that `hasattr` and `inspect` still work on it."""


class FitError(RuntimeError):
    """The model could not be fitted, as when every start fails. The message says why, and what to try.

    Examples
    --------
    A count with four distinct values cannot support four normal components.

    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.MixtureRegression.from_formula("kid5 ~ 1", papers, n_components=4, family="gaussian")
    >>> try:
    ...     model.fit(n_starts=2)
    ... except em.FitError as error:
    ...     print(str(error).split(".")[0])
    None of the 2 starts gave a valid fit: 2 collapsed onto a few or tied rows
    """


def suggest(word: object, known: Iterable[object]) -> str:
    """A sentence offering the known name nearest to `word`, or listing the names if none is near."""
    names = [str(name) for name in known]
    folded = {name.strip().casefold(): name for name in names}
    near = difflib.get_close_matches(str(word).strip().casefold(), folded, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {list_names(repr(name) for name in names)}." if names else "There are none."


def list_names(names: Iterable[str], most: int = 15) -> str:
    """Join names with commas, cutting a long list short."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def check_choice(option: str, value: object, known: Iterable[str]) -> str:
    """Return `value` if it is one of the `known` strings."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise DataError(f"{option}={value!r} is not known. {suggest(value, known)}")
    return value


def check_count(option: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise DataError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise DataError(f"{option}={value} is past the limit of {most:,}. Use a smaller value.")
    return int(value)


def check_flag(option: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def check_level(alpha: object) -> float:
    """Return the significance level `alpha` if it lies strictly between 0 and 1."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise DataError(f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}.")
    return float(alpha)


def check_option_names(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse any of the `given` option names that `owner` does not have."""
    known = [name for name in known if name != "self"]
    for name in given:
        if name not in known:
            raise DataError(f"{owner} has no option {name!r}. {_instead_of(name, known)}")


def _instead_of(name: str, known: list[str]) -> str:
    for ours, (owner, aliases) in _ALIASES.items():
        if name in aliases.split() and ours in known:
            return f"Did you mean {ours!r}? That is its name here."
        if name in aliases.split() or name == ours:
            return f"{ours}= is an option of {owner}."
    return _ELSEWHERE.get(name) or suggest(name, known)


def checked_options(function: Function) -> Function:
    """Make a misspelt keyword a DataError that suggests the nearest one."""
    parameters = inspect.signature(function).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
    if len(known) < len(parameters):
        known += _WITH_NEW_ROWS.split()
    owner = function.__qualname__.removesuffix(".__init__")
    # The classes that results inherit their methods from mean nothing to the caller.
    owner = function.__name__ if ".results" in function.__module__ or "Results." in owner else owner

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        check_option_names(owner, kwargs, known)
        return function(*args, **kwargs)

    return cast(Function, checked)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop the package's warnings in this thread alone. Python's filters are shared by all threads."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(category: str, message: str) -> None:
    """Issue the statsmodels warning class named `category`, pointing at the caller's own line."""
    if _silenced.get():
        return
    is_first = "statsmodels.tools.sm_exceptions" not in sys.modules
    from statsmodels.tools import sm_exceptions

    if is_first:
        # The import sets filters of its own, which would override the caller's.
        filters = cast(list[tuple[object, ...]], warnings.filters)
        filters[:] = [entry for entry in filters if entry[2].__module__ != sm_exceptions.__name__]
    package, frame = os.path.dirname(__file__) + os.sep, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith((package, functools.__file__)):
        frame = frame.f_back
    # With no registry, each fit that a line runs gives its warning, and not only the first.
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<string>")
    warnings.warn_explicit(message, getattr(sm_exceptions, category), *place)

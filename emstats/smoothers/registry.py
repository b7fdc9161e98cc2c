"""From a call as a formula writes it to a Smoother."""

import inspect
from collections.abc import Iterable
from typing import Any

from emstats.errors import DataError, check_choice, check_option_names
from emstats.smoothers import habits
from emstats.smoothers.base import Smoother
from emstats.smoothers.local import Loess, RunningLines
from emstats.smoothers.median import RunningMedian
from emstats.smoothers.splines import PenalizedSpline, SmoothingSpline
from emstats.smoothers.tensor import Surface

SMOOTHERS: dict[str, type[Smoother]] = {
    smoother.name: smoother
    for smoother in (SmoothingSpline, PenalizedSpline, Loess, RunningLines, RunningMedian)
}


def make_smoother(name: str, /, *args: Any, **options: Any) -> Smoother:
    """The smoother called `name`, with the arguments that follow its covariate."""
    if name == "te" or name in habits.CALLS:
        raise DataError("A surface needs a formula. Use GAM.from_formula, with a term such as te(a, b).")
    kind = SMOOTHERS[check_choice("smoother", name, SMOOTHERS)]
    signature = inspect.signature(kind)
    _check_options(name, options, signature.parameters)
    if any(hasattr(value, "__len__") and not isinstance(value, str) for value in (*args, *options.values())):
        raise DataError(
            f"{name}() smooths one covariate, and its options are numbers. Write a term for each, or in a "
            "GAM te(a, b) for a surface."
        )
    try:
        signature.bind(*args, **options)
    except TypeError as error:
        raise DataError(f"{name}() takes a covariate and {list(signature.parameters)}: {error}.") from error
    return kind(*args, **options)


def make_surface(covariates: int, options: dict[str, Any]) -> Smoother:
    """The smoother of te(). That of one covariate is a spline."""
    if covariates == 1:
        return make_smoother("s", **options)
    _check_options("te", options, ["df", "k"])
    return Surface(covariates, **options)


def _check_options(name: str, options: dict[str, Any], known: Iterable[str]) -> None:
    for option, value in options.items():
        habits.refuse_option(name, option, value)
    check_option_names(f"{name}()", options, known)

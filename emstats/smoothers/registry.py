"""From a call as a formula writes it to a Smoother."""

import inspect
from typing import Any

from emstats.errors import DataError, check_choice, check_option_names
from emstats.smoothers.base import Smoother
from emstats.smoothers.local import Loess, RunningLines
from emstats.smoothers.median import RunningMedian
from emstats.smoothers.splines import PenalizedSpline, SmoothingSpline

SMOOTHERS: dict[str, type[Smoother]] = {
    smoother.name: smoother
    for smoother in (SmoothingSpline, PenalizedSpline, Loess, RunningLines, RunningMedian)
}


def make_smoother(name: str, /, *args: Any, **options: Any) -> Smoother:
    """The smoother called `name`, with the arguments that follow its covariate."""
    kind = SMOOTHERS[check_choice("smoother", name, SMOOTHERS)]
    signature = inspect.signature(kind)
    check_option_names(f"{name}()", options, signature.parameters)
    if any(hasattr(value, "__len__") and not isinstance(value, str) for value in (*args, *options.values())):
        raise DataError(
            f"{name}() smooths one covariate, and its options are numbers. Write a term for each."
        )
    try:
        signature.bind(*args, **options)
    except TypeError as error:
        raise DataError(f"{name}() takes a covariate and {list(signature.parameters)}: {error}.") from error
    return kind(*args, **options)

"""The table of models that test_properties.py runs. Each module here adds its CASES to it."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    name: str
    # rng -> DataFrame, and DataFrame -> model.
    simulate: Callable
    build: Callable
    # (frame, factor) -> the frame in other units, and what that adds to the log-likelihood.
    change_units: Callable
    # model, **options -> results.
    fit: Callable = lambda model, **options: model.fit(**options)
    # Properties that the model does not claim, each with the reason.
    exempt: dict = field(default_factory=dict)
    # Options with which `fit` reaches the same maximum sooner.
    brief: dict = field(default_factory=dict)


def all_cases():
    modules = [
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    return [case for module in modules for case in module.CASES]

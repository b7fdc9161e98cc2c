"""Mixtures in which the component of some rows is known."""

from dataclasses import replace
from functools import partial

from tests.cases import multivariate, regression

EXEMPT = {"table": "new rows ignore their labels unless known_labels= is passed, so that none can leak"}


def with_labels(simulate, guess, rng):
    """A quarter of the rows have a label. It is only a guess, which the likelihood need not know."""
    frame = simulate(rng)
    return frame.assign(
        label=guess(frame).map({True: "high", False: "low"}).where(rng.random(len(frame)) < 0.25)
    )


def labelled(case, guess):
    return replace(case, simulate=partial(with_labels, case.simulate, guess), exempt=EXEMPT)


CASES = [
    labelled(
        regression.case(
            "labels-groups-freq_weights",
            "poisson",
            known_labels="label",
            groups="group",
            freq_weights="repeats",
        ),
        lambda frame: frame.groupby("group")["y"].transform("mean") > 20,
    ),
    labelled(multivariate.case("labels-gaps", gaps=0.1, known_labels="label"), lambda frame: frame["b"] > -2),
]

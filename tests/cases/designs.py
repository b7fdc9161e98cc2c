"""Sampling weights and constraints, each on top of cases of several models."""

from dataclasses import replace

import numpy as np

import emstats as em
from tests.cases import Case, regression
from tests.cases.responses import other_covariates

NOT_LOUIS = {"covariance": "its errors are a sandwich"}


def weighted(rng):
    frame = regression.simulate("poisson", rng)
    return frame.assign(weight=np.exp(frame.z / 2), stratum=frame.group % 4)


def constrained(whole, name, constraints, **changes):
    return replace(
        whole,
        name=name,
        fit=lambda model, **given: model.fit_constrained(constraints, **{"n_starts": 3, **given}),
        **changes,
    )


CASES = [
    Case(
        "survey",
        weighted,
        lambda frame: em.MixtureRegression.from_formula(
            "y ~ x",
            frame,
            family="poisson",
            groups="group",
            freq_weights="repeats",
            sampling_weights="weight",
        ),
        lambda frame, factor: (other_covariates(frame, factor)[0].assign(weight=frame.weight * factor), 0.0),
        lambda model, **given: model.fit(cov_type="survey", cov_kwds={"strata": "stratum"}, **given),
        NOT_LOUIS,
        brief={"n_starts": 3},
    ),
    constrained(
        regression.case("", "gaussian", membership="~ z", shared="~ w"),
        "constrained",
        "x[0] = -x[1], sigma[0] = sigma[1], w = 0",
        exempt={"zero score": "it is zero only along the constraints", "covariance": "they bend it"},
    ),
]

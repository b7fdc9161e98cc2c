"""Tuned penalised fits, which must not depend on units or on the order of the rows."""

from dataclasses import replace

from tests.cases.regression import CENSORED, case

EXEMPT = {
    "ascent": "the history is of the penalised objective",
    "zero score": "the score balances the penalty",
    "louis": "the errors are a sandwich",
}


def penalized(base, **options):
    return replace(
        base,
        name=f"penalized-{base.name}",
        fit=lambda model, **given: model.fit_regularized(**options, **given),
        exempt=EXEMPT,
    )


CASES = [
    penalized(case("scad", "gaussian", shared="~ w + z")),
    penalized(
        case("lasso", "weibull", CENSORED, shared="~ w + z", n_components=1),
        penalty="lasso",
        tuning="cv",
        folds=2,
    ),
]

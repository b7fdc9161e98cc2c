"""Posterior modes. test_prior.py checks their objective and its derivatives."""

from dataclasses import replace

from tests.cases import growth, latent_class, multivariate, regression

EXEMPT = dict.fromkeys(["ascent", "zero score", "louis"], "the objective is not the likelihood")
CHOSEN = ["gaussian-membership-shared", "gamma-log", "lognormal-groups-freq_weights", "normals-VEV-gaps"]


def fit(model, **options):
    return model.fit(prior=5, **options)


CASES = [
    replace(case, name=f"prior-{case.name}", fit=fit, exempt=EXEMPT)
    for case in [*regression.CASES, *multivariate.CASES, *latent_class.CASES]
    if case.name in [*CHOSEN, "normals-full-everything", "classes-mixed"]
]
CASES.append(
    replace(
        growth.case("tied", membership="~ z"),
        name="prior-growth",
        fit=lambda model: model.fit(prior=5, n_starts=4),
        exempt=EXEMPT,
    )
)

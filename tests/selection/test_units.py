"""A density is never ranked against a probability, so no choice depends on the response's units."""

import numpy as np
import pytest

import emstats as em

Y = np.r_[np.zeros(80), np.random.default_rng(0).gamma(3, 430, 120)]
TABLE = {"y": Y, "count": np.round(Y / 400), "x": np.sin(np.arange(200))}


def model(response, family, k=None, unit=1.0):
    table = TABLE | {"y": Y / unit}
    return em.MixtureRegression.from_formula(f"{response} ~ x", table, family=family, n_components=k)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("options", [{}, {"penalty": "lasso", "alpha": 0.01}, {"criterion": "lrt"}])
def test_one_component_has_no_point_mass_and_is_not_ranked(unit, options):
    found = em.select_components(
        model("y", ["zero", "gaussian"], unit=unit), 2, n_starts=2, n_jobs=1, **options
    )
    assert found.table.status.tolist() == ["not comparable", "ok"]
    assert found.best.n_components == 2
    assert np.isnan(found.table.bic[1])
    assert "K = 1: One component leaves no room for the point mass" in str(found)


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("Tobit(y)", "gaussian")])
def test_it_is_ranked_where_its_zeros_have_a_probability_too(response, family):
    found = em.select_components(model(response, ["zero", family]), 2, n_starts=2, n_jobs=1)
    assert found.table.status.tolist() == ["ok", "ok"]
    assert em.compare(found.results).bic.tolist() == found.table.bic.tolist()


@pytest.mark.filterwarnings("ignore:No standard error")
@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        (("y", "gaussian", 1), ("y", ["zero", "gaussian"]), "point mass"),
        (("count", "gaussian", 1), ("count", "poisson", 2), "density"),
        (("count", "poisson", 1), ("count", ["zero", "gamma"]), "density"),
        (("y", "gaussian", 1), ("Tobit(y)", ["zero", "gaussian"]), "censoring"),
        (("y", ["zero", "gamma"]), ("np.log1p(y)", ["zero", "gamma"]), "transformed"),
    ],
)
def test_unlike_likelihoods_are_refused(smaller, larger, message):
    fits = [model(*arguments).fit(n_starts=2) for arguments in (smaller, larger)]
    for call in (lambda: em.compare(fits), lambda: em.bootstrap_lrt(*fits, reps=1)):
        with pytest.raises(em.DataError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:The variance floor")
def test_a_fit_at_the_variance_floor_is_compared_with_a_warning():
    fits = [em.GaussianMixture(Y, n_components=k).fit(n_starts=3) for k in (1, 2)]
    with pytest.warns(UserWarning, match=r"variance floor: \[1\]"):
        em.compare(fits)

"""What users of statsmodels type, beside its own figures."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import emstats as em

RNG, N = np.random.default_rng(0), 150
FRAME = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["x", "z", "v"]).assign(
    g=np.arange(N) // 5, level=RNG.choice(list("abc"), N), count=RNG.poisson(3, N), time=RNG.uniform(1, 2, N)
)
FRAME["y"] = FRAME.x * (1 + RNG.normal(size=30)[FRAME.g]) + 9 * (FRAME.g % 3 == 0) + RNG.normal(size=N)
FORMULA = "y ~ x * level + z"


def single(formula=FORMULA, **options):
    return em.MixtureRegression.from_formula(formula, FRAME, n_components=1, **options)


@pytest.fixture(scope="module")
def mixture():
    model = em.MixtureRegression.from_formula("y ~ x + level", FRAME, membership="~ z")
    return model.fit(n_starts=2, disp=0)


def test_hc1_and_its_tests_are_those_of_least_squares():
    res, peer = single().fit(cov_type="HC1", disp=False), smf.ols(FORMULA, FRAME).fit(cov_type="HC1")
    assert_allclose(res.bse[peer.bse.index], peer.bse)
    ours, theirs = res.f_test("x = 1, z = 0"), peer.f_test("x = 1, z = 0")
    assert_allclose([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue])
    for skip in (False, True):
        expected = peer.wald_test_terms(skip, scalar=True).table
        assert_allclose(res.wald_test_terms(skip).table, expected.astype(float))
    pd.testing.assert_frame_equal(res.summary2().tables[1].drop("sigma"), peer.summary2().tables[1])


@pytest.mark.parametrize(
    ("kind", "formula", "options", "factor"),
    [
        (em.MultivariateNormal, "y + v ~ x", {}, N / (N - 4)),
        (em.RandomEffects, "y ~ x", {"groups": "g", "re_formula": "~ x"}, 30 / 29 * (N - 1) / (N - 2)),
    ],
)
def test_hc1_counts_no_covariances(kind, formula, options, factor):
    model = kind.from_formula(formula, FRAME, **options)
    assert_allclose((model.fit(cov_type="HC1").bse / model.fit(cov_type="HC0").bse) ** 2, factor)


def test_f_test_has_the_degrees_of_freedom_of_the_clusters_also_after_loading():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": FRAME.g % 6, "use_correction": False}}
    res, peer = single().fit(**options), smf.ols(FORMULA, FRAME).fit(**options)
    res.save(file := io.BytesIO(), remove_data=True)
    for each in (res, em.load(io.BytesIO(file.getvalue()))):
        assert each.f_test("x = 0, z = 0").pvalue == pytest.approx(peer.f_test("x = 0, z = 0").pvalue)


def test_a_third_step_keeps_the_degrees_of_freedom_of_the_clusters(mixture):
    first = mixture.model.fit(mixture.params, cov_type="cluster", cov_kwds={"groups": "g"})
    assert em.three_step(first, FRAME, outcome="v ~ 1").f_test("Intercept[0] = 0").df_denom == 29


def test_a_term_is_tested_in_all_components(mixture):
    table = mixture.wald_test_terms().table
    by_hand = {
        "level": [f"level[T.{level}][{k}]" for level in "bc" for k in (0, 1)],
        "membership.z": ["membership.z[1]"],
    }
    for term, names in by_hand.items():
        values, covariance = mixture.params[names], mixture.cov_params().loc[names, names]
        assert table.loc[term, "statistic"] == pytest.approx(values @ np.linalg.solve(covariance, values))
        assert table.loc[term, "df_constraint"] == len(names)
    with pytest.raises(em.DataError, match="no terms"):
        em.MultivariateNormal(FRAME[["x", "z"]]).fit().wald_test_terms()


def test_llnull_is_that_of_a_constant(mixture):
    peer = smf.glm("count ~ x", FRAME, family=sm.families.Poisson(), exposure=FRAME.time).fit()
    assert single("count ~ x", family="poisson", exposure="time").fit().llnull == pytest.approx(peer.llnull)
    assert mixture.llnull == pytest.approx(em.MixtureRegression.from_formula("y ~ 1", FRAME).fit().llf)


def test_remove_data_keeps_the_report_and_none_of_the_rows():
    model = em.MixtureRegression.from_formula("y ~ x", FRAME, groups="g", membership="~ I(g > 14)")
    res = model.fit(n_starts=2, cov_type="cluster", cov_kwds={"groups": "g"})
    report, cached = str(res.summary()), [res.fittedvalues, res.resid, res.posterior.iloc[:, 0]]
    res.remove_data()
    kept = pickle.dumps(res)
    assert not any(column.iloc[7].tobytes() in kept for column in [FRAME.x, FRAME.y, *cached[:2]])
    assert str(pickle.loads(kept).summary()) == report
    assert_allclose(res.predict(FRAME), cached[0])
    assert len(model.endog) == N
    for name in res.per_row_attributes:
        with pytest.raises(em.DataError, match="remove_data"):
            getattr(res, name)


def names_shown(report):
    return [row[0] for table in report.parts[1:] for row in table.rows]


def test_xname_and_yname(mixture):
    by_column = mixture.summary(xname=["One", "B", "C", "Dose"], yname="Yield")
    assert names_shown(by_column)[:10] == ["One", "B", "C", "Dose", "sigma"] * 2
    assert by_column.parts[0].rows[0][:2] == ["Dep. Variable:", "Yield"]
    numbered = [str(j) for j in range(len(mixture.params))]
    for row in (row for table in mixture.summary(xname=numbered).parts[1:] for row in table.rows):
        assert float(row[1]) == pytest.approx(mixture.params.iloc[int(row[0])], abs=1e-4)
    assert mixture.summary2(xname={"x": "Dose"}).tables[1].loc["Dose[1]", "Coef."] == mixture.params["x[1]"]
    for wrong, message in [(["a"], "has 1 names"), ({"X": "a"}, "key of xname"), ("x", "list of names")]:
        with pytest.raises(em.DataError, match=message):
            mixture.summary(xname=wrong)


def test_an_ordinal_model_needs_no_name_for_an_intercept():
    res = single("count ~ x + z", family="ordinal").fit()
    assert names_shown(res.summary(xname=["A", "B"]))[:3] == ["A", "B", "cut1"]


def test_a_list_of_names_is_never_applied_in_part():
    items = (FRAME[["y", "v", "x"]] + 9 * (FRAME[["g"]].to_numpy() % 3 == 0)).assign(z=FRAME.z)
    res = em.LatentClass.from_formula("y + v + x ~ 1", items, membership="~ z").fit(n_starts=1)
    with pytest.raises(em.DataError, match="as a dict"):
        res.summary(xname=list(res.params.index))

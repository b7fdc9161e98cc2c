"""te() in a GAM, against dense linear algebra; and the translations of mgcv's other habits."""

import io
import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import emstats as em


def simulate(n=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.uniform(-2, 2, n), "b": rng.uniform(-2, 2, n)})
    frame["y"] = np.sin(2 * frame.a) * np.cos(frame.b) + 0.1 * rng.normal(size=n)
    return frame.assign(c=rng.random(n), g=rng.choice(list("uv"), n), repeats=rng.integers(0, 3, n))


DATA = simulate()
TRUTH = np.sin(2 * DATA.a) * np.cos(DATA.b)


def fit(terms, data=DATA, **options):
    return em.GAM.from_formula(f"y ~ {terms}", data, **options).fit()


def test_a_surface_is_found_with_a_band_that_covers_it():
    res = fit("te(a, b)")
    assert np.std(res.fittedvalues - TRUTH) < 0.035
    band, centred = res.partial_effects("te(a, b)", at=DATA), TRUTH - TRUTH.mean()
    assert centred.between(band.lower, band.upper).mean() > 0.93
    assert band.se.mean() < 1.5 * np.std(band.effect - centred)
    np.testing.assert_allclose(band.effect, res.predict(which="terms")["te(a, b)"], atol=1e-12)
    assert list(res.params.index) == ["Intercept", "te(a, b)[a]", "te(a, b)[b]", "sigma"]
    assert res.k_params == pytest.approx(res.edf.item() + 2)
    rises = [res.predict(DATA.assign(**{v: DATA[v] + 1e-7})) - res.fittedvalues for v in "ab"]
    np.testing.assert_allclose(res.get_margeff().margeff, np.mean(rises, axis=1) / 1e-7, rtol=1e-4)


def margin(x, k):
    """Natural splines by their heights at the knots: design, mean products, and curvature over the least."""
    knots = np.quantile(x, np.linspace(0, 1, k))
    splines, grid = CubicSpline(knots, np.eye(k), bc_type="natural"), np.linspace(x.min(), x.max(), 20_001)
    design, second = splines(x), splines(grid, 2)
    products, curvature = design.T @ design / len(x), second.T @ second
    return (
        design,
        products,
        curvature / np.sort(np.linalg.eigvals(np.linalg.solve(products, curvature)).real)[2],
    )


def test_a_surface_is_the_dense_penalised_solution():
    (left, m1, s1), (right, m2, s2) = margin(DATA.a.to_numpy(), 6), margin(DATA.b.to_numpy(), 4)
    design = (left[:, :, None] * right[:, None]).reshape(len(DATA), -1)
    twist = np.kron(
        *(m.T @ (x - x.mean()) / x.std(ddof=0) / len(x) for m, x in ((left, DATA.a), (right, DATA.b)))
    )
    penalty = np.kron(s1, m2) + np.kron(m1, s2) + np.outer(twist, twist) / 30

    def inverse(log_penalty):
        return np.linalg.inv(design.T @ design + np.exp(log_penalty) * penalty)

    covariance = inverse(brentq(lambda at: np.trace(inverse(at) @ design.T @ design) - 15, -15, 15))
    res = fit("te(a, b, df=14, k=(6, 4))")
    np.testing.assert_allclose(res.fittedvalues, design @ covariance @ design.T @ DATA.y, atol=1e-4)
    errors = np.sqrt(res.scale * np.diag(design @ covariance @ design.T))
    np.testing.assert_allclose(res.get_prediction().se, errors, rtol=1e-3)


def test_each_covariate_gets_its_own_smoothness_whatever_its_units_or_place():
    data = DATA.assign(y=DATA.y - TRUTH + np.sin(3 * DATA.a) * DATA.b)
    res = fit("te(a, b)", data)
    along_b = res.predict({"a": np.full(9, 0.5), "b": np.linspace(-2, 2, 9)})
    assert res.edf.item() < 26 and np.abs(np.diff(along_b, 2)).max() < 0.01
    np.testing.assert_allclose(
        fit("te(I(b / 1e6), I(a + 1e4))", data).fittedvalues, res.fittedvalues, atol=1e-6
    )


def test_beside_main_effects_a_surface_is_their_interaction():
    data = DATA.assign(y=DATA.y - TRUTH + np.sin(2 * DATA.a) + DATA.b**2)
    res = fit("ps(a) + ps(b) + te(a, b)", data)
    assert list(res.params.index) == ["Intercept", "ps(a)", "ps(b)", "sigma"]
    assert res.smooth_tests.pvalue["te(a, b)"] > 0.05 and res.edf["te(a, b)"] < 5
    assert res.k_params == pytest.approx(res.edf.sum() + 2)
    # What a's own term is too stiff to follow stays unexplained.
    assert fit("ps(a, df=2) + ps(b) + te(a, b)", data).scale > 5 * res.scale
    assert fit("ps(a) + ps(b) + te(a, b)").smooth_tests.pvalue["te(a, b)"] < 1e-10
    np.testing.assert_allclose(fit("a + te(a, b)").fittedvalues, fit("te(a, b)").fittedvalues, atol=1e-6)


def test_a_plane_is_tested_as_one():
    res, plane = fit("te(b, c, df=2)"), fit("b + c")
    assert res.smooth_tests.statistic.item() == pytest.approx(
        plane.wald_test("b = 0, c = 0").statistic * 397 / 400
    )
    assert np.isnan(res.smooth_tests.nonlinear_pvalue.item())


def test_weights_are_repeated_rows_and_a_saved_surface_predicts_the_same():
    terms, file = "te(a, b, c, k=4) + g", io.BytesIO()
    res, repeated = fit(terms, freq_weights="repeats"), fit(terms, DATA.loc[DATA.index.repeat(DATA.repeats)])
    res.save(file, remove_data=True)
    loaded, new = em.load(io.BytesIO(file.getvalue())), DATA[:5].assign(a=[-9, 0, 1, 9, np.nan])
    for other in (repeated, loaded):
        pd.testing.assert_frame_equal(
            *(r.get_prediction(new).summary_frame() for r in (res, other)), rtol=1e-4
        )
        pd.testing.assert_frame_equal(res.partial_effects(), other.partial_effects(), atol=1e-5)
    assert list(res.partial_effects().columns[:5]) == ["term", "x", "x2", "x3", "effect"]


def test_beyond_the_data_a_surface_goes_on_straight():
    res, outside = fit("te(a, b, df=20)"), 2 + np.arange(3.0)
    for fixed, names in itertools.product((0.3, 5.0), ("ab", "ba")):
        values = res.predict(dict(zip(names, (outside, np.full(3, fixed)), strict=True)))
        assert np.diff(values, 2) == pytest.approx(0, abs=1e-9) and np.ptp(values) > 0.01


def test_the_plot_is_a_map_that_leaves_empty_corners_blank():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    panel = fit("te(a, b)", DATA[DATA.a + DATA.b < 1]).plot().axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("a", "b")
    corners = np.vstack([path.vertices for path in panel.collections[-1].get_paths()])
    assert 1 < corners.sum(axis=1).max() < 2.2
    pyplot.close("all")


def test_patsys_te_of_bases_is_still_patsys():
    term = "te(cr(a, df=3), cr(c, df=3), constraints='center')"
    model = em.GAM.from_formula(f"y ~ {term} + te(a, b)", DATA)
    np.testing.assert_allclose(model.exog[:, :9], patsy.dmatrix(term, DATA))
    assert list(model.fit().edf.index) == ["te(a, b)"]


def test_inside_a_larger_term_te_is_the_product_and_says_so():
    with pytest.warns(Warning, match="only the product") as caught:
        res = fit("te(a, b):g")
    assert len(caught) == 1 and res.llf == pytest.approx(fit("a:b:g").llf)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(a, b)", r"te\(a, b\) for a surface"),
        ("s(a, k=10)", "df is k - 1"),
        ("s(a, fx=TRUE)", "give df"),
        ("s(a, by=g)", r"cr\(x, df=4, constraints='center'\):g"),
        ("s(a, bs='cr')", "leave bs out"),
        ("s(g, bs='re')", "RandomEffects"),
        ("ti(a, b)", r"s\(a\) \+ s\(b\) \+ te\(a, b\)"),
        ("t2(a, b)", r"write te\(a, b\)"),
        ("te(a, b, k=c(5, 6))", r"k=\(5, 6\)"),
        ("te(a, b, 5)", "options by name"),
        ("te(a, b, df=5):g", "stand alone"),
        ("te(a, I(2 * a))", "collinear"),
        ("te(a, repeats, df=40)", "df=29 or less"),
        ("te(a, b, df=10**9)", "from 2 to 300"),
        ("te(a, b, k=10**6)", "Lower k"),
        ("te(a, b, k=45) + te(a, c, k=45) + te(b, c, k=45)", "knots in all"),
        ("s(a, df=10**9)", "from 1 to 300"),
    ],
)
def test_habits_are_translated_and_huge_terms_refused(term, words):
    with pytest.raises(em.DataError, match=words) as caught:
        fit(term)
    assert "Did you mean" not in str(caught.value)

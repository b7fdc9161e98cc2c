"""Each smoother on its own, against a peer or its definition."""

import itertools

import numpy as np
import pytest
from scipy.interpolate import BSpline, make_smoothing_spline
from scipy.optimize import brentq, minimize_scalar
from statsmodels.nonparametric.smoothers_lowess import lowess

import emstats as em
from emstats.smoothers.base import Setting, cross_product
from emstats.smoothers.local import Loess
from emstats.smoothers.median import range_medians
from emstats.smoothers.registry import SMOOTHERS, make_smoother
from emstats.smoothers.splines import PenalizedSpline
from emstats.smoothers.tensor import Surface


def sample(n=60, decimals=8, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.random(n)).round(decimals)
    return x, np.sin(6 * x) + rng.normal(0, 0.3, n), rng.uniform(0.2, 3, n)


def smooth(name, x, y, weights=None, **options):
    """The operator, and its curve as a function."""
    smoother = make_smoother(name, **options)
    covariate = smoother.place(x, np.ones(len(x)))
    operator = smoother.weighted(covariate, np.ones(len(x)) if weights is None else weights)
    coefficients = operator.update(y, np.zeros(covariate.basis.size))
    return operator, lambda at: covariate.basis.design(np.asarray(at)) @ coefficients


def without_line(x, values, weights=None):
    return values - np.polyval(np.polyfit(x, values, 1, w=None if weights is None else np.sqrt(weights)), x)


def spline_matrix(x, weights, log_penalty):
    """The smoothing spline's hat matrix, from the Reinsch form of its penalty."""
    gaps = np.diff(x)
    differences = np.diff(np.diff(np.eye(len(x)), axis=0) / gaps[:, None], axis=0)
    band = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    penalty = np.exp(log_penalty) * differences.T @ np.linalg.solve(band, differences)
    return np.linalg.solve(np.diag(weights) + penalty, np.diag(weights))


def test_smoothing_spline_is_scipys_on_pooled_ties():
    x, y, weights = sample(decimals=2)
    values, position = np.unique(x, return_inverse=True)
    pooled = np.bincount(position, weights)
    log_penalty = brentq(lambda at: np.trace(spline_matrix(values, pooled, at)) - 6, -15, 2)
    means = np.bincount(position, weights * y) / pooled
    peer = make_smoothing_spline(values, means, pooled, np.exp(log_penalty))
    line = np.polyfit(x, y, 1, w=np.sqrt(weights))
    curve, grid = smooth("s", x, y, weights, df=5)[1], np.linspace(x[0], x[-1], 37)
    np.testing.assert_allclose(curve(grid) + np.polyval(line, grid), peer(grid), atol=1e-7)
    beyond = curve([x[-1] + 2])[0] + np.polyval(line, x[-1] + 2)
    assert beyond == pytest.approx(peer(x[-1]) + 2 * peer(x[-1], 1), abs=1e-6)


def test_thinned_knots_give_nearly_the_full_spline():
    x, y, weights = sample(900, decimals=3)
    x = np.exp(3 * x)
    values, position = np.unique(x, return_inverse=True)
    operator, curve = smooth("s", x, y, weights, df=8)
    assert operator.covariate.basis.size < len(values) / 3
    pooled = np.bincount(position, weights)
    # The penalty that the operator chose, in the units of the covariate.
    odds = 1 / operator.factors[0] - 1
    penalty = odds * np.exp(-operator.log_roughness[0]) * np.ptp(values) ** 3
    peer = make_smoothing_spline(values, np.bincount(position, weights * y) / pooled, pooled, penalty)
    np.testing.assert_allclose(curve(x), without_line(x, peer(x), weights), atol=1e-4)


def test_omitted_df_minimises_gcv():
    x, y, _ = sample(decimals=2)
    x = x + np.arange(len(x)) * 1e-3

    def gcv(log_penalty):
        hat = spline_matrix(x, np.ones(len(x)), log_penalty)
        return ((y - hat @ y) ** 2).sum() / (len(x) - np.trace(hat)) ** 2

    best = minimize_scalar(gcv, bounds=(-10, 0), method="bounded").x
    res = em.GAM.from_formula("y ~ s(x)", {"x": x, "y": y}).fit()
    assert res.edf.item() == pytest.approx(np.trace(spline_matrix(x, np.ones(len(x)), best)) - 1, abs=1e-3)


def test_penalised_spline_solves_its_normal_equations():
    x, y, weights = sample()
    knots = x[0] + np.ptp(x) * np.arange(-3, 16) / 12
    design = BSpline(knots, np.eye(15), 3)(x)
    differences = np.diff(np.eye(15), 2, axis=0)

    def hat(log_penalty):
        gram = design.T * weights @ design + np.exp(log_penalty) * differences.T @ differences
        return design @ np.linalg.solve(gram, design.T * weights)

    expected = hat(brentq(lambda at: np.trace(hat(at)) - 5.5, -10, 10)) @ y
    curve = smooth("ps", x, y, weights, df=4.5, segments=12)[1]
    np.testing.assert_allclose(curve(x), without_line(x, expected, weights), atol=1e-8)


@pytest.mark.parametrize(("n", "tolerance"), [(60, 1e-9), (2000, 3e-3)])
def test_loess_is_statsmodels_lowess(n, tolerance):
    x, y, _ = sample(n)
    expected = lowess(y, x, frac=0.4, it=0, return_sorted=False)
    np.testing.assert_allclose(smooth("lo", x, y, span=0.4)[1](x), without_line(x, expected), atol=tolerance)


@pytest.mark.parametrize(("degree", "trace"), [(1, 5.393286), (2, 8.215767)])
def test_loess_with_ties_has_the_trace_of_rs(degree, trace):
    # R: loess(Ozone ~ Wind, na.omit(airquality), span=0.5, surface="direct", statistics="exact").
    air = em.datasets.load("airquality").dropna()
    operator, _ = smooth("lo", air.Wind.to_numpy(), air.Ozone.to_numpy(float), degree=degree)
    assert operator.df + 1 == pytest.approx(trace, abs=1e-6)


def test_running_lines_and_medians_follow_their_definitions():
    x, y, weights = sample()
    windows = [slice(max(i - 9, 0), i + 10) for i in range(len(x))]
    lines = [
        np.polyval(np.polyfit(x[near], y[near], 1, w=np.sqrt(weights[near])), at)
        for near, at in zip(windows, x, strict=True)
    ]
    curve = smooth("rl", x, y, weights, span=0.3)[1]
    np.testing.assert_allclose(curve(x), without_line(x, np.array(lines), weights), atol=1e-9)
    medians = np.array([np.median(y[near]) for near in windows])
    curve = smooth("rmed", x, y, span=0.3)[1]
    np.testing.assert_allclose(curve(x), medians - medians.mean(), atol=1e-12)
    np.testing.assert_allclose(curve([-5, 5]), curve(x[[0, -1]]))


def test_weighted_medians_are_those_of_repeated_values():
    rng = np.random.default_rng(1)
    values, counts = rng.integers(0, 20, 70).astype(float), rng.integers(0, 4, 70)
    starts = rng.integers(0, 60, 200)
    stops = starts + rng.integers(6, 11, 200)
    expected = [np.median(values[a:b].repeat(counts[a:b])) for a, b in zip(starts, stops, strict=True)]
    np.testing.assert_array_equal(range_medians(values, counts / 7, starts, stops), expected)


@pytest.mark.parametrize("name", [name for name, kind in SMOOTHERS.items() if kind.is_linear])
@pytest.mark.parametrize("n", [40, 1500])
def test_lines_are_left_to_the_caller_and_curves_continue_straight(name, n):
    x, y, weights = sample(n)
    assert np.abs(smooth(name, x, 3 - 2 * x, weights)[1](x)).max() < 1e-9
    curve = smooth(name, x, y, weights)[1]
    for outside in (x[0] - np.arange(3), x[-1] + np.arange(3)):
        assert np.diff(curve(outside), 2) == pytest.approx(0, abs=1e-9)
        assert abs(np.diff(curve(outside))[0]) > 0.1


@pytest.mark.parametrize("name", ["s", "lo"])
def test_df_is_the_trace_less_one(name):
    x, _, weights = sample(25, decimals=1)
    fits = [smooth(name, x, unit, weights) for unit in np.eye(len(x))]
    beyond_line = sum(curve([at])[0] for (_, curve), at in zip(fits, x, strict=True))
    assert fits[0][0].df == pytest.approx(beyond_line + 1)


@pytest.mark.parametrize("rows", [30, 3000])
def test_cross_products_of_curves_and_surfaces_equal_the_dense_ones(rows):
    rng = np.random.default_rng(0)
    x, weights = rng.exponential(size=(4, rows)), rng.random(rows)
    designs = [
        smoother.place(values, np.ones(rows)).design
        for smoother, values in [
            (Surface(3, k=3), x[:3]),
            (Surface(2, k=(2, 4)), x[2:].round()),
            (PenalizedSpline(segments=3), x[3]),
            (Loess(), x[0]),
        ]
    ]
    for left, right in itertools.product(designs, repeat=2):
        dense = left.toarray().T * weights @ right.toarray()
        np.testing.assert_allclose(cross_product(left, weights, right), dense, atol=1e-10)


def test_a_tilt_judged_without_turning_to_it_is_the_same_smoother_at_the_rows():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(2, 150)) + rng.normal(size=150), rng.random(150)
    surface = Surface(2, k=6)
    operator = surface.weighted(covariate := surface.place(x, np.ones(150)), weights)
    for tilt in [(4,), (-9,)]:
        rotation, log_roughness = operator._rotated(tilt)
        curves = covariate.design @ operator.directions @ rotation
        judged = curves * operator._factors_for(9, log_roughness) @ curves.T
        operator.restore(Setting(9, tilt))
        curves = covariate.design @ operator.directions
        np.testing.assert_allclose(judged, curves * operator.factors @ curves.T, atol=1e-8)

"""Components too thin to believe, and the small ones that are real."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import emstats as em
from emstats.models.mixture.rounding import recording_step
from tests.samples import one_line, two_lines


def noise(rows, columns, seed):
    return np.random.default_rng(seed).normal(size=(rows, columns))


@pytest.mark.parametrize(
    "build",
    [
        lambda seed: em.MixtureRegression(*one_line(20, seed, 4)),
        lambda seed: em.MixtureRegression(*one_line(30, seed, 2)),
        lambda seed: em.MixtureRegression(*one_line(20, seed, 4), equal_scale=True),
        lambda seed: em.GaussianMixture(noise(20, 4, seed)),
    ],
    ids=["20 rows", "30 rows", "equal scales", "normals"],
)
def test_bic_invents_no_components_in_few_rows(build):
    selections = [em.select_components(build(seed), 3, n_starts=30) for seed in range(5)]
    assert all(selection.best.n_components == 1 for selection in selections)
    # Without the rule it would.
    misled = [selection for selection in selections if selection.table.bic.idxmin() > 1]
    assert misled
    assert all("too thin to believe" in str(selection) for selection in misled)


@pytest.mark.parametrize("seed", range(3))
def test_two_clear_lines_in_forty_rows_are_found(seed):
    model = em.MixtureRegression.from_formula("y ~ x", two_lines(40, seed))
    assert em.select_components(model, 3).best.n_components == 2


def test_a_few_outlying_rows_stay_a_component_beside_a_narrow_one():
    rng = np.random.default_rng(1)
    y = np.r_[rng.normal(22, 2.2, 55), rng.normal(19.7, 0.3, 25), 30.1, 30.8, 32.3]
    res = em.MixtureRegression(y, n_components=3).fit()
    assert np.flatnonzero(res.labels == 2).tolist() == [80, 81, 82]


def test_a_thin_fit_is_returned_with_a_warning_that_is_saved(tmp_path):
    with pytest.warns(ConvergenceWarning, match=r"too thin to believe: it has \d+.* rows for 6 parameters"):
        res = em.MixtureRegression(*one_line(20, 0, 4)).fit()
    assert res.converged
    res.save(tmp_path / "fit")
    assert "too thin" in str(em.load(tmp_path / "fit").summary())


def test_a_sound_maximum_is_preferred_to_a_higher_thin_one():
    model = em.MixtureRegression(np.r_[two_lines(60).y, 3.0, 3.0 + 1e-7])
    with pytest.warns(ConvergenceWarning, match="too thin"):
        spike = model.fit([3, 3.0, 3, 1e-7, 0.95, 0.05])
    res = model.fit()
    assert res.llf < spike.llf
    assert "thin" not in res.mle_retvals


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize(
    ("model", "start"),
    [
        (em.MixtureRegression, lambda u: [4 * u, 4 * u, 0.6 * u, 0.01 * u, 0.7, 0.3]),
        (em.GaussianMixture, lambda u: [4 * u, 0.36 * u**2, 4 * u, 1e-4 * u**2, 0.7, 0.3]),
    ],
    ids=["regression", "normals"],
)
def test_a_heap_on_one_mark_of_the_scale_is_not_chosen(model, start, unit):
    rng = np.random.default_rng(0)
    ratings = np.r_[np.round(rng.normal(4, 0.6, 300), 1), np.full(100, 4.0)] * unit
    selection = em.select_components(model(ratings), 2, prior=0.01)
    assert selection.best.n_components == 1
    with pytest.warns(ConvergenceWarning, match=f"in steps of {0.1 * unit:.3g}"):
        heap = model(ratings).fit(start(unit), prior=0.01)
    assert heap.bic < selection.best.bic - 100


@pytest.mark.parametrize(
    ("record", "step"),
    [
        (lambda y: y, 0.0),
        (lambda y: np.round(y, 1), 0.1),
        (lambda y: np.round(y, 1).astype(np.float32).astype(float), 0.1),
        (lambda y: 2.54 * np.round(y) + 0.3, 2.54),
        (lambda y: np.r_[np.round(y[9:], 1), np.full(9, y.mean())], 0.1),
        (lambda y: np.where(y < 20, 0, y), 0.0),
        (lambda y: np.where(y < 17, np.nan, np.round(y, 1)), 0.1),
    ],
    ids=["exact", "decimal", "single", "converted", "imputed", "heap of zeros", "gaps"],
)
def test_the_recording_step_is_read_from_the_values(record, step):
    values = noise(400, 2, 0)
    assert recording_step(record(20 + 3 * values[:, 0]), values[:, 1:].T) == pytest.approx(step, rel=1e-3)


def test_ties_show_the_step_of_a_logarithm_but_repeated_rows_do_not():
    y, x = 20 + 3 * noise(400, 2, 0).T
    assert recording_step(np.log(np.round(y)), x[None]) == pytest.approx(1 / 20, rel=0.3)
    assert recording_step(np.tile(y[:50], 8), np.tile(x[:50], 8)[None]) == 0


@pytest.mark.parametrize("name", ["iris", "faithful"])
def test_ordinary_rounded_data_raise_no_warning(name):
    frame = pd.DataFrame(em.datasets.load(name)).select_dtypes("number")
    assert "thin" not in em.GaussianMixture(frame, n_components=3).fit(n_starts=30).mle_retvals


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", [["gaussian", "student_t"], ["student_t", "gaussian"]])
def test_a_small_component_with_none_of_its_kind_is_not_made_a_copy_of_another(family):
    x, y = np.random.default_rng(0).normal(size=(2, 25))
    model = em.MixtureRegression.from_formula("y ~ x", {"x": x, "y": y}, family=family)
    assert model.fit(n_starts=6).llf >= em.MixtureRegression(y, model.exog, n_components=1).fit().llf - 1e-6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [8, 13])
def test_a_few_rows_with_heavy_sampling_weights_are_no_component(seed):
    rng = np.random.default_rng(seed)
    x, is_apart = rng.uniform(-1, 1, 200), rng.random(200) < 0.12
    y, weights = 1 + 2 * x + rng.normal(size=200), np.where(np.arange(200) < 3, 30, 1)
    one, two = (
        em.MixtureRegression.from_formula("y ~ x", {"y": values, "x": x}, sampling_weights=weights)
        for values in (y, y + 6 * is_apart)
    )
    assert em.select_components(one, [1, 2], n_starts=10, n_jobs=1).best.n_components == 1
    assert two.fit(n_starts=4).degeneracy is None

"""The choice of K by cross-validation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import emstats as em
from emstats.inference.folds import deal
from emstats.selection.validation import CrossValidation

RNG, N = np.random.default_rng(0), 120
FRAME = pd.DataFrame({"x": RNG.normal(size=N), "g": np.arange(N) // 3, "w": RNG.uniform(1, 3, N)})
FRAME["y"] = FRAME.x + 6 * (FRAME.g % 3 == 0) + RNG.normal(size=N)


def model_of(formula="y ~ x", data=FRAME, **options):
    return em.MixtureRegression.from_formula(formula, data, **options)


def select(model, counts=2, **options):
    return em.select_components(model, counts, **{"criterion": "cv", "folds": 3, "n_starts": 2, **options})


def answers(n, sure, seed):
    rng = np.random.default_rng(seed)
    chances = np.where(rng.random((n, 1)) < 0.5, sure, 1 - sure)
    return pd.DataFrame(1 * (rng.random((n, 5)) < chances), columns=list("abcde"))


@pytest.mark.parametrize("weights", [None, "w"])
def test_against_fits_to_subsets(weights):
    model = model_of(sampling_weights=weights)
    losses = np.zeros((2, N))
    for held in CrossValidation(model, 3, {}).held_out > 0:
        for k in (1, 2):
            res = model_of(data=FRAME[~held], n_components=k, sampling_weights=weights).fit(n_starts=2)
            a, b, sigma = (
                res.params.filter(regex=f"^{name}").to_numpy()[:, None] for name in ("Int", "x", "sig")
            )
            density = res.proportions @ stats.norm.pdf(FRAME.y[held], a + b * FRAME.x[held].to_numpy(), sigma)
            losses[k - 1, held] = -2 * np.log(density)
    table, w = select(model).table, FRAME.w / FRAME.w.mean() if weights else np.ones(N)
    assert_allclose(table["cv"], losses @ w, rtol=1e-6)
    excess = losses[0] - losses[1]
    assert_allclose(table["cv_se"], [np.linalg.norm(w * (excess - excess @ w / N)), 0], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
        {"cov_type": "survey", "cov_kwds": {"psu": "g"}},
    ],
)
def test_clusters_stay_whole(options):
    held = CrossValidation(model_of(), 4, options).held_out
    assert (held.reshape(4, -1, 3).std(axis=2) == 0).all()
    assert held.sum(axis=0).tolist() == [1] * N
    assert held.sum(axis=1).tolist() == [30] * 4


def test_groups_stay_whole():
    few = FRAME[:18]
    rest = [model_of(data=few[few.g != g], n_components=1).fit() for g in range(6)]
    expected = -2 * sum(res.loglike_obs(few[few.g == g]).sum() for g, res in enumerate(rest))
    assert select(model_of(data=few, groups="g"), 1, folds=6).table.loc[1, "cv"] == pytest.approx(expected)


def test_repeats_are_dealt_at_random():
    counts = np.array([0, 1, 500, 2000])
    hands = np.array([deal(counts, 5, np.random.default_rng(seed)) * counts for seed in range(200)])
    assert_allclose(hands.sum(axis=1), np.tile(counts, (200, 1)))
    assert hands[:, 0, 2].std() == pytest.approx(stats.hypergeom.std(2501, 500, 500), rel=0.2)


@pytest.mark.parametrize("options", [{}, {"cov_type": "survey", "cov_kwds": {}}])
def test_a_table_of_patterns_scores_as_its_rows_do(options):
    rows = answers(3000, 0.75, 0)
    patterns = em.LatentClass.from_formula(
        "a + b + c + d + e ~ 1", rows.value_counts().rename("n").reset_index(), freq_weights="n"
    )
    table = select(patterns, **options).table
    assert_allclose(table["cv"], table["aic"], atol=25)
    fits = [em.LatentClass(rows, n_components=k).fit(n_starts=1) for k in (1, 2)]
    excess = 2 * (fits[1].loglike_obs() - fits[0].loglike_obs())
    assert table.loc[1, "cv_se"] == pytest.approx(excess.std() * np.sqrt(3000), rel=0.05)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ rare", {}), ("rare ~ x", {"family": "multinomial"}), ("y ~ x", {"known_labels": "label"})],
)
def test_the_only_row_of_a_level_is_never_held_out(formula, options):
    rare = np.where(FRAME.index == 7, "a", np.where(FRAME.g % 2, "b", "c"))
    data = FRAME.assign(rare=rare, label=np.where(rare == "a", "a", None))
    held = CrossValidation(model_of(formula, data, **options), 3, {}).held_out
    assert np.flatnonzero(held.sum(axis=0) == 0).tolist() == [7]


def test_a_choice_that_rests_on_probabilities_near_zero_warns():
    model = em.LatentClass(answers(30, 0.97, 0))
    with pytest.warns(match="K = 2 lost to K = 1 only by a few held-out rows"):
        select(model)
    assert select(model, prior="weak").best.n_components == 2


def test_passing_over_a_better_fit_that_failed_in_a_fold_warns(monkeypatch):
    fold = CrossValidation._fold
    monkeypatch.setattr(CrossValidation, "_fold", lambda *given: fold(*given) | {(2, None): "No start."})
    with pytest.warns(match="K = 2 has a BIC lower"):
        selection = select(model_of())
    assert selection.table["status"].tolist() == ["ok", "failed in a fold"]
    assert selection.reasons == {2: "No start."}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"folds": 1}, "folds"), ({"folds": N + 1}, "fewer folds"), ({"criterion": "bic"}, "goes with")],
)
def test_wrong_folds_are_refused(options, message):
    with pytest.raises(em.DataError, match=message):
        select(model_of(), **options)

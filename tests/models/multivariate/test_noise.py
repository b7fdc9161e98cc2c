"""The uniform component for outliers, against mclust and a naive density."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emstats as em
from emstats.models.multivariate.structure import CODES
from tests.cases.multivariate import RESPONSES, simulate
from tests.models.mixture.common import reloaded

pytestmark = pytest.mark.filterwarnings("error")

# Log-likelihoods from mclust's Mclust with G=2, the last rows as the first noise, and Vinv from the ranges.
MCLUST = {
    "EII": -1851.7238,
    "VII": -1847.6172,
    "EEI": -1426.7436,
    "VEI": -1423.5224,
    "EVI": -1422.2979,
    "VVI": -1417.4668,
    "EEE": -1416.5278,
    "VEE": -1413.0378,
    "EVE": -1412.8485,
    "VVE": -1408.4925,
    "EEV": -1415.3361,
    "VEV": -1411.2369,
    "EVV": -1411.599,
    "VVV": -1406.2909,
}


def faithful_with_outliers():
    steps = np.arange(1, 31)
    outliers = {"eruptions": 8 * (steps * 0.618034 % 1), "waiting": 20 + 100 * (steps * 0.414214 % 1)}
    return pd.concat([em.datasets.load("faithful"), pd.DataFrame(outliers)], ignore_index=True)


def naive_loglike(res, frame):
    pairs = zip(res.means.to_numpy(), res.covariances, strict=True)
    densities = [stats.multivariate_normal.pdf(frame, *pair) for pair in pairs]
    uniform = np.full(len(frame), 1 / np.ptp(frame.to_numpy(), axis=0).prod())
    return np.log(res.proportions.to_numpy() @ [*densities, uniform]).sum()


@pytest.mark.parametrize("code", CODES)
def test_every_structure_reaches_the_maximum_of_mclust(code):
    res = em.GaussianMixture(faithful_with_outliers(), covariance=code, noise=True).fit(n_starts=3)
    # For VVE mclust stops 0.13 lower. Its covariances must still share their axes.
    assert -2e-3 < res.llf - MCLUST[code] < (0.2 if code == "VVE" else 2e-3)
    if code == "VVE":
        first, second = res.covariances
        np.testing.assert_allclose(first @ second, second @ first)
    assert res.llf == pytest.approx(naive_loglike(res, faithful_with_outliers()))


@pytest.fixture(scope="module")
def fitted():
    frame = simulate(np.random.default_rng(0), gaps=0.15, outliers=30).dropna(subset=RESPONSES, how="all")
    options = {"noise": True, "membership": "~ z", "freq_weights": "repeats"}
    return frame, em.GaussianMixture.from_formula("a + b + c ~ x", frame, **options).fit(n_starts=4)


def naive(res, frame):
    """For each row and component: the prior, the density, and the mean and variance given what is seen."""
    values, ones = frame[RESPONSES].to_numpy(), np.ones(len(frame))
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    odds = np.exp(np.c_[ones, frame["z"]] @ np.c_[[0, 0], res.params.to_numpy()[-4:].reshape(2, 2).T])
    density, (means, variances) = np.empty((len(frame), 3)), np.zeros((2, len(frame), 3, 3))
    for i, (row, x) in enumerate(zip(values, frame["x"], strict=True)):
        seen = ~np.isnan(row)
        for k, spread in enumerate(res.covariances):
            centre, part = res.coef[k].to_numpy().reshape(3, 2) @ [1, x], spread[np.ix_(seen, seen)]
            density[i, k] = stats.multivariate_normal.pdf(row[seen], centre[seen], part)
            slopes = spread[:, seen] @ np.linalg.inv(part)
            means[i, k] = centre + slopes @ (row - centre)[seen]
            variances[i, k] = np.diag(spread - slopes @ spread[seen])
        density[i, 2] = 1 / (high - low)[seen].prod()
        means[i, 2], variances[i, 2] = np.where(seen, row, (low + high) / 2), ~seen * (high - low) ** 2 / 12
    return odds / odds.sum(axis=1, keepdims=True), density, means, variances


def test_likelihood_posterior_and_imputation_are_the_naive_ones(fitted):
    frame, res = fitted
    prior, density, means, variances = naive(res, frame)
    total = (prior * density).sum(axis=1)
    posterior = prior * density / total[:, None]
    mean = np.einsum("ik,ikj->ij", posterior, means)
    variance = np.einsum("ik,ikj->ij", posterior, variances + (means - mean[:, None]) ** 2)
    assert res.llf == pytest.approx(frame["repeats"] @ np.log(total))
    assert res.k_params == 2 * (6 + 6) + 4
    for fit in (res, reloaded(res)):
        np.testing.assert_allclose(fit.posterior, posterior, atol=1e-10)
        filled, deviations = fit.impute(return_std=True)
        np.testing.assert_allclose([filled, deviations**2], [mean, variance], atol=1e-8)


def test_draws_agree_with_the_predicted_mean_and_limits(fitted):
    frame, res = fitted
    row = frame[:1]
    draws = res.simulate(row.loc[row.index.repeat(40_000)].reset_index(drop=True), rng=0)
    predicted = res.get_prediction(row, response="b").summary_frame().iloc[0]
    np.testing.assert_allclose(draws.mean(), res.predict(row).iloc[0], atol=0.08)
    assert predicted["mean"] == pytest.approx(res.predict(row)["b"].iloc[0])
    outside = [
        (draws["b"] < predicted["obs_ci_lower"]).mean(),
        (draws["b"] > predicted["obs_ci_upper"]).mean(),
    ]
    np.testing.assert_allclose(outside, 0.025, atol=0.003)


def test_a_new_row_beyond_all_the_old_is_noise_and_its_gaps_are_drawn_from_the_range(fitted):
    frame, res = fitted
    rows = pd.DataFrame({"a": 1e3, "b": np.nan, "c": 0.0, "x": 0.0, "z": 0.0}, range(500))
    assert (res.predict(rows, which="labels") == 2).all()
    (drawn,) = res.impute(rows, draws=1)
    assert stats.kstest(drawn["b"], "uniform", (frame["b"].min(), np.ptp(frame["b"].dropna()))).pvalue > 0.01


def test_the_range_is_that_of_all_partitions_and_only_of_rows_with_weight():
    frame = faithful_with_outliers()
    res = em.GaussianMixture(frame, noise=True).fit(n_starts=2)
    more = pd.concat([frame.assign(w=1), 50 * frame[:1].assign(w=0)], ignore_index=True)
    with dask.config.set(scheduler="synchronous"):
        table = dd.from_pandas(more, npartitions=3)
        model = em.GaussianMixture.from_formula(
            "eruptions + waiting ~ 1", table, noise=True, freq_weights="w"
        )
        assert model.fit(n_starts=2).llf == pytest.approx(res.llf)


def test_selection_does_not_spend_a_cluster_on_the_outliers():
    model = em.GaussianMixture(faithful_with_outliers(), noise=True)
    selection = em.select_components(model, 3, n_starts=3, n_jobs=1)
    assert selection.best.n_components == 2
    assert selection.table["k_params"].tolist() == [6, 12, 18]
    assert selection.table["llf"][2] == pytest.approx(MCLUST["VVV"], abs=2e-3)


def test_one_far_row_does_not_move_a_lone_normal():
    values = np.random.default_rng(0).normal(size=(200, 2))
    res = em.GaussianMixture(np.vstack([values, [1e5, -1e5]]), n_components=1, noise=True).fit(n_starts=3)
    np.testing.assert_allclose(res.means.iloc[0], values.mean(axis=0), atol=1e-6)
    assert res.proportions[1] == pytest.approx(1 / 201, rel=1e-3)


@pytest.mark.parametrize(("count", "membership"), [(1, None), (2, None), (2, "~ z")])
def test_data_with_no_outliers_give_the_plain_fit_and_no_warning(count, membership):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (300, 3)), columns=["a", "b", "z"])
    frame["b"] += 8 * frame["a"] + 30 * (count - 1) * (rng.random(300) < 0.4)
    plain, res = (
        em.GaussianMixture.from_formula(
            "a + b ~ 1", frame, n_components=count, membership=membership, noise=noise
        ).fit(n_starts=3)
        for noise in (False, True)
    )
    assert res.llf == pytest.approx(plain.llf, abs=1e-5)
    np.testing.assert_allclose(res.bse[: 5 * count], plain.bse[: 5 * count], rtol=1e-3)
    assert np.isnan(res.bse.iloc[-1])
    assert res.degeneracy is None
    assert "No row is noise" in str(reloaded(res).summary())


def test_few_rows_with_a_pooled_covariance():
    frame = faithful_with_outliers()[260:276]
    res = em.GaussianMixture(frame, n_components=1, noise=True).fit(n_starts=3)
    assert res.llf == pytest.approx(naive_loglike(res, frame))


def test_a_label_that_falls_on_the_noise_is_warned_of_unless_it_says_so():
    iris = em.datasets.load("iris")
    values, species = iris.drop(columns="Species"), iris["Species"].astype("category")
    with pytest.warns(match="'virginica', is taken for the noise"):
        em.GaussianMixture(values, noise=True, known_labels=species).fit()
    named = species.cat.rename_categories({"virginica": "noise"})
    assert (em.GaussianMixture(values, noise=True, known_labels=named).fit().labels[100:] == 2).all()

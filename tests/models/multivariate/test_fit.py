"""Mixtures of normals: structures, iterates, gaps and predictions, against peers and naive formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.mixture import GaussianMixture as Peer

import emstats as em
from tests.cases.multivariate import RESPONSES, simulate

IRIS = em.datasets.load("iris").iloc[:, :4]
# Of mclust 6.0.0 on iris with three components: free parameters, and the log-likelihood to reach.
MCLUST = {
    "EII": (15, -401.8022),
    "VII": (17, -384.3141),
    "EEI": (18, -361.4255),
    "VEI": (20, -339.4687),
    "EVI": (24, -338.7888),
    "VVI": (26, -307.1776),
    "EEE": (24, -256.3540),
    "VEE": (26, -237.5602),
    "EVE": (30, -258.1055),
    "VVE": (32, -238.0596),
    "EEV": (36, -231.1758),
    "VEV": (38, -186.0733),
    "EVV": (42, -222.7838),
    "VVV": (44, -180.1855),
}


def log_joint(values, res):
    """log(proportion x density of the observed entries), row by row."""
    rows = []
    for row in np.asarray(values):
        seen = ~np.isnan(row)
        rows.append(
            [
                stats.multivariate_normal.logpdf(row[seen], mean[seen], matrix[np.ix_(seen, seen)])
                if seen.any()
                else 0.0
                for mean, matrix in zip(res.means.to_numpy(), res.covariances, strict=True)
            ]
        )
    return np.array(rows) + np.log(res.proportions.to_numpy())


def conditional(row, mean, matrix):
    """The row with conditional means in its gaps, and their covariance padded with zeros."""
    seen = ~np.isnan(row)
    slopes = matrix[:, seen] @ np.linalg.inv(matrix[np.ix_(seen, seen)])
    return mean + slopes @ (row - mean)[seen], matrix - slopes @ matrix[seen]


def by_name(names, means, matrices, shares):
    """Start values. A single matrix is a tied one."""
    suffix = (lambda k: f"[{k}]") if len(means) > 1 else (lambda k: "")
    start = {f"proportion[{k}]": share for k, share in enumerate(shares) if len(shares) > 1}
    for k, mean in enumerate(means):
        start |= {f"mean({name}){suffix(k)}": value for name, value in zip(names, mean, strict=True)}
    for k, matrix in enumerate(matrices):
        for a, b in zip(*np.triu_indices(len(names)), strict=True):
            start[f"cov({names[a]},{names[b]}){suffix(k) if len(matrices) > 1 else ''}"] = matrix[a, b]
    return start


@pytest.fixture(scope="module")
def gappy():
    frame = simulate(np.random.default_rng(3), 150, gaps=0.25)[RESPONSES]
    frame.iloc[0] = np.nan
    return frame.set_axis([f"row{i}" for i in range(len(frame))])


@pytest.mark.parametrize("code", MCLUST)
def test_each_structure_holds_and_reaches_mclust(code):
    res = em.GaussianMixture(IRIS, n_components=3, covariance=code).fit(n_starts=18)
    assert res.k_params == MCLUST[code][0]
    assert res.llf > MCLUST[code][1] - 1e-3
    matrices = res.covariances
    densities = [stats.multivariate_normal.pdf(IRIS, res.means.loc[k], matrices[k]) for k in range(3)]
    assert np.log(res.proportions @ np.array(densities)).sum() == pytest.approx(res.llf)
    volumes = np.linalg.det(matrices) ** 0.25
    own = np.einsum("kii->ki", matrices) if code[2] == "I" else np.linalg.eigvalsh(matrices)
    shapes = own / volumes[:, None]
    assert np.allclose(volumes, volumes[0]) == (code[0] == "E")
    assert np.allclose(np.sort(shapes), np.sort(shapes[0])) == (code[1] != "V")
    assert np.allclose(shapes, 1) == (code[1] == "I")
    assert np.allclose(matrices @ matrices[0], matrices[0] @ matrices) == (code[2] != "V")
    assert np.allclose(matrices * np.eye(4), matrices) == (code[2] == "I")
    assert ("cov(Sepal_Length,Petal_Width)" in res.params) == ("V" not in code)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize(("rows", "distance"), [(150, 0), (9000, 0), (9000, 3000)])
def test_plain_em_gives_scikit_learns_iterates(covariance, rows, distance):
    """Many rows take the polynomial pass, unless the clusters are too far apart for its accuracy."""
    rng = np.random.default_rng(0)
    values = simulate(rng, rows)[RESPONSES].assign(d=rng.normal(size=rows)).to_numpy(copy=True)
    values[: rows // 5] += distance
    # A row far from every component sends its block the long way.
    values[-1] += 60 * (rows > 150)
    means, shares = values[[0, rows // 2, rows // 3]], np.array([0.2, 0.5, 0.3])
    precisions = {
        "full": [np.eye(4)] * 3,
        "tied": np.eye(4),
        "diag": np.ones((3, 4)),
        "spherical": np.ones(3),
    }
    initial = {
        "weights_init": shares,
        "means_init": means,
        "precisions_init": np.array(precisions[covariance]) / 9,
    }
    options = {"max_iter": 4, "tol": 0, "reg_covar": 0, "init_params": "random_from_data"}
    peer = Peer(3, covariance_type=covariance, **initial, **options).fit(values)
    start = by_name(
        ["y1", "y2", "y3", "y4"], means, [9 * np.eye(4)] * (1 if covariance == "tied" else 3), shares
    )
    model = em.GaussianMixture(values, n_components=3, covariance=covariance)
    res = model.fit(start, method="plain_em", tol=0, maxiter=4)
    order = np.argsort(-peer.weights_)
    assert len(res.history) == 4
    assert res.llf == pytest.approx(peer.score(values) * rows, rel=1e-9)
    np.testing.assert_allclose(res.proportions, peer.weights_[order], rtol=1e-7)
    np.testing.assert_allclose(res.means, peer.means_[order], atol=1e-7)
    np.testing.assert_allclose(res.posterior, peer.predict_proba(values)[:, order], atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("columns", [["a"], ["a", "b"], RESPONSES])
def test_plain_em_with_gaps_is_the_textbooks(gappy, columns):
    values = gappy[columns].to_numpy()
    mean, matrix = np.zeros(len(columns)), np.eye(len(columns))
    start = by_name(columns, [mean], [matrix], [1.0])
    for _ in range(3):
        filled, hidden = map(np.array, zip(*(conditional(row, mean, matrix) for row in values), strict=True))
        mean, matrix = filled.mean(axis=0), np.cov(filled.T, bias=True) + hidden.mean(axis=0)
    res = em.MultivariateNormal(gappy[columns]).fit(start, method="plain_em", tol=0, maxiter=3)
    np.testing.assert_allclose(res.means.loc[0], mean, rtol=1e-10)
    np.testing.assert_allclose(res.covariances[0], matrix, rtol=1e-10)


def test_one_column_with_gaps_has_the_closed_form(gappy):
    seen, res = gappy["a"].dropna(), em.MultivariateNormal(gappy["a"]).fit()
    variance, n = seen.var(ddof=0), len(seen)
    assert res.nobs == n
    np.testing.assert_allclose(res.params, [seen.mean(), variance])
    np.testing.assert_allclose(res.bse, [np.sqrt(variance / n), variance * np.sqrt(2 / n)])
    np.testing.assert_allclose(res.missing_information, 1 - n / len(gappy))


def test_a_monotone_pattern_has_the_closed_form():
    """The likelihood factors into that of one column and a regression, here in one large pattern."""
    frame = simulate(np.random.default_rng(1), 6000)[RESPONSES]
    frame.loc[frame["a"] > 0, ["b", "c"]] = np.nan
    complete, res = frame.dropna(), em.MultivariateNormal(frame).fit()
    slope, intercept = np.polyfit(complete["a"], complete["b"], 1)
    assert res.params["mean(b)"] == pytest.approx(intercept + slope * frame["a"].mean())
    assert res.params["cov(a,b)"] == pytest.approx(slope * frame["a"].var(ddof=0))


def test_air_quality_agrees_with_lavaan():
    air = em.datasets.load("airquality")
    res = em.MultivariateNormal.from_formula("Ozone + Solar_R + Wind + Temp ~ 1", air).fit()
    assert res.llf == pytest.approx(-2326.69738, abs=1e-4)
    names = ["mean(Ozone)", "cov(Ozone,Solar_R)"]
    np.testing.assert_allclose(res.params[names], [41.8711, 942.52], rtol=1e-4)
    np.testing.assert_allclose(res.bse[names], [2.78250, 266.602], rtol=1e-4)


@pytest.mark.parametrize("covariance", ["full", "diag", "VVE"])
def test_densities_posteriors_and_imputations_are_the_naive_ones(gappy, covariance):
    res = em.GaussianMixture(gappy, covariance=covariance).fit(n_starts=3)
    rows = gappy.iloc[:40]
    joint = log_joint(rows, res)
    posterior = special.softmax(joint, axis=1)
    new = rows[["c", "a", "b"]].assign(other="ignored")
    np.testing.assert_allclose(res.predict(new, which="logpdf"), special.logsumexp(joint, axis=1), atol=1e-10)
    np.testing.assert_allclose(res.predict_proba(new), posterior, atol=1e-10)
    assert res.predict(which="logpdf").sum() == pytest.approx(res.llf)
    assert res.predict(new, which="labels").equals(res.labels.iloc[:40])
    filled, deviations = res.impute(new, return_std=True)
    for name, shares in zip(rows.index, posterior, strict=True):
        parts = [
            conditional(rows.loc[name].to_numpy(), res.means.loc[k].to_numpy(), res.covariances[k])
            for k in (0, 1)
        ]
        mean = shares @ np.array([mean for mean, _ in parts])
        variance = shares @ np.array([np.diag(matrix) + (own - mean) ** 2 for own, matrix in parts])
        np.testing.assert_allclose(filled.loc[name], mean, atol=1e-9)
        np.testing.assert_allclose(deviations.loc[name] ** 2, variance, atol=1e-9)
    assert filled.where(rows.notna()).equals(rows)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_draws_vary_as_the_conditional_distribution(covariance):
    frame = simulate(np.random.default_rng(0), 3000)[RESPONSES]
    res = em.GaussianMixture(frame, covariance=covariance).fit(n_starts=2)
    new = pd.DataFrame({"a": np.full(6000, 2.0), "b": np.nan, "c": np.nan})
    draws = res.impute(new, draws=4, rng=1)
    pooled = pd.concat(draws)
    joint = special.softmax(log_joint(new.iloc[:1], res)[0])
    parts = [
        conditional(new.iloc[0].to_numpy(), res.means.loc[k].to_numpy(), res.covariances[k]) for k in (0, 1)
    ]
    mean = joint @ np.array([own for own, _ in parts])
    matrix = sum(p * (m + np.outer(own - mean, own - mean)) for p, (own, m) in zip(joint, parts, strict=True))
    np.testing.assert_allclose(pooled.mean(), mean, atol=0.08)
    np.testing.assert_allclose(pooled.cov(), matrix, atol=0.15)
    assert draws[3].equals(res.impute(new, draws=4, rng=1)[3])


def test_draws_carry_the_uncertainty_of_the_parameters():
    """With few observed rows, the mean of many imputations varies as the estimated mean does."""
    values = np.concatenate([np.random.default_rng(0).normal(size=30), np.full(3, np.nan)])
    res = em.MultivariateNormal(values).fit(n_jobs=1)
    means = [draw.mean() for draw in res.impute(np.full(2000, np.nan), draws=60)]
    assert np.std(means) == pytest.approx(res.bse["mean(y)"], rel=0.3)


def test_rows_without_a_response_change_nothing(gappy):
    padded = pd.concat([gappy, pd.DataFrame(np.nan, index=range(40), columns=RESPONSES)])
    res, reference = (em.GaussianMixture(f).fit(n_starts=3) for f in (padded, gappy.dropna(how="all")))
    for name in ("nobs", "llf", "bic", "icl", "entropy", "params", "bse"):
        np.testing.assert_allclose(getattr(res, name), getattr(reference, name), rtol=1e-6)
    np.testing.assert_allclose(res.posterior.iloc[-1], res.proportions)
    assert f"{len(padded) - res.nobs}" in str(res.summary()).split("Rows with no response:")[1].split()[0]


def test_weights_repeat_rows():
    frame = simulate(np.random.default_rng(0), 120, gaps=0.1).assign(repeats=lambda f: f["repeats"] - 1)
    weighted = em.GaussianMixture.from_formula("a + b ~ x", frame, freq_weights="repeats").fit(n_starts=3)
    repeated = frame.loc[frame.index.repeat(frame["repeats"])]
    res = em.GaussianMixture.from_formula("a + b ~ x", repeated).fit(n_starts=3)
    for name in ("bic", "params", "bse", "means"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(res, name), rtol=1e-6)


def test_covariates_give_least_squares():
    import statsmodels.formula.api as smf

    frame = simulate(np.random.default_rng(0), 100)
    res = em.MultivariateNormal.from_formula("a + b ~ x + C(repeats)", frame).fit()
    peer = smf.ols("b ~ x + C(repeats)", frame).fit()
    names, to_ml = [f"mean(b).{term}" for term in peer.params.index], np.sqrt(peer.df_resid / 100)
    np.testing.assert_allclose(res.coef.loc[names, 0], peer.params)
    np.testing.assert_allclose(res.bse[names], peer.bse * to_ml)
    np.testing.assert_allclose(res.resid["b"], peer.resid, atol=1e-10)
    np.testing.assert_allclose(res.means.loc[0], frame[["a", "b"]].mean())


@pytest.mark.parametrize("membership", [None, "~ z + x"])
def test_one_response_is_a_mixture_of_regressions(membership):
    frame = simulate(np.random.default_rng(0))
    res = em.GaussianMixture.from_formula("c ~ x", frame, membership=membership).fit(n_starts=4)
    peer = em.MixtureRegression.from_formula("c ~ x", frame, membership=membership).fit(n_starts=4)
    assert res.llf == pytest.approx(peer.llf)
    for options in ({}, {"component": 1}):
        frames = [fit.get_prediction(frame.head(), **options).summary_frame() for fit in (res, peer)]
        pd.testing.assert_frame_equal(*frames, rtol=1e-5)
    np.testing.assert_allclose(res.get_margeff().margeff, peer.get_margeff().margeff, rtol=1e-5)
    np.testing.assert_allclose(res.get_margeff().margeff_se, peer.get_margeff().margeff_se, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("covariance", ["full", "VEI", "EVE"])
def test_variational_retraces_plain_em(gappy, covariance):
    model = em.GaussianMixture(gappy, n_components=3, covariance=covariance)
    start = model.fit(method="variational", maxiter=0)
    plain = model.fit(start.params, method="plain_em", tol=0, maxiter=5)
    res = model.fit(method="variational", tol=0, maxiter=5)
    assert list(res.starts["kind"]) == ["k-means"]
    np.testing.assert_allclose(res.history[1::2], plain.history, rtol=1e-8)
    assert (np.diff(res.history) > 0).all()
    r = np.random.default_rng(0).dirichlet(np.ones(3), len(gappy))
    assert res.elbo(r) == pytest.approx((r * (log_joint(gappy, res) - np.log(r))).sum())
    assert res.elbo(r) + res.kl(r) == pytest.approx(res.llf)
    assert res.kl(res.posterior) == pytest.approx(0, abs=1e-9)


def test_rescaling_or_shifting_a_column_changes_no_label():
    changed = IRIS * [1e-9, 1, 1e12, 1e3] + [0, 0, 0, 1.7e9]
    first, second = (em.GaussianMixture(frame, n_components=3).fit(n_starts=60) for frame in (IRIS, changed))
    assert first.labels.equals(second.labels)
    assert second.llf == pytest.approx(first.llf - 150 * np.log(1e6), abs=1e-5)


def test_selection_searches_structures_too():
    model = em.GaussianMixture(IRIS)
    chosen = em.select_components(model, [1, 2], covariance="all", n_starts=2, n_jobs=1)
    assert chosen.table.shape[0] == 28
    # mclust's choice, with its BIC.
    assert chosen.best is chosen.results[2, "VEV"]
    assert chosen.best.bic == pytest.approx(561.7285, abs=1e-3)
    fits = em.select_components(em.MultivariateNormal(IRIS), 2, n_starts=3, n_jobs=1).results
    assert {k: type(fit.model) for k, fit in fits.items()} == {
        1: em.MultivariateNormal,
        2: em.GaussianMixture,
    }
    assert model.covariance == "full"


def test_simulation_follows_the_fit_and_the_bootstrap_test_runs(gappy):
    model = em.GaussianMixture(gappy)
    res = pickle.loads(pickle.dumps(model.fit(n_starts=3)))
    values, labels = res.simulate(size=20_000, rng=0, return_labels=True)
    assert labels.mean() == pytest.approx(res.proportions[1], abs=0.01)
    np.testing.assert_allclose(values[labels == 1].mean(), res.means.loc[1], atol=0.06)
    np.testing.assert_allclose(values[labels == 1].cov(), res.covariances[1], atol=0.1)
    assert res.simulate(rng=0).index.equals(gappy.index)
    test = em.bootstrap_lrt(em.MultivariateNormal(gappy).fit(), res, reps=2, n_jobs=1)
    assert test.replicates.max() < 40 < test.statistic


def test_arrays_give_arrays():
    values = em.datasets.load("faithful").to_numpy()
    res = em.GaussianMixture(values).fit(n_starts=2)
    np.testing.assert_allclose(res.predict_proba(values[3]), res.posterior[3:4])
    filled = res.impute([[np.nan, 80.0]])
    assert isinstance(filled, np.ndarray)
    assert filled[0, 0] == pytest.approx(4.3, abs=0.1)

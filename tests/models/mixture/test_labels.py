"""Known labels, against naive densities, and against separate fits where all are known."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import emstats as em
from tests.models.mixture.common import ITEMS, MODELS, reloaded, two_classes
from tests.numerics import jacobian

pytestmark = pytest.mark.filterwarnings("error")
FRAME = two_classes()


def density(kind, p, k, frame):
    if kind == "regression":
        return stats.norm.pdf(frame["y"], p[f"Intercept[{k}]"] + p[f"x[{k}]"] * frame["x"], p[f"sigma[{k}]"])
    return np.prod([[p[f"prob({item},{answer})[{k}]"] for answer in frame[item]] for item in ITEMS], axis=0)


def joint(kind, p, frame):
    """Of the response and the component, or 0 where the label rules the component out."""
    return np.array(
        [
            p[f"proportion[{k}]"] * density(kind, p, k, frame) * (frame["label"] != other)
            for k, other in enumerate(["well", "ill"])
        ]
    )


@pytest.mark.parametrize("kind", ["regression", "classes"])
def test_a_labelled_row_has_only_its_own_component(kind):
    frame = FRAME.copy()
    res = MODELS[kind](frame, known_labels="label", freq_weights="repeats").fit(n_starts=4)
    terms = joint(kind, res.params, frame)
    assert res.llf == pytest.approx(frame["repeats"] @ np.log(terms.sum(axis=0)))
    np.testing.assert_allclose(res.posterior, (terms / terms.sum(axis=0)).T, atol=1e-12)
    # The order is that of the labels, and not of the shares.
    assert res.proportions[0] < 0.45
    pd.testing.assert_frame_equal(frame, FRAME)


def test_the_errors_are_those_of_the_naive_likelihood():
    res = MODELS["regression"](FRAME, known_labels="label").fit(n_starts=4)
    columns = {name: FRAME[name].to_numpy() for name in ("y", "x", "label")}

    def loglike(free):
        params = dict(zip(res.params.index, [*free, 1 - free[-1]], strict=True))
        return np.log(joint("regression", params, columns).sum(axis=0)).sum()

    point = res.params.to_numpy()[:-1]
    hessian = jacobian(lambda free: jacobian(loglike, free, 1e-3), point, 1e-3)
    np.testing.assert_allclose(res.bse[:-1], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)


@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_with_all_labels_it_is_discriminant_analysis(covariance):
    iris = em.datasets.load("iris")[20:]
    values, species = iris.drop(columns="Species"), iris["Species"]
    res = em.GaussianMixture(values, n_components=3, covariance=covariance, known_labels=species).fit()
    parts = [part for _, part in values.groupby(species, observed=True)]
    shares, spreads = np.array([30, 50, 50]) / 130, np.array([part.cov(ddof=0) for part in parts])
    if covariance == "tied":
        spreads[:] = np.tensordot(shares, spreads, 1)
    np.testing.assert_allclose(res.covariances, spreads, rtol=1e-6)
    terms = shares * np.transpose(
        [stats.multivariate_normal.pdf(values, p.mean(), s) for p, s in zip(parts, spreads, strict=True)]
    )
    np.testing.assert_allclose(res.predict_proba(values), terms / terms.sum(axis=1)[:, None], atol=1e-6)


def test_with_all_labels_unlike_families_are_separate_regressions():
    frame = FRAME.assign(visits=FRAME["visits"] * FRAME["true"])
    options = {"known_labels": "true", "membership": "~ z"}
    res = em.MixtureRegression.from_formula("visits ~ x", frame, family=["zero", "poisson"], **options).fit()
    counts = smf.poisson("visits ~ x", frame[frame["true"] == 1]).fit(disp=0)
    classes = smf.logit("true ~ z", frame).fit(disp=0)
    np.testing.assert_allclose(res.params, [*counts.params, *classes.params], atol=1e-5)
    np.testing.assert_allclose(res.bse, [*counts.bse, *classes.bse], rtol=1e-4)
    with pytest.raises(em.DataError, match="its zero family cannot"):
        em.MixtureRegression.from_formula("visits ~ x", frame, family=["poisson", "zero"], **options)


CODES = FRAME["label"].map({"ill": 0, "well": 1})


@pytest.mark.parametrize(
    "labels",
    [
        2 * CODES - 1,
        CODES.astype("Int64"),
        CODES.astype("boolean"),
        FRAME["label"].astype("string"),
        FRAME["label"].fillna(""),
        pd.Categorical(CODES.map({0: "z", 1: "a"}), ["z", "unused", "a"]),
        [None if np.isnan(code) else int(code) for code in CODES],
        np.ma.array(1 - FRAME["true"], mask=CODES.isna()),
    ],
)
def test_labels_may_be_of_any_type(labels):
    res = em.MixtureRegression(FRAME["y"], FRAME[["x"]].assign(Intercept=1), known_labels=labels).fit(
        n_starts=1
    )
    assert res.llf == pytest.approx(np.log(joint("regression", res.params, FRAME).sum(axis=0)).sum())


def test_one_rows_label_holds_for_its_group():
    frame = two_classes(size=3).sample(frac=1, random_state=0)
    sparse = frame["label"].where(frame.index % 3 == 1)
    res = MODELS["regression"](frame, groups="group", known_labels=sparse).fit(n_starts=2)
    shares = res.proportions.to_numpy()
    terms = (
        pd.DataFrame(joint("regression", res.params, frame).T / shares)
        .groupby(frame["group"].to_numpy())
        .prod()
    )
    assert res.llf == pytest.approx(np.log(terms @ shares).sum())
    with pytest.raises(em.DataError, match="another row of its group has another label"):
        MODELS["regression"](frame, groups="group", known_labels=frame["x"] > 0)


@pytest.mark.parametrize("kind", MODELS)
def test_new_rows_use_their_labels_only_when_told_to(kind):
    res = reloaded(MODELS[kind](FRAME, known_labels="label").fit(n_starts=2))
    np.testing.assert_array_equal(res.predict_proba(FRAME), res.predict_proba(FRAME.drop(columns="label")))
    assert not np.allclose(res.predict_proba(FRAME), res.posterior)
    np.testing.assert_allclose(res.predict_proba(FRAME, known_labels="label"), res.posterior)
    with pytest.raises(em.DataError, match="has not seen that level"):
        res.predict_proba(FRAME, known_labels="true")


def test_partitions_that_each_lack_a_label_give_the_same_fit():
    frame = FRAME.sort_values("label", ignore_index=True)[:180]
    res = MODELS["regression"](frame, known_labels="label").fit(n_starts=2)
    with dask.config.set(scheduler="synchronous"):
        other = MODELS["regression"](dd.from_pandas(frame, chunksize=60), known_labels="label").fit(
            n_starts=1
        )
    np.testing.assert_allclose(other.params, res.params, atol=1e-4)


def test_a_search_on_a_sample_heeds_labels_that_the_sample_lacks():
    rng = np.random.default_rng(0)
    true = np.arange(30_000) % 3 == 0
    labels = np.where(np.arange(30_000) < 2, true, np.nan)
    res = em.MixtureRegression(rng.normal(8 * true), known_labels=labels).fit()
    assert res.params["Intercept[1]"] == pytest.approx(8, abs=0.05)


@pytest.mark.parametrize("alpha", [None, [0.1, 0.2]])
def test_a_penalised_fit_keeps_the_order_of_the_labels(alpha):
    model = em.MixtureRegression.from_formula("y ~ x + u", FRAME, known_labels="label")
    res = model.fit_regularized(alpha=alpha, n_starts=3)
    np.testing.assert_allclose(res.coef.loc["Intercept"], [4, 1], atol=0.3)
    assert res.llf == pytest.approx(model.loglike(res.params))


def test_bootstrap_replicates_keep_their_labels():
    model = MODELS["regression"](FRAME, known_labels="true")
    res = model.fit(cov_type="bootstrap", cov_kwds={"reps": 40}, n_jobs=1)
    np.testing.assert_allclose(res.bse, model.fit().bse, rtol=0.35)


def test_fits_are_compared_only_with_the_same_labels():
    build = MODELS["regression"]
    selection = em.select_components(build(FRAME, known_labels="label"), 2, n_starts=2, n_jobs=1)
    assert selection.table["status"].tolist() == ["failed", "ok"]
    same = build(FRAME[::-1], known_labels=CODES[::-1]).fit(n_starts=2)
    assert em.compare([selection.best, same])["delta_bic"].max() < 1e-6
    for labels in (None, "true"):
        with pytest.raises(em.DataError, match="differ in their known labels"):
            em.compare([same, build(FRAME, known_labels=labels).fit(n_starts=1)])


@pytest.mark.parametrize("kind", MODELS)
def test_more_labels_than_components_are_refused_by_name(kind):
    with pytest.raises(em.DataError, match=r"'repeats' has 4 labels \(0, 1, 2"):
        MODELS[kind](FRAME, known_labels="repeats")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (CODES.fillna(-1), "holds -1"),
        ((CODES + 1).fillna(-1), "holds -1"),
        (FRAME["label"].fillna("Unknown"), "holds 'Unknown'"),
        (CODES * np.nan, "missing in every row"),
        (FRAME["label"].fillna("Ill"), "differ only in case"),
    ],
)
def test_doubtful_labels_are_warned_of(labels, message):
    with pytest.warns(match=message):
        MODELS["regression"](FRAME, known_labels=labels, n_components=3)


@pytest.mark.parametrize("kind", MODELS)
def test_a_component_that_the_labels_leave_no_row_for_is_refused(kind):
    with pytest.raises(em.DataError, match="leaves none for component 2"):
        MODELS[kind](FRAME, known_labels="true", n_components=3).fit()


def test_labels_identify_a_mixture_of_single_trials():
    res = em.MixtureRegression(FRAME["item0"] == "yes", family="binomial", known_labels=FRAME["true"]).fit()
    shares = (FRAME["item0"] == "yes").groupby(FRAME["true"]).mean()
    np.testing.assert_allclose(res.coef.iloc[0], np.log(shares / (1 - shares)), atol=1e-5)

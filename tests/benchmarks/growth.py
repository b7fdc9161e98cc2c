"""Growth mixtures: speed against one start of flexmix's FLXMRlmm, growth with the subjects, and coverage.

Our time is for the default search, from the data frame to the standard errors.
"""

import tracemalloc

import numpy as np
import pandas as pd
import scipy

import emstats as em
from tests.benchmarks.harness import median_time, run_r, run_studies, show

SHARES, CURVES = np.array([0.5, 0.3, 0.2]), np.array([[10.0, 0.0], [13.0, 0.8], [8.0, 1.2]])
EFFECTS = np.array([[1.0, 0.1], [0.1, 0.09]])
FLEXMIX = """
suppressMessages(library(flexmix)); set.seed(1)
driver <- FLXMRlmm(random = ~ time, varFix = c(Random = {tied}, Residual = {tied}))
seconds <- system.time(fit <- flexmix(y ~ time | id, data = d, k = 3, model = driver))[["elapsed"]]
report(seconds, as.numeric(logLik(fit)))
"""


def simulate(subjects=2000, visits=6, seed=0, ragged=False, multiples=(1, 1, 1), sigmas=(1, 1, 1)):
    """If `ragged`, subjects have their own times, and each visit after the first is missed 1 time in 5."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(3, subjects, p=SHARES)
    effects = rng.multivariate_normal([0, 0], EFFECTS, subjects) * np.sqrt(multiples)[classes, None]
    subject, wave = np.divmod(np.arange(subjects * visits), visits)
    time = wave + ragged * rng.uniform(-0.5, 0.5, len(wave))
    own, noise = (CURVES[classes] + effects)[subject], np.array(sigmas)[classes][subject]
    frame = pd.DataFrame({"id": subject, "time": time, "y": rng.normal(own[:, 0] + own[:, 1] * time, noise)})
    return frame[(wave == 0) | (rng.random(len(wave)) > 0.2 * ragged)]


def model(frame, formula="y ~ time", **options):
    options = {"re_formula": "~ time", "n_components": 3} | options
    return em.GrowthMixture.from_formula(formula, frame, groups="id", **options)


def timed(frame, repeats=1, **options):
    seconds, res = median_time(lambda: model(frame, **options).fit(), repeats)
    assert res.converged and res.bse.notna().any()
    return seconds, res


def speed():
    rows = []
    for ragged, tied in ((False, True), (False, False), (True, True)):
        frame, options = simulate(ragged=ragged), {} if tied else {"covariance": "full", "equal_scale": False}
        seconds, res = timed(frame, 3, **options)
        peer_seconds, peer_llf = run_r(FLEXMIX.format(tied=str(tied).upper()), frame)
        times = {"seconds": round(seconds, 2), "flexmix": round(peer_seconds, 1)}
        rows.append({"own times": ragged, "tied": tied} | times | {"ratio": round(peer_seconds / seconds)})
        rows[-1]["llf gain"] = round(res.llf - peer_llf, 3)
    show("2,000 subjects, 6 visits, K = 3 (least ratio 30)", rows)


def subjects():
    rows = []
    for count in (2_000, 20_000, 200_000):
        frame = simulate(count, ragged=True)
        seconds = timed(frame, 3)[0]
        tracemalloc.start()
        timed(frame)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = {"table MB": round(frame.memory_usage().sum() / 1e6, 1), "peak MB": round(peak / 1e6)}
        rows.append({"subjects": count, "seconds": round(seconds, 2)} | sizes)
    show("Subjects with their own times", rows)


def shapes():
    usual, few, free = (
        simulate(ragged=True),
        simulate(200, ragged=True),
        {"covariance": "full", "equal_scale": False},
    )
    wide = usual.assign(site=usual.id % 50, dose=np.cos(np.arange(len(usual))))
    jobs = {
        "200 subjects": lambda: timed(few),
        "200 subjects, all variances free": lambda: timed(few, **free),
        "100 visits": lambda: timed(simulate(visits=100, ragged=True)),
        "splines, 3 random terms": lambda: timed(
            usual, formula="y ~ bs(time, df=5)", re_formula="~ time + I(time**2)"
        ),
        "50 shared columns": lambda: timed(wide, shared="~ C(site) + dose"),
        "K = 5 for 3": lambda: timed(usual, n_components=5),
        "K = 5 for 3, all variances free": lambda: timed(usual, n_components=5, **free),
        "choosing K in 1 to 5": lambda: em.select_components(model(usual), 5),
        "and the covariance too": lambda: em.select_components(model(usual), 5, covariance="all"),
    }
    show(
        "Other shapes",
        [{"job": name, "seconds": round(median_time(job)[0], 1)} for name, job in jobs.items()],
    )


def _truth(res, multiples, sigmas):
    """The true value of each parameter, with the classes in the fit's order."""
    order = scipy.optimize.linear_sum_assignment(scipy.spatial.distance.cdist(res.coef.T, CURVES))[1]
    truth = {}
    for k, true in enumerate(order):
        values = [*CURVES[true], *multiples[true] * EFFECTS[np.triu_indices(2)], sigmas[true], SHARES[true]]
        labels = [
            "Intercept",
            "time",
            "var(Intercept)",
            "cov(Intercept,time)",
            "var(time)",
            "sigma",
            "proportion",
        ]
        for label, value in zip(labels, values, strict=True):
            name = label if label in res.params else f"{label}[{k}]"
            truth[name] = (label if name == label else f"{label}[{true}]", value)
    return truth


def coverage(replicates=1000, subjects=1000):
    designs = {
        "tied": ((1, 1, 1), (1, 1, 1)),
        "proportional": ((1, 0.5, 1.5), (1, 1, 1)),
        "full": ((1, 0.5, 1.5), (1, 1.3, 0.7)),
    }
    for covariance, (multiples, sigmas) in designs.items():
        covered, entropies = [], []
        for seed in range(replicates):
            frame = simulate(subjects, 6, seed, True, multiples, sigmas)
            res = model(frame, covariance=covariance, equal_scale=covariance != "full").fit(n_starts=5)
            limits, truth = res.conf_int(), _truth(res, multiples, sigmas)
            inside = {
                key: np.sign(limits.loc[name] - value).prod(skipna=False)
                for name, (key, value) in truth.items()
            }
            covered.append(pd.Series(inside))
            entropies.append(res.entropy)
        title = f"{covariance}: {replicates} samples of {subjects} subjects, entropy {np.mean(entropies):.2f}"
        signs = pd.DataFrame(covered)
        shares = {"covered, %": 100 * (signs < 0).mean(), "no interval, %": 100 * signs.isna().mean()}
        show(title, pd.DataFrame(shares).reset_index(names="parameter"))


if __name__ == "__main__":
    run_studies(__doc__, speed, subjects, shapes, coverage)

"""Coverage of the intervals for effects, survival curves and quantiles."""

import numpy as np
import pandas as pd
from scipy import optimize, special

import emstats as em
from tests.benchmarks.harness import run_studies, show

# A whole search for each sample would take hours. These starts are random, and know nothing of the truth.
STARTS = 4
SAMPLES = 500


def report(title, names, tables, truths):
    """Each table has the estimate, its error and its limits, in a row for each of the `names`."""
    (estimates, errors, lower, upper), truths = np.transpose(tables, (2, 0, 1)), np.array(truths)
    columns = {
        "truth": truths.mean(axis=0),
        "bias": (estimates - truths).mean(axis=0),
        "sd": (estimates - truths).std(axis=0),
        "mean se": np.nanmean(errors, axis=0),
        "covers": ((lower <= truths) & (truths <= upper)).mean(axis=0),
    }
    table = pd.DataFrame(columns, pd.Index(names, name="of")).round(3).reset_index()
    show(f"{title}: 95% intervals, {len(tables)} samples (target: 0.93 to 0.97)", table)


def two_curves(x, treated):
    """The share of the upper component, and the means of the lower and the upper."""
    return special.expit(-0.5 + x + 0.8 * treated), x + x**2 / 2 + treated / 2, 4 - x / 2 + treated * x / 2


def true_effects(x, treated):
    """In the order of `margins`, with the covariates fixed."""

    def quantities(x, treated):
        share, lower, upper = two_curves(x, treated)
        return np.mean([(1 - share) * lower + share * upper, lower, upper, share], axis=1)

    slopes = (quantities(x + 1e-5, treated) - quantities(x - 1e-5, treated)) / 2e-5
    return np.transpose([slopes, quantities(x, 1) - quantities(x, 0)]).ravel()


def effects(sizes=(300, 1000)):
    names = [f"{v} on the {what}" for what in ("mean", "lower", "upper", "share") for v in ("x", "treated")]
    for n in sizes:
        rng, tables, truths = np.random.default_rng(0), [], []
        for _ in range(SAMPLES):
            x, treated = rng.uniform(-1, 1, n), rng.random(n) < 0.5
            share, lower, upper = two_curves(x, treated)
            y = np.where(rng.random(n) < share, upper, lower) + 0.7 * rng.normal(size=n)
            model = em.MixtureRegression.from_formula(
                "y ~ x * treated + I(x**2)", {"y": y, "x": x, "treated": treated}, membership="~ x + treated"
            )
            res = model.fit(n_starts=STARTS, n_jobs=1)
            first, second = (f"[{k}]" for k in np.argsort(res.coef.loc["Intercept"].to_numpy()))
            parts = [("mean", ""), ("components", first), ("components", second), ("membership", second)]
            frames = {which: res.margins(which=which).summary_frame() for which in dict(parts)}
            rows = [frames[which].loc[["x" + k, "treated[T.True]" + k]] for which, k in parts]
            tables.append(pd.concat(rows).iloc[:, [0, 1, 4, 5]].to_numpy())
            truths.append(true_effects(x, treated))
        report(f"Two components with membership, {n} rows", names, tables, truths)


def bands(title, n, shares, intercepts, sigmas):
    """Weibull times, censored at random, in a row with x = 0.5."""
    shares, intercepts, sigmas = map(np.array, (shares, intercepts, sigmas))

    def excess(t, q):
        return shares @ np.exp(-((t / np.exp(intercepts + 0.25)) ** (1 / sigmas))) - (1 - q)

    levels, new = np.array([0.1, 0.25, 0.5, 0.75, 0.9]), {"x": [0.5]}
    times = [optimize.brentq(excess, 1e-6, 1e3, (q,)) for q in levels]
    rng, tables, censored = np.random.default_rng(0), [], []
    for _ in range(SAMPLES):
        x, k = rng.uniform(-1, 1, n), rng.choice(len(shares), n, p=shares)
        t = np.exp(intercepts[k] + x / 2) * rng.standard_exponential(n) ** sigmas[k]
        end = rng.uniform(0, 1.5 * times[-1], n)
        frame = {"time": np.minimum(t, end), "event": t <= end, "x": x}
        model = em.CensoredRegression.from_formula(
            "Surv(time, event) ~ x", frame, family="weibull", n_components=len(shares)
        )
        res = model.fit(n_starts=STARTS, n_jobs=1)
        asked = {"survival": times, "quantile": levels}
        found = [res.get_prediction(new, which=which, at=at).summary_frame() for which, at in asked.items()]
        tables.append(np.vstack(found))
        censored.append(np.mean(t > end))
    names = [*(f"survival at {t:.2f}" for t in times), *(f"quantile {q}" for q in levels)]
    title = f"{title}, {n} rows, {np.mean(censored):.0%} censored"
    report(title, names, tables, [[*(1 - levels), *times]] * SAMPLES)


def one_lifetime():
    bands("One Weibull", 100, [1.0], [1.0], [0.7])


def two_lifetimes():
    bands("Two Weibulls", 500, [0.4, 0.6], [0.0, 2.0], [0.5, 0.3])


if __name__ == "__main__":
    run_studies(__doc__, effects, one_lifetime, two_lifetimes)

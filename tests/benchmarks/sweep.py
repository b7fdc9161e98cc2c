"""How the time and memory of every model grow when one size is multiplied by ten.

Each job is the default call, from the data frame to the summary, in a process of its own on one core. Time is
processor time. Memory is the rise in the process's peak resident size, data included, which the system
records at no cost to the job.
"""

import argparse
import importlib
import multiprocessing
import resource
import signal
import sys
import time
import warnings

import numpy as np
import pandas as pd

import emstats as em
from emstats.engine.threads import single_threaded_blas

MINUTE = 60
# Growth is in excess at this multiple of what the work requires, once it is too large to be noise.
SLACK, LEAST_SECONDS, LEAST_MB = 1.5, 1.0, 100


def _table(values):
    """A frame of columns x0, x1, ..., and their sum as in a formula."""
    frame = pd.DataFrame(values).add_prefix("x")
    return frame, " + ".join(frame)


def _with_gaps(rng, values, missing):
    return _table(np.where(rng.random(values.shape) < missing, np.nan, values))


def _lines(rng, labels, columns, K, effects=None):
    """Covariates, and predictors whose intercepts are 3 apart. Only the first `effects` slopes are not 0."""
    x, slopes = rng.normal(size=(len(labels), columns)), rng.normal(size=(K, columns))
    slopes[:, effects or columns :] = 0
    return *_table(x), 3.0 * labels + (x * slopes[labels]).sum(axis=1) / np.sqrt(effects or columns)


def _regression(rng, rows, columns, K, effects=None):
    frame, terms, mean = _lines(rng, rng.integers(K, size=rows), columns, K, effects)
    frame["y"] = rng.normal(mean, 0.5)
    return lambda: em.MixtureRegression.from_formula(f"y ~ {terms}", frame, n_components=K)


def gaussian(rng, rows, columns, K):
    model = _regression(rng, rows, columns, K)
    return lambda: model().fit()


def penalised(rng, rows, columns, K):
    model = _regression(rng, rows, columns, K, effects=3)
    return lambda: model().fit_regularized()


def selection(rng, rows, columns, K):
    model = _regression(rng, rows, columns, 2)
    return lambda: em.select_components(model(), K, n_jobs=1).best


def poisson(rng, rows, columns, K):
    labels = rng.integers(K, size=rows)
    frame, terms, mean = _lines(rng, labels, columns, K)
    # A count's root has a spread of a half, so these are as far apart as the Gaussian components.
    frame["y"] = rng.poisson((2 + 3 * labels) ** 2 * np.exp(0.2 * (mean - 3 * labels)))
    return lambda: em.MixtureRegression.from_formula(
        f"y ~ {terms}", frame, n_components=K, family="poisson"
    ).fit()


def grouped(rng, groups, size, columns, K):
    frame, terms, mean = _lines(rng, rng.integers(K, size=groups).repeat(size), columns, K)
    frame = frame.assign(y=rng.normal(mean), id=np.arange(groups).repeat(size))
    return lambda: em.MixtureRegression.from_formula(f"y ~ {terms}", frame, n_components=K, groups="id").fit()


def censored(rng, rows, columns, K, censored):
    frame, terms, mean = _lines(rng, rng.integers(K, size=rows), columns, K)
    frame["event"] = rng.random(rows) > censored
    frame["time"] = np.exp(mean) * rng.weibull(3, rows) * np.where(frame.event, 1, rng.random(rows))
    return lambda: em.CensoredRegression.from_formula(
        f"Surv(time, event) ~ {terms}", frame, n_components=K, family="weibull"
    ).fit()


def _clusters(rng, rows, columns, K, missing):
    centres = rng.normal(size=(K, columns)) * 6 / np.sqrt(columns)
    noise = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    return _with_gaps(rng, centres[rng.integers(K, size=rows)] + noise, missing)


def gaussian_mixture(rng, rows, columns, K, missing):
    frame, terms = _clusters(rng, rows, columns, K, missing)
    return lambda: em.GaussianMixture.from_formula(f"{terms} ~ 1", frame, n_components=K).fit()


def multivariate_normal(rng, rows, columns, missing):
    frame, terms = _clusters(rng, rows, columns, 1, missing)
    return lambda: em.MultivariateNormal.from_formula(f"{terms} ~ 1", frame).fit()


def _items(rng, labels, columns, K, missing):
    chances = rng.choice([0.15, 0.85], (K, columns))[labels]
    frame, terms = _with_gaps(rng, rng.random(chances.shape) < chances, missing)
    return frame, lambda: em.LatentClass.from_formula(f"{terms} ~ 1", frame, n_components=K).fit()


def latent_class(rng, rows, columns, K, missing):
    return _items(rng, rng.integers(K, size=rows), columns, K, missing)[1]


def three_step(rng, rows, columns, K):
    """The first fit is not timed."""
    labels = rng.integers(K, size=rows)
    items, first = _items(rng, labels, 20, K, 0)
    frame, terms, _ = _lines(rng, labels, columns, K)
    res, frame = first(), frame.add(labels / K, axis=0).add_prefix("z").join(items)
    return lambda: em.three_step(res, frame, membership="~ " + terms.replace("x", "zx"))


def _visits(rng, groups, size, columns, K, slopes):
    """Subjects with a random level and random slopes on the first covariates, and the formulas for them."""
    frame, terms, mean = _lines(rng, rng.integers(K, size=groups).repeat(size), columns, K)
    effects = rng.normal(0, 0.5, (groups, 1 + slopes)).repeat(size, axis=0)
    mean += effects[:, 0] + (effects[:, 1:] * frame.to_numpy()[:, :slopes]).sum(axis=1)
    options = {"groups": "id", "re_formula": "~ " + " + ".join(frame.columns[:slopes])}
    return f"y ~ {terms}", frame.assign(y=rng.normal(mean), id=np.arange(groups).repeat(size)), options


def growth(rng, groups, size, columns, K):
    formula, frame, options = _visits(rng, groups, size, columns, K, 1)
    return lambda: em.GrowthMixture.from_formula(formula, frame, n_components=K, **options).fit()


def random_effects(rng, groups, size, columns, slopes):
    formula, frame, options = _visits(rng, groups, size, columns, 1, slopes)
    return lambda: em.RandomEffects.from_formula(formula, frame, **options).fit()


def _additive(term):
    def job(rng, rows, columns):
        frame, _ = _table(rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1)))
        formula = "y ~ " + " + ".join(f"{term}({name})" for name in frame)
        frame["y"] = rng.binomial(1, 1 / (1 + np.exp(-2 * np.sin(frame).sum(axis=1) / np.sqrt(columns))))
        return lambda: em.GAM.from_formula(formula, frame, family="binomial").fit()

    return job


class CensoredMeans(em.EMModel):
    """The mean of each column of exponential times, some of which are censored."""

    def __init__(self, times, events):
        self.times, self.events, self.nobs = times, events, len(times)
        self.start_params = {f"mean{j}": 1.0 for j in range(times.shape[1])}
        self.bounds = dict.fromkeys(self.start_params, (0, None))

    def e_step(self, params):
        return self.times + ~self.events * params

    def m_step(self, expected):
        return expected.mean(axis=0)

    def loglike(self, params):
        return -(self.events * np.log(params) + self.times / params).sum()


def custom(rng, rows, columns, censored):
    times, limit = rng.exponential(2, (rows, columns)), -2 * np.log(censored)
    return lambda: CensoredMeans(np.minimum(times, limit), times < limit).fit()


# Each size has its usual value, and the growth that ten times it requires of one pass or of the information
# matrix: 10 for a sum, 100 for a matrix of products, and so on. The information of normal vectors has the
# fourth power of the columns. The passes that a harder problem needs are not allowed for.
ROWS, COLUMNS, K, SHARE = (5000, 10), (5, 100), (2, 100), (0.02, 10)
REGRESSION = {"rows": ROWS, "columns": COLUMNS, "K": K}
GROUPS = {"groups": (1000, 10), "size": (6, 10)}
MODELS = {
    "gaussian": (gaussian, REGRESSION),
    "poisson": (poisson, REGRESSION),
    "grouped": (grouped, GROUPS | {"columns": COLUMNS, "K": K}),
    "censored": (censored, REGRESSION | {"censored": (0.05, 10)}),
    "penalised": (penalised, REGRESSION),
    "selection": (selection, REGRESSION),
    "gaussian_mixture": (gaussian_mixture, {"rows": ROWS, "columns": (4, 10_000), "K": K, "missing": SHARE}),
    "multivariate_normal": (multivariate_normal, {"rows": ROWS, "columns": (5, 10_000), "missing": SHARE}),
    "latent_class": (latent_class, {"rows": ROWS, "columns": (20, 100), "K": K, "missing": SHARE}),
    "three_step": (three_step, REGRESSION),
    "growth": (growth, GROUPS | {"columns": (2, 100), "K": K}),
    "random_effects": (
        random_effects,
        GROUPS | {"size": (20, 10), "columns": (10, 100), "slopes": (1, 1000)},
    ),
    "gam_splines": (_additive("s"), {"rows": ROWS, "columns": (3, 100)}),
    "gam_loess": (_additive("lo"), {"rows": ROWS, "columns": (3, 100)}),
    "custom": (custom, {"rows": ROWS, "columns": (3, 1000), "censored": SHARE}),
}


def _run(prepare, sizes, seed, limit, pipe):
    def megabytes():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    # The signal ends the process, even in the middle of a call to NumPy.
    signal.setitimer(signal.ITIMER_PROF, limit)
    with single_threaded_blas():
        # A small fit brings the libraries' code into memory, which is then not counted.
        gaussian(np.random.default_rng(0), 200, 1, 2)().summary()
        before = megabytes()
        job = prepare(np.random.default_rng(seed), **sizes)
        signal.setitimer(signal.ITIMER_PROF, limit)
        started = time.process_time()
        str(job().summary())
    pipe.send((time.process_time() - started, max(megabytes() - before, 1.0)))


def measure(prepare, sizes, seed, limit):
    """Seconds and megabytes. Seconds are infinite for a job that was cut off, and NaN for one that failed."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(prepare, sizes, seed, limit, sender))
    process.start()
    process.join()
    if receiver.poll():
        return receiver.recv()
    return np.inf if process.exitcode == -signal.SIGPROF else np.nan, np.inf


def _verdict(usual, large, required):
    growth = large / usual
    if np.isnan([usual[0], large[0]]).any():
        return "failed"
    if large[0] > MINUTE:
        return "over a minute" if np.isfinite(large[0]) else "cut off"
    excess = (growth > SLACK * required) & (large > [LEAST_SECONDS, LEAST_MB])
    return " and ".join(np.array(["time", "memory"])[excess])


def sweep(name, repeats, limit):
    """The cells of one model's rows."""
    prepare, axes = MODELS[name]
    sizes = {axis: value for axis, (value, _) in axes.items()}

    def medians(sizes):
        return np.median([measure(prepare, sizes, seed, limit) for seed in range(repeats)], axis=0)

    usual = medians(sizes)
    first = [name, f"{usual[0]:.2f} s, {usual[1]:.0f} MB"]
    for axis, (value, required) in axes.items():
        large = medians(sizes | {axis: 10 * value})
        seconds, memory = (
            f"{figure:.{digits}f} ({figure / base:.1f})" if np.isfinite(figure) else ""
            for figure, base, digits in zip(large, usual, (2, 0), strict=True)
        )
        change = f"{axis} {value:,g} to {10 * value:,g}"
        yield [*first, change, seconds, memory, f"{required:,}", _verdict(usual, large, required)]
        first = ["", ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MODELS, nargs="+", default=MODELS, metavar="MODEL")
    parser.add_argument("--repeats", type=int, default=1, help="data sets, of which the median is shown")
    parser.add_argument("--limit", type=float, default=1.5 * MINUTE, help="seconds before a job is cut off")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    # What is imported late is imported here, or each job would pay for it.
    for name in em.__all__:
        getattr(em, name)
    for module in ("scipy.stats", "scipy.interpolate", "statsmodels.api"):
        importlib.import_module(module)
    print("| Model | Usual size | Ten times | Seconds (growth) | Peak MB (growth) | Required | Excess |")
    print("|---" * 7 + "|")
    for name in options.only:
        for cells in sweep(name, options.repeats, options.limit):
            print("|" + "".join(f" {cell} |" if cell else " |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()

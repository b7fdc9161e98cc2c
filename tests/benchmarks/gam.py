"""GAM against R's gam for speed, against mgcv for its tests, and the coverage of its intervals."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import emstats as em
from tests.benchmarks.harness import median_time, run_r, show

R_SCRIPT = """
suppressMessages(library(gam))
times <- c()
for (i in 1:3) times[i] <- system.time(fit <- gam(y ~ s(a, 4) + s(b, 4) + s(c, 4), binomial, d))[["elapsed"]]
report(min(times), deviance(fit))
"""
MGCV_SCRIPT = """
suppressMessages(library(mgcv))
test <- function(rows) summary(gam({formula}, {family}, rows))$s.table[, 4]
report(sapply(split(d, d$sample), test))
"""
SURFACE_SCRIPT = """
suppressMessages(library(mgcv))
judge <- function(rows) {{
    fit <- gam(y ~ te(a, b) + te(c, d), {family}, rows)
    c(summary(fit)$s.table[2, 4], mean((predict(fit) - rows$truth)^2))
}}
report(sapply(split(d, d$sample), judge))
"""
# Each of our terms, and mgcv's nearest.
PEERS = {"s({})": "s({})", "s({}, df=4)": "s({}, k=5, fx=TRUE)"}
SHAPES = ("none", "line", "hump", "wave")
# The standard deviation of one row's working response, roughly.
NOISE = {"gaussian": 1.0, "binomial": 2.2, "poisson": 0.7}


def covariates(rng, n, correlation):
    common = np.sqrt(correlation) * rng.normal(size=(n, 1))
    values = expit(1.7 * (common + np.sqrt(1 - correlation) * rng.normal(size=(n, 4))))
    return pd.DataFrame(values, columns=list("abcd"))


def speed(correlation, n=100_000):
    rng = np.random.default_rng(0)
    frame = covariates(rng, n, correlation)
    frame["y"] = rng.binomial(1, expit(np.sin(6 * frame.a) + 2 * frame.b**2 - frame.c))
    formula = "y ~ s(a, df=4) + s(b, df=4) + s(c, df=4)"
    seconds, res = median_time(lambda: em.GAM.from_formula(formula, frame, family="binomial").fit(), 3)
    peer_seconds, peer_deviance = run_r(R_SCRIPT, frame)
    return {
        "correlation": correlation,
        "emstats s": seconds,
        "R gam s": peer_seconds,
        "times faster": peer_seconds / seconds,
        "deviance": res.deviance,
        "R deviance": peer_deviance,
    }


def respond(rng, family, eta):
    if family == "poisson":
        return rng.poisson(2 * np.exp(eta))
    return rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))


def weak_effects(family, seed, n=200):
    """Four covariates, whose effects have the `SHAPES` and are found about half of the time."""
    rng = np.random.default_rng(seed)
    frame = covariates(rng, n, 0.3)
    eta = 0.65 * (frame.b - 0.5) + 2.6 * ((frame.c - 0.5) ** 2 - 0.08) + 0.33 * np.sin(10 * frame.d)
    return frame.assign(y=respond(rng, family, NOISE[family] * eta), sample=seed)


def additive(term):
    return "y ~ " + " + ".join(term.format(name) for name in "abcd")


def mgcv_pvalues(family, term, samples):
    script = MGCV_SCRIPT.format(formula=additive(PEERS[term]), family=family)
    return np.reshape(run_r(script, pd.concat(samples)), (len(samples), -1))


def power(family, term, reps):
    """How often each of the `SHAPES` is found, by us and by mgcv in the same samples."""
    samples = [weak_effects(family, seed) for seed in range(reps)]
    fits = (em.GAM.from_formula(additive(term), sample, family=family).fit() for sample in samples)
    ours = np.array([res.smooth_tests.pvalue for res in fits])
    return [
        {"family": family, "term": term.format("x"), "by": by}
        | dict(zip(SHAPES, (pvalues < 0.05).mean(axis=0).round(3), strict=True))
        for by, pvalues in (("emstats", ours), ("mgcv", mgcv_pvalues(family, term, samples)))
    ]


def calibration(family, term, reps, n=200):
    """The effect of a is a wave, that of b a line, and c has none; d is a linear term."""
    names = [term.format(name) for name in "abc"]
    outcomes = []
    for seed in range(reps):
        rng = np.random.default_rng(seed)
        frame = covariates(rng, n, 0.5)
        wave = np.sin(5 * frame.a)
        frame["y"] = respond(rng, family, wave + frame.b - frame.d)
        res = em.GAM.from_formula(f"y ~ {' + '.join(names)} + d", frame, family=family).fit()
        tests, (lower, upper) = res.smooth_tests, res.conf_int().loc["d"]
        outcomes.append(
            {
                "size, zero": tests.pvalue.iloc[2] < 0.05,
                "size, linear": tests.nonlinear_pvalue.iloc[1] < 0.05,
                "power, linear": tests.nonlinear_pvalue.iloc[0] < 0.05,
                "band covers": covered(res.partial_effects(names[0], at=frame.a), wave),
                "coefficient covers": lower < -1 < upper,
                "converged": res.converged,
            }
        )
    return {"family": family, "term": term.format("x"), **pd.DataFrame(outcomes).mean().round(3)}


def covered(band, effect):
    truth = (effect - effect.mean()).to_numpy()
    return ((band.lower < truth) & (truth < band.upper)).mean()


def surfaces(family, reps, n=400):
    """The effect of a and b is a ridge, and c and d have none."""
    samples, outcomes = [], []
    for seed in range(reps):
        rng = np.random.default_rng(seed)
        frame = covariates(rng, n, 0.3)
        ridge = NOISE[family] * np.sin(5 * frame.a) * np.cos(3 * frame.b)
        samples.append(frame.assign(y=respond(rng, family, ridge), truth=ridge, sample=seed))
        res = em.GAM.from_formula("y ~ te(a, b) + te(c, d)", samples[-1], family=family).fit()
        outcomes.append(
            {
                "size, zero": res.smooth_tests.pvalue.iloc[1] < 0.05,
                "band covers": covered(res.partial_effects("te(a, b)", at=frame), ridge),
                "squared error": ((res.predict(which="linear") - ridge) ** 2).mean(),
                "converged": res.converged,
            }
        )
    peer = np.reshape(run_r(SURFACE_SCRIPT.format(family=family), pd.concat(samples)), (reps, 2))
    theirs = {"mgcv size": (peer[:, 0] < 0.05).mean().round(3), "mgcv error": peer[:, 1].mean().round(3)}
    return {"family": family, **pd.DataFrame(outcomes).mean().round(3), **theirs}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "power", "calibration", "surfaces"])
    only, both = parser.parse_args().only, ("gaussian", "binomial")
    warnings.simplefilter("ignore")
    if only in (None, "speed"):
        show("100,000 rows, three splines, binomial", [speed(correlation) for correlation in (0.0, 0.8)])
    if only in (None, "power"):
        rows = [row for family in both for term in PEERS for row in power(family, term, 500)]
        show("Rejections at 5%: 500 samples of 200 rows", rows)
    if only in (None, "calibration"):
        terms = ("s({}, df=4)", "s({})", "lo({})")
        rows = [calibration(family, term, 200) for family in NOISE for term in terms]
        show("5% tests and 95% intervals: 200 samples of 200 rows", rows)
    if only in (None, "surfaces"):
        show("Two surfaces: 200 samples of 400 rows", [surfaces(family, 200) for family in both])


if __name__ == "__main__":
    main()

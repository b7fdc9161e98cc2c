"""Wald and bootstrap intervals where components overlap, and the errors of fixed effects beside lme4's."""

import argparse
import warnings

import numpy as np
import pandas as pd

import emstats as em
from tests.benchmarks.harness import run_r, show

LME4 = """
suppressMessages(library(lme4))
report(sapply(split(d, d$sample), function(part) {
  fit <- suppressWarnings(lmer(if (part$slope[1]) y ~ x + (x | g) else y ~ x + (1 | g), part))
  c(logLik(fit), sqrt(vcov(fit)[2, 2]))
}))
"""


def overlap(samples=150):
    """The truth is the fit of the biochemists' articles. Samples are drawn from it, or from their rows."""
    papers, rows = em.datasets.load("biochemists"), []

    def model(frame):
        return em.MixtureRegression.from_formula("art ~ fem + kid5 + ment", frame, family="poisson")

    truth = model(papers).fit()
    sources = {
        "the fitted mixture": lambda seed: papers.assign(art=truth.simulate(rng=seed)),
        "the real rows": lambda seed: papers.sample(frac=1, replace=True, random_state=seed),
    }
    for source, draw in sources.items():
        covered = {"louis": [], "bootstrap": []}
        for seed in range(samples):
            found = model(draw(seed)).fit()
            drawn = found.model.fit(found.params, cov_type="bootstrap", cov_kwds={"reps": 60}, n_jobs=1)
            for name, fit in zip(covered, (found, drawn), strict=True):
                limits = fit.conf_int()
                covered[name].append((limits[0] <= truth.params) & (truth.params <= limits[1]))
        for name, rates in covered.items():
            rates = np.mean(rates, axis=0)
            rows.append({"drawn from": source, "cov_type": name, "lowest": rates.min(), "mean": rates.mean()})
    show(f"Coverage of 95% intervals over the parameters, {samples} samples", rows)


def grouped(rng, groups, slope, gap):
    """Groups of 2 to 8 rows. The effect of x is 1 within them, and lower by about `gap` between them."""
    g = np.repeat(np.arange(groups), rng.integers(2, 9, groups))
    centres, intercepts, slopes = rng.normal(size=(3, groups))[:, g]
    x = rng.normal(size=len(g)) + 2 * centres * bool(gap)
    y = x * (1 + 0.5 * slope * slopes) + 0.7 * intercepts - 2 * gap * centres + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g, "slope": int(slope)})


def beside_lme4(samples=200):
    rng, rows = np.random.default_rng(0), []
    for groups, slope, gap in [(30, False, 0), (30, True, 0), (5, True, 0), (100, False, 0.75)]:
        frames = [grouped(rng, groups, slope, gap).assign(sample=number) for number in range(samples)]
        options = {"groups": "g", "re_formula": "~ x" if slope else "~ 1"}
        fits = [em.RandomEffects.from_formula("y ~ x", frame, **options).fit() for frame in frames]
        llf, estimates, errors = np.transpose([(fit.llf, fit.params["x"], fit.bse["x"]) for fit in fits])
        their_llf, theirs = np.reshape(run_r(LME4, pd.concat(frames)), (-1, 2)).T
        ratios = (errors / theirs)[np.abs(llf - their_llf) < 1e-3]
        row = {"groups": groups, "random slope": slope, "gap": gap}
        row |= {"median ratio": np.median(ratios), "largest": ratios.max(), "true sd": estimates.std(ddof=1)}
        rows.append(row | {"emstats": np.median(errors), "lme4": np.median(theirs)})
    show(f"The error of a slope over lme4's, where both reach one maximum, {samples} samples", rows)


def main():
    studies = {study.__name__: study for study in (overlap, beside_lme4)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    for name in [only] if only else studies:
        studies[name]()


if __name__ == "__main__":
    main()

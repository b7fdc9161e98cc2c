"""Wald and bootstrap intervals where components overlap, and the errors of fixed effects beside lme4's."""

import numpy as np
import pandas as pd

import emstats as em
from tests.benchmarks.harness import run_r, run_studies, show

LME4 = """
suppressMessages(library(lme4))
report(sapply(split(d, d$sample), function(part) {
  fit <- suppressWarnings(lmer(if (part$slope[1]) y ~ x + (x | g) else y ~ x + (1 | g), part))
  c(logLik(fit), sqrt(vcov(fit)[2, 2]))
}))
"""


def _coverage(name, model_of, truth, samples):
    """The component with the lower intercept is held against the lower true one."""
    covered, missing = {"louis": [], "bootstrap": []}, []
    swapped = truth.rename(lambda name: name.translate(str.maketrans("01", "10")))[truth.index]
    for seed in range(samples):
        found = model_of(seed).fit()
        drawn = found.model.fit(found.params, cov_type="bootstrap", cov_kwds={"reps": 60}, n_jobs=1)
        target = truth if found.params["Intercept[0]"] < found.params["Intercept[1]"] else swapped
        missing.append(found.missing_information.max())
        for cov_type, fit in zip(covered, (found, drawn), strict=True):
            limits = fit.conf_int()
            covered[cov_type].append(((limits[0] <= target) & (target <= limits[1])).mean())
    rates = {cov_type: np.mean(shares) for cov_type, shares in covered.items()}
    return {"drawn from": name, "missing information": np.median(missing), **rates}


def overlap(samples=150):
    """Two close normals; and the fit of the biochemists' articles, as a truth to draw from in two ways."""
    papers = em.datasets.load("biochemists")

    def counts(frame):
        return em.MixtureRegression.from_formula("art ~ fem + kid5 + ment", frame, family="poisson")

    def normals(seed):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=400) + 2.5 * (rng.random(400) < 0.3)
        return em.MixtureRegression.from_formula("y ~ 1", {"y": y})

    fit = counts(papers).fit()
    studies = {
        "two normals": (normals, pd.Series([0, 2.5, 1, 1, 0.7, 0.3], normals(0).fit().params.index)),
        "the fitted mixture": (lambda seed: counts(papers.assign(art=fit.simulate(rng=seed))), fit.params),
        "the real rows": (
            lambda seed: counts(papers.sample(frac=1, replace=True, random_state=seed)),
            fit.params,
        ),
    }
    rows = [_coverage(name, *study, samples) for name, study in studies.items()]
    show(f"Coverage of 95% intervals, averaged over the parameters, {samples} samples", rows)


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


if __name__ == "__main__":
    run_studies(__doc__, overlap, beside_lme4)

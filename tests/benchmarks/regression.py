"""The default call, from formula to standard errors, beside flexmix and mixtools."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd

import emstats as em
from emstats.engine.threads import single_threaded_blas
from tests.benchmarks.harness import median_time, run_r, show

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = "y ~ " + " + ".join(COVARIATES)

FLEXMIX = """
suppressMessages(library(flexmix))
runs <- sapply(1:{starts}, function(seed) {{
  set.seed(seed)
  time <- system.time(fit <- flexmix({formula}, d, k = {k}, model = FLXMRglm(family = "{family}")))[[3]]
  c(time, logLik(fit))
}})
report(median(runs[1, ]), mean(runs[1, ]), max(runs[2, ]))
"""
MIXTOOLS = """
suppressMessages(library(mixtools))
runs <- sapply(1:20, function(seed) {
  set.seed(seed)
  c(system.time(fit <- regmixEM(d$tuned, d$stretchratio, k = 2))[[3]], fit$loglik)
})
report(sum(runs[1, ]), max(runs[2, ]))
"""


def simulate(family, n, seed=0, sigmas=(1, 1, 1)):
    """Three components with shares 0.5, 0.3 and 0.2, and ten independent normal covariates."""
    truth, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    coefficients = truth.normal(size=(3, 11))
    if family == "poisson":
        coefficients = np.column_stack([[0.5, 1.5, 2.5], 0.2 * coefficients[:, 1:]])
    x = rng.normal(size=(10, n))
    labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    eta = coefficients[labels, 0] + np.einsum("ij,ji->i", coefficients[labels, 1:], x)
    y = (
        rng.poisson(np.exp(eta))
        if family == "poisson"
        else eta + np.take(sigmas, labels) * rng.normal(size=n)
    )
    return pd.DataFrame({"y": y, **dict(zip(COVARIATES, x, strict=True))})


def default_call(frame, formula=FORMULA, family="gaussian", k=3):
    res = em.MixtureRegression.from_formula(formula, frame, n_components=k, family=family).fit()
    assert res.converged and res.bse.notna().all()
    return res


def row(work, ours, res, theirs, their_llf, target):
    times = {"emstats s": round(ours, 4), "peer s": round(theirs, 3), "ratio": round(theirs / ours, 1)}
    return {"work": work, **times, "target": target, "emstats llf": res.llf, "peer llf": their_llf}


def against_peers():
    rows = []
    for family, target in (("gaussian", 25), ("poisson", 40)):
        frame = simulate(family, 200_000)
        ours, res = median_time(lambda frame=frame, family=family: default_call(frame, family=family), 5)
        median, _, llf = run_r(FLEXMIX.format(starts=3, formula=FORMULA, k=3, family=family), frame)
        rows.append(row(f"{family}, one flexmix start", ours, res, median, llf, target))
    tone, formula = em.datasets.load("tone"), "tuned ~ stretchratio"
    ours, res = median_time(lambda: default_call(tone, formula, k=2), repeats=20)
    _, mean, llf = run_r(FLEXMIX.format(starts=20, formula=formula, k=2, family="gaussian"), tone)
    rows.append(row(f"tone, our {len(res.starts)} starts, 20 of flexmix", ours, res, 20 * mean, llf, None))
    rows.append(row("tone, 20 starts of mixtools", ours, res, *run_r(MIXTOOLS, tone), None))
    show("The default call against R", rows)


def against_the_floor():
    model = em.MixtureRegression.from_formula(FORMULA, simulate("gaussian", 200_000), n_components=3)
    problem, parametrization = model.fitting_problem()
    thetas = parametrization.to_theta(model.fit().params.to_numpy())[None]
    design, other = np.ascontiguousarray(model.exog), model.exog.copy(order="C")
    with single_threaded_blas():
        ours, _ = median_time(lambda: problem.em_step(thetas), 30)
        general, _ = median_time(lambda: [design.T @ other for _ in range(3)], 30)
        symmetric, _ = median_time(lambda: [design.T @ design for _ in range(3)], 30)
    rows = [
        {
            "floor": name,
            "pass ms": round(1e3 * ours, 1),
            "floor ms": round(1e3 * floor, 1),
            "ratio": round(ours / floor, 2),
        }
        for name, floor in (("3 products X'Y", general), ("3 symmetric products X'X", symmetric))
    ]
    show("One Gaussian EM pass against Gram products (target: within 1.5)", rows)


def against_more_rows():
    rows = []
    for n in (200_000, 2_000_000):
        frame = simulate("gaussian", n)
        seconds, res = median_time(lambda frame=frame: default_call(frame), 3)
        tracemalloc.start()
        default_call(frame)
        peak = tracemalloc.get_traced_memory()[1] / res.model.exog.nbytes
        tracemalloc.stop()
        rows.append({"rows": n, "seconds": round(seconds, 3), "peak memory / design": round(peak, 2)})
    growth = rows[1]["seconds"] / rows[0]["seconds"]
    show(
        f"Ten times the rows take {growth:.1f} times as long (targets: 11, 3)",
        rows,
    )


def import_time():
    code = (
        "import time, pandas, patsy; t = time.perf_counter(); import emstats; print(time.perf_counter() - t)"
    )
    seconds = np.median([float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)])
    show("import emstats, beyond pandas and patsy (target: 0.3)", [{"seconds": round(seconds, 3)}])


def main():
    against_peers()
    against_the_floor()
    against_more_rows()
    import_time()


if __name__ == "__main__":
    main()

"""One EM pass, and the whole default fit, beside scikit-learn's: 200,000 rows, 10 columns, K = 5."""

import warnings
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture as Peer

import emstats as em
from emstats.engine.threads import single_threaded_blas
from tests.benchmarks.harness import median_time, show

ROWS, COLUMNS, COMPONENTS = 200_000, 10, 5
STEPS = 10


def simulate(separation, rng):
    """Rows from components with random full covariances, and their true parameters."""
    means = separation * rng.normal(size=(COMPONENTS, COLUMNS))
    roots = np.eye(COLUMNS) + 0.2 * rng.normal(size=(COMPONENTS, COLUMNS, COLUMNS))
    labels, values = rng.integers(COMPONENTS, size=ROWS), rng.normal(size=(ROWS, COLUMNS))
    for k in range(COMPONENTS):
        values[labels == k] = means[k] + values[labels == k] @ roots[k].T
    return values, means


def per_pass(fits):
    """Each fit's cost of one more step, taking turns so that a busy machine slows all alike."""
    times, values = np.empty((5, len(fits), 2)), [None] * len(fits)
    for turn in range(len(times)):
        for row, fit in enumerate(fits):
            for column, steps in enumerate((1, 1 + STEPS)):
                times[turn, row, column], values[row] = median_time(partial(fit, steps), 1)
    return np.median(times[..., 1] - times[..., 0], axis=0) / STEPS, values


def one_pass(values, means):
    model, identity = em.GaussianMixture(values, n_components=COMPONENTS), np.eye(COLUMNS)
    upper = identity[np.triu_indices(COLUMNS)]
    shares = np.full(COMPONENTS, 1 / COMPONENTS)
    start = np.concatenate([*(np.concatenate([mean, upper]) for mean in means), shares])
    setup = model.fitting_problem()

    def ours(steps):
        # The passes alone: `fit` would add a Louis pass at the end, to judge convergence.
        thetas = setup.parametrization.to_theta(start)[None]
        with single_threaded_blas():
            for _ in range(steps):
                thetas = setup.problem.em_step(thetas)[1]
        return setup.parametrization.to_params(thetas[0])

    def theirs(steps):
        initial = {"weights_init": shares, "means_init": means, "precisions_init": [identity] * COMPONENTS}
        options = {"max_iter": steps, "tol": 0, "reg_covar": 0, "init_params": "random_from_data"}
        return Peer(COMPONENTS, **initial, **options).fit(values)

    (own, peer), (params, fitted) = per_pass([ours, theirs])
    return {
        "emstats ms": round(1e3 * own, 1),
        "scikit-learn ms": round(1e3 * peer, 1),
        "ratio": round(peer / own, 1),
        "emstats llf": model.loglike(params),
        "scikit-learn llf": fitted.score(values) * ROWS,
    }


def whole_fit(values):
    fits = []
    own, _ = median_time(lambda: fits.append(em.GaussianMixture(values, n_components=COMPONENTS).fit()))
    res = fits[0]
    errors, bse = median_time(lambda: fits.pop().bse)
    assert bse.notna().all()
    peer, fitted = median_time(lambda: Peer(COMPONENTS, random_state=0).fit(values))
    return {
        "emstats s": round(own, 2),
        "starts": len(res.starts),
        "errors s": round(errors, 2),
        "scikit-learn s, one start": round(peer, 2),
        "emstats llf": res.llf,
        "scikit-learn llf": fitted.score(values) * ROWS,
    }


def main():
    warnings.filterwarnings("ignore", module="sklearn")
    rng = np.random.default_rng(0)
    data = {"apart": simulate(4.0, rng), "overlapping": simulate(0.7, rng)}
    show("One EM pass (target: a ratio of 6)", [{"data": name, **one_pass(*data[name])} for name in data])
    show("The default fit", [{"data": name, **whole_fit(data[name][0])} for name in data])


if __name__ == "__main__":
    main()

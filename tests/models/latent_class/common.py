"""A table, and the model's density written out row by row."""

import numpy as np
from scipy import special, stats

import emstats as em
from tests.cases.latent_class import ITEMS, simulate

GAPPY, COMPLETE = (simulate(np.random.default_rng(0), gaps=gaps) for gaps in (0.15, 0.0))
GAPPY.loc[:4, :"cost"] = np.nan
MIXED = "a + y + e + visits ~ 1"


def build(formula=ITEMS, frame=COMPLETE, **options):
    if "visits" in formula:
        options.setdefault("family", {"visits": "poisson"})
    return em.LatentClass.from_formula(formula, frame, **options)


def fit(*args, **options):
    return build(*args, **options).fit(n_starts=2)


def level(value):
    return value if isinstance(value, str) else int(value)


def shares(params, frame):
    """Of two classes, (rows, classes)."""
    if "proportion[1]" in params:
        second = np.full(len(frame), params["proportion[1]"])
    else:
        second = special.expit(params["membership.Intercept[1]"] + params["membership.z[1]"] * frame.z.values)
    return np.column_stack([1 - second, second])


def joint(params, frame, formula):
    """p(row, class), from parameters by name."""
    density = shares(params, frame)
    for name in formula.removesuffix(" ~ 1").split(" + "):
        seen, values = frame[name].notna().to_numpy(), frame[name].dropna().to_numpy()
        for k in range(2):
            if name == "y":
                density[seen, k] *= stats.norm.pdf(values, params[f"mean(y)[{k}]"], params[f"sigma(y)[{k}]"])
            elif name == "visits":
                density[seen, k] *= stats.poisson.pmf(values, params[f"mean(visits)[{k}]"])
            else:
                levels, places = np.unique(values, return_inverse=True)
                density[seen, k] *= np.array([params[f"prob({name},{level(v)})[{k}]"] for v in levels])[
                    places
                ]
    return density


def free_directions(res):
    """Columns that move the parameters with an error, and keep each set of probabilities' sum."""
    names, sets = res.params.index, {}
    for j in np.flatnonzero(res.bse.notna()):
        is_share = names[j].startswith("prop")
        key = (names[j].split(",")[0], names[j][-2]) if names[j].startswith("prob") else is_share or names[j]
        sets.setdefault(key, []).append(j)
    axes = np.eye(len(names))
    return np.transpose([axes[j] - axes[s[0]] * (len(s) > 1) for s in sets.values() for j in s[1:] or s])


def naive_derivatives(res, terms):
    """The free directions, and along them each term's gradient and the Hessian of the terms' sum."""
    directions = free_directions(res)
    steps = 1e-4 * directions.T

    def at(step):
        return terms(dict(zip(res.params.index, res.params.to_numpy() + step, strict=True)))

    scores = np.array([at(step) - at(-step) for step in steps]) / 2e-4
    hessian = np.zeros((len(steps),) * 2)
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        u, v = steps[i], steps[j]
        hessian[i, j] = hessian[j, i] = (at(u + v) - at(u - v) - at(v - u) + at(-u - v)).sum() / 4e-8
    return directions, scores, hessian


def errors(directions, covariance):
    return np.sqrt(np.diag(directions @ covariance @ directions.T))

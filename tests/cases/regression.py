"""Every family with each of its links, and the options in combination."""

import itertools

import numpy as np
import pandas as pd

import emstats as em
from tests.cases import Case

LINKS = {
    "gaussian": ["identity", "log", "inverse", "logit", "probit", "cloglog"],
    "poisson": ["log", "identity", "inverse"],
    "binomial": ["logit", "probit", "cloglog", "log", "identity", "inverse"],
    "gamma": ["log", "identity", "inverse"],
    "negative_binomial": ["log", "identity", "inverse"],
    "student_t": ["identity", "log", "inverse"],
    "exponential": ["log", "identity", "inverse"],
    "weibull": ["log", "identity", "inverse"],
    "lognormal": ["log", "identity", "inverse"],
    "beta": ["logit", "probit", "cloglog", "log"],
    # The links above are the same code for these.
    "beta_binomial": ["logit"],
    "inverse_gaussian": ["log"],
    "loglogistic": ["log"],
    "truncated_negative_binomial": ["log"],
}
TRIALS = ("binomial", "beta_binomial")
COUNTS = ("poisson", "negative_binomial", "truncated_poisson", "truncated_negative_binomial", *TRIALS)


def draw(family, level, rng):
    """Responses whose mean rises with `level`, which lies between 0 and 1."""
    n, mean = len(level), np.exp(1 + 4 * level)
    return {
        "gaussian": lambda: rng.normal(level, 0.06),
        "student_t": lambda: level + 0.05 * rng.standard_t(3, n),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(5, 3 * mean / 5)),
        "binomial": lambda: rng.binomial(20, level),
        "beta_binomial": lambda: rng.binomial(20, rng.beta(15 * level, 15 * (1 - level))),
        "truncated_poisson": lambda: 1 + rng.poisson(mean / 6),
        "truncated_negative_binomial": lambda: 1 + rng.poisson(rng.gamma(5, mean**1.5 / 20)),
        "inverse_gaussian": lambda: rng.wald(mean, 8 * mean.mean()),
        "loglogistic": lambda: mean * np.exp(rng.logistic(0, 0.2, n)),
        "gamma": lambda: rng.gamma(6, mean / 6),
        "exponential": lambda: rng.exponential(mean**1.5),
        "weibull": lambda: mean * rng.weibull(2.5, n),
        "lognormal": lambda: mean * rng.lognormal(0, 0.4, n),
        "beta": lambda: rng.beta(40 * level, 40 * (1 - level)),
    }[family]()


def simulate(family, rng, n=400, zeros=False):
    group = rng.permutation(np.arange(n) % (n // 4))
    z = rng.normal(size=n // 4)
    second = (rng.random(n // 4) < 1 / (1 + np.exp(0.5 - 0.8 * z)))[group]
    x, w = rng.uniform(-1, 1, (2, n))
    y = draw(family, np.where(second, 0.75 - 0.05 * x, 0.25 + 0.05 * x) + 0.02 * w, rng).astype(float)
    if zeros:
        y[(rng.random(n // 4) < 0.25)[group]] = 0
    frame = pd.DataFrame({"y": y, "x": x, "w": w, "z": z[group], "group": group})
    frame["failures"], frame["repeats"] = 20 - y, rng.integers(1, 4, n)
    frame["shift"] = rng.normal(0, 0.01, n)
    # Exact, right-, left- and interval-censored rows, and a few that are missing altogether.
    reach = 0.05 * rng.random(n) if family in ("gaussian", "student_t") else 0.4 * rng.random(n) * y
    reach = np.ceil(reach) if family in COUNTS else reach
    kind = rng.choice(5, n, p=[0.66, 0.08, 0.08, 0.16, 0.02])
    frame["lo"] = np.where(kind == 0, y, np.where(np.isin(kind, [2, 4]), np.nan, y - reach))
    frame["hi"] = np.where(kind == 0, y, np.where(np.isin(kind, [1, 4]), np.nan, y + reach))
    return frame


def case(name, family, response="y", /, zeros=False, **options):
    response = "y + failures" if family in TRIALS else response
    options.setdefault("family", family)
    scales = family not in (*COUNTS, "beta") and options.get("link") not in ("logit", "probit", "cloglog")
    scales = scales and not ("offset" in options and family in ("gaussian", "student_t"))

    # These densities and tails are costly, and the properties do not need the full search.
    is_costly = family.endswith(("student_t", "negative_binomial", "beta", "beta_binomial"))
    n_starts = 6 if is_costly or (response == CENSORED and family == "gamma") else None

    def change_units(frame, factor):
        changed = frame.assign(x=frame.x / factor + 3 / factor, w=frame.w * factor, z=frame.z * factor)
        if not scales:
            return changed, 0.0
        changed[["y", "lo", "hi"]] *= factor
        has_density = (frame.y != 0) & ((frame.lo == frame.hi) | (response == "y"))
        weights = frame.repeats if "freq_weights" in options else 1
        return changed, -np.log(factor) * (has_density * weights).sum()

    return Case(
        name,
        lambda rng: simulate(family, rng, zeros=zeros),
        lambda frame: em.MixtureRegression.from_formula(f"{response} ~ x", frame, **options),
        change_units,
        lambda model, **given: model.fit(**{"n_starts": n_starts, **given}),
        brief={} if options.get("n_components") == 1 else {"n_starts": 3},
    )


OPTIONS = {
    "membership": "~ z",
    "shared": "~ w",
    "groups": "group",
    "equal_scale": True,
    "offset": "shift",
    "freq_weights": "repeats",
}
CENSORED = "Interval(lo, hi)"


def combinations():
    """Each pair of options, with the families and censoring taking turns."""
    families = itertools.cycle(
        ["gaussian", "gamma", "negative_binomial", "weibull", "student_t", "lognormal"]
    )
    for turn, pair in enumerate(itertools.combinations(OPTIONS, 2)):
        family, response = next(families), CENSORED if turn % 4 == 0 else "y"
        yield case(
            "-".join([family, *pair]), family, response, **{option: OPTIONS[option] for option in pair}
        )


ALL_BUT_SCALE = {option: value for option, value in OPTIONS.items() if option != "equal_scale"}
CASES = [
    *(case(f"{family}-{link}", family, link=link) for family, links in LINKS.items() for link in links),
    *(case(f"{family}-censored", family, CENSORED) for family in LINKS if family not in (*TRIALS, "beta")),
    *combinations(),
    case("gaussian-censored-log", "gaussian", CENSORED, link="log"),
    case("weibull-censored-everything", "weibull", CENSORED, **OPTIONS),
    case("binomial-everything", "binomial", link="probit", **ALL_BUT_SCALE),
    case("poisson-censored-everything", "poisson", CENSORED, **ALL_BUT_SCALE),
    case("gaussian-one-component", "gaussian", CENSORED, n_components=1),
    *(
        case(f"zero-inflated-{family}", family, zeros=True, family=["zero", family, family], membership="~ z")
        for family in ("poisson", "binomial", "lognormal")
    ),
]

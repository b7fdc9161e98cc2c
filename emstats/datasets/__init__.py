"""A few small classic tables, with the people who made them."""

from importlib import resources

import pandas as pd

from emstats.errors import check_choice

__all__ = ["describe", "load", "names"]

_DESCRIPTIONS = {
    "tone": "A musician's tuning of an octave against the stretch of its overtones. "
    "E. A. Cohen (1980), by way of the R package mixtools.",
    "ethanol": "The equivalence ratio of an engine burning ethanol, and the nitric oxide in its exhaust. "
    "N. D. Brinkman (1981), by way of the R package mixtools (NOdata).",
    "faithful": "Durations of eruptions of the Old Faithful geyser, and the waits between them, in minutes. "
    "A. Azzalini and A. W. Bowman (1990) and W. Haerdle (1991), by way of the R package datasets.",
    "iris": "Sepals and petals of three species of iris, in centimetres. "
    "E. Anderson (1935) and R. A. Fisher (1936), by way of the R package datasets.",
    "airquality": "Daily air quality in New York from May to September 1973, with missing values. "
    "New York State Department of Conservation and the National Weather Service, by way of the R "
    "package datasets.",
    "lung": "Days survived with advanced lung cancer; status is 2 for a death and 1 if censored. "
    "North Central Cancer Treatment Group, C. L. Loprinzi and others (1994), by way of the R package "
    "survival.",
    "betablocker": "Deaths in a trial of beta-blockers at 22 centres. "
    "S. Yusuf and others (1985) and M. Aitkin (1999), by way of the R package flexmix.",
    "biochemists": "Articles written by doctoral students of biochemistry. "
    "J. S. Long (1990), by way of the R package pscl.",
    "sleepstudy": "Reaction times of 18 subjects over ten days of short sleep. "
    "G. Belenky and others (2003), by way of the R package lme4.",
    "kyphosis": "Whether children had kyphosis after spinal surgery. "
    "J. M. Chambers and T. J. Hastie (1992), by way of the R package gam.",
    "housevotes": "The party of each member of the US House of Representatives in 1984, and 16 key votes: "
    "y, n, or missing if the member took no side. Congressional Quarterly Almanac, volume 40 (1985), given "
    "to the UCI Machine Learning Repository by J. Schlimmer, by way of the R package mlbench "
    "(HouseVotes84; F. Leisch and E. Dimitriadou, GPL-2).",
    "pbcseq": "Visits of 312 patients with primary biliary cirrhosis in a Mayo Clinic trial: bilirubin "
    "(bili, in mg/dl) and albumin on each day since enrolment. Follow-up ended on day futime, with status 0 "
    "if the patient was alive, 1 for a transplant and 2 for a death; trt is the arm of the trial, and age is "
    "at enrolment. P. A. Murtaugh and others (1994) and T. Therneau and P. Grambsch (2000), by way of the R "
    "package survival (LGPL-2 or later; nine of its columns, with age rounded).",
    "nhanes": "Whether total cholesterol was over 240 mg/dl (high_chol), by age group, in the US National "
    "Health and Nutrition Examination Survey of 2009-2010, with each person's stratum, primary sampling unit "
    "(psu) and sampling weight. National Center for Health Statistics, by way of the R package survey "
    "(T. Lumley, GPL-2 or GPL-3; five of its columns, renamed, with the weights rounded).",
}


def names() -> list[str]:
    """The names of the example data sets.

    Returns
    -------
    list of str
        The names that `load` and `describe` accept.

    Examples
    --------
    >>> import emstats as em
    >>> em.datasets.names()[:4]
    ['tone', 'ethanol', 'faithful', 'iris']
    """
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """What an example data set holds, and whom to credit for it.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str

    Examples
    --------
    >>> import emstats as em
    >>> print(em.datasets.describe("biochemists"))
    Articles written by doctoral students of biochemistry. J. S. Long (1990), by way of the R package pscl.
    """
    return _DESCRIPTIONS[check_choice("name", name, _DESCRIPTIONS)]


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    Parameters
    ----------
    name : str
        One of `names()`, such as "tone".

    Returns
    -------
    pandas.DataFrame
        A fresh copy, which you may change.

    Examples
    --------
    >>> import emstats as em
    >>> em.datasets.load("faithful").head(2)
       eruptions  waiting
    0        3.6       79
    1        1.8       54
    """
    describe(name)
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)

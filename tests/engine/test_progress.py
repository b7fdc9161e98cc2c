"""Long work shows a bar to whoever watches, and stops at Ctrl-C with the process as it found it."""

import functools
import warnings

import numpy as np
import pytest
import threadpoolctl
import tqdm

import emstats as em
from emstats.engine import progress
from emstats.engine.progress import Progress, tick
from tests.fits import FRAME, Linkage

pytestmark = pytest.mark.filterwarnings("ignore")


def fitter(name, formula, settings=None, **options):
    model = getattr(em, name).from_formula
    return lambda **shown: model(formula, FRAME, **options).fit(**settings or {}, **shown)


@functools.cache
def first_fit(name, formula):
    return getattr(em, name).from_formula(formula, FRAME).fit(n_starts=1, progress=False)


ITEMS = "LatentClass", "I(x > 0) + I(z > 0) + I(w > 0) + C(repeats) + level ~ 1"
ONE, BOOTSTRAP = {"n_starts": 1}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 3}}
# Each job, and the bars that it shows.
JOBS = {
    "regression": (fitter("MixtureRegression", "y ~ x", ONE), ["Fitting"]),
    "gaussian_mixture": (fitter("GaussianMixture", "y + gappy ~ 1", ONE), ["Fitting"]),
    "latent_class": (fitter(*ITEMS, ONE), ["Fitting"]),
    "random_effects": (fitter("RandomEffects", "y ~ x", ONE, groups="group"), ["Fitting"]),
    "growth": (fitter("GrowthMixture", "y ~ x", ONE, groups="group", equal_scale=False), ["Fitting"]),
    "gam": (fitter("GAM", "y ~ ps(x, df=3)", BOOTSTRAP), ["Fitting", "Bootstrap"]),
    "custom": (lambda **shown: Linkage().fit(**shown), ["Fitting"]),
    "three_step": (
        lambda **shown: em.three_step(
            first_fit("MixtureRegression", "y ~ x"), FRAME, outcome="w ~ 1", **shown
        ),
        ["Third step"],
    ),
    "goodness_of_fit": (lambda **shown: first_fit(*ITEMS).goodness_of_fit(2, **shown), ["Goodness of fit"]),
}


@pytest.fixture
def bars(monkeypatch):
    """Those shown on a terminal, to someone with no patience."""
    shown = []

    class Bar:
        def __init__(self, desc, initial, **_):
            self.desc, self.n, self.is_open = desc, initial, True
            shown.append(self)

        def update(self):
            self.n += 1

        def close(self):
            self.is_open = False

    monkeypatch.setattr(tqdm, "tqdm", Bar)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", -1.0)
    return shown


def process_state():
    threads = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    return set(threads), list(warnings.filters), np.geterr(), progress._innermost.get()


@pytest.mark.parametrize("name", JOBS)
def test_long_work_shows_its_bars_and_stops_when_interrupted(name, bars, monkeypatch):
    (job, titles), advance, calls, last = JOBS[name], Progress.advance, [], 0

    def interruptible(self):
        calls.append(self)
        if len(calls) == last:
            raise KeyboardInterrupt
        advance(self)

    job(progress=False)
    assert not bars
    monkeypatch.setattr(Progress, "advance", interruptible)
    job()
    assert [bar.desc for bar in bars] == titles
    with threadpoolctl.threadpool_limits(2):
        before = process_state()
        for last in (2, len(calls) // 2, len(calls)):
            calls.clear()
            with pytest.raises(KeyboardInterrupt):
                job()
            assert len(calls) == last
            assert process_state() == before
    assert not any(bar.is_open for bar in bars)


def test_parts_count_on_the_bar_of_the_whole_unless_they_are_quiet_or_have_a_total(bars):
    with Progress(None, "whole"):
        tick()
        for show in (None, False, True):
            with Progress(show, "part"):
                tick()
        with Progress(None, "replicates", total=2) as replicates:
            tick()
            replicates.advance()
    tick()
    assert [(bar.desc, bar.n) for bar in bars] == [("whole", 3), ("replicates", 1)]


def test_numerical_standard_errors_count_each_evaluation(bars):
    calls = []

    class Counted(Linkage):
        def loglike(self, params):
            calls.append(bars[0].n if bars else 0)
            return super().loglike(params)

    Counted().fit()
    assert (np.diff(calls[-10:]) > 0).all()

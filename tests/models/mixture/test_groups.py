"""Posteriors and labels with one row for each group."""

import inspect

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import emstats as em
from tests.models.mixture.common import MODELS, two_classes

FRAME = (
    two_classes(120, size=3)
    .assign(group=lambda frame: "g" + frame.group.astype(str))
    .sample(frac=1, random_state=0)
)


@pytest.fixture(scope="module")
def res():
    return MODELS["regression"](FRAME, groups="group", membership="~ z").fit(n_starts=2)


def test_a_group_has_the_posterior_of_its_rows_together(res):
    means = res.predict(which="components")
    logs = scipy.stats.norm.logpdf(FRAME[["y"]], means, res.params[["sigma[0]", "sigma[1]"]])
    prior = res.predict_proba(prior=True).groupby(FRAME.group).first()
    joint = prior * np.exp(pd.DataFrame(logs, FRAME.index).groupby(FRAME.group).sum())
    assert_allclose(res.group_posterior.loc[joint.index], joint.div(joint.sum(axis=1), axis=0))
    assert res.group_labels.to_dict() == joint.idxmax(axis=1).to_dict()
    assert res.group_labels.index.name == "group"
    # The prior needs only the covariates of membership.
    assert_allclose(res.predict_proba(FRAME[["group", "z"]], by_group=True).loc[prior.index], prior)


def test_a_new_group_without_a_complete_row_is_left_out(res):
    found = res.predict_proba(FRAME.assign(x=FRAME.x.mask(FRAME.group == "g3")), by_group=True)
    pd.testing.assert_frame_equal(found, res.group_posterior.drop("g3"))
    assert res.predict_proba(FRAME[:0], by_group=True).shape == (0, 2)


def test_a_fit_without_groups_says_so_and_can_still_be_inspected():
    res = MODELS["regression"](FRAME).fit(n_starts=1)
    with pytest.raises(em.DataError, match="has no groups"):
        res.predict_proba(by_group=True)
    assert not hasattr(res, "group_labels")
    assert "labels" in dict(inspect.getmembers(res))


def test_new_rows_of_a_model_without_covariates_need_only_their_groups():
    res = em.MixtureRegression(FRAME.y, groups=FRAME.group).fit(n_starts=1)
    assert res.simulate(groups=FRAME.group, rng=0).equals(res.simulate(rng=0))

"""Fits of published data agree with those of R's packages. README.md says where the figures come from."""

import json
from pathlib import Path

import pandas as pd
import pytest

import emstats as em

HERE = Path(__file__).parent
CASES = json.loads((HERE / "cases.json").read_text())
# The cases call each table by its name in R.
SHIPPED_AS = {"tonedata": "tone", "NOdata": "ethanol", "bioChemists": "biochemists"}
DESCRIPTIVE = {"id", "data", "data_from", "model", "formula", "options", "method", "fit", "peer", "peer_llf"}
COMPARED = {"multimodal", "llf", "llf_at_least", "k_params", "deviance", "params", "bse"}


def load(name):
    shipped = SHIPPED_AS.get(name, name)
    if shipped in em.datasets.names():
        return em.datasets.load(shipped)
    return pd.read_csv(HERE / "data" / f"{name}.csv")


def near(params, errors):
    """A start a twentieth of a standard error from the reference. Proportions must still sum to 1."""
    shifts = {name: 0 if name.startswith("proportion") else 0.05 * errors[name] for name in params}
    return pd.Series(params) + pd.Series(shifts)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_fit_agrees_with_its_peer(case):
    assert set(case) <= DESCRIPTIVE | COMPARED
    params, errors = case.get("params", {}), case.get("bse", {})
    model = getattr(em, case["model"]).from_formula(
        case["formula"], load(case["data"]), **case.get("options", {})
    )
    fit = getattr(model, case.get("method", "fit"))
    res = fit(**case.get("fit", {}))
    assert res.converged

    if "llf_at_least" in case:
        assert res.llf >= case["llf_at_least"] - 1e-3
    if case.get("multimodal"):
        assert res.llf >= case["llf"] - 1e-3
        res = fit(start_params=near(params, errors))

    if "llf" in case:
        assert abs(res.llf - case["llf"]) <= 1e-4
    if "k_params" in case:
        assert res.k_params == case["k_params"]
    if "deviance" in case:
        assert abs(res.deviance / case["deviance"] - 1) <= 5e-3
    for name, value in params.items():
        slack = 2e-3 * errors[name] if name in errors else 1e-5 + 1e-3 * abs(value)
        assert abs(res.params[name] - value) <= slack, name
    for name, error in errors.items():
        assert abs(res.bse[name] / error - 1) <= 2e-3, name

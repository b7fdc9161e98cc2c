"""Saved and pickled fits behave as the originals, and a file cannot run code."""

import functools
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy import log1p  # noqa: F401 (a formula calls it)
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.iolib.summary2 import summary_col

import emstats as em
from emstats.families.discrete import Poisson
from tests import fits
from tests.fits import FRAME, KINDS, NEW

SAVED = Path(__file__).parents[1] / "saved"
fitted = functools.cache(fits.fit)


def reloaded(res, remove_data=False, **options):
    file = io.BytesIO()
    res.save(file, remove_data)
    return em.load(io.BytesIO(file.getvalue()), **options)


def simple(formula, frame=FRAME, **options):
    return em.CensoredRegression.from_formula(formula, frame, eval_env=1, **options).fit()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("way", ["with rows", "without rows", "twice", "pickled"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_behaves_as_the_original(kind, way):
    res = fitted(kind)
    copy = pickle.loads(pickle.dumps(res)) if way == "pickled" else reloaded(res, way != "with rows")
    copy = reloaded(copy) if way == "twice" else copy
    assert type(copy) is type(res)
    assert str(copy.summary()) == str(res.summary())
    assert (copy.bic, copy.df_model, copy.df_resid) == (res.bic, res.df_model, res.df_resid)
    assert copy.cov_params().equals(res.cov_params())
    assert copy.starts.equals(res.starts)
    assert em.compare([res, copy]).delta_bic.tolist() == [0, 0]
    assert f"{res.params.iloc[0]:.4f}" in str(summary_col([smf.ols("y ~ x", FRAME).fit(), copy]))
    if kind == "custom":
        return
    assert_allclose(copy.predict(NEW), res.predict(NEW), rtol=1e-12)
    if hasattr(res, "predict_proba"):
        assert_allclose(copy.predict_proba(NEW), res.predict_proba(NEW), rtol=1e-9)
    if way in ("with rows", "pickled"):
        assert copy.resid.equals(res.resid)
    else:
        with pytest.raises(em.DataError, match="saved without"):
            copy.fittedvalues  # noqa: B018


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_1_still_open(kind):
    expected = json.loads((SAVED / "expected.json").read_text())[kind]
    res = em.load(SAVED / f"{kind}.emstats")
    assert res.params.to_dict() == pytest.approx(expected["params"])
    assert res.bse.tolist() == pytest.approx(expected["bse"], nan_ok=True)
    assert f"{expected['llf']:.3f}" in str(res.summary())
    if kind != "custom":
        new = pd.read_json(SAVED / "new_rows.json")
        assert_allclose(res.predict(new), expected["predicted"], rtol=1e-7)
        assert_allclose(res.fittedvalues.loc[new.index], expected["predicted"], rtol=1e-7)
        assert len(em.compare([res, res.model.fit(n_starts=1)])) == 2


def test_a_fresh_process_predicts(tmp_path):
    fitted("mixture").save(tmp_path / "fit", remove_data=True)
    code = f"import emstats as em; print(em.load('fit').predict({NEW.to_dict('list')!r}).tolist())"
    output = subprocess.check_output([sys.executable, "-c", code.replace("nan", "None")], cwd=tmp_path)
    assert_allclose(json.loads(output), fitted("mixture").predict(NEW))


def test_only_what_the_model_uses_is_written():
    frame = FRAME.assign(secret="top secret", y=FRAME.y.mask(FRAME.index == "r5", 12345.678))
    res = simple("y ~ x", frame, subset=frame.group >= 0)

    def contents(remove_data):
        file = io.BytesIO()
        res.save(file, remove_data)
        with zipfile.ZipFile(file) as archive:
            return b"".join(map(archive.read, archive.namelist()))

    assert b"secret" not in contents(False)
    for trace in (b'"r5"', np.float64(12345.678).tobytes()):
        assert trace in contents(False)
        assert trace not in contents(True)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 325, 2, name="n"),
        pd.date_range("2020-01-01", periods=160, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=160, freq="M"),
        pd.MultiIndex.from_arrays([FRAME.level, FRAME.group], names=["a", "b"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_indexes_and_levels_of_any_type(index):
    frame = FRAME.assign(band=pd.cut(FRAME.x, 3), day=pd.to_datetime(FRAME.repeats, unit="D"))
    frame = frame.astype({"z": "Float64"}).set_axis(index)
    res = simple("y ~ band + C(day) + z", frame)
    pd.testing.assert_series_equal(reloaded(res).fittedvalues, res.fittedvalues, check_freq=False)
    assert reloaded(res).predict(frame).equals(res.predict(frame))


def test_models_from_arrays():
    res = em.MixtureRegression(FRAME.y.to_numpy(), FRAME[["x", "w"]].assign(c=1.0).to_numpy()).fit(n_starts=2)
    assert_allclose(reloaded(res, True).predict([[0.1, 0.2, 1]]), res.predict([[0.1, 0.2, 1]]))


class Shifted:
    def memorize_chunk(self, x):
        self.low = x.min()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.low


class MyCounts(Poisson):
    name = "my_counts"


def test_the_callers_functions_must_be_passed():
    def cube(values):
        return values**3

    shifted, power = patsy.stateful_transform(Shifted), 2  # noqa: F841 (the formula reads it)
    terms = "cube(x) + special.expit(z) + np.sinc(w) + shifted(x) + log1p(repeats**power) + z.clip(0)"
    res = simple(f"count ~ {terms}", family=MyCounts())
    needed = {"cube": cube, "special.expit": special.expit, "np.sinc": np.sinc}
    needed |= {"shifted": shifted, "MyCounts": MyCounts}
    for name in needed:
        with pytest.raises(em.DataError, match=f"(?i){name}.*functions="):
            reloaded(res, functions={key: needed[key] for key in needed if key != name})
    twice = reloaded(reloaded(res, functions=needed), functions=needed)
    assert_allclose(twice.predict(NEW), res.predict(NEW))


def edited(res, change):
    """The saved fit with `change` applied to the text of its document."""
    original, altered = io.BytesIO(), io.BytesIO()
    res.save(original)
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(altered, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, change(source.read(name).decode()) if name == "fit.json" else source.read(name)
            )
    return altered


@pytest.mark.parametrize(
    "expression",
    [
        "open('marker', 'w')",
        "__import__('pathlib').Path('marker').touch()",
        "np.save('marker', x)",
        "x.to_csv('marker')",
        "np.exp.__class__",
        "(lambda: open('marker', 'w'))()",
        "[open('marker', 'w') for _ in x]",
        "max(['open(\\'marker\\', \\'w\\')'], key=eval)",
        "Q('np').save('marker', x)",
        "Q('__builtins__')['open']('marker', 'w')",
        "[open][0]('marker', 'w')",
    ],
)
def test_a_stored_formula_cannot_run_code(expression, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = edited(simple("y ~ np.exp(x)"), lambda text: text.replace('"np.exp(x)"', json.dumps(expression)))
    with pytest.raises(em.DataError):
        em.load(file).predict(NEW)
    assert not list(tmp_path.iterdir())


def test_damaged_and_newer_files_are_explained(tmp_path):
    res, path = fitted("censored"), tmp_path / "fit"
    res.save(path)
    whole = path.read_bytes()
    flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
    for content in (b"", whole[: len(whole) // 2], flipped, pickle.dumps(res)):
        path.write_bytes(content)
        with pytest.raises(em.DataError, match="damaged"):
            em.load(path)
    with pytest.raises(em.DataError, match="damaged"):
        em.load(edited(res, lambda text: text.replace('"estimate", ["dict"', '"os.system", ["dict"')))
    with pytest.raises(em.DataError, match=r"version 2.*Upgrade"):
        em.load(edited(res, lambda text: text.replace('"version": 1', '"version": 2')))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*args, **options):
        raise OSError("disk full")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        fitted("censored").save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

"""Saved and pickled fits behave as the originals, and a file cannot run code."""

import functools
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import dateutil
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
from emstats.records import RECORDS
from tests import fits
from tests.fits import FRAME, KINDS, NEW

SAVED = Path(__file__).parents[1] / "saved"
fitted = functools.cache(fits.fit)
OLS = smf.ols("y ~ x", FRAME).fit()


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
    assert f"{res.params.iloc[0]:.4f}" in str(summary_col([OLS, copy]))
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
@pytest.mark.parametrize(
    "path", sorted(SAVED.rglob("*.emstats")), ids=lambda path: str(path.relative_to(SAVED))
)
def test_files_of_every_format_still_open(path):
    kind, res = path.stem, em.load(path)
    expected = json.loads((SAVED / "expected.json").read_text())[kind]
    assert str(reloaded(res).summary()) == str(res.summary())
    assert res.params.to_dict() == pytest.approx(expected["params"])
    assert res.bse.tolist() == pytest.approx(expected["bse"], nan_ok=True)
    assert f"{expected['llf']:.3f}" in str(res.summary())
    if kind != "custom":
        new = pd.read_json(SAVED / "new_rows.json")
        assert_allclose(res.predict(new), expected["predicted"], rtol=1e-7)
        assert_allclose(res.fittedvalues.loc[new.index], expected["predicted"], rtol=1e-7)
        assert len(em.compare([res, res.model.fit(n_starts=1)])) == 2


def test_no_identifier_of_the_format_is_lost():
    em.load(SAVED / "custom.emstats")
    for tag, parts in json.loads((SAVED / "2" / "records.json").read_text()).items():
        assert set(parts.split()) <= set(RECORDS[tag].parts), (
            f"{tag} has lost a part, which takes a migration"
        )


def test_a_file_that_lacks_a_newer_part_gets_its_default():
    res = em.MixtureRegression.from_formula("y ~ x", FRAME).fit(n_starts=2, prior=2)
    assert reloaded(res).estimate.options.prior == 2
    assert em.load(edited(res, lambda text: text.replace(', "prior": 2.0', ""))).estimate.options.prior == 0


@pytest.mark.filterwarnings("ignore")
def test_comparisons_are_refused_for_the_same_reason_after_a_migration():
    old = em.load(SAVED / "random_effects.emstats")
    with pytest.raises(em.DataError, match="one is a REML fit"):
        em.compare([old, old.model.fit(reml=False)])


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


@pytest.mark.parametrize("wrap", [lambda t: t, lambda t: t.to_dict("list"), lambda t: dict(t.items())])
def test_no_table_that_the_formula_names_is_written_without_the_rows(wrap):
    frame = FRAME.assign(name=FRAME.index).set_axis(pd.CategoricalIndex(FRAME.index))
    other, limits = wrap(frame), pd.Series({"low": -0.5})  # noqa: F841 (the formula reads it)
    res = simple("y ~ I(x - np.mean(other['w'])) + z.clip(limits['low'])", frame)
    res.save(file := io.BytesIO(), remove_data=True)
    with zipfile.ZipFile(file) as archive:
        contents = b"".join(map(archive.read, archive.namelist()))
    for trace in (b'"r5"', FRAME.w.iloc[5].tobytes(), repr(float(FRAME.w.iloc[5])).encode()):
        assert trace not in contents
    assert str(em.load(file).summary()) == str(res.summary())
    with pytest.raises(em.DataError, match=r"'other'.*functions="):
        em.load(file).predict(NEW)
    assert_allclose(em.load(file, functions={"other": other}).predict(NEW), res.predict(NEW))


@pytest.mark.parametrize(
    "zone",
    ["dateutil/Europe/London", "UTC", "+05:30", dateutil.tz.tzoffset(None, -7200), dateutil.tz.tzlocal()],
)
def test_time_zones_of_any_library(zone):
    index = pd.date_range("2020-03-25", periods=160, freq="h", tz=zone)
    loaded = reloaded(simple("y ~ x", FRAME.set_axis(index))).resid.index
    assert (loaded == index).all()
    assert "tzlocal" in str(zone) or (loaded.hour == index.hour).all()


def test_every_stateful_transform_is_kept():
    terms = "center(x) + scale(z) + bs(w, df=3) + cc(shift, df=3, constraints='center')"
    terms += " + te(cr(lo, df=3), cr(hi, df=3), constraints='center')"
    frame = FRAME.assign(lo=FRAME.x * FRAME.z, hi=FRAME.w * FRAME.z)
    res = simple(f"y ~ {terms}", frame)
    assert_allclose(reloaded(res, True).predict(frame), res.fittedvalues)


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
@pytest.mark.filterwarnings("ignore:.*not from the new rows")
def test_a_stored_formula_cannot_run_code(expression, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = edited(simple("y ~ np.exp(x)"), lambda text: text.replace('"np.exp(x)"', json.dumps(expression)))
    with pytest.raises(em.DataError):
        em.load(file).predict(NEW)
    assert not list(tmp_path.iterdir())


def with_part(tag, key, value):
    def replace(node):
        return node | {key: value} if node.get("@record") == tag else node

    return lambda text: json.dumps(json.loads(text, object_hook=replace))


METHODS = ["list", "memorize_chunk", "memorize_finish", "transform"]


@pytest.mark.parametrize(
    ("tag", "key", "value"),
    [
        ("factor", "transforms", ["dict", "t", ["series", ["list", 1.0], None, "v"]]),
        ("factor", "transforms", ["dict", "t", ["series", ["list", 1, 2, 3], METHODS, "v"]]),
        ("factor", "expression", 3),
        ("patsy_transform", "state", ["dict", "sum", ["series", ["list", 1.0], None, "v"], "count", 1]),
        ("patsy_transform", "name", "Q"),
        ("family", "state", ["dict", "evaluate", {"@record": "link", "name": "log"}]),
        ("family", "state", ["dict", "link", ["series", ["list", 1.0], None, "v"]]),
        ("estimate", "params", ["list", 1.0]),
        ("estimate", "parameters", ["tuple", "x"]),
        ("censored_regression", "n_components", "1"),
        ("censored_regression", "fit", 1),
        ("regression_results", "model", None),
    ],
)
def test_a_part_of_the_wrong_type_is_refused(tag, key, value):
    res = simple("y ~ center(x)")
    assert em.load(edited(res, with_part("none", key, value))).llf == res.llf
    with pytest.raises(em.DataError, match="damaged"):
        em.load(edited(res, with_part(tag, key, value)))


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
        em.load(edited(res, lambda text: text.replace('"@record": "estimate"', '"@record": "os.system"')))
    with pytest.raises(em.DataError, match=r"version 99.*Upgrade"):
        em.load(edited(res, lambda text: text.replace('"version": 2', '"version": 99')))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*args, **options):
        raise OSError("disk full")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        fitted("censored").save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

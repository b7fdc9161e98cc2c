"""Saving opens a file to nobody new, and replaces only a regular file that may be written."""

import functools
import io
import os
import stat

import numpy as np
import pytest

import emstats as em
from tests.fits import FRAME

pytestmark = pytest.mark.skipif(os.name != "posix", reason="The permissions are those of POSIX.")


@functools.cache
def fit():
    return em.CensoredRegression.from_formula("y ~ x", FRAME).fit()


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def path(tmp_path):
    before = os.umask(0o002)
    yield tmp_path / "fit"
    os.umask(before)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, None])
def test_a_file_is_never_more_open_than_it_was(path, mode, monkeypatch):
    if mode:
        path.touch()
        path.chmod(mode)
    seen, write = [], np.save

    def watch(*args, **options):
        seen.extend(map(mode_of, path.parent.glob(".emstats*")))
        write(*args, **options)

    monkeypatch.setattr(np, "save", watch)
    fit().save(path)
    assert mode_of(path) == (mode or 0o664)
    assert seen
    assert not any(during & ~mode_of(path) for during in seen)


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="Only the superuser gives files away.")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_another_group_gains_nothing(path, may_give_away, monkeypatch):
    def refuse(*args):
        raise PermissionError

    path.touch(0o640)
    os.chown(path, 1234, 5678)
    if not may_give_away:
        monkeypatch.setattr(os, "fchown", refuse)
    fit().save(path)
    found = path.stat().st_uid, path.stat().st_gid, mode_of(path)
    assert found == ((1234, 5678, 0o640) if may_give_away else (0, os.getegid(), 0o600))


def test_a_link_stays_a_link(path):
    (link := path.with_name("link")).symlink_to(path.name)
    fit().save(link)
    path.chmod(0o600)
    fit().save(link)
    assert (link.is_symlink(), mode_of(path), em.load(path).llf) == (True, 0o600, fit().llf)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda path: os.mkfifo(path), em.DataError, "not a regular file"),
        (lambda path: path.mkdir(), IsADirectoryError, "folder"),
        (lambda path: path.touch(0o444), PermissionError, "read-only"),
        (lambda path: path.symlink_to(path), OSError, "symbolic links"),
    ],
)
def test_what_must_not_be_replaced(path, make, error, message, linked):
    make(path)
    (link := path.with_name("link")).symlink_to(path)
    before = {entry: entry.lstat()[:2] for entry in path.parent.iterdir()}
    with pytest.raises(error, match=message):
        fit().save(link if linked else path)
    assert {entry: entry.lstat()[:2] for entry in path.parent.iterdir()} == before


@pytest.mark.parametrize("target", [None, io.StringIO()])
def test_a_target_that_is_no_binary_file(target):
    with pytest.raises(em.DataError, match="'wb'"):
        fit().save(target)

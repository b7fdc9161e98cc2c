"""The container: a zip of one JSON document and NumPy arrays, written atomically."""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats._version import __version__
from emstats.errors import DataError
from emstats.saving.migrations import FORMAT_VERSION, MIGRATIONS
from emstats.saving.replacing import replacing

_DOCUMENT = "fit.json"


def write_archive(target: Any, fit: Any, arrays: Sequence[Array]) -> None:
    """Write to a path, or to an open binary file."""
    header = {"format": "emstats", "version": FORMAT_VERSION, "written_by": __version__}
    if isinstance(target, io.TextIOBase) or not (
        hasattr(target, "write") or isinstance(target, str | os.PathLike)
    ):
        raise DataError(f"path must be a path or a file opened with 'wb', not {type(target).__name__}.")
    opened = contextlib.nullcontext(target) if hasattr(target, "write") else replacing(target)
    with opened as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps({**header, "fit": fit}, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextlib.contextmanager
def reporting_damage(source: Any) -> Iterator[None]:
    """Turn whatever a malformed file causes into one clear error."""
    try:
        yield
    except (DataError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{str(source)!r} is damaged, or is not a fit saved by emstats "
            f"({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit and save again."
        ) from error


def read_archive(source: Any) -> tuple[Any, list[Array]]:
    """The encoded fit, brought up to the present format, and its arrays."""
    with zipfile.ZipFile(source) as archive:
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] != "emstats" or document["version"] < 1:
            raise ValueError("unknown format")
        if document["version"] > FORMAT_VERSION:
            raise DataError(
                f"{str(source)!r} has format version {document['version']}, which is newer than the "
                f"{FORMAT_VERSION} that this release reads. Upgrade emstats."
            )
        arrays = []
        for number in range(len(archive.namelist()) - 1):
            with archive.open(f"{number}.npy") as member:
                arrays.append(np.lib.format.read_array(member, allow_pickle=False))
                # The checksum is compared only at the end of a member.
                member.read()
    fit = document["fit"]
    for version in range(document["version"], FORMAT_VERSION):
        fit = MIGRATIONS[version](fit)
    return fit, arrays

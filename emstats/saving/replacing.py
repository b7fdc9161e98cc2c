"""Put a file in the place of another: whole or not at all, and open to nobody new."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from emstats.errors import DataError

_ACCESS_LIST = "system.posix_acl_access"


def _replaceable(path: Path) -> os.stat_result | None:
    """The status of the file that is there, if one is. Anything that must not be replaced is refused."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return None
    start = f"Cannot save to {str(path)!r}"
    if stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(f"{start}: it is a folder. Name a file inside it.")
    if not stat.S_ISREG(old.st_mode):
        raise DataError(
            f"{start}: it is not a regular file. To write to a pipe or a device, pass open(path, 'wb')."
        )
    # Renaming asks only for the right to write to the folder, and the superuser has every right.
    if not (old.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"{start}: the file is read-only. Make it writable, or use another name.")
    return old


def _inherit_access(descriptor: int, path: Path, old: os.stat_result) -> None:
    """Give an open file the owners and permissions of `path`, as far as that lets in nobody new."""
    for owners in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, *owners)
    mode = old.st_mode & 0o777
    if hasattr(os, "getxattr"):
        # The folder's default list may name users whom the old file kept out.
        with contextlib.suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)
    if os.fstat(descriptor).st_gid != old.st_gid:
        # The two groups trade places with everyone else, so each gets only what both had.
        mode = mode & 0o700 | (mode >> 3 & mode & 0o7) * 0o11
    elif hasattr(os, "getxattr"):
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(path, _ACCESS_LIST))
    # Some file systems have no permissions to set.
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, mode)


@contextlib.contextmanager
def replacing(target: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `target`, or of what it links to, once it is whole and on disk."""
    old, path = _replaceable(Path(target)), Path(os.path.realpath(target))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: the folder does not exist. Create it first.")
    temporary = path.with_name(f".emstats-{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old is not None and os.name == "posix":
                _inherit_access(file.fileno(), path, old)
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)

"""Writing a file whole or not at all, and where caches live."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import platformdirs

from texjax.errors import InputError

PathLike = str | os.PathLike[str]

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it there only if the block finishes.

    Whatever stops the block, an older file at `path` stays as it was. The new file takes its
    permissions, and is private until then.
    """
    target = Path(os.path.realpath(path))
    scratch = scratch_in(target.parent)
    try:
        if target.exists():
            scratch.touch(0o600)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        _copy_permissions(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


@contextmanager
def whole_stream(path: PathLike) -> Iterator[BinaryIO]:
    """As `whole_file`, but yield an open file.

    On Linux it has no name until it is whole, so even a kill leaves nothing behind.
    """
    with whole_file(path) as scratch:
        replacing = scratch.exists()
        number = _open_nameless(scratch.parent, 0o600 if replacing else 0o666)
        if replacing and number is not None:
            scratch.unlink()
        # Some encoders want a name, and this one is only for their messages.
        with open(scratch, "w+b", opener=None if number is None else lambda *_: number) as stream:
            yield stream
            if number is not None:
                stream.flush()
                os.fsync(number)
                os.link(f"/proc/self/fd/{number}", scratch, src_dir_fd=number, follow_symlinks=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Its mode, access list, owner and group, as far as this user and file system allow."""
    if not old.exists():
        return
    was = old.stat()
    mode = stat.S_IMODE(was.st_mode) & 0o777
    if hasattr(os, "chown"):
        for owner, group in (-1, was.st_gid), (was.st_uid, -1):
            with suppress(OSError):
                os.chown(new, owner, group)
        if new.stat().st_gid != was.st_gid:  # What one group might do, another must not.
            mode &= ~0o070 | (mode & 0o007) << 3
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(OSError):
        new.chmod(mode)


def _open_nameless(folder: Path, mode: int) -> int | None:
    if not hasattr(os, "O_TMPFILE") or not Path("/proc/self/fd").is_dir():
        return None
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, mode)
    except OSError:  # not every file system can
        return None


def check_writable(path: PathLike) -> None:
    """Refuse now a path that `whole_file` would fail on later."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Name a file, such as {Path(path, 'out.png')}.")
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is not an ordinary file. Choose another name.")
        if not target.parent.is_dir():
            raise InputError(f"can't write {path}: its folder does not exist. Create it first.")
        scratch = scratch_in(target.parent)
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}. Choose another place.") from error


def cache_folder() -> Path:
    """texjax's folder under `XDG_CACHE_HOME`, or under the platform's own place for caches."""
    if root := os.environ.get("XDG_CACHE_HOME"):
        return Path(root, "texjax")
    return platformdirs.user_cache_path("texjax", appauthor=False)


def scratch_in(folder: Path) -> Path:
    return folder / f".texjax-{uuid.uuid4().hex}.part"

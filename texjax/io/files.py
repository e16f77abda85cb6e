"""Opening a file that a user names, writing one whole or not at all, and finding the cache."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from texjax.errors import InputError, MissingFileError

PathLike = str | os.PathLike[str]

_ACCESS_LIST = "system.posix_acl_access"


def open_input(path: PathLike, content: str) -> BinaryIO:
    """Open an ordinary file to read, or say why not. `content` is as in "a picture"."""
    try:
        mode = Path(path).stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder. Name {content} in it.")
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is not an ordinary file. Save it to one first.")
        return Path(path).open("rb")
    except (FileNotFoundError, NotADirectoryError) as error:
        raise MissingFileError(f"{path} does not exist. Check its name and folder.") from error
    except OSError as error:
        raise InputError(
            f"can't read {path}: {error.strerror}. Check its name and permissions."
        ) from error


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file to write into, and move it to `path` only if the block finishes.

    Whatever stops the block, an older file at `path` stays as it was. The new file takes its
    permissions, and is private until then. On Linux it has no name until it is whole, so even a
    kill leaves nothing behind.
    """
    target = Path(os.path.realpath(path))
    scratch = scratch_in(target.parent)
    try:
        nameless = _open_nameless(target.parent, mode := 0o600 if target.exists() else 0o666)
        number = os.open(scratch, os.O_CREAT | os.O_RDWR, mode) if nameless is None else nameless
        with os.fdopen(number, "rb+"):
            yield (name := scratch if nameless is None else Path(f"/proc/self/fd/{number}"))
            os.fsync(number)
            if name != scratch:
                os.link(name, scratch, src_dir_fd=number, follow_symlinks=True)
        _copy_permissions(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the mode, access list, owner and group, as far as this user and file system allow."""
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
    """Open a file that has no name yet, or return None if the system can't."""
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


def made_folder(folder: Path) -> Path:
    """Make a folder and any above it, unless they exist."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't make the folder {folder}: {error.strerror}.") from error
    return folder


def cache_folder() -> Path:
    """Return texjax's folder under `XDG_CACHE_HOME`, or in the platform's place for caches."""
    if root := os.environ.get("XDG_CACHE_HOME"):
        return Path(root, "texjax")
    import platformdirs

    return platformdirs.user_cache_path("texjax", appauthor=False)


def scratch_in(folder: Path) -> Path:
    """Make up a hidden name in `folder` for an unfinished file."""
    return folder / f".texjax-{uuid.uuid4().hex}.part"

"""Writing a file whole or not at all, and only over an earlier output of the same kind."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from bvc._support.errors import BvcError
from bvc._support.file_kinds import FileKind, kind_of
from bvc._support.interrupts import stop_if_interrupted

PathLike = str | os.PathLike[str]

# Finished files that wait for the others of their command: (temporary, target, the user's spelling).
_waiting: ContextVar[list[tuple[Path, Path, PathLike]] | None] = ContextVar("waiting", default=None)


@dataclass(frozen=True)
class FileIdentity:
    """A file under any of its names. A program that saves it anew keeps the path, and a move the rest."""

    path: str | None
    device: int
    inode: int
    modified: int

    def is_at(self, target: Path) -> bool:
        """Whether writing to this full path would replace the file."""
        other = identify(target)
        if other is None:
            return False
        same_file = (other.device, other.inode, other.modified) == (self.device, self.inode, self.modified)
        return other.path == self.path or (same_file and self.inode != 0)


def identify(source: object) -> FileIdentity | None:
    """The ordinary file behind a path, "-" or an open file, if there is one."""
    if isinstance(source, str) and source == "-":
        source = sys.stdin
    try:
        if isinstance(source, str | os.PathLike):
            path = os.path.realpath(os.path.expanduser(source))
            status = os.stat(path)
        else:
            path, status = None, os.fstat(source.fileno())  # type: ignore[attr-defined]
    except (OSError, ValueError, AttributeError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return FileIdentity(path, status.st_dev, status.st_ino, status.st_mtime_ns)


@contextlib.contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BvcError:
        raise
    except (OSError, RuntimeError, ValueError) as error:  # a loop of links, or a name with a null byte
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise BvcError(f"Cannot write {path}: {cause}.") from error


def check_writable(
    path: PathLike, inputs: Iterable[FileIdentity | None] = (), kind: FileKind | None = None
) -> Path:
    """The full path, if a file can be put there and would replace none of the `inputs`.

    With `kind`, it also refuses before the work what `write_file` would refuse after it.
    """
    if not isinstance(path, str | os.PathLike):
        raise BvcError(f"Give the path of the file to write, not {path!r}.")
    with _explained(path):
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if any(each is not None and each.is_at(target) for each in inputs):
            raise BvcError(f"Writing {path} would overwrite the data file. Give another name.")
        try:
            mode = target.stat().st_mode
        except FileNotFoundError:
            if not target.parent.is_dir():
                raise BvcError(f"Cannot write {path}: the folder {target.parent} does not exist.") from None
        else:
            if not stat.S_ISREG(mode):
                raise BvcError(
                    f"Cannot write {path}: it exists and is not an ordinary file. Give a file name."
                )
            if not mode & 0o222 or not os.access(target, os.W_OK):
                raise BvcError(f"Cannot write {path}: the file is read-only. Give another name.")
            if kind:
                _refuse_other_kind(path, target, kind)
        # Only trying shows whether the folder takes a new file.
        probe = _beside(target)
        try:
            probe.touch()
        finally:
            _remove(probe)
    return target


def _refuse_other_kind(path: PathLike, target: Path, kind: FileKind | None) -> None:
    with target.open("rb") as file:
        if file.peek(1) and (kind is None or kind_of(file) != kind):
            raise BvcError(
                f"Writing {path} would overwrite a file that is not a {kind or 'result'} from bvc. Give "
                "another name, or delete that file first."
            )


def _beside(target: Path) -> Path:
    return target.with_name(f".bvc-{secrets.token_hex(6)}")


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def write_file(path: PathLike, content: bytes) -> None:
    """Write beside `path`, then move the whole file into place with the old one's permissions."""
    target = check_writable(path)
    with written_together() as waiting, _explained(path):
        if target.exists():
            _refuse_other_kind(path, target, kind_of(io.BytesIO(content)))
        temporary = _beside(target)
        waiting.append((temporary, target, path))
        with temporary.open("xb") as file:
            if target.exists():
                _copy_permissions(target.stat(), temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def _copy_permissions(old: os.stat_result, new: Path) -> None:
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):  # only some users may give a file away
                os.chown(new, *owner)
    with contextlib.suppress(OSError):  # some file systems have no permissions
        new.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def written_together() -> Iterator[list[tuple[Path, Path, PathLike]]]:
    """The files written in this block replace the old ones only if all of it succeeds."""
    if (outer := _waiting.get()) is not None:
        yield outer
        return
    waiting: list[tuple[Path, Path, PathLike]] = []
    token = _waiting.set(waiting)
    try:
        yield waiting
        stop_if_interrupted()
        for temporary, target, path in waiting:
            with _explained(path):
                os.replace(temporary, target)
    finally:
        _waiting.reset(token)
        for temporary, _, _ in waiting:
            _remove(temporary)

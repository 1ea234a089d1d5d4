"""Files that are written whole or not at all, and path checks with clear errors."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from allpole._errors import FileError

StrPath: TypeAlias = str | os.PathLike[str]


@contextmanager
def file_errors(action: str, path: StrPath) -> Iterator[None]:
    """Turn an OSError into a FileError that reads "cannot `action` `path`: the cause"."""
    try:
        yield
    except BrokenPipeError:
        raise  # A reader of our standard output has left; that is no fault of this file.
    except OSError as error:
        raise FileError(f"cannot {action} {path}: {error.strerror or error}") from error


def check_input(path: StrPath) -> Path:
    """Return `path` if it is a readable file with something in it."""
    source = Path(path)
    with file_errors("read", path):
        if not source.exists():
            raise FileError(f"cannot read {path}: there is no such file; check the name")
        if not source.is_file():
            kind = "a folder" if source.is_dir() else "a pipe or a device"
            raise FileError(f"cannot read {path}: it is {kind}; name a file")
        with source.open("rb") as stream:
            if not stream.read(1):
                raise FileError(f"cannot read {path}: the file is empty")
    return source


def check_output(path: StrPath, *, inputs: Iterable[StrPath | None] = ()) -> Path:
    """Return `path` if it can be written and is none of `inputs`. Call this before long work."""
    target = Path(path)
    with file_errors("write", path):
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise FileError(f"cannot write {path}: it is a folder; name a file")
        if target.exists():
            _check_replaceable(target, inputs)
        folder = Path(os.path.realpath(target)).parent
        if not folder.is_dir():
            raise FileError(f"cannot write {path}: there is no folder {folder}; create it first")
        with tempfile.TemporaryFile(dir=folder):
            return target


def _check_replaceable(target: Path, inputs: Iterable[StrPath | None]) -> None:
    for source in inputs:
        if source is not None and os.path.exists(source) and target.samefile(source):
            raise FileError(f"cannot write {target}: it is also an input; choose another name")
    if not target.is_file():
        raise FileError(f"cannot write {target}: it is a pipe or a device; name a file")
    if not os.access(target, os.W_OK):
        raise FileError(f"cannot write {target}: it is read-only; choose another name")


def make_folder(path: StrPath) -> Path:
    """Create the folder `path`, with its parents, unless it exists."""
    folder = Path(path)
    with file_errors("create the folder", path):
        if folder.exists() and not folder.is_dir():
            raise FileError(f"cannot write into {path}: it is a file; name a folder")
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def atomic_write(path: StrPath) -> Iterator[Path]:
    """Yield a draft file with the suffix of `path`, which replaces `path` if the block succeeds.

    After an error or an interrupt, the draft is gone and `path` is as it was. A symbolic link is
    written through, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(check_output(path)))
    draft = target.with_name(f".allpole-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        with file_errors("write", path):
            draft.touch(exist_ok=False)  # Unlike tempfile, this follows the umask.
            yield draft
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
            with suppress(OSError):  # A new file, or a file system without permissions.
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def atomic_folder(path: StrPath) -> Iterator[Path]:
    """Yield an empty draft folder, which replaces whatever is at `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    with (
        file_errors("write", path),
        tempfile.TemporaryDirectory(prefix=".allpole-", dir=target.parent) as beside,
    ):
        draft, old = Path(beside, "new"), Path(beside, "old")
        draft.mkdir()
        yield draft
        try:
            with suppress(FileNotFoundError):
                target.rename(old)
            draft.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)

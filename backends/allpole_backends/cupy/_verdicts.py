"""Checks a device once, and remembers: any verdict for this process, and a pass on disk."""

import contextlib
import hashlib
import threading
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from importlib import resources
from pathlib import Path

from allpole_backends.cupy._comparison import Rebuild, describe, first_mismatch
from allpole_backends.cupy._kernels import OPTIONS
from allpole_backends.cupy._launcher import Launcher

_verdicts: dict[tuple[int, str], str | None] = {}
_lock = threading.Lock()


class Devices(ABC):
    """All that the check asks of a machine, beyond a launcher."""

    @abstractmethod
    def build(self, index: int) -> tuple[object, ...]:
        """Name the device and all that compiles for it. A pass holds while this stays the same."""

    @abstractmethod
    def isolated(self, index: int) -> AbstractContextManager[None]:
        """Make the device current, with a stream and memory that the caller does not use."""

    @abstractmethod
    def folder(self) -> Path | None:
        """Return where to keep passes, or None to keep none."""


def fault(index: int, devices: Devices, launcher: Launcher, rebuild: Rebuild) -> str | None:
    """Say how the kernels are wrong on a device and what to do, or return None."""
    try:
        digest = _digest(devices.build(index))
    except Exception as error:
        return _sentence(index, f"asking for its properties raised {describe(error)}")
    with _lock:
        if (index, digest) not in _verdicts:
            mismatch = _recall_or_check(index, digest, devices, launcher, rebuild)
            _verdicts[index, digest] = mismatch and _sentence(index, mismatch)
        return _verdicts[index, digest]


def _recall_or_check(
    index: int, digest: str, devices: Devices, launcher: Launcher, rebuild: Rebuild
) -> str | None:
    # A record repeats its name, so one that is cut short or damaged does not count.
    folder, record = devices.folder(), f"passed {digest}\n".encode()
    with contextlib.suppress(OSError):
        if folder and (folder / digest).read_bytes() == record:
            return None
    mismatch = None
    try:
        with devices.isolated(index):
            mismatch = first_mismatch(launcher, rebuild)
    except Exception as error:  # A kernel that crashed may make the clean-up raise too.
        mismatch = mismatch or f"the check raised {describe(error)}"
    if folder and mismatch is None:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / digest).write_bytes(record)
    return mismatch


def _digest(build: tuple[object, ...]) -> str:
    """The launch code and the trials count as source, beside the kernels."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    sources = [file.read_bytes() for file in files if file.name.endswith((".cu", ".cuh", ".py"))]
    return hashlib.sha256(repr((build, OPTIONS, sources)).encode()).hexdigest()


def _sentence(index: int, mismatch: str) -> str:
    return (
        f"the CUDA kernels failed their check on device {index}: {mismatch}; "
        f'choose a CPU backend, such as "numba", and report this message to allpole\'s authors'
    )

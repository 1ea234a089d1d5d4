"""Audio files, whole or block by block. Samples are `(channels, T)`, with full scale at 1."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import soundfile

from allpole._errors import FileError
from allpole._io.files import StrPath, atomic_write, check_input, check_output

_BLOCK_SAMPLES = 1 << 16
_WAV_LIMIT_BYTES = (1 << 32) - (1 << 16)  # Sizes are 32-bit; leave room for the header.
_FORMAT_ALIASES = {"": "WAV", "WAVE": "WAV", "AIF": "AIFF", "OGA": "OGG"}
_UNCLIPPED_SUBTYPES = {"FLOAT", "DOUBLE", "VORBIS", "OPUS", "MPEG_LAYER_III"}


class Audio(NamedTuple):
    """A recording: `samples` is `(channels, T)`."""

    samples: np.ndarray
    sample_rate: int


class AudioReader:
    """An open audio file, for use in a `with` block.

    Attributes
    ----------
    sample_rate, channels, length : int
        `length` is the number of samples in each channel, as the header gives it.
    """

    def __init__(self, path: StrPath) -> None:
        self._path = path
        source = check_input(path)
        try:
            self._file = soundfile.SoundFile(_native_name(source))
        except (soundfile.SoundFileError, TypeError) as error:  # TypeError: headerless .raw
            raise FileError(
                f"cannot read {path}: it is damaged or is not audio in a known format; "
                "use WAV, FLAC, AIFF, Ogg or MP3"
            ) from error
        self.sample_rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.length: int = self._file.frames

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def blocks(self, size: int = _BLOCK_SAMPLES) -> Iterator[np.ndarray]:
        """Yield the file as float64 blocks of `(channels, size)`; the last may be shorter."""
        position = 0
        while (block := self._read(size)).size:
            finite = np.isfinite(block).all(axis=0)
            if not finite.all():
                raise FileError(
                    f"cannot use {self._path}: sample {position + finite.argmin()} is NaN or "
                    "infinite; repair the file or export it again"
                )
            position += block.shape[-1]
            yield block
        if position == 0:
            raise FileError(f"cannot use {self._path}: it holds no samples")

    def _read(self, size: int) -> np.ndarray:
        try:
            block = self._file.read(min(size, self.length), dtype="float64", always_2d=True)
        except soundfile.SoundFileError as error:
            raise FileError(
                f"cannot read {self._path}: it is damaged ({_cause(error)}); export it again"
            ) from error
        return np.ascontiguousarray(block.T)


def read_audio(path: StrPath) -> Audio:
    """Read a whole file as float64. It has at least one sample, and all are finite."""
    with AudioReader(path) as reader:
        return Audio(np.concatenate(list(reader.blocks()), axis=-1), reader.sample_rate)


def check_audio_output(
    path: StrPath, *, inputs: Iterable[StrPath | None] = (), subtype: str | None = None
) -> Path:
    """Do `check_output`, and check that the suffix and `subtype` name a format we can write."""
    target = check_output(path, inputs=inputs)
    _choose_format(path, subtype)
    return target


@contextmanager
def audio_writer(
    path: StrPath, sample_rate: int, *, channels: int, length: int, subtype: str | None = None
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends a `(channels, T)` or `(T,)` block to the file `path`.

    The file appears only if the `with` block succeeds. Its suffix picks the format. `subtype`, a
    soundfile name such as "PCM_24", is 32-bit float by default, or the best the format has.
    `length` is the expected number of samples in each channel: past 4 GiB, WAV becomes RF64.
    """
    container, encoding = _choose_format(path, subtype)
    sample_bytes = 8 if encoding == "DOUBLE" else 4
    if container == "WAV" and channels * length * sample_bytes > _WAV_LIMIT_BYTES:
        container = "RF64"

    def write(block: np.ndarray) -> None:
        block = np.atleast_2d(np.asarray(block, dtype=np.float64))
        _check_level(path, block, encoding)
        # The Vorbis encoder overflows the stack when it gets a long signal in one call.
        for start in range(0, block.shape[-1], _BLOCK_SAMPLES):
            file.write(block[:, start : start + _BLOCK_SAMPLES].T)

    try:
        with (
            atomic_write(path) as draft,
            soundfile.SoundFile(
                _native_name(draft), "w", sample_rate, channels, encoding, format=container
            ) as file,
        ):
            yield write
    except soundfile.SoundFileError as error:
        raise FileError(
            f"cannot write {path} as {container}, {channels} channel(s) at {sample_rate} Hz: "
            f"{_cause(error)}"
        ) from error


def write_audio(
    path: StrPath, samples: np.ndarray, sample_rate: int, *, subtype: str | None = None
) -> None:
    """Write `(channels, T)` or `(T,)` samples in one go; see `audio_writer`."""
    channels, length = np.atleast_2d(samples).shape
    with audio_writer(
        path, sample_rate, channels=channels, length=length, subtype=subtype
    ) as write:
        write(samples)


def _choose_format(path: StrPath, subtype: str | None) -> tuple[str, str]:
    suffix = Path(path).suffix
    container = _FORMAT_ALIASES.get(suffix[1:].upper(), suffix[1:].upper())
    if container == "RAW" or container not in soundfile.available_formats():
        raise FileError(f"cannot write {path}: {suffix} is not a known audio format; use .wav")
    choices = soundfile.available_subtypes(container)
    if subtype is None:
        best = (name for name in ("FLOAT", "PCM_24") if name in choices)
        return container, next(best, soundfile.default_subtype(container))
    if subtype.upper() not in choices:
        raise FileError(
            f"cannot write {path}: {container} has no sample format {subtype}; "
            f"use one of {', '.join(choices)}"
        )
    return container, subtype.upper()


def _check_level(path: StrPath, block: np.ndarray, encoding: str) -> None:
    peak = float(np.abs(block).max(initial=0.0))
    if not peak <= float(np.finfo(np.float32).max):
        raise FileError(f"cannot write {path}: the audio is not finite; is the filter unstable?")
    if peak > 1 and encoding not in _UNCLIPPED_SUBTYPES:
        raise FileError(
            f"cannot write {path}: the audio reaches {20 * np.log10(peak):+.2f} dBFS, which "
            f"{encoding} would clip; write float WAV instead"
        )


def _native_name(path: Path) -> str | bytes:
    """Spell a path so that soundfile takes any name, even one that is not valid Unicode."""
    absolute = path.absolute()  # To libsndfile, a bare "-" means standard input.
    return str(absolute) if os.name == "nt" else os.fsencode(absolute)


def _cause(error: Exception) -> str:
    return str(getattr(error, "error_string", error)).removeprefix("Error : ").rstrip(".")

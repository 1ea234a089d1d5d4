"""Turns a dry and a wet recording, as people make them, into a pair that can be fitted."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from allpole._core.operands import check_sample_rate
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole._io.audio import AudioReader
from allpole._io.files import StrPath
from allpole.fitting.recordings._alignment import Match, find_match
from allpole.fitting.recordings._drift import find_drift, remove_drift, stays_lined_up

MAX_SAMPLES = 2**24
"""The most that is used of a recording: 6 min 20 s at 44.1 kHz."""

_SIDES = ("left channel", "right channel")
_BLOCK_SAMPLES = 2**16
_MIN_SECONDS = 0.25
_SILENCE_PEAK = 1e-6
_HIGHEST_PEAK = 2.0**32  # Floats may hold unscaled 32-bit integers.
_NOTABLE_LEVEL_DB = 6.0
_CLEARLY_BETTER = 1.001


class Take(NamedTuple):
    """A mono or stereo recording, `(channels, T)`, with the name that messages give it."""

    samples: np.ndarray
    sample_rate: float
    name: str


@dataclass(frozen=True)
class Pair:
    """Two mono float64 signals of one length and rate, lined up sample for sample.

    Sample 0 is the dry recording's first, and the wet one keeps its level and polarity, so a
    model needs a gain of either sign. Run a model from sample 0, fit it on `[start, split)` and
    never look at `wet[split:]`, which is held out. `start` is 0 unless the wet recording began
    late; before it, `wet` is zero.

    Attributes
    ----------
    latency_samples
        How far the wet recording lay behind the dry one. It has been removed.
    gain
        The plain gain, with its sign, that best matches the fitted part.
    notes
        What was mended, a sentence each.
    """

    dry: np.ndarray
    wet: np.ndarray
    sample_rate: float
    start: int
    split: int
    latency_samples: int
    gain: float
    notes: tuple[str, ...]


def read_take(path: StrPath) -> Take:
    """Read as much of a file as a fit can use, and a little more to show that it was cut."""
    with AudioReader(path, quiet=True) as reader:
        rows, name = _choose_channels(reader.channels, _first_blocks(reader, path), str(path))
    with AudioReader(path) as reader:
        blocks = [block[rows].astype(np.float32) for block in _first_blocks(reader, path)]
        return Take(np.concatenate(blocks, axis=-1), reader.sample_rate, name)


def _first_blocks(reader: AudioReader, path: StrPath) -> Iterator[np.ndarray]:
    for block in itertools.islice(reader.blocks(_BLOCK_SAMPLES), MAX_SAMPLES // _BLOCK_SAMPLES + 1):
        _check_peak(block, str(path))
        yield block


def _check_peak(samples: np.ndarray, name: str) -> None:
    peak = float(max(samples.max(initial=0), -samples.min(initial=0)))
    if peak > _HIGHEST_PEAK:
        raise ArgumentError(
            f"{name} reaches {20 * math.log10(peak):+.0f} dBFS, so it is damaged; export it again"
        )


def _choose_channels(count: int, blocks: Iterable[np.ndarray], name: str) -> tuple[Any, str]:
    """Of many channels take the loudest two, and say so in the name."""
    if count <= len(_SIDES):
        return slice(None), name
    power = sum(block.var(axis=-1) for block in blocks)
    rows = np.sort(np.argsort(-power, kind="stable")[: len(_SIDES)])
    return rows, f"{name} (channels {rows[0] + 1} and {rows[1] + 1})"


def as_take(audio: Any, sample_rate: float, name: str) -> Take:
    """Check a `(T,)` or `(channels, T)` array or tensor."""
    if hasattr(audio, "detach"):
        audio = audio.detach().cpu().double() if audio.is_floating_point() else audio.cpu()
    samples = np.asarray(audio)
    if samples.dtype.kind != "f":
        raise ArgumentTypeError(
            f"{name} holds {samples.dtype}, but must be floating-point audio with full scale "
            "at 1, as soundfile.read gives"
        )
    if samples.ndim != 1 and not (samples.ndim == 2 and 0 < len(samples) <= samples.shape[1]):
        raise ArgumentError(
            f"{name} has the shape {samples.shape}, but must be (T,) or (channels, T); "
            "transpose what soundfile.read gives"
        )
    if not np.isfinite(samples).all():
        raise ArgumentError(f"{name} holds NaN or infinite samples; repair or remove them")
    _check_peak(samples, name)
    samples = np.atleast_2d(samples.astype(np.promote_types(samples.dtype, np.float32), copy=False))
    rows, name = _choose_channels(len(samples), [samples], name)
    return Take(samples[rows], check_sample_rate(sample_rate), name)


def make_pair(dry: Take, wet: Take, holdout: float) -> Pair:
    """Mend what can be mended, and keep the last `holdout` of the overlap for scoring."""
    if not isinstance(holdout, numbers.Real) or not 0 <= float(holdout) < 1:
        raise ArgumentError(f"holdout is {holdout!r}, but must be at least 0 and below 1")
    notes: list[str] = []
    rate = min(dry.sample_rate, wet.sample_rate)
    dry, wet = (_usable_part(take, rate, notes) for take in (dry, wet))
    side = _loudest_channel(wet, notes)
    y = wet.samples[side]
    x, match = _best_source(dry, y, side, notes)
    latency, lengths_differ = match.latency, x.size != y.size
    if drift := find_drift(x, y, latency):
        y, latency = remove_drift(y, drift)
        notes.append(
            f"Corrected the wet recording's clock, which ran {1e6 * abs(drift.slope):.1f} parts "
            f"per million {'fast' if drift.slope > 0 else 'slow'}."
        )
    elif not (match.likeness > 0 or stays_lined_up(x, y, latency)):
        raise ArgumentError(
            f"{dry.name} and {wet.name} do not line up at any latency; "
            "the wet one must be the dry one played through the effect"
        )
    start, stop = max(-latency, 0), min(x.size, y.size - latency)
    split = stop - round(holdout * (stop - start))
    if split - start < _MIN_SECONDS * rate:
        raise ArgumentError(
            f"only {(split - start) / rate:.3g} s is left to fit, but at least {_MIN_SECONDS} s "
            "is needed; use longer recordings or a smaller holdout"
        )
    if latency:
        notes.append(
            f"Lined up the wet recording, which was {abs(latency)} sample{'s' * (abs(latency) > 1)}"
            f" ({1000 * abs(latency) / rate:.2f} ms) {'late' if latency > 0 else 'early'}."
        )
    if lengths_differ:
        notes.append(f"The lengths differ: used the {(stop - start) / rate:.2f} s that they share.")
    x = x[:stop].astype(np.float64)
    y = np.concatenate([np.zeros(start), y[start + latency : stop + latency]])
    gain = _plain_gain(
        Take(x[start:split], rate, dry.name), Take(y[start:split], rate, wet.name), notes
    )
    return Pair(x, y, rate, start, split, latency, gain, tuple(notes))


def _usable_part(take: Take, rate: float, notes: list[str]) -> Take:
    length = take.samples.shape[-1]
    if length < _MIN_SECONDS * take.sample_rate:
        raise ArgumentError(
            f"{take.name} lasts {length / take.sample_rate:.3g} s, but at least {_MIN_SECONDS} s "
            "is needed; record ten seconds or more"
        )
    if length > MAX_SAMPLES:
        seconds = MAX_SAMPLES / take.sample_rate
        notes.append(f"Used the first {seconds:.0f} s of {take.name}, the most that a fit takes.")
    samples = take.samples[:, :MAX_SAMPLES]
    if _is_silent(samples):
        raise ArgumentError(f"{take.name} is silent; check the routing and record it again")
    if take.sample_rate != rate:
        from scipy import signal  # Its import takes a second, and few pairs need it.

        ratio = Fraction(rate / take.sample_rate).limit_denominator(100_000)
        samples = signal.resample_poly(
            samples, ratio.numerator, ratio.denominator, axis=-1, window=("kaiser", 9.0)
        )
        notes.append(f"Resampled {take.name} from {take.sample_rate:g} to {rate:g} Hz.")
    return Take(samples, rate, take.name)


def _is_silent(samples: np.ndarray) -> bool:
    return bool(np.ptp(samples, axis=-1).max() < _SILENCE_PEAK)


def _loudest_channel(wet: Take, notes: list[str]) -> int:
    """Pick one channel: a mix of two that were processed apart would fit no mono model."""
    if len(wet.samples) == 1:
        return 0
    side = int(wet.samples[1].std() > wet.samples[0].std())
    notes.append(f"Used the {_SIDES[side]} of {wet.name}.")
    return side


def _best_source(
    dry: Take, wet: np.ndarray, side: int, notes: list[str]
) -> tuple[np.ndarray, Match]:
    """Find what fed the effect: either channel of the dry recording, or their mix.

    The wet channel's own side wins a tie. A panned source matches as well on the other, but at
    the wrong level.
    """
    if len(dry.samples) == 1:
        return dry.samples[0], find_match(dry.samples[0], wet)
    sources = {_SIDES[index]: dry.samples[index] for index in (side, 1 - side)}
    sources["mono mix"] = dry.samples.mean(axis=0)
    best_name, best = "", Match(0, -1.0)
    for name, source in sources.items():
        if not _is_silent(source):
            match = find_match(source, wet)
            if match.likeness > _CLEARLY_BETTER * best.likeness:
                best_name, best = name, match
    notes.append(f"Used the {best_name} of {dry.name}.")
    return sources[best_name], best


def _plain_gain(dry: Take, wet: Take, notes: list[str]) -> float:
    for take in (dry, wet):
        if _is_silent(take.samples):
            raise ArgumentError(
                f"{take.name} is silent in the part to be fitted; "
                "trim the silence or use a smaller holdout"
            )
    x, y = dry.samples - dry.samples.mean(), wet.samples - wet.samples.mean()
    gain = float(x @ y / (x @ x))
    level_db = 10 * math.log10((y @ y) / (x @ x))
    if gain < 0:
        notes.append("The wet recording has inverted polarity, which the model keeps.")
    if abs(level_db) > _NOTABLE_LEVEL_DB:
        notes.append(
            f"The wet recording is {abs(level_db):.1f} dB {'louder' if level_db > 0 else 'quieter'}"
            " than the dry one, which the model keeps."
        )
    return gain

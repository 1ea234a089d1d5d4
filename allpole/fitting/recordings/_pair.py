"""Turns a dry and a wet recording, as people make them, into a pair that can be fitted."""

import math
import numbers
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from allpole._errors import ArgumentError
from allpole.fitting.recordings._channels import (
    channel_numbers,
    find_inputs,
    leading_channels,
    unfitted_channels,
)
from allpole.fitting.recordings._drift import find_drift, remove_drift, stays_lined_up
from allpole.fitting.recordings._take import MAX_SAMPLES, Take, is_silent, list_channels

_MIN_SECONDS = 0.25
_NOTABLE_LEVEL_DB = 6.0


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
    dry_channels, wet_channels
        `(channels, T)`, for an effect that is fitted on every channel. Otherwise each has the
        one row `dry` or `wet`. One input that fed several channels is repeated.
    unfitted_channels
        The wet recording's channels, counting from 1, that are not in `wet_channels` and hold
        sound of their own: neither silence nor a copy of a fitted channel at the same level.
    lead
        The row of `dry_channels` and `wet_channels` that is `dry` and `wet`.
    is_dual_mono
        Whether both recordings have several channels with sound, but only copies of one.
    """

    dry: np.ndarray
    wet: np.ndarray
    sample_rate: float
    start: int
    split: int
    latency_samples: int
    gain: float
    notes: tuple[str, ...]
    dry_channels: np.ndarray
    wet_channels: np.ndarray
    unfitted_channels: tuple[int, ...] = ()
    lead: int = 0
    is_dual_mono: bool = False


def make_pair(dry: Take, wet: Take, holdout: float, *, every_channel: bool = False) -> Pair:
    """Mend what can be mended, and keep the last `holdout` of the overlap for scoring."""
    if not isinstance(holdout, numbers.Real) or not 0 <= float(holdout) < 1:
        raise ArgumentError(f"holdout is {holdout!r}, but must be at least 0 and below 1")
    notes: list[str] = []
    rate = min(dry.sample_rate, wet.sample_rate)
    dry, wet = (_usable_part(take, rate, notes) for take in (dry, wet))
    choices: list[str] = []
    x, lead, match = leading_channels(dry, wet, choices)
    y = wet.samples[lead]
    wet_rows = list(wet.samples) if every_channel and len(wet.samples) > 1 else []
    latency, lengths_differ = match.latency, x.size != y.size
    if drift := find_drift(x, y, latency):
        y, latency = remove_drift(y, drift)
        wet_rows = [remove_drift(row, drift)[0] for row in wet_rows]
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
    y, *wet_rows = (
        np.concatenate([np.zeros(start), row[start + latency : stop + latency]])
        for row in (y, *wet_rows)
    )
    fitted, rows, channels = slice(start, split), [lead], (x[None], y[None])
    for take, samples in ((dry, x), (wet, y)):
        if is_silent(samples[fitted]):
            raise ArgumentError(
                f"{take.name} is silent in the part to be fitted; "
                "trim the silence or use a smaller holdout"
            )
    if wet_rows and (inputs := find_inputs(dry.samples[:, :stop], x, wet_rows, lead, fitted)):
        rows = list(inputs)
        channels = np.array([*inputs.values()], np.float64), np.stack([wet_rows[i] for i in rows])
        if len(dry.samples) > 1 and inputs[lead] is x:
            notes.insert(0, choices[-1])
        if left_out := channel_numbers(wet, sorted(set(range(len(wet_rows))) - set(rows))):
            notes.append(
                f"Left out channel {list_channels(left_out)}, which is silent or unlike the others."
            )
    else:
        notes[:0] = choices
    unfitted, lead = unfitted_channels(wet, rows), rows.index(lead)
    x, y = (each[lead] for each in channels)
    gain = _plain_gain(x[fitted], y[fitted], notes)
    is_dual_mono = len(rows) == 1 and not unfitted and all(map(_has_channels, (dry, wet)))
    details = unfitted, lead, is_dual_mono
    return Pair(x, y, rate, start, split, latency, gain, tuple(notes), *channels, *details)


def _has_channels(take: Take) -> bool:
    return sum(not is_silent(row) for row in take.samples) > 1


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
    if is_silent(samples):
        raise ArgumentError(f"{take.name} is silent; check the routing and record it again")
    if take.sample_rate != rate:
        from scipy import signal  # Its import takes a second, and few pairs need it.

        ratio = Fraction(rate / take.sample_rate).limit_denominator(100_000)
        samples = signal.resample_poly(
            samples, ratio.numerator, ratio.denominator, axis=-1, window=("kaiser", 9.0)
        )
        notes.append(f"Resampled {take.name} from {take.sample_rate:g} to {rate:g} Hz.")
    return take._replace(samples=samples, sample_rate=rate)


def _plain_gain(dry: np.ndarray, wet: np.ndarray, notes: list[str]) -> float:
    x, y = dry - dry.mean(), wet - wet.mean()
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

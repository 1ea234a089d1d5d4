"""Finds which channels of a dry and a wet recording belong together."""

import numpy as np

from allpole.fitting.recordings._alignment import Match, find_match
from allpole.fitting.recordings._take import Take, choose_channels, is_silent, list_channels

_SIDES = ("left channel", "right channel")
_CLEARLY_BETTER = 1.001
_LEAST_CORRELATION = 0.5
_SAME_SIGNAL_ESR = 1e-6


def leading_channels(
    dry: Take, wet: Take, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, Match]:
    """Return what fed the loudest wet channel, that channel, and their match."""
    dry, wet = (
        _as_stereo(dry, wet if len(dry.samples) == len(wet.samples) else dry),
        _as_stereo(wet, wet),
    )
    side = _loudest_channel(wet, notes)
    source, match = _best_source(dry, wet.samples[side], side, notes)
    return source, wet.samples[side], match


def paired_rows(dry: np.ndarray, wet: list[np.ndarray], sign: float, notes: list[str]) -> list[int]:
    """Return the rows in which lined-up recordings hold an input and its output.

    The list is empty unless there are several, and they are more than copies of one signal.
    """
    rows = [
        row
        for row, (x, y) in enumerate(zip(dry, wet, strict=True))
        if not (is_silent(x) or is_silent(y))
        and sign * (x @ y) > _LEAST_CORRELATION * np.linalg.norm(x) * np.linalg.norm(y)
    ]
    first = dry[rows[0]] if rows else dry[0]
    if all(((dry[row] - first) ** 2).sum() <= _SAME_SIGNAL_ESR * (first @ first) for row in rows):
        return []
    if left_out := sorted(set(range(len(dry))) - set(rows)):
        notes.append(
            f"Left out channel {list_channels(left_out)}, where the recordings share no sound."
        )
    return rows


def _as_stereo(take: Take, guide: Take) -> Take:
    rows, name = choose_channels(len(take.samples), [guide.samples], take.name)
    return Take(take.samples[rows], take.sample_rate, name)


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
        if not is_silent(source):
            match = find_match(source, wet)
            if match.likeness > _CLEARLY_BETTER * best.likeness:
                best_name, best = name, match
    notes.append(f"Used the {best_name} of {dry.name}.")
    return sources[best_name], best

"""Gives one Q to the notes that the recording plays with one resonance."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from allpole.fitting.synth._reading import Readings
from allpole.fitting.synth._search import SIMILAR_Q
from allpole.models.synth._line import LineNote

# Shares by which a note's loss may rise. The larger is only a guard against a misreading.
_SLIGHT_RISE, _MOST_RISE = 0.05, 0.5


class Trial(NamedTuple):
    """A note fitted at another note's Q, and the share by which that raised its loss."""

    note: LineNote
    rise: float


def q_of(note: LineNote) -> float:
    """Return a note's median Q."""
    return float(np.median(note.curves["q"]))


def share_resonance(
    notes: Sequence[LineNote],
    readings: Readings,
    follow: Callable[[dict[int, LineNote]], dict[int, Trial]],
) -> list[LineNote]:
    """Return the notes, with each group at the Q of one of them, its leader.

    `follow` takes the leader for each of some notes' indices. The first leader has the Q that is
    most like the recording's. If that suits the group badly, one that is unlike it is tried too.
    """
    groups = {q: indices for q, indices in readings.notes_by_q.items() if len(indices) > 1}
    leaders: dict[int, LineNote] = {}
    for q, indices in groups.items():
        candidates = [notes[index] for index in indices]
        if any(readings.filters[index] for index in indices):
            nearest = min(map(q_of, candidates), key=lambda own: abs(math.log(own / q)))
            candidates = [note for note in candidates if _is_near(note, nearest)]
        leaders |= dict.fromkeys(indices, _middle(candidates))
    trials = follow(leaders)

    rivals: dict[int, LineNote] = {}
    for indices in groups.values():
        unlike = [notes[i] for i in indices if not _is_near(notes[i], q_of(leaders[i]))]
        if unlike and _mean_rise(trials, indices) > _SLIGHT_RISE:
            rivals |= dict.fromkeys(indices, _middle(unlike))
    retrials = follow(rivals)
    for indices in groups.values():
        if indices[0] in rivals and _mean_rise(retrials, indices) < _mean_rise(trials, indices):
            trials |= {index: retrials[index] for index in indices}

    shared = list(notes)
    for members in map(set, groups.values()):
        for index in members:
            # Neighbours that read alike show a knob at rest. Notes apart may agree by chance.
            is_shown = readings.filters[index] and members & {index - 1, index + 1}
            if trials[index].rise <= (_MOST_RISE if is_shown else _SLIGHT_RISE):
                shared[index] = trials[index].note
    return shared


def _is_near(note: LineNote, q: float) -> bool:
    return 1 / SIMILAR_Q < q_of(note) / q < SIMILAR_Q


def _middle(notes: list[LineNote]) -> LineNote:
    return sorted(notes, key=q_of)[len(notes) // 2]


def _mean_rise(trials: dict[int, Trial], indices: list[int]) -> float:
    return float(np.mean([min(trials[index].rise, _MOST_RISE) for index in indices]))

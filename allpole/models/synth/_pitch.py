"""Equal-tempered pitch, and slides. It needs no Torch, so that finding notes needs none."""

import math
from typing import Any, NamedTuple


class Glide(NamedTuple):
    """A slide into a note, from `semitones` away, that arrives after `time_s`.

    At a `curve` of 0 the pitch moves at a steady rate. Above 0 it starts quickly and settles, as
    in an analogue synth, and `curve` is the number of time constants in `time_s`.
    """

    semitones: Any = 0.0
    time_s: Any = 0.0
    curve: Any = 0.0

    def at(self, xp: Any, seconds: Any) -> Any:
        """Return how many semitones from its own pitch the note is, so long after its start."""
        curve = self.curve + 1e-9 * (abs(self.curve) < 1e-9 / 2)
        done = (seconds / (self.time_s + 1e-12)).clip(0, 1)
        return self.semitones * (1 - xp.expm1(-curve * done) / xp.expm1(-curve))


def midi_to_hz(midi_pitch: Any) -> Any:
    """Return the frequency of a MIDI note number, or of a tensor of them."""
    return 440.0 * 2.0 ** ((midi_pitch - 69.0) / 12.0)


def hz_to_midi(frequency_hz: float) -> float:
    """Return the fractional MIDI note number of a frequency."""
    return 69 + 12 * math.log2(frequency_hz / 440)

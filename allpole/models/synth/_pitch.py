"""Equal-tempered pitch. It needs no Torch, so that finding notes needs none."""

import math
from typing import Any


def midi_to_hz(midi_pitch: Any) -> Any:
    """Return the frequency of a MIDI note number, or of a tensor of them."""
    return 440.0 * 2.0 ** ((midi_pitch - 69.0) / 12.0)


def hz_to_midi(frequency_hz: float) -> float:
    """Return the fractional MIDI note number of a frequency."""
    return 69 + 12 * math.log2(frequency_hz / 440)

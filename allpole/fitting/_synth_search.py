"""The stages by which a batch of notes is brought to match its targets.

An edge of the oscillator is sharper than a sample, so the gradients of pitch and phase follow its
aliasing and not the target. Those, and the envelope's end, are searched; the rest descends.
"""

import math
from collections.abc import Callable

import torch

from allpole.fitting._synth_batch import NoteBatch, to_squareness
from allpole.models._synth import cutoff_range_hz

ROUGH_SHARE = 0.25
"""The share of the steps that `rough_in` should take."""

_CUTOFFS = 5
_PHASES = 16
_SHAPES = (0.0, 0.6, 0.9, 1.0)
_DURATION_FACTORS = (0.7, 0.85, 0.95, 1.05, 1.15, 1.4)


def rough_in(batch: NoteBatch, steps: int, after_step: Callable[[], None]) -> None:
    """Find each note's brightness, phase and shape from nothing, and the outline of its curves."""
    lowest, highest = map(math.log, cutoff_range_hz(batch.synth.sample_rate))
    curve = batch.values["cutoff_hz"]
    cutoffs = torch.linspace(lowest, highest, 2 * _CUTOFFS + 1)[1::2]
    batch.try_out(({"cutoff_hz": curve * 0 + cutoff} for cutoff in cutoffs), match_level=True)
    _search_phase(batch)
    _search_shape(batch)
    batch.descend(steps, rate=0.25, blur_rows=6, after_step=after_step)


def polish(batch: NoteBatch, steps: int, after_step: Callable[[], None]) -> None:
    """Settle the timing, now that the filter's delay is known, and then the detail."""
    _search_phase(batch)
    _nudge_timing(batch, (1 / 32, 1 / 64))
    _search_shape(batch)
    _search_duration(batch)
    batch.descend(steps // 2, rate=0.2, blur_rows=3, after_step=after_step)
    _nudge_timing(batch, (1 / 64, 1 / 128, 1 / 256, 1 / 512))
    batch.descend(steps - steps // 2, rate=0.08, blur_rows=1, after_step=after_step)


def _search_phase(batch: NoteBatch) -> None:
    phase = batch.values["middle_phase"]
    batch.try_out({"middle_phase": phase + k / _PHASES} for k in range(1, _PHASES))


def _search_shape(batch: NoteBatch) -> None:
    """A wave near a square fits almost as well half a cycle off, so try each shape both ways."""
    phase = batch.values["middle_phase"]
    changes = (
        {"squareness": to_squareness(torch.full_like(phase, shape)), "middle_phase": phase + turn}
        for shape in _SHAPES
        for turn in (0, 0.5)
    )
    batch.try_out(changes, match_level=True)


def _search_duration(batch: NoteBatch) -> None:
    duration_s, room_s = batch.values["duration_s"], batch.lengths / batch.synth.sample_rate
    batch.try_out({"duration_s": room_s.minimum(duration_s * k)} for k in _DURATION_FACTORS)


def _nudge_timing(batch: NoteBatch, sizes_cycles: tuple[float, ...]) -> None:
    for size in sizes_cycles:
        for name in ("middle_phase", "cycles_to_middle"):
            cycles = batch.values[name]
            # A note of a fraction of a cycle must not be nudged to another pitch.
            step = (batch.values["cycles_to_middle"] * size).clamp(max=size)
            batch.try_out([{name: cycles - step}, {name: cycles + step}])

"""The stages by which a batch of notes is brought to match its targets.

An edge of the oscillator is sharper than a sample, so the gradients of pitch and phase follow its
aliasing and not the target. Those, and the envelope's end, are searched; the rest descends.
"""

import math

import torch
from torch import Tensor

from allpole.fitting.synth._batch import NoteBatch, to_squareness
from allpole.models.synth._encoder import power_spectrogram
from allpole.models.synth._module import cutoff_range_hz

ROUGH_SHARE = 0.4
"""The share of the steps that `rough_in` should take."""
SIMILAR_Q = 1.5
"""Two Qs within this factor imitate a sound in the same way, with about the same drive."""

_RESONANT_START = {"q": 6.0, "drive": 1.5, "low": 1.0, "band": 0.05, "high": 0.002}
_CUTOFFS = 5
_PHASES = 16
_SHAPES = (0.0, 0.6, 0.9, 1.0)
_DURATION_FACTORS = (0.7, 0.85, 0.95, 1.05, 1.15, 1.4)
_OUTLASTING = 1.5
_CUTOFF_SPACING = math.log(2) / 5
_PATH_WINDOW_HOPS = 4
_PATH_POWER_FLOOR = 1e-8
_JUMP_COST = 1.0
_LARGEST_DETUNE = 0.004  # In one move: 7 cents.


def rough_in(batch: NoteBatch, steps: int) -> None:
    """Find each note's brightness, phase and shape from nothing, and the outline of its curves."""
    lowest, highest = map(math.log, cutoff_range_hz(batch.synth.sample_rate))
    curve = batch.values["cutoff_hz"]
    cutoffs = torch.linspace(lowest, highest, 2 * _CUTOFFS + 1)[1::2]
    batch.try_out(({"cutoff_hz": curve * 0 + cutoff} for cutoff in cutoffs), match_level=True)
    _search_phase(batch)
    _search_shape(batch)
    batch.descend(steps - steps // 2, rate=0.25, blur_rows=6)

    # Descent takes a sharp, overdriven resonance for a mild one at its third harmonic.
    resonant = {
        name: torch.full_like(batch.values[name], math.log(value))
        for name, value in _RESONANT_START.items()
        if name in batch.values
    }
    with batch.second_start(resonant):
        _search_cutoff_path(batch)
        batch.descend(steps // 2, rate=0.15, blur_rows=2)


def polish(batch: NoteBatch, steps: int) -> None:
    """Settle the timing, now that the filter's delay is known, and then the detail."""
    _search_phase(batch)
    _nudge_timing(batch, (1 / 32, 1 / 64))
    _lock_waveforms(batch)
    _search_shape(batch)
    _search_duration(batch)
    _search_cutoff_path(batch)
    batch.descend(steps // 2, rate=0.2, blur_rows=3)
    _search_cutoff_path(batch)
    _lock_waveforms(batch)
    _nudge_timing(batch, (1 / 64, 1 / 128, 1 / 256, 1 / 512))
    batch.descend(steps // 4, rate=0.08, blur_rows=1)
    _lock_waveforms(batch)
    _nudge_timing(batch, (1 / 256, 1 / 512, 1 / 1024, 1 / 2048))
    batch.descend(steps - steps // 2 - steps // 4, rate=0.04, blur_rows=1)


def hold_resonance(batch: NoteBatch, steps: int, qs: Tensor, drives: Tensor) -> None:
    """Hold each note at one of `qs`, even if that is for the worse, and fit the rest anew.

    A note whose Q moves far starts from the drive that suits the new one.
    """
    own = batch.values["q"]
    is_near = (own.median(1).values - qs.log()).abs() < math.log(SIMILAR_Q)
    drive = batch.values["drive"].where(is_near, drives.log())
    del batch.limits["q"]
    batch.losses = torch.full_like(batch.losses, math.inf)
    batch.try_out([{"q": qs.log()[:, None].expand_as(own), "drive": drive}], match_level=True)
    _search_cutoff_path(batch)
    _lock_waveforms(batch)
    batch.descend(steps // 2, rate=0.12, blur_rows=3)
    _lock_waveforms(batch)
    batch.descend(steps - steps // 2, rate=0.04, blur_rows=1)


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
    # A tied note's envelope outlasts it. If it closed, there would be a gap before the slide.
    is_tied = duration_s > _OUTLASTING * room_s
    batch.try_out(
        {"duration_s": duration_s.where(is_tied, room_s.minimum(duration_s * k))}
        for k in _DURATION_FACTORS
    )


@torch.no_grad()
def _search_cutoff_path(batch: NoteBatch) -> None:
    """Free a resonance that has settled on the wrong side of the target's.

    Each moment takes its cutoff from the present curve or from one of many constant ones,
    whichever sounds most like the target there, at a cost for jumps.
    """
    present = batch.values["cutoff_hz"]
    lowest, highest = batch.limits["cutoff_hz"]
    constants = torch.arange(lowest, highest, _CUTOFF_SPACING)
    curves = torch.stack([present, *(torch.full_like(present, value) for value in constants)], -1)
    hop, rows = batch.synth.hop, present.shape[1]
    window = torch.hann_window(_PATH_WINDOW_HOPS * hop)

    def levels(audio: Tensor) -> Tensor:
        audio = torch.nn.functional.pad(audio, (0, (rows - 1) * hop - audio.shape[-1]))
        return (power_spectrogram(audio, window, hop, "constant") + _PATH_POWER_FLOOR).log() / 2

    target = levels(batch.target)
    # Every octave counts alike, or the few bins of a low resonance would count for nothing.
    weights = 1 / torch.arange(1, target.shape[1] + 1)
    misfits = [
        weights / weights.sum() @ (levels(batch.play(batch.values | change)) - target).abs()
        for change in ({"cutoff_hz": curve} for curve in curves.unbind(-1))
    ]
    batch.try_out([{"cutoff_hz": _cheapest_path(curves, torch.stack(misfits, -1))}])


def _cheapest_path(options: Tensor, costs: Tensor) -> Tensor:
    """Choose one of `(notes, rows, options)` in each row, by Viterbi's algorithm."""
    totals, sources = costs[:, 0], []
    for row in range(1, options.shape[1]):
        jumps = options[:, row, :, None] - options[:, row - 1, None, :]
        totals, source = (totals[:, None] + _JUMP_COST * jumps.square()).min(-1)
        totals += costs[:, row]
        sources.append(source)
    path = [totals.argmin(-1, keepdim=True)]
    for source in reversed(sources):
        path.append(source.gather(-1, path[-1]))
    return options.gather(-1, torch.stack(path[::-1], 1))[..., 0]


def _nudge_timing(batch: NoteBatch, sizes_cycles: tuple[float, ...]) -> None:
    for size in sizes_cycles:
        phase, cycles = batch.values["middle_phase"], batch.values["cycles_to_middle"]
        batch.try_out({"middle_phase": phase + sign * size} for sign in (-1, 1))
        step = (cycles * _LARGEST_DETUNE).clamp(max=size)
        batch.try_out({"cycles_to_middle": cycles + sign * step} for sign in (-1, 1))


@torch.no_grad()
def _lock_waveforms(batch: NoteBatch) -> None:
    """Try the phase and pitch that line up the edges in both halves of a note, to a subsample."""
    phase, cycles = batch.values["middle_phase"], batch.values["cycles_to_middle"]
    period = (batch.lengths / (2 * cycles))[:, None]
    size = 2 * batch.target.shape[1]
    halves = 2 * torch.arange(size // 2 - 1) // batch.lengths[:, None]
    edges = batch.target.diff() * (halves == torch.arange(2)[:, None, None])
    played = batch.play(batch.values).diff()
    if not played.numel():
        return
    product = torch.fft.rfft(played, size) * torch.fft.rfft(edges, size).conj()
    likeness = torch.fft.irfft(product).abs()  # The loss is deaf to polarity.
    lags = torch.fft.fftfreq(size) * size
    peak = (likeness * (lags.abs() < period / 4)).argmax(-1, keepdim=True)
    before, at, after = (likeness.gather(-1, (peak + k) % size) for k in (-1, 0, 1))
    fraction = ((before - after) / (2 * (before - 2 * at + after))).nan_to_num(0).clamp(-1, 1)
    early, late = ((lags[peak] + fraction) / period)[..., 0]
    detune = (late - early).clamp(-cycles * _LARGEST_DETUNE, cycles * _LARGEST_DETUNE)
    both = {"middle_phase": phase + (early + late) / 2, "cycles_to_middle": cycles + detune}
    batch.try_out([both, {"middle_phase": phase + early}])

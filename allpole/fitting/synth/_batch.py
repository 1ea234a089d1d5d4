"""Notes of similar length, matched together: by search where the loss is rough, else by descent."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from allpole.fitting._stft_loss import STFTLoss, mirror
from allpole.models.synth._line import (
    CURVE_NAMES,
    LineNote,
    curves_to_controls,
    glide_of,
    stack_curves,
)
from allpole.models.synth._module import (
    HIGHEST_CUTOFF,
    KNOB_RANGES,
    Q_RANGE,
    AcidSynth,
    Patch,
    cutoff_range_hz,
)
from allpole.models.synth._pitch import Glide, hz_to_midi, midi_to_hz

Values = dict[str, Tensor]
"""Each note's settings, on scales where equal steps are about equally audible."""

_BATCH_SAMPLES = 2**17
_LENGTH_SPREAD = 1.3
# The saw has one edge in each cycle and any other shape has two, so `1 - shape` is heard in dB.
_SAW_MARGIN = 1e-3
_BIQUAD_LOWEST_HZ = 20.0
_BIQUAD_Q_RANGE = (0.05, 40.0)
_BIQUAD_MIX_RANGE = (1e-6, 30.0)
_BEND_WEIGHT = 0.3
_SLIGHT_BEND = 0.02


def group_by_length(lengths: Sequence[int]) -> Iterator[list[int]]:
    """Yield indices in groups that waste little on padding and whose spectra stay in the cache."""
    group: list[int] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        is_full = (len(group) + 1) * lengths[index] > _BATCH_SAMPLES
        if group and (is_full or lengths[index] > _LENGTH_SPREAD * lengths[group[0]]):
            yield group
            group = []
        group.append(index)
    yield group


def to_squareness(shape: Tensor) -> Tensor:
    """Put the oscillator's shape on the scale of `Values`."""
    return torch.log(1 + _SAW_MARGIN - shape)


class NoteBatch:
    """Improves notes against their targets. `values` holds each note's best so far."""

    def __init__(
        self, synth: AcidSynth, notes: Sequence[LineNote], targets: Sequence[np.ndarray]
    ) -> None:
        self.synth = synth
        self.after_step: Callable[[], None] = lambda: None
        self._notes = notes
        glides = [glide_of(note) for note in notes]
        rows = torch.tensor([glide or Glide() for glide in glides], dtype=torch.float64)
        self._glide = rows.unbind(-1) if any(glides) else None
        self.lengths = torch.tensor([len(target) for target in targets])
        self._length = int(self.lengths.max())
        # The loss reflects a row at its ends, so a shorter note is filled up in the same way.
        self._positions = mirror(torch.arange(self._length), self.lengths[:, None])
        filled = [torch.tensor(t)[p] for t, p in zip(targets, self._positions, strict=True)]
        self.target = torch.stack(filled).float()
        self._loss = STFTLoss(self.target)
        self.limits = self._find_limits()
        self.values = self._read(notes)
        self.losses = self._measure(self.values).nan_to_num(math.inf)

    def notes(self) -> list[LineNote]:
        """Return the best notes so far."""
        patch = self._patch(self.values)._asdict()
        names = CURVE_NAMES[self.synth.filter]
        notes = []
        for row, note in enumerate(self._notes):
            fields = {
                name: float(patch[name][row]) for name in (*Patch._field_defaults, "duration_s")
            }
            fields["midi_pitch"] = hz_to_midi(float(patch["frequency_hz"][row]))
            count = math.ceil(self.lengths[row] / self.synth.hop) + 1
            curves = {name: self.values[name][row, :count].exp().numpy() for name in names}
            notes.append(replace(note, **fields, curves=curves))
        return notes

    def play(self, values: Values) -> Tensor:
        """Return the audio, laid out as `target` is."""
        audio = self.synth(self._patch(values), self._length, glide=self._glide)
        return audio if self.lengths.min() == self._length else audio.gather(1, self._positions)

    @torch.no_grad()
    def try_out(self, changes: Iterable[Values], *, match_level: bool = False) -> None:
        """Keep whichever change to the present values suits each note best, if any does."""
        start = self.values
        for change in list(changes):
            values = start | change
            audio = self.play(values)
            if match_level:
                ratio = self.target.norm(dim=1) / audio.norm(dim=1).clamp(min=1e-20)
                values["loudness"] = values["loudness"] + ratio.log()
                audio *= ratio[:, None]
            self._keep(values, self._measure(values, audio))

    @contextmanager
    def second_start(self, change: Values) -> Iterator[None]:
        """Make a change even if it is for the worse; after the block, keep the better outcome."""
        first = self.values, self.losses
        try:
            self.losses = torch.full_like(self.losses, math.inf)
            self.try_out([change], match_level=True)
            yield
        finally:
            self._keep(*first)

    def descend(self, steps: int, rate: float, blur_rows: float) -> None:
        """Take projected Adam steps. Curves move in broad strokes at first, then in detail."""
        free = {name: self.values[name].clone().requires_grad_() for name in self.limits}
        fixed = self.values
        optimiser = torch.optim.Adam(free.values(), betas=(0.8, 0.95))
        for step in range(steps):
            losses = self._measure(fixed | free)
            self._keep(fixed | free, losses.detach())
            remaining = 1 - step / steps
            gradients = torch.autograd.grad(losses.sum(), list(free.values()))
            for value, gradient in zip(free.values(), gradients, strict=True):
                value.grad = _blur(gradient.nan_to_num(0, 0, 0), blur_rows * remaining**2)
            optimiser.param_groups[0]["lr"] = rate * remaining
            optimiser.step()
            for name, value in free.items():
                value.detach().clamp_(*self.limits[name])
            self.after_step()

    def _measure(self, values: Values, audio: Tensor | None = None) -> Tensor:
        """Add a cost for bends, or curves would ripple with the pitch and not bear transposing."""
        losses = self._loss.per_row(self.play(values) if audio is None else audio)
        for name in CURVE_NAMES[self.synth.filter]:
            if values[name].shape[1] > 2:
                bends = (values[name].diff(n=2).square() + _SLIGHT_BEND**2).sqrt() - _SLIGHT_BEND
                losses = losses + _BEND_WEIGHT * bends.mean(1)
        return losses

    @torch.no_grad()
    def _keep(self, values: Values, losses: Tensor) -> None:
        is_better = losses < self.losses
        self.values = {
            name: torch.where(is_better.reshape(-1, *[1] * (old.ndim - 1)), values[name], old)
            for name, old in self.values.items()
        }
        self.losses = torch.where(is_better, losses, self.losses)

    def _find_limits(self) -> dict[str, tuple[float, float]]:
        """Return the range of each value that descent moves."""
        ranges = {
            "squareness": (_SAW_MARGIN, 1 + _SAW_MARGIN),
            "decay": KNOB_RANGES["decay"],
            "drive": KNOB_RANGES["drive"],
            "loudness": (1e-12, 1e6),
            "cutoff_hz": cutoff_range_hz(self.synth.sample_rate),
            "q": Q_RANGE,
        }
        if self.synth.filter == "biquad":
            ranges["cutoff_hz"] = (_BIQUAD_LOWEST_HZ, HIGHEST_CUTOFF * self.synth.sample_rate)
            ranges["q"] = _BIQUAD_Q_RANGE
            ranges |= dict.fromkeys(("low", "band", "high"), _BIQUAD_MIX_RANGE)
        return {name: (math.log(low), math.log(high)) for name, (low, high) in ranges.items()}

    def _read(self, notes: Sequence[LineNote]) -> Values:
        def column(name: str) -> Tensor:
            return torch.tensor([getattr(note, name) for note in notes], dtype=torch.float64)

        curves = np.stack([stack_curves(note, self.synth, self._length) for note in notes])
        logs = torch.from_numpy(curves).log().unbind(-1)
        values = dict(zip(CURVE_NAMES[self.synth.filter], logs, strict=True))
        if self.synth.filter == "lowpass":
            values["q"] = values["q"][:, :1]
        # Counted from the middle of the note, a change of pitch does not call for one of phase.
        cycles = midi_to_hz(column("midi_pitch")) * self._middles_s()
        drive = column("gain") * column("drive")
        return values | {
            "duration_s": column("duration_s"),
            "cycles_to_middle": cycles,
            "middle_phase": column("phase_cycles") + cycles,
            "squareness": to_squareness(column("shape")),
            "decay": column("decay").log(),
            "drive": drive.log(),
            "loudness": (column("level") * drive).log(),
        }

    def _middles_s(self) -> Tensor:
        return self.lengths.double() / (2 * self.synth.sample_rate)

    def _patch(self, values: Values) -> Patch:
        logs = torch.broadcast_tensors(*(values[name] for name in CURVE_NAMES[self.synth.filter]))
        drive = values["drive"].exp()
        return Patch(
            values["cycles_to_middle"] / self._middles_s(),
            values["duration_s"],
            curves_to_controls(torch.stack(logs, -1).exp(), self.synth.sample_rate).float(),
            shape=(1 + _SAW_MARGIN - values["squareness"].exp()).clamp(0, 1),
            decay=values["decay"].exp(),
            gain=torch.ones_like(drive),  # The filter is linear, so only gain * drive is heard.
            drive=drive,
            level=values["loudness"].exp() / drive,
            phase_cycles=(values["middle_phase"] - values["cycles_to_middle"]) % 1,
        )


def _blur(gradient: Tensor, width_rows: float) -> Tensor:
    if gradient.ndim == 1 or width_rows < 0.2:
        return gradient
    options = {"mode": "constant", "radius": math.ceil(3 * width_rows)}
    return torch.from_numpy(gaussian_filter1d(gradient.numpy(), width_rows, **options))

"""The phaser's default form as a Torch module."""

from collections.abc import Sequence
from typing import Any

import torch

from allpole.models.phaser._settings import Settings
from allpole.models.phaser._stored import PhaserModule, Scale

_FEEDBACK_LIMIT = 1 - 1e-6
_OCTAVES = Scale("log2_", torch.log2, torch.exp2)
_SCALES = {
    "rate_hz": _OCTAVES,
    "sweep_hz": _OCTAVES,
    "phase_cycles": Scale(),
    "feedback": Scale(
        "raw_",
        lambda feedback: (feedback / _FEEDBACK_LIMIT).clamp(-1 + 1e-12, 1 - 1e-12).atanh(),
        lambda raw: _FEEDBACK_LIMIT * raw.tanh(),
    ),
    "loop_highpass_hz": _OCTAVES,
    "loop_delay_samples": Scale(to_setting=lambda raw: raw.clamp(0, 1)),
    "dry_gain": Scale(),
    "loop_gain": Scale(),
    "wet_gain": Scale(),
    "highpass_hz": _OCTAVES,
    "shelf_hz": _OCTAVES,
    "shelf_gain": Scale(),
    "drift_cycles": Scale(),
}


class Phaser(PhaserModule):
    """A chain of swept all-pass stages, with a high-pass in its feedback loop and a tone stage.

    The input passes the tone stage, giving `x`. The chain turns `u = x + feedback * highpass(v)`
    into `v`, and the output is `dry_gain * x + loop_gain * u + wet_gain * v`. For the paper's
    form, see `PaperPhaser`.

    Every keyword can be read and assigned under its own name, and all but `stages` and
    `drift_step_s` are trainable. No training step takes a frequency or the feedback out of range.

    Parameters
    ----------
    sample_rate
        In Hz.
    rate_hz
        The LFO's rate.
    sweep_hz
        The stages' break frequency at evenly spaced points of one LFO cycle, joined by lines that
        are straight in octaves. Two points make a triangle, and one stands still.
    phase_cycles
        Where in that cycle the LFO is at time zero.
    stages
        The number of first-order all-pass stages, up to 24. Each pair makes a notch.
    feedback
        Between -1 and 1.
    loop_highpass_hz
        The corner of the first-order high-pass in the loop.
    loop_delay_samples
        From 0, as in an analogue loop, to 1, as in many digital ones. At another sample rate it
        keeps its time, up to one sample.
    dry_gain, loop_gain, wet_gain
        The mix. Gains are linear, and may be negative.
    highpass_hz
        The corner of the tone stage's first-order high-pass.
    shelf_hz, shelf_gain
        The tone stage's first-order shelves, one or more. Each has a gain of 1 below its corner,
        and `shelf_gain` above: 1 is flat, 0 a low-pass, and -1 an all-pass, which is a short delay.
    drift_cycles, drift_step_s
        How far the LFO runs ahead of a steady one at time zero and after each step, as an analogue
        LFO did while it was recorded. The last value holds. By default the LFO is steady.

    Examples
    --------
    >>> phaser = Phaser(48000, rate_hz=0.4, sweep_hz=(100, 3000), feedback=0.7)
    >>> phaser(torch.zeros(2, 100)).shape
    torch.Size([2, 100])
    """

    form, _layout, _scales = "default", Settings, _SCALES

    def __init__(
        self,
        sample_rate: float,
        *,
        rate_hz: float = 0.5,
        sweep_hz: Sequence[float] = (200.0, 2000.0),
        phase_cycles: float = 0.0,
        stages: int = 4,
        feedback: float = 0.0,
        loop_highpass_hz: float = 100.0,
        loop_delay_samples: float = 0.0,
        dry_gain: float = 0.5,
        loop_gain: float = 0.0,
        wet_gain: float = 0.5,
        highpass_hz: float = 10.0,
        shelf_hz: Sequence[float] = (150.0, 5000.0),
        shelf_gain: Sequence[float] = (1.0, 1.0),
        drift_cycles: Sequence[float] | None = None,
        drift_step_s: float = 2.0,
    ) -> None:
        super().__init__(sample_rate)
        self._store_arguments(locals())

    def _store(self, name: str, value: Any) -> None:
        if name != "drift_step_s" or value is not None:  # A steady LFO's file leaves it out.
            super()._store(name, value)

    def _to_fields(self) -> dict[str, Any]:
        fields = super()._to_fields()
        if self.drift_cycles is None:
            del fields["drift_step_s"]
        return fields

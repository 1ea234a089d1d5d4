"""The phaser's default form."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import allpole
from allpole.models._fields import Fields
from allpole.models.phaser._base import PhaserBase, as_fields, parameter
from allpole.models.phaser._circuit import Loop, interpolate, pole, tone_sections
from allpole.models.phaser._paper import PaperPhaser

_MAX_STAGES = 24
_FEEDBACK_LIMIT = 1 - 1e-6


class Phaser(PhaserBase):
    """A chain of swept all-pass stages, with a high-pass in its feedback loop and a tone stage.

    The input passes the tone stage, giving `x`. The chain turns `u = x + feedback * highpass(v)`
    into `v`, and the output is `dry_gain * x + loop_gain * u + wet_gain * v`. For the paper's
    form, see `PaperPhaser`.

    Every argument can be read back under its own name, and all but `sample_rate`, `stages` and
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

    form = "default"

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
        self._read(
            as_fields(
                rate_hz=rate_hz,
                sweep_hz=sweep_hz,
                phase_cycles=phase_cycles,
                stages=stages,
                feedback=feedback,
                loop_highpass_hz=loop_highpass_hz,
                loop_delay_samples=loop_delay_samples,
                dry_gain=dry_gain,
                loop_gain=loop_gain,
                wet_gain=wet_gain,
                highpass_hz=highpass_hz,
                shelf_hz=shelf_hz,
                shelf_gain=shelf_gain,
                drift_cycles=drift_cycles,
                drift_step_s=drift_step_s,
            )
        )

    def _read(self, fields: Fields) -> None:
        self.stages = fields.integer("stages", least=1, most=_MAX_STAGES)
        self.log2_rate_hz = parameter(math.log2(fields.number("rate_hz", above=0)))
        self.log2_sweep_hz = parameter(np.log2(fields.array("sweep_hz", [None], above=0)))
        self.phase_cycles = parameter(fields.number("phase_cycles"))
        share = fields.number("feedback", above=-1, below=1) / _FEEDBACK_LIMIT
        self.raw_feedback = parameter(math.atanh(np.clip(share, -1 + 1e-12, 1 - 1e-12)))
        self.log2_loop_highpass_hz = parameter(
            math.log2(fields.number("loop_highpass_hz", above=0))
        )
        self.loop_delay_samples = parameter(fields.number("loop_delay_samples", least=0, most=1))
        self.dry_gain = parameter(fields.number("dry_gain"))
        self.loop_gain = parameter(fields.number("loop_gain"))
        self.wet_gain = parameter(fields.number("wet_gain"))
        self.log2_highpass_hz = parameter(math.log2(fields.number("highpass_hz", above=0)))
        self.log2_shelf_hz = parameter(np.log2(fields.array("shelf_hz", [None], above=0)))
        self.shelf_gain = parameter(fields.array("shelf_gain", [len(self.log2_shelf_hz)]))
        drifts = fields.has("drift_cycles")
        self.drift_cycles = parameter(fields.array("drift_cycles", [None])) if drifts else None
        if drifts or fields.has("drift_step_s"):
            self.drift_step_s = fields.number("drift_step_s", above=0)

    @property
    def rate_hz(self) -> Tensor:
        """The LFO's rate."""
        return self.log2_rate_hz.double().exp2()

    @property
    def sweep_hz(self) -> Tensor:
        """The break frequency at evenly spaced points of one LFO cycle."""
        return self.log2_sweep_hz.double().exp2()

    @property
    def feedback(self) -> Tensor:
        """The loop's gain."""
        return _FEEDBACK_LIMIT * self.raw_feedback.double().tanh()

    @property
    def loop_highpass_hz(self) -> Tensor:
        """The corner of the high-pass in the loop."""
        return self.log2_loop_highpass_hz.double().exp2()

    @property
    def highpass_hz(self) -> Tensor:
        """The corner of the tone stage's high-pass."""
        return self.log2_highpass_hz.double().exp2()

    @property
    def shelf_hz(self) -> Tensor:
        """The corners of the tone stage's shelves."""
        return self.log2_shelf_hz.double().exp2()

    def break_hz(self, seconds: Tensor) -> Tensor:
        """Return the stages' break frequency at each of the times."""
        return self._log2_break_hz(seconds.double()).exp2()

    def _log2_break_hz(self, seconds: Tensor) -> Tensor:
        cycles = self.rate_hz * seconds + self.phase_cycles
        if self.drift_cycles is not None:
            steps = (seconds / self.drift_step_s).clamp(0, len(self.drift_cycles) - 1)
            cycles = cycles + interpolate(self.drift_cycles.double(), steps)
        return interpolate(self.log2_sweep_hz.double(), cycles * len(self.log2_sweep_hz))

    def _limited_delay(self) -> Tensor:
        return self.loop_delay_samples.double().clamp(0, 1)

    def _filter(
        self, x: Tensor, samples: Tensor, filters: Any, sample_rate: float
    ) -> tuple[Tensor, Any]:
        corners = torch.cat([self.log2_highpass_hz[None], self.log2_shelf_hz]).double()
        sections = tone_sections(pole(corners, sample_rate), self.shelf_gain)
        *tone_states, loop_state = filters or [None] * (len(corners) + 1)
        for i, (b, a) in enumerate(zip(*sections, strict=True)):
            x, tone_states[i] = allpole.iir(x, b, a, state=tone_states[i], return_state=True)
        loop = Loop(
            pole(self._log2_break_hz(samples / sample_rate), sample_rate),
            pole(self.log2_loop_highpass_hz.double(), sample_rate),
            self.feedback,
            (self._limited_delay() * (sample_rate / self.sample_rate)).clamp(max=1),
            self.stages,
        )
        values, loop_state = loop.run(x, loop_state)
        y = self.dry_gain * x + self.loop_gain * values[..., 0] + self.wet_gain * values[..., -1]
        return y, (*tone_states, loop_state)

    def _to_fields(self) -> dict[str, Any]:
        drift = {"drift_step_s": self.drift_step_s, "drift_cycles": self.drift_cycles}
        return {
            "form": self.form,
            "stages": self.stages,
            "rate_hz": self.rate_hz,
            "phase_cycles": self.phase_cycles,
            "feedback": self.feedback,
            "loop_highpass_hz": self.loop_highpass_hz,
            "loop_delay_samples": self._limited_delay(),
            "dry_gain": self.dry_gain,
            "loop_gain": self.loop_gain,
            "wet_gain": self.wet_gain,
            "highpass_hz": self.highpass_hz,
            "shelf_hz": self.shelf_hz,
            "shelf_gain": self.shelf_gain,
            "sweep_hz": self.sweep_hz,
            **({} if self.drift_cycles is None else drift),
        }

    @classmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Any:
        if fields.choice("form", [cls.form, PaperPhaser.form]) == PaperPhaser.form:
            return PaperPhaser._from_fields(fields, sample_rate)
        model = cls(sample_rate)
        model._read(fields)
        return model

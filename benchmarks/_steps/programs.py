"""Small training programs, each written twice: for the peers, and for allpole's own filters.

The two versions share their network, weights, batch and all else around the filter. `filters` is a
namespace with the peers' functions, their drop-ins, or allpole's own.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from allpole import design

FEATURES, CHANNELS = 80, 64


class Program(nn.Module):
    """A network that turns frames of features into controls, and a batch to train it on."""

    label: str
    batch: int
    samples: int
    hop: int
    sample_rate: int
    control_count: int

    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(
            nn.Conv1d(FEATURES, CHANNELS, 3, padding=1, padding_mode="replicate"),
            nn.GELU(),
            nn.Conv1d(CHANNELS, CHANNELS, 3, padding=1, padding_mode="replicate"),
            nn.GELU(),
            nn.Conv1d(CHANNELS, self.control_count, 1),
        )
        # Like those of real sound, the features move over tens of milliseconds.
        knots = torch.randn(self.batch, FEATURES, 2 + 20 * self.samples // self.sample_rate)
        frames = math.ceil(self.samples / self.hop) + 1
        self.features = 3 * interpolate(knots, frames, mode="linear", align_corners=True)
        self.noise, self.target = 0.1 * torch.randn(2, self.batch, self.samples)
        self.seconds = torch.arange(self.samples) / self.sample_rate

    def upsampled(self, frames: Tensor) -> Tensor:
        """`(batch, channels, frames)` becomes `(batch, channels, samples)`."""
        size = (frames.shape[-1] - 1) * self.hop + 1
        return interpolate(frames, size, mode="linear", align_corners=True)[..., : self.samples]

    def sawtooth(self, lowest_hz: float, highest_hz: float) -> Tensor:
        pitch_hz = torch.linspace(lowest_hz, highest_hz, self.batch)[:, None]
        return 2 * (pitch_hz * self.seconds % 1) - 1

    def with_peers(self, filters: Any) -> Tensor:
        raise NotImplementedError

    def with_allpole(self, filters: Any) -> Tensor:
        raise NotImplementedError


class Vocoder(Program):
    """A buzz and a hiss through a vocal tract. Its rows are designed once a frame on both sides."""

    label = "LPC vocoder, 8 x 48,000, order 22"
    batch, samples, hop, sample_rate, control_count = 8, 48_000, 240, 24_000, 2 + 22

    def __init__(self) -> None:
        super().__init__()
        self.sources = torch.stack([0.1 * self.sawtooth(90, 260), self.noise], 1)

    def excitation_and_reflection(self) -> tuple[Tensor, Tensor]:
        log_gains, raw = self.network(self.features).split([2, 22], 1)
        return (self.upsampled(log_gains.exp()) * self.sources).sum(1), raw.tanh()

    def with_peers(self, filters: Any) -> Tensor:
        x, reflection = self.excitation_and_reflection()
        a, *rest = reflection.split(1, 1)
        for k in rest:
            a = torch.cat([a + k * a.flip(1), k], 1)
        return filters.sample_wise_lpc(x, self.upsampled(a).mT)

    def with_allpole(self, filters: Any) -> Tensor:
        x, reflection = self.excitation_and_reflection()
        return filters.forward(x, design.reflection_to_direct(reflection.mT), hop=self.hop)


class Strip(Program):
    """Six peaking bands, which the network moves, and then a compressor on the RMS level."""

    label = "equaliser that moves, and compressor, 4 x 88,200, six bands"
    batch, samples, hop, sample_rate, control_count = 4, 88_200, 256, 44_100, 3 * 6 + 5
    expander = -120.0, 0.5  # torchcomp always has one. This one never opens.

    def __init__(self) -> None:
        super().__init__()
        swell = 1.2 + torch.sin(2 * math.pi * 3 * self.seconds)
        self.dry = swell * (0.1 * self.sawtooth(110, 330) + self.noise)
        self.centres_hz = torch.tensor([200.0, 450, 1000, 2200, 4800, 9000])[:, None]

    def bands(self, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return hertz, Q and decibels, each `(batch, 6, rows)`."""
        octaves, width, gain = raw.tanh().chunk(3, 1)
        return self.centres_hz * 2**octaves, 2 ** (2 * width), 12 * gain

    def controls(self) -> tuple[Tensor, list[Tensor]]:
        """Return the bands' raw frames, and the compressor's settings for each clip."""
        raw, rest = self.network(self.features).split([18, 5], 1)
        threshold, ratio, *times = rest.mean(-1).sigmoid().unbind(1)
        longest_ms = 20, 20, 200  # Of the level's average, the attack and the release.
        coefficients = [
            -torch.expm1(-2200 / (self.sample_rate * ms * share))
            for ms, share in zip(longest_ms, times, strict=True)
        ]
        return raw, [-40 * threshold, 1 + 7 * ratio, *coefficients]

    def peaking(self, hz: Tensor, q: Tensor, gain_db: Tensor) -> tuple[Tensor, Tensor]:
        """The cookbook's formula by hand."""
        angle, amplitude = hz * (2 * math.pi / self.sample_rate), 10 ** (gain_db / 40)
        alpha, middle = angle.sin() / (2 * q), -2 * angle.cos()
        wide, narrow = alpha * amplitude, alpha / amplitude
        a0 = 1 + narrow
        middle = middle / a0
        b = torch.stack([(1 + wide) / a0, middle, (1 - wide) / a0], -1)
        return b, torch.stack([middle, (1 - narrow) / a0], -1)

    def equalise_with_peers(self, filters: Any, raw: Tensor) -> Tensor:
        x = self.dry
        for band in zip(*(each.unbind(1) for each in self.bands(raw)), strict=True):
            b, a = self.peaking(*self.upsampled(torch.stack(band, 1)).unbind(1))
            x = filters.sample_wise_lpc(moving_zeros(x, b), a)
        return x

    def equalise_with_allpole(self, filters: Any, raw: Tensor) -> Tensor:
        hz, q, gain_db = (each.transpose(0, 1) for each in self.bands(raw))
        b, a = design.biquad("peaking", hz, q=q, gain_db=gain_db, sample_rate=self.sample_rate)
        return filters.sections(self.dry, b, a, hop=self.hop)

    def with_peers(self, filters: Any) -> Tensor:
        raw, (threshold_db, ratio, average, attack, release) = self.controls()
        x = self.equalise_with_peers(filters, raw)
        level = (filters.avg(x.square(), average) + 1e-8).sqrt()
        return x * filters.compexp_gain(level, threshold_db, ratio, *self.expander, attack, release)

    def with_allpole(self, filters: Any) -> Tensor:
        raw, (threshold_db, ratio, average, attack, release) = self.controls()
        x = self.equalise_with_allpole(filters, raw)
        average = average[:, None, None]
        power = filters.iir(x.square(), average, average - 1) + 1e-8
        excess = (power.log() - threshold_db[:, None] * (math.log(10) / 10)).relu()
        gain = (excess * ((1 / ratio - 1) / 2)[:, None]).exp()
        return x * filters.smooth(gain, attack, release)


class FixedStrip(Strip):
    """The same, with one setting of the bands for each clip, so that `hop` saves nothing."""

    label = "fixed equaliser and compressor, 4 x 88,200, six bands"

    def equalise_with_peers(self, filters: Any, raw: Tensor) -> Tensor:
        x = self.dry
        b, a = self.peaking(*(each[..., 0] for each in self.bands(raw.mean(-1, keepdim=True))))
        for taps, poles in zip(b.unbind(1), pad(a, (1, 0), value=1).unbind(1), strict=True):
            x = filters.lfilter(x, poles, taps, clamp=False)
        return x

    def equalise_with_allpole(self, filters: Any, raw: Tensor) -> Tensor:
        return super().equalise_with_allpole(filters, raw.mean(-1, keepdim=True))


class AcidSynth(Program):
    """A decaying sawtooth and square, a resonant low-pass that sweeps, and distortion."""

    label = "acid synth, 34 x 6,000"
    batch, samples, hop, sample_rate, control_count = 34, 6000, 32, 48_000, 2 + 3

    def __init__(self) -> None:
        super().__init__()
        self.saw = self.sawtooth(40, 240)

    def source_and_controls(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the oscillators' mix, the drive, and frames of the cutoff in hertz and of Q."""
        moving, held = self.network(self.features).sigmoid().split([2, 3], 1)
        shape, decay, drive = held.mean(-1, keepdim=True).unbind(1)
        x = torch.lerp(self.saw, self.saw.sign(), shape) * (-20 * decay * self.seconds).exp()
        cutoff, resonance = moving.unbind(1)
        return x, 2 * drive, torch.stack([100 * 80**cutoff, 0.7 + 7 * resonance], 1)

    def with_peers(self, filters: Any) -> Tensor:
        x, drive, frames = self.source_and_controls()
        hz, q = self.upsampled(frames).unbind(1)
        angle = hz * (2 * math.pi / self.sample_rate)
        alpha, cosine = angle.sin() / (2 * q), angle.cos()
        a0 = 1 + alpha
        b1 = (1 - cosine) / a0
        b0 = b1 / 2
        b, a = torch.stack([b0, b1, b0], -1), torch.stack([-2 * cosine / a0, (1 - alpha) / a0], -1)
        return (drive * filters.sample_wise_lpc(moving_zeros(x, b), a)).tanh()

    def with_allpole(self, filters: Any) -> Tensor:
        x, drive, frames = self.source_and_controls()
        hz, q = frames.unbind(1)
        b, a = design.biquad("lowpass", hz, q=q, sample_rate=self.sample_rate)
        return (drive * filters.iir(x, b, a, hop=self.hop)).tanh()


def moving_zeros(x: Tensor, b: Tensor) -> Tensor:
    """A biquad's numerator with a row for each sample, which torchlpc leaves to its user."""
    padded, (b0, b1, b2) = pad(x, (2, 0)), b.unbind(-1)
    return b0 * x + b1 * padded[:, 1:-1] + b2 * padded[:, :-2]


PROGRAMS = Vocoder, Strip, FixedStrip, AcidSynth

"""The acid synth's filters, other than the kernel itself."""

import math

import torch
from torch import Tensor

from allpole import design
from allpole._core.operands import rows_at
from allpole._core.timing import Timing

_LSTM_UNITS = 64


def mixed_biquad(a: Tensor, mix: Tensor) -> Tensor:
    """Return `(..., 5)` rows, `b` then `a`, that mix low-, band- and high-pass over the poles `a`.

    Every stable biquad is one such mix. The low and high gains are those at 0 Hz and at Nyquist,
    so they keep their meaning while the poles move, as raw taps do not.
    """
    a1, a2 = a.unbind(-1)
    low, band, high = mix.unbind(-1)
    low, band, high = low * (1 + a1 + a2) / 4, band * (1 - a2) / 2, high * (1 - a1 + a2) / 4
    return torch.stack([low + high + band, 2 * (low - high), low + high - band, a1, a2], -1)


def unmix_biquad(rows: Tensor, sample_rate: float) -> Tensor:
    """Return the cutoff in hertz, the Q, and the low, band and high gains of stable rows."""
    b0, b1, b2, a1, a2 = rows.unbind(-1)
    at_zero, at_nyquist = 1 + a1 + a2, 1 - a1 + a2
    cutoff_hz = torch.atan2(at_zero.sqrt(), at_nyquist.sqrt()) * (sample_rate / math.pi)
    q = (at_zero * at_nyquist).sqrt() / (2 * (1 - a2))
    mix = (b0 + b1 + b2) / at_zero, (b0 - b2) / (1 - a2), (b0 - b1 + b2) / at_nyquist
    return torch.stack([cutoff_hz, q, *mix], -1)


def lowpass(controls: Tensor, sample_rate: float) -> tuple[Tensor, Tensor]:
    """Return the cookbook's `b` and `a` for rows that start with a cutoff in hertz and a Q."""
    return design.biquad("lowpass", controls[..., 0], q=controls[..., 1], sample_rate=sample_rate)


class LSTMFilter(torch.nn.Module):
    """The paper's learned baseline: an LSTM that adds a correction to each sample."""

    def __init__(self) -> None:
        super().__init__()
        self.lstm = torch.nn.LSTM(3, _LSTM_UNITS, batch_first=True)
        self.output = torch.nn.Linear(_LSTM_UNITS, 1)

    def forward(self, x: Tensor, conditions: Tensor, hop: int) -> Tensor:
        """Filter `(..., T)` audio under `(..., rows, 2)` conditions, which it needs per sample."""
        positions = torch.arange(x.shape[-1], device=x.device)
        conditions = rows_at(conditions, positions, Timing(hop, linear=hop > 1))
        inputs = torch.stack(torch.broadcast_tensors(x, *conditions.unbind(-1)), -1)
        if not inputs.numel():
            return inputs[..., 0]
        hidden, _ = self.lstm(inputs.reshape(-1, *inputs.shape[-2:]).to(self.output.weight.dtype))
        return x + self.output(hidden).reshape(inputs.shape[:-1])

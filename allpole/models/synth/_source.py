"""What feeds the acid synth's filter: the oscillator and the decay envelope."""

import math

import torch
from torch import Tensor

from allpole._core.devices import send
from allpole.models.synth._pitch import Glide

_PHASE_BLOCK = 64
_SHARPNESS_HZ = 12000.0


def phase_angles(
    cycles_per_sample: Tensor,
    first_cycles: Tensor,
    length: int,
    dtype: torch.dtype,
    device: torch.device | None = None,
) -> Tensor:
    """Return `(..., length)` phases in radians, below `4 pi`, that never drift.

    Whole cycles are dropped in float64, but only from each block's start and from the offsets
    within one block. The work at sample rate is then a single addition in `dtype`, on `device`.
    """
    steps = torch.arange(_PHASE_BLOCK, dtype=torch.float64, device=first_cycles.device)
    blocks = torch.arange(0, length, _PHASE_BLOCK, dtype=torch.float64, device=steps.device)
    starts = 2 * math.pi * ((first_cycles[..., None] + cycles_per_sample[..., None] * blocks) % 1)
    offsets = 2 * math.pi * ((cycles_per_sample[..., None] * steps) % 1)
    starts, offsets = (send(part, device or steps.device, dtype) for part in (starts, offsets))
    return (starts[..., None] + offsets[..., None, :]).flatten(-2)[..., :length]


def glide_angles(glide: Glide, frequency_hz: Tensor, length: int, sample_rate: float) -> Tensor:
    """Return the `(..., length)` phases in radians that a glide adds, in float64."""
    device = frequency_hz.device
    glide = Glide(*(send(value, device, torch.float64)[..., None] for value in glide))
    seconds = torch.arange(length, dtype=torch.float64, device=device) / sample_rate
    steps = (2 ** (glide.at(torch, seconds) / 12) - 1) * (frequency_hz[..., None] / sample_rate)
    return 2 * math.pi * ((steps.cumsum(-1) - steps) % 1)


def oscillator(angles: Tensor, frequency_hz: Tensor, shape: Tensor, gain: Tensor) -> Tensor:
    """Return a wave between a square (`shape` 0) and a saw (1), with softer edges when higher."""
    sharpness = (math.pi * _SHARPNESS_HZ) / (frequency_hz * torch.log10(frequency_hz))
    sharpness = send(sharpness, angles.device, angles.dtype)
    # This is tanh(x / 2) / 2, in a tenth of the time.
    square = torch.sigmoid(sharpness[..., None] * torch.sin(angles)) - 0.5
    height = gain * (2 - shape)
    return square * torch.addcmul(height[..., None], (height * shape)[..., None], torch.cos(angles))


def envelope(duration_samples: Tensor, decay: Tensor, length: int) -> Tensor:
    """Return `(1 - n / duration_samples) ** decay` until the note ends, and zero from then on."""
    positions = torch.arange(length, dtype=decay.dtype, device=decay.device)
    duration = send(duration_samples, decay.device, decay.dtype)[..., None]
    tiny = torch.finfo(decay.dtype).eps
    remaining = (duration - positions) / duration.clamp(min=tiny)
    gate = remaining.detach().clamp(min=0).sign()
    # Unlike `pow`, this costs one product to differentiate, and has no NaN gradient at zero.
    return torch.exp(decay[..., None] * remaining.clamp(min=tiny).log()) * gate

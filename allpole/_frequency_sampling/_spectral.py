"""The Torch arithmetic of `frequency_sampling`, whose arguments have been checked."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from allpole._core.operands import rows_at
from allpole.protocol import Timing

# Up to this many coefficients, a product with their Fourier basis beats an FFT of each row.
_MOST_TAPS_FOR_PRODUCT = 32
# Frames go through in groups of this many FFT samples. Larger arrays cost a CPU more in page
# faults than in arithmetic.
_CPU_GROUP_SAMPLES = 2**20


def run(
    x: Tensor,
    b: Tensor,
    a: Tensor,
    timing: Timing,
    window: int | None,
    frame_hop: int | None,
    fft_size: int,
) -> Tensor:
    """Filter in frames, or else as a whole. The arrays are shaped as in the backend protocol."""
    length = x.shape[-1]
    if 0 in (*x.shape, *b.shape[:-1], *a.shape[:-1]):
        # FFTs refuse empty input. The sums give the result its batch axes and its graph.
        return x + (b.sum((-2, -1)) + a.sum((-2, -1)))[..., None]
    if window is None or frame_hop is None:
        return _filter_frames(x[..., None, :], b, a, fft_size)[..., 0, :length]

    centres = torch.arange(0, length - 1 + frame_hop, frame_hop, device=x.device)
    group = _frames_per_group(x, b, a, len(centres), fft_size)
    groups = -(-len(centres) // group)
    lead, span = window // 2, (group - 1) * frame_hop + window
    padded_length = (groups - 1) * group * frame_hop + span
    hann = torch.hann_window(window, dtype=x.real.dtype, device=x.device)
    # Dividing by the windows' sum makes the frames add up to x, at its ends and for any hop.
    coverage = _overlap_add(hann.expand(len(centres), -1), frame_hop, padded_length)
    padded = pad(x / coverage[lead : lead + length], (lead, padded_length - lead - length))

    pieces = []
    segments = padded.unfold(-1, span, group * frame_hop).unbind(-2)
    b_groups, a_groups = (
        [rows] * groups if rows.shape[-2] == 1 else rows_at(rows, centres, timing).split(group, -2)
        for rows in (b, a)
    )
    for segment, own, b_rows, a_rows in zip(
        segments, centres.split(group), b_groups, a_groups, strict=True
    ):
        frames = segment.unfold(-1, window, frame_hop)[..., : len(own), :] * hann
        filtered = _filter_frames(frames, b_rows, a_rows, fft_size)
        pieces.append(_overlap_add(filtered, frame_hop, span + fft_size - window))
    y = _overlap_add(torch.stack(pieces, -2), group * frame_hop, padded_length + fft_size - window)
    return y[..., lead : lead + length]


def _frames_per_group(x: Tensor, b: Tensor, a: Tensor, frames: int, fft_size: int) -> int:
    if x.device.type != "cpu":
        return frames
    signals = torch.broadcast_shapes(x.shape[:-1], b.shape[:-2], a.shape[:-2]).numel()
    return min(max(_CPU_GROUP_SAMPLES // (signals * fft_size), 1), frames)


def _filter_frames(frames: Tensor, b: Tensor, a: Tensor, fft_size: int) -> Tensor:
    response = _spectrum(b, fft_size)
    if a.shape[-1]:
        # Multiplying by the reciprocal has a much cheaper backward pass than dividing.
        response = response * _spectrum(pad(a, (1, 0), value=1), fft_size).reciprocal()
    else:
        response = response + a.sum(-1, keepdim=True)  # Adds nothing but the batch axes of a.
    if frames.is_complex():
        return torch.fft.ifft(torch.fft.fft(frames, fft_size) * response)
    return torch.fft.irfft(torch.fft.rfft(frames, fft_size) * response, fft_size)


def _spectrum(polynomial: Tensor, fft_size: int) -> Tensor:
    taps = polynomial.shape[-1]
    if taps == 1:
        return polynomial
    if polynomial.is_complex():
        return torch.fft.fft(polynomial, fft_size)
    if taps > _MOST_TAPS_FOR_PRODUCT or polynomial.shape[:-1].numel() <= taps:
        return torch.fft.rfft(polynomial, fft_size)
    impulses = torch.eye(taps, dtype=polynomial.dtype, device=polynomial.device)
    basis = torch.view_as_real(torch.fft.rfft(impulses, fft_size)).flatten(1)
    with torch.autocast(polynomial.device.type, enabled=False):
        return torch.view_as_complex((polynomial @ basis).unflatten(-1, (-1, 2)))


def _overlap_add(frames: Tensor, step: int, length: int) -> Tensor:
    starts = step * torch.arange(frames.shape[-2], device=frames.device)
    positions = starts[:, None] + torch.arange(frames.shape[-1], device=frames.device)
    samples = frames.flatten(-2)
    total = samples.new_zeros((*samples.shape[:-1], length))
    return total.scatter_add(-1, positions.flatten().expand_as(samples), samples)

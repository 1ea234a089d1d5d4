"""Products with a sparse band, in which `c[n, j]` meets the sample `lags[n, j]` back."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def multiply(c: Tensor, line: Tensor, lags: Tensor) -> Tensor:
    return (c * _read(line, lags)).sum(-1)


def spread(c: Tensor, line: Tensor, lags: Tensor) -> Tensor:
    """The conjugate transpose of `multiply`."""
    shares, padded = (c.conj() * line[..., None]).flatten(-2), pad(torch.zeros_like(line), (1, 0))
    return padded.scatter_add(-1, _places(line, lags), shares)[..., 1:].contiguous()


def correlate(grad: Tensor, line: Tensor, lags: Tensor) -> Tensor:
    return grad[..., None] * _read(line, lags).conj()


def _read(line: Tensor, lags: Tensor) -> Tensor:
    return pad(line, (1, 0)).gather(-1, _places(line, lags)).unflatten(-1, lags.shape[-2:])


def _places(line: Tensor, lags: Tensor) -> Tensor:
    """Index the line with a zero in front of it, which stands for all earlier samples."""
    now = torch.arange(1, line.shape[-1] + 1, device=line.device)[:, None]
    return (now - lags.real.long()).clamp(min=0).flatten(-2).expand(*line.shape[:-1], -1)

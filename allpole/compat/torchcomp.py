"""The functions of torchcomp 0.2, with its signatures and results.

Signals are `(B, T)` tensors. Each other argument is a number, or a tensor of shape `(B,)`. Levels
are in decibels, and `at`, `rt` and `avg_coef` are coefficients, as `ms2coef` gives them.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from allpole import design
from allpole._dispatch import view_on_host
from allpole._filters import iir, smooth
from allpole.compat._errors import AxisError, RangeError, TensorError
from allpole.compat._tensors import check_tensor, like

__all__ = [
    "amp2db",
    "avg",
    "coef2ms",
    "compexp_gain",
    "compressor_core",
    "db2amp",
    "limiter_gain",
    "ms2coef",
]

_NEPERS_PER_DB = math.log(10) / 20
_BELOW_ONE = (lambda v: (v > 0) & (v < 1)), "above 0 and below 1"
_RANGES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "at": _BELOW_ONE,
    "rt": _BELOW_ONE,
    "exp_ratio": _BELOW_ONE,
    "avg_coef": (lambda v: (v > 0) & (v <= 1), "above 0 and at most 1"),
    "comp_ratio": (lambda v: v > 1, "above 1"),
    "threshold": (lambda v: v <= 0, "at most 0 dB"),
    "x_rms": (lambda v: v.min(initial=0) >= 0, "a level, 0 or more"),
}


def amp2db(x: Tensor) -> Tensor:
    """Convert amplitudes, in a tensor of any shape, to decibels."""
    return 20 * torch.as_tensor(x).log10()


def db2amp(x: Any) -> Any:
    """Convert decibels, in a tensor, an array or a number, to an amplitude."""
    return 10 ** (x / 20)


def ms2coef(ms: Tensor, sr: int) -> Tensor:
    """Convert 10% to 90% rise times in milliseconds, of any shape, to coefficients at `sr` Hz."""
    return design.time_to_coefficient(torch.as_tensor(ms) * (sr / 1000), sample_rate=1)


def coef2ms(coef: Tensor, sr: int) -> Tensor:
    """Convert coefficients of any shape to milliseconds at `sr` Hz: the inverse of `ms2coef`."""
    return design.coefficient_to_time(torch.as_tensor(coef) / 1, sample_rate=1) * (1000 / sr)


def avg(rms: Tensor, avg_coef: Any) -> Tensor:
    """Return the running average `y[n] = avg_coef * rms[n] + (1 - avg_coef) * y[n-1]`.

    `rms` and the result are `(B, T)`. `avg_coef` is a number or `(B,)`, as from `ms2coef`.
    """
    c = _for_each_row(rms, avg_coef=avg_coef)[0][:, None, None]
    return iir(rms, c, c - 1)


def compressor_core(x: Tensor, zi: Tensor, at: Tensor, rt: Tensor) -> Tensor:
    """Smooth a gain from the value `zi`, with `at` while it falls and `rt` while it rises.

    `x` and the result are `(B, T)`. The others are `(B,)`, with `at` and `rt` as from `ms2coef`.
    """
    zi, at, rt = _for_each_row(x, zi=zi, attack=at, release=rt)
    return smooth(x, at, rt, state=zi[:, None])


def compexp_gain(
    x_rms: Tensor,
    comp_thresh: Any,
    comp_ratio: Any,
    exp_thresh: Any,
    exp_ratio: Any,
    at: Any,
    rt: Any,
) -> Tensor:
    """Return the smoothed linear gain of a compressor and an expander, for the levels `x_rms`.

    The compressor acts above `comp_thresh`, with a ratio above 1. The expander acts below
    `exp_thresh`, with a ratio between 0 and 1. Silence counts as the type's smallest level.

    `x_rms` and the result are `(B, T)`, and linear. The others are numbers or `(B,)`. Thresholds
    are in dB, and `at` and `rt` are the coefficients of the attack and the release, from `ms2coef`.
    """
    curve = {"comp_thresh": comp_thresh, "comp_ratio": comp_ratio}
    comp_thresh, comp_ratio, exp_thresh, exp_ratio, at, rt = _for_each_row(
        x_rms, **curve, exp_thresh=exp_thresh, exp_ratio=exp_ratio, at=at, rt=rt
    )
    _check_range("x_rms", x_rms)
    x_rms = like(x_rms, x_rms)
    tiny = torch.finfo(x_rms.dtype).tiny
    level = torch.threshold(x_rms, tiny, tiny).log()

    def reduction(threshold_db: Tensor, ratio: Tensor) -> Tensor:
        return (level - _NEPERS_PER_DB * threshold_db[:, None]) * (1 - 1 / ratio[:, None])

    # The largest of both and zero. Torch differentiates `relu` much sooner than `maximum`.
    compressed = reduction(comp_thresh, comp_ratio).relu_()
    largest = compressed + (reduction(exp_thresh, exp_ratio) - compressed).relu_()
    return smooth(largest.neg_().exp_(), at, rt)


def limiter_gain(x: Tensor, threshold: Any, at: Any, rt: Any) -> Tensor:
    """Return the linear gain that holds the peaks of the audio `x` to `threshold`.

    The peak detector and the gain's smoother share the two coefficients.

    `x` and the result are `(B, T)`. The others are numbers or `(B,)`. The threshold is in dB, and
    `at` and `rt` are the coefficients of the attack and the release, from `ms2coef`.
    """
    threshold, at, rt = _for_each_row(x, threshold=threshold, at=at, rt=rt)
    peak = smooth(x.abs(), rt, at, state=at.new_zeros(1))
    limit = db2amp(threshold)[:, None]
    return smooth(limit / (limit + (peak - limit).relu()), at, rt)


def _for_each_row(signal: Tensor, **values: Any) -> list[Tensor]:
    """Check a signal, and return each value with the shape `(B,)`."""
    if check_tensor("the signal", signal).ndim != 2:
        raise AxisError(f"the signal has shape {tuple(signal.shape)}; expected (B, T)")
    tensors = []
    for name, value in values.items():
        tensor = like(value, signal)
        if tensor.ndim > 1 or tensor.numel() not in (1, signal.shape[0]):
            raise TensorError(
                f"{name} has shape {tuple(tensor.shape)}; expected one number, or "
                f"{signal.shape[0]}: one for each row of the signal"
            )
        if name in _RANGES:
            _check_range(name, tensor)
        tensors.append(tensor.expand(signal.shape[0]))
    return tensors


def _check_range(name: str, tensor: Tensor) -> None:
    """Values on a GPU, or in a traced graph, are not read."""
    is_inside, expected = _RANGES[name]
    values = view_on_host(tensor)
    if values is not None and not is_inside(values).all():
        raise RangeError(f"{name} is out of range; each value must be {expected}")

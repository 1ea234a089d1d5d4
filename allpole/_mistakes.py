"""Warnings for calls that are legal, but seldom meant.

They come from shapes, or from values that are already on the host, and never from a traced graph.
Each has a fixed text, so Python shows it once for each line that makes the mistake.
"""

import sys
import warnings
from typing import Any

import numpy as np

from allpole._dispatch import is_eager, view_on_host
from allpole._errors import AllpoleWarning
from allpole.protocol import Array

_SHORT_SAMPLES = 1024
MOST_QUIET_ROWS = _SHORT_SAMPLES - 1  # No shape of `x` with so few rows draws a warning.
_MOST_CHANNELS = 8
_UNIT_RADIUS = 1 + 1e-9
# The modules that stand between a user's call and these checks.
_PUBLIC_CALLS = tuple(
    f"allpole.{name}"
    for name in (
        "_core",
        "_filters",
        "_frequency_sampling",
        "_mistakes",
        "_repeats",
        "_stability",
        "design",
    )
)


def warn(message: str) -> None:
    """Warn at the line that called into allpole."""
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and _is_in(frame, ("allpole", "torch")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AllpoleWarning, stacklevel=level)


def check_filter_call(library: str, x: Array, b: Array, a: Array, *, streams: bool) -> None:
    """Look over the checked arguments of a linear filter. `streams`: the call carries a state."""
    if library == "torch" and not is_eager():
        return
    is_short = x.shape[-1] < _SHORT_SAMPLES
    if is_short and streams:
        return
    if is_short and _has_channels_last(x):
        # Coefficients for each row or each sample show that the shape is meant.
        shared = all(c is None or c.shape[-3:-1] == (1, 1) for c in (b, a))
        if shared and _is_users_call():
            _warn_of_channels_last()
    if reads_coefficients(library, x, a, streams=streams):
        check_leading_one(a, has_zeros=b is not None and b.shape[-1] > 1)


def reads_coefficients(library: str, x: Array, a: Array, *, streams: bool) -> bool:
    """Tell whether a call's `a` is checked. Reading a tensor would slow a short block down."""
    if a is None or a.shape[-1] == 0:
        return False
    return x.shape[-1] >= _SHORT_SAMPLES or not (
        streams or (library == "torch" and a.shape[-2] > 1)
    )


def check_effect_call(x: Array) -> None:
    """Look over the audio of an effect that is called without a state."""
    if (isinstance(x, np.ndarray) or is_eager()) and _has_channels_last(x):
        _warn_of_channels_last()


def check_leading_one(a: Array, *, has_zeros: bool = False) -> None:
    """Warn if all rows of `a` start with 1, and that makes the first row unstable."""
    a = view_on_host(a)
    if a is None or not a.size or a.item(0) != 1 or not _is_users_call():
        return
    row = a[(0,) * (a.ndim - 1)]
    if not ((a[..., 0] == 1).all() and np.isfinite(row).all()):
        return
    # SciPy's FIR filters have the denominator [1], which here is a pole on the unit circle.
    if (has_zeros and row.size == 1) or abs(np.roots(np.append(1, row))).max() > _UNIT_RADIUS:
        warn(
            "a starts with 1, which makes this filter unstable. allpole leaves out SciPy's "
            "leading 1: pass a[..., 1:], or call allpole.compat.lfilter(b, a, x)."
        )


def check_smooth_call(library: str, x: Array, times: tuple[Any, ...], *, streams: bool) -> None:
    """Look over the arguments of `smooth`. `times` are its attack and release, as given."""
    if library == "torch" and not is_eager():
        return
    length = x.shape[-1]
    if (streams and length < _SHORT_SAMPLES) or not _is_users_call():
        return
    is_one_row = x.shape[-2:-1] in ((), (1,))
    if (
        length >= _MOST_CHANNELS
        and is_one_row
        and any(np.shape(c)[-1:] == (length,) for c in times)
    ):
        warn(
            "attack or release has a value for each sample, but smooth takes one for each batch "
            "row, so the result has T rows of T samples. For a coefficient c that varies in time, "
            "call allpole.forward(c * x, (c - 1)[..., None])."
        )
    elif _has_channels_last(x) and not any(np.ndim(c) for c in times):
        _warn_of_channels_last()
    if any(c is not None and ((c < 0) | (c > 1)).any() for c in map(view_on_host, times)):
        warn(
            "attack or release is outside 0 to 1, where smooth overshoots or diverges. They are "
            "coefficients, not milliseconds: convert seconds with "
            "allpole.design.time_to_coefficient."
        )


def _has_channels_last(x: Array) -> bool:
    return x.ndim > 1 and 0 < x.shape[-1] <= _MOST_CHANNELS and x.shape[-2] >= _SHORT_SAMPLES


def _warn_of_channels_last() -> None:
    warn(
        "x has many rows of very few samples, as soundfile.read gives audio, but time comes last "
        "in allpole, so this filters across the channels. Pass x.T, shaped (channels, T)."
    )


def _is_users_call() -> bool:
    """Tell a user's call from one that a model, a fit or a drop-in makes on purpose."""
    frame: Any = sys._getframe(1)
    while _is_in(frame, _PUBLIC_CALLS):
        frame = frame.f_back
    return not _is_in(frame, ("allpole",))


def _is_in(frame: Any, packages: tuple[str, ...]) -> bool:
    module = frame.f_globals.get("__name__", "") if frame is not None else ""
    return any(module == name or module.startswith(f"{name}.") for name in packages)

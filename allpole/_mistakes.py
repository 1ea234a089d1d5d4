"""Warnings for calls that are legal, but seldom meant.

They come from shapes, or from values that are already on the host, and never from a traced graph.
Each has a fixed text, so Python shows it once for each line that makes the mistake.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from types import FrameType

import numpy as np

from allpole._core.signature import Shape, Signature
from allpole._dispatch import is_eager, view_on_host
from allpole._errors import AllpoleWarning
from allpole.protocol import Array

_SHORT_SAMPLES = 1024
_MOST_CHANNELS = 8
_UNIT_RADIUS = 1 + 1e-9
# The modules that stand between a user's call and these checks.
_PUBLIC_CALLS = tuple(
    f"allpole.{name}"
    for name in (
        "_calls",
        "_core",
        "_delays",
        "_filters",
        "_frequency_sampling",
        "_mistakes",
        "_stability",
        "design",
    )
)
_CHANNELS_LAST = (
    "x has many rows of very few samples, as soundfile.read gives audio, but time comes last "
    "in allpole, so this filters across the channels. Pass x.T, shaped (channels, T)."
)
_A_ROW_FOR_EACH_SAMPLE = (
    "attack or release has a value for each sample, but smooth takes one for each batch "
    "row, so the result has T rows of T samples. For a coefficient c that varies in time, "
    "call allpole.forward(c * x, (c - 1)[..., None])."
)

Watcher = Callable[[Array, Array], None]
"""Looks at the `b` and `a` of one call."""


def warn(message: str) -> None:
    """Warn at the line that called into allpole."""
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and _is_in(frame, ("allpole", "torch")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AllpoleWarning, stacklevel=level)


def watchers_for(
    library: str, signature: Signature, given: Sequence[Shape | None], streams: bool
) -> list[Watcher]:
    """Choose what to look for in calls like this. `streams`: they take or return a state."""
    x, b, a = signature.x, signature.b, signature.a
    is_short = x[-1] < _SHORT_SAMPLES
    if (is_short and streams) or signature.filter == "transposed":
        return []
    watchers: list[Watcher] = []
    if signature.filter == "smooth":
        x, *times = (shape or () for shape in given[:3])
        is_one_row = x[-1] >= _MOST_CHANNELS and x[-2:-1] in ((), (1,))
        if is_one_row and any(shape[-2:-1] == x[-1:] for shape in times):
            watchers.append(partial(_warn_user, _A_ROW_FOR_EACH_SAMPLE))
        elif _has_channels_last(x) and all(len(shape) == 1 for shape in times):
            watchers.append(partial(_warn_user, _CHANNELS_LAST))
        return [*watchers, _check_times]
    # Coefficients for each row or each sample show that the shape is meant.
    if _has_channels_last(x) and all(
        not c or c[-3:-1] == (1, 1) for c in (b, a, signature.samples)
    ):
        watchers.append(partial(_warn_user, _CHANNELS_LAST))
    # Reading a tensor would slow a short block down.
    if a and a[-1] and not (is_short and library == "torch" and a[-2] > 1):
        has_zeros = b is not None and b[-1] > 1
        if library == "numpy" and all(a):  # One number settles nearly every call.
            watchers.append(
                lambda _, a: check_leading_one(a, has_zeros) if a.item(0) == 1 else None
            )
        else:
            watchers.append(lambda _, a: check_leading_one(a, has_zeros))
    return watchers


def check_effect_call(x: Array) -> None:
    """Look over the audio of an effect that is called without a state."""
    if (isinstance(x, np.ndarray) or is_eager()) and _has_channels_last(x.shape):
        warn(_CHANNELS_LAST)


def check_leading_one(a: Array, has_zeros: bool = False) -> None:
    """Warn if all rows of `a` start with 1, and that makes the first row unstable."""
    a = a if type(a) is np.ndarray else view_on_host(a)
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


def _check_times(*times: Array) -> None:
    values = map(view_on_host, times if _is_users_call() else ())
    if any(c is not None and ((c < 0) | (c > 1)).any() for c in values):
        warn(
            "attack or release is outside 0 to 1, where smooth overshoots or diverges. They are "
            "coefficients, not milliseconds: convert seconds with "
            "allpole.design.time_to_coefficient."
        )


def _has_channels_last(x: Shape) -> bool:
    return len(x) > 1 and 0 < x[-1] <= _MOST_CHANNELS and x[-2] >= _SHORT_SAMPLES


def _warn_user(message: str, *_: Array) -> None:
    if _is_users_call():
        warn(message)


def _is_users_call() -> bool:
    """Tell a user's call from one that a model, a fit or a drop-in makes on purpose."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and _is_in(frame, _PUBLIC_CALLS):
        frame = frame.f_back
    return frame is None or not _is_in(frame, ("allpole",))


def _is_in(frame: FrameType, packages: tuple[str, ...]) -> bool:
    module = frame.f_globals.get("__name__", "")
    return any(module == name or module.startswith(f"{name}.") for name in packages)

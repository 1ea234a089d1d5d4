"""Values that noise never gives, and that break a kernel which reorders its work along time.

Each scene overwrites a part of a call's arguments and of its `grad_y`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from allpole.verify._recipes import Recipe

_Arrays = dict[str, np.ndarray]

PARTS = 16
"""A row of `PARTS * n + 1` samples, cut into 2, 4, 8 or 16 stretches, is cut at multiples of n."""

_LONGEST_HOLD_SAMPLES = 1000  # Longer than a quick filter's warm-up. More would widen the bounds.
_CLICKS, _HUSH = 64, 1e-15  # The product of two hushed signals is still a normal float32.
_DEEP_HUSH = 1e-25  # Ringing stands out for longer. Products underflow, so they must be summed.
_HUGE = 1e5  # Eight of them overflow a float32.
_LEAK = 2.0**-7  # A recursion that comes from silence stalls 32 roundings short of its rest.


def _hop(recipe: Recipe) -> int:
    return recipe.hop if recipe.variant.a_rows in ("linear", "hold") else 1


def _hold(way: int, resets: bool, recipe: Recipe, arguments: _Arrays, *_: object) -> None:
    """Move a pole to 1 on one side of each likely cut. If it `resets`, it is 0 on the cut."""
    if recipe.variant.a_rows in (None, "constant"):
        return
    a, hop = arguments["a"], _hop(recipe)
    spacing = max((recipe.length - 1) // (PARTS * hop), 4)
    span = max(min(spacing // 2, _LONGEST_HOLD_SAMPLES // hop), 1)
    for cut in range(spacing, a.shape[-2] - 1, spacing):
        held = a[..., cut : cut + span, :] if way > 0 else a[..., cut - span : cut, :]
        held[...] = -abs(held) / abs(held).sum(axis=-1, keepdims=True)
        if resets:
            a[..., cut, :] = 0


def _clicks(recipe: Recipe, arguments: _Arrays, grad_y: np.ndarray, random: Generator) -> None:
    """Between rare clicks, their ringing is all that there is."""
    chance = _CLICKS / max(recipe.length, 10 * _CLICKS)
    is_summed = recipe.variant.rows == "constant" and recipe.length >= 100 * _CLICKS
    hush = _DEEP_HUSH if is_summed and recipe.variant.order else _HUSH
    # The signal of `smooth` has to stay clear of its output.
    for signal in (grad_y,) if recipe.variant.filter == "smooth" else (grad_y, arguments["x"]):
        signal[random.random(signal.shape) >= chance] *= hush


def _rest(recipe: Recipe, arguments: _Arrays, *_: object) -> None:
    """A slow filter whose output is 1 and stays so, in arithmetic that never has to round."""
    if recipe.variant.filter == "smooth":
        for name, value in {"x": 1, "attack": 16 * _LEAK, "release": _LEAK, "state": 1}.items():
            arguments[name][...] = value
        return
    arguments["x"][...] = arguments["state"][...] = _LEAK if recipe.variant.order else 1
    arguments["state"][..., recipe.variant.zeros :] = 1
    for name, first in (("b", 1), ("a", _LEAK - 1)):
        if name in arguments:
            arguments[name][...] = 0
            arguments[name][..., :1] = first


def _silence(recipe: Recipe, arguments: _Arrays, grad_y: np.ndarray, _: Generator) -> None:
    """Huge poles in the middle, before the signal starts and after `grad_y` has ended."""
    if "a" not in arguments:
        return
    rows, hop = arguments["a"].shape[-2], _hop(recipe)
    first, end = rows // 3, rows - rows // 3
    arguments["a"][..., first:end, :] *= _HUGE / recipe.gain
    arguments["state"][...] = 0
    arguments["x"][..., : end * hop if end < rows else None] = 0
    grad_y[..., max(first - 1, 0) * hop :] = 0


def _still(recipe: Recipe, arguments: _Arrays, *_: object) -> None:
    """Every row of coefficients is the first, so an expanded array has no step along time."""
    for name in arguments.keys() & {"b", "a"}:
        arguments[name][...] = arguments[name][..., :1, :]


def _slow_rows(recipe: Recipe, arguments: _Arrays, *_: object) -> None:
    """Each batch row but the first rings for too long to be cut."""
    later = arguments["a"][1:]
    later[...] = (_LEAK - 1) * abs(later) / abs(later).sum(axis=-1, keepdims=True)


SCENES: dict[str, Callable[[Recipe, _Arrays, np.ndarray, Generator], None]] = {
    "resets": partial(_hold, 1, True),
    "held before": partial(_hold, -1, False),
    "held after": partial(_hold, 1, False),
    "clicks": _clicks,
    "rest": _rest,
    "silence": _silence,
    "still": _still,
    "slow rows": _slow_rows,
    "echo": lambda *_: None,  # The check itself interleaves the rows.
}

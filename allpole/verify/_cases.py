"""Makes the arrays of a call from its recipe."""

from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from allpole.verify._recipes import PLANES, Recipe
from allpole.verify._scenes import SCENES
from allpole.verify._variants import NETWORKS, STACKED

Arrays = dict[str, np.ndarray]

_SWITCHING_MARGIN = 0.01  # Of the level: far above rounding errors and finite-difference steps.
# Each section's b, a and state are the case's times one of these, so no two can be swapped unseen.
_SECTION_FACTORS = (1.0, -0.75, 0.5, *((-1) ** k * (1 - k / 50) for k in range(1, 15)))


class Case(NamedTuple):
    """A call of `recipe.variant.filter`, with what it takes to differentiate it both ways.

    `arguments` are in the order of the signature, ending with the state. `directions` has a
    change for each, no larger than the argument itself. `grad_state` is the gradient in the final
    state, where that is differentiated too.
    """

    recipe: Recipe
    arguments: Arrays
    options: dict[str, Any]
    grad_y: np.ndarray
    directions: Arrays
    attacking: np.ndarray | None = None
    grad_state: np.ndarray | None = None

    @property
    def filter(self) -> str:
        return self.recipe.variant.filter

    @property
    def in_series(self) -> bool:
        return self.filter in STACKED

    def layout_of(self, name: str) -> str:
        layout = self.recipe.layout
        if layout in PLANES:
            return "planes" if name in PLANES[layout] else "contiguous"
        return layout


def build(recipe: Recipe) -> Case:
    variant, random = recipe.variant, np.random.default_rng(recipe.seed)
    dtype = np.dtype(variant.dtype)

    def noise(shape: tuple[int, ...]) -> np.ndarray:
        # Nothing is near zero, so every term of every sum shows in the result.
        turns = random.random(shape)
        sign = np.exp(2j * np.pi * turns) if dtype.kind == "c" else np.where(turns < 0.5, -1, 1)
        return random.uniform(0.5, 1, shape) * sign

    arguments = {}
    for name, shape in _shapes(recipe).items():
        if name in ("attack", "release"):
            values = np.exp(random.uniform(np.log(recipe.slowest), np.log(0.9), shape))
        elif name == "samples":
            values = _delays(shape, recipe, random)
        elif name == "c":
            values = noise(shape)  # Its g and k are from 0.01 to 3, and the mix is of any sign.
            values[..., :2] = np.exp(random.uniform(np.log(0.01), np.log(3), (*shape[:-1], 2)))
        elif variant.filter == "comb" and name in ("b", "a"):
            # A cubic has a gain of up to 1.25, so the loop's stays below 1 however all this varies.
            values = _poles(noise(shape), recipe._replace(gain=0.4, ringing=False))
        elif name == "a":
            values = _poles(noise(shape), recipe)
        else:
            values = noise(shape) * (1 if name == "b" else recipe.level)
        arguments[name] = np.asarray(values, np.finfo(dtype).dtype if name == "samples" else dtype)
    room = {
        name: np.minimum(value, 1 - value) if name in ("attack", "release") else value
        for name, value in arguments.items()
    }
    directions = {name: np.asarray(noise(v.shape) * abs(v), dtype) for name, v in room.items()}
    if "samples" in arguments:
        directions["samples"] = np.sign(directions["samples"].real) * np.ones_like(room["samples"])
    signal_shape = (*recipe.batch, recipe.length)
    grad_y = noise(signal_shape).astype(dtype)
    if recipe.scene not in ("noise", "whole delays"):
        SCENES[recipe.scene](recipe, arguments, grad_y, random)
    attacking = None
    if variant.filter == "smooth" and recipe.scene == "rest":
        attacking = np.zeros(signal_shape, bool)
    elif variant.filter == "smooth":
        attacking = _move_off_switching_points(arguments, recipe)
    if recipe.layout == "expanded":
        # Each argument gets the whole batch, and `grad_y` is that of a plain sum over time.
        whole = _shapes(recipe._replace(sharing=("none",)))
        arguments, directions = (
            {name: np.broadcast_to(value, whole[name]).copy() for name, value in arrays.items()}
            for arrays in (arguments, directions)
        )
        if recipe.scene in ("noise", "still"):
            grad_y[...] = grad_y[..., :1]
    options: dict[str, Any] = {}
    if variant.rows in ("linear", "hold"):
        options = {"hop": recipe.hop, "interpolation": variant.rows}
    if variant.fraction:
        options |= {"fraction": variant.fraction, "max_samples": _longest_delay(recipe)}
    if variant.filter in STACKED:
        factors = [_SECTION_FACTORS[section] for section in range(recipe.sections)]
        for name in ("b", "a", "state"):
            arguments[name] = np.stack([k * arguments[name] for k in factors])
    case = Case(recipe, arguments, options, grad_y, directions, attacking)
    if variant.filter == "transposed":
        return case._replace(grad_state=noise(arguments["state"].shape).astype(dtype))
    if variant.filter in NETWORKS:
        size = arguments["state"].shape[-1]
        return case._replace(grad_state=noise((*recipe.batch, size)).astype(dtype))
    return case


def laid_out(array: np.ndarray, layout: str) -> np.ndarray:
    """Return a copy with the same values and another place for each in memory."""
    if array.ndim and layout == "reversed":
        return np.flip(np.flip(array).copy())
    if array.ndim and layout == "strided":
        return np.stack([array, np.full_like(array, np.nan)], axis=-1)[..., 0]
    if layout == "planes":
        return array.swapaxes(-1, -2).copy().swapaxes(-1, -2)
    if array.size and layout == "expanded":
        repeats = [(array == array.take([0], axis)).all() for axis in range(array.ndim)]
        kept = np.array(array[tuple(slice(1 if each else None) for each in repeats)], order="C")
        strides = [0 if each else step for each, step in zip(repeats, kept.strides, strict=True)]
        return np.ndarray(array.shape, array.dtype, kept, strides=strides)
    copy = array.copy(order="F" if layout == "transposed" else "C")
    copy.flags.writeable = layout != "read-only"
    return copy


def _shapes(recipe: Recipe) -> dict[str, tuple[int, ...]]:
    variant = recipe.variant
    cores: dict[str, tuple[int, ...]] = {"x": (recipe.length,)}
    if variant.delay_rows:
        cores["samples"] = (_row_count(recipe, variant.delay_rows),)
    if variant.filter == "svf":
        cores["c"] = (_row_count(recipe, variant.rows), 5)
    elif variant.b_rows:
        cores["b"] = (_row_count(recipe, variant.b_rows), variant.zeros + 1)
    if variant.a_rows:
        cores["a"] = (_row_count(recipe, variant.a_rows), variant.order)
    if variant.filter == "smooth":
        cores |= {"attack": (), "release": ()}
    line = _longest_delay(recipe) + 1 + (variant.fraction == "cubic") if variant.fraction else 0
    size = {"smooth": 1, "svf": 2}.get(variant.filter, line + variant.zeros + variant.order)
    cores["state"] = (size,)
    batches = [_shared(recipe.batch, each) for each in islice(cycle(recipe.sharing), len(cores))]
    if variant.filter == "transposed":  # SciPy's state has the batch axes of the signal.
        cores["state"], batches[0], batches[-1] = (variant.zeros,), recipe.batch, recipe.batch
    if np.broadcast_shapes(*batches) != recipe.batch:
        batches[0] = recipe.batch
    return {name: (*own, *core) for (name, core), own in zip(cores.items(), batches, strict=True)}


def _shared(batch: tuple[int, ...], sharing: str) -> tuple[int, ...]:
    if sharing == "no axes":
        return ()
    axes = {
        "none": (),
        "all": range(len(batch)),
        "first axis": (0,),
        "last axis": (len(batch) - 1,),
    }
    return tuple(1 if axis in axes[sharing] else size for axis, size in enumerate(batch))


def _row_count(recipe: Recipe, mode: str) -> int:
    if mode in ("constant", "per-sample"):
        return 1 if mode == "constant" else recipe.length
    frames = -(-recipe.length // recipe.hop)
    return frames + (recipe.extra_row or frames == 1)  # A single row would be a constant filter.


def _longest_delay(recipe: Recipe) -> int:
    return 9 + recipe.seed % 32


def _delays(shape: tuple[int, ...], recipe: Recipe, random: np.random.Generator) -> np.ndarray:
    """They jump about their whole range. Rounding must not carry one across a whole number."""
    variant = recipe.variant
    shortest = (variant.filter == "comb") + (variant.fraction == "cubic")
    if recipe.scene == "whole delays":
        return random.integers(shortest, _longest_delay(recipe) + 1, shape)
    whole = random.integers(shortest, _longest_delay(recipe), shape)
    if variant.delay_rows == "linear":  # Between such rows, a fraction moves in steps of 1 / hop.
        return whole + (recipe.seed % recipe.hop + 0.5) / recipe.hop
    return whole + random.uniform(0.01, 0.99, shape)


def _poles(noise: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Rows whose magnitudes sum to less than 1 are stable however they vary."""
    shares = noise / abs(noise).sum(axis=-1, keepdims=True)
    if not recipe.ringing:
        return recipe.gain * shares
    # Long memory shows faults in how a kernel joins the pieces of a signal.
    leak = 1e-2 if np.finfo(recipe.variant.dtype).bits == 32 else 1e-3
    turn = np.exp(1j) if np.iscomplexobj(noise) else -1.0
    return (leak - 1) * abs(shares) * turn ** np.arange(1, shares.shape[-1] + 1)


def _move_off_switching_points(arguments: Arrays, recipe: Recipe) -> np.ndarray:
    """Nudge `x` wherever it comes close to the last output. Return where `smooth` attacks."""
    x, margin = arguments["x"], _SWITCHING_MARGIN * recipe.level
    attacking = np.empty((*recipe.batch, recipe.length), bool)
    y = np.broadcast_to(arguments["state"][..., 0].astype(np.float64), recipe.batch)
    for n in range(recipe.length):
        while (close := abs(x[..., n] - y) < margin).any():
            x[..., n] += margin * (sum_to(close, x.shape[:-1]) > 0)
        attacking[..., n] = x[..., n] < y
        c = np.where(attacking[..., n], arguments["attack"], arguments["release"])
        y = y + c * (x[..., n] - y)
    return attacking


def sum_to(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The transpose of broadcasting from `shape`."""
    padded = (1,) * (array.ndim - len(shape)) + shape
    axes = tuple(axis for axis, size in enumerate(padded) if size != array.shape[axis])
    return np.asarray(array.sum(axis=axes)).reshape(shape)

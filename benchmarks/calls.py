"""Time calls as real programs make them, each against a yardstick. The exit status is 1 on a miss.

A target is the most that a call may cost, as a multiple of its yardstick. Calls run on one thread.
Those on tensors are float32, and include the backward pass unless they are marked "no gradient".
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.signal
import torch
from torch import Tensor

import allpole
import allpole.compat.torchaudio
from _measure import (
    check_agreement,
    finish,
    format_time,
    hardware,
    make_parser,
    print_table,
    time_in_turn,
)
from _shapes import Shape
from allpole import design

RATE = 48_000
BLOCK = 256
# float32 rounds to 6e-8, a resonance magnifies that a hundredfold, and a gradient does so again.
TOLERANCE = 1e-3

Call = Callable[[], Sequence[Any]]


class Contest(NamedTuple):
    """`make` returns the call and its yardstick, which both return the results to compare."""

    label: str
    yardstick: str
    target: float
    make: Callable[[], tuple[Call, Call]]


def leaf(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32, requires_grad=True)


def with_backward(function: Callable[..., Tensor], *inputs: Tensor) -> Call:
    """Return a call that gives the output, and the gradient of each input that needs one."""
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    grad_y = torch.randn(function(*inputs).shape, generator=torch.Generator().manual_seed(0))

    def step() -> tuple[Tensor, ...]:
        y = function(*inputs)
        return y, *torch.autograd.grad(y, wanted, grad_y)

    return step


def sweep(shape: Shape, low: float, high: float, speed: float) -> Tensor:
    """Return a control for every sample, which swings from `low` to `high`."""
    phase = speed * np.arange(shape.samples) / RATE + np.arange(shape.batch)[:, None]
    return leaf(low + (high - low) * (1 + np.sin(phase)) / 2)


def transposed(shape: Shape) -> tuple[Call, Call]:
    x, a = leaf(shape.signal(0)), leaf(shape.coefficients())
    view = a.detach().mT.contiguous().mT.requires_grad_()
    return with_backward(allpole.forward, x, view), with_backward(allpole.forward, x, a)


def expanded(shape: Shape, axis: int) -> tuple[Call, Call]:
    x, whole = leaf(shape.signal(0)), torch.tensor(shape.coefficients())
    a = whole.narrow(axis, 0, 1).contiguous()
    view = a.expand_as(whole)
    return with_backward(allpole.forward, x, view), with_backward(allpole.forward, x, a)


def moving_sections(shape: Shape, count: int, is_apart: bool) -> tuple[Call, Call]:
    """If its sections are separate tensors, the loop does not pay for one stacked gradient."""
    x = leaf(shape.signal(0))
    b = np.stack([shape.coefficients(seed, 1) / 4 + [1, 0, 0] for seed in range(count)])
    a = np.stack([shape.coefficients(count + seed) for seed in range(count)])

    def looped(x: Tensor, *rows: Tensor) -> Tensor:
        for taps, poles in zip(rows[:count], rows[count:], strict=True):
            x = allpole.iir(x, taps, poles)
        return x

    stacked = with_backward(allpole.sections, x, leaf(b), leaf(a))
    if not is_apart:
        return stacked, with_backward(lambda x, b, a: looped(x, *b, *a), x, leaf(b), leaf(a))
    separate = with_backward(looped, x, *map(leaf, b), *map(leaf, a))

    def by_section() -> tuple[Tensor, ...]:
        y, grad_x, grad_b, grad_a = stacked()
        return y, grad_x, *grad_b, *grad_a

    return by_section, separate


def lowpass_by_hand(frequency_hz: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    angle = frequency_hz * (2 * math.pi / RATE)
    cosine, alpha = torch.cos(angle), torch.sin(angle) / (2 * q)
    a0 = 1 + alpha
    b1 = (1 - cosine) / a0
    b0 = b1 / 2
    return torch.stack([b0, b1, b0], -1), torch.stack([-2 * cosine / a0, (1 - alpha) / a0], -1)


def peaking_by_hand(frequency_hz: Tensor, q: Tensor, gain_db: Tensor) -> tuple[Tensor, Tensor]:
    angle, amplitude = frequency_hz * (2 * math.pi / RATE), torch.exp(gain_db * (math.log(10) / 40))
    alpha = torch.sin(angle) / (2 * q)
    above, below = alpha * amplitude, alpha / amplitude
    a0 = 1 + below
    a1 = -2 * torch.cos(angle) / a0
    b = torch.stack([(1 + above) / a0, a1, (1 - above) / a0], -1)
    return b, torch.stack([a1, (1 - below) / a0], -1)


def designed_biquad(shape: Shape, kind: str) -> tuple[Call, Call]:
    controls = [sweep(shape, 1000, 8000, 9), sweep(shape, 0.7, 3, 5)]
    controls += [sweep(shape, -6, 12, 7)] * (kind == "peaking")
    formula = {"lowpass": lowpass_by_hand, "peaking": peaking_by_hand}[kind]

    def ours(x: Tensor, frequency_hz: Tensor, q: Tensor, gain_db: Tensor | None = None) -> Tensor:
        rows = design.biquad(kind, frequency_hz, q=q, gain_db=gain_db, sample_rate=RATE)
        return allpole.iir(x, *rows)

    def by_hand(x: Tensor, *controls: Tensor) -> Tensor:
        return allpole.iir(x, *formula(*controls))

    x = leaf(shape.signal(0))
    return with_backward(ours, x, *controls), with_backward(by_hand, x, *controls)


def step_up_by_hand(raw: Tensor) -> Tensor:
    first, *others = torch.tanh(raw.double()).split(1, -1)
    a = first
    for k in others:
        a = torch.cat([a + k * a.flip(-1), k], -1)
    return a.float()


def stable_rows(shape: Shape) -> tuple[Call, Call]:
    """The values are too small to be scaled down, and the poles stay put, so that both agree."""
    raw = leaf(5 * shape.coefficients())
    ours = partial(design.stable_coefficients, max_radius=1)
    return with_backward(ours, raw), with_backward(step_up_by_hand, raw)


def short_hop(shape: Shape) -> tuple[Call, Call]:
    """The rows' gradients have different shapes, so only the output and `x`'s are compared."""
    x, rows = leaf(shape.signal(0)), shape.coefficients()
    knots, samples = shape.hop * np.arange(shape.rows), np.arange(shape.samples)
    upsampled = np.stack([np.interp(samples, knots, column) for column in rows[0].T], -1)[None]
    ours = with_backward(partial(allpole.forward, hop=shape.hop), x, leaf(rows))
    yardstick = with_backward(allpole.forward, x, leaf(upsampled))
    return lambda: ours()[:2], lambda: yardstick()[:2]


def four_smoothed_rows(samples: int) -> tuple[Call, Call]:
    five = torch.rand(5, samples, generator=torch.Generator().manual_seed(0))
    four = five[:4].clone()
    smooth = partial(allpole.smooth, attack=0.05, release=0.002)
    return lambda: [smooth(four)], lambda: [smooth(five)[:4]]


def long_sosfilt(samples: int, order: int) -> tuple[Call, Call]:
    sos = scipy.signal.butter(order, 0.1, output="sos")
    x = np.random.default_rng(0).standard_normal(samples)
    return lambda: [allpole.compat.sosfilt(sos, x)], lambda: [scipy.signal.sosfilt(sos, x)]


def streamed(name: str, order: int) -> tuple[Call, Call]:
    x = np.random.default_rng(0).standard_normal(BLOCK)
    if name == "sosfilt":
        given = [scipy.signal.butter(order, 0.1, output="sos")]
        zi = scipy.signal.sosfilt_zi(*given)
    else:
        given = scipy.signal.butter(order, 0.1)
        zi = scipy.signal.lfilter_zi(*given)
    homes = allpole.compat, scipy.signal
    return tuple(partial(getattr(home, name), *given, x, zi=zi) for home in homes)


def short_biquad(name: str, *settings: float) -> tuple[Call, Call]:
    import torchaudio.functional  # It does not load beside a CPU build of Torch.

    x = 0.1 * torch.randn(1, BLOCK, generator=torch.Generator().manual_seed(0))
    ours, theirs = getattr(allpole.compat.torchaudio, name), getattr(torchaudio.functional, name)
    return lambda: [ours(x, RATE, *settings)], lambda: [theirs(x, RATE, *settings)]


def contests() -> Iterator[Contest]:
    biquads, vocoder = Shape(34, 6_000, 2, "float32"), Shape(8, 24_000, 22, "float32")
    for shape, target in ((biquads, 1.8), (vocoder, 2.2)):
        label = f"`forward`, `a` transposed, {shape.label}"
        yield Contest(label, "contiguous", target, partial(transposed, shape))
    for shape in (biquads, vocoder):
        for axis, name in enumerate(["the batch", "time"]):
            label = f"`forward`, `a` expanded along {name}, {shape.label}"
            yield Contest(label, "not expanded", 1.2, partial(expanded, shape, axis))
    for is_apart, tensors in enumerate(["the same tensors", "separate tensors"]):
        label = f"`sections`, 10 moving biquads, {biquads.label}, against {tensors}"
        make = partial(moving_sections, biquads, 10, bool(is_apart))
        yield Contest(label, "a loop over `iir`", 1.15, make)
    for shape in (biquads, Shape(8, 48_000, 2, "float32"), Shape(1, BLOCK, 2, "float32")):
        for kind in ("lowpass", "peaking"):
            label = f"`design.biquad`, {kind}, then `iir`, {shape.label}"
            yield Contest(label, "the formula by hand", 1.3, partial(designed_biquad, shape, kind))
    for shape in (Shape(8, 6_000, 22, "float32"), Shape(1, BLOCK, 22, "float32")):
        label = f"`design.stable_coefficients`, {shape.label}"
        yield Contest(label, "the step-up by hand", 1.2, partial(stable_rows, shape))
    for hop in (2, 4, 8):
        shape = Shape(1, 240_000, 22, "float32", hop)
        yield Contest(f"`forward`, {shape.label}", "upsampled rows", 1.5, partial(short_hop, shape))
    label = "`smooth`, no gradient, 4 x 480,000"
    yield Contest(label, "five rows", 1.3, partial(four_smoothed_rows, 480_000))
    label = "`sosfilt`, 1 x 1,323,000, order 16"
    yield Contest(label, "SciPy", 0.4, partial(long_sosfilt, 1_323_000, 16))
    for name, target in (("lfilter", 2), ("sosfilt", 1)):
        for order in (2, 8):
            label = f"`{name}` with `zi`, {BLOCK} samples, order {order}"
            yield Contest(label, "SciPy", target, partial(streamed, name, order))
    settings = {"highpass_biquad": [2000], "equalizer_biquad": [2000, 6], "treble_biquad": [6]}
    for name, values in settings.items():
        label = f"`{name}`, no gradient, {BLOCK} samples"
        yield Contest(label, "torchaudio", 1, partial(short_biquad, name, *values))


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", default="", help="run the calls whose label holds this text")
    options = parser.parse_args()
    chosen = [contest for contest in contests() if options.only in contest.label]
    if not chosen:
        parser.error(f"no call's label holds {options.only!r}")
    os.environ["ALLPOLE_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    numba.set_num_threads(1)
    print(hardware(["torch", "numba", "scipy", "torchaudio"]), end="\n\n", flush=True)
    results, rows, misses = {}, [], []
    for label, against, target, make in chosen:
        try:
            call, yardstick = make()
        except (ImportError, OSError) as error:
            misses.append(f"{label}, which could not be timed ({error})")
            continue
        for ours, theirs in zip(call(), yardstick(), strict=True):
            check_agreement(label, ours, theirs, TOLERANCE)
        times = time_in_turn({"call": call, "yardstick": yardstick}, rounds=9)
        ratio = times["call"] / times["yardstick"]
        results[label] = {**times, "ratio": ratio, "target": target}
        rows.append([label, against, *map(format_time, times.values()), f"{ratio:.2f}", target])
        misses += [label] * (ratio > target)
    print_table(["call", "yardstick", "time", "yardstick's", "ratio", "target"], rows)
    finish(options.json, results, misses)


if __name__ == "__main__":
    main()

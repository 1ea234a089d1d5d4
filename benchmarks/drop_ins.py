"""Time the drop-ins against their originals, on one thread. The exit status is 1 on a miss."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
import scipy.signal
import torch
import torchaudio.functional
import torchcomp

import allpole
import allpole.compat.torchaudio
import allpole.compat.torchcomp
from _measure import (
    check_agreement,
    finish,
    format_time,
    hardware,
    make_parser,
    print_table,
    time_in_turn,
)

# A label, the least speed-up, and allpole's call and the original's, which return their results.
Contest = tuple[str, float, Callable[[], Any], Callable[[], Any]]

# float32 rounds to 6e-8, a resonance magnifies that a hundredfold, and gradients sum 1e6 terms.
# Where a sample lies within rounding of a clamp or a switch, the two may also take different sides.
TOLERANCE = 5e-3


def through_autograd(label: str, least: float, ours: Any, theirs: Any, *arrays: Any) -> Contest:
    leaves = [torch.tensor(array, dtype=torch.float32, requires_grad=True) for array in arrays]
    grad_y = torch.rand(leaves[0].shape, generator=torch.Generator().manual_seed(0))

    def step(function: Any) -> tuple[torch.Tensor, ...]:
        y = function(*leaves)
        return y, *torch.autograd.grad(y, leaves, grad_y)

    return label, least, partial(step, ours), partial(step, theirs)


def torchaudio_contests(random: np.random.Generator) -> Iterator[Contest]:
    x = 0.5 * random.standard_normal((8, 4, 32_000))
    b, a = allpole.design.biquad(
        "peaking", np.geomspace(500, 6000, 8), gain_db=np.resize([3, -3], 8), sample_rate=16_000
    )
    whole_a = np.insert(a, 0, 1, axis=-1)
    for name, clamp, least in [("lfilter", False, 8), ("lfilter", True, 4), ("filtfilt", True, 5)]:
        homes = allpole.compat.torchaudio, torchaudio.functional
        functions = (partial(getattr(home, name), clamp=clamp) for home in homes)
        label = f"torchaudio's `{name}`, 8 x 4 x 32,000, clamp={clamp}"
        yield through_autograd(label, least, *functions, x, whole_a[:4], b[:4])

    def looped(x: torch.Tensor, b: torch.Tensor, a: torch.Tensor) -> torch.Tensor:
        for taps, poles in zip(b, torch.nn.functional.pad(a, (1, 0), value=1), strict=True):
            x = torchaudio.functional.lfilter(x, poles, taps, clamp=False)
        return x

    label = "eight biquads as `sections`, against a loop over torchaudio's `lfilter`"
    yield through_autograd(label, 8, allpole.sections, looped, x, b, a)


def contests() -> Iterator[Contest]:
    random = np.random.default_rng(0)
    yield from torchaudio_contests(random)
    levels = np.repeat(10 ** random.uniform(-3, 0, (8, 400)), 400, -1)
    levels *= random.uniform(0.5, 1, levels.shape)
    settings = (np.full(8, value) for value in (-20, 4, -45, 0.5, 0.05, 0.002))
    functions = allpole.compat.torchcomp.compexp_gain, torchcomp.compexp_gain
    yield through_autograd("`compexp_gain`, 8 x 160,000", 2, *functions, levels, *settings)
    for shape, least in (((1, 1_323_000), 1.2), ((32, 48_000), 3)):
        for count in (1, 2, 4, 8):
            given = scipy.signal.butter(2 * count, 0.1, output="sos"), random.standard_normal(shape)
            calls = (partial(home.sosfilt, *given) for home in (allpole.compat, scipy.signal))
            yield f"`sosfilt`, {shape[0]} x {shape[1]:,}, order {2 * count}", least, *calls


def main() -> None:
    options = make_parser(__doc__).parse_args()
    os.environ["ALLPOLE_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    numba.set_num_threads(1)
    print(hardware(["torch", "numba", "scipy", "torchaudio", "torchcomp"]), end="\n\n", flush=True)
    results, rows, misses = {}, [], []
    for label, least, ours, theirs in contests():
        for mine, original in zip(ours(), theirs(), strict=True):
            check_agreement(label, mine, original, TOLERANCE)
        results[label] = times = time_in_turn({"allpole": ours, "original": theirs}, rounds=9)
        ratio = times["original"] / times["allpole"]
        rows.append([label, *map(format_time, times.values()), f"{ratio:.1f}x", f"{least}x"])
        misses += [label] * (ratio < least)
    print_table(["call", "allpole", "original", "ratio", "target"], rows)
    finish(options.json, results, misses)


if __name__ == "__main__":
    main()

"""The time of one compressor training step, beside torchcomp and frequency sampling.

    python benchmarks/compressor_speed.py [DATA]

A step is the forward pass, the mean absolute error and the backward pass, in float32 on one
thread. The audio is the dry recordings in DATA/compressor, repeated, or else bursts of noise.
Needs torchcomp. The exit status is 1 if the speed-up at 30 s is under 3.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numba
import numpy as np
import soundfile
import torch
import torchcomp
from torch import Tensor

from _measure import check_agreement, finish, hardware, make_parser, print_table, time_in_turn
from allpole.models import Compressor

SAMPLE_RATE = 44100
LEAST_SPEED_UP = 3.0
SETTINGS = {"threshold_db": -20, "ratio": 3, "attack_ms": 1, "rms_ms": 1.64}
# Rounding is 6e-8 a step, and a smoother remembers a few thousand steps.
TOLERANCE = 1e-3


def on_torchcomp(model: Compressor, x: Tensor) -> Tensor:
    """The paper's form from torchcomp's public functions, on the same parameters."""
    raw = model.raw
    # torchcomp refuses a level of zero, and always has an expander: this one never acts.
    rms = (torchcomp.avg(x * x, raw["rms_ms"].sigmoid()) + 1e-20).sqrt()
    times = raw["attack_ms"].sigmoid(), raw["release_ms"].sigmoid()
    gain = torchcomp.compexp_gain(rms, raw["threshold_db"], model.ratio, -300.0, 0.5, *times)
    return x * gain * torchcomp.db2amp(raw["makeup_db"])


def on_torchcomp_filters(model: Compressor, x: Tensor) -> Tensor:
    """The same from torchcomp's two filters alone, with as little as possible between them."""
    raw = model.raw
    power = torchcomp.avg(x * x, raw["rms_ms"].sigmoid())
    excess = (power * 10 ** (-raw["threshold_db"] / 10)).clamp(min=1)
    target = (excess.log() * (-raw["ratio"].sigmoid() / 2)).exp()
    times = raw["attack_ms"].sigmoid()[None], raw["release_ms"].sigmoid()[None]
    gain = torchcomp.compressor_core(target, x.new_ones(1), *times)
    return x * gain * torchcomp.db2amp(raw["makeup_db"])


def step(run: Callable[..., Tensor], model: Compressor, x: Tensor, target: Tensor) -> Tensor:
    loss = torch.nn.functional.l1_loss(run(model, x), target)
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    return torch.cat([gradient.flatten() for gradient in gradients])


def source_audio(data: Path | None) -> np.ndarray:
    if data is None:
        rng = np.random.default_rng(0)
        envelope = np.repeat(10 ** rng.uniform(-2, -0.5, 120), SAMPLE_RATE // 4)
        return envelope * rng.standard_normal(envelope.size)
    files = sorted(data.glob("compressor/*_dry.*"))
    if not files:
        raise SystemExit(f"{data / 'compressor'} holds no NAME_dry.wav")
    return np.concatenate([soundfile.read(file, always_2d=True)[0][:, 0] for file in files])


def measure(x: Tensor) -> dict[str, float]:
    paper = Compressor(SAMPLE_RATE, form="paper", release_ms=100, **SETTINGS)
    default = Compressor(SAMPLE_RATE, release_ms=100, **SETTINGS)
    sampled = Compressor(SAMPLE_RATE, form="frequency-sampling", **SETTINGS)
    equal_times = Compressor(SAMPLE_RATE, form="paper", release_ms=1, **SETTINGS)
    own, target = Compressor.__call__, 0.3 * x
    with torch.no_grad():
        check_agreement("frequency sampling", equal_times(x), sampled(x), TOLERANCE)
        check_agreement("default form", default(x), paper(x), TOLERANCE)
    for peer in (on_torchcomp, on_torchcomp_filters):
        check_agreement(f"{peer.__name__}, output", paper(x), peer(paper, x), TOLERANCE)
        gradients = (step(run, paper, x, target) for run in (own, peer))
        check_agreement(f"{peer.__name__}, gradients", *gradients, TOLERANCE)
    ways = {
        "paper's form": (own, paper),
        "the same on torchcomp": (on_torchcomp, paper),
        "the same on torchcomp's filters alone": (on_torchcomp_filters, paper),
        "frequency sampling": (own, sampled),
        "default form": (own, default),
    }
    calls = {name: partial(step, *way, x, target) for name, way in ways.items()}
    return time_in_turn(calls, rounds=3, burst_s=0.3)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder that holds compressor/")
    parser.add_argument("--seconds", type=int, nargs="+", default=[30, 60, 120])
    args = parser.parse_args()
    torch.set_num_threads(1)
    numba.set_num_threads(1)
    audio = source_audio(args.data).astype(np.float32)
    times = {
        seconds: measure(torch.from_numpy(np.resize(audio, (1, seconds * SAMPLE_RATE))))
        for seconds in args.seconds
    }

    def cell(row: dict[str, float], name: str) -> str:
        ratio = row[name] / row["paper's form"]
        return f"{1000 * row[name]:.1f} ms ({ratio:.1f}x)"

    print(hardware(["numba", "torch", "torchcomp"]), end="\n\n")
    print_table(
        ["one step", *(f"{seconds} s" for seconds in times)],
        ([name, *(cell(row, name) for row in times.values())] for name in times[args.seconds[0]]),
    )
    row = times.get(30)
    slow = row and row["the same on torchcomp"] < LEAST_SPEED_UP * row["paper's form"]
    finish(args.json, times, [f"the speed-up at 30 s is under {LEAST_SPEED_UP:g}"] if slow else [])


if __name__ == "__main__":
    main()

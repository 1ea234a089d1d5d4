"""Time whole training steps with the peers, with the drop-ins, and with allpole's own filters.

    python benchmarks/steps.py

A step runs a small network, the signal path, a spectral loss, the backward pass and Adam, in
float32 on one thread. The drop-ins run the peers' version of each program unchanged. The filter's
share is the time inside the libraries' filter calls, forwards and backwards. It leaves out what a
program does to prepare their coefficients. The exit status is 1 if a target is missed.
"""

import os
import statistics
import time
from collections import defaultdict
from types import SimpleNamespace
from typing import Any

import numba
import torch
import torchaudio.functional
import torchcomp
import torchlpc
from torch import Tensor

import allpole
from _measure import (
    check_agreement,
    finish,
    format_time,
    hardware,
    make_parser,
    print_table,
    time_in_turn,
)
from _steps.clock import Clock
from _steps.programs import PROGRAMS, Program
from allpole import compat

PACKAGES = ["torch", "numba", "torchlpc-wheels", "torchaudio", "torchcomp"]
MOST_LOSS_SHARE = 0.4
FILTERS = {
    "peers": [
        torchlpc.sample_wise_lpc,
        torchaudio.functional.lfilter,
        torchcomp.avg,
        torchcomp.compexp_gain,
    ],
    "drop-ins": [
        compat.sample_wise_lpc,
        compat.torchaudio.lfilter,
        compat.torchcomp.avg,
        compat.torchcomp.compexp_gain,
    ],
    "own API": [allpole.forward, allpole.iir, allpole.sections, allpole.smooth],
}
LEAST_SPEED_UPS = {"drop-ins": 1.0, "own API": 2.0}
# float32 rounds to 6e-8, and resonances magnify that. With `hop`, a biquad's coefficients are
# interpolated, where the peers' version interpolates its frequency, Q and gain.
TOLERANCES = {"drop-ins": 1e-3, "own API": 1e-2}
WINDOWS = 512, 1024, 2048


def spectral_loss(audio: Tensor, target: Tensor) -> Tensor:
    """The distance between magnitudes and between their logarithms, at three resolutions."""
    total = audio.new_zeros(())
    for size in WINDOWS:
        window = torch.hann_window(size)
        spectra = (torch.stft(x, size, window=window, return_complex=True) for x in (audio, target))
        ours, theirs = ((z.real.square() + z.imag.square() + 1e-4).sqrt() for z in spectra)
        total = total + (ours - theirs).abs().mean() + (ours / theirs).log().abs().mean()
    return total


class Trainer:
    """One version of a program. Each call is a step, and notes where its time went."""

    def __init__(self, program: Program, side: str) -> None:
        self.program, self.clocks = program, {"filter": Clock(), "loss": Clock()}
        timed = {each.__name__: self.clocks["filter"].timed(each) for each in FILTERS[side]}
        self.filters, self.loss = SimpleNamespace(**timed), self.clocks["loss"].timed(spectral_loss)
        self.render = program.with_allpole if side == "own API" else program.with_peers
        self.optimiser = torch.optim.Adam(program.parameters(), 1e-4)
        self.shares: dict[str, list[float]] = defaultdict(list)

    def results(self) -> dict[str, Tensor]:
        """Return the audio, and the gradient of a fixed weighting of it in all of the weights.

        The loss is left out, since its gradient jumps wherever a bin crosses its target.
        """
        audio = self.render(self.filters)
        gradients = torch.autograd.grad(audio, list(self.program.parameters()), self.program.target)
        return {"audio": audio, "gradient": torch.cat([each.flatten() for each in gradients])}

    def __call__(self) -> None:
        for clock in self.clocks.values():
            clock.seconds = 0
        started = time.perf_counter()
        self.optimiser.zero_grad()
        self.loss(self.render(self.filters), self.program.target).backward()
        self.optimiser.step()
        elapsed = time.perf_counter() - started
        for part, clock in self.clocks.items():
            self.shares[part].append(clock.seconds / elapsed)


def measure(kind: type[Program]) -> dict[str, dict[str, Any]]:
    """Return each side's seconds for a step, and the shares of its filter and its loss."""
    trainers = {side: Trainer(kind(), side) for side in FILTERS}
    expected = trainers["peers"].results()
    for side, tolerance in TOLERANCES.items():
        for what, found in trainers[side].results().items():
            check_agreement(f"{kind.label}, {side}, {what}", found, expected[what], tolerance)
    times = time_in_turn(trainers, rounds=7, burst_s=0.2)
    return {
        side: {"seconds": times[side]}
        | {f"{part} share": statistics.median(shares) for part, shares in trainer.shares.items()}
        for side, trainer in trainers.items()
    }


def main() -> None:
    options = make_parser(__doc__).parse_args()
    os.environ["ALLPOLE_NUM_THREADS"] = "1"
    numba.set_num_threads(1)
    torch.set_num_threads(1)
    print(hardware(PACKAGES), end="\n\n", flush=True)
    results = {kind.label: measure(kind) for kind in PROGRAMS}
    rows, misses = [], []
    for label, sides in results.items():
        cells = [label, format_time(sides["peers"]["seconds"])]
        for side, least in LEAST_SPEED_UPS.items():
            speed_up = sides["peers"]["seconds"] / sides[side]["seconds"]
            cells.append(f"{format_time(sides[side]['seconds'])}, {speed_up:.2f}x")
            # No filter can halve a step that is mostly its loss. Such a step must still gain.
            least = 1 if sides["peers"]["loss share"] > MOST_LOSS_SHARE else least
            misses += [f"{label}, {side}"] * (speed_up <= least)
        for share in ("filter share", "loss share"):
            cells.append(" / ".join(f"{side[share]:.0%}" for side in sides.values()))
        rows.append(cells)
    print_table(["step", *FILTERS, "filter's share of each", "loss's share of each"], rows)
    finish(options.json, results, misses)


if __name__ == "__main__":
    main()

"""The paper's table of synth step times: exact, by frequency sampling, and with the LSTM.

    python benchmarks/synth_steps.py

A step takes 34 notes of 6,000 samples from raw parameters through the whole synth, and back to the
gradient of each raw parameter, in float32 on one thread. Like the encoder, the loss is left out.
The paper designs the low-pass's coefficients at every sample, and allpole at every row, so the
table has both. The exit status is 1 if the target is missed.
"""

import os
from collections.abc import Callable

import torch
from torch.nn.functional import interpolate, pad

from _measure import check_agreement, finish, hardware, make_parser, print_table, time_in_turn
from allpole.models import AcidSynth

NOTES, LENGTH, ROWS, HOP, SAMPLE_RATE = 34, 6000, 188, 32, 48000
WINDOWS = (128, 256, 512, 1024, 2048, 4096)
LEAST_SPEED_UP = 4.0
EVERY_SAMPLE = "lowpass, designed at every sample"


def make_step(synth: AcidSynth, sweep: float = 1.0) -> Callable[[], torch.Tensor]:
    """Return a step that is the same for every synth with this filter. A `sweep` of 0 holds it."""
    generator = torch.Generator().manual_seed(0)
    note_size, row_size = synth.raw_sizes
    per_note = torch.randn(NOTES, note_size, generator=generator) / 2
    ends = torch.rand(2, NOTES, 1, row_size, generator=generator)
    per_row = torch.lerp(*ends, torch.linspace(0, sweep, ROWS)[:, None])
    frequency_hz = 40 + 200 * torch.rand(NOTES, generator=generator)
    duration_s = (4000 + 2000 * torch.rand(NOTES, generator=generator)) / SAMPLE_RATE
    phase_cycles = torch.rand(NOTES, generator=generator)
    grad_audio = torch.randn(NOTES, LENGTH, generator=generator)
    leaves = [per_note.requires_grad_(), per_row.requires_grad_(), *synth.parameters()]

    def step() -> torch.Tensor:
        patch = synth.constrain(per_note, per_row, frequency_hz, duration_s)
        if synth.hop == 1:
            rows = interpolate(
                patch.controls.mT, (ROWS - 1) * HOP + 1, mode="linear", align_corners=True
            )
            patch = patch._replace(controls=pad(rows, (0, LENGTH - rows.shape[-1]), "replicate").mT)
        audio = synth(patch._replace(phase_cycles=phase_cycles), LENGTH)
        torch.autograd.grad(audio, leaves, grad_audio)
        return audio

    return step


def time_filter(filter: str) -> dict[str, float]:
    """Return the seconds of a step for the exact filter and for each window."""
    steps = {"exact": make_step(AcidSynth(SAMPLE_RATE, filter=filter))}
    for window in WINDOWS:
        steps[str(window)] = make_step(AcidSynth(SAMPLE_RATE, filter=filter, window=window))
    # The two agree only while the filter holds still and its ringing fits in the window.
    held = (make_step(AcidSynth(SAMPLE_RATE, filter=filter, window=n), 0)() for n in (2048, None))
    check_agreement(filter, *held, 1e-3)
    # Long windows churn so much memory that they would disturb the close comparison.
    close = {name: steps.pop(name) for name in ("exact", "128", "256")}
    if filter == "lowpass":
        close[EVERY_SAMPLE] = make_step(AcidSynth(SAMPLE_RATE, hop=1))
        check_agreement(EVERY_SAMPLE, close["exact"](), close[EVERY_SAMPLE](), 1e-2)
    return time_in_turn(close, rounds=11, burst_s=0.15) | time_in_turn(steps, rounds=3)


def main() -> None:
    args = make_parser(__doc__).parse_args()
    os.environ["ALLPOLE_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    print(hardware(["torch", "numba"]), "1 thread; times in ms\n", sep=", ")

    results = {filter: time_filter(filter) for filter in ("biquad", "lowpass")}
    rows, misses = [], []
    for filter, times in results.items():
        fastest = min(times[str(window)] for window in WINDOWS)
        speed_up = fastest / times["exact"]
        cells = (f"{1e3 * times[str(name)]:.1f}" for name in ("exact", *WINDOWS))
        rows.append([filter, *cells, f"{speed_up:.1f}"])
        if seconds := times.get(EVERY_SAMPLE):
            blanks = [""] * len(WINDOWS)
            rows.append([EVERY_SAMPLE, f"{1e3 * seconds:.1f}", *blanks, f"{fastest / seconds:.1f}"])
        if speed_up < LEAST_SPEED_UP:
            misses.append(f"{filter} speed-up")
    lstm = time_in_turn({"exact": make_step(AcidSynth(SAMPLE_RATE, filter="lstm"))}, rounds=3)
    rows.append(["lstm", f"{1e3 * lstm['exact']:.1f}", *[""] * (len(WINDOWS) + 1)])
    print_table(["filter", "exact", *map(str, WINDOWS), "speed-up"], rows)
    finish(args.json, results | {"lstm": lstm}, misses)


if __name__ == "__main__":
    main()

"""Trains narrow encoders, and scores them on notes that they never saw.

    python benchmarks/synth_encoder.py DATA [--checkpoints DIR]

DATA/synth holds notes.wav and notes.csv. Every fourth note is kept for the test; the others are
for training and validation. The rival is the one patch that suits the test notes best, fitted on
those notes themselves and given each one's pitch, length and peak, as the encoder is. A score is
the MSS of the test notes as one batch, averaged over draws of random phases.
The exit status is 1 if an exact encoder does not beat the fixed patch.
"""

import sys
import tempfile
import time
from pathlib import Path

import soundfile
import torch

from _measure import finish, hardware, make_parser, print_rows
from allpole.fitting import NoteSet, STFTLoss, cut_notes, read_notes, train_encoder
from allpole.models import AcidSynth, Patch, SynthEncoder

LENGTH = 6000
WINDOW = 256  # The paper's best.
PHASE_DRAWS = 16
FIXED_PATCH_STEPS = 400


@torch.no_grad()
def score(synth: AcidSynth, patch: Patch, notes: NoteSet) -> float:
    """Return the mean MSS over the same random phases for every contender."""
    draws = torch.rand(PHASE_DRAWS, len(notes.audio), generator=torch.Generator().manual_seed(0))
    loss = STFTLoss(notes.audio)
    losses = [loss(synth(patch._replace(phase_cycles=phases), LENGTH)) for phases in draws]
    return float(torch.stack(losses).mean())


def fit_fixed_patch(synth: AcidSynth, notes: NoteSet) -> Patch:
    """Fit one set of knobs and one filter curve to all the notes at once."""
    note_size, row_size = synth.raw_sizes
    per_note = torch.zeros(note_size, requires_grad=True)
    knots = torch.zeros(1, row_size, 24, requires_grad=True)

    def patch() -> Patch:
        rows = torch.nn.functional.interpolate(knots, LENGTH // synth.hop + 1, mode="linear")
        shared = synth.constrain(per_note, rows[0].T, notes.frequency_hz, notes.duration_s)
        return shared._replace(level=notes.audio.abs().amax(-1))

    torch.manual_seed(0)
    loss, optimiser = STFTLoss(notes.audio), torch.optim.Adam([per_note, knots], 0.15, (0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, FIXED_PATCH_STEPS)
    for _ in range(FIXED_PATCH_STEPS):
        optimiser.zero_grad()
        loss(synth(patch()._replace(phase_cycles=torch.rand(len(notes.audio))), LENGTH)).backward()
        optimiser.step()
        schedule.step()
    return patch()


def main() -> None:
    parser = make_parser(__doc__, data="synth/")
    parser.add_argument("--width", type=int, default=16)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--checkpoints", type=Path, help="a folder to keep and resume them in")
    args = parser.parse_args()
    audio, sample_rate = soundfile.read(args.data / "synth/notes.wav")
    notes = cut_notes(audio, sample_rate, read_notes(args.data / "synth/notes.csv"), length=LENGTH)
    is_test = torch.arange(len(notes.audio)) % 4 == 3
    seen, test = notes.select(~is_test), notes.select(is_test)
    print(hardware(["torch"]), f"{torch.get_num_threads()} thread(s)\n", sep=", ", flush=True)

    results = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.checkpoints or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for filter in ("biquad", "lowpass"):
            exact = AcidSynth(sample_rate, filter=filter)
            fixed_mss = score(exact, fit_fixed_patch(exact, test), test)
            for window in (None, WINDOW):
                torch.manual_seed(0)
                synth = AcidSynth(sample_rate, filter=filter, window=window)
                encoder = SynthEncoder(synth, width=args.width)
                path = folder / f"{filter}-{window or 'exact'}-{args.width}.pt"
                started = time.process_time()
                train_encoder(encoder, seen, steps=args.steps, checkpoint=path, resume=True)
                cpu_seconds = time.process_time() - started
                patch = encoder(*test)
                results.append(
                    {
                        "filter": filter,
                        "trained through": "exact" if window is None else f"window {window}",
                        "at sample rate": round(score(exact, patch, test), 3),
                        "as trained": round(score(synth, patch, test), 3),
                        "fixed patch": round(fixed_mss, 3),
                        "CPU seconds": round(cpu_seconds),
                    }
                )
                print(results[-1], file=sys.stderr, flush=True)
    print_rows(results)
    exact_results = [result for result in results if result["trained through"] == "exact"]
    misses = [r["filter"] for r in exact_results if not r["at sample rate"] < r["fixed patch"]]
    finish(args.json, results, misses)


if __name__ == "__main__":
    main()

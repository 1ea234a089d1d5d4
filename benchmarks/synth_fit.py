"""How well and how quickly `allpole fit synth` matches a TB-303 line.

    python benchmarks/synth_fit.py DATA

DATA/synth holds notes.wav, a run of 6,000-sample notes, and notes.csv. The output of `allpole
render` is scored as one batch of those rows, by our loss and by auraloss, which must be installed.
The exit status is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import soundfile
import torch
from auraloss.freq import MultiResolutionSTFTLoss

from _measure import check_agreement, hardware, print_table, time_in_turn, write_json
from allpole.fitting import STFTLoss

NOTE_SAMPLES = 6000
# The filter, whether the notes are given, and the highest MSS allowed.
FITS = [("biquad", True, 1.10), ("lowpass", True, 1.50), ("biquad", False, 1.45)]
MOST_SECONDS = 180.0


def read_rows(path: Path) -> torch.Tensor:
    """Return a recording as `(notes, NOTE_SAMPLES)`."""
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0]).reshape(-1, NOTE_SAMPLES)


def fit_and_render(folder: Path, filter: str, has_notes: bool) -> tuple[torch.Tensor, float]:
    """Return the rendered rows, and the fit's time from its start to its exit."""
    allpole = [sys.executable, "-m", "allpole"]
    notes = ["--notes", folder / "notes.csv"] if has_notes else []
    with tempfile.TemporaryDirectory() as scratch:
        model, output = Path(scratch, "model.json"), Path(scratch, "output.wav")
        fit = [*allpole, "fit", "synth", folder / "notes.wav", *notes, "--filter", filter]
        started = time.perf_counter()
        subprocess.run([*fit, "-o", model], check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - started
        subprocess.run([*allpole, "render", model, output], check=True)
        return read_rows(output), seconds


def compare_losses(played: torch.Tensor, target: torch.Tensor) -> dict[str, float]:
    """Check our loss and its gradient against auraloss in float64, then time both in float32."""
    reference = MultiResolutionSTFTLoss()

    def both(target: torch.Tensor) -> dict[str, Any]:
        for part in reference.stft_losses:
            part.window = torch.hann_window(part.win_length, dtype=target.dtype)
        return {
            "ours": STFTLoss(target),
            "auraloss": lambda x: reference(x[:, None], target[:, None]),
        }

    def step(loss: Any, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        value = loss(x := x.detach().requires_grad_())
        return value, torch.autograd.grad(value, x)[0]

    ours, theirs = (step(loss, played.double()) for loss in both(target.double()).values())
    check_agreement("the loss", ours[0], theirs[0], 1e-12)
    check_agreement("its gradient", ours[1], theirs[1], 1e-8)
    calls = {name: lambda f=loss: step(f, played) for name, loss in both(target).items()}
    return time_in_turn(calls, rounds=3)


def main() -> int:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds synth/")
    parser.add_argument("--json", type=Path, help="where to write the results")
    args = parser.parse_args()
    folder = args.data / "synth"
    target = read_rows(folder / "notes.wav")
    print(hardware(["torch", "auraloss"]), f"{torch.get_num_threads()} thread(s)\n", sep=", ")

    results = []
    for filter, has_notes, most in FITS:
        played, seconds = fit_and_render(folder, filter, has_notes)
        mss = float(STFTLoss(target)(played))
        results.append(
            {
                "filter": filter,
                "notes": "given" if has_notes else "found",
                "MSS": round(mss, 5),
                "auraloss": round(
                    float(MultiResolutionSTFTLoss()(played[:, None], target[:, None])), 5
                ),
                "target": most,
                "seconds": round(seconds, 1),
                "met": mss <= most and seconds <= MOST_SECONDS,
            }
        )
    print_table(list(results[0]), [result.values() for result in results])
    times = compare_losses(played, target)
    print("The loss and its gradient agree with auraloss. Forward plus backward, in ms:")
    print_table(list(times), [[f"{1e3 * seconds:.0f}" for seconds in times.values()]])
    write_json(args.json, {"fits": results, "loss_seconds": times})
    return 0 if all(result["met"] for result in results) else 1


if __name__ == "__main__":
    sys.exit(main())

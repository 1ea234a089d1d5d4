"""Time a step of the paper's phaser recipe against a git revision, in turn, on one thread.

    python benchmarks/phaser_step.py [REVISION]

Both sides call `train_paper_phaser` on the same noise, from the same start. Times are of the
processor. Against the default revision, the exit status is 1 if the target is missed.
"""

import importlib
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch

from _measure import check_agreement, finish, format_time, hardware, make_parser, print_rows
from allpole.models import PaperPhaser
from revision import OTHER_NAME, RELEASE, import_revision

RATE, STEPS, LEAST_RATIO = 44100, 20, 3
SECONDS_AND_HOPS_MS = [(5, 10), (5, 40), (15, 160)]
# Interpolating the coefficients, and not the pole, moves the loss by less than this.
TOLERANCE = 1e-3


def train(package: str, start: PaperPhaser, dry: Any, wet: Any) -> tuple[float, float]:
    """Return the first loss, and the seconds that a step takes."""
    models, fitting = (importlib.import_module(f"{package}.{n}") for n in ("models", "fitting"))
    model = models.PaperPhaser(RATE, hop_ms=start.hop_ms)
    model.load_state_dict(start.state_dict())
    started = time.process_time()
    losses = fitting.train_paper_phaser(model, dry, wet, epochs=STEPS)
    return losses[0], (time.process_time() - started) / len(losses)


def compare(seconds: int, hop_ms: int, rounds: int) -> dict[str, Any]:
    torch.manual_seed(0)
    dry, start = torch.randn(seconds * RATE).double(), PaperPhaser.random(RATE, hop_ms=hop_ms)
    wet = PaperPhaser(RATE, feedback=0.5)(dry).detach()
    first, *turns = (
        [train(package, start, dry, wet) for package in ("allpole", OTHER_NAME)]
        for _ in range(1 + rounds)
    )
    check_agreement("the first loss", first[0][0], first[1][0], TOLERANCE)
    now, then = (statistics.median(step for _, step in side) for side in zip(*turns, strict=True))
    times = {"now": format_time(now), "then": format_time(then), "ratio": then / now}
    return {"audio, s": seconds, "hop, ms": hop_ms, **times}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE)
    parser.add_argument("--rounds", type=int, default=5, help="turns that each side takes")
    options = parser.parse_args()
    os.environ.pop("ALLPOLE_NUM_THREADS", None)
    torch.set_num_threads(1)
    print(f"Against {options.revision}. {hardware(['torch', 'numba'])}\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        del sys.modules[OTHER_NAME]  # The script that lends this function has that name too.
        import_revision(options.revision, Path(folder))
        rows = [compare(*case, options.rounds) for case in SECONDS_AND_HOPS_MS]
    print_rows(rows, digits=3)
    slow = [f"a hop of {row['hop, ms']} ms" for row in rows if row["ratio"] < LEAST_RATIO]
    finish(options.json, rows, slow if options.revision == RELEASE else [])


if __name__ == "__main__":
    main()

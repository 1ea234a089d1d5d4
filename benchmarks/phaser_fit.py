"""How well and how quickly `allpole fit phaser` clones a Small Stone.

    python benchmarks/phaser_fit.py DATA [--compare] [--epochs 100]

DATA/phaser holds dry.flac with wet_NAME.flac, and long_dry.mp3 with long_wet_NAME.mp3. Each fit has
the default settings, uses the first 75% and is scored on the rest. The exit status is 1 if a target
is missed.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, TypeAlias

import soundfile

from _measure import hardware, print_table, write_json
from allpole.fitting import fit_phaser

MOST_ESR_PERCENT = {"A": 0.2, "C": 0.2, "D": 5.0, "E": 2.5}
MOST_RATE_ERROR_PERCENT = 1.0
MOST_SECONDS = 120.0
# The long take's LFO changes speed in the held-out part, so it is judged on the fitted one.
MOST_FITTED_ESR_PERCENT = {"long A": 1.0}
# Found apart from the fit, by tracking the notches in short-time spectra.
RATE_HZ = {"A": 2.3305, "C": 0.0875, "D": 1.3894, "E": 0.3900, "long A": 2.3305}

Pairs: TypeAlias = dict[str, tuple[Path, Path]]


def find_pairs(folder: Path) -> Pairs:
    pairs = {}
    for dry in sorted(folder.glob("*dry.*")):
        prefix = dry.stem.removesuffix("dry")
        for wet in sorted(folder.glob(f"{prefix}wet_*")):
            pairs[wet.stem.replace("wet_", "").replace("_", " ")] = dry, wet
    return pairs


def run_command(name: str, dry: Path, wet: Path) -> dict[str, float]:
    """Return the command's figures, with the time from its start to its exit."""
    with tempfile.TemporaryDirectory() as scratch:
        command = ["fit", "phaser", dry, wet, "-o", Path(scratch, "model.json"), "--json"]
        started = time.perf_counter()
        report = json.loads(subprocess.check_output([sys.executable, "-m", "allpole", *command]))
    rate_hz = report["parameters"]["rate_hz"]
    return {
        "plain gain, held-out ESR, %": report["plain_gain_esr_percent"]["holdout"],
        "fitted ESR, %": report["esr_percent"]["fitted"],
        "held-out ESR, %": report["esr_percent"]["holdout"],
        "LFO rate, Hz": rate_hz,
        "rate error, %": 100 * abs(rate_hz / RATE_HZ.get(name, math.nan) - 1),
        "time, s": time.perf_counter() - started,
    }


def misses_of(name: str, figures: dict[str, float]) -> list[str]:
    limits = {
        "fitted ESR, %": MOST_FITTED_ESR_PERCENT.get(name),
        "held-out ESR, %": MOST_ESR_PERCENT.get(name),
        "rate error, %": MOST_RATE_ERROR_PERCENT if name in RATE_HZ else None,
        "time, s": MOST_SECONDS,
    }
    return [f"{name} {k}" for k, most in limits.items() if most and not figures[k] <= most]


def compare(dry: Path, wet: Path, epochs: int) -> dict[str, float]:
    """Return the held-out ESR in percent of each of the paper's ways."""
    ways: dict[str, dict[str, Any]] = {
        "paper's form, Gauss-Newton": {"form": "paper"},
        f"then {epochs} epochs, exact filter": {"method": "paper", "epochs": epochs},
        f"then {epochs} epochs, frequency sampling": {
            "method": "frequency-sampling",
            "epochs": epochs,
        },
    }
    (x, rate), (y, wet_rate) = soundfile.read(dry), soundfile.read(wet)
    return {
        label: 100 * fit_phaser(x.T, y.T, rate, wet_sample_rate=wet_rate, **way).holdout_esr
        for label, way in ways.items()
    }


def print_columns(title: str, columns: dict[str, dict[str, float]]) -> None:
    labels = next(iter(columns.values()))
    rows = ([label, *(f"{each[label]:.4g}" for each in columns.values())] for label in labels)
    print_table([title, *columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds phaser/")
    parser.add_argument("--compare", action="store_true", help="run the paper's ways instead; slow")
    parser.add_argument("--epochs", type=int, default=100, help="of the paper's recipe")
    parser.add_argument("--json", type=Path, help="also write the results here")
    args = parser.parse_args()
    folder = args.data / "phaser" if (args.data / "phaser").is_dir() else args.data
    if not (pairs := find_pairs(folder)):
        parser.error(f"{folder} holds no pair of dry.flac and wet_NAME.flac")

    print(hardware(["numba", "torch"]), end="\n\n")
    if args.compare:
        short = {name: files for name, files in pairs.items() if not name.startswith("long")}
        results = {name: compare(*files, args.epochs) for name, files in short.items()}
        title, misses = "held-out ESR, %", []
    else:
        results = {name: run_command(name, *files) for name, files in pairs.items()}
        title, misses = "default form", [m for each in results.items() for m in misses_of(*each)]
    print_columns(title, results)
    write_json(args.json, results)
    if misses:
        raise SystemExit(f"Missed: {'; '.join(misses)}")


if __name__ == "__main__":
    main()

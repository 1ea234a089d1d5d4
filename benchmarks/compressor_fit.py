"""How well and how quickly `allpole fit compressor` clones a compressor.

    python benchmarks/compressor_fit.py DATA [--compare]

DATA/compressor holds pairs NAME_dry.wav and NAME_wet.wav. Each fit has the default settings, uses
the first 75% and is scored on the rest. The exit status is 1 if a target is missed.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numba
import numpy as np
import soundfile

from _measure import hardware, print_table, write_json
from allpole.fitting import fit_compressor

# The paper's targets: ratio, attack and release in ms.
SIMULATED = {"FF-A": (3, 1, 100), "FF-B": (5, 30, 30), "FF-C": (8, 0.1, 200)}
THRESHOLD_DB, RMS_COEFFICIENT = -20.0, 0.03

MOST_PARAMETER_ERROR_PERCENT = 1.0
MOST_SIMULATED_ESR_PERCENT = 1e-4
MOST_SECONDS = 30.0
# What least squares with numerical derivatives reached on the paper's form and a tone stage.
MOST_ESR_PERCENT = {"piano": 0.13, "guitar": 0.47, "take1": 0.26, "take3": 0.10, "take4": 2.68}

OTHER_WAYS: dict[str, dict[str, Any]] = {
    "paper's form, Gauss-Newton": {"form": "paper"},
    "paper's form, paper's recipe": {"method": "paper"},
    "frequency sampling, paper's recipe": {"method": "frequency-sampling"},
}


@numba.njit
def simulate(
    x: np.ndarray, rate: float, ratio: float, attack_ms: float, release_ms: float
) -> np.ndarray:
    """The paper's equations, sample by sample, sharing no code with the model."""
    attack = 1 - math.exp(-2200 / (attack_ms * rate))
    release = 1 - math.exp(-2200 / (release_ms * rate))
    y, power, gain = np.empty_like(x), 0.0, 1.0
    for n in range(x.size):
        power = RMS_COEFFICIENT * x[n] ** 2 + (1 - RMS_COEFFICIENT) * power
        target = max(math.sqrt(power) / 10 ** (THRESHOLD_DB / 20), 1) ** ((1 - ratio) / ratio)
        gain += (attack if target < gain else release) * (target - gain)
        y[n] = x[n] * gain
    return y


def run_command(dry: Path, wet: Path, scratch: Path) -> dict[str, Any]:
    """Return the command's report, with the time from its start to its exit."""
    command = ["fit", "compressor", dry, wet, "-o", scratch / "model.json", "--json"]
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-m", "allpole", *command])
    return json.loads(printed) | {"seconds": time.perf_counter() - started}


def recover(name: str, dry: Path, scratch: Path) -> dict[str, float]:
    x, rate = soundfile.read(dry)
    soundfile.write(scratch / "wet.wav", simulate(x, rate, *SIMULATED[name]), rate, "FLOAT")
    report = run_command(dry, scratch / "wet.wav", scratch)
    found = report["parameters"]
    ratios = [
        found["threshold_db"] / THRESHOLD_DB,
        *np.divide([found["ratio"], found["attack_ms"], found["release_ms"]], SIMULATED[name]),
        -math.expm1(-2200 / (found["rms_ms"] * rate)) / RMS_COEFFICIENT,
        10 ** (found["makeup_db"] / 20),
    ]
    return {
        "parameter_error_percent": 100 * float(np.abs(np.subtract(ratios, 1)).max()),
        "esr_percent": report["esr_percent"]["holdout"],
        "seconds": report["seconds"],
    }


def measure_recovery(dry_files: list[Path], scratch: Path) -> tuple[dict[str, Any], list[str]]:
    limits = {
        "parameter_error_percent": MOST_PARAMETER_ERROR_PERCENT,
        "esr_percent": MOST_SIMULATED_ESR_PERCENT,
        "seconds": MOST_SECONDS,
    }
    worst = {}
    for name in SIMULATED:
        runs = [recover(name, dry, scratch) for dry in dry_files]
        worst[name] = {key: max(run[key] for run in runs) for key in limits}
    print(f"The worst of {len(dry_files)} dry recording(s):\n")
    print_table(
        ["target", "largest parameter error, %", "held-out ESR, %", "time, s"],
        ([name, *(f"{value:.2g}" for value in row.values())] for name, row in worst.items()),
    )
    misses = [f"{name} {k}" for name, row in worst.items() for k in row if not row[k] <= limits[k]]
    return worst, misses


def measure_recordings(
    pairs: dict[str, tuple[Path, Path]], scratch: Path, compare: bool
) -> tuple[dict[str, Any], list[str]]:
    reports = {name: run_command(*files, scratch) for name, files in pairs.items()}
    esr = {
        "plain gain": {n: r["plain_gain_esr_percent"]["holdout"] for n, r in reports.items()},
        "default form": {n: r["esr_percent"]["holdout"] for n, r in reports.items()},
    }
    for label, options in OTHER_WAYS.items() if compare else ():
        esr[label] = {}
        for name, files in pairs.items():
            (dry, rate), (wet, wet_rate) = (soundfile.read(file) for file in files)
            fit = fit_compressor(dry.T, wet.T, rate, wet_sample_rate=wet_rate, **options)
            esr[label][name] = 100 * fit.holdout_esr
    seconds = {name: report["seconds"] for name, report in reports.items()}
    rows = [[label, *(f"{value:.3f}" for value in row.values())] for label, row in esr.items()]
    rows.append(["time of the default fit, s", *(f"{value:.1f}" for value in seconds.values())])
    print_table(["held-out ESR, %", *pairs], rows)
    misses = [f"{name} seconds" for name in pairs if seconds[name] > MOST_SECONDS]
    for name, value in esr["default form"].items():
        if not value <= MOST_ESR_PERCENT.get(name, math.inf):
            misses.append(f"{name} esr_percent")
    return {"esr_percent": esr, "reports": reports}, misses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds compressor/")
    parser.add_argument("--only", choices=("recovery", "recordings"), help="run one table")
    parser.add_argument("--compare", action="store_true", help="add the paper's ways; slow")
    parser.add_argument("--json", type=Path, help="also write the results here")
    args = parser.parse_args()
    folder = args.data / "compressor" if (args.data / "compressor").is_dir() else args.data
    pairs = {
        (name := dry.stem.removesuffix("_dry")): (dry, dry.with_stem(f"{name}_wet"))
        for dry in sorted(folder.glob("*_dry.*"))
    }
    if not pairs:
        parser.error(f"{folder} holds no pair of NAME_dry.wav and NAME_wet.wav")

    print(hardware(["numba", "torch"]), end="\n\n")
    tables = {}
    with tempfile.TemporaryDirectory() as scratch:
        if args.only != "recordings":
            tables["recovery"] = measure_recovery([d for d, _ in pairs.values()], Path(scratch))
        if args.only != "recovery":
            tables["recordings"] = measure_recordings(pairs, Path(scratch), args.compare)
    write_json(args.json, {name: results for name, (results, _) in tables.items()})
    if misses := [miss for _, missed in tables.values() for miss in missed]:
        raise SystemExit(f"Missed: {', '.join(misses)}")


if __name__ == "__main__":
    main()

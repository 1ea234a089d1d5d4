"""How well and how quickly `allpole fit compressor` clones a compressor.

    python benchmarks/compressor_fit.py DATA [--only PART...]

DATA/compressor holds pairs NAME_dry.wav and NAME_wet.wav. Each fit has the default settings, uses
the first 75% and is scored on the rest. DATA/formats holds WAV files for `allpole apply`. The exit
status is 1 if a target is missed.
"""

import math
import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import soundfile

from _effects import (
    RMS_COEFFICIENT,
    SIMULATED,
    THRESHOLD_DB,
    Pairs,
    find_pairs,
    fit_paper_form,
    missed,
    run_fit,
    simulate,
)
from _measure import (
    finish,
    hardware,
    make_parser,
    print_columns,
    print_table,
    run_python,
    time_in_turn,
)
from allpole.cli import main as run_allpole
from allpole.fitting import fit_compressor
from allpole.models import Compressor, save

MOST_PARAMETER_ERROR_PERCENT = 1.0
MOST_SIMULATED_ESR_PERCENT = 1e-4
MOST_SECONDS = 30.0
# What least squares with numerical derivatives reached on the paper's form and a tone stage.
MOST_ESR_PERCENT = {"piano": 0.13, "guitar": 0.47, "take1": 0.26, "take3": 0.10, "take4": 2.68}

USUAL_PARTS = ("recovery", "recordings", "formats")
LONG_SAMPLES = 7 * 60 * 44100

Outcome: TypeAlias = tuple[dict[str, Any], list[str]]  # The figures, and the targets missed.


def recover(name: str, dry: Path, scratch: Path) -> dict[str, float]:
    x, rate = soundfile.read(dry)
    soundfile.write(scratch / "wet.wav", simulate(x, rate, *SIMULATED[name]), rate, "FLOAT")
    report = run_fit("compressor", dry, scratch / "wet.wav")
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


def measure_recovery(dry_files: list[Path], scratch: Path) -> Outcome:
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
    return worst, [miss for name, row in worst.items() for miss in missed(name, row, limits)]


def measure_recordings(pairs: Pairs) -> Outcome:
    reports = {name: run_fit("compressor", *files) for name, files in pairs.items()}
    columns, misses = {}, []
    for name, report in reports.items():
        columns[name] = {
            "plain gain": report["plain_gain_esr_percent"]["holdout"],
            "default form": report["esr_percent"]["holdout"],
            "its time, s": report["seconds"],
            "verdict": report["verdict"],
        }
        limits = {"default form": MOST_ESR_PERCENT.get(name), "its time, s": MOST_SECONDS}
        misses += missed(name, columns[name], limits)
    print_columns("held-out ESR, %", columns)
    return reports, misses


def measure_against_release(pairs: Pairs, scratch: Path) -> Outcome:
    """Time `fit_compressor` in turn with that of the last release, with the kernels compiled."""
    from revision import OTHER_NAME, RELEASE, import_revision

    import_revision(RELEASE, scratch)
    fits = {"now": fit_compressor, RELEASE: import_module(f"{OTHER_NAME}.fitting").fit_compressor}
    columns: dict[str, dict[str, float]] = {}
    for name, files in pairs.items():
        (dry, rate), (wet, _) = map(soundfile.read, files)
        calls = {label: partial(fit, dry.T, wet.T, rate) for label, fit in fits.items()}
        columns[name] = time_in_turn(calls, rounds=1)
    print_columns("fit_compressor, s", columns)
    return columns, [f"{name} time" for name, s in columns.items() if s["now"] > s[RELEASE]]


def measure_formats(folder: Path, scratch: Path) -> Outcome:
    model, output = scratch / "apply.json", scratch / "output.wav"
    save(Compressor(44100, threshold_db=-30, ratio=4, highpass_hz=10, taps=[0.6, 0.4]), model)

    def passes(file: Path) -> bool:
        if run_allpole(["apply", str(model), str(file), str(output)]) != 0:
            return False
        (x, rate), (y, output_rate) = soundfile.read(file), soundfile.read(output)
        return (x.shape, rate, x.any()) == (y.shape, output_rate, y.any())

    passed = {file.name: passes(file) for file in sorted(folder.glob("*.wav"))}
    print(f"apply kept the channels, length and rate of {sum(passed.values())} of {len(passed)}.\n")
    return passed, [name for name in passed if not passed[name]] if passed else ["no formats/"]


def measure_long_take(files: tuple[Path, Path], scratch: Path) -> Outcome:
    """Repeat a pair, in stereo, until it is longer than a fit takes."""
    dry, wet, model = (scratch / name for name in ("dry.wav", "wet.wav", "model.json"))
    for source, target in zip(files, (dry, wet), strict=True):
        x, rate = soundfile.read(source, always_2d=True)
        soundfile.write(target, np.resize(x[:, [0, -1]], (LONG_SAMPLES, 2)), rate, "PCM_24")
    seconds, output = LONG_SAMPLES / rate, scratch / "output.wav"
    commands = {
        f"fit, {seconds:.0f} s of stereo": ["fit", "compressor", dry, wet, "-o", model],
        f"apply, {seconds:.0f} s of stereo": ["apply", model, dry, output],
        f"apply, {len(x) / rate:.0f} s": ["apply", model, files[0], output],
    }
    costs = {label: cost_of_command(command) for label, command in commands.items()}
    print_table(
        ["command", "time, s", "peak memory, MB"],
        ([label, f"{s:.1f}", f"{megabytes:.0f}"] for label, (s, megabytes) in costs.items()),
    )
    return costs, []


def cost_of_command(command: list[Any]) -> tuple[float, float]:
    """Return seconds and megabytes. Linux counts a child's peak from its parent's, so ask it."""
    code = (
        "import sys, allpole.cli as c; assert not c.main(); print(open('/proc/self/status').read())"
    )
    status, seconds = run_python("-c", code, *command)
    return seconds, 1.024e-3 * int(status.split("VmHWM:")[1].split()[0])


def main() -> None:
    parser = make_parser(__doc__, data="compressor/ and formats/")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*USUAL_PARTS, "paper-form", "release", "long"],
        default=USUAL_PARTS,
        help="the tables to make; paper-form, release and long (Linux) are extra",
    )
    args = parser.parse_args()
    pairs = find_pairs(args.data / "compressor")

    print(hardware(["numba", "torch"]), end="\n\n")
    with tempfile.TemporaryDirectory() as scratch_name:
        scratch = Path(scratch_name)
        parts = {
            "recovery": lambda: measure_recovery([dry for dry, _ in pairs.values()], scratch),
            "recordings": lambda: measure_recordings(pairs),
            "formats": lambda: measure_formats(args.data / "formats", scratch),
            "paper-form": lambda: (fit_paper_form(fit_compressor, pairs), []),
            "release": lambda: measure_against_release(pairs, scratch),
            "long": lambda: measure_long_take(next(iter(pairs.values())), scratch),
        }
        tables = {name: parts[name]() for name in args.only}
    misses = [miss for _, of_table in tables.values() for miss in of_table]
    finish(args.json, {name: results for name, (results, _) in tables.items()}, misses)


if __name__ == "__main__":
    main()

"""What the benchmarks of the compressor's and the phaser's fits share."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import soundfile

from _measure import print_columns, run_python

Pairs: TypeAlias = dict[str, tuple[Path, Path]]


def find_pairs(folder: Path) -> Pairs:
    """Pair each STARTdry file with every STARTwetEND file, under the name "START END"."""
    pairs = {}
    for dry in sorted(folder.glob("*dry.*")):
        start = dry.stem.removesuffix("dry")
        for wet in sorted(folder.glob(f"{start}wet*")):
            end = wet.stem.removeprefix(f"{start}wet").lstrip("_")
            pairs[(start + end).replace("_", " ").strip()] = dry, wet
    if not pairs:
        raise SystemExit(f"{folder} holds no pair of a dry and a wet recording")
    return pairs


def run_fit(kind: str, dry: Path, wet: Path) -> dict[str, Any]:
    """Return the report of `allpole fit`, with the time from its start to its exit."""
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model.json")
        printed, seconds = run_python("-m", "allpole", "fit", kind, dry, wet, "-o", model, "--json")
    return json.loads(printed) | {"seconds": seconds}


def compare_ways(fit: Callable[..., Any], pairs: Pairs, ways: dict[str, Any]) -> dict[str, Any]:
    """Print and return each pair's held-out ESR in percent, on the paper's form and in `ways`."""
    ways, esr = {"paper's form, Gauss-Newton": {"form": "paper"}} | ways, {}
    for name, files in pairs.items():
        (dry, rate), (wet, wet_rate) = map(soundfile.read, files)
        esr[name] = {
            label: 100 * fit(dry.T, wet.T, rate, wet_sample_rate=wet_rate, **way).holdout_esr
            for label, way in ways.items()
        }
    print_columns("held-out ESR, %", esr)
    return esr


def missed(name: str, figures: dict[str, float], limits: dict[str, float | None]) -> list[str]:
    """Name the figures that are above their limits. None is no limit."""
    return [f"{name} {key}" for key, most in limits.items() if most and not figures[key] <= most]

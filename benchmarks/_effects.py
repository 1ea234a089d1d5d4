"""What the benchmarks of the compressor's and the phaser's fits share."""

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
import soundfile

from _measure import print_columns, run_python
from allpole.fitting.recordings._pair import Pair, make_pair
from allpole.fitting.recordings._take import read_take

Pairs: TypeAlias = dict[str, tuple[Path, Path]]

# The paper's targets: ratio, attack and release in ms.
SIMULATED = {"FF-A": (3, 1, 100), "FF-B": (5, 30, 30), "FF-C": (8, 0.1, 200)}
THRESHOLD_DB, RMS_COEFFICIENT = -20.0, 0.03

# The Small Stone's LFO, found apart from the fit by tracking the notches in short-time spectra.
RATE_HZ = {"A": 2.3305, "C": 0.0875, "D": 1.3894, "E": 0.3900, "long A": 2.3305}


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


def read_pair(dry: Path, wet: Path) -> Pair:
    """Return two recordings lined up, with the last quarter held out."""
    return make_pair(read_take(dry), read_take(wet), 0.25)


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


def run_fit(kind: str, dry: Path, wet: Path) -> dict[str, Any]:
    """Return the report of `allpole fit`, with the time from its start to its exit."""
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model.json")
        printed, seconds = run_python("-m", "allpole", "fit", kind, dry, wet, "-o", model, "--json")
    return json.loads(printed) | {"seconds": seconds}


def fit_paper_form(fit: Callable[..., Any], pairs: Pairs) -> dict[str, Any]:
    """Print and return each pair's held-out ESR in percent, on the paper's form."""
    esr = {}
    for name, files in pairs.items():
        (dry, rate), (wet, wet_rate) = map(soundfile.read, files)
        fitted = fit(dry.T, wet.T, rate, wet_sample_rate=wet_rate, form="paper")
        esr[name] = {"paper's form": 100 * fitted.holdout_esr}
    print_columns("held-out ESR, %", esr)
    return esr


def missed(name: str, figures: dict[str, float], limits: dict[str, float | None]) -> list[str]:
    """Name the figures that are above their limits. None is no limit."""
    return [f"{name} {key}" for key, most in limits.items() if most and not figures[key] <= most]

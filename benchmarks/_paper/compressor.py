"""The paper's compressor and its baseline, each trained by the recipe from the cold start.

That start has nothing random in it, so a seed picks the audio that both sides train on. A simulated
target hears pieces of music at many levels. A recorded device cannot be played anything new, so
it is trained once, on the excerpt whose level varies most.
"""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

import allpole
from _effects import SIMULATED, find_pairs, read_pair, simulate
from _paper.resume import once
from allpole.fitting import esr, train_paper_compressor
from allpole.fitting._effect import DC_BLOCKER
from allpole.fitting.recordings._pair import Pair
from allpole.models import Compressor

FOLDER = "compressor"
FULL = {"seeds": 3, "steps": 1000, "piece_samples": 4096}
SMALL = {"seeds": 1, "steps": 1000, "piece_samples": 2048}
PIECES = 16
LOUDEST_DB = -10.0  # The cold start's threshold, under which only the make-up gain would train.
SILENT_RMS = 1e-6
FORMS = {"TD": "paper", "FS": "frequency-sampling"}
TARGET_ESR_PERCENT = 0.1


def add_options(parser: Any) -> None:
    parser.add_argument("--piece-samples", type=int, help=f"in each of {PIECES} training pieces")
    parser.add_argument(
        "--range-db", type=float, default=40.0, help="from the loudest piece to the quietest"
    )
    parser.add_argument("--no-baseline", action="store_true", help="train by TD alone")


def make_up(folder: Path) -> None:
    """Write four seconds of drum beats, and the same through a compressor."""
    rate, rng = 44100, np.random.default_rng(0)
    t = np.arange(rate // 20) / rate
    beats = np.sin(2 * np.pi * rng.uniform(50, 200, (80, 1)) * t)
    beats += 2 * rng.standard_normal(beats.shape) * np.exp(-80 * t)
    dry = (0.3 * beats * 10 ** rng.uniform(-1.5, 0, (80, 1))).clip(-1, 1).ravel()
    soundfile.write(folder / "drums_dry.flac", dry, rate, "PCM_24")
    soundfile.write(folder / "drums_wet.flac", simulate(dry, rate, 4, 5, 150), rate, "PCM_24")


def cases(args: argparse.Namespace) -> list[str]:
    return [*SIMULATED, *find_pairs(args.recordings)]


def trial(args: argparse.Namespace, case: str, seed: int) -> dict[str, dict[str, float]]:
    pairs = find_pairs(args.recordings)
    if case in SIMULATED:
        pair = read_pair(*[*pairs.values()][seed % len(pairs)])
        dry = at_many_levels(pair, args.piece_samples, args.range_db, seed)
        wet, whole_wet = (simulate(x, pair.sample_rate, *SIMULATED[case]) for x in (dry, pair.dry))
    elif seed == 0:
        pair = read_pair(*pairs[case])
        part = most_varied(pair, args.piece_samples)
        dry, wet, whole_wet = pair.dry[part], pair.wet[part], pair.wet
    else:
        return {}

    def train(form: str) -> dict[str, float]:
        model = Compressor(pair.sample_rate, form=form, dtype=torch.float64)
        train_paper_compressor(model, dry, wet, epochs=args.steps)
        found = {"release_ms": model.attack_ms.item()} | model.settings()
        recursion = Compressor(pair.sample_rate, form="paper", dtype=torch.float64, **found)
        shown = "ratio", "threshold_db", "attack_ms", "release_ms", "makeup_db"
        return {
            "ESR as trained, %": held_out_percent(model, pair, whole_wet),
            "ESR as a recursion, %": held_out_percent(recursion, pair, whole_wet),
            **{name: found[name] for name in shown},
        }

    return {
        method: once(args, f"{case}-seed{seed}-{method}", partial(train, form))
        for method, form in FORMS.items()
        if method == "TD" or not args.no_baseline
    }


def misses(args: argparse.Namespace, trials: list[dict[str, Any]]) -> list[str]:
    if args.is_made_up:  # The target is for the full experiment.
        return []
    errors: dict[str, list[float]] = {}
    for each in trials:
        if each["case"] in SIMULATED:
            errors.setdefault(each["case"], []).append(each["rows"]["TD"]["ESR as trained, %"])
    return [
        f"TD's median ESR on {case} is not under {TARGET_ESR_PERCENT}%"
        for case, values in errors.items()
        if not statistics.median(values) < TARGET_ESR_PERCENT
    ]


def at_many_levels(pair: Pair, samples: int, range_db: float, seed: int) -> np.ndarray:
    """Join random pieces of the training part, at evenly spaced levels in a random order."""
    rng = np.random.default_rng(seed)
    firsts = rng.integers(pair.start, pair.split - samples, (PIECES, 1))
    pieces = pair.dry[firsts + np.arange(samples)]
    levels_db = LOUDEST_DB - rng.permutation(np.linspace(0, range_db, PIECES))
    gains = 10 ** (levels_db / 20) / np.sqrt((pieces**2).mean(-1)).clip(SILENT_RMS)
    return (pieces * gains[:, None]).ravel()


def most_varied(pair: Pair, samples: int) -> slice:
    """Return the run of pieces in the training part whose levels spread the widest."""
    count = (pair.split - pair.start) // samples
    pieces = pair.dry[pair.start :][: count * samples].reshape(count, samples)
    runs = np.lib.stride_tricks.sliding_window_view(pieces.std(-1), min(PIECES, count))
    first = pair.start + samples * (runs.std(-1) / runs.mean(-1).clip(SILENT_RMS)).argmax()
    return slice(first, first + runs.shape[-1] * samples)


@torch.no_grad()
def held_out_percent(model: Compressor, pair: Pair, wet: np.ndarray) -> float:
    signals = torch.stack([model(torch.tensor(pair.dry)), torch.tensor(wet)])
    return 100 * float(esr(*allpole.iir(signals, *DC_BLOCKER)[:, pair.split :]))

"""How quickly `allpole export` builds a VST3, and how far ahead of real time that plays.

    python benchmarks/plugins.py

pedalboard hosts each plug-in, in stereo at 48 kHz and in blocks of 256. Its own `Compressor` or
`Phaser` is timed in turn, for scale. The tail is a second of sound and then silence, where
subnormal numbers would show. The exit status is 1 if a target is missed.
"""

import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pedalboard

from _measure import (
    check_agreement,
    finish,
    hardware,
    make_parser,
    print_rows,
    run_python,
    time_in_turn,
)
from allpole.models import Compressor, LineNote, PaperPhaser, Phaser, SynthLine, save

# Or loading the synth would spend most of a minute on the 2,080 MIDI controllers that DPF lists.
pedalboard._pedalboard.PARAMETER_NAME_REGEXES_TO_IGNORE.add(re.compile("MIDI Ch"))

RATE, SECONDS, BLOCK, NOTE_S = 48000, 20, 256, 0.125
LEAST_TIMES_REAL_TIME, MOST_EXPORT_SECONDS = 100, 60


def bass_line() -> SynthLine:
    """Every other note slides throughout, which is the voice's slowest path."""
    curves = {"cutoff_hz": np.geomspace(5000, 300, 26), "q": np.array([5.0])}
    notes = [
        LineNote(i * NOTE_S, NOTE_S, 40 + i % 7, 0, 0.8, 0.7, 1, 2, 0.5, curves, i % 2, NOTE_S, 3)
        for i in range(round(SECONDS / NOTE_S))
    ]
    return SynthLine(RATE, notes, length=SECONDS * RATE, filter="lowpass", hop=240)


def measure(name: str, model: Any, folder: Path) -> dict[str, Any]:
    save(model, folder / "model.json")
    bundle = folder / f"{name}.vst3"
    _, export_seconds = run_python("-m", "allpole", "export", folder / "model.json", bundle)
    plugin = pedalboard.load_plugin(str(bundle))
    if isinstance(model, SynthLine):
        keys = [(bytes([0x90, n.midi_pitch, 100]), n.start_s + 0.25 / RATE) for n in model.notes]
        run = partial(plugin, duration=SECONDS, sample_rate=RATE, buffer_size=BLOCK)
        check_agreement(name, run(keys)[0], model(), 1e-4)
        calls = {
            "sound": partial(run, keys, reset=False),
            "tail": partial(run, keys[:8], reset=False),
        }
    else:
        x = np.random.default_rng(0).uniform(-0.5, 0.5, (2, SECONDS * RATE)).astype(np.float32)
        tail = x * (np.arange(x.shape[1]) < RATE)
        check_agreement(
            name, plugin(x, RATE), model.render(x.astype(float), sample_rate=RATE), 1e-4
        )
        peer = pedalboard.Compressor(-30, 4) if model.kind == "compressor" else pedalboard.Phaser()
        cases = {"sound": (plugin, x), "tail": (plugin, tail), "peer": (peer, x)}
        calls = {key: partial(*case, RATE, BLOCK, reset=False) for key, case in cases.items()}
    times = time_in_turn(calls)
    return {
        "plug-in": name,
        "times real time": round(SECONDS / times["sound"]),
        "in a tail": round(SECONDS / times["tail"]),
        "pedalboard's own": round(SECONDS / times["peer"]) if "peer" in times else "",
        "export, s": round(export_seconds, 1),
    }


def main() -> None:
    args = make_parser(__doc__).parse_args()
    every_part = {
        "knee_db": 6,
        "slow_mix": 0.3,
        "highpass_hz": 20,
        "shelf_db": 1,
        "lookahead_ms": 2,
    }
    models = {
        "compressor with every part": Compressor(44100, threshold_db=-30, **every_part),
        "phaser of 4 stages": Phaser(44100, feedback=0.6),
        "phaser of 24 stages": Phaser(44100, feedback=0.6, stages=24),
        "the paper's phaser": PaperPhaser(44100),
        "synth": bass_line(),
    }
    print(hardware(["pedalboard"]), end="\n\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [measure(name, model, Path(scratch)) for name, model in models.items()]
    print_rows(rows)
    misses = [
        row["plug-in"]
        for row in rows
        if min(row["times real time"], row["in a tail"]) <= LEAST_TIMES_REAL_TIME
        or row["export, s"] >= MOST_EXPORT_SECONDS
    ]
    finish(args.json, rows, misses)


if __name__ == "__main__":
    main()

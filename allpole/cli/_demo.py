"""`allpole demo`: hide a filter sweep in a recording, and recover it by its gradients."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from allpole import _registry
from allpole._core.extras import require
from allpole._errors import FileError, UnavailableError
from allpole._io.files import check_output, make_folder
from allpole.cli._console import add_json_option, print_json, print_table, progress, warn
from allpole.cli.plots import write_plot

_SYNTHESIS_RATE_HZ = 22_050
_SYNTHESIS_S = 6.0
_MAX_SAMPLES = 5_000_000  # In all channels together: some seconds of work, and half a gigabyte.
_SILENCE = 1e-30
_FILES = {
    "input": "input.wav",
    "target": "target.wav",
    "recovered": "recovered.wav",
    "plot": "sweep.png",
}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="recover a hidden filter sweep from audio",
        description="Pass audio through a hidden resonant sweep, then recover the sweep from the "
        "input and the output alone.",
    )
    parser.add_argument(
        "audio", metavar="AUDIO", nargs="?", help="a recording (default: a synthesised bass line)"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        default="allpole-demo",
        help="the folder for the audio and the plot (default: %(default)s)",
    )
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from allpole._io.audio import write_audio
    from allpole.fitting import _sweep

    backend, _ = _registry.resolve(None)
    if args.audio is None:
        x, sample_rate = _sweep.synthesise(_SYNTHESIS_RATE_HZ, _SYNTHESIS_S), _SYNTHESIS_RATE_HZ
    else:
        x, sample_rate = _read_excerpt(args.audio)
    folder = make_folder(args.output)
    files: dict[str, Path] = {
        role: check_output(folder / name, inputs=[args.audio]) for role, name in _FILES.items()
    }

    with progress("Recovering the sweep", "preparing the kernels") as update:
        started_s = time.perf_counter()
        hidden = _sweep.hidden_sweep(x.shape[-1], sample_rate)
        target = hidden.apply(x)
        found = _sweep.recover(x, target, sample_rate, lambda e: update(None, _percent(e)))
        seconds = time.perf_counter() - started_s

    # One gain for all three, so that the resonance does not clip on playback.
    signals = {"input": x, "target": target, "recovered": found.output}
    peak = max(1.0, *(abs(signal).max() for signal in signals.values()))
    for role, signal in signals.items():
        write_audio(files[role], signal / peak, sample_rate)
    no_plot = None
    try:
        require("matplotlib", "the plot")
    except UnavailableError as error:
        no_plot = str(error)
        del files["plot"]
    else:
        write_plot(files["plot"], "demo", hidden, found, target, sample_rate)

    report = {
        "audio": args.audio,
        "sample_rate": sample_rate,
        "channels": x.shape[0],
        "duration_s": x.shape[-1] / sample_rate,
        "backend": backend,
        "esr_before": found.errors[0],
        "esr_after": found.errors[-1],
        "steps": len(found.errors) - 1,
        "seconds": seconds,
        "samples_per_second": found.samples_per_second,
        "files": files,
    }
    if args.json:
        print_json(report)
    else:
        print_table(_rows(report) + ([("no plot", no_plot)] if no_plot else []))
    return 0


def _read_excerpt(path: str) -> tuple[np.ndarray, int]:
    """Read the whole file or, if it is long, a part from where the sound begins."""
    from allpole._io.audio import AudioReader

    with AudioReader(path) as reader:
        limit = _MAX_SAMPLES // reader.channels
        blocks: list[np.ndarray] = []
        skipped = kept = 0
        for block in reader.blocks():
            sounding = np.flatnonzero((abs(block) > _SILENCE).any(axis=0))
            if reader.length > limit and not kept:
                lead = sounding[0] if sounding.size else block.shape[-1]
                block, skipped = block[:, lead:], skipped + lead
            blocks.append(block[:, : limit - kept].copy())
            if (kept := kept + blocks[-1].shape[-1]) == limit:
                break
    samples, rate = np.concatenate(blocks, axis=-1), reader.sample_rate
    if not (abs(samples) > _SILENCE).any():
        raise FileError(f"cannot use {path}: it is silent, so no filter changes it; try another")
    if reader.length > limit:
        warn(f"{path} is long; using {kept / rate:.1f} s of it, from {skipped / rate:.1f} s on")
    return samples, rate


def _rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    channels, speed = report["channels"], report["samples_per_second"]
    real_time = speed / (channels * report["sample_rate"])
    return [
        (
            "audio",
            f"{report['audio'] or 'a synthesised bass line'}: {report['duration_s']:.3g} s, "
            f"{report['sample_rate']} Hz, {channels} channel{'s' * (channels > 1)}",
        ),
        ("backend", report["backend"]),
        ("error before", _percent(report["esr_before"])),
        ("error after", _percent(report["esr_after"])),
        ("time", f"{report['seconds']:.1f} s for {report['steps']} steps, with any compiling"),
        (
            "speed",
            f"{speed / 1e6:.3g} million samples a second through forward and adjoint, "
            f"{real_time:,.{0 if real_time > 10 else 1}f} times real time",
        ),
        ("wrote", ", ".join(map(str, report["files"].values()))),
    ]


def _percent(error: float) -> str:
    digits = np.format_float_positional(100 * error, 3, fractional=False, trim="-")
    return f"{digits if error > 1e-9 else 'under 0.0000001'}% ESR"

"""The model file, the report and the plot that every fit writes."""

import argparse
import signal
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from allpole._core.extras import require
from allpole._errors import FileError
from allpole._io.files import check_input, check_output, file_errors
from allpole.cli._console import add_json_option, print_json, print_line, print_notice
from allpole.cli.plots import write_plot

_PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_AUDIO_SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".caf", ".ogg", ".mp3", ".m4a", ".mid")
_LISTENING_FILES = ("target.wav", "clone.wav", "difference.wav")


def add_output_options(
    parser: argparse.ArgumentParser, *, plot_shows: str, metavar: str = "MODEL.json"
) -> None:
    """Add --output, --plot, --details and --json."""
    parser.add_argument(
        "-o", "--output", metavar=metavar, required=True, help="where to write the model"
    )
    parser.add_argument("--plot", metavar="FILE.png", help=f"draw {plot_shows}")
    parser.add_argument("--details", action="store_true", help="print all that the fit found")
    add_json_option(parser)


def add_listen_option(parser: argparse.ArgumentParser) -> None:
    """Add --listen."""
    parser.add_argument(
        "--listen", metavar="FOLDER", help=f"write {', '.join(_LISTENING_FILES)} there, to compare"
    )


def write_listening(folder: str, target: np.ndarray, clone: np.ndarray, sample_rate: float) -> None:
    """Write the files of --listen, all at the recording's level."""
    from allpole._io.audio import write_audio

    with file_errors("write", folder):
        Path(folder).mkdir(exist_ok=True)
    for name, audio in zip(_LISTENING_FILES, (target, clone, target - clone), strict=True):
        write_audio(Path(folder, name), audio, round(sample_rate))


def check_files(args: argparse.Namespace, inputs: Sequence[str | None]) -> None:
    """Fail now on whatever would fail after the fit."""
    sources = [check_input(path) for path in inputs if path is not None]
    model_path = check_output(args.output, inputs=sources)
    if model_path.suffix.lower() in _AUDIO_SUFFIXES:
        raise FileError(f"cannot write {args.output}: a fit writes a model, not audio; use .json")
    if args.plot is not None:
        plot_path = check_output(args.plot, inputs=sources)
        if plot_path.suffix.lower() not in _PLOT_SUFFIXES:
            raise FileError(f"cannot write {args.plot}: end its name in .png, .svg, .pdf or .jpg")
        if plot_path.resolve() == model_path.resolve():
            raise FileError(f"cannot write {args.plot}: the model goes there; choose another name")
        require("matplotlib", "--plot")
    if (folder := getattr(args, "listen", None)) is not None:
        if Path(folder).is_dir():
            for name in _LISTENING_FILES:
                check_output(Path(folder, name), inputs=sources)
        elif check_output(folder).exists() or Path(folder).resolve() == model_path.resolve():
            raise FileError(f"cannot write to {folder}: it is a file, but --listen takes a folder")


def finish(
    args: argparse.Namespace,
    report: dict[str, Any],
    print_report: Callable[[dict[str, Any]], None],
    started_s: float,
    plot: tuple[Any, ...],
) -> int:
    """Print the report, pass `plot` to `write_plot` if asked to, and return the exit code."""
    seconds = time.perf_counter() - started_s
    if args.json:
        print_json(report | {"output": args.output, "seconds": seconds})
    else:
        print_report(report)
        print_line(f"Wrote {args.output} in {seconds:.1f} s.")
    if args.plot is not None:
        write_plot(args.plot, *plot)
    if report.get("interrupted"):
        print_notice("stopped", f"interrupted; {args.output} holds the best model so far")
        return 128 + signal.SIGINT
    return 0

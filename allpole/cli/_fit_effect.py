"""What `allpole fit compressor` and `allpole fit phaser` share."""

import argparse
import signal
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from allpole._errors import FileError
from allpole._extras import require
from allpole._files import atomic_write, check_input, check_output
from allpole.cli._console import (
    add_json_option,
    print_json,
    print_line,
    print_notice,
    print_table,
    progress,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from allpole.fitting._effect import EffectFit, Search
    from allpole.fitting._pair import Pair

_PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_INTERRUPTED = 128 + signal.SIGINT


def add_arguments(parser: argparse.ArgumentParser, *, plot_shows: str) -> None:
    """Add DRY, WET, --output, --holdout, --plot and --json."""
    parser.add_argument("dry", metavar="DRY", help="the audio that went into the effect")
    parser.add_argument("wet", metavar="WET", help="the audio that came out")
    parser.add_argument(
        "-o", "--output", metavar="MODEL.json", required=True, help="where to write the model"
    )
    parser.add_argument(
        "--holdout",
        metavar="FRACTION",
        type=float,
        default=0.25,
        help="the share at the end that is only scored; 0 fits on everything (default: 0.25)",
    )
    parser.add_argument("--plot", metavar="FILE.png", help=f"draw {plot_shows}")
    add_json_option(parser)


def check_arguments(args: argparse.Namespace) -> None:
    """Fail now on whatever would fail after the fit. Call this before importing Torch."""
    recordings = [check_input(args.dry), check_input(args.wet)]
    model_path = check_output(args.output, inputs=recordings)
    if args.plot is not None:
        plot_path = check_output(args.plot, inputs=recordings)
        if plot_path.suffix.lower() not in _PLOT_SUFFIXES:
            raise FileError(f"cannot write {args.plot}: end its name in .png, .svg, .pdf or .jpg")
        if plot_path.resolve() == model_path.resolve():
            raise FileError(f"cannot write {args.plot}: the model goes there; choose another name")
        require("matplotlib", "--plot")
    require("torch", "allpole fit")


def fit_and_report(
    args: argparse.Namespace,
    search: "Search",
    *,
    describe: Callable[[Any], Mapping[str, Any]],
    draw: Callable[["Figure", "Pair", Any], None],
    block_dc: bool = False,
) -> int:
    """Read, fit, save, report and plot; return the exit code.

    `describe(model)` gives the parameters to report, under names that carry their units.
    `draw(figure, pair, model)` fills an empty figure.
    """
    from allpole.fitting._effect import run_search
    from allpole.fitting._pair import make_pair, read_take
    from allpole.models import save

    started = time.perf_counter()
    with progress("Fitting", total=1) as bar:
        bar.update(status="lining up the recordings")
        pair = make_pair(read_take(args.dry), read_take(args.wet), args.holdout)
        fit = run_search(
            search, pair, lambda done, stage: bar.update(done, status=stage), block_dc=block_dc
        )
    save(fit.model, args.output)
    report = _report(fit, describe(fit.model), args.output, time.perf_counter() - started)
    (print_json if args.json else _print_report)(report)
    if args.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 7), layout="constrained")
        draw(figure, pair, fit.model)
        with atomic_write(args.plot) as draft:
            figure.savefig(draft, format=Path(args.plot).suffix[1:].lower(), dpi=120)
    if fit.interrupted:
        print_notice("stopped", f"interrupted; {args.output} holds the best model so far")
    return _INTERRUPTED if fit.interrupted else 0


def _report(
    fit: "EffectFit", parameters: Mapping[str, Any], output: str, seconds: float
) -> dict[str, Any]:
    def percent(fitted: float | None, holdout: float | None) -> dict[str, float | None]:
        parts = {"fitted": fitted, "holdout": holdout}
        return {part: None if esr is None else 100 * esr for part, esr in parts.items()}

    return {
        "model": fit.model.kind,
        "output": output,
        "sample_rate": fit.model.sample_rate,
        "parameters": parameters,
        "esr_percent": percent(fit.fitted_esr, fit.holdout_esr),
        "plain_gain_esr_percent": percent(fit.gain_fitted_esr, fit.gain_holdout_esr),
        "latency_samples": fit.latency_samples,
        "notes": fit.notes,
        "interrupted": fit.interrupted,
        "seconds": seconds,
    }


def _print_report(report: Mapping[str, Any]) -> None:
    for note in report["notes"]:
        print_line(note)
    if report["notes"]:
        print_line()
    print_table((name, _format(value)) for name, value in report["parameters"].items())
    print_line()
    rows = {report["model"]: report["esr_percent"], "plain gain": report["plain_gain_esr_percent"]}
    print_table(
        ([name, *map(_format, esr.values())] for name, esr in rows.items()),
        headers=("ESR, %", "fitted", "held out"),
    )
    print_line()
    print_line(f"Wrote {report['output']} in {report['seconds']:.1f} s.")


def _format(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "-" if value is None else str(value)

"""What `allpole fit compressor` and `allpole fit phaser` share."""

import argparse
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from allpole.cli._console import print_json, print_line, print_table, progress
from allpole.cli.fit._outputs import add_output_options, check_files, finish

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from allpole.fitting._effect import EffectFit, Search
    from allpole.fitting.recordings._pair import Pair

_LEAST_SETTING = 1e-4  # The report shows a smaller one as 0.


def add_arguments(parser: argparse.ArgumentParser, *, plot_shows: str) -> None:
    """Add DRY, WET, --output, --holdout, --plot and --json."""
    parser.add_argument("dry", metavar="DRY", help="the audio that went into the effect")
    parser.add_argument("wet", metavar="WET", help="the audio that came out")
    add_output_options(parser, plot_shows=plot_shows)
    parser.add_argument(
        "--holdout",
        metavar="FRACTION",
        type=float,
        default=0.25,
        help="the share at the end that is only scored; 0 fits on everything (default: 0.25)",
    )


def add_method_options(
    parser: argparse.ArgumentParser, *, paper_form: str, default_epochs: int
) -> None:
    """Add --form, --method and --epochs. `paper_form` says how that form differs."""
    group = parser.add_argument_group("to compare with the paper")
    group.add_argument("--form", choices=("default", "paper"), help=paper_form)
    group.add_argument(
        "--method",
        choices=("gauss-newton", "paper", "frequency-sampling"),
        default="gauss-newton",
        help="the last two are the paper's gradient descent, on its form and on its baseline",
    )
    group.add_argument(
        "--epochs", metavar="N", type=int, help=f"for those two (default: {default_epochs})"
    )


def fit_and_report(
    args: argparse.Namespace,
    choose_search: Callable[..., "Search"],
    *,
    describe: Callable[[Any], Mapping[str, Any]],
    draw: Callable[["Figure", "Pair", Any], None],
    block_dc: bool = False,
) -> int:
    """Read, fit, save, report and plot; return the exit code.

    `describe(model)` gives the parameters to report, under names that carry their units.
    `draw(figure, pair, model)` fills an empty figure; `render(model, pair)` matches `pair.wet`.
    """
    from allpole.fitting._effect import own_delay, run_search
    from allpole.fitting.recordings._pair import make_pair, read_take
    from allpole.models import save

    check_files(args, [args.dry, args.wet])
    search = choose_search(args.form, args.method, args.epochs)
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
    fit.model.offset_samples -= own_delay(pair)  # The pair that is drawn has lost that delay.
    return finish(args, lambda figure: draw(figure, pair, fit.model), interrupted=fit.interrupted)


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
        "remarks": fit.remarks,
        "notes": fit.remarks,
        "interrupted": fit.interrupted,
        "seconds": seconds,
    }


def _print_report(report: Mapping[str, Any]) -> None:
    for remark in report["remarks"]:
        print_line(remark)
    if report["remarks"]:
        print_line()
    print_table(
        (name, _format(value, _LEAST_SETTING)) for name, value in report["parameters"].items()
    )
    print_line()
    rows = {report["model"]: report["esr_percent"], "plain gain": report["plain_gain_esr_percent"]}
    print_table(
        ([name, *map(_format, esr.values())] for name, esr in rows.items()),
        headers=("ESR, %", "fitted", "held out"),
    )
    print_line()
    print_line(f"Wrote {report['output']} in {report['seconds']:.1f} s.")


def _format(value: Any, least: float = 0.0) -> str:
    if isinstance(value, float):
        return "0" if abs(value) < least else f"{float(f'{value:.4g}'):g}"
    if isinstance(value, list):
        return " ".join(_format(item, least) for item in value)
    return "-" if value is None else str(value)
